"""Published analyses, and glmnet's values for the low birth weight data."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.penalties import TLP

PBC = ["age", "edema", "bili", "albumin", "copper", "ast", "protime", "stage"]


def test_birth_weight_lasso_equals_glmnet(birth_model):
    expected = {"Intercept": -0.06478, "age": -0.00862, "lwt": -0.00817, "smoke": 0.39178}
    expected |= {"race[T.black]": 0.42711, "race[T.other]": 0.22802, "ptl": 0.36119}
    expected |= {"ht": 1.00924, "ui": 0.43424, "ftv": 0}
    params = birth_model.fit("lasso", lam=0.03).params
    assert_allclose(params[list(expected)], list(expected.values()), atol=1e-5)
    assert params["ftv"] == 0
    assert birth_model.fit_path("lasso").lam[0] == pytest.approx(0.0908626, abs=1e-7)


def test_birth_weight_tlp(birth_model):
    res = birth_model.fit(penalty="tlp")
    assert res.selected == ["lwt", "ptl", "ht"]
    assert_allclose(res.params[res.selected], [-0.0171, 0.7256, 1.856], rtol=3e-3)
    assert res.bic == pytest.approx(236.931, abs=1e-3)


@pytest.mark.parametrize("lam", [0.0355, None])
def test_sung_table_16(births, lam):
    formula = "low ~ age + lwt + C(race, Treatment('other')) + smoke + ptl + ht + ui + ftv"
    for name in ("age", "lwt"):
        births[name] = (births[name] - births[name].mean()) / births[name].std()
    births["ptl"] = (births["ptl"] > 0).astype(int)
    model = PenalizedGLM.from_formula(formula, births)
    res = model.fit(TLP(tau=0.01), lam, "bic", standardize=False)
    assert res.selected == ["age", "lwt", "ptl"]
    assert_allclose(res.params[res.params != 0], [-1.116, -0.320, -0.324, 1.521], atol=1e-3)
    assert res.llf == pytest.approx(-107.158, abs=1e-3)


@pytest.fixture
def pbc_model(pbc):
    return PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ . - id", pbc)


def test_zhang_and_lu_adaptive_lasso(pbc_model):
    res = pbc_model.fit("alasso", tune="gcv", cov_type="nonrobust")
    assert (res.nobs, res.n_events) == (276, 111)
    assert sorted(res.selected) == sorted(PBC)
    # The score is flat near its minimum, so allow a quarter of a standard error.
    slack = pbc_model.fit(lam=0, cov_type="nonrobust").bse[PBC] / 4 + 5e-4
    paper = [0.019, 0.671, 0.095, -0.612, 0.002, 0.001, 0.103, 0.367]
    assert (np.abs(res.params[PBC] - paper) < slack).all()


def test_zhang_and_lu_standard_errors(pbc_model):
    res = pbc_model.fit("alasso", lam=0.0156, cov_type="nonrobust")
    params = [0.018, 0.660, 0.096, -0.600, 0.002, 0.001, 0.093, 0.363]
    assert_allclose(res.params[PBC], params, atol=1e-3)
    errors = [0.010, 0.380, 0.020, 0.281, 0.001, 0.002, 0.109, 0.142]
    assert_allclose(res.bse[PBC], errors, atol=1e-3)


def test_zhang_and_lu_lasso_adds_ascites(pbc_model):
    res, names = pbc_model.fit("lasso", tune="gcv"), [*PBC, "ascites"]
    assert sorted(res.selected) == sorted(names)
    slack = pbc_model.fit(lam=0, cov_type="nonrobust").bse[names] / 4 + 5e-4
    paper = [0.015, 0.648, 0.084, -0.548, 0.003, 0.001, 0.125, 0.265, 0.107]
    assert (np.abs(res.params[names] - paper) < slack).all()


def test_fan_and_li_example_5_2_robust_scad_beats_least_squares():
    rng = np.random.default_rng(0)
    truth = np.array([3, 1.5, 0, 0, 2, 0, 0, 0])
    covariance = 0.5 ** np.abs(np.subtract.outer(range(8), range(8)))
    errors = []
    for _ in range(40):
        X = rng.multivariate_normal(np.zeros(8), covariance, 60)
        y = X @ truth + np.where(np.arange(60) < 6, rng.standard_cauchy(60), rng.normal(size=60))
        models = PenalizedGLM(y, X), PenalizedRLM(y, X), PenalizedRLM(y, X, M="lad")
        misses = [model.fit("scad").params - truth for model in models]
        errors.append([miss @ covariance @ miss for miss in misses])
    gaussian, huber, lad = np.mean(errors, axis=0)
    assert max(huber, lad) < gaussian / 2
    assert np.median(errors, axis=0)[1] < np.median(errors, axis=0)[0]

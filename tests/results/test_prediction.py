"""Predictions and their intervals against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import COLUMNS, simulate, stored_frame
from statsmodels.genmod.families import Binomial, Gamma, Gaussian, Poisson, links

from penreg import PenalizedCoxPH, PenalizedGLM

FAMILIES = [
    ("gaussian", Gaussian()),
    ("binomial", Binomial()),
    ("binomial", Binomial(links.CLogLog())),
    ("poisson", Poisson()),
    ("gamma", Gamma(links.Log())),
]


@pytest.mark.parametrize(("left", "family"), FAMILIES, ids=[left for left, _ in FAMILIES])
def test_intervals_equal_statsmodels(left, family):
    formula = f"{left} ~ x1 + C(site) * x2 + center(x5)"
    old, new = stored_frame().head(120), stored_frame().tail(30)
    res = PenalizedGLM.from_formula(formula, old, family=family, offset="off").fit(
        lam=0, cov_type="nonrobust"
    )
    expected = sm.GLM.from_formula(formula, old, family=family, offset=old["off"]).fit(
        tol=1e-12, tol_criterion="params"
    )
    theirs = expected.get_prediction(new, offset=new["off"].to_numpy()).summary_frame(0.1)
    ours = res.get_prediction(new).summary_frame(0.1)
    assert ours.index.equals(new.index)
    assert_allclose(ours[theirs.columns], theirs, rtol=1e-6, atol=1e-8)
    assert_allclose(res.predict(new, which="linear"), family.link(theirs["mean"]), atol=1e-6)


def test_a_falling_link_keeps_the_lower_end_first():
    res = PenalizedGLM.from_formula("gamma ~ x2", stored_frame(), family=Gamma()).fit(lam=0)
    table = res.get_prediction(stored_frame().query("abs(x2) < 3")).summary_frame()
    assert table.eval("mean_ci_lower < mean < mean_ci_upper and mean_se > 0").all()


def test_exposure_of_new_rows():
    data = stored_frame()
    res = PenalizedGLM.from_formula(f"poisson ~ {COLUMNS}", data, exposure="w").fit(
        "lasso", scale=1.0
    )
    rate = np.exp(res.model.exog @ res.params)
    assert_allclose(res.predict(data), rate * data["w"])
    assert_allclose(res.fittedvalues, rate * data["w"])
    assert_allclose(res.predict(data.drop(columns="w"), exposure=np.ones(150)), rate)
    with pytest.raises(ValueError, match="exposure"):
        res.predict(data.drop(columns="w"))


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber"])
def test_errors_under_a_penalty_use_the_kept_columns(kind):
    case = simulate(kind)
    res = case.model().fit("scad")
    kept, new = res.params != 0, case.X[:5] + ~case.constant
    found = res.get_prediction(new, which="linear")
    variance = new[:, kept] @ res.cov_params()[np.ix_(kept, kept)] @ new[:, kept].T
    assert_allclose(found.predicted_mean, new @ res.params)
    assert_allclose(found.se_mean**2, variance.diagonal())


def test_hazard_ratios_are_against_a_row_of_zeros():
    data = stored_frame()
    res = PenalizedCoxPH.from_formula(f"Surv(stop, event) ~ {COLUMNS}", data).fit("lasso")
    expected = np.exp(data[res.params.index] @ res.params)
    assert_allclose(res.predict(data, which="hazard_ratio"), expected)


def test_only_selected_variables_are_needed_and_a_missing_one_gives_nan(births, birth_model):
    res = birth_model.fit("tlp")
    new = births[res.selected].head(3).astype(float)
    new.loc[1, "lwt"] = np.nan
    assert_allclose(res.predict(new), res.fittedvalues.head(3) * [1, np.nan, 1])

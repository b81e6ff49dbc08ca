"""Firth's estimates against R's brglm2 and their definition, and where they stand in."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import COLUMNS, information, loss, reference, simulate, stored_frame
from scipy import optimize, special
from statsmodels.genmod.families import Binomial, links

from penreg import PenalizedGLM
from penreg.exceptions import SeparationWarning

R = reference("firth")
MODELS = {
    "binomial": (f"binomial ~ {COLUMNS}", "binomial"),
    "probit": (f"binomial ~ {COLUMNS}", Binomial(links.Probit())),
    "cloglog": (f"binomial ~ {COLUMNS}", Binomial(links.CLogLog())),
    "grouped": (f"successes + failures ~ {COLUMNS}", "binomial"),
    "poisson": (f"poisson ~ {COLUMNS} + offset(off)", "poisson"),
    "separated": ("split ~ x1 + x2", "binomial"),
    "empty_level": ("rare ~ C(site) + x1", "poisson"),
}


@pytest.mark.parametrize("name", MODELS)
def test_equals_brglm2(name):
    formula, family = MODELS[name]
    data = stored_frame().eval("split = x1 > 1\nrare = poisson * (site != 3)")
    model = PenalizedGLM.from_formula(formula, data, family=family)
    if name in ("separated", "empty_level"):
        with pytest.warns(SeparationWarning, match="Firth"):
            plain = model.fit(lam=0)
        assert_allclose(plain.params, R[name]["params"], 1e-6)
        assert_allclose(plain.bse, R[name]["bse"], 1e-6)
        assert "Firth" in str(plain.summary())
    else:
        plain = model.fit(lam=0)
    res = plain.refit(firth=True)
    assert res.converged
    assert_allclose(res.params, R[name]["params"], 1e-6)
    assert_allclose(res.bse, R[name]["bse"], 1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("monotone", [False, True])
def test_cox_maximizes_the_likelihood_under_jeffreys_prior(ties, monotone):
    case = simulate("cox", 40, 2)
    case.ties, case.strata = ties, np.arange(40) % 2
    if monotone:
        case.X[:, 1] = (case.status == 0) & (case.y > 0.1)
    with warnings.catch_warnings(action="ignore", category=SeparationWarning):
        res = case.model().fit(lam=0).refit(firth=True)

    def objective(params):
        return loss(case, params) - 0.5 * np.linalg.slogdet(information(case, params))[1]

    best = optimize.minimize(objective, np.zeros(2), method="BFGS", jac="3-point", tol=1e-9)
    assert_allclose(res.params, best.x, atol=1e-5)


def test_a_two_by_two_table_gains_half_a_count_in_each_cell():
    data = {"x": [0, 1], "s": [10, 0], "f": [10, 6]}
    with pytest.warns(SeparationWarning):
        res = PenalizedGLM.from_formula("s + f ~ x", data).fit(lam=0)
    assert_allclose(res.params["x"], np.log(0.5 / 6.5), 1e-8)


def test_least_squares_has_no_such_estimates():
    with pytest.raises(ValueError, match="binomial, Poisson and Cox"):
        simulate("gaussian").model().fit().refit(firth=True)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")
@pytest.mark.parametrize("penalty", ["tlp", "scad", "mcp", "alasso"])
@pytest.mark.parametrize("seed", range(6))
def test_no_default_fit_runs_away_on_wide_data(penalty, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(40, 300)) + rng.normal(size=(40, 1))
    y = rng.random(40) < special.expit(4 * X[:, 0])
    res = PenalizedGLM(y, np.c_[np.ones(40), X]).fit(penalty)
    assert np.abs(res.params).max() < 12
    assert np.isfinite(res.bse[res.params != 0]).all()


def test_the_adaptive_lasso_has_a_finite_pilot():
    case = simulate("binomial", 60, 20)
    case.y = 1.0 * (case.X[:, 1] > np.median(case.X[:, 1]))
    res = case.model().fit("alasso")
    assert "x1" in res.selected
    assert "a ridge fit" in str(res.summary())

"""Robust fits against quantreg, HiGHS and cvxpy."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import (
    COLUMNS,
    HUBER_T,
    information,
    loss,
    mle,
    reference,
    simulate,
    slopes,
    stored_frame,
)
from scipy import optimize, stats

from penreg import PenalizedRLM
from penreg.penalties import ElasticNet

SHAPES = ["tall", "weighted", "tied", "wide"]
# With more columns than rows LAD interpolates, and rightly warns about its standard errors.
may_interpolate = pytest.mark.filterwarnings(
    "ignore::penreg.exceptions.ScaleWarning", "ignore::penreg.exceptions.InferenceWarning"
)


def problem(kind, shape):
    n, p = (30, 50) if shape == "wide" else (80, 8)
    case = simulate(kind, n, p, seed=2, weights=shape == "weighted")
    if shape == "tied":
        case.y, case.X = np.round(case.y), np.round(case.X / case.sd / 2)
        case.X[:, 0] = 1
    return case


@pytest.mark.parametrize("name", ["plain", "weighted", "prostate"])
def test_lad_equals_quantreg(name, prostate):
    formula, data = f"heavy ~ {COLUMNS}", stored_frame()
    if name == "prostate":
        formula, data = "lpsa ~ .", prostate
    weights = "w" if name == "weighted" else None
    res = PenalizedRLM.from_formula(formula, data, M="lad", weights=weights).fit(lam=0)
    assert_allclose(res.params, reference("quantreg")[name]["params"], atol=1e-7)
    assert_allclose(res.bse, reference("quantreg")[name]["sandwich"], rtol=1e-6)


@pytest.mark.parametrize("kind", ["huber", "lad"])
def test_scale_is_the_mad_of_the_nonzero_lad_residuals(kind):
    residuals = simulate("lad").y - simulate("lad").eta(mle(simulate("lad")))
    expected = np.median(np.abs(residuals[np.abs(residuals) > 1e-8])) / stats.norm.ppf(0.75)
    res = simulate(kind).model().fit("scad")
    assert_allclose(res.scale, expected, rtol=1e-6)
    assert_allclose(res.sresid, (res.model.endog - res.fittedvalues) / expected, atol=1e-6)


@pytest.mark.parametrize("t", [1.0, HUBER_T, 2.0])
def test_huber_equals_statsmodels_at_the_same_scale(t):
    case, norm = simulate("huber"), sm.robust.norms.HuberT(t)
    expected = sm.RLM(case.y, case.X, norm).fit(conv="coefs", tol=1e-13, maxiter=500)
    res = PenalizedRLM(case.y, case.X, norm).fit(lam=0, scale=expected.scale)
    assert_allclose(res.params, expected.params, atol=1e-7)


def test_huber_likelihood_and_derivatives():
    case = simulate("huber", weights=True)
    model = case.model()
    res = model.fit(lam=0)
    params, s = res.params + 0.02, res.scale
    assert_allclose(model.loglike(params), -loss(case, params, s) / s**2)
    assert_allclose(model.score(params), -case.X.T @ slopes(case, params, s) / s**2)
    assert_allclose(model.hessian(params), -information(case, params, s) / s**2)


@may_interpolate
@pytest.mark.parametrize("lam", [0.2, 0.05, 0.01])
@pytest.mark.parametrize("shape", SHAPES)
def test_lad_lasso_reaches_the_linear_program(shape, lam):
    case = problem("lad", shape)
    res = case.model().fit("lasso", lam, scale=1.3)
    costs, reach = lam * case.sd * ~case.constant, 1.3 * case.w / len(case.y)
    dual = optimize.linprog(
        -case.y, np.r_[case.X.T, -case.X.T], np.r_[costs, costs], bounds=np.c_[-reach, reach]
    )
    objective = loss(case, res.params, 1.3) / len(case.y) + costs @ np.abs(res.params)
    assert res.converged
    assert objective == pytest.approx(-dual.fun, rel=1e-7)


@may_interpolate
@pytest.mark.parametrize("penalty", ["lasso", "ridge", "elastic_net", "groups"])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("kind", ["huber", "lad"])
def test_objective_equals_a_convex_solver(kind, shape, penalty):
    cp = pytest.importorskip("cvxpy")
    case, lam, s = problem(kind, shape), 0.15, 1.3
    n, p = case.X.shape
    b = cp.Variable(p)
    residual = case.y - case.X @ b
    rows = cp.huber(residual, HUBER_T * s) / 2 if kind == "huber" else s * cp.abs(residual)
    if penalty == "groups":
        labels = (np.arange(p) + 1) // 2
        res = case.model().fit("lasso", lam, scale=s, group_by=labels)
        root = case.centred * np.sqrt(case.w / n)[:, None]
        pairs = [slice(j, j + 2) for j in range(1, p, 2)]
        cost = np.sqrt(2) * sum(cp.norm(np.linalg.qr(root[:, g], "r") @ b[g]) for g in pairs)
    else:
        r = {"lasso": 1, "ridge": 0, "elastic_net": 0.3}[penalty]
        res = case.model().fit(ElasticNet(r) if 0 < r < 1 else penalty, lam, scale=s)
        scaled = cp.multiply(case.sd[1:], b[1:])
        cost = r * cp.norm1(scaled) + (1 - r) * cp.sum_squares(scaled) / 2
    objective = case.w @ rows / n + lam * cost
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    b.value = res.params
    assert res.converged
    assert objective.value == pytest.approx(best, rel=1e-6)

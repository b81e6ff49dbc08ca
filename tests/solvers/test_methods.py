"""Fan and Li's iterated ridge, the least squares approximation and the Dantzig selector."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import (
    information,
    kkt_residual,
    loss,
    mle,
    orthonormal,
    penalty_slope,
    simulate,
    slopes,
)
from scipy import optimize

from penreg.penalties import SCAD


@pytest.mark.parametrize("penalty", ["lasso", "scad", "hard"])
def test_lqa_agrees_with_shooting_on_fan_and_li_section_3_4(penalty):
    rng = np.random.default_rng(0)
    z = np.r_[np.zeros(50), rng.normal(0, 5, 50)] + rng.standard_normal(100)
    model = orthonormal(z, n=110).model()
    expected, res = model.fit(penalty, 2.0), model.fit(penalty, 2.0, method="lqa")
    assert_allclose(res.params, expected.params, atol=1e-5)
    assert res.selected == expected.selected


@pytest.mark.parametrize("maxiter", [None, 5000])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox", "huber"])
def test_lqa_converges_to_the_lasso(kind, maxiter):
    model = simulate(kind, weights=True, offset=True).model()
    res, expected = (
        model.fit("lasso", 0.08, method="lqa", maxiter=maxiter),
        model.fit("lasso", 0.08),
    )
    assert res.converged
    assert_allclose(res.params, expected.params, atol=1e-4)
    assert res.selected == expected.selected


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber"])
def test_tuned_lqa_is_stationary_on_its_kept_columns(kind):
    case = simulate(kind, 150)
    res = case.model().fit("scad", method="lqa")
    kept = res.params != 0
    assert 2 <= len(res.selected) < 6
    assert kkt_residual(case, res, penalty_weights=np.where(kept, 1, 1e6)) < 1e-5


def test_lqa_for_lad_comes_near_the_optimum():
    case = simulate("lad")
    fits = [case.model().fit("lasso", 0.1, method=method) for method in ("lqa", "shooting")]
    near, best = (
        loss(case, res.params, res.scale) / 100 + 0.1 * np.abs(res.params * case.sd)[1:].sum()
        for res in fits
    )
    assert best <= near < 1.02 * best


@pytest.mark.parametrize("steps", [1, 2, 4])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
def test_k_step_estimator(kind, steps):
    case, lam = simulate(kind, 120, 5), 0.08
    params = mle(case)
    for _ in range(steps):
        t = np.abs(params) * case.sd
        ridge = 120 * penalty_slope(SCAD(), t, lam) / t * case.sd**2 * ~case.constant
        gradient = case.X.T @ slopes(case, params) + ridge * params
        params = params - np.linalg.solve(information(case, params) + np.diag(ridge), gradient)
    res = case.model().fit("scad", lam, method="lqa", maxiter=steps)
    assert_allclose(res.params, params, atol=1e-4)


@pytest.mark.parametrize("penalty", ["lasso", "alasso"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox", "huber"])
def test_lsa_minimizes_the_quadratic_form_at_the_mle(kind, penalty):
    case, lam = simulate(kind, 150, weights=True, offset=True), 0.03
    res = case.model().fit(penalty, lam, method="lsa")
    centre = mle(case, res.scale)
    gradient = information(case, centre, res.scale) @ (res.params - centre) / case.w.sum() / case.sd
    costs = lam * ~case.constant / (np.abs(centre * case.sd) if penalty == "alasso" else 1)
    kept = res.params != 0
    assert 1 < kept.sum() < len(kept)
    assert_allclose(gradient[kept], -(costs * np.sign(res.params))[kept], atol=1e-7)
    assert (np.abs(gradient) <= costs + 1e-7).all()
    if kind != "huber":
        assert res.llf == pytest.approx(res.model.loglike(res.params))


@pytest.mark.parametrize("lam", [0.4, 0.15, 0.08])
@pytest.mark.parametrize(("n", "p", "weights"), [(60, 10, False), (60, 10, True), (40, 70, False)])
def test_dantzig_equals_a_direct_linear_program(n, p, weights, lam):
    case = simulate("gaussian", n, p, weights=weights, offset=weights, rho=0.8)
    Z, w = (case.centred / case.sd)[:, 1:], case.w / case.w.sum()
    y = case.y - case.eta(np.zeros(p + 1))
    gram, target = Z.T * w @ Z, Z.T * w @ y
    both = np.block([[gram, -gram], [-gram, gram]])
    parts = optimize.linprog(np.ones(2 * p), both, np.r_[lam + target, lam - target]).x
    res = case.model().fit("dantzig", lam)
    assert_allclose((res.params * case.sd)[1:], parts[:p] - parts[p:], atol=1e-6)
    assert_array_equal(res.params[1:] != 0, np.abs(parts[:p] - parts[p:]) > 1e-9)
    assert w @ res.resid_response == pytest.approx(0, abs=1e-9)

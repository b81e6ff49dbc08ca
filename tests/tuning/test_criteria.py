"""Each criterion against its formula, and the choice against the criterion."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import information, lam_max, loss, mle, penalty_slope, simulate

from penreg.exceptions import OverdispersionWarning, TuningWarning
from penreg.penalties import MCP, SCAD, TLP, Lasso, Ridge
from penreg.tuning import EBIC, GIC

KINDS = ["gaussian", "binomial", "poisson", "quasipoisson", "gamma", "cox", "huber", "lad"]


def pilot_dispersion(case):
    if case.kind in ("binomial", "poisson", "cox"):
        return 1.0
    mu = case.family.link.inverse(case.eta(mle(case)))
    return case.w @ ((case.y - mu) ** 2 / case.family.variance(mu)) / -np.diff(case.X.shape)[0]


def fit_term(case, losses, scale):
    """Return D, up to a constant."""
    n = len(case.y)
    if case.kind in ("gaussian", "gamma", "lad"):
        return (2 if case.kind == "lad" else 1) * n * np.log(losses)
    if case.kind == "huber":
        return 2 * losses / scale**2
    return 2 * losses / pilot_dispersion(case)


def tuned(case, penalty, tune, **options):
    """Return the fit, and the coefficients, losses and sizes of its path."""
    scale = 1.0 if case.kind in ("huber", "lad") else None
    lams = lam_max(case, scale) * np.geomspace(1.1, 0.01, 12)
    res = case.model().fit(penalty, lams, tune, **options)
    rows = res.path.params
    losses = np.array([loss(case, params, res.scale) for params in rows])
    return res, rows, losses, (rows != 0).sum(axis=1)


def check(res, column, expected, constant=True):
    found = res.path.table[column].to_numpy()
    shift = found[0] - expected[0] if constant else 0
    assert_allclose(found, expected + shift, rtol=1e-6, atol=1e-6)
    assert_allclose(res.params, res.path.params[np.argmin(expected)], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_information_criteria(kind):
    case, p = simulate(kind, 90, 14, weights=True, offset=True), 14
    log_n = np.log(case.status.sum() if kind == "cox" else 90)
    gamma = 2 - np.log(90) / np.log(p)
    for tune, column, each, search in [
        ("aic", "aic", 2, 0),
        ("bic", "bic", log_n, 0),
        (GIC(3.3), "gic", 3.3, 0),
        ("ebic", "ebic", log_n, 2 * np.log(p)),
        (EBIC(0.5), "ebic", log_n, np.log(p)),
        ("auto", "ebic", log_n, 2 * gamma * np.log(p)),
    ]:
        res, _, losses, k = tuned(case, "lasso", tune)
        chosen = k - case.constant.sum()
        check(res, column, fit_term(case, losses, res.scale) + each * k + search * chosen)


@pytest.mark.parametrize("scale", [2.5, "X2"])
def test_a_set_scale_divides_the_deviance(scale):
    case = simulate("gaussian", weights=True)
    res, _, losses, k = tuned(case, "scad", "bic", scale=scale)
    dispersion = pilot_dispersion(case) if scale == "X2" else scale
    assert res.scale == pytest.approx(dispersion)
    check(res, "bic", 2 * losses / dispersion + k * np.log(100))


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "quasipoisson", "gamma"])
def test_cp(kind):
    case = simulate(kind, weights=True, offset=True)
    res, _, losses, k = tuned(case, "lasso", "cp")
    check(res, "cp", 2 * losses / pilot_dispersion(case) + 2 * k - 100, constant=False)


@pytest.mark.parametrize("penalty", [Lasso(), SCAD(), Ridge()], ids=repr)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "gamma", "cox", "huber"])
def test_gcv(kind, penalty):
    case = simulate(kind, weights=True, offset=True)
    res, rows, losses, _ = tuned(case, penalty, "gcv")
    n, effective = case.w.sum(), []
    for lam, params in zip(res.path.lam, rows, strict=True):
        kept = params != 0
        G = information(case, params, res.scale)[np.ix_(kept, kept)]
        t = np.abs(params * case.sd)[kept]
        S = n * penalty_slope(penalty, t, lam) / t * (case.sd**2 * ~case.constant)[kept]
        effective.append(np.trace(np.linalg.solve(G + np.diag(S), G)))
    check(res, "gcv", losses / n / (1 - np.array(effective) / 100) ** 2, constant=False)


def test_auto_is_bic_for_few_columns_ebic_for_many_and_gcv_for_ridge():
    few, many = simulate("gaussian", 100, 8).model(), simulate("gaussian", 60, 200).model()
    assert few.fit("lasso").lam == few.fit("lasso", tune="bic").lam
    assert many.fit("lasso").lam == many.fit("lasso", tune="ebic").lam
    assert few.fit("ridge").lam == few.fit("ridge", tune="gcv").lam


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
def test_the_results_criteria_agree_with_the_path(kind):
    case = simulate(kind, weights=True)
    res = case.model().fit("tlp", tune="bic")
    best = res.path.table.loc[res.path.table["bic"].idxmin()]
    assert_allclose([res.bic, res.aic, res.llf], best[["bic", "aic", "llf"]].astype(float))
    n = case.status.sum() if kind == "cox" else 100
    assert res.bic == pytest.approx(-2 * res.llf + np.log(n) * np.count_nonzero(res.params))
    assert res.llf == pytest.approx(res.model.loglike(res.params))


@pytest.mark.parametrize(
    "penalty", ["tlp", "lasso", "scad", SCAD([2.5, 6]), MCP([1.5, 8])], ids=str
)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
def test_stopping_early_loses_nothing(kind, penalty):
    model = simulate(kind, 1500, 40, rho=0.8).model()
    whole = model.fit_path(penalty).table["bic"].min()
    assert model.fit(penalty, tune="bic").bic <= whole + 1e-3


def test_the_shape_is_tuned_with_lam():
    model, taus = simulate("gaussian", seed=2).model(), [2.0, 0.3, 0.02]
    each = [model.fit(TLP(tau)).bic for tau in taus]
    res = model.fit(TLP(taus))
    assert res.bic == pytest.approx(min(each))
    assert_allclose(model.fit(res.penalty, res.lam).params, res.params, atol=1e-8)


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "scad", "mcp"])
def test_one_huge_coefficient_does_not_hide_the_small_ones(penalty):
    case = simulate("gaussian", 200)
    case.y = case.y + 1e5 * case.X[:, 8]
    assert case.model().fit(penalty).params[[1, 2, 5, 8]].all()


def test_a_winner_on_the_guard_is_flagged():
    with pytest.warns(TuningWarning, match="largest model"):
        res = simulate("gaussian", 50, 400).model().fit("mcp", tune="aic")
    assert np.count_nonzero(res.params) <= 50 / np.log(50)


def test_overdispersion_is_flagged_and_a_quasi_family_allows_for_it():
    case = simulate("poisson", 200, 12)
    case.y = 12 * case.y
    with pytest.warns(OverdispersionWarning, match="quasipoisson"):
        noisy = case.model().fit()
    case.kind = "quasipoisson"
    assert len(case.model().fit().selected) < len(noisy.selected)

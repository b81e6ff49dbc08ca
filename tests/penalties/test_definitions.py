"""Penalties on correlated designs, against their definitions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import COLUMNS, kkt_residual, lam_max, loss, mle, simulate, slopes, stored_frame
from scipy import optimize

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.penalties import TLP, AdaptiveLasso


def weighted_lasso(case, costs, scale):
    """Return standardized coefficients, by L-BFGS-B on their positive and negative parts."""
    p, n = len(costs), case.w.sum()

    def objective(parts):
        params = (parts[:p] - parts[p:]) / case.sd
        gradient = case.X.T @ slopes(case, params, scale) / case.sd / n
        value = loss(case, params, scale) / n + costs @ (parts[:p] + parts[p:])
        return value, np.r_[costs + gradient, costs - gradient]

    options = {"ftol": 1e-15, "gtol": 1e-9}
    bounds = [(0, None)] * (2 * p)
    parts = optimize.minimize(
        objective, np.zeros(2 * p), jac=True, bounds=bounds, options=options
    ).x
    return parts[:p] - parts[p:]


def plain_tlp(case, lam, tau, scale):
    free = case.constant
    while True:
        b = weighted_lasso(case, lam * ~free, scale)
        free, before = case.constant | (np.abs(b) > tau), free
        if (free == before).all():
            return b


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "huber"])
def test_tlp_path_follows_its_algorithm(kind):
    case, scale = simulate(kind, 80, 10, seed=3, rho=0.7), 1.0 if kind == "huber" else None
    case.X = case.centred
    lams = lam_max(case, scale) * np.geomspace(0.8, 0.03, 6)
    path = case.model().fit_path(TLP([0.5, 0.15, 0.02]), lams, scale=scale)
    assert len(path) == 18
    for lam, tau, params in zip(path.lam, path.table["shape"], path.params, strict=True):
        assert_allclose(params * case.sd, plain_tlp(case, lam, tau, scale), atol=1e-4)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson"])
@pytest.mark.parametrize("seed", range(3))
def test_no_tau_changes_the_fits_of_another(kind, seed):
    model = simulate(kind, 1000, 10, seed=seed, rho=0.5).model()
    path = model.fit_path("tlp")
    for tau, rows in path.table.groupby("shape").indices.items():
        alone = model.fit_path(TLP(tau), path.lam[rows])
        assert_allclose(path.params[rows], alone.params, atol=1e-3)


def test_default_tau_is_in_units_of_the_noise():
    grid = np.geomspace(5, 0.01, 10)

    def shapes(case):
        return case.model().fit_path("tlp").table["shape"].unique()

    case = simulate("gaussian")
    assert_allclose(shapes(case), grid * np.sqrt(2 * loss(case, mle(case)) / (100 - 9)))
    assert_allclose(shapes(simulate("binomial")), grid)
    assert_allclose(shapes(simulate("huber")), grid * simulate("huber").model().fit(lam=0).scale)


@pytest.mark.parametrize("gamma", [0.5, 2])
def test_adaptive_lasso_with_given_initial_values(gamma):
    case = simulate("binomial", 150, 5)
    initial = np.array([0.3, 0, -2, 0.1, 0.4, 1])
    res = case.model().fit(AdaptiveLasso(gamma, initial), 0.01)
    assert res.params[1] == 0  # the strongest column, but its initial value is zero
    assert kkt_residual(case, res, initial=initial) < 1e-8


def test_wide_adaptive_lasso_starts_from_the_cross_validated_lasso():
    case = simulate("gaussian", 60, 90)
    initial = case.model().fit("lasso", tune="cv").params
    assert kkt_residual(case, case.model().fit("alasso"), initial=initial) < 1e-5


def test_garrote_keeps_the_signs_that_the_adaptive_lasso_may_change():
    changed = 0
    for seed in range(15):
        case = simulate("gaussian", 30, 10, seed, rho=0.95)
        model, signs = case.model(), np.sign(mle(case)[1:])
        assert (model.fit_path("garrote").params[:, 1:] * signs >= 0).all()
        changed += (model.fit_path("alasso").params[:, 1:] * signs < 0).any()
    assert changed


@pytest.mark.parametrize("lam", [0.01, 1.0, 50.0])
@pytest.mark.parametrize(("n", "p"), [(60, 8), (30, 80), (100, 600)])
def test_ridge_equals_its_closed_form(n, p, lam):
    case = simulate("gaussian", n, p, weights=True)
    X, w = case.X, case.w
    inverse = np.linalg.inv(X.T * w @ X + w.sum() * lam * np.diag(case.sd**2 * ~case.constant))
    mapping = inverse @ X.T * w
    res = case.model().fit("ridge", lam, cov_type="HC0")
    assert_allclose(res.params, mapping @ case.y, atol=1e-6)
    assert_allclose(res.df_model + 1, np.trace(X @ mapping), rtol=1e-6)
    residuals = case.y - X @ mapping @ case.y
    assert_allclose(res.bse, np.linalg.norm(mapping * residuals, axis=1), rtol=1e-4)
    known = case.model().fit("ridge", lam, cov_type="nonrobust", scale=2.0)
    assert_allclose(known.bse**2, 2 * (mapping**2 / w).sum(axis=1), rtol=1e-6)


def test_unpenalized_terms_and_weights_by_name():
    model = PenalizedGLM.from_formula(f"gaussian ~ C(site) + {COLUMNS}", stored_frame())
    named = model.fit("lasso", 0.1, unpenalized=["C(site)", "x6"], penalty_weights={"x1": 3})
    by_position = model.fit("lasso", 0.1, penalty_weights=[0, 0, 0, 3, 1, 1, 1, 1, 0])
    assert_allclose(named.params, by_position.params, atol=1e-9)
    assert model.fit("lasso", 50, unpenalized="C(site)").selected == model.exog_names[1:3]


@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "mcp", "tlp"])
@pytest.mark.parametrize(
    ("model", "left"),
    [
        (PenalizedGLM, "gaussian"),
        (PenalizedGLM, "binomial"),
        (PenalizedRLM, "heavy"),
        (PenalizedCoxPH, "Surv(stop, event)"),
    ],
)
def test_grouped_fits_do_not_depend_on_the_baseline_level(model, left, penalty):
    data = stored_frame().assign(band=lambda d: np.digitize(d["x1"], [0.3, 1, 1.8]))
    fits = [
        model.from_formula(f"{left} ~ C(band, Treatment({level})) + C(site) + x2", data).fit(
            penalty, tune="aic", group_by="terms"
        )
        for level in (0, 2)
    ]
    first, second = (res.predict(which="linear") for res in fits)
    assert sum("band" in name for name in fits[0].selected) == 3
    if model is PenalizedCoxPH:  # the baseline hazard takes up a constant
        first, second = first - first.mean(), second - second.mean()
    assert_allclose(first, second, atol=1e-6)
    assert_allclose(fits[0].bse["x2"], fits[1].bse["x2"], rtol=1e-6)

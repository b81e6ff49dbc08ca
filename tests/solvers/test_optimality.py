"""Every fit is a stationary point of its objective, checked from the raw data."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import kkt_residual, lam_max, path_row, simulate

from penreg.penalties import (
    MCP,
    SCAD,
    TLP,
    AdaptiveLasso,
    Bridge,
    ClippedL1,
    ElasticNet,
    Garrote,
    Hard,
    Lasso,
    Ridge,
)

KINDS = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "cox", "huber", "lad"]
PENALTIES = [Lasso(), AdaptiveLasso(), Garrote(), Ridge(), ElasticNet(0.4), TLP(0.2)]
PENALTIES += [SCAD(), MCP(), Hard(), ClippedL1(), Bridge()]
GROUPED = [Lasso(), AdaptiveLasso(), SCAD(), MCP(), TLP(0.2)]
FIT, PATH = 1e-8, 1e-5  # the promised residuals


def name(value):
    return type(value).__name__ if hasattr(value, "__dataclass_fields__") else None


def known_scale(kind):
    return 1.2 if kind in ("huber", "lad") else None


def test_the_check_itself_rejects_a_wrong_fit():
    for kind in KINDS:
        case = simulate(kind)
        path = case.model().fit_path("lasso", scale=known_scale(kind))
        fit = path_row(path, 20, Lasso(), known_scale(kind))
        fit.params = fit.params * 1.02
        assert kkt_residual(case, fit) > 1e-3


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
@pytest.mark.parametrize("kind", [*KINDS, "negative_binomial"])
def test_tuned_fits_on_random_problems(kind, penalty):
    for seed in range(3):
        rng = np.random.default_rng([seed, len(kind), PENALTIES.index(penalty)])
        n, p, rho = rng.integers(90, 150), rng.integers(1, 9), rng.uniform(-0.5, 0.9)
        case = simulate(kind, n, p, seed, weights=seed == 1, offset=seed > 0, rho=rho)
        options = {}
        if seed == 2:
            weights = rng.uniform(0.5, 2, case.X.shape[1])
            weights[-1] *= p == 1
            options = {"penalty_weights": weights, "standardize": False}
        res = case.model().fit(penalty, tune="aic", **options)
        assert res.converged
        assert kkt_residual(case, res, **options) < FIT


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
@pytest.mark.parametrize("kind", KINDS)
def test_path_points_are_stationary_and_equal_single_fits(kind, penalty):
    case, scale = simulate(kind, 120, 7, seed=4, weights=True, offset=True), known_scale(kind)
    model = case.model()
    path = model.fit_path(penalty, scale=scale)
    for row in np.linspace(0, len(path) - 1, 7).astype(int)[[1, 2, 5]]:
        assert kkt_residual(case, path_row(path, row, penalty, scale)) < PATH
        single = model.fit(penalty, path.lam[row], scale=scale)
        assert_allclose(single.params * case.sd, path.params[row] * case.sd, atol=1e-4)


@pytest.mark.parametrize("penalty", [Lasso(), ElasticNet(0.4), TLP(0.2), SCAD(), MCP()], ids=name)
@pytest.mark.parametrize(("n", "p"), [(1500, 40), (120, 500)])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox", "huber"])
def test_large_problems(kind, n, p, penalty):
    case, scale = simulate(kind, n, p, seed=5, weights=n > p, offset=n > p), known_scale(kind)
    model = case.model()
    assert kkt_residual(case, model.fit(penalty, scale=scale)) < FIT
    path = model.fit_path(penalty, scale=scale)
    converged = np.flatnonzero(path.table["converged"])
    for row in converged[[len(converged) // 3, 2 * len(converged) // 3, -1]]:
        assert kkt_residual(case, path_row(path, row, penalty, scale)) < PATH


@pytest.mark.parametrize("penalty", [Lasso(), SCAD(), TLP(0.2)], ids=name)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "huber", "lad"])
def test_without_an_intercept(kind, penalty):
    case = simulate(kind, weights=True).columns(slice(1, None))
    assert kkt_residual(case, case.model().fit(penalty, tune="aic")) < FIT


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_strata_and_late_entry(ties, penalty):
    case = simulate("cox", 150, 5, weights=True, offset=True)
    case = replace(case, ties=ties, strata=np.arange(150) % 3, entry=np.floor(case.y * 8) / 20)
    res = case.model().fit(penalty)
    assert res.selected
    assert kkt_residual(case, res) < FIT


@pytest.mark.parametrize("kind", KINDS)
def test_default_grid(kind):
    case, scale = simulate(kind, weights=True, offset=True), known_scale(kind)
    path = case.model().fit_path("lasso", scale=scale)
    # At lam_max itself LAD's null model only ties with another, so its grid starts just above.
    top = lam_max(case, scale) * (1 + 1e-6 * (kind == "lad"))
    assert_allclose(path.lam, top * np.geomspace(1, 1e-3, 100), rtol=1e-6)
    assert path.table["size"].iloc[0] == 0 < path.table["size"].iloc[1]


@pytest.mark.parametrize("penalty", PENALTIES, ids=name)
@pytest.mark.parametrize("kind", KINDS)
def test_strong_effects_are_found(kind, penalty):
    case = simulate(kind, 400, weights=True, offset=True)
    slopes = case.model().fit(penalty).params[~case.constant]
    assert slopes[0] > 0 > slopes[1]


@pytest.mark.parametrize("penalty", GROUPED, ids=name)
@pytest.mark.parametrize("kind", KINDS[:-1])
def test_groups(kind, penalty):
    case = simulate(kind, 150, 9, seed=6, weights=True, offset=True)
    labels = np.array([9, 0, 0, 1, 1, 2, 3, 1, 3, 4])[-case.X.shape[1] :]
    res = case.model().fit(penalty, group_by=labels)
    assert kkt_residual(case, res, groups=labels) < FIT
    kept = res.params != 0
    assert not set(labels[kept]) & set(labels[~kept])
    assert 1 < kept.sum() < len(kept)


@pytest.mark.parametrize("layout", ["C", "F"])
def test_reordered_rows_in_either_memory_layout(layout):
    case = simulate("cox", 150, 140)  # more than one tile each way
    case.X = np.asarray(case.X, order=layout)
    assert kkt_residual(case, case.model().fit("lasso", lam=0.1)) < FIT

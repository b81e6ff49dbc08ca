"""Elastic nets that keep far more columns than there are rows."""

import tracemalloc

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import kkt_residual, path_row, simulate

from penreg import PenalizedGLM
from penreg.penalties import ElasticNet
from penreg.solvers import dual

NET = ElasticNet(0.001)
KINDS = ["gaussian", "binomial", "poisson", "gamma", "inverse_gaussian", "cox", "huber", "lad"]


@pytest.fixture(autouse=True)
def reaches_the_dual(monkeypatch):
    solve, calls = dual.DualSolver.solve, []
    monkeypatch.setattr(dual.DualSolver, "solve", lambda *a: calls.append(1) or solve(*a))
    yield
    assert calls


def test_memory_is_of_the_order_of_the_design():
    simulate("gaussian", 20, 1000).model().fit(NET, lam=1)  # compiles
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 10_000))
    y = x[:, :5].sum(axis=1) + rng.normal(size=100)
    tracemalloc.start()
    try:
        res = PenalizedGLM(y, sm.add_constant(x)).fit(NET, lam=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 15 * x.nbytes
    b = res.params[1:] * x.std(axis=0)
    pull = (y - res.params[0] - x @ res.params[1:]) @ (x - x.mean(axis=0)) / x.std(axis=0) / 100
    kept = b != 0
    assert kept.sum() > 2000
    assert_allclose(pull[kept], 0.001 * np.sign(b[kept]) + 0.999 * b[kept], atol=1e-10)
    assert np.abs(pull[~kept]).max() <= 0.001 + 1e-10


@pytest.mark.filterwarnings("ignore:The fit is exact|There are no standard")  # LAD interpolates
@pytest.mark.parametrize("lam", [1, 0.01])
@pytest.mark.parametrize("kind", KINDS)
def test_every_loss(kind, lam):
    case = simulate(kind, 40, 1200, weights=True, offset=True)
    res = case.model().fit(NET, lam=lam)
    assert res.converged
    assert kkt_residual(case, res) < 1e-7


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
@pytest.mark.parametrize("standardize", [True, False])
def test_free_weighted_and_barred_columns(kind, standardize):
    case = simulate(kind, 40, 1200)
    weights = np.random.default_rng(0).uniform(0.5, 2, case.X.shape[1])
    weights[[3, 8]], weights[5] = 0, np.inf
    res = case.model().fit(NET, lam=1, penalty_weights=weights, standardize=standardize)
    assert res.params[5] == 0
    weights[5] = 1e30
    assert kkt_residual(case, res, penalty_weights=weights, standardize=standardize) < 1e-7


@pytest.mark.parametrize("kind", ["gaussian", "poisson"])
def test_groups(kind):
    case = simulate(kind, 40, 1200)
    groups = np.r_[-1, np.arange(900) % 300, 300 + np.arange(300)]
    res = case.model().fit(NET, lam=1, group_by=groups)
    assert kkt_residual(case, res, groups=groups) < 1e-7


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
def test_a_whole_path(kind):
    case = simulate(kind, 40, 1200)
    path = case.model().fit_path(NET, n_lam=12, lam_min_ratio=1e-4)
    for row in range(len(path.lam)):
        assert kkt_residual(case, path_row(path, row, NET)) < 1e-5

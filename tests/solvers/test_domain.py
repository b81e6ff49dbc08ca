"""Links that bound the linear predictor: fits stay inside, and find an optimum on the edge."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import kkt_residual, path_row, simulate
from scipy import optimize

from penreg.exceptions import PenregWarning
from penreg.penalties import ElasticNet, Lasso

LINKS = sm.families.links


def bounded(kind, link, *arguments):
    case = simulate(kind, *arguments)
    return replace(case, kind=type(case.family)(getattr(LINKS, link)(), check_link=False))


@pytest.mark.parametrize("size", [(150, 8), (1500, 40)], ids=str)
@pytest.mark.parametrize("link", ["Identity", "InversePower"])
@pytest.mark.parametrize("seed", [0, 4])
def test_steps_that_overshoot_the_edge_are_cut_short(seed, link, size):
    case = bounded("gamma", link, *size, seed)
    case.y = case.y**2
    path = case.model().fit_path("lasso", n_lam=40)
    assert path.table["converged"].all()
    for row in range(40):
        assert kkt_residual(case, path_row(path, row, Lasso())) < 1e-5


def edge_residual(case, params, lam, l1_ratio):
    """Return the KKT residual with the best multipliers for the rows on the edge."""
    link, spread = case.family.link, case.X.std(axis=0)
    eta, free = case.X @ params, spread == 0
    mean, scaled = link.inverse(eta), np.where(free, 1, (case.X - case.X.mean(0)) / (spread + free))
    slope, coef = link.inverse_deriv(eta), params * spread
    gradient = (mean - case.y) * slope / case.family.variance(mean) @ scaled / len(eta)
    gradient += lam * (l1_ratio * np.sign(coef) + (1 - l1_ratio) * coef)
    edge = np.abs(mean - case.y) < 1e-7
    outward = np.where(case.y > 0, 1, -1) * np.sign(slope)
    held = np.flatnonzero((coef == 0) & ~free)
    basis = np.c_[(scaled[edge] * outward[edge, None]).T, np.eye(len(coef))[:, held], 0 * coef]
    upper = np.r_[np.full(edge.sum(), np.inf), np.full(len(held) + 1, lam * l1_ratio + 1e-12)]
    lower = np.where(upper < np.inf, -upper, 0)
    return np.abs(optimize.lsq_linear(basis, -gradient, (lower, upper), "bvls").fun).max()


@pytest.mark.parametrize("penalty", [Lasso(), ElasticNet(0.3)], ids=str)
@pytest.mark.parametrize(
    ("kind", "link"),
    [("binomial", "Log"), ("binomial", "LogC"), ("binomial", "Identity"), ("poisson", "Identity")],
)
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_on_the_edge_is_found_and_reported(seed, kind, link, penalty):
    case = bounded(kind, link, 100, 12, seed)
    case.y = case.y // 2 if kind == "poisson" else case.y  # many zeros
    path = case.model().fit_path(penalty)
    means = case.family.link.inverse(path.params @ case.X.T)
    assert 0 < means.min() < means.max() < (1 if kind == "binomial" else np.inf)
    assert path.table["converged"].all()
    for params, lam in zip(path.params[::9], path.lam[::9], strict=True):
        assert edge_residual(case, params, lam, getattr(penalty, "l1_ratio", 1)) < 1e-5
    with pytest.warns(PenregWarning) as caught:
        res = case.model().fit(lam=0)
    assert any("edge of the link's domain" in str(w.message) for w in caught)
    assert res.converged and edge_residual(case, res.params, 0, 1) < 1e-6


@pytest.mark.filterwarnings("ignore::penreg.exceptions.SeparationWarning")
@pytest.mark.parametrize("penalty", ["tlp", "scad", "mcp"])
def test_concave_paths_follow_the_edge(penalty):
    model = bounded("binomial", "Log", 300, 8, 1).model()
    path = model.fit_path(penalty)
    assert path.table["converged"].all()
    assert path.table["llf"].max() == pytest.approx(model.fit(lam=0).llf, abs=1e-3)

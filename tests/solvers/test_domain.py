"""Links that bound the linear predictor: fits stay inside, and say when the optimum does not."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import kkt_residual, path_row, simulate

from penreg.exceptions import ConvergenceWarning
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


@pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")
@pytest.mark.parametrize("penalty", [Lasso(), ElasticNet(0.3)], ids=str)
@pytest.mark.parametrize(
    ("kind", "link"), [("binomial", "Log"), ("binomial", "Identity"), ("poisson", "Identity")]
)
@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_on_the_edge_is_reported(seed, kind, link, penalty):
    case = bounded(kind, link, 100, 12, seed)
    case.y = case.y // 2 if kind == "poisson" else case.y  # many zeros
    with pytest.warns(ConvergenceWarning, match="link without bounds"):
        path = case.model().fit_path(penalty)
    means = case.family.link.inverse(path.params @ case.X.T)
    assert 0 < means.min() < means.max() < (1 if kind == "binomial" else np.inf)
    assert np.isfinite(path.table[["llf", "bic"]].to_numpy()).all()
    for row in np.flatnonzero(path.table["converged"]):
        assert kkt_residual(case, path_row(path, row, penalty)) < 1e-5
    assert np.isfinite(case.model().fit(penalty).llf)
    assert not case.model().fit(lam=0).converged

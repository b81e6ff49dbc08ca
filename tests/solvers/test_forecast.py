"""Convex paths stay optimal where the forecast of their next solution is poor."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import kkt_residual, lam_max, path_row, simulate

from penreg.penalties import ElasticNet, Garrote, Lasso

#: The first is solved one lam at a time, the others in blocks.
SIZES = [(150, 8), (1500, 40), (110, 500)]
#: Ratios of one lam to the last: even steps, near repeats and leaps.
RATIOS = st.lists(
    st.sampled_from([0.93, 0.93, 0.99, 1 - 1e-6, 1 - 1e-13, 0.6]), min_size=25, max_size=40
)


def assert_optimal(case, path, penalty, rows, **options):
    assert path.table["converged"].all()
    for row in rows:
        assert kkt_residual(case, path_row(path, row, penalty), **options) < 1e-5


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson"])
@settings(max_examples=3, derandomize=True, deadline=None, database=None)
@given(ratios=RATIOS, start=st.sampled_from([3.0, 1.0, 0.5]))
def test_uneven_grids(kind, size, ratios, start):
    case = simulate(kind, *size, rho=0.8)
    lams = lam_max(case) * start * np.cumprod(ratios)
    path = case.model().fit_path("lasso", lams)
    assert_optimal(case, path, Lasso(), range(len(lams)))
    assert not path.params[lams > lam_max(case) * (1 + 1e-9), 1:].any()


@pytest.mark.parametrize("size", SIZES[:2], ids=str)
@pytest.mark.parametrize("penalty", [Garrote(), ElasticNet(0.2)], ids=str)
def test_signs_and_ridges(penalty, size):
    case = simulate("poisson", *size, rho=0.95)
    assert_optimal(case, case.model().fit_path(penalty), penalty, range(1, 100, 3))


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_groups_beside_lone_columns(size):
    case = simulate("poisson", *size)
    columns = np.arange(case.X.shape[1])
    labels = np.where(columns % 4 == 3, columns - 1, columns)
    path = case.model().fit_path("lasso", group_by=labels)
    assert_optimal(case, path, Lasso(), range(1, 100, 7), groups=labels)

"""Screening and the refit, against plain versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import mle, simulate, slopes

from penreg.tuning import Screen


def survivors(case, screen, **options):
    """Ridge drops nothing, so its kept columns are those that passed."""
    params = case.model().fit("ridge", 1.0, screen=screen, **options).params
    return np.flatnonzero((params != 0) & ~case.constant)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
def test_marginal_screening_ranks_by_the_null_score(kind):
    case = simulate(kind, 80, 300, weights=True, offset=True)
    null = np.zeros(case.X.shape[1])
    null[case.constant] = mle(case.columns(case.constant))
    ranked = np.argsort(-np.abs(case.centred.T @ slopes(case, null)) / case.sd)
    assert_array_equal(survivors(case, 7), np.sort(ranked[:7]))
    assert_array_equal(survivors(case, True), np.sort(ranked[: int(80 / np.log(80))]))


def test_forward_screening_is_forward_regression():
    case, chosen = simulate("gaussian", 50, 80, weights=True, rho=0.8), [0]
    X, y = case.X * np.sqrt(case.w)[:, None], case.y * np.sqrt(case.w)
    for _ in range(6):
        rest = [j for j in range(81) if j not in chosen]
        chosen.append(min(rest, key=lambda j: np.linalg.lstsq(X[:, [*chosen, j]], y)[1][0]))
    assert_array_equal(survivors(case, Screen(6, "forward")), sorted(chosen[1:]))


def test_unpenalized_columns_pass_without_taking_a_place():
    kept = survivors(simulate("gaussian", 60, 200), 4, unpenalized="x150")
    assert len(kept) == 5
    assert 150 in kept


def test_a_screened_fit_is_the_fit_of_the_survivors():
    case = simulate("binomial", 120, 300)
    columns = np.r_[0, survivors(case, 8)]
    res = case.model().fit("alasso", 0.02, screen=8)
    expected = case.columns(columns).model().fit("alasso", 0.02)
    assert_allclose(res.params[columns], expected.params, atol=1e-7)
    assert_allclose(res.bse[columns], expected.bse, rtol=1e-6)


def test_ebic_counts_the_columns_before_screening():
    table = simulate("gaussian", 60, 200).model().fit("lasso", screen=10).path.table
    assert_allclose(table["ebic"] - table["bic"], 2 * table["size"] * np.log(200), atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"screen": 5}, {"group_by": {"x1": 0, "x3": 0}}], ids=str)
@pytest.mark.parametrize(
    "kind", ["gaussian", "binomial", "quasipoisson", "negative_binomial", "cox", "huber", "lad"]
)
def test_refit_is_the_unpenalized_fit_of_the_selected_columns(kind, options):
    case = simulate(kind, 150, weights=True, offset=True)
    res = case.model().fit("lasso", **options)
    kept, refit = res.params != 0, res.refit()
    expected = case.columns(kept).model().fit(lam=0)
    assert refit.selected == res.selected != []
    assert_allclose(refit.params[kept], expected.params, atol=1e-7)
    assert_allclose(refit.bse[kept], expected.bse, rtol=1e-6)
    assert_allclose([refit.llf, refit.bic], [expected.llf, expected.bic], rtol=1e-7)

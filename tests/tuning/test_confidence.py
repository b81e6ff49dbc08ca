"""Gunes and Bondell's confidence regions, from their definitions."""

import numpy as np
import pytest
from oracles import Case, information, kkt_residual, loss, mle, simulate
from scipy import stats

from penreg.exceptions import TuningWarning
from penreg.tuning import ConfidenceRegion


def level_of(case, params, kind="lr", scale=None):
    (n, k), centre = case.X.shape, mle(case)
    statistic = 2 * (loss(case, params) - loss(case, centre))
    if case.kind == "gaussian" and scale is None:
        p = k - case.constant.sum()
        return stats.f.cdf(statistic / p / (2 * loss(case, centre) / (n - k)), p, n - k)
    if kind == "wald":
        statistic = (params - centre) @ information(case, centre) @ (params - centre)
    return stats.chi2.cdf(statistic / (scale or 1), k)


@pytest.mark.parametrize(("level", "form"), [(0.95, "lr"), (0.6, "lr"), (0.9, "wald")])
@pytest.mark.parametrize("penalty", ["lasso", "alasso", "garrote", "elastic_net", "ridge"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
def test_a_convex_fit_lies_on_the_boundary(kind, penalty, level, form):
    case = simulate(kind, 150, 6, weights=True, offset=True)
    res = case.model().fit(penalty, tune=ConfidenceRegion(level, form))
    assert level_of(case, res.params, form) == pytest.approx(level, abs=1e-6)
    assert res.implied_level == pytest.approx(level, abs=1e-6)
    assert kkt_residual(case, res) < 1e-8


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        ("dantzig", {}),
        ("lasso", {"scale": 1.5}),
        ("lasso", {"group_by": [0, 1, 1, 2, 2, 3, 3]}),
        ("lasso", {"lam": [5, 0.001]}),
        ("lasso", {"unpenalized": "x3"}),
        ("alasso", {"method": "lsa"}),
    ],
    ids=str,
)
def test_the_boundary_under_other_options(penalty, options):
    case = simulate("gaussian", 80, 6)
    res = case.model().fit(penalty, tune="cr", **options)
    assert level_of(case, res.params, scale=options.get("scale")) == pytest.approx(0.95, abs=1e-6)


def test_without_an_intercept_the_f_region_has_n_minus_p_degrees_of_freedom():
    case = simulate("gaussian", 40, 5).columns(slice(1, None))
    assert level_of(case, case.model().fit("lasso", tune="cr").params) == pytest.approx(0.95)


@pytest.mark.parametrize("penalty", ["scad", "tlp"])
def test_a_non_convex_fit_is_the_sparsest_grid_point_inside(penalty):
    case = simulate("gaussian", 60)
    res = case.model().fit(penalty, tune="cr")
    inside = [row for row in res.path.params[::3] if level_of(case, row) <= 0.95]
    assert level_of(case, res.params) <= 0.95
    assert np.count_nonzero(res.params) == np.count_nonzero(inside, axis=1).min()


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox"])
def test_implied_level_of_any_fit(kind):
    case = simulate(kind, weights=True)
    lasso = case.model().fit("lasso")
    grouped = case.model().fit("scad", group_by=np.arange(case.X.shape[1])[::-1] // 2)
    for res in (lasso, lasso.refit(), grouped, grouped.refit(), case.model().fit(lam=0)):
        assert res.implied_level == pytest.approx(level_of(case, res.params), abs=1e-6)


def test_pure_noise_gives_the_null_model_just_when_the_f_test_accepts_it():
    rng, nulls = np.random.default_rng(0), []
    for _ in range(200):
        case = Case("gaussian", rng.normal(size=40), np.c_[np.ones(40), rng.normal(size=(40, 5))])
        nulls.append(not case.model().fit("alasso", tune="cr").selected)
        explained = 1 - np.linalg.lstsq(case.X, case.y)[1][0] / (40 * case.y.var())
        assert nulls[-1] == (explained / 5 / ((1 - explained) / 34) <= stats.f.ppf(0.95, 5, 34))
    assert 0.91 <= np.mean(nulls) <= 0.99


def test_more_columns_than_rows_need_screening_which_spends_the_level():
    model = simulate("gaussian", 50, 80).model()
    assert np.isnan(model.fit("lasso").implied_level)
    with pytest.raises(ValueError, match="screen"):
        model.fit("lasso", tune="cr")
    with pytest.warns(TuningWarning, match="level"):
        assert np.isnan(model.fit("lasso", tune="cr", screen=True).implied_level)

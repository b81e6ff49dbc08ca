"""Bounds, the relaxed lasso, ridge parts of concave penalties, and a largest size."""

import io
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import COLUMNS, lam_max, mle, penalty_slope, reference, simulate, slopes, stored_frame
from scipy import optimize, sparse

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM
from penreg.exceptions import SeparationWarning
from penreg.penalties import MCP, SCAD, TLP, RelaxedLasso
from penreg.tuning import CV

R, FAMILIES = reference("constrained"), ["gaussian", "binomial", "poisson", "cox"]
LIMITS = {"x1": (0, 0.3), "x2": (-0.05, 1), "x3": (0, None), "x4": (0, 0.01), "x5": (-1, 0.2)}
LIMITS["x6"] = (None, 0)


def stored(family):
    if family == "cox":
        return PenalizedCoxPH.from_formula(f"Surv(stop, event) ~ {COLUMNS}", stored_frame())
    return PenalizedGLM.from_formula(f"{family} ~ {COLUMNS}", stored_frame(), family=family)


def violation(case, res, low, high):
    """The KKT residual under bounds on all slopes, with any ridge part."""
    b, ratio = res.params * case.sd, getattr(res.penalty, "l1_ratio", 1)
    mixed = isinstance(res.penalty, TLP | SCAD | MCP)
    slope = penalty_slope(res.penalty, np.abs(b), res.lam * (ratio if mixed else 1))
    slope = (slope + mixed * res.lam * (1 - ratio) * np.abs(b)) * ~case.constant
    gradient = (case.centred / case.sd).T @ slopes(case, res.params, res.scale) / case.w.sum()
    up, down = gradient + np.where(b < 0, -slope, slope), np.where(b > 0, -slope, slope) - gradient
    up[~case.constant & (res.params >= high)] = down[~case.constant & (res.params <= low)] = 0
    assert low <= res.params[~case.constant].min() <= res.params[~case.constant].max() <= high
    return -min(up.min(), down.min()) / lam_max(case, res.scale)


@pytest.mark.parametrize("family", FAMILIES)
def test_bounded_and_relaxed_paths_equal_glmnet(family):
    model, want = stored(family), R[family]
    assert_allclose(
        model.fit_path("lasso", want["lam"], bounds=LIMITS).params, want["bounded"], 0, 2e-5
    )
    relaxed = model.fit_path(RelaxedLasso([0.5, 0.25]), want["lam"])
    assert_allclose(relaxed.params, np.vstack(want["relaxed"]), 0, 2e-4)
    assert_allclose(model.fit(RelaxedLasso(0.25), 0.05).params, want["relaxed"][1][2], 0, 2e-4)


@pytest.mark.parametrize(
    "penalty", ["lasso", "ridge", "elastic_net", "tlp", "scad", MCP(l1_ratio=0.6)]
)
@pytest.mark.parametrize("kind", [*FAMILIES, "huber"])
@pytest.mark.parametrize(("n", "p", "rho"), [(150, 8, 0.5), (60, 90, 0.9), (900, 70, 0.95)])
@pytest.mark.filterwarnings("ignore:.*chose the largest model")  # bounds spread an effect
def test_bounded_fits_are_stationary(kind, penalty, n, p, rho):
    case = simulate(kind, n, p, 1, weights=kind != "binomial", rho=rho)
    res = case.model().fit(penalty, 0.08 if p > n else 0.01, bounds=(-0.05, 0.3))
    assert violation(case, res, -0.05, 0.3) < 1e-7
    assert_array_equal(np.isnan(res.bse), np.isin(res.params, [-0.05, 0, 0.3]))


def test_sparse_and_large_designs_keep_bounds(as_if_large):
    case = simulate("binomial", 300, 30, 2)
    case = replace(case, X=case.X * (np.abs(case.X) > 0.9))
    want = case.model().fit_path("lasso", n_lam=25, bounds=(0, 0.2))
    for exog in (case.X, sparse.csc_array(case.X)):
        with as_if_large():
            found = replace(case, X=exog).model().fit_path("lasso", n_lam=25, bounds=(0, 0.2))
        assert_allclose(found.params, want.params, 0, 1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_without_a_penalty_it_is_bounded_least_squares(seed):
    case = simulate("gaussian", 50, 6, seed, rho=0.8)
    low, high = np.array([[-np.inf, 0, 0, 0, 0.5, 0, -np.inf], [np.inf, 0.2, 9, 9, 9, 9, -0.1]])
    bounds = {f"x{j}": (low[j], high[j]) for j in range(1, 7)}
    res = case.model().fit(lam=0, bounds=bounds, cov_type="nonrobust")
    assert_allclose(res.params, optimize.lsq_linear(case.X, case.y, (low, high), "bvls").x, 0, 1e-8)
    held = (res.params == low) | (res.params == high)
    rest = replace(case, X=case.X[:, ~held], offset=case.X[:, held] @ res.params[held])
    other = rest.model().fit(lam=0, cov_type="nonrobust", scale=res.scale)
    assert_allclose(res.bse[~held], other.bse)
    assert np.isnan(res.bse[held]).all()
    assert np.isfinite(res.get_prediction().se_mean).all()
    assert "On a bound" in str(res.summary())


def test_all_that_follows_keeps_the_bounds(birth_model):
    birth_model.fit(bounds={"ht": (0, 1), "race": (None, 0)}).save(file := io.BytesIO())
    file.seek(0)
    res = penreg.load(file)
    for params in (res.params, res.refit().params, res.refit(firth=True).params):
        assert params["ht"] in (0, 1)
    assert res.bootstrap(20).draws["ht"].between(0, 1).all()
    assert res.path.params["race[T.black]"].max() == 0
    assert np.isfinite(res.debias("ht").bse).all()


def test_a_bound_stops_separation_and_firth_keeps_it(births):
    model = PenalizedGLM.from_formula("low ~ I(bwt < 1500) + lwt", births)
    assert model.fit(lam=0, bounds=(-3, 3)).params.max() == 3
    with pytest.warns(SeparationWarning):
        assert model.fit(lam=0, bounds={"lwt": (0, None)}).params["lwt"] == 0


def test_a_negated_copy_reaches_what_the_bound_forbids(prostate):
    model = PenalizedGLM.from_formula("lpsa ~ I(-lcavol) + lcavol", prostate)
    assert model.fit("lasso", bounds=(0, None)).selected == ["lcavol"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": (1, 0)}, "pair"),
        ({"bounds": {"age": 0}}, "pair"),
        ({"bounds": {"agee": (0, 1)}}, "Did you mean"),
        ({"bounds": {"age": (1, 2)}}, "unpenalized="),
        ({"bounds": {"Intercept": (0, 1)}}, "takes no bounds"),
        ({"bounds": (0, 1), "group_by": "terms"}, "group"),
        ({"bounds": (0, 1), "penalty": "bridge"}, "another penalty"),
        ({"max_size": 2, "penalty": "ridge"}, "more than max_size"),
        ({"max_size": 2, "lam": 0}, "more than max_size"),
    ],
)
def test_refusals(birth_model, arguments, message):
    with pytest.raises(ValueError, match=message):
        birth_model.fit(**arguments)


@pytest.mark.parametrize("kind", [*FAMILIES, "huber", "lad"])
def test_the_ends_of_the_relaxed_lasso(kind):
    case = simulate(kind, 150, 8)
    lasso, (one, half, none) = (
        case.model().fit("lasso", 0.06),
        (case.model().fit(RelaxedLasso(gamma), 0.06) for gamma in (1, 0.5, 0)),
    )
    kept = lasso.params != 0
    assert_allclose(one.params, lasso.params, 0, 1e-8)
    assert_allclose(none.params[kept], mle(case.columns(kept), lasso.scale), 0, 1e-6)
    assert_allclose(half.params, (one.params + none.params) / 2, 0, 1e-8)


def test_the_relaxed_lasso_on_wide_data_and_in_a_hierarchy(prostate):
    res = simulate("binomial", 150, 200, rho=0).model().fit("relaxed_lasso", tune=CV(4))
    assert res.converged and "x1" in res.selected
    model = PenalizedGLM.from_formula("lpsa ~ (lcavol + lweight + svi)^2", prostate)
    kept = model.fit("relaxed_lasso", tune="cv", hierarchy=True).path.params != 0
    assert (kept["lcavol:svi"] <= kept["svi"]).all()


@pytest.mark.parametrize("penalty", [TLP, SCAD, MCP])
@pytest.mark.parametrize("kind", FAMILIES)
@pytest.mark.parametrize("p", [8, 150])
def test_a_ridge_part_is_stationary(kind, penalty, p):
    case = simulate(kind, 100, p, rho=0.8)
    res = case.model().fit(penalty(l1_ratio=0.5), 0.25 if p > 100 else None)
    assert res.selected and res.df_model < len(res.selected)
    assert violation(case, res, -np.inf, np.inf) < 1e-7
    assert "l1_ratio" in str(res.summary())


@pytest.mark.parametrize("tune", ["aic", "cv"])
@pytest.mark.parametrize("penalty", ["lasso", "tlp", "scad", "relaxed_lasso"])
@pytest.mark.parametrize("size", [0, 2])
def test_max_size_takes_the_best_that_is_small_enough(penalty, tune, size):
    model = simulate("gaussian", 200, 12).model()
    res, table = (
        model.fit(penalty, tune=tune, max_size=size),
        model.fit(penalty, tune=tune).path.table,
    )
    assert len(res.selected) <= size
    assert_allclose(res._record.score, table[tune][table["size"] <= size].min(), 1e-5)


@pytest.mark.parametrize(
    ("theirs", "ours"), [("auc", "auc"), ("mae", "mae"), ("class", "error_rate")]
)
def test_cv_by_a_measure_equals_glmnet(theirs, ours):
    model, want = stored("gaussian" if ours == "mae" else "binomial"), R[theirs]
    res = model.fit("lasso", want["lam"], CV("fold", measure=ours))
    assert_allclose(res.path.table[["cv", "cv_se"]].T, [want["cv"], want["cv_se"]], 1e-5)
    assert res._record.score == pytest.approx((max if ours == "auc" else min)(want["cv"]), 1e-5)

"""Numbers that break a naive fit: constants, copies, separation, rare classes, bad values."""

import warnings
from dataclasses import replace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import Case, kkt_residual, simulate

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import (
    BootstrapWarning,
    CollinearityWarning,
    ScaleWarning,
    SeparationWarning,
)
from penreg.penalties import TLP, AdaptiveLasso
from penreg.tuning import CV

KINDS = ["gaussian", "binomial", "cox", "huber", "lad"]


def with_column(case, column):
    return replace(case, X=np.c_[case.X, column])


@pytest.mark.parametrize("tune", ["auto", CV(3)])
@pytest.mark.parametrize("kind", KINDS)
def test_a_constant_column_is_left_at_zero(kind, tune):
    case = simulate(kind)
    res = with_column(case, np.full(100, 0.1)).model().fit("scad", tune=tune)
    assert_allclose(res.params, np.r_[case.model().fit("scad", tune=tune).params, 0], rtol=1e-6)
    assert "Constant, so left at 0" in str(res.summary())


@pytest.mark.parametrize("kind", KINDS)
def test_a_column_that_is_constant_only_in_a_fold_or_a_resample(kind):
    case = with_column(simulate(kind), np.arange(100) < 2)
    res = case.model().fit("lasso", tune=CV(np.arange(100) // 25))
    assert kkt_residual(case, res) < 1e-6
    assert np.isfinite(res.path.table["cv"]).all()
    assert "Constant" not in str(res.summary())
    with warnings.catch_warnings(action="ignore", category=BootstrapWarning):
        assert np.isfinite(res.bootstrap(20, retune=False).bse).all()


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "ridge"])
@pytest.mark.parametrize("kind", KINDS)
def test_of_two_copies_the_first_is_kept(kind, penalty):
    case = simulate(kind)
    clean = case.model().fit(penalty)
    with pytest.warns(CollinearityWarning, match="copies"):
        res = with_column(case, case.X[:, -8]).model().fit(penalty)
    assert res.params[-9] != 0 and np.isfinite(res.bse[-9])
    assert_allclose(res.params, np.r_[clean.params, 0], rtol=1e-6)
    assert_allclose(res.bse[:-1], clean.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "case",
    [
        Case("binomial", np.array([1.0, 1, 0, 0]), np.c_[np.ones(4), [0, 0, 2, 1]]),
        Case("cox", np.arange(1.0, 5), np.c_[[3.0, 2, 1, 0]], status=np.ones(4)),
    ],
    ids=["binomial", "cox"],
)
class TestSeparation:
    def test_the_lasso_is_finite_but_its_refit_is_not(self, case):
        res = case.model().fit("lasso", lam=0.05)
        assert res.converged and kkt_residual(case, res) < 1e-6
        with pytest.warns(SeparationWarning, match="'x1'"):
            assert not res.refit().converged

    @pytest.mark.parametrize("lam", [None, 0.05])
    @pytest.mark.parametrize("penalty", [TLP(0.5), "scad", AdaptiveLasso(initial="mle")])
    def test_others_name_it(self, case, penalty, lam):
        with pytest.warns(SeparationWarning, match="'x1'"):
            assert np.isfinite(case.model().fit(penalty, lam).params).all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["binomial", "cox"])
def test_folds_share_out_a_rare_class(kind, seed):
    def with_rare(count):
        rare = 1.0 * (np.arange(66) < count)
        return replace(simulate(kind, 66, 3), **{"status" if kind == "cox" else "y": rare})

    res = with_rare(2).model().fit("lasso", tune=CV(10, seed=seed))
    assert res.converged and np.isfinite(res.path.table["cv"]).all()
    with pytest.raises(ValueError, match=r"too few such rows.*tune="):
        with_rare(1).model().fit("lasso", tune=CV(10, seed=seed))


@pytest.mark.parametrize(
    ("cls", "left", "values", "options", "message"),
    [
        (PenalizedGLM, "v", [3.5], {}, "3.5 in every row.*'v'"),
        (PenalizedGLM, "v", [0], {}, "0 in every row.*'v'"),
        (PenalizedRLM, "v", [3.5], {}, "3.5 in every row.*'v'"),
        (PenalizedCoxPH, "Surv(t, v)", [0], {}, "no events"),
        (PenalizedGLM, "v", [2, -1, 0], {"family": "poisson"}, "'v' has -1.*rows 1, 4.*Correct"),
        (PenalizedGLM, "v", [0, 1, 2], {"family": "binomial"}, "'v' has 2.*rows 2, 5.*Recode"),
        (PenalizedCoxPH, "Surv(t, v)", [1, 2], {}, "1, 2.*== 2"),
        (PenalizedCoxPH, "Surv(t, v)", [0, 1, 2], {}, "0, 1, 2.*== 2"),
        (PenalizedCoxPH, "Surv(v, e)", [1, -1, 2], {}, "negative.*rows 1, 4"),
        (PenalizedCoxPH, "Surv(v, t, e)", [0, 2, 9], {}, "start.*rows 1, 2, 5"),
    ],
)
def test_an_impossible_response_is_described(cls, left, values, options, message):
    data = pd.DataFrame({"v": np.resize(values, 6), "t": range(1, 7), "e": 1, "x": [1, 4, 2] * 2})
    with pytest.raises(ValueError, match=message):
        cls.from_formula(f"{left} ~ x", data, **options)


def test_a_survival_time_of_zero_is_kept():
    case = simulate("cox")
    early = replace(case, y=case.y - case.y.min()).model().fit()
    assert early.nobs == 100
    assert_array_equal(early.params, case.model().fit().params)


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "scad"])
@pytest.mark.parametrize("kind", ["huber", "lad"])
def test_a_robust_fit_of_10_rows_and_20_columns(kind, penalty):
    case = simulate(kind, 10, 20)
    case.y = case.y + 30 * case.X[:, 1] / case.sd[1]
    res = case.model().fit(penalty, use_t=True)
    assert "x1" in res.selected and kkt_residual(case, res) < 1e-6


@pytest.mark.parametrize("lam", [None, 0])
@pytest.mark.parametrize("norm", ["huber", "lad"])
def test_a_robust_fit_that_is_exact_but_for_one_row(norm, lam):
    data = pd.DataFrame({"x": range(16), "y": [*range(15), 1000]})
    with pytest.warns(ScaleWarning, match="scale is zero"):
        res = PenalizedRLM.from_formula("y ~ x", data, M=norm).fit(lam=lam)
    assert_allclose(res.params, [0, 1], atol=1e-4)


@pytest.mark.parametrize(("kind", "tune"), [("lad", "auto"), ("lad", "gcv"), ("huber", "gcv")])
def test_a_gross_outlier_does_not_empty_a_robust_model_in_silence(kind, tune):
    case = simulate(kind, 200)
    case.y[0] = 99_999
    with warnings.catch_warnings(record=True, action="always") as caught:
        res = case.model().fit(tune=tune)
    assert "x1" in res.selected or any('tune="cp"' in str(w.message) for w in caught)
    assert {"x1", "x2"} <= set(case.model().fit(tune="cp").selected)


@pytest.mark.parametrize("kind", ["binomial", "cox", "huber"])
def test_numbers_depend_on_neither_workers_nor_the_global_seed(kind):
    def numbers(n_jobs):
        res = simulate(kind, 150).model().fit("lasso", tune=CV(3), n_jobs=n_jobs)
        return np.vstack([res.params, res.bootstrap(3, n_jobs=n_jobs).draws])

    before = np.random.get_state()  # noqa: NPY002
    with joblib.parallel_config("threading"):
        assert_array_equal(numbers(1), numbers(2))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002

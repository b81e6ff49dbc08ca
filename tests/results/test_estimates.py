"""Intervals and Wald tests against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from penreg import PenalizedGLM

FORMULA = "low ~ lwt + race + smoke + ht"


@pytest.fixture
def pair(births):
    res = PenalizedGLM.from_formula(FORMULA, births).fit(lam=0, cov_type="nonrobust")
    return res, sm.GLM.from_formula(FORMULA, births, family=sm.families.Binomial()).fit(tol=1e-14)


def test_the_table_equals_statsmodels(pair):
    res, expected = pair
    assert isinstance(res, LikelihoodModelResults)
    assert isinstance(res.model, LikelihoodModel)
    assert list(res.params.index) == list(expected.params.index)
    assert_allclose(res.cov_params(), expected.cov_params(), rtol=1e-6)
    assert_allclose(res.conf_int(0.1), expected.conf_int(0.1), rtol=1e-6)
    table = res.summary_frame(exp=True, alpha=0.1)
    columns = [expected.params, expected.bse, expected.tvalues, expected.pvalues]
    assert_allclose(table[["coef", "std_err", "z", "p_value"]].T, columns, rtol=1e-6)
    assert_allclose(table[["exp_ci_lower", "exp_ci_upper"]], np.exp(expected.conf_int(0.1)), 1e-6)


@pytest.mark.parametrize(
    "hypothesis",
    [
        "smoke = 0",
        "smoke = ht, lwt = -0.01",
        "race[T.black] = 2 * race[T.other] + 0.1",
        np.eye(6)[1:3],
        (np.eye(6)[3:], [0, 1, 2]),
    ],
    ids=range(5),
)
def test_hypotheses_equal_statsmodels(pair, hypothesis):
    for use_t in (False, True):
        ours, theirs = (res.t_test(hypothesis, use_t=use_t) for res in pair)
        assert_allclose(ours.summary_frame(), theirs.summary_frame(), rtol=1e-6)
        ours, theirs = (res.wald_test(hypothesis, use_f=use_t, scalar=True) for res in pair)
        assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-6)
    ours, theirs = (res.f_test(hypothesis) for res in pair)
    assert_allclose([ours.fvalue, ours.pvalue], [theirs.fvalue, theirs.pvalue], rtol=1e-6)


def test_normalized_cov_params_leaves_the_dispersion_out(births):
    res = PenalizedGLM.from_formula("bwt ~ lwt + smoke", births).fit(lam=0, cov_type="nonrobust")
    design = res.model.exog
    assert_allclose(res.normalized_cov_params, np.linalg.inv(design.T @ design), rtol=1e-8)


def test_pairwise_tests_are_refused_with_a_remedy(pair):
    with pytest.raises(NotImplementedError, match="t_test"):
        pair[0].t_test_pairwise("race")


def test_terms_equal_statsmodels(pair):
    ours, theirs = (res.wald_test_terms(scalar=True).table for res in pair)
    assert_allclose(ours.loc[theirs.index].astype(float), theirs.astype(float), rtol=1e-6)


def test_dropped_coefficients_are_zero_without_errors_and_kept_ones_can_be_tested(birth_model):
    res = birth_model.fit("tlp")
    dropped = res.params.index.difference(["Intercept", *res.selected])
    assert (res.params[dropped] == 0).all()
    for values in (res.bse, res.tvalues, res.pvalues, res.conf_int()):
        assert np.isnan(values.loc[dropped]).all(axis=None)
        assert np.isfinite(values.drop(dropped)).all(axis=None)
    assert (res.df_model, res.df_resid) == (3, 185)

    b, V = res.params[["lwt", "ht"]], res.cov_params().loc[["lwt", "ht"], ["lwt", "ht"]]
    assert_allclose(res.wald_test("lwt = 0, ht = 0").statistic, b @ np.linalg.solve(V, b))
    assert_allclose(res.t_test("ht = 0").pvalue, res.pvalues["ht"])
    assert np.isnan(res.t_test("smoke = ht").pvalue)
    assert np.isnan(res.wald_test("smoke = 0, ht = 0").pvalue)
    terms = res.wald_test_terms().table["pvalue"]
    assert_allclose(terms[["ptl", "race"]].astype(float), [res.pvalues["ptl"], np.nan])


def test_changing_what_is_returned_does_not_change_the_fit(birth_model):
    res = birth_model.fit("tlp")
    before = res.predict()
    for returned in (res.params, res.cov_params()):
        returned.iloc[:] = 0.0
    assert_allclose(res.predict(), before)
    assert_allclose(res.bse**2, np.diag(res.cov_params()))

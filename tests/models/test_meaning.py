"""The model that is fitted is the one meant, to the digits that the data hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import COLUMNS, reference, simulate, stored_frame
from scipy import special
from statsmodels.iolib.summary2 import summary_col

from penreg import PenalizedCoxPH, PenalizedGLM
from penreg.exceptions import CollinearityWarning, DataWarning, OverdispersionWarning


def normals(n, p, seed=0):
    rng = np.random.default_rng(seed)
    return np.c_[np.ones(n), rng.normal(size=(n, p))], rng


@pytest.mark.parametrize("mean", [1, 2000, 1 / 500])
def test_survey_weights_keep_the_true_columns_in_any_unit(mean):
    X, rng = normals(500, 8)
    y, w = rng.random(500) < special.expit(X[:, 1] - X[:, 2]), rng.uniform(0.5, 1.5, 500)
    res = PenalizedGLM(y, X, weights=mean * w).fit()
    assert res.selected == ["x1", "x2"]
    expected = sm.GLM(1 * y, X[:, :3], sm.families.Binomial(), var_weights=w).fit(cov_type="HC0")
    assert_allclose(res.params[:3], expected.params, 1e-6)
    assert_allclose(res.bse[:3], expected.bse, 0.03)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.OverdispersionWarning")
@pytest.mark.parametrize("whole", [False, True])
def test_var_weights_that_cannot_be_trials_warn(whole):
    case = simulate("binomial", 200, weights=True)
    case.weights = np.round(2000 * case.weights) if whole else case.weights
    with pytest.warns(DataWarning, match="as weights="):
        case.model().fit()


def test_counted_cox_rows_keep_a_clear_effect():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=3000)
    time = np.ceil(3 * rng.exponential(np.exp(-0.45 * x))).clip(max=5)
    data = pd.DataFrame({"x": x, "time": time, "event": rng.random(3000) < 0.8})
    table, formula = data.value_counts().reset_index(name="n"), "Surv(time, event) ~ x"
    res = PenalizedCoxPH.from_formula(formula, table, freq_weights="n").fit()
    expected = PenalizedCoxPH.from_formula(formula, data).fit()
    assert (len(table), res.selected, res.nobs) == (20, ["x"], 3000)
    for name in ("params", "bse", "llf", "bic", "concordance", "baseline_cumulative_hazard"):
        assert_allclose(getattr(res, name), getattr(expected, name), 1e-6, err_msg=name)


def test_tight_fractions_name_the_quasi_family():
    X, rng = normals(300, 8)
    mean = special.expit(0.3 * X[:, 1] - 0.25 * X[:, 2])
    y = rng.beta(100 * mean, 100 * (1 - mean))
    with pytest.warns(OverdispersionWarning, match="quasibinomial"):
        PenalizedGLM(y, X, "binomial").fit()
    assert PenalizedGLM(y, X, "quasibinomial").fit().selected == ["x1", "x2"]


def test_alpha_comes_from_the_selected_model():
    X, rng = normals(100, 45)
    y = rng.poisson(np.exp(1 + 0.8 * X[:, 1] - 0.8 * X[:, 2]) * rng.gamma(2, 0.5, 100))
    res = PenalizedGLM(y, X, "negative_binomial").fit()
    assert res.selected == ["x1", "x2"]
    expected = sm.NegativeBinomial(y, X[:, :3]).fit(method="newton", disp=0)
    assert res.family.alpha == pytest.approx(expected.params[-1], rel=1e-5)


def test_a_sum_of_measurements_is_not_successes_and_failures():
    data = stored_frame()
    with pytest.raises(ValueError, match=r'I\(gamma \+ w\).*family="binomial"'):
        PenalizedGLM.from_formula("gamma + w ~ x1", data)
    assert PenalizedGLM.from_formula("I(gamma + w) ~ x1", data).fit().selected == ["x1"]


def test_a_cox_formula_without_an_event_says_so():
    res = PenalizedCoxPH.from_formula("stop ~ x1", stored_frame()).fit()
    assert "all rows count as events" in " ".join(str(res.summary()).split())


@pytest.mark.filterwarnings("ignore::penreg.exceptions.ScaleWarning")
def test_wamplers_quintic_has_nine_digits():
    X = np.vander(np.arange(21.0), 6, increasing=True)
    assert_allclose(PenalizedGLM(X.sum(axis=1), X).fit(lam=0).params, 1, 1e-9)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_raw_cubic_in_the_year(family):
    year = np.arange(2000.0, 2021)
    data = {"year": year, "y": np.random.default_rng(0).poisson(50 + 0.03 * (year - 2010) ** 3)}
    raw, centred = (
        PenalizedGLM.from_formula(f"y ~ I({x}) + I({x}**2) + I({x}**3)", data, family=family)
        for x in ("year", "(year - 2010)")
    )
    res, expected = raw.fit(lam=0), centred.fit(lam=0)
    assert_allclose(res.fittedvalues, expected.fittedvalues, 1e-6)
    assert_allclose(res.params.iloc[-1], expected.params.iloc[-1], 1e-6)
    assert_allclose(res.bse.iloc[-1], expected.bse.iloc[-1], 1e-5)


def test_aic_does_not_count_the_scale_or_alpha():
    data, formula = stored_frame(), f"gaussian ~ {COLUMNS}"
    res = PenalizedGLM.from_formula(formula, data).fit(lam=0)
    assert res.aic == pytest.approx(sm.OLS.from_formula(formula, data).fit().aic)
    formula = f"counts ~ {COLUMNS} + offset(off)"
    res = PenalizedGLM.from_formula(formula, data, family="negative_binomial").fit(lam=0)
    assert res.aic == pytest.approx(14 - 2 * reference("glm")["negative_binomial"]["llf"])


def test_working_residuals_of_grouped_trials_are_rs():
    data = stored_frame()
    res = PenalizedGLM.from_formula("successes + failures ~ x1 + x2 + x5", data).fit(lam=0)
    share = data.successes / (data.successes + data.failures)
    assert_allclose(res.resid_working, (share - res.mu) / (res.mu * (1 - res.mu)))


def test_the_advice_for_a_spline_with_a_constant_works():
    data = stored_frame()
    with pytest.warns(CollinearityWarning, match=r"cr\(x, df=3, constraints='center'\)"):
        plain = PenalizedGLM.from_formula("gaussian ~ cr(x1, df=4)", data).fit(lam=0)
    res = PenalizedGLM.from_formula("gaussian ~ cr(x1, df=3, constraints='center')", data)
    assert_allclose(res.fit(lam=0).fittedvalues, plain.fittedvalues, 1e-6)


def test_a_cox_prediction_pickles():
    found = simulate("cox").model().fit().get_prediction(which="hazard_ratio")
    assert pickle.loads(pickle.dumps(found)).summary_frame().equals(found.summary_frame())


def test_summary_col_without_the_data(birth_model):
    res = birth_model.fit()
    before = str(summary_col([res]))
    res.remove_data()
    assert str(summary_col([res])) == before


def test_wald_tests_of_thousands_of_terms():
    res = simulate("gaussian", 30, 3000).model().fit("ridge", 1.0)
    assert_allclose(res.wald_test_terms().table["statistic"].astype(float), res.tvalues**2, 1e-8)

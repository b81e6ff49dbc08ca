"""Unpenalized Cox models against R's survival package, lifelines and statsmodels."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import COLUMNS, information, loss, mle, reference, simulate, slopes, stored_frame
from statsmodels.duration.hazard_regression import PHReg

import penreg
from penreg import PenalizedCoxPH
from penreg.exceptions import PenregWarning

R = reference("survival")
RIGHT, COUNTING = f"Surv(stop, event) ~ {COLUMNS}", f"Surv(start, stop, event) ~ {COLUMNS}"
MODELS = {
    "plain": (RIGHT, None),
    "strata": (f"{RIGHT} + strata(site)", None),
    "weights": (RIGHT, "w"),
    "offset": (f"{RIGHT} + offset(off)", None),
    "entry": (COUNTING, None),
    "all": (f"{COUNTING} + strata(site) + offset(off)", "w"),
    "heart": ("Surv(start, stop, event) ~ age + year + surgery + transplant", None),
}


def frame(case):
    return penreg.datasets.load("heart") if case.startswith("heart") else stored_frame()


@cache
def fit(case, cov_type="sandwich", cluster=None):
    name, ties = case.split("-")
    formula, weights = MODELS[name]
    model = PenalizedCoxPH.from_formula(
        formula, frame(case), ties=ties, weights=weights, cluster=cluster
    )
    return model.fit(lam=0, cov_type=cov_type)


@pytest.mark.parametrize("case", R)
class TestAgainstR:
    def test_estimates(self, case):
        assert_allclose(fit(case).params, R[case]["params"], atol=1e-7)
        assert_allclose(fit(case).llf, R[case]["llf"], rtol=1e-9)

    def test_standard_errors(self, case):
        assert_allclose(fit(case, "nonrobust").bse, R[case]["nonrobust"], rtol=1e-6)
        assert_allclose(fit(case).bse, R[case]["sandwich"], rtol=1e-6)
        assert_allclose(fit(case, cluster="id").bse, R[case]["cluster"], rtol=1e-6)

    def test_residuals(self, case):
        res = fit(case)
        assert_allclose(res.resid_martingale[:150:10], R[case]["martingale"], atol=1e-6)
        assert_allclose(res.resid_deviance[:150:10], R[case]["deviance"], atol=1e-6)
        schoenfeld = np.sort(res.resid_schoenfeld.iloc[:, 0])[:71:5]
        assert_allclose(schoenfeld, R[case]["schoenfeld"], atol=1e-6)

    def test_concordance(self, case):
        assert_allclose(fit(case).concordance, R[case]["concordance"], atol=1e-6)

    def test_survival_curves(self, case):
        curves = fit(case).predict_survival(frame(case).head(4), times=R[case]["times"])
        assert_allclose(curves, R[case]["survival"], atol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_equals_phreg_in_its_own_formula_style(ties):
    data, formula = stored_frame(), f"stop ~ {COLUMNS}"
    rows = {"status": "event", "strata": "site", "offset": "off", "ties": ties}
    res = PenalizedCoxPH.from_formula(formula, data, **rows).fit(lam=0, cov_type="nonrobust")
    expected = PHReg.from_formula(formula, data, **rows).fit()
    assert_allclose(res.params, expected.params, atol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)
    assert_allclose(res.llf, expected.llf, rtol=1e-9)


def test_equals_lifelines():
    lifelines = pytest.importorskip("lifelines")
    expected = lifelines.CoxPHFitter().fit(
        stored_frame(), "stop", "event", formula=COLUMNS, fit_options={"precision": 1e-12}
    )
    res = fit("plain-efron", "nonrobust")
    assert_allclose(res.params, expected.params_, atol=1e-5)
    assert_allclose(res.bse, expected.standard_errors_, rtol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_to_lifelines_refits_the_selected_columns(name):
    pytest.importorskip("lifelines")
    formula, weights = MODELS[name]
    if "offset" in formula:
        formula = formula.replace(" + offset(off)", "")
    res = PenalizedCoxPH.from_formula(formula, frame(name), weights=weights).fit("lasso", 0.09)
    fitter = res.to_lifelines()
    assert list(fitter.params_.index) == res.selected
    assert_allclose(fitter.params_, res.refit().params[res.selected], atol=1e-4)


def test_to_lifelines_refuses_to_drop_an_offset():
    pytest.importorskip("lifelines")
    with pytest.raises(ValueError, match="offset"):
        fit("offset-efron").to_lifelines()


def test_lifelines_checks_proportional_hazards(pbc, capsys):
    pytest.importorskip("lifelines")
    res = PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ . - id", pbc).fit("alasso")
    with warnings.catch_warnings(action="ignore"):
        res.to_lifelines().check_assumptions(res.lifelines_frame(), p_value_threshold=1)
    printed = capsys.readouterr().out
    assert all(name in printed for name in res.selected)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_likelihood_and_derivatives_equal_the_sums_over_risk_sets(ties):
    case = simulate("cox", weights=True, offset=True)
    case.ties, case.strata = ties, np.arange(100) % 3
    case.entry = np.roll(case.y, 1) * (np.roll(case.y, 1) < case.y)
    model, params = case.model(), np.linspace(-0.3, 0.3, 8)
    assert_allclose(model.loglike(params), -loss(case, params), rtol=1e-10)
    assert_allclose(model.score(params), -case.X.T @ slopes(case, params), atol=1e-8)
    assert_allclose(model.hessian(params), -information(case, params), atol=1e-8)


def test_cutting_follow_up_into_intervals_changes_nothing():
    whole = stored_frame().assign(start=0.0, subject=np.arange(150))
    late = whole[whole["stop"] > 4]
    early = whole.assign(stop=whole["stop"].clip(upper=4), event=whole.eval("event * (stop <= 4)"))
    cut = {name: np.r_[early[name], late.assign(start=4.0)[name]] for name in whole}
    res = PenalizedCoxPH.from_formula(COUNTING, cut, cluster="subject").fit(lam=0)
    expected = fit("plain-efron")
    for name in ["params", "bse", "llf", "bic", "concordance", "baseline_cumulative_hazard"]:
        assert_allclose(getattr(res, name), getattr(expected, name), rtol=1e-6, err_msg=name)


def test_baseline_hazard_gives_the_survival_curves():
    data, res = stored_frame().head(6), fit("strata-efron")
    baseline = res.baseline_cumulative_hazard
    expected = np.exp(-baseline[data["site"]].to_numpy() * np.exp(res.predict(data).to_numpy()))
    assert_allclose(res.predict_survival(data, baseline.index), expected, atol=1e-12)


def test_null_model_has_the_nelson_aalen_hazard():
    data = stored_frame()
    res = PenalizedCoxPH.from_formula(RIGHT, data, ties="breslow").fit("lasso", lam=10)
    deaths = data[data["event"] == 1].groupby("stop").size()
    at_risk = [(data["stop"] >= time).sum() for time in deaths.index]
    assert (res.selected, res.concordance) == ([], 0.5)
    assert_allclose(np.ravel(res.baseline_cumulative_hazard), (deaths / at_risk).cumsum())


def test_factors_keep_a_baseline_level():
    res = PenalizedCoxPH.from_formula("Surv(stop, event) ~ C(site)", stored_frame()).fit(lam=0)
    assert list(res.params.index) == ["C(site)[T.2]", "C(site)[T.3]"]


@pytest.mark.parametrize("size", [15, 40, 999])
@pytest.mark.parametrize("cause", ["first row", "strata", "late high risk", "late low risk"])
def test_an_extreme_linear_predictor_is_fitted_or_flagged(cause, size):
    case, half = simulate("cox", 200, 2), np.arange(200) % 2
    case.X = case.X / case.sd
    if cause == "first row":  # such as a code for "missing" that was left in
        case.y[0], case.X[0, 0] = 0.01, size
    elif cause == "strata":
        case.strata, case.X[:, 0] = half, case.X[:, 0] + size * half
    else:
        case.entry, case.y = 100.0 * half, case.y + 100.0 * half
        case.X[:, 0] += size * half * (1 if cause == "late high risk" else -1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PenregWarning)
        res = case.model().fit(lam=0)
    if res.converged:
        assert_allclose(res.params, mle(case), rtol=1e-5)
    else:
        assert caught
        assert size > 15

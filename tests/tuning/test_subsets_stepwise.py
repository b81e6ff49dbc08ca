"""Stepwise searches, against R's `step` and against tests made with statsmodels."""

from contextlib import nullcontext

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import reference, simulate
from scipy import stats

import penreg
from penreg.exceptions import SeparationWarning, TuningWarning
from penreg.solvers.subsets import steps as subset_steps
from penreg.tuning import PValue

STEP = reference("step")
DIRECTIONS = ["forward", "backward", "both"]


@pytest.mark.parametrize("search", DIRECTIONS)
@pytest.mark.parametrize("rule", ["aic", "bic"])
@pytest.mark.parametrize("name", STEP)
def test_equals_r_step(name, rule, search):
    stored = STEP[name]
    data, formula = penreg.datasets.load(stored["data"]), stored["formula"].replace("^", "**")
    if stored["family"] == "cox":
        model = penreg.PenalizedCoxPH.from_formula(formula, data.dropna())
    else:
        model = penreg.PenalizedGLM.from_formula(formula, data, family=stored["family"])
    expected = stored[rule][search]
    # Few mothers have hypertension, so R too ends with infinite estimates for these terms.
    separated = {"race:ht", "smoke:ht"} <= set(expected["terms"])
    with pytest.warns(SeparationWarning) if separated else nullcontext():
        res = model.fit_subset(search, rule, group_by="terms")
    terms = {frozenset(part.split("[")[0] for part in c.split(":")) for c in res.selected}
    assert terms == {frozenset(term.split(":")) for term in expected["terms"]}
    if separated:  # Firth's estimates give up some of the likelihood
        assert expected["llf"] - 2 < res.llf < expected["llf"]
    else:
        assert res.llf == pytest.approx(expected["llf"], abs=1e-5)


def pvalue(case, small, large):
    """Test nested sets of columns with statsmodels."""
    if case.kind == "cox":
        full = sm.PHReg(case.y, case.X[:, large], case.status, ties="efron")
        zero = full.loglike(np.zeros(len(large)))
        part = small and sm.PHReg(case.y, case.X[:, small], case.status, ties="efron").fit()
        return stats.chi2.sf(2 * (full.fit().llf - (part.llf if small else zero)), 1)
    if case.kind == "gaussian":
        part, full = (sm.OLS(case.y, case.X[:, [0, *each]]).fit() for each in (small, large))
        return full.compare_f_test(part)[1]
    part, full = (sm.GLM(case.y, case.X[:, [0, *c]], case.family).fit() for c in (small, large))
    if case.kind == "gamma":
        return stats.f.sf((part.deviance - full.deviance) / full.scale, 1, full.df_resid)
    return stats.chi2.sf(part.deviance - full.deviance, 1)


def by_pvalues(case, search, rule):
    """Return the columns that a plain stepwise search ends with, and each step's p-value."""
    columns = np.flatnonzero(~case.constant).tolist()
    inside, steps = [] if search == "forward" else columns, []
    while True:
        others = [[i for i in inside if i != j] for j in inside if search != "forward"]
        worst = max(((pvalue(case, rest, inside), rest) for rest in others), default=(0, []))
        others = [[*inside, j] for j in columns if j not in inside and search != "backward"]
        best = min(((pvalue(case, inside, more), more) for more in others), default=(1, []))
        if worst[0] <= rule.remove and best[0] >= rule.enter:
            return sorted(inside), steps
        step, inside = worst if worst[0] > rule.remove else best
        steps.append(step)


@pytest.mark.parametrize("search", DIRECTIONS)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "gamma", "cox"])
def test_pvalues_equal_statsmodels(kind, search):
    case, rule = simulate(kind, 60, 6, seed=7, rho=0.7), PValue(0.15, 0.2)
    columns, steps = by_pvalues(case, search, rule)
    res = case.model().fit_subset(search, rule)
    assert np.flatnonzero(res.params * ~case.constant).tolist() == columns
    np.testing.assert_allclose(res.path.table["pvalue"][1 : len(steps) + 1], steps, rtol=1e-4)


def test_a_known_scale_makes_the_test_chi_square():
    case = simulate("gaussian", 30, 1)
    fall = sm.OLS(case.y, case.X).fit().ess
    table = case.model().fit_subset("forward", PValue(), scale=4).path.table
    assert table["pvalue"][1] == pytest.approx(stats.chi2.sf(fall / 4, 1))


@pytest.mark.parametrize("kind", ["gaussian", "cox", "huber", "lad"])
def test_the_size_of_sampling_weights_does_not_matter(kind):
    case = simulate(kind, 80, 6, weights=True)
    first = case.model().fit_subset("forward", PValue()).path.table["pvalue"]
    case.weights = 1000 * case.weights
    second = case.model().fit_subset("forward", PValue()).path.table["pvalue"]
    np.testing.assert_allclose(first, second, rtol=1e-5)


def test_a_group_is_tested_on_all_its_columns(births):
    model = penreg.PenalizedGLM.from_formula("bwt ~ race", births)
    table = model.fit_subset("forward", PValue(), group_by="terms").path.table
    assert table["pvalue"][1] == pytest.approx(sm.OLS(model.endog, model.exog).fit().f_pvalue)


@pytest.mark.parametrize("kind", ["gaussian", "huber", "lad"])
def test_equal_levels_visit_no_model_twice(kind):
    for seed in range(5):
        model = simulate(kind, 30, 10, seed, rho=0.9).model()
        steps = model.fit_subset("both", PValue(0.3, 0.3))._procedure.choice.solved.fits.kept
        assert len(np.unique(steps, axis=0)) == len(steps)


def test_two_way_search_from_the_null_model_drops_a_stand_in():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 150))
    X[:, 2] = X[:, 0] + X[:, 1] + 0.5 * X[:, 2]
    model = penreg.PenalizedGLM(X[:, 0] + X[:, 1] + 0.3 * rng.standard_normal(100), X)
    for rule in ("ebic", PValue(1e-4, 1e-3)):
        assert np.flatnonzero(model.fit_subset("forward", rule).params).tolist() == [0, 1, 2]
        assert np.flatnonzero(model.fit_subset("both", rule).params).tolist() == [0, 1]


@pytest.mark.parametrize("kind", ["binomial", "cox"])
def test_shortlist_of_many_steps_holds_the_best(kind, monkeypatch):
    model = simulate(kind, 200, 50).model()
    short = [model.fit_subset(search, "bic").selected for search in ("forward", "backward")]
    monkeypatch.setattr(subset_steps, "_ALL", 50)
    assert short == [model.fit_subset(search, "bic").selected for search in ("forward", "backward")]


@pytest.mark.parametrize("rule", ["aic", PValue()])
def test_forward_search_stops_at_the_guard(rule):
    with pytest.warns(TuningWarning, match="largest model"):
        res = simulate("gaussian", 50, 300).model().fit_subset("forward", rule)
    assert np.count_nonzero(res.params) == 12  # 50 / log(50)


def test_selecting_from_a_path_takes_the_new_rules_own_steps(birth_model):
    path = birth_model.fit_subset("forward", "aic").path
    assert path.select("bic").selected == birth_model.fit_subset("forward", "bic").selected


def test_backward_needs_more_rows_than_columns():
    with pytest.raises(ValueError, match=r'full model.*search="forward"'):
        simulate("gaussian", 20, 20).model().fit_subset("backward")


def test_pvalue_is_for_stepwise_searches_only(birth_model):
    calls = [
        lambda: birth_model.fit(tune=PValue()),
        lambda: birth_model.fit("lasso", lam=0.1, tune=PValue()),
        lambda: birth_model.fit_subset("best", PValue()),
        lambda: birth_model.fit_path("lasso").select(PValue()),
        lambda: birth_model.fit_subset("forward", PValue()).path.select(PValue()),
    ]
    for call in calls:
        with pytest.raises(ValueError, match='fit_subset with search="forward"'):
            call()


def test_pvalue_checks_its_levels():
    with pytest.raises(ValueError, match="between 0 and 1"):
        PValue(enter=5)
    with pytest.raises(ValueError, match=r"Pass remove=0\.2 or more"):
        PValue(enter=0.2)

"""Best subsets under each rule, and what results can do after a subset search."""

import io
import itertools

import numpy as np
import pytest
import statsmodels.api as sm
from oracles import simulate
from scipy import stats

import penreg
from penreg.exceptions import ScaleWarning
from penreg.tuning import CV, ConfidenceRegion, PValue

SEARCHES = ["best", "forward", "backward", "both"]


def test_birthwt(birth_model):
    res = birth_model.fit_subset()
    assert res.selected == ["lwt", "ht"]
    assert res.bic == pytest.approx(236.867, abs=5e-4)
    assert np.isnan(res.lam)
    assert res.penalty is None


def test_birthwt_in_sungs_coding(births):
    for name in ("age", "lwt"):
        births[name] = (births[name] - births[name].mean()) / births[name].std()
    for level in ("white", "black"):
        births[level] = (births["race"] == level).astype(int)
    births["ptl"] = (births["ptl"] > 0).astype(int)
    formula = "low ~ age + lwt + white + black + smoke + ht + ui + ftv + ptl"
    model = penreg.PenalizedGLM.from_formula(formula, births)
    bic, aic = model.fit_subset(tune="bic"), model.fit_subset(tune="aic")
    expected = {"lwt": -0.528, "ht": 1.894, "ptl": 1.407}
    assert bic.params[bic.selected].to_dict() == pytest.approx(expected, abs=5e-4)
    assert bic.llf == pytest.approx(-105.062, abs=5e-4)
    expected = {"lwt": -0.436, "white": -1.013, "smoke": 0.928, "ht": 1.852}
    expected |= {"ui": 0.735, "ptl": 1.120}
    assert aic.params[aic.selected].to_dict() == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize("rule", ["aic", "bic", "ebic", "cp", "gcv", "cr", CV(3)])
@pytest.mark.parametrize("kind", ["gaussian", "quasipoisson", "negative_binomial", "cox", "huber"])
def test_a_rule_chooses_as_it_would_from_the_whole_path(kind, rule):
    model = simulate(kind, 80, 7, seed=2, rho=0.8).model()
    direct, selected = model.fit_subset(tune=rule), model.fit_subset().path.select(rule)
    np.testing.assert_allclose(direct.params, selected.params, rtol=1e-8)


@pytest.mark.parametrize("search", SEARCHES)
def test_cv_repeats_the_search_in_each_fold(search):
    case, folds = simulate("gaussian", 60, 6, seed=4, rho=0.8), np.arange(60) % 4
    res = case.model().fit_subset(search, CV(folds))
    errors = np.zeros(7)
    for fold in range(4):
        train, test = case.rows(folds != fold), case.rows(folds == fold)
        params = train.model().fit_subset(search, CV(2)).path.params
        assert np.count_nonzero(params, axis=1).tolist() == list(range(1, 8))
        errors += ((test.y - params @ test.X.T) ** 2).sum(axis=1) / 60
    np.testing.assert_allclose(res.path.table["cv"], errors)
    assert len(res.selected) == np.argmin(errors)


def test_cv_goes_on_while_larger_subsets_win():
    case = simulate("gaussian", 300, 60)
    case.y += case.X[:, 1:46].sum(axis=1) * 3
    for search in ("best", "forward"):
        assert case.model().fit_subset(search, CV(3)).params[1:46].all()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_region_takes_the_smallest_subset_inside(level):
    case = simulate("gaussian", 50, 6, seed=1)
    full, inside = sm.OLS(case.y, case.X).fit(), []
    for size in range(7):
        for columns in itertools.combinations(range(1, 7), size):
            ssr = sm.OLS(case.y, case.X[:, [0, *columns]]).fit().ssr
            if ssr <= full.ssr + full.scale * 6 * stats.f.ppf(level, 6, 43):
                inside.append((size, ssr, [0, *columns]))
    res = case.model().fit_subset(tune=ConfidenceRegion(level))
    assert np.flatnonzero(res.params).tolist() == min(inside)[2]
    assert res.implied_level <= level


@pytest.mark.parametrize("search", SEARCHES)
@pytest.mark.parametrize("kind", ["binomial", "cox", "huber", "lad"])
def test_results_do_all_that_they_do_after_a_penalty(kind, search):
    model = simulate(kind, 150, 6).model()
    res = model.fit_subset(search, "bic", unpenalized=model.exog_names[-1])
    assert res.converged
    assert res.params[-1] != 0
    assert any(np.allclose(row, res.params) for row in res.path.params)
    assert res.path.table["lam"].isna().all()
    assert res.refit().selected == res.selected
    assert res.path.select("aic").tune == penreg.tuning.AIC()
    held = res.bootstrap(4, retune=False)
    assert ((np.asarray(held.draws) != 0) == (res.params != 0)).all()
    assert np.asarray(res.bootstrap(4).draws)[:, -1].all()


@pytest.mark.parametrize("search", SEARCHES)
def test_screening_comes_first(search):
    res = simulate("gaussian", 200, 400, rho=0).model().fit_subset(search, screen=12)
    assert np.flatnonzero(res.params).tolist() == [0, 1, 2, 5]
    assert "swap" not in repr(res)
    assert "Screening kept 12 of 400" in str(res.summary())


@pytest.mark.parametrize("search", SEARCHES)
def test_nothing_to_choose_from(births, search):
    model = penreg.PenalizedGLM.from_formula("low ~ lwt", births)
    for rule in ("bic", "cv", "cr"):
        res = model.fit_subset(search, rule, unpenalized="lwt")
        assert res.selected == ["lwt"]
        assert len(res.path) == 1


@pytest.mark.parametrize("p", [25, 50])
@pytest.mark.parametrize("search", SEARCHES)
def test_an_exact_fit_takes_no_spare_columns(search, p):
    case = simulate("gaussian", 100, p)
    case.y = case.X[:, [0, 2, 7]].sum(axis=1)
    with pytest.warns(ScaleWarning, match="exact"):
        assert np.flatnonzero(case.model().fit_subset(search).params).tolist() == [0, 2, 7]


@pytest.mark.parametrize(("search", "rule"), [("best", "bic"), ("both", PValue(0.1, 0.2))])
def test_a_loaded_fit_has_the_same_path(birth_model, search, rule):
    res, file = birth_model.fit_subset(search, rule, group_by="terms"), io.BytesIO()
    res.save(file)
    file.seek(0)
    loaded = penreg.load(file)
    assert loaded.tune == res.tune
    assert loaded.path.table.equals(res.path.table)
    assert loaded.path.select("aic").selected == res.path.select("aic").selected


@pytest.mark.parametrize("search", SEARCHES)
def test_progress_bar_names_the_search(birth_model, search, capsys):
    res = birth_model.fit_subset(search, progress=True)
    label = {"best": "best subset", "both": "two-way stepwise"}.get(search, f"{search} stepwise")
    assert label in capsys.readouterr().err
    assert label in repr(res)

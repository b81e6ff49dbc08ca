"""Double selection: its refits against statsmodels, its adjustments, and its refusals."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import simulate
from scipy import stats
from statsmodels.stats.multitest import multipletests

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM
from penreg.exceptions import InferenceWarning

KINDS = ["gaussian", "binomial", "poisson", "negative_binomial", "gamma", "cox", "huber", "lad"]


def confounded(n=150, p=200, seed=0):
    """x0 has no effect, but follows x1, whose effect is too weak to be selected."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    data["x0"] = 0.8 * data.x1 + 0.6 * data.x0
    return data.assign(y=0.15 * data.x1 + data.x2 + rng.normal(size=n))


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_with_rows_to_spare_it_is_the_full_fit(family):
    model = simulate(family, 300, weights=True, offset=True).model()
    found, full = model.fit().debias("all"), model.fit(lam=0)
    assert_allclose(found.params, full.params[1:], 1e-7)
    assert_allclose(found.bse, full.bse[1:], 1e-7)
    assert found.controls["x2"] == ["x1", *model.exog_names[3:]]


def test_a_logistic_fit_has_firths_estimates(birth_model):
    found, full = birth_model.fit().debias("all"), birth_model.fit(lam=0).refit(firth=True)
    assert_allclose(found.summary_frame()[["coef", "std_err"]], np.c_[full.params, full.bse][1:])
    terms = found.wald_test_terms().table
    assert_allclose(terms.astype(float), full.wald_test_terms().table[1:].astype(float))


def test_each_column_is_refitted_beside_its_controls():
    data = confounded()
    res = PenalizedGLM.from_formula("y ~ .", data).fit()
    found = res.debias(["x0", "x2", "x7"])
    assert res.selected == ["x2"]
    assert {"x1", "x2"} <= set(found.controls["x0"])
    for name, controls in found.controls.items():
        ols = sm.OLS(data.y, sm.add_constant(data[[name, *controls]])).fit(cov_type="HC3")
        assert_allclose([found.params[name], found.bse[name]], [ols.params[name], ols.bse[name]])


def test_intervals_cover_where_selection_hides_a_confounder():
    covered = []
    for seed in range(100):
        res = PenalizedGLM.from_formula("y ~ .", confounded(100, 40, seed)).fit("lasso", 0.3)
        lower, upper = res.debias("x0").conf_int().loc["x0"]
        covered.append(lower < 0 < upper)
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize("kind", KINDS)
def test_neither_the_penalty_nor_the_workers_matter(kind):
    model, names = simulate(kind, 120, 50, weights=kind != "binomial").model(), ["x1", "x3"]
    expected = model.fit().debias(names)
    for res in (model.fit("lasso", tune="aic"), model.fit("scad", screen=9).refit()):
        found = res.debias(names, n_jobs=2)
        assert found.controls == expected.controls
        assert_allclose(found.summary_frame(), expected.summary_frame(), 1e-6)
    assert np.isfinite(expected.bse).all()


def test_which_columns_are_reported(birth_model):
    res = birth_model.fit(unpenalized="age", penalty_weights={"ftv": np.inf})
    assert list(res.debias().params.index) == res.selected
    assert list(res.debias(["smoke", "race"]).params.index) == [*res.params.index[1:3], "smoke"]
    assert (len(res.debias("all").params), res.debias("all").n_candidates) == (8, 8)
    for name in ("Intercept", "ftv"):
        with pytest.raises(ValueError, match="cannot test"):
            res.debias(name)
    with pytest.raises(ValueError, match="Did you mean 'smoke'"):
        res.debias("smok")


def test_a_factor_is_taken_whole_whatever_its_baseline():
    data = confounded(200, 100).assign(g=np.resize(list("abcd"), 200))
    tests = []
    for order in ("abcd", "cbad"):
        frame = data.assign(g=pd.Categorical(data.g, list(order)))
        found = PenalizedGLM.from_formula("y ~ .", frame).fit().debias("g[T.b]")
        assert "g[T.d]" in found.controls["g[T.b]"]
        tests.append(found.wald_test_terms().table.loc["g"])
    assert [test["df_constraint"] for test in tests] == [3, 3]


def test_qvalues_and_wider_intervals_count_every_candidate(birth_model):
    res = birth_model.fit()
    whole, picked = res.debias("all"), res.debias()
    assert_allclose(whole.qvalues, multipletests(whole.pvalues, method="fdr_bh")[1])
    padded = np.r_[picked.pvalues, np.ones(6)]
    assert_allclose(picked.qvalues, multipletests(padded, method="fdr_bh")[1][:3])
    assert whole.discoveries(0.08) == ["race[T.black]", "smoke", "ht"]
    margin = picked.conf_int(0.1, "fcr")[1] - picked.params
    assert_allclose(margin / picked.bse, stats.norm.isf(0.05 * 3 / 9))


@pytest.mark.parametrize("p", [5, 100])
@pytest.mark.parametrize("flaw", ["copy", "sum", "nearly a sum", "constant"])
@pytest.mark.filterwarnings("ignore::penreg.exceptions.CollinearityWarning")
def test_no_interval_for_a_column_that_others_span(flaw, p):
    data = confounded(p=p)
    total = data.x3 + data.x4
    data["z"] = {"copy": data.x3, "sum": total, "constant": 0.0}.get(flaw, total + 1e-5 * data.x0)
    spanned = ["z"] if flaw == "constant" else ["x3", "z"]
    with pytest.warns(InferenceWarning, match="no interval for .*'z'"):
        found = PenalizedGLM.from_formula("y ~ .", data).fit().debias(["x2", *spanned])
    assert found.conf_int().isna().all(axis=1).tolist() == [False] + [True] * len(spanned)
    assert found.discoveries() == ["x2"]
    assert "no interval" in str(found.summary())


@pytest.mark.filterwarnings("ignore::penreg.exceptions.SeparationWarning")
def test_no_interval_where_the_controls_are_too_many():
    data = confounded(60, 20).assign(y=np.arange(60) < 5)
    res = PenalizedGLM.from_formula("y ~ .", data).fit("lasso", unpenalized=list(data)[:7])
    with pytest.warns(InferenceWarning, match="too many columns"):
        assert res.debias("x10").bse.isna().all()


def test_matched_sets_and_start_stop_rows():
    formula = "Surv(start, stop, event) ~ age + year + transplant + strata(surgery) + cluster(id)"
    model = PenalizedCoxPH.from_formula(formula, penreg.datasets.load("heart"))
    found, full = model.fit().debias("all"), model.fit(lam=0)
    assert_allclose(found.params, full.refit(firth=True).params)
    assert (found.bse > 0.98 * full.bse).all()


def test_nothing_selected():
    found = simulate("gaussian").model().fit("lasso", 100.0).debias()
    assert (len(found.params), found.discoveries(), found.controls) == (0, [], {})
    assert "No column was selected" in str(found.summary())


def test_t_follows_the_fit(prostate):
    formula = "lpsa ~ lcavol + age"
    res = PenalizedGLM.from_formula(formula, prostate).fit(cov_type="nonrobust", use_t=True)
    assert_allclose(
        res.debias("all").pvalues, sm.OLS.from_formula(formula, prostate).fit().pvalues[1:]
    )


def test_it_survives_saving(birth_model):
    res = birth_model.fit()
    res.save(file := io.BytesIO())
    found = res.debias("all")
    for twin in (
        penreg.load(file).debias("all"),
        pickle.loads(pickle.dumps(found)),
        copy.deepcopy(found),
    ):
        assert str(twin.summary(exp=True)) == str(found.summary(exp=True))
        assert (twin.controls, str(twin.wald_test_terms())) == (
            found.controls,
            str(found.wald_test_terms()),
        )
    res.remove_data()
    with pytest.raises(ValueError, match="rows of data"):
        res.debias()


def test_tables_and_the_plot(birth_model):
    res = birth_model.fit()
    found = res.debias(["smoke", "ht"])
    summary = found.summary(exp=True, adjust="fcr")
    assert max(map(len, str(summary).splitlines())) <= 80
    assert all(
        "smoke" in text for text in (summary.as_html(), summary.as_latex(), summary.as_csv())
    )
    table = penreg.compare({"fit": res, "debiased": found}).as_frame()["debiased"]
    assert_allclose(table.loc[["smoke", "ht"]], np.c_[found.params, found.bse])
    assert table.loc["lwt"].isna().all()
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = found.plot(figure.subplots(), exp=True, adjust="fcr")
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, np.exp(found.conf_int(adjust="fcr")))


def test_cox_errors_allow_for_the_events_that_the_columns_use_up():
    case = simulate("cox", 200, 8)
    found, full = case.model().fit().debias("all"), case.model().fit(lam=0).refit(firth=True)
    events = case.status.sum()
    assert_allclose(found.bse, full.bse * np.sqrt(events / (events - len(full.bse))), 1e-7)


def test_a_main_effect_beside_an_unseen_interaction_is_noted():
    model = PenalizedGLM.from_formula("ret ~ dur + gly * bmi", penreg.datasets.load("wesdr"))
    res = model.fit()

    def said(columns):
        return " ".join(str(res.debias(columns).summary()).split())

    assert "include 'gly:bmi', so the effect of 'gly' is" in said("gly")
    assert "controls include" not in said("dur") + said("all")

"""Classes, ordered scores, matched sets and competing risks, against R and independent checks."""

import coupled
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from coupled import KINDS
from numpy.testing import assert_allclose
from oracles import reference
from scipy import sparse

import penreg
from penreg import (
    PenalizedConditionalLogit,
    PenalizedCoxPH,
    PenalizedFineGray,
    PenalizedGLM,
    PenalizedMNLogit,
    PenalizedOrderedModel,
)
from penreg.exceptions import SeparationWarning
from penreg.penalties import TLP

R, ROWS = reference("responses"), [0, 19, 46]
HOUSING = "Sat ~ Infl + Type + Cont"
load = penreg.datasets.load


def plain(model):
    return model.fit(lam=0, cov_type="nonrobust")


def test_multinomial_equals_multinom():
    housing, want = load("housing"), R["multinom"]
    res = plain(PenalizedMNLogit.from_formula(HOUSING, housing, freq_weights="Freq"))
    assert list(res.params) == ["Medium", "High"]
    assert_allclose(res.params, want["coef"], atol=1e-6)
    assert_allclose(res.bse, want["se"], 1e-6)
    assert_allclose([res.llf, res.aic], [want["loglik"], want["aic"]], 1e-10)
    assert_allclose(res.predict(housing.iloc[ROWS]), want["predicted"], 1e-6)


@pytest.mark.parametrize(("distr", "method"), [("logit", "logistic"), ("probit", "probit")])
def test_ordinal_equals_polr(distr, method):
    housing, want = load("housing"), R[method]
    res = plain(
        PenalizedOrderedModel.from_formula(HOUSING, housing, freq_weights="Freq", distr=distr)
    )
    assert_allclose([*res.params, *res.thresholds], want["coef"] + want["zeta"], atol=1e-6)
    assert_allclose([*res.bse, *res.thresholds_se], want["se"], 1e-5)
    assert_allclose([res.llf, res.aic], [want["loglik"], want["aic"]], 1e-10)
    assert_allclose(res.predict(housing.iloc[ROWS]), want["predicted"], 1e-6)
    assert "Medium|High" in str(res.summary())


@pytest.mark.parametrize("sets", ["stratum", "pooled.stratum", "wide"])
def test_matched_sets_equal_exact_clogit(sets):
    women, want = load("infert").eval("wide = stratum % 4"), R[sets]
    formula = f"case ~ spontaneous + induced + strata({sets})"
    res = plain(PenalizedConditionalLogit.from_formula(formula, women))
    assert_allclose([*res.params, *res.bse], want["coef"] + want["se"], 1e-8)
    assert_allclose([res.llf, res.llnull], want["loglik"], 1e-10)
    if "expected" in want:
        assert_allclose(res.predict_chance(), want["expected"], 1e-6)
        assert_allclose(
            res.predict_chance(women.eval("stratum = -stratum")), want["expected"], 1e-6
        )


@pytest.mark.parametrize("cause", [1, 2])
def test_fine_gray_equals_crr(cause):
    patients, want = load("mgus2").dropna(), R[f"crr{cause}"]
    formula = "Surv(time, status) ~ sex + age + hgb + mspike"
    model = PenalizedFineGray.from_formula(formula, patients, cause=cause)
    res = model.fit(lam=0)
    assert_allclose([*res.params, *res.bse], want["coef"] + want["se"], 1e-7)
    assert_allclose(plain(model).bse, want["naive"], 1e-7)
    assert_allclose([res.llf, res.llnull], want["loglik"], 1e-10)
    found = res.predict_incidence(patients.iloc[ROWS], [12, 120, 300])
    assert_allclose(found, want["incidence"], 1e-7)


def test_the_grouped_lasso_equals_glmnet():
    model = PenalizedMNLogit.from_formula("type ~ .", load("fgl"))
    for lam, want in zip(*R["glmnet"].values(), strict=True):
        assert_allclose(model.fit("lasso", lam).params, want, 2e-4, 1e-5)


LAM = 0.03
SLOPES = {
    "lasso": lambda t: LAM,
    "ridge": lambda t: LAM * t,
    "elastic_net": lambda t: LAM * (1 + t) / 2,
    "mcp": lambda t: max(LAM - t / 3, 0),
    "scad": lambda t: np.clip((3.7 * LAM - t) / 2.7, 0, LAM),
    TLP(0.5): lambda t: LAM * (t < 0.5),
}


@pytest.mark.parametrize("penalty", SLOPES, ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_penalized_fits_meet_the_kkt_conditions(kind, penalty):
    frame = coupled.draw(kind, p=10, seed=1)
    res = coupled.model(kind, frame).fit(penalty, LAM)
    assert res.selected and coupled.kkt_residual(kind, frame, res, SLOPES[penalty]) < 1e-7


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "elastic_net"])
@pytest.mark.parametrize("kind", KINDS)
def test_so_do_wide_ones(kind, penalty):
    frame = coupled.draw(kind, n=60, p=220, seed=2)
    res = coupled.model(kind, frame).fit(penalty, LAM, cov_type="nonrobust")
    assert coupled.kkt_residual(kind, frame, res, SLOPES[penalty]) < 1e-7


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "mcp"])
def test_two_classes_are_logistic_regression(births, penalty):
    formula = "low ~ age + lwt + race + smoke + ptl + ht + ui"
    kinds = (PenalizedGLM, PenalizedMNLogit, PenalizedOrderedModel)
    want, classes, ordered = (
        k.from_formula(formula, births).fit(penalty, tune="aic") for k in kinds
    )
    assert want.selected == classes.selected == ordered.selected
    assert_allclose(np.c_[classes.params, classes.bse], np.c_[want.params, want.bse], 1e-9)
    assert_allclose([-ordered.thresholds.item(), *ordered.params], want.params, 1e-6)
    assert_allclose(ordered.bse, want.bse[1:], 1e-6)
    for res in (classes, ordered):
        assert_allclose(res.predict(births)[1], want.predict(births), 1e-6)
        assert_allclose([res.bic, res.df_model, res.llnull], [want.bic, want.df_model, want.llnull])
        assert_allclose(res.evaluate(births)["brier"], want.evaluate(births)["brier"], 1e-6)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_one_cause_is_cox(pbc, ties):
    formula = "Surv(time, status == 2) ~ age + bili + albumin + protime + chol + strata(edema)"
    want, found = (
        k.from_formula(formula, pbc, ties=ties).fit() for k in (PenalizedCoxPH, PenalizedFineGray)
    )
    assert_allclose([*found.params, *found.bse], [*want.params, *want.bse], 1e-9)
    assert_allclose(
        found.predict_incidence(pbc[:3]), 1 - want.predict_survival(pbc[:3]), atol=1e-12
    )


def test_multinomial_sandwich_and_effects_equal_statsmodels():
    frame = coupled.draw("multinomial", p=3)
    model = coupled.model("multinomial", frame)
    theirs = sm.MNLogit(model.endog, model.exog)
    assert_allclose(
        model.fit(lam=0, cov_type="HC0").bse, theirs.fit(disp=0, cov_type="HC0").bse, 1e-6
    )
    found, want = plain(model).get_margeff(), theirs.fit(disp=0).get_margeff()
    assert_allclose(
        [found.margeff, found.margeff_se],
        np.reshape([want.margeff, want.margeff_se], (2, -1)),
        1e-5,
    )
    assert model.loglike(plain(model).params) == pytest.approx(theirs.fit(disp=0).llf)


def test_the_errors_of_probabilities_are_logistic_ones(births):
    kinds = (PenalizedGLM, PenalizedMNLogit, PenalizedOrderedModel)
    want, *others = (
        plain(k.from_formula("low ~ lwt + ht", births)).get_prediction(births[:4]) for k in kinds
    )
    for found in others:
        assert_allclose(found.summary_frame().xs(1, level="class"), want.summary_frame(), 1e-6)


@pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "ridge"])
def test_no_baseline_changes_a_prediction(penalty):
    frame = coupled.draw("multinomial")
    other = frame.assign(y=pd.Categorical(frame.y, [*"cadb"]))
    one, two = (coupled.model("multinomial", each).fit(penalty) for each in (frame, other))
    assert one.selected == two.selected and one.params.astype(bool).nunique(axis=1).max() == 1
    want, found = (res.get_prediction(frame[:5]).summary_frame().sort_index() for res in (one, two))
    assert_allclose(found, want, 1e-5)


@pytest.mark.parametrize("storage", ["sparse", "view"])
@pytest.mark.parametrize("kind", KINDS)
def test_large_designs_give_the_same(kind, storage, as_if_large):
    frame = coupled.draw(kind, p=12)
    x = frame.filter(regex="^x").to_numpy()
    x = np.c_[
        np.ones((len(x), int(kind == "multinomial"))),
        (x - x.mean(0)) * (np.abs(x - x.mean(0)) > x.std(0) / 2),
    ]
    kind_of = type(coupled.model(kind, frame))
    y = frame.time if kind == "fine_gray" else frame.y
    more = {"matched": {"groups": frame.get("set")}, "fine_gray": {"status": frame.y}}.get(kind, {})

    def numbers(exog):
        model = kind_of(y, exog, **more)
        fits = (
            model.fit("lasso", tune="cv"),
            model.fit(),
            model.fit("mcp", group_by=np.arange(x.shape[1]) // 2),
        )
        return np.concatenate([np.ravel(each) for res in fits for each in (res.params, res.bse)])

    want = numbers(x)
    with as_if_large():
        assert_allclose(numbers(sparse.csr_array(x) if storage == "sparse" else x), want, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_separation_gives_finite_estimates(kind):
    frame = coupled.draw(kind, n=80, p=3)
    frame["x1"] = 1.0 * (frame.y == {"multinomial": "d", "matched": 1, "fine_gray": 1}.get(kind, 3))
    with pytest.warns(SeparationWarning, match="x1"):
        res = coupled.model(kind, frame).fit(lam=0)
    assert not res.converged and np.abs(res.params.loc["x1"]).max() < 12
    assert np.isfinite(np.ravel(res.bse)).all() and "Separation:  " in str(res.summary())


def test_firth_estimates_of_pairs_equal_those_of_cox():
    women = load("infert").assign(one=1)
    right = "spontaneous + induced + strata(stratum)"
    want = PenalizedCoxPH.from_formula(f"Surv(one, case) ~ {right}", women)
    found = PenalizedConditionalLogit.from_formula(f"case ~ {right}", women)
    assert_allclose(*(model.fit(lam=0).refit(firth=True).params for model in (found, want)), 1e-7)


def test_firth_estimates_of_a_table_add_a_half_to_each_cell():
    table = pd.DataFrame({"y": [*"abc"] * 2, "x": [0, 0, 0, 1, 1, 1], "n": [5, 3, 8, 2, 7, 1]})
    found, want = (
        PenalizedMNLogit.from_formula("y ~ x", table, freq_weights=table.n + add).fit(lam=0)
        for add in (0, 0.5)
    )
    assert_allclose(found.refit(firth=True).params, want.params, 1e-6)


def test_sets_that_compare_nothing_are_left_out():
    frame = coupled.draw("matched")
    more = pd.concat([frame, frame[:10].assign(set=frame.set + 99, y=frame.set)], ignore_index=True)
    want, found = (coupled.model("matched", each).fit() for each in (frame, more))
    assert_allclose([*found.params, found.lam], [*want.params, want.lam])
    assert "a case and a control (2)" in str(found.summary())


def test_a_class_that_a_fold_lacks():
    frame = coupled.draw("ordinal")
    frame.loc[0, "y"] = 7
    assert coupled.model("ordinal", frame).fit("lasso", tune="cv").selected[0] == "x0"
    assert coupled.model("ordinal", frame).fit("lasso").bootstrap(8).n_failed == 0
    model = coupled.model("multinomial", frame)
    with pytest.raises(ValueError, match="no row has the class 7"):
        model.fit("lasso", tune="cv")
    assert "have the class 7" in str(model.fit("lasso").summary())


def test_an_empty_class_is_left_out():
    frame = coupled.draw("multinomial")
    frame["y"] = pd.Categorical(frame.y, [*"azbcd"], ordered=True)
    for kind in ("multinomial", "ordinal"):
        assert list(coupled.model(kind, frame).fit().predict(frame)) == [*"abcd"]


def test_statuses_may_be_words():
    frame = coupled.draw("fine_gray")
    words = frame.assign(y=frame.y.map({0: "alive", 1: "relapse", 2: "death"}))
    res = coupled.model("fine_gray", words, cause="relapse", censored="alive").fit()
    want = coupled.model("fine_gray", frame).fit()
    assert_allclose(res.evaluate(words, [10]), want.evaluate(frame, [10]))


def test_risk_measures_without_censoring_are_the_plain_ones():
    frame = coupled.draw("fine_gray").query("y > 0")
    res = coupled.model("fine_gray", frame).fit(lam=0)
    risks, events = res.predict_incidence(frame, 8).iloc[0], (frame.time <= 8) & (frame.y == 1)
    assert res.evaluate(times=8)["brier(8)"] == pytest.approx(((risks - events) ** 2).mean())


@pytest.mark.parametrize(
    ("model", "formula", "data", "arguments", "said"),
    [
        (PenalizedGLM, "type ~ RI", "fgl", {}, "PenalizedMNLogit"),
        (PenalizedCoxPH, "Surv(time, status) ~ age", "mgus2", {}, "PenalizedFineGray"),
        (
            PenalizedCoxPH,
            "case ~ induced + strata(stratum)",
            "infert",
            {},
            "PenalizedConditionalLogit",
        ),
        (
            PenalizedGLM,
            "case ~ induced + strata(stratum)",
            "infert",
            {},
            "PenalizedConditionalLogit",
        ),
        (PenalizedOrderedModel, "type ~ RI", "fgl", {}, "but no order"),
        (PenalizedMNLogit, "RI ~ Na", "fgl", {}, "must hold classes"),
        (PenalizedMNLogit, "type ~ Na + offset(K)", "fgl", {}, "no offset"),
        (PenalizedConditionalLogit, "case ~ induced", "infert", {}, "sets are not given"),
        (
            PenalizedConditionalLogit,
            "parity ~ age",
            "infert",
            {"groups": "stratum"},
            "1 for a case",
        ),
        (
            PenalizedConditionalLogit,
            "I(age > 30) ~ case",
            "infert",
            {"groups": "stratum"},
            "no set has both",
        ),
        (
            PenalizedConditionalLogit,
            "case ~ induced",
            "infert",
            {"groups": "parity", "weights": "age"},
            "one weight",
        ),
        (PenalizedFineGray, "time ~ age", "mgus2", {}, "need a status"),
        (PenalizedFineGray, "Surv(time, status) ~ age", "mgus2", {"cause": 3}, "in cause="),
        (PenalizedFineGray, "Surv(time, sex) ~ age", "mgus2", {"cause": "F"}, "in censored="),
        (PenalizedFineGray, "Surv(age, time, status) ~ hgb", "mgus2", {}, "from time 0"),
    ],
)
def test_mistakes_point_the_way(model, formula, data, arguments, said):
    with pytest.raises(ValueError, match=said):
        model.from_formula(formula, load(data), **arguments)

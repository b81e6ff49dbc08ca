"""Measures of prediction, and their correction for optimism."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import COLUMNS, reference, simulate, stored_frame

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.tuning import CV

R, TALL = reference("prediction"), stored_frame()
TRAIN, TEST = TALL[:90], TALL[90:]


def without_data(res):
    res.save(file := io.BytesIO(), remove_data=True)
    file.seek(0)
    return penreg.load(file)


def test_binary_measures_equal_rms():
    res = PenalizedGLM.from_formula("binomial ~ x1 + x2 + x3", TRAIN).fit(lam=0)
    found = without_data(res).evaluate(TEST)
    names = ["auc", "brier", "calibration_intercept", "calibration_slope"]
    assert_allclose(found[names], list(R["binary"].values()), 1e-5)
    assert_allclose(res.evaluate(), res.evaluate(TRAIN), atol=1e-9)
    assert_allclose(res.evaluate()[["deviance", *names[2:]]], [res.deviance / 90, 0, 1], atol=1e-9)


def test_weighted_measures_equal_scikit_learn():
    metrics = pytest.importorskip("sklearn.metrics")
    res = PenalizedGLM.from_formula("binomial ~ x1 + offset(off)", TRAIN, weights="w").fit("lasso")
    y, risk, weights = TEST.binomial, res.predict(TEST), {"sample_weight": TEST.w}
    want = {
        "deviance": 2 * metrics.log_loss(y, risk, **weights),
        "auc": metrics.roc_auc_score(y, risk, **weights),
        "brier": metrics.brier_score_loss(y, risk, **weights),
        "error_rate": metrics.zero_one_loss(y, risk > 0.5, **weights),
    }
    assert_allclose(res.evaluate(TEST)[list(want)], list(want.values()))
    for model in (
        PenalizedGLM.from_formula(
            "poisson ~ x1", TRAIN, family="poisson", exposure="site", weights="w"
        ),
        PenalizedRLM.from_formula("poisson ~ x1", TRAIN, weights="w"),
    ):
        res = model.fit("lasso", 0.01, scale=1.0)
        scores = (metrics.root_mean_squared_error, metrics.mean_absolute_error, metrics.r2_score)
        want = [score(TEST.poisson, res.predict(TEST), **weights) for score in scores]
        assert_allclose(res.evaluate(TEST)[["rmse", "mae", "r2"]], want)


@pytest.mark.parametrize("name", ["plain", "strata"])
def test_survival_measures_equal_r(name):
    formula, want = "Surv(stop, event) ~ x1 + x2" + " + strata(site)" * (name == "strata"), R[name]
    found = without_data(PenalizedCoxPH.from_formula(formula, TRAIN).fit(lam=0)).evaluate(
        TEST, want["times"]
    )
    assert_allclose(
        found[["concordance", "calibration_slope"]], [want["concordance"], want["slope"]], 1e-6
    )
    assert_allclose(found[["brier(3)", "brier(6.5)"]], want["brier"], 1e-6)
    assert_allclose(found[["auc(3)", "auc(6.5)"]], want["auc"], 1e-6)


def test_new_rows_as_people_hold_them(births):
    births["weight"] = births.low.map({0: "normal", 1: "light"})
    res = PenalizedGLM.from_formula("weight ~ lwt + ht", births).fit(lam=0)
    same = PenalizedGLM.from_formula("I(1 - low) ~ lwt + ht", births).fit(lam=0)
    new = births.assign(lwt=births.lwt.where(births.age > 17))
    assert_allclose(res.evaluate(new), same.evaluate(new.dropna()))
    assert res.evaluate(new).name == f"{len(new.dropna())} of 189 rows"
    one_class = res.evaluate(births[births.low == 1])
    assert np.isnan(one_class["auc"]) and one_class["brier"] > 0.3
    with pytest.raises(ValueError, match="has not seen"):
        res.evaluate(births.assign(weight="heavy"))
    with pytest.raises(ValueError, match="no column 'weight'"):
        res.evaluate(births[["lwt", "ht"]])
    with pytest.raises(ValueError, match="times are for survival"):
        res.evaluate(times=3)


@pytest.mark.parametrize("kind", ["poisson", "cox", "lad"])
def test_models_of_arrays_take_the_response_beside(kind):
    case = simulate(kind, offset=True)
    res, rows = case.model().fit(), {k: getattr(case, k) for k in ("offset", "status")}
    assert_allclose(res.evaluate(case.X, endog=case.y, **rows), res.evaluate())
    with pytest.raises(ValueError, match="endog="):
        res.evaluate(case.X, **rows)


def test_the_same_data_written_another_way():
    grouped = PenalizedGLM.from_formula("successes + failures ~ x1", TALL).fit(lam=0)
    rows = pd.concat([TALL.assign(y=1, n=TALL.successes), TALL.assign(y=0, n=TALL.failures)])
    counted = PenalizedGLM.from_formula("y ~ x1", rows, freq_weights="n").fit(lam=0)
    assert_allclose(grouped.evaluate(), counted.evaluate(), atol=1e-9)
    assert_allclose(grouped.evaluate(TALL), counted.evaluate(rows), atol=1e-9)
    early, late = (
        TALL.assign(start=0, stop=TALL.stop / 2, event=0),
        TALL.assign(start=TALL.stop / 2),
    )
    split = PenalizedCoxPH.from_formula("Surv(start, stop, event) ~ x1", pd.concat([early, late]))
    whole = PenalizedCoxPH.from_formula("Surv(stop, event) ~ x1", TALL)
    assert_allclose(split.fit(lam=0).evaluate(times=4), whole.fit(lam=0).evaluate(times=4))
    with pytest.raises(ValueError, match="start late"):
        PenalizedCoxPH.from_formula("Surv(start, stop, event) ~ x1", TALL).fit().evaluate(times=4)


def test_corrected_values_agree_with_rms():
    """Each tolerance is four Monte Carlo errors of 300 resamples."""
    found = PenalizedGLM.from_formula(f"binomial ~ {COLUMNS}", TALL).fit(lam=0).validate(reps=300)
    table, want = found.table.corrected, R["lrm"]
    assert table["auc"] == pytest.approx(0.5 + want["Dxy"] / 2, abs=0.009)
    assert table["brier"] == pytest.approx(want["B"], abs=0.004)
    assert table["calibration_slope"] == pytest.approx(want["Slope"], abs=0.05)
    assert table["calibration_intercept"] == pytest.approx(want["Intercept"], abs=0.04)
    cox = PenalizedCoxPH.from_formula(f"Surv(stop, event) ~ {COLUMNS}", TALL).fit(lam=0)
    table = cox.validate(reps=300).table.corrected
    assert table["concordance"] == pytest.approx(0.5 + R["cph"]["Dxy"] / 2, abs=0.007)
    assert table["calibration_slope"] == pytest.approx(R["cph"]["Slope"], abs=0.04)


def test_out_of_fold_predictions_repeat_the_tuning():
    fit = lambda rows: PenalizedGLM.from_formula(f"gaussian ~ {COLUMNS}", rows).fit()  # noqa: E731
    found = pickle.loads(pickle.dumps(fit(TALL).validate("cv", folds="fold")))
    want = pd.concat(fit(TALL[TALL.fold != k]).predict(TALL[TALL.fold == k]) for k in range(1, 6))
    assert_allclose(found.predictions, want.sort_index())
    assert_allclose(found.table.corrected["mae"], (want - TALL.gaussian).abs().mean())
    assert_allclose(found.table.apparent - found.table.optimism, found.table.corrected)


def test_noise_is_found_out():
    rng = np.random.default_rng(0)
    exog = np.c_[np.ones(200), rng.normal(size=(200, 100))]
    found = PenalizedGLM(rng.random(200) < 0.5, exog).fit("lasso", 0.01).validate("cv")
    assert found.table.apparent["auc"] > 0.85
    assert abs(found.table.corrected["auc"] - 0.5) < 0.12


@pytest.mark.parametrize("kind", ["cv", "bootstrap"])
def test_clusters_stay_whole(kind):
    """Copies of a row in two folds, or in and out of a resample, would hide the overfitting."""
    rng = np.random.default_rng(0)
    x, y, ids = rng.normal(size=(60, 20)), rng.normal(size=60), np.tile(np.arange(60), 5)
    single = PenalizedGLM(y, x).fit(lam=0).validate(kind, 40).table
    copied = PenalizedGLM(y[ids], x[ids], cluster=ids).fit(lam=0).validate(kind, 40).table
    assert_allclose(copied.corrected["r2"], single.corrected["r2"], atol=0.1)


@pytest.mark.parametrize("kind", ["cv", "bootstrap"])
@pytest.mark.parametrize(
    ("model", "times"),
    [
        (PenalizedGLM.from_formula("successes + failures ~ x1 + x2", TALL[:30]), None),
        (PenalizedGLM.from_formula("binomial ~ x1 + x2", TALL, freq_weights="site"), None),
        (PenalizedRLM.from_formula("heavy ~ x1 + x2", TALL, M="lad"), None),
        (
            PenalizedCoxPH.from_formula(
                "Surv(stop, event) ~ x1 + x2 + strata(site)", TALL, weights="w"
            ),
            [3],
        ),
        (
            PenalizedCoxPH.from_formula("Surv(start, stop, event) ~ x1 + x2", TALL, cluster="id"),
            None,
        ),
    ],
)
def test_every_kind_validates(model, times, kind):
    res = model.fit("lasso")
    found = res.validate(kind, 8, times, folds=3)
    assert_allclose(found.table.apparent, res.evaluate(times=times), atol=1e-8)
    assert np.isfinite(found.table.to_numpy()).all()
    assert max(map(len, str(found.summary()).splitlines())) <= 80
    assert kind == "bootstrap" or found.predictions.index.equals(res.fittedvalues.index)


@pytest.mark.parametrize(
    ("formula", "measure"),
    [
        *(("gaussian", name) for name in ("rmse", "r2")),
        *(("binomial", name) for name in ("brier", "calibration_slope", "calibration_intercept")),
        *(("Surv(stop, event)", name) for name in ("concordance", "brier(4)", "auc(4)")),
    ],
)
def test_cv_scores_are_the_folds_own(formula, measure):
    kind, lams = PenalizedCoxPH if "Surv" in formula else PenalizedGLM, [0.08, 0.01]
    model = lambda rows: kind.from_formula(f"{formula} ~ {COLUMNS}", rows)  # noqa: E731
    res = model(TALL).fit("lasso", lams, CV("fold", measure=measure))
    times, own = [4] if "(" in measure else None, "rmse" if measure == "r2" else measure
    folds = [(model(TALL[TALL.fold != k]), TALL[TALL.fold == k]) for k in range(1, 6)]
    values = np.array(
        [[m.fit("lasso", lam).evaluate(t, times)[own] for m, t in folds] for lam in lams]
    )
    want = np.average(values ** (2 if own == "rmse" else 1), 1, [len(test) for _, test in folds])
    want = {"rmse": np.sqrt(np.abs(want)), "r2": 1 - want / TALL.gaussian.var(ddof=0)}.get(
        measure, want
    )
    assert_allclose(res.path.table.cv, want, 1e-4)
    assert measure in " ".join(str(res.summary()).split())


def test_measures_that_cannot_be_had(birth_model):
    with pytest.raises(ValueError, match="Did you mean 'auc'"):
        CV(measure="aucc")
    with pytest.raises(ValueError, match="no measure 'rmse'"):
        birth_model.fit(tune=CV(measure="rmse"))
    with pytest.raises(ValueError, match="fewer folds"):
        birth_model.fit("lasso", [0.1, 0.01], CV(189, measure="auc"))


def test_predictions_along_a_path():
    model = PenalizedGLM.from_formula(
        "poisson ~ ns(x1, 2) + x2", TALL, family="poisson", exposure="w"
    )
    res = model.fit("lasso", [0.3, 0.01], scale=1.0)
    for path in (res.path, without_data(res).path):
        found = path.predict(TEST)
        assert found.index.equals(TEST.index)
        assert_allclose(found[0], model.fit("lasso", 0.3, scale=1.0).predict(TEST), 1e-5)
    assert_allclose(res.path.predict(which="linear")[1], res.predict(which="linear"), 1e-4)

"""Multiple imputation: one selection, and Rubin's rules."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles import COLUMNS, reference, stored_frame

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import NarrowBootstrapWarning
from penreg.penalties import RelaxedLasso

R, TALL = reference("prediction")["pooled"], stored_frame()
MODELS = {
    "gaussian": (PenalizedGLM, "gaussian", {}),
    "binomial": (PenalizedGLM, "binomial", {}),
    "cox": (PenalizedCoxPH, "Surv(stop, event)", {}),
    "counts": (PenalizedGLM, "counts", {"family": "negative_binomial", "weights": TALL.w}),
    "huber": (PenalizedRLM, "heavy", {"cluster": "id"}),
}


def completed():
    for k in range(1, 5):
        frame = TALL.copy()
        frame.loc[:39, "x1"] = TALL.x1.to_numpy()[40 + 7 * k :][:40]
        frame.loc[30:49, "x2"] = TALL.x2.to_numpy()[50 + 11 * k :][:20]
        yield frame


def imputed(name="binomial", right=COLUMNS, frames=None, **more):
    kind, left, arguments = MODELS[name]
    frames = list(completed()) if frames is None else frames
    return kind.from_imputations(f"{left} ~ {right}", frames, **arguments, **more)


@pytest.mark.parametrize("name", R)
def test_pooling_equals_mice(name):
    res = imputed(name, "x1 + x2 + x3").fit(lam=0, cov_type="nonrobust", use_t=True)
    assert_allclose([res.params, res.bse], [R[name]["params"], R[name]["bse"]], 1e-6)
    assert_allclose(res.fraction_missing_info, R[name]["lambda"], 1e-5)
    assert name == "cox" or np.allclose(res.pvalues, R[name]["pvalues"], 1e-5, 0)
    assert res.nobs == 150


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"lam": 0},
        {"penalty": "lasso", "tune": "cv"},
        {"penalty": "alasso"},
        {"penalty": "elastic_net", "lam": 0.05, "bounds": (-0.1, 0.3)},
        {"penalty": "scad", "group_by": "terms", "hierarchy": True},
        {"penalty": RelaxedLasso(0.5), "lam": 0.05},
    ],
    ids=str,
)
@pytest.mark.parametrize("name", MODELS)
def test_identical_frames_give_the_single_fit(name, arguments):
    (kind, left, more), right = MODELS[name], "poly(x1, 2) + x2 * x3 + x5"
    single = kind.from_formula(f"{left} ~ {right}", TALL, **more).fit(**arguments)
    pooled = imputed(name, right, [TALL] * 3).fit(**arguments)
    assert pooled.selected == single.selected
    assert_allclose(
        pooled.summary_frame().astype(float), single.summary_frame().astype(float), 1e-4, 1e-7
    )
    assert_allclose([pooled.lam, pooled.bic, pooled.nobs], [single.lam, single.bic, 150], 1e-6)
    assert_allclose(pooled.predict(), single.predict(), 1e-5, 1e-6)
    assert_allclose(pooled.fraction_missing_info.dropna(), 0, atol=1e-9)


@pytest.mark.parametrize("name", ["gaussian", "binomial", "cox"])
def test_what_follows_a_fit_of_identical_frames(name):
    kind, left, _ = MODELS[name]
    single, pooled = (
        kind.from_formula(f"{left} ~ {COLUMNS}", TALL),
        imputed(name, frames=[TALL] * 2),
    )
    readings = [
        lambda model: model.fit().debias("all").summary_frame(),
        lambda model: model.fit().refit().bse,
        lambda model: model.fit_subset().bse,
        lambda model: model.fit().evaluate(),
        lambda model: model.fit(tune=penreg.tuning.CV(TALL.fold)).params,
        lambda model: model.fit("lasso").validate("cv", folds=3).predictions,
    ]
    for read in readings:
        assert_allclose(read(pooled), read(single), 1e-5, 1e-7)


def test_debias_pools_its_refits():
    parts = [
        PenalizedGLM.from_formula(f"binomial ~ {COLUMNS}", f).fit().debias("all")
        for f in completed()
    ]
    params, errors = (pd.DataFrame([getattr(p, name) for p in parts]) for name in ("params", "bse"))
    found = imputed().fit().debias("all")
    assert_allclose(found.params, params.mean(), 1e-6)
    assert_allclose(found.bse**2, (errors**2).mean() + 1.25 * params.var(), 1e-6)
    assert "Rubin" in str(found.summary())


def test_debias_on_wide_frames():
    rng, names = np.random.default_rng(0), [f"z{j}" for j in range(200)]
    noise = pd.DataFrame(rng.normal(size=(150, 200)), columns=names)
    frames = [frame[["gaussian", "x1", "x2"]].join(noise) for frame in completed()]
    found = PenalizedGLM.from_imputations("gaussian ~ .", frames).fit().debias("x1")
    assert len(found.controls["x1"]) < 30 and found.pvalues["x1"] < 0.05


def test_the_order_of_frames_and_rows_and_saving_change_nothing():
    want, frames = imputed(right="ns(x1, 2) + x2").fit(), list(completed())[::-1]
    frames[1] = frames[1].sample(frac=1, random_state=0).iloc[:, ::-1]
    imputed(right="ns(x1, 2) + x2", frames=frames).fit().save(file := io.BytesIO())
    file.seek(0)
    res = penreg.load(file)
    assert_allclose(res.conf_int(), want.conf_int(), 1e-6)
    assert_allclose(res.predict(TALL), want.predict(TALL), 1e-6)
    assert_allclose(res.debias().bse, want.debias().bse, 1e-6)
    assert "Imputations:" in str(res.summary())
    assert len(res.resid) == 150


def test_the_bootstrap_says_what_it_leaves_out():
    with pytest.warns(NarrowBootstrapWarning, match="imputed values"):
        imputed().fit().bootstrap(5)


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (TALL, "at least two"),
        ([TALL], "at least two"),
        ([TALL, TALL[:100]], "has 100 rows"),
        ([TALL, TALL.drop(columns="x6")], "differs in 'x6'"),
        ([TALL, TALL.assign(x1=TALL.x1.where(TALL.index > 2))], "rows 0, 1, 2 are incomplete"),
    ],
)
def test_frames_that_do_not_belong_together(frames, message):
    with pytest.raises(ValueError, match=message):
        imputed(frames=frames)


def test_a_level_that_one_frame_lacks():
    frames = [TALL.assign(g=np.where(TALL.index < rare, "b", "a")) for rare in (40, 0)]
    with pytest.raises(ValueError, match=r"'g\[T.b\]' is selected, but in frame 2"):
        imputed("gaussian", "x1 + g", frames).fit(lam=0)

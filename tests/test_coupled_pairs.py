"""The models of classes, matched sets and competing risks, through all the shared machinery."""

import io
import pickle
from itertools import combinations

import coupled
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import penreg
from penreg.tuning import CV

pytestmark = pytest.mark.parametrize("kind", coupled.KINDS)
PENALTIES = ["tlp", "scad", "mcp", "lasso", "alasso", "ridge", "elastic_net"]


def numbers(res, units=1.0):
    values = np.atleast_2d(np.asarray(res.params).T), np.atleast_2d(np.asarray(res.bse).T)
    return np.array([each[:, -6:] * units for each in values])


@pytest.mark.parametrize("penalty", PENALTIES)
def test_the_same_data_written_another_way(kind, penalty):
    frame, rng = coupled.draw(kind, n=120, seed=3), np.random.default_rng(0)
    frame["n"], frame["w"] = rng.integers(1, 3, 120), np.repeat(rng.uniform(1, 3, 24), 5)
    repeated = frame.loc[frame.index.repeat(frame.n)].sample(frac=1, random_state=0)
    repeated = repeated.assign(x0=repeated.x0 * 1e3 + 1e4, w=repeated.w / 50)
    for weights in (None, "w"):
        want = coupled.model(kind, frame, freq_weights="n", weights=weights).fit(penalty)
        found = coupled.model(kind, repeated, weights=weights).fit(penalty)
        assert found.selected == want.selected and "x0" in want.selected
        assert_allclose(numbers(found, [1e3, 1, 1, 1, 1, 1]), numbers(want), 2e-5)
        assert_allclose([found.llf, found.bic], [want.llf, want.bic], 1e-7)
    ends = (res.debias("x2").summary_frame().to_numpy() for res in (found, want))
    assert_allclose(*ends, 1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *({"penalty": name, "tune": "cv"} for name in PENALTIES),
        *({"tune": name} for name in ("aic", "ebic", "cp", "gcv", "cr")),
        *({"penalty": name} for name in ("hard", "bridge", "clipped_l1", "relaxed_lasso")),
        *({"penalty": "scad", "method": name} for name in ("lqa", "lsa")),
        {"screen": 5},
        {"screen": penreg.tuning.Screen(4, "forward")},
        {"cov_type": "HC1", "use_t": True, "standardize": False, "max_size": 2},
        {"unpenalized": "x1", "group_by": {"x2": 1, "x3": 1}},
    ],
    ids=str,
)
def test_each_option_finds_the_effects(kind, options):
    res = coupled.model(kind, coupled.draw(kind, n=600 if kind == "matched" else 300, seed=4)).fit(
        **options
    )
    assert res.converged and {"x0", "x2"} <= set(res.selected)
    assert np.isfinite(res.bse.loc["x0"]).all()
    assert max(map(len, str(res.summary()).splitlines())) <= 80
    assert res.path.table["size"].max() <= 6


@pytest.mark.parametrize("search", ["best", "both", "forward"])
def test_subsets(kind, search):
    frame = coupled.draw(kind, n=300, p=4, seed=4)
    subsets = [[*each] for k in (1, 2, 3, 4) for each in combinations(frame.columns[:4], k)]
    want = min(subsets, key=lambda own: coupled.model(kind, frame, "+".join(own)).fit(lam=0).bic)
    assert coupled.model(kind, frame).fit_subset(search, "bic").selected == want


def test_hierarchy(kind):
    model = coupled.model(kind, coupled.draw(kind, seed=5), "(x0 + x1 + x2)^2")
    kept = model.fit("lasso", tune="aic", hierarchy=True).selected
    assert kept and all(set(name.split(":")) <= set(kept) for name in kept)


@pytest.mark.parametrize("clustered", [False, True])
def test_the_bootstrap_agrees_with_the_sandwich(kind, clustered):
    frame = coupled.draw(kind, n=500, p=3, seed=6)
    if clustered:  # each cluster holds its rows twice, which must not shrink the errors
        frame = pd.concat([frame, frame.assign(set=frame.get("set", 0) + 999)]).reset_index()
    res = coupled.model(kind, frame, cluster=frame["index"] // 5 if clustered else None).fit(lam=0)
    assert_allclose(res.bootstrap(120).bse, res.bse, 0.3)
    if not clustered and kind != "fine_gray":
        assert_allclose(res.bootstrap(120, "parametric").bse, res.bse, 0.3)


def test_measures_and_validation(kind):
    frame = coupled.draw(kind, n=250, seed=7)
    res, times = coupled.model(kind, frame).fit("lasso"), [10] if kind == "fine_gray" else None
    own = res.evaluate(times=times)
    assert_allclose(res.evaluate(frame, times), own)
    measure = "brier" if "brier" in own else "concordance"
    for way in ("bootstrap", "cv"):
        table = res.validate(way, 10, times, folds=5).table
        assert_allclose(table.apparent, own)
        assert table.corrected[measure] == pytest.approx(own[measure], 0.1)
    assert "x0" in coupled.model(kind, frame).fit("lasso", tune=CV(5, measure=measure)).selected


def test_debiasing_with_many_columns(kind):
    found = coupled.model(kind, coupled.draw(kind, n=300, p=150, seed=8)).fit().debias(["x0", "x1"])
    pvalues = found.wald_test_terms().table.pvalue
    assert pvalues["x0"] < 0.05 < pvalues["x1"]
    assert all("x2" in controls and len(controls) < 40 for controls in found.controls.values())


@pytest.mark.parametrize("penalty", ["tlp", "lasso"])
def test_identical_imputations_give_the_plain_fit(kind, penalty):
    frame = coupled.draw(kind, seed=9)
    want = coupled.model(kind, frame).fit(penalty)
    found = coupled.model(kind, [frame] * 3, build="from_imputations").fit(penalty)
    assert_allclose(numbers(found), numbers(want), 1e-5)
    assert_allclose(found.predict(), want.predict(), 1e-5)


@pytest.mark.parametrize("remove_data", [False, True])
def test_saving(kind, remove_data):
    frame, file = coupled.draw(kind), io.BytesIO()
    res = coupled.model(kind, frame).fit()
    res.save(file, remove_data)
    for found in (penreg.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert type(found) is type(res) and str(found.summary()) == str(res.summary())
        assert_allclose(*(each.get_prediction(frame).summary_frame() for each in (found, res)))
        assert_allclose(found.evaluate(frame), res.evaluate())
    assert_allclose(found.refit().params, res.refit().params)


def test_paths_predict_and_everything_draws(kind, request):
    plt = pytest.importorskip("matplotlib.pyplot")
    plt.switch_backend("Agg")
    request.addfinalizer(lambda: plt.close("all"))
    frame = coupled.draw(kind)
    res = coupled.model(kind, frame, "x0 * I(x1 > 0) + x2").fit("lasso", tune="aic")
    row = res.path.table.aic.idxmin()
    assert_allclose(res.path.predict(frame)[row], res.predict(frame), 1e-5)
    boot, effects = res.bootstrap(5), res.debias()
    drawn = [res, res.path, boot, effects, res.validate("cv", folds=3)]
    assert all(each.plot().has_data() for each in drawn) and res.plot_effects().axes[0].has_data()
    assert kind == "multinomial" or len(res.plot_diagnostics().axes) == 4
    assert "x2" in str(penreg.compare({"fit": res, "boot": boot, "debiased": effects})) + str(
        res.get_margeff().summary()
    )
    assert res.get_influence().dfbetas.notna().all(axis=None)

import copy
import datetime
import decimal
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import StorageError
from penreg.penalties import AdaptiveLasso, Lasso
from penreg.storage import archive
from penreg.storage import states as storage
from penreg.tuning import CV, Screen

N = 90


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((N, 3)), columns=["x", "z", "noise"])
    return frame.assign(
        g=rng.choice(["a", "b", "c"], N),
        id=[f"subject {i // 2}" for i in range(N)],
        fold=np.arange(N) // 2 % 3,
        w=rng.uniform(1, 2, N),
        y=2 * frame.x + rng.standard_normal(N),
        count=rng.poisson(rng.gamma(3, 1, N) * np.exp(0.7 * frame.x)),
        time=rng.exponential(np.exp(-frame.x)),
        event=rng.random(N) < 0.7,
        z=frame.z.mask(np.arange(N) == 3),
    ).set_axis([f"row {i}" for i in range(N)])


def glm(data, formula="y ~ x + z + g", **arguments):
    return PenalizedGLM.from_formula(formula, data, **arguments)


FITS = {
    "formula": lambda d: glm(d, "y ~ bs(x, df=4) + C(g, Sum) * z").fit("lasso", group_by="terms"),
    "counts": lambda d: glm(d, "count ~ x + z", family="negative_binomial", exposure="w").fit(),
    "two levels": lambda d: glm(d, "event ~ x + g").fit("scad", tune="cr"),
    "folds": lambda d: glm(d, cluster="id").fit("lasso", tune=CV("fold", rule="1se")),
    "groups": lambda d: glm(d).fit("mcp", cov_type="cluster", cov_kwds={"groups": "id"}),
    "refit": lambda d: glm(d).fit("lasso", screen=Screen(3), unpenalized="z").refit(),
    "selected": lambda d: glm(d).fit_path("elastic_net", n_lam=9).select("aic"),
    "short path": lambda d: glm(d).fit_path("lasso", n_lam=5, lam_min_ratio=0.5).select("aic"),
    "given": lambda d: glm(d).fit(AdaptiveLasso(initial=[1, 1, 1, 2, 1]), 0.1, scale="X2"),
    "subset": lambda d: glm(d).fit_subset(),
    "stepwise": lambda d: glm(d).fit_subset("both", penreg.tuning.PValue()),
    "robust": lambda d: PenalizedRLM.from_formula("y ~ x + z", d, M="lad", weights="w").fit(lam=0),
    "cox": lambda d: PenalizedCoxPH.from_formula(
        "Surv(time, event) ~ x + z + strata(g)", d, ties="breslow", cluster="id"
    ).fit("alasso", tune="gcv"),
}


@pytest.fixture(params=FITS)
def res(request, data):
    return FITS[request.param](data)


def saved(res, remove_data=False):
    file = io.BytesIO()
    res.save(file, remove_data=remove_data)
    return file.getvalue()


def reloaded(res, remove_data=False):
    return penreg.load(io.BytesIO(saved(res, remove_data)))


def leaves(state):
    if type(state) in (dict, list, tuple):
        for item in [*state, *state.values()] if type(state) is dict else state:
            yield from leaves(item)
    else:
        yield state


def assert_alike(loaded, res, data):
    assert type(loaded) is type(res)
    assert str(loaded.summary()) == str(res.summary())
    assert (loaded.penalty, loaded.converged) == (res.penalty, res.converged)
    for read in [
        lambda r: r.summary_frame(),
        lambda r: r.cov_params(),
        lambda r: r.get_prediction(data).summary_frame(),
        lambda r: r.wald_test_terms().table,
        lambda r: r.path.params,
        lambda r: r.path.table,
        lambda r: r.predict_survival(data) if hasattr(r, "predict_survival") else r.path.table,
    ]:
        pd.testing.assert_frame_equal(read(loaded), read(res), rtol=1e-9)
    assert loaded.implied_level == pytest.approx(res.implied_level, nan_ok=True)


def test_a_loaded_fit_does_all_that_the_fit_did(res, data):
    loaded = reloaded(res)
    assert_alike(loaded, res, data)
    assert repr(loaded.tune) == repr(res.tune)
    pd.testing.assert_series_equal(loaded.resid, res.resid)
    pd.testing.assert_series_equal(loaded.refit().bse, res.refit().bse)
    pd.testing.assert_frame_equal(loaded.bootstrap(2).draws, res.bootstrap(2).draws)


def test_without_data(res, data):
    loaded = reloaded(reloaded(res, remove_data=True))
    assert_alike(loaded, res, data)
    assert loaded.model is None
    for needs_data in loaded.refit, loaded.bootstrap, loaded.predict, lambda: loaded.resid:
        with pytest.raises(ValueError, match="remove_data"):
            needs_data()
    assert len(res.resid) == res.nobs  # the fit that was saved keeps its own


def test_no_row_stays_in_a_file_without_data(res, data):
    state = archive.read(io.BytesIO(saved(res, remove_data=True)))
    state["path"]["table"] = None  # a row a fit, however many those are
    state["record"]["facts"].pop("baseline_times", None)
    values = data[["x", "z", "y", "w", "time"]].to_numpy()
    for leaf in leaves(state):
        if isinstance(leaf, np.ndarray):
            assert not {N, N - 1} & set(leaf.shape)
            # A spline's three knots, and a LAD intercept, are quantiles of the data.
            assert len(np.intersect1d(leaf, values)) <= 3
        elif isinstance(leaf, str):
            assert not leaf.startswith(("row ", "subject "))


def test_a_computed_path_is_stored_not_solved_again(data, monkeypatch):
    res = glm(data).fit("lasso", tune="cv")
    table, level, loaded = res.path.table, res.implied_level, reloaded(res)
    monkeypatch.setattr(type(loaded._call[0]), "sample", None)
    pd.testing.assert_frame_equal(loaded.path.table, table)
    assert loaded.implied_level == level


def test_a_loaded_path_selects_among_the_same_fits(data):
    path = glm(data).fit("ridge", tune="aic").path
    twin = pickle.loads(pickle.dumps(path))
    pd.testing.assert_frame_equal(twin.select("gcv").path.table, path.select("gcv").path.table)


def test_arrays_stay_arrays(data):
    x = data[["x", "noise"]].to_numpy()
    res = PenalizedGLM(data.y.to_numpy(), x).fit()
    assert type(reloaded(res).resid) is np.ndarray
    np.testing.assert_array_equal(reloaded(res).predict(x), res.predict(x))


def test_a_loaded_cox_fit_goes_to_lifelines(data):
    pytest.importorskip("lifelines")
    res = FITS["cox"](data)
    pd.testing.assert_frame_equal(reloaded(res).to_lifelines().summary, res.to_lifelines().summary)


def test_in_a_new_process(data, tmp_path):
    res = glm(data, "y ~ bs(x, df=4) + C(g) * center(z) + np.log(w)").fit("ridge", 0.1)
    res.save(tmp_path / "fit", remove_data=True)
    (tmp_path / "pickle").write_bytes(pickle.dumps((res, data)))
    script = """
import json, pickle
unpickled, data = pickle.load(open("pickle", "rb"))
import penreg
fits = [unpickled, penreg.load("fit")]
print(json.dumps([[str(r.summary()), r.predict(data.dropna()).tolist()] for r in fits]))
"""
    env = os.environ | {"PYTHONPATH": str(Path(penreg.__file__).parents[1])}
    output = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env)
    for text, predicted in json.loads(output):
        assert text == str(res.summary())
        np.testing.assert_allclose(predicted, res.predict(data.dropna()), rtol=1e-12)


HOURS = pd.date_range("2021-03-27", periods=N, freq="h")
INDEXES = {
    "range": pd.RangeIndex(5, 5 + 2 * N, 2, name="n"),
    "repeats": pd.Index(np.arange(N, dtype=np.uint8) // 2),
    "floats": pd.Index([np.nan, *np.arange(1.0, N)]),
    "text": pd.Index([None, *(f"é{i}" for i in range(1, N))], name=("a", 1)),
    "string": pd.Index([None, *map(str, range(1, N))], dtype="string"),
    "nullable": pd.Index([None, *range(1, N)], dtype="Int64"),
    "naive": HOURS.as_unit("s"),
    "zone": HOURS.tz_localize("UTC").tz_convert("Europe/Berlin").insert(0, pd.NaT)[:N],
    "utc": HOURS.tz_localize("UTC"),
    "offset": HOURS.tz_localize(datetime.timezone(datetime.timedelta(hours=5.5))),
    "durations": HOURS - HOURS[0],
    "periods": pd.period_range("2000-01", periods=N, freq="Q"),
    "intervals": pd.interval_range(0, N, closed="left"),
    "categories": pd.CategoricalIndex(["b", "a"] * (N // 2), ["z", "b", "a"], ordered=True),
    "multi": pd.MultiIndex.from_arrays([["a", None] * (N // 2), HOURS], names=["id", None]),
    "mixed": pd.Index(
        [1, "1", (1, "a"), 0.5, b"x", HOURS[0], datetime.date(2020, 1, 1), decimal.Decimal("1.1")]
        + [None] * (N - 8)
    ),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_any_index_comes_back(data, kind):
    res = glm(data.set_axis(INDEXES[kind])).fit(lam=0)
    pd.testing.assert_index_equal(reloaded(res).resid.index, res.resid.index, exact=True)


def test_names_cannot_be_taken_for_tags(data):
    frame = data.rename(columns={"g": "$array"}).assign(level=np.where(data.x > 0, np.inf, 1))
    res = glm(frame, "y ~ Q('$array') + C(level)").fit(lam=0)
    pd.testing.assert_series_equal(reloaded(res).predict(frame), res.predict(frame))


@pytest.fixture(scope="module")
def things(data):
    res = glm(data).fit("lasso")
    boot = res.bootstrap(3)
    return {
        "results": (res, lambda r: r.summary_frame()),
        "model": (res.model, lambda m: m.fit("scad").summary_frame()),
        "path": (res.model.fit_path("mcp"), lambda p: p.select("aic").summary_frame()),
        "bootstrap": (boot, lambda b: b.summary_frame()),
        "comparison": (penreg.compare({"a": res, "b": boot}), lambda c: c.as_frame()),
    }


@pytest.mark.parametrize("kind", ["results", "model", "path", "bootstrap", "comparison"])
def test_pickles_name_one_function_and_hold_plain_values(things, kind):
    (thing, read), named = things[kind], set()

    class Watcher(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    for twin in Watcher(io.BytesIO(pickle.dumps(thing))).load(), copy.deepcopy(thing):
        pd.testing.assert_frame_equal(read(twin), read(thing))
        assert repr(twin) == repr(thing)
    assert {name for name in named if not name.startswith("numpy")} == {"penreg._restore"}
    for leaf in leaves(storage.state_of(thing)):
        assert type(leaf) in (str, int, float, bool, type(None)) or leaf.dtype.kind in "fiub"


def test_copies_keep_a_local_function(data):
    def twice(x):
        return 2 * x

    model = PenalizedGLM.from_formula("y ~ twice(x)", data)
    res, path = model.fit("lasso"), model.fit_path("lasso")
    twin = copy.deepcopy(res)
    assert not np.shares_memory(twin.model.exog, model.exog)
    others = [copy.copy(res), copy.deepcopy(model).fit("lasso"), copy.deepcopy(path).select()]
    for fit in twin, twin.model.fit("lasso"), *others:
        np.testing.assert_allclose(fit.predict(data), res.predict(data), rtol=1e-6)
    with pytest.raises(ValueError, match="'twice', which could not be saved"):
        reloaded(res).predict(data)


def test_a_failed_save_leaves_the_file_whole(things, tmp_path, monkeypatch):
    res, file = things["results"][0], tmp_path / "fit.penreg"
    res.save(file)
    before = file.read_bytes()

    def full_disk(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(file)
    assert file.read_bytes() == before
    assert list(tmp_path.iterdir()) == [file]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes and links")
def test_saving_again_keeps_the_mode_and_a_link(things, tmp_path):
    file, link = tmp_path / "fit", tmp_path / "link"
    file.touch(0o600)
    link.symlink_to(file)
    things["results"][0].save(str(link))
    assert link.is_symlink()
    assert file.stat().st_mode & 0o777 == 0o600
    assert penreg.load(file).lam == things["results"][0].lam


def test_truncated_and_damaged_files(things):
    res = things["results"][0]
    whole = saved(res)
    for length in np.linspace(0, len(whole) - 1, 40).astype(int):
        with pytest.raises(StorageError, match="truncated or damaged"):
            penreg.load(io.BytesIO(whole[:length]))
    for place in range(0, len(whole), 199):
        damaged = bytearray(whole)
        damaged[place] ^= 0x10
        try:
            loaded = penreg.load(io.BytesIO(damaged))
        except StorageError:
            continue
        assert saved(loaded) == whole  # the byte was one that means nothing, such as a date


def test_foreign_and_newer_files(things):
    res, other = things["results"][0], io.BytesIO()
    with zipfile.ZipFile(other, "w") as zipped:
        zipped.writestr("a.txt", "a")
    for content, message in [
        (b"a,b\n1,2\n", "not a fit saved by penreg"),
        (other.getvalue(), "not a fit saved by penreg"),
        (pickle.dumps(res), "pickle.load"),
    ]:
        with pytest.raises(StorageError, match=message):
            penreg.load(io.BytesIO(content))
    for change, message in [({"format": 99}, "Upgrade penreg"), ({"record": {}}, "damaged")]:
        archive.write(storage.state_of(res) | change, file := io.BytesIO())
        with pytest.raises(StorageError, match=message):
            penreg.load(file)


def test_bad_arguments(things, tmp_path):
    res = things["results"][0]
    with pytest.raises(FileNotFoundError, match=r"fit\.penreg"):
        res.save(tmp_path / "absent" / "fit.penreg")
    with pytest.raises(TypeError, match='"wb"'):
        res.save(io.StringIO())
    with pytest.raises(TypeError, match="path or a binary file"):
        penreg.load(3)

    class Own(Lasso):
        pass

    with pytest.raises(StorageError, match="Own is not one of penreg's"):
        saved(res.model.fit(Own()))

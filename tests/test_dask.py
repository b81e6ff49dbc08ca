"""A fit on a Dask frame is the fit in memory, however the rows are partitioned."""

import io
import os
import pickle
import uuid
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import penreg
from penreg import PenalizedGLM
from penreg.design.partitions.passes import Passes
from penreg.exceptions import PenregWarning
from penreg.tuning import CV

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
RIGHT = "age + region + x1 + x2 + x3 + x4"
RESPONSES = {
    "gaussian": "cost",
    "binomial": "ill",
    "quasibinomial": "hits + misses",
    "poisson": "visits",
    "quasipoisson": "days",
    "negative_binomial": "days",
    "gamma": "stay",
    "inverse_gaussian": "stay",
}


def claims(n=3000, seed=0):
    """Sorted by region, of which one is rare; with gaps, and columns in odd units."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 4)) + 0.7 * rng.normal(size=(n, 1))
    frame = pd.DataFrame(x * [1, 1e3, 1e-3, 1] + [0, 1e6, 0, 0], columns=["x1", "x2", "x3", "x4"])
    frame["region"] = np.sort(rng.choice([*"dbcae"], n, p=[0.4, 0.3, 0.2, 0.09, 0.01]))
    frame["age"], frame["time"] = rng.integers(20, 90, n), rng.uniform(0.5, 2, n)
    eta = (
        0.5 * x[:, 0]
        - 0.25 * x[:, 1]
        + frame.age / 100
        + frame.region.map({"c": 0.5, "e": 1}).fillna(0)
        - 1
    )
    frame = frame.assign(
        cost=rng.normal(1e4 + 50 * eta, 50 + 20 * np.abs(x[:, 0])),
        ill=np.where(rng.logistic(eta) > 0, "yes", "no"),
        hits=rng.binomial(6, 1 / (1 + np.exp(-eta))),
        visits=rng.poisson(np.exp(eta)),
        days=rng.poisson(np.exp(eta + 1) * rng.gamma(2, 0.5, n)),
        stay=rng.gamma(4, np.exp(eta / 2)),
        w=rng.uniform(0.2, 3, n) * (1 + (frame.region == "d")),
        n=rng.integers(0, 4, n),
        patient=rng.integers(n // 4, size=n),
        site=rng.integers(12, size=n),
        fold=np.arange(n) % 3,
    )
    frame["misses"] = 6 - frame.hits
    frame.loc[rng.random(n) < 0.03, "x1"] = np.nan
    frame.loc[: n // 20, "x4"] = np.nan
    return frame


FRAME = claims()


@pytest.fixture(autouse=True)
def one_thread():
    """Threads only slow such small partitions. Other schedulers have their own tests."""
    with dask.config.set(scheduler="sync"):
        yield


def split(frame, cuts=(0, 0, 100, 101, 1500, 1500, 2990), reads=None):
    """Return a Dask frame with empty partitions, tiny ones, and one in which no row is whole."""
    ends = [*cuts, len(frame)]

    def read(number):
        if reads is not None:
            reads.append(number)
        return frame.iloc[ends[number] : ends[number + 1]]

    return dd.from_map(read, range(len(cuts)), meta=frame[:0], label=uuid.uuid4().hex)


def both(formula, frame=FRAME, partitioned=None, **arguments):
    partitioned = split(frame) if partitioned is None else partitioned
    return [PenalizedGLM.from_formula(formula, each, **arguments) for each in (partitioned, frame)]


def agree(models, *arguments, **options):
    fits, said = [], []
    for model in models:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PenregWarning)
            fits.append(model.fit(*arguments, **options))
        said.append([warning.category for warning in caught])
    found, want = fits
    assert found.selected == want.selected and said[0] == said[1]
    assert_allclose([*found.params, *found.bse], [*want.params, *want.bse], 1e-6)
    numbers = ([res.llf, res.bic, res.nobs, res.scale, res.converged] for res in fits)
    assert_allclose(*numbers, 1e-6)
    return found, want


@pytest.mark.parametrize("family", RESPONSES)
def test_each_family(family):
    found, want = agree(both(f"{RESPONSES[family]} ~ {RIGHT}", family=family))
    assert str(found.summary()).count("\n") == str(want.summary()).count("\n")
    assert_allclose(found.llnull, want.llnull, 1e-6)
    assert_allclose(found.evaluate(), want.evaluate(), 1e-5, 1e-8)


@pytest.mark.parametrize(
    "family", [sm.families.Tweedie(var_power=1.5), sm.families.Poisson(sm.families.links.Sqrt())]
)
def test_other_links_and_powers(family):
    agree(both("I(visits + 1) ~ age + region + x2", family=family), "lasso", 0.01)


@pytest.mark.parametrize(
    "options",
    [
        *({"penalty": name} for name in ("lasso", "alasso", "scad", "mcp", "ridge", "elastic_net")),
        *({"penalty": name} for name in ("hard", "clipped_l1", "garrote", "relaxed_lasso")),
        *({"penalty": "lasso", "tune": name} for name in ("aic", "cp", "gcv", "cr", CV("fold"))),
        {"penalty": penreg.penalties.TLP([0.3, 0.05]), "tune": CV("fold", "1se")},
        {"group_by": "terms", "unpenalized": "x3", "cov_type": "HC1", "use_t": True},
        {"penalty": "lasso", "bounds": {"x1": (0, 0.1)}, "max_size": 4, "cov_type": "nonrobust"},
        {"lam": 0},
    ],
    ids=str,
)
@pytest.mark.parametrize("response", ["cost", "ill"])
def test_each_penalty_and_rule(response, options):
    agree(both(f"{response} ~ {RIGHT}"), **options)


@pytest.mark.parametrize(
    ("response", "arguments"),
    [
        ("ill", {"weights": "w", "freq_weights": "n"}),
        ("hits + misses", {"weights": "w"}),
        ("cost", {"var_weights": "w", "offset": "age", "subset": "time > 1 & x1 > -1"}),
        ("visits", {"exposure": "time", "family": "quasipoisson"}),
        ("ill", {"cluster": "patient"}),
        ("cost", {"cluster": "age", "weights": "w"}),
        ("ill", {"cluster": "cost"}),
    ],
    ids=str,
)
def test_per_row_arguments(response, arguments):
    found, want = agree(both(f"{response} ~ {RIGHT}", **arguments), unpenalized="region")
    assert_allclose(found.refit().bse, want.refit().bse, 1e-6)
    assert_allclose(*(res.debias("all").summary_frame() for res in (found, want)), 1e-5)
    assert_allclose(found.evaluate(), want.evaluate(), 1e-5, 1e-8)


@pytest.mark.parametrize(
    "right",
    [
        "standardize(x2, ddof=1) * C(site) + center(age) + I(x1 > 0 & region == 'd')",
        "ns(age, knots=c(40, 60)) + bs(x1, knots=[0]) + cut(x4, c(-9, 0, 9))",
        "poly(time, 2, raw=TRUE) + C(fold)",
        "0 + relevel(region, ref='d') + log(time) + ifelse(is.na(x1), 0, x1) + offset(time)",
        ". - ill - patient - misses + I(2 * x1)",
    ],
)
def test_formulas(right, monkeypatch):
    pickler, each = pytest.importorskip("cloudpickle"), Passes._each

    def as_sent(passes, work):  # a cluster's workers get copies
        return each(passes, pickle.loads(pickler.dumps(work)))

    monkeypatch.setattr(Passes, "_each", as_sent)
    found, want = agree(both(f"cost ~ {right}"), lam=0)
    lazy = found.predict(split(FRAME))
    assert isinstance(lazy, dd.Series)
    with warnings.catch_warnings(action="ignore"):  # dropped rows lie outside a spline's range
        assert_allclose(lazy.compute(), want.predict(FRAME), 1e-8)
    pd.testing.assert_series_equal(found.predict().compute(), want.predict())


def test_hierarchy_and_the_dantzig_selector():
    agree(both("ill ~ (x1 + age + x2)^2"), hierarchy=True)
    agree(both(f"cost ~ {RIGHT}"), "dantzig")


@pytest.mark.parametrize("known", [False, True])
def test_categories(known, tmp_path):
    frame = FRAME.astype({"region": pd.CategoricalDtype([*"dzbcae"]) if known else "category"})
    if known:
        split(frame).to_parquet(tmp_path)
    partitioned = (
        dd.read_parquet(tmp_path) if known else split(FRAME).astype({"region": "category"})
    )
    models = both(f"ill ~ {RIGHT}", frame, partitioned)
    assert models[0].exog_names == models[1].exog_names
    agree(models, "lasso", tune=CV("fold"))


def test_a_rare_level_without_events_gets_firths_estimates():
    frame = FRAME.assign(ill=FRAME.ill.mask(FRAME.region == "e", "no"))
    assert not agree(both("ill ~ region + x1", frame), lam=0)[0].converged


def test_many_levels_are_encoded_sparse(as_if_large):
    with as_if_large():
        agree(both("ill ~ C(age) + x1"), "lasso", 0.005)


def test_debiasing_with_few_events():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(3000, 30))).add_prefix("x")
    frame["y"] = rng.logistic(frame.x0 - 4.5) > 0
    found, want = (model.fit().debias("x1") for model in both("y ~ .", frame))
    assert found.controls == want.controls and len(want.controls["x1"]) < 20
    assert_allclose(found.summary_frame(), want.summary_frame(), 1e-5)


def test_random_folds_do_not_depend_on_the_partitions():
    models = (
        PenalizedGLM.from_formula(f"cost ~ {RIGHT}", split(FRAME, cuts))
        for cuts in ([0], [0, 7, 2000])
    )
    assert_allclose(*(model.fit("lasso", tune="cv").path.table.cv for model in models))


def test_paths():
    found, want = (model.fit().path for model in both(f"ill ~ {RIGHT}"))
    assert_allclose(found.table.bic, want.table.bic, 1e-6)
    assert_allclose(found.select("aic").params, want.select("aic").params, 1e-6)


@pytest.mark.parametrize(
    ("response", "tune", "most"), [("cost", "auto", 3), ("cost", "cv", 3), ("ill", "auto", 12)]
)
def test_few_passes(response, tune, most, capsys):
    reads = []
    model = PenalizedGLM.from_formula(f"{response} ~ {RIGHT}", split(FRAME, reads=reads))
    with dask.config.set(scheduler="threads"):
        res = model.fit(tune=tune, progress=True)
    str(res.summary())
    assert reads.count(4) == res.mle_retvals["passes"] + 1 <= most
    assert f"{res.mle_retvals['passes']}pass" in capsys.readouterr().err


def test_saving_leaves_the_data_out():
    res, file = both(f"ill ~ center(age) + {RIGHT} - age")[0].fit(), io.BytesIO()
    res.save(file)
    for found in (penreg.load(io.BytesIO(file.getvalue())), pickle.loads(pickle.dumps(res))):
        assert found.model is None and str(found.summary()) == str(res.summary())
        assert_allclose(found.predict(split(FRAME)).compute(), res.predict(FRAME))
        assert_allclose(found.evaluate(split(FRAME)), res.evaluate(FRAME), 1e-5, 1e-8)


@pytest.mark.parametrize(
    ("work", "said"),
    [
        (lambda d: penreg.PenalizedCoxPH.from_formula("Surv(time) ~ age", d), "compute"),
        (lambda d: PenalizedGLM.from_formula("cost ~ ns(age, 3)", d), "Give knots="),
        (lambda d: PenalizedGLM.from_formula("cost ~ poly(age, 2)", d), "raw=TRUE"),
        (
            lambda d: PenalizedGLM.from_formula("cost ~ age", d, cluster=["site", "fold"]),
            "one column",
        ),
        (lambda d: PenalizedGLM.from_formula("cost ~ age", d, weights=FRAME.w), "column's name"),
    ],
)
def test_what_cannot_be_done_is_refused_before_any_pass(work, said):
    reads = []
    with pytest.raises((TypeError, ValueError), match=said):
        work(split(FRAME, reads=reads))
    assert not reads


def test_what_needs_the_rows_says_the_way_round():
    model = both("cost ~ age + x1")[0]
    res = model.fit()
    needy = [res.bootstrap, res.validate, res.get_margeff, res.get_influence, model.fit_subset]
    for work in (*needy, lambda: res.resid, lambda: model.exog, lambda: model.fit(screen=1)):
        with pytest.raises(ValueError, match=r"sample\(frac"):
            work()
    with pytest.raises(ValueError, match="depends on other rows"):
        both("cost ~ I(age - age.mean())")


def test_a_worker_that_ends_in_mid_fit_changes_nothing(tmp_path):
    distributed = pytest.importorskip("distributed")
    reads, frame = tmp_path / "reads", FRAME

    def read(number):
        with reads.open("a") as file:
            file.write(f"{number}")
        if number == 2 and reads.read_text().count("2") == 4:
            os._exit(1)
        return frame[number * 750 : (number + 1) * 750]

    def doubled(x):
        return 2 * x

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "dashboard_address": None,
        "host": "127.0.0.1",
    }
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster):
        partitioned = dd.from_map(read, range(4), meta=frame[:0])
        formula = "ill ~ doubled(age) + region + x1 + bs(time, knots=[1])"
        build = PenalizedGLM.from_formula
        agree([build(formula, partitioned, cluster="site"), build(formula, frame, cluster="site")])
    assert reads.read_text().count("2") > 4

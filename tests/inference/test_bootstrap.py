import warnings

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from oracles import Case, simulate
from scipy import stats

from penreg import PenalizedGLM
from penreg.exceptions import BootstrapWarning
from penreg.tuning import CV

CLOSE = 0.17  # four standard errors of a standard deviation from 300 draws


@pytest.mark.parametrize(
    ("model", "kind", "cov_type"),
    [
        *[(model, "pairs", "sandwich") for model in ("gaussian", "binomial", "cox", "huber")],
        *[
            (model, "parametric", "nonrobust")
            for model in ("gaussian", "binomial", "poisson", "negative_binomial", "gamma", "cox")
        ],
        ("inverse_gaussian", "parametric", "nonrobust"),
        ("gaussian", "residual", "nonrobust"),
        ("huber", "residual", "nonrobust"),
    ],
)
def test_unpenalized_bootstrap_agrees_with_the_formulas(model, kind, cov_type):
    weights = model not in ("binomial", "cox", "huber") or kind == "pairs"
    case = simulate(model, 400, 2, weights=weights, offset=True)
    res = case.model().fit(lam=0, cov_type=cov_type)
    boot = res.bootstrap(300, kind)
    assert boot.n_failed == 0
    assert_allclose(boot.bse, res.bse, rtol=CLOSE)
    assert (np.abs(boot.draws.mean(axis=0) - res.params) < 0.5 * res.bse).all()


def test_parametric_tweedie_draws_have_the_fitted_variance():
    rng, case = np.random.default_rng(0), simulate("poisson", 400, 2)
    family = sm.families.Tweedie(var_power=1.5)
    res = Case(family, rng.gamma(case.y, 1.0), case.X).model().fit(lam=0, cov_type="nonrobust")
    assert_allclose(res.bootstrap(300, "parametric").bse, res.bse, rtol=CLOSE)


@pytest.mark.parametrize("kind", ["pairs", "parametric", "residual"])
def test_frequency_weights_count_as_observations(kind):
    case = simulate("gaussian", 150, 2)
    res = case.model(freq_weights=3 + np.arange(150) % 4).fit(lam=0)
    assert_allclose(res.bootstrap(300, kind).bse, res.bse, rtol=CLOSE)


@pytest.mark.parametrize("model", ["gaussian", "cox"])
def test_clusters_are_resampled_whole(model):
    case, subjects = simulate(model, 120, 2), np.tile(np.arange(120), 4)
    res = case.rows(subjects).model(cluster=subjects).fit(lam=0)
    assert_allclose(res.bootstrap(300).bse, res.bse, rtol=CLOSE)
    assert (res.bse > 1.8 * case.rows(subjects).model().fit(lam=0).bse).all()


def test_statistics_come_from_the_draws():
    res = simulate("gaussian", 60).model().fit("scad")
    boot = res.bootstrap(40)
    draws = boot.draws
    assert draws.shape == (40, 9)
    assert_allclose(boot.bse, draws.std(axis=0, ddof=1))
    assert_allclose(boot.selection_frequency, (draws != 0).mean(axis=0))
    assert_allclose(boot.conf_int(alpha=0.1), np.quantile(draws, [0.05, 0.95], axis=0).T)
    normal = res.params[:, None] + np.outer(boot.bse, stats.norm.ppf([0.025, 0.975]))
    assert_allclose(boot.conf_int("normal"), normal)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.InferenceWarning")  # so few clusters
def test_each_replicate_repeats_the_whole_procedure():
    """Each of the three ways to draw two clusters from two must give that sample's own fit."""
    case, halves = simulate("gaussian", 120, seed=1), np.arange(120).reshape(2, 60)
    samples = [case.rows(halves[list(pair)].ravel()) for pair in [(0, 0), (0, 1), (1, 1)]]
    res = case.model(cluster=np.arange(120) // 60).fit("alasso")
    tuned = [sample.model().fit("alasso") for sample in samples]
    for boot, fits in [
        (res.bootstrap(12), tuned),
        (res.bootstrap(12, retune=False), [s.model().fit("alasso", res.lam) for s in samples]),
        (res.refit().bootstrap(12), [fit.refit() for fit in tuned]),
    ]:
        distances = np.abs(boot.draws[:, None] - [fit.params for fit in fits]).max(axis=2)
        assert distances.min(axis=1).max() < 1e-6
        assert set(distances.argmin(axis=1)) == {0, 1, 2}


def test_a_dropped_variable_hardly_returns_in_parametric_draws(birth_model):
    res = birth_model.fit("tlp")
    with warnings.catch_warnings(action="ignore", category=BootstrapWarning):  # ht can separate
        pairs, parametric = res.bootstrap(80), res.bootstrap(80, "parametric")
    assert (
        parametric.selection_frequency["smoke"] < 0.12 < 0.25 < pairs.selection_frequency["smoke"]
    )


def test_separated_replicates_are_counted_and_left_out():
    x, y = np.r_[np.ones(6), np.zeros(60)], np.r_[0, np.ones(5), np.arange(60) % 2]
    res = PenalizedGLM(y, sm.add_constant(x)).fit(lam=0)
    with pytest.warns(BootstrapWarning, match="separat"):
        boot = res.bootstrap(100)
    # A replicate lacks the first row, and so separates, with probability 1 / e.
    assert 20 < boot.n_failed < 55
    assert len(boot.draws) == 100 - boot.n_failed == 100 - sum(boot.failures.values())
    assert np.abs(boot.draws).max() < 6


def test_a_replicate_without_a_rare_level_gives_no_estimate_of_zero():
    case = simulate("gaussian", 60, 1)
    rare = np.arange(60) < 2
    res = PenalizedGLM(case.y + 50 * rare, np.c_[case.X, rare]).fit(lam=0)
    with pytest.warns(BootstrapWarning):
        boot = res.bootstrap(100)
    assert boot.bse[-1] < 3


def test_the_seed_alone_decides_the_draws():
    res = simulate("gaussian", 60, 4).model().fit("lasso", tune=CV(3))
    before = np.random.get_state()  # noqa: NPY002
    draws = res.bootstrap(6, seed=3).draws
    assert_array_equal(res.bootstrap(6, seed=3, n_jobs=1).draws, draws)
    assert_array_equal(res.bootstrap(9, seed=3).draws[:6], draws)
    with joblib.parallel_config(backend="threading"):
        assert_array_equal(res.bootstrap(6, seed=3, n_jobs=3).draws, draws)
    assert (res.bootstrap(6, seed=4).draws != draws).any()
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


def test_worker_processes_give_the_same_draws():
    res = simulate("binomial", 120, 4).model().fit("scad")
    assert_array_equal(res.bootstrap(8, n_jobs=2).draws, res.bootstrap(8, n_jobs=1).draws)


def test_bootstrap_and_cross_validation_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    model = simulate("gaussian", 80, 4).model()
    res = model.fit("lasso", tune=CV(4))
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    # Even without a dashboard the scheduler serves HTTP, by default on a fixed port.
    settings["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(processes=True, dashboard_address=None, **settings) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):

        def tasks_run():
            return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        scores = model.fit("lasso", tune=CV(4)).path.table["cv"]
        after_folds = tasks_run()
        draws = res.bootstrap(6).draws
        assert 0 < after_folds < tasks_run()
    assert_allclose(scores, res.path.table["cv"], rtol=1e-12)
    assert_array_equal(draws, res.bootstrap(6).draws)


def test_progress_bars_appear_only_when_asked_for(capsys):
    model = simulate("gaussian", 60, 4).model()
    res = model.fit("lasso", tune="cv")
    res.bootstrap(4)
    assert capsys.readouterr() == ("", "")
    res.bootstrap(4, progress=True)
    assert "bootstrap" in capsys.readouterr().err
    model.fit("lasso", tune="cv", progress=True)
    assert "folds" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "kind", "arguments"),
    [
        ("binomial", "residual", {}),
        ("cox", "residual", {}),
        ("huber", "parametric", {}),
        ("quasipoisson", "parametric", {}),
        ("gaussian", "parametric", {"cluster": np.arange(100) // 2}),
    ],
)
def test_a_kind_without_meaning_names_one_that_has(model, kind, arguments):
    with pytest.raises(ValueError, match="pairs"):
        simulate(model).model(**arguments).fit("lasso").bootstrap(5, kind)


def test_the_bias_corrected_interval_is_efrons():
    boot = simulate("binomial", 200, 3).model().fit(lam=0).bootstrap(199)
    rank = ((boot.draws < boot.params).sum(axis=0) + 0.5) / 200
    levels = stats.norm.cdf(2 * stats.norm.ppf(rank)[:, None] + stats.norm.ppf([0.05, 0.95]))
    expected = [np.quantile(draws, pair) for draws, pair in zip(boot.draws.T, levels, strict=True)]
    assert_allclose(boot.conf_int("bc", 0.1), expected)
    assert_allclose(boot.summary_frame(0.1, "bc")[["ci_lower", "ci_upper"]], expected)

"""An error is never far smaller than the data can support."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import BootstrapWarning, DataWarning, InferenceWarning

TABLE = pd.DataFrame({"drug": [0, 1, 0, 1], "old": [0, 0, 1, 1], "s": [100, 110, 250, 265]})
TABLE["f"] = 500 - TABLE.s


def text(res):
    return " ".join(str(res.summary()).split())


def pairs(count, effect, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(count, 2))
    case = np.argmax(effect * x + rng.gumbel(size=x.shape), axis=1)[:, None] == np.arange(2)
    columns = {"x": x.ravel(), "case": case.ravel(), "pair": np.arange(2 * count) // 2}
    return pd.DataFrame(columns).assign(time=1.0)


def test_a_small_table_has_the_errors_of_its_trials():
    res = PenalizedGLM.from_formula("s + f ~ drug + old", TABLE).fit(lam=0)
    assert (res.bse["drug"], res.pvalues["drug"]) == pytest.approx((0.098, 0.22), abs=5e-3)
    assert "takes the trials as its units" in text(res)


def test_a_small_table_of_counts_has_at_least_poissons_errors():
    res = PenalizedGLM.from_formula("s ~ drug + old", TABLE, family="poisson").fit(lam=0)
    expected = sm.GLM.from_formula("s ~ drug + old", TABLE, family=sm.families.Poisson()).fit()
    assert_allclose(res.bse, expected.bse, 1e-3)
    assert "too little to go on" in text(res)


def test_a_sandwich_asked_for_by_name_stays_and_warns():
    with pytest.warns(InferenceWarning, match="far too small"):
        res = PenalizedGLM.from_formula("s + f ~ drug + old", TABLE).fit(lam=0, cov_type="HC0")
    assert res.bse["drug"] < 0.001


@pytest.mark.parametrize("penalty", ["lasso", "ridge", "elastic_net"])
def test_no_certainty_from_a_level_without_events(penalty):
    data = {"x": np.repeat([1, 0], [6, 20]), "y": np.repeat([0, 1], [16, 10])}
    assert PenalizedGLM.from_formula("y ~ x", data).fit(penalty, 0.01).pvalues["x"] > 0.05


@pytest.mark.parametrize("model", [PenalizedGLM, PenalizedRLM])
def test_two_rows_that_agree_do_not_make_their_level_certain(model):
    y = np.r_[1.0, 1.001, np.random.default_rng(0).normal(size=98)]
    res = model.from_formula("y ~ x", {"y": y, "x": 1.0 * (np.arange(100) < 2)}).fit(lam=0)
    assert res.bse["x"] > 0.6


def test_proportions_with_trials_as_frequencies_warn():
    data = TABLE.assign(p=TABLE.s / 500, n=500)
    with pytest.warns(DataWarning, match="var_weights"), pytest.warns(match="Underdispersion"):
        PenalizedGLM.from_formula("p ~ drug + old", data, family="binomial", freq_weights="n").fit()


def test_matched_pairs_are_the_units():
    data, formula = pairs(150, 0, 0), "Surv(time, case) ~ x + strata(pair)"
    res = PenalizedCoxPH.from_formula(formula, data).fit(lam=0)
    gap = np.diff(data.x.to_numpy().reshape(-1, 2)) * np.where(data.case[1::2], 1, -1)[:, None]
    assert_allclose(res.bse, sm.Logit(np.ones(150), gap).fit(cov_type="HC0", disp=0).bse, 1e-5)
    assert "each small stratum as one unit" in text(res)


@pytest.mark.parametrize("more", ["", " + cluster(pair)"])
def test_each_drawn_pair_is_a_stratum_of_its_own(more):
    formula = "Surv(time, case) ~ x + strata(pair)" + more
    res = PenalizedCoxPH.from_formula(formula, pairs(2000, 1, 1)).fit(lam=0)
    assert_allclose(res.bootstrap(400).conf_int(), res.conf_int(), atol=0.03)


def test_few_clusters_get_the_jackknife():
    rng = np.random.default_rng(0)
    site = np.repeat(np.arange(8), 20)
    X = np.c_[np.ones(160), rng.normal(size=8)[site]]
    y = rng.normal(size=8)[site] + rng.normal(size=160)
    with pytest.warns(InferenceWarning, match="Too few clusters"):
        res = PenalizedGLM(y, X, cluster=site).fit(lam=0)
    left_out = [np.linalg.lstsq(X[site != g], y[site != g], rcond=None)[0] for g in range(8)]
    assert_allclose(res.bse, np.linalg.norm(left_out - res.params, axis=0), 1e-6)
    assert "jackknife" in text(res)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.InferenceWarning")
def test_a_bootstrap_of_clusters_beside_their_own_effects():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=300), "site": np.arange(300) % 15})
    data["y"] = data.x + data.site / 5 + rng.normal(size=300)
    model = PenalizedGLM.from_formula("y ~ x + C(site)", data, cluster="site")
    res = model.fit("lasso", unpenalized="C(site)")
    with pytest.warns(BootstrapWarning, match="lack the rows"):
        boot = res.bootstrap(60)
    assert boot.n_failed == 0
    assert boot.bse["x"] == pytest.approx(res.bse["x"], rel=0.35)
    assert boot.bse.filter(like="site").isna().mean() > 0.8


def test_the_error_of_a_prediction_far_from_zero():
    rng = np.random.default_rng(0)
    X = sm.add_constant(rng.normal(size=2000))
    y = X[:, 1] + 0.01 * rng.normal(size=2000)
    far, near = (PenalizedGLM(y + level, X).fit().get_prediction() for level in (1.7e9, 0))
    assert_allclose(far.se_mean, near.se_mean, 1e-3)
    assert np.median(far.se_mean) == pytest.approx(3e-4, rel=0.2)


@pytest.mark.parametrize("set_later", [False, True])
def test_t_in_place_of_z(prostate, set_later):
    formula = "lpsa ~ lcavol + age + svi"
    model = PenalizedGLM.from_formula(formula, prostate)
    res = model.fit(lam=0, cov_type="nonrobust", use_t=not set_later)
    assert res.pvalues["age"] > 0  # whatever is cached must follow the switch
    res.use_t = True
    expected = sm.OLS.from_formula(formula, prostate).fit()
    assert_allclose(res.pvalues, expected.pvalues, 1e-6)
    assert_allclose(res.conf_int(), expected.conf_int(), 1e-6)
    assert_allclose(res.get_prediction().conf_int(), expected.get_prediction().conf_int(), 1e-6)
    assert "P>|t|" in text(res)


def test_t_counts_clusters(prostate):
    model = PenalizedGLM.from_formula("lpsa ~ lcavol", prostate, cluster=np.arange(97) // 2)
    res = model.fit(lam=0, use_t=True)
    assert_allclose(res.pvalues, 2 * stats.t.sf(np.abs(res.tvalues), 48))

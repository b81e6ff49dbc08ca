"""Marginal effects, the null model, influence and Cox curves, against R and statsmodels."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from oracles import reference, stored_frame

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM

R, SHOWN, F = reference("reading"), slice(0, 150, 10), sm.families
TALL = stored_frame().assign(g=lambda f: pd.Categorical(f.fold % 3), year=np.arange(150) % 24)
COX = {
    "plain": "Surv(stop, event) ~ g + x1 + x2",
    "strata": "Surv(stop, event) ~ g + x1 + x2 + strata(site)",
    "entry": "Surv(start, stop, event) ~ g + x1 + x2",
}
GLMS = {
    "gaussian": ("gaussian ~ x1 + x2 + offset(off)", {"var_weights": "w"}),
    "binomial": ("binomial ~ x1 + x2", {}),
    "trials": ("successes + failures ~ x1 + x2", {"family": F.Binomial(F.links.Probit())}),
    "poisson": ("poisson ~ x1 + x2 + offset(off)", {"family": "poisson"}),
    "gamma": ("gamma ~ x1 + x2", {"family": "gamma"}),
}


def reloaded(res, **options):
    res.save(file := io.BytesIO(), **options)
    file.seek(0)
    return penreg.load(file)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", COX)
def test_cox_equals_r(name, ties):
    model, want = PenalizedCoxPH.from_formula(COX[name], TALL, ties=ties), R[f"{name}-{ties}"]
    res = model.fit(lam=0, cov_type="nonrobust")
    curves = res.get_survival(TALL[:4], want["times"])
    assert list(curves.row) == list(np.repeat(range(4), 5))
    for column in ("survival", "se", "lower", "upper"):
        assert_allclose(curves[column], want[column], 1e-6, 1e-9)
    medians = [np.inf if value == "NA" else value for value in want["median"]]
    assert list(res.predict_median(TALL[:4])) == medians
    for transform, table in want["zph"].items():
        found = res.test_proportional_hazards(transform)
        assert list(found.index) == ["g", "x1", "x2", "GLOBAL"]
        assert_allclose(found[["chi2", "df", "p"]], table, 1e-6)
    assert_allclose(
        [res.concordance_se, res.llnull], [want["concordance_se"], want["llnull"]], 1e-7
    )
    assert_allclose(res.get_influence().dfbetas[SHOWN], want["dfbetas"], 1e-6, 1e-9)
    clustered = model.fit(lam=0, cov_type="cluster", cov_kwds={"groups": "id"})
    assert_allclose(clustered.concordance_se, want["clustered_se"], 1e-7)


@pytest.mark.filterwarnings("ignore::penreg.exceptions.InferenceWarning")
@pytest.mark.parametrize("name", GLMS)
def test_glm_equals_r(name):
    (formula, arguments), want = GLMS[name], R[name]
    model = PenalizedGLM.from_formula(formula, TALL, **arguments)
    found = (res := model.fit(lam=0)).get_influence()
    assert_allclose(found.hat_matrix_diag[SHOWN], want["hat"], 1e-6)
    assert_allclose(found.cooks_distance[SHOWN], want["cooks"], 1e-6)
    assert_allclose(res.null_deviance, want["null_deviance"], 1e-8)
    if name == "gaussian":
        assert_allclose(found.dfbetas[SHOWN], want["dfbetas"], 1e-7)
    two_way = model.fit(lam=0, cov_type="cluster", cov_kwds={"groups": TALL[["id", "year"]]})
    assert_allclose(two_way.bse, want["two_way"], 1e-6)


def test_two_way_clusters_in_every_spelling():
    ways = [
        PenalizedGLM.from_formula("gaussian ~ x1 + cluster(id) + cluster(year)", TALL),
        PenalizedGLM.from_formula("gaussian ~ x1", TALL, cluster=["year", "id"]),
        PenalizedGLM.from_formula("gaussian ~ x1", TALL, cluster=TALL[["id", "year"]].to_numpy()),
    ]
    first, *rest = [reloaded(model.fit(lam=0)) for model in ways]
    for other in rest:
        assert_allclose(other.bse, first.bse)
    assert "Clusters, second way" in str(first.summary())
    assert np.isfinite(first.debias().bse).all()
    with pytest.raises(ValueError, match="two crossed sets"):
        first.bootstrap(10)


def test_nested_clusters_are_the_coarser():
    frame = TALL.assign(inner=TALL.id * 10 + TALL.site)
    both, one = (
        PenalizedGLM.from_formula("gaussian ~ x1", frame, cluster=way).fit(lam=0)
        for way in (["inner", "id"], "id")
    )
    assert_allclose(both.bse, one.bse)


def test_dfbetas_follow_a_refit():
    frame = pd.concat([TALL] * 4, ignore_index=True)
    fit = lambda rows: PenalizedGLM.from_formula("binomial ~ x1 + g", rows).fit(  # noqa: E731
        lam=0, cov_type="nonrobust"
    )
    res = fit(frame)
    exact = (res.params - fit(frame.drop(7)).params) / res.bse
    assert_allclose(res.get_influence().dfbetas.loc[7], exact, 0.02, 1e-4)


@pytest.mark.parametrize("family", [F.Gaussian(), F.Poisson(), F.Gamma(F.links.Log())])
def test_null_model_equals_statsmodels(family):
    formula = "I(poisson + 1) ~ x1 + g"
    ours = PenalizedGLM.from_formula(formula, TALL, family=family, offset="off").fit(lam=0)
    theirs = smf.glm(formula, TALL, family=family, offset=TALL.off).fit(tol=1e-13)
    for res in (ours, reloaded(ours, remove_data=True)):
        assert_allclose(
            [res.llnull, res.null_deviance], [theirs.llnull, theirs.null_deviance], 1e-6
        )
        assert_allclose(res.llr, 2 * (theirs.llf - theirs.llnull), 1e-6)
        for kind in ("cs", "mcf"):
            assert_allclose(res.pseudo_rsquared(kind), theirs.pseudo_rsquared(kind), 1e-6)


@pytest.mark.parametrize("right", ["x1 + g", "0 + x1", "0 + g + x1"])
def test_rsquared_equals_statsmodels(right):
    res = PenalizedGLM.from_formula(f"gaussian ~ {right}", TALL, var_weights="w").fit(lam=0)
    assert_allclose(
        res.rsquared, smf.wls(f"gaussian ~ {right}", TALL, weights=TALL.w).fit().rsquared
    )
    with pytest.raises(AttributeError, match="pseudo_rsquared"):
        _ = PenalizedGLM.from_formula("binomial ~ x1", TALL).fit().rsquared


@pytest.mark.parametrize(
    ("at", "dummy"),
    [("overall", False), ("overall", True), ("mean", False), ("mean", True), ("median", False)],
)
def test_margeff_equals_statsmodels(births, at, dummy):
    formula = "low ~ age + lwt + smoke + ptl"
    theirs = smf.logit(formula, births).fit(disp=0, tol=1e-12)
    want = theirs.get_margeff(at, dummy=dummy)
    for model in (
        PenalizedGLM.from_formula(formula, births),
        PenalizedGLM(theirs.model.endog, theirs.model.exog),
    ):
        found = model.fit(lam=0, cov_type="nonrobust").get_margeff(at, dummy=dummy)
        assert_allclose(found.margeff, want.margeff, 1e-6)
        assert_allclose(found.margeff_se, want.margeff_se, 1e-5)


def test_margeff_goes_through_splines_and_interactions(births):
    formula = "low ~ ns(age, 3) + log(lwt) * race + C(ui) + cut(ftv, c(-1, 0, 1, 9))"
    res = reloaded(PenalizedGLM.from_formula(formula, births).fit(lam=0))
    found, mean = res.get_margeff(), lambda **new: res.predict(births.assign(**new)).mean()
    assert_allclose(found.margeff["lwt"], (mean(lwt=births.lwt + 1e-6) - mean()) / 1e-6, 1e-4)
    assert_allclose(found.margeff["race[T.other]"], mean(race="other") - mean(race="white"))
    assert_allclose(found.margeff["C(ui)[T.1]"], mean(ui=1) - mean(ui=0))
    assert_allclose(found.margeff.filter(like="cut").iloc[-1], mean(ftv=4) - mean(ftv=0))
    # The delta method, by moving each coefficient.
    params, moved = res._record.params, []
    for step in 1e-6 * np.eye(len(params)):
        res._record.params = params + step
        moved.append((res.get_margeff().margeff - found.margeff) / 1e-6)
    gradient = np.array(moved)
    assert_allclose(found.margeff_se**2, np.diag(gradient.T @ res.cov_params() @ gradient), 1e-3)
    assert max(map(len, str(found.summary()).splitlines())) <= 80


@pytest.mark.parametrize(
    "term", ["age + I(age > 25)", "ifelse(age > 25, 2, 0)", "floor(age / 3.3)"]
)
def test_a_step_has_no_derivative(births, term):
    floor = np.floor  # noqa: F841
    found = PenalizedGLM.from_formula(f"low ~ lwt + {term}", births).fit(lam=0).get_margeff()
    assert np.isnan(found.margeff["age"])
    assert np.isfinite(found.margeff["lwt"])
    assert "No single effect for 'age'" in str(found.summary())


def test_effects_keep_their_own_copy_of_the_variables(births):
    res = PenalizedGLM.from_formula("low ~ log(lwt)", births).fit(lam=0)
    before = res.get_margeff().margeff
    births.loc[:, "lwt"] = 1
    assert_allclose(res.get_margeff().margeff, before)


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        (PenalizedGLM, "binomial ~ ns(x1, 2) + x2 * g"),
        (PenalizedGLM, "gaussian ~ ns(x1, 2) + x2 * g"),
        (PenalizedCoxPH, "Surv(start, stop, event) ~ x1 + x2 * g + strata(site)"),
    ],
)
def test_counted_rows_read_as_repeated_ones(kind, formula):
    counted = kind.from_formula(formula, TALL, freq_weights="site").fit(lam=0)
    rows = TALL.loc[TALL.index.repeat(TALL.site)].sample(frac=1, random_state=0)
    repeated = kind.from_formula(formula, rows).fit(lam=0)
    readings = [
        lambda res: [res.llr, res.pseudo_rsquared()],
        lambda res: res.get_influence().summary_frame().groupby(level=0).first(),
        *(lambda res, at=at: res.get_margeff(at).summary_frame() for at in ("overall", "median")),
    ]
    if kind is PenalizedCoxPH:
        readings += [
            lambda res: res.get_survival(TALL[:3]),
            lambda res: res.test_proportional_hazards(),
            lambda res: res.test_proportional_hazards("rank"),
            lambda res: res.concordance_se,
        ]
    for read in readings:
        assert_allclose(read(counted), read(repeated), 1e-5, 1e-9)


def test_the_unit_of_sampling_weights_changes_no_curve_or_test():
    one, other = (
        PenalizedCoxPH.from_formula(COX["plain"], TALL, weights=TALL.w * unit).fit(lam=0)
        for unit in (1, 1000)
    )
    assert_allclose(one.get_survival(TALL[:2]), other.get_survival(TALL[:2]))
    assert_allclose(one.test_proportional_hazards(), other.test_proportional_hazards())


def test_a_shrunk_fit_does_not_look_like_a_trend():
    model = PenalizedCoxPH.from_formula("Surv(stop, event) ~ x1 + x2", TALL)
    shrunk, plain = (model.fit("lasso", lam).test_proportional_hazards() for lam in (0.05, 0))
    assert_allclose(shrunk.chi2, plain.chi2, atol=0.7)


@pytest.mark.parametrize("penalty", ["ridge", "lasso", "tlp"])
@pytest.mark.parametrize("kind", [PenalizedGLM, PenalizedRLM])
def test_leverages_add_up_to_the_size(kind, penalty):
    res = kind.from_formula("heavy ~ x1 + x2 + x3 + g", TALL).fit(penalty, 0.05, group_by="terms")
    found = res.get_influence()
    assert_allclose(found.hat_matrix_diag.sum(), res.df_model + 1, 0.02)
    assert list(found.dfbetas) == ["Intercept", *res.selected]


def test_ratios_for_the_bootstrap_and_compare(birth_model):
    res = birth_model.fit()
    boot, debiased = res.bootstrap(30, retune=False), res.debias()
    assert_allclose(boot.summary_frame(exp=True).exp_ci_upper, np.exp(boot.conf_int()[1]))
    assert "odds ratio" in str(boot.summary(exp=True))
    table = penreg.compare({"fit": res, "boot": boot, "debiased": debiased}, exp=True)
    for label, fit in {"fit": res, "boot": boot, "debiased": debiased}.items():
        assert_allclose(table.as_frame()[label].exp_ci_lower["ht"], np.exp(fit.conf_int()[0]["ht"]))
    assert f"{np.exp(res.params['ht']):.3f}" in str(table)
    with pytest.raises(ValueError, match="exp=True shows ratios"):
        penreg.compare({"a": PenalizedGLM.from_formula("gaussian ~ x1", TALL).fit()}, exp=True)


def test_the_summary_names_the_event_and_the_gaps(pbc):
    res = PenalizedCoxPH.from_formula(
        "Surv(time, status == 2) ~ age + log(chol) + copper", pbc
    ).fit()
    text = " ".join(str(res.summary()).split())
    assert "The event is status == 2" in text
    assert f"gaps in chol ({pbc.chol.isna().sum()}), copper ({pbc.copper.isna().sum()})." in text

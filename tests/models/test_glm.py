"""Unpenalized GLMs against statsmodels and R."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import COLUMNS, reference, stored_frame
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from penreg import PenalizedGLM

LINKS = {
    "Gaussian": ["Identity", "Log", "InversePower"],
    "Binomial": ["Logit", "Probit", "CLogLog", "LogLog", "Cauchy", "Log", "Identity"],
    "Poisson": ["Log", "Identity", "Sqrt"],
    "Gamma": ["Log", "InversePower", "Identity"],
    "InverseGaussian": ["Log", "InverseSquared", "InversePower", "Identity"],
    "NegativeBinomial": ["Log", "Identity", "Sqrt"],
    "Tweedie": ["Log", "Sqrt"],
}
PAIRS = [(family, link) for family in LINKS for link in LINKS[family]]
EXTRAS = ["plain", "offset", "freq_weights", "var_weights", "everything"]


def problem(name, link, extra, n=200):
    """Return arguments that both GLM classes take, with means well inside the link's domain."""
    rng = np.random.default_rng(1)
    shape = {"NegativeBinomial": {"alpha": 0.4}, "Tweedie": {"var_power": 1.4}}.get(name, {})
    with warnings.catch_warnings(action="ignore"):  # statsmodels frowns on some of these links
        family = getattr(families, name)(getattr(links, link)(), **shape)
    X = sm.add_constant(rng.uniform(-1, 1, (n, 3)))
    mu = (0.4 if name == "Binomial" else 4) * np.exp(X @ [0, 0.25, -0.15, 0])
    y = {
        "Gaussian": lambda: rng.normal(mu, 0.5),
        "Binomial": lambda: rng.binomial(1, mu),
        "Poisson": lambda: rng.poisson(mu),
        "Gamma": lambda: mu * rng.gamma(8, 1 / 8, n),
        "InverseGaussian": lambda: rng.wald(mu, 40),
        "NegativeBinomial": lambda: rng.poisson(mu * rng.gamma(2.5, 0.4, n)),
        "Tweedie": lambda: rng.gamma(rng.poisson(mu / 2), 2),
    }[name]().astype(float)
    rows = {
        "offset": rng.uniform(-0.2, 0.2, n) * family.link(mu).std(),
        "freq_weights": rng.integers(1, 4, n).astype(float),
        "var_weights": rng.uniform(0.5, 2, n),
    }
    if link == "Log":
        rows["exposure"] = rng.uniform(0.9, 1.1, n)
    if extra != "everything":
        rows = {key: value for key, value in rows.items() if key == extra}
    return {"endog": y, "exog": X, "family": family, **rows}


def statsmodels_fit(arguments):
    with warnings.catch_warnings(action="ignore"):
        return sm.GLM(**arguments).fit(tol=1e-12, tol_criterion="params", maxiter=300)


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_unpenalized_fit_equals_statsmodels(family, link, extra):
    arguments = problem(family, link, extra)
    res = PenalizedGLM(**arguments).fit(lam=0, cov_type="nonrobust")
    expected = statsmodels_fit(arguments)
    assert res.converged
    names = ["params", "bse", "llf", "scale", "deviance", "pearson_chi2", "fittedvalues"]
    names += ["df_model", "df_resid", "aic", "bic_llf"]
    names += [f"resid_{kind}" for kind in ("response", "pearson", "deviance", "working")]
    for name in names:
        assert_allclose(getattr(res, name), getattr(expected, name), 1e-6, 1e-7, err_msg=name)


@pytest.mark.parametrize(("family", "link"), PAIRS)
def test_likelihood_and_derivatives_equal_statsmodels(family, link):
    arguments = problem(family, link, "everything")
    model, expected = PenalizedGLM(**arguments), statsmodels_fit(arguments)
    params = expected.params * [1.02, 0.8, 0.7, 0.5]
    # For least squares, statsmodels' llf takes the variance's MLE, and so does penreg's loglike.
    squares = expected.model.estimate_scale(expected.model.predict(params)) * expected.df_resid
    variance = squares / model.nobs if (family, link) == ("Gaussian", "Identity") else None
    assert_allclose(model.loglike(params), expected.model.loglike(params, variance), rtol=1e-8)
    # Both hold the dispersion fixed, so they agree up to its estimate.
    score = expected.model.score(params, scale=1.0)
    scale = 1.0 if expected.scale == 1 else score[0] / model.score(params)[0]
    assert_allclose(model.score(params), score / scale, rtol=1e-7)
    hessian = expected.model.hessian(params, scale=1.0, observed=True) / scale
    assert_allclose(model.hessian(params), hessian, atol=1e-6 * np.abs(hessian).max())


def test_successes_and_failures_equal_statsmodels():
    data = stored_frame()
    formula = f"successes + failures ~ {COLUMNS}"
    res = PenalizedGLM.from_formula(formula, data).fit(lam=0, cov_type="nonrobust")
    expected = sm.GLM.from_formula(formula, data, family=families.Binomial()).fit(tol=1e-13)
    for name in ["params", "bse", "llf", "deviance", "aic", "bic_llf", "fittedvalues"]:
        assert_allclose(getattr(res, name), getattr(expected, name), rtol=1e-6, err_msg=name)
    for name in ["resid_response", "resid_pearson", "resid_deviance"]:
        assert_allclose(getattr(res, name), getattr(expected, name), atol=1e-6, err_msg=name)


@pytest.mark.parametrize("penalty", ["lasso", "tlp"])
def test_proportions_with_trials_equal_successes_and_failures(penalty):
    data = stored_frame().eval("trials = successes + failures").eval("share = successes / trials")
    counts = PenalizedGLM.from_formula(f"successes + failures ~ {COLUMNS}", data).fit(penalty)
    shares = PenalizedGLM.from_formula(
        f"share ~ {COLUMNS}", data, family="binomial", var_weights="trials"
    ).fit(penalty)
    assert_allclose(shares.params, counts.params, atol=1e-7)
    assert_allclose(shares.bse, counts.bse, rtol=1e-6)


def test_negative_binomial_equals_glm_nb():
    expected = reference("glm")["negative_binomial"]
    model = PenalizedGLM.from_formula(
        f"counts ~ {COLUMNS}", stored_frame(), family="negative_binomial", offset="off"
    )
    res = model.fit(lam=0, cov_type="nonrobust")
    assert_allclose(res.family.alpha, expected["alpha"], rtol=1e-6)
    assert_allclose(res.params, expected["params"], atol=1e-6)
    assert_allclose(res.bse, expected["nonrobust"], rtol=1e-6)
    assert_allclose([res.llf, res.deviance], [expected["llf"], expected["deviance"]], rtol=1e-6)
    assert_allclose(model.fit(lam=0).bse, expected["sandwich"], rtol=1e-6)


def test_negative_binomial_holds_the_selected_models_alpha_under_a_penalty():
    model = PenalizedGLM.from_formula(
        f"counts ~ {COLUMNS}", stored_frame(), family="negative_binomial", offset="off"
    )
    alpha = model.fit().refit().family.alpha
    fits = [
        PenalizedGLM.from_formula(
            f"counts ~ {COLUMNS}", stored_frame(), family=family, offset="off"
        ).fit("lasso")
        for family in ("negative_binomial", families.NegativeBinomial(alpha=alpha))
    ]
    assert_allclose(fits[0].params, fits[1].params, atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "tlp", "ridge"])
def test_frequency_weights_equal_repeated_rows(family, penalty):
    data = stored_frame().head(80)
    formula = f"{family} ~ {COLUMNS}"
    weighted = PenalizedGLM.from_formula(formula, data, family=family, freq_weights="site")
    repeated = data.loc[data.index.repeat(data["site"])].reset_index(drop=True)
    res = weighted.fit(penalty)
    expected = PenalizedGLM.from_formula(formula, repeated, family=family).fit(penalty)
    for name in ["params", "bse", "lam", "llf", "bic", "nobs", "scale", "implied_level"]:
        assert_allclose(getattr(res, name), getattr(expected, name), 1e-6, 1e-8, err_msg=name)

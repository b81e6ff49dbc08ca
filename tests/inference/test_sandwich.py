"""Standard errors against R's sandwich package, and against their formulas under a penalty."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from oracles import COLUMNS, information, penalty_slope, reference, simulate, slopes, stored_frame
from statsmodels.genmod.families import Binomial, links

from penreg import PenalizedGLM
from penreg.penalties import SCAD, AdaptiveLasso, ElasticNet, Lasso

R = reference("glm")
MODELS = {
    "gaussian": ("gaussian", "gaussian"),
    "binomial": ("binomial", "binomial"),
    "probit": ("binomial", Binomial(links.Probit())),
    "cloglog": ("binomial", Binomial(links.CLogLog())),
    "grouped": ("successes + failures", "binomial"),
    "poisson": ("poisson", "poisson"),
    "quasibinomial": ("successes + failures", "quasibinomial"),
    "quasipoisson": ("counts", "quasipoisson"),
    "gamma": ("gamma", "gamma"),
    "inverse_gaussian": ("gamma", "inverse_gaussian"),
}


# The stored weights are not the counts' real precisions, so those look overdispersed.
@pytest.mark.filterwarnings("ignore::penreg.exceptions.OverdispersionWarning")
@pytest.mark.parametrize("variant", ["", "-weighted"])
@pytest.mark.parametrize("name", MODELS)
def test_unpenalized_errors_equal_r(name, variant):
    (left, family), expected, data = MODELS[name], R[name + variant], stored_frame()
    rows = {"var_weights": "w", "offset": "off"} if variant else {}
    model = PenalizedGLM.from_formula(f"{left} ~ {COLUMNS}", data, family=family, **rows)
    res = model.fit(lam=0)
    assert_allclose(res.params, expected["params"], atol=1e-6)
    assert_allclose(res.deviance, expected["deviance"], rtol=1e-8)
    assert_allclose(res.bse, expected["sandwich"], rtol=1e-6)
    assert_allclose(model.fit(lam=0, cov_type="HC3").bse, expected["sandwich"], rtol=1e-6)
    for kind in ("HC0", "HC1", "nonrobust"):
        assert_allclose(model.fit(lam=0, cov_type=kind).bse, expected[kind], 1e-6, err_msg=kind)
    by_keyword = model.fit(lam=0, cov_type="cluster", cov_kwds={"groups": data["id"]})
    assert_allclose(by_keyword.bse, expected["cluster"], rtol=1e-6)
    clustered = PenalizedGLM.from_formula(
        f"{left} ~ {COLUMNS} + cluster(id)", data, family=family, **rows
    )
    assert_allclose(clustered.fit(lam=0).bse, expected["cluster"], rtol=1e-6)


def test_clustered_hc1_equals_statsmodels_least_squares():
    data, formula = stored_frame(), f"gaussian ~ {COLUMNS}"
    ols = sm.OLS.from_formula(formula, data).fit("qr", "cluster", {"groups": data["id"]})
    res = PenalizedGLM.from_formula(formula, data, cluster="id").fit(lam=0, cov_type="HC1")
    assert_allclose(res.bse, ols.bse, rtol=1e-8)


def row_scores(case, res):
    return case.X * slopes(case, res.params, res.scale)[:, None]


def check(res, bread, meat):
    kept = res.params != 0
    expected = bread @ meat @ bread.T
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(res.cov_params()[np.ix_(kept, kept)] / scale, expected / scale, atol=1e-6)
    assert np.isnan(res.bse[~kept]).all()
    assert not kept.all()


@pytest.mark.parametrize("penalty", ["lasso", "scad", "mcp", "tlp", ElasticNet(0.7)], ids=str)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "gamma", "huber"])
def test_general_form_on_the_kept_columns(kind, penalty):
    case, labels = simulate(kind, 150, weights=True, offset=True), np.arange(150) // 4
    model = case.model()
    res = model.fit(penalty, 0.08, cov_type="HC0")
    kept = res.params != 0
    ridge = 0.3 * 0.08 * case.w.sum() * case.sd**2 * ~case.constant * (penalty == ElasticNet(0.7))
    G = information(case, res.params, res.scale)
    bread = np.linalg.inv((G + np.diag(ridge))[np.ix_(kept, kept)])
    scores = row_scores(case, res)[:, kept]
    check(res, bread, scores.T @ scores)

    totals = np.array([scores[labels == label].sum(axis=0) for label in range(38)])
    factor = 1 if kind == "huber" else 38 / 37
    check(case.model(cluster=labels).fit(penalty, 0.08), bread, factor * totals.T @ totals)

    if kind != "huber":
        link, eta = case.family.link, case.eta(res.params)
        working = case.w * link.inverse_deriv(eta) ** 2 / case.family.variance(link.inverse(eta))
        leverage = working * np.einsum("ij,jk,ik->i", case.X[:, kept], bread, case.X[:, kept])
        scores = scores / (1 - leverage)[:, None]
    check(model.fit(penalty, 0.08), bread, scores.T @ scores)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "gamma", "cox"])
@pytest.mark.parametrize("penalty", [Lasso(), SCAD()], ids=repr)
def test_model_based_and_fan_li(kind, penalty):
    case, lam = simulate(kind, 150, weights=True, offset=True), 0.07
    res = case.model().fit(penalty, lam, cov_type="nonrobust")
    kept, dispersion = res.params != 0, 1.0
    if kind in ("gaussian", "gamma"):
        mu = case.family.link.inverse(case.eta(res.params))
        dispersion = case.w @ ((case.y - mu) ** 2 / case.family.variance(mu)) / (150 - kept.sum())
    G = information(case, res.params)[np.ix_(kept, kept)]
    check(res, np.linalg.inv(G), dispersion * G)
    t = np.abs(res.params * case.sd)[kept]
    S = case.w.sum() * penalty_slope(penalty, t, lam) / t * (case.sd**2 * ~case.constant)[kept]
    fan_li = case.model().fit(penalty, lam, cov_type="fan_li")
    check(fan_li, np.linalg.inv(G + np.diag(S)), dispersion * G)


@pytest.mark.parametrize(("gamma", "standardize"), [(1, True), (2, True), (2, False)])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber"])
def test_zhang_and_lu_form(kind, gamma, standardize):
    case, lam = simulate(kind, 150, weights=True), 0.01
    weights = np.linspace(0.5, 2, case.X.shape[1]) * ~case.constant
    res = case.model().fit(
        AdaptiveLasso(gamma),
        lam,
        penalty_weights=weights,
        standardize=standardize,
        cov_type="nonrobust" if kind == "cox" else "HC0",
    )
    one, two = np.flatnonzero(res.params), np.flatnonzero(res.params == 0)
    G, sd = information(case, res.params, res.scale), case.sd[one] if standardize else 1
    G11, G12, G22 = G[np.ix_(one, one)], G[np.ix_(one, two)], G[np.ix_(two, two)]
    T = case.w.sum() * lam * weights[one] * gamma / np.abs(res.params[one] * sd) ** (gamma + 1)
    inverse = np.linalg.inv(G11)
    B = inverse - np.linalg.inv(G11 + np.diag(T * sd**2))
    E = G22 - G12.T @ inverse @ G12
    A = np.c_[inverse, 0 * G12]
    A += B @ G12 @ np.linalg.solve(E, np.c_[-G12.T @ inverse, np.eye(len(two))])
    M = G if kind == "cox" else row_scores(case, res).T @ row_scores(case, res)
    check(res, A, M[np.ix_(np.r_[one, two], np.r_[one, two])])


def test_given_adaptive_weights_take_the_general_form():
    case = simulate("binomial", 150)
    res = case.model().fit(AdaptiveLasso(initial=1 / case.sd), 0.05)
    assert_allclose(res.bse, case.model().fit("lasso", 0.05).bse, rtol=1e-6)


def test_a_row_of_leverage_one_gives_its_model_based_share():
    case = simulate("gaussian", 60, 3)
    rest = case.rows(slice(1, None)).model().fit(lam=0)
    x = case.X[0]
    case.X = np.c_[case.X, np.arange(60) == 0]
    res = case.model().fit(lam=0)
    assert_allclose(res.bse[:-1], rest.bse, rtol=1e-8)
    assert_allclose(res.bse[-1] ** 2, rest.scale + x @ rest.cov_params() @ x, rtol=1e-8)


def test_fan_li_errors_shrink_with_the_coefficient(birth_model):
    res = birth_model.fit("lasso", 0.06, cov_type="fan_li")
    assert (res.pvalues[res.selected] < 0.05).all()
    assert (birth_model.fit("lasso", 0.06).pvalues[res.selected] > 0.05).any()


@pytest.mark.parametrize("cov_type", ["sandwich", "nonrobust", "fan_li"])
@pytest.mark.parametrize("kind", ["cox", "huber", "lad"])
def test_the_size_of_sampling_weights_does_not_matter(kind, cov_type):
    case = simulate(kind, weights=True)
    res = case.model().fit("lasso", tune="cr", cov_type=cov_type)
    case.weights = 1000 * case.weights
    scaled = case.model().fit("lasso", tune="cr", cov_type=cov_type)
    for name in ("params", "bse", "llf", "lam"):
        assert_allclose(getattr(scaled, name), getattr(res, name), 1e-5, 1e-8, err_msg=name)


@pytest.mark.parametrize("kind", ["huber", "lad"])
def test_model_based_robust_errors_agree_with_the_sandwich_in_a_large_sample(kind):
    model = simulate(kind, 5000, 3).model()
    assert_allclose(model.fit(lam=0, cov_type="nonrobust").bse, model.fit(lam=0).bse, rtol=0.12)


@pytest.mark.parametrize("kind", ["gaussian", "huber", "lad"])
def test_a_level_with_one_row_is_not_known_precisely(kind):
    case = simulate(kind, 60, 2)
    case.X = np.c_[case.X, np.arange(60) == 0]
    assert case.model().fit(lam=0).bse[-1] > 0.7  # the noise alone has a spread of 1 or more

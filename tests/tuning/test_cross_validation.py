"""Cross-validation against cv.glmnet, and against a plain loop over folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import COLUMNS, loss, reference, simulate, stored_frame
from scipy import special

from penreg import PenalizedGLM
from penreg.penalties import SCAD, TLP
from penreg.tuning import CV, Screen

LAMS = np.geomspace(0.2, 0.03, 4)


# The stored weights are not the counts' real precisions, so those look overdispersed.
@pytest.mark.filterwarnings("ignore::penreg.exceptions.OverdispersionWarning")
@pytest.mark.parametrize("rule", ["min", "1se"])
@pytest.mark.parametrize("variant", ["", "-weighted"])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_equals_cv_glmnet(family, variant, rule):
    expected = reference("glmnet")[f"cv-{family}{variant}"]
    rows = {"var_weights": "w", "offset": "off"} if variant else {}
    model = PenalizedGLM.from_formula(
        f"{family} ~ {COLUMNS}", stored_frame(), family=family, **rows
    )
    res = model.fit("lasso", expected["lam"], CV("fold", rule))
    assert_allclose(res.path.table["cv"], expected["cv"], rtol=1e-5)
    assert_allclose(res.path.table["cv_se"], expected["cv_se"], rtol=1e-4)
    assert res.lam == pytest.approx(expected[rule])


def cox_loss(case, params):
    """Return half the deviance: d tied events leave even a perfect Efron fit a loss of log(d!)."""
    tied = np.unique(case.y[case.status == 1], return_counts=True)[1]
    return loss(case, params) - special.gammaln(tied + 1).sum()


def plain_curve(case, labels, penalty, **options):
    total = 0
    for label in np.unique(labels):
        train, test = case.rows(labels != label), case.rows(labels == label)
        rows = train.model().fit_path(penalty, LAMS, **options).params
        if case.kind == "cox":
            total += np.array([cox_loss(case, params) - cox_loss(train, params) for params in rows])
        else:
            total += np.array([loss(test, params, options.get("scale")) for params in rows])
    return 2 * total / len(labels)


@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        ("lasso", {}),
        ("alasso", {}),
        ("ridge", {}),
        (SCAD([3, 8]), {}),
        (TLP([0.5, 0.05]), {}),
        ("lasso", {"screen": 3}),
        ("lasso", {"screen": Screen(3, "forward")}),
        ("lasso", {"method": "lsa"}),
    ],
    ids=str,
)
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber", "lad"])
def test_each_fold_repeats_the_whole_procedure(kind, penalty, options):
    case, labels = simulate(kind, 150, offset=True), np.arange(150) % 4
    options = options | ({"scale": 1.1} if kind in ("huber", "lad") else {})
    res = case.model().fit(penalty, LAMS, CV(labels), **options)
    expected = plain_curve(case, labels, penalty, **options)
    assert_allclose(res.path.table["cv"], expected, rtol=1e-5)
    assert_allclose(res.params, res.path.params[np.argmin(expected)], atol=1e-4)


def curve(model, rule, **options):
    return model.fit("lasso", LAMS, rule, **options).path.table["cv"].to_numpy()


def test_random_folds_follow_the_seed_and_not_the_workers():
    model = simulate("binomial").model()
    assert_array_equal(curve(model, CV(5, seed=1)), curve(model, CV(5, seed=1), n_jobs=2))
    assert (curve(model, CV(5, seed=1)) != curve(model, CV(5, seed=2))).all()


@pytest.mark.filterwarnings("ignore::penreg.exceptions.InferenceWarning")  # so few clusters
def test_random_folds_keep_clusters_whole():
    case, labels = simulate("gaussian"), np.arange(100) % 5
    assert_allclose(curve(case.model(cluster=labels), CV(5)), plain_curve(case, labels, "lasso"))


@pytest.mark.parametrize("seed", range(3))
def test_random_folds_are_stratified(seed):
    """If every fold has the same share of successes, the null model scores the same in each."""
    case = simulate("binomial")
    case.y = (np.arange(100) < 20).astype(float)
    table = case.model().fit("lasso", [5, 4], CV(10, seed=seed)).path.table
    assert_allclose(table["cv"], -2 * (0.2 * np.log(0.2) + 0.8 * np.log(0.8)))
    assert_allclose(table["cv_se"], 0, atol=1e-9)


def test_fold_labels_follow_the_rows_that_are_used():
    data, formula = stored_frame(), f"gaussian ~ {COLUMNS}"
    data.loc[::7, "x2"] = np.nan
    expected = curve(PenalizedGLM.from_formula(formula, data.dropna()), CV("fold"))
    for folds in ("fold", data["fold"], data["fold"].to_numpy()):
        assert_allclose(curve(PenalizedGLM.from_formula(formula, data), CV(folds)), expected)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "poisson", "cox"])
@pytest.mark.parametrize("seed", range(2))
def test_tlp_stopped_early_chooses_as_on_its_whole_path(kind, seed):
    model = simulate(kind, 200, 15, seed).model()
    res, whole = model.fit("tlp", tune=CV(5)), model.fit_path("tlp").select(CV(5))
    assert_allclose(res.params, whole.params, atol=1e-6)
    assert_allclose(res.path.table["cv"], whole.path.table["cv"], rtol=1e-5)


@pytest.mark.parametrize("size", [(80, 6), (30, 70)], ids=str)
def test_a_lengthened_grid_scores_as_if_it_were_given(size):
    model = simulate("gaussian", *size, 0).model()
    res = model.fit("ridge", tune=CV(4))
    assert len(res.path) > 100
    given = model.fit("ridge", res.path.lam, CV(4))
    assert_allclose(res.path.table["cv"], given.path.table["cv"], rtol=1e-6)

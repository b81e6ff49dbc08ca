import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import kkt_residual, simulate

from penreg.penalties import TLP
from penreg.tuning import CV, GIC


@pytest.mark.parametrize("penalty", ["lasso", "scad", "tlp"])
@pytest.mark.parametrize("kind", ["gaussian", "binomial", "cox", "huber"])
def test_select_equals_a_tuned_fit(kind, penalty):
    case = simulate(kind, 150, 6)
    model = case.model()
    path = model.fit_path(penalty, cov_type="HC1")
    before = path.params
    for tune in ["auto", "aic", "ebic", GIC(4), "gcv", "cp", "cr", CV(3, "1se")]:
        res, expected = path.select(tune), model.fit(penalty, tune=tune, cov_type="HC1")
        assert_allclose(res.params, expected.params, atol=1e-6, err_msg=str(tune))
        assert_allclose(res.bse, expected.bse, rtol=1e-5)
        assert kkt_residual(case, res) < 1e-8
    assert_array_equal(path.params, before)


def test_the_table_describes_the_rows(birth_model):
    path = birth_model.fit_path(TLP([1, 0.1]), [0.01, 0.08, 0.03])
    table, params = path.table, path.params
    assert list(params.columns) == birth_model.exog_names
    assert_array_equal(table[["lam", "shape"]].T, [[0.08, 0.03, 0.01] * 2, [1] * 3 + [0.1] * 3])
    assert_array_equal(table["size"], np.count_nonzero(params, axis=1) - 1)
    assert_allclose(table["llf"], [birth_model.loglike(row) for row in params.to_numpy()])
    assert_allclose(table["aic"], -2 * table["llf"] + 2 * (table["size"] + 1))


@pytest.mark.parametrize("penalty", ["lasso", "alasso", "scad", "tlp", "ridge"])
def test_a_path_may_end_at_the_unpenalized_fit(birth_model, penalty):
    last = birth_model.fit_path(penalty, [0.05, 0]).params.iloc[-1]
    assert_allclose(last, birth_model.fit(lam=0).params, atol=1e-5)


def test_a_path_that_stopped_early_completes_itself():
    model = simulate("binomial", 1500, 40).model()
    res, whole = model.fit("lasso"), model.fit_path("lasso")
    assert_allclose(res.path.lam, whole.lam)
    assert_allclose(res.path.params, whole.params, atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "p", "ratio"),
    [("lasso", 8, 1e-3), ("lasso", 150, 0.05), ("alasso", 8, 1e-5), ("garrote", 8, 1e-5)],
)
def test_depth_of_the_default_grid(penalty, p, ratio):
    path = simulate("gaussian", 100, p).model().fit_path(penalty)
    assert_allclose(path.lam / path.lam[0], np.geomspace(1, ratio, 100))
    assert path.table["size"].iloc[0] == 0 < path.table["size"].iloc[1]

"""Formulas build sparse designs where that is smaller, with the same columns."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from penreg import PenalizedGLM


@pytest.fixture
def sales():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 3)), columns=["y", "x", "z"])
    data["shop"] = [f"s{number:02}" for number in rng.integers(40, size=600)]
    data["day"] = pd.Categorical(rng.choice(list("wmt"), 600), list("mtw"))
    data["y"] += data.x + 3 * (data.shop == "s07")
    data.loc[5, "x"], data.loc[9, "shop"] = np.nan, None
    return data


@pytest.mark.parametrize(
    "right",
    [
        "x + shop",
        "0 + shop + log(abs(z))",
        "shop * day + x",
        "x + shop:x",
        "shop / C(day, Sum) + x",
        "bs(z, df=3):C(shop, Treatment('s03')) + I(x > 0):shop",
    ],
)
@pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")
def test_the_columns_fit_and_predictions_are_the_dense_ones(sales, right, as_if_large):
    dense = PenalizedGLM.from_formula(f"y ~ {right}", sales)
    expected = dense.fit("lasso", lam=0.05)
    with as_if_large():
        model = PenalizedGLM.from_formula(f"y ~ {right}", sales)
        assert sparse.issparse(model._data.design.exog)
        assert model.exog_names == dense.exog_names
        assert_allclose(model.exog, dense.exog, 1e-14)
        predicted = model.fit("lasso", lam=0.05).predict(sales)
    assert_allclose(predicted, expected.predict(sales), 1e-6)


def test_pandas_sparse_columns(sales, as_if_large):
    plain = sales[["y", "x"]].join(pd.get_dummies(sales.shop, dtype=float, drop_first=True))
    packed = plain.astype(dict.fromkeys(plain.columns[2:], pd.SparseDtype(float, 0.0)))
    expected = PenalizedGLM.from_formula("y ~ .", plain).fit()
    with as_if_large():
        res = PenalizedGLM.from_formula("y ~ .", packed).fit()
        arrays = PenalizedGLM(packed.y, packed.iloc[:, 1:].assign(one=1.0))
        assert sparse.issparse(res.model._data.design.exog)
        assert sparse.issparse(arrays.exog)
        assert_allclose(res.predict(packed), expected.predict(plain), 1e-8)
        assert_allclose(arrays.fit().params["s07"], expected.params["s07"], 1e-8)
    assert_allclose(res.bse, expected.bse, 1e-8)


def test_a_sparse_column_whose_filler_is_not_zero(sales, as_if_large):
    plain = sales.assign(z=sales.z.where(sales.z > -1), w=sales.z.clip(lower=1))
    packed = plain.astype({"z": pd.SparseDtype(float), "w": pd.SparseDtype(float, 1.0)})
    with as_if_large():
        one, two = (PenalizedGLM.from_formula("y ~ z + w + shop", f) for f in (plain, packed))
        assert_allclose(one.exog, two.exog)


def test_a_factor_of_many_levels_has_no_dense_step():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=20_000), "shop": rng.integers(3000, size=20_000)})
    tracemalloc.start()
    model = PenalizedGLM.from_formula("y ~ C(shop) * I(shop % 2 == 0)", data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(model.exog_names) > 5900
    assert peak < 30e6  # the levels' own square would be 72 MB, and the design 950

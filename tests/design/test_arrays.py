import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from penreg.design import Reading, from_arrays, stored


@pytest.fixture
def y():
    return np.arange(40.0)


@pytest.fixture
def x():
    cells = np.random.default_rng(0).normal(size=(40, 4))
    cells[:, 0], cells[:, 2] = 0, 2.5
    return cells


@pytest.mark.parametrize("order", "CF")
def test_no_copy_and_no_large_temporary(order):
    x = np.ones((2000, 1000), order=order)
    x[1500] = np.arange(1000)
    x.flags.writeable = False
    tracemalloc.start()
    design = from_arrays(np.zeros(2000), x, rows={})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert design.exog is x and design.intercept == 1
    assert peak < x.size / 2


def test_names_and_intercept(y, x):
    design = from_arrays(y, x, rows={})
    assert (design.names, design.intercept) == (["x1", "x2", "const", "x3"], 2)
    assert dict(design.terms) == {"x1": [0], "x2": [1], "const": [2], "x3": [3]}
    assert (design.labelled, design.response_name, design.formula) == (False, "y", None)
    cox = from_arrays(y, x, rows={}, reading=Reading("survival"))
    assert (cox.names, cox.intercept) == (["x1", "x2", "x3", "x4"], None)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        sparse.csr_matrix,
        lambda x: x.astype(object),
        lambda x: x[::-1].copy()[::-1],
    ],
)
def test_other_containers(y, x, convert):
    design = from_arrays(y[:, None].tolist(), convert(x), rows={})
    assert_array_equal(stored.dense(design.exog), x)
    assert_array_equal(design.response, y)
    assert sparse.issparse(design.exog) or design.exog.flags.forc


def test_rows_are_dropped_together(y, x):
    x[0, 1], y[1], x[3, 2] = np.nan, np.nan, np.inf
    weights = np.ma.array(np.arange(40) != 3, mask=np.arange(40) == 2, dtype=float)
    design = from_arrays(y, x, rows={"weights": weights, "cluster": -np.arange(40)})
    assert (design.n_missing, design.n_weightless, design.intercept) == (3, 1, 2)
    assert list(design.index) == list(range(4, 40))
    assert_array_equal(design.exog, x[4:])
    assert_array_equal(design.rows["cluster"], np.arange(36)[::-1])
    with pytest.raises(ValueError, match="missing in rows 0, 1"):
        from_arrays(y, x, rows={}, missing="raise")


def test_masked_cells_are_missing(y, x):
    x[5, 1] = -999
    assert from_arrays(y, np.ma.masked_equal(x, -999), rows={}).n_missing == 1


def test_huge_values_are_finite_but_infinity_is_not(y, x):
    x[:, 1] = 1e308
    assert from_arrays(y, x, rows={}).exog is x
    x[6, 3] = -np.inf
    with pytest.raises(ValueError, match=r"'x3' is not finite: it has -inf in row 6"):
        from_arrays(y, x, rows={})


def test_frames_align_by_index(frame):
    exog = frame[["x", "k", "flag"]].convert_dtypes()
    exog.loc[0, "k"] = pd.NA
    design = from_arrays(frame.y[::-1], exog, rows={"offset": frame.z[::-1]})
    assert (design.names, design.labelled) == (["x", "k", "flag"], True)
    assert_array_equal(design.exog, frame[["x", "k", "flag"]][1:].astype(float))
    assert_array_equal(design.response, frame.y[1:])
    assert_array_equal(design.rows["offset"], frame.z[1:])


def test_shuffled_response_beside_a_plain_matrix_keeps_its_order(frame):
    shuffled = frame.sample(frac=1, random_state=0)
    design = from_arrays(shuffled.y, shuffled[["x"]].to_numpy(), rows={"offset": frame.z})
    assert_array_equal(design.response, shuffled.y)
    assert_array_equal(design.rows["offset"], shuffled.z)


def test_mistakes(frame):
    for endog, exog, rows, message in [
        (frame.y, frame[["x", "g"]], {}, "'g' holds labels.*from_formula"),
        (frame.y, frame[["x", "x"]], {}, "more than one column"),
        (frame.y, frame[["x"]], {"offset": "z"}, "needs from_formula"),
        (frame.y, frame[["x"]].assign(e=np.nan), {}, "'e' is empty"),
        (frame.y, frame[[]], {}, "nothing to fit"),
        (np.ones(5), np.ones((4, 2)), {}, "5 values"),
        (np.ones((4, 3)), np.ones((4, 2)), {}, "3 columns"),
        (np.ones(2), [[1, 2], [3]], {}, "equal length"),
        (np.ones(2), np.ones((2, 2), complex), {}, "complex"),
    ]:
        with pytest.raises(ValueError, match=message):
            from_arrays(endog, exog, rows=rows)


def test_new_arrays(y, x):
    encoder = from_arrays(y, x, rows={}).encoder
    x[0, 0], x[1, 1] = np.nan, np.nan
    new = encoder.encode(x, [3, 1], rows={}, needs=[])
    assert_array_equal(new.exog, np.where(np.arange(40)[:, None] == 1, np.nan, x[:, [3, 1]]))
    assert new.index is None and not np.isnan(x[1, 3])
    assert_array_equal(encoder.encode(x[5], [1], rows={}, needs=[]).exog, x[5:6, 1:2])
    with pytest.raises(ValueError, match="3 columns, but the model has 4"):
        encoder.encode(x[:, :3], [1], rows={}, needs=[])


def test_new_frames_match_by_name(frame):
    encoder = from_arrays(frame.y, frame[["x", "z", "k"]].assign(const=1.0), rows={}).encoder
    for data in (frame[["z", "g", "x"]][7:8], frame.loc[7], {"z": frame.z[7], "x": frame.x[7]}):
        new = encoder.encode(data, [3, 0, 1], rows={}, needs=[])
        assert new.exog.tolist() == [[1, frame.x[7], frame.z[7]]]
    with pytest.raises(ValueError, match="no column 'k'"):
        encoder.encode(frame[["x"]], [2], rows={}, needs=[])

import math

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from penreg.exceptions import DataWarning


@pytest.mark.parametrize(
    "right",
    [
        "1",
        "x + g + z + flag",
        "x * g * h",
        "0 + g + h",
        "-1 + x:g",
        "g:h",
        "x:g + x + z:x",
        "g / x",
        "(g + h) / x - 1",
        "(x + z + g) ** 2 - x:z",
        "(x + z + g + h) ** 3",
        "x - 1 + 1",
        "C(k) + np.log(x) + I(x**2+ z)",
        "C(g, Treatment('c')) * z + C(h, Treatment(1))",
        "C(g, Sum) + C(k, Poly):x + C(h, Helmert)",
        "C(g, levels=['c', 'a', 'b'])",
        "C(g, [[1, 0], [0, 2], [3, 3]])",
        "bs(x, df=4):h + cr(z, df=3) + center(x) + standardize(z, ddof=1)",
        "te(cr(x, df=3), cc(z, df=3)) + bs(center(x), knots=[0], degree=2)",
        "I(x > 5) + Q('z') + np.where(g == 'a', x, -1e-3)",
    ],
)
def test_columns_are_patsys(build, frame, right):
    design = build(f"y ~ {right}", frame)
    expected = patsy.dmatrix(right, frame)
    assert design.names == expected.design_info.column_names
    assert_allclose(design.exog, expected, atol=1e-12)
    slices = expected.design_info.term_name_slices
    assert {k: list(v) for k, v in design.terms.items()} == {
        k: list(range(v.start, v.stop)) for k, v in slices.items()
    }
    assert design.intercept == (0 if "Intercept" in slices else None)
    new = design.encoder.encode(frame.iloc[5:9], range(len(design.names)), rows={}, needs=[])
    assert_allclose(new.exog, expected[5:9], atol=1e-12)


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("y ~ .", "y ~ x + z + k + g + h + flag"),
        ("y ~ . - g - Q('k') - 1", "y ~ 0 + x + z + h + flag"),
        ("y ~ . + x:g + log(x)", "y ~ x + z + k + g + h + flag + x:g + log(x)"),
        ("y ~ (. - g - h - flag)^2", "y ~ (x + z + k)**2"),
        ("y ~ h * (. - h - g - flag)", "y ~ h * (x + z + k)"),
        ("I(y / x) ~ . + offset(z) + cluster(g)", "y ~ k + h + flag"),
    ],
)
def test_dot(build, frame, short, long):
    got, expected = build(short, frame), build(long, frame)
    assert got.names == expected.names
    assert_array_equal(got.exog, expected.exog)


def test_dot_leaves_out_per_row_arguments(build, frame):
    design = build("y ~ . - flag", frame, offset="z", weights=frame.x, cluster="g", exposure=None)
    assert design.names == ["Intercept", "h[T.v]", "k"]
    assert set(design.rows) == {"offset", "weights", "cluster"}


def test_removed_column_drops_no_row(build, frame):
    design = build("y ~ . - notes - day", frame.assign(notes=None, day=pd.Timestamp(0)))
    assert (len(design.exog), design.n_missing) == (60, 0)


def test_removing_what_is_not_there(build, frame):
    with pytest.raises(ValueError, match="no column 'ID'"):
        build("y ~ . - ID", frame)
    with pytest.warns(DataWarning, match=r"removes C\(g\)"):
        build("y ~ . - C(g)", frame)


@pytest.mark.parametrize(
    "name", ["my x", "2nd", "âge", "class", 7, "a.b", "a-b", "it's", "C", "# n"]
)
def test_unusual_names(build, frame, name):
    data = frame[["y", "x"]].rename(columns={"x": name})
    assert build("y ~ .", data).names == ["Intercept", str(name)]
    for term in (f"Q({name!r})", f"`{name}`", f"I(Q({name!r}) * 1)"):
        assert_array_equal(build(f"y ~ {term}", data).exog[:, 1], frame.x)


def test_dotted_names_work_as_in_r(build, pbc):
    design = build("time ~ alk.phos + log(alk.phos)", pbc)
    assert_allclose(np.log(design.exog[:, 1]), design.exog[:, 2])


def test_many_terms(build):
    cells = np.random.default_rng(0).normal(size=(30, 10_001))
    data = pd.DataFrame(cells).add_prefix("v")
    data.iloc[3, 9_000] = np.nan
    design = build("v5 ~ .", data)
    assert_array_equal(design.exog[:, 1:], data.drop(columns="v5", index=3))
    assert design.names[1:] == [name for name in data if name != "v5"]
    spelt = build("v0 ~ " + " + ".join(data.columns[1:1201]), data)
    assert_array_equal(spelt.exog[:, 1:], cells[:, 1:1201])


def test_variables_and_functions_of_the_caller(build, frame):
    power, exp, C = 2, 3.0, 1.0  # noqa: F841
    extra = np.arange(60.0)
    matrix = np.column_stack([extra, -extra])  # noqa: F841
    frame.loc[0, "x"] = np.nan
    design = build("y ~ I(x ** power) + exp(z) + extra + matrix + factor(h) + C(flag)", frame)
    expected = np.column_stack([frame.x**2, np.exp(frame.z), extra, extra, -extra])
    assert_allclose(design.exog[:, 3:], expected[1:])


def test_arithmetic_does_not_depend_on_dtype(build):
    data = pd.DataFrame({"y": [1, 2], "a": np.array([200, 3], "uint8"), "p": True, "q": True})
    design = build("y ~ 0 + I(a ** 9) + I(a - 4) + I(p + q) + I(-p)", data)
    assert_allclose(design.exog, [[200.0**9, 196, 2, -1], [3.0**9, -1, 2, -1]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + z", "needs a response"),
        ("y ~ x ~ z", "one '~'"),
        ("y + ~ x", "lacks a column"),
        ("y ~ x # + z", "cannot hold '#'"),
        ("y ~ I(1 < x < 5)", "Join comparisons"),
        ("y ~ x +", "lacks a term at its end"),
        ("y ~ (x + z", "brackets"),
        ("y ~ (x) z", "lacks an operator"),
        ("y ~ x z", "Cannot read 'x z'"),
        ("y ~ x ** 2", r"I\(x\*\*2\)"),
        ("y ~ 2 * x", "number 2"),
        ("y ~ x + (1 | g)", "no random effects"),
        ("y ~ ploy(x, 2)", r"calls ploy\(\).*poly"),
        ("y ~ log(g)", "'g' holds labels"),
        ("y ~ sqrt(x, z)", "takes 1 input, and NumPy would overwrite"),
        ("y ~ np.maximum(x, z, k)", "nest the calls"),
        ("y ~ np.add(*[x, z, x])", "takes 2 inputs"),
        ("y ~ exp(x, out=z)", "cannot take out="),
        ("y ~ np.cumsum(x, out=z)", "cannot take out="),
        ("y ~ np.log(z, where=z > 0)", "np.where"),
        ("y ~ log(x, 0)", "not finite"),
        ("y ~ log(x, 1)", "not finite"),
        ("y ~ x + id", "no column 'id'"),
        ("y ~ y + x", "also a term"),
        ("y ~ 0", "no column to fit"),
        ("y ~ x.mean()", "one value for each"),
        ("y ~ x.sort_values()", "reorders"),
        ("y ~ C(g, Treatment('q'))", "baseline 'q'"),
        ("y ~ C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("y ~ C(g, 'a')", "Treatment"),
        ("y ~ x + strata(g)", "needs a Cox model"),
        ("y ~ x:offset(z)", "interaction"),
        ("y ~ x - offset(z)", "minus"),
        ("y ~ cluster(g) + cluster(h) + cluster(x)", "two"),
        ("y + x + z ~ g", "3 parts"),
        ("y ~ I(g == 1)", "text never equals a number"),
        ("y ~ I(k == '1')", "text never equals a number"),
        ("y ~ I(g == 'A')", "only in case"),
        ("y ~ g.isin(['q'])", "no row has 'q'"),
    ],
)
def test_mistakes_are_explained(build, frame, formula, message):
    with pytest.raises(ValueError, match=message):
        build(formula, frame)


def test_the_base_of_a_logarithm(build, frame):
    frame["b"] = frame.k + 2.0
    before = frame.copy()
    design = build("y ~ 0 + log(x, b) + np.log(x, base=b) + log(x, 2) + log(x, 10) + b", frame)
    rows = zip(frame.x, frame.b, strict=True)
    expected = [[*(math.log(x, base) for base in (b, b, 2, 10)), b] for x, b in rows]
    assert_allclose(design.exog, expected)
    assert_allclose(design.encoder.encode(frame, range(5), rows={}, needs=[]).exog, expected)
    pd.testing.assert_frame_equal(frame, before)


def test_code_cannot_change_the_data(build, frame):
    def spoil(values):
        values[:] = 1.0
        return values

    extra, matrix = np.arange(60.0), np.zeros((60, 2))
    before = frame.copy()
    build("y ~ spoil(x) + spoil(extra) + spoil(matrix)", frame)
    pd.testing.assert_frame_equal(frame, before)
    assert (extra.sum(), matrix.sum()) == (1770, 0)


def test_column_named_like_the_intercept(build, frame):
    with pytest.raises(ValueError, match="two columns named 'Intercept'"):
        build("y ~ .", frame.assign(Intercept=1.0))


@pytest.mark.parametrize("term", ["site", "C(code)"])
def test_the_size_limit_counts_what_is_stored(build, term):
    code = np.arange(1_000_000) % 100_000
    data = pd.DataFrame({"y": 1.0, "code": code, "site": pd.Categorical(code)})
    assert build(f"y ~ {term}", data).exog.nnz == 1_999_990
    with pytest.raises(ValueError, match="alone has 99,999 columns") as error:
        build("y ~ C(code, Sum)", data)
    assert "C(code, Sum)" in str(error.value)


def test_too_many_interactions_are_refused(build):
    with pytest.raises(ValueError, match="Cross fewer"):
        build("v0 ~ .**2", pd.DataFrame(np.ones((3, 5000))).add_prefix("v"))

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from penreg.design import from_arrays
from penreg.exceptions import DataWarning

FORMULA = "y ~ x + g + flag + C(k) + log(x):h + I(g == 'a'):z + I(~flag):z"


@pytest.mark.parametrize("gap", [False, True])
@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        *[("x", t) for t in ("Float64", "float32", "object", "double[pyarrow]", Decimal, str)],
        *[("k", t) for t in ("Int64", "UInt8", "float64", "object", "int32[pyarrow]", "category")],
        *[("g", t) for t in ("string", "category", "string[pyarrow]", "large_string[pyarrow]")],
        *[("flag", t) for t in ("boolean", "object", "bool[pyarrow]")],
        ("y", "Float64"),
    ],
)
def test_dtype_does_not_matter(build, frame, column, dtype, gap):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    data = frame.copy()
    if isinstance(dtype, str):
        data[column] = data[column].astype(dtype)
    else:
        data[column] = data[column].map(lambda value: dtype(str(value)))
    if gap:
        data.loc[4, column] = pd.NA if data[column].dtype == object else None
    before = data.copy()
    got, expected = build(FORMULA, data), build(FORMULA, frame.drop(index=[4] * gap))
    assert (got.names, got.n_missing) == (expected.names, gap)
    assert_allclose(got.exog, expected.exog, rtol=1e-6)
    new = expected.encoder.encode(data, range(len(got.names)), rows={}, needs=[])
    assert_allclose(np.delete(new.exog, [4] * gap, axis=0), expected.exog, rtol=1e-6)
    assert np.isnan(new.exog[4]).all() == (gap and column != "y")
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("kind", ["polars", "pyarrow", "dict", "records"])
def test_other_frames(build, frame, kind):
    columns = frame.to_dict("list")
    for row, name in enumerate(["x", "g", "flag", "k"]):
        columns[name][row] = None
    if kind == "polars":
        pl = pytest.importorskip("polars")
        data = pl.DataFrame(
            columns, schema_overrides={"g": pl.Categorical, "h": pl.Enum(["u", "v"])}
        )
    elif kind == "pyarrow":
        data = pytest.importorskip("pyarrow").table(columns)
    else:
        data = columns if kind == "dict" else pd.DataFrame(columns).to_dict("records")
    got, expected = build(FORMULA, data), build(FORMULA, frame[4:])
    assert got.names == expected.names
    assert_array_equal(got.exog, expected.exog)
    new = got.encoder.encode(data, range(len(got.names)), rows={}, needs=[])
    assert_array_equal(new.exog[4:], expected.exog)
    assert new.index is None and np.isnan(new.exog[:4]).all()


@pytest.mark.parametrize(
    ("values", "success"),
    [
        ([False, True], "True"),
        ([0, 1], None),
        (["0", "1"], None),
        (["no", "yes"], "yes"),
        (["no", "Yes"], "Yes"),
        ([" no", " yes"], "yes"),
        (pd.Categorical(["well", "ill"], ["well", "unused", "ill"]), "ill"),
        (pd.array([False, True], "boolean"), "True"),
    ],
)
def test_two_level_responses(build, frame, values, success):
    data = frame.assign(y=pd.Series(values).iloc[frame.flag.astype(int)].array)
    for design in (build("y ~ x", data), from_arrays(data.y, data[["x"]], rows={})):
        assert_array_equal(design.response, frame.flag.astype(float))
        assert (design.success, design.response_name) == (success, "y")


@pytest.mark.parametrize("levels", [["Yes", "yes ", "No"], ["Yes", "yes"], ["a", "b", "c"]])
def test_other_text_responses_list_their_levels(build, frame, levels):
    with pytest.raises(ValueError, match="two distinct levels") as error:
        build("y ~ x", frame.assign(y=np.resize(levels, 60)))
    assert all(repr(level) in str(error.value) for level in levels)


@pytest.mark.parametrize("left", ["k + m", "cbind(k, m)", "k + I(5 - k)"])
def test_successes_and_failures(build, frame, left):
    design = build(f"{left} ~ x", frame.assign(m=5 - frame.k))
    assert_array_equal(design.response, np.column_stack([frame.k, 5 - frame.k]))


def test_levels_that_differ_in_case_or_spaces(build, frame):
    with pytest.warns(DataWarning, match="'A', 'a'"):
        assert len(build("y ~ g", frame.assign(g=["a", "A", "b"] * 20)).names) == 3
    with pytest.warns(DataWarning, match="'a', 'a '"):
        assert build("y ~ g", frame.assign(g=["a", "a ", "b"] * 20)).names[1:] == ["g[T.b]"]
    with pytest.warns(DataWarning, match="look like missing values: 'nan'"):
        build("y ~ g", frame.assign(g=["a", "nan", "b"] * 20))
    with pytest.warns(DataWarning, match="single level 'a'"):
        assert build("y ~ g + x", frame.assign(g="a")).names == ["Intercept", "x"]


@pytest.mark.parametrize(
    "formula", ["y ~ x", "y ~ log(x)", "y ~ I(x > 3)", "x ~ y", "y ~ offset(x)"]
)
@pytest.mark.parametrize(
    ("spell", "message"),
    [
        (lambda v: str(v).replace(".", ","), "decimal=','"),
        (lambda v: f"{v * 1000:,.1f}", "thousands=','"),
        (lambda v: f"{v:.0f}%", "symbols"),
        (lambda v: f"{v} kg", "units"),
        (lambda v: "n/a" if v > 8.5 else v, "'n/a'.*na_values"),
        (lambda v: "<2" if v < 2 else str(v), "'<2'"),
    ],
)
def test_measurements_read_as_text(build, frame, formula, spell, message):
    with pytest.raises(ValueError, match=f"'x'.*{message}"):
        build(formula, frame.assign(x=frame.x.map(spell)))


def test_text_with_one_reading_is_read(build, frame):
    padded = frame.assign(x=frame.x.map(" {} ".format), k=frame.k.map(" {}".format))
    padded.loc[0, "x"] = "  "
    assert_array_equal(build("y ~ x + k", padded).exog, build("y ~ x + k", frame[1:]).exog)


def test_whole_numbers_as_text_are_questioned(build, frame):
    data = frame.assign(k=frame.k.astype(str), age=np.arange(20, 80).astype(str))
    with pytest.raises(ValueError, match="amounts or category codes"):
        build("y ~ k", data)
    assert build("y ~ C(k)", data).names == build("y ~ C(k)", frame).names
    with pytest.warns(DataWarning, match="read as numbers"):
        assert_array_equal(build("y ~ age", data).exog[:, 1], np.arange(20, 80))


@pytest.mark.parametrize("term", ["age", "log(age)", "I(age * x)"])
@pytest.mark.parametrize("name", ["Age", "age ", "\ufeffage", "ï»¿age"])
def test_near_match_is_offered(build, frame, name, term):
    age = np.ones(60)  # noqa: F841  It must not stand in for the column.
    with pytest.raises(ValueError, match="Did you mean") as error:
        build(f"y ~ {term}", frame.rename(columns={"k": name}))
    assert repr(name) in str(error.value)


@pytest.mark.parametrize("formula", ["y ~ x", "y ~ .", "y ~ log(x)", "x ~ y"])
def test_duplicate_names(build, frame, formula):
    with pytest.raises(ValueError, match="more than one column named 'x'"):
        build(formula, frame.rename(columns={"z": "x"}))


@pytest.mark.parametrize(
    "convert", [lambda d: d, lambda d: d.date, lambda d: d.astype(str), lambda d: d.to_period()]
)
def test_dates_must_be_converted(build, frame, convert):
    with pytest.raises(ValueError, match=r"'day' holds dates.*dt\.days"):
        build("y ~ .", frame.assign(day=convert(pd.date_range("2020", periods=60))))


def test_parts_of_dates_can_be_terms(build, frame):
    data = frame.assign(day=pd.date_range("2020", periods=60))
    assert build("y ~ C(day.dt.month)", data).exog[:, 1].sum() == 29


def test_text_identifier_under_dot(build, frame):
    data = frame.assign(subject=[f"s{i}" for i in range(60)])
    with pytest.raises(ValueError, match=r"'\. - subject'"):
        build("y ~ .", data)
    with pytest.warns(DataWarning, match="like an identifier"):
        build("y ~ .", data.replace("s1", "s0"))


def test_empty_rows_and_columns(build, frame):
    assert build("y ~ .", frame.reindex(range(63))).n_missing == 3
    for empty in (np.nan, None, ""):
        with pytest.raises(ValueError, match="'notes' is empty"):
            build("y ~ .", frame.assign(notes=empty))


@pytest.mark.parametrize(
    ("formula", "value", "name"),
    [
        ("y ~ .", np.inf, "'x'"),
        ("y ~ x:g", np.inf, "x:g"),
        ("y ~ np.log(x)", 0, r"np.log\(x\)"),
        ("y ~ sqrt(x)", -1, r"sqrt\(x\)"),
        ("y ~ center(log(x))", 0, r"center\(log\(x\)\)"),
        ("y ~ offset(log(x))", 0, r"log\(x\)"),
        ("log(x) ~ y", -1, r"log\(x\)"),
    ],
)
def test_infinite_values_name_term_and_row(build, frame, formula, value, name):
    frame.loc[7, "x"] = value
    with pytest.raises(ValueError, match=f"{name}.* is not finite.* row 7"):
        build(formula, frame)


def pad(text):
    return text.replace(",", " , ")


def pad_cells(text):
    header, body = text.split("\n", 1)
    return f"{header}\n{pad(body)}"


SAVED = {
    "byte-order mark": (lambda text: "\ufeff" + text, None),
    "windows lines": (lambda text: text.replace("\n", "\r\n"), None),
    "empty rows": (lambda text: text + ("," * text.split()[0].count(",") + "\n\n") * 3, None),
    "padded cells": (pad_cells, None),
    "padded names": (pad, "differ only in case, spaces"),
    "upper case": (str.upper, "differ only in case, spaces"),
    "semicolons": (lambda text: text.replace(",", ";"), "sep=';'"),
    "tabs": (lambda text: text.replace(",", "\t"), r"sep='\\t'"),
    "title": (lambda text: "Study data\n" + text, "skiprows"),
    "wide title": (
        lambda text: "Study" + "," * text.split()[0].count(",") + "\n" + text,
        "skiprows",
    ),
}
STUDIES = {"births": "low ~ . - bwt", "pbc": "Surv(time, status == 2) ~ . - id"}


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("study", STUDIES)
def test_files_as_people_save_them(build, request, study, form):
    text = request.getfixturevalue(study).to_csv(index=False, lineterminator="\n")
    change, message = SAVED[form]
    data = pd.read_csv(io.BytesIO(change(text).encode()))
    if message:
        with pytest.raises(ValueError, match=message):
            build(STUDIES[study], data)
    else:
        got, clean = (
            build(STUDIES[study], data),
            build(STUDIES[study], pd.read_csv(io.StringIO(text))),
        )
        assert got.names == clean.names
        assert_allclose(got.exog, clean.exog)
        assert_array_equal(got.response, clean.response)


def test_decimal_commas(build, pbc):
    text = pbc.to_csv(index=False, sep=";", decimal=",")
    with pytest.raises(ValueError, match="decimal=','"):
        build(STUDIES["pbc"], pd.read_csv(io.StringIO(text), sep=";"))
    with pytest.raises(ValueError, match="sep=';'"):
        build(STUDIES["pbc"], pd.read_csv(io.StringIO(text), on_bad_lines="skip"))


def test_saved_index_and_repeated_header_names(build, births):
    with pytest.warns(DataWarning, match="'Unnamed: 0'.*index_col=0"):
        build("low ~ .", pd.read_csv(io.StringIO(births.to_csv())))
    twice = births[["low", "age", "low"]].to_csv(index=False)
    with pytest.warns(DataWarning, match=r"'low\.1'"):
        build("low ~ .", pd.read_csv(io.StringIO(twice)))


@pytest.mark.parametrize("twin", ["café.", "cafe\u0301", "\x1b[1mcafé\x1b[0m", '"café"'])
def test_levels_that_differ_in_stray_marks(build, frame, twin):
    with pytest.warns(DataWarning, match="stray marks"):
        build("y ~ g", frame.assign(g=["café", twin, "tea"] * 20))


def test_signs_tell_levels_apart(build, frame):
    assert len(build("y ~ g", frame.assign(g=["A+", "A-", "A"] * 20)).names) == 3


def test_row_of_units(build):
    data = pd.read_csv(io.StringIO("y,x\n,kg\n1,5\n2,7\n4,9\n"))
    with pytest.raises(ValueError, match=r"'x' should hold numbers.*'kg'"):
        build("y ~ x", data)


def test_row_of_totals(build, frame):
    data = frame[["y", "x", "z"]].copy()
    data.loc[60] = data.sum()
    with pytest.warns(DataWarning, match="row of totals"):
        build("y ~ .", data)


@pytest.mark.parametrize("study", STUDIES)
def test_rows_that_end_with_a_separator(build, request, study):
    header, *lines = request.getfixturevalue(study).to_csv(index=False).split()
    data = pd.read_csv(io.StringIO(header + "\n" + ",\n".join(lines) + ",\n"))
    with pytest.warns(DataWarning, match="index_col=False"):
        build(f"{data.columns[0]} ~ 1", data)


def test_a_sum_in_a_comparison_is_one_response(build, frame):
    assert_array_equal(build("k + x > 6 ~ z", frame).response, frame.k + frame.x > 6)

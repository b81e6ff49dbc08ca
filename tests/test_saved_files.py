"""Files as people save them, read with plain `read_csv`, give the clean fit or name the cause."""

import io
from functools import cache

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import penreg
from penreg.exceptions import DataWarning

STUDIES = {
    "birthwt": (penreg.PenalizedGLM, "low ~ . - bwt"),
    "birthwt robust": (penreg.PenalizedRLM, "bwt ~ . - low"),
    "pbc": (penreg.PenalizedCoxPH, "Surv(time, status == 2) ~ . - id"),
}
pytestmark = pytest.mark.parametrize("study", STUDIES)


def load(study):
    return penreg.datasets.load(study.split()[0])


def saved(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def read(text, **options):
    return pd.read_csv(io.BytesIO(text.encode()), **options)


def fit(study, data):
    cls, formula = STUDIES[study]
    return cls.from_formula(formula, data).fit("lasso")


@cache
def clean(study):
    return fit(study, read(saved(load(study))))


def assert_clean(study, data):
    res, expected = fit(study, data), clean(study)
    assert res.nobs == expected.nobs
    assert_allclose(res.params[expected.params.index], expected.params, rtol=1e-6)
    assert_allclose(expected.predict(data).dropna(), res.predict(data).dropna(), rtol=1e-6)


def empty_row(frame):
    return "," * (frame.shape[1] - 1) + "\n"


def padded_cells(frame):
    header, body = saved(frame).split("\n", 1)
    return f"{header}\n{body.replace(',', ' , ')}"


HARMLESS = {
    "byte-order mark": lambda d: "\ufeff" + saved(d),
    "windows lines": lambda d: saved(d, lineterminator="\r\n"),
    "all quoted": lambda d: saved(d, quoting=1),
    "NA for gaps": lambda d: saved(d, na_rep="NA"),
    "padded cells": padded_cells,
    "empty rows": lambda d: (
        saved(d[:9]) + empty_row(d) + "\n" + saved(d[9:], header=False) + empty_row(d)
    ),
    "columns reversed": lambda d: saved(d[d.columns[::-1]]),
}
# How the file is written, what the error must say, and the reading that then gives the clean fit.
REFUSED = {
    "semicolons": (lambda d: saved(d, sep=";"), "sep=';'", lambda t: read(t, sep=";")),
    "tabs": (lambda d: saved(d, sep="\t"), r"sep='\\t'", lambda t: read(t, sep="\t")),
    "title": (lambda d: "Study data\n" + saved(d), "skiprows", lambda t: read(t, skiprows=1)),
    "title in a cell": (
        lambda d: "Study data" + empty_row(d) + saved(d),
        "skiprows",
        lambda t: read(t, skiprows=1),
    ),
    "padded names": (
        lambda d: saved(d.rename(columns=" {} ".format)),
        "differ only in case, spaces",
        lambda t: read(t).rename(columns=str.strip),
    ),
    "upper-case names": (
        lambda d: saved(d.rename(columns=str.upper)),
        "differ only in case, spaces",
        lambda t: read(t).rename(columns=str.lower),
    ),
    "trailing separator": (
        lambda d: saved(d, lineterminator=",\n"),
        r"'Unnamed: \d+' is empty.*dropna",
        lambda t: read(t).dropna(axis=1, how="all"),
    ),
    "quoted decimal commas": (
        lambda d: saved(d.astype({"age": float}), decimal=","),
        "decimal=','",
        lambda t: read(t, decimal=","),
    ),
}


@pytest.mark.parametrize("form", HARMLESS)
def test_the_clean_result(study, form):
    assert_clean(study, read(HARMLESS[form](load(study))))


@pytest.mark.parametrize("form", REFUSED)
def test_an_error_whose_advice_works(study, form):
    write, message, read_again = REFUSED[form]
    text = write(load(study))
    with pytest.raises(ValueError, match=message):
        fit(study, read(text))
    assert_clean(study, read_again(text))


def test_semicolons_with_decimal_commas(study):
    text = saved(load(study).astype({"age": float}), sep=";", decimal=",")
    # The commas may make ragged rows, at which pandas itself stops.
    with pytest.raises(ValueError, match=r"sep=';'|Error tokenizing"):
        fit(study, read(text))
    with pytest.raises(ValueError, match="decimal=','"):
        fit(study, read(text, sep=";"))
    assert_clean(study, read(text, sep=";", decimal=","))


def test_an_index_column(study):
    text = saved(load(study), index=True)
    cls, formula = STUDIES[study]
    with pytest.warns(DataWarning, match="index_col=0"):
        cls.from_formula(formula, read(text))
    assert_clean(study, read(text, index_col=0))


def test_a_level_in_another_letter_case(study):
    data = read(saved(load(study)))
    column = "sex" if study == "pbc" else "race"
    data.loc[:20, column] = data[column].str.upper()
    cls, formula = STUDIES[study]
    with pytest.warns(DataWarning, match=f"'{column}'.*differ only in case"):
        cls.from_formula(formula, read(saved(data)))

"""R's functions and operators in formulas, against R's own fits."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import reference

import penreg
from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import DataWarning

R = reference("formulas")
PBC = penreg.datasets.load("pbc").assign(
    sex=lambda d: d.sex.astype(str).astype("category"),
    floored=lambda d: d.bili.clip(lower=0.7),
    capped=lambda d: d.age.clip(upper=66),
    zeros=lambda d: (d.bili - 1.2).clip(lower=0),
)
NEW = PBC.iloc[[1, 2, 13, 319, 399]].assign(age=[20, 41, 55, 62, 95])


def fit(right, data=PBC, **arguments):
    return PenalizedGLM.from_formula(f"albumin ~ {right}", data, **arguments).fit(lam=0)


def column(code, data=PBC):
    return PenalizedGLM.from_formula(f"albumin ~ {code}", data).exog[:, 1]


def reloaded(res):
    res.save(file := io.BytesIO(), remove_data=True)
    return penreg.load(io.BytesIO(file.getvalue()))


@pytest.mark.filterwarnings("ignore:A spline was fitted")
@pytest.mark.parametrize("right", R)
def test_fits_and_predictions_equal_r(right):
    expected = R[right]
    data = PBC.head(expected.get("rows", len(PBC)))
    res = fit(right, data)
    assert res.nobs == expected["nobs"]
    assert_allclose(res.llf, expected["llf"], rtol=1e-8)
    if len(expected["params"]):
        assert_allclose(res.params, expected["params"], rtol=1e-6, atol=1e-10)
    for each in (res, reloaded(res)):
        if len(expected["predicted"]):
            wanted = [np.nan if value == "NA" else float(value) for value in expected["predicted"]]
            assert_allclose(each.predict(NEW), wanted, rtol=1e-7)
        for label in res.fittedvalues.index[
            [0, 5, -1]
        ]:  # a row alone is coded as it was in training
            assert_allclose(each.predict(data.loc[[label]]), res.fittedvalues[label], rtol=1e-10)


@pytest.mark.parametrize("right", [r for r in R if re.match(r"cut\(|interaction", r)])
def test_levels_are_named_as_in_r(right):
    ours = [re.sub(r".*\[T\.(.*)\]$", r"\1", name) for name in fit(right).params.index[1:]]
    theirs = R[right]["names"][1:]
    assert "FALSE)" in right[-6:] or all(map(str.endswith, theirs, ours))


@pytest.mark.parametrize("spline", ["bs(age, df=4)", "ns(age, 3)", "rcs(age, 4)"])
def test_a_spline_warns_outside_its_range(spline):
    res = fit(spline)
    with pytest.warns(DataWarning, match="gets 2 value.s. outside"):
        assert np.isfinite(res.predict(NEW)).all()


@pytest.mark.parametrize("term", ["poly(age, 2)", "ns(age, 3)", "rcs(age, 4)", "cut(age, 3)"])
def test_counted_rows_give_the_columns_of_repeated_ones(term):
    data = PBC.head(70).assign(count=np.arange(70) % 4)
    repeated = data.loc[data.index.repeat(data["count"])].sample(frac=1, random_state=0)
    assert_allclose(fit(term, data, freq_weights="count").params, fit(term, repeated).params)


def test_the_users_names_win():
    def poly(x, degree):
        return x ** (degree + 1)

    data = PBC.assign(c=PBC.bili, TRUE=PBC.age, cut=PBC.edema)
    model = PenalizedGLM.from_formula("albumin ~ poly(age, 2) + I(TRUE * c) + log1p(cut)", data)
    assert_allclose(model.exog[:, 1:].T, [PBC.age**3, PBC.age * PBC.bili, np.log1p(PBC.edema)])
    assert_array_equal(column("I(c %in% c(1.1, 1.4))", data), PBC.bili.isin([1.1, 1.4]))


@pytest.mark.parametrize(
    ("code", "values"),
    [
        ("I((age > 50) ^ (bili > 2))", (PBC.age > 50) ^ (PBC.bili > 2)),
        ("I(old ^ ill)", (PBC.age > 50) ^ (PBC.bili > 2)),
        ("I(time.astype(int) & 4 > 0)", PBC.time & 4 > 0),
        ("I(time.astype(int)^2)", PBC.time**2),
        ("I((age > 50) & ~ill)", (PBC.age > 50) & (PBC.bili <= 2)),
        ("I(age > 50 & ill)", (PBC.age > 50) & (PBC.bili > 2)),
        ("I(sex.map({'f': 1, 'm':2}).astype(float) % 2)", PBC.sex == "f"),
        ("I(sex.astype(str) + '^!' == 'f^!')", PBC.sex == "f"),
    ],
)
def test_python_keeps_its_meaning_where_it_had_one(code, values):
    assert_array_equal(column(code, PBC.assign(old=PBC.age > 50, ill=PBC.bili > 2)), values)


def test_r_in_the_response_the_subset_and_an_offset():
    ours = "Surv(time, status %in% c(1, 2) & time < 3000) ~ age + offset(0.01 * bili^(1 + 1))"
    plain = "Surv(time, (status > 0) & (time < 3000)) ~ age + offset(0.01 * bili**2)"
    first = PenalizedCoxPH.from_formula(ours, PBC, subset="age > 35 & !is.na(trt)")
    second = PenalizedCoxPH.from_formula(plain, PBC[(PBC.age > 35) & PBC.trt.notna()])
    assert_allclose(first.fit(lam=0).params, second.fit(lam=0).params)


def test_a_value_outside_the_breaks_loses_its_row():
    with pytest.warns(DataWarning, match="Those rows were dropped"):
        res = fit("cut(age, c(30, 50, 70))")
    assert res.nobs == PBC.age.between(30, 70).sum()
    assert_array_equal(np.isnan(res.predict(NEW)), [True, False, False, False, True])


@pytest.mark.parametrize(
    ("right", "said"),
    [
        ("s(age)", r"Use ns\(x, 4\)"),
        ("as.ordered(stage)", "ordered=True"),
        ("(1 | id)", "no random effects"),
        ("(age | stage)", "no random effects"),
        ("poly(edema, 3)", "below the 3 distinct"),
        ("poly(age, bili, degree=2)", "poly"),
        ("relevel(factor(stage), ref='7')", "none of the levels"),
        ("relevel(stage, ref=2)", "ref='2'"),
        ("factor(stage, labels=c('a', 'b'))", "needs levels="),
        ("cut(age, c(0, 50, 50))", "must differ"),
        ("I(sex %in% c('F', 'x'))", "differs from"),
        ("I(stage %in% status)", "takes constants"),
        ("rcs(edema, 4)", "three distinct knots"),
        ("ns(age, 1000000000)", "lower its df"),
        ("log(cut)", "no column 'cut'"),
    ],
)
def test_a_mistake_says_what_to_type(right, said):
    with pytest.raises(ValueError, match=said):
        fit(right)


def test_code_may_be_named_with_other_spaces():
    model = PenalizedGLM.from_formula("albumin ~ ns(age,2) + I(bili^2)", PBC)
    assert len(model.fit(lam=100, unpenalized=["ns(age,2)", "I(bili^2)"]).selected) == 3


NULL_MODELS = {
    "gaussian": lambda: PenalizedGLM.from_formula("albumin ~ 1", PBC),
    "binomial": lambda: PenalizedGLM.from_formula("status == 2 ~ 1", PBC),
    "offset": lambda: PenalizedGLM.from_formula(
        "status ~ offset(log(time))", PBC, family="poisson"
    ),
    "negative binomial": lambda: PenalizedGLM.from_formula(
        "time ~ 1", PBC, family="negative_binomial"
    ),
    "huber": lambda: PenalizedRLM.from_formula("albumin ~ 1", PBC),
    "lad": lambda: PenalizedRLM.from_formula("albumin ~ 1", PBC, M="lad"),
    "cox": lambda: PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ 1", PBC),
    "strata": lambda: PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ strata(sex)", PBC),
}


@pytest.mark.parametrize("name", NULL_MODELS)
def test_a_model_without_terms(name):
    model = NULL_MODELS[name]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", penreg.exceptions.OverdispersionWarning)
        fits = [model.fit(), model.fit(lam=0), model.fit("alasso", tune="cv"), model.fit_subset()]
        fits += [fits[0].refit(), reloaded(fits[0]), model.fit("ridge"), model.fit_path().select()]
        for res in fits:
            assert res.selected == [] and "0 of 0" in str(res.summary())
            assert_allclose(res.llf, fits[0].llf, rtol=1e-6)
            assert np.isfinite(res.predict(NEW)).all()
        assert str(fits[0].debias().summary()) and str(fits[0].bootstrap(5).summary())


def test_the_null_cox_model_is_that_of_a_dropped_column():
    null = NULL_MODELS["cox"]().fit()
    dropped = PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ age", PBC).fit(lam=10)
    assert_allclose(null.llf, dropped.llf)
    pd.testing.assert_frame_equal(null.predict_survival(NEW), dropped.predict_survival(NEW))

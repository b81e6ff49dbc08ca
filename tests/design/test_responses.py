"""Responses that are not the one meant, and whether the advice about them works."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.discrete.conditional_models import ConditionalLogit

from penreg import PenalizedConditionalLogit, PenalizedCoxPH, PenalizedGLM
from penreg.exceptions import DataWarning


def advice(after, function, *arguments, **options):
    with pytest.raises(ValueError, match=after) as error:
        function(*arguments, **options)
    return str(error.value).partition(after)[2].removesuffix(".")


@pytest.fixture
def matched():
    case = np.tile([1, 0, 0], 50)
    x = np.random.default_rng(0).normal(size=150) + case
    return pd.DataFrame({"case": case, "x": x, "set": np.repeat(np.arange(50), 3)})


def conditional_logit(data):
    return ConditionalLogit(data.case, data[["x"]], groups=data.set).fit(method="newton").params


@pytest.mark.parametrize(
    ("formula", "change"),
    [
        ("case ~ x + strata(set)", lambda v: v),
        ("case ~ . + strata(set)", lambda v: v == 1),
        ("Surv(case) ~ x + strata(set)", lambda v: v.astype(float)),
        ("case ~ x + strata(set)", lambda v: v.astype(str)),
        ("case ~ x + strata(set)", lambda v: v.astype("category")),
        ("case ~ x + strata(set)", lambda v: v.map({1: "case", 0: "control"})),
        ("case == 2 ~ x + strata(set)", lambda v: v + 1),
    ],
)
def test_matched_sets_typed_as_for_clogit(matched, formula, change):
    data = matched.assign(case=change(matched.case))
    right = advice("PenalizedConditionalLogit, with ", PenalizedCoxPH.from_formula, formula, data)
    res = PenalizedConditionalLogit.from_formula(right, data).fit(lam=0)
    assert_allclose(res.params, conditional_logit(matched), rtol=1e-5)


def test_matched_sets_as_arrays(matched):
    given = {"endog": matched.case, "exog": matched[["x"]], "sets": matched.set}
    call = advice(
        "matched sets, use ", PenalizedCoxPH, matched.case, matched[["x"]], strata=matched.set
    )
    model = eval(call, {"PenalizedConditionalLogit": PenalizedConditionalLogit, **given})
    assert_allclose(model.fit(lam=0).params, conditional_logit(matched), rtol=1e-5)


def test_times_of_0_and_1_with_an_event(build, matched):
    data = matched.assign(event=1)
    assert build("Surv(case, event) ~ x", data).response.sum() == 50
    assert build("case ~ x", data, survival=True, status=data.event).response.sum() == 50


@pytest.mark.parametrize(
    ("left", "name", "levels"),
    [
        ("kind", "kind", ["a", "b", "c"]),
        ("Q('my kind')", "my kind", ["a", "b", "c"]),
        ("class", "class", ["a", "b", "c"]),
        ("C(kind)", "kind", [1, 2, 3]),
        ("kind.str.upper()", "kind", ["a", "b", "c"]),
    ],
)
def test_three_classes(frame, left, name, levels):
    data = frame.assign(**{name: levels * 20})
    left = advice("make the response ", PenalizedGLM.from_formula, f"{left} ~ x", data)
    model = PenalizedGLM.from_formula(f"{left} ~ x", data)
    assert_array_equal(model.endog, [0, 0, 1] * 20)
    assert "binomial" in str(model.fit().summary())


def test_three_classes_as_an_array(frame):
    endog = ["a", "b", "c", None] * 15
    code = advice("make the response ", PenalizedGLM, endog, frame.x)
    model = PenalizedGLM(eval(code, {"pandas": pd, "endog": endog}), frame.x)
    assert_array_equal(model.endog, [0, 0, 1] * 15)


@pytest.mark.parametrize(
    "formula",
    [
        "Surv(x, flag) ~ z + z:log(x)",
        "Surv(x, flag) ~ z + flag",
        "Surv(x, k == 1) ~ z + C(k)",
        "Surv(x, flag) ~ z + strata(x > 5)",
        "Surv(k / 9, x, flag) ~ z:log(x)",
        "y ~ . + x:y",
        "y ~ I(y > 0)",
        "log(x) ~ x",
        "x ~ z + offset(log(x))",
        "I(y - z) ~ y + z",
        "k + I(5 - k) ~ k",
    ],
)
def test_the_response_on_both_sides(build, frame, formula):
    with pytest.warns(DataWarning, match="on both sides") as caught:
        build(formula, frame)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "formula",
    [
        "I(y - z) ~ z",
        "y ~ . - y",
        "y ~ y.shift(1, fill_value=0)",
        "k + I(x - k + 3) ~ x",
        "Surv(start, x, flag) ~ z + z:start",
        "Surv(start, start + x, flag) ~ z + z:start",
    ],
)
def test_ordinary_overlaps_are_silent(build, frame, formula):
    build(formula, frame.assign(start=frame.k / 9))


def test_the_stop_time_of_rows_cut_at_every_event(build, frame):
    cut = frame.assign(start=frame.k, stop=frame.k + 1)
    build("Surv(start, stop, flag) ~ z + z:log(stop)", cut)
    with pytest.warns(DataWarning, match="let the term use start"):
        build("Surv(start, stop, flag) ~ z + z:log(stop)", cut.assign(start=0))


def test_a_centred_spline_fits_the_curves_of_a_plain_one(frame):
    res = PenalizedGLM.from_formula("y ~ cr(x, df=3, constraints='center')", frame).fit(lam=0)
    basis = np.asarray(patsy.cr(frame.x, df=4))
    assert_allclose(res.predict(frame), basis @ np.linalg.lstsq(basis, frame.y, None)[0], atol=1e-6)


@pytest.mark.parametrize("right", ["x + (z - 1)", "x + (0 + z)"])
def test_the_intercept_is_removed_from_inside_parentheses(build, frame, right):
    assert build(f"y ~ {right}", frame).names == ["x", "z"]
    assert patsy.dmatrix(right, frame).design_info.column_names == ["Intercept", "x", "z"]

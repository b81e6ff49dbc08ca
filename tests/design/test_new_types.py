"""New data take the types of the training columns before a formula's code sees them."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import penreg
from penreg.design import Encoder
from penreg.exceptions import DataWarning

DOSES = ["lo", "mid", "hi"]


@pytest.fixture
def data(frame):
    return frame.assign(
        dose=pd.Categorical(DOSES * 20, DOSES, ordered=True),
        stage=pd.Categorical([3, 1, 2] * 20, [3, 2, 1], ordered=True),
        arm=pd.Categorical(["u", "v"] * 30, ["v", "u"]),
        code=["1", "2", "10"] * 20,
        day=pd.date_range("2020-01-01", periods=60, unit="s"),
        wait=pd.to_timedelta(frame.k, unit="D"),
        big=frame.k * 1000.0,
        key=frame.k + 2**60,
    )


def encode(encoder, data, needs=()):
    return encoder.encode(data, range(len(encoder.names)), rows={}, needs=needs)


def as_text(column):
    return column.astype(str)


def as_category(column):
    return pd.Categorical(column.tolist(), ordered=True)


@pytest.mark.parametrize(
    ("term", "name", "change"),
    [
        ("I(dose >= 'mid')", "dose", as_text),
        ("I(dose >= 'mid')", "dose", as_category),
        ("dose.cat.codes", "dose", as_category),
        ("center(dose.cat.codes)", "dose", as_text),
        ("I(stage > 2)", "stage", lambda v: v.astype(float)),
        ("I(stage > 2)", "stage", as_text),
        ("arm.cat.codes", "arm", as_category),
        ("np.where(flag, x, 0)", "flag", as_text),
        ("I(~flag * x)", "flag", lambda v: v.astype(int)),
        ("k.map({0: 5, 1: 3, 2: 9, 3: 1})", "k", as_text),
        ("I(k.astype(str) == '1')", "k", lambda v: v.astype(float)),
        ("x.clip(2, 5)", "x", as_category),
        ("big.pow(7)", "big", lambda v: v.astype(int)),
        ("C(key)", "key", as_text),
        ("I(code == '10')", "code", lambda v: v.astype(float)),
        ("log(code)", "code", lambda v: v.astype(int)),
        ("day.dt.day", "day", as_text),
        ("day.astype('int64')", "day", lambda v: v.dt.as_unit("ns")),
        ("wait.dt.days", "wait", as_text),
    ],
)
def test_new_rows_are_coded_as_the_training_rows(build, data, term, name, change):
    design = build(f"y ~ {term}", data)
    new = data[1:3].assign(**{name: change(data[name][1:3])})
    for encoder in (design.encoder, Encoder.from_state(design.encoder.state())):
        assert_allclose(encode(encoder, new).exog, design.exog[1:3])


def test_a_gap_among_new_integers(build, data):
    design = build("y ~ 0 + np.where(k.astype(str) == '1', 7, 0)", data)
    assert_array_equal(encode(design.encoder, {"k": [1, None, 2]}).exog[:, 0], [7, np.nan, 0])


def test_offsets_and_strata(build, data):
    design = build("Surv(x, flag) ~ z + offset(1 * (dose > 'lo')) + strata(dose < 'hi')", data)
    new = encode(design.encoder, {"z": 0, "dose": DOSES}, ["offset", "strata"])
    assert (list(new.rows["offset"]), list(new.rows["strata"])) == ([0, 1, 1], [1, 1, 0])


def test_after_saving(data):
    res = penreg.PenalizedGLM.from_formula("y ~ I(dose >= 'mid')", data).fit(lam=0)
    res.save(stream := io.BytesIO())
    low, high = data.y[data.dose == "lo"].mean(), data.y[data.dose != "lo"].mean()
    for fit in (res, penreg.load(io.BytesIO(stream.getvalue()))):
        assert_allclose(fit.predict({"dose": [*DOSES, None]}), [low, high, high, np.nan])


@pytest.mark.parametrize(
    ("term", "new", "message"),
    [
        ("I(dose >= 'mid')", {"dose": "top"}, "not seen: 'top'"),
        ("arm.cat.codes", {"arm": "w"}, "not seen: 'w'"),
        ("np.where(flag, 1, 0)", {"flag": "no"}, "not seen: 'no'"),
        ("I(g == 'a')", {"g": 1}, "held text"),
        ("day.dt.day", {"day": "01/02/2020"}, "to_datetime"),
        ("wait.dt.days", {"wait": 3}, "to_timedelta"),
    ],
)
def test_values_that_cannot_take_the_type(build, data, term, new, message):
    with pytest.raises(ValueError, match=message):
        encode(build(f"y ~ {term}", data).encoder, new)


def test_a_new_label_is_unequal_to_the_old(build, data):
    design = build("y ~ I(arm == 'u')", data)
    assert list(encode(design.encoder, {"arm": ["w", "u"]}).exog[:, 1]) == [0, 1]


def test_a_state_without_types_predicts_as_it_was_fitted(build, data):
    state = build("y ~ 0 + log(x, big + 2) + I(1 * (dose >= 'mid'))", data).encoder.state()
    del state["column_types"]
    old = Encoder.from_state(state)
    assert_allclose(encode(old, data).exog, np.c_[np.log(data.x), data.dose != "lo"])
    with pytest.warns(DataWarning, match="by its spelling"):
        encode(old, data.assign(dose=as_text(data.dose)))


@pytest.mark.parametrize(
    "term", ["I(g >= 'b')", "I('b' < g)", "I(g < h)", "g.between('a', 'b')", "I(code > '1')"]
)
def test_ordering_plain_text_warns(build, data, term):
    with pytest.warns(DataWarning, match="by its spelling") as caught:
        build(f"y ~ {term}", data)
    assert len(caught) == 1


def test_ordering_in_a_subset_and_of_dates(build, data):
    with pytest.warns(DataWarning, match="by its spelling"):
        build("y ~ x", data, subset="g > 'a'")
    design = build("y ~ I(day >= '2020-02-01')", data.assign(day=as_text(data.day)))
    assert design.exog[:, 1].sum() == 29

import copy
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats  # noqa: F401
from scipy.special import expit  # noqa: F401

from penreg.design import Encoder
from penreg.exceptions import DataWarning


def encode(design, data, columns=None, needs=(), encoder=None, **rows):
    columns = range(len(design.names)) if columns is None else columns
    return (encoder or design.encoder).encode(data, columns, rows=rows, needs=needs)


def numeric_array(value):
    assert type(value) is np.ndarray and value.dtype.kind in "fiub"
    return value.tolist()


def test_only_the_asked_terms_are_needed(build, frame):
    design = build("y ~ g + x + log(x):h + z", frame)
    columns = [design.names.index(name) for name in ("log(x):h[v]", "Intercept", "x")]
    new = encode(design, frame[["x", "h"]].assign(g="new")[::-1], columns)
    assert_array_equal(new.exog, design.exog[::-1, columns])
    assert list(new.index) == list(frame.index[::-1])
    assert encode(design, frame[[]], []).exog.shape == (60, 0)
    assert encode(design, frame[:0]).exog.shape == (0, len(design.names))
    with pytest.raises(ValueError, match="no column 'z'"):
        encode(design, frame.drop(columns="z"))


@pytest.mark.parametrize("term", ["g", "C(g)", "x:g"])
def test_unseen_level(build, frame, term):
    with pytest.raises(ValueError, match=r"g.* has levels that the fit has not seen: 'd'"):
        encode(build(f"y ~ {term}", frame), frame.assign(g="d"))


def test_levels_match_by_label_not_by_code(build, frame):
    design = build("y ~ g + C(k) + flag", frame)
    other = frame.assign(
        g=pd.Categorical(frame.g, ["c", "other", "a", "b"]),
        k=frame.k.astype(str),
        flag=frame.flag * 1.0,
    )
    assert_array_equal(encode(design, other).exog, design.exog)


def test_one_row(build, frame):
    design = build("y ~ g + bs(x, df=4) + center(z) + flag + I(h == 'u')", frame)
    for row in (frame[3:4], frame.loc[3], frame.loc[3].to_dict()):
        assert_allclose(encode(design, row).exog, design.exog[3:4])


def test_gaps_stay_in_place(build, frame):
    design = build("y ~ g + bs(x, df=4) + z", frame)
    frame.loc[0, "g"], frame.loc[2, "x"], frame.loc[3, "z"] = None, np.nan, np.nan
    expected = design.exog.copy()
    expected[[0, 2, 3]] = np.nan
    assert_allclose(encode(design, frame).exog, expected)
    assert np.isnan(encode(design, frame.assign(x=None)).exog).all()


def test_bad_new_values(build, frame):
    for formula, x, message in [
        ("y ~ log(x)", -1, r"log\(x\) is not finite"),
        ("y ~ x", np.inf, "'x' is not finite"),
        ("y ~ x", "1,5", "'x' should hold numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            encode(build(formula, frame), frame.assign(x=x))


@pytest.mark.parametrize("term", ["I(x - x.mean())", "I(x > np.median(x))", "x.rank()"])
def test_terms_that_mix_rows_warn(build, frame, term):
    with pytest.warns(DataWarning, match="depends on other rows"):
        encode(build(f"y ~ {term}", frame), frame[:5])


def test_exposure_and_offset_come_from_the_new_data(build, frame):
    design = build("k ~ g + offset(2 * z)", frame, exposure="x")
    new = encode(design, frame[:4], needs=["offset", "exposure"])
    assert_array_equal(new.rows["offset"], 2 * frame.z[:4])
    assert_array_equal(new.rows["exposure"], frame.x[:4])
    given = encode(
        design, frame[["g"]][:2], needs=["offset", "exposure"], offset=0, exposure=[1, 2]
    )
    assert (list(given.rows["offset"]), list(given.rows["exposure"])) == ([0, 0], [1, 2])
    with pytest.raises(ValueError, match="pass exposure="):
        encode(design, frame[["g"]], needs=["exposure"])
    with pytest.raises(ValueError, match="must be positive"):
        encode(design, frame, needs=["exposure"], exposure=0)
    with pytest.raises(ValueError, match="fitted without offset"):
        encode(build("k ~ g", frame), frame, offset="z")


@pytest.mark.parametrize("by_name", [True, False])
def test_same_arguments_give_the_same_offset(build, frame, by_name):
    offset = "y" if by_name else frame.y.to_numpy()
    design = build("k ~ g + offset(z)", frame, offset=offset)
    new = encode(design, frame, needs=["offset"], offset=offset)
    assert_allclose(new.rows["offset"], frame.y + frame.z)
    assert_allclose(design.rows["offset"], frame.y + frame.z)


def test_a_training_vector_is_never_reused(build, frame):
    extra = frame.z.to_numpy()
    design = build("k ~ I(x * extra)", frame, offset=extra)
    with pytest.raises(ValueError, match="Pass offset="):
        encode(design, frame, [0], needs=["offset"])
    with pytest.raises(ValueError, match="no column 'extra'"):
        encode(design, frame)
    assert_array_equal(encode(design, frame.assign(extra=extra)).exog, design.exog)
    assert repr(float(extra[0])) not in json.dumps(design.encoder.state(), default=numeric_array)


def test_strata(build, frame):
    design = build("Surv(x, flag) ~ z + strata(g, h)", frame)
    assert design.strata_labels[:3] == ["a, u", "a, v", "b, u"]
    frame.loc[5, "h"] = None
    new = encode(design, frame[3:6], needs=["strata"])
    assert list(new.rows["strata"]) == [*design.rows["strata"][3:5], -1]
    given = encode(design, frame[:2], needs=["strata"], strata=[("a", "v"), ("b", "u")])
    assert list(given.rows["strata"]) == [1, 2]
    with pytest.raises(ValueError, match="not seen: 'd, u'"):
        encode(design, frame.assign(g="d"), needs=["strata"])


def test_state_is_plain_and_works_in_a_new_process(build, frame, tmp_path):
    knots, lookup, power = [3, 6], {"a": 1, "b": 5, "c": 2}, np.float64(2)  # noqa: F841
    design = build(
        "y ~ C(k, Sum) * z + h + bs(x, knots=knots) + cr(z, df=3, constraints='center') + flag"
        " + standardize(x ** power) + expit(z) + stats.norm.cdf(z) + g.map(lookup)"
        " + pd.cut(x, [0, 5, 10]) + offset(np.log(x))",
        frame,
    )
    knots.append(7)
    state = design.encoder.state()
    assert json.loads(json.dumps(state, default=numeric_array))["names"] == design.names
    (tmp_path / "in").write_bytes(pickle.dumps((state, frame[:9])))
    script = (
        "import pickle, sys, numpy; from penreg.design import Encoder;"
        "state, data = pickle.load(open(sys.argv[1], 'rb'));"
        "columns = range(len(state['names']));"
        "new = Encoder.from_state(state).encode(data, columns, rows={}, needs=['offset']);"
        "numpy.save(sys.argv[2], new.exog)"
    )
    subprocess.run(
        [sys.executable, "-c", script, tmp_path / "in", tmp_path / "out.npy"], check=True
    )
    assert_allclose(np.load(tmp_path / "out.npy"), design.exog[:9], atol=1e-12)


def test_own_function(build, frame, monkeypatch):
    def doubled(values):
        return 2 * values

    design = build("y ~ z + doubled(x)", frame)
    assert_array_equal(
        encode(design, frame, encoder=copy.deepcopy(design.encoder)).exog, design.exog
    )
    for loaded in (
        Encoder.from_state(design.encoder.state()),
        pickle.loads(pickle.dumps(design.encoder)),
    ):
        assert_array_equal(encode(design, frame, [1], encoder=loaded).exog[:, 0], frame.z)
        with pytest.raises(ValueError, match="Define or import 'doubled'"):
            encode(design, frame, encoder=loaded)
    monkeypatch.setattr(sys.modules["__main__"], "doubled", doubled, raising=False)
    assert_array_equal(encode(design, frame, encoder=loaded).exog, design.exog)

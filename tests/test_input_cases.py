"""Frames, rows and new data as people have them, through each of the three models."""

import io
import re
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from penreg import PenalizedCoxPH, PenalizedGLM, PenalizedRLM
from penreg.exceptions import DataWarning
from penreg.tuning import CV

N = 120
MODELS = {
    "glm": (PenalizedGLM, "y", "var_weights"),
    "cox": (PenalizedCoxPH, "Surv(y, event)", "weights"),
    "rlm": (PenalizedRLM, "y", "weights"),
}


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    x, k = rng.integers(8, 72, N) / 8, rng.integers(0, 4, N)  # eighths are exact in float32
    g, flag = np.resize(np.array(["b", "a", "c"], object), N), rng.random(N) < 0.5
    y = 6 + x / 2 + 2 * (g == "c") + k - 2 * flag + rng.normal(size=N)
    return pd.DataFrame({"y": y, "event": rng.random(N) < 0.85, "x": x, "k": k, "g": g}).assign(
        flag=flag, h=rng.choice(["u", "v"], N), noise=rng.normal(size=N)
    )


@pytest.fixture(params=MODELS)
def kind(request):
    return request.param


@pytest.fixture
def model(kind):
    """Build the model of this kind from the right side of a formula."""
    cls, left, weights_name = MODELS[kind]

    def build(right, data, weights=None, **more):
        return cls.from_formula(f"{left} ~ {right}", data, **{weights_name: weights}, **more)

    return build


def assert_same(got, expected, new=None, clean=None):
    """Compare two models in tuning, the bootstrap and prediction."""
    for tune in (CV(3), "bic"):
        a, b = got.fit("lasso", tune=tune), expected.fit("lasso", tune=tune)
        for name in ("params", "bse", "lam", "bic", "nobs", "df_resid"):
            assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-6, atol=1e-9, err_msg=name)
    assert_allclose(a.bootstrap(2).draws, b.bootstrap(2).draws, rtol=1e-6, atol=1e-9)
    assert_allclose(a.predict(new), b.predict(clean), rtol=1e-6, atol=1e-9)
    return a


class TestFrames:
    @pytest.mark.parametrize("gap", [False, True])
    @pytest.mark.parametrize(
        "dtypes",
        [
            {"x": "Float64", "k": "Int64", "flag": "boolean", "g": "string", "y": "Float64"},
            {"x": "double[pyarrow]", "k": "int8[pyarrow]", "flag": "bool[pyarrow]"}
            | {"g": "string[pyarrow]", "event": "bool[pyarrow]"},
            {"x": "float32", "k": "UInt8", "flag": "boolean", "g": "category", "event": "Int8"},
            dict.fromkeys(["x", "k", "flag", "g", "y", "event"], object),
        ],
        ids=["nullable", "arrow", "small", "object"],
    )
    def test_dtypes(self, model, frame, dtypes, gap):
        if "pyarrow" in str(dtypes):
            pytest.importorskip("pyarrow")
        data, right = frame.astype(dtypes), "x + k + flag + g"
        for row, name in enumerate(["x", "k", "flag", "g"] * gap):
            data[name] = data[name].mask(data.index == row, pd.NA if row else None)
        before, clean = data.copy(), frame[4 * gap :]
        res = assert_same(model(right, data), model(right, clean), data[4:], frame[4:])
        assert np.isnan(res.predict(data)).sum() == 4 * gap
        pd.testing.assert_frame_equal(data, before)

    def test_decimals_and_padded_numbers(self, model, frame):
        data = frame.assign(x=frame.x.map(Decimal), noise=frame.noise.map(" {!r} ".format))
        assert_same(model("x + noise", data), model("x + noise", frame), data, frame)

    def test_polars(self, model, frame):
        pl = pytest.importorskip("polars")
        data = pl.DataFrame(frame.to_dict("list"), schema_overrides={"g": pl.Categorical})
        assert_same(model("x + g * h", data), model("x + g * h", frame), data[7:9], frame[7:9])

    @pytest.mark.parametrize(
        ("levels", "success"),
        [
            ([False, True], "True"),
            ([0, 1], "1"),
            (["no", "yes"], "yes"),
            (pd.Categorical(["well", "ill"], ["well", "ill"]), "ill"),
        ],
    )
    def test_two_level_responses(self, births, levels, success):
        data = births.assign(low=pd.Series(levels).iloc[births.low].array)
        got, clean = (PenalizedGLM.from_formula("low ~ lwt + ht", d) for d in (data, births))
        res = assert_same(got, clean)
        assert res.params["lwt"] < 0 < res.params["ht"]
        assert f"Success is low = {success}." in str(res.summary())

    def test_a_response_of_three_spellings(self, frame):
        with pytest.raises(ValueError, match="'y'") as error:
            PenalizedGLM.from_formula("y ~ x", frame.assign(y=["Yes", "yes ", "No"] * 40))
        assert all(repr(level) in str(error.value) for level in ("Yes", "yes ", "No"))

    @pytest.mark.parametrize("twin", ["A", "a "])
    def test_levels_that_differ_in_case_or_spaces(self, model, frame, twin):
        frame.loc[[1, 4], "g"] = twin
        with pytest.warns(DataWarning, match=f"'g'.*{twin!r}"):
            model("g", frame)

    @pytest.mark.parametrize(
        ("spell", "message"),
        [
            (lambda x: x.astype(str).str.replace(".", ","), r"'\d,\d+'.*decimal=','"),
            (lambda x: (x * 1000.1).map("{:,.1f}".format), r"'\d,\d+\.\d'.*thousands=','"),
            (lambda x: x.map("{:.0%}".format), r"'\d+%'.*rstrip"),
            (lambda x: x.astype(object).mask(x.index == 5, "n/a"), "'n/a'.*na_values"),
        ],
    )
    def test_measurements_read_as_text(self, model, frame, spell, message):
        data = frame.assign(x=spell(frame.x))
        with pytest.raises(ValueError, match=f"'x'.*{message}"):
            model(".", data)
        with pytest.raises(ValueError, match=f"'x'.*{message}"):
            model("x", frame).fit(lam=0).predict(data)

    @pytest.mark.parametrize("name", ["birth weight", "2nd", "âge", "class", 7])
    def test_unusual_names(self, model, frame, name):
        data, clean = frame.rename(columns={"x": name}), model(".", frame).fit("lasso")
        res = model(".", data).fit("lasso")
        assert res.params[str(name)] == clean.params["x"] != 0
        assert_array_equal(res.predict(data), clean.predict(frame))
        quoted = model(f"Q({name!r})", data).fit(lam=0)
        assert_allclose(quoted.predict(data), model("x", frame).fit(lam=0).predict(frame))

    @pytest.mark.parametrize("name", ["Age", "age ", "\ufeffage"])
    def test_a_near_match_is_offered(self, model, frame, name):
        near, exact = (frame.rename(columns={"x": label}) for label in (name, "age"))
        for step in (lambda: model("age", near), lambda: model("age", exact).fit().predict(near)):
            with pytest.raises(ValueError, match="Did you mean") as error:
                step()
            assert repr(name) in str(error.value)

    @pytest.mark.parametrize(
        ("right", "change", "message"),
        [
            ("x", lambda d: d.rename(columns={"k": "x"}), "more than one column named 'x'"),
            ("x", lambda d: pd.read_csv(io.StringIO(d.to_csv(sep=";"))), "sep=';'"),
            ("day", lambda d: d.assign(day=pd.date_range("2020", periods=N)), "'day'.*dt.days"),
            (".", lambda d: d.assign(id=[f"s{i}" for i in range(N)]), "'. - id'"),
            (".", lambda d: d.assign(notes=np.nan), "'notes' is empty"),
            ("x", lambda d: d.assign(x=d.x.mask(d.index == 7, np.inf)), "'x'.*finite.*row 7"),
            ("np.log(k)", lambda d: d, r"np.log\(k\).*finite"),
        ],
        ids=["twice", "separator", "date", "identifier", "empty", "inf", "log of 0"],
    )
    def test_errors_name_the_cause(self, model, frame, right, change, message):
        with pytest.raises(ValueError, match=message):
            model(right, change(frame))

    def test_a_saved_index_under_the_dot(self, model, frame):
        with pytest.warns(DataWarning, match="'Unnamed: 0'.*index_col=0"):
            model(".", pd.read_csv(io.StringIO(frame.to_csv())))

    def test_empty_rows_are_dropped_and_counted(self, model, frame):
        padded = frame.reindex(range(-1, N + 2))
        res = assert_same(model(".", padded), model(".", frame))
        assert re.search(r"Rows dropped, missing: +3\s", str(res.summary()))

    @pytest.mark.parametrize(("p", "spelt_out"), [(10_000, False), (600, True)])
    def test_very_many_terms(self, p, spelt_out):
        cells = np.random.default_rng(0).normal(size=(60, p + 1))
        X = pd.DataFrame(cells[:, :p]).add_prefix("x")
        y = 3 * X.x5 + cells[:, p]
        right = " + ".join(X.columns) if spelt_out else "."
        res = PenalizedGLM.from_formula(f"y ~ {right}", X.assign(y=y)).fit("scad")
        assert res.selected == ["x5"]
        assert_allclose(res.params, PenalizedGLM(y, np.c_[np.ones(60), X]).fit("scad").params)

    def test_a_design_too_large_for_memory(self, model):
        rows = np.arange(1_000_000)
        data = pd.DataFrame({"y": rows + 1.0, "event": True, "site": rows % 100_000})
        with pytest.raises(ValueError, match=r"GB.*C\(site\)"):
            model("C(site):C(site + 1)", data)


class TestRows:
    def test_one_mask_serves_every_argument(self, kind, model, frame):
        rng = np.random.default_rng(1)
        rows = {"weights": rng.uniform(1, 3, N), "cluster": np.arange(N) // 3}
        rows |= {} if kind == "rlm" else {"offset": rng.normal(size=N)}
        rows |= {"strata": np.arange(N) % 2} if kind == "cox" else {}
        gap = frame.assign(x=frame.x.mask(frame.index == 7))
        kept = {name: np.delete(values, 7) for name, values in rows.items()}
        assert_same(model("x + g", gap, **rows), model("x + g", frame.drop(7), **kept))

    def test_a_repeated_index(self, model):
        data = pd.DataFrame({"y": [1, 2, 4, 3], "event": 1, "x": [None, 1, 2, 4]}, [0, 0, 1, 1])
        built = model("x", data)
        assert_array_equal(built.endog, [2, 4, 3])
        assert_array_equal(built.exog[:, -1], [1, 2, 4])

    def test_a_series_is_aligned_by_its_index(self, model, frame):
        weights = 1.0 + frame.k
        shuffled = weights.sample(frac=1, random_state=0)
        assert_same(model("x + g", frame, shuffled), model("x + g", frame, weights.to_numpy()))

    def test_a_gap_inside_a_transform(self, model):
        data = pd.DataFrame({"y": [1, 3, 9, 2, 5], "event": 1, "x": [1, 2, None, 5, 6]})
        expected = (np.array([1, 2, 5, 6]) - 3.5) / np.sqrt(4.25)
        assert_allclose(model("standardize(x)", data).exog[:, -1], expected)

    def test_weight_zero_is_deletion(self, model, frame):
        data, right = frame.assign(w=(frame.index % 3) * (1 + frame.k)), "bs(x, df=4) + g + flag"
        res = assert_same(model(right, data, "w"), model(right, data[data.w > 0], "w"))
        assert res.nobs == 80

    @pytest.mark.parametrize("penalty", ["tlp", "lasso", "alasso", "scad", "ridge"])
    @pytest.mark.parametrize(
        ("left", "family"), [("y", "gaussian"), ("flag", "binomial"), ("k", "quasipoisson")]
    )
    def test_frequencies_are_repeated_rows(self, frame, left, family, penalty):
        counts, formula = 1 + frame.index % 4, f"{left} ~ . - event"
        weighted = PenalizedGLM.from_formula(formula, frame, family=family, freq_weights=counts)
        repeated = PenalizedGLM.from_formula(
            formula, frame.loc[frame.index.repeat(counts)], family=family
        )
        a, b = weighted.fit(penalty), repeated.fit(penalty)
        for name in ("params", "bse", "bic", "nobs", "df_resid"):
            assert_allclose(getattr(a, name), getattr(b, name), rtol=1e-6, err_msg=name)


class TestPrediction:
    def test_an_unseen_level_matters_only_in_a_selected_term(self, model, frame):
        res = model("x + k + flag + g + h", frame).fit("scad")
        assert "h[T.v]" not in res.selected
        assert_array_equal(res.predict(frame.assign(h="new")), res.fittedvalues)
        with pytest.raises(ValueError, match=r"'g'.*'new'"):
            res.predict(frame.assign(g="new"))

    def test_dropped_terms_need_no_column(self, model, frame):
        res = model(".", frame).fit("scad")
        assert_array_equal(res.predict(frame[["flag", "g", "k", "x"]]), res.fittedvalues)

    @pytest.mark.parametrize("term", ["bs(x, df=4)", "center(x)"])
    def test_knots_and_means_come_from_training(self, model, frame, term):
        res, high = model(term, frame).fit(lam=0), frame.x > 6
        assert_allclose(res.predict(frame[high]), res.fittedvalues[high])

    @pytest.mark.parametrize(("name", "factor"), [("exposure", 3.0), ("offset", np.exp(2))])
    @pytest.mark.parametrize("by_name", [True, False])
    def test_exposure_and_offset_are_those_of_the_new_rows(self, frame, name, factor, by_name):
        given = {name: "t" if by_name else np.ones(N), "family": "poisson"}
        res = PenalizedGLM.from_formula("k ~ y", frame.assign(t=1.0), **given).fit()
        expected = factor * res.fittedvalues
        assert_allclose(res.predict(frame, **{name: np.full(N, 3.0)}), expected)
        if by_name:
            assert_allclose(res.predict(frame.assign(t=3.0)), expected)
        with pytest.raises(ValueError, match=name):
            res.predict(frame)

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from penreg import datasets
from penreg.exceptions import DataWarning


def test_one_mask_for_everything(build, frame):
    frame.loc[1, "x"] = np.nan
    weights, offset = np.arange(1.0, 61), frame.z.to_numpy().copy()
    offset[2] = np.nan
    cluster = [np.nan, *frame.h[1:]]
    design = build(
        "Surv(k, flag) ~ x + offset(y)",
        frame,
        weights=weights,
        offset=offset,
        cluster=cluster,
        strata="g",
    )
    kept = frame[3:]
    assert (design.n_missing, list(design.index)) == (3, list(kept.index))
    assert_array_equal(design.rows["weights"], weights[3:])
    assert_allclose(design.rows["offset"], kept.z + kept.y)
    assert_array_equal(design.rows["cluster"], kept.h == "v")
    assert list(np.take(design.strata_labels, design.rows["strata"])) == list(kept.g)
    assert design.strata_labels == ["a", "b", "c"]


def test_missing_raise_names_rows_and_columns(build, frame):
    frame.loc[[3, 8], "x"] = np.nan
    with pytest.raises(ValueError, match=r"rows 3, 8\. Column 'x' lacks 2"):
        build("y ~ .", frame, missing="raise")


def test_no_complete_row(build):
    with pytest.raises(ValueError, match="No row is complete"):
        build("y ~ .", {"y": [1, 2], "a": [1, None], "b": [None, 1]})


def test_duplicate_index(build):
    data = pd.DataFrame({"y": [1, 2, 3, 4], "x": [np.nan, 1, 5, 2]}, index=[0, 0, 1, 1])
    design = build("y ~ x", data, weights=data.y)
    assert (list(design.index), list(design.rows["weights"])) == ([0, 1, 1], [2, 3, 4])
    with pytest.raises(ValueError, match="repeated labels"):
        build("y ~ x", data, weights=data.y[::-1])


def test_series_align_by_index(build, frame):
    weights = (frame.x * 2).sample(frac=1, random_state=0)
    assert_array_equal(build("y ~ z", frame, weights=weights).rows["weights"], frame.x * 2)
    assert_array_equal(build("y ~ weights", frame).exog[:, 1], frame.x * 2)
    with pytest.raises(ValueError, match="index of weights lacks row 5"):
        build("y ~ z", frame, weights=weights.drop(5))
    with pytest.raises(ValueError, match="shuffled index"):
        build("y ~ z", frame.to_dict("list"), weights=weights)
    with pytest.raises(ValueError, match="59 values"):
        build("y ~ z", frame, weights=np.ones(59))


def test_transforms_learn_from_the_rows_kept(build):
    data = {"y": [1, 2, 3, 4, 5, None], "x": [1, 2, np.nan, 5, 6, 99]}
    x = np.array([1, 2, 5, 6])
    assert_allclose(build("y ~ standardize(x)", data).exog[:, 1], (x - x.mean()) / x.std())


def test_levels_come_from_the_rows_kept(build, frame):
    frame["g"] = pd.Categorical(frame.g, ["never", "c", "b", "a"])
    frame.loc[frame.g == "c", "y"] = np.nan
    assert build("y ~ g", frame).names == ["Intercept", "g[T.a]"]


@pytest.mark.parametrize("name", ["weights", "freq_weights", "var_weights"])
def test_weight_zero_is_deletion(build, frame, name):
    formula = "y ~ g + bs(x, df=5) + center(z) + I(z - z.mean()) + log(x) + cluster(g)"
    frame["w"] = (frame.g != "a") * 1.0
    frame.loc[1, "x"], frame.loc[4, "z"] = 0, np.nan
    got, expected = build(formula, frame, **{name: "w"}), build(formula, frame[frame.w > 0])
    assert (got.names, got.n_weightless, got.n_missing) == (expected.names, 20, 0)
    assert_allclose(got.exog, expected.exog)
    assert_array_equal(got.rows["cluster"], expected.rows["cluster"])


def test_frequencies_count_in_knots_and_means(build, frame):
    formula = "y ~ bs(x, df=6) + standardize(z)"
    weighted = build(formula, frame, freq_weights="k")
    repeated = build(formula, frame.loc[frame.index.repeat(frame.k)])
    counts = weighted.rows["freq_weights"].astype(int)
    assert_allclose(np.repeat(weighted.exog, counts, axis=0), repeated.exog)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ({"weights": "z"}, "weights must not be negative"),
        ({"weights": np.zeros(60)}, "Every row has weight 0"),
        ({"weights": np.full(60, np.inf)}, "weights is not finite"),
        ({"weights": 2.0}, "one value per row"),
        ({"weights": "g"}, "should hold numbers"),
        ({"weights": "X"}, "Did you mean 'x'"),
        ({"exposure": "k"}, "exposure must be positive, but has 0"),
        ({"offset": np.ones((60, 2))}, "one column"),
    ],
)
def test_bad_arguments(build, frame, rows, message):
    with pytest.raises(ValueError, match=message):
        build("y ~ x", frame, **rows)


@pytest.mark.parametrize(
    "term", ["I(x > 5)", "I(x != 5)", "np.where(x > 5, 1, 0)", "x.isin([2])", "C(x > 5)"]
)
def test_comparison_with_a_gap_is_a_gap(build, frame, term):
    frame.loc[0, "x"] = np.nan
    design = build(f"y ~ {term}", frame)
    assert design.n_missing == 1
    assert np.isnan(design.encoder.encode(frame, [1], rows={}, needs=[]).exog[0, 0])


@pytest.mark.parametrize("term", ["x.shift(1)", "I(x.shift(1) > 5)"])
def test_gaps_made_by_a_term_are_reported(build, frame, term):
    with pytest.warns(DataWarning, match="missing in row 0"):
        assert build(f"y ~ {term} + center(z)", frame).n_missing == 1


def test_gaps_that_the_formula_handles_stay(build, frame):
    frame.loc[0, "x"] = np.nan
    design = build("y ~ x.isna() + x.fillna(0)", frame)
    assert (design.n_missing, list(design.exog[0])) == (0, [1, 1, 0])


def test_subset(build, frame):
    frame.index += 100
    mask = frame.x > 5
    for subset in (mask, mask[::-1], list(mask), frame.index[mask], "x > 5"):
        design = build("y ~ center(x)", frame, subset=subset, offset=frame.z.to_numpy())
        assert list(design.index) == list(frame.index[mask]) and design.n_missing == 0
        assert_array_equal(design.rows["offset"], frame.z[mask])
        assert design.exog[:, 1].mean() == pytest.approx(0)
    with pytest.raises(ValueError, match="index lacks"):
        build("y ~ x", frame, subset=[0, 1])
    with pytest.raises(ValueError, match="0/1 flags"):
        build("y ~ x", frame.reset_index(), subset=mask.to_numpy(int))


def test_align(build, frame):
    frame.loc[0, "x"] = np.nan
    design = build("y ~ x", frame)
    expected = frame.g[1:].map({"a": 0, "b": 1, "c": 2})
    for value in ("g", frame.g[::-1], frame.g[1:], list(frame.g), frame.g.to_numpy()[1:]):
        assert_array_equal(design.align("groups", value), expected)
    with pytest.raises(ValueError, match="groups is missing in row 1"):
        design.align("groups", frame.g.where(frame.index != 1))


def test_large_cluster_labels_stay_apart(build, frame):
    design = build("y ~ cluster(id)", frame.assign(id=2**60 + np.arange(60)))
    assert_array_equal(design.rows["cluster"], np.arange(60))


def test_pbc(build, pbc):
    design = build("Surv(time, status == 2) ~ . - id", pbc)
    assert (design.exog.shape, design.rows["status"].sum()) == ((276, 17), 111)
    assert (design.intercept, design.n_missing, design.names[0]) == (None, 142, "sex[T.f]")
    assert "Intercept" not in design.terms
    pbc.loc[0, "status"] = np.nan
    assert build("Surv(time, status == 2) ~ age", pbc).n_missing == 1


def test_forms_of_a_survival_formula(build):
    heart = datasets.load("heart")
    designs = [
        build("Surv(start, stop, event) ~ age + C(transplant) + strata(surgery)", heart),
        build(
            "Surv(start, event=event, time2=stop) ~ 0 + age + C(transplant)",
            heart,
            strata="surgery",
        ),
        build(
            "stop ~ age + C(transplant)",
            heart,
            survival=True,
            status="event",
            entry=heart.start,
            strata="surgery",
        ),
    ]
    for design in designs:
        assert (design.names, design.strata_labels) == (["C(transplant)[T.1]", "age"], [0, 1])
        assert_array_equal(design.response, heart.stop)
        assert_array_equal(design.rows["entry"], heart.start)
        assert_array_equal(design.rows["status"], heart.event)
    assert build("stop ~ age", heart, survival=True).rows["status"].all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": [1, -2, 3]}, "must not be negative, but has -2 in row 'b'"),
        ({"start": [0, 2, 4]}, "start >= stop in rows 'b', 'c'"),
        ({"event": [0, 0, 0]}, "no events"),
        ({"event": [1, 2, 2]}, "codes 1, 2.*status == 2"),
        ({"event": [0, 1, 2]}, "codes 0, 1, 2"),
        ({"event": ["alive", "dead", "dead"]}, "status == 'dead'"),
        ({"stop": pd.to_timedelta([1, 2, 3], "D")}, "durations"),
    ],
)
def test_bad_survival_data(build, change, message):
    columns = {"start": 0, "stop": [1, 2, 3], "event": [1, 0, 1], "x": [3, 1, 2]} | change
    with pytest.raises(ValueError, match=message):
        build("Surv(start, stop, event) ~ x", pd.DataFrame(columns, index=list("abc")))


def test_time_zero_is_kept(build):
    assert list(build("Surv(t, d) ~ x", {"t": [0, 1], "d": [1, 1], "x": [1, 2]}).response) == [0, 1]


def test_surv_misuse(build, frame):
    with pytest.raises(ValueError, match="PenalizedCoxPH"):
        build("Surv(x, flag) ~ z", frame, survival=False)
    with pytest.raises(ValueError, match="Leave out status="):
        build("Surv(x, flag) ~ z", frame, status="flag")
    with pytest.raises(ValueError, match="time comes first"):
        build("Surv(flag, x) ~ z", frame)

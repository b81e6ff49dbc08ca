"""Formulas that are large: refused before the work is done, or else built."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from patsy.redundancy import pick_contrasts_for_term

from penreg import _limits as limits
from penreg.design.formula import parser, redundancy, splines
from penreg.exceptions import DataWarning


@pytest.fixture(autouse=True)
def eight_gigabytes(monkeypatch):
    monkeypatch.setattr(limits, "largest_design", lambda: 8 * 10**9)


def normal(n_rows, names):
    cells = np.random.default_rng(0).normal(size=(n_rows, len(names)))
    return pd.DataFrame(cells, columns=list(names))


def factors(n_rows, n_factors, n_levels):
    codes = np.random.default_rng(0).integers(n_levels, size=(n_rows, n_factors))
    return pd.DataFrame(codes).astype("category").add_prefix("f")


@pytest.mark.parametrize(
    ("n_rows", "right", "width"),
    [
        (200_000, "te(bs(a, df=150), bs(b, df=150))", "22,500"),
        (200_000, "center(te(cr(a, 150), cc(b, 150), constraints='center'))", "22,499"),
        (200_000, "bs(a, df=150):bs(b, df=150)", "22,500"),
        (200_000, "bs(a, df=150) * I(2 * cr(center(b), df=150))", "22,500"),
        (200_000, "bs(a, df=3000) + bs(b, df=2500)", "3,000"),
        (200_000, "bs(a, knots=np.linspace(-1, 1, 9000))", "9,003"),
        (200_000, "b + offset(bs(a, df=9000))", "9,000"),
        (100, "bs(a, df=10**12)", "1,000,000,000,000"),
        (100, "cr(a, df=100_000)", "100,000"),
    ],
)
def test_splines_are_refused_before_any_is_computed(build, monkeypatch, n_rows, right, width):
    for spline in (patsy.bs, patsy.cr, patsy.cc):
        monkeypatch.setattr(spline.__patsy_stateful_transform__, "memorize_chunk", pytest.fail)
    with pytest.raises(ValueError, match=f"{width} columns: lower its df"):
        build(f"y ~ {right}", normal(n_rows, "yab"))


@pytest.mark.parametrize(
    ("spline", "options"),
    [
        (patsy.bs, {"df": 7}),
        (patsy.bs, {"knots": [0, 1], "degree": 2, "include_intercept": True}),
        (patsy.bs, {"knots": [], "lower_bound": -9}),
        (patsy.cr, {"df": 5, "constraints": "center"}),
        (patsy.cr, {"knots": [0, 1], "constraints": "center"}),
        (patsy.cc, {"df": 4}),
        (patsy.cc, {"knots": [-1, 0, 1]}),
    ],
)
def test_foreseen_widths_are_the_real_ones(spline, options):
    x = normal(50, "x").x
    assert splines.sketch(spline, "", 50, x, **options).shape[1] == spline(x, **options).shape[1]


@pytest.mark.parametrize("operator", [":", "*"])
def test_many_levels_are_refused_before_contrasts_are_chosen(build, monkeypatch, operator):
    monkeypatch.setattr(redundancy, "codings", pytest.fail)
    data = factors(500, 12, 10)
    with pytest.raises(ValueError, match=r"f0:f1.*:f11 alone spans 1,000,000,000,000 columns"):
        build("y ~ " + operator.join(data), data.assign(y=1.0))


def test_a_dozen_factors_of_two_levels(build):
    data = factors(30, 12, 2)
    design = build("y ~ 0 + " + ":".join(data), data.assign(y=1.0))
    assert_array_equal(design.exog, np.eye(4096)[data.to_numpy(int) @ 2 ** np.arange(12)])
    for operator in ":*":
        assert len(build("y ~ " + operator.join(data), data.assign(y=1.0)).names) == 4096


def test_codings_are_patsys():
    rng = np.random.default_rng(0)
    for _ in range(300):
        ours, theirs = set(), set()
        for size in sorted(rng.integers(0, 7, rng.integers(1, 7))):
            term = rng.permutation(list("abcdefg"))[:size].tolist()
            expected = pick_contrasts_for_term(patsy.Term(term), set(), theirs)
            assert redundancy.codings(term, ours) == expected


def expand(right, n_columns):
    names = [f"v{j}" for j in range(n_columns)]
    tokens = parser.tokenize(right)
    return parser.Parser(tokens, lambda token: names if token == "." else [token]).parse().found


def test_all_pairs_of_a_thousand_columns(build):
    data = normal(2, ["y", *(f"v{j}" for j in range(1001))])
    design = build("y ~ .**2", data)
    assert (len(design.names), design.names[-1]) == (1 + 501_501, "v999:v1000")
    assert_allclose(design.exog[:, -1], data.v999 * data.v1000)


@pytest.mark.parametrize(
    ("right", "count"),
    [(".**2", 55), (". * .", 55), (".:.:.", 175), (".**3 + .**2", 175), ("a:. + b:. + c:.", 30)],
)
def test_the_limit_counts_distinct_terms(monkeypatch, right, count):
    monkeypatch.setattr(parser, "MAX_TERMS", count)
    assert len(expand(right, 10)) == count
    monkeypatch.setattr(parser, "MAX_TERMS", count - 1)
    with pytest.raises(ValueError, match=f"limit of {count - 1} distinct terms"):
        expand(right, 10)


@pytest.mark.parametrize(("right", "n_columns"), [(".**2", 1414), (".**3", 200), (".**30", 30)])
def test_a_power_is_refused_before_it_is_expanded(monkeypatch, right, n_columns):
    monkeypatch.setattr(parser.Terms, "cross", pytest.fail)
    with pytest.raises(ValueError, match="1,000,000 distinct terms"):
        expand(right, n_columns)


def test_a_product_of_too_many_pairs():
    with pytest.raises(ValueError, match="20,000,000 pairs"):
        expand("(.**13):(.**13)", 13)


@pytest.mark.parametrize("base", ["a + b + c + d + e", "d:b + a + c:a + e + b", "a:b:c + c + d:e"])
def test_powers_keep_patsys_order(base):
    for power in range(2, 6):
        right = f"({base})**{power}"
        terms = patsy.ModelDesc.from_formula(right).rhs_termlist[1:]
        assert [":".join(term) for term in expand(right, 0).values()] == [t.name() for t in terms]


@pytest.mark.parametrize("n_columns", [400, 2000])
def test_a_long_sum(build, n_columns):
    columns = normal(8, [f"v{j}" for j in range(n_columns)]).abs()
    data, total = columns.assign(y=np.arange(8.0), d=1), columns.sum(axis=1)
    plus, weighted = " + ".join(columns), " - ".join(f"2 * {name}" for name in columns)
    with pytest.warns(DataWarning, match="on both sides"):
        design = build(f"Surv({plus}, d) ~ log({plus}) + I({weighted}) + offset({plus})", data)
    assert_allclose(design.exog, np.c_[np.log(total), 4 * data.v0 - 2 * total])
    new = design.encoder.encode(data, [0, 1], rows={}, needs=["offset"])
    assert_array_equal(new.exog, design.exog)
    for found in (design.response, design.rows["offset"], new.rows["offset"]):
        assert_allclose(found, total)


@pytest.mark.parametrize(
    "term",
    [
        "I(" + " + ".join(["x"] * 200_000) + ")",
        "offset(" + " + ".join(["x"] * 200_000) + ")",
        "x" + ".abs()" * 900,
        "abs(" * 300 + "x" + ")" * 300,
        "(" * 900 + "x" + ")" * 900,
    ],
    ids=["sum", "offset", "methods", "calls", "parentheses"],
)
def test_more_than_python_can_read(build, frame, term):
    with pytest.raises(ValueError, match=r"too deeply nested|too many parentheses"):
        build(f"y ~ {term}", frame)

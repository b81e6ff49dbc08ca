"""A tuned fit depends on the data, and not on how they are ordered, stored or measured."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracles import simulate

from penreg.tuning import CV

KINDS = ["gaussian", "binomial", "poisson", "cox", "huber", "lad"]
SELECTORS = ["tlp", "lasso", "alasso", "scad", "mcp", "hard", "clipped_l1", "bridge", "garrote"]
SELECTORS += ["ridge", "elastic_net", "best", "both", "relaxed_lasso"]
RULES = ["auto", "aic", "gcv", "cp", "cr", "cv"]


def draw(kind, selector, seed):
    """Return a generator, a case with values that every dtype holds exactly, and a rule."""
    rng = np.random.default_rng([seed, KINDS.index(kind), SELECTORS.index(selector)])
    wide = rng.random() < 0.25 and selector not in ("best", "both")
    n, p = (50, 60) if wide else (80, 6)
    case = simulate(kind, n, p, rng, weights=rng.random() < 0.3, offset=rng.random() < 0.3)
    rule = "auto" if wide else str(rng.choice(RULES[: 2 if selector in ("best", "both") else None]))
    return rng, replace(case, X=np.round(case.X * 2**14)), rule


def tuned(case, selector, rule, folds):
    tune = CV(folds) if rule == "cv" else rule
    if selector in ("best", "both"):
        return case.model().fit_subset(selector, tune)
    return case.model().fit(selector, tune=tune)


def linear_predictor(res, case):
    offset = {} if case.offset is None else {"offset": case.offset}
    eta = res.predict(case.X, "linear", **offset)
    return eta - eta.mean() if case.kind == "cox" else eta


def check_columns_and_rows(kind, selector, seed):
    rng, case, rule = draw(kind, selector, seed)
    (n, p), slopes = case.X.shape, ~case.constant
    folds = np.arange(n) % 3
    base = tuned(case, selector, rule, folds)
    units = np.where(slopes, rng.choice([-1, 1], p) * 10 ** rng.uniform(-12, 12, p), 1)
    origins = slopes * rng.choice([-1, 1], p) * np.round(10 ** rng.uniform(0, 10, p))
    same_rows, same_columns = np.arange(n), np.arange(p)
    changes = {
        "row order": (case.X, rng.permutation(n), same_columns, 1),
        "column order": (case.X, same_rows, rng.permutation(p), 1),
        "dtype": (
            np.asfortranarray(case.X, rng.choice(["f4", "i4", "O"])),
            same_rows,
            same_columns,
            1,
        ),
        "units": (case.X * units, same_rows, same_columns, units),
        "origin": (case.X + origins, same_rows, same_columns, 1),
    }
    if p > n and selector in ("alasso", "garrote"):
        del changes["row order"]  # their weights come from a lasso tuned on random folds
    for name, (X, rows, columns, factor) in changes.items():
        changed = replace(case, X=X).rows(rows).columns(columns)
        res, back = tuned(changed, selector, rule, folds[rows]), np.argsort(columns)
        params, errors = res.params[back] * factor, res.bse[back] * np.abs(factor)
        assert_array_equal(params[slopes] != 0, base.params[slopes] != 0, name)
        assert_allclose(
            (params * case.sd)[slopes], (base.params * case.sd)[slopes], 0, 1e-5, err_msg=name
        )
        assert_allclose(errors[slopes], base.bse[slopes], 1e-3, err_msg=name)
        expected = linear_predictor(base, case)[rows]
        assert_allclose(linear_predictor(res, changed), expected, 0, 1e-4, err_msg=name)


def check_response(kind, selector, seed):
    rng, case, rule = draw(kind, selector, seed)
    case, folds = replace(case, offset=None), np.arange(len(case.y)) % 3
    base, slopes = tuned(case, selector, rule, folds), ~case.constant
    for unit in 10 ** rng.uniform([-12, 2], [-2, 12]):
        res = tuned(replace(case, y=unit * (case.y + 1000)), selector, rule, folds)
        assert res.selected == base.selected
        assert_allclose(res.fittedvalues / unit - 1000, base.fittedvalues, 0, 1e-4)
        assert_allclose(res.bse[slopes] / unit, base.bse[slopes], 1e-3)


# A warning is part of the result, and the wide cases earn some; the numbers are compared anyway.
pytestmark = pytest.mark.filterwarnings("ignore::penreg.exceptions.PenregWarning")


@pytest.mark.parametrize("selector", SELECTORS)
@pytest.mark.parametrize("kind", KINDS)
def test_order_dtype_units_and_origin_of_the_data(kind, selector):
    check_columns_and_rows(kind, selector, 0)


@pytest.mark.parametrize("selector", [name for name in SELECTORS if name != "elastic_net"])
@pytest.mark.parametrize("kind", ["gaussian", "huber", "lad"])
def test_units_and_origin_of_the_response(kind, selector):
    check_response(kind, selector, 0)

"""The names of R that a formula knows, and the nearest thing to some that it lacks."""

import math
from typing import Any

import numpy as np
from patsy import stateful_transform

from penreg.design.rlang import bases, factors, vectors

#: Functions that say for themselves in which rows their value is missing.
GAP_AWARE: dict[str, Any] = {
    "_and_": vectors.both,
    "_or_": vectors.either,
    "_not_": vectors.negate,
    "_in_": vectors.is_in,
    "is_na": vectors.is_na,
    "ifelse": vectors.ifelse,
    "pmin": vectors.pmin,
    "pmax": vectors.pmax,
}
_ROW_WISE: dict[str, Any] = {
    "_sequence_": vectors.sequence,
    "c": vectors.combine,
    "as_factor": vectors.as_factor,
    "as_character": vectors.as_character,
    "interaction": vectors.interaction,
}
_TRANSFORMS = {
    "as_numeric": factors.AsNumeric,
    "as_double": factors.AsNumeric,
    "as_integer": factors.AsInteger,
    "relevel": factors.Relevel,
    "cut": factors.Cut,
    "poly": bases.Polynomial,
    "ns": bases.NaturalSpline,
    "rcs": bases.RestrictedSpline,
}
FUNCTIONS: dict[str, Any] = {
    **GAP_AWARE,
    **_ROW_WISE,
    **{name: stateful_transform(kind) for name, kind in _TRANSFORMS.items()},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "floor", "sign", "expm1")},
    "ceiling": np.ceil,
}
CONSTANTS = {"TRUE": True, "FALSE": False, "NA": math.nan, "Inf": math.inf, "pi": math.pi}

_NEAREST = {
    "s pspline lo": "ns(x, 4), with group_by='terms'",
    "pol polym": "poly(x, 2)",
    "lsp": "bs(x, knots=c(...), degree=1)",
    "ordered as_ordered": "C(x, Poly), or a pandas.Categorical with ordered=True",
    "catg droplevels": "factor(x)",
    "fct_relevel reorder": "relevel(x, ref='level')",
    "cut2 ntile findInterval": "cut(x, c(...))",
    "if_else case_when": "ifelse(test, yes, no)",
    "paste paste0": "interaction(a, b)",
    "mean": "center(x), or x.mean()",
    "sd var": "standardize(x), or x.std()",
    "median": "x.median()",
    "quantile": "x.quantile([0, 0.5, 1])",
    "rank": "x.rank()",
    "lag": "x.shift(1)",
    "seq": "np.arange(start, stop, step), or c(...)",
    "unclass": "as.numeric(x)",
    "as_logical": "I(x != 0)",
    "logit qlogis": "log(x / (1 - x))",
    "cbind": "a + b",
    "strat": "strata(x)",
    "frailty Error": "cluster(x), for errors that allow for the groups",
    "tt": "Surv(start, stop, event) rows, with a term in start",
    "ridge": "fit('ridge', unpenalized=[...])",
}


def nearest(name: str) -> str | None:
    """Say what to write in place of a function of R that formulas lack."""
    return next((ours for theirs, ours in _NEAREST.items() if name in theirs.split()), None)

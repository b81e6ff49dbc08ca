"""Find how wide a spline's basis would be from its arguments, without computing it."""

import math
from typing import Any

import numpy as np
import patsy

from penreg import _limits as limits
from penreg.design.rlang.names import FUNCTIONS


def _bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, include_intercept: bool = False,
    *bounds: Any, **options: Any,
) -> tuple[int, bool]:  # fmt: skip
    return df or np.size(knots) + degree + include_intercept, True


def _cr(
    x: Any, df: Any = None, knots: Any = None, lower_bound: Any = None, upper_bound: Any = None,
    constraints: Any = None,
) -> tuple[int, bool]:  # fmt: skip
    return df or len(np.unique(knots)) + 2 - _count(constraints), True


def _cc(x: Any, df: Any = None, *others: Any, **options: Any) -> tuple[int, bool]:
    return df or _cr(x, df, *others, **options)[0] - 1, True


def _te(*bases: Any, constraints: Any = None) -> tuple[int, bool]:
    return math.prod(map(width, bases)) - _count(constraints), constraints is not None


def _poly(x: Any, degree: Any = 1, raw: bool = False) -> tuple[int, bool]:
    return degree, False


def _ns(x: Any, df: Any = None, knots: Any = (), *others: Any, **options: Any) -> tuple[int, bool]:
    return df or np.size(knots) + 1, True


def _rcs(x: Any, parms: Any = 5) -> tuple[int, bool]:
    return (parms if np.ndim(parms) == 0 else len(parms)) - 1, False


def _count(constraints: Any) -> int:
    return 0 if constraints is None else len(np.atleast_2d(constraints))


# Each gives the number of columns, and whether the work grows with the square of that.
_SIZES: dict[Any, Any] = {patsy.bs: _bs, patsy.cr: _cr, patsy.cc: _cc, patsy.te: _te}
_SIZES |= {FUNCTIONS["poly"]: _poly, FUNCTIONS["ns"]: _ns, FUNCTIONS["rcs"]: _rcs}


def width(value: Any) -> int:
    """Count the columns of a vector or a matrix."""
    return math.prod(getattr(value, "shape", ())[1:])


def sketch(function: Any, term: str, n_rows: int, /, *arguments: Any, **options: Any) -> Any:
    """Stand in for a stateful transform: return one row of its width, if all rows would fit."""
    if function not in _SIZES and function in (
        patsy.center,
        patsy.standardize,
        *FUNCTIONS.values(),
    ):
        return arguments[0]
    n_columns, squared = _SIZES[function](*arguments, **options)
    advice = f"The term {term} has a basis of {n_columns:,} columns: lower its df."
    limits.check_size(n_rows, int(n_columns), advice)
    if squared and not limits.fits(int(n_columns), int(n_columns)):
        raise limits.SizeError(f"A spline's work grows with the square of its width. {advice}")
    return np.broadcast_to(1.0, (1, n_columns))

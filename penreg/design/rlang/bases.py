"""Polynomials and splines with R's columns, as transforms that learn from the rows used."""

import math
from typing import Any

import numpy as np
from patsy.splines import BS
from scipy import interpolate

from penreg._typing import Array
from penreg.design.tables.columns import as_numbers
from penreg.exceptions import DataWarning, warn

_TIED = 0.05  # the share of rows from which rms takes a value for a clump


def _vector(x: Any) -> Array:
    numbers = as_numbers(x, "The column")
    if numbers.ndim != 1:
        raise ValueError("it takes one column")
    return numbers


def _whole(name: str, value: Any, least: int) -> int:
    if np.ndim(value) or not value >= least or value % 1:
        raise ValueError(f"{name} must be a whole number from {least} up")
    return int(value)


def _warn_outside(x: Array, low: float, high: float, how: str) -> None:
    if count := np.count_nonzero((x < low) | (x > high)):
        warn(
            f"A spline was fitted from {low:g} to {high:g}, but gets {count:,} value(s) outside "
            f"that range. It is continued {how} there, which the data may not support.",
            DataWarning,
        )


def _continued(knots: Array, degree: int, x: Array, order: int) -> Array:
    """Evaluate B-splines, and continue them past each end as polynomials of this `order`."""
    basis = interpolate.BSpline(knots, np.eye(len(knots) - degree - 1), degree)
    # Just inside the ends, since a knot on an end leaves an empty piece there.
    near = np.clip(x, np.nextafter(knots[0], math.inf), np.nextafter(knots[-1], -math.inf))
    values, outside = basis(near), x != near
    for power in range(1, order + 1):
        gap = (x - near)[outside, None] ** power / math.factorial(power)
        values[outside] += gap * basis(near[outside], power)
    return values


class CurveBasis:
    """A transform in patsy's manner."""

    def memorize_finish(self) -> None:
        """Do nothing, since all rows come in one chunk."""


class Polynomial(CurveBasis):
    """R's `poly`: columns of length 1 that are orthogonal on the training rows."""

    def memorize_chunk(self, x: Any, degree: Any = 1, raw: bool = False) -> None:
        """Learn the recurrence that gives each column from the two before it."""
        if np.ndim(degree):
            raise ValueError("poly() takes one column. For two, write poly(x, 2) * poly(z, 2)")
        x, degree = _vector(x), _whole("degree", degree, 1)
        if not raw and degree >= len(np.unique(x)):
            raise ValueError(f"its degree must be below the {len(np.unique(x))} distinct values")
        self.mean, self.rows = float(x.mean()), len(x)
        self.centres, self.steps = np.zeros(degree), np.zeros(degree + 1)
        if not raw:
            self._columns(x, learn=True)

    def _columns(self, x: Array, learn: bool = False) -> Array:
        x, found = x - self.mean, [0 * x, np.full(len(x), self.rows**-0.5)]
        for k in range(len(self.centres)):
            if learn:
                self.centres[k] = x @ found[-1] ** 2
            column = (x - self.centres[k]) * found[-1] - self.steps[k] * found[-2]
            if learn:
                self.steps[k + 1] = np.linalg.norm(column)
            found.append(column / self.steps[k + 1])
        return np.column_stack(found[2:])

    def transform(self, x: Any, degree: Any = 1, raw: bool = False) -> Array:
        """Return the columns."""
        x = _vector(x)
        return x[:, None] ** np.arange(1, int(degree) + 1) if raw else self._columns(x)


class NaturalSpline(CurveBasis):
    """R's `ns`: cubic B-splines, constrained to be straight beyond the boundary knots."""

    def memorize_chunk(
        self,
        x: Any,
        df: Any = None,
        knots: Any = None,
        intercept: bool = False,
        Boundary_knots: Any = None,
    ) -> None:
        """Place the knots, by default at quantiles."""
        x = _vector(x)
        self.range, self.intercept = [float(x.min()), float(x.max())], bool(intercept)
        low, high = self.range if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            count = 0 if df is None else _whole("df", df, 1 + intercept) - 1 - intercept
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, count + 2)[1:-1])
            inner = knots[(low < knots) & (knots < high)]
            if len(inner):  # ties put a quantile on an end, from where R moves it inwards
                knots = np.clip(knots, (7 * low + inner[0]) / 8, (7 * high + inner[-1]) / 8)
        knots = np.sort(np.ravel(knots))
        if not (low < high and ((low < knots) & (knots < high)).all()):
            raise ValueError(f"its knots must lie between {low:g} and {high:g}. Give knots=")
        self.knots = np.concatenate([[low] * 4, knots, [high] * 4]).astype(float)

    def transform(self, x: Any, *options: Any, **named: Any) -> Array:
        """Return the columns."""
        x, knots, first = _vector(x), self.knots, 1 - self.intercept
        _warn_outside(x, self.range[0], self.range[1], "as a straight line")
        bends = interpolate.BSpline(knots, np.eye(len(knots) - 4), 3)(knots[[0, -1]], 2) + 0.0
        straight = np.linalg.qr(bends[:, first:].T, "complete")[0][:, 2:]
        return _continued(knots, 3, x, 1)[:, first:] @ straight


class RestrictedSpline(CurveBasis):
    """`rcs` of R's rms: the column itself, and truncated cubics that are straight in the tails."""

    def memorize_chunk(self, x: Any, parms: Any = 5) -> None:
        """Take the knots, or place so many of them."""
        x = _vector(x)
        self.range = [float(x.min()), float(x.max())]
        given = np.size(parms) > 1
        self.knots = np.unique(parms if given else _harrell(x, _whole("parms", parms, 3))) * 1.0
        if len(self.knots) < 3:
            raise ValueError("it needs three distinct knots. Give them, as in rcs(x, c(1, 2, 4))")

    def transform(self, x: Any, parms: Any = 5) -> Array:
        """Return the columns."""
        x, knots = _vector(x), self.knots
        _warn_outside(x, self.range[0], self.range[1], "as a straight line")
        cubes = np.maximum(x[:, None] - knots, 0) ** 3 / np.ptp(knots) ** 2
        share = (knots[-1] - knots[:-2]) / (knots[-1] - knots[-2])
        tails = share * cubes[:, [-2]] + (1 - share) * cubes[:, [-1]]
        return np.column_stack([x, cubes[:, :-2] - tails])


def _harrell(x: Array, count: int) -> Array:
    """Place knots as rms documents: at quantiles, with a clump at either end set aside."""
    values, sizes = np.unique(x, return_counts=True)
    if len(values) - 2 <= count or len(x) < 6:
        return values[1:-1]
    outer = 0.1 if count == 3 else 0.05 if count < 7 else 0.025
    clumped = sizes >= _TIED * len(x)
    low, high = clumped[[0, -1]] & ~clumped[1:-1].any()
    fixed = values[[1, -2]][[low, high]]
    x = np.sort(x[((x > values[1]) | ~low) & ((x < values[-2]) | ~high)])
    count -= len(fixed)
    if count == 1:
        return np.append(fixed, np.median(x))
    knots = np.quantile(x, np.linspace(0.5 if count == 2 else outer, 1 - outer, count))
    if len(np.unique(knots)) < min(count, 3):
        return knots[:0]
    if len(x) < 100:
        knots[[0, -1]] = np.where([low, high], knots[[0, -1]], x[[4, -5]])
    return np.append(fixed, knots)


class BSpline(BS):
    """patsy's `bs`, which also takes R's names of arguments, and extrapolates as R's does."""

    def memorize_chunk(self, x: Any, *options: Any, **named: Any) -> None:
        """Note the values and the arguments."""
        if "Boundary_knots" in named:
            named["lower_bound"], named["upper_bound"] = sorted(named.pop("Boundary_knots"))
        if "intercept" in named:
            named["include_intercept"] = named.pop("intercept")
        if named.get("knots") is not None:
            named["knots"] = np.ravel(named["knots"])
        elif not options and "df" not in named:
            named["knots"] = []
        super().memorize_chunk(x, *options, **named)

    def transform(self, x: Any, *options: Any, **named: Any) -> Array:
        """Return the columns."""
        x, knots = np.asarray(x, float).reshape(len(x)), self._all_knots
        whole = options[3] if len(options) > 3 else named.get("include_intercept")
        _warn_outside(x, knots[0], knots[-1], "as a polynomial")
        values = super().transform(np.clip(x, knots[0], knots[-1]), include_intercept=True)
        outside = (x < knots[0]) | (x > knots[-1])
        values[outside] = _continued(knots, self._degree, x[outside], self._degree)
        return values if whole or named.get("intercept") else values[:, 1:]

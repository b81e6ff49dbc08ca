"""Firth's estimates, which are finite where those of maximum likelihood are not."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.matrices.base import Block

_MAX_STEPS = 500
_LONGEST_MOVE = 3.0  # of a linear predictor, in one step


class _Point(NamedTuple):
    """Coefficients with their adjusted gradient, and the step that scoring would take."""

    coef: Array
    gradient: Array
    step: Array


class Firth:
    """The adjusted score equations of some columns, with an optional ridge."""

    def __init__(self, loss: Loss, data: Block, ridge: Array, dispersion: float) -> None:
        self.loss, self.data, self.ridge = loss, data, ridge
        self._weight = dispersion / loss.total

    def at(self, coef: Array) -> _Point | None:
        """Evaluate the equations; None outside the link's domain, or if no information is left."""
        loss, data, eta = self.loss, self.data, coef @ self.data
        value, score = loss.evaluate(eta)
        if not math.isfinite(value):
            return None
        root, failed = lapack.dpotrf(loss.information(eta, data) + np.diag(self.ridge), lower=True)
        if failed:
            return None
        with np.errstate(all="ignore"):
            inverse = lapack.dtrtri(root, lower=True)[0]
            score = score - self._weight * loss.firth_scores(eta, data, inverse)
            gradient = data @ score + self.ridge * coef
            step = -(inverse @ gradient) @ inverse
        return _Point(coef, gradient, step) if np.isfinite(step).all() else None

    def solve(self, start: Array, tol: float) -> tuple[Array, float]:
        """Return the estimates, and their largest residual in the equations.

        Scoring alone can crawl or swing where few rows decide a coefficient, so its steps are
        made conjugate. Only a canonical link has an objective, so the search uses slopes alone.
        """
        point = self.at(start)
        if point is None:
            return start, math.inf
        direction = point.step
        for _ in range(_MAX_STEPS):
            if np.abs(point.gradient).max() <= tol:
                break
            reach = _LONGEST_MOVE / max(np.abs(direction @ self.data).max(), 1e-300)
            new = _search(self.at, point, direction, reach)
            if new is point:
                break
            memory = (new.gradient - point.gradient) @ new.step / (point.gradient @ point.step)
            direction, point = new.step + max(memory, 0.0) * direction, new
            if direction @ point.gradient > 0.5 * point.step @ point.gradient:
                direction = point.step
        return point.coef, float(np.abs(point.gradient).max())


def _search(
    at: Callable[[Array], _Point | None], start: _Point, direction: Array, reach: float
) -> _Point:
    """Go along `direction`, at most `reach` times its length, until its slope has nearly gone."""
    first = float(direction @ start.gradient)
    best, low, low_slope, length = start, 0.0, first, min(1.0, reach)
    high, high_slope = math.inf, math.inf
    for _ in range(30):
        point = at(start.coef + length * direction)
        slope = math.inf if point is None else float(direction @ point.gradient)
        if point is not None and (abs(slope) <= -0.2 * first or (slope < 0 and length >= reach)):
            return point
        if point is not None and slope < 0:
            best, low, low_slope = point, length, slope
        else:
            high, high_slope = length, slope
        share = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
        length = min(2 * low, reach) if high == math.inf else low + share * (high - low)
    return best

"""Where a grid of lam starts, and the route by which given values are reached."""

import math
from collections.abc import Callable

import numpy as np

from penreg._typing import Array
from penreg.penalties import kernels
from penreg.penalties.base import Form


def first_lam(
    specs: Array, form: Form, scores: Array, curvatures: Callable[[], Array], quadratic: bool
) -> float:
    """Return the smallest lam at which no column leaves zero, given each one's `scores`.

    A ridge never gives zeros, so it starts where a thousandth of it as a lasso would.
    """
    weights = np.maximum(specs["weight"], 1e-3 * specs["ridge"])
    penalized = (weights > 0) & (weights < math.inf)
    if not penalized.any():
        return 1.0
    scores = scores[penalized]
    if form.kind == kernels.POWER:  # invert the barrier; with margin, where curvature drifts
        q, curvature = form.low, np.maximum(curvatures()[penalized], 1e-300)
        jump = scores * (2 - 2 * q) / (curvature * (2 - q))
        scores = (1 + 1e-9 if quadratic else 1.5) * curvature * jump ** (2 - q) / (2 - 2 * q)
    top = float((scores / weights[penalized]).max())
    if specs["weight"][penalized].any():
        return top
    # Whatever the score's size, start neither too near nor too far from halving a coefficient.
    halving = float((curvatures()[penalized] / specs["ridge"][penalized]).max())
    return min(max(top, 10 * halving), 1e5 * halving)


def fill_gaps(lams: Array, top: float, log_step: float) -> Array:
    """Add the values `top * exp(k * log_step)` that fall in wide gaps of the falling `lams`."""
    lowest = lams[-1] if lams[-1] > 0 else min(1e-3 * top, lams[lams > 0].min(initial=top))
    logs = np.log(np.maximum(lams, lowest) / top)
    wide = logs - np.concatenate([[0.0], logs[:-1]]) < 1.001 * log_step
    if not wide.any():
        return lams
    steps = log_step * np.arange(1, math.floor(max(logs[-1], -40.0) / log_step) + 1)
    gap = np.minimum(np.searchsorted(-logs, -steps - 1e-9), len(lams) - 1)
    extra = steps[wide[gap] & (steps > logs[gap] + 1e-9)]
    return np.sort(np.append(lams, top * np.exp(extra)))[::-1].copy()

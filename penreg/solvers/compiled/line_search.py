"""Shorten a step that has failed to lower the objective."""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import evaluate
from penreg.matrices.columns import Columns
from penreg.matrices.products import combine
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.quadratic import add_multiple, copy, dot
from penreg.solvers.compiled.state import Lanes

_SEARCH_STEPS = 80


@kernel
def _penalty_slope(pieces: Array, coef: Array, direction: Array, t: float) -> float:
    """Return the right derivative of the penalty in `t`, at `coef + t * direction`."""
    total, j = 0.0, 0
    while j < len(coef):
        square = along = speed = 0.0
        for i in range(j, j + pieces[j].size):
            point = coef[i] + t * direction[i]
            square += point * point
            along += point * direction[i]
            speed += direction[i] * direction[i]
        if speed > 0.0:
            growth = along / math.sqrt(square) if square > 0.0 else math.sqrt(speed)
            slope = penalty.derivatives(pieces[j], math.sqrt(square))[0]
            total += slope * growth + pieces[j].ridge * along
        j += pieces[j].size
    return total


@kernel
def line_search(
    run: Any, loss: LossData, columns: Columns, lanes: Lanes, b: int, eta: Array
) -> None:
    """Move lane `b` to the minimum on the way to its trial point.

    The search uses derivatives, which stay accurate where differences of the
    objective are lost in rounding.
    """
    coef, direction = lanes.coef[b, : run.working], lanes.trial[b]
    change, origin, score = lanes.panel[-1], lanes.panel[-2], lanes.score[b]
    combine(lanes.coef[b : b + 1], columns, run.working, lanes.panel[-2:])
    add_multiple(direction[: len(coef)], -1.0, coef)
    combine(lanes.trial[b : b + 1], columns, run.working, lanes.panel[-1:])
    t = low = low_slope = enough = 0.0
    high, high_slope = 1.0, math.inf
    for attempt in range(_SEARCH_STEPS + 1):
        copy(origin, eta)
        add_multiple(eta, t, change)
        value = evaluate(loss, eta, score, 0)
        slope = _penalty_slope(lanes.pieces[b], coef, direction, t) + dot(score, change)
        slope = slope if abs(value + slope) < math.inf else math.inf
        if low == high:
            break
        if slope < 0.0:
            low, low_slope = t, slope
        else:
            high, high_slope = t, slope
        if abs(slope) <= enough or low == high:
            break
        if attempt == 0:
            t, enough = 1.0, -0.01 * slope
        elif high - low < 1e-9 * high or attempt >= _SEARCH_STEPS - 1:
            if high_slope == math.inf:  # at the edge of the link's domain: stay clear of it
                lanes.info[b].steps += run.max_steps if low < 1e-8 else 0
                low = 0.0 if low < 1e-8 else 0.9 * low
            t = high = low
        else:
            share = low_slope / (low_slope - high_slope) if attempt % 2 else 0.5
            t = low + (high - low) * (share if share > 0.01 else 0.01)
    add_multiple(coef, t, direction)
    if value < math.inf:
        lanes.info[b].loss = value
    else:  # so near the edge that rounding has crossed it
        lanes.info[b].steps += run.max_steps

"""The cumulative link likelihood, at the thresholds that are best for the linear predictor.

Like Cox's baseline hazard, the thresholds are then no concern of the solver's. Each class has two
of them, so their Hessian is tridiagonal, and Newton's steps cost one pass over the rows.
"""

import math

from penreg._compile import entry, inlined_kernel, kernel, loop_kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, OFFSET, RESPONSE, WEIGHT, LossData
from penreg.losses.elementary import exp, log

# Further rows of `LossData.rows`: a row's derivatives in its lower and upper threshold, and minus
# those of its score. The second kind are pairs, like CURVATURE.
LOWER, UPPER, LOWER_PULL, UPPER_PULL, HEIGHT = 6, 7, 8, 10, 12
# Rows of `LossData.slots`. Class c lies between the places c and c + 1, of which the first and the
# last are no thresholds. CUTS are taken from the mean predictor. The Hessian's rows are pairs.
CUTS, FIRST_CUTS, ODDS, GRADIENT, STEP, PIVOT = range(6)
DIAGONAL, BESIDE, SLOT_ROWS = 6, 8, 10
_FAR = 1e6  # stands for an infinite threshold


@inlined_kernel
def _logit(low: float, high: float, odds: float) -> tuple[float, float, float, float, float, float]:
    """Return minus the log probability between two values, its slopes, and its Hessian.

    `odds` is `1 / (exp(high - low) - 1)`, which a class's rows share.
    """
    one, other = exp(-min(abs(low), 200.0)), exp(-min(abs(high), 200.0))
    below, above, both = 1.0 / (1.0 + one), 1.0 / (1.0 + other), odds * (1.0 + odds)
    value = max(low, 0.0) + max(-high, 0.0) + log((1.0 + one) * (1.0 + other) * (1.0 + odds))
    rise, fall = below if low > 0.0 else one * below, above if high < 0.0 else other * above
    return value, rise + odds, -fall - odds, one * below**2 + both, other * above**2 + both, -both


@kernel
def _log_normal(z: float) -> float:
    """Return the logarithm of the normal distribution function."""
    if z > -30.0:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2.0)))
    series = 1.0 - (1.0 - (3.0 - (15.0 - 105.0 / z**2) / z**2) / z**2) / z**2
    return math.log(series / (-z * math.sqrt(2.0 * math.pi))) - 0.5 * z * z


@kernel
def _probit(low: float, high: float) -> tuple[float, float, float, float, float, float]:
    """Do the same for the normal distribution."""
    near, far = (high, low) if low + high < 0.0 else (-low, -high)
    value = -_log_normal(near) - math.log(-math.expm1(_log_normal(far) - _log_normal(near)))
    rise = math.exp(value - 0.5 * low * low) / math.sqrt(2.0 * math.pi)
    fall = math.exp(value - 0.5 * high * high) / math.sqrt(2.0 * math.pi)
    return value, rise, -fall, rise * (rise - low), fall * (fall + high), -rise * fall


@loop_kernel
def _measure(loss: LossData, eta: Array, centre: float, keep: int) -> float:
    """Return the mean loss at the present thresholds, and fill in all derivatives."""
    rows, slots, total = loss.rows, loss.slots, 0.0
    last, probit = slots.shape[1] - 2, loss.settings[0].link
    for c in range(last + 2):
        slots[GRADIENT, c] = slots[DIAGONAL + keep, c] = slots[BESIDE + keep, c] = 0.0
        slots[ODDS, c] = (
            1.0 / math.expm1(slots[CUTS, c + 1] - slots[CUTS, c]) if 0 < c < last else 0.0
        )
    for i in range(len(eta)):
        c, weight, at = int(rows[RESPONSE, i]), rows[WEIGHT, i], eta[i] + rows[OFFSET, i] - centre
        low = slots[CUTS, c] - at if c else -_FAR - abs(at)
        high = slots[CUTS, c + 1] - at if c < last else _FAR + abs(at)
        found = _probit(low, high) if probit else _logit(low, high, slots[ODDS, c])
        value, rise, fall, bend, turn, both = found
        total += weight * value
        rows[LOWER, i], rows[UPPER, i] = weight * rise, weight * fall
        rows[LOWER_PULL + keep, i] = weight * (bend + both)
        rows[UPPER_PULL + keep, i] = weight * (turn + both)
        slots[GRADIENT, c] += weight * rise
        slots[GRADIENT, c + 1] += weight * fall
        slots[DIAGONAL + keep, c] += weight * bend
        slots[DIAGONAL + keep, c + 1] += weight * turn
        slots[BESIDE + keep, c] += weight * both
    return total


@kernel
def _solve(slots: Array, keep: int, damping: float) -> None:
    """Set STEP to GRADIENT over the thresholds' Hessian. Damping keeps a step under its inverse."""
    step, pivot, beside, last = slots[STEP], slots[PIVOT], slots[BESIDE + keep], slots.shape[1] - 1
    step[0] = step[last] = 0.0
    for c in range(1, last):
        ratio = beside[c - 1] / pivot[c - 1] if c > 1 else 0.0
        own = slots[DIAGONAL + keep, c] * (1.0 + 1e-15) + damping * abs(slots[GRADIENT, c])
        pivot[c] = own - ratio * beside[c - 1] + 1e-300
        step[c] = slots[GRADIENT, c] - ratio * step[c - 1]
    for c in range(last - 1, 0, -1):
        step[c] = (step[c] - beside[c] * step[c + 1]) / pivot[c]


@kernel
def _move(slots: Array, length: float) -> float:
    """Go `length` against STEP, or less if a class would all but close; return how far."""
    cuts, step = slots[CUTS], slots[STEP]
    for c in range(1, len(cuts) - 2):
        if length * (step[c + 1] - step[c]) > 0.9 * (cuts[c + 1] - cuts[c]) and length > 0.0:
            length = 0.9 * (cuts[c + 1] - cuts[c]) / (step[c + 1] - step[c])
    for c in range(len(cuts)):
        cuts[c] -= length * step[c]
    return length


@kernel
def _fit_thresholds(loss: LossData, eta: Array, centre: float, keep: int) -> float:
    """Return the least mean loss. The derivatives are those before a last small STEP."""
    slots, reach = loss.slots, 4.0
    value = _measure(loss, eta, centre, keep)
    for _ in range(200):
        _solve(slots, keep, 1.0 / reach)
        gain = 0.0
        for c in range(slots.shape[1]):
            gain += slots[GRADIENT, c] * slots[STEP, c]
        length = _move(slots, 1.0)
        if not gain > (1e-26 if keep else 1e-17):
            return value - 0.5 * gain
        before, value, reach = value, _measure(loss, eta, centre, keep), 2.0 * reach
        while not value <= before + 1e-13 * abs(before) and length > 1e-12:
            length, reach = -_move(slots, -0.5 * length), 0.5 * reach
            value = _measure(loss, eta, centre, keep)
    return math.inf


@entry
def cumulative(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return the mean loss at the best thresholds. It starts from the last call's."""
    rows, slots, centre, value = loss.rows, loss.slots, 0.0, math.inf
    for i in range(len(eta)):
        centre += rows[WEIGHT, i] * (eta[i] + rows[OFFSET, i])
    for _ in range(2):
        value = _fit_thresholds(loss, eta, centre, keep)
        if abs(value) < math.inf:
            break
        for c in range(slots.shape[1]):
            slots[CUTS, c] = slots[FIRST_CUTS, c]
    for i in range(len(eta)):
        c, lower, upper = (
            int(rows[RESPONSE, i]),
            rows[LOWER_PULL + keep, i],
            rows[UPPER_PULL + keep, i],
        )
        score[i] = (
            lower * slots[STEP, c] + upper * slots[STEP, c + 1] - rows[LOWER, i] - rows[UPPER, i]
        )
        rows[CURVATURE + keep, i] = lower + upper
    return value if abs(value) < math.inf else math.inf


@entry
def apply_cumulative(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian. STEP is left as the thresholds' move."""
    y, lower, upper = loss.rows[RESPONSE], loss.rows[LOWER_PULL + 1], loss.rows[UPPER_PULL + 1]
    gradient, step = loss.slots[GRADIENT], loss.slots[STEP]
    for j in range(len(columns)):
        for c in range(len(gradient)):
            gradient[c] = 0.0
        for i in range(len(y)):
            gradient[int(y[i])] += lower[i] * columns[j, i]
            gradient[int(y[i]) + 1] += upper[i] * columns[j, i]
        _solve(loss.slots, 1, 0.0)
        for i in range(len(y)):
            c, x = int(y[i]), columns[j, i]
            out[j, i] = lower[i] * (x - step[c]) + upper[i] * (x - step[c + 1])

"""Value, derivatives and threshold of a penalty on one coefficient or group.

A *spec* says how a column is penalized whatever `lam` is. A *piece* is that
spec at one `lam`: a function of the size `t` of the coefficient, or of the
group's norm.
"""

import math
from typing import Any

import numpy as np

from penreg._compile import entry, inlined_kernel, kernel
from penreg._typing import Array

# LINEAR is level * t. FOLDED has that slope up to `low`, and none from `high`.
# CLIPPED loses its slope at once. POWER is level * t ** low. TRUNCATED is
# CLIPPED in value, but is solved as a sequence of LINEAR problems.
LINEAR, FOLDED, CLIPPED, POWER, TRUNCATED = range(5)

SPEC = np.dtype(
    [
        ("weight", np.float64),  # level over lam; infinite keeps the column out
        ("ridge", np.float64),  # quadratic part over lam
        ("knot", np.float64),  # the unit of the knots
        ("lower", np.float64),  # bounds on the coefficient; a group's are infinite
        ("upper", np.float64),
        ("size", np.int32),  # of the column's group
        ("head", np.int32),  # first column of the group
        ("next", np.int32),  # next column of the group, or -1
    ],
    align=True,
)

PIECE = np.dtype(
    [
        ("level", np.float64),
        ("ridge", np.float64),
        ("low", np.float64),
        ("high", np.float64),
        ("lower", np.float64),
        ("upper", np.float64),
        ("kind", np.int32),
        ("size", np.int32),
    ],
    align=True,
)


@kernel
def set_piece(piece: Any, spec: Any, kind: int, low: float, high: float, lam: float) -> None:
    """Fill `piece` from `spec`; `low` and `high` are the penalty's own shape."""
    piece.level = lam * spec.weight
    piece.ridge = lam * spec.ridge
    piece.lower, piece.upper = spec.lower, spec.upper
    piece.size = spec.size
    piece.kind = kind if piece.level > 0.0 and kind != TRUNCATED else LINEAR
    unit = spec.knot if kind == TRUNCATED else lam * spec.knot
    piece.low = low if kind == POWER else low * unit
    piece.high = high * unit


@inlined_kernel
def clip(piece: Any, coef: float) -> float:
    """Return the nearest value that a piece's bounds allow."""
    return piece.lower if coef < piece.lower else piece.upper if coef > piece.upper else coef


@inlined_kernel
def is_held(piece: Any, coef: float, slope: float) -> bool:
    """Whether a bound of a piece or spec keeps a coefficient from going downhill."""
    return coef <= piece.lower if slope > 0.0 else coef >= piece.upper


@kernel
def has_jumps(kind: int) -> bool:
    """Whether a threshold may leap to a minimum that is not downhill from the current size."""
    return kind in (CLIPPED, POWER)


@kernel
def value(piece: Any, t: float) -> float:
    """Return the penalty at size `t`."""
    if t == 0.0:
        return 0.0
    if piece.kind == POWER:
        length = t**piece.low
    elif piece.kind == LINEAR or t <= piece.low:
        length = t
    elif t >= piece.high:
        length = 0.5 * (piece.low + piece.high)
    else:
        length = t - 0.5 * (t - piece.low) * (t - piece.low) / (piece.high - piece.low)
    return piece.level * length + 0.5 * piece.ridge * t * t


@kernel
def derivatives(piece: Any, t: float) -> tuple[float, float]:
    """Return the first and second derivatives at size `t`, without the ridge part."""
    if piece.kind == POWER:
        slope = piece.level * piece.low * t ** (piece.low - 1.0)
        return slope, slope * (piece.low - 1.0) / t
    if piece.kind == LINEAR or t <= piece.low:
        return piece.level, 0.0
    if t >= piece.high:
        return 0.0, 0.0
    concavity = piece.level / (piece.high - piece.low)
    return concavity * (piece.high - t), -concavity


@kernel
def power_barrier(level: float, q: float, curvature: float) -> float:
    """Return the score at which a bridge coefficient jumps away from zero."""
    jump = (2.0 * level * (1.0 - q) / curvature) ** (1.0 / (2.0 - q))
    return curvature * jump * (2.0 - q) / (2.0 - 2.0 * q)


@kernel
def barrier(piece: Any, curvature: float) -> float:
    """Return the score that a coefficient needs to leave zero."""
    return power_barrier(piece.level, piece.low, curvature) if piece.kind == POWER else piece.level


@kernel
def threshold(piece: Any, score: float, curvature: float, current: float) -> float:
    """Minimize `curvature * t**2 / 2 - pull * t + penalty(t)` over t >= 0.

    Where a folded penalty has two minima, take the one downhill from `current`.
    """
    curvature += piece.ridge
    free = score / curvature
    soft = (score - piece.level) / curvature if score > piece.level else 0.0
    if piece.kind == LINEAR:
        return soft
    if piece.kind == POWER:
        return _power_threshold(piece, score, curvature)
    if soft > piece.low and free < piece.high:
        concavity = piece.level / (piece.high - piece.low)
        return (score - concavity * piece.high) / (curvature - concavity)
    if soft > piece.low or free < piece.high:
        return free if soft > piece.low else soft
    if piece.kind == CLIPPED:
        gain = 0.5 * curvature * (free * free - soft * soft)
        return free if gain > piece.level * piece.low else soft
    if current <= piece.low or current >= piece.high:
        return soft if current <= piece.low else free
    return soft if curvature * current + derivatives(piece, current)[0] > score else free


@kernel
def _power_threshold(piece: Any, score: float, curvature: float) -> float:
    if score <= power_barrier(piece.level, piece.low, curvature):
        return 0.0
    t = score / curvature
    for _ in range(50):  # Newton's method on a convex function, from the right
        slope, bend = derivatives(piece, t)
        change = (curvature * t - score + slope) / (curvature + bend)
        t -= change
        if change <= 1e-15 * t:
            break
    return t


@entry
def fill_slopes(
    specs: Array, kind: int, low: float, high: float, lam: float, sizes: Array, piece: Array
) -> None:
    """Replace each size by the penalty's slope there, without the ridge part."""
    for j in range(len(specs)):
        set_piece(piece[0], specs[j], kind, low, high, lam)
        if kind == TRUNCATED:
            piece[0].kind = CLIPPED
        sizes[j] = derivatives(piece[0], sizes[j])[0] if specs[j].weight < math.inf else math.inf

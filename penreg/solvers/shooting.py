"""Minimize a quadratic model of the loss plus the penalty.

Coordinate descent runs on the model's Hessian, so a sweep costs nothing in the
number of rows. Where descent crawls, Newton steps on the non-zero coefficients
finish the job.
"""

import math
from typing import Any, NamedTuple

from penreg._compile import kernel
from penreg._typing import Array
from penreg.penalties import kernels as penalty
from penreg.solvers.blas import solve_positive

_MAX_SWEEPS = 400
# Rows of `Model.vectors`.
BOUND, SLOPE, _DIRECTION, _CANDIDATE, _CHANGE = range(5)
VECTOR_ROWS = 5


class Model(NamedTuple):
    """The quadratic model on the working set, with room to minimize it.

    BOUND is the curvature that a coordinate or group step uses. SLOPE is the
    model's gradient at the current coefficients.
    """

    hessian: Array
    vectors: Array
    factor: Array
    active: Array
    status: Array


@kernel
def norm(values: Array, start: int, size: int) -> float:
    """Return the Euclidean norm of one group's values."""
    if size == 1:
        return abs(values[start])
    total = 0.0
    for j in range(start, start + size):
        total += values[j] * values[j]
    return math.sqrt(total)


@kernel
def total_penalty(pieces: Array, coef: Array) -> float:
    """Return the penalty of all coefficients."""
    total, j = 0.0, 0
    while j < len(coef):
        total += penalty.value(pieces[j], norm(coef, j, pieces[j].size))
        j += pieces[j].size
    return total


@kernel
def excess_at_zero(piece: Any, slope: Array, j: int, curvature: float) -> float:
    """Return by how much the score of a zero group exceeds what holds it at zero."""
    pull = -piece.sign * slope[j] if piece.sign != 0.0 else norm(slope, j, piece.size)
    return pull - penalty.barrier(piece, curvature)


@kernel
def _add_row(target: Array, multiple: float, row: Array) -> None:
    for i in range(len(target)):
        target[i] += multiple * row[i]


@kernel
def _update_group(
    hessian: Array, piece: Any, j: int, bound: float, coef: Array, slope: Array, scratch: Array
) -> float:
    """Minimize over the group at `j`; return the size of the move, as a score."""
    agreement = 0.0
    for i in range(j, j + piece.size):
        scratch[i] = bound * coef[i] - slope[i]
        agreement += scratch[i] * coef[i]
    pull = norm(scratch, j, piece.size) if piece.sign * scratch[j] >= 0.0 else 0.0
    current = norm(coef, j, piece.size) if agreement > 0.0 else 0.0
    size = penalty.threshold(piece, pull, bound, current)
    moved = 0.0
    for i in range(j, j + piece.size):
        new = size * (scratch[i] / pull) if size > 0.0 else 0.0
        if new != coef[i]:
            _add_row(slope, new - coef[i], hessian[i])
            moved += abs(new - coef[i])
            coef[i] = new
    return moved * (bound + piece.ridge)


@kernel
def _sweep(model: Model, pieces: Array, coef: Array, tol: float) -> tuple[float, int]:
    """Update the non-zero groups, then let zero ones enter by the size of their score.

    Returns the largest move and the number of groups updated.
    """
    bound, slope = model.vectors[BOUND], model.vectors[SLOPE, : len(coef)]
    scratch, waiting = model.vectors[_CHANGE], model.active
    worst, updated, zeros, j = 0.0, 0, 0, 0
    while j < len(coef):
        if norm(coef, j, pieces[j].size) > 0.0:
            moved = _update_group(model.hessian, pieces[j], j, bound[j], coef, slope, scratch)
            worst = moved if moved > worst else worst
            updated += 1
        else:
            waiting[zeros] = j
            zeros += 1
        j += pieces[j].size
    while zeros > 0:
        best, largest, still = -1, tol, 0
        for z in range(zeros):
            j = waiting[z]
            excess = excess_at_zero(pieces[j], slope, j, bound[j])
            if excess > tol and norm(coef, j, pieces[j].size) == 0.0:
                waiting[still] = j
                still += 1
                if excess > largest:
                    best, largest = j, excess
        curved = best >= 0 and pieces[best].kind != penalty.LINEAR
        # Under a concave penalty an entry is hard to undo, so the others settle first.
        if best < 0 or (curved and largest < worst):
            break
        moved = _update_group(model.hessian, pieces[best], best, bound[best], coef, slope, scratch)
        worst = moved if moved > worst else worst
        zeros = still if moved > 0.0 and not curved else 0
    return worst, updated


@kernel
def _newton_system(model: Model, pieces: Array, coef: Array, concave: bool, jitter: float) -> int:
    """Lay out Newton's equations for the non-zero coefficients; return their number."""
    active, factor, right = model.active, model.factor, model.vectors[_DIRECTION]
    count = j = 0
    while j < len(coef):
        if norm(coef, j, pieces[j].size) > 0.0:
            for i in range(j, j + pieces[j].size):
                active[count] = i
                count += 1
        j += pieces[j].size
    for a in range(count):
        source, target = model.hessian[active[a]], factor[a * count :]
        for b in range(a, count):
            target[b] = source[active[b]]
    a = 0
    while a < count:
        j = active[a]
        piece = pieces[j]
        size = norm(coef, j, piece.size)
        slope, bend = penalty.derivatives(piece, size)
        across = slope / size if piece.size > 1 else 0.0
        along = (bend if concave else 0.0) - across
        for u in range(piece.size):
            diagonal, unit = (a + u) * (count + 1), coef[j + u] / size
            right[a + u] = -(model.vectors[SLOPE, j + u] + slope * unit + piece.ridge * coef[j + u])
            factor[diagonal] += across + piece.ridge + jitter * model.vectors[BOUND, j]
            for v in range(u, piece.size):
                factor[diagonal + v - u] += along * unit * (coef[j + v] / size)
        a += piece.size
    return count


@kernel
def _try_step(model: Model, pieces: Array, coef: Array, count: int, length: float) -> bool:
    """Take the Newton step at `length`, stopping coefficients at zero, if that lowers the model."""
    candidate, change = model.vectors[_CANDIDATE, : len(coef)], model.vectors[_CHANGE, : len(coef)]
    slope = model.vectors[SLOPE]
    for j in range(len(coef)):
        candidate[j] = coef[j]
        change[j] = 0.0
    for a in range(count):
        j = model.active[a]
        candidate[j] += length * model.vectors[_DIRECTION, a]
        if _has_kink(pieces[j]) and candidate[j] / coef[j] < 1e-12:
            candidate[j] = 0.0
        _add_row(change, candidate[j] - coef[j], model.hessian[j])
    before = total_penalty(pieces, coef)
    gain = before - total_penalty(pieces, candidate)
    for j in range(len(coef)):
        gain -= (candidate[j] - coef[j]) * (slope[j] + 0.5 * change[j])
    if not gain >= -1e-14 * before:
        return False
    for j in range(len(coef)):
        coef[j] = candidate[j]
        slope[j] += change[j]
    return True


@kernel
def _has_kink(piece: Any) -> bool:
    return piece.size == 1 and (piece.level > 0.0 or piece.sign != 0.0)


@kernel
def _newton_step(model: Model, pieces: Array, coef: Array) -> bool:
    """Take one Newton step; return whether it ended with a coefficient stopped at zero."""
    direction = model.vectors[_DIRECTION]
    # With more columns than rank, the jitter sends the step along a flat direction to a zero.
    concave, jitter = True, 1e-13
    while True:
        count = _newton_system(model, pieces, coef, concave, jitter)
        if count == 0 or jitter > 1.0:
            return False
        if solve_positive(model.factor, count, direction, model.status):
            break
        concave, jitter = False, jitter if concave else jitter * 1e3
    first_zero = math.inf
    for a in range(count):
        reach = -coef[model.active[a]] / direction[a]
        if _has_kink(pieces[model.active[a]]) and 0.0 < reach < first_zero:
            first_zero = reach
    length = 1.0
    for attempt in range(8):
        if _try_step(model, pieces, coef, count, length):
            return length >= first_zero
        shorter = 0.3 * length
        length = (
            first_zero if first_zero < length and (attempt > 1 or shorter < first_zero) else shorter
        )
    return False


@kernel
def minimize(model: Model, pieces: Array, coef: Array, tol: float) -> None:
    """Move `coef` to a minimum of the model, whose gradient at `coef` is in SLOPE."""
    previous, spent = math.inf, 0.0
    for _ in range(_MAX_SWEEPS):
        worst, updated = _sweep(model, pieces, coef, tol)
        if not worst > tol:
            return
        spent += 1.0
        price = 2.0 + updated * updated / (8.0 * len(coef))  # of a Newton step, in sweeps
        to_go = math.log(tol / worst) / math.log(worst / previous) if worst < previous else 0.0
        previous = worst
        if spent > price or (spent > 0.25 * price and to_go > 2.0 * price):
            for _ in range(len(coef)):
                if not _newton_step(model, pieces, coef):
                    break
            previous, spent = math.inf, 0.0

"""Minimize a quadratic model of the loss plus the penalty.

Coordinate descent runs on the model's Hessian, so a sweep costs nothing in the number of rows.
It finds the non-zero coefficients, and where it crawls, Newton's steps on those finish the job.
"""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.matrices.products import add_four
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled import active_set
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CHANGE,
    SLOPE,
    Quadratic,
    add_multiple,
    excess_at_zero,
    norm,
    violation_inside,
)

_MAX_SWEEPS = 400


@kernel
def _update_group(
    hessian: Array, piece: Any, j: int, bound: float, coef: Array, slope: Array, scratch: Array
) -> float:
    """Minimize over the group at `j`; return the size of the move, as a score."""
    agreement = 0.0
    for i in range(j, j + piece.size):
        scratch[i] = bound * coef[i] - slope[i]
        agreement += scratch[i] * coef[i]
    score = norm(scratch, j, piece.size)
    current = norm(coef, j, piece.size) if agreement > 0.0 else 0.0
    size = penalty.threshold(piece, score, bound, current)
    moved = 0.0
    for i in range(j, j + piece.size):
        new = penalty.clip(piece, size * (scratch[i] / score) if size > 0.0 else 0.0)
        if new != coef[i]:
            add_multiple(slope, new - coef[i], hessian[i])
            moved += abs(new - coef[i])
            coef[i] = new
    return moved * (bound + piece.ridge)


@kernel
def _update_lone(model: Quadratic, pieces: Array, coef: Array) -> tuple[float, int]:
    """Do `_update_group` for each non-zero coefficient that is in no group.

    Four moves reach the slope in one pass, which saves a third of the time.
    """
    hessian, bound, slope = model.hessian, model.vectors[BOUND], model.vectors[SLOPE, : len(coef)]
    columns, changes, worst, count = model.scratch, model.vectors[CHANGE], 0.0, 0
    for j in range(len(coef)):
        columns[count] = j
        count += (coef[j] != 0.0) & (pieces[j].size == 1)
    for start in range(0, count, 4):
        for a in range(start, start + 4 if start + 4 < count else count):
            j = columns[a]
            score = bound[j] * coef[j] - slope[j]
            for earlier in range(start, a):
                score -= changes[earlier] * hessian[columns[earlier], j]
            current = abs(coef[j]) if score * coef[j] > 0.0 else 0.0
            size = penalty.threshold(pieces[j], abs(score), bound[j], current)
            new = penalty.clip(pieces[j], math.copysign(size, score) if size > 0.0 else 0.0)
            changes[a], coef[j] = new - coef[j], new
            moved = abs(changes[a]) * (bound[j] + pieces[j].ridge)
            worst = moved if moved > worst else worst
        add_four(slope, changes[start:], hessian, columns[:count][start : start + 4], 0)
    return worst, count


@kernel
def _sweep(model: Quadratic, pieces: Array, coef: Array, tol: float) -> int:
    """Update the non-zero groups, then let zero ones enter by the size of their score.

    Returns the number of coefficients updated.
    """
    bound, slope = model.vectors[BOUND], model.vectors[SLOPE, : len(coef)]
    scratch, waiting = model.vectors[CHANGE], model.scratch
    (worst, updated), zeros, j = _update_lone(model, pieces, coef), 0, 0
    while j < len(coef):
        if norm(coef, j, pieces[j].size) == 0.0:
            waiting[zeros] = j
            zeros += 1
        elif pieces[j].size > 1:
            moved = _update_group(model.hessian, pieces[j], j, bound[j], coef, slope, scratch)
            worst = moved if moved > worst else worst
            updated += pieces[j].size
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
    return updated


@kernel
def minimize(model: Quadratic, pieces: Array, coef: Array, tol: float) -> None:
    """Move `coef` to a KKT residual of `tol` under the model, whose gradient there is in SLOPE."""
    slope, bound, tally = model.vectors[SLOPE], model.vectors[BOUND], model.tally[0]
    for _ in range(_MAX_SWEEPS):
        updated = _sweep(model, pieces, coef, tol)
        if not violation_inside(pieces, coef, slope, bound) > tol:
            return
        # Turn to Newton once sweeps have cost as much: never more than twice the better choice.
        tally.sweeps += 1.0
        if tally.sweeps >= active_set.price(model, pieces, coef, updated) - 0.5:
            tally.sweeps = 0.0
            for _ in range(len(coef)):
                if not active_set.newton_step(model, pieces, coef):
                    break
            if not violation_inside(pieces, coef, slope, bound) > tol:
                return

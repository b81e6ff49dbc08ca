"""Minimize a quadratic model of the loss plus the penalty.

Coordinate descent runs on the model's Hessian, so a sweep costs nothing in the
number of rows. Each sweep is extrapolated as in conjugate gradients. Where
descent still crawls, Newton steps on the non-zero coefficients finish the job.
"""

import math
from typing import Any, NamedTuple

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array
from penreg.matrices.products import add_four
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.blas import solve_positive

_MAX_SWEEPS = 400
# Rows of `Quadratic.vectors`.
BOUND, SLOPE, _CANDIDATE, _CHANGE = range(4)
# Two directions, each followed by its image under the Hessian: this step's, and the last one's.
STEP, _LAST = 4, 6
VECTOR_ROWS = 8


class Quadratic(NamedTuple):
    """The quadratic model on the working set, with room to minimize it.

    BOUND is the curvature that a coordinate or group step uses. SLOPE is the
    model's gradient at the current coefficients.
    """

    hessian: Array
    vectors: Array
    factor: Array
    active: Array
    status: Array


@loop_kernel
def copy(source: Array, target: Array) -> None:
    """Copy a vector into the start of `target`."""
    for i in range(len(source)):
        target[i] = source[i]


@loop_kernel
def dot(left: Array, right: Array) -> float:
    """Return the inner product of two vectors."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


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
    score = -piece.sign * slope[j] if piece.sign != 0.0 else norm(slope, j, piece.size)
    return score - penalty.barrier(piece, curvature)


@loop_kernel
def add_multiple(target: Array, multiple: float, row: Array) -> None:
    """Add a multiple of the start of `row` to `target`."""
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
    score = norm(scratch, j, piece.size) if piece.sign * scratch[j] >= 0.0 else 0.0
    current = norm(coef, j, piece.size) if agreement > 0.0 else 0.0
    size = penalty.threshold(piece, score, bound, current)
    moved = 0.0
    for i in range(j, j + piece.size):
        new = size * (scratch[i] / score) if size > 0.0 else 0.0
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
    columns, changes, worst, count = model.active, model.vectors[_CHANGE], 0.0, 0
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
            allowed = abs(score) if pieces[j].sign * score >= 0.0 else 0.0
            size = penalty.threshold(pieces[j], allowed, bound[j], current)
            new = math.copysign(size, score) if size > 0.0 else 0.0
            changes[a], coef[j] = new - coef[j], new
            moved = abs(changes[a]) * (bound[j] + pieces[j].ridge)
            worst = moved if moved > worst else worst
        add_four(slope, changes[start:], hessian, columns[:count][start : start + 4], 0)
    return worst, count


@kernel
def _sweep(model: Quadratic, pieces: Array, coef: Array, tol: float) -> tuple[float, int]:
    """Update the non-zero groups, then let zero ones enter by the size of their score.

    Returns the largest move and the number of groups updated.
    """
    bound, slope = model.vectors[BOUND], model.vectors[SLOPE, : len(coef)]
    scratch, waiting = model.vectors[_CHANGE], model.active
    (worst, updated), zeros, j = _update_lone(model, pieces, coef), 0, 0
    while j < len(coef):
        if norm(coef, j, pieces[j].size) == 0.0:
            waiting[zeros] = j
            zeros += 1
        elif pieces[j].size > 1:
            moved = _update_group(model.hessian, pieces[j], j, bound[j], coef, slope, scratch)
            worst = moved if moved > worst else worst
            updated += 1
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
def _newton_system(
    model: Quadratic, pieces: Array, coef: Array, concave: bool, jitter: float
) -> int:
    """Lay out Newton's equations for the non-zero coefficients; return their number."""
    active, factor, right = model.active, model.factor, model.vectors[_CANDIDATE]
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
def _try_step(model: Quadratic, pieces: Array, coef: Array, length: float) -> bool:
    """Go `length` along STEP, stopping coefficients at zero, if that lowers the model."""
    vectors, k = model.vectors, len(coef)
    candidate, change = vectors[_CANDIDATE, :k], vectors[_CHANGE, :k]
    for j in range(k):
        candidate[j] = coef[j] + length * vectors[STEP, j]
        change[j] = length * vectors[STEP + 1, j]
    for j in range(k):
        if _has_kink(pieces[j]) and coef[j] != 0.0 and candidate[j] / coef[j] < 1e-12:
            add_multiple(change, -candidate[j], model.hessian[j])
            candidate[j] = 0.0
    before = total_penalty(pieces, coef)
    gain = before - total_penalty(pieces, candidate)
    for j in range(k):
        gain -= (candidate[j] - coef[j]) * (vectors[SLOPE, j] + 0.5 * change[j])
    if not gain >= -1e-14 * before:
        return False
    copy(candidate, coef)
    add_multiple(vectors[SLOPE, :k], 1.0, change)
    return True


@kernel
def _has_kink(piece: Any) -> bool:
    return piece.size == 1 and (piece.level > 0.0 or piece.sign != 0.0)


@kernel
def _newton_step(model: Quadratic, pieces: Array, coef: Array) -> bool:
    """Take one Newton step; return whether it ended with a coefficient stopped at zero."""
    solution, direction = model.vectors[_CANDIDATE], model.vectors[STEP]
    image = model.vectors[STEP + 1, : len(coef)]
    # With more columns than rank, the jitter sends the step along a flat direction to a zero.
    concave, jitter = True, 1e-13
    while True:
        count = _newton_system(model, pieces, coef, concave, jitter)
        if count == 0 or jitter > 1.0:
            return False
        if solve_positive(model.factor, count, solution, model.status):
            break
        concave, jitter = False, jitter if concave else jitter * 1e3
    for j in range(len(coef)):
        direction[j] = image[j] = 0.0
    first_zero = math.inf
    for a in range(count):
        j = model.active[a]
        direction[j] = solution[a]
        add_multiple(image, solution[a], model.hessian[j])
        if _has_kink(pieces[j]) and 0.0 < -coef[j] / solution[a] < first_zero:
            first_zero = -coef[j] / solution[a]
    length = 1.0
    for attempt in range(10):
        if _try_step(model, pieces, coef, length):
            return length >= first_zero
        give_up = attempt > 4 or 0.5 * length < first_zero
        length = first_zero if first_zero < length and give_up else 0.5 * length
    return False


@kernel
def _extrapolate(model: Quadratic, pieces: Array, coef: Array) -> None:
    """Minimize over the plane of the sweep just made and the step before it.

    On entry STEP holds the point and slope before the sweep. Both images are
    differences of slopes, so this costs no product with the Hessian.
    """
    vectors, k = model.vectors, len(coef)
    new, new_image = vectors[STEP, :k], vectors[STEP + 1, :k]
    old, old_image = vectors[_LAST, :k], vectors[_LAST + 1, :k]
    for j in range(k):
        new[j], new_image[j] = coef[j] - new[j], vectors[SLOPE, j] - new_image[j]
    for j in range(k):  # stay on the face of the non-zero coefficients
        if coef[j] == 0.0 and (new[j] != 0.0 or old[j] != 0.0):
            add_multiple(new_image, -new[j], model.hessian[j])
            add_multiple(old_image, -old[j], model.hessian[j])
            new[j] = old[j] = 0.0
    new_new = new_old = old_old = new_slope = old_slope = 0.0
    for j in range(k):
        if coef[j] != 0.0:
            slope, bend = penalty.derivatives(pieces[j], abs(coef[j]))
            slope = vectors[SLOPE, j] + math.copysign(slope, coef[j]) + pieces[j].ridge * coef[j]
            bend += pieces[j].ridge
            new_new += new[j] * (new_image[j] + bend * new[j])
            new_old += old[j] * (new_image[j] + bend * new[j])
            old_old += old[j] * (old_image[j] + bend * old[j])
            new_slope += slope * new[j]
            old_slope += slope * old[j]
    determinant = new_new * old_old - new_old * new_old
    if not (new_new > 0.0 and determinant > 1e-10 * new_new * old_old):
        new_old, old_old, old_slope, determinant = 0.0, 1.0, 0.0, new_new
    ahead = (old_slope * new_old - new_slope * old_old) / determinant
    behind = (new_slope * new_old - old_slope * new_new) / determinant
    for part in range(2):
        for j in range(k):
            sweep = vectors[STEP + part, j]
            vectors[STEP + part, j] = ahead * sweep + behind * vectors[_LAST + part, j]
            vectors[_LAST + part, j] = sweep
    if new_new > 0.0 and _try_step(model, pieces, coef, 1.0):
        add_multiple(old, 1.0, new)
        add_multiple(old_image, 1.0, new_image)


@kernel
def minimize(model: Quadratic, pieces: Array, coef: Array, tol: float) -> None:
    """Move `coef` to a minimum of the model, whose gradient at `coef` is in SLOPE."""
    vectors, k = model.vectors, len(coef)
    grouped = False
    for j in range(k):
        grouped |= pieces[j].size > 1
        vectors[_LAST, j] = vectors[_LAST + 1, j] = 0.0
    first, spent = 0.0, 0
    for _ in range(_MAX_SWEEPS):
        copy(coef, vectors[STEP])
        copy(vectors[SLOPE, :k], vectors[STEP + 1])
        worst, updated = _sweep(model, pieces, coef, tol)
        if not worst > tol:
            return
        first = worst if spent == 0 else first
        spent += 1
        price = 0.25 + updated * updated / (12.0 * k + 500.0)  # of a Newton step, in sweeps
        to_go = spent * math.log(tol / worst) / math.log(worst / first) if worst < first else 0.0
        if spent > 2.0 * price or (spent > 0.3 * price and to_go > 2.0 * price):
            for _ in range(k):
                if not _newton_step(model, pieces, coef):
                    break
            spent = 0
        elif not grouped and updated > 16:
            _extrapolate(model, pieces, coef)

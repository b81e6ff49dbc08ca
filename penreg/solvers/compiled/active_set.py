"""Newton's steps on the non-zero coefficients of the quadratic model.

The Cholesky factor is kept from step to step and from one `lam` to the next. Only the rows after
the first change are worked out again, and large coefficients, which seldom leave, stand first.
"""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.matrices import blas
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CANDIDATE,
    CHANGE,
    IMAGE,
    SHIFT,
    SLOPE,
    STEP,
    Quadratic,
    add_multiple,
    copy,
    norm,
    total_penalty,
)

_JITTER = 1e-13  # with more columns than rank, it sends the step along a flat direction to a zero


@kernel
def _shift(
    model: Quadratic, piece: Any, j: int, size: float, concave: bool, jitter: float
) -> float:
    """Return what the penalty adds to a lone coefficient's curvature."""
    bend = penalty.derivatives(piece, size)[1] if concave else 0.0
    return bend + piece.ridge + jitter * model.vectors[BOUND, j]


@kernel
def _still_valid(model: Quadratic, pieces: Array, coef: Array, concave: bool, jitter: float) -> int:
    """Count the leading rows of the factor that hold for `coef`."""
    for a in range(model.tally[0].factored):
        j = model.factored[a]
        if coef[j] == 0.0 or pieces[j].size > 1 or not pieces[j].lower < coef[j] < pieces[j].upper:
            return a
        if _shift(model, pieces[j], j, abs(coef[j]), concave, jitter) != model.vectors[SHIFT, a]:
            return a
    return model.tally[0].factored


@kernel
def price(model: Quadratic, pieces: Array, coef: Array, count: int) -> float:
    """Return what a Newton step on `count` coefficients would cost, in sweeps of descent."""
    valid = _still_valid(model, pieces, coef, True, _JITTER)
    # Factoring does about eight times as much in a second as a sweep, which waits for memory.
    return 1.0 + (count**3 - valid**3) / (24.0 * count * (len(coef) + 50.0) + 1.0)


@kernel
def _list_columns(model: Quadratic, pieces: Array, coef: Array, valid: int) -> int:
    """List the groups off zero and the bounds past the `valid` rows, by size; return the total."""
    columns, sizes, count = model.factored, model.vectors[CHANGE], valid
    j = 0
    while j < len(coef):
        size = norm(coef, j, pieces[j].size) * (pieces[j].lower < coef[j] < pieces[j].upper)
        for i in range(j, j + pieces[j].size):
            sizes[i] = size
        j += pieces[j].size
    for a in range(valid):
        sizes[columns[a]] = 0.0
    for j in range(len(coef)):
        if sizes[j] > 0.0:
            a = count
            while a > valid and sizes[columns[a - 1]] < sizes[j]:
                columns[a] = columns[a - 1]
                a -= 1
            columns[a] = j
            count += 1
    return count


@kernel
def _factorize(model: Quadratic, pieces: Array, coef: Array, concave: bool, jitter: float) -> bool:
    """Bring the factor up to date with `coef`; False if the model is not convex there."""
    tally, columns, factor = model.tally[0], model.factored, model.factor
    valid = tally.factored = _still_valid(model, pieces, coef, concave, jitter)
    count = _list_columns(model, pieces, coef, valid)
    for a in range(valid, count):
        source, target = model.hessian[columns[a]], factor[a]
        for b in range(a + 1):
            target[b] = source[columns[b]]
    a = valid
    while a < count:
        j = columns[a]
        piece, size = pieces[j], model.vectors[CHANGE, j]
        model.vectors[SHIFT, a] = _shift(model, piece, j, size, concave, jitter)
        slope, bend = penalty.derivatives(piece, size)
        if piece.size == 1:
            factor[a, a] += model.vectors[SHIFT, a]
        for u in range(piece.size if piece.size > 1 else 0):  # a norm also curves across itself
            factor[a + u, a + u] += slope / size + _shift(model, piece, j, size, False, jitter)
            along = ((bend if concave else 0.0) - slope / size) * coef[j + u] / size
            for v in range(u + 1):
                factor[a + u, a + v] += along * coef[j + v] / size
        a += piece.size
    if valid < count and not blas.extend_factor(factor, valid, count, model.status):
        return False
    tally.factored = count
    return True


@kernel
def _try_step(model: Quadratic, pieces: Array, coef: Array, length: float) -> bool:
    """Go `length` along STEP, stopping at zeros and bounds, if that lowers the model."""
    vectors, k = model.vectors, len(coef)
    candidate, change = vectors[CANDIDATE, :k], vectors[CHANGE, :k]
    for j in range(k):
        candidate[j] = coef[j] + length * vectors[STEP, j]
        change[j] = length * vectors[IMAGE, j]
    for j in range(k):
        stop = _stop(pieces[j], coef[j], vectors[STEP, j])
        if vectors[STEP, j] != 0.0 and (candidate[j] - coef[j]) / (stop - coef[j]) > 1.0 - 1e-12:
            add_multiple(change, stop - candidate[j], model.hessian[j])
            candidate[j] = stop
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
def _stop(piece: Any, coef: float, step: float) -> float:
    """Return where a coefficient that moves this way meets the kink at zero, or a bound."""
    if piece.size == 1 and piece.level > 0.0 and coef * step < 0.0:
        return 0.0
    return piece.upper if step > 0.0 else piece.lower


@kernel
def newton_step(model: Quadratic, pieces: Array, coef: Array) -> bool:
    """Take one Newton step; return whether it ended with a coefficient stopped."""
    concave, jitter, k = True, _JITTER, len(coef)
    while not _factorize(model, pieces, coef, concave, jitter):
        concave, jitter = False, jitter if concave else jitter * 1e3
        if jitter > 1.0:
            return False
    count, vectors = model.tally[0].factored, model.vectors
    solution, direction = vectors[CANDIDATE], vectors[STEP]
    j = 0
    while j < k:
        size = norm(coef, j, pieces[j].size)
        rate = penalty.derivatives(pieces[j], size)[0] / size + pieces[j].ridge if size else 0.0
        for i in range(j, j + pieces[j].size):
            vectors[IMAGE, i], direction[i] = -(vectors[SLOPE, i] + rate * coef[i]), 0.0
        j += pieces[j].size
    for a in range(count):
        solution[a] = vectors[IMAGE, model.factored[a]]
    blas.solve_factored(model.factor, count, solution)
    first_stop = math.inf
    for a in range(count):
        j = model.factored[a]
        direction[j] = solution[a]
        reach = (_stop(pieces[j], coef[j], solution[a]) - coef[j]) / solution[a]
        first_stop = reach if 0.0 < reach < first_stop else first_stop
    blas.multiply(model.hessian, direction[:k], 0.0, vectors[IMAGE])
    length = 1.0
    for attempt in range(10):
        if _try_step(model, pieces, coef, length):
            return length >= first_stop
        give_up = attempt > 4 or 0.5 * length < first_stop
        length = first_stop if first_stop < length and give_up else 0.5 * length
    return False

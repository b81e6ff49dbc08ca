"""Newton's step on the non-zero groups of the quadratic model, by conjugate gradients.

It needs only the products of the matrix and of the loss's Hessian. Correlated columns, on which
descent crawls, cost it a few more of those.
"""

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import apply_curvature
from penreg.matrices.columns import Columns
from penreg.matrices.products import combine, cross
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
    dot,
    norm,
    total_penalty,
)

#: Rows of the scratch, which are as long as the linear predictor.
SCORE, MOVE, PUSH, LONG_ROWS = range(4)
_MOST_PRODUCTS = 50
_RESIDUAL, _SCALED, _DIRECTION = SHIFT, CANDIDATE, CHANGE  # rows of the model's vectors


@kernel
def respond(
    loss: LossData, columns: Columns, vectors: Array, row: int, k: int, long: Array
) -> None:
    """Set MOVE and PUSH to what one of the `vectors` adds to the predictor and to the score."""
    combine(vectors[row : row + 1], columns, k, long[MOVE:])
    apply_curvature(loss, long[MOVE : MOVE + 1], long[PUSH:])


@kernel
def _precondition(pieces: Array, coef: Array, vectors: Array) -> float:
    """Divide the residual by each group's own curvature; return the largest group's residual."""
    residual, worst, j = vectors[_RESIDUAL], 0.0, 0
    while j < len(coef):
        stop, size = j + pieces[j].size, norm(coef, j, pieces[j].size)
        radial, across, along = vectors[BOUND, j] + pieces[j].ridge, 0.0, 0.0
        if size > 0.0:
            across = 1.0 / (radial + penalty.derivatives(pieces[j], size)[0] / size)
            along = dot(coef[j:stop], residual[j:]) * (1.0 / radial - across) / (size * size)
            worst = max(worst, norm(residual, j, stop - j))
        for q in range(j, stop):
            vectors[_SCALED, q] = across * residual[q] + along * coef[q]
        j = stop
    return worst


@kernel
def _add_penalty(pieces: Array, coef: Array, values: Array, radial: float, out: Array) -> None:
    """Add the tangent penalty's Hessian times `values`; with `radial` 1 and `coef`, its slope."""
    j = 0
    while j < len(coef):
        stop, size = j + pieces[j].size, norm(coef, j, pieces[j].size)
        if size > 0.0:
            rate = penalty.derivatives(pieces[j], size)[0] / size
            along = (1.0 - radial) * rate * dot(coef[j:stop], values[j:]) / (size * size)
            for q in range(j, stop):
                out[q] += (rate + pieces[j].ridge) * values[q] - along * coef[q]
        j = stop


@kernel
def _solve(
    loss: LossData,
    columns: Columns,
    pieces: Array,
    coef: Array,
    vectors: Array,
    long: Array,
    tol: float,
) -> None:
    """Set STEP to Newton's step, roughly."""
    k, agreement = len(coef), 0.0
    residual, direction, image = vectors[_RESIDUAL, :k], vectors[_DIRECTION, :k], vectors[IMAGE, :k]
    copy(vectors[SLOPE, :k], residual)
    _add_penalty(pieces, coef, coef, 1.0, residual)
    for q in range(k):
        vectors[STEP, q] = direction[q] = 0.0
    for product in range(_MOST_PRODUCTS):
        worst, before = _precondition(pieces, coef, vectors), agreement
        tol, agreement = tol if product else max(tol, 0.03 * worst), dot(residual, vectors[_SCALED])
        if not worst > tol:
            return
        for q in range(k):
            direction[q] = (agreement / before if product else 0.0) * direction[q] - vectors[
                _SCALED, q
            ]
        respond(loss, columns, vectors, _DIRECTION, k, long)
        cross(long[PUSH : PUSH + 1], columns, 0, k, vectors[IMAGE:])
        _add_penalty(pieces, coef, direction, 0.0, image)
        if not dot(direction, image) > 0.0:
            return
        length = agreement / dot(direction, image)
        add_multiple(vectors[STEP, :k], length, direction)
        add_multiple(residual, length, image)


@kernel
def newton_step(
    loss: LossData,
    columns: Columns,
    pieces: Array,
    coef: Array,
    model: Quadratic,
    long: Array,
    tol: float,
) -> None:
    """Move `coef` and the SCORE, if that lowers the model. A group that would turn back stops."""
    vectors, k, length = model.vectors, len(coef), 1.0
    candidate, change = vectors[CANDIDATE, :k], vectors[CHANGE, :k]
    cross(long[SCORE : SCORE + 1], columns, 0, k, vectors[SLOPE:])
    _solve(loss, columns, pieces, coef, vectors, long, tol)
    for _ in range(5):
        j = 0
        while j < k:
            stop = j + pieces[j].size
            ahead = dot(coef[j:stop], coef[j:]) + length * dot(coef[j:stop], vectors[STEP, j:])
            for q in range(j, stop):
                goes_on = ahead > 0.0 or pieces[j].level == 0.0
                change[q] = length * vectors[STEP, q] if goes_on else -coef[q]
                candidate[q] = coef[q] + change[q]
            j = stop
        respond(loss, columns, vectors, CHANGE, k, long)
        rise = dot(change, vectors[SLOPE]) + 0.5 * dot(long[MOVE], long[PUSH])
        before = total_penalty(pieces, coef)
        if rise + total_penalty(pieces, candidate) <= before * (1.0 + 1e-14):
            copy(candidate, coef)
            add_multiple(long[SCORE], 1.0, long[PUSH])
            return
        length *= 0.4

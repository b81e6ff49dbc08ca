"""The quadratic model of the loss on the working set, and measures of a point under it."""

import math
from typing import Any, NamedTuple

import numpy as np

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array
from penreg.penalties import kernels as penalty

#: Rows of `Quadratic.vectors`. BOUND is the curvature that a coordinate or group step uses, and
#: SLOPE the model's gradient at the current coefficients. SHIFT is what the penalty has added to
#: the diagonal at each place of the factor. The others are scratch.
BOUND, SLOPE, SHIFT, STEP, IMAGE, CANDIDATE, CHANGE, VECTOR_ROWS = range(8)

TALLY = np.dtype(
    [
        ("factored", np.int64),  # columns that the factor covers
        ("sweeps", np.float64),  # since the factor was last used
        ("weight", np.float64),  # for `direct`: the total curvature, and the intercept's move
        ("level", np.float64),
    ]
)
#: For `direct`: a sparse cell, also times its row's share of the curvature; and the number of
#: sweeps from which it extrapolates.
ENTRY = np.dtype([("row", np.uint32), ("weighted", np.float32), ("value", np.float64)], align=True)
DEPTH = 5


class Quadratic(NamedTuple):
    """The model's Hessian, and the Cholesky factor of its part in the columns `factored`."""

    hessian: Array
    vectors: Array
    factor: Array
    factored: Array
    tally: Array
    scratch: Array
    status: Array
    packed: Array


def quadratic(room: int, entries: int | None = None) -> Quadratic:
    """Make room for a model of so many columns; for `direct`, with so many sparse entries."""
    shapes = [(room, room)] * 2 if entries is None else [(DEPTH + 1, DEPTH), (DEPTH, room)]
    (hessian, factor), (factored, scratch) = map(np.empty, shapes), np.empty((2, room), np.int64)
    vectors, tally, status = np.zeros((VECTOR_ROWS, room)), np.zeros(1, TALLY), np.zeros(1, "i4")
    packed = np.empty((entries or 0) + 1, ENTRY)
    return Quadratic(hessian, vectors, factor, factored, tally, scratch, status, packed)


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
    score = 0.0 if penalty.is_held(piece, 0.0, slope[j]) else norm(slope, j, piece.size)
    return score - penalty.barrier(piece, curvature)


@kernel
def violation_inside(pieces: Array, coef: Array, gradient: Array, bound: Array) -> float:
    """Return the largest KKT residual in the working set."""
    worst, j = 0.0, 0
    while j < len(coef):
        piece = pieces[j]
        size = norm(coef, j, piece.size)
        if size == 0.0:
            residual = excess_at_zero(piece, gradient, j, bound[j])
        else:
            rate = penalty.derivatives(piece, size)[0] / size + piece.ridge
            residual = 0.0
            for i in range(j, j + piece.size):
                residual += (gradient[i] + rate * coef[i]) * (gradient[i] + rate * coef[i])
            held = penalty.is_held(piece, coef[j], gradient[j] + rate * coef[j])
            residual = 0.0 if held else math.sqrt(residual)
        if residual > worst or math.isnan(residual):
            worst = residual
        j += piece.size
    return worst


@loop_kernel
def add_multiple(target: Array, multiple: float, row: Array) -> None:
    """Add a multiple of the start of `row` to `target`."""
    for i in range(len(target)):
        target[i] += multiple * row[i]

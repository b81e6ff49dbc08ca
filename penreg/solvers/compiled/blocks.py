"""`direct` for the multinomial loss: descend on the columns themselves, one group at a time.

A column moves all of a row's linear predictors, so its parameters are updated together, under a
bound on their curvature. Sparse columns stay uncentred, and the intercept takes up the rest.
Sweeps find the non-zero groups, and Newton's steps between them do most of the moving.
"""

from typing import NamedTuple

import numpy as np

from penreg._compile import entry, inlined_kernel, kernel, loop_kernel
from penreg._typing import Array
from penreg.losses.data import WEIGHT, LossData
from penreg.matrices.columns import FACTOR, OFFSET, SHIFT, Columns, Source
from penreg.matrices.products import clear
from penreg.matrices.sparse import entries
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.conjugate import LONG_ROWS, PUSH, SCORE, newton_step, respond
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CANDIDATE,
    CHANGE,
    STEP,
    Quadratic,
    add_multiple,
    copy,
    dot,
    norm,
    violation_inside,
)

_MAX_ROUNDS = 30


class Cells(NamedTuple):
    """The model by stored row and class, but the first: classes down if dense, else across."""

    score: Array
    chances: Array
    weights: Array
    #: Scratch: a value a row, and two rows of a value a class.
    means: Array
    by_class: Array
    is_sparse: bool


@inlined_kernel
def _lay_out(columns: Columns) -> Cells:
    width, height, spare = len(columns.contrasts), columns.data.shape[1], columns.spare
    is_sparse, size = columns.source.settings[1].cross != 0, width * height
    shape, rest = (height, width) if is_sparse else (width, height), spare[2 * size :]
    by_class = rest[2 * height : 2 * (height + width)].reshape((2, width))
    score, chances = spare[:size].reshape(shape), spare[size : 2 * size].reshape(shape)
    return Cells(score, chances, rest[:height], rest[height : 2 * height], by_class, is_sparse)


@loop_kernel
def _fill(cells: Cells, loss: LossData, rows: Array, score: Array) -> None:
    """Take the score and the probabilities. A stored row that is used twice gets both weights."""
    weight, n = loss.rows[WEIGHT], loss.rows.shape[1]
    clear(cells.weights)
    for i in range(len(cells.score) if cells.is_sparse else 0):
        clear(cells.score[i])
        clear(cells.chances[i])
    for k in range(0 if cells.is_sparse else len(cells.score)):
        copy(score[k * n : (k + 1) * n], cells.score[k])
        copy(loss.slots[k + 1], cells.chances[k])
    for i in range(n):
        stored = rows[i] if len(rows) else i
        cells.weights[stored] += weight[i]
        for k in range(cells.score.shape[1] if cells.is_sparse else 0):
            cells.score[stored, k] += score[k * n + i]
            cells.chances[stored, k] = loss.slots[k + 1, i]


@loop_kernel
def _bound(cells: Cells, source: Source, data: Array, j: int) -> float:
    """Bound a column's curvature: by its largest class, or by Gershgorin's circles."""
    plain, squared, total, first = cells.by_class[0], cells.by_class[1], 0.0, 0.0
    clear(plain)
    clear(squared)
    if cells.is_sparse:
        rows, values = entries(source, j)
        for a in range(len(rows)):
            row, x = (
                np.uint32(rows[a]),
                (values[a] - source.scaling[SHIFT, j]) * source.scaling[FACTOR, j],
            )
            size, rest = cells.weights[row] * x * x, 1.0
            for k in range(len(plain)):
                plain[k] += size * cells.chances[row, k]
                squared[k] += size * cells.chances[row, k] * cells.chances[row, k]
                rest -= cells.chances[row, k]
            total, first = total + size * rest, first + size * rest * rest
    else:
        column, rests = data[j], cells.means
        for i in range(len(column)):
            rests[i] = 1.0
        for k in range(len(plain)):
            chance, one, two = cells.chances[k], 0.0, 0.0
            for i in range(len(column)):
                size = cells.weights[i] * column[i] * column[i] * chance[i]
                one, two, rests[i] = one + size, two + size * chance[i], rests[i] - chance[i]
            plain[k], squared[k] = one, two
        for i in range(len(column)):
            size = cells.weights[i] * column[i] * column[i] * rests[i]
            total, first = total + size, first + size * rests[i]
    largest, circle = total, 2.0 * (total - first)
    for k in range(len(plain)):
        largest, circle = max(largest, plain[k]), max(circle, 2.0 * (plain[k] - squared[k]))
    return max(min(largest, circle), 1e-15)


@loop_kernel
def _pull(cells: Cells, columns: Columns, q: int, out: Array) -> None:
    """Write the model's gradient in the column whose parameters start at `q`."""
    sums, width, source = cells.by_class[0], len(columns.contrasts), columns.source
    j = columns.order[q] // width
    if cells.is_sparse:
        clear(sums)
        rows, values = entries(source, j)
        for a in range(len(rows)):
            own = cells.score[np.uint32(rows[a])]
            x = (values[a] - source.scaling[SHIFT, j]) * source.scaling[FACTOR, j]
            for k in range(width):
                sums[k] += x * own[k]
    else:
        for k in range(width):
            sums[k] = dot(columns.data[j], cells.score[k])
    for k in range(width):
        out[q + k] = dot(columns.contrasts[k], sums)


@loop_kernel
def _push(cells: Cells, columns: Columns, q: int, change: Array) -> None:
    """Change that column's coefficients in the model's score."""
    moves, width, source = cells.by_class[0], len(columns.contrasts), columns.source
    j = columns.order[q] // width
    clear(moves)
    for k in range(width):
        for c in range(width):
            moves[c] += change[q + k] * columns.contrasts[k, c]
    if cells.is_sparse:
        rows, values = entries(source, j)
        for a in range(len(rows)):
            row, mean = np.uint32(rows[a]), 0.0
            own, chance = cells.score[row], cells.chances[row]
            x = (
                cells.weights[row]
                * (values[a] - source.scaling[SHIFT, j])
                * source.scaling[FACTOR, j]
            )
            for k in range(width):
                mean += chance[k] * moves[k]
            for k in range(width):
                own[k] += x * chance[k] * (moves[k] - mean)
        return
    column, means = columns.data[j], cells.means
    clear(means)
    for k in range(width):
        chance, move = cells.chances[k], moves[k]
        for i in range(len(means)):
            means[i] += chance[i] * move
    for k in range(width):
        own, chance, move = cells.score[k], cells.chances[k], moves[k]
        for i in range(len(means)):
            own[i] += cells.weights[i] * column[i] * chance[i] * (move - means[i])


@kernel
def _update(
    cells: Cells, columns: Columns, vectors: Array, pieces: Array, j: int, coef: Array
) -> float:
    """Minimize over the group at `j`; return its KKT residual before that."""
    pulls, change, bound, agreement = vectors[CANDIDATE], vectors[CHANGE], vectors[BOUND, j], 0.0
    piece, stop, width = pieces[j], j + pieces[j].size, len(columns.contrasts)
    for q in range(j, stop, width):
        _pull(cells, columns, q, pulls)
    residual = violation_inside(pieces[j:], coef[j:stop], pulls[j:], vectors[BOUND, j:])
    for q in range(j, stop):
        pulls[q] = bound * coef[q] - pulls[q]
        agreement += pulls[q] * coef[q]
    pull, current = norm(pulls, j, piece.size), norm(coef, j, piece.size)
    size = penalty.threshold(piece, pull, bound, current if agreement > 0.0 else 0.0)
    for q in range(j, stop):
        change[q] = (size * (pulls[q] / pull) if size > 0.0 else 0.0) - coef[q]
        coef[q] += change[q]
    for q in range(j, stop if size + current > 0.0 else j, width):
        _push(cells, columns, q, change)
    return residual


@kernel
def _sweep(cells: Cells, columns: Columns, pieces: Array, coef: Array, vectors: Array) -> float:
    """Minimize over each group in turn; return the largest residual. STEP holds the moves."""
    source, width, worst, j = columns.source, len(columns.contrasts), 0.0, 0
    copy(coef, vectors[STEP])
    while j < len(coef):
        worst, j = max(worst, _update(cells, columns, vectors, pieces, j, coef)), j + pieces[j].size
    intercept = source.settings[1].intercept if cells.is_sparse else -1
    for q in range(len(coef) if intercept >= 0 else 0):
        j, k = divmod(columns.order[q], width)
        taken_up = (coef[q] - vectors[STEP, q]) * source.scaling[OFFSET, j]
        coef[columns.position[intercept * width + k]] += taken_up
    for q in range(len(coef)):
        vectors[STEP, q] = coef[q] - vectors[STEP, q]
    return worst


@entry
def descend(
    loss: LossData,
    columns: Columns,
    pieces: Array,
    coef: Array,
    score: Array,
    model: Quadratic,
    tol: float,
) -> None:
    """Move `coef`, where the loss has this `score`, to the minimum of the model."""
    cells, source, width, j = _lay_out(columns), columns.source, len(columns.contrasts), 0
    long = columns.spare[-LONG_ROWS * len(score) :].reshape((LONG_ROWS, len(score)))
    for k in range(width + 1):  # hold the curvature of the last evaluation
        copy(loss.slots[k], loss.slots[width + 1 + k])
    copy(score, long[SCORE])
    _fill(cells, loss, source.rows, score)
    while j < len(coef):
        model.vectors[BOUND, j] = 0.0
        for q in range(j, j + pieces[j].size, width):
            model.vectors[BOUND, j] += _bound(
                cells, source, columns.data, columns.order[q] // width
            )
        j += pieces[j].size
    for _ in range(_MAX_ROUNDS):
        if not _sweep(cells, columns, pieces, coef, model.vectors) > tol:
            return
        respond(loss, columns, model.vectors, STEP, len(coef), long)
        add_multiple(long[SCORE], 1.0, long[PUSH])
        newton_step(loss, columns, pieces, coef, model, long, 0.6 * tol)
        _fill(cells, loss, source.rows, long[SCORE])

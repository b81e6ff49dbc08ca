"""`direct` for the multinomial loss: descend on the columns themselves, one group at a time.

A column moves all of a row's linear predictors, so its parameters are updated together, under a
bound on their curvature. Sparse columns stay uncentred, and the intercept takes up the rest.
"""

from typing import Any, NamedTuple

import numpy as np

from penreg._compile import entry, inlined_kernel, kernel, loop_kernel
from penreg._typing import Array
from penreg.losses.data import WEIGHT, LossData
from penreg.matrices.columns import FACTOR, OFFSET, SHIFT, Columns, Source
from penreg.matrices.products import clear
from penreg.matrices.sparse import entries
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.direct import MAX_ROUNDS, WORTHWHILE, anderson_weights, still_moving
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CANDIDATE,
    CHANGE,
    DEPTH,
    IMAGE,
    STEP,
    Quadratic,
    copy,
    dot,
    norm,
)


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
    cells: Cells, columns: Columns, vectors: Array, piece: Any, j: int, coef: Array, least: float
) -> float:
    """Minimize over the group at `j`; return the size of the move, as a score."""
    pulls, change, bound, agreement = vectors[CANDIDATE], vectors[CHANGE], vectors[BOUND, j], 0.0
    for q in range(j, j + piece.size, len(columns.contrasts)):
        _pull(cells, columns, q, pulls)
    for q in range(j, j + piece.size):
        pulls[q] = bound * coef[q] - pulls[q]
        agreement += pulls[q] * coef[q]
    pull = norm(pulls, j, piece.size)
    size = penalty.threshold(
        piece, pull, bound, norm(coef, j, piece.size) if agreement > 0 else 0.0
    )
    for q in range(j, j + piece.size):
        change[q] = (size * (pulls[q] / pull) if size > 0.0 else 0.0) - coef[q]
    moved = norm(change, j, piece.size) * (bound + piece.ridge)
    if moved > (least if size > 0.0 else 0.0):
        _shift(cells, columns, j, piece.size, change, coef)
    return moved


@kernel
def _shift(cells: Cells, columns: Columns, j: int, size: int, change: Array, coef: Array) -> None:
    for q in range(j, j + size, len(columns.contrasts)):
        _push(cells, columns, q, change)
    for q in range(j, j + size):
        coef[q] += change[q]


@kernel
def _sweep(
    cells: Cells,
    columns: Columns,
    model: Quadratic,
    pieces: Array,
    coef: Array,
    heads: Array,
    tol: float,
) -> float:
    """Minimize over each group that starts at one of `heads`; return the largest move."""
    worst, vectors = 0.0, model.vectors
    for j in heads:
        vectors[STEP, j] = _update(cells, columns, vectors, pieces[j], j, coef, WORTHWHILE * tol)
        worst = max(worst, vectors[STEP, j])
    return worst


@kernel
def _extrapolate(
    cells: Cells,
    columns: Columns,
    model: Quadratic,
    pieces: Array,
    coef: Array,
    heads: Array,
    k: int,
) -> None:
    """Take Anderson's step from the last moves of `k` coefficients, if that lowers the model."""
    if not anderson_weights(model, k):
        return
    change, slope, rise, place = model.vectors[CHANGE], model.vectors[CANDIDATE], 0.0, 0
    for j in heads:
        size, width = pieces[j].size, len(columns.contrasts)
        before = norm(coef, j, size)
        for q in range(j, j + size):
            change[q] = 0.0
            for a in range(1, DEPTH if before > 0.0 else 0):
                change[q] -= model.hessian[DEPTH, a - 1] * model.factor[a, place]
            place += 1
        for half in range(2 if before > 0.0 else 0):  # the mean of the slopes at both ends is exact
            for q in range(j, j + size, width):
                _pull(cells, columns, q, slope)
            rise += 0.5 * dot(change[j : j + size], slope[j:])
            if half == 0:
                _shift(cells, columns, j, size, change, coef)
        rise += penalty.value(pieces[j], norm(coef, j, size)) - penalty.value(pieces[j], before)
    for j in heads[: 0 if rise < 0.0 else len(heads)]:
        for q in range(j, j + pieces[j].size):
            change[q] = -change[q]
        _shift(cells, columns, j, pieces[j].size, change, coef)


@kernel
def _note(pieces: Array, coef: Array, heads: Array, sign: float, moves: Array) -> int:
    """Start a record of some groups' moves, or with `sign` 1 complete it; return its length."""
    place = 0
    for j in heads:
        for q in range(j, j + pieces[j].size):
            moves[place] = coef[q] + moves[place] if sign > 0.0 else -coef[q]
            place += 1
    return place


@kernel
def _settle(
    cells: Cells,
    columns: Columns,
    model: Quadratic,
    pieces: Array,
    coef: Array,
    heads: Array,
    tol: float,
) -> None:
    """Sweep the groups that are still moving, until they stand or for long enough."""
    for _ in range(4):
        count, k = still_moving(heads, model.vectors[STEP], WORTHWHILE * tol, model.scratch), 0
        heads = model.scratch[:count]
        for move in range(DEPTH):
            _note(pieces, coef, heads, -1.0, model.factor[move])
            if not _sweep(cells, columns, model, pieces, coef, heads, tol) > tol:
                return
            k = _note(pieces, coef, heads, 1.0, model.factor[move])
        _extrapolate(cells, columns, model, pieces, coef, heads, k)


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
    cells, source, width = _lay_out(columns), columns.source, len(columns.contrasts)
    clear(columns.spare[: 2 * (width + 1) * len(cells.weights)])
    _fill(cells, loss, source.rows, score)
    first, count, j = model.vectors[IMAGE], 0, 0
    copy(coef, first)
    while j < len(coef):
        model.factored[count], model.vectors[BOUND, j] = j, 0.0
        for q in range(j, j + pieces[j].size, width):
            model.vectors[BOUND, j] += _bound(
                cells, source, columns.data, columns.order[q] // width
            )
        count, j = count + 1, j + pieces[j].size
    heads = model.factored[:count]
    for _ in range(MAX_ROUNDS):
        if not _sweep(cells, columns, model, pieces, coef, heads, tol) > tol:
            break
        _settle(cells, columns, model, pieces, coef, heads, tol)
    intercept = source.settings[1].intercept if cells.is_sparse else -1
    for q in range(len(coef) if intercept >= 0 else 0):
        j, k = divmod(columns.order[q], width)
        coef[columns.position[intercept * width + k]] += (coef[q] - first[q]) * source.scaling[
            OFFSET, j
        ]

"""Minimize the quadratic model on the sparse columns themselves, with no Hessian.

A move of one coefficient changes the model's score in that column's rows alone. The intercept is
kept at its optimum throughout, which centres each column under the working weights. For a Cox
model, that and the Hessian's diagonal give a quadratic that lies above the true one.
"""

import math
from typing import Any

import numpy as np
from numba import typeof
from numba.core import types

from penreg._compile import caller, entry, inlined_kernel, kernel, loop_kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, LossData
from penreg.losses.dispatch import LOSS, evaluate
from penreg.matrices import blas
from penreg.matrices.columns import COLUMNS, FACTOR, OFFSET, SHIFT, Columns
from penreg.matrices.products import combine
from penreg.matrices.sparse import entries, spread
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CANDIDATE,
    DEPTH,
    VECTOR_ROWS,
    Quadratic,
    copy,
    dot,
    norm,
    quadratic,
)
from penreg.solvers.compiled.state import Lanes

_MAX_ROUNDS = 100
_WORTHWHILE = 0.3  # of the tolerance: a smaller move is not made
# Rows of the model's vectors: a column's weighted mean, its coefficient at the start, its last
# move, and where its cells are packed.
_MEAN, _FIRST, _MOVED, _START, _STOP = sorted({*range(VECTOR_ROWS)} - {BOUND, CANDIDATE})
# Rows of the scratch: the model's score but for the intercept's part, and the curvature.
_SCORE, _WEIGHT = range(2)

_VECTOR = types.float64[::1]
TAKES = (
    LOSS,
    COLUMNS,
    typeof(np.empty(0, penalty.PIECE)),
    _VECTOR,
    _VECTOR,
    typeof(quadratic(0)),
    types.float64,
)
_descend_at = caller(types.none, TAKES)


@kernel
def propose(run: Any, loss: LossData, columns: Columns, lanes: Lanes, model: Quadratic) -> None:
    """Minimize the model of the one lane, into its trial point."""
    lane, coef, trial = lanes.info[0], lanes.coef[0], lanes.trial[0]
    run.modelled = run.built = run.working
    loss.settings[0].softness = 1.0
    foreseen, k = lane.foreseen, run.working
    if foreseen:  # keep the signs of the solution before, and expand the loss there
        for j in range(k):
            piece = lanes.pieces[0, j]
            stays = trial[j] * coef[j] > 0.0 or (piece.size > 1 and coef[j] != 0.0)
            trial[j] = penalty.clip(piece, trial[j] if stays else 0.0)
        combine(lanes.trial, columns, k, lanes.panel)
        foreseen = abs(evaluate(loss, lanes.panel[0], lanes.panel[1], 0)) < math.inf
    if not foreseen:
        copy(coef[:k], trial)
    rough = (0.01 if foreseen else 0.05) * lane.violation
    tol = rough if rough > 0.8 * lane.tol else 0.8 * lane.tol
    score, pieces = lanes.panel[1] if foreseen else lanes.score[0], lanes.pieces[0, :k]
    _descend_at(run.direct, (loss, columns, pieces, trial[:k], score, model, tol))
    lane.steps += 1
    lane.moved, lane.foreseen = True, False


@loop_kernel
def _pack(columns: Columns, pieces: Array, model: Quadratic) -> None:
    """Put the working columns side by side, without the rows that have no weight."""
    source, score, weights = columns.source, columns.data[_SCORE], columns.data[_WEIGHT]
    packed, vectors, total, count = model.packed, model.vectors, model.tally[0].weight, np.uint64(0)
    for q in range(len(pieces)):
        j, first, second, share = columns.order[q], 0.0, 0.0, 1.0 / total
        rows, values = entries(source, j)
        shift, factor = source.scaling[SHIFT, j], source.scaling[FACTOR, j]
        vectors[_START, q] = count
        for a in range(len(rows)):
            cell, i, value = packed[count], np.uint32(rows[a]), (values[a] - shift) * factor
            cell.row, cell.value, cell.weighted = i, value, share * weights[i] * value
            first, second = first + cell.weighted, second + cell.weighted * value
            count += np.uint64((weights[i] != 0.0) | (score[i] != 0.0))
        mean = first if source.settings[0].centred else 0.0
        vectors[_STOP, q], vectors[_MEAN, q] = count, mean
        vectors[BOUND, q] = total * (second * (1.0 + 1e-6) - mean * mean + 1e-15)
    q = 0
    while q < len(pieces):  # the trace bounds a group's curvature
        for member in range(q + 1, q + pieces[q].size):
            vectors[BOUND, q] += vectors[BOUND, member]
        q += pieces[q].size


@inlined_kernel
def _slope(model: Quadratic, score: Array, j: int) -> float:
    """Return the model's gradient in one column."""
    packed, tally, even, odd = model.packed, model.tally[0], 0.0, 0.0
    for a in range(np.uint64(model.vectors[_START, j]), np.uint64(model.vectors[_STOP, j])):
        even, odd = odd, even + score[packed[a].row] * packed[a].value  # two sums run at once
    return even + odd + tally.level * tally.weight * model.vectors[_MEAN, j]


@inlined_kernel
def _shift(model: Quadratic, score: Array, j: int, change: float) -> None:
    """Change one coefficient in the model's score."""
    packed, multiple = model.packed, change * model.tally[0].weight
    for a in range(np.uint64(model.vectors[_START, j]), np.uint64(model.vectors[_STOP, j])):
        score[packed[a].row] += multiple * packed[a].weighted
    model.tally[0].level -= change * model.vectors[_MEAN, j]


@kernel
def _update_group(model: Quadratic, score: Array, piece: Any, j: int, coef: Array) -> float:
    """Minimize over the group at `j`; return the size of the move, as a score."""
    pulls, bound, agreement = model.vectors[CANDIDATE], model.vectors[BOUND, j], 0.0
    for q in range(j, j + piece.size):
        pulls[q] = bound * coef[q] - _slope(model, score, q)
        agreement += pulls[q] * coef[q]
    pull = norm(pulls, j, piece.size)
    current = norm(coef, j, piece.size) if agreement > 0.0 else 0.0
    size, moved = penalty.threshold(piece, pull, bound, current), 0.0
    for q in range(j, j + piece.size):
        new = penalty.clip(piece, size * (pulls[q] / pull) if size > 0.0 else 0.0)
        if new != coef[q]:
            _shift(model, score, q, new - coef[q])
            moved, coef[q] = moved + abs(new - coef[q]), new
    return moved * (bound + piece.ridge)


@loop_kernel
def _sweep(
    model: Quadratic, score: Array, pieces: Array, coef: Array, heads: Array, tol: float
) -> float:
    """Minimize over each group that starts at one of `heads`; return the largest move."""
    worst = 0.0
    for j in heads:
        piece, bound = pieces[j], model.vectors[BOUND, j]
        if piece.size > 1 or piece.kind != penalty.LINEAR:
            moved = _update_group(model, score, piece, j, coef)
        else:
            reach, pull = 1.0 / (bound + piece.ridge), bound * coef[j] - _slope(model, score, j)
            new = math.copysign(abs(pull) - piece.level, pull) * reach
            new = penalty.clip(piece, new if abs(pull) > piece.level else 0.0)
            moved = abs(new - coef[j]) * (bound + piece.ridge)
            stops = new == 0.0 or not piece.lower < new < piece.upper
            if moved > _WORTHWHILE * tol or (stops and moved > 0.0):
                _shift(model, score, j, new - coef[j])
                coef[j] = new
        model.vectors[_MOVED, j] = moved
        worst = moved if moved > worst else worst
    return worst


@kernel
def _list(columns: Columns, pieces: Array, heads: Array) -> int:
    """List and count the groups but the intercept."""
    count = j = 0
    while j < len(pieces):
        heads[count] = j
        count += columns.order[j] != columns.source.settings[0].intercept
        j += pieces[j].size
    return count


@kernel
def _still_moving(heads: Array, moved: Array, least: float, out: Array) -> int:
    count = 0
    for j in heads:
        out[count] = j
        count += moved[j] > least
    return count


@kernel
def _extrapolate(model: Quadratic, score: Array, pieces: Array, coef: Array, heads: Array) -> None:
    """Take Anderson's step from the last moves, which `factor` holds, if that lowers the model."""
    moves, system, k = model.factor, model.hessian, len(heads)
    weights, target = system[DEPTH], model.vectors[CANDIDATE]
    for a in range(DEPTH):
        for b in range(a + 1):
            system[a, b] = dot(moves[a, :k], moves[b, :k]) * (1.0 + 1e-10 * (a == b))
        weights[a] = 1.0
    if not blas.extend_factor(system, 0, DEPTH, model.status):
        return
    blas.solve_factored(system, DEPTH, weights)
    for a in range(1, DEPTH):
        weights[a] += weights[a - 1]
    rise = 0.0
    for place, j in enumerate(heads):
        new = coef[j]
        for a in range(1, DEPTH if pieces[j].size == 1 else 0):
            new -= weights[a - 1] / weights[DEPTH - 1] * moves[a, place]
        target[j] = penalty.clip(pieces[j], 0.0 if new * coef[j] <= 0.0 else new)
        change = target[j] - coef[j]
        if change != 0.0:
            rise += change * (_slope(model, score, j) + 0.5 * change * model.vectors[BOUND, j])
            rise += penalty.value(pieces[j], abs(target[j]))
            rise -= penalty.value(pieces[j], abs(coef[j]))
            _shift(model, score, j, change)
    for j in heads:
        if rise < 0.0:
            coef[j] = target[j]
        elif target[j] != coef[j]:
            _shift(model, score, j, coef[j] - target[j])


@kernel
def _settle(
    model: Quadratic, score: Array, pieces: Array, coef: Array, heads: Array, tol: float
) -> None:
    """Sweep the groups that are still moving, until they stand or for long enough."""
    for _ in range(4):
        count = _still_moving(heads, model.vectors[_MOVED], _WORTHWHILE * tol, model.scratch)
        heads = model.scratch[:count]
        for move in range(DEPTH):
            for place, j in enumerate(heads):
                model.factor[move, place] = -coef[j]
            if not _sweep(model, score, pieces, coef, heads, tol) > tol:
                return
            for place, j in enumerate(heads):
                model.factor[move, place] += coef[j]
        _extrapolate(model, score, pieces, coef, heads)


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
    source, tally = columns.source, model.tally[0]
    total = spread(source, score, columns.data[_SCORE])
    tally.weight = spread(source, loss.rows[CURVATURE], columns.data[_WEIGHT]) + 1e-300
    tally.level = -total / tally.weight if source.settings[0].centred else 0.0
    _pack(columns, pieces, model)
    copy(coef, model.vectors[_FIRST])
    heads = model.factored[: _list(columns, pieces, model.factored)]
    for _ in range(_MAX_ROUNDS):
        if not _sweep(model, columns.data[_SCORE], pieces, coef, heads, tol) > tol:
            break
        _settle(model, columns.data[_SCORE], pieces, coef, heads, tol)
    if source.settings[0].intercept >= 0:
        for q in range(len(coef)):
            change = coef[q] - model.vectors[_FIRST, q]
            tally.level += change * source.scaling[OFFSET, columns.order[q]]
        coef[columns.position[source.settings[0].intercept]] += tally.level

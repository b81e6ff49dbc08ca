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

from penreg._compile import caller, entry, kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, LossData
from penreg.losses.dispatch import LOSS, evaluate
from penreg.matrices.columns import COLUMNS, FACTOR, OFFSET, SHIFT, Columns
from penreg.matrices.products import combine
from penreg.matrices.sparse import entries, spread
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled import blas
from penreg.solvers.compiled.quadratic import (
    BOUND,
    CANDIDATE,
    CHANGE,
    IMAGE,
    STEP,
    Quadratic,
    copy,
    dot,
    norm,
    quadratic,
    total_penalty,
)

#: Anderson's method extrapolates from this many sweeps.
DEPTH = 5
_MAX_ROUNDS = 100
# Rows of the model's vectors: each column's weighted mean, and its coefficient at the start.
_MEAN, _FIRST = IMAGE, STEP
# Rows of the scratch: the model's score but for the intercept's part, and the curvature.
_SCORE, _WEIGHT = range(2)

_MATRIX = types.float64[:, ::1]
TAKES = (
    LOSS,
    COLUMNS,
    typeof(np.empty(0, penalty.PIECE)),
    _MATRIX,
    _MATRIX,
    typeof(quadratic(0, (0, 0), 0)),
    types.float64,
)
descend_at = caller(types.none, TAKES)


@kernel
def _weigh(columns: Columns, pieces: Array, vectors: Array, total: float) -> None:
    """Set each column's mean and curvature. A group's columns get the sum of their curvatures."""
    source, weights = columns.source, columns.data[_WEIGHT]
    for q in range(len(pieces)):
        j = columns.order[q]
        rows, values = entries(source, j)
        shift, factor, first, second = source.scaling[SHIFT, j], source.scaling[FACTOR, j], 0.0, 0.0
        for a in range(len(rows)):
            weighted = weights[np.uint32(rows[a])] * (values[a] - shift)
            first, second = first + weighted, second + weighted * (values[a] - shift)
        mean = factor * first / total if source.settings[0].centred else 0.0
        second *= factor * factor
        vectors[_MEAN, q] = mean
        vectors[BOUND, q] = second * (1.0 + 1e-14) - total * mean * mean + 1e-15 * total
    q = 0
    while q < len(pieces):
        for i in range(q + 1, q + pieces[q].size):
            vectors[BOUND, q] += vectors[BOUND, i]
        q += pieces[q].size


@kernel
def _slope(columns: Columns, q: int, mean: float, tally: Any) -> float:
    """Return the model's gradient in one column."""
    source, score, j, product = columns.source, columns.data[_SCORE], columns.order[q], 0.0
    rows, values = entries(source, j)
    for a in range(len(rows)):
        product += score[np.uint32(rows[a])] * (values[a] - source.scaling[SHIFT, j])
    return product * source.scaling[FACTOR, j] + tally.level * tally.weight * mean


@kernel
def _shift(columns: Columns, q: int, mean: float, change: float, tally: Any) -> None:
    """Change one coefficient in the model's score."""
    source, j = columns.source, columns.order[q]
    score, weights = columns.data[_SCORE], columns.data[_WEIGHT]
    rows, values = entries(source, j)
    shift, factor = source.scaling[SHIFT, j], change * source.scaling[FACTOR, j]
    for a in range(len(rows)):
        i = np.uint32(rows[a])
        score[i] += weights[i] * factor * (values[a] - shift)
    tally.level -= change * mean


@kernel
def _sweep(columns: Columns, pieces: Array, coef: Array, model: Quadratic, heads: Array) -> float:
    """Minimize over each group that starts at one of `heads`; return the largest move."""
    tally, means, pulls, worst = model.tally[0], model.vectors[_MEAN], model.vectors[CHANGE], 0.0
    for j in heads:
        piece, bound, agreement = pieces[j], model.vectors[BOUND, j], 0.0
        for q in range(j, j + piece.size):
            pulls[q] = bound * coef[q] - _slope(columns, q, means[q], tally)
            agreement += pulls[q] * coef[q]
        pull = norm(pulls, j, piece.size) if piece.sign * pulls[j] >= 0.0 else 0.0
        current = norm(coef, j, piece.size) if agreement > 0.0 else 0.0
        size = penalty.threshold(piece, pull, bound, current)
        for q in range(j, j + piece.size):
            new = size * (pulls[q] / pull) if size > 0.0 else 0.0
            if new != coef[q]:
                _shift(columns, q, means[q], new - coef[q], tally)
                moved, coef[q] = abs(new - coef[q]) * (bound + piece.ridge), new
                worst = moved if moved > worst else worst
    return worst


@kernel
def _list(columns: Columns, pieces: Array, coef: Array, zeros: bool, heads: Array) -> int:
    """List and count the groups but the intercept; those that are zero only if asked."""
    count = j = 0
    while j < len(coef):
        if columns.order[j] != columns.source.settings[0].intercept:
            heads[count] = j
            count += zeros or norm(coef, j, pieces[j].size) > 0.0
        j += pieces[j].size
    return count


@kernel
def _extrapolate(columns: Columns, pieces: Array, coef: Array, model: Quadratic) -> None:
    """Go where the last moves, in the rows of `factor`, are heading, if that lowers the model."""
    moves, system, tally, k = model.factor, model.hessian, model.tally[0], len(coef)
    weights, target, means = system[DEPTH], model.vectors[CANDIDATE, :k], model.vectors[_MEAN]
    for a in range(DEPTH):
        for b in range(a + 1):
            system[a, b] = dot(moves[a, :k], moves[b, :k]) * (1.0 + 1e-10 * (a == b))
        weights[a] = 1.0
    if not blas.extend_factor(system, 0, DEPTH, model.status):
        return
    blas.solve_factored(system, DEPTH, weights)
    for a in range(1, DEPTH):
        weights[a] += weights[a - 1]
    for j in range(k):
        target[j] = coef[j]
        for a in range(1, DEPTH):
            target[j] -= weights[a - 1] / weights[DEPTH - 1] * moves[a, j]
        if coef[j] == 0.0 or (pieces[j].level > 0.0 and target[j] * coef[j] < 0.0):
            target[j] = 0.0
    rise = total_penalty(pieces, target) - total_penalty(pieces, coef)
    for j in range(k):
        if target[j] != coef[j]:
            slope = _slope(columns, j, means[j], tally)
            _shift(columns, j, means[j], target[j] - coef[j], tally)
            bend = model.vectors[BOUND, j] * (target[j] - coef[j])
            rise += (target[j] - coef[j]) * (slope + 0.5 * bend)
    if rise < 1e-15 * total_penalty(pieces, coef):
        copy(target, coef)
    for j in range(k):
        if target[j] != coef[j]:
            _shift(columns, j, means[j], coef[j] - target[j], tally)


@kernel
def _settle(columns: Columns, pieces: Array, coef: Array, model: Quadratic, tol: float) -> None:
    """Sweep the non-zero groups until they stand still, or for long enough."""
    heads = model.scratch[: _list(columns, pieces, coef, False, model.scratch)]
    for _ in range(4):
        for move in range(DEPTH):
            copy(coef, model.factor[move])
            if not _sweep(columns, pieces, coef, model, heads) > tol:
                return
            for j in range(len(coef)):
                model.factor[move, j] = coef[j] - model.factor[move, j]
        _extrapolate(columns, pieces, coef, model)


@entry
def descend(
    loss: LossData,
    columns: Columns,
    pieces: Array,
    trial: Array,
    panel: Array,
    model: Quadratic,
    tol: float,
) -> None:
    """Expand the loss at the one row of `trial`, and move that row to the model's minimum."""
    source, tally, coef = columns.source, model.tally[0], trial[0, : len(pieces)]
    combine(trial, columns, len(coef), panel)
    if not abs(evaluate(loss, panel[0], panel[1], 0)) < math.inf:
        return
    total = spread(source, panel[1], columns.data[_SCORE])
    tally.weight = spread(source, loss.rows[CURVATURE], columns.data[_WEIGHT]) + 1e-300
    tally.level = -total / tally.weight if source.settings[0].centred else 0.0
    _weigh(columns, pieces, model.vectors, tally.weight)
    copy(coef, model.vectors[_FIRST])
    everything = model.factored[: _list(columns, pieces, coef, True, model.factored)]
    for _ in range(_MAX_ROUNDS):
        if not _sweep(columns, pieces, coef, model, everything) > tol:
            break
        _settle(columns, pieces, coef, model, tol)
    if source.settings[0].intercept >= 0:
        for q in range(len(coef)):
            change = coef[q] - model.vectors[_FIRST, q]
            tally.level += change * source.scaling[OFFSET, columns.order[q]]
        coef[columns.position[source.settings[0].intercept]] += tally.level

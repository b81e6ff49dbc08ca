"""Measure the KKT conditions, and move the columns that break them into the working set."""

import math
from typing import Any

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array
from penreg.matrices.columns import Columns
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.quadratic import BOUND, Quadratic, norm
from penreg.solvers.compiled.state import Lanes


@kernel
def _swap(columns: Columns, gradient: Array, excess: Array, q: int, r: int) -> None:
    order = columns.order
    for b in range(len(gradient)):
        gradient[b, q], gradient[b, r] = gradient[b, r], gradient[b, q]
    excess[q], excess[r] = excess[r], excess[q]
    order[q], order[r] = order[r], order[q]
    columns.position[order[q]] = q
    columns.position[order[r]] = r


@loop_kernel
def violation_outside(
    run: Any, columns: Columns, specs: Array, gradient: Array, lam: float, excess: Array
) -> float:
    """Return the largest KKT residual of the columns past the working set that `excess` covers.

    Each one's own residual raises its entry in `excess`.
    """
    worst = 0.0
    for q in range(run.working, len(excess)):
        spec = specs[columns.order[q]]
        score = 0.0 if penalty.is_held(spec, 0.0, gradient[q]) else abs(gradient[q])
        if spec.size > 1:
            if spec.head != columns.order[q]:
                continue
            score, member = 0.0, spec.head
            while member >= 0:
                score += gradient[columns.position[member]] * gradient[columns.position[member]]
                member = specs[member].next
            score = math.sqrt(score)
        level = lam * spec.weight if spec.weight < math.inf else math.inf
        if run.kind == penalty.POWER:
            level = penalty.power_barrier(level, run.low, run.curvature)
        residual = score - level
        excess[q] = residual if residual > excess[q] else excess[q]
        worst = residual if residual > worst else worst
        member = spec.next if residual > 0.0 else -1
        while member >= 0:
            excess[columns.position[member]] = excess[q]
            member = specs[member].next
    return worst


@kernel
def watch(run: Any, columns: Columns, gradient: Array, excess: Array) -> None:
    """Add the columns of positive excess to the watched set, with as few swaps as can be."""
    left, right = run.watched, len(excess) - 1
    count = left
    for q in range(left, len(excess)):
        count += excess[q] > 0.0
    if 3 * count > 2 * len(excess):
        run.watched = len(excess)
        return
    for q in range(left, count):
        if not excess[q] > 0.0:
            while not excess[right] > 0.0:
                right -= 1
            _swap(columns, gradient, excess, q, right)
    run.watched = count


@kernel
def admit(
    run: Any, columns: Columns, specs: Array, gradient: Array, excess: Array, room: int
) -> None:
    """Move watched groups to the working set, largest excess first, and not too many at once."""
    if run.direct:  # a sparse column costs less to take in than to choose
        for q in range(run.working, run.watched):
            while q >= run.working and excess[q] > 0.0 and not run.full:
                _take_in(run, columns, specs, gradient, excess, q, room)
        return
    for _ in range(10 + run.working // 4):
        best, largest = -1, 0.0
        for q in range(run.working, run.watched):
            if excess[q] > largest:
                best, largest = q, excess[q]
        if best < 0 or run.full:
            return
        _take_in(run, columns, specs, gradient, excess, best, room)


@kernel
def _take_in(
    run: Any, columns: Columns, specs: Array, gradient: Array, excess: Array, q: int, room: int
) -> None:
    spec = specs[columns.order[q]]
    run.full = run.working + spec.size > room
    member = -1 if run.full else spec.head
    while member >= 0:
        _swap(columns, gradient, excess, run.working, columns.position[member])
        run.working += 1
        member = specs[member].next


@kernel
def _swap_working(run: Any, columns: Columns, lanes: Lanes, q: int, r: int) -> None:
    _swap(columns, lanes.gradient, lanes.excess, q, r)
    for rows in (lanes.coef, lanes.trial):
        for b in range(len(rows)):
            rows[b, q], rows[b, r] = rows[b, r], rows[b, q]
    for b in range(run.lanes):
        pieces = lanes.pieces[b]
        pieces[-1] = pieces[q]
        pieces[q] = pieces[r]
        pieces[r] = pieces[-1]


@kernel
def narrow(run: Any, columns: Columns, lanes: Lanes, b: int) -> None:
    """Model only the columns that lane `b` uses or may soon use. The others serve other lanes."""
    pieces, count = lanes.pieces[b], run.built
    for j in range(run.working):
        if pieces[j].size > 1:  # a group must stay in one piece
            return
    for j in range(run.built, run.working):
        if lanes.coef[b, j] != 0.0 or abs(lanes.gradient[b, j]) >= 0.8 * pieces[j].level:
            _swap_working(run, columns, lanes, count, j)
            count += 1
    run.modelled = count


@kernel
def evict(run: Any, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic) -> None:
    """Drop from the working set the groups that are zero in every lane, if they are many."""
    coef, hessian, kept, bound = lanes.coef, model.hessian, model.scratch, model.vectors[BOUND]
    count = j = 0
    while j < run.working:
        spec = specs[columns.order[j]]
        used = spec.weight == 0.0
        for b in range(len(coef)):
            used = used or norm(coef[b], j, spec.size) > 0.0
        for i in range(j, j + spec.size * used):
            kept[count] = i
            count += 1
        j += spec.size
    if 0.8 * run.working < count + 10:
        return
    built = 0
    for a in range(count):
        j = kept[a]
        _swap_working(run, columns, lanes, a, j)
        bound[a], built = bound[j], built + (j < run.built)
        for b in range(count if j < run.built and not run.direct else 0):
            hessian[a, b] = hessian[j, kept[b]]
    model.tally[0].factored = 0
    run.working, run.built = count, built

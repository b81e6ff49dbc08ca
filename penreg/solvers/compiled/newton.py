"""Proximal Newton steps for a block of lanes that share one Hessian.

The Hessian may be stale or belong to another lane. The gradient is always
exact, so that changes the speed and never the answer.
"""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import apply_curvature, evaluate
from penreg.matrices.columns import Columns
from penreg.matrices.products import clear, combine, cross, cross_roughly, fetch
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled import direct, forecast, shooting
from penreg.solvers.compiled.lanes import end_path
from penreg.solvers.compiled.line_search import line_search
from penreg.solvers.compiled.quadratic import (
    BOUND,
    SLOPE,
    Quadratic,
    copy,
    dot,
    norm,
    total_penalty,
    violation_inside,
)
from penreg.solvers.compiled.state import (
    CONVERGED,
    CURVED,
    PAST,
    RUNNING,
    SATURATED,
    SKIPPED,
    TANGENT,
    UNCONVERGED,
    Lanes,
)
from penreg.solvers.compiled.working_set import (
    admit,
    evict,
    narrow,
    violation_outside,
    watch,
)

_SHORTER_JUMPS = 8
_SHARED_HESSIANS = 2
_CHEAP_HESSIAN = 100_000  # multiplications: less than the step that a fresh one saves


@kernel
def is_concave(run: Any) -> bool:
    """Whether the lanes see a concave penalty; TLP shows them convex steps alone."""
    return run.kind != penalty.LINEAR and run.kind != penalty.TRUNCATED


@kernel
def set_pieces(
    run: Any, order: Array, specs: Array, lane: Any, pieces: Array, coef: Array, start: int
) -> None:
    """Set a lane's penalty from column `start` on: as it is, or its tangent at `coef`."""
    j = start
    while j < run.working:
        size = specs[order[j]].size
        for i in range(j, j + size):
            piece = pieces[i]
            penalty.set_piece(piece, specs[order[i]], run.kind, run.low, run.high, lane.lam)
            if lane.mode != CURVED:
                piece.level = penalty.derivatives(piece, norm(coef, j, size))[0]
                piece.kind = penalty.LINEAR
        j += size


@kernel
def _finish_hessian(run: Any, order: Array, specs: Array, hessian: Array, bound: Array) -> None:
    """Mirror the new rows, and bound each group's curvature by Gershgorin's circles."""
    largest = 1e-300
    for j in range(run.built, run.modelled):
        for i in range(j + 1):
            hessian[i, j] = hessian[j, i] = run.damping * hessian[j, i]
    for j in range(run.modelled):
        largest = hessian[j, j] if hessian[j, j] > largest else largest
    j = run.built
    while j < run.modelled:
        stop = j + specs[order[j]].size
        bound[j] = 0.0
        for i in range(j, stop):
            if not hessian[i, i] > 1e-15 * largest:  # flat, as under separation
                hessian[i, i] = 1e-15 * largest
            radius = 0.0
            for other in range(j, stop):
                radius += abs(hessian[i, other])
            bound[j] = radius if radius > bound[j] else bound[j]
        j = stop
    run.built = run.modelled


@kernel
def _update_hessian(
    run: Any, loss: LossData, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic, b: int
) -> None:
    """Rebuild a stale Hessian at lane `b`, or extend the held one to new columns."""
    if run.stale:
        # A foreseen point serves only if it fits better: else its curvature could be anything.
        for ahead in range(1 if lanes.info[b].foreseen else 0, -1, -1):
            points = lanes.trial if ahead else lanes.coef
            combine(points[b : b + 1], columns, run.working, lanes.panel)
            if evaluate(loss, lanes.panel[0], lanes.panel[1], 1) <= lanes.info[b].loss:
                break
        run.stale = False
        run.hessians += 1
    start = run.built
    while start < run.modelled:
        stop = start + len(lanes.panel) - 1
        stop = stop if stop < run.modelled else run.modelled
        for q in range(start, stop):
            fetch(columns, q, lanes.panel[-1])
            apply_curvature(loss, lanes.panel[-1:], lanes.panel[q - start :])
        cross(lanes.panel[: stop - start], columns, 0, stop, model.hessian[start:])
        start = stop
    _finish_hessian(run, columns.order, specs, model.hessian, model.vectors[BOUND])


@kernel
def _propose(run: Any, exact: bool, lanes: Lanes, model: Quadratic, first: int, last: int) -> None:
    """Minimize the model of each running lane, into its trial point."""
    k = run.modelled
    chained = False
    for b in range(first, last):
        lane, trial = lanes.info[b], lanes.trial[b, :k]
        clear(lanes.trial[b, k : run.working])
        if lane.foreseen:
            forecast.start_descent(run, lanes, model, b, first)
        elif chained and lane.steps == 0 and lane.status == RUNNING:
            # Fresh lanes of a block share one model, so each starts where the last ended.
            copy(lanes.trial[b - 1, :k], trial)
        else:
            copy(lanes.coef[b, :k], trial)
            copy(lanes.gradient[b, :k], model.vectors[SLOPE])
        chained = lane.steps == 0 and lane.status == RUNNING
        if lane.status == RUNNING:
            rough = 0.0 if exact else (0.01 if lane.foreseen else 0.05) * lane.violation
            tol = rough if rough > 0.2 * lane.tol else 0.2 * lane.tol
            shooting.minimize(model, lanes.pieces[b], trial, tol)
            lane.steps += 1
            lane.moved, lane.foreseen = True, False


@kernel
def _move(run: Any, loss: LossData, columns: Columns, lanes: Lanes, first: int, last: int) -> None:
    """Accept each trial point that lowers the true objective, or fall back; then take gradients."""
    k, settings = run.working, loss.settings[0]
    combine(lanes.trial[first:last], columns, run.modelled, lanes.panel)
    for b in range(first, last):
        lane, pieces, eta = lanes.info[b], lanes.pieces[b], lanes.panel[b - first]
        if lane.status != RUNNING:
            continue
        value = evaluate(loss, eta, lanes.score[b], 0)
        before = lane.loss + total_penalty(pieces, lanes.coef[b, :k])
        after = value + total_penalty(pieces, lanes.trial[b, :k])
        noise = 1e-14 * abs(before)
        if after < math.inf and (after <= before + noise or settings.quadratic):
            copy(lanes.trial[b, :k], lanes.coef[b])
            lane.loss, run.damping = value, 1.0
            continue
        run.stale = True
        curved = lane.mode == CURVED and is_concave(run)
        overflowed = not dot(lanes.trial[b, :k], lanes.trial[b, :k]) < math.inf
        if overflowed or (curved and penalty.has_jumps(run.kind)):  # a jump has no downhill start
            copy(lanes.coef[b, :k], lanes.trial[b])
        line_search(run, loss, columns, lanes, b, eta)
        if curved and run.kind == penalty.POWER and lane.steps < _SHORTER_JUMPS:
            run.damping *= 2.0  # its tangent never leaves zero, so try a shorter jump first
        elif curved and not lane.loss + total_penalty(pieces, lanes.coef[b, :k]) < before - noise:
            lane.mode = TANGENT  # which is convex, and so sure to lead downhill
            lane.tangent_until = 0.1 * (
                lane.violation if lane.violation < lane.tangent_until else lane.tangent_until
            )
    cross(lanes.score[first:last], columns, 0, run.watched, lanes.gradient[first:])


@kernel
def _measure(
    run: Any, columns: Columns, specs: Array, lanes: Lanes, bound: Array, solo: bool
) -> None:
    """Update the violation and status of each running lane, or only up to the first."""
    k, excess = run.working, lanes.excess[: run.watched]
    for q in range(k, run.watched):
        excess[q] = 0.0
    for b in range(run.lanes):
        lane, pieces, coef = lanes.info[b], lanes.pieces[b], lanes.coef[b, :k]
        if lane.status != RUNNING:
            continue
        if lane.mode == CURVED and run.kind == penalty.POWER and lane.steps >= 2 * _SHORTER_JUMPS:
            lane.mode, lane.tangent_until = TANGENT, 0.0  # enough jumping: settle on these columns
        if lane.mode == TANGENT:
            lane.mode = CURVED if lane.tol < lane.violation < lane.tangent_until else TANGENT
            set_pieces(run, columns.order, specs, lane, pieces, coef, 0)
        inside = violation_inside(pieces, coef, lanes.gradient[b], bound)
        outside = violation_outside(run, columns, specs, lanes.gradient[b], lane.lam, excess)
        lane.previous = lane.violation if outside < inside else math.inf
        lane.violation = outside if outside > inside else inside
        rounding, size = 0.0, 0
        for j in range(run.built):
            rounding += 1e-15 * bound[j] * abs(coef[j])
            size += coef[j] != 0.0
        met = lane.violation <= lane.tol or (lane.steps > 0 and lane.violation <= rounding)
        if met and lane.loss < math.inf:
            lane.status = CONVERGED
        elif lane.loss < run.saturated:
            end_path(lanes.info[b : run.lanes], SATURATED)
        elif run.unshrunk and run.done + b and size > 1.3 * run.max_size + 10:
            end_path(lanes.info[b : run.lanes], SKIPPED)  # running away, far past the path's end
        elif lane.steps >= run.max_steps or math.isnan(lane.violation):
            lane.status = UNCONVERGED
        elif solo:
            return


@kernel
def _running(run: Any, info: Array) -> tuple[int, int]:
    """Return the range of lanes that holds all the running ones."""
    first, last = 0, run.lanes
    while first < last and info[first].status != RUNNING:
        first += 1
    while first < last and info[last - 1].status != RUNNING:
        last -= 1
    return first, last


@kernel
def _is_slow(run: Any, info: Array, n: int) -> bool:
    """Whether a new Hessian would save more work than it costs."""
    steps_saved = 0.0
    for b in range(len(info)):
        lane = info[b]
        if lane.status == RUNNING and lane.previous < math.inf:
            rate = lane.violation / lane.previous
            to_go = math.log(lane.tol / lane.violation) / math.log(rate) if rate < 0.95 else 1e9
            steps_saved += to_go - 2.0 if to_go > 2.0 else 0.0
    return steps_saved > _hessian_price(run, n, len(info))


@kernel
def _hessian_price(run: Any, n: int, lanes: int) -> float:
    """Return what a new Hessian costs, in steps of one lane when this many run together."""
    k = run.modelled
    step = n * (2.0 * (k + run.watched) + 100.0) * (3.0 if lanes == 1 else 1.0) + 40 * k * k
    return 2.0 * n * (k * k + 30.0 * k) / step


@kernel
def _is_worth_renewing(run: Any, lane: Any, n: int) -> bool:
    """Whether to start new values of lam with a new Hessian."""
    if lane.steps > 0:
        return False
    if run.remembered >= PAST:  # then it is built near the solutions, and saves several steps
        return run.effort > 2 and _hessian_price(run, n, run.lanes) < 3.5 * run.lanes
    return run.lanes == 1 and n * run.working * run.working < _CHEAP_HESSIAN


@kernel
def _check_all_columns(run: Any, columns: Columns, specs: Array, lanes: Lanes) -> bool:
    """Take the gradient of the unwatched columns; return whether some lane must run again."""
    p, again = len(columns.order), False
    first, last = 0, run.lanes
    while first < last and not lanes.info[first].moved:
        first += 1
    while first < last and not lanes.info[last - 1].moved:
        last -= 1
    if run.watched == p:
        return False
    if first < last:
        cross_roughly(
            lanes.score[first:last], columns, run.watched, lanes.single, lanes.gradient[first:]
        )
    for q in range(run.watched, p):
        lanes.excess[q] = 0.0
    for b in range(run.lanes):
        lane = lanes.info[b]
        lane.moved = False
        worst = violation_outside(run, columns, specs, lanes.gradient[b], lane.lam, lanes.excess)
        if lane.status == CONVERGED and worst > lane.violation:
            lane.violation = worst
            if worst > lane.tol:
                lane.status, again = RUNNING, True
    known = run.watched
    watch(run, columns, lanes.gradient, lanes.excess)
    if len(columns.coarse):
        cross(lanes.score[: run.lanes], columns, known, run.watched, lanes.gradient)
    return again


@kernel
def solve(
    run: Any, loss: LossData, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic
) -> None:
    """Step the running lanes until each meets the KKT conditions of all columns, or gives up."""
    settings, n = loss.settings[0], lanes.score.shape[1]
    softness, built_before = 0.1, run.hessians
    # A bridge's jumps are safe only on the quadratic that lies above a robust loss.
    careful = run.kind == penalty.POWER and settings.robust
    run.stale = (
        run.stale
        or careful
        or (not settings.quadratic and _is_worth_renewing(run, lanes.info[0], n))
    )
    while not (run.full or run.interrupted):
        # Lanes too unlike to share a Hessian, as near separation, take turns.
        solo = run.hessians > built_before + _SHARED_HESSIANS
        if solo and run.kind != penalty.POWER:  # a bridge admits columns on suspicion
            evict(run, columns, specs, lanes, model)
        _measure(run, columns, specs, lanes, model.vectors[BOUND], solo)
        first, last = _running(run, lanes.info)
        if first == last:
            if _check_all_columns(run, columns, specs, lanes):
                continue
            break
        last = first + 1 if solo else last
        known = run.working
        forecast.foresee(run, columns, specs, lanes, model, first, last)
        admit(run, columns, specs, lanes.gradient, lanes.excess, lanes.coef.shape[1])
        for b in range(run.lanes):
            set_pieces(
                run, columns.order, specs, lanes.info[b], lanes.pieces[b], lanes.coef[b], known
            )
        if run.direct:
            direct.propose(run, loss, columns, lanes, model)
            _move(run, loss, columns, lanes, first, last)
            continue
        if not settings.quadratic and _is_slow(run, lanes.info[first:last], n):
            run.stale = True
            softness = 0.1 * softness + 1e-9
        settings.softness = 1.0 if careful and lanes.info[0].mode == CURVED else softness
        if run.stale:
            run.built = model.tally[0].factored = 0
        run.modelled = run.working
        if solo and run.kind != penalty.POWER:
            narrow(run, columns, lanes, first)
        _update_hessian(run, loss, columns, specs, lanes, model, (first + last) // 2)
        _propose(run, settings.quadratic, lanes, model, first, last)
        _move(run, loss, columns, lanes, first, last)

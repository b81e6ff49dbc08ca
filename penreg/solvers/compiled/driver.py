"""The one compiled path loop, for every loss and penalty."""

import math
from typing import Any

from penreg._compile import entry, kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.matrices.columns import Columns
from penreg.matrices.products import cross
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.forecast import remember
from penreg.solvers.compiled.lanes import copy_lane, end_path, evaluate_lane, wake
from penreg.solvers.compiled.multipliers import solve_lad, solve_walled
from penreg.solvers.compiled.newton import is_concave, set_pieces, solve
from penreg.solvers.compiled.quadratic import Quadratic, copy, norm, total_penalty
from penreg.solvers.compiled.state import (
    CONVERGED,
    CURVED,
    RUNNING,
    SATURATED,
    SKIPPED,
    Lanes,
    Output,
)
from penreg.solvers.compiled.working_set import evict, violation_outside, watch

_MAX_ROUNDS = 200  # of TLP's free sets


@kernel
def _start_block(
    run: Any, columns: Columns, specs: Array, lanes: Lanes, lams: Array, tols: Array
) -> None:
    """Start each lane from the last solution, and watch the columns that may enter."""
    anchor = len(lanes.info) - 1
    for b in range(run.lanes):
        lane = lanes.info[b]
        copy_lane(lanes, anchor, b)
        copy(lanes.coef[anchor], lanes.coef[anchor + 1 + b])
        lane.lam, lane.tol, lane.mode = lams[run.done + b], tols[run.done + b], CURVED
        run.damping = 1.0
        wake(lane, 0)
        set_pieces(run, columns.order, specs, lane, lanes.pieces[b], lanes.coef[b], 0)
    if run.watched < len(lanes.excess) or len(lanes.excess) > lanes.score.shape[1]:
        for q in range(run.working, len(lanes.excess)):
            lanes.excess[q] = 0.0
        # The strong rule, kept from sweeping in most columns on a long block.
        lam = lams[run.done + run.lanes - 1]
        strong = 2.0 * lam - lams[run.done - 1 if run.done else 0]
        lam = strong if strong > 0.85 * lam else 0.85 * lam
        violation_outside(run, columns, specs, lanes.gradient[anchor], lam, lanes.excess)
        run.watched = run.working
        watch(run, columns, lanes.gradient, lanes.excess)
        if len(columns.coarse):
            cross(lanes.score[anchor:], columns, run.working, run.watched, lanes.gradient[anchor:])
            for b in range(run.lanes):
                copy(lanes.gradient[anchor, : run.watched], lanes.gradient[b])


@kernel
def _free_large(
    run: Any, order: Array, specs: Array, lane: Any, pieces: Array, coef: Array, tau: float
) -> bool:
    """Lift the penalty from the groups of `coef` above `tau` alone; return whether that is news."""
    changed, j = False, 0
    while j < run.working:
        spec = specs[order[j]]
        level = 0.0 if norm(coef, j, spec.size) > tau * spec.knot else lane.lam * spec.weight
        changed = changed or level != pieces[j].level
        for i in range(j, j + spec.size):
            pieces[i].level = level
        j += spec.size
    return changed


@kernel
def _truncate(run: Any, order: Array, specs: Array, lanes: Lanes, tau: float, first: bool) -> bool:
    """Set up one step of TLP's algorithm; return whether one is due.

    The `first` step is set by the lasso's solutions. A step is convex, so it may
    start anywhere: it takes TLP's latest fit if that is better.
    """
    guide, k = lanes.coef[len(lanes.info) if first else 0 :], run.working
    latest = len(lanes.trial)
    due = False
    for b in range(run.lanes):
        lane, pieces = lanes.info[b], lanes.pieces[b]
        spoilt = lane.status != CONVERGED
        if spoilt and not first:
            continue
        if spoilt:
            copy_lane(lanes, len(lanes.info) - 1, b)
        if _free_large(run, order, specs, lane, pieces, guide[b], tau) or spoilt:
            own = lane.loss + total_penalty(pieces, lanes.coef[b, :k])
            if lanes.info[latest].loss + total_penalty(pieces, lanes.coef[latest, :k]) < own:
                copy_lane(lanes, latest, b)
            wake(lane, 1)
            due = True
        free = 0
        for j in range(k):
            free += pieces[j].level == 0.0
        if run.done + b > 0 and _is_too_large(run, free):  # no need to solve it to see that
            end_path(lanes.info[b : run.lanes], SKIPPED)
            break
    return due


@kernel
def _is_too_large(run: Any, size: int) -> bool:
    """Whether a path ends at this size. Sizes can fall along a path, hence the margin."""
    least_score = run.loss_factor * run.least + run.column_cost * (0.9 * size - 3.0)
    return size > run.max_size or least_score > run.best


@kernel
def _record(run: Any, order: Array, lanes: Lanes, output: Output, path: int) -> bool:
    """Store the lanes as the next fits of one path; return whether that path goes on."""
    coef = lanes.coef
    for b in range(run.lanes):
        lane, outcome, size = lanes.info[b], output.outcomes[path, run.done + b], 0
        outcome.loss, outcome.violation, outcome.status = lane.loss, lane.violation, lane.status
        if lane.status == SKIPPED:
            return False
        for j in range(run.working):
            if coef[b, j] != 0.0:
                size += 1
                if output.place[order[j]] < 0:
                    output.place[order[j]] = run.recorded
                    run.recorded += 1
                run.full |= run.recorded > output.coef.shape[2]
                if not run.full:
                    output.coef[path, run.done + b, output.place[order[j]]] = coef[b, j]
        if lane.loss < run.saturated:
            outcome.status = SATURATED
        if run.column_cost > 0.0:
            fit = math.log(lane.loss) if run.logarithmic else lane.loss
            score = run.loss_factor * fit + run.column_cost * size
            run.best = score if score < run.best else run.best
        if outcome.status == SATURATED or _is_too_large(run, size):
            return False
    return True


@kernel
def _solve_lanes(
    run: Any, loss: LossData, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic
) -> None:
    """Solve the running lanes under the penalties that their pieces hold."""
    if loss.settings[0].absolute and lanes.info[0].status == RUNNING:
        solve_lad(run, loss, columns, specs, lanes, model)
    elif loss.settings[0].walled and lanes.info[0].status == RUNNING:
        solve_walled(run, loss, columns, specs, lanes, model)
    else:
        solve(run, loss, columns, specs, lanes, model)


@kernel
def _keep_as_start(run: Any, loss: LossData, lanes: Lanes) -> None:
    """Keep the lanes' solutions, for the next block to start from and as TLP's guides."""
    anchor = len(lanes.info) - 1
    copy_lane(lanes, run.lanes - 1, anchor)
    if not (loss.settings[0].absolute or is_concave(run)):  # else the path has jumps
        remember(run, lanes)
    for b in range(run.lanes):
        copy(lanes.coef[b], lanes.coef[anchor + 1 + b])


@kernel
def _solve_truncated(
    run: Any,
    loss: LossData,
    columns: Columns,
    specs: Array,
    lanes: Lanes,
    model: Quadratic,
    tau: float,
) -> None:
    """Run TLP's algorithm from the lasso: free what is above `tau`, and solve, until that stays."""
    rounds, run.unshrunk = 0, True
    due = _truncate(run, columns.order, specs, lanes, tau, True)
    # The first step may be one that the last tau has solved, and still not be this tau's last.
    while due or _truncate(run, columns.order, specs, lanes, tau, False):
        if rounds == _MAX_ROUNDS or run.full or run.interrupted:
            return
        _solve_lanes(run, loss, columns, specs, lanes, model)
        rounds, due = rounds + 1, False
    if rounds and not loss.settings[0].absolute and lanes.info[run.lanes - 1].status == CONVERGED:
        copy_lane(lanes, run.lanes - 1, len(lanes.trial))  # TLP's latest fit


@entry
def follow_path(
    runs: Array,
    loss: LossData,
    columns: Columns,
    specs: Array,
    lanes: Lanes,
    model: Quadratic,
    grid: Array,
    taus: Array,
    output: Output,
) -> None:
    """Solve at each `lam` of `grid[0]` to the tolerance in `grid[1]`, a block of lanes at a time.

    TLP gives one path for each of `taus`, other penalties a single one.
    """
    run, total, width = runs[0], grid.shape[1], len(lanes.trial)
    truncated, ongoing = run.kind == penalty.TRUNCATED, len(taus)
    evaluate_lane(run, loss, columns, lanes, len(lanes.info) - 1)
    while run.done < total and ongoing and not (run.full or run.interrupted):
        run.lanes = width if width < total - run.done else total - run.done
        _start_block(run, columns, specs, lanes, grid[0], grid[1])
        evict(run, columns, specs, lanes, model)
        if not (truncated and run.resume):  # this is TLP's lasso, and any other penalty's result
            run.unshrunk = is_concave(run)
            _solve_lanes(run, loss, columns, specs, lanes, model)
            _keep_as_start(run, loss, lanes)
        leading_in = truncated and run.done + run.lanes <= run.lead_in
        for path in range(0 if leading_in else len(taus)):
            if truncated and output.ongoing[path]:
                _solve_truncated(run, loss, columns, specs, lanes, model, taus[path])
            if run.full or run.interrupted:
                return
            if output.ongoing[path]:
                output.ongoing[path] = _record(run, columns.order, lanes, output, path)
                ongoing -= not output.ongoing[path]
        run.done += run.lanes

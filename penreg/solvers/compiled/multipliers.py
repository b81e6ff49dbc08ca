"""The method of multipliers at one `lam`: for LAD, and for links with a bounded domain."""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import evaluate
from penreg.losses.glm_kernels import update_walls
from penreg.losses.robust_kernels import make_plain_huber, update_multipliers
from penreg.matrices.columns import Columns
from penreg.matrices.products import combine
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.lanes import copy_lane, evaluate_lane, wake
from penreg.solvers.compiled.newton import is_concave, set_pieces, solve
from penreg.solvers.compiled.quadratic import Quadratic
from penreg.solvers.compiled.state import CONVERGED, HELD, SKIPPED, UNCONVERGED, Lanes

_MAX_TURNS = 200
_STIFFNESS = 1e3  # of one row's wall, over the curvature of all rows


@kernel
def solve_walled(
    run: Any, loss: LossData, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic
) -> None:
    """Solve the one lane, until every row is inside the link's domain."""
    settings, lane = loss.settings[0], lanes.info[0]
    settings.stiffness = _STIFFNESS * settings.scale * lanes.score.shape[1]
    for turn in range(_MAX_TURNS):
        solve(run, loss, columns, specs, lanes, model)
        combine(lanes.coef[:1], columns, run.working, lanes.panel)
        if lane.status != CONVERGED or update_walls(settings, loss.rows, lanes.panel[0]) < 0.5:
            break
        evaluate_lane(run, loss, columns, lanes, 0)
        wake(lane, 1)
        lane.tol *= 0.1 if turn else 1.0  # or the lane might not move so little
    settings.stiffness = 0.0
    if not abs(evaluate(loss, lanes.panel[0], lanes.panel[1], 0)) < math.inf:
        copy_lane(lanes, len(lanes.info) - 1, 0)
        lane.status, lane.violation = UNCONVERGED, math.inf


@kernel
def solve_lad(
    run: Any, loss: LossData, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic
) -> None:
    """Solve LAD's one lane, until the loss meets its dual bound."""
    settings, lane, concave = loss.settings[0], lanes.info[0], is_concave(run)
    # Multipliers converge only for a convex problem, so a concave penalty is held by its tangent.
    # The bridge first gets one turn on Huber's loss, since its tangent never leaves zero.
    band, hold = 0.03, concave and (run.kind != penalty.POWER or run.resume)
    failures = 0
    for turn in range(_MAX_TURNS):
        if hold:
            lane.mode = HELD
            set_pieces(run, columns.order, specs, lane, lanes.pieces[0], lanes.coef[0], 0)
        settings.shape = band * settings.scale
        if concave and lane.mode != HELD:
            make_plain_huber(settings, loss.rows)
        evaluate_lane(run, loss, columns, lanes, 0)
        wake(lane, 1)
        run.stale = run.stale or turn % 2 == 0
        solve(run, loss, columns, specs, lanes, model)
        if lane.status == SKIPPED or run.full or run.interrupted:
            return
        combine(lanes.coef[:1], columns, run.working, lanes.panel)
        failures += lane.status != CONVERGED
        lane.loss, gap = update_multipliers(settings, loss.rows, lanes.panel[0])
        size = settings.scale
        for j in range(run.working):
            size += 1e-3 * abs(lanes.coef[0, j])
        exact = lane.status == CONVERGED and gap <= 1e-11 * settings.scale * size
        if exact and (not concave or (hold and lane.steps == 1)):
            return
        if failures > 2:
            break
        hold = concave and (exact or lane.mode != HELD)
        if turn % 2 and not exact and band > 1e-6:
            band *= 0.1
    lane.status = UNCONVERGED

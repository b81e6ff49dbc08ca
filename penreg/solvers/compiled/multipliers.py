"""Solve LAD at one `lam` as a sequence of Huber problems; see `losses.robust_kernels`."""

from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.robust_kernels import make_plain_huber, update_multipliers
from penreg.matrices.base import Columns
from penreg.matrices.products import combine
from penreg.penalties import kernels as penalty
from penreg.solvers.compiled.lanes import evaluate_lane, wake
from penreg.solvers.compiled.newton import is_concave, set_pieces, solve
from penreg.solvers.compiled.quadratic import Quadratic
from penreg.solvers.compiled.state import CONVERGED, HELD, SKIPPED, UNCONVERGED, Lanes

_MAX_TURNS = 200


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

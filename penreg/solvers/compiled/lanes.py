"""Start, copy and stop the lanes of the path driver."""

import math
from typing import Any

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses.data import LossData
from penreg.losses.dispatch import evaluate
from penreg.matrices.columns import Columns
from penreg.matrices.products import combine, cross
from penreg.solvers.compiled.quadratic import copy
from penreg.solvers.compiled.state import RUNNING, Lanes


@kernel
def copy_lane(lanes: Lanes, source: int, target: int) -> None:
    """Give one lane the point of another, with its loss and gradient."""
    copy(lanes.coef[source], lanes.coef[target])
    copy(lanes.gradient[source], lanes.gradient[target])
    copy(lanes.score[source], lanes.score[target])
    lanes.info[target].loss = lanes.info[source].loss


@kernel
def evaluate_lane(run: Any, loss: LossData, columns: Columns, lanes: Lanes, b: int) -> None:
    """Take a lane's loss, and its gradient in all columns."""
    combine(lanes.coef[b : b + 1], columns, run.working, lanes.panel)
    lanes.info[b].loss = evaluate(loss, lanes.panel[0], lanes.score[b], 0)
    cross(lanes.score[b : b + 1], columns, 0, len(columns.order), lanes.gradient[b:])


@kernel
def wake(lane: Any, steps: int) -> None:
    """Set a lane running; with no `steps` behind it, it counts as new to its lam."""
    lane.status, lane.steps = RUNNING, steps
    lane.violation = lane.tangent_until = math.inf


@kernel
def end_path(info: Array, status: int) -> None:
    """Stop a lane and those after it."""
    for b in range(len(info)):
        info[b].status = status

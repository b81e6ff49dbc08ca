"""Foresee the next solutions of a convex path from the last three.

A weighted mean of some points has nearly the same mean of their gradients as
its own. So a parabola in `lam` through past solutions gives a point near the
next one, with its gradient, and costs no pass over the data. A lane's first
step is taken from there. It is judged like any other, so a poor forecast costs
time and never accuracy.
"""

from typing import Any

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array
from penreg.matrices.blas import multiply
from penreg.matrices.columns import Columns
from penreg.penalties.kernels import clip
from penreg.solvers.compiled.quadratic import SLOPE, STEP, Quadratic, copy
from penreg.solvers.compiled.state import CONVERGED, PAST, RUNNING, Lanes
from penreg.solvers.compiled.working_set import violation_outside

_MAX_WEIGHT = 15.0  # beyond this the past is too short, or too far away


@kernel
def remember(run: Any, lanes: Lanes) -> None:
    """Put a block's middle and last solutions in place of the oldest ones."""
    for half in range(1 if run.lanes > 1 else 2, 3):
        b, slot = run.lanes * half // 2 - 1, run.remembered % PAST - PAST
        copy(lanes.coef[b], lanes.coef[slot])
        copy(lanes.gradient[b], lanes.gradient[slot])
        run.past[slot], run.effort = lanes.info[b].lam, lanes.info[b].steps
        run.remembered = run.remembered + 1 if lanes.info[b].status == CONVERGED else 0


@kernel
def foresee(
    run: Any, columns: Columns, specs: Array, lanes: Lanes, model: Quadratic, first: int, last: int
) -> None:
    """Give each fresh lane a trial point and its gradient, and mark the columns that will enter."""
    weights = model.vectors[STEP]
    for b in range(first, last):
        lane = lanes.info[b]
        lane.foreseen = run.remembered >= PAST and lane.steps == 0 and lane.status == RUNNING
        for i in range(PAST):  # Lagrange's weights
            own, one, other = run.past[i], run.past[i - 1], run.past[i - 2]
            weights[i] = (lane.lam - one) * (lane.lam - other) / ((own - one) * (own - other))
            lane.foreseen &= abs(weights[i]) < _MAX_WEIGHT
        if lane.foreseen:
            _mix(weights, lanes.coef[-PAST:], lanes.trial[b])
            _mix(weights, lanes.gradient[-PAST:], lanes.gradient[b])
            excess = lanes.excess[: run.watched]
            violation_outside(run, columns, specs, lanes.gradient[b], lane.lam, excess)


@loop_kernel
def _mix(weights: Array, past: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = weights[0] * past[0, j] + weights[1] * past[1, j] + weights[2] * past[2, j]


@kernel
def start_descent(run: Any, lanes: Lanes, model: Quadratic, b: int, first: int) -> None:
    """Move from a foreseen point to a better start for descent, and set the model's slope there.

    That start keeps the signs of the solution before it. Later lanes of a block
    continue the line through the two before them, which know of new columns.
    """
    k, trial, move = run.modelled, lanes.trial[b], model.vectors[STEP]
    last = lanes.trial[b - 1] if b > first else lanes.coef[b]
    for j in range(k):
        start = 2.0 * last[j] - lanes.trial[b - 2, j] if b > first + 1 else trial[j]
        start = clip(lanes.pieces[b, j], start if start * last[j] > 0.0 else 0.0)
        move[j], trial[j] = start - trial[j], start
    slope = model.vectors[SLOPE, :k]
    copy(lanes.gradient[b, :k], slope)
    multiply(model.hessian, move[:k], 1.0, slope)

"""The arrays that the compiled path driver works in.

The driver advances several values of `lam` together, each in a *lane*, so that
linear predictors and gradients are matrix products. Columns are ordered
into three bands: the *working* set, which has coefficients and a
Hessian; the *watched* set, whose gradient is known at every step; and the rest,
which is checked when the lanes have converged.
"""

from typing import NamedTuple

import numpy as np

from penreg._typing import Array

# What became of a lane, or of a fit on the path.
SKIPPED, CONVERGED, SATURATED, UNCONVERGED, RUNNING = range(5)
# How a lane treats a concave penalty: as it is, by its tangent at each step, or by a held tangent.
CURVED, TANGENT, HELD = range(3)
#: How many solutions are kept, from which to foresee the next.
PAST = 3

RUN = np.dtype(
    [
        # The task.
        ("kind", np.int64),  # of penalty
        ("low", np.float64),
        ("high", np.float64),
        ("curvature", np.float64),  # a low guess for any column, to screen bridge entries
        ("resume", np.bool_),  # refine the start as it is, instead of solving anew from it
        ("lead_in", np.int64),  # first values of lam, which only give TLP a warm start
        ("direct", np.int64),  # the address of `direct.descend`, if that does without a Hessian
        ("max_steps", np.int64),
        ("max_size", np.float64),  # a path ends with its first fit larger than this
        ("saturated", np.float64),  # or with a loss below this
        # A tuned path ends once no larger fit can beat the best score
        # `loss_factor * f(loss) + column_cost * size`, where f(loss) >= `least`.
        ("loss_factor", np.float64),
        ("logarithmic", np.bool_),
        ("column_cost", np.float64),
        ("least", np.float64),
        ("best", np.float64),
        # Progress.
        ("lanes", np.int64),
        ("working", np.int64),
        ("watched", np.int64),
        ("modelled", np.int64),  # working columns that the present step may move
        ("built", np.int64),  # columns that the Hessian covers
        ("damping", np.float64),  # a multiple of the Hessian, after a bridge's jump has failed
        ("recorded", np.int64),  # columns that some fit of the path has used
        ("unshrunk", np.bool_),  # large coefficients feel no penalty in the present solve
        ("stale", np.bool_),
        ("full", np.bool_),  # the working set has outgrown its room
        ("interrupted", np.bool_),
        ("done", np.int64),  # values of lam
        ("remembered", np.int64),  # solutions in a row
        ("past", np.float64, PAST),  # their values of lam
        ("effort", np.int64),  # steps that the last of them took
        ("hessians", np.int64),
    ],
    align=True,
)

LANE = np.dtype(
    [
        ("lam", np.float64),
        ("tol", np.float64),
        ("loss", np.float64),
        ("violation", np.float64),
        ("previous", np.float64),  # violation before the last step
        ("tangent_until", np.float64),  # the violation at which the penalty itself returns
        ("steps", np.int64),
        ("mode", np.int64),
        ("status", np.int64),
        ("foreseen", np.bool_),  # the gradient is a forecast, and belongs to the trial point
        ("moved", np.bool_),  # since the gradient of all columns was taken
    ],
    align=True,
)

OUTCOME = np.dtype(
    [("loss", np.float64), ("violation", np.float64), ("status", np.int64)], align=True
)


class Lanes(NamedTuple):
    """The solutions in hand, a row each.

    `info`, `coef`, `gradient` and `score` have a row for each lane, one for TLP's
    latest fit, and one for the *anchor*: the solution from which a block starts.
    `coef` goes on with a row a lane, for the lasso fit that guides TLP. It and
    `gradient` end with PAST earlier solutions.
    """

    info: Array
    pieces: Array  # with a spare place at the end, for swaps
    coef: Array
    trial: Array
    gradient: Array
    score: Array
    panel: Array  # scratch: rows as long as a column
    single: Array  # scratch: the same in 32 bits, a row a lane
    excess: Array  # scratch: one value a column


class Output(NamedTuple):
    """The fits, by path and by lam. Column `j` is stored at `place[j]`, or nowhere if -1."""

    coef: Array
    outcomes: Array
    place: Array
    #: The paths that have not ended.
    ongoing: Array

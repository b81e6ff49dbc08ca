"""The one layout in which every loss reaches the compiled solver."""

from typing import Any, NamedTuple

import numpy as np

from penreg._typing import Array

# Kinds of family, for the kernel that serves all GLMs.
BINOMIAL, TWEEDIE, NEGATIVE_BINOMIAL = range(3)

# Rows of `LossData.rows`.
RESPONSE, WEIGHT, OFFSET, EXTRA = range(4)
# Each quantity that curvature needs has two rows: one overwritten by every
# evaluation, and the next one, which holds the point of the solver's Hessian.
CURVATURE, RISK = 4, 6
SCRATCH = 8

SETTINGS = np.dtype(
    [
        ("evaluate", np.int64),  # addresses; see `dispatch`
        ("apply", np.int64),
        ("family", np.int64),
        ("link", np.int64),
        ("power", np.float64),  # of a power link
        ("shape", np.float64),  # Tweedie's power, the negative binomial's alpha, Huber's threshold
        ("scale", np.float64),  # of LAD; with walls, a typical row's curvature
        ("softness", np.float64),  # share of its majorizing curvature given to a linear piece
        ("constant", np.float64),  # added to the value, so that a perfect fit has loss 0
        ("walls", np.float64, 2),  # on the linear predictor, just inside a bounded link's domain
        ("margin", np.float64),  # how far inside
        ("stiffness", np.float64),  # of the walls, while the solver is at work; else 0
        ("quadratic", np.bool_),  # the curvature never changes
        ("robust", np.bool_),  # it vanishes far from the data
        ("absolute", np.bool_),  # LAD, which is solved by multipliers
        ("walled", np.bool_),  # so is an optimum on the walls
        ("tied", np.bool_),  # some events share a time, under Efron's rule
        ("delayed", np.bool_),  # some rows enter late
        ("competing", np.bool_),  # some linger, after an event of another cause
    ],
    align=True,
)


class LossData(NamedTuple):
    """A loss as arrays of fixed types, so that one compiled driver serves all.

    Weights sum to 1: the kernels give the mean loss. `links` and `slots`
    describe how a coupled loss ties its rows together, and are empty otherwise.
    """

    settings: Array
    rows: Array
    links: Array
    slots: Array


def pack(
    y: Array, weights: Array, offset: Array | None, height: int = CURVATURE + 2, **settings: Any
) -> LossData:
    """Lay out a loss that has no risk sets, with room for `height` rows."""
    packed, rows = np.zeros(1, SETTINGS), np.zeros((height, len(y)))
    for name, value in settings.items():
        packed[name] = value
    rows[RESPONSE] = y
    rows[WEIGHT] = weights / weights.sum()
    if offset is not None:
        rows[OFFSET] = offset
    return LossData(packed, rows, np.empty((0, 0), np.uint32), np.empty((0, 0)))

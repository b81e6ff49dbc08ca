"""The two calls through which the solver sees any loss.

A loss hands the solver the addresses of two compiled functions. So the driver
is compiled once for all losses, and a loss only when it is first used.
"""

import numpy as np
from numba import typeof
from numba.core import types

from penreg._compile import Entry, caller, entry, kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, SETTINGS, LossData

LOSS = typeof(
    LossData(np.zeros(1, SETTINGS), np.empty((0, 0)), np.empty((0, 0), "u4"), np.empty((0, 0)))
)
_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_EVALUATE, _APPLY = (LOSS, _VECTOR, _VECTOR, types.int64), (LOSS, _MATRIX, _MATRIX)


_evaluate_at, _apply_at = caller(types.float64, _EVALUATE), caller(types.none, _APPLY)


@kernel
def evaluate(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return the mean loss at `eta`, and write its derivative to `score`.

    With `keep` 1, the curvature at `eta` is held for `apply_curvature`.
    """
    settings = loss.settings[0]
    return _evaluate_at(settings.evaluate, (loss, eta, score, keep)) + settings.constant


@entry
def evaluate_each(loss: LossData, etas: Array, score: Array, values: Array) -> None:
    """Write the mean loss at each row of `etas`."""
    for r in range(len(etas)):
        values[r] = evaluate(loss, etas[r], score, 0)


@kernel
def apply_curvature(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian in the linear predictor."""
    _apply_at(loss.settings[0].apply, (loss, columns, out))


@entry
def apply_diagonal(loss: LossData, columns: Array, out: Array) -> None:
    """`apply_curvature` for a loss that is a sum over rows."""
    curvature = loss.rows[CURVATURE + 1]
    for j in range(len(columns)):
        for i in range(len(curvature)):
            out[j, i] = curvature[i] * columns[j, i]


def connect(loss: LossData, evaluate: Entry, apply: Entry = apply_diagonal) -> LossData:
    """Give `loss` its two entries. The first leaves the constant out."""
    loss.settings["evaluate"] = evaluate.address(_EVALUATE)
    loss.settings["apply"] = apply.address(_APPLY)
    return loss

"""The two calls through which the solver sees any loss.

A loss hands the solver the addresses of two compiled functions. So the driver
is compiled once for all losses, and a loss only when it is first used.
"""

from typing import Any

import numpy as np
from numba import typeof
from numba.core import cgutils, types
from numba.extending import intrinsic

from penreg._compile import Entry, entry, kernel
from penreg._typing import Array
from penreg.losses.data import CURVATURE, SETTINGS, LossData

_LOSS = typeof(
    LossData(np.zeros(1, SETTINGS), np.empty((0, 0)), np.empty((0, 0), "u4"), np.empty((0, 0)))
)
_VECTOR, _MATRIX = types.float64[::1], types.float64[:, ::1]
_EVALUATE, _APPLY = (_LOSS, _VECTOR, _VECTOR, types.int64), (_LOSS, _MATRIX, _MATRIX)


def _caller(returns: Any, takes: tuple[Any, ...]) -> Any:
    """Make the function at an address callable with one tuple of arguments."""

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            shape = context.call_conv.get_function_type(returns, takes)
            function = builder.inttoptr(values[0], shape.as_pointer())
            items = cgutils.unpack_tuple(builder, values[1])
            return context.call_conv.call_function(builder, function, returns, takes, items)[1]

        return returns(address, types.Tuple(takes)), generate

    return call


_evaluate_at, _apply_at = _caller(types.float64, _EVALUATE), _caller(types.none, _APPLY)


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

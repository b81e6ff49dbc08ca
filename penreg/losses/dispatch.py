"""The two calls through which the solver sees any loss."""

from penreg._compile import kernel
from penreg._typing import Array
from penreg.losses import cox_kernels, glm_kernels, robust_kernels
from penreg.losses.data import COX, CURVATURE, HUBER, LAD, LOG_POISSON, LOGISTIC, SQUARED, LossData

# Keeps Newton's steps downhill where a family's observed curvature is negative.
_CURVATURE_FLOOR = 0.01


@kernel
def evaluate(loss: LossData, eta: Array, score: Array, keep: bool) -> float:
    """Return the mean loss at `eta`, and write its derivative to `score`.

    With `keep`, the curvature at `eta` is held for `apply_curvature`.
    """
    knobs, rows = loss.knobs[0], loss.rows
    curvature = rows[CURVATURE + keep]
    if knobs.kind == SQUARED:
        value = glm_kernels.squared(rows, eta, score, curvature)
    elif knobs.kind == LOGISTIC:
        value = glm_kernels.logistic(rows, eta, score, curvature)
    elif knobs.kind == LOG_POISSON:
        value = glm_kernels.log_poisson(rows, eta, score, curvature)
    elif knobs.kind == COX:
        value = cox_kernels.partial_likelihood(loss, eta, score, int(keep))
    elif knobs.kind == HUBER or knobs.kind == LAD:
        value = robust_kernels.huber(knobs, rows, eta, score, curvature)
    else:
        value = glm_kernels.any_family(loss.knobs, rows, eta, score, curvature, _CURVATURE_FLOOR)
    return value + knobs.constant


@kernel
def apply_curvature(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian in the linear predictor."""
    curvature = loss.rows[CURVATURE + 1]
    for j in range(len(columns)):
        for i in range(len(curvature)):
            out[j, i] = curvature[i] * columns[j, i]
        if loss.knobs[0].kind == COX:
            cox_kernels.subtract_risk_set_means(loss, columns[j], out[j])

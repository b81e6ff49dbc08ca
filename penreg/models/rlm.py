"""Penalized robust regression."""

from typing import Any, cast

import numpy as np

from penreg._messages import choose
from penreg._options import number
from penreg._typing import Array
from penreg.losses.base import Loss
from penreg.losses.robust import RobustLoss
from penreg.models.base import PenalizedModel
from penreg.results.regression import RLMResults
from penreg.solvers.problem import PenalizedProblem


class PenalizedRLM(PenalizedModel):
    """A robust linear model with variable selection by a penalty.

    The robust scale is the normalized MAD of a LAD pilot fit, and is then held.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like
        The columns. No intercept is added; a constant column is taken as the intercept.
    M : {"huber", "lad"} or statsmodels' HuberT
        Huber's loss, with its threshold at 1.345 (or ``t``) times the scale, or the
        least absolute deviation.
    weights : array_like, optional
        Sampling weights. They are rescaled to mean 1.
    cluster : array_like, optional
        Labels of rows that belong together, for folds, the bootstrap and the sandwich.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    """

    _kind = "rlm"
    _results_class = RLMResults
    _row_arguments = ("weights", "cluster")

    def __init__(
        self,
        endog: Any,
        exog: Any,
        M: Any = "huber",
        weights: Any = None,
        cluster: Any = None,
        missing: str = "drop",
    ) -> None:
        self._from_arrays(endog, exog, missing, M=M, weights=weights, cluster=cluster)

    def _configure(self, M: Any = "huber", stored: dict[str, Any] | None = None) -> Loss:
        y, rows = self._design.response, self._design.rows
        if y.ndim != 1 or self._design.success is not None:
            raise ValueError(
                f"A robust model needs one numeric response, which {self._design.response_name!r} "
                "is not. For levels, or successes and failures, use PenalizedGLM."
            )
        sampling = self._sampling(np.ones(len(y)))
        weights = np.ones(len(y)) if sampling is None else sampling
        tuning = _read_norm(M) if stored is None else stored["tuning"]
        return RobustLoss(
            y=y, weights=weights, sampling=sampling, offset=rows.get("offset"), tuning=tuning
        )

    def _check_scale(self, scale: float | str | None) -> None:
        if isinstance(scale, str):
            raise ValueError('A robust model has no "X2". Give a known scale, or leave it out.')

    def _options(self) -> dict[str, Any]:
        return {"stored": {"tuning": cast(RobustLoss, self._loss).tuning}}

    def _facts(self, problem: PenalizedProblem, coef: Array, loss: float) -> dict[str, Any]:
        robust = cast(RobustLoss, problem.loss)
        norm = "Huber" if robust.is_smooth else "LAD"
        return {"norm": norm, "tuning": robust.tuning, "scale": robust.scale}


def _read_norm(norm: Any) -> float | None:
    """Return Huber's tuning constant, or None for LAD."""
    if isinstance(norm, str):
        return {"huber": 1.345, "lad": None}[choose("M", norm, ("huber", "lad"))]
    from statsmodels.robust.norms import HuberT

    if type(norm) is not HuberT:
        raise TypeError(
            f'M must be "huber", "lad" or statsmodels\' HuberT(t), not {type(norm).__name__}. '
            "Other norms are not convex."
        )
    return number("HuberT's t", norm.t, lambda t: t > 0, "positive")

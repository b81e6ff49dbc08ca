"""Penalized robust regression."""

from typing import Any, Literal

from statsmodels.robust.norms import HuberT

from penreg._messages import choose
from penreg._options import number
from penreg._public import Data, Missing, PerRow
from penreg.design import Design
from penreg.fitting.options import FitOptions
from penreg.losses.robust import NORMS
from penreg.models.base import PenalizedModel
from penreg.results.kinds.robust import RLMRecord
from penreg.results.regression import RLMResults


class PenalizedRLM(PenalizedModel[RLMResults]):
    """A robust linear model with variable selection by a penalty.

    The robust scale is the normalized MAD of a LAD pilot fit, and is then held.

    Parameters
    ----------
    endog : array_like
        The response.
    exog : array_like or sparse array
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

    _record_class, _results_class = RLMRecord, RLMResults
    _has_scale = _has_leverages = True
    _row_arguments = ("weights", "cluster")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        M: Literal["huber", "lad"] | str | HuberT = "huber",
        weights: PerRow = None,
        cluster: PerRow = None,
        missing: Missing = "drop",
    ) -> None:
        self._from_arrays(endog, exog, missing, M=M, weights=weights, cluster=cluster)

    def _configure(
        self, design: Design, M: Any = "huber", stored: dict[str, Any] | None = None
    ) -> dict[str, Any]:
        return {"stored": stored or _read_norm(M)}

    def _read(self, given: dict[str, Any]) -> FitOptions:
        options = super()._read(given)
        if isinstance(options.scale, str):
            raise ValueError('A robust model has no "X2". Give a known scale, or leave it out.')
        return options


def _read_norm(norm: Any) -> dict[str, Any]:
    """Return the loss's name, and its tuning constant if it has one."""
    if isinstance(norm, str):
        name = choose("M", norm, NORMS)
        return {"norm": name, "tuning": NORMS[name].tuning}
    if type(norm) is not HuberT:
        raise TypeError(
            f'M must be "huber", "lad" or statsmodels\' HuberT(t), not {type(norm).__name__}. '
            "Other norms are not convex."
        )
    return {"norm": "huber", "tuning": number("HuberT's t", norm.t, lambda t: t > 0, "positive")}

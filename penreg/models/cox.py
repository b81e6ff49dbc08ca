"""Penalized Cox regression."""

from typing import Any, Literal

from penreg._messages import choose
from penreg._public import Data, Missing, PerRow
from penreg._typing import Array
from penreg.design import Design
from penreg.models.base import PenalizedModel
from penreg.results.kinds.cox import CoxRecord
from penreg.results.survival import CoxResults


class PenalizedCoxPH(PenalizedModel[CoxResults]):
    """Cox's proportional hazards model with variable selection by penalized likelihood.

    Formulas are ``Surv(time, event) ~ ...`` or ``Surv(start, stop, event) ~ ...``, and
    may have ``strata(x)`` on the right. There is no intercept.

    Parameters
    ----------
    endog : array_like
        The time of the event or of censoring.
    exog : array_like or sparse array
        The columns.
    status : array_like, optional
        1 or True for an event, 0 or False for censoring. By default all are events.
    entry : array_like, optional
        The start time: a row is at risk on (entry, time].
    strata : array_like, optional
        Labels of groups with a baseline hazard of their own.
    offset : array_like, optional
        Added to the linear predictor.
    weights : array_like, optional
        Sampling weights. They are rescaled to mean 1.
    cluster : array_like, optional
        Labels of rows that belong together, for folds, the bootstrap and the sandwich.
    ties : {"efron", "breslow"}
        The rule for events at one time.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    freq_weights : array_like, optional
        How many subjects each row stands for: the fit is that of the rows repeated.
    """

    _record_class, _results_class = CoxRecord, CoxResults
    _row_arguments = ("status", "entry", "strata", "offset", "weights", "cluster", "freq_weights")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        status: PerRow = None,
        entry: PerRow = None,
        strata: PerRow = None,
        offset: PerRow = None,
        weights: PerRow = None,
        cluster: PerRow = None,
        ties: Literal["efron", "breslow"] = "efron",
        missing: Missing = "drop",
        freq_weights: PerRow = None,
    ) -> None:
        values = (status, entry, strata, offset, weights, cluster, freq_weights)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, ties=ties, **rows)

    def _configure(self, design: Design, ties: str = "efron") -> dict[str, Any]:
        self.ties = choose("ties", ties, ("efron", "breslow"))
        return {"ties": self.ties}

    @property
    def endog(self) -> Array:
        """The times of the rows used."""
        return self._data.design.response

    @property
    def status(self) -> Array:
        """The event indicator of the rows used."""
        return self._data.loss.y

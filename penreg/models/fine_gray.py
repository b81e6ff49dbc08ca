"""Penalized regression for competing risks."""

from typing import Any, Literal

from pandas.api.types import is_scalar

from penreg._messages import choose
from penreg._public import Data, Missing, PerRow
from penreg._typing import Array
from penreg.design import Design, Reading
from penreg.design.tables.columns import plain
from penreg.models.base import PenalizedModel
from penreg.results.hazards import FineGrayResults
from penreg.results.kinds.cox import FineGrayRecord


class PenalizedFineGray(PenalizedModel[FineGrayResults]):
    """Fine and Gray's model of one cause's incidence, with selection by penalized likelihood.

    Formulas are ``Surv(time, status) ~ ...``, and may have ``strata(x)`` on the right. There is no
    intercept. Censoring is taken to be independent of the covariates and the strata.

    Parameters
    ----------
    endog : array_like
        The time of the first event, or of censoring.
    exog : array_like or sparse array
        The columns.
    status : array_like
        What happened then, as numbers or labels.
    cause : int or str
        The status of the event of interest.
    censored : int, str or None
        The status of censoring. Every other status is a competing event.
    strata, offset, weights, freq_weights, cluster, missing
        As in `PenalizedCoxPH`.
    ties : {"breslow", "efron"}
        The rule for events at one time. The default is that of R's cmprsk.
    """

    _record_class, _results_class = FineGrayRecord, FineGrayResults
    _row_arguments = ("status", "strata", "offset", "weights", "freq_weights", "cluster")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        status: PerRow = None,
        cause: int | str = 1,
        censored: int | str | None = 0,
        strata: PerRow = None,
        offset: PerRow = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        cluster: PerRow = None,
        ties: Literal["breslow", "efron"] = "breslow",
        missing: Missing = "drop",
    ) -> None:
        values = (status, strata, offset, weights, freq_weights, cluster)
        rows = dict(zip(self._row_arguments, values, strict=True))
        self._from_arrays(endog, exog, missing, cause=cause, censored=censored, ties=ties, **rows)

    @classmethod
    def _take_rows(cls, given: dict[str, Any]) -> dict[str, Any]:
        rows, causes = (
            super()._take_rows(given)["rows"],
            (given.pop("cause", 1), given.pop("censored", 0)),
        )
        if causes[0] == causes[1] or not all(map(is_scalar, causes)):
            raise ValueError(
                f"cause and censored must be two different values of the status, not {causes[0]!r} "
                f"and {causes[1]!r}. To join several causes, recode the status first."
            )
        rows["event"], censored = (
            rows.pop("status"),
            None if causes[1] is None else plain(causes[1]),
        )
        return {"rows": rows, "reading": Reading("survival", (plain(causes[0]), censored))}

    def _configure(self, design: Design, ties: str = "breslow") -> dict[str, Any]:
        self.ties = choose("ties", ties, ("efron", "breslow"))
        return {"ties": self.ties}

    @property
    def endog(self) -> Array:
        """The times of the rows used."""
        return self._data.design.response

    @property
    def status(self) -> Array:
        """Of the rows used: 0 for censoring, 1 for the cause, and 2 for a competing event."""
        return self._data.design.rows["status"]

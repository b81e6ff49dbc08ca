"""Penalized conditional logistic regression."""

from typing import Any

from penreg._public import Data, Missing, PerRow
from penreg.design import Design
from penreg.models.base import PenalizedModel
from penreg.results.kinds.matched import MatchedRecord
from penreg.results.regression import MatchedResults


class PenalizedConditionalLogit(PenalizedModel[MatchedResults]):
    """Logistic regression within matched sets, with variable selection by penalized likelihood.

    Formulas are ``case ~ x + strata(set)``. The likelihood is exact for any number of cases in a
    set. There is no intercept, and sets without both a case and a control are left out.

    Parameters
    ----------
    endog : array_like
        1 or True for a case, 0 or False for a control; or two levels, the case last.
    exog : array_like or sparse array
        The columns.
    groups : array_like
        The label of each row's set.
    offset : array_like, optional
        Added to the linear predictor.
    weights : array_like, optional
        Sampling weights of the sets: the same in all rows of one. They are rescaled to mean 1.
    freq_weights : array_like, optional
        How many members of its set each row stands for.
    cluster : array_like, optional
        Labels of sets that belong together, for folds, the bootstrap and the sandwich.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    """

    _record_class, _results_class = MatchedRecord, MatchedResults
    _row_arguments = ("groups", "offset", "weights", "freq_weights", "cluster")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        groups: PerRow = None,
        offset: PerRow = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        cluster: PerRow = None,
        missing: Missing = "drop",
    ) -> None:
        values = (groups, offset, weights, freq_weights, cluster)
        self._from_arrays(
            endog, exog, missing, **dict(zip(self._row_arguments, values, strict=True))
        )

    @classmethod
    def _take_rows(cls, given: dict[str, Any]) -> dict[str, Any]:
        found = super()._take_rows(given)
        found["rows"]["strata"] = found["rows"].pop("groups")
        return found

    def _configure(self, design: Design) -> dict[str, Any]:
        return {}

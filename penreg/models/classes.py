"""Penalized regression for a response with classes, ordered or not."""

from typing import Any, Literal, cast

import numpy as np

from penreg._messages import choose
from penreg._public import ArrayLike, Data, Missing, PerRow
from penreg._typing import Array
from penreg.design import Design
from penreg.losses.coupled.classes import ClassLink
from penreg.losses.coupled.ordinal import OrdinalLoss
from penreg.models.base import PenalizedModel
from penreg.results.classes import MultinomialResults, OrdinalResults
from penreg.results.kinds.classes import MultinomialRecord, OrdinalRecord


class PenalizedMNLogit(PenalizedModel[MultinomialResults]):
    """Multinomial logistic regression with variable selection by penalized likelihood.

    A column enters for all classes or for none. The first class is the baseline, and no choice of
    it changes a prediction.

    Parameters
    ----------
    endog : array_like
        The classes: labels, a categorical or whole numbers.
    exog : array_like or sparse array
        The columns. No intercept is added; a constant column is taken as the intercept.
    weights : array_like, optional
        Sampling weights. They are rescaled to mean 1.
    freq_weights : array_like, optional
        How many observations each row stands for.
    cluster : array_like, optional
        Labels of rows that belong together, for folds, the bootstrap and the sandwich.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    """

    _record_class, _results_class, _has_leverages = MultinomialRecord, MultinomialResults, True
    _row_arguments = ("weights", "freq_weights", "cluster")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        cluster: PerRow = None,
        missing: Missing = "drop",
    ) -> None:
        rows = dict(zip(self._row_arguments, (weights, freq_weights, cluster), strict=True))
        self._from_arrays(endog, exog, missing, **rows)

    def _configure(self, design: Design) -> dict[str, Any]:
        if "offset" in design.rows:
            raise ValueError(
                "A multinomial model has no offset, as it would have to name a class. Add the "
                "variable as a term, and name it in unpenalized=."
            )
        return {}

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Return each class's probability at `params`. For new data, use `Results.predict`."""
        columns = self._data.design.exog if exog is None else self._as_design(exog)
        return ClassLink().inverse((columns @ np.reshape(params, (columns.shape[1], -1))).T).T


class PenalizedOrderedModel(PenalizedModel[OrdinalResults]):
    """Cumulative link regression with variable selection by penalized likelihood.

    The chance of a class up to k is ``F(thresholds[k] - x @ params)``, as in R's ``polr``. There is
    no intercept. `loglike` and its derivatives take the slopes, with the thresholds at their best.

    Parameters
    ----------
    endog : array_like
        An ordered categorical, or whole numbers.
    exog : array_like or sparse array
        The columns.
    distr : {"logit", "probit"}
        The distribution F.
    offset : array_like, optional
        Added to the linear predictor.
    weights, freq_weights, cluster, missing
        As in `PenalizedMNLogit`.
    """

    _record_class, _results_class, _has_leverages = OrdinalRecord, OrdinalResults, True
    _row_arguments = ("offset", "weights", "freq_weights", "cluster")

    def __init__(
        self,
        endog: Data,
        exog: Data,
        distr: Literal["logit", "probit"] = "logit",
        offset: PerRow = None,
        weights: PerRow = None,
        freq_weights: PerRow = None,
        cluster: PerRow = None,
        missing: Missing = "drop",
    ) -> None:
        rows = dict(zip(self._row_arguments, (offset, weights, freq_weights, cluster), strict=True))
        self._from_arrays(endog, exog, missing, distr=distr, **rows)

    def _configure(self, design: Design, distr: str = "logit") -> dict[str, Any]:
        self.distr = choose("distr", distr, ("logit", "probit"))
        return {"distr": self.distr}

    def predict(self, params: ArrayLike, exog: ArrayLike | None = None) -> Array:
        """Return each class's probability at `params`. For new data, use `Results.predict`."""
        loss, eta = self._at(params)
        return (
            cast(OrdinalLoss, loss).class_link(eta).inverse(super().predict(params, exog)[None]).T
        )

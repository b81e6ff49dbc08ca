"""Predictions as functions of the kept columns, with errors by the delta method.

An estimate's *deviations* are a vector whose norm is its standard error. They follow the estimate
through any linear combination, so effects are worked out on the value and its deviations together.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import special

from penreg._typing import Array, Exog
from penreg.losses.coupled.classes import ClassLink
from penreg.losses.links import Link
from penreg.report.record import FitRecord
from penreg.solvers.layout import by_predictor

_NUDGE = 1e-4  # of a standard error, or of a linear predictor


class Outcomes(Protocol):
    """What a fit predicts: one number for a row, or one for each class."""

    @property
    def labels(self) -> Sequence[Any]:
        """The classes; or one None."""

    def average(self, exog: Exog, offset: Array, shares: Array, rates: Exog | None = None) -> Array:
        """Return for each label the mean prediction and its deviations, as one row.

        With `rates`, the same of its derivative, if the columns change at those rates.
        """

    def bands(self, exog: Array, offset: float, quantile: float) -> Array:
        """Return for each label the rows' predictions, and the ends of their intervals."""


class Mean(NamedTuple):
    """A link's inverse at the linear predictor."""

    record: FitRecord
    link: Link
    labels: Sequence[Any] = (None,)

    def average(self, exog: Exog, offset: Array, shares: Array, rates: Exog | None = None) -> Array:
        """See `Outcomes`."""
        params = self.record.params[self.record.kept]
        eta = exog @ params + offset
        slopes = shares * self.link.slope(eta)
        if rates is None:
            value, gradient = shares @ self.link.inverse(eta), slopes @ exog
        else:
            rate = rates @ params
            value = slopes @ rate
            gradient = (slopes * self.link.bend(eta) * rate) @ exog + slopes @ rates
        return np.append(value, self.record.cov_root @ gradient)[None]

    def bands(self, exog: Array, offset: float, quantile: float) -> Array:
        """See `Outcomes`."""
        eta = exog @ self.record.params[self.record.kept] + offset
        margin = quantile * np.linalg.norm(exog @ self.record.cov_root.T, axis=1)
        return self.link.inverse(np.array([[eta, eta - margin, eta + margin]]))


class Chances(NamedTuple):
    """The probabilities of classes. Their deviations are differences along each row of `root`."""

    link: ClassLink
    #: The kept coefficients and then any thresholds, and the root of their covariance.
    params: Array
    root: Callable[[], Array]
    width: int
    labels: Sequence[Any]

    def at(
        self, exog: Exog, offset: Array | float, params: Array, rates: Exog | None = None
    ) -> Array:
        """Return the probabilities, or with `rates` their derivatives: classes down."""
        coef, cuts = np.split(params, [len(params) - len(self.link.thresholds)])
        link, coef = self.link._replace(thresholds=cuts), by_predictor(coef, self.width).T
        eta = (exog @ coef).T + offset
        if rates is None:
            return link.inverse(eta)
        rate = (rates @ coef).T
        step = _NUDGE / np.maximum(np.abs(rate).max(axis=0), 1e-300)
        return (link.inverse(eta + step * rate) - link.inverse(eta - step * rate)) / (2 * step)

    def _deviations(self, measure: Callable[[Array], Array]) -> Any:
        moves = (_NUDGE * row for row in self.root())
        return ((measure(self.params + m) - measure(self.params - m)) / (2 * _NUDGE) for m in moves)

    def errors(self, exog: Exog, offset: Array | float) -> Array:
        """Return the probabilities' standard errors: classes down."""
        squares = (d**2 for d in self._deviations(lambda params: self.at(exog, offset, params)))
        return np.sqrt(sum(squares, 0 * self.at(exog, offset, self.params)))

    def average(self, exog: Exog, offset: Array, shares: Array, rates: Exog | None = None) -> Array:
        """See `Outcomes`."""

        def measure(params: Array) -> Array:
            return self.at(exog, offset, params, rates) @ shares

        return np.column_stack([measure(self.params), *self._deviations(measure)])

    def bands(self, exog: Exog, offset: Array | float, quantile: float) -> Array:
        """See `Outcomes`. The intervals are made on the scale of the log odds."""
        chances = self.at(exog, offset, self.params)
        margin = quantile * self.errors(exog, offset) / np.maximum(chances * (1 - chances), 1e-300)
        ends = (special.expit(special.logit(chances) + sign * margin) for sign in (-1, 1))
        return np.stack([chances, *ends], axis=1)

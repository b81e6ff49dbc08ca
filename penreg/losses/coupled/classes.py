"""What the losses of a response with classes share, and the classes' probabilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses.coupled.base import CoupledLoss
from penreg.losses.links import Link


class ClassLink(NamedTuple):
    """From linear predictors to the probabilities of classes."""

    #: Of an ordered response: the link of its cumulative probabilities, and the thresholds.
    cumulative: Link | None = None
    thresholds: Array = np.empty(0)

    def inverse(self, eta: Array) -> Array:
        """Turn predictors (any axes, predictors, rows) into (the same axes, classes, rows)."""
        edge = [(0, 0)] * (eta.ndim - 2)
        if self.cumulative is None:
            return special.softmax(np.pad(eta, [*edge, (1, 0), (0, 0)]), axis=-2)
        ends = {"constant_values": (-np.inf, np.inf)}
        cuts = np.pad(self.thresholds, [*edge, (1, 1)], **ends)[..., None] - eta  # type: ignore[call-overload]
        below, above = (np.diff(self.cumulative.inverse(s * cuts), axis=-2) for s in (1, -1))
        return np.where(cuts[..., :-1, :] > 0, np.abs(above), below)  # from the nearer tail


@dataclass(eq=False, kw_only=True)
class ClassLoss(CoupledLoss):
    """Minus the log-likelihood of classes. `y` holds their codes from 0."""

    #: The names of the classes, in the order of their codes.
    labels: tuple[object, ...]

    @cached_property
    def codes(self) -> Array:
        """The response as whole numbers."""
        return self.y.astype(np.int64)

    @cached_property
    def class_shares(self) -> Array:
        """Each class's share of the weight."""
        return np.bincount(self.codes, self.shares, len(self.labels))

    @property
    def informative_nobs(self) -> float:
        """Twice the observations outside the largest class."""
        return min(2 * (1 - self.class_shares.max()) * self.sample_size, self.capacity)

    @property
    def corrects_small_samples(self) -> bool:
        """True, as for two classes."""
        return True

    @property
    def outcome(self) -> str:
        """Classes."""
        return "classes"

    def classes(self) -> Array:
        """Return the response."""
        return self.y

    def defect(self) -> str | None:
        """Say that all rows have one class, if so."""
        if self.codes.min() < self.codes.max():
            return None
        return f"every row has the class {self.labels[self.codes[0]]!r}"

    def class_link(self, fitted: Array) -> ClassLink:
        """Return the link of a fit with this linear predictor."""
        return ClassLink()

    def risks(self, times: Sequence[float], fitted: Array, rows: Self, eta: Array) -> Array:
        """Return each class's probability in some rows: classes down, rows across."""
        return self.class_link(fitted).inverse(rows.with_offset(eta).reshape(self.width, -1))

    def predictions(self, eta: Array, risks: Array) -> Array:
        """Return the probabilities, with a column for each class."""
        return risks.T

    def calibration_data(
        self, eta: Array, risks: Array, times: Sequence[float]
    ) -> list[tuple[Array, Array, Array]]:
        """Return for each class its probabilities, its indicator, and the weights."""
        return [(own, 1.0 * (self.y == k), self.weights) for k, own in enumerate(risks)]

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Return this loss with classes drawn from the fitted model."""
        passed = rng.random(len(self.y)) > self.risks((), eta, self, eta).cumsum(axis=0)[:-1]
        return replace(self, y=passed.sum(axis=0, dtype=float))

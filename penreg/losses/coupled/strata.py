"""Likelihoods that compare events with the other rows of their stratum."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from penreg._typing import Array
from penreg.losses.base import HeldOut, Units
from penreg.losses.coupled.base import CoupledLoss
from penreg.losses.links import Link

_SMALL_STRATUM = 20  # subjects


@dataclass(eq=False, kw_only=True)
class StratifiedLoss(CoupledLoss):
    """A loss that ignores a shift of `eta` within a stratum. `y` is the event indicator."""

    strata: Array | None = None

    shift_invariant: ClassVar[bool] = True

    def _once(self, values: Array) -> Array:
        """Count each subject in one of its rows."""
        return values

    @property
    def _levels(self) -> Array:
        return super()._levels if self.strata is None else self.strata

    @property
    def _carriers(self) -> Array:
        return self.weights * self.y

    @property
    def mean_link(self) -> Link:
        """That of a ratio."""
        return Link("log")

    @property
    def effective_nobs(self) -> float:
        """The number of events."""
        return float(self.frequencies @ self.y)

    def crowding(self, size: int) -> float:
        """Return the events over their residual degrees of freedom."""
        return self.effective_nobs / max(self.effective_nobs - size, 1.0)

    def classes(self) -> Array:
        """Return the event indicator."""
        return self.y

    def units(self, clusters: Array | None, by_trial: bool = True) -> Units:
        """Make each small stratum one unit: the scores of a matched set are not independent."""
        if self.strata is None:
            return super().units(clusters)
        sizes = np.bincount(self.strata, self._once(self.frequencies))
        small = sizes[self.strata] < min(_SMALL_STRATUM, int(np.count_nonzero(sizes))) + 0.5
        if not small.any() or (clusters is not None and not nested(clusters, self.strata).all()):
            return super().units(clusters)
        rows, loss = None, self
        if clusters is None and not small.all() and self.counts is not None:
            times = np.where(small | (self.counts % 1 > 0), 1, self.counts).astype(np.int64)
            rows = np.repeat(np.arange(len(small)), times)
            loss, small = self.take(rows, (self.counts / times)[rows]), small[rows]
        own = np.arange(len(small)) if clusters is None else clusters
        labels = np.where(small, loss._levels, len(sizes) + own)
        return Units(rows, loss, np.unique(labels, return_inverse=True)[1])

    def resampled(self, rows: Array, clusters: Array, copies: Array) -> Self:
        """Give each drawn copy of a cluster its own copy of the strata that lie inside it."""
        loss = self.take(rows)
        if self.strata is None:
            return loss
        inside = nested(self.strata, clusters)[rows]
        labels = self.strata[rows] + (self.strata.max() + 1) * copies * inside
        return replace(loss, strata=np.unique(labels, return_inverse=True)[1])

    def is_independent(self, clusters: Array) -> bool:
        """Whether no cluster has more than one event, as when clusters are subjects."""
        return bool(np.bincount(clusters, self.frequencies * self.y).max() <= 1)

    def held_out(
        self, train: Array, test: Array, train_counts: Array | None, test_counts: Array | None
    ) -> HeldOut:
        """Score the loss of all rows less that of the training rows."""
        order, counts = self.row_order(), np.zeros(len(self.y))
        order = np.arange(len(counts)) if order is None else order
        counts[train] = self.frequencies[train] if train_counts is None else train_counts
        whole, inside = self.take(order), counts[order].nonzero()[0]
        part = whole.take(inside, counts[order[inside]])

        def totals(etas: Array) -> Array:
            return whole.total * whole.values(etas) - part.total * part.values(etas.take(inside, 1))

        return HeldOut(order, totals, self.take(test, test_counts).total)


def nested(inner: Array, outer: Array) -> Array:
    """Mark the rows whose `inner` label occurs with one `outer` label only."""
    some = np.zeros(inner.max() + 1, outer.dtype)
    some[inner] = outer
    return np.bincount(inner, some[inner] != outer)[inner] == 0

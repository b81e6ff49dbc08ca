"""The conditional likelihood of matched sets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from penreg._compile import Entry
from penreg._limits import check_dense
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Units
from penreg.losses.coupled import matched_kernels as kernels
from penreg.losses.coupled.cox import CoxLoss
from penreg.losses.coupled.strata import StratifiedLoss, nested
from penreg.matrices.base import Block

_FEW_SETS = 10  # fewer cannot be resampled or fill a sandwich, so their rows must


@dataclass(eq=False, kw_only=True)
class MatchedLoss(StratifiedLoss):
    """The chance of each set's cases, given their number. `strata` are the sets."""

    #: The share of a set that each of its copies stands for; already part of `counts`.
    fraction: float = 1.0

    @cached_property
    def members(self) -> Array:
        """How many members of its set each row is."""
        return np.round(self.frequencies / self.fraction).astype(np.int64)

    @cached_property
    def _tally(self) -> tuple[Array, Array]:
        """The members and the cases of each set."""
        sizes, cases = (np.bincount(self._levels, self.members * y) for y in (1, self.y))
        return sizes.astype(np.int64), cases.astype(np.int64)

    @property
    def informative(self) -> Array:
        """Marks the rows whose set has both a case and a control."""
        sizes, cases = self._tally
        return ((cases > 0) & (cases < sizes))[self._levels]

    @property
    def informative_nobs(self) -> float:
        """The cases, or in each set the controls if they are fewer."""
        sizes, cases = self._tally
        return float(self.fraction * np.minimum(cases, sizes - cases).sum())

    @property
    def outcome(self) -> str:
        """Matched."""
        return "matched"

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return kernels.conditional_likelihood, kernels.apply_conditional

    def _pack(self) -> data.LossData:
        packed = data.pack(self.y, self.weights, self.offset, data.RISK + 2)
        packed.rows[data.EXTRA] = packed.rows[data.WEIGHT] / self.members
        order = np.argsort(self._levels, kind="stable")
        members = np.repeat(order, (self.members * self.informative)[order])
        sizes, cases = (count[np.unique(self._levels[members])] for count in self._tally)
        links = np.zeros((3, len(members) + 1), np.uint32)
        links[kernels.MEMBER, :-1], links[kernels.CASES, : len(cases)] = members, cases
        links[kernels.START, 1 : len(sizes) + 1] = np.cumsum(sizes)
        table = int(((sizes + 1) * (cases + 1)).max(initial=0))
        check_dense(2, table, "The exact likelihood of the largest set")
        return packed._replace(links=links, slots=np.empty((kernels.SLOT_ROWS, table)))

    def as_copies(self, count: float) -> Self:
        """Keep the copies of a set apart, as sets of their own."""
        frames = np.arange(len(self.y)) * max(count, 1) // len(self.y)
        strata = np.unique(self._levels * max(count, 1) + frames, return_inverse=True)[1]
        return replace(super().as_copies(count), strata=strata, fraction=self.fraction / count)

    def units(self, clusters: Array | None, by_trial: bool = True) -> Units:
        """Return the sets, or the clusters that hold them. Of a few large sets, the rows."""
        if clusters is not None and not nested(clusters, self._levels).all():
            return Units(None, self, clusters)
        sizes, labels = self._tally[0], np.unique(self._levels, return_inverse=True)[1]
        if labels.max() + 1 < _FEW_SETS < sizes.max():
            return Units(None, self, clusters)
        return Units(None, self, labels)

    def is_independent(self, clusters: Array) -> bool:
        """Whether each cluster is one row, or one whole set."""
        whole = nested(clusters, self._levels).all() and nested(self._levels, clusters).all()
        return bool(whole or np.bincount(clusters, self.frequencies).max() <= 1)

    def defect(self) -> str | None:
        """Say that no set compares a case with a control, if so."""
        return None if self.informative.any() else "no set has both a case and a control"

    def chances(self, eta: Array) -> Array:
        """Return each row's chance of being a case, given the number of cases in its set."""
        return self.y + self.evaluate(eta)[1] / self.data.rows[data.WEIGHT]

    def kurtosis(self, eta: Array) -> Array:
        """Return that of a Poisson count with the row's chance."""
        return 1 / np.maximum(self.chances(eta), 1e-100)

    def gram(self, columns: Block) -> Array:
        """Return the Hessian where all odds are equal, for a unit of cases."""
        level = np.zeros(len(self.y)) if self.offset is None else -self.offset
        return self.information(level, columns) / (self.shares @ self.y)

    def _score_residuals(self, eta: Array, columns: Block) -> Iterator[Array]:
        score, weights, sets = self.evaluate(eta)[1], self.working_weights(eta), self._levels
        totals = np.maximum(np.bincount(sets, weights), 1e-150)
        for column in columns:
            yield score * (column - (np.bincount(sets, weights * column) / totals)[sets])

    def concordance(self, eta: Array, clusters: Array | None = None) -> tuple[float, float]:
        """Return how often a case outranks a control of its set, and the error of that."""
        rows = {
            name: getattr(self, name) for name in ("y", "weights", "offset", "counts", "strata")
        }
        return CoxLoss(**rows, time=np.ones(len(eta)), efron=False).concordance(eta, clusters)

    def calibration_data(
        self, eta: Array, risks: Array, times: Sequence[float]
    ) -> list[tuple[Array, Array, Array]]:
        """Return the chances, the cases, and the weights of the sets that have a choice."""
        return [(self.chances(eta), self.y, self.weights * self.informative)]

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Draw each set's cases anew: as independent rows, until their number is right."""
        sets, cases, eta = self._levels, self._tally[1], self.with_offset(eta)
        low, high = np.outer([-1, 1], np.full(len(cases), np.abs(eta).max() + 30))
        for _ in range(60):  # the shift that makes that number likeliest
            shift = (low + high) / 2
            short = np.bincount(sets, special.expit(eta + shift[sets])) < cases
            low, high = np.where(short, shift, low), np.where(short, high, shift)
        chances, y, rows = special.expit(eta + shift[sets]), self.y.copy(), np.arange(len(eta))
        while len(rows):
            y[rows] = rng.random(len(rows)) < chances[rows]
            rows = np.flatnonzero((np.bincount(sets, y) != cases)[sets])
        return replace(self, y=y)

"""The likelihood of an ordered response, with its thresholds profiled out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import sparse

from penreg._compile import Entry
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import HeldOut
from penreg.losses.coupled import ordinal_kernels as kernels
from penreg.losses.coupled.classes import ClassLink, ClassLoss
from penreg.losses.coupled.ordinal_kernels import BESIDE, CUTS, DIAGONAL, LOWER, STEP, UPPER
from penreg.losses.links import Link
from penreg.matrices.base import Block


@dataclass(eq=False, kw_only=True)
class OrdinalLoss(ClassLoss):
    """A class is at most k with probability `link.inverse(thresholds[k] - eta)`."""

    link: Link

    shift_invariant: ClassVar[bool] = True

    @cached_property
    def _ranks(self) -> Array:
        """Each row's place among the classes that occur; a resample may lack some."""
        return np.cumsum(self.class_shares > 0)[self.codes] - 1

    @property
    def mean_link(self) -> Link:
        """That of the cumulative probabilities."""
        return self.link

    @property
    def n_profiled(self) -> int:
        """The thresholds."""
        return len(self.labels) - 1

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return kernels.cumulative, kernels.apply_cumulative

    def _pack(self) -> data.LossData:
        probit = self.link.name == "probit"
        packed = data.pack(self._ranks, self.weights, self.offset, kernels.HEIGHT, link=probit)
        below = np.cumsum(self.class_shares[self.class_shares > 0])
        slots = np.zeros((kernels.SLOT_ROWS, len(below) + 1))
        slots[[CUTS, kernels.FIRST_CUTS], 1:-1] = self.link.apply(below[:-1])
        return packed._replace(slots=slots)

    def class_link(self, fitted: Array) -> ClassLink:
        """Return the link with the best thresholds. Those around an absent class coincide."""
        self.evaluate(fitted, keep=1)
        cuts = self.data.slots[CUTS, 1:-1] + self.shares @ self.with_offset(fitted)
        places = np.cumsum(self.class_shares > 0)[:-1]
        return ClassLink(self.link, np.r_[-np.inf, cuts, np.inf][places])

    def threshold_slopes(self, eta: Array, columns: Block) -> Iterator[Array]:
        """Yield how the thresholds move with each column's coefficient, with a 0 at each end."""
        self.evaluate(eta, keep=1)
        for column in columns:
            self._curved(column[None])
            yield self.data.slots[STEP].copy()

    def threshold_errors(self, eta: Array, clusters: Array | None, robust: bool) -> Array:
        """Return the covariance of the thresholds at known slopes."""
        self.evaluate(eta, keep=1)
        rows, slots, n = self.data.rows, self.data.slots, len(self.y)
        beside = np.diag(slots[BESIDE + 1, 1:-2], 1)
        inverse = np.linalg.pinv(np.diag(slots[DIAGONAL + 1, 1:-1]) + beside + beside.T)
        if not robust:
            return inverse / self.total
        units = np.arange(n) if clusters is None else clusters
        values = rows[[LOWER, UPPER]] / (np.sqrt(self.frequencies) if clusters is None else 1)
        at = np.tile(units, 2), np.r_[self._ranks, self._ranks + 1]
        scores = sparse.csc_array((values.ravel(), at))[:, 1:-1]
        return inverse @ (scores.T @ scores).toarray() @ inverse

    def _score_residuals(self, eta: Array, columns: Block) -> Iterator[Array]:
        rows, ranks = self.data.rows, self._ranks
        for column, moves in zip(columns, self.threshold_slopes(eta, columns), strict=True):
            yield rows[LOWER] * (moves[ranks] - column) + rows[UPPER] * (moves[ranks + 1] - column)

    def gram(self, columns: Block) -> Array:
        """Return the columns' covariance."""
        means = columns @ self.shares
        return super().gram(columns) - np.outer(means, means)

    def row_leverages(self, eta: Array, columns: Block, root: Array) -> Array:
        """Add to the leverages that on the thresholds' common level."""
        weights = self.working_weights(eta)
        return self.leverages(columns, weights, root) + weights / weights.sum()

    def kurtosis(self, eta: Array) -> Array:
        """Return that of a binary response with the row's curvature."""
        return np.maximum(self.shares / np.maximum(self.curvature(eta), 1e-100) - 6, -2)

    def held_out(
        self, train: Array, test: Array, train_counts: Array | None, test_counts: Array | None
    ) -> HeldOut:
        """Score under the training rows' thresholds. A class that they lack has no say."""
        inside, outside = self.take(train, train_counts), self.take(test, test_counts)
        weights = outside.weights * (inside.class_shares > 0)[outside.codes]

        def total(eta: Array) -> float:
            chances = inside.risks((), eta[: len(train)], outside, eta[len(train) :])
            return -weights @ np.log(
                np.maximum(chances[outside.codes, np.arange(len(test))], 1e-300)
            )

        rows = np.concatenate([train, test])
        return HeldOut(rows, lambda etas: np.array([*map(total, etas)]), weights.sum() or 1e-300)

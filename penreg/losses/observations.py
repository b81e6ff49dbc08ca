"""The rows of a loss, and the ways of counting them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from penreg._typing import Array


@dataclass(eq=False, kw_only=True)
class Observations:
    """Weighted responses. Every array field, a subclass's too, has one entry a row."""

    y: Array
    weights: Array
    offset: Array | None = None
    #: How many observations each row stands for; already part of `weights`.
    counts: Array | None = None
    #: Sampling weights of mean 1; also part of `weights`.
    sampling: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: Array | None, counts: Array | None = None) -> Self:
        """Return a new loss on some rows (None: all), with new frequencies if given."""
        state = self.__getstate__()
        if rows is not None:
            state = {k: v[rows] if isinstance(v, np.ndarray) else v for k, v in state.items()}
        if counts is not None:
            old = 1.0 if state["counts"] is None else state["counts"]
            state.update(weights=state["weights"] / old * counts, counts=counts)
        return type(self)(**state)

    def as_copies(self, count: float) -> Self:
        """Return the loss in which this many copies of the subjects count as one."""
        counts = self.frequencies / count
        loss = self.take(None, np.round(counts) if is_whole(counts) else counts)
        return replace(loss, counts=None) if (loss.frequencies == 1).all() else loss

    @property
    def frequencies(self) -> Array:
        """How many observations each row stands for."""
        return np.ones(len(self.y)) if self.counts is None else self.counts

    @property
    def n_rows(self) -> int:
        """The rows of data."""
        return len(self.y)

    @property
    def is_sampled(self) -> bool:
        """Whether there are sampling weights."""
        return self.sampling is not None

    @cached_property
    def total(self) -> float:
        """The sum of the weights."""
        return float(self.weights.sum())

    @cached_property
    def nobs(self) -> float:
        """The number of observations."""
        return float(len(self.y) if self.counts is None else self.counts.sum())

    @property
    def sample_size(self) -> float:
        """The n of tuning: the observations, however they are grouped into rows or split up."""
        return self.nobs

    @property
    def effective_nobs(self) -> float:
        """The n in BIC's logarithm."""
        return self.sample_size

    @property
    def informative_nobs(self) -> float:
        """The observations that limit how many coefficients a fit can bear."""
        return self.effective_nobs

    @property
    def bic_nobs(self) -> float:
        """The n of the BIC that results report."""
        return self.effective_nobs

    @property
    def shares(self) -> Array:
        """Each row's share in the columns' means and variances."""
        return self.weights / self.total

    @property
    def population(self) -> Array:
        """Each row's share in an average over the observations, whatever their precision."""
        return self.shares

    def is_independent(self, clusters: Array) -> bool:
        """Whether the model's own variance holds although rows belong together."""
        return bool(np.bincount(clusters, self.counts).max() <= 1)

    def with_offset(self, eta: Array) -> Array:
        """Add the offset."""
        return eta if self.offset is None else eta + self.offset


def is_whole(values: Array) -> bool:
    """Whether all values are whole numbers, up to rounding."""
    return bool((np.abs(values - np.round(values)) <= 1e-9 * np.abs(values)).all())

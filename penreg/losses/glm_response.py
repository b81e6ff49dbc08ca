"""What a GLM's response and weights say before any fit: trials, precisions and doubts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from penreg._typing import Array
from penreg.losses.base import Loss, Units
from penreg.losses.observations import is_whole

_FEW_ROWS = 50  # fewer say too little of their own variance to be resampled or to fill a sandwich


@dataclass(eq=False, kw_only=True)
class GLMResponse(Loss):
    """The observations of one family. A binomial `y` is a proportion."""

    family: str = "gaussian"
    #: Of `successes + failures`; already part of `weights`.
    trials: Array | None = None
    #: The user has set a dispersion.
    scaled: bool = False

    @cached_property
    def is_binary(self) -> bool:
        """Whether each row is all successes or all failures."""
        return self.family == "binomial" and self.is_zero_one

    @property
    def is_zero_one(self) -> bool:
        """Whether the response has no other values."""
        return not (self.y * (1.0 - self.y)).any()

    @property
    def has_whole_counts(self) -> bool:
        """Whether the response times its precision is whole."""
        return is_whole(self.y * self.precision)

    @property
    def has_precisions(self) -> bool:
        """Whether there are `var_weights` that matter."""
        return self.trials is None and bool(np.abs(self.precision - 1).max() > 1e-9)

    @property
    def mean_response(self) -> float:
        """The weighted mean."""
        return float(self.shares @ self.y)

    @property
    def n_positive(self) -> float:
        """The observations above zero."""
        return self.counted(1.0 * (self.y > 0))

    @property
    def log_precision(self) -> float:
        """The sum of the logarithms of the observations' precisions."""
        return self.counted(np.log(self.precision))

    @property
    def entropy(self) -> Array:
        """That of each row's proportion."""
        return special.entr(self.y) + special.entr(1.0 - self.y)

    @cached_property
    def multiplicity(self) -> Array | None:
        """How often each row's log-likelihood counts: its frequency times its sampling weight."""
        if self.counts is None or self.sampling is None:
            return self.sampling if self.counts is None else self.counts
        return self.counts * self.sampling

    @property
    def precision(self) -> Array:
        """The weight of one observation of each row, such as its trials."""
        return self.weights if self.multiplicity is None else self.weights / self.multiplicity

    @property
    def population(self) -> Array:
        """Each row's share of the observations, or of the trials."""
        sizes = self.weights if self.family == "binomial" else self.weights / self.precision
        return sizes / sizes.sum()

    @cached_property
    def counts_trials(self) -> bool:
        """Whether rows are groups of independent trials."""
        if self.family != "binomial" or self.quasi or self.scaled:
            return False
        return self.precision.max() > 1.5 and is_whole(self.precision)

    @cached_property
    def all_trials(self) -> Array:
        """The trials of each row, with its frequency."""
        return np.round(self.precision) * (1.0 if self.counts is None else self.counts)

    @cached_property
    def sample_size(self) -> float:
        """The number of observations, or of trials."""
        return float(self.all_trials.sum()) if self.counts_trials else self.nobs

    @property
    def informative_nobs(self) -> float:
        """The observations; of rare outcomes, twice their number."""
        if self.family == "binomial":
            share = self.mean_response
            return 2 * min(share, 1 - share) * self.sample_size
        return min(self.nobs, 2 * self.n_positive) if self.separation_level else self.nobs

    @property
    def bic_nobs(self) -> float:
        """The rows, as in R and statsmodels."""
        return self.nobs

    @cached_property
    def floor(self) -> float:
        """The mean entropy of grouped trials."""
        return float(self.shares @ self.entropy) if self.counts_trials else 0.0

    def units(self, clusters: Array | None, by_trial: bool = True) -> Units:
        """Return the rows; of a small table, the trials, as counted successes and failures."""
        if not (by_trial and clusters is None and self.counts_trials and self.nobs < _FEW_ROWS):
            return super().units(clusters)
        counts = np.column_stack([self.y, 1 - self.y]) * self.all_trials[:, None]
        counts = np.round(counts) if np.abs(counts - np.round(counts)).max() < 0.25 else counts
        rows, failed = counts.nonzero()
        part, counts = self.take(rows), counts[rows, failed]
        weights = counts if part.sampling is None else counts * part.sampling
        loss = replace(part, y=1.0 - failed, weights=weights, counts=counts, trials=None)
        return Units(rows, loss, None)

    def with_scale(self, scale: float | str) -> tuple[Self, float | str | None]:
        """Note that rows have a dispersion, and so are not their trials."""
        return replace(self, scaled=True), scale

    def doubts(self) -> list[str]:
        """Name the ways in which the weights do not suit the response."""
        if self.has_dispersion:
            return []
        y, precision = self.y, self.precision
        if np.abs(precision - 1).max() < 1e-9:
            hidden = self.counts is not None and not is_whole(y) and _are_rates(y, self.counts)
            return ["trials as frequencies"] * hidden
        if self.quasi or self.scaled or self.trials is not None:
            return []
        if self.family != "binomial":
            off = is_whole(y) and not 0.5 < self.counted(precision) / self.nobs < 2
            return ["weights in a unit"] * (off and not is_whole(y * precision))
        if not is_whole(precision):
            return ["fractional trials"]
        return ["all or none"] * (self.is_binary and self.sample_size > 1.5 * self.nobs)

    @property
    def has_dispersion(self) -> bool:
        """Whether the family has a dispersion of its own to estimate."""
        return self.family not in ("binomial", "poisson", "negative_binomial")

    def counted(self, values: Array) -> float:
        """Add up a value of each row's observations."""
        return float(values.sum() if self.multiplicity is None else values @ self.multiplicity)

    def classes(self) -> Array | None:
        """Return a binary response."""
        return self.y if self.is_binary else None

    def defect(self) -> str | None:
        """Say why no model can be fitted; an offset does not help a response at its bound."""
        top = self.y.max()
        at_bound = top == 0 or (self.family == "binomial" and self.y.min() == 1)
        if at_bound and self.family != "gaussian":
            return f"the response is {top:g} in every row"
        return super().defect()


def _are_rates(y: Array, sizes: Array) -> bool:
    """Whether `y` is whole counts over `sizes`, perhaps rounded to two or more decimals."""
    rounding = next((0.51 * 10.0**-d for d in range(2, 9) if is_whole(y * 10**d)), 1e-9)
    return bool(sizes.max() > 1 and np.abs(np.round(y * sizes) / sizes - y).max() <= rounding)

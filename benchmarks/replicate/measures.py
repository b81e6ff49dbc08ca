"""Summaries of replicates, their Monte Carlo errors, and their distance from a published figure."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from benchmarks.replicate.designs import Array

_RESAMPLES = 400

sd = partial(np.std, ddof=1)
#: The median absolute deviation over 0.6745.
robust_sd = partial(stats.median_abs_deviation, scale="normal")


class Estimate(NamedTuple):
    """A summary of `reps` replicates, with its Monte Carlo standard error."""

    value: float
    error: float
    reps: int


@dataclass(frozen=True)
class Measure:
    """One column of a table.

    Attributes
    ----------
    heading : str
        The column's name.
    field : str
        The entry of each replicate's record that it summarizes.
    statistic : callable
        The summary. It takes an `axis`.
    digits : int
        The number of decimals to print.
    unit : float
        A factor for printing: 100 for a percentage.
    counted : bool
        The field holds whole numbers, and the statistic is their mean.
    """

    heading: str
    field: str
    statistic: Callable[..., Any] = np.mean
    digits: int = 3
    unit: float = 1.0
    counted: bool = False

    def estimate(self, values: Array) -> Estimate:
        """Summarize replicates, without NaNs such as a dropped coefficient's standard error."""
        values = values[~np.isnan(values)]
        n = len(values)
        if n < 2:
            return Estimate(math.nan, math.nan, n)
        if self.statistic is np.mean:
            error = sd(values) / math.sqrt(n)
        else:
            resamples = np.random.default_rng(0).choice(values, (_RESAMPLES, n))
            error = sd(self.statistic(resamples, axis=1))
        return Estimate(self.unit * float(self.statistic(values, axis=0)), self.unit * error, n)

    def text(self, ours: Estimate) -> str:
        """Return an estimate with its error in parentheses."""
        return f"{ours.value:.{self.digits}f} ({ours.error:.{self.digits}f})"

    def distance(self, ours: Estimate, published: str, reps: int) -> float:
        """Return the gap to a figure from `reps` replicates, in standard errors of the difference.

        A figure printed without its error is given the spread of our own replicates.
        """
        value, *stated = (float(part.strip("()")) for part in published.split())
        variance = ours.error**2 * ours.reps
        if self.counted:
            # A rare event may never occur in our run. Whole numbers vary at least this much.
            fraction = np.average([ours.value, value], weights=[ours.reps, reps]) / self.unit % 1
            variance = max(variance, self.unit**2 * fraction * (1 - fraction))
        error = math.sqrt(variance / ours.reps + (stated[0] ** 2 if stated else variance / reps))
        gap = abs(ours.value - value)
        return gap / error if error else math.inf if gap else 0.0


def count(heading: str, field: str) -> Measure:
    """Return the mean of a count, or the proportion of an event."""
    return Measure(heading, field, digits=2, counted=True)


def percent(heading: str, field: str) -> Measure:
    """Return how often an event occurs, in percent."""
    return Measure(heading, field, digits=1, unit=100, counted=True)


def standard_errors(
    positions: tuple[int, ...], spread: Callable[..., Any], centre: Callable[..., Any]
) -> list[Measure]:
    """Return each slope's actual spread (SD) and its typical estimated standard error (SE)."""
    return [
        measure
        for j in positions
        for measure in (Measure(f"SD b{j}", f"b{j}", spread), Measure(f"SE b{j}", f"se{j}", centre))
    ]

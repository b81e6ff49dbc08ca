"""Errors of survival curves, and the test of proportional hazards."""

from collections.abc import Sequence

import numpy as np

from penreg._typing import Array
from penreg.losses.coupled.cox import CoxLoss
from penreg.losses.coupled.risk_sets import Baseline, kaplan_meier

TRANSFORMS = ("km", "rank", "identity", "log")


def relative_errors(
    baseline: Baseline, cov_root: Array, exog: Array, strata: Array, times: Array
) -> Array:
    """Return the errors of cumulative hazards over their values: times down, rows across."""
    assert baseline.variance is not None and baseline.centres is not None
    errors, rows = np.zeros((len(times), len(exog))), exog @ cov_root.T
    for stratum in np.unique(strata):
        start, stop = baseline.strata.searchsorted([stratum, stratum + 1])
        passed = baseline.times[start:stop].searchsorted(times, "right")
        at, own = start + passed[passed > 0] - 1, strata == stratum
        means = baseline.centres[at] / baseline.hazard[at, None] @ cov_root.T
        squares = (means**2).sum(axis=1) + baseline.variance[at] / baseline.hazard[at] ** 2
        squares = squares[:, None] + (rows[own] ** 2).sum(axis=1) - 2 * means @ rows[own].T
        errors[np.ix_(passed > 0, own)] = np.sqrt(np.maximum(squares, 0.0))
    return errors


def _transformed(loss: CoxLoss, transform: str) -> Array:
    """Return a function of each event's time. It pools the strata, and counts frequencies."""
    times = loss.time[loss.y > 0]
    counts = loss.frequencies
    if transform == "km":
        distinct, survival = kaplan_meier(loss.time, loss.y, counts, loss.entry)
        return 1 - np.append(1.0, survival)[distinct.searchsorted(times)]
    if transform == "rank":
        distinct, place = np.unique(loss.time, return_inverse=True)
        sizes = np.bincount(place, counts * (1 if loss.continued is None else 1 - loss.continued))
        return (np.cumsum(sizes) - sizes / 2)[distinct.searchsorted(times)]
    if transform == "log" and not times.all():
        raise ValueError('An event at time 0 has no logarithm. Use transform="km".')
    return np.log(times) if transform == "log" else times


def trend_tests(
    loss: CoxLoss,
    eta: Array,
    columns: Array,
    clusters: Array | None,
    transform: str,
    sets: Sequence[Sequence[int]],
) -> list[tuple[float, int]]:
    """Return the score test of a trend in time for each set of columns, and its rank.

    The score is first regressed on that of the columns themselves, which a penalty leaves above 0.
    """
    times, k = _transformed(loss, transform), len(columns)
    times = (times - times.mean()) / (times.std() or 1.0)
    columns = columns - columns.mean(axis=1, keepdims=True)
    scores, information = loss.time_trends(eta, columns / columns.std(axis=1)[:, None], times)
    slopes = information[k:, :k] @ np.linalg.pinv(information[:k, :k], hermitian=True)
    scores = scores[k:] - slopes @ scores[:k]
    total, variance = scores.sum(axis=1), information[k:, k:] - slopes @ information[:k, k:]
    variance = variance / loss.total
    floor = 1e-10 * np.abs(information).max() / loss.total
    if clusters is not None and (loss.sampling is not None or not loss.is_independent(clusters)):
        scores = np.array([np.bincount(clusters, score) for score in scores])
        variance = scores @ scores.T
    elif loss.sampling is not None:
        variance = scores / (1 if loss.counts is None else loss.counts) @ scores.T
    found = []
    for own in map(list, sets):
        values, vectors = np.linalg.eigh(variance[np.ix_(own, own)])
        known = values > floor
        statistic = ((total[own] @ vectors[:, known]) ** 2 / values[known]).sum()
        found.append((float(statistic) if known.any() else np.nan, int(known.sum())))
    return found

"""Who is at risk when, and the sums and curves that follow from that."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from penreg._compile import Entry, entry
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import for_kernel
from penreg.losses.coupled import cox_kernels
from penreg.losses.coupled.cox_kernels import (
    ENTER,
    EVENTS,
    FRACTION,
    HEAD,
    LEAVE,
    LEVEL,
    SUMS,
    TINY,
)
from penreg.losses.coupled.strata import StratifiedLoss

_MOST_TIES = 100_000  # beyond this many events at one time, Efron's terms are taken in runs
_sum_over_risk_sets = entry(cox_kernels.sum_over_risk_sets)
_sum_while_at_risk = entry(cox_kernels.sum_while_at_risk)


class Baseline(NamedTuple):
    """Cumulative hazards at each stratum's event times, for a linear predictor of `reference`."""

    strata: Array
    times: Array
    hazard: Array
    reference: float
    #: Its variance at known coefficients, and the cumulative hazard times each column's mean.
    variance: Array | None = None
    centres: Array | None = None

    def log_hazard(self, times: Array, strata: Array) -> Array:
        """Return the log cumulative hazards at a linear predictor of 0: times by `strata`."""
        hazard = np.zeros((len(times), len(strata)))
        starts, stops = np.searchsorted(self.strata, [strata, strata + 1])
        for place, own in enumerate(map(slice, starts, stops)):
            passed = np.searchsorted(self.times[own], times, "right")
            hazard[:, place] = np.append(0.0, self.hazard[own])[passed]
        with np.errstate(divide="ignore"):
            return np.log(hazard) - self.reference

    def risks(self, times: Array, eta: Array, strata: Array | None) -> Array:
        """Return the probabilities of an event: times down, rows across."""
        wanted, place = np.unique(0 * eta if strata is None else strata, return_inverse=True)
        with np.errstate(over="ignore"):
            return -np.expm1(-np.exp(self.log_hazard(times, wanted)[:, place] + eta))


def kaplan_meier(
    time: Array, events: Array, weights: Array, entry: Array | None = None
) -> tuple[Array, Array]:
    """Return the distinct times, and the share that survives each."""
    distinct, place = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, weights)[::-1])[::-1]
    if entry is not None:
        late = np.bincount(distinct.searchsorted(entry, "right"), weights, len(distinct) + 1)
        at_risk -= np.cumsum(late[::-1])[::-1][1:]
    return distinct, np.cumprod(1 - np.minimum(np.bincount(place, weights * events) / at_risk, 1))


@dataclass(eq=False, kw_only=True)
class RiskSets(StratifiedLoss):
    """Rows at risk on (entry, time]. `y` is the event indicator."""

    time: Array
    entry: Array | None = None
    efron: bool = True
    #: The share of each row whose follow-up goes on, unchanged, in another row.
    continued: Array | None = None

    def _once(self, values: Array) -> Array:
        """Count split follow-up in its last row alone."""
        return values if self.continued is None else values * (1 - self.continued)

    @property
    def _censored(self) -> Array:
        return 1 - self.y

    @cached_property
    def total(self) -> float:
        """The sum of the weights, with split follow-up counted once."""
        return float(self._once(self.weights).sum())

    @cached_property
    def sample_size(self) -> float:
        """The number of observations, with split follow-up counted once."""
        return float(self._once(self.frequencies).sum())

    @property
    def shares(self) -> Array:
        """Each row's share in the columns' means and variances."""
        return self._once(self.weights) / self.total

    @property
    def outcome(self) -> str:
        """Survival."""
        return "survival"

    @cached_property
    def _is_followed_from_start(self) -> bool:
        """Whether the rows, once split follow-up is joined, are subjects followed from time 0."""
        return self.entry is None or math.isclose(self.weights @ (self.entry <= 0), self.total)

    def usual_times(self) -> list[float]:
        """Return the median follow-up, to two digits, if risks can be measured."""
        order = np.argsort(self.time)
        median = self.time[order][self.shares[order].cumsum().searchsorted(0.5 - 1e-9)]
        time = float(f"{median:.2g}")
        return [time] * bool(self._is_followed_from_start and time < self.time.max())

    def outcomes_by(self, time: float) -> tuple[Array, Array]:
        """Return each row's weight as a case by `time`, and as a control, for censoring."""
        if not self._is_followed_from_start:
            raise ValueError(
                "Risks at given times need subjects who are followed from time 0 with fixed "
                "covariates, but some rows start late. Leave times out."
            )
        weights, (distinct, place) = (
            self._once(self.weights),
            np.unique(self.time, return_inverse=True),
        )
        censored = np.bincount(place, weights * self._censored)
        later = np.append(np.cumsum(np.bincount(place, weights)[:0:-1])[::-1], 0.0)
        # An event comes before a censoring at the same time.
        staying = np.append(1.0, np.cumprod(1 - censored / np.maximum(later + censored, TINY)))
        ended = weights * (self.time <= time) / np.maximum(staying[place], TINY)
        left = staying[distinct.searchsorted(time, "right")]
        controls = weights * (self.time > time) / (left if left > 1e-12 else math.nan)
        return ended * self.y, controls + ended * (1 - self.y - self._censored)

    def risks(self, times: Sequence[float], fitted: Array, rows: Self, eta: Array) -> Array:
        """Return the risks of some rows by each time, under this loss's baseline hazard."""
        if not len(times):
            return super().risks(times, fitted, rows, eta)
        return self.baseline(fitted).risks(np.array(times), rows.with_offset(eta), rows.strata)

    def calibration_data(
        self, eta: Array, risks: Array, times: Sequence[float]
    ) -> list[tuple[Array, Array, Array]]:
        """Return each time's risks, the events by then, and weights for censoring."""
        pairs = zip(risks, map(self.outcomes_by, times), strict=True)
        return [(own, 1.0 * (cases > 0), cases + controls) for own, (cases, controls) in pairs]

    def _keys(self) -> tuple[Array, Array | None, int]:
        """Code stratum and time as one integer that grows as time runs backwards."""
        n = len(self.y)
        both = self.time if self.entry is None else np.concatenate([self.time, self.entry])
        distinct, rank = np.unique(both, return_inverse=True)
        span = len(distinct) + 1
        base = span - 2 + (0 if self.strata is None else self.strata * span)
        return base - rank[:n], None if self.entry is None else base - rank[n:], span

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return cox_kernels.partial_likelihood, cox_kernels.apply_hessian

    def _pack(self) -> data.LossData:
        packed = data.pack(self.y, self.weights, self.offset, data.SCRATCH + 1)
        packed.rows[data.WEIGHT] = self.weights / self.total
        stop, start, span = self._keys()
        events = self.y > 0
        strata = np.zeros(1, int) if self.strata is None else np.unique(self.strata)
        closers = strata * span + span - 1
        keys, group = np.unique(np.concatenate([stop[events], closers]), return_inverse=True)
        group = group[: -len(closers)]
        weight = np.bincount(group, packed.rows[data.WEIGHT, events], len(keys))
        deaths = np.maximum(np.round(np.bincount(group, self.frequencies[events], len(keys))), 1)
        widths = np.minimum(deaths, _MOST_TIES if self.efron else 1).astype(np.int64)
        firsts = np.cumsum(widths) - widths
        heads, width = np.repeat(firsts, widths), np.repeat(widths, widths)

        slots = np.zeros((cox_kernels.SLOT_ROWS, len(heads)))
        slots[EVENTS] = np.repeat(weight, widths) / width
        slots[FRACTION] = (np.arange(len(heads)) - heads) / width
        if self.efron:  # a run's term is that of its middle event
            slots[FRACTION] += np.repeat(0.5 / widths - 0.5 / deaths, widths)
        links = np.zeros((3, max(len(stop), len(heads))), np.uint32)
        leave = stop // span * span + span - 1 if start is None else start
        links[ENTER, : len(stop)] = firsts[np.searchsorted(keys, stop)]
        links[LEAVE, : len(stop)] = firsts[np.searchsorted(keys, leave)]
        links[HEAD, : len(heads)] = heads

        live = slots[EVENTS] > 0
        alone = (slots[EVENTS] * width * (1 - slots[FRACTION]))[live]
        packed.settings["constant"] = -slots[EVENTS, live] @ np.log(alone)
        packed.settings["tied"] = len(heads) > len(keys)
        packed.settings["delayed"] = start is not None
        return packed._replace(links=links, slots=slots)

    def _hold(self, eta: Array) -> tuple[Array, Array]:
        """Hold the curvature at `eta`; return a view of the weighted risks, and sums by slot."""
        self.evaluate(eta, keep=1)
        risk = self.data.rows[data.RISK + 1]
        return risk, np.maximum(self._over_risk_sets(risk), TINY)

    def _over_risk_sets(self, values: Array) -> Array:
        _sum_over_risk_sets(self.data, values, 1)
        return self.data.slots[SUMS].copy()

    def _while_at_risk(self, values: Array) -> Array:
        out = np.empty(len(self.y))
        self.data.slots[SUMS] = values
        _sum_while_at_risk(self.data, out, 1)
        return out

    @cached_property
    def _event_heads(self) -> Array:
        return self.data.links[ENTER, : len(self.y)][self.y > 0]

    def _tie_means(self, values: Array) -> Array:
        """Average values by slot over each event's time."""
        if not self.data.settings["tied"][0]:
            return values[self._event_heads]
        heads = self.data.links[HEAD, : len(values)]
        return np.bincount(heads, values)[self._event_heads] / np.bincount(heads)[self._event_heads]

    def baseline(self, eta: Array, columns: Array | None = None) -> Baseline:
        """Return the cumulative hazard, by the fit's own tie rule; with `columns`, its errors."""
        (risk, at_risk), slots = self._hold(eta), self.data.slots
        reference = float(np.median(self.with_offset(eta)))
        heads, first = np.unique(self._event_heads, return_index=True)
        rows = np.flatnonzero(self.y)[first]
        strata = np.zeros(len(rows), int) if self.strata is None else self.strata[rows]
        order = np.lexsort((self.time[rows], strata))
        labels, breaks = self.data.links[HEAD, : len(at_risk)], np.diff(strata[order]).nonzero()[0]

        def accumulated(by_slot: Array) -> Array:
            pieces = np.split(np.bincount(labels, by_slot)[heads[order]], breaks + 1)
            return np.concatenate([np.cumsum(piece) for piece in pieces])

        unit = np.exp(np.minimum(reference - slots[LEVEL], 300.0)) / at_risk
        steps = np.where(slots[EVENTS] > 0, slots[EVENTS] * unit, 0.0)
        found = Baseline(strata[order], self.time[rows[order]], accumulated(steps), reference)
        if columns is None:
            return found
        variance = np.divide(steps**2, slots[EVENTS], out=0 * steps, where=steps > 0) / self.total
        if self.sampling is not None:
            weights = self.weights[self.y > 0]
            by_time = np.bincount(self._event_heads, weights, len(steps))
            squares = np.bincount(
                self._event_heads, weights * self.sampling[self.y > 0], len(steps)
            )
            variance *= (squares / np.maximum(by_time, TINY))[labels]
        means = (self._over_risk_sets(risk * column) / at_risk for column in columns)
        centres = np.reshape([accumulated(steps * mean) for mean in means], (-1, len(rows))).T
        return found._replace(variance=accumulated(variance), centres=centres)

    def concordance(self, eta: Array, clusters: Array | None = None) -> tuple[float, float]:
        """Return Harrell's C within strata, and its error by the infinitesimal jackknife.

        Tied predictions count half.
        """
        n, links = len(eta), self.data.links
        rank = np.unique(self.with_offset(eta), return_inverse=True)[1]
        enter, leave = links[ENTER, :n], links[LEAVE, :n]
        live, events = enter < leave, self.y > 0
        # At one time: rows leave, censored rows enter, events are compared, and then they enter.
        stages = (leave, live), (enter, live & ~events), (enter, events), (enter, live & events)
        steps = np.concatenate(
            [
                ((4 * slot[rows].astype(np.int64) + action) << 32) + np.flatnonzero(rows)
                for action, (slot, rows) in enumerate(stages)
            ]
        )
        steps.sort()
        trees, own = np.zeros((2, rank.max() + 2)), np.zeros((2, n))
        cox_kernels.count_pairs(steps, rank, for_kernel(self.weights), trees, own)
        agreed, pairs = own @ self.weights / 2
        if not pairs > 1e-9 * self.weights.min() ** 2:
            return math.nan, math.nan
        own[0] -= agreed / pairs * own[1]
        moves = np.multiply(own[0], self.weights / pairs, out=own[0])
        moves = (
            moves / np.sqrt(self.frequencies) if clusters is None else np.bincount(clusters, moves)
        )
        return float(agreed / pairs), float(np.linalg.norm(moves))

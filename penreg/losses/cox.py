"""Minus the log partial likelihood of Cox's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from penreg._compile import Entry, entry
from penreg._typing import Array
from penreg.losses import cox_kernels, data
from penreg.losses.base import Deviance, HeldOut, Loss, Units, for_kernel
from penreg.losses.cox_kernels import ENTER, EVENTS, FRACTION, HEAD, LEAVE, LEVEL, SUMS, TINY
from penreg.matrices.base import Block, totals_by_label, weighted_gram

_PANEL = 2_000_000  # elements of a temporary as long as the columns
_MOST_TIES = 100_000  # beyond this many events at one time, Efron's terms are taken in runs
_SMALL_STRATUM = 20  # subjects
_sum_over_risk_sets = entry(cox_kernels.sum_over_risk_sets)
_sum_while_at_risk = entry(cox_kernels.sum_while_at_risk)


class Baseline(NamedTuple):
    """Cumulative hazards at each stratum's event times, for a linear predictor of `reference`."""

    strata: Array
    times: Array
    hazard: Array
    reference: float


@dataclass(eq=False, kw_only=True)
class CoxLoss(Loss):
    """The partial likelihood, with rows at risk on (entry, time]. `y` is the event indicator."""

    time: Array
    entry: Array | None = None
    strata: Array | None = None
    efron: bool = True
    #: The share of each row whose follow-up goes on, unchanged, in another row.
    continued: Array | None = None

    shift_invariant: ClassVar[bool] = True

    def _once(self, values: Array) -> Array:
        """Count split follow-up in its last row alone."""
        return values if self.continued is None else values * (1 - self.continued)

    @property
    def _counts(self) -> Array:
        return np.ones(len(self.y)) if self.counts is None else self.counts

    @cached_property
    def total(self) -> float:
        """The sum of the weights, with split follow-up counted once."""
        return float(self._once(self.weights).sum())

    @cached_property
    def sample_size(self) -> float:
        """The number of observations, with split follow-up counted once."""
        return float(self._once(self._counts).sum())

    @property
    def shares(self) -> Array:
        """Each row's share in the columns' means and variances."""
        return self._once(self.weights) / self.total

    def units(self, clusters: Array | None, by_trial: bool = True) -> Units:
        """Make each small stratum one unit: the scores of a matched set are not independent."""
        if self.strata is None:
            return super().units(clusters)
        sizes = np.bincount(self.strata, self._once(self._counts))
        small = sizes[self.strata] < min(_SMALL_STRATUM, int(np.count_nonzero(sizes))) + 0.5
        if not small.any() or (clusters is not None and not _nested(clusters, self.strata).all()):
            return super().units(clusters)
        rows, loss = None, self
        if clusters is None and not small.all() and self.counts is not None:
            times = np.where(small | (self.counts % 1 > 0), 1, self.counts).astype(np.int64)
            rows = np.repeat(np.arange(len(small)), times)
            loss, small = self.take(rows, (self.counts / times)[rows]), small[rows]
        own = np.arange(len(small)) if clusters is None else clusters
        assert loss.strata is not None
        labels = np.where(small, loss.strata, len(sizes) + own)
        return Units(rows, loss, np.unique(labels, return_inverse=True)[1])

    def resampled(self, rows: Array, clusters: Array, copies: Array) -> Self:
        """Give each drawn copy of a cluster its own copy of the strata that lie inside it."""
        loss = self.take(rows)
        if self.strata is None:
            return loss
        inside = _nested(self.strata, clusters)[rows]
        labels = self.strata[rows] + (self.strata.max() + 1) * copies * inside
        return replace(loss, strata=np.unique(labels, return_inverse=True)[1])

    def is_independent(self, clusters: Array) -> bool:
        """Whether no cluster has more than one event, as when clusters are subjects."""
        return bool(np.bincount(clusters, self._counts * self.y).max() <= 1)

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
        deaths = np.maximum(np.round(np.bincount(group, self._counts[events], len(keys))), 1)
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

    @property
    def effective_nobs(self) -> float:
        """The number of events."""
        return float(self._counts @ self.y)

    @property
    def separation_level(self) -> float:
        """The share of its information below which a direction's likelihood is monotone."""
        return 1e-8

    @property
    def saturates(self) -> bool:
        """True: a loss of zero means that the predictor ranks every event first."""
        return True

    @property
    def has_firth(self) -> bool:
        """True."""
        return True

    def deviance(self, scale: float | None) -> Deviance:
        """Return minus twice the log partial likelihood, with weights of mean 1."""
        n, events = self.sample_size, self.data.slots[EVENTS].sum()
        constant = events * np.log(n) - self.data.settings["constant"][0]
        return Deviance(2 * n, False, float(2 * n * constant))

    def row_order(self) -> Array:
        """Return the rows by stratum and falling time, the order of the running sums."""
        order = np.argsort(-self.time)
        return (
            order if self.strata is None else order[np.argsort(self.strata[order], kind="stable")]
        )

    def classes(self) -> Array:
        """Return the event indicator."""
        return self.y

    def defect(self) -> str | None:
        """Say that there are no events, if so."""
        return None if self.y.any() else "there are no events"

    def held_out(
        self, train: Array, test: Array, train_counts: Array | None, test_counts: Array | None
    ) -> HeldOut:
        """Score the loss of all rows less that of the training rows."""
        order, counts = self.row_order(), np.zeros(len(self.y))
        counts[train] = self._counts[train] if train_counts is None else train_counts
        whole, inside = self.take(order), counts[order].nonzero()[0]
        part = whole.take(inside, counts[order[inside]])

        def totals(etas: Array) -> Array:
            return whole.total * whole.values(etas) - part.total * part.values(etas.take(inside, 1))

        return HeldOut(order, totals, self.take(test, test_counts).total)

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

    def curvature(self, eta: Array) -> Array:
        """Return each row's share of the expected events, which bounds the Hessian's diagonal."""
        self.evaluate(eta)
        return self.data.rows[data.CURVATURE].copy()

    def information(self, eta: Array, columns: Block) -> Array:
        """Return the Hessian of the mean loss."""
        self._hold(eta)
        k, n = columns.shape
        hessian, panel = np.empty((k, k)), np.empty((min(k, max(_PANEL // n, k // 20, 2)), n))
        for start in range(0, k, max(len(panel), 1)):
            part = for_kernel(np.asarray(columns[start : start + len(panel)]))
            cox_kernels.apply_hessian(self.data, part, panel)
            stop = start + len(part)
            del part  # before the next is made
            hessian[start:stop, :stop] = (columns[:stop] @ panel[: stop - start].T).T
        return np.tril(hessian) + np.tril(hessian, -1).T

    def working_weights(self, eta: Array) -> Array:
        """Return each row's share of the expected events."""
        return np.maximum(self.curvature(eta), 0.0)

    def blind_spots(self, columns: Block, weights: Array) -> tuple[Array, Array]:
        """Return those of a Poisson model with an intercept for each stratum."""
        strata = np.zeros(len(weights), np.int8) if self.strata is None else self.strata
        totals = np.maximum(np.bincount(strata, weights), TINY)
        return strata, totals_by_label(columns, weights, strata) / totals

    def score_variance(self, eta: Array, columns: Block) -> Array:
        """Return the information, times the events' mean sampling weight."""
        weights = self.weights * self.y
        factor = 1.0 if self.sampling is None else weights @ self.sampling / weights.sum()
        return factor * self.information(eta, columns)

    def crowding(self, size: int) -> float:
        """Return the events over their residual degrees of freedom."""
        return self.effective_nobs / max(self.effective_nobs - size, 1.0)

    def kurtosis(self, eta: Array) -> Array:
        """Return that of a Poisson count with the row's expected events."""
        return 1 / np.maximum(self.y - self.martingale(eta), 1e-100)

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return half the derivative of the information's log determinant."""
        risk, at_risk = self._hold(eta)
        hazard, level = self.data.slots[EVENTS] / at_risk, np.zeros(len(at_risk))
        total, lengths = np.zeros((2, len(eta)))
        for column in _each_product(root, columns):
            lengths += column**2
            mean = self._over_risk_sets(risk * column) / at_risk
            level += 2 * mean**2
            mean *= hazard
            column *= self._while_at_risk(mean)
            total -= 2 * column
        total += lengths * self._while_at_risk(hazard)
        level -= self._over_risk_sets(risk * lengths) / at_risk
        return 0.5 * risk * (total + self._while_at_risk(hazard * level))

    def gram(self, columns: Block) -> Array:
        """Return the Hessian where all risks are equal, for a unit of events."""
        level = np.zeros(len(self.y)) if self.offset is None else -self.offset
        return self.information(level, columns) / self.data.slots[EVENTS].sum()

    @cached_property
    def _event_heads(self) -> Array:
        return self.data.links[ENTER, : len(self.y)][self.y > 0]

    def _tie_means(self, values: Array) -> Array:
        """Average values by slot over each event's time."""
        if not self.data.settings["tied"][0]:
            return values[self._event_heads]
        heads = self.data.links[HEAD, : len(values)]
        return np.bincount(heads, values)[self._event_heads] / np.bincount(heads)[self._event_heads]

    def schoenfeld(self, eta: Array, columns: Array) -> Array:
        """Return the Schoenfeld residuals, one row a column and one entry an event."""
        risk, at_risk = self._hold(eta)
        out = columns[:, self.y > 0]
        for column, residual in zip(columns, out, strict=True):
            residual -= self._tie_means(self._over_risk_sets(risk * column) / at_risk)
        return out

    def _score_residuals(self, eta: Array, columns: Block) -> Iterator[Array]:
        """Yield each column's weighted score residuals, with the sign and scale of the loss."""
        risk, at_risk = self._hold(eta)
        slots, events = self.data.slots, self.y > 0
        for column in columns:
            mean = self._over_risk_sets(risk * column) / at_risk
            score = self._while_at_risk(slots[EVENTS] / at_risk * mean)
            score *= -risk
            score += column * self.data.rows[data.CURVATURE + 1]
            mean = self._tie_means(mean) - column[events]
            score[events] += self.data.rows[data.WEIGHT, events] * mean
            yield score

    def score_gram(self, eta: Array, columns: Block, weights: Array) -> Array:
        """Return the weighted Gram matrix of the score residuals."""
        (k, n), gram = columns.shape, np.zeros((len(columns),) * 2)
        # A column's scores need all of its rows, so a large design is gone through several times.
        buffer = np.empty((k, -(-n // min(k * n // _PANEL + 1, max(k // 100, 6)))))
        for start in range(0, n, buffer.shape[1]):
            scores = buffer[:, : n - start]
            rows, residuals = (
                slice(start, start + buffer.shape[1]),
                self._score_residuals(eta, columns),
            )
            for part in scores:
                part[:] = next(residuals)[rows]
            gram += weighted_gram(scores, weights[rows])
        return gram

    def score_totals(self, eta: Array, columns: Block, labels: Array) -> Array:
        """Return the score residuals added up by label."""
        return np.array([np.bincount(labels, s) for s in self._score_residuals(eta, columns)])

    def martingale(self, eta: Array) -> Array:
        """Return each row's events less its expected events."""
        return self.y - self.curvature(eta) / self.data.rows[data.WEIGHT]

    def baseline(self, eta: Array) -> Baseline:
        """Return the cumulative hazard, by the fit's own tie rule."""
        at_risk, slots = self._hold(eta)[1], self.data.slots
        reference = float(np.median(self.with_offset(eta)))
        rescale = np.exp(np.minimum(reference - slots[LEVEL], 300.0))
        steps = np.bincount(
            self.data.links[HEAD, : len(at_risk)], slots[EVENTS] / at_risk * rescale
        )
        heads, first = np.unique(self._event_heads, return_index=True)
        rows = np.flatnonzero(self.y)[first]
        strata = np.zeros(len(rows), int) if self.strata is None else self.strata[rows]
        order = np.lexsort((self.time[rows], strata))
        pieces = np.split(steps[heads[order]], np.flatnonzero(np.diff(strata[order])) + 1)
        hazard = np.concatenate([np.cumsum(piece) for piece in pieces])
        return Baseline(strata[order], self.time[rows[order]], hazard, reference)

    def concordance(self, eta: Array) -> float:
        """Return Harrell's C within strata; tied predictions count half."""
        n, links = len(eta), self.data.links
        levels, rank = np.unique(self.with_offset(eta), return_inverse=True)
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
        tree = np.zeros(len(levels) + 1)
        agreed, pairs = cox_kernels.count_pairs(steps, rank, for_kernel(self.weights), tree)
        return agreed / pairs if pairs > 1e-9 * self.weights.min() ** 2 else np.nan

    def simulate(self, eta: Array, dispersion: float, rng: np.random.Generator) -> Self:
        """Draw event times from the fitted hazard, and censor them as the data were.

        A censored row keeps its censoring time. A row with an event draws one
        from the censoring distribution beyond its own time.
        """
        if self.entry is not None:
            raise ValueError('Start-stop rows cannot be drawn from the model. Use kind="pairs".')
        n, fitted = len(eta), self.baseline(eta)
        censoring = replace(self, y=1.0 - self.y, offset=None)
        limits = censoring.baseline(np.zeros(n)) if censoring.y.any() else None
        strata = np.zeros(n, int) if self.strata is None else self.strata
        budget = rng.exponential(size=(2, n))
        with np.errstate(over="ignore"):
            budget[0] *= np.exp(fitted.reference - self.with_offset(eta))
        death, limit = np.empty((2, n))
        order = np.argsort(strata, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(strata[order])) + 1):
            stratum = strata[rows[0]]
            death[rows] = _time_reached(fitted, stratum, budget[0, rows], -np.inf)
            later: Array | float = np.inf
            if limits is not None:
                later = _time_reached(limits, stratum, budget[1, rows], self.time[rows])
            limit[rows] = np.minimum(later, self.time[rows].max())
        limit = np.where(self.y > 0, limit, self.time)
        return replace(self, y=(death <= limit).astype(float), time=np.minimum(death, limit))


def _each_product(rows: Array, columns: Block) -> Iterator[Array]:
    """Yield the rows of `rows @ columns`, of which a few at a time are held."""
    step = max(_PANEL // columns.shape[1], 1)
    for start in range(0, len(rows), step):
        yield from rows[start : start + step] @ columns


def _nested(inner: Array, outer: Array) -> Array:
    """Mark the rows whose `inner` label occurs with one `outer` label only."""
    some = np.zeros(inner.max() + 1, outer.dtype)
    some[inner] = outer
    return np.bincount(inner, some[inner] != outer)[inner] == 0


def _time_reached(baseline: Baseline, stratum: int, budget: Array, since: Array | float) -> Array:
    """Return when the hazard accumulated from `since` on reaches `budget`; infinite if never."""
    own = slice(*np.searchsorted(baseline.strata, [stratum, stratum + 1]))
    times, hazard = baseline.times[own], baseline.hazard[own]
    spent = np.append(0.0, hazard)[np.searchsorted(times, since)]
    return np.append(times, np.inf)[np.searchsorted(hazard, spent + budget)]

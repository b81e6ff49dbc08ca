"""Minus the log partial likelihood of Cox's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from penreg._typing import Array
from penreg.losses import cox_kernels, data
from penreg.losses.base import Deviance, HeldOut, Units, for_kernel
from penreg.losses.cox_kernels import EVENTS, HEAD, TINY
from penreg.losses.risk_sets import Baseline, RiskSets
from penreg.matrices.base import Block, totals_by_label, weighted_gram

_PANEL = 2_000_000  # elements of a temporary as long as the columns
_SMALL_STRATUM = 20  # subjects


@dataclass(eq=False, kw_only=True)
class CoxLoss(RiskSets):
    """The partial likelihood, with its derivatives and residuals."""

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

    def schoenfeld(self, eta: Array, columns: Array) -> Array:
        """Return the Schoenfeld residuals, one row a column and one entry an event."""
        risk, at_risk = self._hold(eta)
        out = columns[:, self.y > 0]
        for column, residual in zip(columns, out, strict=True):
            residual -= self._tie_means(self._over_risk_sets(risk * column) / at_risk)
        return out

    def _score_residuals(
        self, eta: Array, columns: Block, times: Array | None = None
    ) -> Iterator[Array]:
        """Yield each column's weighted score residuals, with the sign and scale of the loss.

        With `times`, one value a slot, they are those of the columns times that function of time.
        """
        risk, at_risk = self._hold(eta)
        slots, events, expected = self.data.slots, self.y > 0, self.data.rows[data.CURVATURE + 1]
        sizes, factors = slots[EVENTS], np.ones(1)
        if times is not None:
            sizes, factors = sizes * times, times[self._event_heads]
            expected = risk * self._while_at_risk(sizes / at_risk)
        for column in columns:
            mean = self._over_risk_sets(risk * column) / at_risk
            score = self._while_at_risk(sizes / at_risk * mean)
            score *= -risk
            score += column * expected
            mean = self._tie_means(mean) - column[events]
            score[events] += self.data.rows[data.WEIGHT, events] * factors * mean
            yield score

    def time_trends(self, eta: Array, columns: Array, times: Array) -> tuple[Array, Array]:
        """Return the score residuals and the information of the columns and their trends.

        A trend is a column times a function of time, whose value at each event is in `times`.
        """
        risk, at_risk = self._hold(eta)
        by_slot = np.zeros(len(at_risk))
        by_slot[self._event_heads] = times
        by_slot = by_slot[self.data.links[HEAD, : len(at_risk)]]
        means = np.array([self._over_risk_sets(risk * column) / at_risk for column in columns])
        parts = []
        for power in range(3):
            sizes = self.data.slots[EVENTS] * by_slot**power
            expected = risk * self._while_at_risk(sizes / at_risk)
            parts.append((columns * expected) @ columns.T - (means * sizes) @ means.T)
        scores = [
            *self._score_residuals(eta, columns),
            *self._score_residuals(eta, columns, by_slot),
        ]
        return np.array(scores), np.block([parts[:2], parts[1:]])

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

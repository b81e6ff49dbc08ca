"""Minus the log partial likelihood of Cox's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Deviance
from penreg.losses.coupled.base import each_product
from penreg.losses.coupled.cox_kernels import EVENTS, HEAD
from penreg.losses.coupled.risk_sets import Baseline, RiskSets
from penreg.matrices.base import Block


@dataclass(eq=False, kw_only=True)
class CoxLoss(RiskSets):
    """The partial likelihood, with its derivatives and residuals."""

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

    def defect(self) -> str | None:
        """Say that there are no events, if so."""
        return None if self.y.any() else "there are no events"

    def kurtosis(self, eta: Array) -> Array:
        """Return that of a Poisson count with the row's expected events."""
        return 1 / np.maximum(self.y - self.martingale(eta), 1e-100)

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return half the derivative of the information's log determinant."""
        risk, at_risk = self._hold(eta)
        hazard, level = self.data.slots[EVENTS] / at_risk, np.zeros(len(at_risk))
        total, lengths = np.zeros((2, len(eta)))
        for column in each_product(root, columns):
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
        censoring = replace(self, y=self._censored, offset=None)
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


def _time_reached(baseline: Baseline, stratum: int, budget: Array, since: Array | float) -> Array:
    """Return when the hazard accumulated from `since` on reaches `budget`; infinite if never."""
    own = slice(*np.searchsorted(baseline.strata, [stratum, stratum + 1]))
    times, hazard = baseline.times[own], baseline.hazard[own]
    spent = np.append(0.0, hazard)[np.searchsorted(times, since)]
    return np.append(times, np.inf)[np.searchsorted(hazard, spent + budget)]

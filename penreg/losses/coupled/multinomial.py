"""The multinomial logit loss. `eta` holds each class's log odds against the first, in turn."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from penreg._compile import Entry, entry
from penreg._typing import Array
from penreg.losses import data
from penreg.losses.coupled.classes import ClassLoss
from penreg.losses.data import RESPONSE, RISK, SCRATCH, WEIGHT, LossData
from penreg.losses.elementary import exp, log
from penreg.matrices.base import Block, ByRows, chunks, transformed


@entry
def multinomial(loss: LossData, eta: Array, score: Array, keep: int) -> float:
    """Return the mean loss. The slots hold two sets of the classes' probabilities, a row each."""
    y, weight, top, sums = (
        loss.rows[RESPONSE],
        loss.rows[WEIGHT],
        loss.rows[RISK],
        loss.rows[SCRATCH],
    )
    n, count, total = len(y), len(loss.slots) // 2, 0.0
    chances = loss.slots[keep * count :]
    for i in range(n):
        top[i] = 0.0
    for k in range(1, count):
        own = eta[(k - 1) * n :]
        for i in range(n):
            top[i] = own[i] if own[i] > top[i] else top[i]
            total -= weight[i] * own[i] if y[i] == k else 0.0
    for i in range(n):
        sums[i] = chances[0, i] = exp(-top[i])
    for k in range(1, count):
        own, chance = eta[(k - 1) * n :], chances[k]
        for i in range(n):
            chance[i] = exp(own[i] - top[i])
            sums[i] += chance[i]
    for i in range(n):
        total += weight[i] * (top[i] + log(sums[i]))
        sums[i] = 1.0 / sums[i]
        chances[0, i] *= sums[i]
    for k in range(1, count):
        own, chance = score[(k - 1) * n :], chances[k]
        for i in range(n):
            chance[i] *= sums[i]
            own[i] = weight[i] * (chance[i] - (1.0 if y[i] == k else 0.0))
    return total


@entry
def apply_multinomial(loss: LossData, columns: Array, out: Array) -> None:
    """Multiply each row of `columns` by the held Hessian in the linear predictors."""
    weight, mean, count = loss.rows[WEIGHT], loss.rows[SCRATCH], len(loss.slots) // 2
    n = len(weight)
    for j in range(len(columns)):
        for i in range(n):
            mean[i] = 0.0
        for k in range(1, count):
            own, chance = columns[j, (k - 1) * n :], loss.slots[count + k]
            for i in range(n):
                mean[i] += chance[i] * own[i]
        for k in range(1, count):
            own, chance, target = (
                columns[j, (k - 1) * n :],
                loss.slots[count + k],
                out[j, (k - 1) * n :],
            )
            for i in range(n):
                target[i] = weight[i] * chance[i] * (own[i] - mean[i])


@dataclass(eq=False, kw_only=True)
class MultinomialLoss(ClassLoss):
    """Minus the log-likelihood of three or more classes.

    Its *pieces* are the cells of the equivalent Poisson model: one for each class of each row.
    """

    @property
    def width(self) -> int:
        """The classes but the first."""
        return len(self.labels) - 1

    @property
    def contrasts(self) -> Array:
        """The log odds of orthonormal contrasts, whose norm does not depend on the baseline."""
        helmert = linalg.helmert(len(self.labels))
        return helmert[:, 1:] - helmert[:, :1]

    @property
    def _entries(self) -> tuple[Entry, ...]:
        return multinomial, apply_multinomial

    def _pack(self) -> LossData:
        packed = data.pack(self.y, self.weights, None, SCRATCH + 1)
        packed.rows[data.CURVATURE : data.CURVATURE + 2] = packed.rows[WEIGHT] / len(self.labels)
        return packed._replace(slots=np.empty((2 * len(self.labels), len(self.y))))

    def defect(self) -> str | None:
        """Name a class that no row has, whose intercept would be infinite."""
        absent = np.flatnonzero(self.class_shares == 0)
        return f"no row has the class {self.labels[absent[0]]!r}" if len(absent) else None

    def start(self) -> Array:
        """Return the log odds of the classes."""
        return np.log(self.class_shares[1:] / self.class_shares[0])

    def _chances(self, eta: Array) -> Array:
        self.evaluate(eta)
        return self.data.slots[: len(self.labels)].copy()

    def curvature(self, eta: Array) -> Array:
        """Return a diagonal under which any of the `contrasts` has their mean curvature."""
        spread = 1 - (self._chances(eta) ** 2).sum(axis=0)
        return np.tile(self.shares * spread / (self.contrasts**2).sum(), self.width)

    def gram(self, columns: Block) -> Array:
        """Return the Hessian where all classes are alike: a correlation matrix of `contrasts`."""
        return len(self.labels) * self.information(np.zeros(columns.shape[1]), columns)

    def _score_residuals(self, eta: Array, columns: Block) -> Iterator[Array]:
        score = self.evaluate(eta)[1].reshape(self.width, -1)
        return (np.einsum("ki,ki->i", score, column.reshape(score.shape)) for column in columns)

    def by_piece(self, values: Array) -> Array:
        """Repeat each row's value for its classes."""
        return np.repeat(values, len(self.labels))

    def piece_weights(self, eta: Array) -> Array:
        """Return the expected share of each cell."""
        return (self.shares * self._chances(eta)).T.ravel()

    def kurtosis(self, eta: Array) -> Array:
        """Return that under which the cells' squares vary about as much as their row's."""
        return 1 / np.maximum(self._chances(eta).T.ravel(), 1e-100) - 3

    def swept(self, transform: Array, columns: Block, weights: Array) -> ByRows:
        """Return the function that gives some cells' columns, less their row's weighted mean."""
        n, count, whole = len(self.y), len(self.labels), transformed(transform, columns)
        chances, cells = weights.reshape(n, count) / self.shares[:, None], np.arange(n * count)

        def of_cells(wanted: Array | slice) -> Array:
            rows, place = np.unique(cells[wanted] // count, return_inverse=True)
            values = np.zeros((len(transform), len(rows), count))
            at = rows[:, None] + n * np.arange(self.width)
            values[..., 1:] = whole(at.ravel()).reshape(-1, *at.shape)
            values -= np.einsum("jik,ik->ji", values, chances[rows])[..., None]
            return values[:, place, cells[wanted] % count]

        return of_cells

    def swept_gram(self, eta: Array, columns: Block) -> Array:
        """Return the information."""
        return self.information(eta, columns)

    def row_leverages(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return each row's leverage on the odds of its own class against the rest."""
        n, cells = len(self.y), self.swept(root, columns, self.piece_weights(eta))
        own = np.arange(n) * len(self.labels) + self.codes
        squares = np.concatenate([(cells(own[rows]) ** 2).sum(0) for rows in chunks(columns, n)])
        chance = self._chances(eta)[self.codes, np.arange(n)]
        return self.shares * squares * chance / np.maximum(1 - chance, 1e-15)

    def information_of_rows(self, eta: Array, columns: Block, weights: Array) -> Array:
        """Return the information of the few rows that have `weights`, times those."""
        shares, weights = self.piece_weights(eta), self.by_piece(weights)
        cells = self.swept(np.eye(len(columns)), columns, shares)(np.flatnonzero(weights))
        return (cells * (shares * weights)[weights > 0]) @ cells.T

"""What follows for any coupled loss from its Hessian's products and its score residuals."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from penreg._typing import Array
from penreg.losses import data
from penreg.losses.base import Deviance, Loss, for_kernel
from penreg.matrices.base import Block, totals_by_label, weighted_gram

PANEL = 2_000_000  # elements of a temporary as long as the columns
_NUDGE = 1e-4  # of the linear predictor, for a derivative of the Hessian


@dataclass(eq=False, kw_only=True)
class CoupledLoss(Loss):
    """Minus a log-likelihood, in which a change of one entry of `eta` moves the others' scores."""

    @property
    def separation_level(self) -> float:
        """The share of its information below which a direction's likelihood is monotone."""
        return 1e-8

    @property
    def saturates(self) -> bool:
        """True: a loss of zero means that the predictor foresees every outcome."""
        return True

    @property
    def has_firth(self) -> bool:
        """True."""
        return True

    def deviance(self, scale: float | None) -> Deviance:
        """Return minus twice the log-likelihood."""
        return Deviance(2 * self.total, False, 0.0)

    def curvature(self, eta: Array) -> Array:
        """Return a diagonal that bounds the Hessian in the linear predictor."""
        self.evaluate(eta)
        return self.data.rows[data.CURVATURE].copy()

    def working_weights(self, eta: Array) -> Array:
        """Return the `curvature`, which rounding may have left below zero."""
        return np.maximum(self.curvature(eta), 0.0)

    def _curved(self, columns: Array) -> Array:
        """Multiply rows by the held Hessian in the linear predictor."""
        out = np.empty(columns.shape)
        self._entries[1](self.data, for_kernel(columns), out)
        return out

    def information(self, eta: Array, columns: Block) -> Array:
        """Return the Hessian of the mean loss."""
        self.evaluate(eta, keep=1)
        k, n = columns.shape
        hessian, step = np.empty((k, k)), self.width * max(PANEL // n // self.width, k // 20, 2)
        for start in range(0, k, step):
            panel = self._curved(np.asarray(columns[start : start + step]))
            hessian[start : start + step, : start + step] = (columns[: start + step] @ panel.T).T
            del panel  # before the next is made
        return np.tril(hessian) + np.tril(hessian, -1).T

    def score_variance(self, eta: Array, columns: Block) -> Array:
        """Return the information, times the mean sampling weight of the rows that carry it."""
        if self.sampling is None:
            return self.information(eta, columns)
        return np.average(self.sampling, weights=self._carriers) * self.information(eta, columns)

    @property
    def _carriers(self) -> Array:
        return self.weights

    def blind_spots(self, columns: Block, weights: Array) -> tuple[Array, Array] | None:
        """Return those of a model with a free intercept for each of its `_levels`."""
        if not self.shift_invariant:
            return None
        totals = np.maximum(np.bincount(self._levels, weights), 1e-150)
        return self._levels, totals_by_label(columns, weights, self._levels) / totals

    @property
    def _levels(self) -> Array:
        return np.zeros(len(self.y), np.int8)

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return half the derivative of the information's log determinant, by differences."""
        total = np.zeros(len(eta))
        for column in each_product(root, columns):
            step = _NUDGE / np.abs(column).max()
            for nudge in (step, -step):
                self.evaluate(eta + nudge * column, keep=1)
                total += self._curved(column[None])[0] / (4 * nudge)
        return total

    @abstractmethod
    def _score_residuals(self, eta: Array, columns: Block) -> Iterator[Array]:
        """Yield for each column the rows' terms in the gradient."""

    def score_gram(self, eta: Array, columns: Block, weights: Array) -> Array:
        """Return the weighted Gram matrix of the score residuals."""
        k, n, gram = len(columns), len(self.y), np.zeros((len(columns),) * 2)
        # A column's scores need all of its rows, so a large design is gone through several times.
        buffer = np.empty((k, -(-n // min(k * n // PANEL + 1, max(k // 100, 6)))))
        for start in range(0, n, buffer.shape[1]):
            scores, rows = buffer[:, : n - start], slice(start, start + buffer.shape[1])
            residuals = self._score_residuals(eta, columns)
            for part in scores:
                part[:] = next(residuals)[rows]
            gram += weighted_gram(scores, weights[rows])
        return gram

    def score_totals(self, eta: Array, columns: Block, labels: Array) -> Array:
        """Return the score residuals added up by label."""
        return np.array([np.bincount(labels, s) for s in self._score_residuals(eta, columns)])


def each_product(rows: Array, columns: Block) -> Iterator[Array]:
    """Yield the rows of `rows @ columns`, of which a few at a time are held."""
    step = max(PANEL // columns.shape[1], 1)
    for start in range(0, len(rows), step):
        yield from rows[start : start + step] @ columns

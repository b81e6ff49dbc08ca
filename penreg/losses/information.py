"""What a loss says of its information and its scores, for Newton's steps and the sandwich."""

from abc import ABC, abstractmethod

import numpy as np

from penreg._typing import Array
from penreg.losses.observations import Observations
from penreg.matrices.base import Block, ByRows, chunks, totals_by_label, transformed, weighted_gram


class Information(Observations, ABC):
    """The defaults, which hold where each row's loss depends on its own `eta` alone."""

    @abstractmethod
    def evaluate(self, eta: Array, keep: int = 0) -> tuple[float, Array]:
        """Return the mean loss and its derivative in `eta`."""

    @abstractmethod
    def curvature(self, eta: Array) -> Array:
        """Return each row's share of the information: expected, where that differs."""

    def information(self, eta: Array, columns: Block) -> Array:
        """Return the mean information matrix of `columns`, which holds one column a row."""
        return weighted_gram(columns, self.curvature(eta))

    def working_weights(self, eta: Array) -> Array:
        """Return each row's share of the information that the model, taken as true, expects."""
        return self.curvature(eta)

    def blind_spots(self, columns: Block, weights: Array) -> tuple[Array, Array] | None:
        """Return each row's stratum and the columns' weighted means there, if those drop out."""
        return None

    def swept(self, transform: Array, columns: Block, weights: Array) -> ByRows:
        """Return the function that gives `transform @ columns[:, rows]`, less the `blind_spots`."""
        whole = transformed(transform, columns)
        if (spots := self.blind_spots(columns, weights)) is None:
            return whole
        strata, means = spots[0], transform @ spots[1]
        return lambda rows: whole(rows) - means[:, strata[rows]]

    def by_piece(self, values: Array) -> Array:
        """Give each row's value to its *pieces*: the terms of rank one in its information."""
        return values

    def piece_weights(self, eta: Array) -> Array:
        """Return the `working_weights` of the pieces, which `swept` takes."""
        return self.working_weights(eta)

    def swept_gram(self, eta: Array, columns: Block) -> Array:
        """Return the pieces' Gram matrix of the columns less their `blind_spots`."""
        weights = self.piece_weights(eta)
        gram = weighted_gram(columns, weights)
        if (spots := self.blind_spots(columns, weights)) is not None:
            gram -= weighted_gram(spots[1], np.bincount(spots[0], weights))
        return gram

    def leverages(self, columns: Block, weights: Array, root: Array) -> Array:
        """Return each row's leverage, if `root.T @ root` is the inverse of the information."""
        parts = map(self.swept(root, columns, weights), chunks(columns))
        return weights * np.concatenate([np.einsum("ji,ji->i", part, part) for part in parts])

    def row_leverages(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return the `leverages` by which the sandwich corrects each row."""
        return self.leverages(columns, self.curvature(eta), root)

    def information_of_rows(self, eta: Array, columns: Block, weights: Array) -> Array:
        """Return the information of the few rows that have `weights`, times those."""
        return weighted_gram(columns, weights * self.curvature(eta))

    def model_information(self, eta: Array, columns: Block) -> Array:
        """Return the information matrix of model-based errors."""
        return self.information(eta, columns)

    def score_variance(self, eta: Array, columns: Block) -> Array:
        """Return the model's variance of the score, in the units of `information`."""
        weights = self.working_weights(eta)
        return weighted_gram(columns, weights if self.sampling is None else weights * self.sampling)

    def crowding(self, size: int) -> float:
        """Return the factor by which so many coefficients raise variances, beyond the formulas."""
        return 1.0

    def kurtosis(self, eta: Array) -> Array | None:
        """Return the excess kurtosis of one observation's score, where the model gives it."""
        return None

    def firth_scores(self, eta: Array, columns: Block, root: Array) -> Array:
        """Return Firth's term of the score, by row. `root @ columns` has unit information."""
        raise NotImplementedError

    def hessian(self, eta: Array, columns: Block) -> Array:
        """Return the Hessian of the mean loss: the observed information."""
        return self.information(eta, columns)

    def gram(self, columns: Block) -> Array:
        """Return a matrix that is singular just when the columns' effects are confounded."""
        return weighted_gram(columns, self.weights / self.total)

    def sandwich_scores(self, eta: Array) -> Array:
        """Return the derivative in `eta`, as the sandwich counts it."""
        return self.evaluate(eta)[1]

    def score_gram(self, eta: Array, columns: Block, weights: Array) -> Array:
        """Return the weighted sum of the outer products of the rows' terms in the gradient."""
        return weighted_gram(columns, weights * self.sandwich_scores(eta) ** 2)

    def score_totals(self, eta: Array, columns: Block, labels: Array) -> Array:
        """Return the gradient's terms added up by label: one row a column."""
        return totals_by_label(columns, self.sandwich_scores(eta), labels)

"""The standardized design of a loss with several linear predictors."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.losses.glm import GLMLoss
from penreg.matrices.choice import as_matrix
from penreg.matrices.stacked import StackedMatrix
from penreg.solvers.layout import by_column, by_predictor, columns_of, widened
from penreg.solvers.standardized import Basis, Sample, StandardizedDesign


def standardized(
    sample: Sample, weights: Array, groups: Array | None, bounds: Array | None = None
) -> StandardizedDesign:
    """Return the kind of design that the sample's loss needs."""
    if sample.loss.width > 1:
        return StackedDesign(sample, weights, groups)
    return StandardizedDesign(sample, weights, groups, bounds=bounds)


class StackedDesign(StandardizedDesign):
    """A plain design, each column of which has a group of parameters: the loss's `contrasts`."""

    def __init__(self, sample: Sample, weights: Array, groups: Array | None) -> None:
        loss = sample.loss
        width, self._contrasts = loss.width, loss.contrasts
        squares = GLMLoss(y=np.zeros(len(loss.y)), weights=loss.weights)
        self._plain = plain = StandardizedDesign(
            replace(sample, loss=squares),
            weights[::width],
            groups if groups is None else groups[::width],
        )
        self.sample, self.loss, self.groups, self.intercept = sample, replace(loss), groups, None
        self.order, self.rows, self.box = None, plain.rows, None
        self.matrix = StackedMatrix(plain.matrix, self._contrasts)
        self.n, self.p, self.layout = self.matrix.n, self.matrix.p, plain.layout.stacked(width)
        self.centres, self.scales, self.usable = (
            np.repeat(values, width) for values in (plain.centres, plain.scales, plain.usable)
        )
        self.constant = widened(plain.constant, width)
        self.redundant = widened(np.array(plain.redundant), width).tolist()
        self.copies = [
            (a * width + k, b * width + k) for a, b in plain.copies for k in range(width)
        ]

    @property
    def plain(self) -> StandardizedDesign:
        """The design with one parameter for each of the data's columns."""
        return self._plain

    def basis(self, columns: Array) -> Basis:
        """Return the plain design's basis, for each contrast."""
        width = self.layout.width
        own, data, back = self.plain.basis(columns_of(columns, width))
        kept = widened(own, width)
        if back is None:
            return Basis(kept, self.matrix.part(kept), None)
        stacked = StackedMatrix(as_matrix(data), self._contrasts)
        return Basis(kept, stacked.part(np.arange(stacked.p)), np.kron(back, np.eye(width)))

    @cached_property
    def gram(self) -> Array:
        """The loss's `gram` of all parameters."""
        return self.gram_of(np.arange(self.p))

    def gram_of(self, columns: Array) -> Array:
        """Return the loss's `gram` of some parameters."""
        own, place = np.unique(columns // self.layout.width, return_inverse=True)
        contrast = columns % self.layout.width
        return self.plain.gram_of(own)[np.ix_(place, place)] * (contrast[:, None] == contrast)

    def units(self, standardize: bool) -> Array:
        """Return what turns a standardized coefficient into the one that is penalized."""
        return np.repeat(self.plain.units(standardize), self.layout.width)

    def _by_predictor(self, columns: Array, coef: Array) -> tuple[Array, Array]:
        """Return the data's columns behind some parameters, and each predictor's coefficients."""
        width = self.layout.width
        own = np.unique(columns // width)
        whole = np.zeros((*coef.shape[:-1], len(own) * width))
        whole[..., widened(own, width).searchsorted(columns)] = coef
        return own, self._contrasts.T @ by_predictor(whole, width)

    def unstandardize(self, columns: Array, coef: Array, shift: bool = True) -> tuple[Array, Array]:
        """Return the parameters and rows of `coef` on the data's own scale."""
        own, params = self.plain.unstandardize(*self._by_predictor(columns, coef))
        return widened(own, self.layout.width), by_column(params)

    def unrotate(self, columns: Array, coef: Array) -> Array:
        """Undo the groups' orthonormalization and the contrasts."""
        return by_column(self.plain.unrotate(*self._by_predictor(columns, coef)))

    def standardize(self, params: Array) -> Array:
        """Undo `params`."""
        rows = [self.plain.standardize(row) for row in by_predictor(params, self.layout.width)]
        return by_column(np.linalg.solve(self._contrasts.T, rows))

"""Predict what adding, dropping or swapping a unit does to the loss, without fitting.

The predictions come from the quadratic form of the loss at the current fit, so they
are exact for least squares on single columns. Elsewhere they say which moves to fit.
"""

from functools import cached_property

import numpy as np

from penreg._typing import Array
from penreg.solvers.linear import inverse_root
from penreg.solvers.subsets.space import Subset, SubsetSpace


class Moves:
    """The neighbours of one subset."""

    def __init__(self, space: SubsetSpace, subset: Subset) -> None:
        self.space, self.subset = space, subset
        #: The units that are in, in order.
        self.inside = sorted(subset.units)
        self._owners = space.unit_of[subset.columns]

    @cached_property
    def _data(self) -> Array:
        return self.space.data(self.subset.columns)

    @cached_property
    def _eta(self) -> Array:
        return self.subset.coef @ self._data

    @cached_property
    def _curvature(self) -> Array:
        return self.space.loss.working_weights(self._eta)

    @cached_property
    def covariance(self) -> Array:
        """The inverse of the information of the subset's columns."""
        space, columns = self.space, self.subset.columns
        if space.loss.is_of_residuals:
            slope = 1.0 if space.loss.is_quadratic else self._curvature.sum()
            root = inverse_root(slope * space.gram(columns))
        else:
            root = inverse_root(space.loss.information(self._eta, self._data))
        return root.T @ root

    @cached_property
    def rises(self) -> Array:
        """The rise of the loss when each unit of `inside` is dropped: Wald's statistic."""
        coef, covariance, space = self.subset.coef, self.covariance, self.space
        each = 0.5 * coef**2 / covariance.diagonal()
        rises = np.bincount(self._owners + 1, each, len(space) + 1)[1:][self.inside]
        for place in np.flatnonzero(space.widths[self.inside] > 1):
            at = np.flatnonzero(self._owners == self.inside[place])
            rises[place] = 0.5 * np.sum((inverse_root(covariance[np.ix_(at, at)]) @ coef[at]) ** 2)
        return rises

    def start_without(self, unit: int) -> Array:
        """Return a start for the fit that lacks `unit`."""
        start, at = np.zeros(len(self.space.unit_of)), np.flatnonzero(self._owners == unit)
        coef, covariance = self.subset.coef, self.covariance
        if len(at) == 1:
            coef = coef - covariance[at[0]] * (coef[at[0]] / covariance[at[0], at[0]])
        elif len(at):
            root = inverse_root(covariance[np.ix_(at, at)])
            coef = coef - (root @ coef[at]) @ root @ covariance[at]
        start[self.subset.columns] = coef
        return start

    @cached_property
    def _projection(self) -> tuple[Array, Array, Array, Array, Array]:
        """Regress every candidate on the subset's columns, with the curvature as weights.

        Returns the inverse root of their information; the candidates' coordinates in its
        basis; their gradients; what is left of their squared lengths; and the least that counts.
        """
        space, data, weights = self.space, self._data, self._curvature
        loss, held = space.loss, space.fitter.design.matrix
        if loss.shift_invariant:
            data = np.vstack([data, np.ones(len(weights))])
        root = inverse_root((data * weights) @ data.T)
        score, at = loss.subgradient(self._eta, lambda: data), space.candidates
        products = held.correlate(np.vstack([(root @ data) * weights, score]))[:, at]
        lengths = held.squares(weights)[at]
        left = lengths - np.einsum("kj,kj->j", products[:-1], products[:-1])
        return root, products[:-1], products[-1], left, 1e-11 * lengths + 1e-100

    def _by_unit(self, gradient: Array, left: Array, least: Array) -> Array:
        """Return the fall of the loss for each unit; a group gets the sum over its columns."""
        falls = np.where(left > least, 0.5 * gradient**2 / np.maximum(left, least), 0.0)
        if len(self.space.candidates) > len(self.space):
            falls = np.add.reduceat(falls, self.space.starts, axis=-1)
        falls[..., self.inside] = -np.inf
        return falls

    @cached_property
    def falls(self) -> Array:
        """The fall of the loss when each unit is added, by its score; -inf if it is in."""
        return self._by_unit(*self._projection[2:])

    def spanned(self) -> Array:
        """Return the candidates outside the subset that are linear combinations of its columns."""
        space, design = self.space, self.space.fitter.design
        held, share = (
            design.matrix,
            np.tile(space.loss.weights / space.loss.total, space.loss.width),
        )
        basis = inverse_root((self._data * share) @ self._data.T) @ self._data * share
        left = 1 - (held.correlate(basis) ** 2).sum(axis=0) / (held.squares(share) + 1e-100)
        outside = np.setdiff1d(space.candidates, self.subset.columns)
        return outside[left[outside] < 1e-11]

    def swaps(self, count: int) -> list[tuple[int, int]]:
        """Return the most promising pairs of a unit to drop and a unit to add."""
        if not 0 < len(self.inside) < len(self.space):
            return []
        root, coordinates, gradient, left, least = self._projection
        found = []
        for unit in self.inside:
            at = np.flatnonzero(self._owners == unit)
            # The directions that only this unit spans, and the fit's extent along them.
            own = inverse_root(root[:, at].T @ root[:, at])
            extent, shares = own @ self.subset.coef[at], (own @ root[:, at].T) @ coordinates
            falls = self._by_unit(gradient - extent @ shares, left + (shares**2).sum(0), least)
            for other in best_few(-falls, count):
                found.append((0.5 * extent @ extent - falls[other], unit, other))
        return [(unit, other) for _, unit, other in sorted(found)[:count]]


def best_few(values: Array, count: int) -> list[int]:
    """Return the places of the `count` lowest values, lowest first, without any at infinity."""
    few = np.argpartition(values, count)[:count] if count < len(values) else np.arange(len(values))
    few = few[np.lexsort((few, values[few]))]
    return few[values[few] < np.inf].tolist()

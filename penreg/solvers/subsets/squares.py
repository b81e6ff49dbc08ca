"""Branch and bound for least squares, on thousands of nodes at a time.

Dropping a column from a least squares fit updates its coefficients and their covariance in
closed form. Each step settles one free column of every node, so that nodes of one depth have
matrices of one shape and make up an array.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.solvers.subsets.moves import Moves
from penreg.solvers.subsets.space import BestBySize

_BATCH = 1 << 18  # elements of the covariances of one batch


class Nodes(NamedTuple):
    """Nodes with equally many free columns, one a row."""

    #: Of the free columns: the inverse information, the coefficients, and each one's unit.
    covariance: Array
    coef: Array
    owners: Array
    #: The loss with all free columns, and the number of fixed ones.
    loss: Array
    size: Array
    #: A bit for each unit that has not been dropped.
    units: Array
    #: The unit settled last. Its other columns must follow before any other is settled.
    last: Array

    @classmethod
    def of(cls, moves: Moves, free: frozenset[int]) -> "Nodes":
        """Return the one node of a fitted subset whose units `free` may be dropped."""
        subset = moves.subset
        owners = moves.space.unit_of[subset.columns]
        at = np.flatnonzero([owner in free for owner in owners.tolist()])
        matrices = (moves.covariance[at[:, None], at], subset.coef[at], owners[at].astype(np.int8))
        numbers = (subset.loss, subset.size - len(at), sum(1 << u for u in subset.units), -1)
        return cls(*(np.array([part]) for part in (*matrices, *numbers)))

    @classmethod
    def join(cls, parts: Sequence["Nodes"]) -> "Nodes":
        """Gather nodes of one shape."""
        return cls(*(np.concatenate(field) for field in zip(*parts, strict=True)))

    def take(self, rows: Array | slice) -> "Nodes":
        """Return some of the nodes."""
        return Nodes(*(field[rows] for field in self))

    def rises(self) -> Array:
        """Return the rise of the loss when each free column is dropped alone."""
        return 0.5 * self.coef**2 / self.variances()

    def variances(self) -> Array:
        """Return the diagonals of the covariances, kept positive against rounding."""
        return np.maximum(self.covariance.diagonal(axis1=1, axis2=2), 1e-100)


def search_squares(ranking: BestBySize, roots: list[Nodes]) -> Iterator[None]:
    """Offer `ranking` all that it could use below `roots`. Yields after each batch."""
    widths = sorted({root.coef.shape[1] for root in roots})
    stack = [Nodes.join([r for r in roots if r.coef.shape[1] == width]) for width in widths]
    while stack:
        nodes = stack.pop()
        count, width = nodes.coef.shape
        room = max(_BATCH // (width * width + 16), 1)
        if count > room:
            stack.append(nodes.take(slice(room, None)))
            nodes = nodes.take(slice(room))
        nodes = _prune(ranking, nodes)
        if len(nodes.loss):
            children = _split(ranking, nodes)
            if width > 1:
                stack.append(children)
        yield


def _prune(ranking: BestBySize, nodes: Nodes) -> Nodes:
    """Keep the nodes that could be of use after dropping some number j of their free columns.

    That costs at least the j-th smallest single rise. It also costs at least the sum of the
    j smallest over the largest eigenvalue of the coefficients' correlation matrix.
    """
    width = nodes.coef.shape[1]
    rises, sizes = np.sort(nodes.rises()), nodes.size[:, None] + np.arange(width)[::-1]
    wanted = ranking.wants_each(nodes.loss[:, None] + rises, sizes)
    keep = np.flatnonzero(wanted.any(axis=1))
    nodes = nodes.take(keep)
    if width < 4 or len(nodes.loss) < 100:
        return nodes
    scale = 1 / np.sqrt(nodes.variances())
    power = nodes.covariance * scale[:, :, None] * scale[:, None, :] - np.eye(width)
    for _ in range(2):
        power = power @ power
    largest = 1 + np.einsum("bij,bij->b", power, power) ** 0.125
    bounds = nodes.loss[:, None] + np.cumsum(rises[keep], axis=1) / largest[:, None]
    wanted = wanted[keep] & ranking.wants_each(bounds, sizes[keep])
    return nodes.take(np.flatnonzero(wanted.any(axis=1)))


def _split(ranking: BestBySize, nodes: Nodes) -> Nodes:
    """Fix and drop each node's strongest free column. The arrays of `nodes` are overwritten."""
    rises, rows = nodes.rises(), np.arange(len(nodes.loss))
    following = nodes.owners == nodes.last[:, None]
    at = np.argmax(np.where(following, np.inf, rises), axis=1)
    unit, bound = nodes.owners[rows, at].astype(np.int64), following[rows, at]
    coef, variance = nodes.coef[rows, at], nodes.variances()[rows, at]
    cross = nodes.covariance[rows, at]
    # The last free column moves into the place of the one that is settled.
    for field in (nodes.covariance, nodes.covariance.swapaxes(1, 2), nodes.coef, nodes.owners):
        field[rows, at] = field[:, -1]
    cross[rows, at] = cross[:, -1]
    cross = cross[:, :-1]
    rest = (nodes.covariance[:, :-1, :-1], nodes.coef[:, :-1], nodes.owners[:, :-1])
    fixed = Nodes(*rest, nodes.loss, nodes.size + 1, nodes.units, unit)
    slope = cross / variance[:, None]
    dropped = Nodes(
        fixed.covariance - slope[:, :, None] * cross[:, None, :],
        fixed.coef - slope * coef[:, None],
        fixed.owners,
        nodes.loss + rises[rows, at],
        nodes.size,
        nodes.units & ~(1 << unit),
        unit,
    )
    if bound.any():
        is_in = dropped.units != nodes.units
        fixed, dropped = fixed.take(is_in), dropped.take(~(bound & is_in))
    _offer(ranking, dropped)
    return Nodes.join([fixed, dropped])


def _offer(ranking: BestBySize, nodes: Nodes) -> None:
    """Fit and offer the best of each size among the nodes that hold only whole units."""
    sizes = nodes.size + nodes.coef.shape[1]
    rows = np.flatnonzero(ranking.wants_each(nodes.loss, sizes))
    if not len(rows):
        return
    rows = rows[(nodes.owners[rows] != nodes.last[rows, None]).all(axis=1)]
    rows = rows[np.argsort(nodes.loss[rows], kind="stable")]
    for row in rows[np.unique(sizes[rows], return_index=True)[1]]:
        if ranking.wants(nodes.loss[row], sizes[row]):
            bits, space = int(nodes.units[row]), ranking.space
            ranking.offer(space.fit(frozenset(u for u in range(len(space)) if bits >> u & 1)))

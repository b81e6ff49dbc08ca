"""The best subsets for certain, by branch and bound.

A node of the tree stands for the subsets that hold its *fixed* units and any of its *free*
ones. None of them fits better than all those units together, and none is smaller than the
fixed ones alone. A node is left unexplored if even that loss at that size would be of no use.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.solvers.subsets.moves import Moves
from penreg.solvers.subsets.space import BestBySize, Subset, SubsetSpace
from penreg.solvers.subsets.squares import Nodes, search_squares
from penreg.solvers.subsets.swap import swap_search

# With more units than this, a local search first pays for itself by the bounds that it sets.
_FEW = 12


class _Branch(NamedTuple):
    """A node yet to be fitted: the units of `parent`, less the one `leaving`."""

    parent: Moves
    leaving: int | None
    fixed: frozenset[int]
    #: The number of coefficients of the fixed units.
    size: int


def exact_search(ranking: BestBySize) -> Iterator[None]:
    """Fill `ranking` with the best subsets. Yields now and then, for a progress bar."""
    space = ranking.space
    if len(space) > _FEW:
        yield from swap_search(ranking)
    full = space.fit(frozenset(range(len(space))))
    ranking.offer(full)
    stack = [_Branch(Moves(space, full), None, frozenset(), space.null.size)]
    squares: list[Nodes] = []
    while stack:
        branch = stack.pop()
        moves = _visit(ranking, branch)
        if moves is None:
            continue
        free = moves.subset.units - branch.fixed
        tangled = free & _tangled(space, moves.subset)
        if space.loss.is_quadratic and not (tangled or space.needs):
            squares.append(Nodes.of(moves, free))
        else:
            stack += _branches(ranking, moves, branch, tangled)
        yield
    yield from search_squares(ranking, squares)


def _visit(ranking: BestBySize, branch: _Branch) -> Moves | None:
    """Fit a node, and return it if its smaller subsets could be of use."""
    space, (moves, leaving, fixed, size) = ranking.space, branch
    if not ranking.wants(moves.subset.loss, size):
        return None
    if not ranking.wants(moves.subset.loss, size + 1):  # only the fixed units alone could be
        ranking.offer(space.fit(fixed, space.spread(moves.subset)))
        return None
    if leaving is not None:
        subset = space.fit(space.without(moves.subset.units, leaving), moves.start_without(leaving))
        ranking.offer(subset)
        moves = Moves(space, subset)
    return moves if moves.subset.units != fixed and ranking.wants(moves.subset.loss, size) else None


def _branches(
    ranking: BestBySize, moves: Moves, node: _Branch, tangled: frozenset[int]
) -> Iterator[_Branch]:
    """Split a node by the first unit that a subset lacks.

    The strongest units come first: lacking them is what sets high bounds, and the first
    branches are the largest. Collinear units come before all, and are split on their own.
    """
    space, fixed, size = ranking.space, node.fixed, node.size
    among = tangled or moves.subset.units - fixed
    for place in np.argsort(-moves.rises, kind="stable").tolist():
        unit = moves.inside[place]
        if unit not in among or unit in fixed:
            continue
        yield _Branch(moves, unit, fixed, size)
        fixed, before = space.with_margins(fixed | {unit}), size
        size = len(space.basis(fixed)) if tangled or space.needs else size + space.widths[unit]
        if (size == before and not space.needs) or not ranking.wants(moves.subset.loss, size):
            return
    if tangled:
        yield _Branch(moves, None, fixed, size)


def _tangled(space: SubsetSpace, subset: Subset) -> frozenset[int]:
    """Return the units that take part in a linear dependence among the subset's columns."""
    if subset.size == space.null.size + sum(len(space.members[unit]) for unit in subset.units):
        return frozenset()
    kept, k = subset.columns, subset.size
    spanned = np.setdiff1d(space.columns(subset.units), kept, assume_unique=True)
    gram = space.gram(np.concatenate([kept, spanned]))
    shares: Array = np.abs(np.linalg.solve(gram[:k, :k], gram[:k, k:])).max(axis=1)
    return frozenset(space.unit_of[np.concatenate([kept[shares > 1e-8], spanned])].tolist())

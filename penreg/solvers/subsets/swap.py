"""A local search for good subsets, where there are too many to find the best for certain."""

from collections.abc import Iterator

import numpy as np

from penreg.solvers.subsets.moves import Moves, best_few
from penreg.solvers.subsets.space import BestBySize, Subset

# With a score, the search works on this many sizes to each side of the best, so that it
# crosses a ridge of a few moves, and on all smaller ones up to `_CHEAP` coefficients.
_WINDOW, _CHEAP = 3, 20


def swap_search(ranking: BestBySize) -> Iterator[None]:
    """Improve `ranking` until no add, drop or swap from one of its subsets improves another.

    Yields after each subset, for a progress bar.
    """
    space = ranking.space
    exact = space.loss.is_quadratic and len(space) == len(space.candidates) and not space.needs
    explored: set[frozenset[int]] = set()
    tried = {subset.units for subset in ranking.best.values()}
    while subset := next((s for s in _agenda(ranking) if s.units not in explored), None):
        explored.add(subset.units)
        start = space.spread(subset)
        for units in _neighbours(ranking, subset, 1 if exact else 3):
            if units not in tried:
                tried.add(units)
                ranking.offer(space.fit(units, start))
        yield


def _agenda(ranking: BestBySize) -> list[Subset]:
    """Return the subsets to search from, the most urgent first."""
    subsets = ranking.frontier()
    if ranking.score is None:
        return subsets
    sizes = np.array([subset.size for subset in subsets])
    scores = ranking.score(np.array([subset.loss for subset in subsets]), sizes)
    away = np.arange(len(subsets)) - np.argmin(scores)
    near = (np.abs(away) <= _WINDOW) | ((away < 0) & (sizes <= _CHEAP))
    return [subsets[i] for i in np.argsort(scores, kind="stable") if near[i]]


def _neighbours(ranking: BestBySize, subset: Subset, count: int) -> Iterator[frozenset[int]]:
    """Yield the `count` most promising moves of each kind, and for each width of a unit."""
    space, units = ranking.space, subset.units
    moves = Moves(space, subset)
    kinds = [space.widths == width for width in np.unique(space.widths)]
    if space.needs:  # a move that takes no others along is not always among the most promising
        alone = [space.needs.get(unit, units) <= units for unit in range(len(space))]
        needed = [lower for unit in units for lower in space.needs.get(unit, ())]
        kinds.append(np.array(alone) & ~np.isin(np.arange(len(space)), needed))
    for alike in kinds:
        for place in best_few(np.where(alike[moves.inside], moves.rises, np.inf), count):
            yield space.without(units, moves.inside[place])
        room = subset.size + space.widths <= ranking.max_size
        if subset.loss > space.perfect:
            for unit in best_few(np.where(alike & room, -moves.falls, np.inf), count):
                yield space.with_margins(units | {unit})
    if subset.loss > space.perfect:
        for leaving, entering in moves.swaps(2 * count - 1):
            yield space.with_margins(space.without(units, leaving) | {entering})

"""Stepwise searches: walks from subset to subset, one unit at a time."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from penreg.solvers.subsets.moves import Moves, best_few
from penreg.solvers.subsets.space import BestBySize, Subset, SubsetSpace

#: Of a step from one subset to another: its rank (lower is better), and whether to take it.
Judge = Callable[[Subset, Subset], tuple[tuple[float, ...], bool]]

# Up to this many steps of one kind are all fitted. Of more, the most promising of each width are.
_ALL, _SHORTLIST = 40, 10


class Walk:
    """The steps that are open in a space."""

    def __init__(
        self, space: SubsetSpace, margins: Sequence[tuple[int, int]], max_size: float
    ) -> None:
        """In each pair of `margins`, the second unit may be in only while the first is."""
        self.space, self.max_size = space, max_size
        self._lower, self._higher = np.array(margins, np.intp).reshape(-1, 2).T

    def steps(self, subset: Subset, adding: bool) -> list[Subset]:
        """Fit the subsets with one unit more, or one fewer, that could be the best such step."""
        space, moves = self.space, Moves(self.space, subset)
        inside = np.zeros(len(space), bool)
        inside[moves.inside] = True
        if adding:
            allowed = ~inside & (subset.size + space.widths <= self.max_size)
            allowed[self._higher[~inside[self._lower]]] = False
            allowed &= subset.loss > space.perfect
        else:
            allowed = inside.copy()
            allowed[self._lower[inside[self._higher]]] = False
        units = self._shortlist(moves, np.flatnonzero(allowed).tolist(), adding)
        if not adding:
            return [space.fit(subset.units - {u}, moves.start_without(u)) for u in units]
        start = space.spread(subset)
        found = (space.fit(subset.units | {u}, start) for u in units)
        return [larger for larger in found if larger.size > subset.size]

    def _shortlist(self, moves: Moves, units: list[int], adding: bool) -> list[int]:
        space = self.space
        exact = space.loss.is_quadratic and len(space) == len(space.candidates)
        if len(units) <= (1 if exact else _ALL):
            return units
        changes = -moves.falls if adding else np.zeros(len(space))
        if not adding:
            changes[moves.inside] = moves.rises
        changes, widths = changes[units], space.widths[units]
        return [
            units[place]
            for width in np.unique(widths)
            for place in best_few(
                np.where(widths == width, changes, np.inf), 1 if exact else _SHORTLIST
            )
        ]

    def judged(self, start: Subset, kinds: Sequence[bool], judge: Judge) -> Iterator[Subset]:
        """Yield `start`, and then take the best step while `judge` approves of one.

        `kinds` holds True to add and False to drop. No subset is visited twice.
        """
        subset, visited = start, set()
        while True:
            yield subset
            visited.add(subset.units)
            steps = [s for kind in kinds for s in self.steps(subset, kind)]
            verdicts = [(judge(subset, s), s) for s in steps if s.units not in visited]
            approved = [(rank, s) for (rank, take), s in verdicts if take]
            if not approved:
                return
            subset = min(approved, key=lambda pair: pair[0])[1]

    def onward(self, subset: Subset, adding: bool) -> Iterator[Subset]:
        """Yield the steps in one direction to its end, each the best for its number of columns."""
        while (following := self._best(subset, adding)) is not None:
            subset = following
            yield subset

    def _best(self, subset: Subset, adding: bool) -> Subset | None:
        def change(other: Subset) -> float:
            columns = abs(other.size - subset.size)
            return (other.loss - subset.loss) / columns if columns else -math.inf

        return min(self.steps(subset, adding), key=change, default=None)

    def by_size(
        self, ranking: BestBySize, start: Subset, adding: bool, both: bool
    ) -> Iterator[Subset]:
        """Walk to the end in one direction, and offer each subset to `ranking`.

        With `both`, step back whenever that gives the best subset of its size so far.
        """
        subset: Subset | None = start
        while subset is not None:
            ranking.offer(subset)
            yield subset
            back = self._best(subset, not adding) if both else None
            if back is not None and back.size in ranking.best:
                held = ranking.best[back.size]
                ranking.offer(back)
                if ranking.best[back.size] is not held:
                    subset = back
                    continue
            subset = self._best(subset, adding)

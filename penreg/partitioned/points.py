"""The points at which the true loss is known, and the planning of passes.

Work is first done *in draft*: each question about the loss is answered from the quadratic at the
nearest known point, and a point that is needed but unknown becomes a wish. One pass then grants
all wishes, those of all fits and folds together, and the work is done again. A draft without
wishes is exact.
"""

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from penreg._limits import check_dense
from penreg._typing import Array
from penreg.design.partitions.passes import Passes, added
from penreg.partitioned.chunks import Chunk, Chunker, at_points

T = TypeVar("T")
_MOST_PASSES = 60  # for one piece of work
_HESSIANS = 5  # that a pass adds to speed later ones
_NEEDED_CELLS = 20_000_000  # of the Hessians that one pass must give
_APART = 0.02  # the distance from all Hessians at which another is worth having


class _UnreadyError(Exception):
    """A draft has come to a step that needs everything before it to be exact."""


class Planner:
    """Runs work in draft, with a pass between one draft and the next."""

    def __init__(self, passes: Passes) -> None:
        self.passes, self.is_drafting, self.has_given_up = passes, False, False
        #: The sets of points that have wishes; and other sums that a draft would like.
        self.waiting: list[Points] = []
        self._deferred: dict[Hashable, tuple[Chunker, Callable[[Chunk], Any]]] = {}
        self._answers: dict[Hashable, Any] = {}

    def settled(self, work: Callable[[], T]) -> T:
        """Return the exact result of `work`, and raise its warnings once."""
        if self.is_drafting:
            return work()
        for passes in range(_MOST_PASSES + 1):
            self.is_drafting, self.has_given_up = True, passes == _MOST_PASSES
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = work()
            except (_UnreadyError, ValueError, ArithmeticError):
                if not (self.waiting or self._deferred):
                    raise
            else:
                if not (self.waiting or self._deferred):
                    break
            finally:
                self.is_drafting = self.has_given_up = False
                waiting, self.waiting = self.waiting, []
                deferred, self._deferred = self._deferred, {}
                wishes = [(points, points.take_wishes()) for points in waiting]
            for points, wished in wishes:
                points.grant(*wished)
            if not waiting:
                works = {key: work for key, (_, work) in deferred.items()}
                chunker = next(iter(deferred.values()))[0]
                self._answers |= self.passes.total(partial(chunker.summed, partial(_each, works)))
        for warning in caught:
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )
        return result

    def catch_up(self) -> None:
        """Go on only if all so far is exact, and from here on take each pass when it is needed."""
        if self.waiting or self._deferred:
            raise _UnreadyError
        self.is_drafting = False

    def once(self, key: Hashable, work: Callable[[], T]) -> T:
        """Do work that takes its own passes, outside any draft and only the first time."""
        if key not in self._answers:
            held = self.is_drafting, self.waiting, self._deferred
            self.is_drafting, self.waiting, self._deferred = False, [], {}
            try:
                self._answers[key] = work()
            finally:
                self.is_drafting, self.waiting, self._deferred = held
        return self._answers[key]

    def total(self, key: Hashable, chunker: Chunker, work: Callable[[Chunk], float]) -> float:
        """Return a sum over the rows that only results need. In a draft it may stand as 0."""

        def answer() -> float:
            if key not in self._answers and not self.has_given_up:
                self._deferred[key] = chunker, work
            return self._answers.get(key, 0.0)

        return self.settled(answer)


def _each(works: dict[Hashable, Callable[[Chunk], Any]], chunk: Chunk) -> dict[Hashable, Any]:
    return {key: work(chunk) for key, work in works.items()}


class Points:
    """Coefficients in reference units, with the sums of each fold at them."""

    def __init__(self, planner: Planner, chunker: Chunker, start: Array, unit: float) -> None:
        """Take the first pass, at the rows of `start`. `unit` is that of the linear predictor."""
        self.planner, self.chunker, self.at = planner, replace(chunker, total=1.0), start[:0]
        self._wishes: list[tuple[Array, bool]] = []
        #: By fold: the sums that no coefficient changes, and those at each point.
        self.folds: dict[Any, dict[str, Any]] = {}
        #: The points that have a Hessian, and those that overshot or left the link's domain.
        self.curved, self.spoilt = np.empty(0, int), np.empty(0, bool)
        self.grant(start, np.ones(len(start), bool))
        ends = self.sums(self.folds, "low", "high")
        # A rare level or a long tail moves its rows by far more than its spread suggests.
        self._reach = (
            np.append(1.0, (ends["high"] - ends["low"])[1:] / chunker.reference[1] / 4) / unit
        )

    @property
    def latest(self) -> Array:
        """The last point that has a Hessian."""
        return self.at[self.curved[-1]]

    def distances(self, point: Array, others: Array) -> Array:
        """Return about how far each row's curvature may change from a point to some others."""
        return np.linalg.norm((others - point) * self._reach, axis=-1)

    def wish(self, point: Array, curved: bool = False, slack: float = 0.0) -> None:
        """Ask for a point, unless an earlier wish is within `slack` of it."""
        if self.planner.has_given_up:
            return
        if self not in self.planner.waiting:
            self.planner.waiting.append(self)
        held = [other for other, has_hessian in self._wishes if has_hessian or not curved]
        if not held or self.distances(point, np.array(held)).min() > slack + 1e-12:
            self._wishes.append((point, curved))

    def take_wishes(self) -> tuple[Array, Array]:
        """Return the wishes, and mark those that get a Hessian: as they must, or to fill gaps."""
        points, curved = (np.array(each) for each in zip(*self._wishes, strict=True))
        self._wishes = []
        room = max(_NEEDED_CELLS // (len(self.folds) * points.shape[1] ** 2), 1)
        curved &= curved.cumsum() <= room
        known = np.vstack([self.at[self.curved], points[curved]])
        gaps = np.min([self.distances(point, points) for point in known], axis=0)
        for _ in range(min(_HESSIANS, room) - curved.sum()):
            if gaps.max() > _APART:
                curved[gaps.argmax()] = True
                gaps = np.minimum(gaps, self.distances(points[gaps.argmax()], points))
        return points, curved

    def grant(self, points: Array, curved: Array) -> None:
        """Take a pass."""
        first, known, size = not self.folds, len(self.at), points.shape[1]
        check_dense(
            size, size, "The Hessians of a fit on Dask", 20 + len(self.curved) * len(self.folds)
        )
        work = partial(self.chunker.summed, partial(at_points, points, curved, first))
        for label, found in self.planner.passes.total(work).items():
            own = self.folds.setdefault(
                label, found | {"values": [], "gradients": [], "curved": {}}
            )
            own["values"] += list(found["values"])
            own["gradients"] += list(found["gradients"])
            own["curved"] |= {known + place: sums for place, sums in found["curved"].items()}
        self.at = np.vstack([self.at, points])
        values = np.sum([own["values"] for own in self.folds.values()], axis=0)
        self.spoilt = ~(values <= 4 * values[0] + 1e-300)
        self.curved = np.append(self.curved, known + np.flatnonzero(curved & ~self.spoilt[known:]))

    def sums(self, labels: Iterable[Any], *names: str) -> dict[str, Any]:
        """Add up over some folds the sums of these names."""
        return reduce(added, ({name: self.folds[k][name] for name in names} for k in labels))

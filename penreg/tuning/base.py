"""What every tuning rule offers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from penreg._options import Named
from penreg._typing import Array
from penreg.solvers.path import PathLimits
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath


class Curve(NamedTuple):
    """A rule's score for each fit of a path; lower is better."""

    score: Array
    #: False for fits that the rule must not choose.
    allowed: Array
    #: Scores closer than this are tied.
    resolution: float
    error: Array | None = None
    #: The measure that the score was made from, where lower is not always better.
    measure: Array | None = None

    @property
    def shown(self) -> Array:
        """The score as users know it."""
        return self.score if self.measure is None else self.measure

    @property
    def contenders(self) -> Array:
        """Marks the fits that might have won: given errors, those within one of the best."""
        if self.error is None or not self.allowed.any():
            return np.ones(len(self.score), bool)
        best = np.argmin(np.where(self.allowed, self.score, np.inf))
        return self.score <= self.score[best] + self.error[best]


@dataclass(frozen=True)
class Rule(Named):
    """Base of the tuning rules."""

    registry: ClassVar[dict[str, Callable[[], Any]]] = {}
    argument: ClassVar[str] = "tune"
    #: The name of the rule's score in a path's table.
    column: ClassVar[str]
    #: A fit's score depends on that fit alone, and costs little.
    pointwise: ClassVar[bool] = False
    #: The rule reads `problem.pilot`.
    needs_pilot: ClassVar[bool] = False

    def adapt(self, problem: PenalizedProblem) -> "Rule":
        """Return the rule to use on this problem, or raise if there is none."""
        return self

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print."""
        return type(self).__name__

    def limits(self, problem: PenalizedProblem, limits: PathLimits) -> PathLimits:
        """Tighten `limits`, so that the path ends where no later fit can win."""
        return limits

    def max_size(self, problem: PenalizedProblem) -> float:
        """Return the most coefficients that the rule will consider."""
        return np.inf

    def curve(self, problem: PenalizedProblem, fits: SolutionPath) -> Curve:
        """Score each fit."""
        raise NotImplementedError

    def pick(self, fits: SolutionPath, curve: Curve) -> int:
        """Return the row of the chosen fit."""
        return best_row(fits, curve)

    def wants_more(
        self, problem: PenalizedProblem, fits: SolutionPath, curve: Curve, last: Array
    ) -> bool:
        """Whether a longer grid may hold a better fit; `last` are the rows at its end.

        That is so if the best model is still there at the end, unless it has
        every column and has stopped improving. A ridge also goes on while it
        has barely begun, since some scores rise before they fall.
        """
        if any(problem.is_heavily_shrunk(fits.lam[row], fits.shape[row]) for row in last):
            return True
        best = best_row(fits, curve)
        same = last[(fits.kept[last] == fits.kept[best]).all(axis=1)]
        if not curve.allowed[same].any():
            return False
        if fits.size[best] < len(problem.usable) and not problem.has_ridge:
            return True
        earlier = curve.score[max(best - 10, 0)]
        return best in last and bool(earlier - curve.score[best] > 1e4 * curve.resolution)

    def settle(
        self, problem: PenalizedProblem, fits: SolutionPath, curve: Curve, row: int
    ) -> Solution:
        """Return the chosen fit at full accuracy."""
        return problem.finish(fits.fit(row, problem.design.p))


def best_row(fits: SolutionPath, curve: Curve) -> int:
    """Return the row of the lowest score. Ties go to the sparser, then the less shrunk fit."""
    score = np.where(curve.allowed & ~np.isnan(curve.score), curve.score, np.inf)
    tied = np.flatnonzero(score <= score.min() + curve.resolution)
    keys = (np.nan_to_num(fits.shape[tied]), -fits.step[tied], fits.size[tied])
    return int(tied[np.lexsort(keys)[0]])

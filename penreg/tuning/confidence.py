"""Gunes and Bondell's tuning by confidence region, and the level that any fit implies."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, special

from penreg._messages import choose
from penreg._options import number
from penreg._typing import Array
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.tuning.base import Curve, Rule


class Region:
    """The confidence regions around the unpenalized fit."""

    def __init__(self, problem: PenalizedProblem, kind: str) -> None:
        mle, loss = problem.mle, problem.loss
        rank = 0 if mle is None else len(problem.usable) - len(mle.aliased)
        if mle is None or rank >= loss.capacity:
            raise ValueError(
                "A confidence region needs more rows than columns. "
                'Screen the columns first with screen=True, or use tune="auto".'
            )
        self.problem, self.mle, self.df, self.residual_df = problem, mle, rank, 0.0
        eta = problem.fitter.predict(mle.coef)
        self.dispersion = problem.scale or 1.0
        if problem.scale is None and loss.needs_dispersion:
            self.dispersion = loss.dispersion(eta, rank)
        if loss.has_f_test and not problem.known_scale:
            self.dispersion, self.residual_df = loss.dispersion(eta, rank), loss.nobs - rank
            self.df = max(rank - len(problem.design.layout.constants), 1)
        elif kind == "f":
            raise ValueError('kind="f" is for a Gaussian model of unknown scale. Use kind="lr".')
        self.information = None
        if kind == "wald":
            if len(mle.separated):
                raise ValueError(
                    "The Wald region needs a finite unpenalized fit, but there is separation. "
                    'Use kind="lr".'
                )
            self.information = loss.information(eta, problem.design.matrix.part(problem.usable))

    def statistic(self, fit: Solution) -> float:
        """Return the likelihood ratio or Wald statistic of `fit`."""
        if self.information is None:
            gap = 2 * (fit.loss - self.mle.loss)
        else:
            away = (fit.coef - self.mle.coef)[self.problem.usable]
            gap = float(away @ self.information @ away)
        return max(gap, 0.0) * self.problem.loss.total / max(self.dispersion, 1e-300)

    def level(self, statistic: Any) -> Any:
        """Return the level of the region that has this statistic on its boundary."""
        if self.residual_df:
            return special.fdtr(self.df, self.residual_df, statistic / self.df)
        return special.chdtr(self.df, statistic)

    def critical(self, level: float) -> float:
        """Return the statistic on the boundary of the region of this level."""
        if self.residual_df:
            return self.df * float(special.fdtri(self.df, self.residual_df, level))
        return float(special.chdtri(self.df, 1 - level))


def implied_level(problem: PenalizedProblem, fit: Solution, rule: Rule | None) -> float:
    """Return the level whose region has `fit` on its boundary; NaN where there is no region."""
    if (
        problem.screened_from
        or len(problem.usable) >= problem.loss.capacity
        or not len(problem.usable)
    ):
        return math.nan
    region = Region(problem, rule.kind if isinstance(rule, ConfidenceRegion) else "lr")
    return float(region.level(region.statistic(fit)))


@dataclass(frozen=True)
class ConfidenceRegion(Rule):
    """The first fit of the path inside a confidence region around the unpenalized fit.

    Parameters
    ----------
    level : float
        The confidence level. A higher one gives a sparser fit.
    kind : {"lr", "wald", "f"}
        The likelihood ratio or the Wald form. For a Gaussian model of unknown
        scale, all three are the F region.
    """

    level: float = 0.95
    kind: str = "lr"

    names: ClassVar[tuple[str, ...]] = ("cr",)
    column: ClassVar[str] = "level"

    def __post_init__(self) -> None:
        self._set("level", number("level", self.level, lambda v: 0 < v < 1, "between 0 and 1"))
        self._set("kind", choose("kind", self.kind, ("lr", "wald", "f")))

    def adapt(self, problem: PenalizedProblem) -> Rule:
        """Refuse, before any path is solved, a problem that has no region."""
        Region(problem, self.kind)
        if problem.screened_from:
            problem.alerts["screened region"] = None
        return self

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print."""
        return f"{100 * self.level:g}% {'Wald ' if self.kind == 'wald' else ''}region"

    def curve(self, problem: PenalizedProblem, fits: SolutionPath) -> Curve:
        """Return the level that each fit implies; those inside the region are allowed."""
        region, p = Region(problem, self.kind), problem.design.p
        statistics = np.array([region.statistic(fits.fit(row, p)) for row in range(len(fits))])
        return Curve(region.level(statistics), statistics <= region.critical(self.level), 1e-9)

    def pick(self, fits: SolutionPath, curve: Curve) -> int:
        """Return the sparsest fit inside, or the nearest fit if none is."""
        inside = np.flatnonzero(curve.allowed)
        if not len(inside):
            return int(np.argmin(fits.loss))
        return int(inside[np.lexsort((fits.step[inside], fits.size[inside]))[0]])

    def wants_more(
        self, problem: PenalizedProblem, fits: SolutionPath, curve: Curve, last: Array
    ) -> bool:
        """Whether the path has yet to reach the region."""
        return not curve.allowed.any()

    def settle(
        self, problem: PenalizedProblem, fits: SolutionPath, curve: Curve, row: int
    ) -> Solution:
        """Return the fit at which a convex penalty's path crosses the boundary."""
        if not curve.allowed[row]:
            problem.alerts["outside region"] = None
        if not (curve.allowed[row] and problem.is_continuous):
            return super().settle(problem, fits, curve, row)
        row = int(np.argmax(curve.allowed & (fits.branch == fits.branch[row])))
        if fits.step[row] == 0:
            return super().settle(problem, fits, curve, row)
        region, near = Region(problem, self.kind), fits.fit(row, problem.design.p)
        critical = region.critical(self.level)

        def outside(lam: float) -> float:
            return region.statistic(problem.solve_near(near, lam)) - critical

        low, high = fits.lam[row], fits.lam[row - 1]
        if outside(low) >= 0 or outside(high) <= 0:  # on the boundary, within the path's tolerance
            lam = low if outside(low) >= 0 else high
        else:
            lam = optimize.brentq(outside, low, high, xtol=1e-13 * high, rtol=1e-12)
        return problem.finish(problem.solve_near(near, lam))

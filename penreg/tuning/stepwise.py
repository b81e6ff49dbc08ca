"""When a stepwise search takes a step: by a criterion, or by p-values."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from penreg._options import number
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.solvers.subsets.space import Subset
from penreg.solvers.subsets.steps import Judge
from penreg.tuning.base import Curve, Rule
from penreg.tuning.criteria import BIC, Criterion, exact_loss

ONLY_STEPWISE = (
    "PValue decides the steps of a stepwise search, and cannot choose among other fits. Pass it "
    'to fit_subset with search="forward", "backward" or "both", or use a criterion such as "bic".'
)


@dataclass(frozen=True)
class PValue(Rule):
    """Stepwise selection by tests, for `fit_subset`.

    Each step compares two nested fits by the likelihood ratio test, or by the
    F test where the dispersion is estimated. A search in both directions removes
    what it can before it adds, and never returns to a model that it has left.

    Parameters
    ----------
    enter : float
        The column or group with the smallest p-value enters if that is below `enter`.
    remove : float
        The one with the largest p-value leaves if that is above `remove`. At least `enter`.
    """

    enter: float = 0.05
    remove: float = 0.10

    column: ClassVar[str] = "pvalue"
    needs_pilot: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for name in ("enter", "remove"):
            level = getattr(self, name)
            self._set(name, number(name, level, lambda v: 0 < v < 1, "between 0 and 1"))
        if self.enter > self.remove:
            raise ValueError(
                f"enter={self.enter:g} is above remove={self.remove:g}, so a column could leave "
                f"as soon as it has entered. Pass remove={self.enter:g} or more."
            )

    def adapt(self, problem: PenalizedProblem) -> Rule:
        """Refuse to choose among the fits of a path."""
        raise ValueError(ONLY_STEPWISE)

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print."""
        return f"p-values ({self.enter:g}, {self.remove:g})"

    def max_size(self, problem: PenalizedProblem) -> float:
        """Return the criteria's guard, where the columns could fit the rows exactly."""
        return BIC().max_size(problem) if problem.is_wide else math.inf

    def curve(self, problem: PenalizedProblem, fits: SolutionPath) -> Curve:
        """Return the p-value of the step that led to each fit."""
        pvalues, sizes = np.full(len(fits), math.nan), fits.size
        for row in range(1, len(fits)):
            small, large = sorted((row - 1, row), key=lambda i: sizes[i])
            fall, df = fits.loss[small] - fits.loss[large], sizes[large] - sizes[small]
            pvalues[row] = _test(problem, fits.fit(large, problem.design.p), fall, df)[0]
        return Curve(pvalues, np.ones(len(fits), bool), 0.0)

    def pick(self, fits: SolutionPath, curve: Curve) -> int:
        """Return the last step."""
        return len(fits) - 1

    def judge(self, problem: PenalizedProblem) -> Judge:
        """Return the judge of steps."""

        def verdict(old: Subset, new: Subset) -> tuple[tuple[float, ...], bool]:
            adding = len(new.units) > len(old.units)
            small, large = (old, new) if adding else (new, old)
            coef = np.zeros(problem.design.p)
            coef[large.columns] = large.coef
            fit = Solution(coef, large.loss, free=large.columns)
            fall = max(small.loss, exact_loss(problem)) - max(large.loss, exact_loss(problem))
            pvalue, ratio = _test(problem, fit, fall, large.size - small.size)
            # The statistic ranks steps whose p-values are too small to tell apart.
            if adding:
                return (1, pvalue, -ratio), pvalue < self.enter
            return (0, -pvalue, ratio), pvalue > self.remove

        return verdict


def _test(problem: PenalizedProblem, fit: Solution, fall: float, df: int) -> tuple[float, float]:
    """Test `df` columns that lower the mean loss by `fall`, to that of `fit`.

    Returns the p-value, and the statistic for each degree of freedom.
    """
    loss = problem.loss
    if df <= 0 or fall <= 0:
        return 1.0, 0.0
    ratio = 2 * loss.total * fall / df
    if problem.known_scale or (problem.scale is None and not loss.needs_dispersion):
        ratio /= problem.scale or 1.0
        return float(special.chdtrc(df, df * ratio)), ratio
    size = fit.size if problem.scale is None or problem.pilot is None else problem.pilot.size
    dispersion = problem.scale or loss.dispersion(problem.fitter.predict(fit.coef), size)
    if math.isnan(dispersion):  # no residuals are left to test against
        return 1.0, 0.0
    ratio /= max(dispersion, 1e-100 * ratio)
    return float(special.fdtrc(df, loss.nobs - size, ratio)), ratio


def criterion_judge(problem: PenalizedProblem, rule: Criterion) -> Judge:
    """Return the judge that approves of steps which lower the criterion."""
    guard = rule.max_size(problem)

    def verdict(old: Subset, new: Subset) -> tuple[tuple[float, ...], bool]:
        losses, sizes = np.array([old.loss, new.loss]), np.array([old.size, new.size])
        before, after = rule.score(problem, losses, sizes)
        # Beyond the guard the criterion cannot be trusted to stop, so the search goes on down.
        return (after, new.size), bool(after < before or new.size < old.size > guard)

    return verdict

"""Information criteria and generalized cross-validation."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from penreg._options import number
from penreg._typing import Array
from penreg.solvers.linear import reduce_ridge
from penreg.solvers.path import SMALL, PathLimits
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution, SolutionPath
from penreg.tuning.base import Curve, Rule

_FEW_COLUMNS = 20  # a whole path of no more costs less than finding where it may end


def effective_size(problem: PenalizedProblem, fit: Solution, whole_penalty: bool) -> float:
    """Return `tr((G + S)^-1 G)`, with S from the whole penalty or from its ridge part alone."""
    design, kept = problem.design, fit.support
    if not fit.lam > 0 or not (whole_penalty or problem.has_ridge):
        return float(len(kept))
    if whole_penalty:
        shrink = problem.shrinkage(fit, kept)
    else:
        shrink = fit.lam * problem.specs(fit.shape)["ridge"][kept]
    if not shrink.any():
        return float(len(kept))
    if problem.loss.is_quadratic and len(kept) <= design.n:
        information = design.gram_of(kept)
    else:
        eta = problem.fitter.predict(fit.coef)
        if problem.reduced is not None:
            data, shrink = problem.reduced[0], fit.lam * problem.reduced[1]
        else:
            data, shrink, _ = reduce_ridge(design.matrix.part(kept), shrink)
        information = problem.loss.information(eta, data)
    matrix = information + np.diag(shrink + 1e-12 * information.diagonal() + 1e-300)
    return len(shrink) - float(np.linalg.inv(matrix).diagonal() @ shrink)


def sizes(problem: PenalizedProblem, fits: SolutionPath, whole_penalty: bool = False) -> Array:
    """Return each fit's k: its non-zero coefficients, or its effective degrees of freedom."""
    if not (whole_penalty or problem.has_ridge):
        return fits.size.astype(float)
    p = problem.design.p
    return np.array(
        [effective_size(problem, fits.fit(i, p), whole_penalty) for i in range(len(fits))]
    )


def deviances(problem: PenalizedProblem, losses: Array | float) -> Array:
    """Return the criteria's D. Perfect fits, which differ by rounding alone, get the same."""
    return problem.deviance(np.maximum(losses, exact_loss(problem)))


def exact_loss(problem: PenalizedProblem) -> float:
    """Return the loss below which a fit is perfect."""
    if not problem.deviance.logarithmic:
        return -math.inf
    # Only least squares computes a small loss without cancellation.
    share = 1e-20 if problem.loss.is_quadratic else 1e-13 if problem.loss.is_smooth else 1e-9
    start = problem.fitter.start_loss
    return max(share * start, 1e-300) if math.isfinite(start) else 1e-300


@dataclass(frozen=True)
class Criterion(Rule):
    """Base of the rules that score a fit by its loss and its size."""

    pointwise: ClassVar[bool] = True
    #: The score falls to its bound with the loss, whatever the size.
    logarithmic: ClassVar[bool] = False

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return the cost of any coefficient, and the further cost of a penalized one."""
        raise NotImplementedError

    def score(self, problem: PenalizedProblem, losses: Array, size: Array) -> Array:
        """Return the score of fits with these mean losses and sizes; it rises with both."""
        each, penalized = self.costs(problem)
        chosen = np.maximum(size - len(problem.forced), 0)
        return (
            deviances(problem, losses)
            + each * (size + problem.loss.n_profiled)
            + penalized * chosen
        )

    def max_size(self, problem: PenalizedProblem) -> float:
        """Return the guard against saturation, where D falls without bound."""
        n, width = problem.loss.sample_size, problem.loss.width
        p = (problem.n_candidates + len(problem.forced)) // width
        guard, events = math.inf, problem.loss.effective_nobs
        if p - (problem.design.plain.intercept is not None) >= n:
            guard = n // math.log(max(n, 3))
        unbounded = self.logarithmic or problem.deviance.logarithmic or problem.loss.saturates
        if p > 0.8 * events and unbounded and (guard == math.inf or events < n):
            guard = min(guard, events // 2)
        return max(guard * width, len(problem.forced) + width)

    def limits(self, problem: PenalizedProblem, limits: PathLimits) -> PathLimits:
        """End past the guard, or where even the unpenalized loss could not pay for the size."""
        if problem.has_ridge:
            return limits
        limits = limits._replace(max_size=min(limits.max_size, 1.1 * self.max_size(problem) + 3))
        design, cost = problem.design, sum(self.costs(problem))
        factor, logarithmic, _ = problem.deviance
        is_quick = design.n * design.p <= SMALL and design.p <= _FEW_COLUMNS
        if not cost or (is_quick and not problem.loss.is_summed):
            return limits
        least = 0.0  # the loss of a perfect fit
        cheap = design.matrix.is_sparse and problem.loss.is_quadratic
        if 0 < len(problem.usable) <= min(design.n / 2, math.inf if cheap else 1000):
            least = problem.fitter.least_loss(problem.usable)
        least = math.log(max(least, exact_loss(problem))) if logarithmic else least
        ends = PathLimits(limits.max_size, limits.saturated, factor, logarithmic, cost, least)
        return ends._replace(may_skip=type(problem) is PenalizedProblem)  # others build on theirs

    def resolution(self, problem: PenalizedProblem, score: Array) -> float:
        """Return the difference of scores that the solver's tolerance could explain."""
        return 1e-6 + 1e-9 * problem.loss.sample_size + 1e-12 * float(np.abs(score).min())

    def curve(self, problem: PenalizedProblem, fits: SolutionPath) -> Curve:
        """Score each fit."""
        size = sizes(problem, fits)
        score = self.score(problem, fits.loss, size)
        allowed = size <= max(self.max_size(problem), size.min())
        return Curve(score, allowed, self.resolution(problem, score))


@dataclass(frozen=True)
class AIC(Criterion):
    """Akaike's criterion, ``D + 2 k``."""

    names: ClassVar[tuple[str, ...]] = ("aic",)
    column: ClassVar[str] = "aic"

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return 2 for each coefficient."""
        return 2.0, 0.0


@dataclass(frozen=True)
class BIC(Criterion):
    """Schwarz's criterion, ``D + k log(n)``. For Cox models, n counts events."""

    names: ClassVar[tuple[str, ...]] = ("bic",)
    column: ClassVar[str] = "bic"

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return log(n) for each coefficient."""
        return math.log(problem.loss.effective_nobs), 0.0


@dataclass(frozen=True)
class GIC(Criterion):
    """The generalized information criterion, ``D + weight * k``.

    Parameters
    ----------
    weight : float
        The cost of one coefficient.
    """

    weight: float

    column: ClassVar[str] = "gic"

    def __post_init__(self) -> None:
        self._set("weight", number("GIC's weight", self.weight, lambda w: w >= 0, "at least 0"))

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print."""
        return f"GIC({self.weight:.3g})"

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return the weight for each coefficient."""
        return self.weight, 0.0


@dataclass(frozen=True)
class EBIC(Criterion):
    """The extended BIC, ``BIC + 2 gamma k' log(p)``, for k' of p candidate columns.

    Parameters
    ----------
    gamma : float or "auto"
        ``"auto"`` is ``clip(2 - log(n) / log(p), 0, 1)``: BIC up to ``sqrt(n)``
        candidates, and 1 from n on. For ridge, ``"auto"`` turns to GCV.
    """

    gamma: float | str = 1

    names: ClassVar[tuple[str, ...]] = ("ebic",)
    column: ClassVar[str] = "ebic"

    def __post_init__(self) -> None:
        if self.gamma != "auto":
            wanted = 'at least 0, or "auto"'
            self._set("gamma", number("EBIC's gamma", self.gamma, lambda g: g >= 0, wanted))

    def _gamma(self, problem: PenalizedProblem) -> float:
        if not isinstance(self.gamma, str):
            return self.gamma
        log_p = _log_candidates(problem)
        return min(max(2 - math.log(problem.loss.sample_size) / log_p, 0.0), 1.0) if log_p else 0.0

    def adapt(self, problem: PenalizedProblem) -> Rule:
        """Return GCV for an automatically tuned ridge, which drops no column."""
        return GCV() if self.gamma == "auto" and problem.is_ridge else self

    def describe(self, problem: PenalizedProblem) -> str:
        """Return the name to print, with the gamma in force."""
        gamma = self._gamma(problem)
        return f"EBIC({gamma:.2g})" if gamma else "BIC"

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return BIC's cost, and the cost of choosing among the candidates."""
        search = 2 * self._gamma(problem) * _log_candidates(problem) / problem.loss.width
        return math.log(problem.loss.effective_nobs), search


def _log_candidates(problem: PenalizedProblem) -> float:
    return math.log(max(problem.n_candidates // problem.loss.width, 1))


Rule.registry["auto"] = lambda: EBIC("auto")


@dataclass(frozen=True)
class Cp(Criterion):
    """Mallows' Cp, ``deviance / dispersion + 2 k - n``, with the pilot fit's dispersion."""

    names: ClassVar[tuple[str, ...]] = ("cp",)
    column: ClassVar[str] = "cp"
    needs_pilot: ClassVar[bool] = True

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return no cost in units of D, which Cp does not use."""
        return 0.0, 0.0

    def score(self, problem: PenalizedProblem, losses: Array, size: Array) -> Array:
        """Return Cp."""
        assert problem.pilot is not None
        loss, dispersion = problem.loss, problem.scale or problem.pilot.dispersion
        return (
            2 * loss.total * (losses + loss.floor) / dispersion
            + 2 * (size + loss.n_profiled)
            - loss.capacity
        )


@dataclass(frozen=True)
class GCV(Criterion):
    """Fan and Li's generalized cross-validation, ``(loss / n) / (1 - e / n)**2``."""

    names: ClassVar[tuple[str, ...]] = ("gcv",)
    column: ClassVar[str] = "gcv"
    logarithmic: ClassVar[bool] = True

    def costs(self, problem: PenalizedProblem) -> tuple[float, float]:
        """Return no cost in units of D, which GCV does not use."""
        return 0.0, 0.0

    def max_size(self, problem: PenalizedProblem) -> float:
        """Return the guard; a least squares ridge needs none."""
        return (
            math.inf
            if problem.is_ridge and problem.loss.is_quadratic
            else super().max_size(problem)
        )

    def score(self, problem: PenalizedProblem, losses: Array, size: Array) -> Array:
        """Return GCV for fits of these effective sizes."""
        left = 1 - (size + problem.loss.n_profiled) / problem.loss.capacity
        losses = np.maximum(losses, exact_loss(problem)) + problem.loss.floor
        if (
            problem.loss.shift_invariant
        ):  # minus the log partial likelihood itself, as in Zhang and Lu
            losses = problem.deviance(losses) / problem.deviance.factor
        return np.where(left > 1e-6, losses / np.maximum(left, 1e-6) ** 2, np.inf)

    def resolution(self, problem: PenalizedProblem, score: Array) -> float:
        """Return a share of the lowest score."""
        return 1e-9 * float(np.abs(score).min())

    def curve(self, problem: PenalizedProblem, fits: SolutionPath) -> Curve:
        """Score each fit."""
        effective = sizes(problem, fits, whole_penalty=True)
        score, size = (
            self.score(problem, fits.loss, effective),
            effective if problem.is_ridge else sizes(problem, fits),
        )
        allowed = size <= max(self.max_size(problem), size.min())
        return Curve(score, allowed, self.resolution(problem, score))

"""Information criteria and generalized cross-validation."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from penreg._options import number
from penreg._typing import Array
from penreg.solvers.linear import reduce_ridge
from penreg.solvers.path import SMALL, Fit, Fits, Limits
from penreg.tuning.base import Curve, Rule
from penreg.tuning.task import Task


def effective_size(task: Task, fit: Fit, whole_penalty: bool) -> float:
    """Return `tr((G + S)^-1 G)`, with S from the whole penalty or from its ridge part alone."""
    problem, kept = task.problem, np.flatnonzero(fit.coef)
    if not fit.lam > 0 or not (whole_penalty or task.has_ridge):
        return float(len(kept))
    if whole_penalty:
        shrink = task.slopes(fit, kept) / problem.sizes(fit.coef)[kept]
    else:
        shrink = fit.lam * task.rules(fit.shape)["ridge"][kept]
    if not shrink.any():
        return float(len(kept))
    if task.loss.is_quadratic and len(kept) <= problem.n:
        information = problem.gram_of(kept)
    else:
        eta = task.engine.predict(fit.coef)
        if task.reduced is not None:
            data, shrink = task.reduced[0], fit.lam * task.reduced[1]
        else:
            data, shrink, _ = reduce_ridge(problem.front(kept), shrink)
        information = task.loss.information(eta, data)
    matrix = information + np.diag(shrink + 1e-12 * information.diagonal() + 1e-300)
    return len(shrink) - float(np.linalg.inv(matrix).diagonal() @ shrink)


def sizes(task: Task, fits: Fits, whole_penalty: bool = False) -> Array:
    """Return each fit's k: its non-zero coefficients, or its effective degrees of freedom."""
    if not (whole_penalty or task.has_ridge):
        return fits.size.astype(float)
    p = task.problem.p
    return np.array([effective_size(task, fits.fit(i, p), whole_penalty) for i in range(len(fits))])


def deviances(task: Task, losses: Array | float) -> Array:
    """Return the criteria's D. Perfect fits, which differ by rounding alone, get the same."""
    return task.deviance(np.maximum(losses, exact_loss(task)))


def exact_loss(task: Task) -> float:
    """Return the loss below which a fit is perfect."""
    if not task.deviance.logarithmic:
        return -math.inf
    # Only least squares computes a small loss without cancellation.
    share = 1e-20 if task.loss.is_quadratic else 1e-13 if task.loss.is_smooth else 1e-9
    start = task.engine.start_loss
    return max(share * start, 1e-300) if math.isfinite(start) else 1e-300


@dataclass(frozen=True)
class Criterion(Rule):
    """Base of the rules that score a fit by its loss and its size."""

    pointwise: ClassVar[bool] = True
    #: The score falls to its bound with the loss, whatever the size.
    logarithmic: ClassVar[bool] = False

    def costs(self, task: Task) -> tuple[float, float]:
        """Return the cost of any coefficient, and the further cost of a penalized one."""
        raise NotImplementedError

    def score(self, task: Task, losses: Array, size: Array) -> Array:
        """Return the score of fits with these mean losses and sizes; it rises with both."""
        each, penalized = self.costs(task)
        chosen = np.maximum(size - len(task.forced), 0)
        return deviances(task, losses) + each * size + penalized * chosen

    def max_size(self, task: Task) -> float:
        """Return the guard against saturation, where D falls without bound."""
        n, p = task.loss.sample_size, task.n_candidates + len(task.forced)
        guard, events = math.inf, task.loss.effective_nobs
        if p - (task.problem.intercept is not None) >= n:
            guard = n // math.log(max(n, 3))
        unbounded = self.logarithmic or task.deviance.logarithmic or task.loss.saturates
        if p > 0.8 * events and unbounded and (guard == math.inf or events < n):
            guard = min(guard, events // 2)
        return max(guard, len(task.forced) + 1)

    def limits(self, task: Task, limits: Limits) -> Limits:
        """End past the guard, or where even the unpenalized loss could not pay for the size."""
        if task.has_ridge:
            return limits
        limits = limits._replace(max_size=min(limits.max_size, 1.1 * self.max_size(task) + 3))
        problem, cost = task.problem, sum(self.costs(task))
        factor, logarithmic, _ = task.deviance
        if not cost or problem.n * problem.p <= SMALL:
            return limits
        least = 0.0  # the loss of a perfect fit
        if 0 < len(task.usable) <= min(problem.n / 2, 1000):
            least = task.engine.least_loss(task.usable)
        least = math.log(max(least, exact_loss(task))) if logarithmic else least
        return Limits(limits.max_size, limits.saturated, factor, logarithmic, cost, least)

    def resolution(self, task: Task, score: Array) -> float:
        """Return the difference of scores that the solver's tolerance could explain."""
        return 1e-6 + 1e-9 * task.loss.sample_size + 1e-12 * float(np.abs(score).min())

    def curve(self, task: Task, fits: Fits, grid: Array) -> Curve:
        """Score each fit."""
        size = sizes(task, fits)
        score = self.score(task, fits.loss, size)
        allowed = size <= max(self.max_size(task), size.min())
        return Curve(score, allowed, self.resolution(task, score))


@dataclass(frozen=True)
class AIC(Criterion):
    """Akaike's criterion, ``D + 2 k``."""

    names: ClassVar[tuple[str, ...]] = ("aic",)
    column: ClassVar[str] = "aic"

    def costs(self, task: Task) -> tuple[float, float]:
        """Return 2 for each coefficient."""
        return 2.0, 0.0


@dataclass(frozen=True)
class BIC(Criterion):
    """Schwarz's criterion, ``D + k log(n)``. For Cox models, n counts events."""

    names: ClassVar[tuple[str, ...]] = ("bic",)
    column: ClassVar[str] = "bic"

    def costs(self, task: Task) -> tuple[float, float]:
        """Return log(n) for each coefficient."""
        return math.log(task.loss.effective_nobs), 0.0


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

    def describe(self, task: Task) -> str:
        """Return the name to print."""
        return f"GIC({self.weight:.3g})"

    def costs(self, task: Task) -> tuple[float, float]:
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

    def _gamma(self, task: Task) -> float:
        if not isinstance(self.gamma, str):
            return self.gamma
        log_p = math.log(max(task.n_candidates, 1))
        return min(max(2 - math.log(task.loss.sample_size) / log_p, 0.0), 1.0) if log_p else 0.0

    def adapt(self, task: Task) -> Rule:
        """Return GCV for an automatically tuned ridge, which drops no column."""
        return GCV() if self.gamma == "auto" and task.is_ridge else self

    def describe(self, task: Task) -> str:
        """Return the name to print, with the gamma in force."""
        gamma = self._gamma(task)
        return f"EBIC({gamma:.2g})" if gamma else "BIC"

    def costs(self, task: Task) -> tuple[float, float]:
        """Return BIC's cost, and the cost of choosing among the candidates."""
        search = 2 * self._gamma(task) * math.log(max(task.n_candidates, 1))
        return math.log(task.loss.effective_nobs), search


Rule.registry["auto"] = lambda: EBIC("auto")


@dataclass(frozen=True)
class Cp(Criterion):
    """Mallows' Cp, ``deviance / dispersion + 2 k - n``, with the pilot fit's dispersion."""

    names: ClassVar[tuple[str, ...]] = ("cp",)
    column: ClassVar[str] = "cp"

    def costs(self, task: Task) -> tuple[float, float]:
        """Return no cost in units of D, which Cp does not use."""
        return 0.0, 0.0

    def score(self, task: Task, losses: Array, size: Array) -> Array:
        """Return Cp."""
        dispersion = task.scale or task.pilot_dispersion()
        loss = task.loss
        return 2 * loss.total * (losses + loss.floor) / dispersion + 2 * size - loss.sample_size


@dataclass(frozen=True)
class GCV(Criterion):
    """Fan and Li's generalized cross-validation, ``(loss / n) / (1 - e / n)**2``."""

    names: ClassVar[tuple[str, ...]] = ("gcv",)
    column: ClassVar[str] = "gcv"
    logarithmic: ClassVar[bool] = True

    def costs(self, task: Task) -> tuple[float, float]:
        """Return no cost in units of D, which GCV does not use."""
        return 0.0, 0.0

    def max_size(self, task: Task) -> float:
        """Return the guard; a least squares ridge needs none."""
        return math.inf if task.is_ridge and task.loss.is_quadratic else super().max_size(task)

    def score(self, task: Task, losses: Array, size: Array) -> Array:
        """Return GCV for fits of these effective sizes."""
        left = 1 - size / task.loss.sample_size
        losses = np.maximum(losses, exact_loss(task)) + task.loss.floor
        if task.loss.shift_invariant:  # minus the log partial likelihood itself, as in Zhang and Lu
            losses = task.deviance(losses) / task.deviance.factor
        return np.where(left > 1e-6, losses / np.maximum(left, 1e-6) ** 2, np.inf)

    def resolution(self, task: Task, score: Array) -> float:
        """Return a share of the lowest score."""
        return 1e-9 * float(np.abs(score).min())

    def curve(self, task: Task, fits: Fits, grid: Array) -> Curve:
        """Score each fit."""
        effective = sizes(task, fits, whole_penalty=True)
        score, size = (
            self.score(task, fits.loss, effective),
            effective if task.is_ridge else sizes(task, fits),
        )
        allowed = size <= max(self.max_size(task), size.min())
        return Curve(score, allowed, self.resolution(task, score))

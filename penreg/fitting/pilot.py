"""The pilot fit, and what it fixes along a path: dispersion, alpha, scale and initial estimates."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.fitting.finite import firth_fit, runaway
from penreg.fitting.search import single, tune
from penreg.losses.base import Deviance
from penreg.losses.glm import GLMLoss
from penreg.losses.robust import RobustLoss
from penreg.penalties import TLP, Lasso, Ridge
from penreg.solvers.path import Solution
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.solvers.unpenalized import UnpenalizedFitter
from penreg.tuning.criteria import EBIC, exact_loss
from penreg.tuning.cross_validation import CV

_MOST_SELECTIONS = 8
_ILL_CONDITIONED = 1e6  # of the standardized information


def plain_lasso(fitter: UnpenalizedFitter, weights: Array) -> PenalizedProblem:
    """Return the standardized lasso on the same columns, which needs no pilot of its own."""
    loss = fitter.loss
    quasi = isinstance(loss, GLMLoss) and loss.quasi
    deviance = Deviance(loss.nobs, True, 0.0) if quasi else loss.deviance(None)
    weights = np.where((weights > 0) & (weights < math.inf), 1.0, weights)
    problem = PenalizedProblem(fitter, Lasso(), weights, deviance)
    problem.repeat = partial(_plain_lasso_on, loss.nuisance(), weights, fitter.design.groups)
    return problem


def _plain_lasso_on(
    nuisance: dict[str, Any], weights: Array, groups: Array | None, sample: Sample
) -> PenalizedProblem:
    design = StandardizedDesign(sample, weights, groups)
    fitter = UnpenalizedFitter(design, replace(design.loss, **nuisance))
    return plain_lasso(fitter, np.where(design.usable, weights, math.inf))


class Pilot:
    """The unpenalized fit, or a tuned lasso where p > n / 2 or none exists; made on first use."""

    def __init__(self, fitter: UnpenalizedFitter, weights: Array, unpenalized: bool) -> None:
        """With `unpenalized`, take that fit however many columns there are."""
        self.fitter, self.weights, self.unpenalized = fitter, weights, unpenalized
        #: The robust scale came out as zero, and a tiny one stands in.
        self.zero_scale = False

    @cached_property
    def problem(self) -> PenalizedProblem:
        """The plain lasso, which gives both kinds of pilot."""
        return plain_lasso(self.fitter, self.weights)

    @cached_property
    def fit(self) -> Solution:
        """The pilot fit."""
        problem = self.problem
        p = len(problem.usable) - (problem.design.intercept is not None)
        if self.unpenalized or p <= problem.loss.sample_size / 2 or not problem.n_penalized:
            mle = problem.mle
            if mle is not None and (self.unpenalized or mle.converged or not problem.n_penalized):
                return mle
        return tune(problem, EBIC("auto"), None).fit

    @cached_property
    def eta(self) -> Array:
        """The pilot's linear predictor."""
        return self.fitter.predict(self.fit.coef)

    @cached_property
    def dispersion(self) -> float:
        """The pilot's dispersion, kept positive when it fits exactly."""
        loss = self.fitter.loss
        found = loss.dispersion(self.eta, int(np.count_nonzero(self.fit.coef)))
        least = 2 * loss.total / loss.nobs * max(exact_loss(self.problem), 1e-300)
        return found if found > least else least

    def model_dispersion(self) -> float:
        """Return the dispersion that the model itself implies: 1 where it has none."""
        return self.dispersion if self.fitter.loss.needs_dispersion else 1.0

    def tau_unit(self, scale: float | None) -> float:
        """Return the noise level of a standardized coefficient, where coefficients have units."""
        loss = self.fitter.loss
        if isinstance(loss, RobustLoss):
            return loss.scale or 1.0
        if not loss.needs_dispersion:
            return 1.0
        eta = self.fitter.start_eta if loss.is_quadratic else self.eta
        weight = float(loss.curvature(eta).sum()) * loss.total / loss.nobs
        return math.sqrt((scale or self.dispersion) / weight)

    def initial(self, source: str) -> tuple[Array, str, Array]:
        """Return an adaptive penalty's initial estimate, its source, and any separated columns."""
        problem, separated = self.problem, np.empty(0, int)
        if source == "lasso" or (source == "auto" and problem.is_wide):
            sample = problem.design.sample.by_units()
            labels = sample.clusters
            units = int(sample.loss.nobs) if labels is None else len(np.unique(labels))
            return tune(problem, CV(min(10, max(units, 2))), None).fit.coef, "lasso", separated
        if source != "ridge":
            mle = problem.mle
            if source == "mle" and mle is None:
                raise ValueError(
                    'initial="mle" needs more rows than columns. Use initial="lasso" or "ridge".'
                )
            if mle is not None and source == "mle" and len(mle.separated):
                return firth_fit(problem, mle).coef, "firth", mle.separated
            if mle is not None and (source == "mle" or self._is_sound(mle)):
                return mle.coef, "mle", separated
        # A mild ridge: its prior carries as much information as one row for each column.
        lam = (
            float(problem.loss.curvature(problem.null_eta).sum())
            * len(problem.usable)
            / problem.loss.sample_size
        )
        return single(replace(problem, penalty=Ridge()), lam).fit.coef, "ridge", separated

    def _is_sound(self, mle: Solution) -> bool:
        """Whether the unpenalized fit is finite, well conditioned and not nearly separated."""
        if len(mle.aliased) or not mle.converged or len(runaway(self.problem, mle)[1]):
            return False
        values = np.linalg.eigvalsh(self.problem.design.gram_of(self.problem.usable))
        return not len(values) or bool(values[0] * _ILL_CONDITIONED > values[-1])


def fix_nuisance(design: StandardizedDesign, weights: Array, unpenalized: bool) -> Pilot:
    """Return a pilot whose loss has its alpha or robust scale estimated, if it lacked one."""
    loss = design.loss
    pilot_of = lambda loss: Pilot(UnpenalizedFitter(design, loss), weights, unpenalized)  # noqa: E731
    if isinstance(loss, RobustLoss) and loss.lacks_nuisance:
        lad = loss.as_lad()
        spread = lad.scale or 1.0
        for _ in range(2):  # the first scale sets LAD's tolerances, so it must be about right
            pilot = pilot_of(lad)
            scale = lad.residual_scale(pilot.eta, int(np.count_nonzero(pilot.fit.coef)))
            if not 0 < scale < 1e-3 * spread:
                break
            lad = replace(lad, scale=scale)
        pilot = pilot_of(replace(loss, scale=scale or 1e-6 * spread))
        pilot.zero_scale = scale == 0
        return pilot
    if isinstance(loss, GLMLoss) and loss.lacks_nuisance:
        loss = null = loss.with_best_alpha(np.full(design.n, loss.start()))
        for turn in range(100):
            pilot, alpha = pilot_of(loss), loss.shape or 0.0
            loss = loss.with_best_alpha(pilot.eta)
            # A tuned lasso jumps with alpha, so it cannot be iterated to a fixed point.
            if math.isclose(loss.shape or 0.0, alpha, rel_tol=1e-9) or (
                pilot.fit.lam and turn == 2
            ):
                break
        if not unpenalized and pilot.problem.n_penalized:
            # The pilot's alpha is too small and the null model's too large; either can stick.
            ends = (_alpha_of_selection(design, weights, start) for start in (loss, null))
            loss = min(ends, key=lambda end: end[0])[1]
    return pilot_of(loss)


def _alpha_of_selection(
    design: StandardizedDesign, weights: Array, loss: GLMLoss
) -> tuple[float, GLMLoss]:
    """Select by the default TLP and estimate alpha on those columns, in turns, until they stay.

    Returns that model's score, and the loss with its alpha.
    """
    seen: set[bytes] = set()
    rule = EBIC("auto")
    while True:
        problem = plain_lasso(UnpenalizedFitter(design, loss), weights)
        problem.penalty = TLP().with_default_tau(1.0)
        fit = tune(problem, rule, None).fit
        kept = np.flatnonzero(fit.coef)
        if kept.tobytes() in seen or len(seen) == _MOST_SELECTIONS:
            least = problem.fitter.unpenalized(kept).loss
            return float(rule.score(problem, np.array(least), np.array(len(kept)))), loss
        seen.add(kept.tobytes())
        for _ in range(100):
            fitter, alpha = UnpenalizedFitter(design, loss), loss.shape or 0.0
            loss = loss.with_best_alpha(fitter.predict(fitter.unpenalized(kept).coef))
            if math.isclose(loss.shape or 0.0, alpha, rel_tol=1e-9):
                break

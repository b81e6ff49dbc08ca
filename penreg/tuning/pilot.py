"""The pilot fit, and what it fixes along a path: dispersion, alpha, scale and initial estimates."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Deviance
from penreg.losses.glm import GLMLoss
from penreg.losses.robust import RobustLoss
from penreg.penalties import TLP, Lasso, Ridge
from penreg.solvers.engine import Engine
from penreg.solvers.path import Fit
from penreg.solvers.problem import Problem, Sample
from penreg.tuning.criteria import EBIC, exact_loss
from penreg.tuning.cross_validation import CV
from penreg.tuning.finite import firth_fit, runaway
from penreg.tuning.search import single, tune
from penreg.tuning.task import Task

_MOST_SELECTIONS = 8
_ILL_CONDITIONED = 1e6  # of the standardized information


def plain_lasso(engine: Engine, weights: Array) -> Task:
    """Return the standardized lasso on the same columns, which needs no pilot of its own."""
    loss = engine.loss
    quasi = isinstance(loss, GLMLoss) and loss.quasi
    deviance = Deviance(loss.nobs, True, 0.0) if quasi else loss.deviance(None)
    weights = np.where((weights > 0) & (weights < math.inf), 1.0, weights)
    task = Task(engine, Lasso(), weights, deviance)
    task.repeat = partial(_plain_lasso_on, loss.nuisance(), weights, engine.problem.groups)
    return task


def _plain_lasso_on(
    nuisance: dict[str, Any], weights: Array, groups: Array | None, sample: Sample
) -> Task:
    problem = Problem(sample, weights, groups)
    engine = Engine(problem, replace(problem.loss, **nuisance))
    return plain_lasso(engine, np.where(problem.usable, weights, math.inf))


class Pilot:
    """The unpenalized fit, or a tuned lasso where p > n / 2 or none exists; made on first use."""

    def __init__(self, engine: Engine, weights: Array, unpenalized: bool) -> None:
        """With `unpenalized`, take that fit however many columns there are."""
        self.engine, self.weights, self.unpenalized = engine, weights, unpenalized
        #: The robust scale came out as zero, and a tiny one stands in.
        self.zero_scale = False

    @cached_property
    def task(self) -> Task:
        """The plain lasso, which gives both kinds of pilot."""
        return plain_lasso(self.engine, self.weights)

    @cached_property
    def fit(self) -> Fit:
        """The pilot fit."""
        task = self.task
        p = len(task.usable) - (task.problem.intercept is not None)
        if self.unpenalized or p <= task.loss.sample_size / 2 or not task.n_penalized:
            mle = task.mle
            if mle is not None and (self.unpenalized or mle.converged or not task.n_penalized):
                return mle
        return tune(task, EBIC("auto"), None).fit

    @cached_property
    def eta(self) -> Array:
        """The pilot's linear predictor."""
        return self.engine.predict(self.fit.coef)

    @cached_property
    def dispersion(self) -> float:
        """The pilot's dispersion, kept positive when it fits exactly."""
        loss = self.engine.loss
        found = loss.dispersion(self.eta, int(np.count_nonzero(self.fit.coef)))
        least = 2 * loss.total / loss.nobs * max(exact_loss(self.task), 1e-300)
        return found if found > least else least

    def model_dispersion(self) -> float:
        """Return the dispersion that the model itself implies: 1 where it has none."""
        return self.dispersion if self.engine.loss.needs_dispersion else 1.0

    def tau_unit(self, scale: float | None) -> float:
        """Return the noise level of a standardized coefficient, where coefficients have units."""
        loss = self.engine.loss
        if isinstance(loss, RobustLoss):
            return loss.scale or 1.0
        if not loss.needs_dispersion:
            return 1.0
        eta = self.engine.start_eta if loss.is_quadratic else self.eta
        weight = float(loss.curvature(eta).sum()) * loss.total / loss.nobs
        return math.sqrt((scale or self.dispersion) / weight)

    def initial(self, source: str) -> tuple[Array, str, Array]:
        """Return an adaptive penalty's initial estimate, its source, and any separated columns."""
        task, separated = self.task, np.empty(0, int)
        if source == "lasso" or (source == "auto" and task.is_wide):
            sample = task.problem.sample.by_units()
            labels = sample.clusters
            units = int(sample.loss.nobs) if labels is None else len(np.unique(labels))
            return tune(task, CV(min(10, max(units, 2))), None).fit.coef, "lasso", separated
        if source != "ridge":
            mle = task.mle
            if source == "mle" and mle is None:
                raise ValueError(
                    'initial="mle" needs more rows than columns. Use initial="lasso" or "ridge".'
                )
            if mle is not None and source == "mle" and len(mle.separated):
                return firth_fit(task, mle).coef, "firth", mle.separated
            if mle is not None and (source == "mle" or self._is_sound(mle)):
                return mle.coef, "mle", separated
        # A mild ridge: its prior carries as much information as one row for each column.
        lam = (
            float(task.loss.curvature(task.null_eta).sum())
            * len(task.usable)
            / task.loss.sample_size
        )
        return single(replace(task, penalty=Ridge()), lam).fit.coef, "ridge", separated

    def _is_sound(self, mle: Fit) -> bool:
        """Whether the unpenalized fit is finite, well conditioned and not nearly separated."""
        if len(mle.aliased) or not mle.converged or len(runaway(self.task, mle)[1]):
            return False
        values = np.linalg.eigvalsh(self.task.problem.gram_of(self.task.usable))
        return not len(values) or bool(values[0] * _ILL_CONDITIONED > values[-1])


def fix_nuisance(problem: Problem, weights: Array, unpenalized: bool) -> Pilot:
    """Return a pilot whose loss has its alpha or robust scale estimated, if it lacked one."""
    loss = problem.loss
    pilot_of = lambda loss: Pilot(Engine(problem, loss), weights, unpenalized)  # noqa: E731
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
        loss = null = loss.with_best_alpha(np.full(problem.n, loss.start()))
        for turn in range(100):
            pilot, alpha = pilot_of(loss), loss.shape or 0.0
            loss = loss.with_best_alpha(pilot.eta)
            # A tuned lasso jumps with alpha, so it cannot be iterated to a fixed point.
            if math.isclose(loss.shape or 0.0, alpha, rel_tol=1e-9) or (
                pilot.fit.lam and turn == 2
            ):
                break
        if not unpenalized and pilot.task.n_penalized:
            # The pilot's alpha is too small and the null model's too large; either can stick.
            ends = (_alpha_of_selection(problem, weights, start) for start in (loss, null))
            loss = min(ends, key=lambda end: end[0])[1]
    return pilot_of(loss)


def _alpha_of_selection(problem: Problem, weights: Array, loss: GLMLoss) -> tuple[float, GLMLoss]:
    """Select by the default TLP and estimate alpha on those columns, in turns, until they stay.

    Returns that model's score, and the loss with its alpha.
    """
    seen: set[bytes] = set()
    rule = EBIC("auto")
    while True:
        task = plain_lasso(Engine(problem, loss), weights)
        task.penalty = TLP().with_default_tau(1.0)
        fit = tune(task, rule, None).fit
        kept = np.flatnonzero(fit.coef)
        if kept.tobytes() in seen or len(seen) == _MOST_SELECTIONS:
            least = task.engine.unpenalized(kept).loss
            return float(rule.score(task, np.array(least), np.array(len(kept)))), loss
        seen.add(kept.tobytes())
        for _ in range(100):
            engine, alpha = Engine(problem, loss), loss.shape or 0.0
            loss = loss.with_best_alpha(engine.predict(engine.unpenalized(kept).coef))
            if math.isclose(loss.shape or 0.0, alpha, rel_tol=1e-9):
                break

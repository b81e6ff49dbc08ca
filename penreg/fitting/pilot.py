"""The pilot fit, and what it fixes along a path: dispersion, alpha, scale and initial estimates."""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from penreg._typing import Array
from penreg.fitting.finite import firth_fit, runaway
from penreg.fitting.search import single, tune
from penreg.losses.base import Loss, PilotFit
from penreg.penalties import TLP, Lasso, Penalty, Ridge
from penreg.solvers.problem import PenalizedProblem, PilotValues
from penreg.solvers.solutions import Solution
from penreg.solvers.stacked import standardized
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.solvers.unpenalized import UnpenalizedFitter
from penreg.tuning.base import Rule
from penreg.tuning.criteria import EBIC, exact_loss
from penreg.tuning.cross_validation import CV

_MOST_SELECTIONS = 8
_ILL_CONDITIONED = 1e6  # of the standardized information


def plain_lasso(fitter: UnpenalizedFitter, weights: Array) -> PenalizedProblem:
    """Return the standardized lasso on the same columns, which needs no pilot of its own."""
    return PenalizedProblem(
        fitter, Lasso(), np.where((weights > 0) & (weights < math.inf), 1.0, weights)
    )


def _plain_lasso_on(
    nuisance: dict[str, Any], weights: Array, groups: Array | None, sample: Sample
) -> PenalizedProblem:
    design = standardized(sample, weights, groups)
    fitter = UnpenalizedFitter(design, replace(design.loss, **nuisance))
    return plain_lasso(fitter, np.where(design.usable, weights, math.inf))


class Pilot:
    """The unpenalized fit, or a tuned lasso where p > n / 2 or none exists; made on first use."""

    def __init__(self, fitter: UnpenalizedFitter, weights: Array, unpenalized: bool) -> None:
        """With `unpenalized`, take that fit however many columns there are."""
        self.fitter, self.weights, self.unpenalized = fitter, weights, unpenalized

    @cached_property
    def problem(self) -> PenalizedProblem:
        """The plain lasso, which gives both kinds of pilot."""
        return plain_lasso(self.fitter, self.weights)

    @cached_property
    def fit(self) -> Solution:
        """The pilot fit."""
        problem = self.problem
        p = len(problem.design.layout.slopes(problem.usable))
        if self.unpenalized or p <= problem.loss.capacity / 2 or not problem.n_penalized:
            vast = problem.design.is_vast(problem.usable) and not self.unpenalized
            if vast and not problem.loss.has_multipliers:
                mle: Solution | None = self.fitter.rough(problem.usable)
            else:
                mle = None if vast else problem.mle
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
        found = loss.dispersion(self.eta, self.fit.size)
        least = 2 * loss.total / loss.nobs * max(exact_loss(self.problem), 1e-300)
        return found if found > least else least

    def values(self, rule: Rule) -> PilotValues | None:
        """Return what `rule` needs of the pilot, if anything."""
        if not rule.needs_pilot:
            return None
        return PilotValues(
            self.dispersion if self.fitter.loss.needs_dispersion else 1.0, self.fit.size
        )

    def noise_level(self, scale: float | None) -> float:
        """Return the noise level of a standardized coefficient, where coefficients have units."""
        loss = self.fitter.loss
        if loss.noise_level is not None:
            return loss.noise_level
        if not loss.needs_dispersion:
            return 1.0
        eta = self.fitter.start_eta if loss.is_quadratic else self.eta
        weight = float(loss.curvature(eta).sum()) * loss.total / loss.nobs
        return math.sqrt((scale or self.dispersion) / weight)

    def initial(self, penalty: Penalty) -> dict[str, Any]:
        """Return the fields of a problem that hold an adaptive penalty's initial estimate."""
        source = getattr(penalty, "initial", "auto")
        if not isinstance(source, str):
            coef = self.fitter.design.standardize(np.array(source))
            return {"initial": coef, "initial_source": "given"}
        coef, source, separated = self._initial(source)
        alerts = {"initial separated": separated} if len(separated) else {}
        return {"initial": coef, "initial_source": source, "alerts": alerts}

    def _initial(self, source: str) -> tuple[Array, str, Array]:
        """Return an initial estimate, its source, and any separated columns."""
        problem, separated = self.problem, np.empty(0, int)
        if source == "lasso" or (source == "auto" and problem.is_wide):
            sample = problem.design.sample.by_units()
            labels = sample.clusters
            units = int(sample.loss.nobs) if labels is None else len(np.unique(labels))
            in_fold = partial(
                _plain_lasso_on, problem.loss.nuisance(), problem.weights, problem.design.groups
            )
            return (
                tune(problem, CV(min(10, max(units, 2))), None, in_fold=in_fold).fit.coef,
                "lasso",
                separated,
            )
        if source == "auto" and problem.design.is_vast(problem.usable):
            source = "ridge"  # the other's errors would need the Gram matrix of all columns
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
            / problem.loss.capacity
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

    def pilot_of(loss: Loss) -> Pilot:
        return Pilot(UnpenalizedFitter(design, loss), weights, unpenalized)

    def fit(loss: Loss) -> PilotFit:
        pilot = pilot_of(loss)
        return PilotFit(pilot.eta, pilot.fit.size, bool(pilot.fit.lam))

    if not design.loss.lacks_nuisance:
        return pilot_of(design.loss)
    selects = not unpenalized and ((weights > 0) & (weights < math.inf)).any()
    if design.loss.is_summed:  # each turn takes passes, so go straight for the selected model
        key = np.asarray(design.matrix).tobytes(), weights.tobytes(), selects
        own = partial(_selected_fit, design, weights) if selects else fit
        return pilot_of(cast(Any, design.loss).with_nuisance_of(key, own))
    loss = design.loss.with_nuisance(fit)
    if selects and loss.nuisance_follows_selection:
        # The pilot's alpha is too small and the null model's too large; either can stick.
        null = loss.reestimated(np.full(design.n, loss.start()))
        ends = (_nuisance_of_selection(design, weights, start) for start in (loss, null))
        loss = min(ends, key=lambda end: end[0])[1]
    return pilot_of(loss)


def _selection(
    design: StandardizedDesign, weights: Array, loss: Loss
) -> tuple[PenalizedProblem, Array]:
    """Return the default TLP's problem, and the columns that it selects."""
    lasso = plain_lasso(UnpenalizedFitter(design, loss), weights)
    problem = replace(lasso, penalty=TLP().in_unit(1.0))
    return problem, tune(problem, EBIC("auto"), None).fit.support


def _selected_fit(design: StandardizedDesign, weights: Array, loss: Loss) -> PilotFit:
    problem, kept = _selection(design, weights, loss)
    return PilotFit(problem.fitter.predict(problem.fitter.unpenalized(kept).coef), len(kept), True)


def _nuisance_of_selection(
    design: StandardizedDesign, weights: Array, loss: Loss
) -> tuple[float, Loss]:
    """Select by the default TLP and estimate alpha on those columns, in turns, until they stay.

    Returns that model's score, and the loss with its alpha.
    """
    seen: set[bytes] = set()
    rule = EBIC("auto")
    while True:
        problem, kept = _selection(design, weights, loss)
        if kept.tobytes() in seen or len(seen) == _MOST_SELECTIONS:
            least = problem.fitter.unpenalized(kept).loss
            return float(rule.score(problem, np.array(least), np.array(len(kept)))), loss
        seen.add(kept.tobytes())
        for _ in range(100):
            fitter, before = UnpenalizedFitter(design, loss), list(loss.nuisance().values())
            loss = loss.reestimated(fitter.predict(fitter.unpenalized(kept).coef))
            if np.allclose(list(loss.nuisance().values()), before, 1e-9, 0):
                break

"""The whole procedure from data to a chosen fit, which folds and replicates repeat."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.fitting import search
from penreg.fitting.finite import firth_fit, made_finite
from penreg.fitting.pilot import Pilot, fix_nuisance, plain_lasso
from penreg.fitting.search import Choice, SolvedGrid
from penreg.fitting.subsets import SubsetProblem, subset_problem
from penreg.losses.base import Deviance
from penreg.losses.glm import GLMLoss
from penreg.penalties import TLP, Lasso, Penalty
from penreg.solvers.methods import problem_class
from penreg.solvers.problem import N_LAM, PenalizedProblem, SolverOptions
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.solvers.unpenalized import UnpenalizedFitter
from penreg.tuning.base import Rule
from penreg.tuning.criteria import BIC
from penreg.tuning.screening import Screen
from penreg.tuning.stepwise import ONLY_STEPWISE, PValue


@dataclass(frozen=True, eq=False)
class FitOptions:
    """What to do with a sample: the arguments of a fit, checked and in terms of arrays."""

    penalty: Penalty
    rule: Rule
    #: A multiplier of lam for each column: 0 keeps it in, and infinity keeps it out.
    weights: Array
    #: Falling values, or None for the default grid.
    lams: Array | None = None
    groups: Array | None = None
    screen: Screen | None = None
    scale: float | str | None = None
    controls: SolverOptions = field(default_factory=SolverOptions)
    #: The kind of subset search that takes the penalty's place, if any.
    search: str | None = None
    #: Of the default grid: its length, and its last value over its first.
    n_lam: int = N_LAM
    lam_min_ratio: float | None = None
    #: End with an unpenalized fit of the selected columns.
    refit: bool = False
    #: Give Firth's estimates, whether or not the others are finite.
    firth: bool = False

    @property
    def is_unpenalized(self) -> bool:
        """Whether the only lam is 0."""
        return self.lams is not None and not self.lams.any()

    @property
    def label(self) -> str:
        """The penalty or the search, in words."""
        return "subset search" if self.search else self.penalty.label

    def on_columns(self, kept: Array) -> "FitOptions":
        """Return the recipe of the unpenalized fit of these columns."""
        weights = np.full(len(self.weights), math.inf)
        weights[kept] = np.where(self.weights[kept] == 0, 0.0, 1.0)
        controls = SolverOptions(n_jobs=self.controls.n_jobs)
        return FitOptions(
            self.penalty,
            BIC(),
            weights,
            np.zeros(1),
            None,
            None,
            self.scale,
            controls,
            firth=self.firth,
        )


def prepare(sample: Sample, options: FitOptions) -> PenalizedProblem:
    """Standardize and screen, and fix what must stay fixed along the path."""
    if options.scale is not None:
        scaled, dispersion = sample.loss.with_scale(options.scale)
        sample, options = replace(sample, loss=scaled), replace(options, scale=dispersion)
    design = StandardizedDesign(sample, options.weights, options.groups)
    weights, screened_from = np.where(design.usable, options.weights, math.inf), None
    if options.screen is not None:
        weights, screened_from = _screen(design, weights, options.screen)
    pilot = fix_nuisance(design, weights, options.is_unpenalized)
    loss, scale, penalty = pilot.fitter.loss, options.scale, options.penalty
    if isinstance(scale, str) or (scale is None and isinstance(loss, GLMLoss) and loss.quasi):
        scale = pilot.dispersion
    if options.is_unpenalized or options.search:
        penalty = Lasso()
    elif isinstance(penalty, TLP) and penalty.tau is None:
        penalty = penalty.with_default_tau(pilot.tau_unit(scale))
    kind = problem_class(penalty, options.controls.method)
    problem = kind(pilot.fitter, penalty, weights, loss.deviance(scale), options.controls, scale)
    if options.search:
        problem = subset_problem(
            problem, options.search, options.rule, partial(_relax, problem, pilot)
        )
    problem.known_scale, problem.screened_from = isinstance(options.scale, float), screened_from
    problem.pilot_dispersion, problem.pilot_fit = pilot.model_dispersion, lambda: pilot.fit
    # Folds keep the full data's shapes and nuisance values, so that their losses compare.
    fixed = replace(
        options,
        penalty=penalty,
        scale=scale,
        controls=options.controls._replace(n_jobs=1, progress=False),
    )
    problem.repeat = partial(_prepare_fold, fixed, loss.nuisance())
    if pilot.zero_scale:
        problem.alerts["zero scale"] = None
        # Beside an exact fit, LAD's log(loss) would see nothing but the outliers.
        problem.deviance = Deviance(2 * loss.nobs / loss.nuisance()["scale"] ** 2, False, 0.0)
    if penalty.adaptive:
        _set_initial(problem, pilot)
    return problem


def _relax(problem: PenalizedProblem, pilot: Pilot) -> PenalizedProblem:
    """Return the task under the default TLP, from whose path a swap search starts."""
    penalty = TLP().with_default_tau(pilot.tau_unit(problem.scale))
    # A start needs only its columns right, and nearly separated fits are slow to converge.
    controls = SolverOptions(maxiter=10)
    return PenalizedProblem(
        problem.fitter, penalty, problem.weights, problem.deviance, controls, problem.scale
    )


def _prepare_fold(
    options: FitOptions, nuisance: dict[str, Any], sample: Sample
) -> PenalizedProblem:
    return prepare(replace(sample, loss=replace(sample.loss, **nuisance)), options)


def _screen(design: StandardizedDesign, weights: Array, screen: Screen) -> tuple[Array, int | None]:
    """Return the weights after screening, and the count before it if any column was lost."""
    forced_only = np.where(weights == 0, 0.0, math.inf)
    loss = fix_nuisance(design, forced_only, unpenalized=True).fitter.loss
    problem = plain_lasso(UnpenalizedFitter(design, loss), weights)
    screened = np.where(screen.survivors(problem), weights, math.inf)
    return screened, None if np.array_equal(screened, weights) else problem.n_penalized


def _set_initial(problem: PenalizedProblem, pilot: Pilot) -> None:
    source = getattr(problem.penalty, "initial", "auto")
    if isinstance(source, str):
        problem.initial, problem.initial_source, separated = pilot.initial(source)
        if len(separated):
            problem.alerts["initial separated"] = separated
    else:
        problem.initial = problem.design.standardize_slopes(np.array(source))
        problem.initial_source = "given"


def run(sample: Sample, options: FitOptions, finite: bool = True) -> Choice:
    """Fit, and tune whatever the recipe leaves open. With `finite`, mend a fit that runs away."""
    if isinstance(options.rule, PValue) and options.search in (None, "best"):
        raise ValueError(ONLY_STEPWISE)
    problem, lams = prepare(sample, options), options.lams
    if isinstance(problem, SubsetProblem):
        choice = problem.choose()
    elif lams is not None and len(lams) * len(problem.penalty.shapes) == 1:
        choice = search.single(problem, float(lams[0]))
    else:
        choice = search.tune(problem, options.rule, lams, options.n_lam, options.lam_min_ratio)
    if options.refit:
        return run(sample, options.on_columns(problem.design.kept(choice.fit.coef)), finite)
    if options.firth:
        choice.fit = firth_fit(problem, replace(choice.fit, separated=np.empty(0, int)))
    elif finite:
        choice.fit = made_finite(problem, choice.fit)
    return choice


def whole_path(sample: Sample, options: FitOptions) -> SolvedGrid:
    """Solve the recipe's grid, and choose nothing."""
    if options.search:  # the rule steers the search, and says how far its path goes
        solved = run(sample, replace(options, refit=False, firth=False), finite=False).solved
        assert solved is not None
        return solved.completed()
    problem, default = prepare(sample, options), options.lams is None
    grid = (
        problem.grid(options.n_lam, options.lam_min_ratio)
        if options.lams is None
        else problem.given_grid(options.lams)
    )
    return SolvedGrid(problem, search.solve_grid(problem, grid, default), grid, default)

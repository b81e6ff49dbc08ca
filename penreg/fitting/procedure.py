"""The whole procedure from data to a chosen fit, which folds and replicates repeat."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from penreg._typing import Array
from penreg.fitting import search
from penreg.fitting.finite import firth_fit, made_finite
from penreg.fitting.folds import InFold
from penreg.fitting.hierarchy import HierarchicalProblem, Hierarchy
from penreg.fitting.options import FitOptions
from penreg.fitting.pilot import fix_nuisance, plain_lasso
from penreg.fitting.search import Choice, SolvedGrid
from penreg.fitting.subsets import BestSubset, Stepwise, SubsetProblem
from penreg.penalties import Lasso, RelaxedLasso
from penreg.solvers.methods.problems import problem_class
from penreg.solvers.methods.relaxed import RelaxedProblem
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.stacked import standardized
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.tuning import Screen
from penreg.tuning.base import Rule
from penreg.tuning.stepwise import ONLY_STEPWISE, PValue


class Procedure:
    """One sample under one set of options, with its pilot and its problem."""

    #: The fit, once `run` or `select` has chosen it.
    choice: Choice

    def __init__(self, sample: Sample, options: FitOptions) -> None:
        """Standardize and screen, and fix what must stay fixed along the path."""
        scale = options.scale
        if scale is not None:
            scaled, scale = sample.loss.with_scale(scale)
            sample = replace(sample, loss=scaled)
        design, known = (
            standardized(sample, options.weights, options.groups, options.bounds),
            isinstance(scale, float),
        )
        hierarchy = Hierarchy(design) if options.hierarchy and sample.margins else None
        weights = hierarchy.consistent(options.weights) if hierarchy else options.weights
        weights, screened_from = np.where(design.usable, weights, math.inf), None
        if options.screen is not None:
            weights, screened_from = _screen(design, weights, options.screen, hierarchy)
        self.pilot = pilot = fix_nuisance(design, weights, options.is_unpenalized)
        if isinstance(scale, str) or (scale is None and pilot.fitter.loss.quasi):
            scale = pilot.dispersion
        penalty = Lasso() if options.is_unpenalized or options.search else options.penalty
        if penalty.lacks_shape:
            penalty = penalty.in_unit(pilot.noise_level(scale))
        #: The options, with the pilot's values in place of those left open.
        self.options = replace(options, penalty=penalty, scale=scale)
        parts = (pilot.fitter, penalty, weights, options.controls, scale, known)
        more: dict[str, Any] = {"screened_from": screened_from, "pilot": pilot.values(options.rule)}
        most = math.inf if options.max_size is None else options.max_size
        more |= {"box": design.box, "most": most * design.loss.width + len(design.layout.constants)}
        self.problem: PenalizedProblem
        if options.search:
            kind = BestSubset if options.search == "best" else Stepwise
            more |= {"rule": options.rule, "search": options.search, "hierarchy": hierarchy}
            self.problem = kind(*parts, **more, guide=pilot)
        else:
            more |= pilot.initial(penalty) if penalty.adaptive else {}
            self.problem = problem_class(penalty, options.controls.method)(*parts, **more)
            if hierarchy and not (options.is_unpenalized or self.problem.is_ridge):
                self.problem = HierarchicalProblem(*parts, **more, hierarchy=hierarchy)
            if isinstance(penalty, RelaxedLasso):
                lasso = replace(self.problem, penalty=Lasso())
                self.problem = RelaxedProblem(*parts, **more, lasso=lasso, alerts=lasso.alerts)

    @property
    def in_fold(self) -> InFold:
        """Folds keep the full data's shapes and nuisance values, so that their losses compare."""
        return partial(
            _in_fold, replace(self.options.serial(), max_size=None), self.problem.loss.nuisance()
        )

    def _tune(self) -> Choice:
        problem, options, lams = self.problem, self.options, self.options.lams
        if isinstance(problem, SubsetProblem):
            return problem.choose(self.in_fold)
        if lams is not None and len(lams) * len(problem.penalty.shapes) == 1:
            return search.single(problem, float(lams[0]))
        grid = (lams, options.n_lam, options.lam_min_ratio)
        return search.tune(problem, options.rule, *grid, in_fold=self.in_fold)

    def select(self, solved: SolvedGrid, rule: Rule) -> Self:
        """Return this procedure with the fit that `rule` chooses from one of its paths."""
        twin = copy.copy(self)
        # Choosing refines a fit and may raise alerts; neither belongs to the path.
        twin.problem = solved.problem.copy(self.pilot.values(rule))
        solved = replace(
            solved, problem=twin.problem, fits=solved.fits.select(np.arange(len(solved.fits)))
        )
        rule = rule.adapt(twin.problem)
        twin.choice = search.select(solved, rule, solved.score(rule, self.in_fold))
        twin.choice.fit = made_finite(twin.problem, twin.choice.fit)
        return twin


def _in_fold(options: FitOptions, nuisance: dict[str, Any], sample: Sample) -> PenalizedProblem:
    return Procedure(replace(sample, loss=replace(sample.loss, **nuisance)), options).problem


def _screen(
    design: StandardizedDesign, weights: Array, screen: Screen, hierarchy: Hierarchy | None
) -> tuple[Array, int | None]:
    """Return the weights after screening, and the count before it if any column was lost."""
    forced_only = np.where(weights == 0, 0.0, math.inf)
    problem = plain_lasso(fix_nuisance(design, forced_only, unpenalized=True).fitter, weights)
    survivors = screen.survivors(problem)
    survivors = survivors | hierarchy.margins_of(survivors) if hierarchy else survivors
    screened = np.where(survivors, weights, math.inf)
    return screened, None if np.array_equal(screened, weights) else problem.n_penalized


def run(sample: Sample, options: FitOptions, finite: bool = True) -> Procedure:
    """Fit, and tune whatever the options leave open. With `finite`, mend a fit that runs away."""
    if isinstance(options.rule, PValue) and options.search in (None, "best"):
        raise ValueError(ONLY_STEPWISE)
    procedure = Procedure(sample, options)
    problem, choice = procedure.problem, procedure._tune()
    if options.refit:
        return run(sample, options.on_columns(problem.design.layout.kept(choice.fit)), finite)
    if options.firth:
        choice.fit = firth_fit(problem, replace(choice.fit, separated=np.empty(0, int)))
    elif finite:
        choice.fit = made_finite(problem, choice.fit)
    procedure.choice = choice
    return procedure


def whole_path(sample: Sample, options: FitOptions) -> tuple[Procedure, SolvedGrid]:
    """Solve the options' grid, and choose nothing."""
    if options.search:  # the rule steers the search, and says how far its path goes
        procedure = run(sample, replace(options, refit=False, firth=False), finite=False)
        assert procedure.choice.solved is not None
        return procedure, procedure.choice.solved.completed()
    procedure, lams = Procedure(sample, options), options.lams
    problem, default = procedure.problem, lams is None
    grid = (
        problem.grid(options.n_lam, options.lam_min_ratio)
        if lams is None
        else problem.given_grid(lams)
    )
    return procedure, SolvedGrid(problem, search.solve_grid(problem, grid, default), grid, default)

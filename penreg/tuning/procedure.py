"""The whole procedure from data to a chosen fit, which folds and replicates repeat."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from penreg._typing import Array
from penreg.losses.base import Deviance
from penreg.losses.glm import GLMLoss
from penreg.penalties import TLP, Lasso, Penalty
from penreg.solvers.engine import Engine
from penreg.solvers.problem import Problem, Sample
from penreg.tuning import search
from penreg.tuning.base import Rule
from penreg.tuning.criteria import BIC
from penreg.tuning.finite import firth_fit, made_finite
from penreg.tuning.methods import task_class
from penreg.tuning.pilot import Pilot, fix_nuisance, plain_lasso
from penreg.tuning.screening import Screen
from penreg.tuning.search import Choice, Solved
from penreg.tuning.stepwise import ONLY_STEPWISE, PValue
from penreg.tuning.subsets import SubsetTask, subset_task
from penreg.tuning.task import N_LAM, Controls, Task


@dataclass(frozen=True, eq=False)
class Recipe:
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
    controls: Controls = field(default_factory=Controls)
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

    def on_columns(self, kept: Array) -> "Recipe":
        """Return the recipe of the unpenalized fit of these columns."""
        weights = np.full(len(self.weights), math.inf)
        weights[kept] = np.where(self.weights[kept] == 0, 0.0, 1.0)
        controls = Controls(n_jobs=self.controls.n_jobs)
        return Recipe(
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


def prepare(sample: Sample, recipe: Recipe) -> Task:
    """Standardize and screen, and fix what must stay fixed along the path."""
    if recipe.scale is not None:
        scaled, dispersion = sample.loss.with_scale(recipe.scale)
        sample, recipe = replace(sample, loss=scaled), replace(recipe, scale=dispersion)
    problem = Problem(sample, recipe.weights, recipe.groups)
    weights, screened_from = np.where(problem.usable, recipe.weights, math.inf), None
    if recipe.screen is not None:
        weights, screened_from = _screen(problem, weights, recipe.screen)
    pilot = fix_nuisance(problem, weights, recipe.is_unpenalized)
    loss, scale, penalty = pilot.engine.loss, recipe.scale, recipe.penalty
    if isinstance(scale, str) or (scale is None and isinstance(loss, GLMLoss) and loss.quasi):
        scale = pilot.dispersion
    if recipe.is_unpenalized or recipe.search:
        penalty = Lasso()
    elif isinstance(penalty, TLP) and penalty.tau is None:
        penalty = penalty.with_default_tau(pilot.tau_unit(scale))
    kind = task_class(penalty, recipe.controls.method)
    task = kind(pilot.engine, penalty, weights, loss.deviance(scale), recipe.controls, scale)
    if recipe.search:
        task = subset_task(task, recipe.search, recipe.rule, partial(_relax, task, pilot))
    task.known_scale, task.screened_from = isinstance(recipe.scale, float), screened_from
    task.pilot_dispersion, task.pilot_fit = pilot.model_dispersion, lambda: pilot.fit
    # Folds keep the full data's shapes and nuisance values, so that their losses compare.
    fixed = replace(
        recipe,
        penalty=penalty,
        scale=scale,
        controls=recipe.controls._replace(n_jobs=1, progress=False),
    )
    task.repeat = partial(_prepare_fold, fixed, loss.nuisance())
    if pilot.zero_scale:
        task.alerts["zero scale"] = None
        # Beside an exact fit, LAD's log(loss) would see nothing but the outliers.
        task.deviance = Deviance(2 * loss.nobs / loss.nuisance()["scale"] ** 2, False, 0.0)
    if penalty.adaptive:
        _set_initial(task, pilot)
    return task


def _relax(task: Task, pilot: Pilot) -> Task:
    """Return the task under the default TLP, from whose path a swap search starts."""
    penalty = TLP().with_default_tau(pilot.tau_unit(task.scale))
    # A start needs only its columns right, and nearly separated fits are slow to converge.
    controls = Controls(maxiter=10)
    return Task(task.engine, penalty, task.weights, task.deviance, controls, task.scale)


def _prepare_fold(recipe: Recipe, nuisance: dict[str, Any], sample: Sample) -> Task:
    return prepare(replace(sample, loss=replace(sample.loss, **nuisance)), recipe)


def _screen(problem: Problem, weights: Array, screen: Screen) -> tuple[Array, int | None]:
    """Return the weights after screening, and the count before it if any column was lost."""
    forced_only = np.where(weights == 0, 0.0, math.inf)
    loss = fix_nuisance(problem, forced_only, unpenalized=True).engine.loss
    task = plain_lasso(Engine(problem, loss), weights)
    screened = np.where(screen.survivors(task), weights, math.inf)
    return screened, None if np.array_equal(screened, weights) else task.n_penalized


def _set_initial(task: Task, pilot: Pilot) -> None:
    source = getattr(task.penalty, "initial", "auto")
    if isinstance(source, str):
        task.initial, task.initial_source, separated = pilot.initial(source)
        if len(separated):
            task.alerts["initial separated"] = separated
    else:
        task.initial = task.problem.standardize_slopes(np.array(source))
        task.initial_source = "given"


def run(sample: Sample, recipe: Recipe, finite: bool = True) -> Choice:
    """Fit, and tune whatever the recipe leaves open. With `finite`, mend a fit that runs away."""
    if isinstance(recipe.rule, PValue) and recipe.search in (None, "best"):
        raise ValueError(ONLY_STEPWISE)
    task, lams = prepare(sample, recipe), recipe.lams
    if isinstance(task, SubsetTask):
        choice = task.choose()
    elif lams is not None and len(lams) * len(task.penalty.shapes) == 1:
        choice = search.single(task, float(lams[0]))
    else:
        choice = search.tune(task, recipe.rule, lams, recipe.n_lam, recipe.lam_min_ratio)
    if recipe.refit:
        return run(sample, recipe.on_columns(task.problem.kept(choice.fit.coef)), finite)
    if recipe.firth:
        choice.fit = firth_fit(task, replace(choice.fit, separated=np.empty(0, int)))
    elif finite:
        choice.fit = made_finite(task, choice.fit)
    return choice


def whole_path(sample: Sample, recipe: Recipe) -> Solved:
    """Solve the recipe's grid, and choose nothing."""
    if recipe.search:  # the rule steers the search, and says how far its path goes
        solved = run(sample, replace(recipe, refit=False, firth=False), finite=False).solved
        assert solved is not None
        return solved.completed()
    task, default = prepare(sample, recipe), recipe.lams is None
    grid = (
        task.grid(recipe.n_lam, recipe.lam_min_ratio)
        if recipe.lams is None
        else task.given_grid(recipe.lams)
    )
    return Solved(task, search.solve_grid(task, grid, default), grid, default)

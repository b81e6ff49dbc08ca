"""The whole procedure from data to a chosen fit, which folds and replicates repeat."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from penreg._typing import Array
from penreg.losses.glm import GLMLoss
from penreg.penalties import TLP, Penalty
from penreg.solvers.engine import Engine
from penreg.solvers.problem import Problem, Sample
from penreg.tuning import search
from penreg.tuning.base import Rule
from penreg.tuning.pilot import Pilot, fix_nuisance, plain_lasso
from penreg.tuning.screening import Screen
from penreg.tuning.search import Choice
from penreg.tuning.task import Controls, Task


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

    @property
    def is_unpenalized(self) -> bool:
        """Whether the only lam is 0."""
        return self.lams is not None and not self.lams.any()


def prepare(sample: Sample, recipe: Recipe) -> Task:
    """Standardize and screen, and fix what must stay fixed along the path."""
    problem = Problem(sample, recipe.weights, recipe.groups)
    weights, screened_from = np.where(problem.usable, recipe.weights, math.inf), None
    if recipe.screen is not None:
        weights, screened_from = _screen(problem, weights, recipe.screen)
    pilot = fix_nuisance(problem, weights, recipe.is_unpenalized)
    loss, scale, penalty = pilot.engine.loss, recipe.scale, recipe.penalty
    if isinstance(scale, str) or (scale is None and isinstance(loss, GLMLoss) and loss.quasi):
        scale = pilot.dispersion
    if isinstance(penalty, TLP) and penalty.tau is None and not recipe.is_unpenalized:
        penalty = penalty.with_default_tau(pilot.tau_unit(scale))
    task = Task(pilot.engine, penalty, weights, loss.deviance(scale), recipe.controls, scale)
    task.known_scale, task.screened_from = isinstance(recipe.scale, float), screened_from
    task.pilot_dispersion, task.pilot_fit = pilot.model_dispersion, lambda: pilot.fit
    # Folds keep the full data's shapes and nuisance values, so that their losses compare.
    fixed = replace(recipe, penalty=penalty, scale=scale, controls=recipe.controls._replace(n_jobs=1, progress=False))
    task.repeat = partial(_prepare_fold, fixed, loss.nuisance())
    if pilot.zero_scale:
        task.alerts["zero scale"] = None
    if penalty.adaptive and not recipe.is_unpenalized:
        _set_initial(task, pilot)
    return task


def _prepare_fold(recipe: Recipe, nuisance: dict[str, float | None], sample: Sample) -> Task:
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
        task.initial, task.initial_source = task.problem.standardize_slopes(np.array(source)), "given"


def run(sample: Sample, recipe: Recipe) -> Choice:
    """Fit, and tune whatever the recipe leaves open."""
    task, lams = prepare(sample, recipe), recipe.lams
    if recipe.is_unpenalized or (lams is not None and len(lams) * len(task.penalty.shapes) == 1):
        assert lams is not None
        return search.single(task, float(lams[0]))
    return search.tune(task, recipe.rule, lams)

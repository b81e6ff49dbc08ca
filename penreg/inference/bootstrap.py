"""Repeat a whole procedure on resampled data."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.solvers.problem import Sample
from penreg.tuning import CV
from penreg.tuning.procedure import Recipe, run

KINDS = ("pairs", "parametric", "residual")


class Replicate(NamedTuple):
    """One replicate's kept columns and their estimates, and what went wrong, if anything."""

    columns: Array
    params: Array
    failure: str | None = None


@dataclass(frozen=True, eq=False)
class Experiment:
    """How to make and fit a replicate. It travels to the workers, so it holds arrays only."""

    sample: Sample
    recipe: Recipe
    kind: str
    #: The fitted model: its columns, linear predictor, size, dispersion, and alpha or scale.
    kept: Array
    eta: Array
    size: float
    dispersion: float
    nuisance: dict[str, Any]

    def draw(self, rng: np.random.Generator) -> tuple[Sample, Recipe]:
        """Return a new sample, and the recipe with any fold labels following its rows."""
        sample, loss = self.sample, self.sample.loss
        if self.kind == "pairs":
            rows, counts = _resample(sample, rng)
            # Copies of a row share a fold, or cross-validation would test on its training rows.
            units = rows if sample.clusters is None and counts is None else None
            drawn = sample.take(rows, counts)
            drawn.clusters = drawn.clusters if units is None else units
            return drawn, self._following(rows)
        rows = np.arange(len(loss.y))
        if loss.counts is not None:
            if (loss.counts % 1).any():
                raise ValueError(f'kind="{self.kind}" needs whole freq_weights. Use kind="pairs".')
            rows = np.repeat(rows, loss.counts.astype(np.int64))
            sample = sample.take(rows, np.ones(len(rows)))
        fitted, eta = replace(sample.loss, **self.nuisance), self.eta[rows]
        if self.kind == "parametric":
            new = fitted.simulate(eta, self.dispersion, rng)
        else:
            errors = fitted.residuals(eta)
            if fitted.corrects_small_samples:  # least squares residuals are too small
                errors = (errors - errors.mean()) * math.sqrt(
                    len(eta) / max(len(eta) - self.size, 1)
                )
            new = fitted.with_residuals(eta, rng.choice(errors, len(errors)))
        return replace(sample, loss=replace(new, **loss.nuisance())), self._following(rows)

    def _following(self, rows: Array) -> Recipe:
        rule = self.recipe.rule
        if isinstance(rule, CV) and not isinstance(rule.folds, int):
            return replace(self.recipe, rule=replace(rule, folds=np.asarray(rule.folds)[rows]))
        return self.recipe

    def __call__(self, seed: np.random.SeedSequence) -> Replicate:
        """Make and fit one replicate."""
        sample, recipe = self.draw(np.random.default_rng(seed))
        failure = sample.loss.problem()
        if failure is None:
            try:
                choice = run(sample, recipe)
            except ValueError as error:  # such as too few rows of a class for the folds
                failure = str(error)
            else:
                problem, fit = choice.task.problem, choice.fit
                kept = problem.kept(fit.coef)
                lost = [*problem.constant, *problem.redundant, *fit.aliased, *dict(problem.copies)]
                if len(fit.separated):
                    failure = "separation"
                elif lost and np.isin(self.kept, lost).any():  # its 0 would be no estimate
                    failure = "a selected column being constant or collinear in the resample"
                elif not (fit.converged or recipe.controls.is_k_step):
                    failure = "no convergence"
                return Replicate(kept, problem.params(fit.coef)[kept], failure)
        return Replicate(np.empty(0, int), np.empty(0), failure)


def _resample(sample: Sample, rng: np.random.Generator) -> tuple[Array, Array | None]:
    """Draw clusters, observations or rows; return the rows, and any frequencies of theirs."""
    n, counts = len(sample.loss.y), sample.loss.counts
    if sample.clusters is not None:
        total = sample.clusters.max() + 1
        times = np.bincount(rng.integers(total, size=total), minlength=total)
        return np.repeat(np.arange(n), times[sample.clusters]), None
    if counts is None:
        return rng.integers(n, size=n), None
    drawn = rng.multinomial(max(round(counts.sum()), 1), counts / counts.sum())
    return np.flatnonzero(drawn), drawn[drawn > 0].astype(float)


def replicate(
    experiment: Experiment, reps: int, seed: int, n_jobs: int | None, progress: bool | None
) -> list[Replicate]:
    """Run the replicates. Each has its own random stream, so `n_jobs` changes nothing."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    experiment.draw(np.random.default_rng(seed))  # a kind that has no meaning here fails at once
    return run_all(experiment, seeds, n_jobs, "bootstrap", progress)

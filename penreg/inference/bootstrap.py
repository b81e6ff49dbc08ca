"""Repeat a whole procedure on resampled data."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import run
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.tuning import CV

KINDS = ("pairs", "parametric", "residual")


class Replicate(NamedTuple):
    """One replicate's kept columns and their estimates, and what went wrong, if anything."""

    columns: Array
    params: Array
    failure: str | None = None
    #: Selected columns of which the resample says nothing, such as a level that it lacks.
    lost: Array = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class BootstrapPlan:
    """How to make and fit a replicate. It travels to the workers, so it holds arrays only."""

    sample: Sample
    options: FitOptions
    kind: str
    #: The fitted model: its columns, linear predictor, size, dispersion, and alpha or scale.
    kept: Array
    eta: Array
    size: float
    dispersion: float
    nuisance: dict[str, Any]
    #: The fit has Firth's estimates, so a replicate that separates gets them too.
    firth: bool = False
    overdispersed: bool = False

    def draw(self, rng: np.random.Generator) -> tuple[Sample, FitOptions]:
        """Return a new sample, and the options with any fold labels following its rows."""
        sample, loss = self.sample, self.sample.loss
        if self.kind == "pairs":
            rows, drawn = _resample(sample, rng)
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

    def by_units(self) -> "BootstrapPlan":
        """Return this plan on the independent units, which pairs must resample."""
        by_trial = not self.overdispersed and self.options.scale is None
        rows = self.sample.loss.units(self.sample.clusters, by_trial).rows
        options = self.options if rows is None else self._following(rows)
        return replace(self, sample=self.sample.by_units(by_trial), options=options)

    def _following(self, rows: Array) -> FitOptions:
        rule = self.options.rule
        if isinstance(rule, CV) and not isinstance(rule.folds, int):
            return replace(self.options, rule=replace(rule, folds=np.asarray(rule.folds)[rows]))
        return self.options

    def __call__(self, seed: np.random.SeedSequence) -> Replicate:
        """Make and fit one replicate."""
        sample, options = self.draw(np.random.default_rng(seed))
        failure = sample.loss.defect()
        if failure is None:
            try:
                choice = run(sample, options, self.firth).choice
            except ValueError as error:  # such as too few rows of a class for the folds
                failure = str(error)
            else:
                design, fit = choice.problem.design, choice.fit
                kept = design.layout.kept(fit)
                lost = [*design.constant, *design.redundant, *fit.aliased, *dict(design.copies)]
                unknown = self._inestimable(design) if np.isin(self.kept, lost).any() else kept[:0]
                if len(fit.separated) and not fit.firth:
                    failure = "separation"
                elif not (fit.status == CONVERGED or options.controls.is_k_step):
                    failure = "no convergence"
                return Replicate(kept, design.params(fit.coef)[kept], failure, unknown)
        return Replicate(np.empty(0, int), np.empty(0), failure)

    def _inestimable(self, design: StandardizedDesign) -> Array:
        """Return the selected columns that are constant or collinear in a resample."""
        own = StandardizedDesign(design.sample.narrowed(self.kept), np.ones(len(self.kept)), None)
        values, vectors = np.linalg.eigh(own.gram)
        flat = vectors[:, values < 1e-12 * max(values[-1], 1.0)].T / own.scales
        if own.intercept is not None:  # on the data's own scale it takes up the centring
            flat[:, own.intercept] -= flat @ own.centres
        return self.kept[np.linalg.norm(flat * own.scales, axis=0) > 1e-6]


def _resample(sample: Sample, rng: np.random.Generator) -> tuple[Array, Sample]:
    """Draw clusters, observations or rows; return the rows, and the sample of them."""
    n, counts, clusters = len(sample.loss.y), sample.loss.counts, sample.clusters
    if clusters is not None:
        total = clusters.max() + 1
        times = np.bincount(rng.integers(total, size=total), minlength=total)[clusters]
        rows = np.repeat(np.arange(n), times)
        copies = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
        return rows, replace(sample.take(rows), loss=sample.loss.resampled(rows, clusters, copies))
    if counts is None:
        rows = rng.integers(n, size=n)
        # Copies of a row share a fold, or cross-validation would test on its training rows.
        return rows, replace(sample.take(rows), clusters=rows)
    drawn = rng.multinomial(max(round(counts.sum()), 1), counts / counts.sum())
    rows = np.flatnonzero(drawn)
    return rows, sample.take(rows, drawn[rows].astype(float))


def replicate(
    plan: BootstrapPlan, reps: int, seed: int, n_jobs: int | None, progress: bool | None
) -> list[Replicate]:
    """Run the replicates. Each has its own random stream, so `n_jobs` changes nothing."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    if plan.kind == "pairs":
        plan = plan.by_units()
    plan.draw(np.random.default_rng(seed))  # a kind that has no meaning here fails at once
    return run_all(plan, seeds, n_jobs, "bootstrap", progress)

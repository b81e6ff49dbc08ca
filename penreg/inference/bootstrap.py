"""Repeat a whole procedure on resampled data."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.inference.resampling import Replicate, Resampler, refit
from penreg.solvers.standardized import Sample

KINDS = ("pairs", "parametric", "residual")


@dataclass(frozen=True, eq=False)
class BootstrapPlan:
    """How to make and fit a replicate. It travels to the workers, so it holds arrays only."""

    resampler: Resampler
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
        sample, loss = self.resampler.sample, self.resampler.sample.loss
        if self.kind == "pairs":
            return self.resampler.draw(rng)[1:]
        rows = np.arange(len(loss.y))
        if loss.counts is not None:
            if (loss.counts % 1).any():
                raise ValueError(f'kind="{self.kind}" needs whole freq_weights. Use kind="pairs".')
            rows = np.repeat(rows, loss.counts.astype(np.int64))
            sample = sample.take(rows, np.ones(len(rows)))
        fitted, eta = (
            replace(sample.loss, **self.nuisance),
            self.eta.reshape(-1, len(loss.y))[:, rows].ravel(),
        )
        if self.kind == "parametric":
            new = fitted.simulate(eta, self.dispersion, rng)
        else:
            errors = fitted.residuals(eta)
            if fitted.corrects_small_samples:  # least squares residuals are too small
                errors = (errors - errors.mean()) * math.sqrt(
                    len(eta) / max(len(eta) - self.size, 1)
                )
            new = fitted.with_residuals(eta, rng.choice(errors, len(errors)))
        return replace(sample, loss=replace(new, **loss.nuisance())), self.resampler.following(rows)

    def __call__(self, seed: np.random.SeedSequence) -> Replicate:
        """Make and fit one replicate."""
        return refit(*self.draw(np.random.default_rng(seed)), self.firth, self.kept)


def replicate(
    plan: BootstrapPlan, reps: int, seed: int, n_jobs: int | None, progress: bool | None
) -> list[Replicate]:
    """Run the replicates. Each has its own random stream, so `n_jobs` changes nothing."""
    seeds = np.random.SeedSequence(seed).spawn(reps)
    if plan.kind == "pairs":
        plan = replace(plan, resampler=plan.resampler.by_units(not plan.overdispersed))
    plan.draw(np.random.default_rng(seed))  # a kind that has no meaning here fails at once
    return run_all(plan, seeds, n_jobs, "bootstrap", progress)

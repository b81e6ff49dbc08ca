"""Resample the independent units, and repeat a whole procedure on them.

The bootstrap and validation both draw here. Their units are those that folds are dealt from.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import run
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.layout import columns_of, widened
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.tuning import CV


class Replicate(NamedTuple):
    """One replicate's kept columns and their estimates, and what went wrong, if anything."""

    columns: Array
    params: Array
    failure: str | None = None
    #: Selected columns of which the resample says nothing, such as a level that it lacks.
    lost: Array = np.empty(0, int)


@dataclass(frozen=True, eq=False)
class Resampler:
    """A sample with the options that fit it. It travels to the workers, so it holds arrays only."""

    sample: Sample
    options: FitOptions
    #: The original's row behind each of the sample's, unless they are the same.
    origins: Array | None = None

    def by_units(self, by_trial: bool = True) -> Self:
        """Return the same, with the independent units as clusters or as observations."""
        by_trial = by_trial and self.options.scale is None
        rows = self.sample.loss.units(self.sample.clusters, by_trial).rows
        options = self.options if rows is None else self.following(rows)
        return type(self)(self.sample.by_units(by_trial), options, rows)

    def following(self, rows: Array) -> FitOptions:
        """Return the options for some rows, with any fold labels following them."""
        rule = self.options.rule
        if isinstance(rule, CV) and not isinstance(rule.folds, int):
            return replace(self.options, rule=replace(rule, folds=np.asarray(rule.folds)[rows]))
        return self.options

    def draw(self, rng: np.random.Generator) -> tuple[Array, Sample, FitOptions]:
        """Draw clusters, observations or rows; return the rows, their sample and its options."""
        sample, loss, clusters = self.sample, self.sample.loss, self.sample.clusters
        if clusters is not None:
            total = clusters.max() + 1
            times = np.bincount(rng.integers(total, size=total), minlength=total)[clusters]
            rows = np.repeat(np.arange(len(times)), times)
            copies = np.arange(len(rows)) - np.repeat(np.cumsum(times) - times, times)
            drawn = replace(sample.take(rows), loss=loss.resampled(rows, clusters, copies))
        elif loss.counts is None:
            rows = rng.integers(len(loss.y), size=len(loss.y))
            # Copies of a row share a fold, or cross-validation would test on its training rows.
            drawn = replace(sample.take(rows), clusters=rows)
        else:
            counts = rng.multinomial(
                max(round(loss.counts.sum()), 1), loss.counts / loss.counts.sum()
            )
            rows = np.flatnonzero(counts)
            drawn = sample.take(rows, counts[rows].astype(float))
        return rows, drawn, self.following(rows)


def refit(
    sample: Sample, options: FitOptions, finite: bool, selected: Array | None = None
) -> Replicate:
    """Run the procedure. With `finite`, a fit that separates gets Firth's estimates.

    `selected` are the original fit's columns, of which the sample may say nothing.
    """
    none = np.empty(0, int)
    if failure := sample.loss.defect():
        return Replicate(none, np.empty(0), failure)
    try:
        choice = run(sample, options, finite).choice
    except ValueError as error:  # such as too few rows of a class for the folds
        return Replicate(none, np.empty(0), str(error))
    design, fit = choice.problem.design, choice.fit
    if len(fit.separated) and not fit.firth:
        failure = "separation"
    elif not (fit.status == CONVERGED or options.controls.is_k_step):
        failure = "no convergence"
    lost = [*design.constant, *design.redundant, *fit.aliased, *dict(design.copies)]
    if selected is not None and np.isin(selected, lost).any():
        none = _inestimable(design, selected)
    kept = design.layout.kept(fit)
    return Replicate(kept, design.params(fit.coef)[kept], failure, none)


def _inestimable(design: StandardizedDesign, selected: Array) -> Array:
    """Return the selected columns that are constant or collinear in a resample."""
    width, columns = design.layout.width, columns_of(selected, design.layout.width)
    own = StandardizedDesign(design.plain.sample.narrowed(columns), np.ones(len(columns)), None)
    values, vectors = np.linalg.eigh(own.gram)
    flat = vectors[:, values < 1e-12 * max(values[-1], 1.0)].T / own.scales
    if own.intercept is not None:  # on the data's own scale it takes up the centring
        flat[:, own.intercept] -= flat @ own.centres
    return widened(columns[np.linalg.norm(flat * own.scales, axis=0) > 1e-6], width)

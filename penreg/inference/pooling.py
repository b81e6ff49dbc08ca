"""Fit the selected model to each completed frame, and pool by Rubin's rules."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from penreg._typing import Array
from penreg.fitting.finite import made_finite
from penreg.fitting.procedure import Procedure, run
from penreg.inference.sandwich import Covariance, covariance
from penreg.inference.thin import Repair
from penreg.penalties import Penalty
from penreg.solvers.methods.relaxed import RelaxedProblem, relax
from penreg.solvers.solutions import Solution
from penreg.tuning.criteria import effective_size


class Pooled(NamedTuple):
    """The mean of the frames' estimates, with its covariance."""

    fit: Solution
    errors: Covariance
    #: For each column, the share of its variance that the imputations add.
    missing_info: Array


class UnequalFramesError(ValueError):
    """A selected column cannot be estimated in one of the frames."""


@dataclass(frozen=True, eq=False)
class _Tangent(Penalty):
    """The weighted elastic net that has a fit's own slopes, and keeps other columns out."""

    levels: Array
    ridges: Array

    label: ClassVar[str] = "tangent"

    def fill(self, specs: Array, units: Array, initial: Array | None, shape: float) -> None:
        """Replace the weights of the columns that vary."""
        usable = specs["weight"] < math.inf
        specs["weight"][usable], specs["ridge"][usable] = self.levels[usable], self.ridges[usable]


def _tangent(procedure: Procedure) -> _Tangent:
    problem, fit = procedure.problem, procedure.choice.fit
    if isinstance(problem, RelaxedProblem):
        problem, fit = problem.lasso, replace(fit, shape=math.nan)
    kept, (levels, ridges) = problem.design.layout.kept(fit), np.zeros((2, problem.design.p))
    levels[np.setdiff1d(np.arange(len(levels)), kept)] = math.inf
    if fit.lam > 0:
        ridges[kept] = problem.specs(fit.shape)["ridge"][kept]
        pulls = (
            problem.slopes(fit, kept)
            - fit.lam * ridges[kept] * problem.design.layout.norms(fit.coef)[kept]
        )
        levels[kept] = np.where(pulls > 1e-12 * problem.gradient_scale, pulls, 0.0) / fit.lam
    return _Tangent(levels, ridges)


def _completed(procedure: Procedure, frame: int, kept: Array) -> Procedure:
    """Fit one frame, under the penalty as it acts on the stacked fit."""
    problem, fit, options = procedure.problem, procedure.choice.fit, procedure.options
    stack, count = problem.design.sample, problem.design.sample.copies
    rows = np.split(np.arange(len(stack.loss.y)), count)[frame]
    sample = replace(stack.take(rows), margins=())
    sample.loss = sample.loss.as_copies(1 / count)
    ways = {name: getattr(options, name) for name in ("clusters", "crossed")}
    ways = {name: way if way is None else way[rows] for name, way in ways.items()}
    sample.clusters, options = ways["clusters"], replace(options.serial(), **ways, firth=fit.firth)
    if not options.is_unpenalized:
        sample.loss = replace(sample.loss, **problem.loss.nuisance())
        fixed = {"penalty": _tangent(procedure), "lams": np.array([fit.lam if fit.lam > 0 else 1])}
        options = replace(options, **fixed, search=None, screen=None, max_size=None)  # type: ignore[arg-type]
    done = run(sample, options)
    own = done.choice.fit
    if len(lost := np.setdiff1d(kept, np.setdiff1d(done.problem.usable, own.aliased))):
        raise UnequalFramesError(int(lost[0]), frame)
    own.free, own.shape = kept, fit.shape
    if isinstance(problem, RelaxedProblem) and fit.lam > 0 and not own.firth:
        done.choice.fit = made_finite(done.problem, relax(done.problem, own, fit.shape))
    done.problem.initial_source = problem.initial_source if problem.is_continuous else None
    return done


def pool(procedure: Procedure, cov_type: str, clusters: Array | None, cautious: bool) -> Pooled:
    """Pool the fits of a stacked sample's frames. `clusters` are the user's, if they count."""
    design, fit = procedure.problem.design, procedure.choice.fit
    kept, count = design.layout.kept(fit), design.sample.copies
    estimates, parts = np.empty((count, design.p)), []
    for frame in range(count):
        done = _completed(procedure, frame, kept)
        own, labels = done.choice.fit, None if clusters is None else done.options.clusters
        size = effective_size(done.problem, own, whole_penalty=False)
        estimates[frame] = done.problem.design.params(own.coef)
        parts.append(covariance(done, cov_type, labels, size, cautious))
        facts = {name: max(getattr(f, name) for f in (fit, own)) for name in ("status", "firth")}
        fit = replace(fit, **facts, separated=np.union1d(fit.separated, own.separated))
    mean = estimates[0] + (estimates - estimates[0]).mean(axis=0)
    between = (estimates - mean)[:, kept] * math.sqrt((1 + 1 / count) / (count - 1))
    root = np.vstack([*(part.root / math.sqrt(count) for part in parts), between])
    shares, total = np.zeros(design.p), (root**2).sum(axis=0)
    shares[kept] = (between**2).sum(axis=0) / np.where(total > 0, total, math.inf)
    if len(kept) and np.isfinite(root).all():
        root = np.asarray(np.linalg.qr(root, mode="r"))
    errors = next((part for part in parts if part.failure), parts[0])
    repairs = zip(*(part.repair for part in parts), strict=True)
    errors = errors._replace(root=root, repair=Repair(*(np.unique(np.hstack(r)) for r in repairs)))
    coef = design.standardize(mean)
    value = procedure.problem.loss.value(procedure.problem.fitter.predict(coef))
    return Pooled(replace(fit, coef=coef, loss=value, free=kept), errors, shares)


def rubin_df(shares: Array, count: int, df: float | None) -> Array:
    """Return Rubin's degrees of freedom; with the complete data's `df`, Barnard and Rubin's."""
    inverse = np.maximum(shares**2 / (count - 1), 1e-12)
    return 1 / (inverse if df is None else inverse + (df + 3) / ((df + 1) * df * (1 - shares)))

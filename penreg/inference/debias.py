"""Estimate each column's effect by double selection, so that its interval survives the selection.

A column is refitted without a penalty beside its *controls*: the columns that predict the response,
and those that predict the column itself. Leaving out any other biases it only by the product of
two small effects (Belloni, Chernozhukov and Hansen 2014).
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import special

from penreg._parallel import run_all
from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure, run
from penreg.inference.pooling import UnequalFramesError, pool
from penreg.inference.sandwich import MODEL_BASED, covariance
from penreg.losses.glm import GLMLoss
from penreg.penalties import TLP, Lasso
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.layout import columns_of, widened
from penreg.solvers.problem import PenalizedProblem, SolverOptions
from penreg.solvers.standardized import Sample, StandardizedDesign
from penreg.solvers.unpenalized import UnpenalizedFitter
from penreg.tuning import EBIC

_BY_CHANCE = 3  # unrelated columns that may become controls of one column
_MOST_CONTROLS = 2000  # beyond this, a fit of all columns is slow however many rows there are
#: A column with less than these shares of its variance to itself gets a warning, and no estimate.
_NEARLY_SPANNED, _SPANNED = 1e-3, 1e-5


class Effect(NamedTuple):
    """The estimates of one term's columns."""

    columns: Array
    #: All columns of the refit, the term's own among them.
    fitted: Array
    params: Array
    #: `root.T @ root` is their covariance.
    root: Array
    #: What stands in the way of each estimate, or "".
    trouble: list[str]
    firth: bool = False
    missing_info: Array | float = 0.0


class DoubleSelection:
    """The effects of a sample's columns. The penalty and its tuning play no part."""

    def __init__(
        self, sample: Sample, options: FitOptions, terms: Array, done: Procedure | None
    ) -> None:
        """Columns with one label in `terms` go together. `done` saves fitting again."""
        self.sample, self.terms, loss = sample, terms, sample.loss
        weights = np.where(
            (options.weights > 0) & (options.weights < math.inf), 1.0, options.weights
        )
        cov_type = "sandwich" if options.cov_type in ("fan_li", "cluster") else options.cov_type
        self.options = FitOptions(
            TLP(),
            EBIC("auto"),
            weights,
            scale=options.scale,
            cov_type=cov_type,
            clusters=options.clusters,
            crossed=options.crossed,
        )
        self.usable = np.flatnonzero(weights < math.inf)
        self._most = max(loss.informative_nobs / 2, 3)
        plenty = loss.informative_nobs / (3 if loss.is_of_residuals else 5)
        #: Rows are plentiful, so that every column is a control.
        self.takes_all = len(self.usable) <= min(plenty, _MOST_CONTROLS)
        if not self.takes_all:
            reusable = options.selects_like(self.options)
            self._prepare(done if done and reusable else run(sample, self.options))

    def _prepare(self, procedure: Procedure) -> None:
        """Take the columns that predict the response, and the weights of the other regressions."""
        problem, choice = procedure.problem, procedure.choice
        design, loss = problem.design, problem.loss
        self._base, self._crowded, self._copies = choice.fit.support, choice.on_guard, design.copies
        self._base = np.union1d(self._base, np.flatnonzero(self.options.weights == 0))
        self.sample = replace(self.sample, loss=replace(self.sample.loss, **loss.nuisance()))
        weights = loss.working_weights(eta := problem.fitter.predict(choice.fit.coef))
        weights, design = weights.reshape(loss.width, -1).sum(axis=0), design.plain
        weights, allowed = (
            np.maximum(weights, 1e-9 * weights.sum() * loss.weights / loss.total),
            problem.weights[:: loss.width],
        )
        exog = cast(Any, self.sample).working_rows(eta) if loss.is_summed else self.sample.exog
        weights = np.ones(len(exog)) if loss.is_summed else weights
        # The counts only give these regressions the response's own number of observations.
        counts = np.full(len(weights), loss.sample_size / len(weights))
        squares = GLMLoss(y=0 * counts, weights=weights, counts=counts)
        working = Sample(exog, design.intercept, squares, rows=design.rows)
        spots = loss.blind_spots(design.matrix, weights)
        if spots is not None and spots[0].any():
            columns = np.asarray(design.matrix) - spots[1][:, spots[0]]
            working = Sample(columns.T, design.intercept, squares)
        self._working = StandardizedDesign(working, allowed, None, spots is not None)
        self._weights = np.where(self._working.usable, allowed, math.inf)

    def _predictors(self, column: int, term: Array) -> Array:
        """Return the columns that predict `column`, by a lasso at the level of its noise."""
        design, weights = self._working, self._weights.copy()
        y, weights[term] = design.matrix.block(np.array([column]))[0], math.inf
        fitter = UnpenalizedFitter(design, replace(design.loss, y=y))
        problem = PenalizedProblem(fitter, Lasso(), weights, SolverOptions(tol=1e-6))
        # The correlation that this many unrelated columns would pass by chance.
        chance = min(_BY_CHANCE / max(problem.n_penalized, 1), 0.5)
        level = -special.ndtri(chance / 2) / math.sqrt(design.loss.nobs)
        fit, last = problem.null, math.inf
        while _SPANNED / 20 < fit.loss < 0.9 * last and fit.size < self._most:
            fit, last = problem.solve_near(fit, level * math.sqrt(2 * fit.loss)), fit.loss
        return fit.support

    def _effect(self, term: Array) -> Effect:
        width = self.sample.loss.width
        own = columns_of(term, width)
        found = [widened(self._predictors(column, own), width) for column in own.tolist()]
        twins = [j for pair in self._copies if np.isin(pair, term).any() for j in pair]
        fitted = np.unique(np.concatenate([self._base, term, *found, np.array(twins, int)]))
        whole = self.usable[np.isin(self.terms[self.usable], self.terms[fitted])]
        fitted = whole if len(whole) <= self._most / 2 else fitted
        if self._crowded or len(fitted) > self._most:
            return _unknown(term, fitted, "crowded")
        return self._refit(fitted, [term])[0]

    def _refit(self, fitted: Array, terms: Sequence[Array]) -> list[Effect]:
        """Fit some columns without a penalty, and return the effects of terms among them."""
        sample, loss, options = self.sample, self.sample.loss, self.options
        sample = sample.narrowed(fitted) if len(fitted) < len(options.weights) else sample
        firth = loss.prefers_firth
        procedure = run(
            sample, replace(options, weights=options.weights[fitted], lams=np.zeros(1), firth=firth)
        )
        design, fit = procedure.problem.design, procedure.choice.fit
        clusters = None if options.cov_type in MODEL_BASED else options.clusters
        if sample.copies == 1:
            errors = covariance(procedure, options.cov_type, clusters, fit.size, cautious=True)
            missing = np.zeros(design.p)
        else:
            try:
                fit, errors, missing = pool(procedure, options.cov_type, clusters, cautious=True)
            except UnequalFramesError:
                return [_unknown(term, fitted, "failed") for term in terms]
        kept = fit.support
        if errors.failure or fit.status != CONVERGED:
            return [_unknown(term, fitted, "failed") for term in terms]
        own = 1 / np.linalg.inv(design.gram + 1e-13 * np.eye(design.p)).diagonal()
        trouble = np.full(design.p, "", object)
        trouble[errors.repair.doubtful], trouble[errors.repair.too_small] = "thin", "thin"
        trouble[own < _NEARLY_SPANNED], trouble[own < _SPANNED] = "nearly spanned", "spanned"
        params, root = design.params(fit.coef), np.full((len(errors.root), design.p), np.nan)
        root[:, kept] = errors.root * math.sqrt(loss.crowding(len(kept)))
        params[own < _SPANNED], root[:, own < _SPANNED] = np.nan, np.nan
        places = (fitted.searchsorted(term) for term in terms)
        return [
            Effect(
                fitted[at],
                fitted,
                params[at],
                root[:, at],
                trouble[at].tolist(),
                fit.firth,
                missing[at],
            )
            for at in places
        ]

    def effects(self, columns: Array, n_jobs: int | None, progress: bool | None) -> list[Effect]:
        """Return the effects of the terms that hold these columns."""
        labels, usable = self.terms[self.usable], self.usable
        terms = [usable[labels == label] for label in dict.fromkeys(self.terms[columns].tolist())]
        if self.takes_all:
            return self._refit(usable, terms) if terms else []
        return run_all(self._effect, terms, n_jobs, "debias", progress, "threads")


def _unknown(term: Array, fitted: Array, trouble: str) -> Effect:
    nothing = np.full(len(term), np.nan)
    return Effect(term, fitted, nothing, nothing[None], [trouble] * len(term))


def qvalues(pvalues: Array, candidates: int) -> Array:
    """Return Benjamini and Hochberg's q-values. A candidate that was not tested has p = 1."""
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    scaled = pvalues[order] * candidates / np.arange(1, len(order) + 1)
    found = np.full(len(pvalues), np.nan)
    found[order] = np.minimum(np.minimum.accumulate(scaled[::-1])[::-1], 1.0)
    return found

"""The data and the recipe behind a result, from which anything further is computed."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from penreg._typing import Array
from penreg.design import Design
from penreg.fitting.procedure import FitOptions
from penreg.fitting.search import Choice
from penreg.fitting.subsets import SampleWithTerms
from penreg.inference.sandwich import MODEL_BASED, covariance
from penreg.losses.base import Loss
from penreg.penalties import Penalty
from penreg.report import remarks
from penreg.report.record import ColumnNames, FitRecord
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.standardized import Sample
from penreg.tuning.criteria import deviances, effective_size
from penreg.tuning.stepwise import PValue


class Model(Protocol):
    """What results ask of the model that made them."""

    _kind: str
    _design: Design
    _results_class: Any

    def _sample(self) -> Sample: ...
    def _notes(self, clustered: bool) -> list[str]: ...
    def _needs(self) -> list[str]: ...
    def _options(self) -> dict[str, Any]: ...
    def _llf(self, problem: PenalizedProblem, coef: Array, loss: float, size: float) -> float: ...
    def _facts(self, problem: PenalizedProblem, coef: Array, loss: float) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Source:
    """A model, with all the arguments of one call to it."""

    model: Model
    recipe: FitOptions
    cov_type: str = "sandwich"
    #: Codes from 0: the model's clusters, or the groups of `cov_kwds`.
    clusters: Array | None = None
    use_t: bool = False

    @property
    def labels(self) -> ColumnNames:
        """The names of the columns."""
        return ColumnNames.of(self.model._design)

    def sample(self) -> Sample:
        """Return the data, with a loss of their own."""
        sample = self.model._sample()
        sample.clusters = self.clusters
        if self.recipe.search in (None, "best") or self.recipe.groups is None:
            return sample
        design = self.model._design
        terms = list(design.terms.values())
        return SampleWithTerms(**vars(sample), terms=terms, margins=_margins(design))

    def loss(self, nuisance: dict[str, Any]) -> Loss:
        """Return the loss on the data's own scale, with a fit's alpha or robust scale."""
        loss = self.model._sample().loss
        return type(loss)(**loss.__getstate__() | nuisance)

    def results(self, choice: Choice) -> Any:
        """Return the results of a fit, and raise its warnings."""
        record = self._record(choice)
        penalty: Penalty | None = self.recipe.penalty
        if self.recipe.search:
            penalty = None
        elif choice.fit.lam:
            penalty = choice.problem.penalty.at(choice.fit.shape)
        results = self.model._results_class(record, penalty, choice.rule, self, choice)
        results.use_t = self.use_t
        return results

    def _record(self, choice: Choice) -> FitRecord:
        problem, fit, model, design = choice.problem, choice.fit, self.model, self.model._design
        clusters = None if self.cov_type in MODEL_BASED else self.clusters
        errors = covariance(problem, fit, self.cov_type, clusters)
        kept, size = (
            problem.design.kept(fit.coef),
            effective_size(problem, fit, whole_penalty=False),
        )
        found = [
            *remarks.about_problem(problem, design.names, self.recipe.weights),
            *remarks.about_choice(choice, design.names),
            *remarks.about_errors(errors, problem, kept, clusters, design.names, self.use_t),
        ]
        facts = model._facts(problem, fit.coef, fit.loss)
        flags = {
            "firth": fit.firth,
            "separated": len(fit.separated) and fit.status == CONVERGED,
            "overdispersed": errors.overdispersed,
        }
        facts |= {name: True for name, holds in flags.items() if holds}
        if len(frail := np.concatenate([fit.separated, *errors.repair])):
            facts["frail"] = np.unique(frail)
        llf = model._llf(problem, fit.coef, fit.loss, size)
        fit_term = float(deviances(problem, fit.loss)) if problem.loss.keeps_constants else -2 * llf
        shape_name = problem.penalty.shape_name
        return FitRecord(
            labels=self.labels,
            encoder=design.encoder,
            kind=model._kind,
            response_name=design.response_name,
            formula=design.formula,
            nobs=problem.loss.nobs,
            n_missing=design.n_missing,
            n_weightless=design.n_weightless,
            needs=model._needs(),
            params=problem.design.params(fit.coef),
            kept=kept,
            cov_root=errors.root,
            cov_type=errors.cov_type,
            n_clusters=None if clusters is None else int(clusters.max()) + 1,
            dispersion=float(errors.dispersion),
            size=size,
            llf=llf,
            aic=fit_term + 2 * size,
            bic=fit_term + size * math.log(problem.loss.bic_nobs),
            lam=fit.lam,
            selector=self._selector(choice),
            shape={shape_name: fit.shape} if shape_name and fit.lam > 0 else {},
            method=problem.controls.method,
            tuned_by=None if choice.rule is None else choice.rule.describe(problem),
            score=None if isinstance(choice.rule, PValue) else choice.score,
            converged=fit.converged,
            kkt=0.0 if not fit.violation else fit.violation / problem.kkt_unit(fit),
            facts=facts,
            notes=model._notes(self.clusters is not None) + remarks.announce(found),
        )

    def _selector(self, choice: Choice) -> str:
        if self.recipe.refit:
            return f"refit after {self.recipe.label}"
        return "none" if choice.fit.lam == 0 else choice.problem.describe()


def _margins(design: Design) -> list[tuple[int, int]]:
    """Return pairs of terms, by position, of which the second has all factors of the first."""
    sources, blocks = design.encoder.sources, {b.start: b for b in design.encoder.blocks}
    if sources is None:
        return []
    places = {}
    for place, columns in enumerate(design.terms.values()):
        keys = [key for j in columns for key in (blocks[j].keys if j in blocks else [sources[j]])]
        places[frozenset(keys) - {None}] = place
    return [
        (places[frozenset(part)], place)
        for factors, place in places.items()
        for count in range(1, len(factors))
        for part in itertools.combinations(factors, count)
        if frozenset(part) in places
    ]

"""The data and the recipe behind a result, from which anything further is computed."""

import itertools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from penreg._typing import Array
from penreg.design import Design
from penreg.inference.sandwich import MODEL_BASED, covariance
from penreg.losses.base import Loss
from penreg.penalties import Penalty
from penreg.results import remarks
from penreg.results.record import Labels, Record
from penreg.solvers.problem import Sample
from penreg.solvers.state import CONVERGED
from penreg.tuning.criteria import deviances, effective_size
from penreg.tuning.procedure import Recipe
from penreg.tuning.search import Choice
from penreg.tuning.stepwise import PValue
from penreg.tuning.subsets import SampleWithTerms
from penreg.tuning.task import Task


class Model(Protocol):
    """What results ask of the model that made them."""

    _kind: str
    _design: Design
    _results_class: Any

    def _sample(self) -> Sample: ...
    def _notes(self, clustered: bool) -> list[str]: ...
    def _needs(self) -> list[str]: ...
    def _options(self) -> dict[str, Any]: ...
    def _llf(self, task: Task, coef: Array, loss: float, size: float) -> float: ...
    def _facts(self, task: Task, coef: Array, loss: float) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False)
class Source:
    """A model, with all the arguments of one call to it."""

    model: Model
    recipe: Recipe
    cov_type: str = "sandwich"
    #: Codes from 0: the model's clusters, or the groups of `cov_kwds`.
    clusters: Array | None = None
    use_t: bool = False

    @property
    def labels(self) -> Labels:
        """The names of the columns."""
        return Labels.of(self.model._design)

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
            penalty = choice.task.penalty.at(choice.fit.shape)
        results = self.model._results_class(record, penalty, choice.rule, self, choice)
        results.use_t = self.use_t
        return results

    def _record(self, choice: Choice) -> Record:
        task, fit, model, design = choice.task, choice.fit, self.model, self.model._design
        clusters = None if self.cov_type in MODEL_BASED else self.clusters
        errors = covariance(task, fit, self.cov_type, clusters)
        kept, size = task.problem.kept(fit.coef), effective_size(task, fit, whole_penalty=False)
        found = [
            *remarks.about_task(task, design.names, self.recipe.weights),
            *remarks.about_choice(choice, design.names),
            *remarks.about_errors(errors, task, kept, clusters, design.names, self.use_t),
        ]
        facts = model._facts(task, fit.coef, fit.loss)
        flags = {
            "firth": fit.firth,
            "separated": len(fit.separated) and fit.status == CONVERGED,
            "overdispersed": errors.overdispersed,
        }
        facts |= {name: True for name, holds in flags.items() if holds}
        if len(frail := np.concatenate([fit.separated, *errors.repair])):
            facts["frail"] = np.unique(frail)
        llf = model._llf(task, fit.coef, fit.loss, size)
        fit_term = float(deviances(task, fit.loss)) if task.loss.keeps_constants else -2 * llf
        shape_name = task.penalty.shape_name
        return Record(
            labels=self.labels,
            encoder=design.encoder,
            kind=model._kind,
            response_name=design.response_name,
            formula=design.formula,
            nobs=task.loss.nobs,
            n_missing=design.n_missing,
            n_weightless=design.n_weightless,
            needs=model._needs(),
            params=task.problem.params(fit.coef),
            kept=kept,
            cov_root=errors.root,
            cov_type=errors.cov_type,
            n_clusters=None if clusters is None else int(clusters.max()) + 1,
            dispersion=float(errors.dispersion),
            size=size,
            llf=llf,
            aic=fit_term + 2 * size,
            bic=fit_term + size * math.log(task.loss.bic_nobs),
            lam=fit.lam,
            selector=self._selector(choice),
            shape={shape_name: fit.shape} if shape_name and fit.lam > 0 else {},
            method=task.controls.method,
            tuned_by=None if choice.rule is None else choice.rule.describe(task),
            score=None if isinstance(choice.rule, PValue) else choice.score,
            converged=fit.converged,
            kkt=0.0 if not fit.violation else fit.violation / task.kkt_unit(fit),
            facts=facts,
            notes=model._notes(self.clusters is not None) + remarks.announce(found),
        )

    def _selector(self, choice: Choice) -> str:
        if self.recipe.refit:
            return f"refit after {self.recipe.label}"
        return "none" if choice.fit.lam == 0 else choice.task.describe()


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

"""The data behind a result, from which anything further is computed."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
from scipy.sparse import issparse
from statsmodels.base.model import LikelihoodModel

from penreg._limits import SizeError
from penreg._typing import Array, Exog
from penreg.design import Design
from penreg.design.margins import margins
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure, run
from penreg.fitting.search import Choice
from penreg.inference.pooling import Pooled, UnequalFramesError, pool
from penreg.inference.sandwich import MODEL_BASED, Covariance, covariance, dispersion_of
from penreg.losses.base import Loss
from penreg.matrices.base import COPIED
from penreg.matrices.view import checksum
from penreg.report import about_data, remarks
from penreg.report.record import ColumnNames, Facts, FitRecord
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.layout import widened
from penreg.solvers.standardized import Sample
from penreg.storage import keys, states
from penreg.tuning import CV, PValue
from penreg.tuning.base import Rule
from penreg.tuning.criteria import deviances, effective_size

R = TypeVar("R")
T = TypeVar("T")
NO_DATA = (
    "This needs the rows of data, which remove_data left out. Fit the model again, or save it "
    "with remove_data=False."
)
_CHANGED = (
    "The array given as exog has changed since the fit. A large design is not copied, and this "
    "needs its rows. Undo the change or fit again; to keep a fit safe, pass exog.copy()."
)
_EAGER = 1000  # kept columns; the errors of more are worked out on first use


@dataclass(eq=False)
class ModelData(Generic[R]):
    """All that a model hands to its results."""

    #: Only ever handed back to the user.
    model: LikelihoodModel
    design: Design
    loss: Loss
    #: The model's own arguments, as they are stored.
    settings: dict[str, Any]
    record_class: type[FitRecord]
    results_class: Callable[["ModelData[R]", FitOptions, Procedure], R]
    #: Of the design when a fit was made, if that may be the caller's own array.
    checksum: int | None = None
    #: Leave the standard errors until they are used.
    lazy: bool = False

    def frozen(self) -> Self:
        """Return the data for one fit, safe from later changes to the caller's array."""
        design = self.design
        if design.formula is not None or issparse(design.exog):
            return self
        if design.exog.size <= COPIED:
            return replace(self, design=replace(design, exog=design.exog.copy("K")))
        return replace(self, checksum=checksum(design.exog))

    def check_unchanged(self) -> None:
        """Raise unless the design is still the one that was fitted."""
        if self.checksum is not None and checksum(self.design.exog) != self.checksum:
            raise ValueError(_CHANGED)

    @property
    def exog(self) -> Exog:
        """The design that was fitted."""
        self.check_unchanged()
        return self.design.exog

    @cached_property
    def labels(self) -> ColumnNames:
        """The names of the parameters."""
        return self.record_class.labels_of(self.design)

    @property
    def needs(self) -> list[str]:
        """The per-row values that a prediction needs."""
        return [name for name in ("offset", "exposure", "strata") if name in self.design.rows]

    def sample(self, options: FitOptions, checked: bool = True) -> Sample:
        """Return the arrays, with a loss of their own."""
        design, exog = self.design, self.exog if checked else self.design.exog
        sample = Sample(exog, design.intercept, self.loss.take(None), options.clusters)
        if design.copies > 1:  # folds and resamples must keep a subject's copies together
            subjects = np.arange(len(self.loss.y)) % (len(self.loss.y) // design.copies)
            units = subjects if options.clusters is None else options.clusters
            sample = replace(sample, clusters=units, copies=design.copies)
        return self._with_margins(sample, options)

    def _with_margins(self, sample: Sample, options: FitOptions) -> Sample:
        if not options.hierarchy and (options.search in (None, "best") or options.groups is None):
            return sample
        parts, pairs = margins(self.design, powers=options.hierarchy)
        return replace(
            sample, terms=[widened(own, self.loss.width).tolist() for own in parts], margins=pairs
        )

    def settled(self, work: Callable[[], T], progress: bool | None = None) -> T:
        """Do some work on the data. Where they lie elsewhere, that plans its passes."""
        return work()

    def loss_for(self, options: FitOptions) -> Loss:
        """Return the loss that `sample` would have."""
        return self.loss

    def prepare(self, options: FitOptions, given: dict[str, Any]) -> FitOptions:
        """Refuse the options that such data do not allow. `given` are the user's own arguments."""
        return options

    @property
    def nobs(self) -> float:
        """The observations used."""
        return self.loss.nobs

    @property
    def n_rows(self) -> int:
        """The rows used."""
        return len(self.loss.y)

    def check_rows(self, what: str = "This", instead: str = "") -> Self:
        """Return these data, if their rows are at hand; else say that `what` needs them."""
        return self

    def fit(self, options: FitOptions, checked: bool = True) -> R:
        """Fit, and return the results."""
        return self.results_of(options, lambda: run(self.sample(options, checked), options))

    def results_of(self, options: FitOptions, fit: Callable[[], Procedure]) -> R:
        """Return the results of the procedure that `fit` gives."""
        return self.results_class(self, options, fit())

    def read_rule(self, tune: object) -> Rule:
        """Return the rule that `tune` is or names, with any fold labels lined up with the rows."""
        rule = Rule.resolve(tune)
        if isinstance(rule, CV) and not isinstance(rule.folds, int):
            return replace(rule, folds=self.design.align("folds", rule.folds))
        return rule

    def pack(self) -> states.State:
        """Return the model's stored state."""
        return keys.pack_design(replace(self.design, exog=self.exog)) | {
            "kind": self.record_class.kind,
            "options": self.settings,
        }

    @staticmethod
    def unpack(state: states.State | None) -> "ModelData[Any] | None":
        """Build the stored model again, and return what it hands over."""
        return None if state is None else vars(states.TYPES["model"]._unpack(state))["_data"]

    def relink(self, original: Self) -> None:
        """Take the encoder and the frame of the data that these copy."""
        live = original.design
        self.design = replace(self.design, encoder=live.encoder, _table=live._table)

    def _pooled(self, procedure: Procedure, options: FitOptions, clusters: Array | None) -> Pooled:
        try:
            return pool(procedure, options.cov_type, clusters, cautious=False)
        except UnequalFramesError as error:
            column, frame = error.args
            raise ValueError(
                f"{self.labels.names[column]!r} is selected, but in frame {frame + 1} it is "
                "constant or collinear. Merge its rare levels, or leave it out."
            ) from None

    def _facts(self, options: FitOptions, choice: Choice, clustered: bool) -> Facts:
        problem, fit = choice.problem, choice.fit
        facts = self.record_class.facts_of(problem, fit, self.design, self.settings)
        flags = {"firth": fit.firth, "separated": len(fit.separated) and fit.status == CONVERGED}
        facts |= {name: True for name, holds in flags.items() if holds}
        if problem.box is not None:
            facts["on_bound"] = np.setdiff1d(
                problem.design.layout.kept(fit), problem.estimated(fit)
            )
        if clustered and options.crossed is not None:
            facts["n_crossed"] = int(options.crossed.max()) + 1
        return facts | {"settings": self.settings}

    def record(self, options: FitOptions, procedure: Procedure) -> FitRecord:
        """Work out the errors and statistics of a fit, and raise its warnings."""
        choice, design, kind = procedure.choice, self.design, self.record_class
        clusters = None if options.cov_type in MODEL_BASED else options.clusters
        pooled = self._pooled(procedure, options, clusters) if design.copies > 1 else None
        choice = replace(choice, fit=pooled.fit) if pooled else choice
        problem, fit, facts = (
            choice.problem,
            choice.fit,
            self._facts(options, choice, clusters is not None),
        )
        if pooled:
            facts |= {"imputations": design.copies, "missing_info": pooled.missing_info}
        kept, size = problem.design.layout.kept(fit), math.nan
        with contextlib.suppress(SizeError):
            size = effective_size(problem, fit, whole_penalty=False) + problem.loss.n_profiled
        found = about_data.about_fit(
            design, self.labels.names, options, choice, procedure.pilot, facts
        )
        llf = kind.loglike(problem, fit, size)
        fit_term = float(deviances(problem, fit.loss)) if problem.loss.keeps_constants else -2 * llf
        selector = problem.describe() if fit.lam else "none"
        record = kind(
            labels=self.labels,
            encoder=design.encoder,
            response_name=design.response_name,
            formula=design.formula,
            nobs=problem.loss.nobs,
            n_missing=design.n_missing,
            n_weightless=design.n_weightless,
            needs=self.needs,
            params=problem.design.params(fit.coef),
            kept=kept,
            cov_root=np.empty(0),
            cov_type=options.cov_type,
            n_clusters=None if clusters is None else int(clusters.max()) + 1,
            dispersion=float(dispersion_of(problem, problem.fitter.predict(fit.coef), size)),
            size=size,
            llf=llf,
            aic=fit_term + 2 * size,
            bic=fit_term + size * math.log(problem.loss.bic_nobs),
            lam=fit.lam,
            selector=f"refit after {options.label}" if options.refit else selector,
            shape=problem.penalty.settings(fit.shape) if fit.lam > 0 else {},
            method=problem.controls.method,
            tuned_by=None if choice.rule is None else choice.rule.describe(problem),
            score=None if isinstance(choice.rule, PValue) else choice.score,
            converged=fit.converged,
            kkt=0.0 if not fit.violation else fit.violation / problem.kkt_unit(fit),
            facts=facts,
            notes=kind.notes_on(design, options.clusters is not None) + remarks.announce(found),
        )
        finish = partial(self._add_errors, options, procedure, clusters, pooled)
        if len(kept) > _EAGER or self.lazy:
            record.defer(finish)
        else:
            finish(record, checked=False)
        return record

    def _add_errors(
        self,
        options: FitOptions,
        procedure: Procedure,
        clusters: Array | None,
        pooled: Pooled | None,
        record: FitRecord,
        checked: bool = True,
    ) -> None:
        if checked:
            self.check_unchanged()
        problem, kept, names = procedure.choice.problem, record.kept, self.labels.names
        try:
            errors = (
                pooled.errors
                if pooled
                else covariance(
                    procedure, options.cov_type, clusters, record.size - problem.loss.n_profiled
                )
            )
        except SizeError as error:
            cause = str(error).partition(". The limit")[0]
            unknown = np.full((1, len(kept)), math.nan)
            errors = Covariance(unknown, cause[0].lower() + cause[1:], options.cov_type)
        record.cov_root, record.cov_type = errors.root, errors.cov_type
        record.facts |= record.error_facts(problem.design.sample)
        if errors.overdispersed:
            record.facts["overdispersed"] = True
        if len(frail := np.concatenate([procedure.choice.fit.separated, *errors.repair])):
            record.facts["frail"] = np.unique(frail)
        found = remarks.about_errors(errors, problem, kept, clusters, names, options.use_t)
        record.notes = record.notes + remarks.announce(found)

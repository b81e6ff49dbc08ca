"""The data behind a fit on a Dask frame, and what is done for such a frame's rows."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from penreg.exceptions import StorageError
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure
from penreg.losses.base import Loss
from penreg.partitioned.chunks import Folds
from penreg.partitioned.sample import Partitioned
from penreg.results.data import ModelData, R, T
from penreg.solvers.standardized import Sample
from penreg.tuning import CV
from penreg.tuning.base import Rule

_IN_MEMORY = "fit the rows, or a sample of them, in memory: data.sample(frac=0.01).compute()"
_LEAST_ROWS = 50


@dataclass(eq=False)
class PartitionedData(ModelData[R]):
    """All that a model of a Dask frame hands to its results. Its `design` is a sample's."""

    source: Partitioned = field(kw_only=True)

    def __post_init__(self) -> None:
        if (rows := self.n_rows) <= max(len(self.design.names), _LEAST_ROWS):
            raise ValueError(
                f"A fit on Dask needs far more rows than columns, but there are {rows:,} and "
                f"{len(self.design.names):,}. Bring them into memory, with data.compute()."
            )

    @property
    def nobs(self) -> float:
        """The observations used."""
        return self.source.survey.nobs

    @property
    def n_rows(self) -> int:
        """The rows used."""
        return int(self.source.survey.sizes.sum())

    def check_rows(self, what: str = "This", instead: str = "") -> NoReturn:
        """Say that something cannot be done on Dask, and the way round."""
        raise ValueError(
            f"{what} needs all rows at hand, which a Dask frame does not give. "
            f"{instead or 'Use debias(), evaluate() or predict(); or'} {_IN_MEMORY}."
        )

    @property
    def exog(self) -> NoReturn:
        """Refuse."""
        self.check_rows()

    def pack(self) -> NoReturn:
        """Refuse."""
        raise StorageError(
            "A model of a Dask frame cannot be saved. Save a fit, which leaves out the data."
        )

    def read_rule(self, tune: object) -> Rule:
        """Return the rule that `tune` is or names. Fold labels stay the name of their column."""
        rule = Rule.resolve(tune)
        if isinstance(rule, CV):
            if rule.measure != "deviance":
                self.check_rows(f"Tuning by {rule.measure}", "Tune by the deviance, or")
            if not isinstance(rule.folds, int) and not (
                isinstance(rule.folds, str) and rule.folds in self.source.survey.frame.columns
            ):
                raise ValueError("With a Dask frame, folds is their number or a column's name.")
        return rule

    def prepare(self, options: FitOptions, given: dict[str, Any]) -> FitOptions:
        """Refuse what needs the rows, and count the whole frame's clusters."""
        if "search" in given:
            self.check_rows("A subset search", 'Use fit("tlp"), which comes close to it, or')
        if options.screen is not None:
            self.check_rows("Screening", "Leave screen out, or")
        if options.controls.method != "shooting":
            self.check_rows(f'method="{options.controls.method}"', "Leave method out, or")
        count = self.source.survey.n_clusters
        clusters = (
            None if count is None else np.array([count - 1])
        )  # the highest code stands for all
        return replace(options, clusters=clusters, controls=options.controls._replace(n_jobs=1))

    def sample(self, options: FitOptions, checked: bool = True) -> Sample:
        """Return the stand-in rows, with the folds that the options need."""
        rule: Any = options.rule
        folds: Folds = None
        if isinstance(rule, CV):
            folds = rule.folds if isinstance(rule.folds, str) else (rule.folds, rule.seed)  # type: ignore[assignment]
        return self._with_margins(self.source.sample(folds), options)

    def loss_for(self, options: FitOptions) -> Loss:
        """Return the loss of the stand-in rows."""
        return self.sample(options).loss

    def settled(self, work: Callable[[], T], progress: bool | None = None) -> T:
        """Do the work in drafts, with a pass between each and the next."""
        with self.source.survey.passes.counted(progress):
            return self.source.planner.settled(work)

    def results_of(self, options: FitOptions, fit: Callable[[], Procedure]) -> R:
        """Fit in drafts, and then take the passes that the errors need."""
        passes = self.source.survey.passes
        with passes.counted(options.controls.progress):
            before, procedure = passes.count, self.source.planner.settled(fit)
            results: Any = self.results_class(self, options, procedure)
            results._record.errors  # noqa: B018  (a saved fit could not work them out)
            results._record.facts["passes"] = passes.count - before
        return results

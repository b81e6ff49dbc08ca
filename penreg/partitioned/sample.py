"""A Dask frame as a sample for the shared machinery."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from penreg._typing import Array, Exog
from penreg.design import Design
from penreg.design.partitions.survey import Reader, Survey
from penreg.design.tables.alignment import Selection
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import run
from penreg.losses.glm import GLMLoss
from penreg.partitioned.chunks import Chunker, Folds
from penreg.partitioned.loss import Findings, SummedLoss
from penreg.partitioned.points import Planner
from penreg.partitioned.support import SummedSupport
from penreg.penalties import Ridge
from penreg.solvers.standardized import Sample
from penreg.tuning import BIC


@dataclass(eq=False)
class SummedSample(Sample):
    """Stand-in rows with their loss. Where rows would be taken, folds are."""

    loss: SummedLoss
    #: The columns of the whole design that `exog` has, if not all.
    columns: Array | None = None

    support: ClassVar[Any] = SummedSupport

    def _own(self, rows: Array) -> Array:
        return rows if self.columns is None else np.ascontiguousarray(rows[:, self.columns])

    def take(self, rows: Array, counts: Array | None = None) -> Self:
        """Return some folds."""
        loss = self.loss.of_folds(rows)
        return replace(
            self, loss=loss, exog=self._own(loss.source.view(None, loss.labels).stand_ins[0])
        )

    def narrowed(self, columns: Array) -> Self:
        """Return some columns."""
        own = columns if self.columns is None else self.columns[columns]
        return replace(super().narrowed(columns), columns=own)

    def fold_labels(self) -> Array:
        """Return a label for each fold."""
        return np.arange(len(self.loss.labels))

    def working_rows(self, eta: Array) -> Array:
        """Return stand-in rows for regressions under a fit's working weights."""
        return self._own(self.loss.working_rows(eta))


class Partitioned:
    """A surveyed frame, which gives samples and keeps what their passes find."""

    def __init__(self, survey: Survey, loss_of: Callable[[Design], Any], needs: list[str]) -> None:
        self.survey, self.planner, self._loss_of = survey, Planner(survey.passes), loss_of
        self.reader = Reader(survey.design.encoder, needs, survey.sieve)
        self._sources: dict[Folds, Findings] = {}

    @cached_property
    def _first(self) -> tuple[Chunker, GLMLoss, Array]:
        """The chunker, the sample's loss, and its null and ridge fits, from which passes start."""
        survey, design = self.survey, self.survey.design
        new = design.encoder.observe(
            survey.sample, range(len(design.names)), None, {}, self.reader.needs
        )
        centres, scales = _moments(new.exog)
        empty = replace(design, exog=np.empty((0, 0)), response=np.empty(0), rows={}, variables={})
        template = replace(empty, _table=None, _selection=Selection(0))
        mean_weight = survey.mean_weights[self._loss_of(design)[1].family == "binomial"]
        reference, bounds = (
            np.array([centres, np.where(scales > 0, scales, 1.0)]),
            np.r_[0, survey.sizes.cumsum()],
        )
        chunker = Chunker(self.reader, template, self._loss_of, reference, mean_weight, bounds)
        chunk = chunker.chunk(new, slice(None), None, 0)
        assert chunk is not None
        loss = replace(chunk.loss)
        level = np.full(len(loss.y), loss.start())
        loss = loss.reestimated(level) if loss.lacks_nuisance else loss
        weights = 1.0 * (np.arange(len(centres)) != design.intercept)
        lam = loss.curvature(level).sum() * len(centres) / loss.sample_size / 10
        choice = run(
            Sample(chunk.exog, design.intercept, loss),
            FitOptions(Ridge(), BIC(), weights, np.array([lam])),
            False,
        ).choice
        params = choice.problem.design.params(choice.fit.coef)
        loss = loss.reestimated(chunk.exog @ params) if chunk.loss.lacks_nuisance else loss
        start = np.array(
            [np.r_[level[0], 0 * params], np.r_[params @ centres, params * reference[1]]]
        )
        return chunker, loss, start[int(loss.is_quadratic) :]

    def sample(self, folds: Folds) -> SummedSample:
        """Return the data, dealt into folds. That takes a pass the first time."""
        survey = self.survey
        if folds is None and self._sources:
            folds = next(iter(self._sources))
        if folds not in self._sources:
            chunker, witness, start = self._first
            if isinstance(folds, str):
                survey.passes.read(survey.frame, [folds])
            self._sources[folds] = Findings(
                self.planner, replace(chunker, folds=folds), witness, start
            )
        source = self._sources[folds]
        labels = tuple(sorted(source.points(None).folds, key=lambda k: (isinstance(k, str), k)))
        loss = source.loss(labels, shape=self._loss_of(survey.design)[1].shape)
        clusters = None if survey.n_clusters is None else np.array([survey.n_clusters - 1])
        return SummedSample(
            source.view(None, labels).stand_ins[0], survey.design.intercept, loss, clusters
        )


def _moments(exog: Exog) -> tuple[Array, Array]:
    """Return the columns' means and spreads; a constant's are exact."""
    if sparse.issparse(exog):
        mean = exog.mean(axis=0)
        return mean, np.sqrt(np.maximum(exog.power(2).mean(axis=0) - mean**2, 0.0)) * (mean != 1)
    moved = exog - exog[0]
    return exog[0] + moved.mean(axis=0), moved.std(axis=0)

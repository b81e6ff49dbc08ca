"""Predictions with their uncertainty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from penreg._messages import choose
from penreg._public import Data, PerRow, Vector
from penreg._typing import Array
from penreg.design import Encoder, NewData
from penreg.design.partitions.passes import is_partitioned
from penreg.design.partitions.survey import Reader
from penreg.fitting.options import FitOptions
from penreg.inference.wald import critical_value
from penreg.losses.base import Loss
from penreg.losses.coupled.classes import ClassLink
from penreg.losses.links import IDENTITY, Link
from penreg.matrices.base import chunks
from penreg.report.record import FitRecord
from penreg.results.data import NO_DATA, ModelData
from penreg.results.estimates import Estimates
from penreg.results.kinds.partitioned import PartitionedData
from penreg.solvers.layout import by_predictor, columns_of


class Prediction:
    """Predicted values, with errors and intervals that take the selected model as given."""

    def __init__(
        self, eta: Array, new: NewData, cov_root: Callable[[], Array], link: Link, df: float | None
    ) -> None:
        self._eta, self._new, self._cov_root, self._link, self._df = eta, new, cov_root, link, df

    @property
    def predicted_mean(self) -> Array:
        """The predictions."""
        return self._link.inverse(self._eta)

    @property
    def _linear_error(self) -> Array:
        root, exog = np.ascontiguousarray(self._cov_root().T), self._new.exog
        exog = exog.tocsr() if issparse(exog) else exog
        parts = [np.linalg.norm(exog[rows] @ root, axis=1) for rows in chunks(exog.T)]
        return np.concatenate([np.empty(0), *parts]) + 0 * self._eta

    @property
    def se_mean(self) -> Array:
        """Their standard errors, by the delta method."""
        return np.abs(self._link.slope(self._eta)) * self._linear_error

    predicted, se = predicted_mean, se_mean

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return intervals of level ``1 - alpha``, made on the linear scale and then mapped.

        An end that lies outside the link's domain is NaN.
        """
        margin = critical_value(alpha, self._df) * self._linear_error
        ends = np.column_stack([self._link.inverse(self._eta + sign * margin) for sign in (-1, 1)])
        centre, falling = self.predicted_mean, np.signbit(self._link.slope(self._eta))
        ends = np.where(falling[:, None], ends[:, ::-1], ends)
        ends[ends[:, 0] > centre, 0] = ends[ends[:, 1] < centre, 1] = np.nan
        return ends

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        names = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self._new.index, names)

    def labelled(self) -> Vector:
        """Return the predictions, as a Series if the rows have labels."""
        index = self._new.index
        return self.predicted_mean if index is None else pd.Series(self.predicted_mean, index)

    def __repr__(self) -> str:
        return f"<Prediction: {len(self._eta):,} rows; see summary_frame()>"


class Scorer(NamedTuple):
    """What turns new rows into predictions, given coefficients."""

    encoder: Encoder
    needs: list[str]
    #: The values of `which`, the default first, and the link of the one that is not "linear".
    scales: tuple[str, ...]
    link: Link | ClassLink
    #: The labels of a response with classes.
    classes: Sequence[Any] = ()

    @classmethod
    def of(cls, data: ModelData[Any]) -> "Scorer":
        """Return the scorer of a model."""
        encoder, kind = data.design.encoder, data.record_class
        if kind.reading.kind not in ("classes", "ordered"):
            return cls(encoder, data.needs, kind.scales, data.loss.mean_link)
        link = ClassLink(data.loss.mean_link if kind.reading.kind == "ordered" else None)
        return cls(encoder, data.needs, kind.scales, link, encoder.response_levels or ())

    def link_for(self, which: str | None) -> Any:
        """Return the link of the scale that is asked for."""
        which = self.scales[0] if which is None else choose("which", which, self.scales)
        return IDENTITY if which == "linear" else self.link

    def encode(
        self, data: Any, columns: Array, rows: dict[str, Any], own: Callable[[], ModelData[Any]]
    ) -> NewData:
        """Return some columns of new rows, or else of the model's `own`, and per-row values."""
        needs = [name for name in self.needs if name in rows or name != "strata"]
        if data is not None:
            return self.encoder.encode(data, columns.tolist(), rows=rows, needs=needs)
        if any(value is not None for value in rows.values()):
            raise ValueError(f"{' and '.join(rows)} describe new rows. Pass those rows as well.")
        design = own().design
        index = design.index if design.labelled else None
        return NewData(own().exog[:, columns], {n: design.rows[n] for n in needs}, index)


def by_rows(values: Array, index: pd.Index | None, classes: Sequence[Any]) -> Any:
    """Label a value for each row, or for each row and class; of too few, the last classes."""
    if index is None:
        return values
    if values.ndim == 1:
        return pd.Series(values, index)
    return pd.DataFrame(values, index, classes[-values.shape[1] :])


def linear(new: NewData, params: Array) -> Array:
    """Return the linear predictor with any offset, for coefficients or for a row each."""
    eta = (new.exog @ params.T).T + new.rows.get("offset", 0.0)
    return eta + np.log(new.rows["exposure"]) if "exposure" in new.rows else eta


def linear_by_predictor(new: NewData, params: Array, width: int) -> Array:
    """Do the same for a model with so many linear predictors, which get an axis before the rows."""
    rows = by_predictor(params, width)
    flat = rows.reshape(math.prod(rows.shape[:-1]), rows.shape[-1])
    return linear(new, flat).reshape(*rows.shape[:-1], -1)


class Predictor(Estimates):
    """The part of the results that works on rows: new ones, or those of the fit."""

    _held: tuple[ModelData[Self], FitOptions] | None

    @property
    def _call(self) -> tuple[ModelData[Self], FitOptions]:
        if self._held is None:
            raise ValueError(NO_DATA)
        return self._held

    @property
    def _loss(self) -> Loss:
        """The loss on the data's own scale, with the fit's alpha or robust scale."""
        loss = self._call[0].check_rows().loss
        return replace(loss, **{name: self._record.facts[name] for name in loss.nuisance()})

    @cached_property
    def _eta(self) -> Array:
        """The linear predictor of the rows used, without the offset."""
        (data, options), kept = self._call, self._record.kept
        return data.check_rows().sample(options).predictor(kept)(self._record.params[kept])

    def _labelled(self, values: Array) -> Any:
        """Label a value for each row used; for imputations, average each subject's."""
        design = self._call[0].design
        index = design.index
        if design.copies > 1:
            values = values.reshape(design.copies, -1, *values.shape[1:]).mean(axis=0)
            index = index[: len(values)].droplevel()
        return by_rows(values, index, self._scorer.classes)

    def _by_row(self, values: Array) -> Vector:
        return self._labelled(values) if self._call[0].design.labelled else values

    @property
    def _scorer(self) -> Scorer:
        return Scorer(self._record.encoder, self._record.needs, self._record.scales, self._link)

    def _encode(self, data: Any, rows: dict[str, Any]) -> NewData:
        """Return the kept columns of new rows, or of the rows used."""
        columns = columns_of(self._record.kept, self._record.labels.width)
        return self._scorer.encode(data, columns, rows, lambda: self._call[0])

    def _linear(self, new: NewData) -> Array:
        return linear(new, self._record.params[self._record.kept])

    @property
    def _link(self) -> Link:
        """The link of the scale other than "linear"."""
        return IDENTITY

    def _prediction(
        self, data: Any, exog: Any, which: str | None, rows: dict[str, Any]
    ) -> Prediction:
        if data is not None and exog is not None:
            raise TypeError("exog is another name for data. Pass only one of them.")
        link, new = self._scorer.link_for(which), self._encode(exog if data is None else data, rows)
        return self._predicted(new, link)

    def _predicted(self, new: NewData, link: Any) -> Prediction:
        return Prediction(
            self._linear(new), new, partial(getattr, self._record, "cov_root"), link, self._df
        )

    def _partitioned(self, data: Any) -> Any:
        """Return the Dask frame that is given, or else that the fit was made of; or None."""
        if data is None and self._held is not None and isinstance(self._held[0], PartitionedData):
            return self._held[0].source.survey.frame
        return data if is_partitioned(data) else None

    def _reader(self, own_rows: bool) -> Reader:
        """Return what encodes a partition of new rows, or of the fit's own."""
        if own_rows:
            return cast(PartitionedData[Any], self._call[0]).source.reader
        return Reader(self._record.encoder, self._record.needs)

    @classmethod
    def _on_worker(cls, record: FitRecord, reader: Reader) -> Self:
        """Return results without data, whose encoder has the user's functions."""
        made = object.__new__(cls)
        made._record, made._held = replace(record, encoder=reader.encoder), None
        return made

    @classmethod
    def _predict_partition(
        cls, record: FitRecord, reader: Reader, which: str | None, rows: dict[str, Any], frame: Any
    ) -> Vector:
        frame = frame if reader.sieve is None else reader.sieve.sift(frame)[0]
        return cls._on_worker(record, reader).predict(frame, which, **rows)

    def _predict_lazily(
        self, frame: Any, own_rows: bool, which: str | None, rows: dict[str, Any]
    ) -> Any:
        if not all(value is None or np.ndim(value) == 0 for value in rows.values()):
            raise ValueError(
                "With a Dask frame, an offset or exposure is a column's name or one number."
            )
        link = self._scorer.link_for(which)
        classes = (
            self._scorer.classes if link is not IDENTITY or self._record.labels.classes else ()
        )
        shape = (0, len(classes) - (link is IDENTITY)) if classes else (0,)
        predict, known = (
            type(self)._predict_partition,
            (replace(self._record), self._reader(own_rows)),
        )

        def work(part: Any) -> Vector:  # Dask would take a partial's arguments apart to hash them
            return predict(*known, which, rows, part)

        return frame.map_partitions(work, meta=by_rows(np.empty(shape), frame._meta.index, classes))

    def predict(
        self,
        data: Data | None = None,
        which: str | None = None,
        *,
        offset: PerRow = None,
        exposure: PerRow = None,
        exog: Data | None = None,
    ) -> Vector:
        """Predict for new rows, or for the rows used.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            Only the variables of selected terms are needed. A row with a missing
            value gets NaN.
        which : str, optional
            ``"mean"`` (the default) or ``"linear"``. For Cox models ``"linear"`` (the
            default) or ``"hazard_ratio"``, both against a row of zeros; for matched sets,
            ``"odds_ratio"``. Of classes, the mean is a column of probabilities for each.
        offset, exposure : str or array_like, optional
            Of the new rows, if the model has them and `data` lacks their columns.
        exog : optional
            statsmodels' name for `data`.

        Returns
        -------
        Series or ndarray
            A Series if the rows have labels; for a Dask frame, a lazy Dask Series.
        """
        rows, given = {"offset": offset, "exposure": exposure}, exog if data is None else data
        if (frame := self._partitioned(given)) is not None:
            return self._predict_lazily(frame, given is None, which, rows)
        found = self._prediction(data, exog, which, rows)
        return self._by_row(found.predicted_mean) if data is exog else found.labelled()

    def get_prediction(
        self,
        data: Data | None = None,
        which: str | None = None,
        *,
        offset: PerRow = None,
        exposure: PerRow = None,
        exog: Data | None = None,
    ) -> Prediction:
        """Predict, with standard errors and intervals. The arguments are those of `predict`.

        Returns
        -------
        Prediction
        """
        return self._prediction(data, exog, which, {"offset": offset, "exposure": exposure})

    @property
    def fittedvalues(self) -> Vector:
        """The predictions for the rows used."""
        return self.predict()

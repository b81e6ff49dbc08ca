"""How well a fit predicts: on given rows, and corrected for having seen its own."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from penreg import exceptions
from penreg._messages import choose
from penreg._options import read_times, whole, workers
from penreg._public import ArrayLike, Axes, Data, PerRow
from penreg._typing import Array
from penreg.design import Design, NewData, Reading, from_arrays
from penreg.design.partitions.passes import Passes, added
from penreg.design.partitions.survey import Reader
from penreg.design.rows import WEIGHTS
from penreg.fitting import measures
from penreg.inference.resampling import Resampler
from penreg.inference.validation import Assessor, by_bootstrap, by_folds
from penreg.losses.base import Loss
from penreg.partitioned import measures as summed_measures
from penreg.report import diagnostics, summary
from penreg.report.record import FitRecord
from penreg.report.tables import Summary
from penreg.results.data import NO_DATA
from penreg.results.reading.explorer import Explorer
from penreg.solvers.layout import columns_of
from penreg.storage import indexes, keys
from penreg.storage.states import State, Storable
from penreg.tuning import CV

_COLUMNS = ["apparent", "optimism", "corrected"]
_ROWS_EACH = 10  # informative rows for each column, below which the bootstrap corrects too little


@dataclass(eq=False, repr=False)
class Validation(Storable, stored_as="validation"):
    """Measures of prediction, corrected for having been taken on the rows of the fit.

    Attributes
    ----------
    kind : str
        "bootstrap" or "cv".
    reps : int
        The number of resamples or folds.
    table : DataFrame
        Measures down; ``apparent``, ``optimism`` and ``corrected`` across.
    predictions : Series or None
        With ``"cv"``, each row's prediction from the fit that left it out.
    """

    kind: str
    reps: int
    table: pd.DataFrame
    predictions: pd.Series | pd.DataFrame | None
    _record: FitRecord
    #: By label: the grid, the apparent and the corrected curve, and the fit's own predictions.
    _curves: dict[str, list[Array]]
    _notes: list[str]

    def summary(self) -> Summary:
        """Summarize in 80 columns."""
        run = [("Validation", "bootstrap" if self.kind == "bootstrap" else "cross-validation")]
        run.append(("Resamples" if self.kind == "bootstrap" else "Folds", f"{self.reps:,}"))
        return summary.of_validation(self._record, self.table, run, self._notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the smooth calibration curve, apparent and corrected, and return the axes."""
        if not self._curves:
            raise ValueError(
                "A calibration curve needs predicted means, or risks of subjects who are followed "
                "from time 0. Read calibration_slope in the table instead."
            )
        return diagnostics.calibration(self._curves, ax)

    def _pack(self, remove_data: bool) -> State:
        frames = {"table": self.table, "predictions": self.predictions}
        state = {name: f if f is None else indexes.pack_frame(f) for name, f in frames.items()}
        state |= {"record": keys.pack_record(self._record), "curves": self._curves}
        return state | {"kind": self.kind, "reps": self.reps, "notes": self._notes}

    @classmethod
    def _unpack(cls, state: State) -> Self:
        frames: list[Any] = [
            state[n] and indexes.unpack_frame(state[n]) for n in ("table", "predictions")
        ]
        rest = keys.unpack_record(state["record"]), state["curves"], state["notes"]
        return cls(state["kind"], state["reps"], frames[0], frames[1], *rest)

    def __repr__(self) -> str:
        return f"<Validation: {self.kind}, {self.reps:,} fits; see summary()>"


class Assessed(Explorer):
    """The part of the results that measures their predictions."""

    def _risks(self, times: list[float], loss: Loss, eta: Array, strata: Array | None) -> Array:
        """Return the rows' risks by each time, under the fit's own baseline hazard."""
        return np.empty((0, len(loss.y)))

    def _observed(
        self, data: Data, endog: Data | None, given: dict[str, PerRow]
    ) -> tuple[Loss, Array, Any, int]:
        """Return the loss of new rows, their linear predictor and strata, and how many came."""
        record = self._record
        columns = columns_of(record.kept, record.labels.width).tolist()
        new = record.encoder.observe(data, columns, endog, given, record.needs)
        return *self._loss_of(new)[:3], new.exog.shape[0]

    @property
    def _settings(self) -> dict[str, Any]:
        settings = self._record.facts.get("settings", self._held and self._held[0].settings)
        if settings is None:
            raise ValueError(NO_DATA)
        return settings

    def _loss_of(self, new: NewData) -> tuple[Loss, Array, Any, Design]:
        """Return the same of encoded rows, with the design that holds their per-row values."""
        record, settings = self._record, self._settings
        rows, eta = dict(new.rows), self._linear(replace(new, rows={}))
        if "strata" in rows:
            rows["strata"] = np.where(rows["strata"] < 0, np.nan, rows["strata"])
        y = rows.pop("response")
        y = pd.Series(y, new.index, name=record.response_name) if y.ndim == 1 else y
        reading = Reading("survival" if record.reading.is_survival else "numbers")
        reading = reading._replace(causes=(1, 0)) if "event" in rows else reading
        design = from_arrays(y, eta.T, rows=rows, reading=reading)
        design = replace(design, encoder=record.encoder)
        design, loss = record.loss_of(design, settings)
        strata = design.rows.get("strata")
        strata = None if strata is None else np.array(design.strata_labels, int)[strata]
        loss = replace(loss, **{name: record.facts[name] for name in loss.nuisance()})
        return loss, np.ravel(design.exog.T), strata, design

    @classmethod
    def _measure_partition(cls, record: FitRecord, reader: Reader, frame: Any, number: int) -> Any:
        res, total = cls._on_worker(record, reader), None
        for rows, new in reader.chunks(frame, record.kept):
            parts = [res._linear(new), *new.rows.values()]
            usable = ~np.isnan(np.column_stack(parts)).any(axis=1)
            usable &= np.all([new.rows.get(name, usable) != 0 for name in WEIGHTS], axis=0)
            total = added(total, {"given": len(rows)})
            if usable.any():
                loss, eta, _, design = res._loss_of(new)
                total = added(total, summed_measures.sums(loss, eta, design.rows.get("weights")))
        return total

    def _evaluate_partitions(self, frame: Any, own_rows: bool) -> pd.Series:
        if self._record.kind not in ("glm", "rlm"):
            raise ValueError(
                "These measures need the rows in memory. Pass data.compute(), or a sample."
            )
        reader, record = self._reader(own_rows), replace(self._record)
        record.facts = record.facts | {"settings": self._settings}
        passes = Passes(frame, [c for c in frame.columns if c in reader.columns])
        sums = passes.total(partial(self._measure_partition, record, reader)) or {}
        if "rows" not in sums:
            raise ValueError("No row is complete, so there is nothing to measure.")
        count = f"{sums['rows']:,}" + f" of {sums['given']:,}" * (sums["rows"] < sums["given"])
        return pd.Series(summed_measures.measures(sums), name=f"{count} rows")

    def evaluate(
        self,
        data: Data | None = None,
        times: ArrayLike | None = None,
        *,
        endog: Data | None = None,
        **rows: PerRow,
    ) -> pd.Series:
        """Measure the predictions for new rows, or for the rows used.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            New rows, with their responses. Incomplete ones are left out. They are weighted
            if they have the column that the fit's weights came from.
        times : float or array_like, optional
            For a survival model, add ``brier(t)`` and ``auc(t)``, weighted for censoring.
        endog : array_like, optional
            The new responses, for a model that was built from arrays.
        **rows
            Per-row arguments of the model, such as `status` or `offset`, that `data` lacks.

        Returns
        -------
        Series
            ``deviance`` for one observation, and the measures of the response's kind. Its name
            counts the rows.
        """
        at = [] if times is None else read_times(times).tolist()
        if (frame := self._partitioned(data)) is not None:
            if at or endog is not None or rows:
                raise ValueError(
                    "With a Dask frame, evaluate takes the frame alone, with all columns."
                )
            return self._evaluate_partitions(frame, data is None)
        if data is not None:
            loss, eta, strata, total = self._observed(data, endog, rows)
        elif endog is not None or rows:
            raise ValueError("endog and per-row values describe new rows. Pass those rows as well.")
        else:
            loss, eta, strata = self._loss, self._eta, self._call[0].design.rows.get("strata")
            total = len(loss.y)
        names, risks = measures.names_for(loss, at), self._risks(at, loss, eta, strata)
        count = f"{len(loss.y):,}" + f" of {total:,}" * (len(loss.y) < total)
        return pd.Series(measures.measure_all(loss, eta, risks, at), names, name=f"{count} rows")

    def validate(
        self,
        kind: Literal["bootstrap", "cv"] = "bootstrap",
        reps: int = 200,
        times: ArrayLike | None = None,
        *,
        folds: int | PerRow = 10,
        seed: int = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> Validation:
        """Correct `evaluate` for optimism, by repeating the whole procedure, tuning included.

        Parameters
        ----------
        kind : {"bootstrap", "cv"}
            Take off how much better each resample's fit does there than on the data, as Harrell
            does; or measure out-of-fold predictions. Clusters stay whole in both.
        reps : int
            The number of bootstrap resamples.
        times : float or array_like, optional
            As in `evaluate`. Calibration is drawn at these, or else at the median follow-up.
        folds : int, str or array_like
            For ``"cv"``: their number, or a label for each row.
        seed : int
            Of the resamples or folds.
        n_jobs : int, optional
            The number of joblib workers.
        progress : bool, optional
            Whether to show a bar. By default, at a terminal after 2 seconds.

        Returns
        -------
        Validation
        """
        (data, options), record, work = self._call, self._record, workers(n_jobs, progress)
        data.check_rows("Validation", "With so many rows, evaluate() on held-out ones will do; or")
        how, reps = choose("kind", kind, ("bootstrap", "cv")), whole("reps", reps, 2)
        at, rule = [] if times is None else read_times(times).tolist(), CV(folds, seed=seed)  # type: ignore[arg-type]
        names, assessor = measures.names_for(self._loss, at), Assessor(self._loss, self._eta, at)
        resampler, apparent = Resampler(data.sample(options), options.serial()), assessor.apparent
        if how == "bootstrap" or isinstance(folds, int):
            resampler = resampler.by_units("overdispersed" not in record.facts)
        notes, predictions = [], None
        if how == "bootstrap":
            optimism, failures = by_bootstrap(resampler, assessor, reps, rule.seed, work)
            values, curves = apparent.values - optimism.values, apparent.curves - optimism.curves
            notes = self._doubts(failures, reps)
        else:
            rule = data.read_rule(rule)  # type: ignore[assignment]
            (values, curves), found, rows = by_folds(resampler, assessor, rule, work)
            rows = rows if resampler.origins is None else resampler.origins[rows]
            means = pd.DataFrame(found).groupby(rows).mean().to_numpy()
            predictions = self._labelled(means.reshape(-1, *found.shape[1:]))
            reps = folds if isinstance(folds, int) else len(np.unique(rule.folds))
        if data.design.copies > 1:
            notes.append(
                "Subjects were resampled with their imputed values, which were not redone."
            )
        table = np.column_stack([apparent.values, apparent.values - values, values])
        labels = record.calibration_labels(assessor.horizons)
        spread = [np.quantile(x, np.linspace(0, 1, 200)) for x in assessor.predicted]
        drawn = zip(labels, assessor.grids, apparent.curves, curves, spread, strict=False)
        parts = {label: rest for label, *rest in drawn}
        return Validation(
            how, reps, pd.DataFrame(table, names, _COLUMNS), predictions, record, parts, notes
        )

    def _doubts(self, failures: list[str], reps: int) -> list[str]:
        """Warn of failed resamples, and note a model too large for the bootstrap to correct."""
        notes = []
        if failures:
            causes = "; ".join(
                f"{n} from {why.rstrip('.')}" for why, n in Counter(failures).items()
            )
            notes.append(f"{len(failures)} of {reps} resamples could not be fitted ({causes}).")
            exceptions.warn(
                f"{notes[0]} The correction uses the rest.", exceptions.BootstrapWarning
            )
        if len(self._record.params) * _ROWS_EACH > 2 * self._loss.informative_nobs:
            notes.append(
                "With so many candidates for the rows, the bootstrap corrects too little. Use "
                'kind="cv".'
            )
        return notes

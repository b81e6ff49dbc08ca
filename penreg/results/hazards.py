"""What the results of models for hazards share, and those of Fine and Gray's."""

from typing import cast

import numpy as np
import pandas as pd

from penreg._limits import check_dense, largest_design
from penreg._options import read_times
from penreg._public import ArrayLike, Axes, Data, PerRow, Vector
from penreg._typing import Array
from penreg.design import NewData, stored
from penreg.losses.base import Loss
from penreg.losses.coupled.cox import CoxLoss
from penreg.losses.coupled.risk_sets import Baseline
from penreg.losses.links import Link
from penreg.report import plots
from penreg.results.results import Results


def _check_size(times: int, count: int, what: str, advice: str) -> None:
    limit = largest_design() / 2  # working a table out takes four arrays of its size
    if 8 * times * count > limit:
        raise ValueError(
            f"A table of {times:,} times by {count:,} {what} is too large: it would take "
            f"{8 * times * count / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. "
            f"{advice}"
        )


def strata_of(new: NewData) -> Array:
    """Return the codes of the rows' strata."""
    return new.rows.get("strata", np.zeros(new.exog.shape[0], int))


class HazardResults(Results):
    """The results of a model with a baseline hazard."""

    _link, _is_relative = Link("log"), True

    @property
    def _cox(self) -> CoxLoss:
        return cast(CoxLoss, self._loss)

    @property
    def concordance(self) -> float:
        """Harrell's C on the rows used, within strata."""
        return self._record.facts["concordance"]

    @property
    def concordance_se(self) -> float:
        """The standard error of `concordance`, which takes the coefficients as known."""
        if "concordance_se" in self._record.facts:
            return self._record.facts["concordance_se"]
        return self._cox.concordance(self._eta, self._call[1].clusters)[1]

    @property
    def n_events(self) -> int:
        """The number of events."""
        return self._record.facts["n_events"]

    @property
    def _baseline(self) -> Baseline:
        return Baseline(*(self._record.facts[f"baseline_{name}"] for name in Baseline._fields[:4]))

    def _risks(self, times: list[float], loss: Loss, eta: Array, strata: Array | None) -> Array:
        return self._baseline.risks(np.array(times), loss.with_offset(eta), strata)

    @property
    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """The cumulative hazard of a row of zeros: event times down, strata across."""
        times = np.unique(self._record.facts["baseline_times"])
        strata = self._record.encoder.strata_labels or ["baseline"]
        advice = "Predicting for some rows works out only the strata of those rows."
        _check_size(len(times), len(strata), "strata", advice)
        hazard = self._link.inverse(self._baseline.log_hazard(times, np.arange(len(strata))))
        return pd.DataFrame(hazard, pd.Index(times, name="time"), strata)

    def _hazards(
        self, data: Data | None, times: ArrayLike | None, offset: PerRow, strata: PerRow
    ) -> tuple[NewData, Array, Array]:
        """Return the rows, the times, and the cumulative hazards: times down, rows across."""
        new = self._encode(data, {"offset": offset, "strata": strata})
        events = self._record.facts["baseline_times"]
        at = np.unique(events) if times is None else read_times(times)
        eta, codes = self._linear(new), strata_of(new)
        _check_size(len(at), len(eta), "rows", "Pass fewer rows or times.")
        wanted, place = np.unique(codes, return_inverse=True)
        log_hazard = self._baseline.log_hazard(at, wanted)[:, place] + np.where(
            codes < 0, np.nan, eta
        )
        return new, at, self._link.inverse(log_hazard)

    def _kept_columns(self) -> Array:
        exog, kept = self._call[0].exog, self._record.kept
        check_dense(exog.shape[0], len(kept), "A dense copy of the selected columns")
        return stored.dense(exog[:, kept])

    @property
    def resid_schoenfeld(self) -> pd.DataFrame:
        """Each event's selected columns less their means in its risk set, in the rows' order."""
        design, loss = self._call[0].design, self._cox
        columns = np.ascontiguousarray(self._kept_columns().T)
        columns -= columns.mean(axis=1, keepdims=True)
        values = loss.schoenfeld(self._eta, columns).T
        return pd.DataFrame(values, design.index[loss.y > 0], self.selected)


class FineGrayResults(HazardResults, kind="fine_gray"):
    """A fitted `PenalizedFineGray`. Its hazards are those of the cause's cumulative incidence."""

    def predict_incidence(
        self,
        data: Data | None = None,
        times: ArrayLike | None = None,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
    ) -> pd.DataFrame:
        """Predict the chance of having failed of the cause by each time, before any other.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            New rows; by default the rows used.
        times : float or array_like, optional
            By default the cause's event times. Past the last of them a curve stays level.
        offset, strata : str or array_like, optional
            Of the new rows, if the model has them and `data` lacks their columns.

        Returns
        -------
        DataFrame
            Times down and rows across.
        """
        new, at, hazard = self._hazards(data, times, offset, strata)
        return pd.DataFrame(-np.expm1(-hazard), pd.Index(at, name="time"), new.index)

    def plot_incidence(
        self,
        data: Data,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
    ) -> Axes:
        """Draw the curves of `predict_incidence`, on `ax` if given, and return the axes."""
        curves = self.predict_incidence(data, times, offset=offset, strata=strata)
        return plots.survival(curves, None, self._record.response_name, ax, times is None, start=0)

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        return "Martingale residual", self._cox.martingale(self._eta)

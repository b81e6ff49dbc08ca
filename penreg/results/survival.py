"""The results of a Cox model: hazards, survival curves and residuals."""

from typing import TYPE_CHECKING, ClassVar, cast

import numpy as np
import pandas as pd
from scipy import special

from penreg._extras import require
from penreg._limits import check_dense, largest_design
from penreg._public import ArrayLike, Axes, Data, PerRow, Vector
from penreg._typing import Array
from penreg.design import stored
from penreg.losses.cox import CoxLoss
from penreg.losses.links import Link
from penreg.report import plots
from penreg.results.results import Results

if TYPE_CHECKING:
    from lifelines import CoxPHFitter


def _check_size(times: int, count: int, what: str, advice: str) -> None:
    limit = largest_design() / 2  # working a table out takes four arrays of its size
    if 8 * times * count > limit:
        raise ValueError(
            f"A table of {times:,} times by {count:,} {what} is too large: it would take "
            f"{8 * times * count / 1e9:,.1f} GB of memory, and the limit is {limit / 1e9:,.1f} GB. "
            f"{advice}"
        )


class CoxResults(Results, kind="cox"):
    """A fitted `PenalizedCoxPH`. Residuals and curves follow R's survival package."""

    _scales: ClassVar[tuple[str, ...]] = ("linear", "hazard_ratio")
    _link = Link("log")

    @property
    def _cox(self) -> CoxLoss:
        return cast(CoxLoss, self._loss)

    @property
    def concordance(self) -> float:
        """Harrell's C on the rows used, within strata."""
        return self._record.facts["concordance"]

    @property
    def n_events(self) -> int:
        """The number of events."""
        return self._record.facts["n_events"]

    def _log_hazard(self, times: Array, strata: Array) -> Array:
        """Return the log cumulative hazards of `strata` at `times`, for a linear predictor of 0."""
        facts = self._record.facts
        hazard = np.zeros((len(times), len(strata)))
        starts, stops = np.searchsorted(facts["baseline_strata"], [strata, strata + 1])
        for place, own in enumerate(map(slice, starts, stops)):
            passed = np.searchsorted(facts["baseline_times"][own], times, "right")
            hazard[:, place] = np.append(0.0, facts["baseline_hazard"][own])[passed]
        with np.errstate(divide="ignore"):
            return np.log(hazard) - facts["baseline_reference"]

    @property
    def baseline_cumulative_hazard(self) -> pd.DataFrame:
        """The cumulative hazard of a row of zeros: event times down, strata across."""
        times = np.unique(self._record.facts["baseline_times"])
        strata = self._record.encoder.strata_labels or ["baseline"]
        advice = "predict_survival(rows) works out only the strata of those rows."
        _check_size(len(times), len(strata), "strata", advice)
        hazard = self._link.inverse(self._log_hazard(times, np.arange(len(strata))))
        return pd.DataFrame(hazard, pd.Index(times, name="time"), strata)

    def predict_survival(
        self,
        data: Data | None = None,
        times: ArrayLike | None = None,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
    ) -> pd.DataFrame:
        """Predict survival curves, with each row's covariates held from time 0 on.

        Parameters
        ----------
        data : frame, dict or array_like, optional
            New rows; by default the rows used.
        times : float or array_like, optional
            By default the event times. Past the last of them a curve stays level.
        offset, strata : str or array_like, optional
            Of the new rows, if the model has them and `data` lacks their columns.

        Returns
        -------
        DataFrame
            Times down and rows across, as in lifelines.
        """
        new = self._encode(data, {"offset": offset, "strata": strata}, self._record.needs)
        at = (
            np.unique(self._record.facts["baseline_times"])
            if times is None
            else np.atleast_1d(times)
        )
        if at.ndim != 1 or at.dtype.kind not in "fiu" or not (at >= 0).all():
            raise ValueError("times must be numbers of at least 0, in the units of the response.")
        eta = self._linear(new)
        codes = new.rows.get("strata", np.zeros(len(eta), int))
        _check_size(len(at), len(eta), "rows", "Pass fewer rows or times.")
        wanted, place = np.unique(codes, return_inverse=True)
        log_hazard = self._log_hazard(at, wanted)[:, place] + np.where(codes < 0, np.nan, eta)
        survival = np.exp(-self._link.inverse(log_hazard))
        return pd.DataFrame(survival, pd.Index(at, name="time"), new.index)

    def plot_survival(
        self,
        data: Data,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
    ) -> Axes:
        """Draw the curves of `predict_survival`, whose arguments these are.

        By default the curves are steps; with `times`, lines join their values at those times.
        Up to 10 curves get a legend of the rows' labels.

        Returns
        -------
        matplotlib.axes.Axes
            `ax` if it is given, else those of a new figure.
        """
        curves = self.predict_survival(data, times, offset=offset, strata=strata)
        return plots.survival(curves, self._record.response_name, ax, steps=times is None)

    @property
    def resid_martingale(self) -> Vector:
        """Each row's events less its expected events."""
        return self._by_row(self._cox.martingale(self._eta))

    @property
    def resid_deviance(self) -> Vector:
        """The martingale residuals, made more nearly symmetric."""
        loss = self._cox
        excess = loss.martingale(self._eta)
        unit = -2 * (excess + special.xlogy(loss.y, np.maximum(loss.y - excess, 0.0)))
        return self._by_row(np.sign(excess) * np.sqrt(np.maximum(unit, 0.0)))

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

    resid = martingale_residuals = resid_martingale
    deviance_residuals, schoenfeld_residuals = resid_deviance, resid_schoenfeld

    def lifelines_frame(self) -> pd.DataFrame:
        """Return the frame that `to_lifelines` fits, which `check_assumptions` asks for.

        It holds the selected columns, then ``duration``, ``event`` and any of ``entry``,
        ``strata``, ``weights`` and ``cluster``. A name that a column has is given an underscore.
        """
        return self._for_lifelines()[0]

    def _for_lifelines(self) -> tuple[pd.DataFrame, dict[str, str]]:
        design, loss = self._call[0].design, self._cox
        frame = pd.DataFrame(self._kept_columns(), columns=self.selected)
        roles = {"duration": loss.time, "event": loss.y, "entry": loss.entry}
        if loss.strata is not None:
            roles["strata"] = np.array(design.strata_labels, object)[loss.strata]
        roles["weights"] = loss.sampling
        arguments = {}
        for role, values in (roles | {"cluster": self._call[1].clusters}).items():
            if values is not None:
                name = role
                while name in frame:
                    name += "_"
                frame[name], arguments[role if role == "strata" else f"{role}_col"] = values, name
        if loss.counts is None:
            return frame, arguments
        if (loss.counts % 1).any():
            raise ValueError("lifelines needs whole freq_weights. Use refit() instead.")
        return frame.loc[frame.index.repeat(loss.counts.astype(int))].reset_index(
            drop=True
        ), arguments

    def to_lifelines(self) -> "CoxPHFitter":
        """Refit the selected columns in lifelines, without a penalty and with Efron's ties.

        Returns
        -------
        lifelines.CoxPHFitter
            For right-censored data, call its
            ``check_assumptions(res.lifelines_frame())``.
        """
        lifelines = require("lifelines", "lifelines")
        if not self.selected or "offset" in self._record.needs:
            cause = "has no offset" if self.selected else "needs a column, and none was selected"
            raise ValueError(f"lifelines' Cox model {cause}. Use refit() instead.")
        frame, arguments = self._for_lifelines()
        return lifelines.CoxPHFitter().fit(frame, robust="weights_col" in arguments, **arguments)

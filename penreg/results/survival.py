"""The results of a Cox model: hazards, survival curves and residuals."""

from typing import TYPE_CHECKING, Literal, cast

import numpy as np
import pandas as pd
from scipy import special

from penreg._extras import require
from penreg._limits import check_dense, largest_design
from penreg._messages import choose
from penreg._options import read_times
from penreg._public import ArrayLike, Axes, Data, PerRow, Vector
from penreg._typing import Array
from penreg.design import NewData, stored
from penreg.inference.hazards import TRANSFORMS, relative_errors, trend_tests
from penreg.inference.wald import critical_value
from penreg.losses.base import Loss
from penreg.losses.cox import CoxLoss
from penreg.losses.links import Link
from penreg.losses.risk_sets import Baseline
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


def _strata_of(new: NewData) -> Array:
    return new.rows.get("strata", np.zeros(new.exog.shape[0], int))


class CoxResults(Results, kind="cox"):
    """A fitted `PenalizedCoxPH`. Residuals and curves follow R's survival package."""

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
        advice = "predict_survival(rows) works out only the strata of those rows."
        _check_size(len(times), len(strata), "strata", advice)
        hazard = self._link.inverse(self._baseline.log_hazard(times, np.arange(len(strata))))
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
        new, at, hazard = self._hazards(data, times, offset, strata)
        return pd.DataFrame(np.exp(-hazard), pd.Index(at, name="time"), new.index)

    def _hazards(
        self, data: Data | None, times: ArrayLike | None, offset: PerRow, strata: PerRow
    ) -> tuple[NewData, Array, Array]:
        """Return the rows, the times, and the cumulative hazards: times down, rows across."""
        new = self._encode(data, {"offset": offset, "strata": strata})
        events = self._record.facts["baseline_times"]
        at = np.unique(events) if times is None else read_times(times)
        eta, codes = self._linear(new), _strata_of(new)
        _check_size(len(at), len(eta), "rows", "Pass fewer rows or times.")
        wanted, place = np.unique(codes, return_inverse=True)
        log_hazard = self._baseline.log_hazard(at, wanted)[:, place] + np.where(
            codes < 0, np.nan, eta
        )
        return new, at, self._link.inverse(log_hazard)

    def _bands(self, new: NewData, at: Array, hazard: Array, alpha: float) -> dict[str, Array]:
        quantile, columns = critical_value(alpha, self._df), self._kept_columns()
        centre = columns.mean(axis=0)
        baseline = self._cox.baseline(self._eta, (columns - centre).T)
        exog = stored.dense(new.exog) - centre
        errors = hazard * relative_errors(
            baseline, self._record.cov_root, exog, _strata_of(new), at
        )
        with np.errstate(all="ignore"):
            survival, margin = np.exp(-hazard), quantile * errors
            ends = np.exp(-hazard - margin), np.exp(np.minimum(margin - hazard, 0.0))
            return {
                "survival": survival,
                "se": survival * errors,
                "lower": ends[0],
                "upper": ends[1],
            }

    def get_survival(
        self,
        data: Data | None = None,
        times: ArrayLike | None = None,
        alpha: float = 0.05,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
    ) -> pd.DataFrame:
        """Predict survival with errors and intervals. See `predict_survival` for the arguments.

        The intervals, of level ``1 - alpha``, are made on the logarithmic scale, as R's are. They
        take the selected model as given.

        Returns
        -------
        DataFrame
            With ``row``, ``time``, ``survival``, ``se``, ``lower`` and ``upper``.
        """
        new, at, hazard = self._hazards(data, times, offset, strata)
        rows = pd.RangeIndex(hazard.shape[1]) if new.index is None else new.index.to_flat_index()
        table = {"row": rows.repeat(len(at)), "time": np.tile(at, len(rows))}
        bands = self._bands(new, at, hazard, alpha)
        return pd.DataFrame(table | {name: values.T.ravel() for name, values in bands.items()})

    def predict_median(
        self, data: Data | None = None, *, offset: PerRow = None, strata: PerRow = None
    ) -> pd.Series:
        """Predict the time at which survival falls to a half: infinite if it stays above.

        The arguments are those of `predict_survival`.

        Returns
        -------
        Series
        """
        new = self._encode(data, {"offset": offset, "strata": strata})
        facts, codes = self._record.facts, _strata_of(new)
        needed = np.log(2) * self._link.inverse(facts["baseline_reference"] - self._linear(new))
        medians = np.full(len(codes), np.nan)
        for stratum in np.unique(codes[codes >= 0]):
            rows, own = (codes == stratum) & ~np.isnan(needed), facts["baseline_strata"] == stratum
            reached = facts["baseline_hazard"][own].searchsorted(needed[rows])
            medians[rows] = np.append(facts["baseline_times"][own], np.inf)[reached]
        return pd.Series(medians, new.index, name="median")

    def test_proportional_hazards(
        self, transform: Literal["km", "rank", "identity", "log"] = "km"
    ) -> pd.DataFrame:
        """Test whether each selected term's effect changes with time, as R's ``cox.zph`` does.

        With sampling weights, or several events in a cluster, the score's variance is a sandwich.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The function of time in which the change is linear.

        Returns
        -------
        DataFrame
            ``chi2``, ``df`` and ``p`` for each term, and in a last row ``GLOBAL``.
        """
        how, record = choose("transform", transform, TRANSFORMS), self._record
        if not len(record.kept):
            raise ValueError("No column was selected, so there is nothing to test. Try lam=0.")
        places = {j: place for place, j in enumerate(record.kept.tolist())}
        sets = {t: [places[j] for j in c if j in places] for t, c in record.labels.terms.items()}
        names = [name for name, own in sets.items() if own]
        asked = [*(sets[name] for name in names), list(places.values())]
        columns, clusters = self._kept_columns().T, self._call[1].clusters
        found = trend_tests(self._cox, self._eta, columns, clusters, how, asked)
        table = pd.DataFrame(found, [*names, "GLOBAL"], ["chi2", "df"])
        return table.assign(p=special.chdtrc(table["df"], table["chi2"]))

    def plot_survival(
        self,
        data: Data,
        times: ArrayLike | None = None,
        ax: Axes | None = None,
        *,
        offset: PerRow = None,
        strata: PerRow = None,
        alpha: float | None = 0.05,
    ) -> Axes:
        """Draw the curves of `predict_survival`, whose arguments these are.

        By default the curves are steps; with `times`, lines join their values at those times.
        Up to 10 curves get a legend of the rows' labels, and the bands of `get_survival` at level
        ``1 - alpha``, unless `alpha` is None or the data were removed.

        Returns
        -------
        matplotlib.axes.Axes
            `ax` if it is given, else those of a new figure.
        """
        new, at, hazard = self._hazards(data, times, offset, strata)
        curves, bands = pd.DataFrame(np.exp(-hazard), at, new.index), None
        if alpha is not None and self._held is not None and curves.shape[1] <= plots.MOST_CURVES:
            found = self._bands(new, at, hazard, alpha)
            bands = np.array([found["lower"], found["upper"]])
        return plots.survival(curves, bands, self._record.response_name, ax, steps=times is None)

    @property
    def _plain_residuals(self) -> tuple[str, Vector]:
        return "Deviance residual", self.resid_deviance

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

"""The results of a Cox model: hazards, survival curves and residuals."""

from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from scipy import special

from penreg._extras import require
from penreg._messages import choose
from penreg._public import ArrayLike, Axes, Data, PerRow, Vector
from penreg._typing import Array
from penreg.design import NewData, stored
from penreg.inference.hazards import TRANSFORMS, relative_errors, trend_tests
from penreg.inference.wald import critical_value
from penreg.report import plots
from penreg.results.hazards import HazardResults, strata_of

if TYPE_CHECKING:
    from lifelines import CoxPHFitter


class CoxResults(HazardResults, kind="cox"):
    """A fitted `PenalizedCoxPH`. Residuals and curves follow R's survival package."""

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

    def _bands(self, new: NewData, at: Array, hazard: Array, alpha: float) -> dict[str, Array]:
        quantile, columns = critical_value(alpha, self._df), self._kept_columns()
        centre = columns.mean(axis=0)
        baseline = self._cox.baseline(self._eta, (columns - centre).T)
        exog = stored.dense(new.exog) - centre
        errors = hazard * relative_errors(baseline, self._record.cov_root, exog, strata_of(new), at)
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
        facts, codes = self._record.facts, strata_of(new)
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

    resid = martingale_residuals = resid_martingale
    deviance_residuals, schoenfeld_residuals = resid_deviance, HazardResults.resid_schoenfeld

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

"""The replicates of a bootstrap, and what they say."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd
from scipy import special

from penreg import exceptions
from penreg._messages import choose
from penreg._public import Axes, Table, Vector
from penreg._typing import Array
from penreg.inference.resampling import Replicate
from penreg.inference.wald import critical_value
from penreg.report import plots, summary
from penreg.report.record import FitRecord
from penreg.report.tables import Summary
from penreg.storage import keys
from penreg.storage.states import State, Storable

IntervalMethod = Literal["percentile", "normal", "bc"]
_MOST_LOST = 0.25  # a single row or cluster is missing from 37% of resamples


def _quantiles(levels: Array, draws: Array) -> Array:
    """Return the ends of each column's interval, at its own pair of `levels`."""
    ends = [np.nanquantile(column, pair) for column, pair in zip(draws.T, levels, strict=True)]
    return np.reshape(ends, (-1, 2)).T


@dataclass(eq=False, repr=False)
class Bootstrap(Storable, stored_as="bootstrap"):
    """Standard errors, intervals and selection frequencies that include the selection.

    A replicate that fails or separates has no finite estimates. It is left out
    of `draws`, and counted in `n_failed` and `failures`. One that lacks a selected
    level has NaN for the columns concerned. A column for which over a quarter of the
    replicates do, such as a cluster's own effect, has no error or interval.

    Attributes
    ----------
    kind : str
        "pairs", "parametric" or "residual".
    retune : bool
        Whether each replicate was tuned anew.
    reps : int
        The number of replicates that were run.
    failures : dict
        The number of failed replicates, by cause.
    """

    kind: str
    retune: bool
    reps: int
    failures: dict[str, int]
    _record: FitRecord
    # The columns that some replicate kept, and their estimates: a row a successful replicate.
    _columns: Array
    _values: Array
    _frequency: Array

    @classmethod
    def of(cls, record: FitRecord, kind: str, retune: bool, found: list[Replicate]) -> "Bootstrap":
        """Gather replicates, and warn of those that failed. For penreg's own use."""
        failures = dict(Counter(r.failure for r in found if r.failure).most_common())
        causes = "; ".join(f"{count} from {cause.rstrip('.')}" for cause, count in failures.items())
        good = [r for r in found if not r.failure]
        if len(good) < 2:
            raise ValueError(
                f"Too few of the {len(found)} replicates gave finite estimates ({causes}). "
                "With separation, bootstrap the fit's refit(firth=True)."
            )
        if failures:
            exceptions.warn(
                f"{len(found) - len(good)} of {len(found)} replicates have no estimates "
                f"({causes}). The errors and intervals use the rest, and may be too narrow.",
                exceptions.BootstrapWarning,
            )
        columns = np.unique(np.concatenate([part for r in good for part in (r.columns, r.lost)]))
        values = np.zeros((len(good), len(columns)))
        for row, r in zip(values, good, strict=True):
            row[np.searchsorted(columns, r.columns)] = r.params
            row[np.searchsorted(columns, r.lost)] = np.nan
        kept = np.bincount(np.concatenate([r.columns for r in good]), minlength=len(record.params))
        made = cls(kind, retune, len(found), failures, record, columns, values, kept / len(good))
        for text, category in made._doubts().items():
            exceptions.warn(text, category)
        return made

    def _doubts(self) -> dict[str, type[Warning]]:
        """Word what the replicates cannot show, each with its kind of warning."""
        record, said = self._record, dict[str, type[Warning]]()
        if len(lost := self._columns[np.isnan(self._values).any(axis=0)]):
            said[
                f"Some replicates lack the rows that identify {record.labels.listing(lost)}. Their "
                "errors use the other replicates, and are NaN if over a quarter lack them."
            ] = exceptions.BootstrapWarning
        frail, df = np.array(record.facts.get("frail", []), int), len(self._values) - 1
        least = 0.85 * np.sqrt(special.chdtri(df, 0.999) / df)  # few replicates may fall short
        narrow = frail[np.ravel(self.bse)[frail] < least * record.errors[frail]]
        if len(narrow) and self.kind == "pairs":
            said[
                f"Resampling cannot show how uncertain {record.labels.listing(narrow)} are, as too "
                "few rows, events or clusters bear on them. Report the fit's own, larger errors."
            ] = exceptions.NarrowBootstrapWarning
        if "imputations" in record.facts:
            said[
                "Subjects were resampled with their imputed values, so these errors leave out part "
                "of the imputation's. Report those of the fit, or of debias()."
            ] = exceptions.NarrowBootstrapWarning
        return said

    def _over_draws(self, measure: Callable[[Array], Array]) -> Array:
        """Apply a measure that skips NaN to each column with enough estimates."""
        known = np.isnan(self._values).mean(axis=0) <= _MOST_LOST
        values = measure(np.where(known, self._values, 0.0))
        values[..., ~known] = np.nan
        return self._spread(values)

    def _spread(self, values: Array) -> Array:
        """Give the columns that no replicate kept their value, 0."""
        full = np.zeros((*values.shape[:-1], len(self._record.params)))
        full[..., self._columns] = values
        return full

    @property
    def n_failed(self) -> int:
        """The number of replicates that failed or separated."""
        return self.reps - len(self._values)

    @property
    def draws(self) -> Table:
        """The estimates: a row a successful replicate."""
        return self._record.labels.matrix(self._spread(self._values))

    @property
    def params(self) -> Vector:
        """The estimates from the original data."""
        return self._record.labels.vector(self._record.params)

    @property
    def bse(self) -> Vector:
        """The standard deviations of the draws."""
        return self._record.labels.vector(self._over_draws(lambda v: np.nanstd(v, 0, ddof=1)))

    @property
    def selection_frequency(self) -> Vector:
        """The share of the successful replicates that kept each column."""
        return self._record.labels.vector(self._frequency)

    def conf_int(self, method: IntervalMethod = "percentile", alpha: float = 0.05) -> Table:
        """Return intervals: a row a column, lower then upper.

        Parameters
        ----------
        method : {"percentile", "normal", "bc"}
            Quantiles of the draws; the estimate plus and minus a multiple of `bse`; or
            quantiles corrected for bias, which do better for large logistic effects.
        alpha : float
            The intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame or ndarray
        """
        z, labels = critical_value(alpha), self._record.labels
        how = choose("method", method, ("percentile", "normal", "bc"))
        if how == "normal":
            bounds = self._record.params[:, None] + np.ravel(self.bse)[:, None] * [-z, z]
        else:
            shifts = self._shifts() if how == "bc" else np.zeros(len(self._columns))
            levels = special.ndtr(shifts[:, None] + [-z, z])
            bounds = self._over_draws(partial(_quantiles, levels)).T
        return pd.DataFrame(bounds, labels.names) if labels.labelled else bounds

    def _shifts(self) -> Array:
        """Return Efron's correction for bias: twice the normal score of each estimate's rank."""
        estimates, draws = self._record.params[self._columns], self._values
        below = (draws < estimates).sum(axis=0) + 0.5 * (draws == estimates).sum(axis=0)
        return 2 * special.ndtri((below + 0.5) / ((~np.isnan(draws)).sum(axis=0) + 1))

    def summary_frame(
        self, alpha: float = 0.05, method: IntervalMethod = "percentile", *, exp: bool = False
    ) -> pd.DataFrame:
        """Return the table of all columns.

        Its columns are ``coef``, ``std_err`` (the fit's own), ``boot_std_err``, ``ci_lower``
        and ``ci_upper`` (those of `conf_int`) and ``selection_frequency``; with `exp`, also
        ``exp_coef``, ``exp_ci_lower`` and ``exp_ci_upper``.
        """
        lower, upper = np.asarray(self.conf_int(method, alpha)).T
        table = {
            "coef": self._record.params,
            "std_err": self._record.errors,
            "boot_std_err": np.ravel(self.bse),
            "ci_lower": lower,
            "ci_upper": upper,
            "selection_frequency": self._frequency,
        }
        return pd.DataFrame(self._record.with_ratios(table, exp), self._record.labels.names)

    def summary(
        self, alpha: float = 0.05, method: IntervalMethod = "percentile", *, exp: bool = False
    ) -> Summary:
        """Summarize in 80 columns, with the intervals of `conf_int`; with `exp`, as ratios.

        Returns
        -------
        Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        record, notes = self._record, []
        if self.failures:
            causes = "; ".join(f"{n:,} from {why.rstrip('.')}" for why, n in self.failures.items())
            notes.append(
                f"Failed replicates: {causes}. The table uses the other "
                f"{len(self._values):,}, so its intervals may be too narrow."
            )
        notes += self._doubts()
        notes.append(
            f"std err is the fit's own ({record.cov_type}), which takes the selected model as "
            f"given. boot err and the {method} intervals count a dropped coefficient as 0."
        )
        if self.kind != "pairs" and summary.involves_selection(record):
            notes.append(
                "Responses were drawn from the fitted model, so a dropped column seldom returns. "
                'For selection frequencies, use kind="pairs".'
            )
        run = [("Resampling", self.kind), ("Replicates", f"{self.reps:,}")]
        run += [("Failed", f"{self.n_failed:,}"), ("Tuning", "repeated" if self.retune else "held")]
        table = self.summary_frame(alpha, method, exp=exp)
        return summary.of_bootstrap(record, table, alpha, run, notes)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw how often each column was selected, on `ax` if given, and return the axes."""
        return plots.selection_frequency(self._record, self._frequency, len(self._values), ax)

    def _pack(self, remove_data: bool) -> State:
        arrays = {key: getattr(self, f"_{key}") for key in keys.BOOTSTRAP_ARRAYS}
        return keys.take(self, keys.BOOTSTRAP) | {"record": keys.pack_record(self._record)} | arrays

    @classmethod
    def _unpack(cls, state: State) -> Self:
        arrays = {f"_{key}": state[key] for key in keys.BOOTSTRAP_ARRAYS}
        return cls(
            **keys.give(state, keys.BOOTSTRAP),
            _record=keys.unpack_record(state["record"]),
            **arrays,
        )

    def __repr__(self) -> str:
        return f"<Bootstrap: {self.reps:,} {self.kind} replicates, {self.n_failed:,} failed>"

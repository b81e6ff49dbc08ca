"""Estimates, intervals and discoveries that allow for the selection."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import WaldTestResults

from penreg._messages import choose
from penreg._options import number
from penreg._public import Axes
from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure
from penreg.inference.debias import DoubleSelection, qvalues
from penreg.inference.wald import critical_value, two_sided, wald_statistic
from penreg.report import plots, remarks, summary
from penreg.report.about_data import about_controls
from penreg.report.record import FitRecord
from penreg.report.tables import Summary
from penreg.results.data import ModelData
from penreg.results.estimates import term_tests
from penreg.storage import keys
from penreg.storage.states import State, Storable

Adjust = Literal["fcr"] | None


@dataclass(eq=False, repr=False)
class Debiased(Storable, stored_as="debiased"):
    """Each column's effect in the model of all candidates, by double selection.

    A column that the data cannot tell from its controls has NaN, and a warning says why.

    Attributes
    ----------
    n_candidates : int
        The number of columns that q-values count, tested or not.
    """

    n_candidates: int
    #: Its `kept` are the tested columns, and its `cov_root` one row of their errors.
    _record: FitRecord
    _df: float | None
    #: The columns of each refit, and which refit each tested column comes from.
    _refits: list[Array]
    _origins: Array
    #: Wald's statistic and its rank, by term.
    _terms: dict[str, tuple[float, int]]

    @classmethod
    def of(
        cls,
        data: ModelData[Any],
        options: FitOptions,
        record: FitRecord,
        done: Procedure | None,
        columns: Array,
        work: tuple[int | None, bool | None],
    ) -> Self:
        """Estimate the effects of `columns`, and raise any warnings. For penreg's own use."""
        design, own_names, p = data.design, record.labels, len(record.params)
        labels = np.arange(p) if options.groups is None else options.groups.copy()
        for members in own_names.terms.values():
            if len(members) > 1:
                labels[np.isin(labels, labels[list(members)])] = labels[members[0]]
        method = DoubleSelection(data.sample(options), options, labels, done)
        effects = method.effects(columns, *work)
        (params, errors), origins = np.full((2, p), np.nan), np.zeros(p, int)
        trouble, terms = np.full(p, "", object), {}
        term_of = {j: name for name, members in own_names.terms.items() for j in members}
        for place, effect in enumerate(effects):
            own = effect.columns
            params[own], errors[own] = effect.params, np.linalg.norm(effect.root, axis=0)
            trouble[own], origins[own] = effect.trouble, 0 if method.takes_all else place
            for name in dict.fromkeys(term_of[j] for j in own.tolist()):
                at = np.isin(own, own_names.terms[name])
                terms[name] = wald_statistic(effect.root[:, at], effect.params[at])
        refits = [effect.fitted for effect in (effects[:1] if method.takes_all else effects)]
        firth, tested = any(effect.firth for effect in effects), np.isin(np.arange(p), columns)
        trouble[~tested], width = "", own_names.width
        controls = np.concatenate([columns, *refits])
        found = [
            *remarks.about_debiasing(trouble, own_names.names, method.takes_all),
            *about_controls(design, columns // width, controls // width),
        ]
        flags: dict[str, Any] = {"firth": firth, "debiased": True, "separated": False}
        flags["on_bound"] = []
        if design.copies > 1:
            flags["missing_info"] = np.zeros(p)
            for effect in effects:
                flags["missing_info"][effect.columns] = effect.missing_info
        notes = data.record_class.notes_on(design, options.clusters is not None)
        made = replace(
            record, params=np.where(tested, params, np.nan), kept=columns,
            cov_root=errors[None, columns], cov_type=method.options.cov_type, selector="debiased",
            lam=math.nan, shape={}, tuned_by=None, score=None, method="shooting", converged=True,
            llf=math.nan, aic=math.nan, bic=math.nan, facts=record.facts | flags,
            notes=notes + remarks.announce(found),
        )  # fmt: skip
        left = record.nobs - max(map(len, refits), default=0)
        df = left if record.n_clusters is None else record.n_clusters - 1.0
        candidates = int(own_names.is_slope(method.usable).sum())
        return cls(candidates, made, df if options.use_t else None, refits, origins[columns], terms)

    @property
    def _dfs(self) -> Array | float | None:
        return self._record.dfs(self._df, self._record.kept)

    def _series(self, values: Array) -> pd.Series:
        names = self._record.labels.names
        return pd.Series(values, pd.Index([names[j] for j in self._record.kept], object), float)

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return self._series(self._record.params[self._record.kept])

    @property
    def bse(self) -> pd.Series:
        """The standard errors."""
        return self._series(self._record.errors[self._record.kept])

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values, each valid for a column that is named in advance."""
        return two_sided(self.tvalues, self._dfs)

    @property
    def qvalues(self) -> pd.Series:
        """The false discovery rates at which the columns are found, among all candidates."""
        return self._series(qvalues(self.pvalues.to_numpy(), self.n_candidates))

    @property
    def controls(self) -> dict[str, list[str]]:
        """For each column, the names of those that it was adjusted for, without the intercept."""
        labels, refits = self._record.labels, (self._refits[place] for place in self._origins)
        pairs = zip(self._record.kept, refits, strict=True)
        return {
            labels.names[j]: labels.slopes(fitted[fitted // labels.width != j // labels.width])
            for j, fitted in pairs
        }

    def _alpha(self, alpha: float, adjust: Adjust) -> float:
        critical_value(alpha)
        if adjust is None:
            return alpha
        choose("adjust", adjust, ("fcr",))
        return alpha * max(len(self._record.kept), 1) / max(self.n_candidates, 1)

    def conf_int(self, alpha: float = 0.05, adjust: Adjust = None) -> pd.DataFrame:
        """Return intervals of level ``1 - alpha``: a row a column, lower then upper.

        Parameters
        ----------
        alpha : float
            The share of intervals that may miss.
        adjust : {"fcr"}, optional
            Widen them for having been picked out, as Benjamini and Yekutieli do: `alpha`
            is multiplied by the share of the candidates that were tested.

        Returns
        -------
        DataFrame
        """
        margin = critical_value(self._alpha(alpha, adjust), self._dfs) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def discoveries(self, fdr: float = 0.05) -> list[str]:
        """Return the names of the columns whose q-value is at most `fdr`."""
        found = self.qvalues <= number("fdr", fdr, lambda rate: 0 < rate < 1, "between 0 and 1")
        return found.index[found].tolist()

    def wald_test_terms(self, skip_single: bool = False) -> WaldTestResults:
        """Test all columns of each tested term jointly.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        widths = self._record.labels.terms
        names = [name for name in self._terms if len(widths[name]) > 1 or not skip_single]
        df = None if self._dfs is None else float(np.min(self._dfs, initial=math.inf))
        return term_tests(names, [self._terms[name] for name in names], df)

    def summary_frame(
        self, exp: bool = False, alpha: float = 0.05, adjust: Adjust = None
    ) -> pd.DataFrame:
        """Return the table of the tested columns. `alpha` and `adjust` are those of `conf_int`.

        Its columns are ``coef``, ``std_err``, ``z``, ``p_value``, ``q_value``, ``ci_lower`` and
        ``ci_upper``; with `exp`, also ``exp_coef``, ``exp_ci_lower`` and ``exp_ci_upper``.
        """
        table = {
            "coef": self.params,
            "std_err": self.bse,
            "z": self.tvalues,
            "p_value": self.pvalues,
        }
        bounds = self.conf_int(alpha, adjust)
        table |= {"q_value": self.qvalues, "ci_lower": bounds[0], "ci_upper": bounds[1]}
        return pd.DataFrame(self._record.with_ratios(table, exp))

    def summary(
        self, exp: bool | None = None, alpha: float = 0.05, adjust: Adjust = None
    ) -> Summary:
        """Summarize in 80 columns. The arguments are those of `Results.summary` and `conf_int`.

        Returns
        -------
        Summary
            It prints as text, and has `as_html`, `as_latex` and `as_csv`.
        """
        table = self.summary_frame(self._record.shows_ratios(exp), alpha, adjust)
        return summary.of_debiased(
            self._record, table, self.n_candidates, self._df, alpha, bool(adjust)
        )

    def plot(
        self,
        ax: Axes | None = None,
        exp: bool | None = None,
        alpha: float = 0.05,
        adjust: Adjust = None,
    ) -> Axes:
        """Draw a forest plot as `Results.plot` does, with the intervals of `conf_int`."""
        return plots.forest(self._record, self._df, ax, exp, alpha, self._alpha(alpha, adjust))

    def _pack(self, remove_data: bool) -> State:
        parts = {key: getattr(self, f"_{key}") for key in keys.DEBIASED}
        return parts | {"n_candidates": self.n_candidates, "record": keys.pack_record(self._record)}

    @classmethod
    def _unpack(cls, state: State) -> Self:
        parts = {f"_{key}": state[key] for key in keys.DEBIASED}
        return cls(state["n_candidates"], keys.unpack_record(state["record"]), **parts)

    def __repr__(self) -> str:
        return (
            f"<Debiased: {len(self._record.kept):,} of {self.n_candidates:,} columns tested, "
            f"{len(self.discoveries()):,} found at a false discovery rate of 5%>"
        )

"""Coefficients with their standard errors, intervals and Wald tests."""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from penreg._messages import choose, listing
from penreg._public import ArrayLike, Hypotheses, Table, Vector
from penreg._typing import Array
from penreg.design import read_contrasts
from penreg.inference.wald import critical_value, two_sided, wald_statistic
from penreg.report.record import FitRecord

_LARGEST_COVARIANCE = 20_000  # columns; the matrix would take 3 GB


def term_tests(
    names: list[str], rows: list[tuple[float, int]], df: float | None
) -> WaldTestResults:
    """Tabulate Wald's statistics with their ranks: by chi-square, or with `df` by F."""
    table = pd.DataFrame(rows, names, ["statistic", "df_constraint"])
    statistic, rank = table.to_numpy(float).T
    if df is None:
        table.insert(1, "pvalue", special.chdtrc(rank, statistic))
        return WaldTestResults(None, "chi2", None, table=table)
    table["statistic"], table["df_denom"] = statistic / np.maximum(rank, 1), df
    table.insert(1, "pvalue", special.fdtrc(rank, df, table["statistic"]))
    return WaldTestResults(None, "F", None, table=table)


class Estimates:
    """The part of the results that statsmodels' users know."""

    _record: FitRecord

    #: Whether tests and intervals use Student's t in place of the normal distribution.
    use_t = False

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of t and F tests: `df_resid`, or the clusters less one."""
        clusters = self._record.n_clusters
        return self.df_resid if clusters is None else clusters - 1.0

    @property
    def _complete_df(self) -> float | None:
        return self.df_resid_inference if self.use_t else None

    @property
    def _df(self) -> float | None:
        """The degrees of freedom of any combination of coefficients: the least of theirs."""
        dfs = self._record.dfs(self._complete_df, self._record.kept)
        return None if dfs is None else float(np.min(dfs))

    @property
    def fraction_missing_info(self) -> Vector:
        """The share of each coefficient's variance that comes from imputing; NaN if it has none."""
        record = self._record
        return record.labels.vector(record.facts.get("missing_info", 0.0) + 0 * record.errors)

    @property
    def params(self) -> Vector:
        """The coefficients."""
        return self._record.labels.vector(self._record.params)

    @property
    def bse(self) -> Vector:
        """The standard errors."""
        return self._record.labels.vector(self._record.errors)

    @property
    def tvalues(self) -> Vector:
        """The coefficients over their standard errors."""
        return self._record.labels.vector(self._z)

    @property
    def _z(self) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._record.params / self._record.errors

    @property
    def pvalues(self) -> Vector:
        """Two-sided p-values. Selection makes them too small."""
        return self._record.labels.vector(two_sided(self._z, self._record.dfs(self._complete_df)))

    @property
    def cov_type(self) -> str:
        """The kind of standard errors."""
        return self._record.cov_type

    @property
    def k_constant(self) -> int:
        """1 if there is an intercept."""
        return int(self._record.labels.intercept is not None)

    @property
    def df_model(self) -> float:
        """The kept columns without the intercept; effective ones under a ridge part."""
        record = self._record
        return (
            record.size
            - self.k_constant * record.labels.width
            - len(record.facts.get("thresholds", ()))
        )

    @property
    def df_resid(self) -> float:
        """The observations less the fit's degrees of freedom."""
        return self._record.nobs - self._record.size

    @property
    def normalized_cov_params(self) -> Table:
        """The covariance over the dispersion."""
        return self.cov_params() / self._record.dispersion

    def conf_int(self, alpha: float = 0.05) -> Table:
        """Return Wald intervals of level ``1 - alpha``: a row a column, lower then upper."""
        margin = critical_value(alpha, self._record.dfs(self._complete_df)) * self._record.errors
        bounds = self._record.params[:, None] + margin[:, None] * [-1, 1]
        labels = self._record.labels
        return pd.DataFrame(bounds, labels.names) if labels.labelled else bounds

    def summary_frame(self, exp: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the table of all coefficients as a data frame.

        Parameters
        ----------
        exp : bool
            Add ``exp_coef``, ``exp_ci_lower`` and ``exp_ci_upper``.
        alpha : float
            Intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            With ``coef``, ``std_err``, ``z``, ``p_value``, ``ci_lower``, ``ci_upper``
            and ``selected``.
        """
        record, (lower, upper) = self._record, np.asarray(self.conf_int(alpha)).T
        table = {
            "coef": record.params,
            "std_err": record.errors,
            "z": self._z,
            "p_value": np.ravel(self.pvalues),
            "ci_lower": lower,
            "ci_upper": upper,
            "selected": np.isin(np.arange(len(lower)), record.kept),
        }
        return pd.DataFrame(record.with_ratios(table, exp), record.labels.names)

    def cov_params(
        self, r_matrix: ArrayLike | None = None, column: Sequence[int | str] | None = None
    ) -> Table:
        """Return the covariance of the coefficients, with NaN for the dropped ones.

        Parameters
        ----------
        r_matrix : array_like, optional
            Give the covariance of these linear combinations instead.
        column : sequence of int or str, optional
            Give only these columns, such as `selected`.

        Returns
        -------
        DataFrame or ndarray
        """
        record, names = self._record, self._record.labels.names
        if r_matrix is not None:
            root = self._contrast_root(np.atleast_2d(np.asarray(r_matrix, float)))
            return root.T @ root
        if column is None and len(names) > _LARGEST_COVARIANCE:
            raise ValueError(
                f"The covariance of {len(names):,} columns is too large to build. Ask for some, as "
                "in cov_params(column=res.selected), or use bse."
            )
        asked = range(len(names)) if column is None else np.atleast_1d(np.array(column, object))
        place = {name: j for j, name in enumerate(names)}
        found = [
            place[c if c in place else choose("column", c, names)] if isinstance(c, str) else c
            for c in asked
        ]
        at = np.arange(len(names))[np.array(found, int)]
        known = ~np.isnan(record.errors[at])
        root = record.cov_root[:, np.searchsorted(record.kept, at[known])]
        matrix = np.full((len(at), len(at)), np.nan)
        matrix[np.ix_(known, known)] = root.T @ root
        shown = [names[j] for j in at]
        return pd.DataFrame(matrix, shown, shown) if record.labels.labelled else matrix

    def _contrast_root(self, contrasts: Array) -> Array:
        """Return the root of the contrasts' covariance; NaN for those that lack an error."""
        known = ~np.isnan(self._record.errors)
        usable = known[self._record.kept]
        root = self._record.cov_root[:, usable] @ contrasts[:, known].T
        root[:, contrasts[:, ~known].any(axis=1)] = np.nan
        return root

    def t_test(self, r_matrix: Hypotheses, use_t: bool | None = None) -> ContrastResults:
        """Test linear hypotheses one by one. One that involves a dropped column gets NaN.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in statsmodels: text such as ``"lwt = 0"``, a matrix R, or a pair (R, q).
        use_t : bool, optional
            Use Student's t instead of the normal distribution. By default, the fit's `use_t`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        contrasts, targets = read_contrasts(r_matrix, self._record.labels.names)
        effect = contrasts @ self._record.params
        sd = np.linalg.norm(self._contrast_root(contrasts), axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = (effect - targets) / sd
        use_t = self._df is not None if use_t is None else use_t
        form = {"t": ratio} if use_t else {"statistic": ratio, "distribution": "norm"}
        return ContrastResults(
            effect=effect, sd=sd, df_denom=self._df or self.df_resid_inference, **form
        )

    def wald_test(
        self, r_matrix: Hypotheses, use_f: bool | None = None, scalar: bool = True
    ) -> ContrastResults:
        """Test linear hypotheses about kept columns jointly.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            As in `t_test`.
        use_f : bool, optional
            Use the F instead of the chi-square distribution. By default, if `use_t` is set.
        scalar : bool
            Give the statistic as a number rather than a 1 x 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            NaN if a hypothesis involves a dropped column.
        """
        contrasts, targets = read_contrasts(r_matrix, self._record.labels.names)
        root, gap = self._contrast_root(contrasts), contrasts @ self._record.params - targets
        statistic: Any
        statistic, rank = wald_statistic(root, gap)
        statistic = statistic if scalar else np.array([[statistic]])
        if self._df is not None if use_f is None else use_f:
            return ContrastResults(
                F=statistic / rank, df_denom=self._df or self.df_resid_inference, df_num=rank
            )
        return ContrastResults(
            chi2=statistic,
            df_denom=rank,
            statistic=statistic,
            distribution="chi2",
            distargs=(rank,),
        )

    def f_test(self, r_matrix: Hypotheses) -> ContrastResults:
        """Return `wald_test` with the F distribution."""
        return self.wald_test(r_matrix, use_f=True)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Hypotheses]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        """Test each term's kept columns jointly. A dropped term gets NaN.

        Parameters
        ----------
        skip_single : bool
            Leave out the terms of one column.
        extra_constraints : list of (name, hypotheses), optional
            Further tests.
        combine_terms : list of str, optional
            For each, also test all terms whose names contain it.
        scalar : bool
            Accepted for statsmodels' sake; the table always holds numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
        """
        terms, kept = self._record.labels.terms, set(self._record.kept.tolist())
        sets = {name: list(c) for name, c in terms.items() if len(c) > 1 or not skip_single}
        tests = [*sets.items()]
        for part in combine_terms or ():
            tests.append((part, [j for name, c in terms.items() if part in name for j in c]))
            if not tests[-1][1]:
                raise ValueError(f"No term contains {part!r}. The terms are {listing(terms, 20)}.")
        record, rows = self._record, []
        for _, columns in tests:
            tested = [j for j in columns if j in kept and j not in record.facts.get("on_bound", ())]
            root = record.cov_root[:, np.searchsorted(record.kept, tested)]
            rows.append(wald_statistic(root, record.params[tested]))
        for _, given in extra_constraints or ():
            contrasts, targets = read_contrasts(given, record.labels.names)
            rows.append(
                wald_statistic(self._contrast_root(contrasts), contrasts @ record.params - targets)
            )
        names = [name for name, _ in (*tests, *(extra_constraints or ()))]
        return term_tests(names, rows, self._df)

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Refuse: selection may have merged levels with the baseline."""
        raise NotImplementedError(
            "Pairwise tests need every level of a factor. Name the pairs in t_test(), as in "
            "'race[T.black] = race[T.other]'."
        )

"""All the fits of one penalty along a grid."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.fitting import search
from penreg.fitting.finite import made_finite
from penreg.fitting.procedure import run, whole_path
from penreg.fitting.search import Choice, SolvedGrid
from penreg.fitting.subsets import SubsetProblem
from penreg.report import plots
from penreg.report.record import ColumnNames
from penreg.results.source import Source
from penreg.solvers.compiled.state import CONVERGED
from penreg.storage.states import Storable
from penreg.tuning import AIC, BIC, CV, EBIC
from penreg.tuning.base import Rule
from penreg.tuning.criteria import sizes

NO_DATA = (
    "This needs the rows of data, which remove_data left out. Fit the model again, or save it "
    "with remove_data=False."
)


@dataclass(eq=False)
class PathRecord:
    """A path without its data: only built-in types and arrays."""

    #: The penalty or search in words, and the name of its shape.
    selector: str
    shape_name: str | None
    #: One value a fit. NaN where there is no lam (a subset search) or no shape.
    lam: Array
    shape: Array
    #: The columns that are ever non-zero; their coefficients by fit; their standard deviations.
    columns: Array
    coef: Array
    spread: Array
    #: Of the fit that the path came with, if any: its row (or None), lam and shape.
    chosen: dict[str, Any] | None = None
    #: Of the rule that chose it: its column in the table, and its name in words.
    rule_column: str | None = None
    rule_label: str | None = None


class Path(Storable):
    """The fits of one penalty along a grid: for each shape in turn, from large `lam` to small."""

    def __init__(
        self,
        trace: PathRecord,
        labels: ColumnNames,
        source: Source | None,
        choice: Choice | None = None,
    ) -> None:
        self._trace, self._labels, self._source, self._choice = trace, labels, source, choice

    @classmethod
    def of(cls, source: Source, solved: SolvedGrid, choice: Choice | None = None) -> "Path":
        """Wrap a solved path; `choice` is the fit that it belongs to. For penreg's own use."""
        problem, fits = solved.problem, solved.fits
        columns, coef = problem.design.unstandardize(fits.columns, fits.coef)
        spread, penalty = np.abs(problem.design.scales[columns]), problem.penalty
        trace = PathRecord(
            problem.describe(), penalty.shape_name, fits.lam, fits.shape, columns, coef, spread
        )
        if choice is not None:
            trace.chosen = {
                "row": solved.find(choice),
                "lam": choice.fit.lam,
                "shape": choice.fit.shape,
            }
            if choice.rule is not None:
                trace.rule_column, trace.rule_label = (
                    choice.rule.column,
                    choice.rule.describe(problem),
                )
        path = cls(trace, source.labels, source, choice)
        path._solved = solved
        return path

    @cached_property
    def _solved(self) -> SolvedGrid:
        """The solver's state, which a loaded path works out again."""
        if self._source is None:
            raise ValueError(NO_DATA)
        solved = whole_path(self._source.sample(), self._source.recipe)
        if len(solved.fits) < len(self) and self._trace.rule_column:  # tuning extended the grid
            solved = (run(self._source.sample(), self._source.recipe).solved or solved).completed()
        return solved

    @property
    def lam(self) -> Array:
        """The value of `lam` of each fit."""
        return self._trace.lam.copy()

    @property
    def params(self) -> Any:
        """The coefficients: a row a fit."""
        params = np.zeros((len(self), len(self._labels.names)))
        params[:, self._trace.columns] = self._trace.coef
        return self._labels.matrix(params)

    @property
    def table(self) -> pd.DataFrame:
        """A row a fit.

        Its columns are ``lam``, ``shape``, ``size`` (selected columns), ``df`` (the criteria's
        k), ``llf``, ``aic``, ``bic``, ``ebic`` and ``converged``. The path of a tuned fit adds
        the score of its own rule, such as ``gcv``, or ``cv`` with ``cv_se``.
        """
        return pd.DataFrame(self._columns)

    @cached_property
    def _columns(self) -> dict[str, Array]:
        assert self._source is not None
        solved, choice, model = self._solved, self._choice, self._source.model
        problem, fits = solved.problem, solved.fits
        df = sizes(problem, fits)
        coefs = (fits.fit(row, problem.design.p).coef for row in range(len(fits)))
        table = {
            "lam": fits.lam,
            "shape": fits.shape,
            "size": fits.size - (problem.design.intercept is not None),
            "df": df,
            "llf": np.array(
                [model._llf(problem, *each) for each in zip(coefs, fits.loss, df, strict=True)]
            ),
            **{rule.column: rule.score(problem, fits.loss, df) for rule in (AIC(), BIC(), EBIC())},
        }
        if choice is not None and choice.rule is not None and choice.curve is not None:
            same = choice.solved is solved
            curve = choice.curve if same else choice.rule.curve(problem, fits, solved.grid)
            table[choice.rule.column] = curve.score
            if curve.error is not None:
                table[f"{choice.rule.column}_se"] = curve.error
        return table | {"converged": fits.status == CONVERGED}

    def select(self, tune: Any = "auto") -> Any:
        """Choose among the fits that the path holds.

        A stepwise or swap search is steered by its rule, so it is run again under the new one.

        Parameters
        ----------
        tune : str or tuning rule
            As in `fit`. Cross-validation solves its folds on this path's grid.

        Returns
        -------
        Results
        """
        solved, source = self._solved, self._source
        assert source is not None
        rule = read_rule(tune, source.model._design)
        # Choosing refines a fit and may raise alerts; neither belongs to the path.
        fresh = replace(
            solved,
            problem=solved.problem.copy(),
            fits=solved.fits.select(np.arange(len(solved.fits))),
        )
        adapted = rule.adapt(fresh.problem)
        source = replace(source, recipe=replace(source.recipe, rule=rule))
        if isinstance(solved.problem, SubsetProblem) and not solved.problem.is_exact:
            return source.results(run(source.sample(), source.recipe))
        choice = search.select(fresh, adapted, adapted.curve(fresh.problem, fresh.fits, fresh.grid))
        choice.fit = made_finite(fresh.problem, choice.fit)
        return source.results(choice)

    def plot(self, ax: Any = None, shape: float | None = None) -> Any:
        """Draw the standardized coefficients against `lam`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.
        shape : float, optional
            Of several shapes, draw the one nearest to this. By default the chosen one.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return plots.coefficient_path(self, ax, shape)

    def plot_tuning(self, tune: Any = None, ax: Any = None) -> Any:
        """Draw a rule's score against `lam`; for several shapes, as a heat map.

        Parameters
        ----------
        tune : str or tuning rule, optional
            By default the rule that chose the fit, or else ``"auto"``.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if tune is None and (self._trace.rule_column or self._source is None):
            return plots.tuning_curve(self, ax)
        return plots.tuning_curve(self.select("auto" if tune is None else tune).path, ax)

    def __len__(self) -> int:
        return len(self._trace.lam)

    def __repr__(self) -> str:
        trace = self._trace
        shapes = len(np.unique(trace.shape))
        span = (
            ""
            if math.isnan(trace.lam[0])
            else f", lam from {trace.lam.max():.4g} to {trace.lam.min():.4g}"
        )
        by = f", {shapes} values of {trace.shape_name}" if shapes > 1 and trace.shape_name else ""
        return f"<Path: {len(self):,} {trace.selector} fits{span}{by}>"


def read_rule(tune: Any, design: Any) -> Rule:
    """Return the rule that `tune` is or names, with any fold labels lined up with the rows used."""
    rule = Rule.resolve(tune)
    if isinstance(rule, CV) and not isinstance(rule.folds, int):
        return replace(rule, folds=design.align("folds", rule.folds))
    return rule

"""All the fits of one penalty along a grid."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, cast

import numpy as np
import pandas as pd

from penreg._public import Axes, Data, PerRow, RuleLike, Table
from penreg._typing import Array
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import Procedure, run, whole_path
from penreg.fitting.search import Choice, SolvedGrid
from penreg.fitting.subsets import SubsetProblem
from penreg.losses.coupled.classes import ClassLink, ClassLoss
from penreg.report import plots
from penreg.report.record import ColumnNames, PathRecord
from penreg.results.data import NO_DATA, ModelData, R
from penreg.results.kinds.partitioned import PartitionedData
from penreg.results.prediction import Scorer, linear, linear_by_predictor
from penreg.solvers.compiled.state import CONVERGED
from penreg.solvers.layout import by_predictor, columns_of
from penreg.storage import keys
from penreg.storage.states import State, Storable
from penreg.tuning import AIC, BIC, CV, EBIC
from penreg.tuning.criteria import sizes


class Path(Storable, Generic[R], stored_as="path"):
    """The fits of one penalty along a grid: for each shape in turn, from large `lam` to small."""

    _held: tuple[ModelData[R], FitOptions] | None

    def __init__(
        self,
        data: ModelData[R],
        options: FitOptions,
        procedure: Procedure,
        solved: SolvedGrid,
        choice: Choice | None = None,
    ) -> None:
        """Wrap a solved path; `choice` is the fit that it belongs to."""
        problem, fits = solved.problem, solved.fits
        columns, coef = problem.design.unstandardize(fits.columns, fits.coef)
        spread, shape_name = np.abs(problem.design.scales[columns]), problem.penalty.shape_name
        record = PathRecord(
            problem.describe(), shape_name, fits.lam, fits.shape, columns, coef, spread
        )
        if choice is not None:
            record.chosen = {
                "row": solved.find(choice),
                "lam": choice.fit.lam,
                "shape": choice.fit.shape,
            }
            if choice.rule is not None:
                record.rule_column, record.rule_label = (
                    choice.rule.column,
                    choice.rule.describe(problem),
                )
        self._record, self._labels, self._held = (
            record,
            data.labels,
            (data, options),
        )
        self._solved, self._choice = (procedure, solved), choice

    @cached_property
    def _solved(self) -> tuple[Procedure, SolvedGrid]:
        """The solver's state, which a loaded path works out again."""
        if self._held is None:
            raise ValueError(NO_DATA)
        data, options = self._held
        procedure, solved = whole_path(data.sample(options), options)
        if len(solved.fits) < len(self) and self._record.rule_column:  # tuning extended the grid
            procedure = run(data.sample(options), options)
            solved = (procedure.choice.solved or solved).completed()
        return procedure, solved

    @property
    def lam(self) -> Array:
        """The value of `lam` of each fit."""
        return self._record.lam.copy()

    @property
    def params(self) -> Table:
        """The coefficients: a row a fit."""
        params = np.zeros((len(self), len(self._labels.names)))
        params[:, self._record.columns] = self._record.coef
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
        self._data.check_unchanged()
        return self._data.settled(self._tabulate)

    def _tabulate(self) -> dict[str, Array]:
        solved, choice, loglike = self._solved[1], self._choice, self._data.record_class.loglike
        problem, fits = solved.problem, solved.fits
        df = sizes(problem, fits)
        llf = [loglike(problem, fits.fit(row, problem.design.p), k) for row, k in enumerate(df)]
        table = {
            "lam": fits.lam,
            "shape": fits.shape,
            "size": -((len(problem.design.layout.constants) - fits.size) // problem.loss.width),
            "df": df + problem.loss.n_profiled,
            "llf": np.array(llf),
            **{rule.column: rule.score(problem, fits.loss, df) for rule in (AIC(), BIC(), EBIC())},
        }
        if choice is not None and choice.rule is not None and choice.curve is not None:
            same = choice.solved is solved
            curve = choice.curve if same else solved.score(choice.rule, self._solved[0].in_fold)
            table[choice.rule.column] = curve.shown
            if curve.error is not None:
                table[f"{choice.rule.column}_se"] = curve.error
        return table | {"converged": fits.status == CONVERGED}

    @property
    def _data(self) -> ModelData[R]:
        if self._held is None:
            raise ValueError(NO_DATA)
        return self._held[0]

    @cached_property
    def _scorer(self) -> Scorer:
        return Scorer.of(self._data)

    def predict(
        self,
        data: Data | None = None,
        which: str | None = None,
        *,
        offset: PerRow = None,
        exposure: PerRow = None,
    ) -> Table:
        """Predict from every fit. The arguments are those of `Results.predict`.

        Returns
        -------
        DataFrame or ndarray
            A row for each row of the data, and a column for each fit, numbered as in `table`.
            A response with classes has a column for each fit and class.
        """
        record, rows = self._record, {"offset": offset, "exposure": exposure}
        link, width = self._scorer.link_for(which), self._labels.width
        used = np.repeat(by_predictor(record.coef, width).any(axis=(0, 1)), width)
        columns, coef = record.columns[used], record.coef[:, used]
        new = self._scorer.encode(data, columns_of(columns, width), rows, lambda: self._data)
        if not self._scorer.classes:
            values = link.inverse(linear(new, coef)).T
            return values if new.index is None else pd.DataFrame(values, new.index)
        if isinstance(link, ClassLink) and link.cumulative:
            sample = self._data.sample(cast(Any, self._held)[1])
            fitted = map(sample.predictor(columns), coef)
            cuts = [cast(ClassLoss, sample.loss).class_link(eta).thresholds for eta in fitted]
            link = link._replace(thresholds=np.array(cuts))
        values = link.inverse(linear_by_predictor(new, coef, width)).transpose(2, 0, 1)
        if new.index is None:
            return values
        across = [range(len(self)), self._scorer.classes[-values.shape[2] :]]
        names = pd.MultiIndex.from_product(across, names=["fit", "class"])
        return pd.DataFrame(values.reshape(len(values), -1), new.index, names)

    def select(self, tune: RuleLike = "auto") -> R:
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
        procedure, solved = self._solved
        assert self._held is not None
        data, options = self._held
        data.check_unchanged()
        options = replace(options, rule=data.read_rule(tune))
        if isinstance(solved.problem, SubsetProblem) and not solved.problem.is_exact:
            options.rule.adapt(solved.problem)
            return data.fit(options)
        if isinstance(options.rule, CV) and isinstance(data, PartitionedData):
            return data.fit(replace(options, lams=np.unique(self.lam)[::-1]))  # sums by fold anew
        return data.results_of(options, lambda: procedure.select(solved, options.rule))

    def plot(self, ax: Axes | None = None, shape: float | None = None) -> Axes:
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
        return plots.coefficient_path(self._record, self._labels, ax, shape)

    def plot_tuning(self, tune: RuleLike | None = None, ax: Axes | None = None) -> Axes:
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
        if tune is None and (self._record.rule_column or self._held is None):
            return plots.tuning_curve(
                self._record, self._record.sizes(self._labels), self._columns, ax
            )
        chosen: Any = self.select("auto" if tune is None else tune)
        return chosen.path.plot_tuning(ax=ax)

    def __len__(self) -> int:
        return len(self._record.lam)

    def __repr__(self) -> str:
        record = self._record
        shapes = len(np.unique(record.shape))
        span = (
            ""
            if math.isnan(record.lam[0])
            else f", lam from {record.lam.max():.4g} to {record.lam.min():.4g}"
        )
        by = f", {shapes} values of {record.shape_name}" if shapes > 1 and record.shape_name else ""
        return f"<Path: {len(self):,} {record.selector} fits{span}{by}>"

    def _pack_fits(self, remove_data: bool) -> State:
        call = None if remove_data or self._held is None else keys.pack_call(self._held[1])
        return keys.take(self._record, keys.PATH) | {"table": self._columns, "call": call}

    @classmethod
    def _unpack_fits(cls, state: State, labels: ColumnNames, data: ModelData[Any] | None) -> Self:
        path, options = cls.__new__(cls), keys.unpack_call(state["call"])
        path._record, path._labels = PathRecord(**keys.give(state, keys.PATH)), labels
        path._held = None if data is None or options is None else (data, options)
        path._columns, path._choice = state["table"], None
        return path

    def _pack(self, remove_data: bool) -> State:
        remove_data |= self._held is not None and isinstance(self._held[0], PartitionedData)
        model = None if remove_data or self._held is None else self._held[0].pack()
        return {
            "labels": keys.pack_labels(self._labels),
            "fits": self._pack_fits(remove_data),
            "model": model,
        }

    @classmethod
    def _unpack(cls, state: State) -> Self:
        return cls._unpack_fits(
            state["fits"], keys.unpack_labels(state["labels"]), ModelData.unpack(state["model"])
        )

    def _relink(self, original: Self) -> None:
        if self._held is not None and original._held is not None:
            self._held[0].relink(original._held[0])

"""What the models share: construction from a formula, and the three ways to fit."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

from penreg import design as designs
from penreg._messages import choose, listing, suggestion
from penreg._options import number, whole
from penreg._public import (
    Bounds,
    CovType,
    Data,
    GroupBy,
    Lam,
    Method,
    Names,
    PenaltyLike,
    PenaltyWeights,
    PerRow,
    RuleLike,
    Scale,
)  # fmt: skip
from penreg.design.partitions.passes import is_partitioned
from penreg.design.partitions.survey import Survey, survey
from penreg.fitting.options import FitOptions
from penreg.fitting.procedure import whole_path
from penreg.models.arguments import read_options
from penreg.models.likelihood import UnpenalizedModel
from penreg.partitioned.sample import Partitioned
from penreg.report import remarks
from penreg.report.record import FitRecord
from penreg.results import Path, Results
from penreg.results.data import ModelData
from penreg.results.kinds.partitioned import PartitionedData
from penreg.storage import keys
from penreg.storage.states import State, Storable
from penreg.tuning import Screen

R = TypeVar("R", bound=Results)


class PenalizedModel(Storable, UnpenalizedModel, Generic[R], stored_as="model"):
    """Base of the models. statsmodels' own constructor is not run: the design has the data."""

    _record_class: ClassVar[type[FitRecord]]
    _results_class: type[R]
    _data: ModelData[R]
    #: The constructor's arguments that have a value for each row.
    _row_arguments: ClassVar[tuple[str, ...]]

    #: Whether `fit` takes a scale, and HC3 errors.
    _has_scale: ClassVar[bool] = False
    _has_leverages: ClassVar[bool] = False
    _takes_dask: ClassVar[bool] = False

    _kinds: ClassVar[dict[str, type["PenalizedModel[Any]"]]] = {}

    def __init_subclass__(cls) -> None:
        if "_record_class" in vars(cls):
            cls._kinds[cls._record_class.kind] = cls

    def _from_arrays(self, endog: Any, exog: Any, missing: str, **given: Any) -> None:
        design = designs.from_arrays(endog, exog, missing=missing, **self._take_rows(given))
        self._set_up(design, given)

    @classmethod
    def _take_rows(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Take the per-row arguments from those `given`; return them, and how to read the data."""
        rows = {name: given.pop(name, None) for name in cls._row_arguments}
        return {"rows": rows, "reading": cls._record_class.reading}

    def _set_up(self, design: designs.Design, given: dict[str, Any]) -> Self:
        settings = self._configure(design, **given)
        design, loss = self._record_class.loss_of(design, settings)
        if design.copies > 1:  # each subject counts once
            loss = loss.as_copies(design.copies)
        if cause := loss.defect():
            raise ValueError(
                f"There is nothing to fit: {cause}. Check how {design.response_name!r} is coded, "
                "and which rows a subset or missing values have removed."
            )
        self._data = ModelData(
            self, design, loss, settings, self._record_class, self._results_class
        )
        return self

    def _configure(self, *given: Any, **options: Any) -> dict[str, Any]:
        """Check the model's own arguments, and return them as settings to store."""
        raise NotImplementedError

    def _pack(self, remove_data: bool) -> State:
        return self._data.pack()

    @classmethod
    def _unpack(cls, state: State) -> "PenalizedModel[Any]":
        model = object.__new__(cls._kinds[state["kind"]])
        return model._set_up(keys.unpack_design(state), state["options"])

    def _relink(self, original: Self) -> None:
        self._data.relink(original._data)

    @classmethod
    def from_formula(
        cls, formula: str, data: Data, subset: PerRow = None, **arguments: object
    ) -> Self:
        """Build the model from an R-style formula.

        A formula is code: it runs as Python, so never take one from a stranger.

        Parameters
        ----------
        formula : str
            ``.`` stands for every column that the response and the per-row arguments
            do not use. ``offset(x)`` and ``cluster(x)`` may stand on the right.
        data : DataFrame, polars frame, pyarrow table or dict
            It is not changed. Rows with missing values are dropped and counted. A GLM also takes
            a Dask frame, whose rows stay where they are.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        **arguments
            Those of the constructor. A per-row argument is a column's name or a vector.

        Returns
        -------
        model
        """
        read = survey if is_partitioned(data) and cls._takes_dask else designs.from_formula
        return cls._from_frames(read, formula, data, subset, arguments)

    @classmethod
    def from_imputations(
        cls, formula: str, frames: Iterable[Data], subset: PerRow = None, **arguments: object
    ) -> Self:
        """Build the model from the completed frames of a multiple imputation.

        A fit selects once, on all frames together, with each subject counting once. It then
        fits those columns to each frame, and pools by Rubin's rules.

        Parameters
        ----------
        formula, subset, **arguments
            As in `from_formula`. A vector has one value for each subject.
        frames : list of frames
            At least two, from any imputer, with the same rows and columns.

        Returns
        -------
        model
        """
        return cls._from_frames(designs.from_imputations, formula, frames, subset, arguments)

    @classmethod
    def _from_frames(
        cls, read: Callable[..., Any], formula: str, data: Any, subset: Any, given: Any
    ) -> Self:
        known = list(inspect.signature(cls.__init__).parameters)[3:]
        for name in given:
            if name not in known:
                raise TypeError(
                    f"{cls.__name__} has no argument {name!r}.{suggestion(name, known)} It takes "
                    f"{listing(known, 12)}; the penalty and its tuning go to fit()."
                )
        design = read(
            formula,
            data,
            subset=subset,
            **cls._take_rows(given),
            missing=given.pop("missing", "drop"),
            namespace=designs.caller_namespace(2),
        )
        if not isinstance(design, Survey):
            return cls.__new__(cls)._set_up(design, given)
        model = cls.__new__(cls)._set_up(design.design, given)
        data = model._data
        source = Partitioned(
            design, partial(data.record_class.loss_of, settings=data.settings), data.needs
        )
        model._data = PartitionedData(
            **{f.name: getattr(data, f.name) for f in fields(data)}, source=source
        )
        return model

    def fit(
        self,
        penalty: PenaltyLike = "tlp",
        lam: Lam = None,
        tune: RuleLike = "auto",
        *,
        unpenalized: Names = None,
        penalty_weights: PenaltyWeights = None,
        group_by: GroupBy = None,
        screen: int | Screen | None = None,
        standardize: bool = True,
        scale: Scale = None,
        method: Method = "shooting",
        cov_type: CovType = "sandwich",
        cov_kwds: Mapping[str, PerRow] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
        hierarchy: bool = False,
        bounds: Bounds = None,
        max_size: int | None = None,
    ) -> R:
        """Fit the model under a penalty, and tune it.

        Parameters
        ----------
        penalty : str or Penalty
            "tlp", "lasso", "alasso", "scad", "mcp", "hard", "clipped_l1", "ridge",
            "elastic_net", "bridge", "relaxed_lasso", "garrote" or "dantzig", or an object of
            `penreg.penalties`.
        lam : float or sequence of float, optional
            None tunes over a grid, and a sequence over its values. 0 is the unpenalized fit.
        tune : str or tuning rule
            "auto", "ebic", "bic", "aic", "cp", "gcv", "cv" or "cr", or an object of
            `penreg.tuning`.
        unpenalized : str or list of str, optional
            Terms or columns that always stay in.
        penalty_weights : array_like or dict, optional
            A multiplier of `lam` for each column, or by term or column. They are not rescaled.
        group_by : "terms", array_like or dict, optional
            Let each term's columns, or those with one label, enter and leave together.
        screen : int, bool or Screen, optional
            First keep this many columns; True keeps ``n / log(n)``.
        standardize : bool
            Penalize the coefficients of columns scaled to variance 1.
        scale : float or "X2", optional
            The dispersion for tuning and model-based errors: known, or estimated once from
            the pilot fit. For a robust model, a known robust scale.
        method : {"shooting", "lqa", "lsa"}
            Coordinate descent; Fan and Li's iterated ridge; or descent on the loss's
            quadratic form at the unpenalized fit.
        cov_type : {"sandwich", "nonrobust", "fan_li", "HC0", "HC1", "HC3", "cluster"}
            The kind of standard errors.
        cov_kwds : dict, optional
            ``{"groups": labels}`` for ``cov_type="cluster"``.
        maxiter : int, optional
            The most Newton steps for one fit (200). With "lqa", k gives the k-step estimator;
            without it, shooting finds the iteration's limit after 30 steps.
        tol : float, optional
            The KKT residual at which to stop, over `lam_max`. By default at most 1e-5 along
            the path and 1e-8 for the fit returned.
        n_jobs : int, optional
            The number of joblib workers for cross-validation.
        progress : bool, optional
            Whether to show a bar. By default, at a terminal after 2 seconds.
        use_t : bool
            Use Student's t in place of the normal distribution, for tests and intervals.
        hierarchy : bool
            Allow no interaction without its margins, and no power without the lower ones.
        bounds : pair or dict, optional
            ``(lower, upper)`` for all slopes, or by term or column, on the data's own scale.
            None is no limit. Those of a penalized column must allow 0.
        max_size : int, optional
            Only fits that select at most this many columns compete.

        Returns
        -------
        Results
        """
        return self._data.frozen().fit(self._read(locals()), checked=False)

    def fit_path(
        self,
        penalty: PenaltyLike = "tlp",
        lam: Lam = None,
        *,
        n_lam: int = 100,
        lam_min_ratio: float | None = None,
        unpenalized: Names = None,
        penalty_weights: PenaltyWeights = None,
        group_by: GroupBy = None,
        screen: int | Screen | None = None,
        standardize: bool = True,
        scale: Scale = None,
        method: Method = "shooting",
        cov_type: CovType = "sandwich",
        cov_kwds: Mapping[str, PerRow] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
        hierarchy: bool = False,
        bounds: Bounds = None,
        max_size: int | None = None,
    ) -> Path[R]:
        """Fit the model along a grid of `lam`, and choose nothing.

        The other arguments are those of `fit`, and carry over to `Path.select`.

        Parameters
        ----------
        lam : sequence of float, optional
            The values to use, which the path holds from large to small.
        n_lam : int
            The length of the default grid. That path ends early if the fit saturates.
        lam_min_ratio : float, optional
            The default grid's last value over its first: 1e-3, or 0.05 if p >= n, or
            1e-5 for the adaptive lasso and the garrote.

        Returns
        -------
        Path
        """
        options = self._read(locals())
        if lam_min_ratio is not None:
            lam_min_ratio = number(
                "lam_min_ratio", lam_min_ratio, lambda r: 0 < r < 1, "between 0 and 1"
            )
        options = replace(options, n_lam=whole("n_lam", n_lam, 1), lam_min_ratio=lam_min_ratio)
        data = self._data.frozen()
        procedure, solved = data.settled(
            lambda: whole_path(data.sample(options, checked=False), options), progress
        )
        found = remarks.about_problem(solved.problem, data.labels.names, options.weights)
        remarks.announce([*found, *remarks.about_path(solved), *remarks.about_short_path(solved)])
        return Path(data, options, procedure, solved)

    def fit_subset(
        self,
        search: Literal["best", "forward", "backward", "both"] = "best",
        tune: RuleLike = "auto",
        *,
        unpenalized: Names = None,
        group_by: GroupBy = None,
        screen: int | Screen | None = None,
        scale: Scale = None,
        cov_type: CovType = "sandwich",
        cov_kwds: Mapping[str, PerRow] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
        hierarchy: bool = False,
    ) -> R:
        """Search among subsets of the columns, and fit the chosen one without a penalty.

        The other arguments are those of `fit`.

        Parameters
        ----------
        search : {"best", "forward", "backward", "both"}
            The best subset, or a stepwise search. "best" is exact where that is feasible;
            elsewhere it is a swap search, and the summary says so.
        tune : str or tuning rule
            As in `fit`. A stepwise search also takes `penreg.tuning.PValue`.

        Returns
        -------
        Results
        """
        options, kinds = self._read(locals()), ("best", "forward", "backward", "both")
        options = replace(options, search=choose("search", search, kinds))
        return self._data.frozen().fit(options, checked=False)

    def _read(self, given: dict[str, Any]) -> FitOptions:
        """Read the arguments that the three ways to fit share. A model may refuse some."""
        options = self._data.prepare(read_options(self._data, **given), given)
        if options.scale is not None and not self._has_scale:
            raise ValueError(f"A {self._record_class.title} has no dispersion. Leave scale out.")
        if options.cov_type == "HC3" and not self._has_leverages:
            raise ValueError(
                f"HC3 needs leverages, which a {self._record_class.title} lacks. Use "
                'cov_type="sandwich".'
            )
        return options

    def __repr__(self) -> str:
        rows, columns = self._data.n_rows, len(self._data.design.names)
        return f"<{type(self).__name__}: {self.endog_names}, {rows:,} rows, {columns:,} columns>"

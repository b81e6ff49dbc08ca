"""What the three models share: construction from a formula, and the three ways to fit."""

import inspect
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from statsmodels.base.model import LikelihoodModel

from penreg import design as designs
from penreg._messages import choose, listing, suggestion
from penreg._options import number, whole
from penreg._typing import Array
from penreg.fitting.procedure import FitOptions, prepare, run, whole_path
from penreg.losses.base import Deviance, Loss
from penreg.models import arguments
from penreg.penalties import Lasso, Penalty
from penreg.report import remarks
from penreg.results.estimates import flag
from penreg.results.path import Path, read_rule
from penreg.results.results import Results
from penreg.results.source import Source
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.standardized import Sample
from penreg.storage.states import Storable
from penreg.tuning.criteria import deviances


class PenalizedModel(Storable, LikelihoodModel):
    """Base of the models. statsmodels' own constructor is not run: the design has the data."""

    _kind: ClassVar[str]
    _results_class: ClassVar[type[Results]]
    #: The constructor's arguments that have a value for each row.
    _row_arguments: ClassVar[tuple[str, ...]]

    _design: designs.Design
    _loss: Loss

    def _from_arrays(self, endog: Any, exog: Any, missing: str, **given: Any) -> None:
        rows = {name: given.pop(name) for name in self._row_arguments}
        survival = self._kind == "cox"
        design = designs.from_arrays(endog, exog, rows=rows, survival=survival, missing=missing)
        self._set_up(design, given)

    def _set_up(self, design: designs.Design, options: dict[str, Any]) -> None:
        self._design = design
        self._loss = self._configure(**options)
        if cause := self._loss.defect():
            raise ValueError(
                f"There is nothing to fit: {cause}. Check how {design.response_name!r} is coded, "
                "and which rows a subset or missing values have removed."
            )

    def _configure(self, *given: Any, **options: Any) -> Loss:
        """Check the model's own arguments, and return its loss."""
        raise NotImplementedError

    @classmethod
    def _from_design(cls, design: designs.Design, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._set_up(design, options)
        return model

    @classmethod
    def from_formula(cls, formula: str, data: Any, subset: Any = None, **arguments: Any) -> Self:
        """Build the model from an R-style formula.

        A formula is code: it runs as Python, so never take one from a stranger.

        Parameters
        ----------
        formula : str
            ``.`` stands for every column that the response and the per-row arguments
            do not use. ``offset(x)`` and ``cluster(x)`` may stand on the right.
        data : DataFrame, polars frame, pyarrow table or dict
            It is not changed. Rows with missing values are dropped and counted.
        subset : array_like, optional
            A boolean mask, or the labels of the rows to use.
        **arguments
            Those of the constructor. A per-row argument is a column's name or a vector.

        Returns
        -------
        model
        """
        known = list(inspect.signature(cls.__init__).parameters)[3:]
        for name in arguments:
            if name not in known:
                raise TypeError(
                    f"{cls.__name__} has no argument {name!r}.{suggestion(name, known)} It takes "
                    f"{listing(known, 12)}; the penalty and its tuning go to fit()."
                )
        design = designs.from_formula(
            formula,
            data,
            subset=subset,
            rows={name: arguments.pop(name, None) for name in cls._row_arguments},
            survival=cls._kind == "cox",
            missing=arguments.pop("missing", "drop"),
            namespace=designs.caller_namespace(1),
        )
        return cls._from_design(design, arguments)

    def fit(
        self,
        penalty: Any = "tlp",
        lam: Any = None,
        tune: Any = "auto",
        *,
        unpenalized: Any = None,
        penalty_weights: Any = None,
        group_by: Any = None,
        screen: Any = None,
        standardize: bool = True,
        scale: float | str | None = None,
        method: str = "shooting",
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
    ) -> Any:
        """Fit the model under a penalty, and tune it.

        Parameters
        ----------
        penalty : str or Penalty
            "tlp", "lasso", "alasso", "scad", "mcp", "hard", "clipped_l1", "ridge",
            "elastic_net", "bridge", "garrote" or "dantzig", or an object of `penreg.penalties`.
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

        Returns
        -------
        Results
        """
        controls = arguments.read_controls(standardize, method, maxiter, tol, n_jobs, progress)
        columns = (unpenalized, penalty_weights, group_by, screen)
        recipe = self._recipe(Penalty.resolve(penalty), lam, tune, columns, scale, controls)
        source = self._source(recipe, cov_type, cov_kwds, use_t)
        return source.results(run(source.sample(), recipe))

    def fit_path(
        self,
        penalty: Any = "tlp",
        lam: Any = None,
        *,
        n_lam: int = 100,
        lam_min_ratio: float | None = None,
        unpenalized: Any = None,
        penalty_weights: Any = None,
        group_by: Any = None,
        screen: Any = None,
        standardize: bool = True,
        scale: float | str | None = None,
        method: str = "shooting",
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
    ) -> Path:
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
        controls = arguments.read_controls(standardize, method, maxiter, tol, n_jobs, progress)
        columns = (unpenalized, penalty_weights, group_by, screen)
        recipe = self._recipe(Penalty.resolve(penalty), lam, "auto", columns, scale, controls)
        if lam_min_ratio is not None:
            lam_min_ratio = number(
                "lam_min_ratio", lam_min_ratio, lambda r: 0 < r < 1, "between 0 and 1"
            )
        recipe = replace(recipe, n_lam=whole("n_lam", n_lam, 1), lam_min_ratio=lam_min_ratio)
        source = self._source(recipe, cov_type, cov_kwds, use_t)
        solved = whole_path(source.sample(), recipe)
        found = remarks.about_problem(solved.problem, self._design.names, recipe.weights)
        remarks.announce([*found, *remarks.about_path(solved), *remarks.about_short_path(solved)])
        return Path.of(source, solved)

    def fit_subset(
        self,
        search: str = "best",
        tune: Any = "auto",
        *,
        unpenalized: Any = None,
        group_by: Any = None,
        screen: Any = None,
        scale: float | str | None = None,
        cov_type: str = "sandwich",
        cov_kwds: dict[str, Any] | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
        use_t: bool = False,
    ) -> Any:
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
        controls = arguments.read_controls(True, "shooting", maxiter, tol, n_jobs, progress)
        columns = (unpenalized, None, group_by, screen)
        recipe = self._recipe(Lasso(), None, tune, columns, scale, controls)
        recipe = replace(
            recipe, search=choose("search", search, ("best", "forward", "backward", "both"))
        )
        source = self._source(recipe, cov_type, cov_kwds, use_t)
        return source.results(run(source.sample(), recipe))

    def _recipe(
        self,
        penalty: Penalty,
        lam: Any,
        tune: Any,
        columns: tuple[Any, ...],
        scale: Any,
        controls: Any,
    ) -> FitOptions:
        design, (unpenalized, penalty_weights, group_by, screen) = self._design, columns
        weights = arguments.read_weights(design, unpenalized, penalty_weights)
        groups = arguments.read_groups(design, group_by, weights)
        arguments.check_penalty(
            penalty, self._loss, len(weights), groups is not None, controls.method
        )
        rule, lams, scale = (
            read_rule(tune, design),
            arguments.read_lams(lam),
            arguments.read_scale(scale),
        )
        self._check_scale(scale)
        return FitOptions(
            penalty, rule, weights, lams, groups, arguments.read_screen(screen), scale, controls
        )

    def _check_scale(self, scale: float | str | None) -> None:
        """Refuse a `scale` that has no meaning for this model."""

    def _source(self, recipe: FitOptions, cov_type: Any, cov_kwds: Any, use_t: Any) -> Source:
        covariance = arguments.read_covariance(self._design, cov_type, cov_kwds)
        return Source(self, recipe, *covariance, flag("use_t", use_t))

    def _sampling(self, sizes: Array) -> Array | None:
        """Return the sampling weights, with mean 1 over observations: `sizes` to a row."""
        weights = self._design.rows.get("weights")
        return None if weights is None else weights / np.average(weights, weights=sizes)

    def _sample(self) -> Sample:
        design = self._design
        return Sample(
            design.exog, design.intercept, self._loss.take(None), design.rows.get("cluster")
        )

    def _notes(self, clustered: bool) -> list[str]:
        return []

    def _needs(self) -> list[str]:
        return [name for name in ("offset", "exposure", "strata") if name in self._design.rows]

    def _llf(self, problem: PenalizedProblem, coef: Array, loss: float, size: float) -> float:
        return -0.5 * float(deviances(problem, loss))

    def __repr__(self) -> str:
        rows, columns = self._design.exog.shape
        return f"<{type(self).__name__}: {self.endog_names}, {rows:,} rows, {columns:,} columns>"

    @property
    def endog(self) -> Array:
        """The response of the rows used: a proportion for a binomial model."""
        return self._loss.y

    @property
    def exog(self) -> Array:
        """The design matrix of the rows used."""
        return self._design.exog

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._design.response_name

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns."""
        return list(self._design.names)

    @property
    def formula(self) -> str | None:
        """The formula, if there is one."""
        return self._design.formula

    @property
    def k_constant(self) -> int:
        """1 if there is an intercept."""
        return int(self._design.intercept is not None)

    @property
    def nobs(self) -> float:
        """The number of observations used."""
        return self._loss.nobs

    @cached_property
    def _nuisance(self) -> dict[str, Any]:
        """The pilot's alpha or robust scale, where the model leaves it open."""
        if not self._loss.lacks_nuisance:
            return {}
        weights = arguments.read_weights(self._design, None, None)
        return prepare(
            self._sample(), FitOptions(Lasso(), read_rule("auto", None), weights)
        ).loss.nuisance()

    def _at(self, params: Any) -> tuple[Loss, Array]:
        """Return a loss of its own, and the linear predictor of `params`."""
        params = np.asarray(params, float)
        if params.shape != (len(self._design.names),):
            raise ValueError(
                f"params must have one value for each of {listing(self._design.names)}."
            )
        return replace(self._loss, **self._nuisance), self.exog @ params

    def _slope(self, loss: Loss, eta: Array) -> float:
        """Return the derivative of the log-likelihood in the mean loss."""
        form: Deviance = loss.deviance(None)
        return -0.5 * form.factor / (loss.value(eta) if form.logarithmic else 1.0)

    def loglike(self, params: Any) -> float:
        """Return the unpenalized log-likelihood; for a robust model, minus half its D."""
        loss, eta = self._at(params)
        return -0.5 * float(loss.deviance(None)(loss.value(eta)))

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`, with any estimated dispersion held at its value."""
        loss, eta = self._at(params)
        return self._slope(loss, eta) * (loss.evaluate(eta)[1] @ self.exog)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`, likewise; for LAD, its kernel estimate."""
        loss, eta = self._at(params)
        return self._slope(loss, eta) * loss.hessian(eta, self.exog.T)

    def information(self, params: Any) -> Array:
        """Return the information matrix: the expected one, where that differs."""
        loss, eta = self._at(params)
        return -self._slope(loss, eta) * loss.information(eta, self.exog.T)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the mean at `params`, or a Cox model's linear predictor, as in statsmodels.

        `exog` is a design matrix, which gets no offset. For new data, use `Results.predict`.
        """
        loss, eta = self._at(params)
        return self._mean(
            loss.with_offset(eta) if exog is None else np.asarray(exog) @ np.asarray(params)
        )

    def _mean(self, eta: Array) -> Array:
        return eta

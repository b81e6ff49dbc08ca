"""The numbers of a fit, which are all that printing, testing and predicting need."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design, Encoder, Reading
from penreg.inference.pooling import rubin_df
from penreg.losses.base import Loss
from penreg.solvers.layout import by_predictor, widened
from penreg.solvers.problem import PenalizedProblem
from penreg.solvers.solutions import Solution
from penreg.solvers.standardized import Sample
from penreg.tuning.criteria import deviances

Facts = dict[str, Any]
Pairs = list[tuple[str, str]]
_DEFERRED = ("cov_root", "cov_type", "notes")


class ColumnNames(NamedTuple):
    """The names of a model's parameters: one for each column, or for each column and class."""

    names: list[str]
    terms: Mapping[str, Sequence[int]]
    #: The data's column that is the intercept.
    intercept: int | None
    #: The input had names, so outputs are pandas objects.
    labelled: bool
    #: The classes that have parameters, if a column has one for each.
    classes: Sequence[Any] = ()

    @classmethod
    def of(cls, design: Design, classes: Sequence[Any] = ()) -> "ColumnNames":
        """Take the names from a design."""
        names, terms = design.names, design.terms
        if classes:
            names = [f"{name} [{label}]" for name in names for label in classes]
            terms = {term: widened(own, len(classes)).tolist() for term, own in terms.items()}
        return cls(names, terms, design.intercept, design.labelled, classes)

    @property
    def width(self) -> int:
        """The number of parameters of each column."""
        return len(self.classes) or 1

    @property
    def constants(self) -> Array:
        """The parameters of the intercept."""
        return widened([] if self.intercept is None else [self.intercept], self.width)

    def is_slope(self, parameters: Array) -> Array:
        """Mark those that are not the intercept's."""
        return parameters // self.width != self.intercept

    def column(self, parameter: int) -> str:
        """Return the name of a parameter's column."""
        suffix = f" [{self.classes[parameter % self.width]}]" if self.classes else ""
        return self.names[parameter].removesuffix(suffix)

    def vector(self, values: Array) -> Any:
        """Label one value a parameter, if the input had labels. Classes go across."""
        if not self.classes:
            return pd.Series(values, self.names, copy=True) if self.labelled else values.copy()
        table, firsts = values.reshape(-1, self.width).copy(), range(0, len(values), self.width)
        return (
            pd.DataFrame(table, [*map(self.column, firsts)], self.classes)
            if self.labelled
            else table
        )

    def matrix(self, values: Array) -> Any:
        """Label rows of one value a column, if the input had labels."""
        return pd.DataFrame(values, columns=self.names, copy=False) if self.labelled else values

    def listing(self, columns: Array) -> str:
        """Name the first few of these columns, for a message."""
        return listing([self.names[j] for j in columns])

    def slopes(self, columns: Array) -> list[str]:
        """Return the names of these parameters' columns, without the intercept."""
        return list(dict.fromkeys(map(self.column, columns[self.is_slope(columns)].tolist())))


@dataclass(eq=False)
class FitRecord:
    """A fit without its data. Apart from `labels` and `encoder`, only built-in types and arrays.

    Each kind of model has a subclass, which fills in `facts` and words them.
    """

    #: The kind's stored name, such as "glm", and its name in words.
    kind: ClassVar[str]
    title: ClassVar[str]
    kinds: ClassVar[dict[str, type["FitRecord"]]] = {}
    llf_name: ClassVar[str] = "Log-likelihood"
    #: Summaries show exp(coef) unless they are told not to.
    prefers_ratios: ClassVar[bool] = False
    #: The values of `which` in `predict`; the first is the default.
    scales: ClassVar[tuple[str, ...]] = ("mean", "linear")
    #: What marginal effects act on.
    effect_scale: ClassVar[str] = "mean"
    reading: ClassVar[Reading] = Reading()

    labels: ColumnNames
    encoder: Encoder
    response_name: str
    formula: str | None
    #: Observations used (frequencies counted), and rows dropped as missing or for weight 0.
    nobs: float
    n_missing: int
    n_weightless: int
    #: The per-row values that a prediction needs.
    needs: list[str]

    #: All coefficients; the kept columns, in order; and `cov_root.T @ cov_root`, their covariance.
    params: Array
    kept: Array
    cov_root: Array
    cov_type: str
    n_clusters: int | None
    dispersion: float
    #: The criteria's k: kept columns, or effective degrees of freedom under a ridge part.
    size: float
    llf: float
    aic: float
    bic: float

    #: NaN for a subset search.
    lam: float
    #: The penalty or search in words, and its chosen shape by name, such as {"tau": 0.1}.
    selector: str
    shape: dict[str, float]
    method: str
    #: The rule in words and its score of this fit, if anything was tuned.
    tuned_by: str | None
    score: float | None
    converged: bool
    #: The largest KKT residual, over `lam_max` of the plain lasso.
    kkt: float

    #: Those of `facts_of`; firth, separated and overdispersed, each there only if True;
    #: frail, the columns that few units bear on; on_bound; the model's settings; imputations
    #: and missing_info; and null, the `null_facts` once they are used.
    facts: dict[str, Any] = field(default_factory=dict)
    #: Whole sentences for the foot of the summary.
    notes: list[str] = field(default_factory=list)

    def __init_subclass__(cls) -> None:
        cls.kinds[cls.kind] = cls

    def defer(self, finish: Callable[["FitRecord"], None]) -> None:
        """Leave `cov_root`, `cov_type` and `notes` for `finish` to complete, on first use."""
        own = vars(self)
        own["_deferred"] = finish, {name: own.pop(name) for name in _DEFERRED}

    if not TYPE_CHECKING:  # or any name would pass

        def __getattr__(self, name: str) -> Any:
            if name not in _DEFERRED or "_deferred" not in vars(self):
                raise AttributeError(name)
            finish, drafts = self._deferred
            twin = copy.copy(self)  # so that an error or Ctrl-C leaves the work still to do
            vars(twin).update(drafts)
            finish(twin)
            vars(self).update(vars(twin))
            del self._deferred
            return getattr(self, name)

    @classmethod
    def loss_of(cls, design: Design, settings: Facts) -> tuple[Design, Loss]:
        """Check the response; return the rows that count, and their loss."""
        raise NotImplementedError

    @classmethod
    def labels_of(cls, design: Design) -> ColumnNames:
        """Return the names of the parameters."""
        return ColumnNames.of(design)

    @classmethod
    def facts_of(
        cls, problem: PenalizedProblem, fit: Solution, design: Design, settings: dict[str, Any]
    ) -> dict[str, Any]:
        """Return what only this kind of fit has. `settings` are the model's own arguments."""
        raise NotImplementedError

    @classmethod
    def notes_on(cls, design: Design, clustered: bool) -> list[str]:
        """Return notes on how the data were read."""
        return []

    @classmethod
    def loglike(cls, problem: PenalizedProblem, fit: Solution, size: float) -> float:
        """Return the log-likelihood, or what takes its place."""
        return -0.5 * float(deviances(problem, fit.loss))

    def error_facts(self, sample: Sample) -> Facts:
        """Return what this kind adds to the facts once the coefficients have their errors."""
        return {}

    def null_facts(self, loss: Loss, eta: Array, design: Design) -> dict[str, float]:
        """Return the log-likelihood at the null model's `eta`, and the n of a pseudo R-squared."""
        return {"llf": -0.5 * float(loss.deviance(None)(loss.value(eta))), "nobs": loss.sample_size}

    @cached_property
    def errors(self) -> Array:
        """Every column's standard error; NaN for one that is dropped, or on a bound."""
        errors = np.full(len(self.params), np.nan)
        errors[self.kept] = np.hypot.reduce(self.cov_root, axis=0, initial=0.0)
        errors[self.facts.get("on_bound", [])] = np.nan
        return errors

    def dfs(self, df: float | None, columns: Array | slice = slice(None)) -> Array | float | None:
        """Return the columns' degrees of freedom, if those of complete data are `df`."""
        shares = self.facts.get("missing_info")
        if shares is None or shares.max(initial=0) < 1e-12:
            return df
        return rubin_df(shares[columns], self.facts["imputations"], df)

    @property
    def n_candidates(self) -> int:
        """The number of columns, without the intercept."""
        return len(self.params) // self.labels.width - (self.labels.intercept is not None)

    @property
    def threshold_table(self) -> pd.DataFrame | None:
        """The thresholds of an ordered response, and their errors."""
        return None

    def calibration_labels(self, times: Sequence[float]) -> list[str]:
        """Say what each calibration curve predicts."""
        return [self.response_name]

    @property
    def model_name(self) -> str:
        """The likelihood or loss, in words."""
        raise NotImplementedError

    @property
    def ratio_name(self) -> str | None:
        """What exp(coef) is, if it is a ratio."""
        return None

    def shows_ratios(self, exp: bool | None) -> bool:
        """Settle an `exp` argument, and refuse it where exp(coef) is no ratio."""
        if exp and self.ratio_name is None:
            raise ValueError(
                "exp=True shows ratios, which need a logit, log or cloglog link, or a Cox model. "
                "Leave it out."
            )
        return self.prefers_ratios if exp is None else bool(exp)

    def with_ratios(self, table: dict[str, Any], exp: bool | None) -> dict[str, Any]:
        """Add the exponentials of a table's coefficients and intervals, if `exp` asks for them."""
        names = ("coef", "ci_lower", "ci_upper") * self.shows_ratios(exp)
        with np.errstate(over="ignore"):
            return table | {f"exp_{name}": np.exp(table[name]) for name in names}

    def describe(self) -> tuple[Pairs, Pairs, list[str]]:
        """Return a summary's rows on the model and on its quality, and notes on the response."""
        raise NotImplementedError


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

    def sizes(self, labels: ColumnNames) -> Array:
        """Count each fit's selected columns."""
        slopes = self.coef[:, labels.is_slope(self.columns)]
        return by_predictor(slopes, labels.width).any(axis=1).sum(axis=1)

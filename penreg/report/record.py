"""The numbers of a fit, which are all that printing, testing and predicting need."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design import Design, Encoder


class ColumnNames(NamedTuple):
    """The names of a model's columns."""

    names: list[str]
    terms: Mapping[str, Sequence[int]]
    intercept: int | None
    #: The input had names, so outputs are pandas objects.
    labelled: bool

    @classmethod
    def of(cls, design: Design) -> "ColumnNames":
        """Take the names from a design."""
        return cls(design.names, design.terms, design.intercept, design.labelled)

    def vector(self, values: Array) -> Any:
        """Label one value a column, if the input had labels."""
        return pd.Series(values, self.names, copy=True) if self.labelled else values.copy()

    def matrix(self, values: Array) -> Any:
        """Label rows of one value a column, if the input had labels."""
        return pd.DataFrame(values, columns=self.names, copy=False) if self.labelled else values

    def listing(self, columns: Array) -> str:
        """Name the first few of these columns, for a message."""
        return listing([self.names[j] for j in columns])

    def slopes(self, columns: Array) -> list[str]:
        """Return the names of these columns, without the intercept."""
        return [self.names[j] for j in columns.tolist() if j != self.intercept]


@dataclass(eq=False)
class FitRecord:
    """A fit without its data. Apart from `labels` and `encoder`, only built-in types and arrays."""

    labels: ColumnNames
    encoder: Encoder
    #: "glm", "cox" or "rlm".
    kind: str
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

    #: What only one kind of model has.
    #: Any model may have: firth, separated and overdispersed (each True if there), and frail
    #: (the columns that few units bear on).
    #: glm: family, link (its label), link_name, link_power, shape (alpha or power, or None),
    #: inferred, success (or None), deviance, pearson_chi2.
    #: cox: ties, n_events, n_strata, concordance, and the baseline_* arrays.
    #: rlm: norm ("Huber" or "LAD"), tuning (or None), scale.
    facts: dict[str, Any] = field(default_factory=dict)
    #: Whole sentences for the foot of the summary.
    notes: list[str] = field(default_factory=list)

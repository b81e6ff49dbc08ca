"""The arguments of a fit, checked and in terms of arrays."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from penreg._typing import Array
from penreg.penalties import Penalty
from penreg.solvers.problem import N_LAM, SolverOptions
from penreg.tuning import BIC, Screen
from penreg.tuning.base import Rule


@dataclass(frozen=True, eq=False)
class FitOptions:
    """What to do with a sample."""

    penalty: Penalty
    rule: Rule
    #: A multiplier of lam for each column: 0 keeps it in, and infinity keeps it out.
    weights: Array
    #: Falling values, or None for the default grid.
    lams: Array | None = None
    groups: Array | None = None
    screen: Screen | None = None
    scale: float | str | None = None
    controls: SolverOptions = field(default_factory=SolverOptions)
    #: The kind of subset search that takes the penalty's place, if any.
    search: str | None = None
    #: Of the default grid: its length, and its last value over its first.
    n_lam: int = N_LAM
    lam_min_ratio: float | None = None
    #: End with an unpenalized fit of the selected columns.
    refit: bool = False
    #: Give Firth's estimates, whether or not the others are finite.
    firth: bool = False
    cov_type: str = "sandwich"
    #: Codes from 0: the model's clusters, or the groups of `cov_kwds`.
    clusters: Array | None = None
    use_t: bool = False
    #: No column may be in the model without its margins.
    hierarchy: bool = False
    #: A second set of clusters, which crosses the first.
    crossed: Array | None = None
    #: The lowest and the highest value of each coefficient.
    bounds: Array | None = None
    #: The most columns that a fit may select.
    max_size: int | None = None

    @property
    def is_unpenalized(self) -> bool:
        """Whether the only lam is 0."""
        return self.lams is not None and not self.lams.any()

    @property
    def label(self) -> str:
        """The penalty or the search, in words."""
        return "subset search" if self.search else self.penalty.label

    def on_columns(self, kept: Array) -> "FitOptions":
        """Return the options of the unpenalized fit of these columns."""
        weights = np.full(len(self.weights), math.inf)
        weights[kept] = np.where(self.weights[kept] == 0, 0.0, 1.0)
        controls = SolverOptions(n_jobs=self.controls.n_jobs)
        names = ("scale", "firth", "cov_type", "clusters", "crossed", "bounds")
        kept_alike = {name: getattr(self, name) for name in names}
        return FitOptions(
            self.penalty, BIC(), weights, np.zeros(1), controls=controls, **kept_alike
        )

    def selects_like(self, other: "FitOptions") -> bool:
        """Whether these options give the same fit as `other`, whatever its errors."""
        ours, theirs = (vars(each.serial()) for each in (self, other))
        names = ours.keys() - {"cov_type", "clusters", "crossed", "use_t", "rule"}
        same_rule = type(self.rule) is type(other.rule) and repr(self.rule) == repr(other.rule)
        return same_rule and all(np.array_equal(ours[name], theirs[name]) for name in names)

    def serial(self) -> "FitOptions":
        """Return the options for a fold or a replicate, which is one of many."""
        return replace(self, controls=self.controls._replace(n_jobs=1, progress=False))

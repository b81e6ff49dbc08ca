"""Solutions, one at a time and along a path, in standardized coordinates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from penreg._typing import Array
from penreg.solvers.compiled.state import CONVERGED

_FACTS = ("loss", "violation", "status", "lam", "shape")


@dataclass(eq=False)
class Solution:
    """One solution."""

    coef: Array
    loss: float
    violation: float = 0.0
    status: int = CONVERGED
    lam: float = 0.0
    shape: float = math.nan
    #: Columns left out as linear combinations of earlier ones.
    aliased: Array = field(default_factory=lambda: np.empty(0, int))
    #: Columns whose estimates run to infinity.
    separated: Array = field(default_factory=lambda: np.empty(0, int))
    #: These are Firth's estimates, which are finite even so.
    firth: bool = False
    #: Columns that no penalty holds at zero: they are in the model even at an estimate of 0.
    free: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def support(self) -> Array:
        """The columns that are in the model."""
        kept = self.coef != 0
        kept[self.free] = True
        return kept.nonzero()[0]

    def inside(self, box: Array | None, columns: Array | None = None) -> Array:
        """Return those of `columns`, by default the support, that are on no bound of `box`."""
        columns = self.support if columns is None else columns
        if box is None:
            return columns
        coef, (lower, upper) = self.coef[columns], box[:, columns]
        return columns[(lower < coef) & (coef < upper)]

    @property
    def size(self) -> int:
        """The number of columns in the model."""
        return len(self.support)

    @property
    def converged(self) -> bool:
        """Whether this is a finite solution that meets its optimality conditions."""
        return self.status == CONVERGED and not len(self.separated)


@dataclass(eq=False)
class SolutionPath:
    """Many solutions. `coef` has one row a fit, and covers only `columns`."""

    columns: Array
    coef: Array
    #: Marks the coefficients that are in the model.
    kept: Array
    loss: Array
    violation: Array
    status: Array
    lam: Array
    shape: Array
    #: Each fit's place in the grid: which shape, and which lam.
    branch: Array
    step: Array

    def __len__(self) -> int:
        return len(self.loss)

    @property
    def size(self) -> Array:
        """The number of columns in each model."""
        return self.kept.sum(axis=1)

    def fit(self, row: int, p: int) -> Solution:
        """Return one fit, with all `p` coefficients."""
        coef = np.zeros(p)
        coef[self.columns] = self.coef[row]
        facts = {name: getattr(self, name)[row].item() for name in _FACTS}
        return Solution(coef, **facts, free=self.columns[self.kept[row] & (self.coef[row] == 0)])

    def select(self, rows: Any) -> Self:
        """Return some of the fits."""
        return type(self)(self.columns, *(getattr(self, f.name)[rows] for f in fields(self)[1:]))

    def put(self, row: int, fit: Solution) -> None:
        """Replace one fit."""
        new = np.setdiff1d(fit.support, self.columns, assume_unique=True)
        if len(new):
            self.columns = np.append(self.columns, new)
            self.coef, self.kept = (
                np.pad(a, ((0, 0), (0, len(new)))) for a in (self.coef, self.kept)
            )
        self.coef[row], self.kept[row] = fit.coef[self.columns], np.isin(self.columns, fit.support)
        self.loss[row], self.violation[row], self.status[row] = fit.loss, fit.violation, fit.status

    @classmethod
    def of(cls, fits: Sequence[Solution]) -> Self:
        """Gather single fits as one branch."""
        columns = np.unique(np.concatenate([fit.support for fit in fits]))
        facts = {name: np.array([getattr(fit, name) for fit in fits]) for name in _FACTS}
        coef, steps = np.array([fit.coef[columns] for fit in fits]), np.arange(len(fits))
        kept = np.array([np.isin(columns, fit.support) for fit in fits])
        return cls(columns, coef, kept, **facts, branch=np.zeros_like(steps), step=steps)

    @classmethod
    def join(cls, branches: Sequence[Self]) -> Self:
        """Gather paths of one branch each."""
        if len(branches) == 1:
            return branches[0]
        columns = np.unique(np.concatenate([part.columns for part in branches]))
        shape = (sum(map(len, branches)), len(columns))
        coef, kept, top = np.zeros(shape), np.zeros(shape, bool), 0
        for number, part in enumerate(branches):
            place = slice(top, top := top + len(part)), np.searchsorted(columns, part.columns)
            coef[place], kept[place], part.branch[:] = part.coef, part.kept, number
        rest = (np.concatenate([getattr(b, f.name) for b in branches]) for f in fields(cls)[3:])
        return cls(columns, coef, kept, *rest)

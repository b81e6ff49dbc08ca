"""The parameters of a fit: which is the intercept, and which enter and leave together."""

from collections.abc import Sequence

import numpy as np

from penreg._typing import Array
from penreg.penalties.kernels import SPEC
from penreg.solvers.solutions import Solution


class ParameterLayout:
    """What the solvers know of their `p` parameters, each of which has a column in the matrix."""

    def __init__(self, p: int, intercept: int | None = None) -> None:
        #: The parameters of the intercept; and how many each of the data's columns has.
        self.constants, self.width = np.array([] if intercept is None else [intercept], int), 1
        self.is_grouped = False
        self._specs = np.zeros(p, SPEC)
        #: The size of each parameter's group, and that group's first parameter.
        self.size, self.head = self._specs["size"], self._specs["head"]
        self.size[:], self.head[:], self._specs["next"] = 1, np.arange(p), -1
        self._specs["lower"], self._specs["upper"] = -np.inf, np.inf

    def join(self, members: Array) -> None:
        """Make one group of these parameters."""
        self.size[members], self.head[members] = len(members), members[0]
        self._specs["next"][members[:-1]] = members[1:]
        self.is_grouped |= len(members) > 1

    def stacked(self, width: int) -> "ParameterLayout":
        """Return the layout in which each of these parameters is `width` that go together."""
        made, following = ParameterLayout(width * len(self.size)), self._specs["next"]
        made.constants, made.width, made.is_grouped = widened(self.constants, width), width, True
        made.size[:], made.head[:] = (np.repeat(a * width, width) for a in (self.size, self.head))
        made._specs["next"] = np.arange(len(made.size)) + 1
        made._specs["next"][width - 1 :: width] = np.where(following < 0, -1, following * width)
        return made

    def specs(self, box: Array | None = None) -> Array:
        """Return the kernels' description of the parameters, with any bounds and no penalty."""
        specs = self._specs.copy()
        if box is not None:
            specs["lower"], specs["upper"] = box
        return specs

    def slopes(self, parameters: Array) -> Array:
        """Return these parameters without the intercept."""
        return parameters[~self.is_constant(parameters)]

    def is_constant(self, parameters: Array) -> Array:
        """Mark those of the intercept."""
        return (parameters[:, None] == self.constants).any(axis=1)

    def norms(self, values: Array) -> Array:
        """Return for each parameter the norm of its group's values."""
        if not self.is_grouped:
            return np.abs(values)
        return np.sqrt(np.bincount(self.head, values**2, len(values)))[self.head]

    def kept(self, fit: Solution) -> Array:
        """Return the parameters that are in the model, with their groups whole."""
        if not self.is_grouped:
            return fit.support
        return np.flatnonzero(np.isin(self.head, self.head[fit.support]))


def widened(columns: Array | Sequence[int], width: int) -> Array:
    """Return the parameters of some columns of the data, which has `width` for each."""
    return (np.asarray(columns, int)[:, None] * width + np.arange(width)).ravel()


def columns_of(parameters: Array, width: int) -> Array:
    """Return the columns behind some parameters, in the order of their first."""
    if width == 1:
        return parameters
    columns, first = np.unique(parameters // width, return_index=True)
    return columns[np.argsort(first)]


def by_predictor(params: Array, width: int) -> Array:
    """Split the last axis, of whole columns' parameters, into one row for each linear predictor."""
    return params.reshape(*params.shape[:-1], params.shape[-1] // width, width).swapaxes(-1, -2)


def by_column(params: Array) -> Array:
    """Undo `by_predictor`."""
    return params.swapaxes(-1, -2).reshape(*params.shape[:-2], params.shape[-2] * params.shape[-1])

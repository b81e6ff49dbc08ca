"""The parameters of a fit: which is the intercept, and which enter and leave together."""

import numpy as np

from penreg._typing import Array
from penreg.penalties.kernels import SPEC
from penreg.solvers.solutions import Solution


class ParameterLayout:
    """What the solvers know of their `p` parameters, each of which has a column in the matrix."""

    def __init__(self, p: int, intercept: int | None = None) -> None:
        self.intercept, self.is_grouped = intercept, False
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

    def specs(self, box: Array | None = None) -> Array:
        """Return the kernels' description of the parameters, with any bounds and no penalty."""
        specs = self._specs.copy()
        if box is not None:
            specs["lower"], specs["upper"] = box
        return specs

    def slopes(self, parameters: Array) -> Array:
        """Return these parameters without the intercept."""
        return parameters[parameters != self.intercept]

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

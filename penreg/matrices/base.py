"""What the solvers may ask of a design, however it is stored."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from penreg._typing import Array


class Moments(NamedTuple):
    """What standardizing took from each column. A constant one has scale 0."""

    centres: Array
    scales: Array
    #: Equal for standardized columns that are equal up to sign.
    marks: Array


class Columns(NamedTuple):
    """A matrix as compiled code sees it. The solver's `q`-th column is `data[order[q]]`."""

    data: Array
    order: Array
    position: Array
    #: If not empty: `data` rounded to whole multiples of each column's `units`.
    coarse: Array
    units: Array


class Matrix(ABC):
    """A design of `n` rows, with a column for each of `p` parameters. Solvers only read it."""

    n: int
    p: int

    @abstractmethod
    def block(self, columns: Array) -> Array:
        """Return some columns as a dense array, one a row. It may be a view: do not write to it."""

    @abstractmethod
    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`, at a cost that follows the non-zero coefficients."""

    @abstractmethod
    def correlate(self, values: Array) -> Array:
        """Return `values @ X`, for one vector or for a row each."""

    @abstractmethod
    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""

    @abstractmethod
    def replace(self, columns: Array, block: Array | float) -> None:
        """Put other values in place of some columns, while the design is being standardized."""

    @abstractmethod
    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver, in an order that starts with `first`."""

    def _order(self, first: Array) -> tuple[Array, Array]:
        rest, position = np.ones(self.p, bool), np.empty(self.p, np.int64)
        rest[first] = False
        order = np.concatenate([first, rest.nonzero()[0]], dtype=np.int64)
        position[order] = np.arange(self.p)
        return order, position

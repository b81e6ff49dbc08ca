"""What the solvers may ask of a design, however it is stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from penreg._limits import check_dense
from penreg._typing import Array
from penreg.matrices.columns import Columns

_CHUNK = 1 << 18  # elements of a temporary that should stay in cache
#: A design, or a part of one, of at most this many elements is worked on as a dense copy.
COPIED = 1 << 21

#: Some columns, one a row: an array, or a matrix that stands in for one that would be too large.
Block: TypeAlias = "Array | Matrix"
ByRows: TypeAlias = Callable[[Array | slice], Array]


class Moments(NamedTuple):
    """What standardizing took from each column. A constant one has scale 0."""

    centres: Array
    scales: Array
    #: Equal for standardized columns that are equal up to sign.
    marks: Array


class Matrix(ABC):
    """A standardized design of `n` rows, with a column for each of `p` parameters.

    It can stand in for an array with one row a column: `coef @ matrix`, `matrix @ values`,
    `matrix[some_columns]` and `matrix[:, some_rows]` work, and build nothing of its whole size.
    """

    n: int
    p: int
    is_sparse = False
    #: The number of linear predictors.
    width = 1
    __array_ufunc__ = None  # so that NumPy leaves `array @ matrix` to this class

    @abstractmethod
    def block(self, columns: Array) -> Array:
        """Return some columns as a dense array, one a row. It may be a view: do not write to it."""

    @abstractmethod
    def part(self, columns: Array) -> Block:
        """Return some columns, as an array unless that would be a large copy."""

    @abstractmethod
    def at_rows(self, rows: Array | slice) -> Array:
        """Return some rows of all columns, one column a row."""

    @abstractmethod
    def predict(self, coef: Array) -> Array:
        """Return `X @ coef`, for one vector or for a row each."""

    @abstractmethod
    def correlate(self, values: Array) -> Array:
        """Return `values @ X`, for one vector or for a row each."""

    @abstractmethod
    def rotated(self, rotations: Sequence[tuple[Array, Array]]) -> "Matrix":
        """Return the matrix with each pair's columns multiplied by its array. This one is spent."""

    @abstractmethod
    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver, in an order that starts with `first`."""

    def squares(self, weights: Array) -> Array:
        """Return each column's weighted sum of squares."""
        return sum((self[:, rows] ** 2 @ weights[rows] for rows in chunks(self)), np.zeros(self.p))

    def gram(self, weights: Array) -> Array:
        """Return `X.T @ diag(weights) @ X`."""
        check_dense(self.p, self.p, "The Gram matrix of these columns")
        parts = (weighted_gram(self[:, rows], weights[rows]) for rows in chunks(self))
        return sum(parts, np.zeros((self.p, self.p)))

    def transformed(self, transform: Array) -> ByRows:
        """Return the function that gives `transform @ self[:, rows]`."""
        return lambda rows: transform @ self[:, rows]

    def totals_by_label(self, weights: Array, labels: Array) -> Array:
        """Return each column's weighted sum for each label."""
        return _totals_by_label(self, weights, labels)

    def ranges(self) -> Array:
        """Return each column's largest value less its smallest."""
        ends = np.array([(x.min(1), x.max(1)) for x in map(self.at_rows, chunks(self))])
        return ends[:, 1].max(axis=0) - ends[:, 0].min(axis=0)

    def are_copies(self, ones: Array, others: Array) -> Array:
        """Mark the pairs of columns that are equal up to sign."""
        pairs = (self.block(np.array(pair)) for pair in zip(ones, others, strict=True))
        return np.array([np.abs(a - np.sign(a @ b) * b).max() < 1e-9 for a, b in pairs], bool)

    @property
    def prefers_columns(self) -> bool:
        """Whether descent on the columns themselves costs less than on a Hessian."""
        return self.is_sparse

    @property
    def shape(self) -> tuple[int, int]:
        """That of the array for which it stands."""
        return self.p, self.n

    def __len__(self) -> int:
        return self.p

    def __iter__(self) -> Iterator[Array]:
        return (self.block(np.array([j]))[0] for j in range(self.p))

    def __getitem__(self, key: Any) -> Any:
        return self.at_rows(key[1]) if isinstance(key, tuple) else self.part(np.arange(self.p)[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return self.block(np.arange(self.p))

    def __matmul__(self, values: Array) -> Array:
        return self.correlate(values.T).T

    def __rmatmul__(self, coef: Array) -> Array:
        return self.predict(coef)


def chunks(columns: Block, count: int | None = None) -> Iterator[slice]:
    """Cut a design's rows, or `count` others, into runs, so that no temporary is as large as it."""
    width = max(256, _CHUNK // max(columns.shape[0], 1))
    return (slice(start, start + width) for start in range(0, count or columns.shape[1], width))


def weighted_gram(columns: Block, weights: Array) -> Array:
    """Return `columns @ diag(weights) @ columns.T`."""
    if isinstance(columns, Matrix):
        return columns.gram(weights)
    low, high = weights.min(), weights.max()
    if low == high:
        return low * (columns @ columns.T)
    gram = np.zeros((len(columns), len(columns)))
    for rows in chunks(columns):
        part = columns[:, rows]
        if low < 0.0:
            gram += (part * weights[rows]) @ part.T
        else:
            part = part * np.sqrt(weights[rows])
            gram += part @ part.T
    return gram


def transformed(transform: Array, columns: Block) -> ByRows:
    """Return the function that gives `transform @ columns[:, rows]`."""
    if isinstance(columns, Matrix):
        return columns.transformed(transform)
    return lambda rows: transform @ columns[:, rows]


def totals_by_label(columns: Block, weights: Array, labels: Array) -> Array:
    """Return each column's weighted sum for each of the `labels`, which are codes from 0."""
    check_dense(len(columns), int(labels.max()) + 1, "The totals of each column in each cluster")
    if isinstance(columns, Matrix):
        return columns.totals_by_label(weights, labels)
    return _totals_by_label(columns, weights, labels)


def _totals_by_label(columns: Block, weights: Array, labels: Array) -> Array:
    totals = np.zeros((len(columns), int(labels.max()) + 1))
    for rows in chunks(columns):
        add_by_label(totals, labels[rows], columns[:, rows] * weights[rows])
    return totals


def add_by_label(totals: Array, labels: Array, values: Array) -> None:
    """Add each column of `values` to the column of `totals` that is its label."""
    order = np.argsort(labels, kind="stable")
    (starts,) = np.diff(labels[order], prepend=-1).nonzero()
    totals[:, labels[order[starts]]] += np.add.reduceat(values[:, order], starts, axis=1)


def ranges(columns: Block) -> Array:
    """Return each column's largest value less its smallest."""
    return columns.ranges() if isinstance(columns, Matrix) else np.ptp(columns, axis=1)

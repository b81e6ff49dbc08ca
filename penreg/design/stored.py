"""Read a design that is stored sparse, into one canonical form: a CSC array of floats."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._limits import check_sparse
from penreg._typing import Array, Exog, Sparse
from penreg.design.tables.table import Table

#: A design of at most this many cells is never worth storing sparse, unless it came that way.
SMALL = 1 << 21


def canonical(matrix: Sparse) -> Sparse:
    """Return a copy with sorted entries, none of them repeated or zero."""
    if matrix.dtype.kind not in "fiub":
        raise ValueError(f"exog must hold real numbers, not {matrix.dtype}.")
    matrix = matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix
    check_sparse(matrix.shape[0], matrix.shape[1], matrix.nnz, "Use fewer rows or columns.")
    if matrix.format == "coo":  # repeated entries of small integers could overflow
        matrix = sparse.coo_array(
            (matrix.data.astype(float), (matrix.row, matrix.col)), matrix.shape
        )
    own = sparse.csc_array(matrix, copy=True)
    own.data = own.data.astype(float, copy=False)
    own.sum_duplicates()
    own.eliminate_zeros()
    return compact(own)


def compact(matrix: Sparse) -> Sparse:
    """Give a CSC array the 32-bit indices that the kernels take."""
    if matrix.nnz < 2**31:
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def is_worthwhile(n_rows: int, n_columns: int, entries: int) -> bool:
    """Whether sparse storage takes under half the room of a design that is not small."""
    return n_rows * n_columns > max(SMALL, 3 * entries)


def column(exog: Exog, j: int) -> Array:
    """Return one column of either kind of design."""
    if not sparse.issparse(exog):
        return exog[:, j]
    values, at = np.zeros(exog.shape[0]), slice(*exog.indptr[j % exog.shape[1] :][:2])
    values[exog.indices[at]] = exog.data[at]
    return values


def dense(exog: Exog) -> Array:
    """Return either kind of design as an array."""
    return exog.toarray() if sparse.issparse(exog) else exog


def from_columns(n_rows: int, columns: Sequence[tuple[Array, Array]]) -> Sparse:
    """Join columns, each given as its rows and their values."""
    bounds = np.cumsum([0, *(len(rows) for rows, _ in columns)])
    rows, values = (
        np.concatenate([np.empty(0, int), *part]) for part in zip(*columns, strict=True)
    )
    return sparse.csc_array((values.astype(float), rows, bounds), (n_rows, len(columns)))


def entries(table: Table, name: str) -> tuple[Array, Array]:
    """Return the rows in which a numeric column is not zero, and its values there."""
    if name in table.sparse:
        array = table.sparse[name]
        rows, values = array.sp_index.to_int_index().indices, array.sp_values
        if (places := table.places) is not None:
            rows, values = places[rows][places[rows] >= 0], values[places[rows] >= 0]
        return rows, values
    return nonzero(np.asarray(table.read(name)))


def nonzero(values: Array) -> tuple[Array, Array]:
    """Return where a vector is not zero, and its values there."""
    (rows,) = values.nonzero()
    return rows, values[rows]


def count_entries(table: Table, names: Sequence[str]) -> int:
    """Count the entries that numeric columns would take, without reading the dense ones."""
    return sum(table.sparse[n].npoints if n in table.sparse else len(table) for n in names)


def row_marks(exog: Exog, extras: Sequence[Array]) -> Array:
    """Return a number for each row, which is equal for rows of equal values."""
    mark = np.zeros(exog.shape[0], np.uint64)
    if sparse.issparse(exog):
        columns = np.repeat(np.arange(exog.shape[1], dtype=np.uint64), np.diff(exog.indptr))
        cells = pd.util.hash_array(pd.util.hash_array(columns) + exog.data.view(np.uint64))
        np.add.at(mark, exog.indices, cells)
    for values in (*(() if sparse.issparse(exog) else exog.T), *extras):
        mark = pd.util.hash_array(mark) + (values + 0.0).view(np.uint64)
    return mark


def pack(exog: Exog) -> Array | dict[str, Any]:
    """Describe either kind of design for storage."""
    if not sparse.issparse(exog):
        return exog
    return {"shape": exog.shape, "values": exog.data, "rows": exog.indices, "starts": exog.indptr}


def unpack(state: Array | Mapping[str, Any]) -> Exog:
    """Undo `pack`."""
    if not isinstance(state, Mapping):
        return state
    exog = sparse.csc_array((state["values"], state["rows"], state["starts"]), state["shape"])
    exog.check_format()  # the kernels trust its indices
    return canonical(exog)

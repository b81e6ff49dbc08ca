"""Read and scan whole matrices of numbers, with no temporary of their size."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._limits import check_size
from penreg._messages import listing
from penreg._typing import Array, Exog
from penreg.design import rows, stored
from penreg.design.tables.alignment import Selection, as_vector
from penreg.design.tables.columns import Labels, as_numbers, interpret
from penreg.design.tables.table import CHUNK, Table


def from_array(exog: Any) -> Exog:
    """Return floats with one or two dimensions: a dense array itself, if it is that already."""
    if sparse.issparse(exog):
        return stored.canonical(exog)
    try:
        cells = np.asarray(as_vector("exog", exog))
    except ValueError:
        raise ValueError(
            "exog must be a frame or a two-dimensional array, with rows of equal length."
        ) from None
    if cells.dtype.kind in "fiub":
        return cells.astype(float, copy=False)
    table = Table(pd.DataFrame(cells))
    return from_table(table).reshape(cells.shape)


def from_table(table: Table) -> Exog:
    """Return all columns, which must be numbers: a view of the frame where pandas allows."""
    names = table.names
    table.require(names)
    if table.matrices:
        raise ValueError(f"{listing(list(table.matrices))} of exog must be one column each.")
    if set(table.dtypes) == {np.dtype(float)}:
        return table.frame.to_numpy()
    if table.sparse and 3 * stored.count_entries(table, names) < len(table) * len(names):
        columns = [
            stored.entries(table, n) if n in table.sparse else stored.nonzero(_numbers(table, n))
            for n in names
        ]
        return stored.canonical(stored.from_columns(len(table), columns))
    check_size(len(table), len(names), "Use fewer rows or columns, or sparse ones.")
    matrix = np.empty((len(table), len(names)), order="F")
    copy_columns(table, {j: name for j, name in enumerate(names) if name in table.numeric}, matrix)
    for column, name in enumerate(names):
        if name not in table.numeric:
            matrix[:, column] = _numbers(table, name)
    return matrix


def _numbers(table: Table, name: str) -> Array:
    value = interpret(table.read(name), f"Column {name!r}", may_be_factor=False)
    if isinstance(value, Labels) and value.kind != "bool":
        raise ValueError(
            f"Column {name!r} holds labels ({listing(value.levels)}), but exog must be "
            "numbers. Use from_formula(), which codes factors, or pandas.get_dummies()."
        )
    return as_numbers(value, name)


def copy_columns(table: Table, sources: dict[int, str], out: Array) -> None:
    """Copy numeric columns of the table into the columns of `out` that are their keys."""
    targets = np.fromiter(sources, dtype=np.intp, count=len(sources))
    for start, cells in table.chunks(list(sources.values()), table.selection):
        where = targets[start : start + cells.shape[1]]
        run = (np.diff(where) == 1).all()
        out[:, slice(where[0], where[-1] + 1) if run else where] = cells


def all_finite(matrix: Exog) -> bool:
    """Test in one pass. Values so large that their squares overflow also give False."""
    matrix = matrix.data if sparse.issparse(matrix) else matrix
    if matrix.flags.c_contiguous or matrix.flags.f_contiguous:
        flat = matrix.ravel("K")
        return math.isfinite(np.vdot(flat, flat))
    with np.errstate(all="ignore"):
        return math.isfinite(matrix.sum())


def _suspects(matrix: Exog) -> list[int]:
    """List the columns that may hold NaN or infinity."""
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(matrix.sum(axis=0))).tolist()


def gaps_by_column(matrix: Exog, names: Sequence[str], selection: Selection) -> dict[str, Array]:
    """Return the masks of missing rows among those selected, for `rows.complete_rows`."""
    gaps: dict[str, Array] = {}
    rest = np.zeros(len(selection), dtype=bool)
    for column in _suspects(matrix):
        mask = selection.take(np.isnan(stored.column(matrix, column)))
        # Only a few are told apart, or the masks would add up to a matrix of their own.
        if len(gaps) < 20 or (len(gaps) < 40 and mask.all()):
            gaps[f"Column {names[column]!r}"] = mask
        else:
            rest |= mask
    if rest.any():
        gaps[f"{rows.POOLED} up to {names[-1]!r}"] = rest
    return gaps


def check_finite(
    matrix: Exog, names: Sequence[str], selection: Selection, *, gaps: bool = False
) -> None:
    """Raise for the first column that is not finite."""
    for column in _suspects(matrix):
        values = stored.column(matrix, column)
        rows.check_finite(f"Column {names[column]!r}", values, selection, gaps=gaps)


def find_constant(matrix: Exog) -> int | None:
    """Find the first column that is constant and not zero, reading few rows of the others."""
    if sparse.issparse(matrix):
        full = np.flatnonzero(np.diff(matrix.indptr) == matrix.shape[0]).tolist()
        return next((j for j in full if not np.ptp(stored.column(matrix, j))), None)
    first = matrix[0]
    (candidates,) = ((first == matrix[-1]) & (first != 0)).nonzero()
    start, step = 1, 4
    while len(candidates) > 1 and start < len(matrix):
        same = matrix[start : start + step, candidates] == first[candidates]
        candidates = candidates[same.all(axis=0)]
        start += step
        step = min(2 * step, max(1, CHUNK // 8 // max(1, len(candidates))))
    if len(candidates) and (matrix[start:, candidates[0]] == first[candidates[0]]).all():
        return int(candidates[0])
    return None

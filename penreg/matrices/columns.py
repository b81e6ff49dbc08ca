"""The one layout in which every matrix reaches compiled code.

A matrix that is no dense copy hands over the addresses of three compiled functions, as a loss
does. So the driver is compiled once, and each kind of matrix only when it is first used.
"""

from typing import NamedTuple

import numpy as np
from numba import typeof
from numba.core import types

from penreg._compile import Entry, caller
from penreg._typing import Array

# Rows of `Source.scaling`. A column is `(stored - shift) * factor - offset`, where a sparse
# column's missing cells feel the offset alone.
SHIFT, FACTOR, OFFSET = range(3)

SOURCE = np.dtype(
    [
        ("combine", np.int64),  # addresses; 0 for a dense copy
        ("cross", np.int64),
        ("fetch", np.int64),
        ("centred", np.bool_),
        ("intercept", np.int64),  # or -1
        ("stride", np.int64),  # from one row of a dense array to the next
        ("top", np.int64),  # the first row of the tile that is at hand
        ("used", np.int64),  # columns of that tile
    ],
    align=True,
)


class Source(NamedTuple):
    """Data as they are stored, and how to standardize them. Each kind says how it uses these."""

    settings: Array
    values: Array
    indices: Array
    rows: Array
    places: Array
    scaling: Array


class Columns(NamedTuple):
    """A matrix as compiled code sees it. The solver's `q`-th column is column `order[q]`."""

    #: A dense copy, with one row a column; otherwise scratch.
    data: Array
    order: Array
    position: Array
    #: If not empty: the columns, rounded to whole multiples of their `units`.
    coarse: Array
    units: Array
    source: Source
    #: Of a stacked matrix: its contrasts, and scratch for the plain matrix's order and for numbers.
    contrasts: Array = np.empty((0, 0))
    plain: Array = np.empty((0, 0), np.int64)
    spare: Array = np.empty(0)


def read_only(values: Array) -> Array:
    """Return a view that has one type for the kernels, whether or not the caller may write."""
    view = values.view()
    view.flags.writeable = False
    return view


NO_ROWS, NO_COARSE = np.empty(0, np.int32), (np.empty((0, 0), np.int16), np.empty(0))
NO_SOURCE = Source(
    np.zeros(1, SOURCE),
    read_only(np.empty(0)),
    NO_ROWS,
    NO_ROWS,
    np.empty((0, 0), np.int64),
    np.empty((0, 0)),
)
_NO_ORDER = np.empty(0, np.int64)
COLUMNS = typeof(Columns(np.empty((0, 0)), _NO_ORDER, _NO_ORDER, *NO_COARSE, NO_SOURCE))
_VECTOR, _MATRIX, _INDEX = types.float64[::1], types.float64[:, ::1], types.int64
_TAKES = {
    "combine": (_MATRIX, COLUMNS, _INDEX, _MATRIX),
    "cross": (_MATRIX, COLUMNS, _INDEX, _INDEX, _MATRIX),
    "fetch": (COLUMNS, _INDEX, _VECTOR),
}
combine_at, cross_at, fetch_at = (caller(types.none, takes) for takes in _TAKES.values())


def connect(*entries: Entry, **settings: int) -> Array:
    """Return the settings of a source with these three functions, which `products` describes."""
    packed = np.zeros(1, SOURCE)
    for (name, takes), function in zip(_TAKES.items(), entries, strict=True):
        packed[name] = function.address(takes)
    for name, value in settings.items():
        packed[name] = value
    return packed


def ordered(p: int, first: Array) -> tuple[Array, Array]:
    """Return an order of `p` columns that starts with `first`, and each one's position in it."""
    rest, position = np.ones(p, bool), np.empty(p, np.int64)
    rest[first] = False
    order = np.concatenate([first, rest.nonzero()[0]], dtype=np.int64)
    position[order] = np.arange(p)
    return order, position

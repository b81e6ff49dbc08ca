"""A large dense design, read where the caller keeps it, in either memory order.

Products standardize a tile of rows and columns at a time, into a buffer that stays in cache. For
many columns, a tile has all rows, and the buffer keeps the columns that the solver is working on.

In the source, `indices` are the stored rows in rising order, and `rows` their places in the matrix.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np

from penreg._compile import entry, kernel, loop_kernel
from penreg._typing import Array
from penreg.matrices import dense, products
from penreg.matrices.base import COPIED, Matrix, Moments
from penreg.matrices.columns import (
    FACTOR,
    NO_COARSE,
    NO_ROWS,
    SHIFT,
    Columns,
    Source,
    connect,
    ordered,
    read_only,
)
from penreg.matrices.implicit import VECTORS, ImplicitMatrix

# Rows of `Source.places`: where a column starts among the values; its slot in the buffer; the
# column in each slot; and the slot of the solver's q-th column.
START, SLOT, HELD, WANTED = range(4)
_BATCH, _TILE = 64, 512  # columns and rows
_MANY = 2000  # columns


class DenseView(ImplicitMatrix):
    """Rows of a contiguous array, which nothing here changes."""

    _coarse = NO_COARSE

    def __init__(self, exog: Array, rows: Array | None) -> None:
        """Take `rows` of `exog` (None: all) as they are."""
        self._rows = np.arange(len(exog), dtype=np.int32) if rows is None else rows.astype(np.int32)
        self.n, self.p = len(self._rows), exog.shape[1]
        down, across = (1, len(exog)) if exog.flags.f_contiguous else (self.p, 1)
        places, scaling = np.zeros((4, self.p), np.int64), np.zeros((2, self.p))
        places[START], scaling[FACTOR] = across * np.arange(self.p), 1.0
        rising = self._rows, NO_ROWS
        if (self._rows[1:] < self._rows[:-1]).any():
            order = np.argsort(self._rows).astype(np.int32)
            rising = self._rows[order], order
        settings = connect(_combine, _cross, _fetch, stride=down)
        self.source = Source(settings, read_only(exog.ravel("K")), *rising, places, scaling)

    @classmethod
    def standardize(
        cls, exog: Array, rows: Array | None, shares: Array, centred: bool, intercept: int | None
    ) -> tuple[Self, Moments]:
        """Return what `DenseMatrix.standardize` does, without its copy."""
        view, moments = cls(exog, rows), Moments(*np.empty((3, exog.shape[1])))
        if view.p >= _MANY:
            view._coarse = np.empty((view.p, view.n), np.int16), np.empty(view.p)
        width = max(COPIED // 8 // view.n, min(view.p // 16, 8), 1)
        for left in range(0, view.p, width):
            some = slice(left, left + width)
            data = view._gathered(some, slice(None))
            dense.standardize_rows(data, shares, centred, Moments(*(m[some] for m in moments)))
            if view.p >= _MANY:
                dense.round_rows(data, *(part[some] for part in view._coarse))
        shift, factor = view.source.scaling
        shift[:], factor[:] = moments.centres, 0.0
        np.divide(1.0, moments.scales, out=factor, where=moments.scales > 0)
        if intercept is not None:
            shift[intercept], factor[intercept] = 0.0, 1.0 / moments.centres[intercept]
        return view, moments

    def _narrowed(self, columns: Array) -> Self:
        twin = super()._narrowed(columns)
        twin._coarse = NO_COARSE
        return twin

    def _gathered(self, columns: slice, rows: Array | slice) -> Array:
        source = self.source
        starts = self._rows[rows] * source.settings["stride"]
        return dense.gathered(source.values, starts, source.places[START, columns])

    def at_rows(self, rows: Array | slice) -> Array:
        """Return some rows of all columns."""
        data = self._gathered(slice(None), rows)
        data -= self.source.scaling[SHIFT, :, None]
        data *= self.source.scaling[FACTOR, :, None]
        return data

    def rotated(self, rotations: Sequence[tuple[Array, Array]]) -> Matrix:
        """Return a dense copy, with its groups rotated."""
        return dense.DenseMatrix(np.asarray(self)).rotated(rotations)

    def for_kernel(self, first: Array) -> Columns:
        """Return the matrix for the compiled driver, with a buffer of its own."""
        slots, tile = (self.p // 10, self.n) if self.p >= _MANY else (_BATCH, _TILE)
        own = {name: getattr(self.source, name).copy() for name in ("settings", "places")}
        buffer = np.zeros((slots + VECTORS, tile))
        return Columns(buffer, *ordered(self.p, first), *self._coarse, self.source._replace(**own))


def checksum(exog: Array) -> int:
    """Return a number that any change to a contiguous array would all but surely alter."""
    return _checksum(read_only(exog.ravel("K").view(np.uint32)))


@entry
def _checksum(halves: Array) -> int:
    total = np.uint64(0)
    for i in range(len(halves)):
        weight = np.uint32(np.uint32(i) * np.uint32(2654435761)) | np.uint32(1)
        total += np.uint64(np.uint32(halves[i] ^ np.uint32(i))) * np.uint64(np.uint32(weight))
    return int(total)


@kernel
def _load(columns: Columns, start: int, stop: int, top: int) -> None:
    """Bring a tile of the solver's columns into the buffer, and note their slots as WANTED."""
    source, buffer = columns.source, columns.data
    state, slot, held = source.settings[0], source.places[SLOT], source.places[HELD]
    if state.top != top or state.used + stop - start > len(buffer) - VECTORS:
        state.top, state.used = top, 0
    known = state.used
    for q in range(start, stop):
        j = columns.order[q]
        if slot[j] >= state.used or held[slot[j]] != j:
            slot[j], held[state.used] = state.used, j
            state.used += 1
        source.places[WANTED, q] = slot[j]
    rows = source.indices[top : top + buffer.shape[1]]
    height = len(rows) if state.stride == 1 else 64  # rows that stay in cache across the columns
    for i in range(0, len(rows), height):
        for s in range(known, state.used):
            _read(source, held[s], rows[i : i + height], buffer[s, i:])


@loop_kernel
def _read(source: Source, j: int, rows: Array, out: Array) -> None:
    values, stride = source.values[source.places[START, j] :], source.settings[0].stride
    shift, factor = source.scaling[SHIFT, j], source.scaling[FACTOR, j]
    if stride == 1 and len(source.indices) > len(rows) and _is_run(rows):
        values = values[rows[0] :]
        for i in range(len(rows)):
            out[i] = (values[i] - shift) * factor
        return
    for i in range(len(rows)):
        out[i] = (values[np.uint64(rows[i] * stride)] - shift) * factor


@loop_kernel
def _is_run(rows: Array) -> bool:
    breaks = 0
    for i in range(1, len(rows)):
        breaks += rows[i] != rows[i - 1] + 1
    return breaks == 0


@loop_kernel
def _take(source: Source, values: Array, top: int, tile: Array) -> None:
    """Fill a tile from a vector that follows the matrix's rows, with zeros past its end."""
    places, length = source.rows[top:], len(values) - top
    for i in range(len(tile)):
        tile[i] = 0.0 if i >= length else values[places[i] if len(places) else top + i]


@loop_kernel
def _put(source: Source, tile: Array, top: int, values: Array) -> None:
    """Undo `_take`."""
    places = source.rows[top:]
    for i in range(len(values[top : top + len(tile)])):
        values[places[i] if len(places) else top + i] = tile[i]


@entry
def _combine(weights: Array, columns: Columns, count: int, out: Array) -> None:
    tiles = columns.data[-VECTORS:]
    for top in range(0, out.shape[1], tiles.shape[1]):
        for r in range(len(weights)):
            products.clear(tiles[r])
        for start in range(0, count, _BATCH):
            slots = columns.source.places[WANTED, :count][: start + _BATCH]
            _load(columns, start, len(slots), top)
            products.add_rows(weights, columns.data, slots, start, tiles)
        for r in range(len(weights)):
            _put(columns.source, tiles[r], top, out[r])


@entry
def _cross(left: Array, columns: Columns, first: int, stop: int, out: Array) -> None:
    tiles = columns.data[-VECTORS:][: len(left)]
    for top in range(0, left.shape[1], tiles.shape[1]):
        for r in range(len(left)):
            _take(columns.source, left[r], top, tiles[r])
        for start in range(first, stop, _BATCH):
            slots = columns.source.places[WANTED, :stop][: start + _BATCH]
            _load(columns, start, len(slots), top)
            products.dot_rows(tiles, columns.data, slots, start, top > 0, out)


@entry
def _fetch(columns: Columns, q: int, out: Array) -> None:
    for top in range(0, len(out), columns.data.shape[1]):
        _load(columns, q, q + 1, top)
        _put(columns.source, columns.data[columns.source.places[WANTED, q]], top, out)

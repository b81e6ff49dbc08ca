"""Compute a design's columns from the values of its factors, dense or sparse."""

import bisect
import itertools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import sparse

from penreg._typing import Array, Exog, Sparse
from penreg.design import scanning, stored
from penreg.design.formula.layout import Block
from penreg.design.tables.columns import as_numbers
from penreg.design.tables.table import Table


def fill(
    table: Table,
    wanted: Sequence[int],
    sources: Sequence[str | None],
    blocks: Sequence[Block],
    operand: Callable[[str], Array],
) -> Exog:
    """Return the `wanted` columns. `operand` gives a factor's numbers or level codes.

    They are sparse if that is much smaller, and nothing dense is made on the way.
    """
    copied = {j: source for j, c in enumerate(wanted) if (source := sources[c]) is not None}
    table.require(list(copied.values()))
    starts, made = [block.start for block in blocks], dict[int, list[int]]()
    for j, column in enumerate(wanted):
        if j not in copied:
            made.setdefault(bisect.bisect_right(starts, column) - 1, []).append(j)
    values = {key: operand(key) for key in dict.fromkeys(k for b in made for k in blocks[b].keys)}
    count = stored.count_entries(table, list(copied.values()))
    count += len(table) * sum(min(blocks[b].row_entries, len(own)) for b, own in made.items())
    with np.errstate(all="ignore"):
        if stored.is_worthwhile(len(table), len(wanted), count):
            parts = [_sparse_columns(table, list(copied.values()))] if copied else []
            for b, own in made.items():
                at = np.take(wanted, own) - blocks[b].start
                parts.append(_sparse_block(blocks[b], values, len(table))[:, at])
            order = np.argsort([*copied, *itertools.chain(*made.values())])
            return stored.canonical(sparse.hstack(parts, "csc")[:, order])
        exog = np.empty((len(table), len(wanted)), order="F")
        scanning.copy_columns(table, {j: n for j, n in copied.items() if n in table.numeric}, exog)
        for j, name in copied.items():
            if name not in table.numeric:  # it was numbers in training
                exog[:, j] = as_numbers(table.read(name), f"Column {name!r}")
        for b, own in made.items():
            for j in own:
                exog[:, j] = blocks[b].column(wanted[j], values)
    return exog


def _sparse_columns(table: Table, names: list[str]) -> Sparse:
    columns = [
        stored.entries(table, name)
        if name in table.numeric
        else stored.nonzero(as_numbers(table.read(name), f"Column {name!r}"))
        for name in names
    ]
    return stored.from_columns(len(table), columns)


def _sparse_block(block: Block, values: Mapping[str, Array], n_rows: int) -> Sparse:
    """Multiply a block's factors row by row. An indicator only says where the product goes."""
    place, present = np.zeros(n_rows, np.int64), np.ones(n_rows, bool)
    steps, numbers = np.zeros(1, np.int64), np.ones((n_rows, 1))
    for number, (key, coding) in enumerate(zip(block.keys, block.codings, strict=True)):
        value, stride = values[key], math.prod(block.widths[:number])
        if coding is not None and coding.ndim == 1:
            own = np.full(max(coding.max(), value.max(initial=0)) + 2, -1)
            own[coding] = np.arange(len(coding))
            place, present = place + stride * own[value], present & (own[value] >= 0)
        else:
            factor = value.reshape(n_rows, -1) if coding is None else coding[value]
            steps = (steps[:, None] + stride * np.arange(factor.shape[1])).ravel()
            numbers = (numbers[:, :, None] * factor[:, None, :]).reshape(n_rows, -1)
    (rows,) = present.nonzero()
    at = np.repeat(rows, len(steps)), (place[rows, None] + steps).ravel()
    return sparse.csc_array((numbers[rows].ravel(), at), (n_rows, block.stop - block.start))

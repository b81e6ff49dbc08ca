"""Compiled products of a few vectors with some columns of a design.

BLAS would need those columns side by side, and would repack them, which costs as much as so thin
a product. Arrays are C-ordered, and hold one vector a row.
"""

import math

import numpy as np

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array
from penreg.matrices.columns import Columns, combine_at, cross_at, fetch_at

_TILE = 2048  # rows that are worked on together, so that the vectors stay in cache


@kernel
def combine(weights: Array, columns: Columns, count: int, out: Array) -> None:
    """Set the first rows of `out` to those of `weights` times the first `count` columns."""
    if columns.source.settings[0].combine:
        combine_at(columns.source.settings[0].combine, (weights, columns, count, out))
        return
    for r in range(len(weights)):
        clear(out[r])
    add_rows(weights, columns.data, columns.order[:count], 0, out)


@kernel
def fetch(columns: Columns, q: int, out: Array) -> None:
    """Set `out` to the `q`-th column."""
    if columns.source.settings[0].fetch:
        fetch_at(columns.source.settings[0].fetch, (columns, q, out))
    else:
        _scale_into(columns.data[columns.order[q]], 1.0, out)


@kernel
def add_rows(weights: Array, data: Array, order: Array, start: int, out: Array) -> None:
    """Add to the rows of `out` those of `weights` times `data[order]`, from place `start` on."""
    n = data.shape[1]
    for top in range(0, n, _TILE):
        length = _TILE if n - top > _TILE else n - top
        for j in range(start, len(order), 4):
            four = order[j : j + 4]
            for r in range(0, len(weights) - 1, 2):
                _add_four_twice(
                    weights[r, j:], weights[r + 1, j:], data, four, top, length, out[r:]
                )
            if len(weights) % 2:
                add_four(
                    out[len(weights) - 1, top : top + length], weights[-1, j:], data, four, top
                )


@loop_kernel
def clear(values: Array) -> None:
    """Set a vector to zero."""
    for i in range(len(values)):
        values[i] = 0.0


@kernel
def _first_four(values: Array, count: int) -> tuple[float, float, float, float]:
    """Return up to four values, and zeros in place of the rest."""
    second, third = values[1] if count > 1 else 0.0, values[2] if count > 2 else 0.0
    return values[0], second, third, values[3] if count > 3 else 0.0


@kernel
def _four_rows(data: Array, rows: Array, top: int) -> tuple[Array, Array, Array, Array]:
    """Return up to four rows from `top` on, and repeats in place of the rest."""
    second, third = rows[1 * (len(rows) > 1)], rows[2 * (len(rows) > 2)]
    return data[rows[0], top:], data[second, top:], data[third, top:], data[rows[-1], top:]


@loop_kernel
def add_four(target: Array, multiples: Array, data: Array, rows: Array, top: int) -> None:
    """Add to `target` multiples of up to four `rows` of `data`, from their place `top` on."""
    (a, b, c, d), (p, q, r, s) = _first_four(multiples, len(rows)), _four_rows(data, rows, top)
    for i in range(len(target)):
        target[i] += a * p[i] + b * q[i] + c * r[i] + d * s[i]


@loop_kernel
def _add_four_twice(
    one: Array, other: Array, data: Array, rows: Array, top: int, length: int, out: Array
) -> None:
    (a, b, c, d), (e, f, g, h) = _first_four(one, len(rows)), _first_four(other, len(rows))
    (p, q, r, s), first, second = _four_rows(data, rows, top), out[0, top:], out[1, top:]
    for i in range(length):
        w, x, y, z = p[i], q[i], r[i], s[i]
        first[i] += a * w + b * x + c * y + d * z
        second[i] += e * w + f * x + g * y + h * z


@kernel
def cross(left: Array, columns: Columns, start: int, stop: int, out: Array) -> None:
    """Set `out[r, q]` to row `r` of `left` times the `q`-th column, for `start <= q < stop`."""
    if columns.source.settings[0].cross:
        cross_at(columns.source.settings[0].cross, (left, columns, start, stop, out))
    else:
        dot_rows(left, columns.data, columns.order[:stop], start, False, out)


@kernel
def cross_roughly(left: Array, columns: Columns, start: int, single: Array, out: Array) -> None:
    """Do `cross` up to the last column, perhaps overstating each product's size by a little.

    `single` is scratch: a row of 32-bit floats for each of `left`.
    """
    order, p = columns.order, len(columns.order)
    if not len(columns.coarse):
        cross(left, columns, start, p, out)
        return
    scale = 1e-300  # keeps any unit of the response within the range of those floats
    for r in range(len(left)):
        scale += _total_size(left[r]) / len(left)
    for r in range(len(left)):
        _scale_into(left[r], 1.0 / scale, single[r])
    dot_rows(single[: len(left)], columns.coarse, order, start, False, out)
    for r in range(len(left)):
        slack = 0.55 * _total_size(left[r])  # for the rounding of the columns and of the sums
        for q in range(start, p):
            out[r, q] = columns.units[order[q]] * (
                scale * out[r, q] + math.copysign(slack, out[r, q])
            )


@loop_kernel
def _total_size(values: Array) -> float:
    total = 0.0
    for i in range(len(values)):
        total += abs(values[i])
    return total


@loop_kernel
def _scale_into(values: Array, factor: float, out: Array) -> None:
    for i in range(len(values)):
        out[i] = factor * values[i]


@kernel
def dot_rows(left: Array, data: Array, order: Array, start: int, add: bool, out: Array) -> None:
    """Set `out[r, q]` to `left[r] @ data[order[q]]`, or `add` that, for `q` from `start` on."""
    stop = len(order)
    if len(left) == 1:
        for j in range(start, stop, 4):
            sums = _four_dots(left[0], data, order[j : j + 4])
            for b in range(len(order[j : j + 4])):
                out[0, j + b] = sums[b] + (out[0, j + b] if add else 0.0)
        return
    for top in range(0, data.shape[1], _TILE):
        for j in range(start, stop, 3):
            three = order[j : j + 3]
            for r in range(0, len(left), 4):
                four = left[r : r + 4]
                dots = _twelve_dots(four, data, three, top)
                for a in range(len(four)):
                    for b in range(len(three)):
                        before = out[r + a, j + b] if add or top > 0 else 0.0
                        out[r + a, j + b] = before + dots[3 * a + b]


@loop_kernel
def _four_dots(left: Array, data: Array, rows: Array) -> tuple[float, float, float, float]:
    p, q, r, s = _four_rows(data, rows, 0)
    real = left.dtype.type
    a = b = c = d = real(0)
    for i in range(len(left)):
        a, b = a + left[i] * real(p[i]), b + left[i] * real(q[i])
        c, d = c + left[i] * real(r[i]), d + left[i] * real(s[i])
    return a, b, c, d


@loop_kernel
def _twelve_dots(left: Array, data: Array, rows: Array, top: int) -> tuple[float, ...]:
    """Multiply four rows by three, over one tile: as many sums as stay in registers.

    With fewer rows, the sums that lack one repeat others.
    """
    height, width, length = len(left), len(rows), left.shape[1] - top
    a, b, c, d = left[0], left[1 * (height > 1)], left[2 * (height > 2)], left[height - 1]
    x, y, z = data[rows[0]], data[rows[1 * (width > 1)]], data[rows[width - 1]]
    real = left.dtype.type
    ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = real(0)
    for step in range(length if length < _TILE else _TILE):
        i = np.uint64(top + step)  # unsigned, or numba would test for an index from the end
        p, q, r, s, u, v, w = a[i], b[i], c[i], d[i], real(x[i]), real(y[i]), real(z[i])
        ax, ay, az = ax + p * u, ay + p * v, az + p * w
        bx, by, bz = bx + q * u, by + q * v, bz + q * w
        cx, cy, cz = cx + r * u, cy + r * v, cz + r * w
        dx, dy, dz = dx + s * u, dy + s * v, dz + s * w
    return ax, ay, az, bx, by, bz, cx, cy, cz, dx, dy, dz

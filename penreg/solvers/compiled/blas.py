"""Matrix products and solves for cached kernels, mostly by SciPy's BLAS and LAPACK.

`np.dot` and `np.linalg` inside a kernel take seconds to compile and cannot
work on part of a buffer. Arrays here are C-ordered, and hold one vector a row.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from penreg._compile import kernel, loop_kernel
from penreg._typing import Array

_PLAIN, _TRANSPOSED, _LOWER = (ord(letter) for letter in "NTL")
_TILE_LENGTH = 2048


def _routine(library: str, name: str) -> Any:
    """Make a Fortran routine callable with one tuple of arguments, each passed by address."""
    symbol = f"penreg_{name}"  # found by name at load time, so the caller can be cached
    binding.add_symbol(symbol, get_cython_function_address(f"scipy.linalg.cython_{library}", name))

    @intrinsic
    def call(typing_context: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            pointers = []
            for kind, item in zip(arguments, cgutils.unpack_tuple(builder, values[0]), strict=True):
                if isinstance(kind, types.Array):
                    pointer = context.make_array(kind)(context, builder, item).data
                else:
                    if isinstance(kind, types.Integer):
                        item = context.cast(builder, item, kind, types.int32)
                    pointer = cgutils.alloca_once_value(builder, item)
                pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
            shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
            return context.get_dummy_value()

        return types.void(arguments), generate

    return call


_gemm = _routine("blas", "dgemm")
_gemv = _routine("blas", "dgemv")
_potrf = _routine("lapack", "dpotrf")
_trsv = _routine("blas", "dtrsv")
_potf2 = _routine("lapack", "dpotf2")


@kernel
def combine(weights: Array, vectors: Array, count: int, out: Array) -> None:
    """Set `out[:len(weights)] = weights[:, :count] @ vectors[:count]`."""
    rows, stride, n = len(weights), weights.shape[1], vectors.shape[1]
    if rows == 1 and count > 0:
        _gemv((_PLAIN, n, count, 1.0, vectors, n, weights, 1, 0.0, out, 1))
        return
    for i in range(0, n, _TILE_LENGTH):  # BLAS passes over its output twice, so keep it in cache
        length = _TILE_LENGTH if n - i > _TILE_LENGTH else n - i
        part, target = vectors[0, i:], out[0, i:]
        _gemm((_PLAIN, _PLAIN, length, rows, count, 1.0, part, n, weights, stride, 0.0, target, n))


@kernel
def add_product(target: Array, matrix: Array, vector: Array) -> None:
    """Add to `target` the product of `vector` and the corner of a symmetric matrix that fits."""
    k = len(target)
    _gemv((_PLAIN, k, k, 1.0, matrix, matrix.shape[1], vector, 1, 1.0, target, 1))


@kernel
def cross(left: Array, vectors: Array, start: int, stop: int, out: Array) -> None:
    """Set `out[:len(left), start:stop] = left @ vectors[start:stop].T`."""
    rows, n = len(left), vectors.shape[1]
    if rows == 1 and start < stop:
        _gemv(
            (_TRANSPOSED, n, stop - start, 1.0, vectors[start], n, left, 1, 0.0, out[0, start:], 1)
        )
        return
    # BLAS would repack `vectors`, which without AVX-512 costs as much as so thin a product.
    for top in range(0, n, _TILE_LENGTH):
        for j in range(start, stop, 3):
            three = vectors[:stop][j : j + 3]
            for r in range(0, rows, 4):
                four = left[r : r + 4]
                dots = _twelve_dots(four, three, top)
                for a in range(len(four)):
                    for b in range(len(three)):
                        out[r + a, j + b] = dots[3 * a + b] + (out[r + a, j + b] if top else 0.0)


@loop_kernel
def _twelve_dots(left: Array, right: Array, top: int) -> tuple[float, ...]:
    """Multiply four rows by three, over one tile: as many sums as stay in registers.

    With fewer rows, the sums that lack one repeat others.
    """
    height, width, length = len(left), len(right), left.shape[1] - top
    a, b, c, d = left[0], left[1 * (height > 1)], left[2 * (height > 2)], left[height - 1]
    x, y, z = right[0], right[1 * (width > 1)], right[width - 1]
    ax = ay = az = bx = by = bz = cx = cy = cz = dx = dy = dz = 0.0
    for step in range(length if length < _TILE_LENGTH else _TILE_LENGTH):
        i = np.uint64(top + step)  # unsigned, or numba would test for an index from the end
        p, q, r, s, u, v, w = a[i], b[i], c[i], d[i], x[i], y[i], z[i]
        ax, ay, az = ax + p * u, ay + p * v, az + p * w
        bx, by, bz = bx + q * u, by + q * v, bz + q * w
        cx, cy, cz = cx + r * u, cy + r * v, cz + r * w
        dx, dy, dz = dx + s * u, dy + s * v, dz + s * w
    return ax, ay, az, bx, by, bz, cx, cy, cz, dx, dy, dz


@kernel
def solve_positive(matrix: Array, size: int, vector: Array, status: Array) -> bool:
    """Solve in place with the flat `size` x `size` matrix; False if it is not positive."""
    if size < 32:  # the blocked routine takes longer to set up than to run
        _potf2((_LOWER, size, matrix, size, status))
    else:
        _potrf((_LOWER, size, matrix, size, status))
    if status[0] != 0:
        return False
    for side in (_PLAIN, _TRANSPOSED):
        _trsv((_LOWER, side, _PLAIN, size, matrix, size, vector, 1))
    return True

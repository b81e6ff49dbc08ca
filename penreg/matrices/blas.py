"""Products and solves of the quadratic model, by SciPy's BLAS and LAPACK.

`np.dot` and `np.linalg` inside a kernel take seconds to compile and cannot
work on part of a buffer. Arrays here are C-ordered, and hold one vector a row.
"""

from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic

from penreg._compile import kernel
from penreg._typing import Array

# To Fortran, a C-ordered lower triangle is an upper one.
_PLAIN, _TRANSPOSED, _UPPER, _LEFT = (ord(letter) for letter in "NTUL")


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


_symv, _syrk, _trsm, _trsv = (
    _routine("blas", f"d{name}") for name in ("symv", "syrk", "trsm", "trsv")
)
_potrf, _potf2 = _routine("lapack", "dpotrf"), _routine("lapack", "dpotf2")


@kernel
def multiply(matrix: Array, vector: Array, keep: float, target: Array) -> None:
    """Set `target` to `keep` times itself, plus a symmetric matrix's corner times `vector`."""
    _symv((_UPPER, len(vector), 1.0, matrix, matrix.shape[1], vector, 1, keep, target, 1))


@kernel
def extend_factor(factor: Array, valid: int, count: int, status: Array) -> bool:
    """Factorize rows `valid` to `count` of a lower triangle; False if it is not positive."""
    stride, new, corner = factor.shape[1], count - valid, factor[valid, valid:]
    if new < 3:  # the routines for blocks would take longer to set up than to run
        for a in range(valid, count):
            _trsv((_UPPER, _TRANSPOSED, _PLAIN, valid, factor, stride, factor[a], 1))
    elif valid:
        _trsm(
            (
                _LEFT,
                _UPPER,
                _TRANSPOSED,
                _PLAIN,
                valid,
                new,
                1.0,
                factor,
                stride,
                factor[valid],
                stride,
            )
        )
    if valid:
        _syrk((_UPPER, _TRANSPOSED, new, valid, -1.0, factor[valid], stride, 1.0, corner, stride))
    if new < 32:
        _potf2((_UPPER, new, corner, stride, status))
    else:
        _potrf((_UPPER, new, corner, stride, status))
    return status[0] == 0


@kernel
def solve_factored(factor: Array, count: int, vector: Array) -> None:
    """Solve in place, with the first `count` rows of a factor."""
    for side in (_TRANSPOSED, _PLAIN):
        _trsv((_UPPER, side, _PLAIN, count, factor, factor.shape[1], vector, 1))

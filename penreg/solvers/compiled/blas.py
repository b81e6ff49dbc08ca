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

_PLAIN, _TRANSPOSED, _LOWER = (ord(letter) for letter in "NTL")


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


_gemv = _routine("blas", "dgemv")
_potrf = _routine("lapack", "dpotrf")
_trsv = _routine("blas", "dtrsv")
_potf2 = _routine("lapack", "dpotf2")


@kernel
def add_product(target: Array, matrix: Array, vector: Array) -> None:
    """Add to `target` the product of `vector` and the corner of a symmetric matrix that fits."""
    k = len(target)
    _gemv((_PLAIN, k, k, 1.0, matrix, matrix.shape[1], vector, 1, 1.0, target, 1))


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

"""exp and log in plain arithmetic, good to a few units in the last place.

The C library's versions are calls, which keep a loop over rows from being
vectorized; with these, the logistic loss is several times faster.
"""

import math

import numpy as np

from penreg._compile import inlined_kernel

_LOG2 = math.log(2.0)
_LOG2_HEAD = float(np.float32(_LOG2))  # short, so that its multiples are exact
_LOG2_TAIL = -1.904654299957768e-09  # log(2) - _LOG2_HEAD, beyond double precision
_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2.0 / k for k in range(21, 0, -2))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_INTEGER_SHIFT = 2.0**52  # adding it leaves a small integer in the low bits


@inlined_kernel
def exp(x: float) -> float:
    """Return e**x, with x held to the range of normal doubles."""
    x = 708.0 if x > 708.0 else x
    x = -708.0 if x < -708.0 else x
    twos = np.floor(x * (1.0 / _LOG2) + 0.5)
    rest = (x - twos * _LOG2_HEAD) - twos * _LOG2_TAIL
    total = 0.0
    for coefficient in _EXP_SERIES:
        total = total * rest + coefficient
    exponent = np.float64(twos + (_INTEGER_SHIFT + 1023.0)).view(np.int64)
    return total * np.int64(exponent << 52).view(np.float64)


@inlined_kernel
def log(x: float) -> float:
    """Return the logarithm of a positive normal double."""
    bits = np.float64(x).view(np.int64)
    twos = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (twos << 52)).view(np.float64)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    total = 0.0
    for coefficient in _ATANH_SERIES:
        total = total * (ratio * ratio) + coefficient
    return total * ratio + np.int32(twos) * _LOG2

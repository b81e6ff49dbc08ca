"""Type aliases."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array = NDArray[Any]
#: A SciPy sparse array, and a design as it is stored: contiguous floats, or a CSC array of them.
Sparse: TypeAlias = Any
Exog: TypeAlias = Any

"""How kernels are compiled and cached.

Kernels allocate nothing: their callers hand them every array. That lets numba
drop reference counting, which halves the time to compile.
"""

import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.types import unliteral

F = TypeVar("F", bound=Callable[..., Any])


def _fingerprint() -> str:
    """Hash the sources of the rooms that hold kernels."""
    package = Path(__file__).parent
    digest = 0
    for room in ("losses", "penalties", "solvers"):
        for file in sorted((package / room).glob("*.py")):
            source = file.read_bytes()
            if b"_compile import" in source or b"numba" in source:
                digest = zlib.crc32(source, digest)
    return f"{digest:08x}"


_FINGERPRINT = _fingerprint()


def _decorator(**options: Any) -> Callable[[F], F]:
    options = {
        "nogil": True,
        "error_model": "numpy",
        "no_cfunc_wrapper": True,
        "no_rewrites": True,
        "_nrt": False,
        **options,
    }

    def decorate(function: F) -> F:
        # numba's cache misses edits to a callee in another file; it does see the name.
        function.__qualname__ += f"_{_FINGERPRINT}"
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # no writable cache folder
            compiled = numba.njit(**options)(function)
        if hasattr(compiled, "get_call_template"):
            # Left alone, numba compiles a callee once more for each constant passed to it.
            template = compiled.get_call_template
            compiled.get_call_template = lambda args, kws: template([*map(unliteral, args)], kws)
        return compiled

    return decorate


_SUMS = {"reassoc", "contract", "nsz"}

#: Callable from Python and from other kernels.
entry = _decorator(fastmath=_SUMS)
#: Callable from other kernels only. Sums may be reordered, so that they vectorize.
kernel = _decorator(fastmath=_SUMS, no_cpython_wrapper=True)
#: As `kernel`, for arithmetic whose order matters.
strict_kernel = _decorator(fastmath={"contract"}, no_cpython_wrapper=True, forceinline=True)
#: A step of one caller, compiled with it: numba optimizes a callee again at each level of calls.
step = _decorator(fastmath=_SUMS, no_cpython_wrapper=True, inline="always")


class _Notice(event.Listener):
    """Tell a person at a terminal why the first fit takes a while."""

    said = False

    def on_start(self, event: Any) -> None:
        name = getattr(event.data["dispatcher"], "__qualname__", "")
        if self.said or name != f"follow_path_{_FINGERPRINT}":
            return
        self.said = True
        if is_interactive():
            print("penreg: compiling the solver, once for this install...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        """Nothing to say."""


def is_interactive() -> bool:
    """Whether a person is watching, at a terminal or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


event.register("numba:compile", _Notice())

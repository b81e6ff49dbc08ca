"""How kernels are compiled and cached.

Kernels allocate nothing: their callers hand them every array. That lets numba
drop reference counting, which halves the time to compile.
"""

import gc
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import compiler, event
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


class _Uncompiled(compiler.Compiler):
    """Leave a kernel as LLVM IR, to be optimized once, inside the entry that uses it.

    numba optimizes each function and generates its machine code, and does both
    again for every caller above it. Skipping that halves the time to compile.
    Should numba drop the methods replaced here, only that saving is lost.
    """

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(_FINGERPRINT)

        def keep_for_linking() -> None:
            library._finalized = True
            library._get_module_for_linking()
            library._finalized = False
            for function in library._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

        library._optimize_final_module = keep_for_linking
        library._optimize_functions = lambda module: None
        self.state.library = library
        return super().define_pipelines()


_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz"},  # sums may be reordered, so that they vectorize
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


def kernel(function: F, **options: Any) -> F:
    """Compile a function that only compiled code calls."""
    options = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _Uncompiled} | options
    compiled = numba.njit(**options)(function)
    if hasattr(compiled, "get_call_template"):
        # Left alone, numba compiles a callee once more for each constant passed to it.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template([*map(unliteral, args)], kws)
    return compiled


def strict_kernel(function: F) -> F:
    """Compile a kernel whose order of arithmetic matters."""
    return kernel(function, fastmath={"contract"})


def inlined_kernel(function: F) -> F:
    """Compile a strict kernel into its callers, so that their loops over it vectorize."""
    return kernel(function, fastmath={"contract"}, forceinline=True)


def entry(function: F) -> F:
    """Compile a function, or a kernel, that Python calls; and cache it on disk."""
    fastmath = getattr(function, "targetoptions", _OPTIONS)["fastmath"]
    function, options = getattr(function, "py_func", function), _OPTIONS | {"fastmath": fastmath}
    # numba's cache misses edits to a callee in another file; it does see the name.
    function.__qualname__ += f"_{_FINGERPRINT}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**options)(function)


class _Watcher(event.Listener):
    """Say why the first fit takes a while, and pause garbage collection, a tenth of that time."""

    paused = False

    def on_start(self, event: Any) -> None:
        if _is_driver(event):
            if is_interactive():
                print("penreg: compiling the solver, once for this install...", file=sys.stderr)
            self.paused = gc.isenabled()
            gc.disable()

    def on_end(self, event: Any) -> None:
        if _is_driver(event) and self.paused:
            gc.enable()


def _is_driver(event: Any) -> bool:
    return getattr(event.data["dispatcher"], "__qualname__", "") == f"follow_path_{_FINGERPRINT}"


def is_interactive() -> bool:
    """Whether a person is watching, at a terminal or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


event.register("numba:compile", _Watcher())

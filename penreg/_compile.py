"""How kernels are compiled.

Kernels allocate nothing: their callers hand them every array. That lets numba
drop reference counting, which halves the time to compile.
"""

import gc
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import BuiltinFunctionType
from typing import Any, TypeVar

import numba
from numba.core import compiler, event
from numba.core.types import BaseFunction, unliteral

from penreg._cache import keep_on_disk

F = TypeVar("F", bound=Callable[..., Any])


def _fingerprint() -> str:
    """Hash the sources of the rooms that hold kernels."""
    package = Path(__file__).parent
    digest = zlib.crc32(Path(__file__).read_bytes())
    for room in ("losses", "matrices", "penalties", "solvers"):
        for file in sorted((package / room).rglob("*.py")):
            source = file.read_bytes()
            if b"_compile import" in source or b"numba" in source:
                digest = zlib.crc32(source, digest)
    return f"{digest:08x}"


_FINGERPRINT = _fingerprint()
# Kernels have no closures and give each variable one type, so these passes only take time.
_IDLE_PASSES = ("inline_closure_likes", "inline_overloads", "reconstruct_ssa", "strip_phis")
_PRIVATE_HOOKS = (
    "_finalized",
    "_final_module",
    "_get_module_for_linking",
    "_optimize_final_module",
    "_optimize_functions",
    "_verify_declare_only_symbols",
)


@contextmanager
def _operators_typed_once() -> Iterator[None]:
    """Remember the type of `a + b`, `x[i]` and the like, which numba works out at every use."""
    owner: Any = BaseFunction
    resolve, known = owner.get_call_type, {}

    def recall(function: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws or not isinstance(function.typing_key, BuiltinFunctionType):
            return resolve(function, context, args, kws)
        key = (function, context, *args)
        if key not in known:
            known[key] = resolve(function, context, args, kws)
        return known[key]

    owner.get_call_type = recall  # under numba's lock, so no other compilation sees it
    try:
        yield
    finally:
        owner.get_call_type = resolve


class _Entry(compiler.Compiler):
    """Link a function with every kernel below it, in one step."""

    def compile_extra(self, func: Any) -> Any:
        with _operators_typed_once():
            return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        library = self.state.targetctx.codegen().create_library(f"penreg_{_FINGERPRINT}")
        self.arrange(library)
        self.state.library = library
        pipelines = super().define_pipelines()
        for pipeline in pipelines:
            pipeline.passes = [p for p in pipeline.passes if p[0].name() not in _IDLE_PASSES]
            pipeline.finalize()
        return pipelines

    def arrange(self, library: Any) -> None:
        """Set up the library that will hold the function's code."""
        link = library.add_linking_library

        def link_all(callee: Any) -> None:
            for each in _with_callees(callee):
                link(each)

        library.enable_object_caching()
        library.add_linking_library = link_all


class _Kernel(_Entry):
    """Leave a function as LLVM IR, to be optimized once, inside the entry that uses it.

    numba links, optimizes and generates each function, and does all that again
    for every caller above it. Skipping it halves the time to compile.
    """

    #: Control flow gains nothing from unrolling, which takes most of LLVM's time.
    attribute = "optsize"

    def arrange(self, library: Any) -> None:
        """Make the library record its callees, and emit no machine code."""
        add_ir_module = library.add_ir_module

        def add_marked(module: Any) -> None:
            for function in module.functions:
                if not function.is_declaration and not function.attributes:
                    function.attributes.add(self.attribute)
            add_ir_module(module)

        def keep_for_linking() -> None:
            library._finalized = True
            library._get_module_for_linking()
            library._finalized = False
            for function in library._final_module.functions:
                if not function.is_declaration:
                    function.linkage = "available_externally"

        library.add_ir_module = add_marked
        if all(hasattr(library, name) for name in _PRIVATE_HOOKS):  # else compile the slow way
            library.callees = []
            library.add_linking_library = library.callees.append
            library._optimize_final_module = keep_for_linking
            library._optimize_functions = library._verify_declare_only_symbols = lambda *_: None


class _Loop(_Kernel):
    attribute = "noinline"  # or it would take on its caller's optimization for size


class _Inlined(_Kernel):
    attribute = "alwaysinline"


def _with_callees(library: Any) -> list[Any]:
    """List a library and those below it, callers first: the linker drops what is not yet called."""
    order: list[Any] = []

    def visit(current: Any) -> None:
        if current not in order:
            for callee in getattr(current, "callees", ()):
                visit(callee)
            order.append(current)

    visit(library)
    return order[::-1]


_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    # Sums may be reordered, so that they vectorize. `math.isfinite` tests x - x, which may then
    # cancel: kernels write `abs(x) < math.inf`.
    "fastmath": {"reassoc", "contract", "nsz"},
    "no_cfunc_wrapper": True,
    "no_rewrites": True,
    "_nrt": False,
}


def kernel(function: F, **options: Any) -> F:
    """Compile a function that only compiled code calls."""
    defaults: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": _Kernel}
    compiled = numba.njit(**(defaults | options))(function)
    if hasattr(compiled, "get_call_template"):
        # Left alone, numba compiles a callee once more for each constant passed to it.
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template([*map(unliteral, args)], kws)
    return compiled


def loop_kernel(function: F) -> F:
    """Compile a kernel whose loops must be fast."""
    return kernel(function, pipeline_class=_Loop)


def strict_kernel(function: F) -> F:
    """Compile a loop kernel whose order of arithmetic matters."""
    return kernel(function, fastmath={"contract"}, pipeline_class=_Loop)


def inlined_kernel(function: F) -> F:
    """Compile a strict kernel into its callers, so that their loops over it vectorize."""
    return kernel(function, fastmath={"contract"}, pipeline_class=_Inlined)


def entry(function: F) -> F:
    """Compile a function, or a kernel, that Python calls; and cache it on disk."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return _Disabled()  # type: ignore[return-value]
    fastmath = getattr(function, "targetoptions", _OPTIONS)["fastmath"]
    options: dict[str, Any] = _OPTIONS | {"fastmath": fastmath, "pipeline_class": _Entry}
    function = getattr(function, "py_func", function)
    # numba's cache misses edits to a callee in another file; it does see the name.
    function.__qualname__ += f"_{_FINGERPRINT}"
    compiled = numba.njit(**options)(function)
    keep_on_disk(compiled)
    return compiled


class _Disabled:
    """Stands for an entry where nothing is compiled. Kernels pass pointers, which Python cannot."""

    def __call__(self, *arguments: Any) -> None:
        raise RuntimeError(
            "penreg's solver must be compiled, but NUMBA_DISABLE_JIT is set. Unset that "
            "variable, and start Python again."
        )

    compile = __call__


class _Watcher(event.Listener):
    """Say why the first fit takes a while, and pause garbage collection, a tenth of that time."""

    paused = False

    def on_start(self, event: Any) -> None:
        if part := _slow_part(event):
            if is_interactive():
                print(f"penreg: compiling {part}, once for this install...", file=sys.stderr)
            self.paused = gc.isenabled()
            gc.disable()

    def on_end(self, event: Any) -> None:
        if _slow_part(event) and self.paused:
            gc.enable()


def _slow_part(event: Any) -> str | None:
    """Name what is being compiled, if it takes more than a second."""
    name, _, mark = getattr(event.data["dispatcher"], "__qualname__", "").rpartition("_")
    parts = {"follow_path": "the solver", "partial_likelihood": "the Cox likelihood"}
    return parts.get(name) if mark == _FINGERPRINT else None


def is_interactive() -> bool:
    """Whether a person is watching, at a terminal or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


event.register("numba:compile", _Watcher())

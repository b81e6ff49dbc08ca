"""Private parts of numba, replaced to cut the first fit from about a minute to under 15 seconds.

`_compile` imports this only for the numba versions that the tests have run on. Everything here
belongs to penreg's own functions, and none of it changes how fast they run.
"""

import io
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import BuiltinFunctionType
from typing import Any

import numba
from numba.core import caching, compiler
from numba.core.types import BaseFunction, unliteral

# Kernels have no closures and give each variable one type, so these passes only take time.
_IDLE_PASSES = ("inline_closure_likes", "inline_overloads", "reconstruct_ssa", "strip_phis")


def compile_lazily(function: Callable[..., Any], role: str, options: dict[str, Any]) -> Any:
    """Return numba's dispatcher. Kernels allocate nothing, so it counts no references."""
    pipeline = {"entry": _Entry, "kernel": _Kernel, "loop": _Loop, "inlined": _Inlined}[role]
    private: dict[str, Any] = {"no_cfunc_wrapper": True, "no_rewrites": True, "_nrt": False}
    private |= {"no_cpython_wrapper": role != "entry", "pipeline_class": pipeline}
    compiled = numba.njit(**options, **private)(function)
    if role != "entry":  # left alone, numba compiles a callee again for each constant it is passed
        template = compiled.get_call_template
        compiled.get_call_template = lambda args, kws: template([*map(unliteral, args)], kws)
    return compiled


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
        library = self.state.targetctx.codegen().create_library("penreg")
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


class Cache(caching.FunctionCache):
    """numba's cache. A fit goes on whatever becomes of its files."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):
            super().save_overload(sig, data)


class _CheckedFiles(caching.IndexDataCacheFile):
    """End each file with a checksum, for damaged machine code would load and then crash.

    A file that fails counts as absent, and so is written anew.
    """

    def save(self, key: Any, data: Any) -> None:
        # The index is written first. If the disk then fills, it may name a file of other code.
        super().save(key, ((numba.__version__, key), data))

    def load(self, key: Any) -> Any:
        owner, data = super().load(key) or (None, None)
        return data if owner == (numba.__version__, key) else None

    def _load_index(self) -> Any:
        return super()._load_index() if _is_intact(self._index_path) else {}

    def _load_data(self, name: str) -> Any:
        return super()._load_data(name) if _is_intact(self._data_path(name)) else None

    @contextmanager
    def _open_for_write(self, filepath: str) -> Iterator[io.BytesIO]:
        yield (buffer := io.BytesIO())
        with super()._open_for_write(filepath) as file:
            file.write(buffer.getvalue() + _checksum(buffer.getvalue()))


def _checksum(content: bytes) -> bytes:
    return zlib.crc32(content, 1).to_bytes(4)  # from 1, or four zeros would pass


def _is_intact(path: str) -> bool:
    try:
        content = Path(path).read_bytes()
    except OSError:
        return False
    return content[-4:] == _checksum(content[:-4])

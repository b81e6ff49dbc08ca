"""How kernels are compiled and cached. They allocate nothing: callers hand them every array."""

import os
import sys
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import cgutils, event, types
from numba.extending import intrinsic

F = TypeVar("F", bound=Callable[..., Any])

#: The releases of numba on which the tests have run with `_shortcuts`.
TESTED = ("0.68",)
#: Ways to compile, each the fallback of the one before.
SHORTCUTS, PLAIN, UNCACHED = range(3)
_tested = ".".join(numba.__version__.split(".")[:2]) in TESTED
mode = SHORTCUTS if _tested and not os.environ.get("PENREG_PLAIN_NUMBA") else PLAIN

# Sums may be reordered, so that they vectorize. `math.isfinite` tests x - x, which may then
# cancel: kernels write `abs(x) < math.inf`.
_FAST, _STRICT = {"reassoc", "contract", "nsz"}, {"contract"}
_SLOW_PARTS = {"follow_path": "the solver", "partial_likelihood": "the Cox likelihood"}
_kernels: dict[int, tuple[Any, str]] = {}  # each one's dispatcher and role, by the dispatcher's id
_entries: list["Entry"] = []


def _fingerprint() -> str:
    """Hash the sources that hold kernels: numba's cache misses edits to another file's callee."""
    digest = 0
    for file in sorted(Path(__file__).parent.rglob("*.py")):
        if b"_compile import" in (source := file.read_bytes()) or b"import numba" in source:
            digest = zlib.crc32(source, digest)
    return f"{digest:08x}"


_FINGERPRINT = _fingerprint()


def _dispatcher(function: Callable[..., Any], role: str, fastmath: set[str]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": fastmath}
    if mode == SHORTCUTS and not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        try:
            from penreg import _shortcuts

            return _shortcuts.compile_lazily(function, role, options)
        except Exception:
            _fall_back()
    return numba.njit(**options)(function)


def kernel(function: F, role: str = "kernel", fastmath: set[str] = _FAST) -> F:
    """Compile a function that only compiled code calls."""
    compiled = _dispatcher(function, role, fastmath)
    _kernels[id(compiled)] = compiled, role
    return cast(F, compiled)


def loop_kernel(function: F) -> F:
    """Compile a kernel whose loops must be fast."""
    return kernel(function, "loop")


def strict_kernel(function: F) -> F:
    """Compile a loop kernel whose order of arithmetic matters."""
    return kernel(function, "loop", _STRICT)


def inlined_kernel(function: F) -> F:
    """Compile a strict kernel into its callers, so that their loops over it vectorize."""
    return kernel(function, "inlined", _STRICT)


class Entry:
    """A function, or a kernel, that Python calls. It compiles on first use, into a disk cache."""

    def __init__(self, function: Any) -> None:
        self._fastmath = getattr(function, "targetoptions", {}).get("fastmath", _FAST)
        self.function = getattr(function, "py_func", function)
        self.compiled: Any = None
        self._addresses: dict[int, int] = {}
        _entries.append(self)

    def __call__(self, *arguments: Any) -> Any:
        """Run the compiled function."""
        return self.ready_for(*arguments)(*arguments)

    def ready_for(self, *arguments: Any) -> Any:
        """Return the dispatcher, compiled for such arguments if this is its first use."""
        return self.compiled or self._compile(tuple(map(numba.typeof, arguments)))

    def address(self, takes: tuple[Any, ...]) -> int:
        """Return where compiled code can call the function with arguments of these types."""
        if id(takes) not in self._addresses:  # numba's types are slow to hash
            overload = self._compile(takes).overloads[takes]
            name = overload.fndesc.llvm_func_name
            self._addresses[id(takes)] = overload.library.get_pointer_to_function(name)
            _addressed.append(overload)
        return self._addresses[id(takes)]

    def _compile(self, takes: tuple[Any, ...]) -> Any:
        if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            raise RuntimeError(
                "penreg's solver must be compiled, but NUMBA_DISABLE_JIT is set. Unset that "
                "variable, and start Python again."
            )
        while True:
            try:
                compiled = self.compiled or self._cached()
                with event.install_listener("numba:compile", _Notice(compiled)):
                    compiled.compile(takes)
            except Exception:
                if mode == UNCACHED:
                    raise
                _fall_back()
            else:
                self.compiled = compiled
                return compiled

    def _cached(self) -> Any:
        self.function.__qualname__ = f"{self.function.__name__}_{_FINGERPRINT}_{mode}"
        compiled, config = (
            _dispatcher(self.function, "entry", self._fastmath),
            cast(Any, numba.config),
        )
        if (
            mode == UNCACHED
            or (folder := next(filter(_is_writable, cache_folders()), None)) is None
        ):
            return compiled
        before, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            if mode == SHORTCUTS:
                compiled._cache = sys.modules["penreg._shortcuts"].Cache(self.function)
            else:
                compiled.enable_caching()
        finally:
            config.CACHE_DIR = before
        return compiled


entry = Entry
_addressed: list[Any] = []  # keeps code alive whose address was handed out


def caller(returns: Any, takes: tuple[Any, ...]) -> Any:
    """Make the function at an address callable with one tuple of arguments."""

    @intrinsic
    def call(typing_context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            shape = context.call_conv.get_function_type(returns, takes)
            function = builder.inttoptr(values[0], shape.as_pointer())
            items = cgutils.unpack_tuple(builder, values[1])
            return context.call_conv.call_function(builder, function, returns, takes, items)[1]

        return returns(address, types.Tuple(takes)), generate

    return call


def _fall_back() -> None:
    """Go on to the next way to compile, with new dispatchers in every module of kernels."""
    global mode
    mode += 1
    old = list(_kernels.values())
    _kernels.clear()
    new = {id(k): kernel(k.py_func, role, k.targetoptions["fastmath"]) for k, role in old}
    for function in [k.py_func for k, _ in old] + [each.function for each in _entries]:
        names = function.__globals__
        names.update({name: new[id(value)] for name, value in names.items() if id(value) in new})
    for each in _entries:
        each.compiled = None


def cache_folders() -> list[str]:
    """List the folders for compiled code, the best first.

    The package's own is none of them: files there outlive an uninstall, and leave a folder that
    still imports. Nor is a temporary one, where another user could plant code.
    """
    own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME", "")
    if not os.path.isabs(own):
        own = os.path.expanduser("~/Library/Caches" if sys.platform == "darwin" else "~/.cache")
    roots = (own, os.path.join(sys.prefix, "var", "cache"))
    folders = [os.path.join(root, "penreg") for root in roots if os.path.isabs(root)]
    given = numba.config.CACHE_DIR  # type: ignore[attr-defined]
    return [os.path.abspath(given), *folders] if given else folders


def _is_writable(folder: str) -> bool:
    with suppress(OSError):
        os.makedirs(folder, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder):
            return True
    return False


class _Notice(event.Listener):
    """Say why the first fit takes a while."""

    def __init__(self, compiled: Any) -> None:
        self.compiled, self.part = compiled, _SLOW_PARTS.get(compiled.py_func.__name__)

    def on_start(self, event: Any) -> None:
        if self.part and event.data["dispatcher"] is self.compiled and is_interactive():
            print(f"penreg: compiling {self.part}, once for this install...", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


def is_interactive() -> bool:
    """Whether a person is watching, at a terminal or in a notebook."""
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

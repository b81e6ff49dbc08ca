"""Keep compiled code on disk, outside the package. A fit never depends on those files."""

import io
import os
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numba
from numba.core import caching


def keep_on_disk(compiled: Any) -> None:
    """Give a numba function a cache in the first folder that can be written, if there is one."""
    for folder in _folders():
        with suppress(RuntimeError):  # it cannot be written
            compiled._cache = _Cache(compiled.py_func, folder)
            return


def _folders() -> list[str]:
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


class _Cache(caching.FunctionCache):
    """numba's cache, held to one folder. A fit goes on whatever becomes of its files."""

    class _impl_class(caching.CompileResultCacheImpl):  # type: ignore[assignment]
        # The first locator reads CACHE_DIR, and the next would fall back on the package's folder.
        _locator_classes = caching.CompileResultCacheImpl._locator_classes[:1]

    def __init__(self, function: Any, folder: str) -> None:
        config: Any = numba.config
        before, config.CACHE_DIR = config.CACHE_DIR, folder
        try:
            super().__init__(function)
        finally:
            config.CACHE_DIR = before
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

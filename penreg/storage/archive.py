"""Keep a state in a zip file of JSON and .npy arrays. Nothing in it is a pickle."""

import contextlib
import errno
import io
import json
import math
import os
import secrets
import shutil
import struct
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from typing import IO, Any

import numpy as np

from penreg._typing import Array
from penreg.exceptions import StorageError

File = str | os.PathLike[str] | IO[bytes]

_STATE = "penreg.json"
_SCALARS = {str, int, bool, type(None)}
_DAMAGE = (
    zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError, TypeError, RuntimeError,
    OverflowError, struct.error, OSError,  # from damaged sizes and offsets
)  # fmt: skip


def write(state: dict[str, Any], file: File) -> None:
    """Write a state. A path gets the new file whole, or keeps what it had."""
    arrays: list[Array] = []
    text = json.dumps(_to_json(state, arrays), allow_nan=False, separators=(",", ":"))
    with _opened(file) as stream, zipfile.ZipFile(_Forward(stream), "w") as archive:
        archive.writestr(_member(_STATE), text, zipfile.ZIP_DEFLATED)
        for place, array in enumerate(arrays):
            with archive.open(_member(f"{place}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


class _Forward(io.RawIOBase):
    """Write every byte, and never seek: a stream that appends only pretends to."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream = stream

    def write(self, data: Any) -> int:
        rest = data
        while len(rest):
            taken = self._stream.write(rest)
            if taken is None and not isinstance(self._stream, io.RawIOBase):
                break  # a plain object that does not count
            if not taken:
                raise BlockingIOError(errno.EAGAIN, "The stream takes no more. Use a blocking one.")
            rest = memoryview(rest)[taken:]
        return len(data)


def _member(name: str) -> zipfile.ZipInfo:
    member = zipfile.ZipInfo(name)  # with a fixed date, so that equal fits give equal files
    member.external_attr = 0o644 << 16
    return member


def _check(file: Any, method: str) -> None:
    if isinstance(file, io.TextIOBase):
        raise TypeError(f'The file is open as text. Open it with mode "{method[0]}b".')
    if not hasattr(file, method):
        raise TypeError(f"file must be a path or a binary file, not {type(file).__name__}.")


@contextlib.contextmanager
def _opened(file: File) -> Iterator[IO[bytes]]:
    if not isinstance(file, str | os.PathLike):
        _check(file, "write")
        yield file
        getattr(file, "flush", lambda: None)()
        return
    given = os.path.expanduser(file)
    if os.path.exists(given) and not os.path.isfile(given):  # a pipe must not be replaced
        with open(given, "wb") as stream:
            yield stream
        return
    target = os.path.realpath(given)  # a link stays a link
    if os.path.exists(target) and not os.access(target, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES), given)
    draft = os.path.join(os.path.dirname(target), f".penreg-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "xb") as stream:
            with contextlib.suppress(OSError):  # there is no earlier file, or modes are unknown
                shutil.copymode(target, draft)
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename == draft:
            raise OSError(error.errno, error.strerror, given) from None
        raise
    finally:
        with contextlib.suppress(OSError):
            os.remove(draft)


def _to_json(value: Any, arrays: list[Array]) -> Any:
    """Tag what JSON lacks, as an object with one key that starts with a dollar sign."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"$array": f"{len(arrays) - 1}.npy"}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, bytes):
        return {"$bytes": value.hex()}
    if isinstance(value, tuple):
        return {"$tuple": _to_json(list(value), arrays)}
    if isinstance(value, list):
        return [item if type(item) in _SCALARS else _to_json(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if all(isinstance(key, str) and not key.startswith("$") for key in value):
        return {key: _to_json(item, arrays) for key, item in value.items()}
    return {"$dict": _to_json([list(pair) for pair in value.items()], arrays)}


def _from_json(archive: zipfile.ZipFile, value: dict[str, Any]) -> Any:
    match value:
        case {"$array": name}:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                if member.read(1):
                    raise ValueError(f"{name} is longer than its array")
            return array
        case {"$float": text}:
            return float(text)
        case {"$bytes": digits}:
            return bytes.fromhex(digits)
        case {"$tuple": items}:
            return tuple(items)
        case {"$dict": pairs}:
            return dict(pairs)
    return value


def read(file: File) -> Any:
    """Return the state in a file, or raise a `StorageError` that says what is wrong with it."""
    if isinstance(file, str | os.PathLike):
        with open(os.path.expanduser(file), "rb") as stream:
            return _read(stream, repr(os.fspath(file)))
    _check(file, "read")
    return _read(file, "The file")


def _read(stream: IO[bytes], name: str) -> Any:
    # A raw stream may give fewer bytes than zipfile asks for.
    if isinstance(stream, io.RawIOBase) or not (hasattr(stream, "seekable") and stream.seekable()):
        stream = io.BytesIO(stream.read())
    stream.seek(0)  # a zip file is read from its end, wherever the stream stands
    start = stream.read(2)
    try:
        if b"PK".startswith(start) or zipfile.is_zipfile(stream):  # anything may come before it
            with zipfile.ZipFile(stream) as archive:
                if _STATE in archive.namelist():
                    _verify(archive, stream)
                    hook = partial(_from_json, archive)
                    return json.loads(archive.read(_STATE), object_hook=hook)
    except _DAMAGE as error:
        raise StorageError(
            f"{name} is truncated or damaged ({error}). Copy it again from its source, or fit "
            "the model and save it again."
        ) from error
    if start[:1] == b"\x80":
        raise StorageError(
            f"{name} is a pickle, which penreg.load does not run. If you trust it, open it "
            "with pickle.load; Results.save() writes the files that penreg.load reads."
        )
    raise StorageError(
        f"{name} is not a fit saved by penreg. Pass a file that Results.save() wrote."
    )


def _verify(archive: zipfile.ZipFile, stream: IO[bytes]) -> None:
    """Raise if anything is damaged, before a parser can trip over it."""
    stream.seek(archive.start_dir)
    # zipfile passes over an appended fit that has lost its end, and opens the one before.
    if b"PK\3\4" in stream.read().rpartition(b"PK\5\6")[2][18:]:
        raise ValueError("the last fit in it has no end")
    if damaged := archive.testzip():
        raise ValueError(f"{damaged} fails its checksum")

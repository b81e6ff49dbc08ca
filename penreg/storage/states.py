"""Save, load, pickle and copy, all through one versioned state.

A state is a dict of built-in types and numeric arrays. `penreg._state` says what each
kind of object puts in it; that module stands above the models, and registers itself here.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from penreg.exceptions import StorageError
from penreg.storage import archive
from penreg.storage.archive import File, write

__all__ = ["FORMAT", "Codec", "Storable", "load", "register", "restore", "state_of", "write"]

#: Raise this whenever an older release could misread a new state. Every older one stays readable.
FORMAT = 2

#: The keys that format 2 adds, by the part that holds them, with the values that format 1 meant.
_SINCE_FORMAT_2: dict[str, dict[str, Any]] = {
    "results": {"use_t": False},
    "call": {"use_t": False, "firth": False},
    "encoder": {"column_types": {}},
}
_PARTS = ("record", "model", "path", "fits", "call", "encoder")

_PLAIN = {str, int, float, bool, bytes, type(None)}


class Codec(NamedTuple):
    """How one kind of object becomes a state, and comes back."""

    kind: type
    #: Takes the object and `remove_data`.
    pack: Callable[[Any, bool], dict[str, Any]]
    unpack: Callable[[dict[str, Any]], Any]
    #: Hands a copy what only this process has: the user's functions, and the frame.
    relink: Callable[[Any, Any], None] | None = None


_CODECS: dict[str, Codec] = {}


def register(name: str, codec: Codec) -> None:
    """Make a kind of object storable, under a name that never changes."""
    _CODECS[name] = codec


class Storable:
    """Pickles as its state. A deep copy also keeps the functions that a formula calls."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (state_of(self),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        state = copy.deepcopy(state_of(self))
        twin, relink = restore(state), _CODECS[state["type"]].relink
        if relink is not None:
            relink(twin, self)
        return twin


def state_of(thing: Any, remove_data: bool = False) -> dict[str, Any]:
    """Return the state of results, a model, a path, a bootstrap or a comparison."""
    if not isinstance(remove_data, bool | np.bool_):
        raise TypeError(f"remove_data must be True or False, not {remove_data!r}.")
    name = next(name for name, codec in _CODECS.items() if isinstance(thing, codec.kind))
    return {"format": FORMAT, "type": name} | _plain(_CODECS[name].pack(thing, bool(remove_data)))


def _plain(value: Any) -> Any:
    """Copy the containers, and refuse whatever would tie the state to a library's version."""
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiubU":
        return np.asarray(value)
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        return float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, dict):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [item if type(item) in _PLAIN else _plain(item) for item in value]
        return items if isinstance(value, list) else tuple(items)
    if isinstance(value, str):
        return str.__str__(value)
    raise StorageError(
        f"A {type(value).__name__} cannot be saved. Give names and options as plain text and "
        "numbers."
    )


def restore(state: Any) -> Any:
    """Return the object that a state describes."""
    version = state.get("format") if isinstance(state, dict) else None
    if type(version) is not int or version < 1:
        raise StorageError("This is not a fit saved by penreg. Pass what Results.save() wrote.")
    if version > FORMAT:
        raise StorageError(
            f"This was saved by a newer release of penreg, in format {version}; this release "
            f"reads formats up to {FORMAT}. Upgrade penreg."
        )
    try:
        if version == 1:
            state = _from_format_1(state["type"], state)
        return _CODECS[state["type"]].unpack(state)
    except StorageError:
        raise
    except (KeyError, IndexError, TypeError, AttributeError, ValueError) as error:
        raise StorageError(
            f"The saved fit is damaged or was edited ({type(error).__name__}: {error}). Copy it "
            "again from its source, or fit the model and save it again."
        ) from error


def _from_format_1(name: str, part: Any) -> Any:
    """Return a part of a state, and those inside it, with the keys of format 2."""
    if isinstance(part, list):
        return [_from_format_1(name, item) for item in part]
    if part is None:
        return None
    inner = {key: _from_format_1(key, part[key]) for key in _PARTS if key in part}
    return _SINCE_FORMAT_2.get(name, {}) | part | inner


# Pickles call it by this name, which stays wherever the function itself may move.
restore.__module__, restore.__name__, restore.__qualname__ = "penreg", "_restore", "_restore"


def load(file: File) -> Any:
    """Open a fit that `Results.save` wrote, in this release or an earlier one.

    Loading runs no code from the file. Predicting evaluates the saved formula, which is
    code, so predict only from files that you trust.

    Parameters
    ----------
    file : path or binary file
        What `save` wrote.

    Returns
    -------
    Results

    Raises
    ------
    penreg.exceptions.StorageError
        If the file is damaged, is not penreg's, or comes from a newer release.
    """
    return restore(archive.read(file))

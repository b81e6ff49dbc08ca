"""Save, load, pickle and copy, all through one versioned state.

A state is a dict of built-in types and numeric arrays.
"""

import copy
from typing import Any, ClassVar, Self

import numpy as np

from penreg._options import flag
from penreg.exceptions import StorageError

State = dict[str, Any]

#: Raise this whenever an older release could misread a new state. Every older one stays readable.
FORMAT = 2

#: The keys that format 2 adds, by the part that holds them, with the values that format 1 meant.
_SINCE_FORMAT_2: dict[str, dict[str, Any]] = {
    "results": {"use_t": False},
    "call": {"use_t": False, "firth": False, "hierarchy": False}
    | dict.fromkeys(["crossed", "bounds", "max_size"]),
    "encoder": {"column_types": {}, "response_levels": None, "causes": None},
    "labels": {"classes": []},
    "model": {"gaps": {}, "variables": {}, "copies": 1},
    "fits": {"bounds": None},
}
_PARTS = ("record", "model", "path", "fits", "call", "encoder", "labels")

_PLAIN = {str, int, float, bool, bytes, type(None)}


class Storable:
    """Pickles as its state. A deep copy also keeps the functions that a formula calls."""

    _stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None, **arguments: Any) -> None:
        """`stored_as` names a type of state, and never changes."""
        super().__init_subclass__(**arguments)
        if stored_as is not None:
            cls._stored_as, TYPES[stored_as] = stored_as, cls

    def _pack(self, remove_data: bool) -> State:
        raise NotImplementedError

    @classmethod
    def _unpack(cls, state: State) -> "Storable":
        raise NotImplementedError

    def _relink(self, original: Self) -> None:
        """Take what only this process has: the user's functions, and the frame."""

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (state_of(self),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = restore(copy.deepcopy(state_of(self)))
        twin._relink(self)
        return twin


TYPES: dict[str, type[Storable]] = {}


def state_of(thing: Storable, remove_data: bool = False) -> State:
    """Return the state of results, a model, a path, a bootstrap or a comparison."""
    state = _plain(thing._pack(flag("remove_data", remove_data)))
    return {"format": FORMAT, "type": thing._stored_as} | state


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
        return TYPES[state["type"]]._unpack(state)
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

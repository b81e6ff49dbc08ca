"""The caller's variables: finding them, and saving the few that a formula uses."""

import builtins
import importlib
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from penreg.design.formula.transforms import DEFAULTS, RESERVED
from penreg.design.rlang.names import CONSTANTS, FUNCTIONS

ABSENT = object()
# Public homes of objects that do not say where they live, or that name a private module.
_HOMES = ("numpy", "scipy.special", "scipy.stats", "pandas", "patsy")
_SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "set": set}


class NotPlainError(Exception):
    """A value cannot be stored as built-in types and arrays."""


def caller_namespace(depth: int) -> Mapping[str, Any]:
    """Return the variables that a formula may use.

    Parameters
    ----------
    depth : int
        How many frames above the function that calls this one: 1 is that function's caller.

    Returns
    -------
    Mapping
        That frame's local and global variables, then `np`, `C`, `bs`, `log` and the like.
    """
    frame = sys._getframe(depth + 1)
    return ChainMap(dict(frame.f_locals), frame.f_globals, DEFAULTS)


def look_up(name: str, namespace: Mapping[str, Any], *, called: bool) -> Any:
    """Find what a name in a formula stands for, or return `ABSENT`."""
    if called and name in RESERVED:
        return RESERVED[name]
    for scope in (namespace, DEFAULTS, vars(builtins), FUNCTIONS if called else CONSTANTS):
        value = scope.get(name, ABSENT)
        # As in R, a number named `scale` or `exp` does not hide the function.
        if value is not ABSENT and (callable(value) or not called):
            return value
    return ABSENT


def freeze(value: Any, forbidden_length: int = -1) -> Any:
    """Copy a constant into built-in types and arrays, unless it has an entry per row."""
    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, range | pd.Index):
        value = list(value)
    kind = type(value).__name__
    if kind not in ("ndarray", "dict", *_SEQUENCES):
        raise NotPlainError
    if (value.shape[:1] if kind == "ndarray" else (len(value),)) == (forbidden_length,):
        raise NotPlainError
    if kind == "ndarray" and value.dtype.kind in "fiub":
        return value.copy()
    if kind == "dict":
        return {kind: [[freeze(k), freeze(v, forbidden_length)] for k, v in value.items()]}
    items = value.ravel().tolist() if kind == "ndarray" and value.ndim < 2 else value
    return {kind: [freeze(item, forbidden_length) for item in items]}


def thaw(frozen: Any) -> Any:
    """Undo `freeze`."""
    if not isinstance(frozen, dict):
        return frozen
    ((kind, items),) = frozen.items()
    if kind == "dict":
        return {thaw(key): thaw(item) for key, item in items}
    return _SEQUENCES.get(kind, np.array)([thaw(item) for item in items])


def describe(name: str, value: Any, forbidden_length: int) -> dict[str, Any]:
    """Say how to get a variable back in another process."""
    if value is DEFAULTS.get(name, FUNCTIONS.get(name, ABSENT)):
        return {"how": "default"}
    if isinstance(value, ModuleType):
        return {"how": "import", "module": value.__name__, "name": None}
    try:
        return {"how": "value", "value": freeze(value, forbidden_length)}
    except NotPlainError:
        pass
    for module in (*_HOMES, getattr(value, "__module__", None)):
        if isinstance(module, str) and module != "__main__":
            members = getattr(sys.modules.get(module), "__dict__", {})
            for attribute in (getattr(value, "__name__", name), name):
                if members.get(attribute, ABSENT) is value:
                    return {"how": "import", "module": module, "name": attribute}
    return {"how": "main"}


def restore(name: str, recipe: Mapping[str, Any]) -> Any:
    """Get back the variable that `describe` described."""
    if recipe["how"] == "default":
        return (FUNCTIONS | DEFAULTS)[name]
    if recipe["how"] == "value":
        return thaw(recipe["value"])
    if recipe["how"] == "import":
        try:
            module = importlib.import_module(recipe["module"])
            return module if recipe["name"] is None else getattr(module, recipe["name"])
        except (ImportError, AttributeError):
            pass  # The user can still supply it, below.
    value = getattr(sys.modules.get("__main__"), name, ABSENT)
    if value is ABSENT:
        raise ValueError(
            f"The formula uses {name!r}, which could not be saved with the fit. Define or import "
            f"{name!r} at the top level of your script or notebook, then predict again."
        )
    return value

"""Pieces of error messages that several rooms share."""

import difflib
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any


def listing(items: Collection[Any], most: int = 5) -> str:
    """Show the first few items, and count the rest."""
    shown = ", ".join(_show(item) for item in islice(items, most))
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def _show(item: Any) -> str:
    if isinstance(item, str):
        return repr(str(item))
    return f"{item:g}" if isinstance(item, float) else str(item)


def suggestion(name: object, valid: Iterable[str]) -> str:
    """Return " Did you mean ...?" for the nearest valid name, or nothing."""
    folded = {option.strip().casefold(): option for option in valid}
    near = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def choose(argument: str, name: object, valid: Collection[str]) -> str:
    """Return the valid option that `name` spells in any letter case, or raise."""
    for option in valid:
        if isinstance(name, str) and name.casefold() == option.casefold():
            return option
    raise ValueError(
        f"Unknown {argument} {name!r}.{suggestion(name, valid)} "
        f"Choose from {listing(valid, most=30)}."
    )

"""Refuse a design that cannot fit in memory, before any of it is allocated."""

import contextlib
import os
from decimal import Decimal
from functools import cache
from pathlib import Path

# What a column costs beside its cells: its name, and an entry in several vectors.
_BYTES_PER_COLUMN = 200
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class SizeError(ValueError):
    """A design is over the limit."""


@cache
def largest_design() -> int:
    """Return the limit in bytes: half the memory, because fitting needs a working copy."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 64 << 30  # Windows has no sysconf.
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            memory = min(memory, int(Path(file).read_text()))
    return memory // 2


def _needed(n_rows: int, n_columns: int) -> int:
    return (8 * n_rows + _BYTES_PER_COLUMN) * n_columns


def fits(n_rows: int, n_columns: int) -> bool:
    """Say whether a float matrix of this shape is within the limit."""
    return _needed(n_rows, n_columns) <= largest_design()


def check_size(n_rows: int, n_columns: int, advice: str, *, exact: bool = True) -> None:
    """Raise if a float matrix of this shape, or if not `exact` a wider one, is over the limit."""
    if not fits(n_rows, n_columns):
        raise SizeError(
            f"The design would have {n_rows:,} rows and {'' if exact else 'at least '}"
            f"{n_columns:,} columns and take {Decimal(_needed(n_rows, n_columns)) / 10**9:,.1f} GB "
            f"of memory. The limit is {largest_design() / 1e9:,.1f} GB, half of this machine's "
            f"memory. {advice}"
        )

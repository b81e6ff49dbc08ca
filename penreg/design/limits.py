"""Refuse a design that cannot fit in memory, before any of it is allocated."""

import contextlib
import os
from functools import cache
from pathlib import Path

# What a column costs beside its cells: its name, and an entry in several vectors.
_BYTES_PER_COLUMN = 200
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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


def check_size(n_rows: int, n_columns: int, advice: str) -> None:
    """Raise if a float matrix of this shape is over the limit."""
    needed = (8 * n_rows + _BYTES_PER_COLUMN) * n_columns
    if needed > largest_design():
        raise ValueError(
            f"The design would have {n_rows:,} rows and {n_columns:,} columns and take "
            f"{needed / 1e9:,.1f} GB of memory. The limit is {largest_design() / 1e9:,.1f} GB, "
            f"half of this machine's memory. {advice}"
        )

"""Refuse a design that cannot fit in memory, before any of it is allocated."""

import contextlib
import os
from decimal import Decimal
from functools import cache
from pathlib import Path

# What a column costs beside its cells: its name, and an entry in the solver's vectors.
_BYTES_PER_COLUMN = 1000
_BYTES_PER_ENTRY = 12
_SURELY_FITS = 1 << 20
_KEEPS_SPARSE = (
    "Use fewer columns, as with screen= or a larger lam. With the default method, the lasso, TLP, "
    'SCAD and MCP need no dense copy, nor do ridge and the elastic net under tune="cv".'
)
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


class SizeError(ValueError):
    """A design is over the limit."""


@cache
def largest_design() -> int:
    """Return the limit in bytes: half the memory, which leaves room to work."""
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        memory = 64 << 30  # Windows has no sysconf.
    for file in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            memory = min(memory, int(Path(file).read_text()))
    return memory // 2


def _needed(n_rows: int, n_columns: int, entries: int | None = None) -> int:
    cells = 8 * n_rows * n_columns if entries is None else _BYTES_PER_ENTRY * entries
    return cells + _BYTES_PER_COLUMN * n_columns


def fits(n_rows: int, n_columns: int) -> bool:
    """Say whether a float matrix of this shape is within the limit."""
    return _needed(n_rows, n_columns) <= largest_design()


def _refuse(what: str, needed: int, advice: str) -> None:
    if needed > largest_design():
        raise SizeError(
            f"{what} and take {Decimal(needed) / 10**9:,.1f} GB of memory. The limit is "
            f"{largest_design() / 1e9:,.1f} GB, half of this machine's memory. {advice}"
        )


def check_size(n_rows: int, n_columns: int, advice: str, *, exact: bool = True) -> None:
    """Raise if a dense design of this shape, or if not `exact` a wider one, is over the limit."""
    what = f"{n_rows:,} rows and {'' if exact else 'at least '}{n_columns:,} columns"
    _refuse(f"The design would have {what}", _needed(n_rows, n_columns), advice)


def check_sparse(
    n_rows: int, n_columns: int, entries: int, advice: str, *, exact: bool = True
) -> None:
    """Do the same for a sparse design with this many entries."""
    what = f"{n_rows:,} rows and {'' if exact else 'at least '}{n_columns:,} columns"
    what += f", with {entries:,} entries," * exact
    _refuse(f"The design would have {what}", _needed(n_rows, n_columns, entries), advice)


def check_dense(height: int, width: int, what: str, copies: int = 2) -> None:
    """Raise if a method needs so many dense arrays of this shape that they are over the limit."""
    if (needed := 8 * height * width * copies) > _SURELY_FITS:
        _refuse(f"{what} would have {height:,} by {width:,} cells", needed, _KEEPS_SPARSE)

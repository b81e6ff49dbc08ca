"""Remember what type a column had in training, and give that type to new data."""

from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg.design.formula.syntax import Use
from penreg.design.tables import text
from penreg.design.tables.columns import (
    Labels,
    UnreadableError,
    as_labels,
    as_numbers,
    is_missing,
    plain,
    read,
    training_codes,
)
from penreg.design.tables.table import Table

# A "kind" and its details. Saved fits hold these, so the keys and kinds must stay.
ColumnType = dict[str, Any]


def describe(table: Table, name: str) -> ColumnType:
    """Return the type in which a formula's code sees a column."""
    stored = table.column(name)
    if stored.ndim == 2:
        return {"kind": "other"}
    if stored.dtype.kind in "mM" and not isinstance(stored.dtype, pd.ArrowDtype):
        return {"kind": "time", "dtype": str(stored.dtype)}
    try:
        value = table.read(name)
    except UnreadableError:
        return {"kind": "other"}
    if not isinstance(value, Labels):
        whole = stored.dtype.kind in "iu" and not is_missing(value).any()
        return {"kind": "integer" if whole else "float"}
    if value.kind == "declared":
        return {"kind": "category", "levels": value.levels, "ordered": value.ordered}
    if value.kind == "bool":
        return {"kind": "bool"}
    # The number 1 can stand for "1", but nothing says that it was "01" or "1.0".
    numerals = list(filter(text.is_number, value.levels))
    plainly = bool(numerals) and all(cell == str(plain(float(cell))) for cell in numerals)
    return {"kind": "text", "numerals": plainly}


def convert(stored: Any, trained: ColumnType, what: str, use: Use) -> Any:
    """Return a new column in its training type."""
    kind = trained["kind"]
    if kind == "other" or stored.ndim == 2:
        return stored
    if kind == "time":
        return _times(pd.Series(stored), trained["dtype"], what)
    if kind in ("integer", "float"):
        return stored if kind == "integer" and stored.dtype.kind in "iu" else _numbers(stored, what)
    labels = as_labels(stored, what).used()
    if kind == "bool":
        codes = training_codes(labels, [False, True], what)
        return pd.Series(pd.arrays.BooleanArray(codes == 1, codes < 0))
    if kind == "category":
        levels = trained["levels"]
        if not (trained["ordered"] or use.as_codes):  # A new label then needs no place.
            known = {*levels, *map(str, levels)}
            levels = levels + [v for v in labels.levels if not known & {v, str(v)}]
        codes = training_codes(labels, levels, what)
        return pd.Series(pd.Categorical.from_codes(codes, levels, trained["ordered"]))
    others = [level for level in labels.levels if not isinstance(level, str)]
    if others and not (use.as_number or (trained["numerals"] and bool not in map(type, others))):
        raise ValueError(
            f"{what} held text in training, but now has {listing(others)}. Give it as text, "
            "spelt as it was then; pandas.read_csv keeps the spelling with dtype=str."
        )
    return pd.Series(labels.spread(map(str, labels.levels), None), dtype=object)


def _numbers(stored: Any, what: str) -> Any:
    numbers = as_numbers(stored, what)
    # Long codes would lose digits as floats, and as labels they match by their spelling.
    is_long_code = (np.abs(numbers) >= 2**53).any() and isinstance(read(stored, what), Labels)
    return stored if is_long_code else numbers


def _times(series: pd.Series, dtype: str, what: str) -> pd.Series:
    if str(series.dtype) == dtype:
        return series
    try:
        if series.dtype.kind not in "mM":
            # Through text, so that a bare number is refused and not taken as nanoseconds.
            cells = series.astype(object).map(str, na_action="ignore")
            if any(map(text.is_number, cells.dropna())):
                raise ValueError
            dates = dtype.startswith("datetime")
            series = pd.to_datetime(cells, format="ISO8601") if dates else pd.to_timedelta(cells)
        return series.astype(dtype)
    except (TypeError, ValueError):
        raise ValueError(
            f"{what} had the type {dtype} in training, but now has "
            f"{listing(series.dropna().head(2).tolist())}. Convert it to that type, with "
            "pandas.to_datetime or to_timedelta and the same time zone."
        ) from None

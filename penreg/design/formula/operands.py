"""Columns as a formula's code sees them, and the checked operations on them."""

import operator
import re
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.formula import column_types
from penreg.design.formula.syntax import Use
from penreg.design.rlang import vectors
from penreg.design.rlang.vectors import as_series
from penreg.design.tables import text
from penreg.design.tables.columns import Labels, UnreadableError, interpret, is_missing, read
from penreg.design.tables.table import Table

# By the names of their nodes in Python's syntax tree.
_OPERATORS = {
    "Add": operator.add, "Sub": operator.sub, "Mult": operator.mul, "Div": operator.truediv,
    "FloorDiv": operator.floordiv, "Mod": operator.mod, "Pow": operator.pow,
    "MatMult": operator.matmul, "BitAnd": operator.and_, "BitOr": operator.or_,
    "BitXor": operator.xor, "LShift": operator.lshift, "RShift": operator.rshift,
    "Eq": operator.eq, "NotEq": operator.ne, "Lt": operator.lt, "LtE": operator.le,
    "Gt": operator.gt, "GtE": operator.ge,
}  # fmt: skip
# Dates written so are in order when they are in alphabetical order.
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d.*")


def operand(
    table: Table, name: str, use: Use, trained: column_types.ColumnType | None, mixes_rows: bool
) -> tuple[Any, Array]:
    """Return a column in a plain dtype or its training type, indexed from 0, and its gaps."""
    stored, what = table.column(name), f"Column {name!r}"
    if trained:
        stored = column_types.convert(stored, trained, what, use)
    if isinstance(stored, pd.DataFrame):
        # The code picks columns from it, and their gaps show in the result.
        return stored.reset_index(drop=True), np.zeros(len(stored), dtype=bool)
    try:
        value = read(stored, what) if trained else table.read(name)
    except UnreadableError:
        series = pd.Series(stored).reset_index(drop=True)
        return series, series.isna().to_numpy()
    if use.as_number:
        value = interpret(value, what, may_be_factor=False)
    gaps = is_missing(value)
    if isinstance(value, Labels):
        return _labels_as_series(value, use), gaps
    if value.ndim == 2:
        return value.copy(), gaps
    # Arithmetic gets floats, because integers overflow in silence. Codes stay exact.
    if stored.dtype.kind in "iu" and not use.as_number and not gaps.any():
        return pd.Series(np.array(stored, dtype=np.int64).ravel()), gaps
    # One gap makes floats of new integers. Its row is masked afterwards, so any value may fill it.
    may_fill = not (gaps.any() and (use.handles_gaps or mixes_rows))
    if trained and trained["kind"] == "integer" and not use.as_number and may_fill:
        known = value[~gaps]
        if len(known) and (np.abs(known) < 2**53).all() and (known % 1 == 0).all():
            return pd.Series(np.where(gaps, known[0], value).astype(np.int64)), gaps
    return pd.Series(value, copy=True), gaps


def _labels_as_series(labels: Labels, use: Use) -> pd.Series:
    if labels.kind == "declared":
        return as_series(labels)
    if labels.kind == "text":
        return pd.Series(labels.spread(labels.levels, None), dtype=object)
    if use.handles_gaps:
        return pd.Series(pd.arrays.BooleanArray(labels.codes == 1, labels.codes < 0))
    return pd.Series(labels.codes == 1)  # Rows with a gap are masked afterwards.


def count(value: Any) -> Any:
    """Turn truth values into 0 and 1, and leave the rest."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    return value.astype(float) if kind == "b" else value


def _is_indicator(value: Any) -> bool:
    """Whether this is a column of 0 and 1. Other numbers beside ``|`` may mean a random effect."""
    is_column = isinstance(value, pd.Series) and value.dtype.kind in "bf"
    return is_column and bool(value.dropna().isin([0, 1]).all())


def chain(operators: str, result: Any, *others: Any) -> Any:
    """Apply operators from left to right. True + True is 2, as in R, where NumPy gives True."""
    for name, other in zip(operators.split(), others, strict=True):
        if name in ("Add", "Sub"):
            result, other = count(result), count(other)
        elif name in ("BitAnd", "BitOr") and all(map(_is_indicator, (result, other))):
            result, other = (v if v.dtype.kind == "b" else vectors.both(v) for v in (result, other))
        result = _OPERATORS[name](result, other)
    return result


def watch(value: Any, *, gaps: Array) -> Any:
    """Add the rows in which `value` is missing to `gaps`, and pass it on."""
    if isinstance(value, pd.Series | np.ndarray) and value.shape == gaps.shape:
        gaps |= np.asarray(pd.isna(value))
    return value


def rank(value: Any, *, words: set[str]) -> Any:
    """Add to `words` any plain text in `value`, which is about to be ordered, and pass it on."""
    is_column = isinstance(value, pd.Series | np.ndarray)
    if is_column and value.dtype.kind in "OU" and value.dtype.name != "category":
        cells = pd.unique(np.asarray(value, dtype=object).ravel())
        words.update(v for v in cells if isinstance(v, str) and not _ISO_DATE.fullmatch(v))
    return value


def compare(name: str, left: Any, right: Any, *, training: bool, with_gaps: bool) -> Any:
    """Evaluate a comparison. `with_gaps`, it is missing where a side is, and not False."""
    left, right = as_series(left), as_series(right)
    for column, constant in ((left, right), (right, left)):
        if "Eq" in name and isinstance(column, pd.Series) and isinstance(constant, str | Number):
            _check_comparable(column, [constant], training)
    result = _OPERATORS[name](left, right)
    if with_gaps and np.ndim(result) == 1 and (gaps := pd.isna(left) | pd.isna(right)).any():
        return pd.Series(result, dtype="boolean").mask(gaps)
    return result


def isin(column: Any, constants: Any, *, training: bool) -> Any:
    """Evaluate `x.isin(...)`."""
    if isinstance(column, pd.Series):
        _check_comparable(column, list(constants), training)
    return column.isin(constants)


def is_in(column: Any, constants: Any, *, training: bool) -> Any:
    """Evaluate R's ``%in%``. A word that no row has is taken for a slip, as with ``==``."""
    found, column = vectors.is_in(column, constants), as_series(column)
    words = [value for value in np.ravel(np.array(constants, object)) if isinstance(value, str)]
    if isinstance(column, pd.Series) and not all(map(text.is_number, words)):
        _check_comparable(column, words, training)
    return found


def _check_comparable(column: pd.Series, constants: list[Any], training: bool) -> None:
    """Refuse a comparison that fails only because of how the values are written."""
    words = [constant for constant in constants if isinstance(constant, str)]
    if column.dtype.kind in "mM" or (column.dtype.kind in "fiub" and not words):
        return
    values = column.dropna().unique().tolist()
    cells = [value for value in values if isinstance(value, str)]
    if values and constants and bool(cells) != bool(words):
        raise ValueError(
            f"it compares {listing(constants)} with a column that holds {listing(values)}, and "
            "text never equals a number. Write the value as the column has it"
        )
    folded = {text.fold(word) for word in words}
    if near := [cell for cell in cells if text.fold(cell) in folded and cell not in words]:
        raise ValueError(
            f"the column has {listing(near)}, which differs from {listing(words)} only in case "
            "or spaces. Use one spelling, or compare .str.lower()"
        )
    if training and cells and not set(words) & set(cells):
        raise ValueError(f"no row has {listing(words)}. The column holds {listing(cells)}")

"""Read a column of any dtype as floats or as labels."""

import datetime
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.tables import text
from penreg.exceptions import DataWarning, warn

_DATES = (datetime.date, datetime.time, np.datetime64, pd.Period)
_DURATIONS = (datetime.timedelta, np.timedelta64)


class UnreadableError(ValueError):
    """A column holds neither numbers nor labels."""


@dataclass(frozen=True)
class Labels:
    """A column of labels, as codes into `levels`, with -1 where one is missing."""

    codes: Array
    levels: list[Any]
    # Text may turn out to be numbers; a declared factor never does.
    kind: Literal["bool", "text", "declared"]
    ordered: bool = False
    contrast: Any = None
    # The levels before their spaces were stripped.
    spellings: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def counts(self) -> Array:
        """Count the rows of each level."""
        return np.bincount(self.codes + 1, minlength=len(self.levels) + 1)[1:]

    def spread(self, per_level: Iterable[Any], missing: Any) -> Array:
        """Give each row the value of its level."""
        return np.array([*per_level, missing])[self.codes]

    def reorder(self, order: Iterable[int]) -> "Labels":
        """Keep the levels at these positions, in this order."""
        order = list(order)
        new = np.full(len(self.levels) + 1, -1, dtype=np.int64)
        new[order] = np.arange(len(order))
        return replace(self, codes=new[self.codes], levels=[self.levels[i] for i in order])

    def used(self) -> "Labels":
        """Forget the levels that no row has."""
        counts = self.counts()
        return self if counts.all() else self.reorder(np.flatnonzero(counts).tolist())

    def sorted(self, key: Callable[[Any], Any] | None = None) -> "Labels":
        """Put the levels in ascending order, numbers before text."""
        keys = [key(v) if key else (isinstance(v, str), v) for v in self.levels]
        return self.reorder(sorted(range(len(keys)), key=keys.__getitem__))


Value = Array | Labels


def read(values: Any, what: str) -> Value:
    """Return floats, with NaN where missing, or labels."""
    if isinstance(values, Labels):
        return values
    if np.ndim(values) == 2:
        return _matrix(values, what)
    if type(values) is np.ndarray and values.dtype.kind in "fiu":
        return values.astype(float, copy=False)
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    kind = series.dtype.kind
    if isinstance(series.dtype, pd.CategoricalDtype):
        return as_labels(series, what)
    if kind in "fiu":
        return series.astype(float).to_numpy()
    if kind == "b":
        codes = series.astype("Int64").to_numpy(np.int64, na_value=-1)
        return Labels(codes, [False, True], "bool")
    return _objects(series, what)


def _matrix(values: Any, what: str) -> Value:
    """Read a table of columns; several must all be numbers."""
    if type(values) is np.ndarray and values.dtype.kind in "fiub" and values.shape[1] > 1:
        return values.astype(float, copy=False)
    columns = [column for _, column in pd.DataFrame(values).items()]
    if len(columns) == 1:
        return read(columns[0], what)
    return np.column_stack([as_numbers(column, what) for column in columns])


def _factorize(series: pd.Series, what: str) -> tuple[Array, list[Any]]:
    try:
        codes, uniques = pd.factorize(series)
    except (TypeError, NotImplementedError):
        raise UnreadableError(
            f"{what} holds lists or other containers, such as {listing(series.head(2).tolist())}. "
            "Give each cell one number or label."
        ) from None
    return codes.astype(np.int64, copy=False), uniques.tolist()


def _objects(series: pd.Series, what: str) -> Value:
    """Read a column by what its cells hold, since its dtype does not say."""
    codes, levels = _factorize(series, what)
    kinds = set(map(type, levels))
    raw = Labels(codes, levels, "text")
    if any(issubclass(kind, _DATES + _DURATIONS) for kind in kinds):
        raise UnreadableError(text.date_message(what, levels, isinstance(levels[0], _DURATIONS)))
    if kinds and kinds <= {bool, np.bool_}:
        return Labels(raw.spread(map(int, levels), -1), [False, True], "bool")
    if all(issubclass(kind, (Real, Decimal, np.bool_)) for kind in kinds):
        return raw.spread(map(float, levels), np.nan)
    if any(issubclass(kind, complex) for kind in kinds):
        raise UnreadableError(f"{what} holds complex numbers. Use their real part or modulus.")
    return _tidy(replace(raw, levels=[str(plain(level)) for level in levels]), what).sorted()


def plain(level: Any) -> Any:
    """Turn a label into a built-in type that can be saved."""
    if isinstance(level, bool | np.bool_):
        return bool(level)
    if isinstance(level, int | np.integer):
        return int(level)
    if isinstance(level, Real | Decimal):
        # 2 and 2.0 must be one label: a single gap turns a column of integers into floats.
        number = float(level)
        return int(number) if math.isfinite(number) and number.is_integer() else number
    if isinstance(level, bytes):
        return level.decode(errors="backslashreplace")
    if isinstance(level, tuple):
        return ", ".join(str(plain(part)) for part in level)
    return str(level)


def as_labels(values: Any, what: str) -> Labels:
    """Read any column as labels, numbers and dates included."""
    if isinstance(values, Labels):
        return values
    if getattr(values, "ndim", 1) != 1:
        raise ValueError(f"{what} must be one column of labels, but has shape {values.shape}.")
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if isinstance(series.dtype, pd.CategoricalDtype):
        codes = series.array.codes.astype(np.int64)
        levels = [plain(level) for level in series.dtype.categories.tolist()]
        return _tidy(Labels(codes, levels, "declared", bool(series.dtype.ordered)), what)
    codes, levels = _factorize(series, what)
    return _tidy(Labels(codes, [plain(level) for level in levels], "declared"), what).sorted()


def _tidy(labels: Labels, what: str) -> Labels:
    """Strip the spaces around text, and take a blank cell as missing."""
    stripped = [text.strip(v) if isinstance(v, str) else v for v in labels.levels]
    # Arrow keeps NaN apart from null, so it can arrive here as a level.
    levels = list(dict.fromkeys(v for v in stripped if v != "" and v == v))
    if levels == labels.levels:
        return labels
    groups = defaultdict(list)
    for spelling, level in zip(labels.levels, stripped, strict=True):
        if level != "" and not text.is_number(str(level)):
            groups[level].append(spelling)
    if merged := [spelling for group in groups.values() if len(group) > 1 for spelling in group]:
        warn(
            f"{what} has levels that differ only in spaces: {listing(merged, 8)}. They were "
            "merged. Clean the column with .str.strip() to confirm that.",
            DataWarning,
        )
    position = {level: code for code, level in enumerate(levels)}
    codes = labels.spread((position.get(level, -1) for level in stripped), -1)
    return replace(labels, codes=codes, levels=levels, spellings=tuple(labels.levels))


def as_numbers(values: Any, what: str) -> Array:
    """Read a column that can only be meant as numbers."""
    value = read(values, what)
    if not isinstance(value, Labels):
        return value
    value = value.used()
    words = [level for level in value.levels if isinstance(level, str)]
    if not all(map(text.is_number, words)):
        raise ValueError(text.not_numbers_message(what, words))
    return value.spread(map(float, value.levels), np.nan)


def interpret(value: Value, what: str, *, may_be_factor: bool) -> Value:
    """Turn text that spells numbers into numbers, and refuse text that nearly does."""
    if not isinstance(value, Labels) or value.kind != "text":
        return value
    everywhere, value = value.levels, value.used()
    if all(map(text.is_number, value.levels)):
        if may_be_factor and not all(map(text.is_number, everywhere)):
            # The cell that made this column text sits in a dropped row, such as a row of units.
            raise ValueError(text.not_numbers_message(what, everywhere))
        # Padding shows that a reader, not the user, made text of them.
        if may_be_factor and not value.spellings:
            text.check_codes(what, value.levels)
        return value.spread(map(float, value.levels), np.nan)
    text.check_not_measurements(what, value.levels, value.counts(), may_be_factor)
    return value


def is_missing(value: Value) -> Array:
    """Mark the rows that lack a value."""
    if isinstance(value, Labels):
        return value.codes < 0
    gaps = np.isnan(value)
    return gaps if gaps.ndim == 1 else np.asarray(gaps.any(axis=1))


def blank(value: Value, rows: Array) -> Value:
    """Make the marked rows missing."""
    if not rows.any():
        return value
    if isinstance(value, Labels):
        return replace(value, codes=np.where(rows, -1, value.codes))
    return np.where(rows if value.ndim == 1 else rows[:, None], np.nan, value)


def recode(labels: Labels, levels: list[Any]) -> tuple[Array, list[Any]]:
    """Return the codes of `labels` among `levels`, and the labels that are not among them."""
    labels = labels.used()
    # A file can hold as text the code that was a number in training, and the reverse.
    known: dict[Any, int] = {str(level): code for code, level in enumerate(levels)}
    known.update({level: code for code, level in enumerate(levels)})
    codes = [known.get(level, known.get(str(level), -1)) for level in labels.levels]
    unseen = [level for level, code in zip(labels.levels, codes, strict=True) if code < 0]
    return labels.spread(codes, -1).astype(np.int64, copy=False), unseen


def training_codes(labels: Labels, levels: list[Any], what: str) -> Array:
    """Return the codes of new labels among the training levels, which must hold them all."""
    codes, unseen = recode(labels, levels)
    if unseen:
        raise ValueError(
            f"{what} has levels that the fit has not seen: {listing(unseen)}. Its training levels "
            f"are {listing(levels, 10)}. Recode or drop those rows."
        )
    return codes

"""R's functions of vectors. A truth value that is not known is missing, as in R."""

import operator
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design.tables.columns import Labels, as_labels, as_numbers, plain, read, recode


def as_series(value: Any) -> Any:
    """Return a factor as a categorical column, and anything else as it is."""
    if not isinstance(value, Labels):
        return value
    return pd.Series(pd.Categorical.from_codes(value.codes, value.levels, value.ordered))


def truth(value: Any) -> Any:
    """Return truth values that may be missing. A number is true unless it is 0."""
    if np.ndim(value) == 0 and not isinstance(value, Labels):
        return pd.NA if pd.isna(value) else bool(value)
    numbers = as_numbers(value, "A condition")
    return pd.Series(pd.arrays.BooleanArray(numbers != 0, np.isnan(numbers)))


def _plainly(known: Any) -> Any:
    """NumPy cannot read pandas' nullable type, so it is kept only where it is needed."""
    return known.astype(bool) if isinstance(known, pd.Series) and not known.hasnans else known


def both(*values: Any) -> Any:
    """Compute ``&``."""
    return _plainly(reduce(operator.and_, map(truth, values)))


def either(*values: Any) -> Any:
    """Compute ``|``."""
    return _plainly(reduce(operator.or_, map(truth, values)))


def negate(value: Any) -> Any:
    """Compute ``!``."""
    return _plainly(truth(value) ^ True)


def is_in(x: Any, table: Any) -> pd.Series:
    """Compute ``%in%``, which is never missing. The number 1 matches the text "1"."""
    if isinstance(table, pd.Series | Labels):
        raise ValueError("%in% takes constants, as in x %in% c(1, 2). To nest terms, write a:b")
    wanted, labels = np.ravel(np.array(table, object)).tolist(), as_labels(x, "The column")
    found = recode(labels, [plain(value) for value in wanted if not pd.isna(value)])[0] >= 0
    return pd.Series(found | ((labels.codes < 0) & any(map(pd.isna, wanted))))


def is_na(x: Any) -> pd.Series:
    """Mark the missing values."""
    return pd.Series(np.asarray(pd.isna(as_series(x))))


def combine(*values: Any) -> Array:
    """Join constants into a vector: R's `c`."""
    if any(isinstance(value, pd.Series | Labels) for value in values):
        raise ValueError("c() joins constants. To add columns to the model, join them with +")
    cells = [cell for value in values for cell in np.ravel(np.array(value, object)).tolist()]
    return np.array(cells, object if any(isinstance(cell, str) for cell in cells) else None)


def sequence(first: int, last: int) -> Array:
    """Compute ``first:last``."""
    return np.arange(first, last + 1) if first <= last else np.arange(first, last - 1, -1)


def ifelse(test: Any, yes: Any, no: Any) -> pd.Series:
    """Choose by row. Only the chosen value need be known."""
    known = truth(test)
    if not isinstance(known, pd.Series):
        raise ValueError("the test of ifelse() must use a column")
    values = [read(np.full(len(known), v) if np.isscalar(v) else v, "A value") for v in (yes, no)]
    kinds = {value.kind if isinstance(value, Labels) else "number" for value in values}
    if kinds <= {"bool", "number"}:
        cells = [as_numbers(value, "A value") for value in values]
    else:
        cells = [np.asarray(as_series(value), object) for value in values]
    chosen = pd.Series(np.where(known.fillna(False), *cells)).mask(known.isna())
    return _plainly(truth(chosen)) if kinds == {"bool"} else chosen


def _extreme(function: np.ufunc, values: tuple[Any, ...]) -> pd.Series:
    numbers = (value if np.isscalar(value) else as_numbers(value, "A value") for value in values)
    return pd.Series(reduce(function, numbers))


def pmin(*values: Any, na_rm: bool = False) -> pd.Series:
    """Return each row's least value."""
    return _extreme(np.fmin if na_rm else np.minimum, values)


def pmax(*values: Any, na_rm: bool = False) -> pd.Series:
    """Return each row's greatest value."""
    return _extreme(np.fmax if na_rm else np.maximum, values)


def as_factor(x: Any) -> Labels:
    """Mark a column as a factor."""
    return replace(as_labels(x, "The column"), kind="declared")


def as_character(x: Any) -> pd.Series:
    """Return the values as text."""
    labels = as_labels(x, "The column")
    return pd.Series(labels.spread(map(str, labels.levels), None), dtype=object)


def interaction(*factors: Any, drop: bool = False, sep: str = ".") -> Labels:
    """Cross factors into one, whose levels are those that occur. The first varies fastest."""
    parts = [as_labels(factor, "The column") for factor in reversed(factors)]
    stacked = np.column_stack([part.codes for part in parts])
    present, codes = (stacked >= 0).all(axis=1), np.full(len(stacked), -1)
    cells, inverse = np.unique(stacked[present], axis=0, return_inverse=True)
    codes[present] = inverse.ravel()
    names = ([str(p.levels[c]) for p, c in zip(parts, cell, strict=True)] for cell in cells)
    levels = [sep.join(reversed(name)) for name in names]
    if len(set(levels)) < len(levels):
        raise ValueError(f"two of its levels are spelt alike. Pass another sep than {sep!r}")
    return Labels(codes, levels, "declared")

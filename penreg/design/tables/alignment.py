"""Track which of the caller's rows are in play, and line other vectors up with them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg._typing import Array


@dataclass(frozen=True)
class Selection:
    """Some of the `total` rows that the caller gave; all of them if `positions` is None."""

    total: int
    source_index: pd.Index | None = None
    positions: Array | None = None

    def __len__(self) -> int:
        return self.total if self.positions is None else len(self.positions)

    @property
    def index(self) -> pd.Index:
        """Labels of the selected rows, or their positions when there are no labels."""
        index = pd.RangeIndex(self.total) if self.source_index is None else self.source_index
        return index if self.positions is None else index[self.positions]

    def narrow(self, keep: Array) -> "Selection":
        """Keep the rows that a mask over the selected rows marks."""
        if keep.all():
            return self
        positions = np.flatnonzero(keep) if self.positions is None else self.positions[keep]
        return Selection(self.total, self.source_index, positions)

    def show(self, mask: Array) -> str:
        """Name a few of the marked rows, for a message."""
        labels = self.index[mask].tolist()
        return f"row{'s' * (len(labels) > 1)} {listing(labels)}"

    def take(self, values: Any) -> Any:
        """Pick the selected rows from something that has all rows, in order."""
        return values if self.positions is None else take(values, self.positions)

    def align(self, what: str, values: Any) -> Any:
        """Line a vector or matrix up with the selected rows: by index if it has one."""
        if isinstance(values, pd.Series | pd.DataFrame):
            if self.source_index is not None:
                return self._by_index(what, values, self.source_index)
            _refuse_shuffled(what, values.index)
        values = as_vector(what, values)
        if len(values) == self.total:
            return self.take(values)
        if len(values) == len(self):
            return values
        kept = "" if len(self) == self.total else f", of which {len(self):,} are used"
        raise ValueError(
            f"{what} has {len(values):,} values, but the data have {self.total:,} rows{kept}. "
            "Give one value per row."
        )

    def _by_index(self, what: str, values: Any, source: pd.Index) -> Any:
        if values.index.equals(source):
            return self.take(values)
        index = self.index
        if values.index.equals(index):
            return values
        remedy = "Give it the index of the data, or pass .to_numpy() to match rows by position."
        if not (values.index.is_unique and source.is_unique):
            raise ValueError(
                f"{what} has another index than the data, and repeated labels make it "
                f"impossible to align the two. {remedy}"
            )
        same_depth = values.index.nlevels == index.nlevels
        found = values.index.get_indexer(index) if same_depth else np.full(len(index), -1)
        if (found < 0).any():
            raise ValueError(f"The index of {what} lacks {self.show(found < 0)}. {remedy}")
        return values.iloc[found]


def _refuse_shuffled(what: str, index: pd.Index) -> None:
    """Refuse row numbers in another order, which could be meant as labels or be left over."""
    if index.dtype.kind not in "iu" or index.is_monotonic_increasing:
        return
    if np.array_equal(np.sort(index), np.arange(len(index))):
        raise ValueError(
            f"{what} has a shuffled index, and the data have no index to align it with. Pass "
            ".sort_index() to match rows by label, or .to_numpy() to match them by position."
        )


def take(values: Any, rows: Array) -> Any:
    """Pick rows by position or mask, whatever the container."""
    return values.iloc[rows] if isinstance(values, pd.Series | pd.DataFrame) else values[rows]


def library(value: object) -> str:
    """Name the package that a value's type comes from, without importing it."""
    return type(value).__module__.partition(".")[0]


def as_vector(what: str, values: Any) -> Any:
    """Return an array, Series or frame with one entry per row, keeping what is missing."""
    if isinstance(values, pd.Series | pd.DataFrame):
        return values
    if isinstance(values, np.ma.MaskedArray):
        numeric = values.dtype.kind in "fiu"
        filler: Any = np.nan if numeric else None
        cells = np.asarray(values.data).astype(float if numeric else object)
        values = np.where(np.ma.getmaskarray(values), filler, cells)
    elif library(values) == "polars" and hasattr(values, "dtype"):
        if type(values.dtype).__name__ == "Enum":
            return pd.Series(pd.Categorical(values.to_list(), values.dtype.categories.to_list()))
        values = values.to_numpy()
    elif library(values) == "pyarrow":
        return values.to_pandas()
    elif isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    elif isinstance(values, list | tuple) and not (values and np.ndim(values[0])):
        # NumPy would turn the NaN in ["a", nan] into text.
        return pd.Series(values)
    array = np.asarray(values)
    if array.ndim not in (1, 2):
        found = f"has shape {array.shape}" if array.ndim else f"is {type(values).__name__}"
        raise ValueError(f"{what} must have one value per row, but {found}. Pass a vector.")
    return array


def select(everything: Selection, subset: Any) -> Selection:
    """Apply `subset` to all rows: a boolean mask, row labels, or a slice of labels."""
    labels = everything.index
    if isinstance(subset, slice):
        within = labels.slice_indexer(subset.start, subset.stop, subset.step)
        return replace(everything, positions=np.arange(everything.total)[within])
    wanted = subset if isinstance(subset, pd.MultiIndex) else as_vector("subset", subset)
    if pd.api.types.infer_dtype(wanted, skipna=True) == "boolean":
        mask = everything.align("subset", subset)
        return everything.narrow(pd.array(mask, dtype="boolean").to_numpy(bool, na_value=False))
    wanted = wanted if isinstance(wanted, pd.Index) else pd.Index(wanted)
    if len(absent := wanted[~wanted.isin(labels)]):
        raise ValueError(
            f"subset has labels that the data's index lacks: {listing(absent.tolist())}. "
            "Pass row labels or a boolean mask."
        )
    if not (labels.is_unique and wanted.is_unique):
        raise ValueError(
            "subset was read as row labels, but it or the data's index repeats some. Pass a "
            "boolean mask instead (for 0/1 flags, use .astype(bool))."
        )
    return replace(everything, positions=labels.get_indexer(wanted))

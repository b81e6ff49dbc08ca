"""One view of every kind of frame, with columns found by name."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from penreg._messages import listing, suggestion
from penreg._typing import Array
from penreg.design.tables import text
from penreg.design.tables.alignment import Selection, as_vector, library
from penreg.design.tables.columns import Value, read

# Numeric columns move in pieces of this many cells, which keeps temporaries small.
CHUNK = 1 << 19


class Table:
    """The caller's frame, never changed, and the rows of it that are in play."""

    def __init__(self, data: Any) -> None:
        self.frame, self.matrices, labelled = _as_frame(data)
        self.selection = Selection(len(self.frame), self.frame.index if labelled else None)
        self.names = list(map(str, self.frame.columns.tolist()))
        self.position = dict(zip(self.names, range(len(self.names)), strict=True))
        self._repeated: set[str] = set()
        if len(self.position) < len(self.names):
            self._repeated = {name for name, count in Counter(self.names).items() if count > 1}
        self._read: dict[str, Value] = {}

    def __len__(self) -> int:
        return len(self.selection)

    def __contains__(self, name: str) -> bool:
        return name in self.position or name in self.matrices

    def restrict(self, selection: Selection) -> None:
        """Go on with fewer rows."""
        if selection is not self.selection:
            self.selection, self._read = selection, {}
            vars(self).pop("places", None)

    @cached_property
    def dtypes(self) -> list[Any]:
        """The dtype of each column."""
        return self.frame.dtypes.tolist()

    @cached_property
    def numeric(self) -> set[str]:
        """Names of the columns whose dtype alone shows them to be numbers."""
        return {n for n, dtype in zip(self.names, self.dtypes, strict=True) if dtype.kind in "fiu"}

    @cached_property
    def sparse(self) -> dict[str, Any]:
        """The arrays of the columns that pandas stores sparse, with zero in the other cells."""
        kinds = {d for d in set(self.dtypes) if isinstance(d, pd.SparseDtype) and d.fill_value == 0}
        if not kinds:
            return {}
        columns = zip(self.names, self.dtypes, self.frame.items(), strict=True)
        return {name: column.array for name, dtype, (_, column) in columns if dtype in kinds}

    @cached_property
    def places(self) -> Array | None:
        """Where each of the caller's rows stands among those selected, or -1; None if all are."""
        if self.selection.positions is None:
            return None
        places = np.full(self.selection.total, -1)
        places[self.selection.positions] = np.arange(len(self))
        return places

    def require(self, names: Sequence[str]) -> None:
        """Raise unless each name belongs to exactly one column."""
        for name in names:
            if name not in self.position and name not in self.matrices:
                raise ValueError(self.not_found(name))
        if self._repeated and (twice := sorted(self._repeated.intersection(names))):
            raise ValueError(
                f"The data have more than one column named {listing(twice)}. "
                "Rename or drop the duplicates."
            )

    def column(self, name: str) -> Any:
        """Return the selected rows of a column, as stored."""
        self.require([name])
        if name in self.matrices:
            return self.selection.take(self.matrices[name])
        return self.selection.take(self.frame.iloc[:, self.position[name]])

    def read(self, name: str) -> Value:
        """Return the selected rows of a column, as floats or labels."""
        if name not in self._read:
            self._read[name] = read(self.column(name), f"Column {name!r}")
        return self._read[name]

    def chunks(self, names: Sequence[str], rows: Selection) -> Iterator[tuple[int, Array]]:
        """Yield numeric columns a few at a time, each piece with its place in `names`."""
        positions = np.array([self.position[name] for name in names], dtype=np.intp)
        step = max(1, CHUNK // max(1, rows.total))
        for start in range(0, len(positions), step):
            where = positions[start : start + step]
            # A slice is a view; a list of positions makes pandas copy.
            run = (np.diff(where) == 1).all()
            piece = self.frame.iloc[:, slice(where[0], where[-1] + 1) if run else where]
            try:
                cells = piece.to_numpy(float)
            except (TypeError, ValueError):
                cells = piece.astype(float).to_numpy()
            yield start, rows.take(cells)

    def suspects(self, names: list[str]) -> list[str]:
        """Narrow numeric columns down to those that may hold NaN or infinity."""
        if known := self.sparse:
            return [n for n in names if n not in known or not np.isfinite(known[n].sp_values).all()]
        if 2 * len(names) < max(200, len(self.names)) or not all(
            isinstance(dtype, np.dtype) or dtype.kind == "O" for dtype in set(self.dtypes)
        ):
            return names
        # For most of a wide frame, pandas' own sums are quicker than fetching the columns.
        with np.errstate(all="ignore"):
            sums = self.frame.sum(numeric_only=True, skipna=False)
        bad = set(map(str, sums.index[~np.isfinite(sums.to_numpy(complex))]))
        return [name for name in names if name in bad]

    def twin(self, name: str) -> str | None:
        """Find the column that `name` spells but for case, spaces or a byte-order mark."""
        return self._by_folded_name.get(text.fold(name))

    @cached_property
    def _by_folded_name(self) -> dict[str, str]:
        return {text.fold(name): name for name in reversed(self.names)}

    def not_found(self, name: str) -> str:
        """Explain why the data have no such column."""
        start = f"The data have no column {name!r}."
        if (twin := self.twin(name)) is not None:
            return (
                f"{start} Did you mean {twin!r}? The two differ only in case, spaces or a "
                f"byte-order mark. Rename the column, or write Q({twin!r})."
            )
        hint = self._misread(name) or suggestion(name, self.names[:2000])
        return f"{start}{hint} The columns are {listing(self.names, 8)}."

    def _misread(self, name: str) -> str:
        """Recognize a file that was read with the wrong separator or header line."""
        folded = text.fold(name)
        for mark in ";\t|, ":
            for column in self.names[:3]:
                fields = [text.fold(field.strip("\"'")) for field in column.split(mark)]
                alone = len(self.names) == 1 and mark != " " and len(fields) > 1
                if alone or (folded in fields and len(fields) > 2):
                    return (
                        " Several names sit in one column, so the file was probably read with "
                        f"the wrong separator: read it again with sep={mark!r}."
                    )
        top = self.frame.iloc[:10, :200]
        for label, cells in zip(top.index, top.to_numpy(object), strict=True):
            row = [*(label if isinstance(label, tuple) else [label]), *cells]
            if any(isinstance(cell, str) and text.fold(cell) == folded for cell in row):
                return (
                    " That name appears among the first rows, so the header is probably below a "
                    "title: read the file again with skiprows= or header=."
                )
        if name in self.frame.index.names:
            return " It is the name of the index: call .reset_index() first."
        return ""


def is_frame(data: Any) -> bool:
    """Say whether `data` has named columns."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    foreign = library(data) in ("polars", "pyarrow") and hasattr(data, "schema")
    return foreign or (isinstance(data, pd.DataFrame | Mapping) and not issparse(data))


def _as_frame(data: Any) -> tuple[pd.DataFrame, dict[str, Any], bool]:
    """Return a pandas frame, any matrices that came with it, and whether rows have labels."""
    if isinstance(data, pd.DataFrame):
        # A shallow copy, so that columns the caller adds or drops later do not shift ours.
        return data.copy(deep=False), {}, True
    if isinstance(data, pd.Series):
        return data.to_frame().T, {}, True
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if library(data) == "polars" and hasattr(data, "collect"):
        data = data.collect()
    if library(data) == "polars" and hasattr(data, "get_columns"):
        # Column by column, because polars' own conversion needs pyarrow.
        return _from_mapping({column.name: column for column in data.get_columns()})
    if library(data) == "pyarrow" and is_frame(data):
        return data.to_pandas(), {}, False
    if is_frame(data) or (isinstance(data, list) and data and isinstance(data[0], Mapping)):
        return pd.DataFrame(data), {}, False
    if library(data) in ("dask", "dask_expr"):
        raise TypeError(
            "Only PenalizedGLM.from_formula, and its fits' predict and evaluate, take a Dask "
            "frame. Bring the rows into memory with .compute(), or a part of them with "
            ".sample(frac=0.01).compute()."
        )
    raise TypeError(
        "With a formula, the data must be a pandas or polars frame, a pyarrow table or a dict "
        f"of columns, not {type(data).__name__}."
    )


def _from_mapping(data: Mapping[Any, Any]) -> tuple[pd.DataFrame, dict[str, Any], bool]:
    scalars = {name for name, value in data.items() if pd.api.types.is_scalar(value)}
    vectors = {name: value for name, value in data.items() if name not in scalars}
    index = next((v.index for v in vectors.values() if isinstance(v, pd.Series)), None)
    total = 1 if not vectors else len(next(iter(vectors.values())) if index is None else index)
    rows = Selection(total, index)
    columns, matrices = {}, {}
    for name, value in data.items():
        what = f"Column {name!r}"
        value = as_vector(what, [value] * total) if name in scalars else rows.align(what, value)
        if value.ndim == 2:
            matrices[str(name)] = value
        else:
            columns[name] = value.array if isinstance(value, pd.Series) else value
    return pd.DataFrame(columns, index=rows.index), matrices, index is not None

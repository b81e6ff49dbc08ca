"""Stack the completed frames of a multiple imputation."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from penreg._messages import listing
from penreg.design import rows as per_row
from penreg.design.frames import from_formula
from penreg.design.result import Design
from penreg.design.tables.alignment import Selection, select
from penreg.design.tables.table import Table, is_frame


def from_imputations(
    formula: str, frames: Iterable[Any], *, subset: Any, rows: dict[str, Any], **more: Any
) -> Design:
    """Return the design of all frames, one below the other. See `from_formula` for the rest."""
    if isinstance(frames, Mapping) and all(map(is_frame, frames.values())):
        frames = frames.values()
    tables = (
        [] if is_frame(frames) or not isinstance(frames, Iterable) else list(map(Table, frames))
    )
    if len(tables) < 2:
        raise ValueError(
            "from_imputations takes a list of at least two completed frames. For one frame, use "
            "from_formula; to split a long table, use [f for _, f in long.groupby('.imp')]."
        )
    first, count = tables[0].selection, len(tables)
    parts = [_aligned(table, tables[0], number) for number, table in enumerate(tables, 1)]
    stack = pd.concat(parts, keys=range(1, count + 1), names=["imputation"])
    if subset is not None and not isinstance(subset, str):
        chosen = select(first, subset).take(np.arange(first.total))
        subset = np.tile(np.isin(np.arange(first.total), chosen), count)
    rows = {name: _tiled(name, value, first, count) for name, value in per_row.given(rows).items()}
    design = from_formula(formula, stack, subset=subset, rows=rows, copies=count, **more)
    used = np.zeros((count, first.total), bool)
    used.flat[design._selection.take(np.arange(len(stack)))] = True
    if (uneven := (used != used[0]).any(axis=0)).any():
        raise ValueError(
            f"The frames differ in which rows they can use: {first.show(uneven)} are incomplete, "
            "or outside the subset, in some. Impute all gaps, or drop those rows from every frame."
        )
    counts = {name: getattr(design, name) // count for name in ("n_missing", "n_weightless")}
    gaps = {name: total // count for name, total in design.gaps.items()}
    return replace(design, **counts, gaps=gaps, copies=count)


def _aligned(table: Table, first: Table, number: int) -> pd.DataFrame:
    """Return a frame with the first one's order of rows and columns, and its order of levels."""
    frame, model = table.frame, first.frame
    if odd := sorted(set(table.names) ^ set(first.names)) or len(frame) != len(model):
        found = (
            f"differs in {listing(odd)}" if isinstance(odd, list) else f"has {len(frame):,} rows"
        )
        raise ValueError(
            f"Each frame must hold the same subjects and columns, but frame {number} {found}, "
            "unlike the first. Pass the completed copies of one data set."
        )
    if model.index.is_unique and frame.index.is_unique and frame.index.isin(model.index).all():
        frame = frame.loc[model.index]
    frame = frame.set_axis(model.index)
    for name, dtype in model.dtypes.items():
        if (
            isinstance(dtype, pd.CategoricalDtype)
            and frame[name].dropna().isin(dtype.categories).all()
        ):
            frame[name] = frame[name].astype(dtype).cat.reorder_categories(dtype.categories)
    return frame


def _tiled(name: str, value: Any, first: Selection, count: int) -> Any:
    """Repeat a vector of one value a subject for each frame."""
    if isinstance(value, str):
        return value
    own = first.align(name, value)
    own = own if isinstance(own, pd.Series) else pd.DataFrame(own).iloc[:, 0]
    return pd.concat([own] * count).array

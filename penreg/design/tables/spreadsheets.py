"""Notice files that were read without complaint, but not as they were meant."""

import numpy as np
import pandas as pd

from penreg._typing import Array
from penreg.design.tables.alignment import Selection
from penreg.exceptions import DataWarning, warn


def check_shifted(frame: pd.DataFrame) -> None:
    """Warn if the first column seems to have become the index, moving every name along by one."""
    index = frame.index
    if frame.empty or index.name is not None or index.equals(pd.RangeIndex(len(index))):
        return
    last = frame.iloc[:, -1]
    if last.dtype != float or last.notna().any() or str(last.name).startswith("Unnamed"):
        return
    # Filtering or shuffling a frame leaves distinct row numbers, which are no cause for alarm.
    numbered = index.dtype.kind in "iu" and index.is_unique
    if not numbered or index.equals(pd.RangeIndex(1, len(index) + 1)):
        warn(
            f"The last column, {last.name!r}, is empty and the index looks like data. If the "
            "file's rows end with a separator, every column has its neighbour's name: read it "
            "again with index_col=False. Otherwise drop the empty column.",
            DataWarning,
        )


def check_totals(response: Array, last: Array, selection: Selection) -> None:
    """Warn if the last row is the sum of the others, in the response and in the last column."""
    for values in (response if response.ndim == 1 else response[:, 0], last):
        with np.errstate(all="ignore"):
            is_total = abs(values[:-1].sum() - values[-1]) < 1e-6 * abs(values[-1])
        if not is_total or np.count_nonzero(values) < 5:
            return
    warn(
        f"The last row, {selection.index[-1]!s}, is the sum of the others, like a spreadsheet's "
        "row of totals. Drop it, as with .iloc[:-1].",
        DataWarning,
    )

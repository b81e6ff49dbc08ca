"""Build a design from arrays, without copying them where that can be avoided."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._messages import choose
from penreg._typing import Exog
from penreg.design import response, scanning
from penreg.design import rows as per_row
from penreg.design.encoder import Encoder
from penreg.design.response import Reading
from penreg.design.result import Design
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import is_missing, read
from penreg.design.tables.table import Table, is_frame


class _OwnTerms(Mapping[str, Sequence[int]]):
    """One term for each column, indexed only when somebody asks."""

    def __init__(self, names: list[str]) -> None:
        self._names = names

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self._names)}

    def __getitem__(self, name: str) -> Sequence[int]:
        return [self._position[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def from_arrays(
    endog: Any,
    exog: Any,
    *,
    rows: dict[str, Any],
    reading: Reading = Reading(),
    missing: str = "drop",
) -> Design:
    """Check a response and a matrix, and drop their incomplete and weightless rows.

    Parameters
    ----------
    endog : array_like
        The response, or the stop time of survival data.
    exog : array_like or frame
        The columns. No intercept is added.
    rows : dict
        Per-row arguments such as "offset" and "cluster", as vectors. None means not given.
    reading : Reading
        The kind of response.
    missing : {"drop", "raise"}
        What to do with incomplete rows.

    Returns
    -------
    Design
        Its `exog` is the caller's array if that is contiguous float64 and loses no row.
        Sparse input gives a sparse copy.
    """
    missing = choose("missing", missing, ("drop", "raise"))
    matrix, table = _read_exog(exog)
    index = next((v.index for v in (exog, endog) if isinstance(v, pd.Series | pd.DataFrame)), None)
    selection = everything = Selection(matrix.shape[0], index)
    outcome, response_name = _read_endog(endog, selection)
    values = {name: _read_vector(name, v, selection) for name, v in per_row.given(rows).items()}
    n_weightless = n_missing = 0
    sources = {"The response": outcome, **values}
    if values and (zero := per_row.weightless(values, selection)).any():
        selection, n_weightless = selection.narrow(~zero), int(zero.sum())
    gaps = {what: selection.take(is_missing(value)) for what, value in sources.items()}
    finite = scanning.all_finite(matrix)
    names = None if table is None else table.names
    if not finite:
        labels = names or _default_names(matrix.shape[1], scanning.find_constant(matrix))
        gaps |= scanning.gaps_by_column(matrix, labels, selection)
    if any(map(np.count_nonzero, gaps.values())):
        selection = selection.narrow(per_row.complete_rows(gaps, selection, missing))
    if selection is not everything:
        n_missing = len(everything) - n_weightless - len(selection)
        matrix = matrix[selection.positions]
    intercept = scanning.find_constant(matrix) if reading.has_intercept else None
    names = list(names or _default_names(matrix.shape[1], intercept))
    if not finite:
        scanning.check_finite(matrix, names, selection)
    parts = {name: [selection.take(value)] for name, value in values.items()}
    y, levels, success, kept, strata = response.read(
        selection.take(outcome), response_name, parts, selection, reading
    )
    if table is not None:
        table.restrict(selection)
    encoder = Encoder(
        names=names,
        named=table is not None,
        constant=None if intercept is None else [intercept, float(matrix[0, intercept])],
        vectors=list(values),
        strata_labels=[] if reading.kind == "matched" else strata,
        response_levels=levels,
        causes=reading.causes,
    )
    return Design(
        matrix, names, _OwnTerms(names), intercept, y, response_name, success, kept, strata,
        table is not None or index is not None, n_missing, n_weightless, None, encoder,
        selection, table, per_row.count_gaps(gaps),
    )  # fmt: skip


def _read_exog(exog: Any) -> tuple[Exog, Table | None]:
    if isinstance(exog, pd.Series):
        exog = exog.to_frame("x1" if exog.name is None else exog.name)
    if not is_frame(exog):
        matrix, table = scanning.from_array(exog), None
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    else:
        table = Table(exog)
        matrix = scanning.from_table(table)
    if 0 in matrix.shape:
        raise ValueError(f"exog has shape {matrix.shape}, so there is nothing to fit.")
    if sparse.issparse(matrix):
        return matrix, table
    flags = matrix.flags
    return matrix if flags.c_contiguous or flags.f_contiguous else matrix.copy("K"), table


def _read_endog(endog: Any, selection: Selection) -> tuple[Any, str]:
    if isinstance(endog, str):
        raise TypeError(f"endog is the text {endog!r}. For a formula, call from_formula().")
    if isinstance(endog, np.ndarray) and endog.dtype.names:
        raise ValueError(
            f"endog is a structured array with the fields {endog.dtype.names}. Pass the response "
            "or time as endog, and any event indicator as status=."
        )
    columns = getattr(endog, "columns", [getattr(endog, "name", None)])
    name = " + ".join("y" if column in (None, "") else str(column) for column in columns)
    return read(selection.align("endog", endog), "The response"), name


def _read_vector(name: str, value: Any, selection: Selection) -> Any:
    if isinstance(value, str):
        raise ValueError(
            f"{name}={value!r} names a column, which needs from_formula(). With arrays, pass the "
            "values themselves."
        )
    return per_row.read_argument(name, selection.align(name, value))


@lru_cache(maxsize=4)
def _default_names(width: int, intercept: int | None) -> tuple[str, ...]:
    names = [f"x{number}" for number in range(1, width + (intercept is None))]
    if intercept is not None:
        names.insert(intercept, "const")
    return tuple(names)

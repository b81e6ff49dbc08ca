"""Build the training design's columns from new data."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from penreg._messages import listing
from penreg._typing import Array, Exog
from penreg.design import rows as per_row
from penreg.design import scanning
from penreg.design.formula.column_types import ColumnType
from penreg.design.formula.expressions import Evaluation, Expression
from penreg.design.formula.filling import fill
from penreg.design.formula.layout import Block
from penreg.design.response import cause_codes
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import (
    Labels,
    Value,
    as_labels,
    as_numbers,
    is_missing,
    read,
    training_codes,
)
from penreg.design.tables.table import Table, is_frame


@dataclass(frozen=True, eq=False)
class NewData:
    """New rows, coded like the training rows.

    Attributes
    ----------
    exog : ndarray or sparse array
        The columns asked for. A row that lacks a value they need has NaN.
    rows : dict
        The per-row values asked for: NaN where missing, and -1 for a missing stratum.
    index : pandas.Index or None
        The labels of the rows, if they had any.
    """

    exog: Exog
    rows: dict[str, Array]
    index: pd.Index | None


@dataclass
class Factor:
    """An expression, with its training levels, or else its number of columns."""

    expression: Expression
    levels: list[Any] | None
    width: int

    @classmethod
    def of(cls, expression: Expression, value: Value | None) -> "Factor":
        """Describe a factor by its training value; None stands for a numeric column."""
        if isinstance(value, Labels):
            return cls(expression, value.levels, 1)
        return cls(expression, None, 1 if value is None or value.ndim == 1 else value.shape[1])

    def evaluate(self, table: Table, types: Mapping[str, ColumnType]) -> Array:
        """Return numbers, or training codes with -1 for missing."""
        what = self.expression.what
        value = _evaluate(self.expression, table, types, self.levels is not None, self.width)
        if self.levels is None:
            return as_numbers(value, what)
        return training_codes(as_labels(value, what), self.levels, what)


@dataclass(eq=False, repr=False)
class Encoder:
    """What is needed to code new data, and no row of the training data."""

    names: list[str]
    # Arrays: whether the columns came with names, and the intercept's column and value.
    named: bool = True
    constant: list[Any] | None = None
    # Formulas: see `Layout`. Arrays have no sources.
    sources: list[str | None] | None = None
    blocks: list[Block] = field(default_factory=list)
    factors: dict[str, Factor] = field(default_factory=dict)
    # The expressions behind the response and per-row values; a named column comes first.
    per_row: dict[str, list[Expression]] = field(default_factory=dict)
    # The per-row arguments of the fit, and those of them that were vectors.
    arguments: list[str] = field(default_factory=list)
    vectors: list[str] = field(default_factory=list)
    strata_labels: list[Any] = field(default_factory=list)
    # The training type of each column that code reads. Fits saved in format 1 have none.
    column_types: dict[str, ColumnType] = field(default_factory=dict)
    response_levels: list[Any] | None = None
    causes: tuple[Any, Any] | None = None

    def encode(
        self, data: Any, columns: Sequence[int], *, rows: dict[str, Any], needs: Sequence[str]
    ) -> NewData:
        """Compute some of the design's columns for new rows.

        Parameters
        ----------
        data : frame, dict or array_like
            The new rows. Only the variables behind `columns` and `needs` must be there.
        columns : sequence of int
            Positions in the training design.
        rows : dict
            Explicit per-row values: column names, Series or vectors. None means not given.
        needs : sequence of str
            Which of "offset", "exposure" and "strata" to return.

        Returns
        -------
        NewData
            One row for each row of `data`.
        """
        wanted = np.arange(len(self.names))[np.asarray(columns, dtype=np.intp)].tolist()
        table: Table | None
        if self.sources is None:
            exog, table, selection = self._from_arrays(data, wanted)
        else:
            table = Table(data)
            exog, selection = self._from_formula(table, wanted, self.sources), table.selection
        if not scanning.all_finite(exog):
            scanning.check_finite(exog, [self.names[j] for j in wanted], selection, gaps=True)
            exog = _blanked(exog, np.isnan(exog.sum(axis=1)))
        explicit = per_row.given(rows)
        for name in explicit:
            if name not in (*needs, *self.per_row, *self.vectors):
                raise ValueError(f"The model was fitted without {name}. Leave out {name}=.")
        values = {name: self._per_row(name, explicit.get(name), table, selection) for name in needs}
        return NewData(exog, values, selection.source_index)

    def observe(
        self,
        data: Any,
        columns: Sequence[int],
        endog: Any,
        rows: dict[str, Any],
        needs: Sequence[str],
    ) -> NewData:
        """Do `encode`, and add the response with its status, entry and any weights to the rows."""
        status = "event" if self.causes else "status"
        roles = {"status": status, "groups": "strata"}
        given = per_row.given({roles.get(name, name): value for name, value in rows.items()})
        new = self.encode(
            data, columns, rows={k: given[k] for k in given if k in needs}, needs=needs
        )
        table = Table(data) if is_frame(data) or self.sources is not None else None
        selection, found = Selection(new.exog.shape[0], new.index), dict(new.rows)
        for name in (status, "entry", *per_row.WEIGHTS):
            columns_read = [c for e in self.per_row.get(name, []) for c in e.columns]
            if name in per_row.WEIGHTS:
                wanted = (
                    table is not None and columns_read and all(c in table for c in columns_read)
                )
            else:
                wanted = bool(columns_read) or name in self.vectors
            if wanted or name in given:
                found[name] = self._per_row(name, given.get(name), table, selection)
        if endog is not None:
            parts = [read(selection.align("endog", endog), "endog")]
        elif table is not None and "response" in self.per_row:
            labels = self.response_levels is not None
            parts = [
                _evaluate(e, table, self.column_types, labels, None)
                for e in self.per_row["response"]
            ]
        else:
            raise ValueError(
                "The fit cannot read the new rows' response itself. Pass it as endog=."
            )
        if self.response_levels is not None:
            codes = training_codes(
                as_labels(parts[0], "The response"), self.response_levels, "The response"
            )
            parts = [np.where(codes < 0, np.nan, codes)]
        y = np.column_stack([as_numbers(part, "The response") for part in parts])
        return NewData(new.exog, found | {"response": y[:, 0] if y.shape[1] == 1 else y}, new.index)

    def _from_formula(self, table: Table, wanted: list[int], sources: list[str | None]) -> Exog:
        incomplete = np.zeros(len(table), dtype=bool)

        def operand(key: str) -> Array:
            value = self.factors[key].evaluate(table, self.column_types)
            gaps = is_missing(value) if self.factors[key].levels is None else value < 0
            incomplete[gaps] = True
            return value

        return _blanked(fill(table, wanted, sources, self.blocks, operand), incomplete)

    def _from_arrays(self, data: Any, wanted: list[int]) -> tuple[Exog, Table | None, Selection]:
        width = len(self.names)
        if isinstance(data, pd.Series) and self.named and width > 1:
            data = data.to_frame().T
        if sparse.issparse(data) and data.ndim == 1 and width > 1:
            data = data.reshape(1, -1)
        table = Table(data) if is_frame(data) else None
        if table is not None and self.named:
            sources: list[str | None] = list(self.names)
            # add_constant() skips a single row, in which every column looks constant.
            column, value = self.constant or (0, None)
            if value is not None and self.names[column] not in table:
                sources[column] = None
            ones = [Block(column, ["constant"], [1], [None])]
            exog = fill(table, wanted, sources, ones, lambda key: np.full(len(table), value))
            return exog, table, table.selection
        matrix = scanning.from_array(data) if table is None else scanning.from_table(table)
        if matrix.ndim == 1:
            matrix = matrix[:, None] if width == 1 else matrix[None, :]
        if matrix.shape[1] != width:
            raise ValueError(
                f"The new data have {matrix.shape[1]:,} columns, but the model has {width:,}: "
                f"{listing(self.names)}. Pass them all, in that order, with any constant column."
            )
        index = data.index if isinstance(data, pd.Series) and width == 1 else None
        selection = Selection(matrix.shape[0], index) if table is None else table.selection
        return matrix[:, wanted], table, selection

    def _per_row(self, name: str, value: Any, table: Table | None, selection: Selection) -> Array:
        expressions = self.per_row.get(name, [])
        parts: list[Any] = []
        if value is not None:
            parts.append(_explicit(name, value, table, selection))
            # It stands in for the fit's argument, to which the formula's offset() was added.
            added = name == "offset" and name in self.arguments
            expressions = expressions[name not in self.vectors :] if added else []
        elif name in self.vectors or not expressions:
            raise ValueError(
                f"The model was fitted with {name}, so prediction needs it for the new rows too. "
                f"Pass {name}=."
            )
        for expression in expressions:
            assert table is not None  # Only formulas have expressions.
            if absent := [column for column in expression.columns if column not in table]:
                raise ValueError(
                    f"Prediction needs the {name} of the new rows: add its column, or pass "
                    f"{name}=. {table.not_found(absent[0])}"
                )
            found = _evaluate(expression, table, self.column_types, name in per_row.LABELS, 1)
            parts.append(per_row.read_argument(name, found, expression.what))
        if self.causes and name == "event":
            return cause_codes(parts[0], *self.causes)
        if (
            name == "strata" and not self.strata_labels
        ):  # matched sets, of which new data have others
            return per_row.combine(parts).codes
        if name in per_row.LABELS:
            return training_codes(per_row.combine(parts), self.strata_labels, name)
        total = np.sum(parts, axis=0)
        per_row.check_argument(name, total, selection, gaps=True)
        return total

    def state(self) -> dict[str, Any]:
        """Describe the encoder for storage.

        Returns
        -------
        dict
            Built-in types and numeric arrays only.
        """
        factors = {
            key: vars(factor) | {"expression": factor.expression.state()}
            for key, factor in self.factors.items()
        }
        state = vars(self) | {
            "blocks": [vars(block) for block in self.blocks],
            "factors": factors,
            "per_row": {name: [e.state() for e in group] for name, group in self.per_row.items()},
        }
        return copy.deepcopy(state)

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> "Encoder":
        """Rebuild an encoder. Nothing is imported or evaluated until it encodes.

        Parameters
        ----------
        state : Mapping
            From `state`.

        Returns
        -------
        Encoder
            It codes new data as the original did.
        """
        factors = {
            key: Factor(Expression(**saved["expression"]), saved["levels"], saved["width"])
            for key, saved in state["factors"].items()
        }
        rebuilt = {
            "blocks": [Block(**saved) for saved in state["blocks"]],
            "factors": factors,
            "per_row": {k: [Expression(**e) for e in v] for k, v in state["per_row"].items()},
        }
        return cls(**{**state, **rebuilt})

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).from_state, (self.state(),)

    # Copies must keep the user's functions, which the state cannot hold. Nothing ever changes.
    def __copy__(self) -> "Encoder":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Encoder":
        return self


def _blanked(exog: Exog, rows: Array) -> Exog:
    """Make the marked rows missing."""
    if not sparse.issparse(exog):
        exog[rows] = np.nan
    elif rows.any() and exog.shape[1]:
        at = rows.nonzero()[0], np.zeros(np.count_nonzero(rows), int)
        exog = exog + sparse.csc_array((np.full(len(at[0]), np.nan), at), exog.shape)
    return exog


def _explicit(name: str, value: Any, table: Table | None, selection: Selection) -> Value:
    """Read a per-row value given at prediction: a column, a vector, or one value for all rows."""
    if isinstance(value, str) and table is not None and (value in table or name != "strata"):
        value = table.column(value)
    elif pd.api.types.is_scalar(value):
        value = pd.Series([value] * len(selection))
    elif name == "strata" and isinstance(value, list) and len(value) == len(selection):
        value = pd.Series(value)  # Tuples of several strata columns must stay whole.
    else:
        value = selection.align(name, value)
    return per_row.read_argument(name, value)


def _evaluate(
    expression: Expression,
    table: Table,
    types: Mapping[str, ColumnType],
    labels: bool,
    width: int | None,
) -> Value:
    """Evaluate on new rows, leaving a gap wherever an input has one. None is any `width`."""
    evaluation = Evaluation(expression, table, types)
    complete = ~evaluation.incomplete()
    codes = np.full(len(table), -1, dtype=np.int64)
    numbers = np.full((len(table), width) if width and width > 1 else len(table), np.nan)
    if not complete.any():
        return Labels(codes, [], "declared") if labels else numbers
    if expression.stateful:  # Splines refuse gaps.
        value = evaluation.value(np.flatnonzero(complete), labels=labels)
    else:
        value = evaluation.value(labels=labels)[complete]
    if labels:
        found = as_labels(value, expression.what)
        codes[complete] = found.codes
        return Labels(codes, found.levels, "declared")
    value = as_numbers(value, expression.what)
    if width is None:
        numbers = np.full((len(table), *value.shape[1:]), np.nan)
    if value.shape[1:] != numbers.shape[1:]:
        raise ValueError(
            f"{expression.what} had {width} column(s) in training, but now has shape {value.shape}."
        )
    gaps = expression.bare or expression.opaque
    per_row.check_finite(expression.what, value, table.selection.narrow(complete), gaps=gaps)
    numbers[complete] = value
    return numbers

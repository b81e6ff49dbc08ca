"""The variables behind a design's columns, which effects change one at a time."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from penreg._typing import Array, Exog
from penreg.design import stored
from penreg.design.encoder import Encoder, Factor
from penreg.design.tables.columns import Labels, UnreadableError, as_numbers
from penreg.design.tables.table import Table

#: Numbers, or a pandas.Categorical.
Values = Any


def snapshot(table: Table, factors: Iterable[Factor], copied: set[str | None]) -> dict[str, Any]:
    """Copy the columns that factors read, unless the design has them as they are."""
    found: dict[str, Any] = {}
    for factor in factors:
        for name in set(factor.expression.columns) - copied - found.keys():
            with contextlib.suppress(UnreadableError):
                value = table.read(name)
                if isinstance(value, Labels) and factor.expression.bare and not factor.levels:
                    value = as_numbers(value, name)
                if isinstance(value, Labels):
                    codes = value.codes.astype(np.min_scalar_type(-len(value.levels) - 1))
                    found[name] = {"values": codes, "levels": list(value.levels)}
                else:
                    found[name] = {"values": value.copy(), "levels": None}
    return dict(sorted(found.items()))


class Level(NamedTuple):
    """One level of a discrete variable, with a row that has it."""

    label: str
    #: The name of its contrast with the first level.
    contrast: str
    row: int


class Variables:
    """The variables that some columns of a design are made of."""

    def __init__(
        self, encoder: Encoder, exog: Exog, held: Mapping[str, Any], columns: Array
    ) -> None:
        """`held` is the `snapshot`. Without a formula, each column is its own variable."""
        self._encoder, self._columns = encoder, columns
        constant = encoder.constant[0] if encoder.constant else None
        sources = encoder.sources or encoder.names
        self._plain = {name: j for j, name in enumerate(sources) if name and j != constant}
        #: For each variable, the places among the columns that depend on it.
        self.places: dict[str, list[int]] = defaultdict(list)
        self._readers: dict[str, set[str | None]] = defaultdict(set)
        starts = [block.start for block in encoder.blocks]
        for place, column in enumerate(columns.tolist()):
            reads: list[tuple[str, str | None]] = []
            if (source := sources[column]) in self._plain:
                reads = [(str(source), None)]
            elif starts:
                keys = encoder.blocks[np.searchsorted(starts, column, "right") - 1].keys
                reads = [(name, key) for key in keys for name in self._read_by(key)]
            for name, key in reads:
                self.places[name] += [place] * (place not in self.places[name][-1:])
                self._readers[name].add(key)
        self._exog, self._held = exog, held
        if lacking := [name for name in self.places if name not in self._plain.keys() | held]:
            raise ValueError(
                f"Effects need the values of {lacking[0]!r}. A fit keeps those of numbers and "
                "labels, unless an earlier release saved it. Convert a date to numbers, and fit "
                "the model again."
            )

    def _read_by(self, key: str) -> list[str]:
        expression = self._encoder.factors[key].expression
        if expression.mixes_rows:
            raise ValueError(
                f"{expression.what} depends on other rows, so one row's value cannot be changed. "
                "Write center() or standardize(), or compute the column before fitting."
            )
        return expression.columns

    def values(self, name: str) -> Values:
        """Return a variable's value in each row."""
        if name in self._plain:
            return stored.column(self._exog, self._plain[name])
        values, levels = self._held[name]["values"], self._held[name]["levels"]
        return values if levels is None else pd.Categorical.from_codes(values, levels)

    def partners(self, name: str) -> list[str]:
        """Return the variables that share a column with this one."""
        own = set(self.places[name])
        return [
            other for other, at in self.places.items() if other != name and own.intersection(at)
        ]

    def has_steps(self, name: str) -> bool:
        """Whether a variable enters some column through a factor's levels."""
        return any(key and self._encoder.factors[key].levels for key in self._readers[name])

    def levels(self, name: str) -> list[Level] | None:
        """Return the levels of a variable that is labels, or enters as one factor; else None."""
        key, *others = self._readers[name]
        factor, values = self._encoder.factors.get(key or ""), self.values(name)
        if factor and factor.levels and not others and factor.expression.columns == [name]:
            codes = factor.evaluate(Table({name: values}), self._encoder.column_types)
            labels, name = factor.levels, str(key)
        elif isinstance(values, pd.Categorical):
            codes, labels = values.codes, values.categories.tolist()
        else:
            return None
        present = zip(*np.unique(codes, return_index=True), strict=True)
        return [
            Level(str(labels[c]), f"{name}[T.{labels[c]}]", row) for c, row in present if c >= 0
        ]

    def encode(self, frame: Mapping[str, Values], places: list[int] | slice, n_rows: int) -> Exog:
        """Return some of the columns, for other values of the variables."""
        encoder, columns = self._encoder, self._columns[places].tolist()
        if encoder.sources is not None:
            data = frame or pd.DataFrame(index=range(n_rows))
            return encoder.encode(data, columns, rows={}, needs=()).exog
        level = np.full(n_rows, encoder.constant[1] if encoder.constant else 0.0)
        return np.array([frame.get(encoder.names[j], level) for j in columns]).reshape(-1, n_rows).T

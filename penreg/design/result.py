"""What a model gets from a formula or from arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np
import pandas as pd

from penreg._messages import listing, suggestion
from penreg._typing import Array, Exog
from penreg.design.encoder import Encoder
from penreg.design.rows import combine, read_argument
from penreg.design.tables.alignment import Selection
from penreg.design.tables.columns import as_labels
from penreg.design.tables.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """The checked arrays of one model, after rows were dropped.

    Attributes
    ----------
    exog : ndarray or CSC array
        Finite, contiguous floats, with the intercept's column. May be the caller's own array.
    names : list of str
        The unique name of each column.
    terms : Mapping
        The columns of each term.
    intercept : int or None
        The column of the intercept.
    response : ndarray
        One column, or successes and failures; the stop time of survival data.
    response_name : str
        Its name.
    success : str or None
        The level coded 1, if the response had levels; of survival data, what makes an event.
    rows : dict
        The per-row arguments that were given. Labels are codes from 0, in sorted order.
    strata_labels : list
        The label of each stratum's code.
    labelled : bool
        Whether the input had names.
    n_missing, n_weightless : int
        How many rows were dropped as incomplete, and for weight 0.
    formula : str or None
        The formula as given.
    encoder : Encoder
        Builds the same columns from new data.
    gaps : dict
        The number of missing values in each column or term that has any.
    variables : dict
        The `variables.snapshot` of what a formula's terms read.
    copies : int
        The number of completed frames that stand one below the other.
    """

    exog: Exog
    names: list[str]
    terms: Mapping[str, Sequence[int]]
    intercept: int | None
    response: Array
    response_name: str
    success: str | None
    rows: dict[str, Array]
    strata_labels: list[Any]
    labelled: bool
    n_missing: int
    n_weightless: int
    formula: str | None
    encoder: Encoder
    _selection: Selection
    _table: Table | None = field(default=None)
    gaps: dict[str, int] = field(default_factory=dict)
    variables: dict[str, Any] = field(default_factory=dict)
    copies: int = 1

    @cached_property
    def index(self) -> pd.Index:
        """Labels of the rows kept, or their positions if the input had no labels."""
        return self._selection.index

    def columns_named(self, argument: str, names: Any) -> Iterator[list[int]]:
        """Yield the columns of a term or column, or of each of several."""
        places = {name: j for j, name in enumerate(self.names)}
        for name in (
            names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        ):
            name = str(name) if isinstance(name, Integral) else name
            if not (isinstance(name, str) and (name in self.terms or name in places)):
                known = list(dict.fromkeys([*self.terms, *self.names]))
                alike = [k for k in known if k.replace(" ", "") == str(name).replace(" ", "")]
                if len(alike) != 1 or "(" not in alike[0]:  # code may be spaced another way
                    raise ValueError(
                        f"{argument} names {name!r}, which is no term or column of the model."
                        f"{suggestion(name, known)} The names are {listing(known, 12)}."
                    )
                name = alike[0]
            yield list(self.terms[name]) if name in self.terms else [places[name]]

    def without(self, weightless: Array) -> "Design":
        """Drop the marked rows, and count them as rows of weight 0."""
        keep = ~weightless
        selection = self._selection.narrow(keep)
        if self._table is not None:
            self._table.restrict(selection)
        return replace(
            self,
            exog=self.exog[keep],
            response=self.response[keep],
            rows={name: values[keep] for name, values in self.rows.items()},
            n_weightless=self.n_weightless + int(weightless.sum()),
            _selection=selection,
            variables={k: v | {"values": v["values"][keep]} for k, v in self.variables.items()},
        )

    def sampling_weights(self, sizes: Array | None = None) -> Array | None:
        """Return the sampling weights, with mean 1 over observations: `sizes` to a row."""
        weights = self.rows.get("weights")
        return None if weights is None else weights / np.average(weights, weights=sizes)

    def show(self, mask: Array) -> str:
        """Name a few of the marked rows, for a message."""
        return self._selection.show(mask)

    def align(self, name: str, value: Any) -> Array:
        """Read labels that arrive after the design was built, such as groups or folds.

        Parameters
        ----------
        name : str
            What to call the argument in a message.
        value : str, Series or vector
            A column's name, a Series to align by index, or one label for each row given or kept.

        Returns
        -------
        ndarray
            For each row kept, a code from 0, in the sorted order of the labels.
        """
        if self.copies > 1 and not isinstance(value, str) and len(value) < self._selection.total:
            whole, n = self._selection, self._selection.total // self.copies
            index = cast(pd.Index, whole.source_index)[:n].droplevel()
            first = Selection(
                n, index, whole.take(np.arange(whole.total))[: len(self.index) // self.copies]
            )
            values = pd.Series(np.tile(first.align(name, value), self.copies))
        elif not isinstance(value, str):
            values = self._selection.align(name, value)
        elif self._table is None:
            raise ValueError(
                f"{name}={value!r} names a column, but there is no frame. Pass a vector."
            )
        else:
            values = self._table.column(value)
        labels = as_labels(read_argument("cluster", values, name), name)
        if (gaps := labels.codes < 0).any():
            raise ValueError(
                f"{name} is missing in {self._selection.show(gaps)}, which the model uses. "
                "Give every row a label, or drop those rows before building the model."
            )
        return combine([labels]).codes

"""Passes over a Dask frame, each of which returns sums only."""

import operator
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from penreg._extras import require
from penreg._parallel import counter, stop_if_cancelled
from penreg._typing import Array
from penreg.design.tables.alignment import library
from penreg.exceptions import DataWarning

_FAN = 8  # results that one task adds up
_MOST_BUCKETS = 32
_COMBINE: dict[Any, Callable[[Any, Any], Any]] = {"low": np.minimum, "high": np.maximum}


def is_partitioned(data: Any) -> bool:
    """Say whether `data` is a Dask frame."""
    return library(data) in ("dask", "dask_expr") and hasattr(data, "columns")


def added(one: Any, other: Any) -> Any:
    """Add two results. Dicts go by key, where "low" and "high" keep extremes; None is nothing."""
    if one is None or other is None:
        return other if one is None else one
    if not isinstance(one, dict):
        return one + other
    shared = {k: _COMBINE.get(k, added)(one[k], other[k]) for k in one.keys() & other.keys()}
    return one | other | shared


def keys_of(labels: pd.Series) -> tuple[Array, Array]:
    """Return a number for each label, which no partition's dtype changes; and mark the gaps."""
    codes, distinct = pd.factorize(labels)
    distinct = np.asarray(distinct)
    if distinct.dtype.kind == "f" and not (distinct % 1).any():
        distinct = distinct.astype(np.int64)
    if distinct.dtype.kind in "iub":
        return np.append(pd.util.hash_array(distinct.astype(np.int64)), np.uint64(0))[
            codes
        ], codes < 0
    texts = pd.Series(distinct, dtype=object).astype(str).str.strip().to_numpy(object)
    return np.append(pd.util.hash_array(texts), np.uint64(0))[codes], np.append(texts == "", True)[
        codes
    ]


def by_key(keys: Array, values: Array) -> tuple[Array, Array]:
    """Add up the columns of `values` that have one key."""
    distinct, place = np.unique(keys, return_inverse=True)
    return distinct, np.reshape(
        [np.bincount(place, row) for row in values], (len(values), len(distinct))
    )


def _fold(add: Callable[[Any, Any], Any], *results: Any) -> Any:
    return reduce(add, results)


def _dealt(work: Callable[..., Any], count: int, frame: pd.DataFrame, number: int) -> list[Any]:
    """Return a partition's sums, and then its values by key in so many buckets."""
    sums, tables = work(frame, number)
    if not tables:
        return [sums, *[None] * count]
    keys, values = by_key(*(np.hstack(part) for part in zip(*tables, strict=True)))
    return [sums, *((keys[own], values[:, own]) for own in keys % count == np.c_[:count])]


def _finished(finish: Callable[[Array, Array], Any], *tables: Any) -> Any:
    held = [table for table in tables if table is not None and len(table[0])]
    return finish(*by_key(*(np.hstack(part) for part in zip(*held, strict=True)))) if held else None


class Passes:
    """The partitions of a frame. Dask schedules the work, on its default scheduler."""

    def __init__(self, frame: Any, columns: list[str]) -> None:
        self._dask, self._columns = require("dask", "dask"), list[str]()
        self.read(frame, columns)
        #: The number of passes so far.
        self.count = 0
        self._bar: Any = None

    def read(self, frame: Any, columns: list[str]) -> None:
        """Read these columns too. The others stay on the disk."""
        self._columns = list(dict.fromkeys(self._columns + columns))
        self._parts = frame[self._columns].to_delayed()

    def __len__(self) -> int:
        return len(self._parts)

    @contextmanager
    def counted(self, progress: bool | None) -> Iterator[None]:
        """Show a bar that counts the passes."""
        if self._bar is not None:  # the work around this has its own
            yield
            return
        with counter("passes over the data", "pass", progress) as self._bar:
            try:
                yield
            finally:
                self._bar = None

    def _task(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._dask.delayed(function, pure=False)(*arguments)

    def _tree(self, tasks: Sequence[Any], add: Callable[[Any, Any], Any]) -> Any:
        while len(tasks) > 1:
            runs = (tasks[start : start + _FAN] for start in range(0, len(tasks), _FAN))
            tasks = [self._task(partial(_fold, add), *run) for run in runs]
        return tasks[0]

    def _each(self, work: Callable[[pd.DataFrame, int], Any]) -> list[Any]:
        shared = self._dask.delayed(work, pure=False, traverse=False)  # so that it is sent once
        return [self._task(operator.call, shared, part, k) for k, part in enumerate(self._parts)]

    def _compute(self, *tasks: Any) -> Any:
        stop_if_cancelled()
        with warnings.catch_warnings():  # each partition would repeat what the design has said
            warnings.simplefilter("ignore", DataWarning)
            found = self._dask.compute(*tasks)
        self.count += 1
        if self._bar is not None:
            self._bar.update()
        return found

    def total(self, work: Callable[[pd.DataFrame, int], Any]) -> Any:
        """Add up `work(partition, its number)`."""
        return self._compute(self._tree(self._each(work), added))[0]

    def total_by_key(
        self,
        work: Callable[[pd.DataFrame, int], tuple[Any, list[tuple[Array, Array]]]],
        finish: Callable[[Array, Array], Any],
        add: Callable[[Any, Any], Any] = added,
    ) -> tuple[Any, Any]:
        """Add up the first results of `work`; and `finish` of its tables, once added up by key.

        A key may occur in any partition, and there may be too many for one process. So they are
        dealt into buckets, each of which is finished by itself.
        """
        count = min(-(-len(self) // 4), _MOST_BUCKETS)
        dealt = self._each(partial(_dealt, work, count))
        buckets = [
            self._task(partial(_finished, finish), *(part[1 + k] for part in dealt))
            for k in range(count)
        ]
        return self._compute(
            self._tree([part[0] for part in dealt], add), self._tree(buckets, added)
        )

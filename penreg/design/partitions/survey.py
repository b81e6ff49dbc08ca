"""Learn a formula's design from one pass over a Dask frame.

Each partition sends a sample, and the few *witness* rows that hold its levels and extremes. The
ordinary code makes a design of those. Means are learnt from sums, and put in afterwards.
"""

import io
import pickle
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from patsy.util import no_pickling

from penreg._extras import require
from penreg._messages import choose, listing
from penreg._typing import Array
from penreg.design import rows as per_row
from penreg.design.encoder import Encoder, NewData
from penreg.design.formula import parser
from penreg.design.formula.expressions import Expression, bind
from penreg.design.formula.specification import Specification
from penreg.design.formula.transforms import Standardize
from penreg.design.frames import from_formula
from penreg.design.partitions.passes import Passes, added
from penreg.design.partitions.sieve import NEEDS_ALL_ROWS, Sieve, trial
from penreg.design.response import Reading
from penreg.design.result import Design
from penreg.design.tables.alignment import library
from penreg.design.tables.columns import Labels, as_numbers
from penreg.design.tables.table import Table

_SAMPLE, _LEAST = 5000, 10  # rows in all, and from one partition
_CELLS = 1_500_000  # of the design, encoded at a time


@dataclass(eq=False)
class Survey:
    """A Dask frame, with what the first pass has learnt."""

    frame: Any
    passes: Passes
    sieve: Sieve
    #: Of the sample and the witnesses, but with the whole frame's counts of dropped rows.
    design: Design
    #: Those rows.
    sample: pd.DataFrame
    #: The rows used in each partition; the observations; the clusters; and the mean sampling
    #: weight of an observation, and of a trial.
    sizes: Array
    nobs: float
    n_clusters: int | None
    mean_weights: tuple[float, float]


def survey(
    formula: str,
    data: Any,
    *,
    subset: Any,
    rows: dict[str, Any],
    reading: Reading,
    missing: str,
    namespace: Mapping[str, Any],
) -> Survey:
    """Read a Dask frame once. The arguments are those of `from_formula`."""
    missing = choose("missing", missing, ("drop", "raise"))
    data, arguments = _with_columns(data, per_row.given(rows))
    sieve = _sieve(formula, data, subset, arguments, reading, namespace)
    passes = Passes(data, sieve.columns)
    work = partial(_inspect, sieve, max(_SAMPLE // len(passes), _LEAST))
    with passes.counted(None):
        found, n_clusters = passes.total_by_key(
            work, lambda keys, _: len(keys), partial(_merged, sieve)
        )
    lacking = "; ".join(f"{name} lacks {count:,}" for name, count in found["gaps"].items())
    if "sample" not in found:
        raise ValueError(f"No row can be used. {lacking or 'Check the data and any subset'}.")
    if missing == "raise" and found["n_missing"]:
        raise ValueError(f"Values are missing: {lacking}. Fill them in, or pass missing='drop'.")
    sample = _typed(pd.concat([*found["sample"], *found["witnesses"]]), found["categories"])
    unread = [name for name in data.columns if name not in sample]  # so that `. - x` finds x
    sample = sample.assign(**dict.fromkeys(unread, 0.0))[list(data.columns)]
    design = from_formula(formula, sample, rows=arguments, reading=reading, namespace=namespace)
    _finish_learning(design.encoder, found["moments"])
    counts = {name: found[name] for name in ("n_missing", "n_weightless", "gaps")}
    sizes = np.array([found["sizes"][number] for number in range(len(passes))])
    weights = found["weights"][1] / found["weights"][0]
    return Survey(
        data,
        passes,
        sieve,
        replace(design, **counts),
        sample,
        sizes,
        float(found["weights"][0, 0]),
        n_clusters,
        tuple(weights),
    )


def _with_columns(data: Any, given: dict[str, Any]) -> tuple[Any, dict[str, str]]:
    """Return the frame with any Dask Series as columns, and the arguments as their names."""
    names = {}
    for name, value in given.items():
        if library(value) in ("dask", "dask_expr") and value.ndim == 1:
            same = value.name in data.columns and value._name == data[value.name]._name
            data, value = (
                (data, value.name) if same else (data.assign(**{f"({name})": value}), f"({name})")
            )
        if not isinstance(value, str):
            raise ValueError(f"With a Dask frame, {name} must be a column's name or a Dask Series.")
        names[name] = value
    return data, names


def _sieve(
    formula: str,
    data: Any,
    subset: Any,
    arguments: dict[str, str],
    reading: Reading,
    namespace: Mapping[str, Any],
) -> Sieve:
    """Read the formula, and refuse before any pass what partitions cannot do."""
    table = Table(data._meta)
    spec = Specification(parser.split(formula), table, namespace, arguments, reading)
    if not isinstance(subset, str | None):
        raise ValueError(
            "With a Dask frame, subset is a condition such as 'age > 30'. Or filter it."
        )
    if "cluster2" in spec.per_row or not all(e.bare for e in spec.per_row.get("cluster", ())):
        raise ValueError("With a Dask frame, the clusters are one column. Name it in cluster=.")
    roles = [] if subset is None else [(bind(subset, table, namespace), "subset")]
    roles += [(e, "response") for e in spec.response]
    roles += [(e, name) for name, group in spec.per_row.items() for e in group]
    roles += [(spec.expressions.get(k) or Expression(k, [k], bare=True), "term") for k in spec.keys]
    for expression, _ in roles:
        try:
            if expression.learnt:
                trial(expression, Table(data._meta_nonempty))
        except ValueError as error:  # other errors may come of those made-up rows
            if NEEDS_ALL_ROWS in str(error):
                raise
    return Sieve(roles)


def _inspect(sieve: Sieve, quota: int, frame: pd.DataFrame, number: int) -> tuple[Any, list[Any]]:
    frame, found = sieve.sift(frame)
    found["sizes"], table, n = {number: len(frame)}, Table(frame), len(frame)
    if not n:
        return found, []
    declared = {name: t for name, t in frame.dtypes.items() if isinstance(t, pd.CategoricalDtype)}
    found["categories"] = {
        k: {(tuple(t.categories), bool(t.ordered)): 1} for k, t in declared.items()
    }
    drawn = np.random.default_rng(number).choice(n, min(quota, -(-n // 5)), replace=False)
    plain = dict.fromkeys(declared, object)
    found["sample"] = [frame.iloc[drawn].astype(plain)]
    found["witnesses"] = [sieve.witnesses(frame).astype(plain)]
    freq, var, sampling = (
        np.prod([np.ones(n), *(as_numbers(v, name) for v in sieve.values(table, name))], axis=0)
        for name in per_row.WEIGHTS
    )
    parts = [v for v in sieve.values(table, "response") if not isinstance(v, Labels)]
    sizes = np.array([freq, freq * var * (sum(parts) if len(parts) == 2 else 1)])
    found["weights"] = np.array([sizes.sum(axis=1), sizes @ sampling])
    found["moments"] = dict(_moments(sieve, table, np.ones(n) if (freq % 1).any() else freq))
    clusters = sieve.clusters(table)
    return found, [] if clusters is None else [(clusters[0], np.empty((0, n)))]


def _moments(sieve: Sieve, table: Table, counts: Array) -> Iterator[tuple[str, list[Any]]]:
    """Yield for each centred term the count, the mean, the squares about it, and its options."""
    for expression, _ in sieve.roles:
        seen = trial(expression, table)[1] if expression.stateful else []
        if seen and issubclass(seen[0], Standardize):
            x = as_numbers(seen[1], expression.what)
            mean = counts @ x / counts.sum()
            yield expression.code, [(counts.sum(), mean, counts @ (x - mean) ** 2, *seen[2:])]


def _merged(sieve: Sieve, one: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    """Add two partitions' findings, and keep their witnesses few."""
    found = added(one, other)
    if len(held := found.get("witnesses", ())) > 1:
        found["witnesses"] = [pd.concat(held)]
        if len(found["witnesses"][0]) > _SAMPLE:
            typed = _typed(found["witnesses"][0], found["categories"])
            found["witnesses"] = [
                sieve.witnesses(typed).astype(dict.fromkeys(found["categories"], object))
            ]
    return found


def _typed(frame: pd.DataFrame, categories: dict[str, Any]) -> pd.DataFrame:
    """Give categoricals their levels: in the order that all partitions bear out, or else sorted."""
    types = {}
    for name, kinds in categories.items():
        longest, ordered = max(kinds, key=lambda kind: len(kind[0]))
        place = {level: number for number, level in enumerate(longest)}
        orders = ([place.get(level, np.nan) for level in own] for own, _ in kinds)
        if not all((np.diff([-1, *order]) > 0).all() for order in orders):
            every = {level for own, _ in kinds for level in own}
            longest = tuple(sorted(every, key=lambda level: (isinstance(level, str), level)))
            if ordered:
                raise ValueError(
                    f"The partitions disagree on the order of {name!r}. Give it one, with "
                    f".cat.set_categories([...]); its levels are {listing(longest, 10)}."
                )
        types[name] = pd.CategoricalDtype(list(longest), ordered)
    return frame.astype(types)


def _finish_learning(encoder: Encoder, moments: dict[str, list[Any]]) -> None:
    terms = [factor.expression for factor in encoder.factors.values()]
    for expression in (*terms, *(e for group in encoder.per_row.values() for e in group)):
        if expression.mixes_rows:
            raise ValueError(
                f"{expression.what} depends on other rows, so each partition would give its own. "
                "Write center() or standardize(), or compute the column in Dask first."
            )
        if parts := moments.get(expression.code):
            counts, means, squares = (np.array(each) for each in [*zip(*parts, strict=True)][:3])
            mean, (options, named) = counts @ means / counts.sum(), parts[0][3:]
            squares = squares.sum(axis=0) + counts @ (means - mean) ** 2
            expression.relearn(counts.sum(), mean, squares, *options, **named)


class Reader:
    """Encodes a partition as the design's encoder does new rows. It travels to the workers."""

    def __init__(self, encoder: Encoder, needs: list[str], sieve: Sieve | None = None) -> None:
        # An encoder pickles without the user's functions, but its parts take them along.
        self._fields, self.needs, self.sieve = vars(encoder), needs, sieve

    def __getstate__(self) -> bytes:
        class Pickler(require("cloudpickle", "dask").Pickler):  # type: ignore[misc]
            def reducer_override(self, obj: Any) -> Any:
                # patsy bars pickles as they may not outlive its version. These are not kept.
                if getattr(type(obj), "__getstate__", None) is no_pickling:
                    return object.__new__, (type(obj),), vars(obj)
                return super().reducer_override(obj)

        Pickler(file := io.BytesIO()).dump(vars(self))
        return file.getvalue()

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    @property
    def encoder(self) -> Encoder:
        """The encoder."""
        return Encoder(**self._fields)

    @property
    def columns(self) -> set[str]:
        """The columns of a frame that may be read."""
        encoder = self.encoder
        groups = [[f.expression for f in encoder.factors.values()], *encoder.per_row.values()]
        read = {name for group in groups for expression in group for name in expression.columns}
        own = self.sieve.columns if self.sieve else ()
        return {*read, *own, *filter(None, encoder.sources or encoder.names)}

    def chunks(self, frame: pd.DataFrame, columns: Array) -> Iterator[tuple[pd.DataFrame, NewData]]:
        """Yield the rows used, a few at a time, with some columns and all per-row values."""
        frame = frame if self.sieve is None else self.sieve.sift(frame)[0]
        encoder, height = self.encoder, max(_CELLS // max(len(columns), 1), 20_000)
        for start in range(0, len(frame), height):
            rows = frame.iloc[start : start + height]
            yield rows, encoder.observe(rows, columns.tolist(), None, {}, self.needs)

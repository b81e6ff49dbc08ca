"""Which rows of a partition a formula uses, and which of them show what it must learn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from penreg._typing import Array
from penreg.design import rows as per_row
from penreg.design.formula.expressions import Evaluation, Expression
from penreg.design.formula.transforms import Standardize, transform_class
from penreg.design.partitions.passes import keys_of
from penreg.design.rlang import bases, factors
from penreg.design.tables.columns import Labels, Value, as_labels, as_numbers, is_missing, read
from penreg.design.tables.table import Table

MOST_LEVELS = 20_000
_FEW_LEVELS = 1000
#: Code sees each partition's columns as they are, and takes no label for a slip.
_AS_STORED = {"": {"kind": "other"}}
NEEDS_ALL_ROWS = "it learns from all rows at once, which a Dask frame does not allow"

#: For each transform that the extremes of its input can teach: whether these arguments let them.
_BY_EXTREMES: dict[Any, tuple[Callable[..., bool], str]] = {
    bases.Polynomial: (lambda degree=1, raw=False: raw, "Add raw=TRUE, on a column near zero"),
    bases.NaturalSpline: (lambda df=None, knots=None, *_, **__: knots is not None, "Give knots="),
    bases.BSpline: (lambda df=None, knots=None, *_, **__: df is None, "Give knots= in place of df"),
    bases.RestrictedSpline: (
        lambda parms=5: np.size(parms) > 1,
        "Give the knots, as in c(1, 2, 4)",
    ),
    factors.Cut: (lambda breaks, *_, **__: np.size(breaks) > 1, "Give the cut points"),
    **{
        transform_class(spline): (
            lambda df=None, knots=None, *rest, **named: df is None and "constraints" not in named,
            "Use ns(x, knots=c(...))",
        )
        for spline in (patsy.cr, patsy.cc)
    },
}


def _stand_in(seen: list[Any], slot: int, function: Any) -> Callable[..., Any]:
    """Return what takes a stateful transform's place, and notes its arguments in `seen`."""
    kind = transform_class(function)

    def apply(x: Any, *options: Any, **named: Any) -> Any:
        simple = issubclass(kind, Standardize | factors.Recoding)
        allows, remedy = _BY_EXTREMES.get(kind, (lambda *_, **__: simple, "Compute it as a column"))
        if slot or not allows(*options, **named):
            raise ValueError(f"{NEEDS_ALL_ROWS}. {'Compute it as a column' if slot else remedy}")
        seen.extend([kind, x, options, named])
        if kind is factors.Relevel:
            return as_labels(x, "The column")
        if not issubclass(kind, factors.Recoding):
            return as_numbers(x, "The column")
        own = kind()
        own.memorize_chunk(x, *options, **named)
        return own.transform(x, *options, **named)

    return apply


def trial(expression: Expression, table: Table, labels: bool = False) -> tuple[Value, list[Any]]:
    """Evaluate without learning. Also return any transform's class, input and arguments."""
    seen: list[Any] = []
    evaluation = Evaluation(expression, table, _AS_STORED)
    return evaluation.value(labels=labels, transform=partial(_stand_in, seen)), seen


@dataclass(eq=False)
class Sieve:
    """What a formula reads, by role: "term", "response", "subset" or a per-row argument."""

    roles: list[tuple[Expression, str]]

    @property
    def columns(self) -> list[str]:
        """The columns of the frame that are read."""
        return list(dict.fromkeys(name for e, _ in self.roles for name in e.columns))

    def values(self, table: Table, role: str) -> list[Value]:
        """Evaluate the expressions of one role."""
        return [trial(e, table)[0] for e, own in self.roles if own == role]

    def clusters(self, table: Table) -> tuple[Array, Array] | None:
        """Return the `keys_of` the rows' clusters, if there are any."""
        found = next((e for e, role in self.roles if role == "cluster"), None)
        return None if found is None else keys_of(table.column(found.code))

    def sift(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, Any]]:
        """Return the rows that are used, and counts of the others."""
        table, gaps = Table(frame), dict[str, Array]()
        for condition in self.values(table, "subset"):
            if not (isinstance(condition, Labels) and condition.kind == "bool"):
                raise ValueError("subset must be True or False in each row, as 'x > 0' is.")
            lacking = Evaluation(self.roles[0][0], table, _AS_STORED).incomplete()
            table = Table(frame := frame[(condition.codes == 1) & ~lacking])
        weights = {n: as_numbers(v, n) for n in per_row.WEIGHTS for v in self.values(table, n)}
        zero = np.any(
            [own == 0 for own in weights.values()] or [np.zeros(len(frame), bool)], axis=0
        )
        table = Table(frame := frame[~zero]) if zero.any() else table
        for expression, role in self.roles if len(frame) else ():
            gaps |= {} if role == "subset" else self._gaps(expression, role, table)
        lost = np.any([np.zeros(len(frame), bool), *gaps.values()], axis=0)
        counts = {name: int(mask.sum()) for name, mask in gaps.items() if mask.any()}
        tally = {"n_missing": int(lost.sum()), "n_weightless": int(zero.sum()), "gaps": counts}
        return frame[~lost] if lost.any() else frame, tally

    def _gaps(self, expression: Expression, role: str, table: Table) -> dict[str, Array]:
        if role == "cluster":
            return {expression.code: keys_of(table.column(expression.code))[1]}
        if expression.bare:
            stored = table.column(expression.code)
            plain = stored.dtype.kind in "fiu"
            return {
                expression.code: stored.isna().to_numpy()
                if plain
                else is_missing(table.read(expression.code))
            }
        evaluation = Evaluation(expression, table, _AS_STORED)
        gaps, lacking = dict(evaluation.gaps), evaluation.incomplete()
        if not (expression.stateful or lacking.all()):
            value = trial(expression, table)[0]
            if expression.opaque or isinstance(value, Labels):
                gaps[expression.code] = is_missing(value) & ~lacking
        return gaps

    def witnesses(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Return a few of the rows used, among which are all levels and all extremes."""
        table, rows = Table(frame), [np.zeros(1, int)]
        for expression, role in self.roles:
            if role in ("cluster", "subset") or (
                role == "term" and expression.bare and expression.code in table.numeric
            ):
                continue
            value, seen = trial(expression, table)
            if isinstance(value, Labels) and len(value.used().levels) > MOST_LEVELS:
                raise ValueError(
                    f"{expression.what} has over {MOST_LEVELS:,} levels. A fit on Dask holds a "
                    "matrix of all pairs of columns: merge the rare levels, or leave it out."
                )
            words = [table.read(c) for c in expression.columns if table.column(c).dtype.kind == "O"]
            inputs = [v for v in words if isinstance(v, Labels) and len(v.levels) <= _FEW_LEVELS]
            for each in (value, *(read(x, "The column") for x in seen[1:2]), *inputs):
                rows += _telling(each)
        return frame.iloc[np.unique(np.concatenate(rows))]


def _telling(value: Value) -> Iterator[Array]:
    """Yield a row of each level; or the extremes, the least above zero, and a fraction."""
    if isinstance(value, Labels):
        yield np.unique(value.codes, return_index=True)[1]
        return
    with np.errstate(invalid="ignore"):
        for x in value.reshape(len(value), -1).T:
            yield np.array(
                [x.argmin(), x.argmax(), np.where(x > 0, x, np.inf).argmin(), (x % 1).argmax()]
            )
        if value.ndim == 2:
            yield np.array([np.argmax((value > 0).all(axis=1))])

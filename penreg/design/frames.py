"""Build a design from a formula and a frame."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from penreg._messages import choose, listing
from penreg._typing import Array, Exog
from penreg.design import response, scanning, stored, variables
from penreg.design import rows as per_row
from penreg.design.encoder import Encoder, Factor
from penreg.design.formula import column_types, leakage, parser
from penreg.design.formula.expressions import Evaluation, Expression, bind
from penreg.design.formula.filling import fill
from penreg.design.formula.layout import Layout, check_widths, lay_out
from penreg.design.formula.specification import Specification
from penreg.design.response import Reading
from penreg.design.result import Design
from penreg.design.tables import spreadsheets, text
from penreg.design.tables.alignment import Selection, select
from penreg.design.tables.columns import Labels, Value, as_numbers, interpret, is_missing
from penreg.design.tables.table import Table
from penreg.exceptions import DataWarning, warn

# Means and knots are learnt from rows repeated by their frequencies, up to about this many.
_MOST_REPEATED_ROWS = 5_000_000
# The per-row values that prediction reads from new data.
_PREDICTED = ("offset", "exposure", "strata")


def from_formula(
    formula: str,
    data: Any,
    *,
    subset: Any = None,
    rows: dict[str, Any],
    reading: Reading = Reading(),
    missing: str = "drop",
    namespace: Mapping[str, Any],
    copies: int = 1,
) -> Design:
    """Evaluate a formula on a frame.

    Parameters
    ----------
    formula : str
        As in patsy, with R's ``.``, ``offset()``, ``cluster()``, ``strata()`` and ``Surv()``.
    data : frame or dict
        A pandas or polars frame, a pyarrow table or a dict of columns.
    subset : array_like or str, optional
        The rows to use: a boolean mask, row labels, or a condition such as ``"age > 30"``.
    rows : dict
        Per-row arguments such as "offset" and "cluster": column names, Series or vectors. None
        means not given.
    reading : Reading
        The kind of response.
    missing : {"drop", "raise"}
        What to do with incomplete rows.
    namespace : Mapping
        The variables and functions that the formula may use, from `caller_namespace`.
    copies : int
        The number of completed frames that `data` stacks.

    Returns
    -------
    Design
        Levels, knots and means come from the rows kept.
    """
    missing = choose("missing", missing, ("drop", "raise"))
    sides = parser.split(formula)
    table, arguments = Table(data), per_row.given(rows)
    spreadsheets.check_shifted(table.frame)
    if subset is not None:
        _apply_subset(table, subset, namespace)
    spec = Specification(sides, table, namespace, arguments, reading)
    vectors = {name: value for name, value in arguments.items() if not isinstance(value, str)}
    sample = _Sample(table, spec, vectors, missing, copies)
    selection = table.selection
    name = " + ".join(expression.code for expression in spec.response)
    advice = spec.response[0].operand, parser.join(sides[1])
    y, levels, success, kept, strata = response.read(
        sample.response(), name, sample.per_row(), selection, reading, *advice
    )
    if reading.is_survival:
        events = [e.code + " = 1" * e.bare for e in spec.per_row.get("status", ())]
        success = next(iter(events), None)
    leakage.check_sides(spec, y, kept)
    values = sample.factors()
    intercept = spec.intercept and reading.has_intercept
    layout = lay_out(
        spec.terms, values, spec.labels, table, baseline=spec.intercept, intercept=intercept
    )
    if spec.terms and not layout.names:
        raise ValueError("The formula leaves no column to fit. Add a term that varies.")
    exog = _fill(layout, values, table, sample.finite)
    if layout.names:
        spreadsheets.check_totals(y, stored.column(exog, -1), selection)
    encoder = Encoder(
        names=layout.names,
        sources=layout.sources,
        blocks=layout.blocks,
        factors={
            key: Factor.of(sample.expression(key), values.get(key))
            for key in dict.fromkeys(key for block in layout.blocks for key in block.keys)
        },
        per_row={k: v for k, v in spec.per_row.items() if "cluster" not in k}
        | {"response": spec.response},
        arguments=list(arguments),
        vectors=list(vectors),
        strata_labels=[] if reading.kind == "matched" else strata,
        column_types=sample.types,
        response_levels=levels,
        causes=reading.causes,
    )
    return Design(
        exog, layout.names, layout.terms, 0 if intercept else None, y, name, success, kept, strata,
        True, sample.n_missing, sample.n_weightless, formula, encoder, selection, table,
        sample.gaps, variables.snapshot(table, encoder.factors.values(), set(layout.sources)),
    )  # fmt: skip


def _apply_subset(table: Table, subset: Any, namespace: Mapping[str, Any]) -> None:
    if isinstance(subset, str):
        condition = Evaluation(bind(subset, table, namespace), table)
        value = condition.value(learn=True)
        if not (isinstance(value, Labels) and value.kind == "bool"):
            raise ValueError(f"subset={subset!r} must be True or False in each row, as 'x > 0' is.")
        subset = (value.codes == 1) & ~condition.incomplete()
    table.restrict(select(table.selection, subset))


class _Sample:
    """Everything a formula reads, evaluated on the rows that survive one common mask.

    Building it restricts the table to those rows.
    """

    def __init__(
        self,
        table: Table,
        spec: Specification,
        vectors: Mapping[str, Any],
        missing: str,
        copies: int,
    ) -> None:
        self._table, self._spec, self._copies = table, spec, copies
        self._vectors = {
            name: per_row.read_argument(name, table.selection.align(name, value))
            for name, value in vectors.items()
        }
        self._delete_weightless()
        # Plain numeric columns never become objects of their own: there may be 100,000.
        self._evaluated = {
            key: self.expression(key) for key in spec.keys if key not in table.numeric
        }
        self._roles = [(expression, "response") for expression in spec.response]
        self._roles += [(e, name) for name, group in spec.per_row.items() for e in group]
        self._roles += [(expression, "term") for expression in self._evaluated.values()]
        self._values: dict[int, Value] = {}
        before = table.selection
        evaluations = [Evaluation(e, table) for e, _ in self._roles]
        coded = [e for e, role in self._roles if role in ("term", *_PREDICTED) and not e.bare]
        names = dict.fromkeys(name for expression in coded for name in expression.columns)
        self.types = {name: column_types.describe(table, name) for name in names}
        keep = self._complete_rows(evaluations, missing)
        self.n_missing = int((~keep).sum())
        self._vectors = {name: value[keep] for name, value in self._vectors.items()}
        self._values = {number: value[keep] for number, value in self._values.items()}
        after, positions = before.narrow(keep), np.flatnonzero(keep)
        widths = {
            e.expression.code: e.width(positions) for e in evaluations if e.expression.stateful
        }
        if any(widths.get(key, 1) > 1 for key in self._evaluated):
            check_widths(spec.terms, widths, len(positions))
        for number, evaluation in enumerate(evaluations):
            if evaluation.expression.stateful:
                self._learn(number, evaluation, positions, after)
            evaluation.detect_mixing(self._values[number], positions)
        table.restrict(after)

    def expression(self, key: str) -> Expression:
        """Return the expression of a factor."""
        return self._spec.expressions.get(key) or Expression(key, [key], bare=True)

    def _delete_weightless(self) -> None:
        table, weights = self._table, dict(self._vectors)
        for name in per_row.WEIGHTS:
            for expression in self._spec.per_row.get(name, []):
                weights[name] = per_row.read_argument(name, table.read(expression.code))
        zero = per_row.weightless(weights, table.selection)
        self.n_weightless = int(zero.sum())
        self._vectors = {name: value[~zero] for name, value in self._vectors.items()}
        table.restrict(table.selection.narrow(~zero))

    def _complete_rows(self, evaluations: list[Evaluation], missing: str) -> Array:
        """Evaluate what learns nothing, and return the mask of the rows to keep."""
        table, selection = self._table, self._table.selection
        gaps = {name: is_missing(value) for name, value in self._vectors.items()}
        numeric = [key for key in self._spec.keys if key in table.numeric]
        table.require(numeric)
        numeric, self.finite = table.suspects(numeric), True
        for start, cells in table.chunks(numeric, selection):
            if not scanning.all_finite(cells):
                self.finite = False
                names = numeric[start : start + cells.shape[1]]
                gaps |= scanning.gaps_by_column(cells, names, Selection(len(cells)))
        for evaluation in evaluations:
            gaps |= {f"Column {name!r}": mask for name, mask in evaluation.gaps.items()}
        per_row.complete_rows(gaps, selection, "drop")  # An empty column cannot be evaluated.
        for number, (expression, role) in enumerate(self._roles):
            if not expression.stateful:
                value = evaluations[number].value(learn=True, labels=role in per_row.LABELS)
                self._values[number] = value
                if expression.bare:
                    gaps[expression.what] = is_missing(value)
        keep = per_row.complete_rows(gaps, selection, missing)
        for number, value in self._values.items():
            expression = self._roles[number][0]
            # Arithmetic that gives NaN, such as log(-1), is an error later and not a gap.
            may_have_gaps = expression.opaque or isinstance(value, Labels)
            if may_have_gaps and (made := is_missing(value) & keep).any():
                own = made.copy()
                for name, mask in evaluations[number].handled.items():
                    gaps[f"Column {name!r}"] = gaps.get(f"Column {name!r}", False) | (mask & made)
                    own &= ~mask
                gaps[expression.what] = own
                if missing == "drop" and own.any() and not made[keep].all():
                    warn(
                        f"{expression.what} is missing in {selection.show(own)}, where its "
                        "inputs are not. Those rows were dropped. If that is meant, compute the "
                        "term as a column of the data.",
                        DataWarning,
                    )
        self.gaps = per_row.count_gaps(gaps)
        return per_row.complete_rows(gaps, selection, missing)

    def _learn(self, number: int, evaluation: Evaluation, rows: Array, kept: Selection) -> None:
        """Evaluate an expression with a stateful transform, which must see only the rows kept."""
        labels = self._roles[number][1] in per_row.LABELS
        frequencies = self._frequencies
        if self._copies > 1 and all(self._repeats(n, rows) for n in evaluation.expression.columns):
            first = np.arange(len(rows)) < len(rows) // self._copies
            frequencies = first * (1 if frequencies is None else frequencies)
        if frequencies is not None:
            evaluation.value(np.repeat(rows, frequencies), learn=True, labels=labels)
        value = evaluation.value(rows, learn=frequencies is None, labels=labels)
        per_row.check_finite(
            evaluation.expression.what,
            np.where(value.codes < 0, np.nan, 0) if isinstance(value, Labels) else value,
            kept,
        )
        self._values[number] = value

    def _repeats(self, name: str, rows: Array) -> bool:
        """Whether a column is the same in all completed frames."""
        parts = np.array_split(np.asarray(self._table.column(name))[rows], self._copies)
        return all(np.array_equal(part, parts[0]) for part in parts)

    @cached_property
    def _frequencies(self) -> Array | None:
        """Return how often each row counts, if `freq_weights` are whole numbers."""
        found = [value for _, value in self._with_role("freq_weights")]
        weights = found[0] if found else self._vectors.get("freq_weights")
        if weights is None:
            return None
        counts = as_numbers(weights, "freq_weights")
        if not np.isfinite(counts).all() or (counts != np.round(counts)).any():
            return None
        return np.ceil(counts * min(1.0, _MOST_REPEATED_ROWS / counts.sum())).astype(np.intp)

    def _with_role(self, role: str) -> list[tuple[Expression, Value]]:
        return [(e, self._values[i]) for i, (e, own) in enumerate(self._roles) if own == role]

    def response(self) -> Value:
        """Return the response; two parts become two columns."""
        parts = self._with_role("response")
        if len(parts) == 1:
            return parts[0][1]
        return np.column_stack([as_numbers(value, e.what) for e, value in parts])

    def per_row(self) -> dict[str, list[Value]]:
        """Return the sources of each per-row argument."""
        parts = {name: [value] for name, value in self._vectors.items()}
        for name in self._spec.per_row:
            for expression, value in self._with_role(name):
                value = per_row.read_argument(name, value, expression.what)
                if not isinstance(value, Labels):
                    per_row.check_finite(expression.what, value, self._table.selection)
                parts.setdefault(name, []).append(value)
        return parts

    def factors(self) -> dict[str, Value]:
        """Return the value of each factor that is not a plain numeric column."""
        values = {}
        for key, (expression, value) in zip(self._evaluated, self._with_role("term"), strict=True):
            what = expression.what
            value = interpret(value, what, may_be_factor=True)
            if not isinstance(value, Labels):
                per_row.check_finite(what, value, self._table.selection)
            elif value.kind != "bool":
                value = value.used()
                _check_factor(value, what, key if key in self._spec.swept else None)
            values[key] = value
        return values


def _check_factor(factor: Labels, what: str, swept_column: str | None) -> None:
    """Question a factor with one level, or with a level for nearly every row."""
    levels, n_rows = factor.levels, len(factor)
    if len(levels) == 1:
        warn(
            f"{what} has the single level {listing(levels)} in the rows used, so it explains "
            "nothing. Leave it out of the formula.",
            DataWarning,
        )
    if swept_column is not None and len(levels) > max(2, n_rows // 2):
        name = swept_column if swept_column.isidentifier() else f"Q({swept_column!r})"
        message = (
            f"{what}, which '.' includes, has {len(levels):,} distinct labels in {n_rows:,} rows "
            f"({listing(levels, 3)}), like an identifier. Exclude it with '. - {name}'."
        )
        if len(levels) == n_rows:
            raise ValueError(message)
        if len(levels) > text.MANY_LEVELS:
            warn(message, DataWarning)
    text.check_levels(what, levels)


def _fill(layout: Layout, values: Mapping[str, Value], table: Table, finite: bool) -> Exog:
    """Allocate the design and compute its columns; `finite` says the copied ones are so."""

    def operand(key: str) -> Array:
        value = values[key] if key in values else as_numbers(table.read(key), key)
        return value.codes if isinstance(value, Labels) else value

    exog = fill(table, range(len(layout.names)), layout.sources, layout.blocks, operand)
    finite &= all(len(block.keys) < 2 for block in layout.blocks)  # A product can overflow.
    if not finite:
        scanning.check_finite(exog, layout.names, table.selection)
    return exog

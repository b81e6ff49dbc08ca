"""Evaluate one factor of a formula, on the training rows and on new ones."""

import ast
import contextlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from keyword import iskeyword
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from penreg._limits import SizeError
from penreg._messages import listing, suggestion
from penreg._typing import Array
from penreg.design.formula import namespace as variables
from penreg.design.formula import operands, splines, syntax, transforms
from penreg.design.formula.column_types import ColumnType
from penreg.design.rlang import names as r_names
from penreg.design.rlang import spelling
from penreg.design.rlang.factors import Recoding
from penreg.design.tables.alignment import as_vector, library, take
from penreg.design.tables.columns import Labels, Value, as_labels, blank, is_missing, read
from penreg.design.tables.table import Table
from penreg.exceptions import DataWarning, warn


@dataclass
class Expression:
    """A column, or Python code over columns, with what it learnt from the training rows."""

    code: str
    columns: list[str]
    # True if `code` is just the name of a column.
    bare: bool = False
    stateful: bool = False
    opaque: bool = False
    # True if a row's value depends on the other rows, as in x - x.mean().
    mixes_rows: bool = False
    # How to restore each variable, and the attributes of each stateful transform.
    recipes: dict[str, Any] = field(default_factory=dict)
    learnt: list[Any] = field(default_factory=list)
    # What is run, if `code` has R's spelling.
    python: str | None = None
    # The variables and transforms themselves, while this process lives.
    _live: dict[Any, Any] = field(default_factory=dict, repr=False)

    @property
    def what(self) -> str:
        """The subject of a message about this expression."""
        return f"Column {self.code!r}" if self.bare else f"The term {self.code}"

    @property
    def operand(self) -> str:
        """Code for these values that a message can put beside an operator."""
        if self.bare:
            plain = self.code.isidentifier() and not iskeyword(self.code)
            return self.code if plain else f"Q({self.code!r})"
        node = syntax.parse(self.code)
        if not isinstance(node, ast.Call):
            return self.code if syntax.dotted(node) else f"({self.code})"
        if (
            syntax.dotted(node.func) in ("C", "factor", "as_factor") and node.args
        ):  # These give no column.
            return replace(self, code=syntax.unparse(node.args[0], self.code)).operand
        return self.code

    def state(self) -> dict[str, Any]:
        """Return the arguments that rebuild this expression."""
        return {name: value for name, value in vars(self).items() if name != "_live"}

    def variable(self, name: str) -> Any:
        """Return a variable of the caller's that the code uses."""
        return (
            self._live[name] if name in self._live else variables.restore(name, self.recipes[name])
        )

    def transform(self, slot: int, function: Any, learn: bool) -> Callable[..., Any]:
        """Return the stateful transform at `slot`, learning from its input first if asked."""
        kind = transforms.transform_class(function)

        def learn_and_apply(*arguments: Any, **options: Any) -> Any:
            self._live[slot] = transform = kind()
            transform.memorize_chunk(*arguments, **options)
            transform.memorize_finish()
            with contextlib.suppress(variables.NotPlainError):
                self.learnt[slot] = variables.freeze(vars(transform))
            return transform.transform(*arguments, **options)

        if learn:
            return learn_and_apply
        if slot in self._live:
            return self._live[slot].transform
        if self.learnt[slot] is None:
            raise ValueError("what its transform learnt could not be saved. Fit the model again")
        restored = kind()
        vars(restored).update(variables.thaw(self.learnt[slot]))
        return restored.transform

    def relearn(self, *moments: Any, **options: Any) -> None:
        """Teach the expression's one transform the moments of all rows."""
        self._live[0].take_moments(*moments, **options)
        self.learnt[0] = variables.freeze(vars(self._live[0]))


def bind(code: str, table: Table, namespace: Mapping[str, Any]) -> Expression:
    """Work out which names in `code` are columns, and keep the variables that the rest name."""
    if code in table:
        return Expression(code, [code], bare=True)
    tree = syntax.parse(code)
    name = syntax.quoted(tree)
    if name is None and isinstance(tree, ast.Name):
        name = tree.id
        _adopt_vector(name, table, namespace)
    if name is not None:
        table.require([name])
        return Expression(name, [name], bare=True)
    power = "^" in code and (spelling.has_exponent(code) or not _is_xor(code, table, namespace))
    return _bind_code(code, table, namespace, power)


def _is_xor(code: str, table: Table, namespace: Mapping[str, Any]) -> bool:
    """Whether ``^`` works as Python's exclusive or, as it does between truth values alone."""
    try:
        evaluation = Evaluation(_bind_code(code, table, namespace, False), table)
        evaluation.value(np.flatnonzero(~evaluation.incomplete()), learn=True)
    except ValueError:
        return False
    return True


def _bind_code(code: str, table: Table, namespace: Mapping[str, Any], power: bool) -> Expression:
    def is_column(name: str, constant_expected: bool = False) -> bool:
        return name in table or (not constant_expected and _adopt_vector(name, table, namespace))

    rewriter = syntax.Rewriter(is_column, partial(_kind_of_call, namespace=namespace))
    python = spelling.Translator(is_column, namespace.__contains__, power).translate(code)
    rewriter.rewrite(syntax.parse(python))
    table.require(list(rewriter.columns))
    expression = Expression(code, list(rewriter.columns), opaque=rewriter.opaque)
    expression.stateful = "stateful" in rewriter.kinds
    expression.python = None if python == code else python
    expression.learnt = [None] * rewriter.n_stateful
    for name, (called, is_option) in rewriter.variables.items():
        value = _find_variable(name, called, code, table, namespace)
        recipe = variables.describe(name, value, -1 if is_option else table.selection.total)
        expression.recipes[name] = recipe
        if recipe["how"] != "value":  # Constants are copied, so later changes do not reach us.
            expression._live[name] = value
    return expression


def _find_variable(
    name: str, called: bool, code: str, table: Table, namespace: Mapping[str, Any]
) -> Any:
    value = variables.look_up(name, namespace, called=called)
    if value is variables.ABSENT and called and (ours := r_names.nearest(name)):
        raise ValueError(f"The term {code} calls a function that penreg lacks. Use {ours}.")
    if value is variables.ABSENT and called:
        known = [*transforms.DEFAULTS, *r_names.FUNCTIONS]
        raise ValueError(
            f"The term {code} calls {name}(), which is not defined where the formula was given."
            f"{suggestion(name, known)} Import or define it. Surv() belongs on the "
            "left of a Cox formula, and offset(), cluster() and strata() stand alone on the right."
        )
    # A variable `age` beside a column `Age` is far more likely a slip than a constant.
    shadows = len(name) > 1 and not (callable(value) or isinstance(value, ModuleType))
    if value is variables.ABSENT or (shadows and table.twin(name) is not None):
        whole = [syntax.dotted(node) or "" for node in ast.walk(syntax.parse(code))]
        defined = value is not variables.ABSENT
        longest = next((w for w in whole if w.startswith(f"{name}.") and table.twin(w)), name)
        raise ValueError(table.not_found(name if defined else longest))
    return value


def _adopt_vector(name: str, table: Table, namespace: Mapping[str, Any]) -> bool:
    """Make a column of a variable that has a value per row, so that it shares the row mask."""
    value = namespace.get(name)
    vector = isinstance(value, np.ndarray | list | pd.Series | pd.DataFrame | pd.Categorical)
    if not (vector or library(value) == "polars") or getattr(value, "ndim", 1) not in (1, 2):
        return False
    if len(value) != table.selection.total or (len(name) > 1 and table.twin(name)):  # type: ignore[arg-type]
        return False
    everything = replace(table.selection, positions=None)
    table.matrices[name] = everything.align(f"The variable {name!r}", value)
    return True


def _kind_of_call(name: str, namespace: Mapping[str, Any]) -> str:
    first, *rest = name.split(".")
    function = variables.look_up(first, namespace, called=not rest)
    for attribute in rest:
        function = getattr(function, attribute, None) if isinstance(function, ModuleType) else None
    if function is transforms.categorical or function is transforms.factor:
        return "factor"
    if isinstance(function, np.ufunc) or function is transforms.identity:
        return "numeric"
    if kind := transforms.transform_class(function):
        return "recoding" if issubclass(kind, Recoding) else "stateful"
    if function is None or function is not r_names.FUNCTIONS.get(name):
        return "other"
    return "gap-aware" if name in r_names.GAP_AWARE else "row-wise"


class Evaluation:
    """An expression together with its input columns from one table.

    New data come with `types`, those of the training columns; training data come without.
    """

    def __init__(
        self, expression: Expression, table: Table, types: Mapping[str, ColumnType] | None = None
    ) -> None:
        self.expression, self._table, self._training = expression, table, types is None
        self._format_1 = types is not None and not types
        # The text that the code has compared by order, and whether that is still to be said.
        self._ranked: set[str] = set()
        self._may_warn = not types
        self._inputs: dict[str, Any] = {}
        #: For each input column, the rows where a gap in it makes the result missing.
        self.gaps: dict[str, Array] = {}
        #: The same, for the columns whose gaps the code itself deals with.
        self.handled: dict[str, Array] = {}
        table.require(expression.columns)
        if expression.bare:
            return
        self._variables = {name: expression.variable(name) for name in expression.recipes}
        columns = set(expression.columns)
        rewriter = syntax.Rewriter(
            lambda name, _: name in columns, partial(_kind_of_call, namespace=self._variables)
        )
        self._compiled = rewriter.rewrite(syntax.parse(expression.python or expression.code))
        self._carries_gaps = rewriter.carries_gaps
        for name, use in rewriter.columns.items():
            trained = types.get(name) if types else None
            column, gaps = operands.operand(table, name, use, trained, expression.mixes_rows)
            self._inputs[use.alias] = column
            (self.handled if use.handles_gaps else self.gaps)[name] = gaps
        if expression.mixes_rows:
            warn(
                f"{expression.what} depends on other rows (through a mean, rank, lag or the like) "
                "and was computed afresh from the new data. To reuse training values, write "
                "center() or standardize(), or compute the column before fitting.",
                DataWarning,
            )

    def incomplete(self) -> Array:
        """Mark the rows in which an input is missing."""
        mask = np.zeros(len(self._table), dtype=bool)
        for gaps in self.gaps.values():
            mask |= gaps
        return mask

    def value(
        self,
        rows: Array | None = None,
        *,
        learn: bool = False,
        labels: bool = False,
        transform: Callable[..., Any] | None = None,
    ) -> Value:
        """Evaluate on all rows or on those at the given positions, as labels if asked.

        `transform` takes the place of the expression's own.
        """
        expression, what = self.expression, self.expression.what
        if expression.bare:
            name = expression.code
            value = as_labels(self._table.column(name), what) if labels else self._table.read(name)
            return value if rows is None else value[rows]
        size = len(self._table) if rows is None else len(rows)
        gaps = np.zeros(size, dtype=bool)
        result = self._run(rows, gaps, transform or partial(expression.transform, learn=learn))
        if self._ranked and self._may_warn:
            self._may_warn = False
            warn(
                f"{what} compares text by its spelling, in the order "
                f"{listing(sorted(self._ranked))}. Give the column its order with "
                "pandas.Categorical(x, categories=[...], ordered=True), or name the levels, as "
                "in x.isin([...]).",
                DataWarning,
            )
        if not isinstance(result, Labels):
            if np.ndim(result) == 0 or len(result) != size:
                raise ValueError(
                    f"{what} must give one value for each of the {size:,} rows, but has shape "
                    f"{np.shape(result)}. Build it from columns of the data."
                )
            if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(size)):
                raise ValueError(f"{what} reorders the rows. Compute it as a column of the data.")
            result = as_vector(what, result)
        return blank(as_labels(result, what) if labels else read(result, what), gaps)

    def width(self, rows: Array) -> int:
        """Foresee the number of columns on these rows, and refuse a basis that would not fit."""

        def stand_in(slot: int, function: Any) -> Any:
            return partial(splines.sketch, function, self.expression.code, len(rows))

        try:
            return splines.width(self._run(rows[:1], np.zeros(1, dtype=bool), stand_in))
        except SizeError:
            raise
        except ValueError:
            return 1  # The real run explains a mistake, and knows the user's own transforms.

    def _run(self, rows: Array | None, gaps: Array, stateful: Callable[..., Any]) -> Any:
        scope = dict(self._variables)
        for alias, column in self._inputs.items():
            if rows is not None:
                column = take(column, rows)
                column = column if isinstance(column, np.ndarray) else column.reset_index(drop=True)
            scope[alias] = column
        whole = self._training and rows is None
        scope["_watch_"] = partial(operands.watch, gaps=gaps.copy() if self._carries_gaps else gaps)
        scope["_count_"], scope["_chain_"] = operands.count, operands.chain
        scope["_compare_"] = partial(operands.compare, training=whole, with_gaps=self._carries_gaps)
        scope["_in_"] = partial(operands.is_in, training=whole)
        scope["_isin_"] = partial(operands.isin, training=whole)
        scope["_rank_"] = partial(operands.rank, words=self._ranked)
        # In format 1, log(x, z) was fitted as log(x), and its coefficient means that.
        guard = transforms.identity if self._format_1 else transforms.without_output
        scope["_stateful_"], scope["_without_output_"] = stateful, guard
        try:
            with np.errstate(all="ignore"):  # Callers report the rows that are not finite.
                return eval(self._compiled, scope)
        except (SizeError, DataWarning):
            raise
        except Exception as error:
            raise ValueError(self._explain(error)) from None

    def _explain(self, error: Exception) -> str:
        code, reason = self.expression.code, str(error).rstrip(".")
        hint = ""
        if "Unordered Categoricals" in reason:
            hint = " Give the column an order: pandas.Categorical(x, categories, ordered=True)."
        elif "is ambiguous" in reason:
            hint = " Join comparisons with & or |, as in (x > 1) & (x < 5)."
        elif isinstance(error, TypeError) and ("|" in code or "&" in code):
            hint = " Use & and | between comparisons; there are no random effects."
        elif words := [
            name
            for name, column in zip(self.expression.columns, self._inputs.values(), strict=True)
            if isinstance(error, TypeError)
            and getattr(column, "dtype", np.dtype(float)).kind == "O"
        ]:
            hint = f" Column {words[0]!r} holds labels, not numbers."
        kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
        return f"Cannot evaluate the term {code}: {kind}{reason}.{hint}"

    def detect_mixing(self, value: Value, rows: Array) -> None:
        """Find out whether single rows, evaluated alone, get the values they have in `value`."""
        if not self.expression.opaque:
            return
        key = value.codes if isinstance(value, Labels) else value.reshape(len(value), -1)[:, 0]
        for row in {int(key.argmin()), int(key.argmax())}:
            try:
                alone = self.value(rows[[row]], labels=isinstance(value, Labels))
            except ValueError:
                alone = np.full(1, np.nan)
            if is_missing(alone)[0]:
                same = False
            elif isinstance(value, Labels) and isinstance(alone, Labels):
                same = str(alone.levels[alone.codes[0]]) == str(value.levels[value.codes[row]])
            else:
                here, there = np.ravel(alone[0]), np.ravel(value[row])  # type: ignore[arg-type]
                same = here.shape == there.shape and np.allclose(here, there, rtol=1e-9, atol=0)
            self.expression.mixes_rows |= not same

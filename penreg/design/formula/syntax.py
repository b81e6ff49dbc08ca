"""Study the Python code of one factor, and rewrite it to run on prepared columns."""

import ast
import contextlib
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from penreg.design.rlang import spelling

# A column that is passed through one of these has its gaps handled by the formula itself.
_GAP_HANDLERS = {"isna", "is_na", "isnull", "isnan", "notna", "notnull", "isfinite"}
_GAP_HANDLERS |= {"fillna", "nan_to_num", "ffill"}
_OPTIONS = ("knots", "levels", "labels", "breaks", "Boundary_knots")
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
# Methods and functions that compare by order, as < does.
_ORDERINGS = frozenset(
    ["lt", "le", "gt", "ge", "between", "less", "less_equal", "greater", "greater_equal"]
)


@contextlib.contextmanager
def depth_checked() -> Iterator[None]:
    """Explain code that is too deep for Python. Its parser says so with a MemoryError."""
    try:
        yield
    except (RecursionError, MemoryError):
        raise ValueError(
            "A term of the formula is too long or too deeply nested for Python to read. Compute "
            "it as a column of the data, as in data.assign(total=data[names].sum(axis=1))."
        ) from None


def parse(code: str) -> ast.expr:
    """Parse the code of a factor. R's operators get stand-ins; see `spelling.masked`."""
    with depth_checked():
        try:
            return ast.parse(f"({spelling.masked(code)}\n)", mode="eval").body
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise RecursionError from None
            raise ValueError(
                f"Cannot read {code!r} in the formula: it is neither a column of the data nor "
                "valid Python or R. Join terms with '+', and quote an unusual column name as "
                "Q('my name')."
            ) from None


def unparse(node: ast.expr, code: str) -> str:
    """Spell a part of what `parse` made of `code`."""
    if not spelling.binds_otherwise(code):
        with contextlib.suppress(RecursionError):  # A long sum stays as it was typed.
            return ast.unparse(node)
    return str(ast.get_source_segment(f"({code}\n)", node))


def dotted(node: ast.AST) -> str | None:
    """Spell `a` or `a.b.c`; anything else gives None."""
    if isinstance(node, ast.Attribute):
        base = dotted(node.value)
        return base and f"{base}.{node.attr}"
    return node.id if isinstance(node, ast.Name) else None


def quoted(node: ast.AST) -> str | None:
    """Return the name inside `Q("...")`; anything else gives None."""
    if isinstance(node, ast.Call) and dotted(node.func) == "Q" and len(node.args) == 1:
        (argument,) = node.args
        return str(argument.value) if isinstance(argument, ast.Constant) else None
    return None


@dataclass
class Use:
    """How a factor's code uses one column."""

    alias: str
    as_number: bool = False
    as_codes: bool = False
    handles_gaps: bool = False


class Rewriter(ast.NodeTransformer):
    """Replace columns by aliases, and route the risky operations through checks.

    Parameters
    ----------
    is_column : callable
        Says whether a name is a column. Its second argument is true where only a constant makes
        sense, such as the knots of a spline.
    kind_of_call : callable
        Classifies a dotted function name as "stateful", "recoding", "numeric", "factor",
        "row-wise", "gap-aware" or "other".
    """

    def __init__(
        self, is_column: Callable[[str, bool], bool], kind_of_call: Callable[[str], str]
    ) -> None:
        self._is_column, self._kind_of_call = is_column, kind_of_call
        self._in_option = False
        self._local: set[str] = set()
        self._by_alias: dict[str, Use] = {}
        self.columns: dict[str, Use] = {}
        # Other names, each with whether it is called and whether it is only an option.
        self.variables: dict[str, tuple[bool, bool]] = {}
        self.n_stateful = 0
        # Whether the code does more than arithmetic, so that it may mix rows or make gaps.
        self.opaque = False
        self.kinds: set[str] = set()

    @property
    def carries_gaps(self) -> bool:
        """Whether R's functions decide which rows are missing, and nothing else hides a gap."""
        return "gap-aware" in self.kinds and not self.kinds & {"stateful", "other"}

    def rewrite(self, tree: ast.expr) -> Any:
        """Return the compiled code."""
        for node in ast.walk(tree):
            if isinstance(node, ast.arg):
                self._local.add(node.arg)
            elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                self._local.add(node.id)
        with depth_checked():
            module = ast.fix_missing_locations(ast.Expression(self.visit(tree)))
            for use in self.columns.values():
                use.handles_gaps |= self.carries_gaps
            return compile(module, "<formula>", "eval")

    def _column(self, name: str) -> ast.Name:
        use = self.columns.setdefault(name, Use(f"_column{len(self.columns)}_"))
        self._by_alias[use.alias] = use
        return ast.Name(use.alias, ast.Load())

    def _mark_numbers(self, *nodes: ast.AST) -> None:
        for node in nodes:
            if isinstance(node, ast.Name) and node.id in self._by_alias:
                self._by_alias[node.id].as_number = True

    def _uses(self, node: ast.AST) -> list[Use]:
        names = (inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name))
        return [self._by_alias[name] for name in names if name in self._by_alias]

    def visit_Name(self, node: ast.Name) -> ast.expr:
        """Sort a name into columns and variables."""
        if node.id in self._local:
            return node
        if self._is_column(node.id, self._in_option):
            return self._column(node.id)
        self.variables.setdefault(node.id, (False, self._in_option))
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Read `alk.phos` as one name when a column has it, as R does."""
        name = dotted(node)
        if name and self._is_column(name, True):
            return self._column(name)
        self.generic_visit(node)
        if self._uses(node):
            self.kinds.add("other")
        if node.attr == "cat":
            for use in self._uses(node):
                use.as_codes = True
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        """Note that indexing may mix rows."""
        self.opaque = True
        self.kinds.add("other")
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        """Flatten a chain such as a + b - c, which nests one level deeper with each operator."""
        links: deque[ast.BinOp] = deque()
        first: ast.expr = node
        while isinstance(first, ast.BinOp):
            links.appendleft(first)
            first = first.left
        parts = [self.visit(part) for part in (first, *(link.right for link in links))]
        self._mark_numbers(*parts)
        operators = " ".join(type(link.op).__name__ for link in links)
        return _call("_chain_", ast.Constant(operators), *parts)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        """Make -True equal -1, where pandas gives False."""
        self.generic_visit(node)
        self._mark_numbers(node.operand)
        if isinstance(node.op, ast.USub):
            node.operand = _call("_count_", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Check a comparison: text never equals a number, and is ordered by its spelling."""
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        if any(isinstance(s, ast.Constant) and not isinstance(s.value, str) for s in sides):
            self._mark_numbers(*sides)
        is_equality = len(node.ops) == 1 and isinstance(node.ops[0], ast.Eq | ast.NotEq)
        has_text = any(isinstance(s, ast.Constant) and isinstance(s.value, str) for s in sides)
        if not (is_equality or has_text):
            self._mark_numbers(*sides)
        sides = list(map(_watched, sides))
        if any(isinstance(op, _COMPARISONS[2:]) for op in node.ops):
            sides = [_call("_rank_", side) for side in sides]
        if len(node.ops) == 1 and isinstance(node.ops[0], _COMPARISONS):
            return _call("_compare_", ast.Constant(type(node.ops[0]).__name__), *sides)
        node.left, *node.comparators = sides
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        """Resolve `Q`, number the stateful transforms, and note what a call does to columns."""
        if (column := quoted(node)) is not None:
            return self._column(column)
        name = dotted(node.func)
        kind = self._kind_of_call(name) if name else "other"
        if isinstance(node.func, ast.Attribute):
            node.func.value = self.visit(node.func.value)
        elif name is None:
            node.func = self.visit(node.func)
        elif name not in self._local:
            self.variables[name] = (True, False)
        node.args = [
            self._argument(a, kind in ("factor", "recoding") and i > 0)
            for i, a in enumerate(node.args)
        ]
        for keyword in node.keywords:
            keyword.value = self._argument(keyword.value, keyword.arg in _OPTIONS)
        if kind in ("numeric", "stateful"):
            self._mark_numbers(*node.args, *(k.value for k in node.keywords if k.arg == "base"))
        self.opaque |= kind in ("other", "recoding", "gap-aware")
        self.kinds.add(kind)
        method = node.func.attr if isinstance(node.func, ast.Attribute) else name
        if method in _GAP_HANDLERS:
            for use in self._uses(node):
                use.handles_gaps = True
        if method in _ORDERINGS:
            node.args = [a if isinstance(a, ast.Starred) else _call("_rank_", a) for a in node.args]
            if isinstance(node.func, ast.Attribute):
                node.func.value = _call("_rank_", node.func.value)
        if method == "isin" and isinstance(node.func, ast.Attribute) and len(node.args) == 1:
            return _call("_isin_", _watched(node.func.value), *node.args)
        if kind in ("stateful", "recoding"):
            node.func = _call("_stateful_", ast.Constant(self.n_stateful), node.func)
            self.n_stateful += 1
        elif kind == "numeric" or any(keyword.arg == "out" for keyword in node.keywords):
            node.func = _call("_without_output_", node.func)
        return node

    def _argument(self, node: ast.expr, is_option: bool) -> ast.expr:
        before, self._in_option = self._in_option, self._in_option or is_option
        node = self.visit(node)
        self._in_option = before
        return node


def _watched(node: ast.expr) -> ast.expr:
    """Record the gaps of a computed operand, which a comparison would turn into False."""
    return node if isinstance(node, ast.Name | ast.Constant) else _call("_watch_", node)


def _call(function: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(function, ast.Load()), list(arguments), [])

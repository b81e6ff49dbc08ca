"""Turn the text of a formula into terms.

patsy's parser knows no ``.`` and recurses once per term, so long formulas overflow the stack.
This one has the same operators, precedence and order of terms.
"""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, field

from patsy import EvalFactor

from penreg.design.formula import syntax
from penreg.design.rlang import spelling

Term = tuple[str, ...]

MAX_TERMS = 1_000_000
# Crossing sets that overlap can take this many steps and yet give few terms.
_MOST_PAIRS = 20_000_000
_OPERATORS = ("~", "+", "-", "*", "/", ":", "**", "^")
_PIECE = re.compile(
    r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|\*\*|[-~+*/:^()\[\]{}]|[^-~+*/:^()\[\]{}'"`]+|.""",
    re.S,
)


def tokenize(formula: str) -> list[str]:
    """Split a formula into operators, grouping parentheses and the code of factors."""
    tokens: list[str] = []
    code, depth = "", 0
    for piece in _PIECE.findall(formula):
        if piece[0] == "`" and len(piece) > 1:
            piece = f"Q({piece[1:-1]!r})"
        if "#" in piece and piece[0] not in "'\"" and not piece.startswith("Q("):
            raise ValueError("A formula cannot hold '#'. Quote such a name, as in Q('# visits').")
        structural = piece in _OPERATORS or piece == ")" or (piece == "(" and not code.strip())
        if depth == 0 and structural:
            tokens += [code.strip(), piece]
            code = ""
        else:
            depth += (piece in ("(", "[", "{")) - (piece in (")", "]", "}"))
            code += piece
    tokens = [token for token in (*tokens, code.strip()) if token]
    if depth or tokens.count("(") != tokens.count(")"):
        raise ValueError(f"The brackets of the formula {_short(formula)} do not match.")
    return tokens


def join(tokens: list[str]) -> str:
    """Spell tokens as a formula."""
    return "".join(f" {token} " if token in ("+", "-", "*") else token for token in tokens).strip()


def _short(formula: str) -> str:
    return repr(formula if len(formula) < 80 else formula[:77] + "...")


def split(formula: str) -> tuple[list[str], list[str]]:
    """Return the code of each part of the response, and the tokens of the right side."""
    if not isinstance(formula, str):
        raise TypeError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "The formula comes first, then the data."
        )
    tokens = tokenize(spelling.without_packages(formula))
    if tokens.count("~") != 1 or "~" in (tokens[0], tokens[-1]):
        raise ValueError(
            f"The formula {_short(formula)} needs a response, one '~' and terms, as in "
            "'y ~ x1 + x2' or 'y ~ .'."
        )
    at = tokens.index("~")
    parts, depth = [""], 0
    for token in tokens[:at]:
        depth += (token == "(") - (token == ")")
        if token == "+" and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    if not all(parts):
        raise ValueError("The response lacks a column beside its '+'.")
    # In "a + b > 3" the plus is arithmetic, not successes + failures.
    if any(re.search("[<>=]", re.sub(r"\(.*\)", "", part)) for part in parts):
        parts = ["+".join(parts)]
    return parts, spelling.nest(tokens[at + 1 :])


def normalize(code: str) -> str:
    """Space the code of a factor as patsy does in its column names."""
    if code.isidentifier():
        return code
    syntax.parse(code)
    code = " ".join(code.splitlines())
    return EvalFactor(code).name() if spelling.masked(code) == code else code


def call_arguments(code: str, *functions: str) -> tuple[str, list[str], dict[str, str]] | None:
    """Return the name and arguments of `code` if all of it is a call of one of `functions`."""
    if code.partition("(")[0].strip() not in functions or "(" not in code:
        return None
    node = syntax.parse(code)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    named = {str(keyword.arg): syntax.unparse(keyword.value, code) for keyword in node.keywords}
    return node.func.id, [syntax.unparse(argument, code) for argument in node.args], named


def _check_count(n_terms: int) -> None:
    if n_terms > MAX_TERMS:
        raise ValueError(
            f"The formula expands to more than the limit of {MAX_TERMS:,} distinct terms. "
            "Cross fewer columns, or pass the columns as an array."
        )


@dataclass
class Terms:
    """An ordered set of terms, and what was said about the intercept, if anything."""

    # Keyed by the sorted factors, since a:b and b:a are one term.
    found: dict[Term, Term] = field(default_factory=dict)
    intercept: bool | None = None

    def add(self, other: "Terms") -> "Terms":
        """Add the terms of `other` to this set."""
        for key, term in other.found.items():
            self.found.setdefault(key, term)
        _check_count(len(self.found))
        if other.intercept is not None:
            self.intercept = other.intercept
        return self

    def singles(self) -> set[Term]:
        """Return the terms of one factor."""
        return {term for term in self.found if len(term) == 1}

    def cross(self, other: "Terms") -> "Terms":
        """Return the interactions of every term here with every term of `other`."""
        if self.intercept is not None or other.intercept is not None:
            raise ValueError("The formula has 0 or 1 in an interaction. Put arithmetic in I().")
        ours, theirs = self.singles(), other.singles()
        _check_count(len(ours) * len(theirs) - math.comb(len(ours & theirs), 2))
        if len(self.found) * len(other.found) > _MOST_PAIRS:
            raise ValueError(
                f"The formula crosses {len(self.found):,} terms with {len(other.found):,}, which "
                f"is over the limit of {_MOST_PAIRS:,} pairs in one product. Cross fewer columns."
            )
        crossed = Terms()
        for left in self.found.values():
            for right in other.found.values():
                term = tuple(dict.fromkeys(left + right))
                crossed.found.setdefault(tuple(sorted(term)), term)
            _check_count(len(crossed.found))
        return crossed


class Parser:
    """Evaluate the right side of a formula.

    Parameters
    ----------
    tokens : list of str
        From `split`.
    factors : callable
        Gives the keys of the factors that a token stands for: one, or many for ``.``.
    """

    def __init__(self, tokens: list[str], factors: Callable[[str], list[str]]) -> None:
        self._stack = ["", *reversed(tokens)]
        self._factors = factors
        #: Terms that followed a minus sign, each with whether it was there to remove.
        self.removed: list[tuple[Term, bool]] = []

    def parse(self) -> Terms:
        """Return the terms."""
        try:
            terms = self._sum()
        except RecursionError:
            raise ValueError("The formula nests too many parentheses. Remove some.") from None
        if self._stack[-1]:
            raise ValueError(f"The formula lacks an operator before {self._stack[-1]!r}.")
        return terms

    def _accept(self, *operators: str) -> str | None:
        return self._stack.pop() if self._stack[-1] in operators else None

    def _sum(self) -> Terms:
        terms = Terms()
        operator = self._accept("+", "-") or "+"
        while operator:
            if operator == "+" and self._accept("-"):
                operator = "-"
            other = self._product()
            if operator == "+":
                terms.add(other)
            else:
                for key, term in other.found.items():
                    self.removed.append((term, terms.found.pop(key, None) is not None))
                if other.intercept is not None:
                    terms.intercept = not other.intercept
            operator = self._accept("+", "-") or ""
        return terms

    def _product(self) -> Terms:
        terms = self._interaction()
        while operator := self._accept("*", "/"):
            other = self._interaction()
            if operator == "*":
                crossed = terms.cross(other)
                terms.add(other).add(crossed)
            else:
                outer = tuple(dict.fromkeys(f for term in terms.found.values() for f in term))
                terms.add(Terms({outer: outer}, terms.intercept).cross(other))
        return terms

    def _interaction(self) -> Terms:
        terms = self._power()
        while self._accept(":"):
            terms = terms.cross(self._power())
        return terms

    def _power(self) -> Terms:
        terms = self._atom()
        if not self._accept("**", "^"):
            return terms
        power = self._stack.pop()
        if not power.isdecimal() or int(power) < 1:
            raise ValueError(f"A power of terms must be a whole number from 1 up, not {power!r}.")
        if len(terms.found) == 1 and int(power) > 1:
            name = ":".join(*terms.found.values())
            raise ValueError(
                f"In a formula, a power crosses terms, so {name}**{power} would be just {name}. "
                f"For arithmetic, write I({name}**{power})."
            )
        base = newest = Terms(dict(terms.found), terms.intercept)
        highest, n_singles, count = min(int(power), len(base.found)), len(base.singles()), 0
        for size in range(1, highest + 1):
            count += math.comb(n_singles, size)
            _check_count(count)
        for _ in range(1, highest):
            crossed = base.cross(newest).found  # Older terms were crossed already.
            newest = Terms({key: term for key, term in crossed.items() if key not in terms.found})
            terms.add(newest)
        return terms

    def _atom(self) -> Terms:
        token = self._stack.pop()
        if token == "(":
            terms = self._sum()
            if not self._accept(")"):
                raise ValueError(f"The formula lacks an operator before {self._stack[-1]!r}.")
            return terms
        if token in ("", ")", *_OPERATORS):
            place = f"before {token!r}" if token else "at its end"
            raise ValueError(f"The formula lacks a term {place}.")
        if token in ("0", "1"):
            return Terms(intercept=token == "1")
        if token.replace(".", "", 1).isdecimal():
            raise ValueError(
                f"The formula has the number {token} as a term. Put arithmetic in I(), or write "
                f"Q({token!r}) for a column of that name."
            )
        singles = list(zip(self._factors(token)))
        return Terms(dict(zip(singles, singles, strict=True)))

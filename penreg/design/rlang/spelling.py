"""Respell R's operators and dotted names as Python.

Code that has none of them comes back unchanged.
"""

import re
from collections.abc import Callable
from keyword import iskeyword

_TEXT = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PACKAGE = re.compile(rf"({_TEXT}|`[^`]*`)|\b(?:base|stats|splines|survival|rms|Hmisc)::")
_TOKEN = re.compile(
    rf"{_TEXT}|%(?:in|/|)%|(?:\d+\.?\d*|\.\d+)[eE][-+]?\d+|[\w.]+|[!=<>]=|&&|\|\||\*\*|//|<<|>>|\S"
)
_DOTTED = re.compile(r"(as|is)\.[\w.]+")
_PLAIN = {"%%": "%", "%/%": "//", "&&": "&", "||": "|"}
_MASKS = _PLAIN | {"%in%": "@", "!": "~"}
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!=", "%in%"}
_ARITHMETIC = {"+", "-", "*", "/", "//", "%", "@"}
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_MAY_BE_R = re.compile(r"[%&|^:]|!(?!=)|\b(as|is)\.|\w\.[\w.]+\s*=(?!=)|=\s*[TF]\b")


def without_packages(formula: str) -> str:
    """Drop the likes of ``splines::``, which would read as an interaction."""
    return _PACKAGE.sub(lambda found: found[1] or "", formula) if "::" in formula else formula


def nest(tokens: list[str]) -> list[str]:
    """Read ``b %in% a`` between terms as ``b:a``."""
    if not any("%in%" in token for token in tokens):
        return tokens
    found: list[str] = []
    for token in tokens:
        pair = re.fullmatch(r"(.*?)\s*%in%\s*([\w.]+|(?:as\.factor|factor|C|Q)\(.*\))", token)
        found += filter(None, [pair[1], ":", pair[2]]) if pair else [token]
    return found


def _lexical(tokens: list[str], operators: dict[str, str], colon: str) -> list[str]:
    """Respell single tokens. A `colon` joins whole numbers, outside square brackets."""
    found, brackets = [], ["("]
    for before, token, after in zip(["", *tokens], tokens, [*tokens[1:], ""], strict=False):
        if token in _CLOSING:
            brackets.append(token)
        elif token in _CLOSING.values():
            brackets = brackets[:-1] or brackets
        if (after == "(" and _DOTTED.fullmatch(token)) or after == "=":
            token = token.replace(".", "_")
        elif token == ":" and brackets[-1] == "(" and before.isdecimal() and after.isdecimal():
            token = colon
        found.append(operators.get(token, token))
    return found


def masked(code: str) -> str:
    """Return Python with the same calls in the same places, though not the same meaning."""
    if not _MAY_BE_R.search(code):
        return code
    spelt = iter(_lexical(_TOKEN.findall(code), _MASKS, "@"))
    return _TOKEN.sub(lambda found: next(spelt).ljust(len(found[0])), code)


def binds_otherwise(code: str) -> bool:
    """Whether R and Python may differ on this code, so that its brackets must stay as typed."""
    return masked(code) != code or any(sign in code for sign in "^&|")


def has_exponent(code: str) -> bool:
    """Whether a ``^`` is followed by a number, and so is no exclusive or."""
    return bool(re.search(r"\^\s*(?!1\s*(\)|$))[\d.]", code))


class Translator:
    """Turn R's code into Python's.

    Parameters
    ----------
    is_column, is_variable : callable
        Say whether a name is a column, and whether the caller has defined it.
    power : bool
        Whether ``^`` is a power.
    """

    def __init__(
        self, is_column: Callable[[str], bool], is_variable: Callable[[str], bool], power: bool
    ) -> None:
        self._is_column, self._is_variable = is_column, is_variable
        self._operators = _PLAIN | {"^": "**"} if power else _PLAIN

    def translate(self, code: str) -> str:
        """Return Python with the meaning that `code` has in R."""
        if not _MAY_BE_R.search(code):
            return code
        tokens, opened = _TOKEN.findall(code), [list[str]()]
        # Each bracket, once closed, becomes one item of the list around it.
        for token in _lexical(tokens, self._operators, "%:%"):
            if token in _CLOSING:
                opened.append([token])
            elif token in _CLOSING.values():
                start, *inside = opened.pop()
                opened[-1].append(f"{start} {self._arguments(inside)} {token}")
            else:
                opened[-1].append(token)
        python = self._arguments(opened[0])
        return code if _TOKEN.findall(python) == tokens else python

    def _arguments(self, items: list[str]) -> str:
        return " , ".join(map(self._argument, _split(items, ",")))

    def _argument(self, items: list[str]) -> str:
        if items[1:2] != ["="]:
            return self._logic(items)
        name = " ".join(items[2:])
        if name in ("T", "F") and not (self._is_column(name) or self._is_variable(name)):
            return f"{items[0]} = {name == 'T'}"
        return f"{items[0]} = {self._logic(items[2:])}"

    def _logic(self, items: list[str]) -> str:
        """Let comparisons bind more tightly than ``!``, ``&`` and ``|``."""
        clauses = [part for either in _split(items, "|") for part in _split(either, "&")]
        tests = [part for part in clauses if "!" in part or _COMPARISONS.intersection(part)]
        is_python = any(iskeyword(item) and item not in ("True", "False") for item in items)
        # In flags & 4 > 0, R's clause 4 > 0 would say nothing about the data.
        if is_python or not tests or (len(clauses) > 1 and not all(map(self._reads_data, tests))):
            return _membership(items)
        for sign, function in (("|", "_or_"), ("&", "_and_")):
            if len(parts := _split(items, sign)) > 1:
                return f"{function}({', '.join(map(self._logic, parts))})"
        if "!" not in items:
            return _membership(items)
        at = items.index("!")
        return _membership([*items[:at], f"_not_({self._logic(items[at + 1 :])})"])

    def _reads_data(self, items: list[str]) -> bool:
        names = (name for name in _TOKEN.findall(" ".join(items)) if name[0].isidentifier())
        return any(
            n == "Q" or self._is_column(n) or self._is_column(n.split(".")[0]) for n in names
        )


def _split(items: list[str], separator: str) -> list[list[str]]:
    parts: list[list[str]] = [[]]
    for item in items:
        if item == separator:
            parts.append([])
        else:
            parts[-1].append(item)
    return parts


def _membership(items: list[str]) -> str:
    """Spell ``1:3`` and ``x %in% y``, which bind more tightly than products do."""
    while "%:%" in items:
        at = items.index("%:%")
        signed = at > 1 and items[at - 2] == "-" and (at == 2 or items[at - 3] == "%in%")
        start = at - 1 - signed
        call = f"_sequence_({''.join(items[start:at])}, {items[at + 1]})"
        items = [*items[:start], call, *items[at + 2 :]]
    while "%in%" in items:
        at = items.index("%in%")
        ends = [i for i, item in enumerate(items) if item in _ARITHMETIC | _COMPARISONS]
        start = max((i + 1 for i in ends if i < at), default=0)
        stop = min((i for i in ends if i > at + 1), default=len(items))
        call = f"_in_({' '.join(items[start:at])}, {' '.join(items[at + 1 : stop])})"
        items = [*items[:start], call, *items[stop:]]
    return " ".join(items)

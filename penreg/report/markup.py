"""Write numbers and users' text so that each output format shows them as they are."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable

_NUMBER = re.compile(r"(\(?)(<?-?\d+(?:\.\d+)?)(?:e([+-]\d+))?(\)?)")
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


class Name(str):
    """A user's text, which stays text however like a number it looks."""


def number(value: float, decimals: int = 4) -> str:
    """Show a number in at most 10 characters, and with two significant digits or more."""
    size = abs(value)
    if size == 0:
        return "0"
    if not math.isfinite(size):
        return str(float(value))
    if size < 10.0 ** (1 - decimals) or size >= 1e8:
        return f"{value:.2e}"
    return f"{value:.{min(decimals, max(8 - len(str(round(size))), 0))}f}"


def statistic(value: float) -> str:
    """Show a z value or a log-likelihood, of which small digits say nothing."""
    return f"{value:.3f}" if abs(value) < 1e9 else f"{value:.5e}"


def count(value: float) -> str:
    """Show a number of rows, which frequency weights can make fractional."""
    return f"{value:,.0f}" if float(value).is_integer() else f"{value:,.2f}"


def printable(text: str) -> str:
    """Spell out line breaks and other control characters, which would break a layout."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def width(text: str) -> int:
    """Count the columns that `text` takes on a terminal."""
    if text.isascii():
        return len(text)
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def pad(text: str, room: int, align: str = "<") -> str:
    """Fill `room` columns, with the text to the left ("<"), right (">") or centre ("^")."""
    return format(text, f"{align}{max(room - width(text) + len(text), 1)}") if room else text


def wrap(text: str, room: int, indent: str = "") -> list[str]:
    """Break text into lines of at most `room` columns."""
    if width(text) <= room:
        return [text]
    for letters in range(room, len(indent), -1):  # wide characters need fewer to a line
        lines = textwrap.wrap(text, letters, subsequent_indent=indent, break_on_hyphens=False)
        if all(width(line) <= room for line in lines):
            break
    return lines or [""]


def to_html(text: str) -> str:
    """Escape text for HTML."""
    return html.escape(text, quote=False)


def to_latex(text: str) -> str:
    """Escape text for LaTeX, and set a number as mathematics."""
    if not isinstance(text, Name) and (found := _NUMBER.fullmatch(text)):
        left, digits, power, right = found.groups()
        scale = "" if power is None else rf" \times 10^{{{int(power)}}}"
        return f"{left}${digits}{scale}${right}"
    text = re.sub("-(?=-)", "-{}", text.translate(_LATEX))
    # At the start of a row, these would be read as options of the line break before it.
    return "{}" + text if text.lstrip().startswith(("[", "*")) else text


def to_csv(rows: Iterable[Iterable[str]]) -> str:
    """Write rows as CSV that a spreadsheet will not run or misread."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue().removesuffix("\n")


def _inert(text: str) -> str:
    if not isinstance(text, Name) and (_NUMBER.fullmatch(text) or text in ("-inf", "(nan)")):
        return text.strip("()")  # to a spreadsheet, parentheses make a number negative
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text

"""Judge what a column of text really holds: labels, numbers, or numbers gone wrong."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from penreg._messages import listing
from penreg._typing import Array
from penreg.exceptions import DataWarning, warn

# With more distinct values than this, a column of numerals is unlikely to be a factor.
MANY_LEVELS = 20

_PADDING = " \t\r\n\f\v\u00a0\u2007\u2009\u202f\u3000\u200b\ufeff"
_NUMBER = re.compile(r"[-+]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|inf|infinity)", re.I)
# Signs, currencies, detection limits, group separators and percent signs around digits.
_NUMERAL = re.compile(
    r"""[-+\u2212\u2013<>\u2264\u2265~=("'$€£¥\s]*[.,]?\d[\d.,'\u2019_\s]*(e[-+]?\d+)?"""
    r"""[-%$€£¥)"'\s]*""",
    re.I,
)
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/. ])(\d\d?|[a-z]{3})\3\d{2,4})\b.*", re.I)
_WITH_UNIT = re.compile(r"([A-Z]{3} |\W{0,2})\d.*")
# An amount with any currency and unit, and the ways to write a range of amounts.
_AMOUNT = r"[$€£¥]?([-+]?\d[\d,]*(?:\.\d+)?)\s*(?:%|[^\W\d][^\s\d]*)?"
_BETWEEN = re.compile(
    rf"[\[(>]?{_AMOUNT}\s*(?:[-\u2013\u2014]|to|,(?=.*[\])]))\s*<?{_AMOUNT}[\])]?"
)
_BEYOND = re.compile(
    rf"(?:=?[<>]=?|[\u2264\u2265])\s*{_AMOUNT}|{_AMOUNT}\s*(?:\+|plus|and |or )[^\d]*", re.I
)
# What clings to a label when it is typed or pasted: colour codes, quotes, a full stop.
_DEBRIS = re.compile(r"""\x1b\[[\d;]*m|^["'*]+(?=\w)|(?<=\w)[.,;"'*]+$""")
_GAP_MARKS = {"na", "n/a", "n.a", "#n/a", "nan", "<na>", "null", ".", "?", "-", "--", "#value!"}


def strip(cell: str) -> str:
    """Remove padding, visible or not."""
    return cell.strip(_PADDING)


def fold(name: object) -> str:
    """Reduce a name or label to what is left without letter case and spaces."""
    return "".join(strip(str(name)).removeprefix("ï»¿").casefold().split())


def is_number(cell: str) -> bool:
    """Say whether text has exactly one reading as a number."""
    return _NUMBER.fullmatch(cell) is not None


def date_message(what: str, values: Sequence[Any], durations: bool = False) -> str:
    """Explain how to use a column of dates or durations."""
    recipe = "x.dt.total_seconds() / 86400" if durations else "(x - x.min()).dt.days"
    return (
        f"{what} holds {'durations' if durations else 'dates'}, such as {listing(values[:2])}. "
        f"Convert it to a number first, as in {recipe}"
        f"{'' if durations else ' after x = pandas.to_datetime(x)'}, "
        "or exclude it (after '.', with '- name')."
    )


def not_numbers_message(what: str, cells: Sequence[str]) -> str:
    """Show the cells that are not plain numbers, and the fix that suits them."""
    odd = [cell for cell in cells if not is_number(cell)]
    if any(_DATE.fullmatch(cell) for cell in odd):
        return date_message(what, odd)
    numerals = "".join(cell for cell in odd if _NUMERAL.fullmatch(cell))
    if any(map(_BEYOND.fullmatch, odd)):
        fix = "Replace each bound by the number that it should stand for."
    elif "," in numerals:
        fix = (
            "Read the file with decimal=',' if the comma is a decimal mark, or with "
            "thousands=',' if it groups digits."
        )
    elif numerals or all(_WITH_UNIT.fullmatch(cell) for cell in odd):
        fix = "Remove the symbols or units, as in pandas.to_numeric(x.str.rstrip('%'))."
    else:
        fix = (
            f"Correct these cells; if they mean missing, read the file with na_values={odd[:3]!r} "
            "or use pandas.to_numeric(x, errors='coerce')."
        )
    return f"{what} should hold numbers, but has text that is not one: {listing(odd)}. {fix}"


def check_not_measurements(what: str, cells: list[str], counts: Array, may_be_factor: bool) -> None:
    """Refuse text that is mostly numbers or dates, which would get a dummy per value."""
    like = np.array([bool(_NUMERAL.fullmatch(cell) or _DATE.fullmatch(cell)) for cell in cells])
    if len(cells) > MANY_LEVELS:
        like |= np.array([bool(_WITH_UNIT.fullmatch(cell)) for cell in cells])
    mostly = 2 * like.sum() >= len(cells) or 2 * counts[like].sum() >= counts.sum()
    if mostly and not _are_ranges(cells, like):
        otherwise = " If the values are categories, wrap the column in C()."
        raise ValueError(not_numbers_message(what, cells) + otherwise * may_be_factor)


def _are_ranges(cells: list[str], numeric: Array) -> bool:
    """Tell groups such as "<18", "18-64" and "65+" from measurements with a detection limit."""
    spans, n_bounds, singles = [], 0, []
    for cell, looks_numeric in zip(cells, numeric, strict=True):
        if _BEYOND.fullmatch(cell):
            n_bounds += 1
        elif found := _BETWEEN.fullmatch(cell):
            spans.append([float(end.replace(",", "")) for end in found.groups()])
        elif looks_numeric:
            singles.append(cell)
    # Groups do not overlap, unlike scores or months. A few may be one count: "0", "1", "2+".
    ends = [end for span in sorted(spans) for end in span]
    return (
        bool(spans or n_bounds)
        and n_bounds <= MANY_LEVELS
        and all(low <= high for low, high in pairwise(ends))
        and set(singles) <= set("012345")
    )


def check_codes(what: str, cells: list[str]) -> None:
    """Question whole numbers stored as text, which is also how people mark a factor."""
    if len(cells) <= 2 or not all(cell.lstrip("-").isdigit() for cell in cells):
        return
    found = f"{what} holds whole numbers stored as text: {listing(cells)}."
    fix = "Convert it with pandas.to_numeric for one slope, or wrap it in C() for a factor."
    if len(cells) <= MANY_LEVELS or any(len(cell) > 1 and cell[0] == "0" for cell in cells):
        raise ValueError(f"{found} They could be amounts or category codes. {fix}")
    warn(f"{found} They were read as numbers. {fix}", DataWarning)


def check_levels(what: str, levels: list[Any]) -> None:
    """Warn of levels that are probably one level, or no level at all."""
    groups = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            groups[fold(_DEBRIS.sub("", unicodedata.normalize("NFKC", level)))].append(level)
    if twins := [level for group in groups.values() if len(group) > 1 for level in group]:
        warn(
            f"{what} has levels that differ only in case or spaces, or in stray marks: "
            f"{listing(twins, 8)}. They were kept apart. If they are the same, clean the column, "
            "as with .str.lower().",
            DataWarning,
        )
    marks = [level for key, group in groups.items() if key in _GAP_MARKS for level in group]
    if marks and not (marks == ["-"] and "+" in groups):
        warn(
            f"{what} has levels that look like missing values: {listing(marks)}. They were kept "
            "as levels. Replace them with None to drop those rows, or rename them.",
            DataWarning,
        )

"""Lay terms out as columns, in patsy's order and with its names and contrasts."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from patsy import Treatment
from patsy.contrasts import code_contrast_matrix

from penreg._limits import check_size, check_sparse
from penreg._messages import listing
from penreg._typing import Array
from penreg.design import stored
from penreg.design.formula import redundancy
from penreg.design.formula.parser import Term
from penreg.design.tables.columns import Labels, Value
from penreg.design.tables.table import Table

# The factors of one product of columns; each factor maps to whether all its levels get a column.
Product = dict[str, bool]


@dataclass
class Block:
    """Adjacent columns of the design that are products of one column from each factor.

    Each factor has a coding: None for numbers, a vector with the level that each column
    indicates, or a contrast matrix with a row per level.
    """

    start: int
    keys: list[str]
    widths: list[int]
    codings: list[Array | None]

    @property
    def stop(self) -> int:
        """The column after the last."""
        return self.start + math.prod(self.widths)

    @property
    def row_entries(self) -> int:
        """The most columns that are not zero in one row."""
        pairs = zip(self.widths, self.codings, strict=True)
        return math.prod(width for width, coding in pairs if coding is None or coding.ndim > 1)

    def column(self, column: int, values: Mapping[str, Array]) -> Any:
        """Compute one column from each factor's numbers or level codes."""
        rest = column - self.start
        product: Any = 1.0
        for key, width, coding in zip(self.keys, self.widths, self.codings, strict=True):
            rest, own = divmod(rest, width)
            value = values[key]
            if coding is None:
                product = product * (value if value.ndim == 1 else value[:, own])
            elif coding.ndim == 1:
                product = product * (value == coding[own])
            else:
                product = product * coding[value, own]
        return product


@dataclass
class Layout:
    """The columns of a design."""

    names: list[str] = field(default_factory=list)
    terms: dict[str, range] = field(default_factory=dict)
    # For each column, the numeric column of the data that it copies; None if a block makes it.
    sources: list[str | None] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)


def lay_out(
    terms: list[Term],
    values: Mapping[str, Value],
    labels: Mapping[str, str],
    table: Table,
    *,
    baseline: bool,
    intercept: bool,
) -> Layout:
    """Plan the columns. A key that is not in `values` is a numeric column of the data.

    With `baseline`, factors are coded as if there were an intercept, whether or not it is kept.
    """
    _check_spans(terms, values, len(table))
    ordered, products = _plan([(), *terms] if baseline else terms, values)
    if baseline and not intercept:
        del ordered[0], products[()]
    _check_size([term[0] for term in ordered if term not in products], products, values, table)
    layout = Layout()
    names, sources = layout.names, layout.sources
    for term in ordered:
        start = len(names)
        if term not in products:
            name = labels.get(term[0], term[0])
            names.append(name)
            sources.append(term[0])
        else:
            name = ":".join(labels.get(key, key) for key in term) or "Intercept"
            for product in products[term]:
                _add_block(layout, product, values, labels)
        if len(names) > start:
            layout.terms[name] = range(start, len(names))
    if len(set(names)) < len(names):
        twice = [name for name, count in Counter(names).items() if count > 1]
        raise ValueError(
            f"The design would have two columns named {listing(twice)}. "
            "Rename or drop the data's column of that name."
        )
    return layout


def _plan(
    terms: list[Term], values: Mapping[str, Value]
) -> tuple[list[Term], dict[Term, list[Product]]]:
    """Order the terms, and choose the products of those that are not just a copied column."""
    factors = {key for key, value in values.items() if isinstance(value, Labels)}
    # Only terms with the same numeric factors can be redundant with each other. A copied column
    # that is alone in its group gets no list: 10,000 lists would wake the garbage collector.
    groups: dict[Term, list[Term] | None] = {(): []}
    for term in terms:
        copied = len(term) == 1 and term[0] not in values
        numeric = term if copied else tuple(sorted(set(term) - factors))
        if numeric not in groups:
            groups[numeric] = None if copied else [term]
        elif (group := groups[numeric]) is None:
            groups[numeric] = [numeric, term]
        else:
            group.append(term)
    ordered: list[Term] = []
    products: dict[Term, list[Product]] = {}
    for numeric, group in groups.items():
        if group is None:
            ordered.append(numeric)
            continue
        spanned: set[frozenset[str]] = set()
        for term in sorted(group, key=len):
            ordered.append(term)
            choices = redundancy.codings([key for key in term if key in factors], spanned)
            if len(term) != 1 or term[0] in values:
                products[term] = [
                    {key: full.get(key, True) for key in term if key in full or key in numeric}
                    for full in choices
                ]
    return ordered, products


def _width(value: Value | None, full: bool) -> int:
    if isinstance(value, Labels):
        return len(value.levels) - (not full)
    return 1 if value is None or value.ndim == 1 else value.shape[1]


def _advice(term: Term, size: str, values: Mapping[str, Value]) -> str:
    has_levels = any(isinstance(values.get(key), Labels) for key in term)
    remedy = "merge its rare levels" if has_levels else "lower its df"
    return f"The term {':'.join(term)} alone {size} columns: {remedy}, or leave it out."


def check_widths(terms: list[Term], widths: Mapping[str, int], n_rows: int) -> None:
    """Refuse terms whose splines alone, of these widths, would make the design too large."""
    own = {term: math.prod(widths.get(key, 1) for key in term) for term in terms}
    widest = max(own, key=own.__getitem__)
    advice = _advice(widest, f"has {own[widest]:,}", {})
    check_size(n_rows, sum(own.values()), advice, exact=False)


def _check_spans(terms: list[Term], values: Mapping[str, Value], n_rows: int) -> None:
    """Refuse an interaction before its contrasts are chosen, which takes a step per margin.

    However it is coded, a term and its margins span the product of its numbers of levels.
    """
    widths = {key: _width(value, True) for key, value in values.items()}
    spans = {t: math.prod(widths.get(key, 1) for key in t) for t in terms if len(t) > 1}
    if spans:
        widest = max(spans, key=spans.__getitem__)
        advice = _advice(widest, f"spans {spans[widest]:,}", values)
        # A Cox model has no intercept.
        check_sparse(n_rows, spans[widest] - 1, 0, advice, exact=False)


def _row_entries(value: Value | None, full: bool) -> int:
    return 1 if isinstance(value, Labels) and _is_indicated(value) else _width(value, full)


def _is_indicated(factor: Labels) -> bool:
    contrast = factor.contrast
    return contrast is None or contrast is Treatment or type(contrast) is Treatment


def _check_size(
    copied: list[str],
    products: dict[Term, list[Product]],
    values: Mapping[str, Value],
    table: Table,
) -> None:
    """Refuse a design that is too large as it will be stored."""

    def count(size: Callable[[Value | None, bool], int], own: list[Product]) -> int:
        return sum(math.prod(size(values.get(k), full) for k, full in p.items()) for p in own)

    widths = {term: count(_width, own) for term, own in products.items()}
    total, n_rows = len(copied) + sum(widths.values()), len(table)
    entries = n_rows * sum(count(_row_entries, own) for own in products.values())
    entries += stored.count_entries(table, copied)
    advice = "Use fewer rows or terms."
    if widths and widths[widest := max(widths, key=widths.__getitem__)] > 1:
        advice = _advice(widest, f"has {widths[widest]:,}", values)
    if stored.is_worthwhile(n_rows, total, entries):
        check_sparse(n_rows, total, entries, advice)
    else:
        check_size(n_rows, total, advice)


def _add_block(
    layout: Layout, product: Product, values: Mapping[str, Value], labels: Mapping[str, str]
) -> None:
    codings, pieces = [], []
    for key, full in product.items():
        value, label = values.get(key), labels.get(key, key)
        if isinstance(value, Labels):
            coding, suffixes = _contrast(value, full, label)
        else:
            width = _width(value, full)
            coding, suffixes = None, [f"[{i}]" for i in range(width)] if width > 1 else [""]
        codings.append(coding)
        pieces.append([label + suffix for suffix in suffixes])
    block = Block(len(layout.names), list(product), [len(piece) for piece in pieces], codings)
    # The first factor varies fastest.
    names = [":".join(parts[::-1]) or "Intercept" for parts in itertools.product(*pieces[::-1])]
    if names:
        layout.blocks.append(block)
        layout.names += names
        layout.sources += [None] * len(names)


def _contrast(factor: Labels, full: bool, label: str) -> tuple[Array, list[str]]:
    """Return the coding of a factor and the suffix of each of its columns."""
    levels, contrast = factor.levels, factor.contrast
    if _is_indicated(factor):
        # Kept as a vector: patsy's matrix would take the square of the number of levels.
        base = _baseline(levels, getattr(contrast, "reference", None), label)
        shown = [code for code in range(len(levels)) if full or code != base]
        prefix = "" if full else "T."
        return np.array(shown, dtype=np.int64), [f"[{prefix}{levels[code]}]" for code in shown]
    try:
        coded = code_contrast_matrix(full, levels, contrast)
        matrix = np.array(coded.matrix, dtype=float)
    except Exception as error:
        raise ValueError(
            f"Cannot apply the contrast of {label} to the levels {listing(levels)}: {error}. "
            "To choose the baseline, write C(x, Treatment('level'))."
        ) from None
    if len(matrix) != len(levels) or not np.isfinite(matrix).all():
        raise ValueError(
            f"The contrast of {label} needs one row of finite numbers for each level in the rows "
            f"used: {listing(levels)}."
        )
    return matrix, list(coded.column_suffixes)


def _baseline(levels: list[Any], reference: Any, label: str) -> int:
    if reference is None:
        return 0
    if reference in levels:
        return levels.index(reference)
    # An integer is a position, except among numbers, where it is a level that went missing.
    positional = isinstance(reference, int) and (reference < 0 or isinstance(levels[0], str))
    if positional and -len(levels) <= reference < len(levels):
        return reference % len(levels)
    raise ValueError(
        f"The baseline {reference!r} of {label} is not in the rows used. "
        f"Choose one of {listing(levels, 10)}."
    )

"""Which columns of a formula's design are the margins of which."""

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from penreg.design.encoder import Encoder, Factor
from penreg.design.formula.layout import Block
from penreg.design.result import Design

_POWER = re.compile(r"I\(([\w.]+|Q\('[^']*'\))\*\*(\d\d?)\)")
_Monomial = tuple[tuple[str, int], ...]


class Margins(NamedTuple):
    """Sets of columns, and the pairs of sets in which the first is a margin of the second."""

    parts: list[list[int]]
    pairs: list[tuple[int, int]]


def margins(design: Design, powers: bool) -> Margins:
    """Return the terms with their margins. With `powers`, lower powers are margins too.

    Each power of `poly` is then a part of its own.
    """
    encoder, parts = design.encoder, defaultdict[_Monomial, list[int]](list)
    ordered = {key for key, factor in encoder.factors.items() if powers and _is_poly(factor)}
    bases = {key: _base(key, factor) for key, factor in encoder.factors.items() if powers}
    crossed = any(len(block.keys) > 1 for block in encoder.blocks)
    if not (crossed or ordered or any(power > 1 for _, power in bases.values())):
        return Margins([], [])
    for keys, block, columns in _by_block(design, encoder):
        for column in columns if ordered.intersection(keys) else [None]:
            monomial = Counter[str]()
            for key in keys:
                base, power = bases.get(key, (key, 1))
                monomial[base] += _place(block, key, column) + 1 if key in ordered else power
            parts[tuple(sorted(monomial.items()))] += columns if column is None else [column]
    places = {monomial: place for place, monomial in enumerate(parts)}
    pairs = [
        (places[lower], place)
        for monomial, place in places.items()
        for lower in _divisors(monomial, places)
        if lower and lower != monomial
    ]
    return Margins(list(parts.values()), pairs)


def _by_block(design: Design, encoder: Encoder) -> Iterator[tuple[set[str], Block, list[int]]]:
    """Yield each block's columns, with the factors of its whole term."""
    blocks, sources = {block.start: block for block in encoder.blocks}, encoder.sources or []
    for columns in design.terms.values():
        own = [blocks[j] for j in columns if j in blocks]
        own = own or [Block(columns[0], [str(sources[columns[0]])], [1], [None])]
        keys = {key for block in own for key in block.keys}
        for block in own:
            yield keys, block, list(range(block.start, block.stop))


def _place(block: Block, key: str, column: int | None) -> int:
    """Return which of a factor's own columns goes into a column of the block."""
    at = block.keys.index(key)
    return ((column or 0) - block.start) // math.prod(block.widths[:at]) % block.widths[at]


def _is_poly(factor: Factor) -> bool:
    expression = factor.expression
    return expression.code.startswith("poly(") and expression.recipes.get("poly") == {
        "how": "default"
    }


def _base(key: str, factor: Factor) -> tuple[str, int]:
    """Read ``I(x**2)`` as the second power of x."""
    expression = factor.expression
    found = _POWER.fullmatch((expression.python or expression.code).replace(" ", ""))
    if found and not expression.bare and len(expression.columns) == 1:
        return expression.columns[0], int(found[2])
    return key, 1


def _divisors(monomial: _Monomial, known: dict[_Monomial, int]) -> Iterator[_Monomial]:
    """Yield the known monomials that divide this one, by the shorter of two searches."""
    if math.prod(power + 1 for _, power in monomial) > len(known):
        own = dict(monomial)
        return (m for m in known if all(power <= own.get(base, 0) for base, power in m))
    choices = [[(base, k) for k in range(power + 1)] for base, power in monomial]
    found = (tuple(pair for pair in choice if pair[1]) for choice in itertools.product(*choices))
    return filter(known.__contains__, found)


def orphans(design: Design, kept: set[int]) -> list[int]:
    """Return the kept columns that have a margin of which nothing is kept."""
    parts, pairs = margins(design, powers=True)
    lacking = {high for low, high in pairs if kept.isdisjoint(parts[low])}
    return sorted(j for part in lacking for j in parts[part] if j in kept)


def conditional(
    design: Design, tested: set[int], controls: set[int]
) -> tuple[list[int], list[int]]:
    """Return the tested columns that are margins of untested controls, and those controls."""
    parts, pairs = margins(design, powers=True)
    hidden = {j for j in controls - tested if not design.names[j].startswith("poly(")}
    found = [(tested.intersection(parts[a]), hidden.intersection(parts[b])) for a, b in pairs]
    low, high = (sorted({j for pair in found if all(pair) for j in pair[k]}) for k in (0, 1))
    return low, high


def split_splines(design: Design, kept: set[int]) -> list[str]:
    """Return the splines of which some columns are kept, but not all."""
    factors = design.encoder.factors
    splines = (k for k, f in factors.items() if f.width > 1 and f.expression.stateful)
    found = (key for key in splines if key in design.terms and not _is_poly(factors[key]))
    return [k for k in found if 0 < len(kept.intersection(design.terms[k])) < len(design.terms[k])]

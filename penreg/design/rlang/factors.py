"""R's functions of factors, which must remember the training rows to code new ones alike."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from patsy import Treatment

from penreg._messages import listing
from penreg._typing import Array
from penreg.design.tables import text
from penreg.design.tables.columns import Labels, as_labels, as_numbers, plain, read, training_codes


class Recoding:
    """A transform in patsy's manner, but one that learns before incomplete rows are dropped.

    So it can take gaps, and make them.
    """

    def memorize_finish(self) -> None:
        """Do nothing, since all rows come in one chunk."""


class AsNumeric(Recoding):
    """R's `as.numeric`: a factor becomes the places of its levels, from 1."""

    def memorize_chunk(self, x: Any) -> None:
        """Learn the levels of a factor. Words are one too, as they are elsewhere in a formula."""
        value, self.levels = read(x, "The column"), None
        if isinstance(value, Labels) and value.kind != "bool":
            spelt = value.kind == "text" and all(map(text.is_number, value.levels))
            self.levels = None if spelt else value.levels

    def transform(self, x: Any) -> pd.Series:
        """Return numbers."""
        if self.levels is None:
            return pd.Series(as_numbers(x, "The column"))
        codes = training_codes(as_labels(x, "The column"), self.levels, "The column")
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0))


class AsInteger(AsNumeric):
    """R's `as.integer`."""

    def transform(self, x: Any) -> pd.Series:
        """Return whole numbers, rounded towards zero."""
        return np.trunc(super().transform(x))


class Relevel(Recoding):
    """R's `relevel`."""

    def memorize_chunk(self, x: Any, ref: Any) -> None:
        """Find the baseline: a level in quotes, or else its place from 1."""
        levels = as_labels(x, "The column").levels
        if isinstance(ref, str | bool):
            found = [level for level in levels if str(level) == str(ref)]
        elif isinstance(x, pd.Series) and x.dtype.kind in "fiu":  # a place, or a value?
            raise ValueError(f"relevel() needs a factor. Write ref='{ref}' for the level {ref}")
        else:
            found = [level for place, level in enumerate(levels, 1) if place == ref]
        if not found:
            raise ValueError(
                f"ref={ref!r} is none of the levels {listing(levels, 10)}. Give a level in "
                "quotes; a bare number is its place, as in R"
            )
        self.baseline = found[0]

    def transform(self, x: Any, ref: Any) -> Labels:
        """Return the factor with its baseline first."""
        labels = as_labels(x, "The column").sorted(lambda level: level != self.baseline)
        return replace(labels, kind="declared", contrast=Treatment(self.baseline))


class Cut(Recoding):
    """R's `cut`. A value outside the breaks is missing."""

    def memorize_chunk(self, x: Any, breaks: Any, *options: Any, **named: Any) -> None:
        """Take the breaks, or divide the range into so many equal parts."""
        if np.size(breaks) > 1:
            self.breaks = np.sort(np.asarray(breaks, float))
        elif not 2 <= (count := int(np.ravel(breaks)[0])) <= 100_000:
            raise ValueError("breaks must be the cut points, or a number of intervals from 2 up")
        else:
            numbers = as_numbers(x, "The column")
            self.breaks = np.linspace(np.nanmin(numbers), np.nanmax(numbers), count + 1)
            self.breaks[[0, -1]] += np.ptp(self.breaks) * np.array([-1e-3, 1e-3])
        if not (self.breaks[:-1] < self.breaks[1:]).all():
            raise ValueError("its breaks must differ from each other")

    def transform(
        self,
        x: Any,
        breaks: Any,
        labels: Any = None,
        include_lowest: bool = False,
        right: bool = True,
        dig_lab: int = 3,
        ordered_result: bool = False,
    ) -> Labels | Array:
        """Return each value's interval; with ``labels=FALSE``, its place."""
        numbers, count = as_numbers(x, "The column"), len(self.breaks) - 1
        codes = np.searchsorted(self.breaks, numbers, "left" if right else "right") - 1
        if include_lowest:
            codes[numbers == self.breaks[0 if right else -1]] = 0 if right else count - 1
        codes[codes >= count] = -1
        if labels is False:
            return np.where(codes < 0, np.nan, codes + 1.0)
        if labels is None:
            labels = self._names(right, include_lowest, dig_lab)
        if len(labels) != count:
            raise ValueError(f"it has {count} intervals, but {len(labels)} labels")
        return relabelled(Labels(codes, [*range(count)], "declared", ordered_result), labels)

    def _names(self, right: bool, closed: bool, digits: int) -> list[str]:
        for shown in range(digits, 18):
            ends = [f"{end + 0.0:.{shown}g}".replace("inf", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        names = [f"({a},{b}]" if right else f"[{a},{b})" for a, b in pairwise(ends)]
        if closed:
            names[0 if right else -1] = f"[{names[0 if right else -1][1:-1]}]"
        return names


def relabelled(factor: Labels, labels: Any) -> Labels:
    """Give the levels new names. Those that get the same name are merged."""
    names = [plain(label) for label in labels]
    levels = list(dict.fromkeys(names))
    return replace(factor, codes=factor.spread(map(levels.index, names), -1), levels=levels)

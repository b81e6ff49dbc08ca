"""Seeded replicates of a design, and the command line and Markdown that every study shares."""

import argparse
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.replicate.designs import Array, Design, Sample
from penreg.exceptions import PenregWarning

#: What one data set gave: a record of named numbers for each method.
Records = dict[str, dict[str, float]]
Trial = Callable[[Sample], Records]


class Run(NamedTuple):
    """The replicates' values by method and field, and how many data sets drew each warning."""

    values: dict[str, dict[str, Array]]
    warned: Counter[str]


def simulate(trial: Trial, design: Design, reps: int, seed: int) -> Run:
    """Apply `trial` to `reps` data sets.

    A data set depends only on the seed, the design and its own number, so a table
    comes out the same whichever others are run with it.
    """
    records, warned = [], Counter[str]()
    for rep in range(reps):
        rng = np.random.default_rng([seed, zlib.crc32(repr(design).encode()), rep])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", PenregWarning)
            records.append(trial(design.draw(rng)))
        warned.update({warning.category.__name__ for warning in caught})
    values = {
        method: {field: np.array([r[method][field] for r in records], float) for field in fields}
        for method, fields in records[0].items()
    }
    return Run(values, warned)


def warnings_note(runs: Iterable[Run]) -> str:
    """Return a sentence on the warnings of these runs; empty if there were none."""
    warned = sum((run.warned for run in runs), Counter[str]())
    counts = ", ".join(f"{name} {times}" for name, times in sorted(warned.items()))
    return f" Data sets on which some fit warned: {counts}." if warned else ""


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a table."""
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def at_least_two(text: str) -> int:
    """Read a number of replicates."""
    if int(text) < 2:
        raise argparse.ArgumentTypeError("a Monte Carlo error needs at least 2 replicates")
    return int(text)


def command_line(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that all studies have."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--reps", type=at_least_two, help="data sets for each setting")
    parser.add_argument("--seed", type=int, default=0)
    return parser

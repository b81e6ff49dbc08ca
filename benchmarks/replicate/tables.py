"""Run a paper's tables, and print our figures beside the published ones."""

import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from benchmarks.replicate.designs import Design
from benchmarks.replicate.measures import Measure
from benchmarks.replicate.simulation import (
    Run,
    Trial,
    command_line,
    markdown,
    simulate,
    warnings_note,
)

LIMIT = 3.0  # standard errors of the difference
LEGEND = (
    "A cell reads: penreg (Monte Carlo standard error) / published. It is bold where the two "
    f"differ by more than {LIMIT:g} standard errors of their difference."
)


@dataclass(frozen=True)
class Table:
    """One table of a paper.

    Attributes
    ----------
    key : str
        Its number in the paper, and its section in the paper's file in published/.
    trial : callable
        Fits the methods to one data set.
    settings : dict
        The designs, by label.
    measures : sequence of Measure
        The columns. With just one, the methods go across instead.
    reps, published_reps : int
        The number of data sets for each setting: ours by default, and the paper's.
    """

    key: str
    title: str
    trial: Trial
    settings: dict[str, Design]
    measures: Sequence[Measure]
    reps: int
    published_reps: int = 100


class Cell(NamedTuple):
    """The text of one figure, and whether it agrees with the paper's; None if that has none."""

    text: str
    agrees: bool | None


def published(paper: str) -> dict[str, dict[str, dict[str, list[str]]]]:
    """Return a paper's figures as printed: by table, setting and method, one for each measure."""
    with (Path(__file__).parent / "published" / f"{paper}.toml").open("rb") as file:
        return tomllib.load(file)


def compare(table: Table, run: Run, method: str, figures: list[str]) -> list[Cell]:
    """Return the cells of one method in one setting."""
    cells = []
    for measure, figure in zip_longest(table.measures, figures):
        ours = measure.estimate(run.values[method][measure.field])
        if not figure:
            cells.append(Cell(measure.text(ours), None))
            continue
        agrees = measure.distance(ours, figure, table.published_reps) <= LIMIT
        text = f"{measure.text(ours)} / {figure}"
        cells.append(Cell(text if agrees else f"**{text}**", agrees))
    return cells


def render(
    table: Table, runs: dict[str, Run], figures: dict[str, dict[str, list[str]]], reps: int
) -> str:
    """Return a table in Markdown, with a row for each method that `figures` lists."""
    cells = {
        setting: {
            method: compare(table, run, method, row) for method, row in figures[setting].items()
        }
        for setting, run in runs.items()
    }
    if len(table.measures) == 1:
        headings = ["Setting", *next(iter(cells.values()))]
        rows = [[setting, *(row[0].text for row in by.values())] for setting, by in cells.items()]
    else:
        headings = ["Setting", "Method", *(measure.heading for measure in table.measures)]
        rows = [
            ["" if i else setting, method, *(cell.text for cell in row)]
            for setting, by in cells.items()
            for i, (method, row) in enumerate(by.items())
        ]
    verdicts = [cell.agrees for by in cells.values() for row in by.values() for cell in row]
    agreeing, compared = verdicts.count(True), len(verdicts) - verdicts.count(None)
    tally = f" {agreeing} of {compared} figures agree." if compared else ""
    note = f"{reps} data sets for each setting.{tally}{warnings_note(runs.values())}"
    name = f"Table {table.key}: " if table.key.isdigit() else ""
    return f"### {name}{table.title}\n\n{markdown(headings, rows)}\n\n{note}"


def report(
    paper: str, about: str | None, tables: Sequence[Table], argv: Sequence[str] | None
) -> None:
    """Run the tables that the command line asks for, and print them."""
    parser = command_line(about)
    keys = [table.key for table in tables]
    parser.add_argument("--tables", nargs="+", choices=keys, default=keys, help="by default, all")
    options = parser.parse_args(argv)
    figures, run = published(paper), cache(simulate)  # tables may share a simulation
    print(LEGEND)
    for table in tables:
        if table.key in options.tables:
            reps = options.reps or table.reps
            runs = {
                setting: run(table.trial, design, reps, options.seed)
                for setting, design in table.settings.items()
            }
            print(f"\n{render(table, runs, figures[table.key], reps)}", flush=True)

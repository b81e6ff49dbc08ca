"""Markdown tables, printed a row at a time."""

import statistics
from dataclasses import dataclass


@dataclass
class Ratio:
    value: float
    prefix: str = ""

    def __str__(self):
        return f"{self.prefix}{self.value:.2f}"


def _line(*cells):
    texts = (f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells)
    print("| " + " | ".join(texts) + " |", flush=True)


class Table:
    def __init__(self, title, *names):
        self.rows = []
        print(f"\n### {title}\n")
        _line(*names)
        _line("---", *["--:"] * (len(names) - 1))

    def row(self, *cells):
        self.rows.append(cells)
        _line(*cells)

    def end(self, costs=False):
        """Sum the counts and sum up the ratios. Of `costs`, the largest is the worst."""
        if not self.rows:
            return
        columns = list(zip(*self.rows, strict=True))[1:]
        counts = [[c for c in column if isinstance(c, int)] for column in columns]
        _line("Total", *(sum(column) if column else "" for column in counts))
        ratios = [[c.value for c in column if isinstance(c, Ratio)] for column in columns]
        summaries = {"Geometric mean": statistics.geometric_mean, "Minimum": min}
        for name, summary in (summaries | ({"Maximum": max} if costs else {})).items():
            _line(name, *(f"**{summary(column):.2f}**" if column else "" for column in ratios))

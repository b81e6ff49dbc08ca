"""The simulation studies run, repeat themselves, and judge a figure by the stated rule."""

import importlib
import math
import re
from pathlib import Path

import numpy as np
import pytest


@pytest.fixture
def load(monkeypatch):
    """Import from benchmarks/, which is not installed with the package."""
    monkeypatch.syspath_prepend(Path(__file__).parents[1])
    return lambda name: importlib.import_module(f"benchmarks.{name}")


@pytest.mark.parametrize(
    ("paper", "tables"),
    [
        ("sung", ["1", "8", "13"]),
        ("fan_li", ["3", "5", "8", "9"]),
        ("lu_zhang", ["1", "6"]),
        ("zhang_lu", ["1", "3"]),
        ("gunes_bondell", ["6", "null", "levels"]),
    ],
)
def test_a_paper_prints_its_tables(load, capsys, paper, tables):
    study = load(f"replicate.{paper}")
    study.main(["--reps", "2", "--tables", *tables])
    printed = capsys.readouterr().out
    assert printed.count("### ") == len(tables)
    assert "nan" not in printed

    published = load("replicate.tables").published(paper)
    assert {table.key: list(table.settings) for table in study.TABLES} == {
        key: list(settings) for key, settings in published.items()
    }


@pytest.mark.parametrize(
    ("paper", "table", "reps"),
    [
        ("sung", "1", 15),
        ("fan_li", "10", 100),
        ("lu_zhang", "4", 25),
        ("zhang_lu", "1", 25),
        ("gunes_bondell", "null", 100),
    ],
)
def test_a_short_run_agrees_with_the_paper(load, capsys, paper, table, reps):
    """Each table has at most one miss in the full run, and chance may add another."""
    load(f"replicate.{paper}").main(["--reps", str(reps), "--tables", table])
    agree, total = map(int, re.search(r"(\d+) of (\d+) figures", capsys.readouterr().out).groups())
    assert total >= 3 and agree >= max(total - 2, 2)


def test_the_manual_counts_what_the_appendix_shows():
    docs = Path(__file__).parents[1] / "docs"
    parts = re.split(r"(?m)^## (.*)\n", (docs / "appendix.md").read_text(encoding="utf-8"))
    summary, totals = (docs / "replication.md").read_text(encoding="utf-8"), 0
    for paper, tables in zip(parts[1::2], parts[2::2], strict=True):
        if counts := re.findall(r"(\d+) of (\d+) figures", tables):
            agree, total = own = np.array(counts, int).sum(axis=0)
            assert re.search(rf"\[{paper}\].* {agree} of {total} ", summary)
            totals += own
    assert "Of {1:,} simulation figures in five papers, {0:,} agree".format(*totals) in (
        docs.parent / "README.md"
    ).read_text(encoding="utf-8")


def test_coverage_depends_on_the_seed_alone(load, capsys):
    def printed(seed):
        load("coverage").main(["--reps", "2", "--draws", "3", "--designs", "cox", "--seed", seed])
        return capsys.readouterr().out

    first = printed("0")
    assert first.count("| TLP |") == 2 and "| bc |" in first
    assert first == printed("0") != printed("1")


def test_a_dropped_true_coefficient_is_a_miss(load):
    coverage = load("coverage")
    sample = coverage.DESIGNS["cox"].draw(np.random.default_rng(0))
    intervals = np.tile([-1.0, 0.0], (9, 1))
    intervals[1] = math.nan
    assert coverage.judge(sample, intervals) == {"covered": pytest.approx(2 / 3), "width": 1.0}


def test_distance_counts_both_monte_carlo_errors(load):
    measures = load("replicate.measures")
    risk, ours = measures.Measure("Risk", "loss"), measures.Estimate(2.0, 0.3, 400)
    assert risk.distance(ours, "3.0 (0.4)", 100) == pytest.approx(2.0)
    assert risk.distance(ours, "3.0", 100) == pytest.approx(1 / math.hypot(0.3, 0.6))

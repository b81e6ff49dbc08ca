"""Imports run one way, and the numerical rooms see arrays only."""

import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from importlib import import_module
from itertools import chain
from pathlib import Path

import pytest

import penreg

PACKAGE = Path(penreg.__file__).parent
FILES = sorted(PACKAGE.rglob("*.py"))
ROOMS = """design matrices losses penalties solvers tuning fitting inference partitioned report
    storage results models""".split()  # noqa: SIM905
ROOMS_BELOW = {room: set(ROOMS[:place]) for place, room in enumerate(ROOMS)}
NUMERICAL = ROOMS[1:8]


def imported(file):
    """The dotted names that a file imports, inside functions too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def reached(room):
    """What a room imports, directly or through the package's top-level modules."""
    files, seen, names = list((PACKAGE / room).rglob("*.py")), set(), set()
    while files:
        for name in imported(files.pop()):
            parts = name.split(".")
            names.add(parts[1] if parts[0] == "penreg" else parts[0])
            if parts[0] == "penreg" and (shared := PACKAGE / f"{parts[1]}.py").exists():
                files += [shared] * (shared not in seen)
                seen.add(shared)
    return names


def test_every_room_is_listed():
    rooms = {file.parent.name for file in PACKAGE.glob("*/__init__.py")} - {"_data"}
    assert rooms == set(ROOMS_BELOW)


@pytest.mark.parametrize("room", ROOMS_BELOW)
def test_a_room_imports_only_those_below(room):
    assert reached(room) & set(ROOMS_BELOW) <= ROOMS_BELOW[room] | {room}


@pytest.mark.parametrize("room", NUMERICAL)
def test_the_numerical_rooms_see_arrays_only(room):
    assert not reached(room) & {"design", "pandas", "patsy", "statsmodels"}


@pytest.mark.parametrize("room", sorted(set(ROOMS_BELOW) - {"design"}))
def test_only_the_design_knows_patsy(room):
    assert "patsy" not in reached(room)


def test_no_import_circle():
    files = {".".join(f.relative_to(PACKAGE.parent).with_suffix("").parts): f for f in FILES}
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported(file)}
        for module, file in files.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) >= len(files)


def test_no_room_is_crowded():
    crowds = Counter(file.parent for file in FILES if file.name != "__init__.py")
    assert max(crowds.values()) <= 14


def test_no_class_name_stands_for_two_things():
    found = [re.findall(r"^class ([A-Z]\w*)", file.read_text("utf-8"), re.M) for file in FILES]
    assert [name for name, count in Counter(chain(*found)).items() if count > 1] == []


def test_only_the_losses_ask_for_their_class():
    asking = [f for f in FILES if re.search(r"isinstance\([^)]*Loss\b", f.read_text("utf-8"))]
    assert [file for file in asking if file.parent.name != "losses"] == []


@pytest.mark.parametrize(
    "path",
    [
        "results.Results", "regression.GLMResults", "regression.RLMResults", "survival.CoxResults",
        "prediction.Prediction", "path.Path", "bootstrap.Bootstrap", "compare.Comparison",
        "tables.Summary",
    ],
)  # fmt: skip
def test_result_classes_keep_their_deep_paths(path):
    module, name = path.split(".")
    assert getattr(import_module(f"penreg.results.{module}"), name) is getattr(penreg.results, name)


def test_extras_are_imported_on_first_use():
    late = {"matplotlib", "lifelines", "dask", "tqdm"}
    code = f"import sys, penreg; print(sorted({late} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

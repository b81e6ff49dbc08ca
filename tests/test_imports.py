"""Imports run one way, and the numerical rooms see arrays only."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import penreg

PACKAGE = Path(penreg.__file__).parent
ROOMS_BELOW = {
    "design": set(),
    "losses": set(),
    "penalties": set(),
    "solvers": {"losses", "penalties"},
    "tuning": {"losses", "penalties", "solvers"},
    "inference": {"losses", "penalties", "solvers", "tuning"},
    "results": {"design", "losses", "penalties", "solvers", "tuning", "inference"},
    "models": {"design", "losses", "penalties", "solvers", "tuning", "inference", "results"},
}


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
    files, seen, names = list((PACKAGE / room).glob("*.py")), set(), set()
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


@pytest.mark.parametrize("room", ["losses", "penalties", "solvers"])
def test_the_numerical_rooms_see_arrays_only(room):
    assert not reached(room) & {"pandas", "patsy", "statsmodels"}


@pytest.mark.parametrize("room", sorted(set(ROOMS_BELOW) - {"design"}))
def test_only_the_design_knows_patsy(room):
    assert "patsy" not in reached(room)


def test_extras_are_imported_on_first_use():
    late = {"matplotlib", "lifelines", "dask", "tqdm"}
    code = f"import sys, penreg; print(sorted({late} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"

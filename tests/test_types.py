"""An editor and mypy see the public interface."""

import inspect
import os
from pathlib import Path

import pytest

import penreg

PROGRAM = """
import penreg
from penreg.results import CoxResults, GLMResults
data = penreg.datasets.load("birthwt")
model = penreg.PenalizedGLM.from_formula("low ~ age", data)
glm: GLMResults = model.fit(penreg.penalties.SCAD(), [0.1], tune="cv").refit().path.select("aic")
cox: CoxResults = penreg.PenalizedCoxPH.from_formula("t ~ x", {"t": [1], "x": [2]}).fit_subset()
print(glm.deviance + cox.concordance, glm.summary().as_html())
model.fit(penalty=3)  # wrong
model.fit(lam="1se")  # wrong
model.fit(cov_type="robust")  # wrong
model.fit().concordance  # wrong
"""


def test_mypy_catches_just_the_wrong_lines(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api")
    monkeypatch.setenv("MYPYPATH", str(Path(penreg.__file__).parents[1]))
    options = ["--ignore-missing-imports", "--follow-imports=silent", "--cache-dir", os.devnull]
    report = api.run([*options, "--config-file=", "-c", PROGRAM])[0].splitlines()
    found = {int(line.split(":")[1]) for line in report if ": error:" in line}
    assert found == {n for n, line in enumerate(PROGRAM.split("\n"), 1) if "# wrong" in line}


def test_no_public_signature_says_any():
    classes = [getattr(penreg.results, name) for name in penreg.results.__all__]
    classes += [penreg.PenalizedGLM, penreg.PenalizedCoxPH, penreg.PenalizedRLM]
    vague = []
    for owner in classes:
        for name, member in inspect.getmembers(owner):
            function = getattr(member, "fget", member)
            ours = getattr(function, "__module__", None) or ""
            if ours.startswith("penreg") and (name[0] != "_" or name == "__init__"):
                hints = getattr(function, "__annotations__", {}).values()
                vague += [f"{owner.__name__}.{name}"] * ("typing.Any" in map(str, hints))
    assert vague == []

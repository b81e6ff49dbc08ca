"""Draw the manual's figures: python docs/examples/figures.py [folder]."""

import argparse
import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import penreg

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("figures"))
folder = parser.parse_args().folder
folder.mkdir(parents=True, exist_ok=True)


def save(drawn, name):
    drawn.figure.savefig(folder / f"{name}.png", dpi=110)
    plt.close(drawn.figure)


def names_of(page):
    """Run a page's examples, and return the names that they define."""
    text, names = (Path(__file__).parents[1] / page).read_text(encoding="utf-8"), {}
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        exec("".join(re.findall(r"(?ms)^```python\n(.*?)^```", text)), names)
    return names


model = penreg.PenalizedGLM.from_formula("low ~ . - bwt", penreg.datasets.load("birthwt"))
lasso, tlp = model.fit("lasso", tune="cv"), model.fit("tlp")
save(lasso.path.plot(), "path")
save(lasso.path.plot_tuning(), "tuning")
save(tlp.path.plot(), "birthwt_path")
save(tlp.path.plot_tuning(), "heat_map")
save(tlp.debias("all").plot(exp=True), "debiased")
save(tlp.bootstrap(reps=200).plot(), "selection")

pbc = penreg.datasets.load("pbc").dropna()
cox = penreg.PenalizedCoxPH.from_formula("Surv(time, status == 2) ~ . - id", pbc)
hazards = cox.fit("alasso", tune="gcv")
save(hazards.plot(), "forest")
save(hazards.path.plot_tuning(), "pbc_tuning")
typical = pbc.groupby("stage").median(numeric_only=True).reset_index()
save(hazards.plot_survival(typical.rename(lambda row: f"stage {row + 1}")), "survival")

rng = np.random.default_rng(0)
x = rng.standard_normal((200, 1000))
y = x[:, :5] @ [2, -1.5, 1, -1, 0.7] + rng.standard_normal(200)
save(penreg.PenalizedGLM(y, x).fit("scad").path.plot(), "path_wide")

weights = names_of("exploring.md")["res"]
save(weights.plot_effects(), "effects")
save(weights.plot_diagnostics(), "diagnostics")
save(names_of("risk.md")["checked"].plot(), "calibration")

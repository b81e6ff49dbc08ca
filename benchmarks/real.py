"""Public data sets for the benchmarks. Those from R are exported to `.peers/` on first use."""

import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
from sklearn import datasets

import penreg
from benchmarks.speed.install import PEERS, conda_rscript


class DataSet(NamedTuple):
    name: str
    family: str
    X: np.ndarray  # complete rows, dummies for factors, no constant column
    y: np.ndarray
    status: np.ndarray | None  # of Cox data: 1 for an event
    credit: str


def _from_r(package, name):
    file = PEERS / "data" / f"{name}.csv"
    if not file.exists():
        rscript = conda_rscript("rdata", "r-modeldata", "r-survival", "r-mass")
        code = f"write.csv({package}::{name}, row.names = FALSE, na = '')"
        text = subprocess.check_output([rscript, "-e", code])
        file.parent.mkdir(exist_ok=True)
        file.write_bytes(text)
    return pd.read_csv(file, keep_default_na=False, na_values=[""])


def _split(frame, response, *unused):
    return frame.drop(columns=[response, *unused]), frame[response]


def _ames():
    x, price = _split(_from_r("modeldata", "ames"), "Sale_Price")
    return x, np.log(price)


def _pbc():
    frame = penreg.datasets.load("pbc")
    return *_split(frame, "time", "id", "status"), frame.status == 2


def _flchain():
    frame = _from_r("survival", "flchain").query("futime > 0")
    return *_split(frame, "futime", "death", "chapter"), frame.death


# Each has a family, a function that returns X, y and any status, and a credit.
_SOURCES = {
    "prostate": (
        "gaussian",
        lambda: _split(penreg.datasets.load("prostate"), "lpsa"),
        "Stamey et al. (1989), from penreg",
    ),
    "diabetes": (
        "gaussian",
        lambda: datasets.load_diabetes(return_X_y=True, as_frame=True, scaled=False),
        "Efron, Hastie, Johnstone and Tibshirani (2004), from scikit-learn",
    ),
    "meats": (
        "gaussian",
        lambda: _split(_from_r("modeldata", "meats"), "fat", "water", "protein"),
        "Tecator's meat spectra, Borggaard and Thodberg (1992), from R's modeldata",
    ),
    "ames": ("gaussian", _ames, "De Cock (2011), from R's modeldata"),
    "birthwt": (
        "binomial",
        lambda: _split(penreg.datasets.load("birthwt"), "low", "bwt"),
        "Hosmer and Lemeshow (1989), from penreg",
    ),
    "breast_cancer": (
        "binomial",
        lambda: datasets.load_breast_cancer(return_X_y=True, as_frame=True),
        "Street, Wolberg and Mangasarian (1993), from scikit-learn",
    ),
    "alzheimer": (
        "binomial",
        lambda: _split(_from_r("modeldata", "ad_data"), "Class"),
        "Craig-Schapiro et al. (2011), from R's modeldata",
    ),
    "parkinson": (
        "binomial",
        lambda: _split(_from_r("modeldata", "pd_speech"), "class"),
        "Sakar et al. (2019), from R's modeldata",
    ),
    "quine": (
        "poisson",
        lambda: _split(_from_r("MASS", "quine"), "Days"),
        "Quine, in Aitkin (1978), from R's MASS",
    ),
    "randhie": (
        "poisson",
        lambda: _split(sm.datasets.randhie.load_pandas().data, "mdvis"),
        "The RAND Health Insurance Experiment, Cameron and Trivedi (2005), from statsmodels",
    ),
    "pbc": ("cox", _pbc, "Therneau and Grambsch (2000), from penreg"),
    "flchain": ("cox", _flchain, "Dispenzieri et al. (2012), from R's survival"),
}
FAMILIES = {name: family for name, (family, *_) in _SOURCES.items()}


def load(name):
    family, read, credit = _SOURCES[name]
    x, y, *status = read()
    if family == "binomial":
        y = y == y.max()
    complete = x.notna().all(axis=1)
    x = pd.get_dummies(x[complete], drop_first=True).to_numpy(float)
    status = status[0][complete].to_numpy(float) if status else None
    varying = np.ptp(x, axis=0) > 0
    return DataSet(name, family, x[:, varying], y[complete].to_numpy(float), status, credit)

"""Real data sets for examples and tests."""

from pathlib import Path

import pandas as pd

from penreg._messages import choose

__all__ = ["describe", "load", "names"]

# The factors of each data set, with the baseline level first, as in R.
_FACTORS: dict[str, dict[str, list[str]]] = {
    "birthwt": {"race": ["white", "black", "other"]},
    "fgl": {"type": ["WinF", "WinNF", "Veh", "Con", "Tabl", "Head"]},
    "heart": {},
    "housing": {
        "Sat": ["Low", "Medium", "High"],
        "Infl": ["Low", "Medium", "High"],
        "Type": ["Tower", "Apartment", "Atrium", "Terrace"],
        "Cont": ["Low", "High"],
    },
    "infert": {},
    "mgus2": {"sex": ["F", "M"]},
    "pbc": {"sex": ["m", "f"]},
    "prostate": {},
    "wesdr": {},
}
_ORDERED = {("housing", "Sat")}


def names() -> list[str]:
    """List the data sets that `load` and `describe` know.

    Returns
    -------
    list of str
        The names, in alphabetical order.
    """
    return list(_FACTORS)


def load(name: str) -> pd.DataFrame:
    """Read one of the data sets that come with penreg.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A fresh copy, with R's column names. Factors are categorical, baseline level first.
    """
    name = choose("data set", name, _FACTORS)
    factors = {
        column: pd.CategoricalDtype(levels, ordered=(name, column) in _ORDERED)
        for column, levels in _FACTORS[name].items()
    }
    return pd.read_csv(_folder() / f"{name}.csv", dtype=factors)


def describe(name: str) -> str:
    """Say what a data set holds, where it comes from, and under which licence.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    str
        The description, in Markdown.
    """
    name = choose("data set", name, _FACTORS)
    sections = (_folder() / "README.md").read_text(encoding="utf-8").split("\n## ")
    return next(text.strip() for text in sections if text.startswith(f"{name}\n"))


def _folder() -> Path:
    """Find the files: inside an installed package, or beside it in a checkout."""
    package = Path(__file__).resolve().parent
    installed = package / "_data"
    return installed if installed.is_dir() else package.parent / "datasets"

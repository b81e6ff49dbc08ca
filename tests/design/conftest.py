import numpy as np
import pandas as pd
import pytest

from penreg import datasets
from penreg.design import Reading, caller_namespace, from_formula


@pytest.fixture
def build():
    """`from_formula` with the per-row arguments as keywords, in the test's own namespace."""

    def build(formula, data, *, subset=None, survival=None, missing="drop", **rows):
        return from_formula(
            formula,
            data,
            subset=subset,
            rows=rows,
            reading=Reading(
                "survival"
                if survival or (survival is None and formula.startswith("Surv"))
                else "numbers"
            ),
            missing=missing,
            namespace=caller_namespace(1),
        )

    return build


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 60
    return pd.DataFrame(
        {
            "y": rng.normal(size=n),
            "x": rng.uniform(1, 9, n).round(2),
            "z": rng.normal(size=n),
            "k": rng.integers(0, 4, n),
            "g": np.array(["b", "a", "c"] * 20, dtype=object),
            "h": np.array(["u", "v"] * 30, dtype=object),
            "flag": rng.random(n) < 0.5,
        }
    )


@pytest.fixture
def births():
    return datasets.load("birthwt")


@pytest.fixture
def pbc():
    return datasets.load("pbc")

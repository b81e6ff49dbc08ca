import pytest

import penreg


@pytest.fixture
def births():
    return penreg.datasets.load("birthwt")


@pytest.fixture
def birth_model(births):
    formula = "low ~ age + lwt + race + smoke + ptl + ht + ui + ftv"
    return penreg.PenalizedGLM.from_formula(formula, births)


@pytest.fixture
def prostate():
    return penreg.datasets.load("prostate")


@pytest.fixture
def pbc():
    return penreg.datasets.load("pbc")

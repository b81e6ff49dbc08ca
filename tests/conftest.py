import contextlib
import sys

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


@pytest.fixture
def as_if_large(monkeypatch):
    """Return a context in which small designs are treated as large ones: never as a dense copy."""

    @contextlib.contextmanager
    def context():
        with monkeypatch.context() as patch:
            for name, module in list(sys.modules.items()):
                if name.startswith("penreg.") and hasattr(module, "COPIED"):
                    patch.setattr(module, "COPIED", 1)
            patch.setattr(penreg.design.stored, "SMALL", 0)
            yield

    return context


@pytest.fixture(autouse=True)
def kernels_compile_at_the_first_try(monkeypatch):
    """A kernel that fails under the shortcuts would otherwise only make every first fit slow."""
    monkeypatch.setattr(penreg._compile, "_fall_back", lambda: pytest.fail("It did not compile."))

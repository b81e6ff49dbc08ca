"""Run the examples of the README, the manual and the docstrings, and check what they print."""

import doctest
import re
import runpy
import sys
import warnings
from importlib import import_module
from pathlib import Path

import pytest

from penreg.exceptions import BootstrapWarning

ROOT = Path(__file__).resolve().parents[1]
EXTRAS = {"matplotlib", "lifelines", "dask", "distributed", "polars", "pyarrow", "sklearn"}
# A Python block, and the text block that follows it with only blank lines between them.
EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n(?:\n*```text\n(?P<shown>.*?)^```$)?", re.DOTALL | re.MULTILINE
)


def holding(text, files):
    return [file for file in sorted(files) if text in file.read_text(encoding="utf-8")]


def name(file):
    return file.relative_to(ROOT).as_posix()


PAGES = holding("```python", [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
SCRIPTS = sorted(ROOT.glob("docs/examples/*.py"))
MODULES = holding(">>> ", ROOT.glob("penreg/**/*.py"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    """Keep the examples' files out of the checkout, and their figures off the screen."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    if "matplotlib" in sys.modules:  # it has read the variable already
        sys.modules["matplotlib"].use("Agg")
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def run(work, *arguments, **options):
    """Call `work`, and skip the test if it needs an extra that is absent."""
    try:
        work(*arguments, **options)
    except ImportError as error:
        missing = getattr(error.__cause__ or error, "name", None) or ""
        if missing.partition(".")[0] not in EXTRAS:
            raise
        pytest.skip(f"needs {missing}")


def lines(text):
    return [line.rstrip() for line in text.strip("\n").splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_page_prints_what_it_shows(page, capsys):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    examples = list(EXAMPLE.finditer(text))
    assert len(examples) == text.count("```python"), "a block is indented or left open"
    for example in examples:
        above = text.count("\n", 0, example.start("code"))
        # The padding gives a traceback the page's own line numbers.
        run(exec, compile("\n" * above + example["code"], str(page), "exec"), namespace)
        printed = capsys.readouterr().out
        if example["shown"] is not None:
            assert lines(printed) == lines(example["shown"]), f"{name(page)}, line {above}"


@pytest.mark.parametrize("script", SCRIPTS, ids=name)
def test_a_script_prints_or_draws(script, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script)])
    with warnings.catch_warnings():
        if script.stem == "sung_table_16":  # a few of its 1,500 replicates separate
            warnings.simplefilter("ignore", BootstrapWarning)
        run(runpy.run_path, str(script), run_name="__main__")
    assert capsys.readouterr().out or list(tmp_path.rglob("*.png"))


def test_the_readme_shows_the_script_that_it_runs():
    example = EXAMPLE.search((ROOT / "README.md").read_text(encoding="utf-8"))
    assert example["shown"]
    assert (ROOT / "docs/examples/birthwt.py").read_text(encoding="utf-8").endswith(example["code"])


@pytest.mark.parametrize("file", MODULES, ids=name)
def test_docstring_examples(file):
    dotted = name(file.with_suffix("")).replace("/", ".").removesuffix(".__init__")
    outcome = doctest.testmod(import_module(dotted), verbose=False)
    assert outcome.attempted and not outcome.failed

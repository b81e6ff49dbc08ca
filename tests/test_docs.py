"""Run the examples of the README, the manual and the docstrings, and check what they print."""

import doctest
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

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
        return work(*arguments, **options)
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


@pytest.fixture
def script(monkeypatch):
    def names_of(stem):
        monkeypatch.setattr(sys, "argv", [stem])
        return run(runpy.run_path, str(ROOT / f"docs/examples/{stem}.py"), run_name="__main__")

    return names_of


def test_every_script_has_a_test():
    assert {script.stem for script in SCRIPTS} == {"birthwt", "figures", "sung_table_16"}


def test_the_readme_shows_the_script_that_it_runs(script, capsys):
    example = EXAMPLE.search((ROOT / "README.md").read_text(encoding="utf-8"))
    assert (ROOT / "docs/examples/birthwt.py").read_text(encoding="utf-8").endswith(example["code"])
    script("birthwt")
    assert lines(capsys.readouterr().out) == lines(example["shown"])


def test_each_figure_of_the_manual_is_drawn(script, tmp_path):
    script("figures")
    shown = {file.name for file in ROOT.glob("docs/images/*.png") if "html" not in file.name}
    assert {file.name for file in tmp_path.glob("figures/*.png")} == shown
    for name in shown:
        pixels = sys.modules["matplotlib.pyplot"].imread(tmp_path / "figures" / name)[..., :3]
        assert (np.ptp(pixels, axis=2) > 0.2).mean() > 0.001, f"{name} has only axes and text"


@pytest.mark.filterwarnings("ignore::penreg.exceptions.BootstrapWarning")  # a few draws separate
def test_the_manual_has_the_figures_of_sungs_table(script, capsys):
    assert script("sung_table_16")["fits"]["TLP"].selected == ["age", "lwt", "ptl"]
    printed = capsys.readouterr().out
    table = (ROOT / "docs/output.md").read_text(encoding="utf-8").split("| TLP | Estimate |")[1]
    rows = [row.split("|")[1:-1] for row in table.split("\n\n")[0].splitlines()[2:]]
    assert len(rows) == 3
    for name, estimate, _, error, _ in rows:
        ours = re.search(rf"(?m)^{name.strip(' `')} +(\S+) +\S+ +\((\S+)\)", printed)
        assert [*map(float, ours.groups())] == pytest.approx(
            [float(estimate), float(error)], abs=6e-3
        )


@pytest.mark.parametrize("file", MODULES, ids=name)
def test_docstring_examples(file):
    dotted = name(file.with_suffix("")).replace("/", ".").removesuffix(".__init__")
    outcome = doctest.testmod(import_module(dotted), verbose=False)
    assert outcome.attempted and not outcome.failed

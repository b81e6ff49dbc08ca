"""Compiled code is kept outside the package, and no fit depends on those files."""

import errno
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching
from oracles import simulate

import penreg
from penreg import _compile
from penreg.solvers.compiled import driver

PACKAGE = Path(penreg.__file__).parent
with_shortcuts = pytest.mark.skipif(_compile.mode != _compile.SHORTCUTS, reason="plain numba")


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Make an entry anew, as a new process does, with `tmp_path / "cache"` as its only folder."""
    source = tmp_path / "kernels.py"
    source.write_text("from penreg._compile import entry\n@entry\ndef up(x):\n    return x + 1\n")
    monkeypatch.setattr(_compile, "cache_folders", lambda: [str(tmp_path / "cache")])
    return lambda: runpy.run_path(str(source), run_name="__main__")["up"]


def loads(function):
    """Check the function's answer, and tell whether its code came from disk."""
    assert function(2) == 3
    return bool(function.compiled.stats.cache_hits)


def test_the_solver_is_kept_outside_the_package():
    """Files there would outlive an uninstall, in a folder that imports as penreg."""
    simulate("gaussian").model().fit()
    assert not Path(driver.follow_path.compiled.stats.cache_path).is_relative_to(PACKAGE)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has another variable")
def test_the_order_of_the_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    usual = [str(tmp_path / "penreg"), os.path.join(sys.prefix, "var", "cache", "penreg")]
    assert _compile.cache_folders() == usual
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "given"))
    assert _compile.cache_folders() == [str(tmp_path / "given"), *usual]


def test_without_a_folder_nothing_is_written(fresh, tmp_path):
    (tmp_path / "cache").touch()
    before = numba.config.CACHE_DIR
    assert [loads(fresh()), loads(fresh())] == [False, False]
    assert not list(tmp_path.rglob("*.nb?"))
    assert before == numba.config.CACHE_DIR


@with_shortcuts
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_full_folder(fresh, monkeypatch, suffix):
    write = caching.IndexDataCacheFile._open_for_write

    def full(self, path):
        if path.endswith(suffix):
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(self, path)

    with monkeypatch.context() as patch:
        patch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
        assert [loads(fresh()), loads(fresh())] == [False, False]
    assert [loads(fresh()), loads(fresh())] == [False, True]


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "one bit": lambda content: content[:99] + bytes([content[99] ^ 1]) + content[100:],
}


@with_shortcuts
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
def test_a_damaged_file_is_written_anew(fresh, tmp_path, suffix, damage):
    assert not loads(fresh())
    (file,) = (tmp_path / "cache").rglob(f"*{suffix}")
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [loads(fresh()), loads(fresh())] == [False, True]


def test_a_disabled_compiler_is_named(tmp_path):
    code = """
import penreg
data = penreg.datasets.load("birthwt")
for kind in penreg.PenalizedGLM, penreg.PenalizedRLM, penreg.PenalizedCoxPH:
    try:
        kind.from_formula("bwt ~ lwt + ht", data).fit()
    except RuntimeError as error:
        print(error)
"""
    env = os.environ | {"PYTHONPATH": str(PACKAGE.parent), "NUMBA_DISABLE_JIT": "1"}
    output = subprocess.check_output([sys.executable, "-c", code], text=True, env=env, cwd=tmp_path)
    assert output.count("NUMBA_DISABLE_JIT is set") == 3


@pytest.mark.parametrize(
    ("sabotage", "mode"),
    [
        ("numba.__version__ = '0.999.0'", "PLAIN"),
        ("import sys; sys.modules['penreg._shortcuts'] = None", "PLAIN"),
        ("import penreg._shortcuts as s; s._Entry.arrange = None", "PLAIN"),
        ("numba.core.caching.Cache.load_overload = None", "UNCACHED"),
    ],
)
def test_another_numba_or_a_failure_falls_back(sabotage, mode, tmp_path):
    code = f"""
import numba.core.caching, numpy
{sabotage}
from penreg import _compile, penalties
from penreg.penalties.base import slopes
from penreg.solvers.layout import ParameterLayout
specs = ParameterLayout(1).specs()
specs["weight"] = specs["knot"] = 1
print(slopes(specs, penalties.MCP().form(2), 1.0, numpy.ones(1)), _compile.mode == _compile.{mode})
"""
    env = os.environ | {"PYTHONPATH": str(PACKAGE.parent), "NUMBA_CACHE_DIR": str(tmp_path)}
    output = subprocess.check_output([sys.executable, "-c", code], text=True, env=env, cwd=tmp_path)
    assert output == "[0.5] True\n"

"""Compilation, interruption and memory, as a user meets them."""

import _thread
import os
import signal
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import event
from numpy.testing import assert_array_equal
from oracles import simulate

from penreg import PenalizedGLM, _compile
from penreg.solvers.compiled import driver


def test_a_new_process_loads_the_solver_from_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # or the checkout would hide an installed copy
    simulate("gaussian").model().fit()
    code = (
        "import penreg, penreg.solvers.compiled.driver as d;"
        "penreg.PenalizedGLM.from_formula('low ~ lwt + ht', penreg.datasets.load('birthwt')).fit();"
        "stats = d.follow_path.compiled.stats;"
        "print(len(stats.cache_hits), len(stats.cache_misses))"
    )
    env = os.environ | {"PYTHONPATH": str(Path(_compile.__file__).parents[1])}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, env=env) == "1 0\n"


def test_one_compiled_driver_serves_every_model_and_array():
    for kind in ("gaussian", "binomial", "cox", "lad"):
        for p in (1, 5):
            case = simulate(kind, 60, p)
            case.X = np.asfortranarray(case.X) if p > 1 else case.X
            case.X.flags.writeable = False
            case.model().fit("scad")
    assert len(driver.follow_path.compiled.signatures) == 1


@pytest.mark.parametrize("terminal", [True, False])
def test_compiling_says_so_only_at_a_terminal(terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)

    def follow_path(x):
        return x

    monkeypatch.setattr(_compile, "cache_folders", list)
    _compile.entry(follow_path)(1)
    assert capsys.readouterr().err.count("compiling the solver") == terminal


def test_compiling_leaves_numba_as_it_was():
    before = numba.types.BaseFunction.get_call_type, numba.config.CACHE_DIR
    assert _compile.entry(lambda x: x + 1)(2) == 3
    assert (numba.types.BaseFunction.get_call_type, numba.config.CACHE_DIR) == before
    assert not event._registered["numba:compile"]


@pytest.fixture
def ctrl_c_raises():
    """A job started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_stops_the_compiled_loop(monkeypatch, ctrl_c_raises):
    model, runs = simulate("poisson", 300, 3000).model(), []
    model.fit("lasso", lam=0.5)
    follow_path = driver.follow_path.compiled

    def interrupted_at_the_start(settings, *arguments):
        runs.append(settings)
        if threading.current_thread() is not threading.main_thread():
            _thread.interrupt_main()
        follow_path(settings, *arguments)

    monkeypatch.setattr(driver.follow_path, "compiled", interrupted_at_the_start)
    with pytest.raises(KeyboardInterrupt):
        model.fit_path("tlp", n_lam=2000)
    assert runs[-1]["interrupted"][0]
    assert runs[-1]["done"][0] < 2000


def test_threads_can_share_a_model():
    model = simulate("binomial", 2000, 40).model()
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda _: model.fit("scad").params, range(4)))
    for params in found:
        assert_array_equal(params, found[0])


@pytest.mark.parametrize("penalty", ["tlp", "alasso", "ridge", "elastic_net"])
def test_a_wide_fit_allocates_nothing_of_size_p_by_p(penalty):
    rng, p = np.random.default_rng(0), 20_000
    x = rng.normal(size=(40, p))
    model = PenalizedGLM(5 * x[:, 0] + rng.normal(size=40), x)
    tracemalloc.start()
    try:
        summary = str(model.fit(penalty).summary())
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert "x1 " in summary
    assert peak < p * p * 8 / 10


def test_no_kernel_asks_isfinite():
    """Under reordered arithmetic it calls an infinite sum finite."""
    for file in Path(_compile.__file__).parent.rglob("*.py"):
        if "_compile import" in (source := file.read_text(encoding="utf-8")):
            assert "math.isfinite(" not in source, file

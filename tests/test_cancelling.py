"""Ctrl-C stops the work of other threads and processes."""

import _thread
import itertools
import multiprocessing
import signal
import threading
from concurrent.futures import CancelledError

import joblib
import pytest
from oracles import simulate

from penreg.fitting import folds
from penreg.inference import bootstrap
from penreg.solvers import path

PATIENCE = 120  # seconds; only a failing test waits so long


@pytest.fixture(autouse=True)
def ctrl_c_raises():
    """A job started in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("task", ["folds", "replicates"])
def test_threads_leave_their_pieces(task, monkeypatch):
    res = simulate("binomial", 200, 10).model().fit("lasso")
    owner, name, start = {
        "folds": (folds, "_score_fold", lambda: res.model.fit(tune="cv", n_jobs=2)),
        "replicates": (bootstrap.BootstrapPlan, "__call__", lambda: res.bootstrap(20, n_jobs=2)),
    }[task]
    work, both, interrupted = getattr(owner, name), threading.Barrier(2), threading.Event()
    ends, ended = [], threading.Semaphore(0)

    def held_until_ctrl_c(*arguments):
        if both.wait(PATIENCE) == 0:
            _thread.interrupt_main()
        interrupted.wait(PATIENCE)
        try:
            ends.append(work(*arguments))
        except CancelledError:
            ends.append("cancelled")
        ended.release()

    with monkeypatch.context() as patch, joblib.parallel_config("threading"):
        patch.setattr(owner, name, held_until_ctrl_c)
        with pytest.raises(KeyboardInterrupt):
            start()
        interrupted.set()
        assert all(ended.acquire(timeout=PATIENCE) for _ in range(2))
    assert ends == ["cancelled"] * 2
    with joblib.parallel_config("threading"):
        start()  # the next run is not affected


def test_a_fold_leaves_the_compiled_loop(monkeypatch):
    model, calls = simulate("gaussian").model(), itertools.count()
    model.fit()
    score, follow_path = folds._score_fold, path.driver.follow_path.compiled
    in_folds, stopped, over = threading.Event(), threading.Event(), threading.Event()

    def endless(settings, *arguments):
        if not in_folds.is_set():
            return follow_path(settings, *arguments)
        if next(calls) == 0:
            _thread.interrupt_main()
        while not (settings["interrupted"][0] or over.wait(0.01)):
            pass
        stopped.set()

    monkeypatch.setattr(path, "_QUICK", 0)
    monkeypatch.setattr(path.driver.follow_path, "compiled", endless)
    monkeypatch.setattr(folds, "_score_fold", lambda *a: in_folds.set() or score(*a))
    try:
        with pytest.raises(KeyboardInterrupt):
            model.fit("lasso", tune="cv", n_jobs=2)
        assert stopped.wait(PATIENCE)
    finally:
        over.set()


def test_worker_processes_end(monkeypatch):
    res, workers = simulate("gaussian").model().fit("lasso"), []
    report = joblib.Parallel.print_progress

    def ctrl_c_at_the_first_result(self):
        if not workers:
            workers.extend(multiprocessing.active_children())
            _thread.interrupt_main()
        report(self)

    monkeypatch.setattr(joblib.Parallel, "print_progress", ctrl_c_at_the_first_result)
    with pytest.raises(KeyboardInterrupt):
        res.bootstrap(5000, n_jobs=2)
    assert workers
    assert not any(worker.is_alive() for worker in workers)

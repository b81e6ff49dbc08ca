"""Keep glmnet and adelie warm in processes of their own, and time them in turn with penreg."""

import json
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.speed.install import PEERS, environment, glmnet_rscript
from benchmarks.speed.tables import Ratio
from benchmarks.speed.timing import medians

HERE = Path(__file__).parent
LAST = PEERS / "times.json"
LIMIT = 30.0  # seconds


class Outcome(NamedTuple):
    seconds: float | None = None
    kkt: str = ""
    trouble: str = ""

    def __str__(self):
        seconds = f"{self.seconds:.3g}" if self.seconds else ""
        return ", ".join(filter(None, (seconds, self.trouble)))


def times_faster(seconds, *outcomes):
    """Against the faster peer that finished. If none did, it is a lower bound."""
    if finished := [o.seconds for o in outcomes if o.seconds and not o.trouble]:
        return Ratio(min(finished) / seconds)
    stopped = [o.seconds for o in outcomes if o.seconds]
    return Ratio(min(stopped) / seconds, "over ") if stopped else ""


class Worker:
    """A peer that reads its data from `folder`. If it dies, the next cell starts it anew."""

    def __init__(self, name, folder):
        self.name, self.folder, self.process, self.trouble = name, folder, None, ""

    def load(self, family):
        if self.process is None:
            if self.name == "glmnet":
                command = [glmnet_rscript(), HERE / "glmnet_worker.R"]
            else:
                command = [environment("adelie", "adelie", "numpy<2"), HERE / "adelie_worker.py"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self.process = subprocess.Popen([*command, self.folder], text=True, **pipes)
        self.trouble = ""
        self.ask(f"load {family}")

    def ask(self, command):
        if self.trouble:
            return LIMIT
        with ThreadPoolExecutor(1) as reader:
            try:
                print(command, file=self.process.stdin, flush=True)
                return float(reader.submit(self.process.stdout.readline).result(LIMIT))
            except BaseException as error:
                self.close()  # which frees the reader
                if not isinstance(error, OSError | ValueError):
                    raise
                self.trouble = "stopped" if isinstance(error, TimeoutError) else "failed"
                return LIMIT

    def outcome(self, cell, seconds):
        """Of the last path; after cross-validation, that of all the rows."""
        self.ask("save")
        if self.trouble:
            return Outcome(LIMIT if self.trouble == "stopped" else None, "", self.trouble)
        params = np.fromfile(self.folder / "params").reshape(-1, (cell.p + 1) * cell.width)
        if not len(params):
            return Outcome(trouble="failed")
        short = f"{len(params)} fits" if len(params) < len(cell.lams) else ""
        return Outcome(seconds, f"{cell.worst_kkt(params):.0e}", short)

    def close(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            with suppress(OSError):
                self.process.stdin.close()
            self.process = None


class Peers:
    """The named peers, doing one task: "path" or "cv". With `--alone`, their last outcomes."""

    def __init__(self, options, task, *names):
        self.options, self.task = options, task
        self.temporary = tempfile.TemporaryDirectory()
        self.folder = Path(self.temporary.name)
        self.workers = {name: Worker(name, self.folder) for name in names}

    def race(self, cell, **own):
        """Return the seconds of each of `own`, and then each peer's outcome."""
        last = json.loads(LAST.read_text()) if LAST.exists() else {}
        keys = {name: f"{name} {self.task}: {cell.label}" for name in self.workers}
        if self.options.alone:
            seconds = medians(self.options.runs, **own)
        else:
            for name, values in cell.arrays().items():
                np.ascontiguousarray(values, float).tofile(self.folder / name)
            for worker in self.workers.values():
                worker.load(cell.family)
            theirs = {name: partial(w.ask, self.task) for name, w in self.workers.items()}
            seconds = medians(self.options.runs, **own, **theirs)
            last |= {keys[n]: w.outcome(cell, seconds[n]) for n, w in self.workers.items()}
            PEERS.mkdir(exist_ok=True)
            LAST.write_text(json.dumps(last))
        return *(seconds[name] for name in own), *(Outcome(*last.get(k, ())) for k in keys.values())

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for worker in self.workers.values():
            worker.close()
        self.temporary.cleanup()

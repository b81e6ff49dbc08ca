"""Set up the other programs, and keep each warm in a process of its own."""

import shutil
import subprocess
import sys
import venv
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent


def environment(name, *requirements):
    """Return the Python of a virtual environment with these packages, made on first use."""
    folder = HERE.parent / ".peers" / name
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not (folder / "ready").exists():
        print(f"Installing {name} in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *requirements], check=True)
        (folder / "ready").touch()
    return python


def rscript():
    """Return Rscript, once glmnet is there; on Debian, root gets it from apt."""
    probe = ["Rscript", "-e", "library(glmnet)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        install = "apt-get update -qq && apt-get install -y --no-install-recommends r-cran-glmnet"
        if subprocess.run(install, shell=True, stdout=sys.stderr).returncode:
            sys.exit("The benchmark needs R with glmnet: install r-cran-glmnet, or use CRAN.")
    return "Rscript"


class Peer:
    """A worker that reads its data from `folder`."""

    def __init__(self, command, folder):
        self.folder = Path(folder)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen([*command, folder], text=True, **pipes)

    @classmethod
    def glmnet(cls, folder):
        return cls([rscript(), HERE / "glmnet_worker.R"], folder)

    @classmethod
    def adelie(cls, folder):
        return cls([environment("adelie", "adelie", "numpy<2"), HERE / "adelie_worker.py"], folder)

    def ask(self, command):
        print(command, file=self.process.stdin, flush=True)
        return float(self.process.stdout.readline())

    def load(self, cell):
        for name, values in {
            "x": cell.x.T,
            "y": cell.y,
            "status": cell.status,
            "lams": cell.lams,
        }.items():
            np.ascontiguousarray(values).tofile(self.folder / name)
        self.ask(f"load {cell.family}")

    def worst_kkt(self, cell):
        """Of the last path."""
        self.ask("save")
        return cell.worst_kkt(np.fromfile(self.folder / "params").reshape(-1, cell.p + 1))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.process.stdin.close()
        self.process.wait()

"""Find the other programs, or install them in `benchmarks/.peers/` on first use."""

import os
import shutil
import subprocess
import sys
import venv
from functools import cache
from pathlib import Path

PEERS = Path(__file__).resolve().parent.parent / ".peers"


def environment(name, *requirements):
    """Return the Python of a virtual environment with these packages."""
    folder = PEERS / name
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    if not (folder / "ready").exists():
        print(f"Installing {name} in {folder}", file=sys.stderr)
        venv.create(folder, with_pip=True, clear=True)
        subprocess.run([python, "-m", "pip", "install", "-q", *requirements], check=True)
        (folder / "ready").touch()
    return python


def conda_rscript(name, *packages):
    """Return the Rscript of an environment with these packages of conda-forge."""
    folder = PEERS / name
    if not (folder / "ready").exists():
        if not shutil.which("micromamba"):
            sys.exit(f"The benchmark needs micromamba, to install {', '.join(packages)}.")
        print(f"Installing {name} in {folder}", file=sys.stderr)
        create = ["micromamba", "create", "-yq", "--override-channels", "-c", "conda-forge"]
        subprocess.run([*create, "-p", folder, *packages], check=True, stdout=sys.stderr)
        (folder / "ready").touch()
    return folder / "bin" / "Rscript"


@cache
def glmnet_rscript():
    """Return an Rscript that has glmnet 5.0 or later: `RSCRIPT`, if that is set."""
    rscript = os.environ.get("RSCRIPT") or conda_rscript("glmnet", "r-glmnet=5.0")
    probe = [rscript, "-e", "stopifnot(packageVersion('glmnet') >= '5.0')"]
    if not shutil.which(rscript) or subprocess.run(probe, capture_output=True).returncode:
        sys.exit(f"The benchmark needs R with glmnet 5.0 or later, which {rscript} is not.")
    return rscript

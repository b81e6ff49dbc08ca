"""Time adelie in its own environment. Reads one command a line, and answers with the seconds."""

import sys
import time
from pathlib import Path

import adelie
import numpy as np


def path(family, x, y, status, strata, lams):
    centres, scales = x.mean(axis=0), x.std(axis=0)
    standardized = x - centres
    standardized /= scales
    if family == "cox":
        strata = strata.astype(int) if strata.any() else None
        loss = adelie.glm.cox(np.zeros(len(y)), y, status, strata=strata, tie_method="efron")
    else:
        loss = getattr(adelie.glm, family)(y)
    options = {"early_exit": False, "progress_bar": False, "n_threads": 1}
    state = adelie.grpnet(standardized, loss, lmda_path=lams, intercept=family != "cox", **options)
    return state, centres, scales


def main(folder):
    for line in sys.stdin:
        command, *words = line.split()
        start = time.perf_counter()
        if command == "load":
            x, y, *rest = (np.fromfile(folder / n) for n in ("x", "y", "status", "strata", "lams"))
            data = words[0], x.reshape(-1, len(y)).T, y, *rest
        elif command == "path":
            state, centres, scales = path(*data)
        else:
            slopes = state.betas.toarray() / scales
            np.column_stack([state.intercepts - slopes @ centres, slopes]).tofile(folder / "params")
        print(time.perf_counter() - start, flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

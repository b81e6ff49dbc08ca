"""Run the speed benchmark, and print its tables as Markdown: `python -m benchmarks.speed`."""

import argparse
import importlib
import os
import warnings

PARTS = {
    "lasso": "paths",
    "real": "paths",
    "sweep": "paths",
    "concave": "paths",
    "cv": "tuning",
    "tuned": "tuning",
    "slow": "slow",
    "debias": "debias",
    "overhead": "overhead",
    "growth": "growth",
    "sparse": "sparse",
    "sparse_growth": "sparse",
    "multinomial": "responses",
    "responses": "responses",
    "partitioned": "partitioned",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--runs", type=int, default=5, help="the median is taken over these")
    parser.add_argument(
        "--only", action="append", metavar="TEXT", help="cells with this in their label; repeatable"
    )
    parser.add_argument("--alone", action="store_true", help="reuse the peers' last times")
    parser.add_argument("--seed", type=int, default=1, help="of the first of the sweep's 40 draws")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    # One thread for every program. It must be set before NumPy loads.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    modules = {part: importlib.import_module(f"benchmarks.speed.{m}") for part, m in PARTS.items()}
    from penreg.exceptions import PenregWarning

    warnings.simplefilter("ignore", PenregWarning)  # the tables show what went wrong
    for part in arguments.parts or PARTS:
        getattr(modules[part], part)(arguments)


if __name__ == "__main__":
    main()

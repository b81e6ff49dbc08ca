"""Run the speed benchmark, and print its tables as Markdown: `python -m benchmarks.speed`."""

import argparse
import importlib
import os

PARTS = {
    "lasso": "paths",
    "concave": "paths",
    "tuned": "paths",
    "hard": "paths",
    "overhead": "overhead",
    "growth": "overhead",
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(PARTS)}; by default all")
    parser.add_argument("--runs", type=int, default=5, help="the median is taken over these")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}")
    # One thread for every program. It must be set before NumPy loads.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1")
    for part in arguments.parts or PARTS:
        getattr(importlib.import_module(f"benchmarks.speed.{PARTS[part]}"), part)(arguments.runs)


if __name__ == "__main__":
    main()

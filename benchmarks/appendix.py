"""Write the tables of the manual's appendix: `python -m benchmarks.appendix [section ...]`."""

import argparse
import re
import subprocess
import sys
from pathlib import Path

PAGE = Path(__file__).parents[1] / "docs" / "appendix.md"
HEAD = """# Appendix

`python -m benchmarks.appendix` writes this page. [Speed](speed.md), [Coverage](coverage.md) and
[Replication](replication.md) give the methods and say what the tables show.
"""
#: Each section's heading, and the module and arguments that print its tables.
SECTIONS = {
    "Speed": "speed",
    "Size of the 5% test": "size",
    "Intervals without debiasing": "coverage",
    "Sung": "replicate.sung",
    "Fan and Li": "replicate.fan_li",
    "Lu and Zhang": "replicate.lu_zhang",
    "Zhang and Lu": "replicate.zhang_lu",
    "Gunes and Bondell": "replicate.gunes_bondell",
}


def tables(printed):
    """Keep the headings, the tables and their counts of data sets."""
    kept = re.findall(r"(?m)^(?:### .*|\|.*|\d+ data sets.*|)\n", printed)
    return re.sub(r"\n{3,}", "\n\n", "".join(kept)).strip()


def write(printed):
    """Replace the sections in `printed`, a dict by heading, and keep the others."""
    parts = re.split(r"(?m)^## (.*)\n", PAGE.read_text() if PAGE.exists() else "")[1:]
    bodies = dict(zip(parts[::2], parts[1::2], strict=True)) | printed
    sections = (
        f"## {name}\n\n`python -m benchmarks.{module}`\n\n{tables(bodies[name])}\n"
        for name, module in SECTIONS.items()
        if name in bodies
    )
    PAGE.write_text("\n".join([HEAD, *sections]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("modules", nargs="*", help=f"of {', '.join(SECTIONS.values())}")
    chosen = parser.parse_args().modules or SECTIONS.values()
    for name, module in SECTIONS.items():
        if module in chosen:
            command = [sys.executable, "-m", f"benchmarks.{module}"]
            write({name: subprocess.check_output(command, text=True)})


if __name__ == "__main__":
    main()

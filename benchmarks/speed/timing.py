"""Interleaved timing, and Markdown output."""

import statistics
import time


def timed(work):
    """Wrap a function so that it returns its own seconds."""

    def run():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return run


def medians(runs, **contestants):
    """Take turns, each returning its seconds; return the medians. Short work runs more often."""
    for _ in range(2):  # unless they are slow, two turns only warm up
        times = {name: [run()] for name, run in contestants.items()}
        slowest = max(first for (first,) in times.values())
        if slowest >= 1:
            break
    if slowest < 2:
        times = {name: [] for name in contestants}
    for _ in range(runs * (4 if slowest < 0.1 else 1) - (slowest >= 2)):
        for name, run in contestants.items():
            for _ in range(3 * (slowest < 0.02)):  # the last program emptied the processor's caches
                run()
            times[name].append(run())
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def row(*cells):
    print(
        "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else c for c in cells) + " |",
        flush=True,
    )


def header(title, *names):
    print(f"\n### {title}\n")
    row(*names)
    row("---", *["--:"] * (len(names) - 1))


def mean_ratio(ratios):
    return f"**{statistics.geometric_mean(ratios):.2f}**"

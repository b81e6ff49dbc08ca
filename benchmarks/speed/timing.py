"""Interleaved timing."""

import statistics
import time
import warnings

ONCE = 5.0  # work that takes more seconds than this has one turn


def timed(work):
    """Wrap a function so that it returns its own seconds."""

    def run():
        start = time.perf_counter()
        work()
        return time.perf_counter() - start

    return run


def rehearse(work):
    """Run once off the clock, so that nothing is left to compile. Return result and warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = work()
    texts = (f"{w.category.__name__}: {' '.join(str(w.message).split())[:90]}" for w in caught)
    return result, "; ".join(dict.fromkeys(texts))


def unconverged(path):
    return int((~path.table.converged).sum())


def medians(runs, **contestants):
    """Take turns, each returning its seconds; return the medians. Short work runs more often."""
    for _ in range(2):  # unless they are slow, two turns only warm up
        first = {name: run() for name, run in contestants.items()}
        slowest = max(first.values())
        if slowest >= 1:
            break
    times = {name: [first[name]] if slowest >= 1 else [] for name in contestants}
    for _ in range(runs * (4 if slowest < 0.1 else 1) - (slowest >= 1)):
        for name, run in contestants.items():
            for _ in range(3 * (slowest < 0.02)):  # the last program emptied the processor's caches
                run()
            if first[name] < ONCE:
                times[name].append(run())
    return {name: statistics.median(seconds) for name, seconds in times.items()}

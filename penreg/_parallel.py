"""Independent pieces of work, run through joblib behind a progress bar."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

from penreg._compile import is_interactive

T = TypeVar("T")
_QUIET_SECONDS = 2.0


def tracked(
    items: Iterable[T], label: str, progress: bool | None, total: int | None = None
) -> Iterable[T]:
    """Wrap `items` in a progress bar. With None it appears only to a person, after a while."""
    if not (is_interactive() if progress is None else progress):
        return items
    from tqdm import tqdm

    delay = _QUIET_SECONDS if progress is None else 0.0
    return tqdm(items, desc=label, total=total, delay=delay, leave=False)


def run_all(
    work: Callable[[Any], T],
    pieces: Sequence[Any],
    n_jobs: int | None,
    label: str,
    progress: bool | None,
    prefer: str | None = None,
) -> list[T]:
    """Return `work(piece)` for each piece, in order. `joblib.parallel_config` is respected."""
    results = map(work, pieces) if n_jobs == 1 else _through_joblib(work, pieces, n_jobs, prefer)
    return list(tracked(results, label, progress, len(pieces)))


def _through_joblib(
    work: Callable[[Any], T], pieces: Sequence[Any], n_jobs: int | None, prefer: str | None
) -> Iterator[T]:
    from joblib import Parallel, delayed

    calls = (delayed(work)(piece) for piece in pieces)
    try:
        parallel = Parallel(n_jobs, prefer=prefer, return_as="generator")
    except ValueError:  # a backend that cannot stream its results
        parallel = Parallel(n_jobs, prefer=prefer)
    return iter(parallel(calls))

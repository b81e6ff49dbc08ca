"""Independent pieces of work, run through joblib behind a progress bar."""

import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

from penreg._compile import is_interactive

T = TypeVar("T")
_QUIET_SECONDS = 2.0
# Runs go by keys, which any backend can pickle: those that this thread works for, and those that
# an error or Ctrl-C has ended.
_serving: ContextVar[tuple[str, ...]] = ContextVar("serving", default=())
_cancelled: set[str] = set()


def stop_if_cancelled() -> None:
    """End a piece whose result nobody awaits. Long loops call this, as no thread can be killed."""
    if any(key in _cancelled for key in _serving.get()):
        raise CancelledError


def _while_wanted(items: Iterable[T]) -> Iterator[T]:
    for item in items:
        stop_if_cancelled()
        yield item


def tracked(
    items: Iterable[T], label: str, progress: bool | None, total: int | None = None
) -> Iterable[T]:
    """Wrap `items` in a progress bar. With None it appears only to a person, after a while."""
    if not (is_interactive() if progress is None else progress):
        return _while_wanted(items)
    from tqdm import tqdm

    delay = _QUIET_SECONDS if progress is None else 0.0
    return _while_wanted(tqdm(items, desc=label, total=total, delay=delay, leave=False))


def counter(label: str, unit: str, progress: bool | None) -> AbstractContextManager[Any]:
    """Return a bar without an end, to be told of each step; or None, as `tracked` would decide."""
    if not (is_interactive() if progress is None else progress):
        return nullcontext()
    from tqdm import tqdm

    delay = _QUIET_SECONDS if progress is None else 0.0
    return tqdm(desc=label, unit=unit, delay=delay, leave=False, mininterval=0)


def run_all(
    work: Callable[[Any], T],
    pieces: Sequence[Any],
    n_jobs: int | None,
    label: str,
    progress: bool | None,
    prefer: str | None = None,
) -> list[T]:
    """Return `work(piece)` for each piece, in order. `joblib.parallel_config` is respected."""
    if n_jobs == 1:
        return list(tracked(map(work, pieces), label, progress, len(pieces)))
    key = uuid.uuid4().hex
    try:
        serve = partial(_serve, (*_serving.get(), key), work)
        results = _through_joblib(serve, pieces, n_jobs, prefer)
        return list(tracked(results, label, progress, len(pieces)))
    except BaseException:
        _cancelled.add(key)
        raise


def _serve(keys: tuple[str, ...], work: Callable[[Any], T], piece: Any) -> T:
    before = _serving.set(keys)
    try:
        stop_if_cancelled()
        return work(piece)
    finally:
        _serving.reset(before)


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

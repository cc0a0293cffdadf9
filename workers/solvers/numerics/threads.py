"""Spread GIL-free kernels over the cores, and report on long work."""

import os
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from typing import Any, TypeVar

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")
FirstT = TypeVar("FirstT")
SecondT = TypeVar("SecondT")

_AHEAD_A_THREAD = 4

Progress = Callable[[float, str], None]
"""Takes the share done and the stage's name. It raises to stop the work, so call it every second or so."""


def silent(fraction: float, stage: str) -> None:
    """The `Progress` of a caller that is not watching."""


def within(progress: Progress, start: float, end: float) -> Progress:
    """Report one step's 0 to 1 as `start` to `end` of the whole."""
    return lambda fraction, stage: progress(start + (end - start) * fraction, stage)


def thread_count() -> int:
    if configured := os.environ.get("OUTLAY_THREADS"):
        return max(1, int(configured))
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def blocks(count: int, size: int) -> list[slice]:
    """Cut a range by a fixed size, so that results do not depend on the number of cores."""
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def stream_threads(work: Callable[[ItemT], ResultT], items: Sequence[ItemT]) -> Generator[ResultT]:
    """Apply `work` to every item on all cores, keeping the order and holding few results at a time."""
    threads = thread_count()
    if min(threads, len(items)) < 2:
        yield from map(work, items)
        return
    pool, coming = ThreadPoolExecutor(threads), deque[Future[ResultT]]()
    try:
        for item in items:
            coming.append(pool.submit(work, item))
            if len(coming) > _AHEAD_A_THREAD * threads:
                yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def map_threads(
    work: Callable[[ItemT], ResultT], items: Sequence[ItemT], progress: Progress = silent, stage: str = ""
) -> list[ResultT]:
    """Apply `work` to every item on all cores, keeping the order."""
    results = []
    with closing(stream_threads(work, items)) as coming:
        for result in coming:
            results.append(result)
            progress(len(results) / len(items), stage)
    return results


def together(first: Callable[[], FirstT], second: Callable[[], SecondT]) -> tuple[FirstT, SecondT]:
    """Do two independent things at once, given the threads. If both raise, it is the first's error."""
    work: list[Callable[[], Any]] = [first, second]
    one, other = map_threads(lambda each: each(), work)
    return one, other

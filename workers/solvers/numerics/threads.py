"""Spread GIL-free kernels over the cores, and report on long work."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

ItemT = TypeVar("ItemT")
ResultT = TypeVar("ResultT")
FirstT = TypeVar("FirstT")
SecondT = TypeVar("SecondT")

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


def map_threads(
    work: Callable[[ItemT], ResultT], items: Sequence[ItemT], progress: Progress = silent, stage: str = ""
) -> list[ResultT]:
    """Apply `work` to every item on all cores, keeping the order."""
    results = []
    pool = ThreadPoolExecutor(thread_count())
    try:
        for result in (pool.map if len(items) > 1 else map)(work, items):
            results.append(result)
            progress(len(results) / len(items), stage)
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def together(first: Callable[[], FirstT], second: Callable[[], SecondT]) -> tuple[FirstT, SecondT]:
    """Do two independent things at once, given the threads. If both raise, it is the first's error."""
    work: list[Callable[[], Any]] = [first, second]
    one, other = map_threads(lambda each: each(), work)
    return one, other

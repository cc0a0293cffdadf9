"""Run and time an engine's code in this process."""

import time
from collections.abc import Callable
from typing import TypeVar

ResultT = TypeVar("ResultT")


class Unwatched:
    """A job's context, for a job that only reports progress."""

    def progress(self, fraction: float, stage: str) -> None:
        pass


def cpu_seconds(work: Callable[[], ResultT], repeats: int = 3) -> tuple[float, ResultT]:
    """The least processor time of the runs, and the last one's result."""
    times = []
    for _ in range(repeats):
        started = time.process_time()
        result = work()
        times.append(time.process_time() - started)
    return min(times), result

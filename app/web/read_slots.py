"""Bound how many files one process reads at once, without making small ones wait for large ones."""

from collections.abc import Callable
from typing import TypeVar

from anyio import CapacityLimiter, to_thread

from app.vocabulary.errors import BusyError

ResultT = TypeVar("ResultT")

SMALL_AT_ONCE, LARGE_AT_ONCE, LARGE_WAITING = 4, 1, 8
_RETRY_AFTER_SECONDS = 30


class ReadSlots:
    """A waiting read holds no thread, so other requests keep theirs."""

    def __init__(self) -> None:
        self._small, self._large = CapacityLimiter(SMALL_AT_ONCE), CapacityLimiter(LARGE_AT_ONCE)

    @property
    def has_room_for_large(self) -> bool:
        return self._large.available_tokens > 0

    async def run(self, work: Callable[[], ResultT], *, large: bool = False) -> ResultT:
        if large and self._large.statistics().tasks_waiting >= LARGE_WAITING:
            raise BusyError(
                f"{LARGE_WAITING} large uploads are already waiting. Send this one again shortly.",
                _RETRY_AFTER_SECONDS,
            )
        return await to_thread.run_sync(work, limiter=self._large if large else self._small)

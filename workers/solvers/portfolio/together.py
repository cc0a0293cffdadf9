"""Fill the cores that a stretch of serial work would leave idle."""

from collections.abc import Callable
from typing import Any, TypeVar

from workers.solvers.numerics.threads import map_threads

FirstT = TypeVar("FirstT")
SecondT = TypeVar("SecondT")


def together(first: Callable[[], FirstT], second: Callable[[], SecondT]) -> tuple[FirstT, SecondT]:
    """Do two independent things at once, given the threads. If both raise, it is the first's error."""
    work: list[Callable[[], Any]] = [first, second]
    one, other = map_threads(lambda each: each(), work)
    return one, other

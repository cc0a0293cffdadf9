"""The score of either dynamics on held-out periods, each predicted from those before it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.misses import Misses

FORECASTS = ("model", "last_value", "customer_mean")
_MOST_HELD_OUT = 3


def periods_to_hold_out(periods: int) -> int:
    return min(max(periods // 5, 1), _MOST_HELD_OUT)


@dataclass(frozen=True)
class Backtest:
    periods: Ints
    misses: dict[str, Misses]
    """For each of `FORECASTS`."""
    sums: Floats
    """(3, periods): the rows, their actual sales, and the model's."""

    @classmethod
    def of(cls, periods: Ints, period: Ints, actual: Floats, forecasts: Floats) -> Self:
        """Each row lies in one of `periods`, and `forecasts` is (FORECASTS, rows)."""
        place = np.searchsorted(periods, period)
        sums = [np.bincount(place, weights, len(periods)) for weights in (None, actual, forecasts[0])]
        misses = {name: Misses.of(own - actual) for name, own in zip(FORECASTS, forecasts, strict=True)}
        return cls(periods, misses, np.array(sums, np.float64))

    def __add__(self, other: Self) -> Self:
        misses = {name: own + other.misses[name] for name, own in self.misses.items()}
        return type(self)(self.periods, misses, self.sums + other.sums)


def pooled(blocks: Iterable[Backtest]) -> Backtest | None:
    """Without the periods that have no rows. None if no period has any, or a forecast overflowed."""
    if not (scored := [block for block in blocks if block.sums[0].any()]):
        return None
    whole = reduce(add, scored)
    if not all(np.isfinite(own.squared) for own in whole.misses.values()):
        return None
    seen = whole.sums[0] > 0
    return Backtest(whole.periods[seen], whole.misses, whole.sums[:, seen])

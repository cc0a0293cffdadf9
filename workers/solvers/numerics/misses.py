"""How far a backtest's forecasts fell from what happened."""

from dataclasses import dataclass
from math import sqrt
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats


@dataclass(frozen=True)
class Misses:
    """Sums, so that blocks of customers, or series, pool by adding."""

    count: int
    absolute: float
    squared: float

    @classmethod
    def of(cls, errors: Floats) -> Self:
        return cls(len(errors), float(np.abs(errors).sum()), float(errors @ errors))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.count + other.count, self.absolute + other.absolute, self.squared + other.squared
        )

    @property
    def mae(self) -> float:
        return self.absolute / self.count

    @property
    def rmse(self) -> float:
        return sqrt(self.squared / self.count)

"""Purchase histories as flat arrays."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints

NOTHING = -1
"""The chosen row of a trip without a purchase."""


@dataclass(frozen=True)
class Trips:
    """Households own a range of trips and trips a range of rows, so a subset copies no rows.

    first, last    (households,)    its trips, oldest first; `last` is one past the end
    start, end     (trips,)         its rows, one per brand on offer
    chosen         (trips,)         the row bought, or NOTHING
    brand          (rows,)          counted from 0
    attributes     (rows, columns)  price, then covariates, then the control if there is one
    outside                         whether buying nothing is a choice, with utility 0
    """

    first: Ints
    last: Ints
    start: Ints
    end: Ints
    chosen: Ints
    brand: Ints
    attributes: Floats
    brands: int
    outside: bool

    @property
    def households(self) -> int:
        return len(self.first)

    @property
    def counts(self) -> Ints:
        return self.last - self.first

    @property
    def width(self) -> int:
        """Coefficients per segment: an intercept for every brand, then one for each attribute."""
        return self.brands + int(self.attributes.shape[1])

    def of(self, households: Ints | slice) -> Self:
        return replace(self, first=self.first[households], last=self.last[households])

    def latest(self, count: int) -> Self:
        return replace(self, first=np.maximum(self.first, self.last - count))

    def split(self, share: float) -> tuple[Self, Self]:
        """The earlier trips, and the latest `share` of them: at least one, where that leaves one."""
        later = np.minimum(np.maximum((self.counts * share).astype(np.int64), 1), self.counts - 1)
        return replace(self, last=self.last - later), replace(self, first=self.last - later)

    def purchases(self, membership: Floats) -> Floats:
        """(segments, brands): what each segment bought. The households must hold all trips, in order."""
        made = self.chosen != NOTHING
        household, brand = np.arange(self.households).repeat(self.counts)[made], self.brand[self.chosen[made]]
        return np.array([np.bincount(brand, column[household], self.brands) for column in membership.T])

    def brand_means(self) -> Floats:
        """(brands, columns): each attribute's mean over the rows of each brand."""
        rows = np.maximum(np.bincount(self.brand, minlength=self.brands), 1)
        return np.column_stack(
            [np.bincount(self.brand, each, self.brands) / rows for each in self.attributes.T]
        )

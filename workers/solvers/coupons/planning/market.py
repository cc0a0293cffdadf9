"""Demand at any prices: the segments' tastes with everything but price folded into the intercepts."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Tastes:
    """Utility is `intercepts - sensitivity * price`: (segments, brands) and (segments,)."""

    intercepts: Floats
    sensitivity: Floats
    outside: bool = True

    def utilities(self, prices: Floats) -> Floats:
        """`prices` is (..., brands), and the result (..., segments, brands)."""
        return self.intercepts - self.sensitivity[:, None] * prices[..., None, :]

    def shares(self, prices: Floats) -> Floats:
        utilities = self.utilities(prices)
        inclusive = np.logaddexp.reduce(utilities, axis=-1, keepdims=True)
        shares: Floats = np.exp(utilities - (np.logaddexp(inclusive, 0) if self.outside else inclusive))
        return shares

    def with_category_share(self, share: float, prices: Floats) -> Self:
        """Add buying nothing, so that each segment buys on `share` of its trips at these prices."""
        shift = math.log(share / (1 - share)) - np.logaddexp.reduce(self.utilities(prices), axis=1)
        return replace(self, intercepts=self.intercepts + shift[:, None], outside=True)

    def with_sensitivity(self, sensitivity: Floats, prices: Floats) -> Self:
        """Turn each segment's demand about these prices, so that its shares there stay as they are."""
        intercepts = self.intercepts + np.outer(sensitivity - self.sensitivity, prices)
        return replace(self, intercepts=intercepts, sensitivity=sensitivity)


@dataclass(frozen=True)
class Households:
    """`membership` is (households, segments); `weight` is the trips that each stands for."""

    membership: Floats
    weight: Floats

    @property
    def mass(self) -> Floats:
        return self.membership * self.weight[:, None]

    def merged(self) -> tuple["Households", Ints]:
        """One row for all households of the same membership, and the row of each household."""
        _, row = np.unique(self.membership.round(9), axis=0, return_inverse=True)
        weight = np.bincount(row, self.weight).astype(np.float64)
        mass = np.column_stack([np.bincount(row, column) for column in self.mass.T])
        return Households(mass / weight[:, None], weight), row

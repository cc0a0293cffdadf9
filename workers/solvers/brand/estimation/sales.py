"""A store panel as arrays, and the choices that define a fit."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Sales:
    """Arrays are (stores, brands, periods). A share of 0 means that the brand is not seen there."""

    shares: Floats
    price: Floats
    promotion: Floats
    advertising: Floats
    """As ln(1 + advertising / unit)."""
    instruments: Floats
    """With one more axis, over the instruments."""
    quarters: Ints | None
    """(periods,), from 0; None fits no seasons."""
    covariates: Floats | None = None
    """With one more axis: whatever else moves utility."""

    @cached_property
    def seen(self) -> Bools:
        return self.shares > 0

    @cached_property
    def rows(self) -> int:
        return int(self.seen.sum())

    @property
    def n_brands(self) -> int:
        return int(self.shares.shape[1])

    def by_brand(self, values: Floats) -> Floats:
        """One column per brand, holding its own values and 0 in the others' rows."""
        spread = np.broadcast_to(values, self.shares.shape)[..., None]
        columns: Floats = spread * np.eye(self.n_brands)[:, None, :]
        return columns


@dataclass(frozen=True)
class Specification:
    """The meanings are those of the API's options."""

    method: str = "likelihood"
    random: tuple[str, ...] = ()
    dynamics: bool = True
    store_effects: str = "store"
    instruments_by_brand: bool = True
    instrument_lags: int = 3
    rival_instruments: bool = True
    clustered: bool = True
    fixed: dict[str, float] = field(default_factory=dict)
    nodes: int | None = None
    starts: int = 4
    seed: int = 0

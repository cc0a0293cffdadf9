"""A panel's rows, and a block of them: the sums and differences that the estimators share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Bools, Floats, Ints, read_only
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.paper.estimation.rows_kernel import (
    add_known,
    customer_products,
    customer_sums,
    known_means,
    period_sums,
)

ROWS_AT_ONCE = 100_000
_BLOCKS_A_THREAD = 16
RECENT_PERIODS = 3
"""How many periods a recent level is the mean of."""

Source = Callable[[slice], Floats]
"""Gives a column for a range of rows, with NaN where it is missing."""


@dataclass(frozen=True)
class Rows:
    """A panel sorted by customer and period."""

    starts: Ints
    """(customers + 1,) each customer's first row, then the number of rows."""
    period: npt.NDArray[np.integer[Any]]
    """(rows,) on the calendar from 0, so that a gap stays a gap."""
    periods: Ints
    """The distinct periods, ascending."""

    @property
    def customers(self) -> int:
        return len(self.starts) - 1

    @cached_property
    def longest_span(self) -> int:
        return int((self.period[self.starts[1:] - 1] - self.period[self.starts[:-1]]).max())

    def first(self, customers: int) -> "Rows":
        starts = self.starts[: customers + 1]
        return Rows(starts, self.period[: starts[-1]], self.periods)

    def cut(self, rows: int) -> list[slice]:
        """Ranges of customers with about this many rows each."""
        edges = np.searchsorted(self.starts, np.arange(0, self.starts[-1], rows))
        bounds = np.unique(np.append(edges, self.customers)).tolist()
        return [slice(*pair) for pair in pairwise(bounds)]

    def of(self, customers: slice) -> slice:
        return slice(int(self.starts[customers.start]), int(self.starts[customers.stop]))

    def edges(self, customers: slice) -> Ints:
        """Where these customers start among their own rows, and where the last ends."""
        starts = self.starts[customers.start : customers.stop + 1]
        edges: Ints = starts - starts[0]
        return edges

    def customer_means(self, read: Source, first: int = 0, last: int | None = None) -> Floats:
        """Over the periods from `first` to `last`; 0 for a customer with nothing in them."""

        until = int(self.periods[-1]) if last is None else last

        def means(customers: slice) -> Floats:
            rows = self.of(customers)
            period = self.period[rows].astype(np.int64)
            return known_means(read_only(read(rows)), period, self.edges(customers), first, until)

        return np.concatenate(map_threads(means, self.cut(ROWS_AT_ONCE)))

    def period_means(self, read: Source) -> Floats:
        """NaN for a period with nothing in it."""

        def totals(cuts: list[slice]) -> Floats:
            sums = np.zeros((2, len(self.periods)))
            for rows in cuts:
                add_known(read_only(read(rows)), self.places_of(self.period[rows]), sums)
            return sums

        cuts = blocks(len(self.period), ROWS_AT_ONCE)
        sums = np.sum(
            map_threads(totals, [cuts[some] for some in blocks(len(cuts), _BLOCKS_A_THREAD)]), axis=0
        )
        means: Floats = np.divide(sums[0], sums[1], out=np.full(len(self.periods), np.nan), where=sums[1] > 0)
        return means

    def places_of(self, period: npt.NDArray[np.integer[Any]]) -> Ints:
        """Among `periods`."""
        unbroken = self.periods[-1] == len(self.periods) - 1
        return np.require(period, np.int64, "W") if unbroken else np.searchsorted(self.periods, period)

    def sum_by_period(self, period: npt.NDArray[np.integer[Any]], values: Floats) -> Floats:
        """(columns, some rows) to (columns, periods)."""
        return period_sums(
            np.ascontiguousarray(values, np.float64), self.places_of(period), len(self.periods)
        )


@dataclass(frozen=True)
class Block:
    """The usable rows of some customers."""

    stacked: Floats
    """(instruments + regressors + 1, rows): Q, then X, then the outcome."""
    instrument_count: int
    period: Ints
    follows: Bools
    """(rows,) the row before is the same customer's previous period, so there is a difference."""
    customers: Ints
    """Those with a usable row."""
    edges: Ints
    """(customers + 1,) each one's first row, then the number of rows."""

    @property
    def counts(self) -> Ints:
        return self.edges[1:] - self.edges[:-1]

    @property
    def instruments(self) -> Floats:
        return self.stacked[: self.instrument_count]

    @property
    def regressors(self) -> Floats:
        return self.stacked[self.instrument_count : -1]

    @property
    def outcome(self) -> Floats:
        outcome: Floats = self.stacked[-1]
        return outcome

    def residuals(self, estimates: Floats) -> Floats:
        residuals: Floats = np.append(-estimates, 1) @ self.stacked[self.instrument_count :]
        return residuals

    def sums(self, values: Floats, times: Floats | None = None) -> Floats:
        """(..., rows) to (..., customers). `times` multiplies each row."""
        table = np.ascontiguousarray(values).reshape(-1, values.shape[-1])
        sums = (
            customer_sums(table, self.edges) if times is None else customer_products(table, times, self.edges)
        )
        return sums.reshape(*values.shape[:-1], -1)

    def spread(self, values: Floats) -> Floats:
        """(..., customers) to (..., rows)."""
        return np.repeat(values, self.counts, axis=-1)

    def difference(self, values: Floats) -> Floats:
        """Apply D, giving 0 in rows that have no difference."""
        changes = np.zeros_like(values)
        np.subtract(values[1:], values[:-1], out=changes[1:])
        changes[~self.follows] = 0
        return changes


def undifference(differenced: Floats, out: Floats) -> Floats:
    """Apply D' to values that are 0 in rows with no difference."""
    np.subtract(differenced[..., :-1], differenced[..., 1:], out=out[..., :-1])
    out[..., -1] = differenced[..., -1]
    return out

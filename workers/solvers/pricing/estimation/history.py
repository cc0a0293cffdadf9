"""One series' past, laid out period by period. NaN marks what is unknown."""

from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats

MOST_RIVALS = 8
"""With more, the rivals' regression takes their mean price in place of each one's."""


@dataclass(frozen=True)
class History:
    prices: Floats
    gap: Floats
    """Reference price less own price."""
    demand: Floats
    change: Floats
    """Demand less that of the period before: one missing demand removes two changes."""
    rivals: Floats
    """(periods, rivals) their latest known prices."""

    def __len__(self) -> int:
        return len(self.prices)

    def __getitem__(self, rows: slice) -> "History":
        return History(
            self.prices[rows], self.gap[rows], self.demand[rows], self.change[rows], self.rivals[rows]
        )


def filled(prices: Floats) -> Floats:
    """Carry each row's known prices forward, and its first one backward."""
    known = ~np.isnan(prices)
    latest = np.maximum.accumulate(np.where(known, np.arange(prices.shape[1]), 0), axis=1)
    return np.take_along_axis(prices, np.maximum(latest, known.argmax(axis=1)[:, None]), axis=1)


def reference_prices(prices: Floats, window: int) -> Floats:
    """From (firms, periods): the mean of the prices known in the `window` periods before each period."""
    totals, counts = (
        np.convolve(values, np.ones(window))[window - 1 : prices.shape[1] - 1]
        for values in (np.nansum(prices, axis=0), (~np.isnan(prices)).sum(axis=0))
    )
    reference = np.full(prices.shape[1], np.nan)
    np.divide(totals, counts, out=reference[window:], where=counts > 0)
    return reference


def histories(prices: Floats, demand: Floats, window: int) -> list[History]:
    """One for each firm that sells a service, from (firms, periods) arrays."""
    gap = reference_prices(prices, window) - prices
    gap[np.abs(gap) <= 1e-9 * prices] = 0  # Or rounding would pass for a price move.
    change = np.diff(demand, axis=1, prepend=np.nan)
    latest = filled(prices)
    total, others = latest.sum(axis=0), len(prices) - 1

    def rivals(firm: int) -> Floats:
        if others > MOST_RIVALS:
            return np.asarray((total - latest[firm]) / others)[:, None]
        return np.delete(latest, firm, axis=0).T

    return [
        History(prices[firm], gap[firm], demand[firm], change[firm], rivals(firm))
        for firm in range(len(prices))
    ]

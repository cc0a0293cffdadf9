"""Bill past cycles' usage on another plan, as if the customer would have used just the same."""

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.intervals import TAILS
from workers.solvers.plans.planning.cycle_totals import (
    FEE,
    PACK,
    PACK_BELOW,
    PACK_CHANCE,
    PACK_PRICE,
    PRICE,
    QUOTA,
)


def packs(usage: Floats, terms: Floats) -> Floats:
    """Totals do not show the days, so a pack is bought whenever the quota runs low."""
    sells = (terms[..., PACK] > 0) & (terms[..., PACK_CHANCE] > 0)
    if not sells.any():
        return np.zeros(sells.shape)
    short = np.maximum(usage - terms[..., QUOTA] + terms[..., PACK_BELOW], 0)
    return np.where(sells, np.ceil(short / np.where(sells, terms[..., PACK], 1)), 0)


def excess(usage: Floats, bought: Floats, terms: Floats) -> Floats:
    return np.asarray(np.maximum(usage - terms[..., QUOTA] - bought * terms[..., PACK], 0))


def bills(usage: Floats, terms: Floats) -> Floats:
    """`terms` is one row for all cycles, or one for each. A hard cap bills its fee."""
    bought, price = packs(usage, terms), np.where(np.isinf(terms[..., PRICE]), 0, terms[..., PRICE])
    return np.asarray(
        terms[..., FEE] + bought * terms[..., PACK_PRICE] + price * excess(usage, bought, terms)
    )


def means(values: Floats, customer: Ints, customers: int) -> Floats:
    """By customer; NaN for one with no value."""
    count = np.bincount(customer, minlength=customers)
    return np.where(count > 0, np.bincount(customer, values, customers) / np.maximum(count, 1), np.nan)


def ranges(values: Floats, customer: Ints, customers: int) -> tuple[Floats, Floats]:
    """The 5th and 95th percentiles by customer; NaN for one with no value."""
    ordered = np.append(values[np.lexsort((values, customer))], np.nan)
    count = np.bincount(customer, minlength=customers)
    first = np.where(count > 0, np.cumsum(count) - count, len(values))

    def percentile(share: float) -> Floats:
        place = share * np.maximum(count - 1, 0)
        below, above = (
            ordered[first + np.floor(place).astype(int)],
            ordered[first + np.ceil(place).astype(int)],
        )
        return np.asarray(below + (above - below) * (place % 1))

    return percentile(TAILS[0]), percentile(TAILS[1])


def cycles_since(customer: Ints) -> Ints:
    """For cycles sorted by customer and date: how many of that customer's come later."""
    return np.searchsorted(customer, customer, side="right") - 1 - np.arange(len(customer))

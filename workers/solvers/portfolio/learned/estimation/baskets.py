"""Where purchases are rare, whether a customer buys says far more than how much.

An effect on sales is one on the chance of buying, plus one on the size of a purchase. The second is shrunk
toward none unless buyers who were contacted clearly spend differently, which takes most of its noise away.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.learned.books import MEAN, RATE, Books, Singles, summarise

_RARE, _FEWEST_PURCHASES, _LEAST_TRUST = 0.05, 50, 0.4


@dataclass(frozen=True)
class Baskets:
    usual: Floats
    """A purchase's expected size: a constant, and a slope in the customer's past purchases."""
    trust: float = 1
    """The share of a purchase's surprise that counts."""
    widening: float = 1
    """Of the moments' variance, for the doubt that remains about the part left out."""

    def steadied(self, sales: Singles, past: Singles) -> Singles:
        """What to add to sales (periods, customers), given the summaries before each period."""
        constant, slope = self.usual.tolist()
        usual = constant + slope * _past_size(past[:, :-1])
        return np.where(sales > 0, (1 - self.trust) * (usual - sales), 0)


def _past_size(past: Singles) -> Singles:
    size: Singles = past[MEAN] / np.maximum(past[RATE], 1e-6)
    return size


def baskets_of(pilot: list[Books], first: int) -> Baskets:
    bought = [books.sales[first:] > 0 for books in pilot]
    purchases = sum(each.sum() for each in bought)
    if (
        not _FEWEST_PURCHASES
        <= purchases
        <= _RARE * sum((~np.isnan(books.sales[first:])).sum() for books in pilot)
    ):
        return Baskets(np.zeros(2))
    columns = [
        np.array(
            [
                books.sales[first:],
                _past_size(summarise(books.sales)[:, first:-1]),
                *(books.effort[:, first:] > 0),
            ]
        )[:, rows]
        for books, rows in zip(pilot, bought, strict=True)
    ]
    sales, *known = np.hstack(columns).astype(np.float64)
    design = np.column_stack([np.ones(len(sales)), *known])
    usual, whole = (np.linalg.lstsq(design[:, :count], sales)[0] for count in (2, None))
    surprise, left = sales - design[:, :2] @ usual, sales - design @ whole
    statistic = (surprise @ surprise - left @ left) / max(left.var(), 1e-12)
    trust = max(1 - (len(known) - 1) / max(statistic, 1e-9), _LEAST_TRUST)
    noise = surprise.var() / np.mean((sales - surprise) ** 2)
    return Baskets(usual, trust, (1 + trust * noise) / (1 + trust**2 * noise))

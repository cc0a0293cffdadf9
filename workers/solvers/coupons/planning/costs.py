"""Recover margins from shelf prices, taken to be the equilibrium in which nobody targets.

m = -D^-1 S for the retailer, and mu = -(O * (D P)')^-1 S for the manufacturers, where O marks brands
with a common owner and P is the pass-through.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.coupons.planning.equilibrium import RetailerError
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.coupons.planning.retailer import Retailer, UnsettledError
from workers.solvers.numerics.arrays import Floats, Ints


@dataclass(frozen=True)
class Margins:
    retail: Floats
    manufacturer: Floats


def recover_margins(tastes: Tastes, households: Households, prices: Floats, owner: Ints) -> Margins:
    """Raises `RetailerError` where the prices cannot be the retailer's best."""
    mass = households.mass.sum(axis=0)[None]
    try:
        today = Retailer(tastes, mass, prices[None].copy()).at(np.zeros_like(prices))
        rows, sold = today.scale[:, None], today.units / today.scale
        retail = -np.linalg.solve(today.slopes / rows, sold).astype(np.float64)
        retailer = Retailer(tastes, mass, (prices - retail)[None])
        shelf = retailer.at(retail)
        better = retailer.better_margins(shelf)
        if better or not shelf.is_concave:
            raise RetailerError(shelf, better)
        response = (owner[:, None] == owner) * (shelf.slopes @ shelf.pass_through()).T
        return Margins(retail, -np.linalg.solve(response / rows, sold).astype(np.float64))
    except (UnsettledError, np.linalg.LinAlgError):
        raise RetailerError from None

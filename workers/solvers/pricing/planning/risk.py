"""What fixed price paths earn when demand, and any random rivals, turn out otherwise than expected."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.planning.market import AnyCurve, Group, Market, Paths


@dataclass(frozen=True)
class Earnings:
    """One value for each draw."""

    planned: Floats
    holding: Floats
    """With the group's prices held where they are now."""
    overshoot: Floats
    """The most by which demand passes a limit, as a share of its mean peak."""

    def __add__(self, other: "Earnings") -> "Earnings":
        overshoot = np.maximum(self.overshoot, other.overshoot)
        return Earnings(self.planned + other.planned, self.holding + other.holding, overshoot)


def earnings(market: Market, group: Group, curve: Callable[[int], AnyCurve], paths: Paths) -> Earnings:
    """`curve(row)` and `paths(row)`, an offer's prices, may each have a leading axis of draws."""
    planned, holding, demands = np.zeros(1), np.zeros(1), {}
    for row in group.offers:
        offer, drawn, own = market.offers[row], curve(row), paths(row)
        held = np.full(market.horizon, offer.last_price)
        demands[row], steady = (market.sales(row, drawn, path, paths) for path in (own, held))
        planned = planned + ((own - market.cost(row)) * demands[row]) @ market.weights
        planned = planned + market.after_effects(row, drawn, own)
        holding = holding + ((held - market.cost(row)) * steady) @ market.weights
    overshoot = np.zeros(len(planned))
    limits = [(-demand, 0.0) for demand in demands.values()]
    limits += [
        (np.sum([demands[row] for row in one.offers], axis=0), one.capacity) for one in group.resources
    ]
    for used, limit in limits:
        overshoot = np.maximum(
            overshoot, np.max(used - limit, axis=-1) / (np.abs(used).max(axis=-1).mean() or 1.0)
        )
    return Earnings(planned, holding, overshoot)


def fresh_prices(market: Market, prices: Floats, draws: int, seed: int) -> Paths:
    """Each offer's planned path, or (draws, horizon) new paths for one that prices at random."""

    def paths(row: int) -> Floats:
        offer = market.offers[row]
        if offer.strategy != "random":
            return np.asarray(prices[row])
        return np.random.default_rng([seed, row, 1]).uniform(
            offer.price_min, offer.price_max, (draws, market.horizon)
        )

    return paths

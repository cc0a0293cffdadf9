"""Store panels drawn from the model, for the demo, the tests and the benchmarks."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from workers.solvers.brand.market import Market
from workers.solvers.brand.quadrature import product_rule
from workers.solvers.numerics.arrays import Floats

NAMES = ("Aurora", "Breeze", "Citron", "Dune", "Ember", "Fjord")
WARM_UP = 20


def example_market(brands: int = 2, price_sd: float = 0.0) -> Market:
    """A quarterly market with prices near 3, in which equity matters and promotions erode it."""
    rank = np.arange(brands)
    return Market(
        intercept=-1.0 + 0.2 * (rank % 3),
        advertising_effect=0.05 + 0.015 * (rank % 2),
        promotion_equity_effect=-0.07 - 0.03 * (rank % 2),
        price=3.0 + 0.3 * (rank % 3),
        margin=1.4 + 0.15 * (rank % 3),
        price_coefficient=-1.0,
        promotion_coefficient=1.5,
        season_effects=np.array([0.1, -0.25, -0.2, 0.0]),
        carryover=0.773,
        equity_sd=0.1,
        demand_shock_sd=0.2,
        taste_covariance=np.zeros((brands, brands)),
        price_sd=price_sd,
        promotion_sd=0.0,
        market_size=3_200_000.0,
        pass_through=0.82,
        advertising_unit=1000.0,
    )


@dataclass(frozen=True)
class Simulated:
    panel: pl.DataFrame
    equity: Floats
    """After each period's spend, (stores, periods, brands)."""


def simulate(
    market: Market, stores: int = 32, periods: int = 30, seed: int = 0, common_sd: float = 0.0
) -> Simulated:
    """Advertising is one budget for all stores. Retailers see the demand shock and raise prices with it.

    `common_sd` adds a shock to each brand's demand that all stores share in a period.
    """
    rng, brands = np.random.default_rng(seed), len(market.price)
    shape = (stores, WARM_UP + periods, brands)
    advertising = np.broadcast_to(20 * market.advertising_unit * rng.lognormal(0, 0.9, shape[1:]), shape)
    promotion = market.price * 0.1 * rng.gamma(2, 0.5, shape).clip(max=5)
    costs = 0.06 * rng.standard_normal(shape[1:]) + 0.08 * rng.standard_normal(shape)
    shock = market.demand_shock_sd * rng.standard_normal(shape)
    price = market.price * (1 + costs + 0.03 * rng.standard_normal(shape)) + 0.5 * shock
    equity = market.advertising_effect * np.log1p(advertising / market.advertising_unit)
    equity += market.promotion_equity_effect * promotion + market.equity_sd * rng.standard_normal(shape)
    for period in range(1, shape[1]):
        equity[:, period] += market.carryover * equity[:, period - 1]
    quarter = np.arange(shape[1]) % 4
    utility = market.intercept + equity + market.season_effects[quarter, None] + shock
    utility += market.price_coefficient * price + market.promotion_coefficient * promotion
    utility += 0.15 * rng.standard_normal((stores, 1, 1)) + common_sd * rng.standard_normal(shape[1:])
    kept = (slice(None), slice(WARM_UP, None))
    size = market.market_size / stores
    store, period_of, brand = np.indices((stores, periods, brands)).reshape(3, -1)
    columns = {
        "units": size * _shares(market, utility[kept], price[kept], promotion[kept]),
        "market_size": np.full(len(store), size),
        "price": price[kept],
        "promotion": promotion[kept],
        "advertising": advertising[kept],
        "wholesale_price": 0.7 * market.price * (1 + costs[kept]),
        "unit_cost": (0.7 * market.price - market.margin)[brand],
        "quarter": period_of % 4 + 1,
    }
    keys = {
        "store": [f"S{n + 1:03}" for n in store],
        "period": period_of + 1,
        "brand": np.array(NAMES)[brand],
    }
    return Simulated(
        pl.DataFrame(keys | {name: cells.ravel() for name, cells in columns.items()}), equity[kept]
    )


def _shares(market: Market, utility: Floats, price: Floats, promotion: Floats) -> Floats:
    """One quadrature dimension for each source of variation, unlike the estimator, which merges them."""
    variances, axes = np.linalg.eigh(market.taste_covariance)
    factors = [axis * np.sqrt(size) for size, axis in zip(variances, axes.T, strict=True) if size > 0]
    factors += [
        sd * levels for sd, levels in ((market.price_sd, price), (market.promotion_sd, promotion)) if sd
    ]
    shares = np.zeros_like(utility)
    for node, weight in zip(
        *product_rule([25 if len(factors) == 1 else 9] * len(factors) or [1]), strict=True
    ):
        odds = np.exp(utility + sum(z * factor for z, factor in zip(node, factors, strict=False)))
        shares += weight * odds / (1 + odds.sum(axis=-1, keepdims=True))
    return shares

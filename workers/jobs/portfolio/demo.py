"""Simulated customers as a panel, for the demo, the tests and the benchmarks."""

import numpy as np
import polars as pl

from workers.jobs.contract import Demo
from workers.solvers.portfolio.learned.simulate import Contact, Shop, Trading, trade
from workers.solvers.portfolio.paper.simulate import Market, Simulation

TIERS = ("basic", "plus", "premium")
DEMO_SHOP = Shop(
    customers=3_000, contacts=(Contact(lifts=(0.08, 0.3, 0.15), by_tier=(0.3, 1, 1.7)),), season=0.2
)


def simulated_panel(market: Market, simulation: Simulation) -> pl.DataFrame:
    """Customers and periods count from 1. `mass`, `price` and `tier` are there if the market has them."""
    customer = np.repeat(np.arange(market.customers, dtype=np.int32), market.periods)
    period = np.tile(np.arange(market.periods, dtype=np.int32), market.customers)
    columns = {
        "customer": pl.Series(np.arange(1, market.customers + 1)).cast(pl.String).gather(customer),
        "period": pl.Series(period + 1),
        "value": pl.Series(simulation.value.T.ravel()),
        "effort": pl.Series(simulation.effort.T.ravel()),
    }
    if market.mass:
        columns["mass"] = pl.Series(simulation.mass[period])
    if market.price:
        columns["price"] = pl.Series(simulation.price[period])
    if len(market.effort) > 1:
        columns["tier"] = pl.Series(TIERS).gather(simulation.segment).gather(customer)
    return pl.DataFrame(columns).with_columns(pl.col(pl.Float64).round(2))


def shop_panel(shop: Shop, trading: Trading) -> pl.DataFrame:
    """Customers and periods count from 1."""
    customer, period = np.nonzero(~np.isnan(trading.sales.T))
    columns = {
        "customer": pl.Series(np.arange(1, len(trading.tier) + 1)).cast(pl.String).gather(customer),
        "period": period + 1,
        "value": trading.sales[period, customer].round(2),
        **{each.name: row[period, customer] for each, row in zip(shop.contacts, trading.effort, strict=True)},
        **{each.name: row[period].round(2) for each, row in zip(shop.media, trading.mass, strict=True)},
        "tier": pl.Series(TIERS).gather(trading.tier).gather(customer),
    }
    return pl.DataFrame(columns)


def by_month(panel: pl.DataFrame) -> pl.DataFrame:
    """With period 1 as January 2024."""
    before = pl.col("period") - 1
    return panel.with_columns(period=pl.date(2024 + before // 12, before % 12 + 1, 1))


def demo() -> Demo:
    panel = by_month(shop_panel(DEMO_SHOP, trade(DEMO_SHOP, seed=1)))
    return Demo(panel, {"segments": ["tier"]}, {"discount": 0.99, "margin": 0.3})

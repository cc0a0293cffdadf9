"""Simulated customers as a panel, for the demo, the tests and the benchmarks."""

import numpy as np
import polars as pl

from workers.jobs.contract import Demo
from workers.solvers.portfolio.simulate import Market, Simulation, simulate

TIERS = ("basic", "plus", "premium")
DEMO_MARKET = Market(
    customers=1_000, effort=(14, 19, 24), effort_by_state=-0.08, mass=4, common_shock_sd=0.3, noise_sd=18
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


def demo() -> Demo:
    panel = simulated_panel(DEMO_MARKET, simulate(DEMO_MARKET, seed=1))
    return Demo(panel, {"segments": ["tier"], "effort_by_state": True}, {"discount": 0.95, "margin": 0.3})

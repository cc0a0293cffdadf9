"""A simulated chain of stores with two brands."""

from workers.jobs.contract import Demo
from workers.solvers.brand.simulate import example_market, simulate


def demo() -> Demo:
    market = example_market(price_sd=0.3)
    options = {"instruments": ["wholesale_price"], "advertising_unit": market.advertising_unit}
    return Demo(simulate(market).panel, options, {"discount": 0.95, "pass_through": market.pass_through})

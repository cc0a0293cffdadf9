"""What the tests of fitting share."""

import polars as pl

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.portfolio_cases import as_panel, fit_simulated
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate


def frame_of(seed=0, **market):
    market = Market(**market)
    return simulated_panel(market, simulate(market, seed))


def fit_frame(frame, **options):
    """The stored model, without the service."""
    return fit_simulated(as_panel(frame), PortfolioOptions(dynamics="paper", **options))


def fit_over_http(outlay, frame, **options):
    return outlay.fit("portfolio", outlay.upload(frame)["id"], {"dynamics": "paper", **options})


def flagged(model):
    """The status of each check that did not pass."""
    return {check.name: check.status for check in model.checks if check.status != "pass"}


def assert_recovers(effect, truth, error_below):
    assert effect.std_error < error_below
    assert abs(effect.estimate - truth) < 3.3 * effect.std_error, effect


def number():
    """The customer's id as a number."""
    return pl.col("customer").cast(pl.Int64)

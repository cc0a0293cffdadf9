"""Checks on what a plan assumes and its model cannot see."""

import numpy as np

from app.engines.pricing.bounds import FORECASTERS, Equation
from app.engines.pricing.scenario import PricingScenarioResult
from app.vocabulary.schema import Check
from workers.jobs.checks import check
from workers.jobs.contract import Model
from workers.jobs.pricing.fitting.checks import over_horizon
from workers.jobs.pricing.solving.markets import Brief
from workers.jobs.pricing.stored import Elastic, Series
from workers.jobs.pricing.wording import listed, named
from workers.solvers.pricing.estimation.backtest import TIED, Contest, beats_elasticity

NEW_LEVEL = 0.03
"""A price further than this share from the latest ones is at a new level."""
UNSEEN = 0.6
"""The equation is blind to a move if the reference price follows more than this share of it."""


def horizon_backtest(model: Model, equation: Equation, horizon: int) -> Check | None:
    """For the paper's equations, whose own backtest looks one period ahead."""
    if equation == "elasticity" or equation not in (errors := model.data.get("wapes", {})):
        return None
    contest = Contest.of(errors, horizon)
    figures = f"{FORECASTERS[equation]} was tested on the plan's horizon: {over_horizon(contest, equation)}"
    if contest.within(equation, TIED):
        return check("horizon_backtest", "pass", figures)
    return check("horizon_backtest", "warn", f"{figures} Trust only the plan's early periods.")


def _at_new_levels(asked: Brief, result: PricingScenarioResult) -> list[Series]:
    market, found = asked.market, []
    paths = [np.array(service.prices) for firm in result.firms for service in firm.services]
    paths += [np.full(market.horizon, offer.last_price) for offer in market.offers[len(paths) :]]
    for row, series in enumerate(asked.series):
        offer = market.offers[row]
        stretch = len(offer.past_prices) + 1
        if offer.strategy != "dynamic" or market.horizon < stretch:
            continue
        usual = np.array([offer.last_price, offer.past_prices.mean()])
        windows = np.lib.stride_tricks.sliding_window_view(paths[row], stretch)
        beyond = np.maximum(windows.min(axis=1) - usual.max(), usual.min() - windows.max(axis=1))
        mean = np.mean([paths[seller] for seller in market.sellers[offer.service]], axis=0)
        followed = np.convolve(
            mean - market.past_means[offer.service].mean(), np.ones(stretch) / stretch, "valid"
        )
        moved = windows.mean(axis=1) - usual[1]
        if np.any((beyond > NEW_LEVEL * usual[1]) & (followed * moved > UNSEEN * moved**2)):
            found.append(series)
    return found


def price_level(model: Model, asked: Brief, result: PricingScenarioResult) -> Check | None:
    """The paper's equations hold only the gap from the reference price, which closes at any steady price."""
    if model.parameters is not None:
        return None
    if not (moved := _at_new_levels(asked, result)):
        return check("price_level", "pass", "No price is held at a new level that the equation cannot see.")
    name = FORECASTERS[asked.equation]
    holds = f"The plan holds {named(moved)} at a new price level"
    errors = model.data.get("wapes", {})
    if beats_elasticity(errors, asked.equation, asked.market.horizon) and not any(
        one.trending for one in moved
    ):
        message = (
            f"{holds}. The history supports that: {name} forecast far better than one with a price level."
        )
        return check("price_level", "pass", message)
    blind = f"{holds}, which {name} cannot see: once the reference price catches up, any price sells alike."
    if asked.equation == "additive" and "elasticity" not in errors:
        return check(
            "price_level", "warn", f"{blind} No equation with a price level was there to test it against."
        )
    return check("price_level", "fail", f"{blind} Use `equation` `elasticity`, or narrow the price limits.")


def unit_cost(asked: Brief) -> Check | None:
    offers = zip(asked.series, asked.market.offers, strict=False)
    if not (
        free := [series for series, offer in offers if offer.strategy == "dynamic" and not offer.unit_cost]
    ):
        return None
    message = (
        f"`unit_cost` is 0 for {named(free)}, so the plan maximises sales, not profit, and may price "
        "too low. "
        "Give the cost of one more unit, unless it really is nothing."
    )
    return check("unit_cost", "warn", message)


def covariates(model: Model, asked: Brief) -> Check | None:
    if not model.options or not model.options.covariates:
        return None
    known = [
        one.known for series in asked.series if isinstance(one := series.equations["elasticity"], Elastic)
    ]
    fewest = zip(model.options.covariates, np.min(known, axis=0), strict=True)
    if not (unknown := [name for name, periods in fewest if periods < asked.market.horizon]):
        return check("covariates", "pass", "Every covariate is given for the whole horizon.")
    message = (
        f"Coming values are missing for {listed(unknown)}. One that moves slowly is held at its latest "
        "value, "
        "and any other at its average. Give them in `covariates`."
    )
    return check("covariates", "warn", message)

"""The parts of a learned plan's result."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np

from app.engines.portfolio import scenario
from app.engines.portfolio.reasons import Why
from workers.jobs.portfolio.customer_bands import by_lapse, by_size, shifts_of
from workers.jobs.portfolio.intervals import curve_of, quantiles_of, spread_of
from workers.jobs.portfolio.solving.learned.outlook import Outlook
from workers.jobs.portfolio.solving.learned.records import SegmentFunctions
from workers.jobs.portfolio.solving.learned.setup import Setup
from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.learned.planning.plan import Plan

_PRICES = np.r_[np.inf, 8, 4, 2.5, 1.6, 1.25, 1, 0.9, 0.7, 0.5, 0.3, 0.15, 0.05, 0.005]
"""Over the plan's own, for tracing a direct channel's curve."""
_CURVE_POINTS, _SEGMENTS_SHOWN, _Z_90 = 13, 12, 1.644854


def channels(setup: Setup, plan: Plan) -> list[scenario.PortfolioChannelPlan]:
    caused = plan.problem.caused(plan.problem.crowd, plan.now.amounts, 0, plan.index)
    direct = [_direct(setup, plan, place, sales) for place, sales in enumerate(caused)]
    return direct + [_mass(setup, plan, place) for place in range(len(plan.problem.media))]


def _direct(setup: Setup, plan: Plan, place: int, caused: Floats) -> scenario.PortfolioChannelPlan:
    problem, each, (crowd, rows) = plan.problem, setup.direct[place], plan.problem.sample
    found = scenario.PortfolioChannelPlan(
        name=each.name,
        kind="direct",
        spend=plan.direct_costs[0, place],
        usual_spend=each.usual_cost.sum(),
        customers_contacted=np.count_nonzero(plan.now.amounts[place]),
        held=not problem.model.support.known[place],
    )
    if found.held:
        return found
    offer = replace(
        problem.period(crowd, 0, plan.index).offers[place], values=plan.opening.offers[place].values[rows]
    )
    terms, scale = problem.model.prospects(place, crowd.standing)
    tried = [
        offer.best(price)[0] if price < np.inf else offer.least for price in _PRICES * plan.now.prices[place]
    ]
    costs = np.array([offer.channel.cost.of(amounts) @ crowd.weights for amounts in tried])
    pushes = np.array(
        [problem.model.pushes(place, amounts, terms, scale * crowd.weights) for amounts in tried]
    )
    sales = problem.model.caused(place, pushes, problem.lag_weights(place, 0, plan.index)).T
    distinct, own = np.unique(costs, return_index=True)[1], int(np.argmax(_PRICES == 1))
    found.added_sales = spread_of(caused)
    found.curve = curve_of(costs[distinct], [spread_of(draws) for draws in sales[distinct]])
    for before, after in pairwise(range(own, len(costs))):
        if costs[after] > costs[before] * (1 + 1e-9):
            found.marginal_return_interval = spread_of(
                (sales[after] - sales[before]) / (costs[after] - costs[before])
            )
            found.marginal_return = found.marginal_return_interval.estimate
            break
    return found


def _mass(setup: Setup, plan: Plan, place: int) -> scenario.PortfolioChannelPlan:
    medium, spend, stakes = (
        plan.problem.media[place],
        plan.schedule.mass[place],
        plan.stakes / plan.problem.margin,
    )

    def caused(amount: float) -> Floats:
        return medium.gain(np.r_[amount, spend[1:]], stakes) - medium.gain(np.r_[0, spend[1:]], stakes)

    levels = np.linspace(0, max(medium.past.max(), spend[0]), _CURVE_POINTS)
    marginal = quantiles_of(medium.marginal(spend, stakes) / medium.cost.marginal(spend[:1]))
    return scenario.PortfolioChannelPlan(
        name=setup.stored.mass[place],
        kind="mass",
        spend=medium.cost.of(spend)[0],
        usual_spend=medium.cost.of(medium.usual)[0],
        marginal_return=marginal.estimate,
        marginal_return_interval=marginal,
        added_sales=quantiles_of(caused(spend[0])),
        held=bool(plan.problem.model.market.held[place]) or place in plan.unsure,
        curve=curve_of(medium.cost.of(levels), [quantiles_of(caused(level)) for level in levels]),
    )


def costs(plan: Plan) -> Floats:
    """(periods, direct and mass channels)"""
    return np.hstack([plan.direct_costs, plan.problem.mass_costs(plan.schedule.mass).T])


def calendar(setup: Setup, plan: Plan) -> list[scenario.PortfolioCalendarEntry]:
    problem, stored = plan.problem, setup.stored
    direct = np.outer(problem.population[: problem.periods], [each.usual_cost.sum() for each in setup.direct])
    usual, planned = np.hstack([direct, problem.mass_costs(problem.usual_mass).T]), costs(plan)
    return [
        scenario.PortfolioCalendarEntry(
            period=stored.coming.label(number),
            channel=name,
            spend=planned[number, place],
            usual_spend=usual[number, place],
        )
        for number in range(setup.horizon)
        for place, name in enumerate(stored.direct + stored.mass)
    ]


def shifts(setup: Setup, plan: Plan) -> list[scenario.PortfolioShift]:
    standing, usual = setup.stored.standing, np.sum([each.usual for each in setup.direct], axis=0)
    bands = [*by_size(standing.expected, "expected sales"), *by_lapse(standing.idle)]
    return shifts_of(usual, plan.now.amounts.sum(axis=0), setup.segments, setup.group, bands)


def limit_use(setup: Setup, plan: Plan, outlook: Outlook) -> scenario.PortfolioLimitUse:
    def count(why: Why, every: bool = False) -> int:
        return int((np.all if every else np.any)(outlook.whys == why, axis=0).sum())

    media, mass = plan.problem.media, plan.schedule.mass[:, 0].sum()
    least, most = sum(each.least[0] for each in media), sum(each.most[0] for each in media)
    held = plan.problem.model.market.held.sum() + len(plan.unsure) >= len(media)
    stops: Literal["min", "max", "held"] | None = (
        "held" if held else "min" if mass <= least else "max" if mass >= most else None
    )
    return scenario.PortfolioLimitUse(
        effort_min=sum(each.usual_limits[0] for each in setup.direct),
        effort_max=sum(each.usual_limits[1] for each in setup.direct),
        customers_at_min=count(Why.MIN, every=True),
        customers_at_max=count(Why.MAX),
        customers_at_share=count(Why.SHARE),
        customers_not_contacted=count(Why.DO_NOT_CONTACT, every=True),
        mass_min=least if media else None,
        mass_max=most if media else None,
        mass=stops if media else None,
        price=None,
    )


def refinement(plan: Plan, total_value: float) -> scenario.PortfolioRefinement:
    problem = plan.problem
    finer = replace(problem, channels=[replace(channel, stride=1) for channel in problem.channels])
    periods = [
        each.period(problem.sample[0], 0, plan.index).looking_ahead(plan.now.price)
        for each in (problem, finer)
    ]
    coarse, fine = (period.decide(plan.now.prices)[0] for period in periods)
    change = (periods[1].nets(fine) - periods[0].nets(coarse)) @ periods[0].weights * problem.staying.sum()
    effort = np.abs(fine - coarse).mean() / max(fine.max(), 1e-300)
    return scenario.PortfolioRefinement(
        value=abs(change) / max(abs(total_value), 1e-300), effort=effort, mass=0, price=0
    )


def segment_plans(
    setup: Setup, plan: Plan, outlook: Outlook, functions: SegmentFunctions
) -> list[scenario.PortfolioSegmentPlan]:
    sizes = np.bincount(setup.group)
    efforts, values = (
        np.bincount(setup.group, each) for each in (plan.now.amounts.sum(axis=0), outlook.values)
    )
    return [
        scenario.PortfolioSegmentPlan(
            segment=setup.segments[place],
            customers=sizes[place],
            total_effort=efforts[place],
            total_value=values[place],
            state=functions.states[:, column].tolist(),
            effort=functions.efforts[..., column].sum(axis=0).tolist(),
            value=functions.values[:, column].tolist(),
        )
        for column, place in enumerate(functions.places[:_SEGMENTS_SHOWN])
    ]


def mean_functions(
    setup: Setup, outlook: Outlook, total_value: float, mass: float | None
) -> scenario.PortfolioMeanFunctions:
    states = outlook.states.mean(axis=1)
    return scenario.PortfolioMeanFunctions(
        state=states.tolist(),
        value=(total_value + outlook.more_value.sum(axis=1, dtype=np.float64)).tolist(),
        mass=None if mass is None else [mass] * len(states),
        price=None,
    )


def path_bands(setup: Setup, plan: Plan) -> dict[str, Floats]:
    """With the customers to come, and with all of a period's effects counted in it."""
    problem, periods = plan.problem, setup.settings.simulation.periods
    market, people = problem.model.market, problem.population[:periods]
    lifted = sum(
        medium.lifted(spend)[0, :, :periods].T
        for medium, spend in zip(problem.media, plan.schedule.mass, strict=True)
    )
    sales = (
        problem.base_sales(market.index)[:periods, None] * (1 + lifted)
        + plan.course.caused[:periods] * people[:, None]
    )
    mean, level = sales.mean(axis=1), problem.model.estimate.dynamics.level
    noise = problem.model.unit**2 * level.variance(level.size(setup.stored.standing.expected)).sum(
        dtype=np.float64
    )
    drift = (market.shock * mean) ** 2 * (1 + np.arange(periods) / problem.model.fading.span)
    band = mean + np.outer([0, -_Z_90, _Z_90], np.sqrt(sales.var(axis=1) + np.maximum(drift, noise)))
    spend = costs(plan)[:periods].sum(axis=1)
    sure = {
        "spend": spend,
        "customers": len(setup.states) + np.r_[0, np.cumsum(market.arrivals[: periods - 1])],
        "mass": plan.schedule.mass[:, :periods].sum(axis=0),
        "price": 0 * spend,
    }
    return {
        "sales": band,
        "profit": problem.margin * band - spend,
        **{name: np.tile(row, (3, 1)) for name, row in sure.items()},
    }

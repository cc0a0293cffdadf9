"""What a learned plan gains: in the coming period, and against other ways to spend."""

import numpy as np

from app.engines.portfolio.channels import PortfolioInterval
from app.engines.portfolio.scenario import BaselineName, PortfolioBaseline, PortfolioEvidence
from workers.jobs.portfolio.intervals import spread_of
from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving.learned.setup import Setup
from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.learned.model import DRAWS
from workers.solvers.portfolio.learned.planning.plan import Course, Crowd, Plan, follow

_FORM_DOUBT = 0.12
"""Of the change in the sales that a channel causes. Set on simulated businesses of other forms."""


def sales_change(plan: Plan, index: Floats) -> Floats:
    """(channels, DRAWS): the discounted sales that the coming period's effort causes, less the usual."""
    problem = plan.problem
    return problem.caused(problem.crowd, plan.now.amounts, 0, index) - problem.usually_caused(0, index)


def direct_gain(setup: Setup, plan: Plan, sales: Floats) -> Floats:
    """(DRAWS,) over current practice. A channel whose effect is not known counts for nothing either way."""
    problem = plan.problem
    costs = plan.direct_costs[0] - [each.usual_cost.sum() for each in setup.direct]
    gain: Floats = problem.model.support.known @ (problem.margin * sales - costs[:, None])
    return gain


def _luck(setup: Setup, plan: Plan) -> float:
    """The variance of the gain were the fit exact: practice varies, and a customer's size is only a
    forecast."""
    problem, (crowd, rows) = plan.problem, plan.problem.sample
    level = problem.model.estimate.dynamics.level
    size = level.size(crowd.standing.expected)
    doubt, variance = np.minimum(level.variance(size) / (size * level.mean) ** 2, 1), 0.0
    for place, (offer, replay) in enumerate(zip(plan.opening.offers, setup.stored.replays, strict=True)):
        response, worth, past = offer.channel.response, offer.worth[rows], replay[:, rows].astype(np.float64)
        pushes = np.where(np.isnan(past), np.nan, response.amounts.read(response.curve, np.nan_to_num(past)))
        nets = worth * pushes - offer.channel.cost.of(past)
        change = usual_of(
            (response.amounts.read(response.curve, plan.now.amounts[place, rows]) - pushes) ** 2
        )
        each = usual_of((nets - usual_of(nets)) ** 2) + change * doubt * (worth * response.power) ** 2
        variance += float(each @ crowd.weights) * problem.model.support.known[place]
    return variance


def _form_doubt(plan: Plan, sales: Floats) -> float:
    """The variance from effects that the model's form cannot state, such as contacts that overlap."""
    return float(np.sum((_FORM_DOUBT * plan.problem.margin * sales.mean(axis=1)) ** 2))


def long_run(plan: Plan, course: Course, mass: Floats) -> Floats:
    """(DRAWS,): the present value of a way to spend, less that of no effort and the usual mass spend."""
    problem = plan.problem
    repeats = problem.folded(problem.discounts).sum() / problem.discounts[: problem.periods].sum()
    return np.asarray(
        problem.folded(problem.staying) @ course.profits(problem.margin) + repeats * plan.mass_profits(mass)
    )


def _rivals(setup: Setup, plan: Plan) -> dict[BaselineName, tuple[Course, Floats]]:
    problem, periods = plan.problem, plan.problem.periods
    known, usual_index = problem.model.support.known, problem.model.market.index
    # What a channel of unknown effect costs is not the plan's to save.
    costs = np.where(known, [each.usual_cost.sum() for each in setup.direct], plan.course.costs)
    usual = Course(
        costs,
        np.array([problem.usually_caused(number, usual_index).sum(axis=0) for number in range(periods)]),
    )
    held = problem.model.market.held[:, None]
    worth = setup.stored.customers["mean_value"].to_numpy()[problem.sample[1]].clip(1e-12)

    def myopic(number: int, crowd: Crowd) -> Floats:
        money = problem.purse.budget - problem.mass_costs(plan.schedule.mass)[:, number].sum()
        return problem.period(crowd, number, plan.index, 2 - problem.model.delay).clear(max(money, 0)).amounts

    def proportional(number: int, crowd: Crowd) -> Floats:
        shares = np.outer(plan.course.costs[number], worth / (worth @ crowd.weights))
        amounts = np.array(
            [channel.cost.amount(row) for channel, row in zip(problem.channels, shares, strict=True)]
        )
        return amounts.clip(crowd.limits[:, 0], crowd.limits[:, 1])

    return {
        "current_practice": (usual, problem.usual_mass),
        "no_spend": (
            Course(plan.course.costs * ~known, np.zeros((periods, DRAWS))),
            plan.schedule.mass * held,
        ),
        "myopic": (follow(problem, usual_index, myopic), plan.schedule.mass),
        "proportional": (follow(problem, usual_index, proportional), plan.schedule.mass),
    }


def evidence(setup: Setup, plan: Plan, total_value: float) -> PortfolioEvidence:
    problem = plan.problem
    # Mass spend's own gain holds what it adds to effort, so effort is compared at the usual index.
    sales = sales_change(plan, problem.model.market.index)
    draws = direct_gain(setup, plan, sales) + plan.mass_profits(plan.schedule.mass, 1)
    own, baselines = long_run(plan, plan.course, plan.schedule.mass), []
    for name, (course, mass) in _rivals(setup, plan).items():
        gains = own - long_run(plan, course, mass)
        spend = course.costs.sum(axis=1) + problem.mass_costs(mass).sum(axis=0)
        if name == "current_practice":
            spend = setup.usual_direct + problem.mass_costs(mass).sum(axis=0)
        baselines.append(
            PortfolioBaseline(
                name=name,
                value=_exactly(total_value - gains.mean()),
                gain=_exactly(gains.mean()),
                gain_with_uncertainty=spread_of(gains),
                spend=spend[: problem.model.year].mean(),
            )
        )
    return PortfolioEvidence(
        coming_period=spread_of(draws, _luck(setup, plan) + _form_doubt(plan, sales)),
        gain_draws=draws.tolist(),
        value=_exactly(total_value),
        baselines=baselines,
        customers=len(problem.sample[1]),
        paths=DRAWS,
    )


def _exactly(figure: float) -> PortfolioInterval:
    """Expectations are computed and not simulated, so they have no error of their own."""
    return PortfolioInterval(estimate=figure, low=figure, high=figure)

"""Each customer's decision and value, at the latest period's sales and at others."""

from dataclasses import dataclass, replace

import numpy as np

from app.engines.portfolio.reasons import Why
from workers.jobs.portfolio.practice import usual_push
from workers.jobs.portfolio.solving.learned.setup import Setup
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.estimation.survey import STATES
from workers.solvers.portfolio.learned.planning.plan import Plan, like


@dataclass(frozen=True)
class Outlook:
    values: Floats
    """(customers,)"""
    span: Floats
    """(2, customers): the lowest and highest state."""
    efforts: Singles
    """(channels, STATES, customers)"""
    more_value: Singles
    """(STATES, customers), over `values`."""
    whys: Ints
    """(channels, customers)"""
    added: Floats
    """(channels, 4, customers): sales caused in all and in the period itself, by the plan and then as
    usual."""
    mismatch: float
    """Between the sample's value and that of all the customers, as a share."""

    @property
    def states(self) -> Floats:
        return np.linspace(self.span[0], self.span[1], STATES)


def outlook(setup: Setup, plan: Plan) -> Outlook:
    problem, standing = plan.problem, setup.stored.standing
    later = problem.folded(problem.staying)
    later[0] -= 1
    index = np.full_like(plan.index, np.average(plan.index[: problem.periods], weights=later + 1e-300))
    steady = like(plan.opening, problem.period(problem.crowd, 0, index))
    nets = steady.nets(steady.decide(plan.now.prices)[0])
    # A customer's share of what later effort earns, which the sample has followed period by period.
    followed = later @ plan.course.profits(problem.margin).mean(axis=1)
    gaining = nets.clip(0)
    scale = (followed - later.sum() * nets.clip(max=0).sum()) / gaining.sum() if gaining.any() else 0
    future = gaining * max(scale, 0) + later.sum() * nets.clip(max=0)
    present = problem.base_values(standing, plan.index) + plan.opening.nets(plan.now.amounts)
    span = standing.span.astype(np.float64) * problem.model.unit
    efforts = np.empty((len(setup.direct), STATES, len(standing)), np.float32)
    more_value = np.empty((STATES, len(standing)), np.float32)
    for place, states in enumerate(np.linspace(span[0], span[1], STATES)):
        idle = (
            np.where(states > 0, 0, standing.idle_otherwise) if problem.model.follows_sales else standing.idle
        )
        moved = replace(standing, expected=standing.otherwise[place], idle=idle)
        least = problem.crowd.limits[:, 0]
        most = [
            np.where(each.held, low, np.maximum(each.ceiling(states), low))
            for each, low in zip(setup.direct, least, strict=True)
        ]
        crowd = replace(problem.crowd, standing=moved, limits=np.stack([least, most], axis=1))
        period = like(plan.opening, problem.period(crowd, 0, plan.index))
        efforts[:, place] = amounts = period.decide(plan.now.prices)[0]
        more_value[place] = problem.base_values(moved, plan.index) + period.nets(amounts) - present
    values, (sample, rows) = present + future, problem.sample
    mismatch = abs(sample.weights @ values[rows] - values.sum()) / max(abs(values.sum()), 1e-300)
    return Outlook(values, span, efforts, more_value, _whys(setup, plan), _added(setup, plan), mismatch)


def _whys(setup: Setup, plan: Plan) -> Ints:
    found = []
    for place, each in enumerate(setup.direct):
        amounts, (least, most) = plan.now.amounts[place], each.limits
        causes = {
            Why.DO_NOT_CONTACT: each.barred,
            Why.HELD: each.held | ((amounts > least) & (amounts <= plan.problem.crowd.limits[place, 0])),
            Why.OTHER_CHANNEL: plan.now.yielded[place],
            Why.MAX: amounts >= most,
            Why.SHARE: amounts >= each.ceiling(setup.states),
            Why.MIN: amounts <= least,
        }
        found.append(np.select(list(causes.values()), list(causes), Why.BALANCED))
    return np.array(found)


def _added(setup: Setup, plan: Plan) -> Floats:
    model, found = plan.problem.model, []
    for place, response in enumerate(model.responses):
        terms, scale = model.prospects(place, setup.stored.standing)
        effects = (
            response.effects * plan.index[model.lags, None] ** response.power * model.support.known[place]
        )
        per_push = np.array([effects.sum(axis=0), effects[0] * (not model.delay)], np.float32) @ terms * scale
        planned = response.amounts.read(response.curve, plan.now.amounts[place])
        found.append([*(per_push * planned), *(per_push * usual_push(response, setup.stored.replays[place]))])
    return np.array(found)

"""What the coming period's decisions alone gain under the paper's dynamics, with their later effects.

Each customer's mean path is followed from the decision on, with current practice in every later period.
"""

from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.curves import cost_of, response_to
from workers.solvers.portfolio.paper.estimation.customers import expected_value
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation.evidence import Practice
from workers.solvers.portfolio.paper.valuation.paths import discounts, horizon

_NUDGE = 1e-3
_SURE_TO_LEAVE = 300.0


class Choice(NamedTuple):
    efforts: Floats
    mass: float
    price: float


class Coming(NamedTuple):
    gains: Floats
    """(customers,), before the cost of mass spend."""
    mass_cost: float
    """Over that of current practice."""
    slopes: Floats
    """(2, customers): the discounted margin from a unit of response to effort, and to mass spend."""
    practice_variance: Floats
    """(customers,) of what current practice earns, from one of its periods to another."""


def coming_period(problem: Problem, practice: Practice, choice: Choice) -> Coming:
    effort, mass = problem.rules.effort, problem.mass.curve
    pushes, costs = response_to(effort, practice.efforts), cost_of(effort, practice.efforts)
    usual, chosen, *nudged = _margins(problem, practice, choice, _NUDGE * np.eye(3, 2, -1))
    slopes = (np.array(nudged) - chosen) / _NUDGE
    return Coming(
        chosen - usual - cost_of(effort, choice.efforts) + costs.mean(axis=0),
        float(cost_of(mass, choice.mass) - cost_of(mass, practice.mass).mean()),
        slopes,
        (slopes[0] * pushes - costs).var(axis=0),
    )


def margin_gained(problem: Problem, practice: Practice, choice: Choice) -> float:
    """The part of the total gain that depends on the coefficients."""
    usual, chosen = _margins(problem, practice, choice, np.zeros((1, 2)))
    return problem.total(chosen - usual)


def _margins(problem: Problem, practice: Practice, choice: Choice, nudges: Floats) -> Floats:
    """(1 + nudges, customers): after a first period of current practice, then of the choice with each row of
    `nudges` added to its responses to effort and to mass spend."""
    rules, mass, unit_cost = problem.rules, problem.mass.curve, problem.price.unit_cost
    people = {name: np.ascontiguousarray(problem.people[name]) for name in problem.people.dtype.names or ()}

    def law(push: Floats, mass_push: Floats, price: Floats | float) -> tuple[Floats, Floats, Floats]:
        """The next state's slope and shift, and the log-odds of leaving at a state of 0."""
        shift = people["intercept"] + people["effort"] * push + people["mass"] * mass_push
        return (
            rules.persistence + people["effort_by_state"] * push,
            shift + people["price"] * price ** people["price_power"],
            people["churn_intercept"] + people["churn_effort"] * push,
        )

    usual = response_to(rules.effort, practice.efforts).mean(axis=0)
    usual_mass = response_to(mass, practice.mass).mean()
    cost, later = cost_of(rules.effort, practice.efforts).mean(axis=0), law(usual, usual_mass, practice.price)
    price: Floats | float = np.array([practice.price, *[choice.price] * len(nudges)])[:, None]
    slope, shift, odds = law(
        np.vstack([usual, response_to(rules.effort, choice.efforts) + nudges[:, :1]]),
        np.vstack([usual_mass, response_to(mass, choice.mass) + nudges[:, 1:]]),
        price,
    )
    state, staying, margins = people["state"] + 0 * shift, np.ones(shift.shape), np.zeros(shift.shape)
    floor = rules.floor if np.isfinite(rules.floor) else None
    for period, weight in enumerate(discounts(rules.discount, horizon(problem), float(not rules.churns))):
        sold, spent = staying * state, (period > 0) * staying * cost
        if rules.churns:
            staying = staying / (1 + np.exp(np.minimum(odds + people["churn_state"] * state, _SURE_TO_LEAVE)))
        state = expected_value(slope * state + shift, people["noise_sd"], floor)
        earned = (price - unit_cost) * (
            rules.discount * staying * state if problem.price.paid_on_next else sold
        )
        margins += weight * (earned - spent)
        if period > 1 and np.abs(sold - sold[0]).max() <= 1e-9 * np.abs(sold).max():
            break
        (slope, shift, odds), price = later, practice.price
    return margins

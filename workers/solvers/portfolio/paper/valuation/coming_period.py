"""What the coming period's decisions alone gain under the paper's dynamics, with their later effects.

Each customer's mean path is followed from the decision on, with current practice in every later period.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.curves import cost_of, response_to
from workers.solvers.portfolio.paper.estimation.customers import expected_value
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation.evidence import Practice
from workers.solvers.portfolio.paper.valuation.paths import discounts, horizon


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
    people, rules, mass, unit_cost = (
        problem.people,
        problem.rules,
        problem.mass.curve,
        problem.price.unit_cost,
    )
    pushes, costs = response_to(rules.effort, practice.efforts), cost_of(rules.effort, practice.efforts)
    usual, usual_mass = pushes.mean(axis=0), response_to(mass, practice.mass).mean()
    own, own_mass, nudge = response_to(rules.effort, choice.efforts), response_to(mass, choice.mass), 1e-3
    # Four first periods: current practice, the choice, and the choice with a little more of each response.
    push = np.array([usual, own, own + nudge, own])
    mass_push = np.array([usual_mass, own_mass, own_mass, own_mass + nudge])[:, None]
    price = np.array([practice.price, *[choice.price] * 3])[:, None]
    state, staying, margins = people["state"] + 0 * push, np.ones(push.shape), np.zeros(push.shape)
    floor = rules.floor if np.isfinite(rules.floor) else None
    columns = {name: np.ascontiguousarray(people[name]) for name in people.dtype.names or ()}
    for period, weight in enumerate(discounts(rules.discount, horizon(problem), float(not rules.churns))):
        sold, spent = staying * state, (period > 0) * staying * costs.mean(axis=0)
        if rules.churns:
            staying = staying * expit(
                -(
                    columns["churn_intercept"]
                    + columns["churn_state"] * state
                    + columns["churn_effort"] * push
                )
            )
        centre = (rules.persistence + columns["effort_by_state"] * push) * state + columns["effort"] * push
        centre += (
            columns["intercept"]
            + columns["mass"] * mass_push
            + columns["price"] * price ** columns["price_power"]
        )
        state = expected_value(centre, columns["noise_sd"], floor)
        earned = (price - unit_cost) * (
            rules.discount * staying * state if problem.price.paid_on_next else sold
        )
        margins += weight * (earned - spent)
        if period > 1 and np.abs(sold - sold[0]).max() <= 1e-9 * np.abs(sold).max():
            break
        push, mass_push, price = usual, usual_mass, np.array(practice.price)
    slopes = (margins[2:] - margins[1]) / nudge
    return Coming(
        margins[1] - margins[0] - cost_of(rules.effort, choice.efforts) + costs.mean(axis=0),
        float(cost_of(mass, choice.mass) - cost_of(mass, practice.mass).mean()),
        slopes,
        (slopes[0] * pushes - costs).var(axis=0),
    )

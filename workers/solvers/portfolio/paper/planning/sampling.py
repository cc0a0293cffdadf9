"""A bounded sample that stands for all customers in the simulations."""

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.paper.planning.problem import Problem

_MAX_STATES = 650_000
"""Over all sampled customers: the simulations hold a ladder of tables for each."""


def sample(problem: Problem, groups: Ints, size: int) -> tuple[Problem, Ints]:
    """The problem for about `size` weighted customers, and their rows.

    Customers are put in order of group, limits and size, and taken at even steps of their chance, which
    rises with size: the largest, who move the totals most, are always in.
    """
    people, size = problem.people, min(size, _MAX_STATES // problem.rules.states)
    if len(people) <= size:
        return problem, np.arange(len(people))
    magnitude = np.abs(people["state"]) + people["noise_sd"]
    importance = (
        1 + magnitude / (magnitude.mean() or 1) + _relative(people["effort"]) + _relative(people["mass"])
    )
    chance = np.minimum(size * importance / importance.sum(), 1)
    if np.ptp(powers := people["price_power"]):
        # The moments of price are interpolated between the powers in the sample.
        chance[[powers.argmin(), powers.argmax()]] = 1
    keys = (people["effort"], magnitude, people["most"], groups)
    order = np.lexsort([key for key in keys if key is magnitude or np.ptp(key)])
    reached = np.floor(np.cumsum(chance[order]) + 0.5)
    rows = order[np.diff(reached, prepend=0) > 0]
    chosen = people[rows]
    weight = 1 / chance[rows]
    others = weight > 1
    weight[others] *= (len(people) - np.sum(~others)) / weight[others].sum()
    chosen["weight"] = weight
    # Mass spend is set by the sum of its effects, so the sample is given the exact sum.
    chosen["mass"] += people["mass"].mean() - weight @ chosen["mass"] / len(people)
    return problem.with_people(chosen), rows


def _relative(effects: Floats) -> Floats:
    sizes = np.abs(effects)
    return sizes / float(2 * sizes.mean() or 1)

"""The customers' subproblems in closed form, where nothing bends the value.

With no floor, churn, effort by state or cap by state, V(s) = slope * s + a constant, and the best effort is
the same in every state. It depends only on the customer's effect and limits, so one of each kind is solved.
"""

from math import inf

import numpy as np

from workers.solvers.numerics.arrays import Arrays, Floats, Ints
from workers.solvers.portfolio.curves import amount_for, cost_of
from workers.solvers.portfolio.paper.planning.customers import (
    Surroundings,
    grids_for_steady_responses,
    solve_customers,
)
from workers.solvers.portfolio.paper.planning.packing import pack_lines
from workers.solvers.portfolio.paper.planning.problem import People, Problem, make_people

_KIND = ("effort", "least", "most")


def is_linear(problem: Problem) -> bool:
    rules = problem.rules
    bends = rules.floor > -inf or rules.churns or rules.share < inf
    return not (bends or problem.people["effort_by_state"].any())


def solve_linear(
    problem: Problem,
    surroundings: Surroundings,
    weights: Floats,
    table_weight: float,
    opening_margin: float,
    points: int,
) -> Arrays:
    """What `decisions.solve_part` gives, without a grid to solve for each customer."""
    rules, margin, people = problem.rules, surroundings.margin, surroundings.absorbed(problem.people)
    kinds, kind = _kinds(people)
    solved = solve_customers(problem.with_people(kinds), surroundings)
    efforts = solved.look_ahead(solved.stored_states, np.append(weights, table_weight)).efforts[:, kind, 0]
    responses = solved.responses[:, 0]
    cost, response = cost_of(rules.effort, amount_for(rules.effort, responses))[kind], responses[kind]
    slope = margin / (1 - rules.discount * rules.persistence)
    flow = rules.discount * slope * (people["intercept"] + people["effort"] * response)
    flow -= (1 + surroundings.shadow_price) * cost
    values = (slope - margin * problem.price.paid_on_next) * people["state"] + flow / (1 - rules.discount)
    grids = grids_for_steady_responses(people, rules, response)
    return {
        "efforts": efforts[:-1],
        "values": values,
        "costs": cost / (1 - rules.discount) * (problem.budget < inf),
        "grids": grids,
        "converged": np.array(solved.converged),
        **pack_lines(
            grids, rules.states, people["state"], efforts[-1], slope + opening_margin - margin, points
        ),
    }


def _kinds(people: People) -> tuple[People, Ints]:
    """A customer of each kind, and every customer's kind."""
    traits = np.array([people[name] for name in _KIND])
    order = np.lexsort(traits)
    ordered = traits[:, order]
    is_new = np.append(True, (ordered[:, 1:] != ordered[:, :-1]).any(axis=0))
    kind = np.empty(len(people), np.int64)
    kind[order] = np.cumsum(is_new) - 1
    return make_people(int(is_new.sum()), **dict(zip(_KIND, ordered[:, is_new], strict=True))), kind

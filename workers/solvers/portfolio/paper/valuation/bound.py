"""The Lagrangian bound on what direct effort can earn under a budget.

Let every customer spend freely, but pay a price for each unit, and credit the budget at that price. For any
prices that are not negative, this is worth at least as much as any policy that keeps the budget.
"""

from dataclasses import replace

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress
from workers.solvers.portfolio.curves import cost_of, response_to
from workers.solvers.portfolio.paper.planning.customers import Solved, solve_customers
from workers.solvers.portfolio.paper.valuation import paths_kernel as column
from workers.solvers.portfolio.paper.valuation.evidence import Trial
from workers.solvers.portfolio.paper.valuation.paths import discounts

_DATED_PERIODS = 60
_NEGLIGIBLE = 1e-3


def lagrangian_bound(trial: Trial, progress: Progress) -> float:
    """For the sample, with mass spend on its planned mean path and a fixed price.

    Under churn the budget loosens over time, so each period gets the price at which it cleared.
    """
    plan, problem, series = trial.plan, trial.plan.problem, trial.paths.series
    weights, active = discounts(problem.rules.discount, series.shape[1]), series[..., column.ACTIVE] + 1e-200
    responses = np.average(response_to(problem.mass.curve, series[..., column.MASS]), 0, active)
    prices = np.full(len(weights), plan.surroundings.shadow_price)
    if problem.rules.churns:
        prices = np.expm1(series[..., column.CLEARING]).mean(0)
    dated = min(max(_last_to_differ(responses), _last_to_differ(np.log1p(prices))), _DATED_PERIODS)
    prices[dated:] = np.average(prices[dated:], weights=weights[dated:])
    responses[dated:] = np.average(responses[dated:], weights=(weights * active.mean(0))[dated:])

    def dated_problem(solved: Solved, period: int) -> Solved:
        people = replace(plan.surroundings, mass_response=responses[period]).absorbed(problem.people)
        return replace(solved, problem=problem.with_people(people))

    solved = solve_customers(
        problem, replace(plan.surroundings, mass_response=responses[-1], shadow_price=prices[-1])
    )
    for period in range(dated - 1, 0, -1):
        progress(1 - period / dated, "bounding the optimum")
        future = (
            dated_problem(solved, period).look_ahead(solved.nodes, 1 + prices[period : period + 1]).future
        )
        solved = replace(solved, values=solved.margin * solved.nodes + future)
    mass_costs = cost_of(problem.mass.curve, series[..., column.MASS]).mean(0)
    credit = weights @ (prices * (problem.budget - mass_costs) - mass_costs)
    return problem.total(dated_problem(solved, 0).stored_values(1 + prices[0])) + float(credit)


def _last_to_differ(path: Floats) -> int:
    """The periods before a path has settled; at most all but one."""
    differs = np.abs(path - path[-1]) > _NEGLIGIBLE * np.abs(path).max()
    return int(np.flatnonzero(differs).max(initial=-1)) + 1

"""Find the price at which spending meets a budget, and clear one period exactly."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import brentq

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.curves import amount_costing, cost_of
from workers.solvers.portfolio.paper.planning.problem import Problem

TIE = 1e-4
RUNGS = np.array([-3, -1.6, -0.9, -0.5, -0.25, -0.1, -0.03, -TIE, TIE, 0.03, 0.1, 0.25, 0.5, 0.9, 1.6, 3, 6])
"""Logs of weights on cost, around a middle one. Choices that tie there differ between the two inner rungs.
The last stands for spending the least allowed."""
INNER = slice(7, 9)
HIGHEST_LOG_WEIGHT = 16.0
_ROUNDING = 1e-11
"""The share of the budget kept back, so that no order of adding up the decisions exceeds it."""
_LEAST_MONEY = 1e-200
"""Shares of less than this could underflow, and round by more than is kept back."""


def find_log_weight(overspend: Callable[[float], float], start: float, stride: float) -> float:
    """The least log weight on cost, from 0, at which `overspend` is not positive.

    Spending may jump across the budget, as with a menu. The answer is then within `TIE` of the jump, and
    is `start` if that already was, so that repeating the search changes nothing.
    """
    seen: dict[float, float] = {}

    @cache
    def excess(point: float) -> float:
        seen[point] = overspend(point) or -1e-300
        return seen[point]

    rising, here = excess(start) > 0, start
    while True:
        there = min(max(here + (stride if rising else -stride), 0.0), HIGHEST_LOG_WEIGHT)
        if there == here:
            return here
        if (excess(there) > 0) != rising:
            break
        here, stride = there, min(8 * stride, 4)
    brentq(excess, min(here, there), max(here, there), xtol=TIE / 4, maxiter=200)
    above = min(point for point, over in seen.items() if over <= 0)
    below = max(point for point, over in seen.items() if over > 0 and point < above)
    between = below + (above - below) * seen[below] / (seen[below] - seen[above])
    jumps = abs(excess(between)) > 0.1 * min(seen[below], -seen[above])
    return start if jumps and abs(start - between) < TIE / 2 else between


def clear(problem: Problem, efforts: Floats, masses: Floats) -> tuple[Floats, float, float]:
    """The efforts and mass spend that use the budget, and their place on the ladder.

    efforts  (rungs, customers)  from the most generous rung to the least allowed
    masses   (rungs,)
    """
    effort_curve, mass_curve = problem.rules.effort, problem.mass.curve
    mass_costs = cost_of(mass_curve, masses)
    spends = np.array([cost_of(effort_curve, rung).sum() for rung in efforts]) + mass_costs
    fits = spends <= problem.budget
    fits[-1] = True
    rung = int(fits.argmax())
    money = problem.budget * (1 - _ROUNDING) - spends[rung]
    if rung == 0 or money < _LEAST_MONEY:
        return efforts[rung], float(masses[rung]), rung
    share = money / (spends[rung - 1] - spends[rung])
    extra = share * (mass_costs[rung - 1] - mass_costs[rung])
    mass = float(amount_costing(mass_curve, mass_costs[rung] + extra)) if extra else float(masses[rung])
    if len(problem.menu):
        return _fill_from_menu(problem, efforts[rung::-1], cost_of(mass_curve, mass)), mass, rung - share
    frugal, generous = efforts[rung], efforts[rung - 1]
    costs = (1 - share) * cost_of(effort_curve, frugal) + share * cost_of(effort_curve, generous)
    return np.where(frugal == generous, frugal, amount_costing(effort_curve, costs)), mass, rung - share


def _fill_from_menu(problem: Problem, offers: Floats, mass_cost: float) -> Floats:
    """From the first row of `offers`, take each later row's larger amounts in turn while they fit."""
    curve = problem.rules.effort
    chosen: Floats = offers[0].copy()
    # Whole amounts add up exactly, so they may use the budget to the last unit.
    exact = not np.any(np.append(cost_of(curve, problem.menu), mass_cost) % 0.25)
    money = problem.budget * (1 if exact else 1 - _ROUNDING) - mass_cost - cost_of(curve, chosen).sum()
    for offer in offers[1:]:
        extra = cost_of(curve, offer) - cost_of(curve, chosen)
        waiting = np.flatnonzero(extra > 0)
        while len(waiting := waiting[extra[waiting] <= money]):
            served = int(np.searchsorted(np.cumsum(extra[waiting]), money, "right"))
            chosen[waiting[:served]] = offer[waiting[:served]]
            money -= extra[waiting[:served]].sum()
            waiting = waiting[served:]
    return chosen

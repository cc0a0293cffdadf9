"""An upper bound on revenue where demand is in logs.

Each period's revenue is a product of one factor per price. By the weighted inequality of means, the product
is at most a sum of powers of those factors, with equality at a chosen path. Each price then appears on its
own and is maximised on a grid. Where the path maximises every one of them, it is proved best.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.demand import exp_demand
from workers.solvers.pricing.planning.problem import Problem

GRID = 65
OWN_WEIGHTS = (0.15, 0.35, 0.55, 0.75, 0.92)
"""Candidates for the weight of a period's own price. Each gives a bound, and the lowest is kept."""


@dataclass(frozen=True)
class Optimum:
    """A path, with what it would pay for its limits. To pay, not keep them, can only raise a maximum."""

    prices: Floats
    charges: Floats
    """(resources, periods) money per unit of capacity."""
    tilt: Floats
    """(services, periods) money per unit of price, from the limits on change."""
    spare: Floats
    """(services,) what those limits pay at `prices`."""


@dataclass(frozen=True)
class Bound:
    value: float
    excess: Floats
    """(services, periods) how much of the bound's lead over the path each price accounts for."""
    peaks: Floats
    """The prices at which it does."""


def log_bound(problem: Problem, optimum: Optimum) -> Bound:
    cost = problem.cost + problem.usage.T @ optimum.charges / np.maximum(problem.weights, 1e-200)
    demand = problem.weights * problem.demand(optimum.prices)
    parts = [_service_bound(problem, optimum, row, cost[row], demand[row]) for row in range(len(cost))]
    value = float(problem.capacity @ optimum.charges.sum(axis=1)) + sum(part.value for part in parts)
    return Bound(value, np.array([part.excess for part in parts]), np.array([part.peaks for part in parts]))


def _service_bound(problem: Problem, optimum: Optimum, row: int, cost: Floats, demand: Floats) -> Bound:
    prices, lower, upper = optimum.prices[row], problem.lower[row], problem.upper[row]
    own, lagged = np.diag(problem.response[row]), np.tril(problem.response[row], -1)
    grid = np.column_stack([np.linspace(lower, upper, GRID, axis=1), prices])
    signals = problem.signal(grid, row)
    moves, bending = signals - signals[:, -1:], problem.bending(signals, row)
    lift = own[:, None] * moves + bending - bending[:, -1:]
    own_revenue = demand[:, None] * (grid - cost[:, None]) * exp_demand(lift)
    revenue, reach = own_revenue[:, -1], np.abs(lagged).sum(axis=1)
    earning = revenue > 0
    # The inequality needs a positive revenue at the path. Other periods take their past at its most helpful.
    ends = lagged * moves[:, 0], lagged * moves[:, GRID - 1]
    most, least = exp_demand(np.maximum(*ends).sum(axis=1)), exp_demand(np.minimum(*ends).sum(axis=1))
    alone = own_revenue * np.where(own_revenue > 0, most[:, None], least[:, None])
    factor = np.log(np.maximum(own_revenue / np.where(earning, revenue, 1.0)[:, None], 1e-300))
    tilted = optimum.tilt[row][:, None] * (grid - prices[:, None])
    if problem.logs:
        tilted += problem.logs.aftermath[row][:, None] * signals

    candidates = [alone + tilted]
    for weight in OWN_WEIGHTS:
        weights = np.where(reach > 0, weight, 1.0)[:, None]
        totals = np.where(earning[:, None], revenue[:, None] * weights * exp_demand(factor / weights), alone)
        # Past prices share the rest of the weight by their effect, so each has one exponent, up to sign.
        rate = reach / (1 - weight)
        shares = (earning * revenue)[:, None] * (lagged / np.maximum(rate, 1e-300)[:, None])
        for period, move in enumerate(moves[:-1]):
            later = shares[period + 1 :, period]
            totals[period] += np.abs(later) @ exp_demand(np.outer(np.sign(later) * rate[period + 1 :], move))
        candidates.append(totals + tilted)
    maxima, totals = min(((_maxima(one), one) for one in candidates), key=lambda pair: pair[0].sum())
    peaks = grid[np.arange(len(grid)), totals.argmax(axis=1)]
    return Bound(float(maxima.sum() + optimum.spare[row]), maxima - totals[:, -1], peaks)


def _maxima(totals: Floats) -> Floats:
    """Each row's maximum, allowing for a smooth peak between any two of the first `GRID` points."""
    left, middle, right = totals[:, : GRID - 2], totals[:, 1 : GRID - 1], totals[:, 2:GRID]
    bend, slope = 2 * middle - left - right, (right - left) / 2
    inside = (bend > 0) & (np.abs(slope) <= bend)
    vertices = middle + inside * slope * (slope / (2 * np.where(inside, bend, 1.0)))
    maxima: Floats = np.maximum(totals.max(axis=1), vertices.max(axis=1))
    return maxima

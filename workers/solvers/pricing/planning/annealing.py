"""Simulated annealing over one firm's prices: the paper's method, kept for comparison."""

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.planning.annealing_kernel import anneal_at
from workers.solvers.pricing.planning.problem import Clock, Problem

TEMPERATURES = 200
MOVES_PER_PRICE = 50
MOST_MOVES = 10_000
COOLING = 1e-5
"""The last temperature as a share of the first."""


def anneal(problem: Problem, rng: np.random.Generator, clock: Clock) -> Floats | None:
    """The best feasible path that the walk visits, if it visits any."""
    prices = problem.clip(problem.starts()[0])
    best, record = prices.copy(), -np.inf
    hottest = float(np.abs(problem.gradient(prices) * (problem.upper - problem.lower)).mean())
    dearest = float((problem.upper + np.abs(problem.cost)).max())
    moves = min(MOST_MOVES, MOVES_PER_PRICE * prices.size)
    for cooled in np.linspace(0, 1, TEMPERATURES):
        record = anneal_at(
            hottest * COOLING**cooled,
            0.05**cooled,
            dearest * 10**cooled,
            rng.random((moves, 3)),
            problem.logarithmic,
            problem.response,
            problem.weights,
            problem.cost,
            problem.lower,
            problem.upper,
            problem.max_change,
            problem.usage,
            problem.capacity,
            prices,
            problem.levels(prices),
            best,
            record,
        )
        if clock.expired():
            break
    return best if record > -np.inf else None

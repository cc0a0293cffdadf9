"""Monte Carlo futures of the whole portfolio (step 2.1 of the paper), on common random numbers."""

from dataclasses import dataclass
from math import ceil, log
from typing import Self

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.curves import cost_of
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation.paths_kernel import (
    ACTIVE,
    DIRECT,
    MASS,
    PRICE,
    REVENUE,
    SERIES,
    Policy,
    World,
    run_path,
)

MAX_STEPS = 30_000_000
"""Customers x periods x paths: the draws are held in memory."""
_TAIL_PERIODS = 12
_BLOCK_STEPS = 200_000


def horizon(problem: Problem) -> int:
    """Long enough for discounting to finish, or at least for the starting states to be forgotten."""
    rules = problem.rules
    settled = min(max(160, 6 / (1 - abs(rules.persistence))), 600)
    return max(2 * _TAIL_PERIODS, ceil(min(log(1e-3) / log(rules.discount), settled)))


def discounts(discount: float, periods: int, decay: float = 1) -> Floats:
    """Each period's weight. The last few also stand for all later ones, which shrink by `decay` a period."""
    weights: Floats = np.power(discount, np.arange(periods), dtype=np.float64)
    ahead = np.arange(min(_TAIL_PERIODS, periods), 0, -1)
    weights[-len(ahead) :] += discount**periods * decay**ahead / (1 - discount * decay) / len(ahead)
    return weights


@dataclass(frozen=True)
class Futures:
    shocks: npt.NDArray[np.float32]
    """(paths, periods, customers)"""
    exits: Floats
    """(paths, customers), or (paths, 0) to weight customers by their chance of staying."""
    decay: float = 1
    """The share of customers who stay each period, late in the paths."""

    @classmethod
    def draw(cls, problem: Problem, stream: int, paths: int, periods: int, *, exits: bool) -> Self:
        generator, count = np.random.default_rng([problem.seed, stream]), len(problem.people)
        shocks = np.empty((paths, periods, count), np.float32)
        for path in shocks:
            path[:] = problem.noise.draw(generator, path.shape)
        return cls(shocks, generator.random((paths, count if exits else 0)))

    def mirrored(self) -> "Futures":
        """Add the opposite of each path, so that symmetric noise averages exactly 0."""
        return Futures(np.concatenate([self.shocks, -self.shocks]), np.concatenate([self.exits] * 2))


@dataclass(frozen=True)
class Paths:
    series: Floats
    """(paths, periods, SERIES)"""
    margins: Floats
    """(customers,): the mean discounted margin."""
    costs: Floats
    """(customers,): the mean discounted cost of effort."""
    mass_costs: Floats
    """(paths,), discounted."""
    values: Floats
    """(paths,): the portfolio's discounted profit."""

    @property
    def decay(self) -> float:
        late = self.series[:, -_TAIL_PERIODS - 1 :, ACTIVE].mean(0)
        return float((late[-1] / late[0]) ** (1 / (len(late) - 1))) if late[0] > 0 else 0.0


def steady_policy(grids: Floats, efforts: Floats, mass: float, price: float) -> Policy:
    """Effort by (1, customers, states) tables, at one mass spend and price."""
    none, rung = np.empty((0, 0)), np.zeros(1)
    masses, prices = np.full((1, 2), float(mass)), np.full((1, 2), float(price))
    return Policy(
        grids, rung, efforts, none, none, rung, 0.0, 1.0, rung, masses, prices, np.zeros(2), 0.0, 0.0
    )


def follow(problem: Problem, policy: Policy, futures: Futures, beside: Paths | None = None) -> Paths:
    """Follow a policy, clearing the budget in every period; or with the mass spend and price of `beside`."""
    script = beside.series if beside else np.empty((len(futures.shocks), 0, SERIES))
    return _run(problem, policy, script, np.empty((0, 0)), futures)


def recite(
    problem: Problem,
    amounts: Floats,
    futures: Futures,
    mass: Floats | float,
    price: Floats | float,
    direct: Floats | float = np.nan,
) -> Paths:
    """Give each customer the effort in `amounts`, whose rows take turns; or split each `direct` spend in
    their proportions."""
    script = np.empty((*futures.shocks.shape[:2], SERIES))
    script[..., MASS], script[..., PRICE], script[..., DIRECT] = mass, price, direct
    unused = steady_policy(np.empty((0, 2)), np.empty((1, 0, 2)), 0, 0)
    return _run(problem, unused, script, np.array(amounts, np.float64, order="C", ndmin=2), futures)


def _run(problem: Problem, policy: Policy, script: Floats, amounts: Floats, futures: Futures) -> Paths:
    paths, periods, count = futures.shocks.shape
    weights = discounts(problem.rules.discount, periods, futures.decay)
    world = World(problem.rules, problem.mass, problem.price, problem.budget, problem.menu, weights)
    series = np.zeros((paths, periods, SERIES))

    def run(block: slice) -> Floats:
        totals = np.zeros((count, 2))
        for path in range(block.start, block.stop):
            shocks, exits = futures.shocks[path], futures.exits[path]
            run_path(
                problem.people, world, policy, script[path], amounts, shocks, exits, series[path], totals
            )
        return totals

    totals = (
        np.sum(map_threads(run, blocks(paths, max(_BLOCK_STEPS // (periods * count), 1))), axis=0) / paths
    )
    mass_costs = cost_of(problem.mass.curve, series[..., MASS]) @ discounts(problem.rules.discount, periods)
    values = (series[..., REVENUE] - series[..., DIRECT]) @ weights - mass_costs
    return Paths(series, totals[:, 0], totals[:, 1], mass_costs, values)


def noise_scale(problem: Problem) -> float:
    """Totals of a sample vary more than those of the customers it stands for: this is the ratio."""
    variance = problem.people["noise_sd"] ** 2
    if not variance.any():
        variance = np.ones(len(variance))
    return float(np.sqrt(problem.total(variance) / problem.total(problem.people["weight"] * variance)))

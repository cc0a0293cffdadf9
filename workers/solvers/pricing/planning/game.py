"""Plan every dynamic firm's prices, and measure how far each firm is from its best reply.

A rival's prices move a firm's demand and so its feasible set: a generalised Nash game, for which neither an
equilibrium nor convergence is assured. So no result is trusted until each best reply has been searched anew.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.elasticity_curve import ElasticCurve
from workers.solvers.pricing.planning.annealing import anneal
from workers.solvers.pricing.planning.loglinear import LogLinear
from workers.solvers.pricing.planning.market import Group, Market
from workers.solvers.pricing.planning.problem import Clock, Problem, Reply
from workers.solvers.pricing.planning.quadratic import Quadratic

Method = Literal["best_response", "fixed_point", "annealing"]

STILL = 1e-6
"""Prices have stopped when none moves by more than this share of its range."""
WORTH_MOVING = 2e-6
"""A reply must add this share of revenue to unsettle an equilibrium."""
BREACH = 1e-6
"""A limit on demand is reported as broken beyond this share of the demand's size."""


@dataclass(frozen=True)
class Breach:
    offers: tuple[int, ...]
    resource: str | None
    period: int
    amount: float


@dataclass(frozen=True)
class Plan:
    prices: Floats
    replies: dict[Group, Reply | None]
    """Each group's best reply to `prices`; None where no path keeps its limits."""
    breaches: list[Breach]
    iterations: int


def optimiser(problem: Problem) -> Quadratic | LogLinear:
    return LogLinear(problem) if problem.logarithmic else Quadratic(problem)


def best_reply(problem: Problem, current: Floats, clock: Clock, enough: float = math.inf) -> Reply | None:
    """Branching stops early at a path that earns more than `enough`."""
    solver = optimiser(problem)
    prices = solver.search([current, *problem.starts()], clock)
    return solver.certify(prices, clock, enough) if problem.feasible(prices, BREACH) else None


def plan_prices(
    market: Market, method: Method, clock: Clock, max_iterations: int, step: float | None, seed: int
) -> Plan:
    game = _Game(market, market.opening_prices(seed), max_iterations)
    if method == "annealing":
        game.anneal(np.random.default_rng(seed), clock.share(0.5, "annealing"))
    elif method == "fixed_point":
        game.project(step, clock.share(0.7, "stepping towards the fixed point"))
    else:
        game.settle(clock)
    game.examine([group for group in market.groups if group not in game.replies], clock)
    breaches = [breach for group in market.groups for breach in _breaches(market, group, game.prices)]
    return Plan(game.prices, game.replies, breaches, game.iterations)


class _Game:
    def __init__(self, market: Market, prices: Floats, max_iterations: int) -> None:
        self.market, self.prices, self.max_iterations = market, prices, max_iterations
        self.dynamic = [group for group in market.groups if market.is_dynamic(group)]
        moving = {row for group in self.dynamic for row in group.offers}
        self.contested = [group for group in self.dynamic if moving.intersection(market.rivals(group))]
        self.replies: dict[Group, Reply | None] = {}
        self.iterations = 0

    def examine(self, groups: list[Group], clock: Clock) -> None:
        for group, turn in _turns(groups, clock, "bounding revenue"):
            problem = self.market.problem(group, self.prices)
            self.replies[group] = best_reply(problem, self.prices[group.rows], turn)

    def _move(self, group: Group, problem: Problem, prices: Floats) -> bool:
        """Adopt the prices, and say whether any has really moved."""
        moved = np.abs(prices - self.prices[group.rows]) > STILL * (problem.upper - problem.lower)
        self.prices[group.rows] = prices
        return bool(moved.any())

    def settle(self, clock: Clock) -> None:
        """Best responses in turn. They are local, so go on if a global search then finds a better one."""
        contested = set(self.contested)
        alone = [group for group in self.dynamic if group not in contested]
        rounds = clock.share(len(contested) / len(self.market.groups), clock.stage)
        while self.contested:
            self._sweep(rounds.share(0.6, "finding the equilibrium"))
            if not self._unsettle(rounds):
                break
        for group, turn in _turns(alone, clock, "planning prices"):
            problem = self.market.problem(group, self.prices)
            solver = optimiser(problem)
            prices = solver.search(problem.starts(), turn)
            reply = solver.certify(prices, turn) if problem.feasible(prices, BREACH) else None
            self.prices[group.rows], self.replies[group] = reply.prices if reply else prices, reply
        self.iterations = max(self.iterations, 1)

    def _unsettle(self, clock: Clock) -> bool:
        """Adopt the first better reply, if there are time and rounds left for the others to answer it."""
        self.replies.clear()
        for group, turn in _turns(self.contested, clock.share(0.7, ""), "bounding revenue"):
            current = self.prices[group.rows]
            problem = self.market.problem(group, self.prices)
            enough = problem.revenue(current) + WORTH_MOVING * problem.stake(current)
            enough = enough if self.iterations < self.max_iterations else math.inf
            reply = self.replies[group] = best_reply(problem, current, turn, enough)
            if reply and reply.revenue > enough and not clock.expired():
                self.prices[group.rows] = reply.prices
                return True
        return False

    def _sweep(self, clock: Clock) -> None:
        unsettled = set(self.contested)
        owner = {row: group for group in self.contested for row in group.offers}
        while unsettled and self.iterations < self.max_iterations:
            for group in self.contested:
                if group not in unsettled:
                    continue
                unsettled.remove(group)
                problem, current = self.market.problem(group, self.prices), self.prices[group.rows]
                starts = [current] if self.iterations else problem.starts()
                prices = optimiser(problem).search(starts, clock)
                if _is_no_better(problem, prices, current):
                    continue
                if self._move(group, problem, prices):
                    unsettled.update(owner[row] for row in self.market.rivals(group) if row in owner)
            self.iterations += 1
            if clock.expired():
                break

    def project(self, step: float | None, clock: Clock) -> None:
        """The paper's fixed point, stepping uphill and projecting firm by firm."""
        if any(curve.logarithmic for curve in self.market.curves.values()):
            raise SolverError(
                "`fixed_point` needs the additive equation. Use `best_response` with the others."
            )
        while self.iterations < self.max_iterations:
            moved = False
            for group in self.dynamic:
                problem, current = self.market.problem(group, self.prices), self.prices[group.rows]
                target = current + (step or _safe_step(problem)) * problem.gradient(current)
                moved |= self._move(group, problem, Quadratic(problem).project(target))
                clock.expired()
            self.iterations += 1
            if not moved or clock.expired():
                break

    def anneal(self, rng: np.random.Generator, clock: Clock) -> None:
        if any(isinstance(curve, ElasticCurve) for curve in self.market.curves.values()):
            raise SolverError("`annealing` needs the additive or the log equation. Use `best_response`.")
        if self.contested:
            raise SolverError(
                "`annealing` plans one firm against fixed rivals. Use `best_response`, or make the "
                "`strategy` of all but one firm `static` or `random`."
            )
        for group, turn in _turns(self.dynamic, clock, clock.stage):
            problem = self.market.problem(group, self.prices)
            prices = anneal(problem, rng, turn)
            if prices is None:
                prices = optimiser(problem).search(problem.starts(), turn)
                if problem.feasible(prices, BREACH):
                    raise SolverError("Annealing met no path that keeps the limits. Use `best_response`.")
            self.prices[group.rows] = prices
        self.iterations = 1


def _turns(groups: list[Group], clock: Clock, stage: str) -> Iterator[tuple[Group, Clock]]:
    """Each group with an equal part of whatever time is left when its turn comes."""
    for done, group in enumerate(groups):
        yield group, clock.share(1 / (len(groups) - done), stage)


def _is_no_better(problem: Problem, prices: Floats, current: Floats) -> bool:
    """Staying put on a tie keeps rounding, and prices that do not matter, from stirring the game for ever."""
    gain = problem.revenue(prices) - problem.revenue(current)
    return gain <= 1e-12 * problem.turnover(current) and problem.feasible(current, 1e-10)


def _safe_step(problem: Problem) -> float:
    """The reciprocal of the largest curvature: a firm's own step then never overshoots."""
    half = problem.weights[:, None] * problem.response
    return 1 / (float(np.abs(np.linalg.eigvalsh(half + half.transpose(0, 2, 1))).max()) or 1e-9)


def _breaches(market: Market, group: Group, prices: Floats) -> list[Breach]:
    problem, own = market.problem(group, prices), prices[group.rows]
    limits: list[tuple[tuple[int, ...], str | None]] = [((row,), None) for row in group.offers]
    limits += [(resource.offers, resource.name) for resource in group.resources]
    allowed = BREACH * problem.size(own)
    return [
        Breach(offers, resource, int(np.argmax(excess > allowed)) + 1, float(excess.max()))
        for (offers, resource), excess in zip(limits, problem.excess(own), strict=True)
        if excess.max() > allowed
    ]

"""The best reply where demand is in logs: local searches, then branching on price ranges to close a bound."""

import heapq
import itertools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.planning.log_bound import Bound, Optimum, log_bound
from workers.solvers.pricing.planning.problem import CLOSED, UNHURRIED_STEPS, Clock, Problem, Reply

SEARCH_STEPS = 500
PROMOTION_CYCLES = (2, 3, 5, 8)
PATIENCE = 100
"""Branching gives up when this many branches close less than `HEADWAY` of the remaining gap."""
HEADWAY = 0.2
_MARGIN = 1e-9


@dataclass(order=True)
class _Node:
    minus_bound: float
    problem: Problem = field(compare=False)
    prices: Floats = field(compare=False)
    bound: Bound = field(compare=False)


class LogLinear:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.finished = problem, False
        self.centre, self.radius = problem.unit_box()
        change, most = problem.change_rows()
        self.unit = self.radius.max() or 1.0
        self.change, self.most = np.vstack([change, -change]) / self.unit, np.tile(most, 2) / self.unit

    def _prices(self, point: Floats) -> Floats:
        return (self.centre + self.radius * point).reshape(self.problem.base.shape)

    def _room(self, point: Floats) -> Floats:
        """Spare capacity in logs, where it is concave and well scaled."""
        used = self.problem.usage @ self.problem.demand(self._prices(point))
        room: Floats = np.log(np.maximum(self.problem.capacity, 1e-30)[:, None] / used).ravel() - _MARGIN
        return room

    def _room_slopes(self, point: Floats) -> Floats:
        prices = self._prices(point)
        demand, response = self.problem.demand(prices), block_diag(*self.problem.slopes(prices)) * self.radius
        shares = self.problem.usage[:, :, None] * demand / (self.problem.usage @ demand)[:, None, :]
        slopes = -np.einsum("rst,stn->rtn", shares, response.reshape(*demand.shape, -1))
        return np.asarray(slopes).reshape(-1, len(point))

    def _minimise(self, loss: Any, start: Floats, limits: list[Any], clock: Clock) -> tuple[Floats, Floats]:
        """Give the prices, and the multipliers with those of `limits` first."""
        if len(self.most):
            room, slopes = self.most - self.change @ self.centre, -self.change * self.radius
            limits = [*limits, {"type": "ineq", "fun": lambda z: room + slopes @ z, "jac": lambda _: slopes}]
        late_steps = itertools.count()

        def watch(_: Floats) -> None:
            if clock.expired() and next(late_steps) >= UNHURRIED_STEPS:
                raise StopIteration

        point = (self.problem.clip(start).ravel() - self.centre) / np.where(self.radius > 0, self.radius, 1.0)
        search: Any = minimize  # No overload in its stubs takes these arguments.
        found = search(
            loss,
            point,
            jac=True,
            method="SLSQP",
            bounds=[(-1.0, 1.0)] * len(point),
            constraints=limits,
            callback=watch,
            options={"maxiter": SEARCH_STEPS, "ftol": 1e-12},
        )
        self.finished |= next(late_steps) <= UNHURRIED_STEPS
        prices = self.problem.clip(self._prices(found.x if np.isfinite(found.x).all() else point))
        return self.problem.snap(prices), np.nan_to_num(found.multipliers).clip(0, 1e30)

    def _optimum(self, prices: Floats, multipliers: Floats | None = None) -> Optimum:
        capacity, periods = self.problem.capacity, prices.shape[1]
        count = len(capacity) * periods
        multipliers = np.zeros(count + len(self.most)) if multipliers is None else multipliers
        charges = multipliers[:count].reshape(-1, periods) / np.maximum(capacity, 1e-30)[:, None]
        paid = multipliers[count:] * (self.most - self.change @ prices.ravel())
        spare = (paid @ (self.change != 0)).reshape(prices.shape).sum(axis=1) / 2
        return Optimum(prices, charges, (-multipliers[count:] @ self.change).reshape(prices.shape), spare)

    def _climb(self, start: Floats, clock: Clock) -> Optimum:
        problem = self.problem
        scale = problem.turnover(start) / start.size or 1.0

        def loss(point: Floats) -> tuple[float, Floats]:
            prices = self._prices(point)
            return -problem.revenue(prices) / scale, -problem.gradient(prices).ravel() * self.radius / scale

        limits = (
            [{"type": "ineq", "fun": self._room, "jac": self._room_slopes}] if len(problem.capacity) else []
        )
        prices, multipliers = self._minimise(loss, start, limits, clock)
        return self._optimum(prices, multipliers * scale)

    def _least_excess(self, clock: Clock) -> Floats:
        """A convex problem, so an excess that it leaves cannot be avoided."""

        def loss(point: Floats) -> tuple[float, Floats]:
            short = np.minimum(self._room(point) - 1e-5, 0)
            return float(1e4 * short @ short), 2e4 * short @ self._room_slopes(point)

        finished = self.finished
        prices = self._minimise(loss, self.problem.upper, [], replace(clock, end=math.inf))[0]
        self.finished = finished
        return prices

    def _best(self, starts: list[Floats], clock: Clock) -> Optimum:
        problem = self.problem
        found = [self._climb(starts[0], clock)]
        found += [self._climb(start, clock) for start in starts[1:] if not clock.expired()]
        found += [self._optimum(problem.clip(starts[0]))]
        if not any(problem.feasible(one.prices) for one in found):
            safest = self._optimum(self._least_excess(clock))
            if not problem.feasible(safest.prices):
                return safest
            found = [self._climb(safest.prices, clock), safest]
        kept = [(problem.revenue(one.prices), one) for one in found if problem.feasible(one.prices)]
        top = max(revenue for revenue, _ in kept)
        # On a tie take a search's result, which comes with the multipliers that the bound needs.
        return next(one for revenue, one in kept if revenue >= top - 1e-11 * abs(top))

    def search(self, starts: list[Floats], clock: Clock) -> Floats:
        """The best local optimum; where no path keeps the capacities, the one that breaks them least."""
        return self._best(starts, clock).prices

    def _cycles(self) -> list[Floats]:
        """Regular promotions, which small steps from a level price never find."""
        remaining = np.arange(self.problem.base.shape[1])[::-1]
        return [
            np.where((remaining + shift) % cycle == 0, self.problem.lower, self.problem.upper)
            for cycle in PROMOTION_CYCLES
            for shift in (0, cycle // 2)
        ]

    def certify(self, prices: Floats, clock: Clock, enough: float = math.inf) -> Reply:
        """Branch until `prices` or a better path is proved best, time runs out, or the bound stalls."""
        problem = self.problem
        root = self._best([prices, *self._cycles()], clock)
        best, bound = root.prices, log_bound(problem, root)
        heap, nodes, earlier_gap = [_Node(-bound.value, problem, best, bound)], 1, math.inf
        for split in itertools.count():
            gap = max(0.0, -heap[0].minus_bound - problem.revenue(best)) if heap else 0.0
            stalled = split % PATIENCE == 0 and gap > (1 - HEADWAY) * earlier_gap
            if (
                gap <= CLOSED * problem.stake(best)
                or stalled
                or problem.revenue(best) > enough
                or clock.expired()
            ):
                break
            earlier_gap = earlier_gap if split % PATIENCE else gap
            parent = heapq.heappop(heap)
            for half in _halves(parent):
                optimum, nodes = (
                    LogLinear(half)._best([parent.prices.clip(half.lower, half.upper)], clock),
                    nodes + 1,
                )
                if problem.feasible(optimum.prices) and problem.revenue(optimum.prices) > problem.revenue(
                    best
                ):
                    best = optimum.prices
                if problem.feasible(optimum.prices, 1e-4):
                    bound = log_bound(half, optimum)
                    heapq.heappush(
                        heap, _Node(max(-bound.value, parent.minus_bound), half, optimum.prices, bound)
                    )
        revenue = problem.revenue(best)
        return Reply(best, revenue, revenue + gap, problem.stake(best), self.finished, nodes)


def _halves(node: _Node) -> list[Problem]:
    """Cut the range of the price that lifts the bound most, between the path and where it does so."""
    problem, bound = node.problem, node.bound
    width = problem.upper - problem.lower
    spot = np.unravel_index(np.argmax(bound.excess * (width > 0)), width.shape)
    cut = (node.prices[spot] + bound.peaks[spot]) / 2
    if bound.excess.sum() < (bound.value - problem.revenue(node.prices)) / 10:
        spot = np.unravel_index(np.argmax(width * np.abs(problem.response).sum(axis=1)), width.shape)
        cut = problem.lower[spot] + width[spot] / 2
    cut = np.clip(cut, problem.lower[spot] + width[spot] / 10, problem.upper[spot] - width[spot] / 10)
    # The limit on change carries the cut to the service's other periods.
    distance = np.full(width.shape, np.inf)
    distance[spot[0]] = np.abs(np.arange(width.shape[1]) - spot[1]) * min(problem.max_change[spot[0]], 1e30)
    return [
        replace(problem, upper=np.clip(cut + distance, problem.lower, problem.upper)),
        replace(problem, lower=np.clip(cut - distance, problem.lower, problem.upper)),
    ]

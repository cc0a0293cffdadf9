"""The best reply under the additive equation: a quadratic programme that need not be concave.

Revenue splits into a concave part and a few convex squares, one for each positive eigenvalue. Tangents to the
squares give a local search (the convex-concave procedure), and chords over intervals give bounds to branch
on. Either way each step is one convex programme.
"""

import heapq
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.planning.problem import CLOSED, UNHURRIED_STEPS, Clock, Problem, Reply

CLIMB_STEPS = 200
MAX_OPEN_NODES = 200_000
_STALLED = 1e-11
_ROOM = 1e-7
_INFEASIBLE = 2
_NUMERICAL = "The price search failed numerically. Check the sensitivities and limits for extreme values."


def _piqp() -> Any:
    """Imported late: it has no wheel for the newest Pythons, and nothing else needs it."""
    try:
        import piqp
    except ImportError:
        raise SolverError(
            "Prices under the additive equation need the `piqp` package, which this worker lacks. "
            "Install it there with `pip install piqp`, or use another demand equation."
        ) from None
    return piqp


class _Programme:
    """Maximises `linear @ z - z @ curvature @ z / 2` over the unit box and `low <= rows @ z <= high`."""

    def __init__(self, curvature: Floats, rows: Floats, low: Floats, high: Floats) -> None:
        ones = np.ones(len(curvature))
        self.rows, self.solver = rows, _piqp().DenseSolver()
        settings = self.solver.settings
        settings.eps_abs = settings.eps_rel = 1e-10
        settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-10
        settings.max_iter = 80
        hessian, matrix = np.asfortranarray(curvature), np.asfortranarray(rows)
        self.solver.setup(hessian, 0 * ones, None, None, matrix, low, high, -ones, ones)

    def maximise(self, linear: Floats, limits: tuple[Floats, Floats] | None = None) -> Floats | None:
        if limits is None:
            self.solver.update(c=-linear)
        else:
            self.solver.update(c=-linear, h_l=limits[0], h_u=limits[1])
        solved = self.solver.solve() == _piqp().PIQP_SOLVED
        return np.array(self.solver.result.x) if solved else None

    def is_empty(self, low: Floats, high: Floats) -> bool:
        """After a failure: is there no point within these limits? The simplex method decides in doubt."""
        if self.solver.result.info.status == _piqp().PIQP_PRIMAL_INFEASIBLE:
            return True
        limits = LinearConstraint(self.rows, low, high)
        found = milp(np.zeros(self.rows.shape[1]), constraints=limits, bounds=Bounds(-1, 1))
        return found.status == _INFEASIBLE

    @property
    def bound(self) -> float:
        """The last maximum, from whichever of the primal and the dual is the safer."""
        info = self.solver.result.info
        return float(-min(info.primal_obj, info.dual_obj))


@dataclass(order=True)
class _Node:
    minus_bound: float
    low: Floats = field(compare=False)
    high: Floats = field(compare=False)
    position: Floats = field(compare=False)
    """The relaxed optimum along each convex direction."""


class Quadratic:
    """Revenue / scale = constant + linear @ z - z @ concave @ z / 2 + |directions @ z|^2 / 2."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.centre, self.radius = problem.unit_box()
        middle = self.centre.reshape(problem.base.shape)
        radius = self.radius.reshape(middle.shape)
        half = problem.weights[:, None] * problem.response * radius[:, None, :] * radius[:, :, None]
        values, vectors = np.linalg.eigh(half + half.transpose(0, 2, 1))
        linear = problem.gradient(middle).ravel() * self.radius
        self.scale = float(max(np.abs(values).max(), np.abs(linear).max())) or 1.0
        self.constant, self.linear = problem.revenue(middle) / self.scale, linear / self.scale
        values, basis = values.ravel() / self.scale, block_diag(*vectors)
        convex = values > 1e-12
        self.concave = (basis * np.maximum(-values, 0)) @ basis.T
        self.directions = (basis[:, convex] * np.sqrt(values[convex])).T
        self._constrain(middle)
        self.local = _Programme(self.concave, self.rows, self.low, self.high)
        self.relaxed = self.finished = False

    def _constrain(self, middle: Floats) -> None:
        problem, size = self.problem, self.problem.size(middle)
        periods = middle.shape[1]
        demand = block_diag(*problem.response) * self.radius / size
        used = np.einsum("rs,stn->rtn", problem.usage, demand.reshape(len(middle), periods, -1))
        change, most = problem.change_rows()
        unit = self.radius.max() or 1.0
        moved = change @ self.centre
        room = -problem.excess(middle).ravel() / size
        self.soft = len(room)
        self.rows = np.vstack([-demand, used.reshape(-1, len(self.centre)), change * self.radius / unit])
        self.low = np.concatenate([np.full(self.soft, -np.inf), (-most - moved) / unit])
        self.high = np.concatenate([room, (most - moved) / unit])
        # A limit that no price can reach only slows the solver, or upsets it by its size.
        self.high = np.minimum(self.high, np.abs(self.rows).sum(axis=1) + 1)
        self.low[self.soft :] = np.maximum(self.low[self.soft :], -4)

    def _relax(self) -> None:
        """Widen the limits on demand by the least total that leaves some path within them."""
        count, size = len(self.rows), len(self.centre)
        widened = np.hstack([self.rows, -np.eye(count, self.soft)])
        found = linprog(
            np.concatenate([np.zeros(size), np.ones(self.soft)]),
            np.vstack([widened, -widened[self.soft :]]),
            np.concatenate([self.high, -self.low[self.soft :]]),
            bounds=[(-1.0, 1.0)] * size + [(0.0, np.inf)] * self.soft,
        )
        if found.x is None or self.relaxed:
            raise SolverError(_NUMERICAL)
        self.high[: self.soft] += found.x[size:] + _ROOM
        self.local, self.relaxed = _Programme(self.concave, self.rows, self.low, self.high), True

    def _prices(self, point: Floats) -> Floats:
        prices = (self.centre + self.radius * point).reshape(self.problem.base.shape)
        return self.problem.snap(self.problem.clip(prices))

    def _point(self, prices: Floats) -> Floats:
        point: Floats = (prices.ravel() - self.centre) / np.where(self.radius > 0, self.radius, 1.0)
        return point

    def _value(self, point: Floats) -> float:
        convex = np.square(self.directions @ point).sum()
        return float(self.constant + self.linear @ point + (convex - point @ self.concave @ point) / 2)

    def _climb(self, point: Floats, clock: Clock) -> Floats:
        value = -np.inf
        for step in range(CLIMB_STEPS):
            slope = self.linear + (self.directions @ point) @ self.directions
            while (higher := self.local.maximise(slope)) is None and step == 0:
                self._relax()
            if higher is None:
                break
            point, before, value = higher, value, self._value(higher)
            if not len(self.directions) or value - before <= _STALLED * abs(value):
                break
            if clock.expired() and step >= UNHURRIED_STEPS:
                return point
        self.finished = True
        return point

    def search(self, starts: list[Floats], clock: Clock) -> Floats:
        """The best local optimum; where no path keeps the limits, the best that breaks them least."""
        points = [self._climb(self._point(starts[0]), clock)]
        for start in starts[1:] if len(self.directions) else ():
            if not clock.expired():
                points.append(self._climb(self._point(start), clock))
        return self._prices(max(points, key=self._value))

    def project(self, target: Floats) -> Floats:
        """The nearest prices that keep the limits."""
        weights = np.square(self.radius / (self.radius.max() or 1.0))
        while True:
            programme = _Programme(np.diag(weights), self.rows, self.low, self.high)
            if (point := programme.maximise(weights * self._point(target))) is not None:
                return self._prices(point)
            self._relax()

    def certify(self, prices: Floats, clock: Clock, enough: float = np.inf) -> Reply:
        """Branch until `prices`, a result of `search`, or a better path is proved best, or time runs out."""
        best = self._point(prices)
        floor = self.problem.stake(prices) / self.scale
        low, high = self._ranges(clock)
        rows = np.vstack([self.rows, self.directions])
        programme = _Programme(self.concave, rows, np.append(self.low, low), np.append(self.high, high))
        crude = self.constant + np.abs(self.linear).sum() + np.maximum(low**2, high**2).sum() / 2
        heap: list[_Node] = []
        intervals, bound, nodes = [(low, high)], crude, 0
        while True:
            for low, high in intervals:
                node, point = self._bound(programme, low, high, bound)
                if point is not None and self._value(point) > self._value(best) + 1e-9 * floor:
                    best = max(point, self._climb(point, clock), key=self._value)
                heapq.heappush(heap, node)
                nodes += 1
            node, value = heapq.heappop(heap), self._value(best)
            bound = -node.minus_bound
            closed = bound - value <= CLOSED * max(abs(value), floor) + 1e-9
            spent = len(heap) > MAX_OPEN_NODES or clock.expired()
            if closed or spent or not len(self.directions) or value * self.scale > enough:
                break
            intervals = _split(node)
        prices = self._prices(best)
        revenue = self.problem.revenue(prices)
        stake = max(self.problem.stake(prices), 1e-3 * self.scale)
        return Reply(prices, revenue, max(revenue, bound * self.scale), stake, self.finished or closed, nodes)

    def _ranges(self, clock: Clock) -> tuple[Floats, Floats]:
        """How far feasible prices reach along each convex direction; once time is up, how far any do."""
        reach = np.abs(self.directions).sum(axis=1)
        ends = np.array([reach, reach])
        if len(reach):
            flat = _Programme(np.zeros_like(self.concave), self.rows, self.low, self.high)
            for index, direction in enumerate(self.directions):
                for side, sign in enumerate((-1, 1)):
                    if not clock.expired() and flat.maximise(sign * direction) is not None:
                        ends[side, index] = flat.bound + 1e-9
        return -ends[0], ends[1]

    def _bound(
        self, programme: _Programme, low: Floats, high: Floats, inherited: float
    ) -> tuple[_Node, Floats | None]:
        limits = np.append(self.low, low), np.append(self.high, high)
        point = programme.maximise(self.linear + (low + high) / 2 @ self.directions, limits)
        if point is None:
            # Short of a proof that the branch is empty, a failure leaves its parent's bound in place.
            empty = programme.is_empty(*limits)
            return _Node(np.inf if empty else -inherited, low, high, (low + high) / 2), None
        bound = self.constant + programme.bound - float(low @ high) / 2
        return _Node(-min(bound, inherited), low, high, self.directions @ point), point


def _split(node: _Node) -> list[tuple[Floats, Floats]]:
    """Cut the interval whose chord overstates revenue most, halfway from its middle to the optimum."""
    worst = int(np.argmax((node.position - node.low) * (node.high - node.position)))
    below, above = node.high.copy(), node.low.copy()
    below[worst] = above[worst] = node.position[worst] / 2 + (node.low[worst] + node.high[worst]) / 4
    return [(node.low, below), (above, node.high)]

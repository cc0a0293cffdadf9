"""The parameters that need a search, and the search from several starts.

They form one vector: carryover, the share of the errors' variance that is equity, then `theta`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from workers.solvers.brand.estimation.heterogeneity import Heterogeneity
from workers.solvers.brand.estimation.sales import Specification
from workers.solvers.brand.estimation.standard_errors import Influence
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress

CARRYOVER, LASTING, THETA = 0, 1, slice(2, None)
CARRYOVER_LIMITS = (0.01, 0.99)
LASTING_LIMITS = (1e-6, 0.9999)
THETA_LIMIT = 4.0
NO_SPREAD = 2e-3
MAX_ITERATIONS = 300
FLAT = 1e-4
STEP = 1e-6

Objective = Callable[[Floats], tuple[float, Floats] | None]
"""A loss of order 1 and its gradient; None where the shares cannot be inverted."""


@dataclass(frozen=True)
class Space:
    low: Floats
    high: Floats
    """Equal to `low` for a parameter that is not searched."""

    @property
    def free(self) -> Bools:
        return self.low < self.high

    def interior(self, point: Floats) -> Bools:
        """Parameters that have a standard error. An sd of 0 is on a bound too, as its sign is free."""
        inside = (point > self.low + 10 * STEP) & (point < self.high - 10 * STEP)
        inside[THETA] &= point[THETA] != 0
        return inside

    def fixing(self, index: int | slice, value: float | Floats) -> "Space":
        low, high = self.low.copy(), self.high.copy()
        low[index] = high[index] = value
        return Space(low, high)


@dataclass(frozen=True)
class Search:
    point: Floats
    loss: float
    converged: bool
    starts: int
    starts_agreeing: int
    failed_inversions: int


@dataclass(frozen=True)
class RawFit:
    """What both estimators give. `influence` and `measured` run over the point, slopes and variance."""

    search: Search
    point: Floats
    slopes: Floats
    variance: float
    influence: Influence
    measured: Bools
    objective: float


def make_space(heterogeneity: Heterogeneity, specification: Specification) -> Space:
    limits = [CARRYOVER_LIMITS, LASTING_LIMITS] if specification.dynamics else [(0.0, 0.0)] * 2
    space = Space(*np.array(limits + [(-THETA_LIMIT, THETA_LIMIT)] * len(heterogeneity.names)).T)
    for name, value in specification.fixed.items():
        if name == "carryover":
            space = space.fixing(CARRYOVER, value)
        elif name in heterogeneity.names:
            scale = heterogeneity.scales[name.removesuffix("_sd")]
            space = space.fixing(2 + heterogeneity.names.index(name), value * scale)
    return space


def starting_points(space: Space, count: int, seed: int) -> Floats:
    """Carryover is spread over its range, as local optima lie along it; the rest is drawn."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0.15, 0.9, (count, len(space.low)))
    points[0] = 0.5
    points[1:, CARRYOVER] = np.linspace(0.1, 0.9, count - 1)
    return np.unique(np.clip(points, space.low, space.high), axis=0)


def search(objective: Objective, space: Space, starts: Floats, same: float, progress: Progress) -> Search:
    """Minimise from each start. Losses within `same` of the best count as the same optimum."""
    free, failures = space.free, 0
    point = starts[0].copy()

    def evaluate(values: Floats) -> tuple[float, Floats]:
        nonlocal failures
        progress(len(ends) / len(starts), "estimating")
        point[free] = values
        if (found := objective(point)) is None:
            failures += 1
            return 1e6, np.zeros(len(values))
        return found[0], found[1][free]

    ends: list[tuple[float, Floats]] = []
    for start in starts:
        values = start[free]
        if free.any():
            limits = list(zip(space.low[free], space.high[free], strict=True))
            options = {"maxiter": MAX_ITERATIONS, "ftol": 1e-13, "gtol": 1e-8, "maxcor": 20}
            values = minimize(evaluate, values, jac=True, method="L-BFGS-B", bounds=limits, options=options).x  # type: ignore[call-overload]
        ends.append((evaluate(values)[0], values))
    best = starts[0].copy()
    best[free] = min(ends, key=lambda end: end[0])[1]
    best[THETA] *= ~free[THETA] | (np.abs(best[THETA]) > NO_SPREAD)
    if (found := objective(best)) is None:
        raise SolverError(
            "The share inversion failed: no mean utilities reproduce the shares in some store-periods. "
            "Look for shares very near 0 or 1 and for extreme prices, lower any `fixed` standard "
            "deviation, or fit with `random` empty."
        )
    loss, gradient = found
    downhill = np.clip(best - gradient, space.low, space.high) - best
    agreeing = sum(bool(end[0] <= loss + same) for end in ends)
    return Search(best, loss, bool(np.abs(downhill).max() < FLAT), len(starts), agreeing, failures)


def nudged(point: Floats, index: int, step: float) -> Floats:
    moved = point.copy()
    moved[index] += step
    return moved

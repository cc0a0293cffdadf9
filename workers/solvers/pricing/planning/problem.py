"""One firm's choice of prices for services that share capacities, with all other prices fixed."""

import time
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, silent
from workers.solvers.pricing.demand import exp_demand
from workers.solvers.pricing.elasticity_curve import bent, log_ratio

CLOSED = 1e-6
"""Branching stops when the bound is within this share of the best revenue."""
UNHURRIED_STEPS = 3
"""A local search takes this many steps whatever the time: enough to confirm an optimum."""
FEASIBLE = 1e-9
"""A limit on demand counts as kept within this share of the demand's size."""


@dataclass(frozen=True)
class Clock:
    """A deadline. Looking at it reports progress, which is where a job can be cancelled."""

    end: float
    started: float
    whole: float
    progress: Progress
    stage: str = "planning prices"

    @staticmethod
    def of(seconds: float, progress: Progress = silent) -> "Clock":
        now = time.monotonic()
        return Clock(now + seconds, now, seconds, progress)

    def expired(self) -> bool:
        now = time.monotonic()
        self.progress(min(1.0, (now - self.started) / self.whole), self.stage)
        return now >= self.end

    def share(self, fraction: float, stage: str) -> "Clock":
        """A deadline at that fraction of the time left."""
        now = time.monotonic()
        return replace(self, end=now + fraction * max(0.0, self.end - now), stage=stage)


@dataclass(frozen=True)
class Reply:
    """The best path found, and what is proved about it."""

    prices: Floats
    revenue: float
    upper_bound: float
    stake: float
    """What tolerances on revenue are shares of."""
    finished: bool
    """False if time ran out before even one local search ended."""
    nodes: int = 0


@dataclass(frozen=True)
class LogPrices:
    """What the elasticity equation adds to a problem. Arrays are (services, 1) unless stated."""

    latest: Floats
    """Levels answer to x, the log of price over this."""
    bend: Floats
    low: Floats
    high: Floats
    """The span of x within which the bend holds."""
    aftermath: Floats
    """(services, periods) money per unit of x, from demand after the horizon."""


@dataclass(frozen=True)
class Problem:
    """Levels are `base + response @ signal + bending`, service by service. Prices are (services, periods)."""

    logarithmic: bool
    base: Floats
    response: Floats
    """(services, periods, periods)"""
    weights: Floats
    """(periods,) discount factors."""
    cost: Floats
    """(services, periods) money per unit; the last period's is net of the terminal value."""
    lower: Floats
    upper: Floats
    """(services, periods) prices that can be reached from the latest one."""
    max_change: Floats
    """(services,) money, or infinity."""
    usage: Floats
    """(resources, services) 1 where a service uses a resource."""
    capacity: Floats
    """(resources,) units per period."""
    logs: LogPrices | None = None

    def signal(self, prices: Floats, row: int | slice = slice(None)) -> Floats:
        """What levels answer to: the prices themselves, or their logs."""
        return log_ratio(prices, self.logs.latest[row]) if self.logs else prices

    def bending(self, signal: Floats, row: int | slice = slice(None)) -> Floats:
        if not self.logs:
            return np.zeros_like(signal)
        return self.logs.bend[row] * bent(signal, self.logs.low[row], self.logs.high[row])

    def levels(self, prices: Floats) -> Floats:
        signal = self.signal(prices)
        levels: Floats = self.base + (self.response @ signal[:, :, None])[:, :, 0]
        return levels + self.bending(signal) if self.logs else levels

    def slopes(self, prices: Floats) -> Floats:
        """(services, periods, periods): how each level moves with each price."""
        if not self.logs:
            return self.response
        bends = self.logs.bend * self.signal(prices).clip(self.logs.low, self.logs.high)
        slopes: Floats = self.response + bends[:, :, None] * np.eye(prices.shape[1])
        return slopes / prices[:, None, :]

    def demand(self, prices: Floats) -> Floats:
        return exp_demand(self.levels(prices)) if self.logarithmic else self.levels(prices)

    def revenue(self, prices: Floats) -> float:
        later = float(np.sum(self.logs.aftermath * self.signal(prices))) if self.logs else 0.0
        return float(np.sum(self.weights * (prices - self.cost) * self.demand(prices))) + later

    def gradient(self, prices: Floats) -> Floats:
        demand = self.demand(prices)
        by_level = self.weights * (prices - self.cost) * (demand if self.logarithmic else 1.0)
        gradient: Floats = self.weights * demand + (by_level[:, None, :] @ self.slopes(prices))[:, 0]
        return gradient + self.logs.aftermath / prices if self.logs else gradient

    def turnover(self, prices: Floats) -> float:
        """Sales plus costs: the size of the money that moves."""
        return float(np.sum(self.weights * (prices + np.abs(self.cost)) * np.abs(self.demand(prices))))

    def stake(self, prices: Floats) -> float:
        """Revenue, or where costs all but cancel it, a small part of turnover."""
        return max(
            abs(self.revenue(prices)),
            1e-3 * self.turnover(prices),
            1e-9 * self.size(prices) * self.upper.max(),
        )

    def excess(self, prices: Floats) -> Floats:
        """(services + resources, periods) units by which demand is below zero, or above a capacity."""
        demand = self.demand(prices)
        return np.vstack([-demand, self.usage @ demand - self.capacity[:, None]])

    def feasible(self, prices: Floats, tolerance: float = FEASIBLE) -> bool:
        return bool(self.excess(prices).max() <= tolerance * self.size(prices))

    def size(self, prices: Floats) -> float:
        """How large demand is, for tolerances. Additive demand may be zero, so add a price's swing."""
        swing = np.abs(self.response).max(axis=1) * (self.upper - self.lower)
        return float(np.abs(self.demand(prices)).max() + (0 if self.logarithmic else swing.max())) or 1.0

    def clip(self, prices: Floats) -> Floats:
        """Move each price, from the first on, just enough to keep its range and the limit on change."""
        prices = np.clip(prices, self.lower, self.upper)
        if np.isfinite(self.max_change).any():
            for period in range(1, prices.shape[1]):
                before = prices[:, period - 1]
                prices[:, period] = prices[:, period].clip(before - self.max_change, before + self.max_change)
        return prices

    def snap(self, prices: Floats) -> Floats:
        """Put prices that only rounding keeps off a limit onto it, unless that strains a limit on demand."""
        near = 1e-8 * (self.upper - self.lower)
        snapped = np.where(prices - self.lower < near, self.lower, prices)
        snapped = self.clip(np.where(self.upper - prices < near, self.upper, snapped))
        return snapped if self.feasible(snapped, 1e-11) else prices

    def starts(self) -> list[Floats]:
        """Where local searches begin. The corners find optima that random starts miss."""
        return [(self.lower + self.upper) / 2, self.upper, self.lower]

    def change_rows(self) -> tuple[Floats, Floats]:
        """Rows that difference the flattened prices, and the limit on each."""
        services, periods = self.base.shape
        limited = np.isfinite(self.max_change)
        rows = np.kron(np.eye(services)[limited], np.diff(np.eye(periods), axis=0))
        return rows.astype(np.float64), np.repeat(self.max_change[limited], periods - 1)

    def unit_box(self) -> tuple[Floats, Floats]:
        """Flattened (centre, radius): solvers work on (price - centre) / radius, whatever the currency."""
        centre, radius = (self.upper + self.lower).ravel() / 2, (self.upper - self.lower).ravel() / 2
        return centre, radius

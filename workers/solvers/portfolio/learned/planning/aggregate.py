"""The aggregate subproblem: each mass channel's spend in each period, with its stock as the state.

Direct effort enters by what it would spend at each price. Each step maximises a bound on the channels'
concave gain that is separate in every amount, at the prices that clear the budgets; so the prices are the
shadow prices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf

import numpy as np
from scipy import linalg

from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.learned.estimation.media import CARRIES, HALVES, SHAPES, saturated, stocks_of
from workers.solvers.portfolio.learned.planning.direct import HIGHEST_PRICE, LOWEST_PRICE, Cost

LADDER = np.r_[
    LOWEST_PRICE,
    0.01,
    0.04,
    np.geomspace(0.1, 1, 13)[:-1],
    np.geomspace(1, 16, 25),
    32,
    100,
    1e3,
    HIGHEST_PRICE,
]
"""The prices at which direct spend is tabled."""
TAIL = 36
"""Periods after the last planned one in which its stock is still counted."""
_MOST_STEPS, _SETTLED = 2000, 1e-4


@dataclass(frozen=True)
class Medium:
    past: Floats
    usual: Floats
    """(periods + TAIL,) what current practice would spend."""
    shape: Ints
    lifts: Floats
    """(2, draws), like `shape`: on existing customers' sales, and on arrivals."""
    cost: Cost
    least: Floats
    """(periods,); so is `most`."""
    most: Floats

    @cached_property
    def unit(self) -> float:
        return float(self.past.mean()) or 1.0

    @cached_property
    def _passes(self) -> Floats:
        """(delays x carries, periods + TAIL, periods): how a period's spend enters each period's stock."""
        lag = np.arange(len(self.usual))
        columns = [
            (1 - carry) * carry ** np.maximum(lag - delay, 0) * (lag >= delay)
            for delay in (0, 1)
            for carry in CARRIES
        ]
        return np.asarray(
            np.array([np.tril(linalg.toeplitz(column, column[: len(self.least)])) for column in columns])
            / self.unit
        )

    @cached_property
    def _usual_stocks(self) -> Floats:
        spend = np.r_[self.past, self.usual] / self.unit
        return stocks_of(spend, spend[: min(12, len(self.past))].mean())[:, len(self.past) :]

    def stocks(self, spend: Floats) -> Floats:
        """(shapes, periods + TAIL), with the usual spend after the last of `spend`."""
        change = self._passes[..., : len(spend)] @ (spend - self.usual[: len(spend)])
        return np.maximum(self._usual_stocks + np.repeat(change, len(HALVES), axis=0), 0)

    def lifted(self, spend: Floats) -> Floats:
        """(2, draws, periods + TAIL): the share by which sales and arrivals exceed those at the usual
        spend."""
        change = saturated(self.stocks(spend)) - saturated(self._usual_stocks)
        return self.lifts[..., None] * change[self.shape]

    def gain(self, spend: Floats, stakes: Floats) -> Floats:
        """(draws,) before cost. `stakes` (2, periods + TAIL) is the discounted worth of sales and
        arrivals."""
        gain: Floats = np.einsum("kdt,kt->d", self.lifted(spend), stakes)
        return gain

    def marginal(self, spend: Floats, stakes: Floats, periods: int = 1) -> Floats:
        """(draws,): the gain from one more unit, spread over the first `periods`."""
        half = SHAPES[:, 2:]
        passes = np.repeat(self._passes[..., :periods].mean(axis=2), len(HALVES), axis=0)
        slopes = (half / (self.stocks(spend) + half) ** 2 * passes) @ stakes.T
        marginal: Floats = (np.take_along_axis(slopes.T, self.shape, axis=1) * self.lifts).sum(axis=0)
        return marginal

    def expected(self, stakes: Floats) -> Floats:
        """(shapes, periods + TAIL): what each shape's reach is worth, on average over the draws."""
        means = np.array(
            [
                np.bincount(shape, lift, len(SHAPES))
                for shape, lift in zip(self.shape, self.lifts, strict=True)
            ]
        )
        return np.asarray(means.T @ stakes / self.shape.shape[1])

    def slopes(self, spend: Floats, expected: Floats) -> tuple[Floats, Floats]:
        """The gain's gradient, and a bound on its curvature."""
        room = self.stocks(spend) + SHAPES[:, 2:]
        first = expected * SHAPES[:, 2:] / room**2
        both = np.array([first, 2 * np.abs(first) / room / self.unit]).reshape(
            2, len(self._passes), len(HALVES), -1
        )
        gradient, curvature = np.einsum("kst,stp->kp", both.sum(axis=2), self._passes)
        return gradient, curvature


@dataclass(frozen=True)
class Purse:
    budget: float = inf
    """For each period."""
    total: float = inf
    """For the first `horizon` periods together."""
    horizon: int = 0
    spend_all: bool = False


@dataclass(frozen=True)
class Schedule:
    mass: Floats
    """(media, periods)"""
    direct: Floats
    """(periods,) in cost; so are `prices`."""
    prices: Floats
    total_price: float
    """The shadow price of the total, in today's money."""
    steps: int
    change: float

    @property
    def converged(self) -> bool:
        return self.change < _SETTLED


def spread(media: list[Medium], stakes: Floats, direct: Floats, purse: Purse, discount: float) -> Schedule:
    """`direct` (periods, LADDER) is the cost of all direct effort at each price."""
    periods = len(direct)
    weights, rows, rungs = (
        np.power(discount, np.arange(periods), dtype=np.float64),
        np.arange(periods),
        np.log(LADDER),
    )
    least, most, mass = (
        np.array(each).reshape(len(media), periods)
        for each in ([m.least for m in media], [m.most for m in media], [m.usual[:periods] for m in media])
    )
    mass, units = mass.clip(least, most), np.array([medium.unit for medium in media])[:, None]
    expected = [medium.expected(stakes) for medium in media]
    gradient, curvature, marginal = np.zeros((3, *mass.shape))

    def direct_at(prices: Floats) -> Floats:
        place = np.interp(np.log(prices), rungs, np.arange(len(rungs)))
        cell = np.minimum(place.astype(np.intp), len(rungs) - 2)
        return np.asarray(direct[rows, cell] + (place - cell) * (direct[rows, cell + 1] - direct[rows, cell]))

    def mass_at(prices: Floats) -> Floats:
        return np.clip(mass + (gradient - prices * marginal) / curvature, least, most)

    def spent(prices: Floats) -> Floats:
        return direct_at(prices) + sum(m.cost.of(row) for m, row in zip(media, mass_at(prices), strict=True))

    for step in range(1, _MOST_STEPS + 1):  # noqa: B007
        for place, medium in enumerate(media):
            gradient[place], curvature[place] = medium.slopes(mass[place], expected[place]) / weights
            marginal[place] = medium.cost.marginal(np.maximum(mass[place], 1e-3 * medium.unit))
            bend = abs(medium.cost.power - 1) / np.maximum(mass[place], 0.1 * medium.unit)
            curvature[place] = 1.5 * curvature[place] + marginal[place] * (bend + 0.05 / medium.unit)
        prices, total_price = _clearing(spent, purse, weights)
        moved = mass_at(prices)
        change, mass = float(np.abs((moved - mass) / units).max(initial=0)), moved
        if change < _SETTLED:
            break
    return Schedule(mass, direct_at(prices), prices, total_price, step, change)


def _clearing(spent: Callable[[Floats], Floats], purse: Purse, weights: Floats) -> tuple[Floats, float]:
    periods = len(weights)
    floors = np.full(periods, LOWEST_PRICE)
    if purse.budget < inf:
        floors = _falling_to(lambda prices: spent(prices) <= purse.budget, floors)
    within = np.arange(periods) < purse.horizon

    def prices_at(first: float) -> Floats:
        return np.asarray(np.maximum(np.where(within, 1 + (first - 1) / weights, 1), floors))

    if purse.total == inf:
        return prices_at(1), 0.0
    lowest = np.array([LOWEST_PRICE if purse.spend_all else 1.0])
    [first] = _falling_to(
        lambda price: np.array([spent(prices_at(price[0])) @ within <= purse.total]), lowest
    )
    return prices_at(first), float(first - 1)


def _falling_to(fits: Callable[[Floats], Bools], lowest: Floats) -> Floats:
    """The lowest prices from `lowest` up that fit."""
    low, high = lowest, np.where(fits(lowest), lowest, HIGHEST_PRICE)
    for _ in range(44 * bool((high > low).any())):
        middle = np.sqrt(low * high)
        fitting = fits(middle)
        low, high = np.where(fitting, low, middle), np.where(fitting, middle, high)
    return high

"""What mass channels do to existing customers' sales and to the arrival of new ones.

    log level[t] = trend + season + controls + sum over channels of lift * stock / (stock + half) + noise
    stock[t] = carry * stock[t - 1] + (1 - carry) * spend[t - delay] / mean spend

Arrivals have the same form with shapes and lifts of their own. There are only as many observations as
periods, so the whole posterior is sampled: carry, delay and half on a grid, each lift from a prior that gives
"nothing" its chance, and the season, a wandering level and correlated noise integrated out. Many short Gibbs
chains run at once.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import linalg
from scipy.special import log_ndtr, ndtri_exp

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.seasons import Basis

CARRIES = np.array([0, 0.15, 0.3, 0.45, 0.6, 0.72, 0.82, 0.9])
HALVES = np.geomspace(0.25, 8, 6)
SHAPES = np.array(list(product((0, 1), CARRIES, HALVES)))
"""(shapes, 3): delay, carry and half."""
_CHAINS, _WARMING, _KEPT, _THINNING = 48, 40, 10, 3
_RETURNS, _LARGEST_SHARE = np.array([1.5, 5, 15]), 0.4
"""Scales of the prior on sales per unit spent, and the most that one of them may be of all sales."""
_ARRIVAL_SHARES = np.array([0.05, 0.2, 0.5])
_SALES_CHANCES, _ARRIVAL_CHANCES = np.log([0.25, 0.3, 0.3, 0.15]), np.log([0.55, 0.2, 0.17, 0.08])


@dataclass(frozen=True)
class Outside:
    """Evidence on one channel's lift from outside the panel: lift * loading is `estimate`."""

    channel: int
    loading: Floats
    """(shapes,)"""
    estimate: float
    std_error: float


@dataclass(frozen=True)
class Series:
    level: Floats
    """(periods,) the log of the same customers' sales; NaN where unknown."""
    arrivals: Floats
    """(periods,) new customers; NaN where unknown."""
    sales: Floats
    spend: Floats
    """(channels, periods)"""
    controls: Floats
    """(periods, columns), with the constant and the trend."""
    season: Basis
    same_period: bool = True


@dataclass(frozen=True)
class Draws:
    """(2, draws, channels) each: for existing customers' sales, and for arrivals."""

    shape: Ints
    lift: Floats


def stocks_of(spend: Floats, start: float) -> Floats:
    """(shapes, periods), for spend over its mean that had long been `start`."""
    stocks = np.empty((2, len(CARRIES), len(spend) + 1))
    stocks[0, :, 0] = start
    for period, amount in enumerate(spend):
        stocks[0, :, period + 1] = amount + CARRIES * (stocks[0, :, period] - amount)
    stocks[1, :, 1:] = stocks[0, :, :-1]
    return np.repeat(stocks[..., 1:].reshape(-1, len(spend)), len(HALVES), axis=0)


def saturated(stocks: Floats) -> Floats:
    """(shapes, ...)"""
    return np.asarray(stocks / (stocks + SHAPES[:, 2].reshape(-1, *[1] * (stocks.ndim - 1))))


def reach_of(spend: Floats) -> Floats:
    """(channels, shapes, periods)"""
    scaled = spend / np.maximum(spend.mean(axis=1, keepdims=True), 1e-300)
    return np.array([saturated(stocks_of(row, row[:12].mean())) for row in scaled])


class _Equation:
    """One outcome, and every chain's state in it."""

    def __init__(
        self,
        outcome: Floats,
        series: Series,
        reach: Floats,
        scales: Floats,
        log_chances: Floats,
        least_noise: float,
    ) -> None:
        known = ~np.isnan(outcome)
        self.scales, self.log_chances = scales, log_chances
        self.least_noise = max(least_noise, 1e-8)
        basis = linalg.null_space(series.controls[known].T)
        self.outcome, self.reach = outcome[known] @ basis, reach[..., known] @ basis
        covariances = basis.T @ _noise_shapes(np.flatnonzero(known), series.season) @ basis
        self.precisions, self.log_sizes = np.linalg.inv(covariances), np.linalg.slogdet(covariances)[1]
        self.strength = np.array([((each @ self.precisions) * each).sum(axis=2) for each in self.reach])
        self.lift = np.zeros((_CHAINS, len(reach)))
        self.left = np.tile(self.outcome, (_CHAINS, 1))

    def draw_noise(self, rng: np.random.Generator) -> None:
        freedom = len(self.outcome)
        squares = ((self.left @ self.precisions) * self.left).sum(axis=2).T
        squares = np.maximum(squares, freedom * self.least_noise)
        self.kind = _pick(-(self.log_sizes + freedom * np.log(squares)) / 2, rng)
        self.variance = squares[np.arange(_CHAINS), self.kind] / rng.chisquare(freedom, _CHAINS)
        self.precision = self.precisions[self.kind]

    def weigh(self, channel: int, shape: Ints, heat: float, outside: list[Outside]) -> Floats:
        """Take the channel out, and give (chains, shapes) the log evidence for each shape."""
        self.left += self.lift[:, channel, None] * self.reach[channel, shape]
        weight = heat / self.variance[:, None]
        strength = self.strength[channel, self.kind] * weight
        pull = (self.left[:, None] @ self.precision)[:, 0] @ self.reach[channel].T * weight
        for test in outside:
            strength = strength + (test.loading / test.std_error) ** 2
            pull = pull + test.loading * test.estimate / test.std_error**2
        scales = self.scales[channel][:, None]
        self.error = 1 / np.sqrt(strength + scales**-2)
        self.z = pull * self.error
        slabs = np.log(2 * self.error / scales) + self.z**2 / 2 + log_ndtr(self.z)
        self.evidence = np.concatenate([np.zeros((1, *pull.shape)), slabs]) + self.log_chances[:, None, None]
        top = self.evidence.max(axis=0)
        total: Floats = top + np.log(np.exp(self.evidence - top).sum(axis=0))
        return total

    def put_back(self, channel: int, shape: Ints, rng: np.random.Generator) -> None:
        chains = np.arange(_CHAINS)
        slab = _pick(self.evidence[:, chains, shape].T, rng) - 1
        z, error = self.z[slab, chains, shape], self.error[slab, chains, shape]
        above_zero = z - ndtri_exp(np.log1p(-rng.random(_CHAINS)) + log_ndtr(z))
        self.lift[:, channel] = np.where(slab < 0, 0, np.maximum(above_zero, 0) * error)
        self.left -= self.lift[:, channel, None] * self.reach[channel, shape]


def _pick(log_weights: Floats, rng: np.random.Generator) -> Ints:
    return np.asarray(np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1))


def _noise_shapes(periods: Ints, season: Basis) -> Floats:
    apart, time = np.abs(np.subtract.outer(periods, periods)), periods - periods[0]
    wander = np.minimum.outer(time, time) / max(time[-1], 1)
    waves, seasons = season.columns[periods], [np.zeros(apart.shape)]
    for smoothness, size in product((0.5, 2.5), (0.3, 3, 30, 300)) if waves.size else ():
        seasons.append(size * (waves * season.orders**-smoothness) @ waves.T)
    noises = [np.eye(len(periods)), np.eye(len(periods)) + 2 * wander, np.eye(len(periods)) + 20 * wander]
    noises += [0.4**apart, 0.8**apart]
    return np.array([noise + each for noise in noises for each in seasons])


def has_room(outcome: Floats, series: Series) -> bool:
    return bool(np.sum(~np.isnan(outcome)) >= series.controls.shape[1] + 3)


def sample(series: Series, outside: list[Outside], seed: int = 0) -> Draws:
    """The lifts of a series that lacks room for them are 0."""
    rng, reach = np.random.default_rng(seed), reach_of(series.spend)
    typical = np.maximum(reach.mean(axis=2), 1e-6)[:, None]
    spent = np.maximum(series.spend.sum(axis=1) / max(np.abs(series.sales).sum(), 1e-300), 1e-12)
    shares = np.minimum(np.outer(spent, _RETURNS), _LARGEST_SHARE * np.array([0.25, 0.5, 1]))
    delay, carry, half = SHAPES.T
    log_prior = np.log(1 - carry) - np.log(half / 1.2) ** 2 / 3
    size = (2, _CHAINS * _KEPT, len(reach))
    draws = Draws(np.zeros(size, np.int64), np.zeros(size))
    if has_room(series.level, series):
        equation = _Equation(series.level, series, reach, shares[..., None] / typical, _SALES_CHANCES, 0)
        timing = np.where(delay, np.log(0.12), 0 if series.same_period else -np.inf)
        draws.shape[0], draws.lift[0] = _run(equation, log_prior + timing, outside, rng)
    if has_room(series.arrivals, series) and (mean := np.nanmean(series.arrivals)) >= 5:
        scales = _ARRIVAL_SHARES[:, None] / typical
        equation = _Equation(np.log(series.arrivals + 0.5), series, reach, scales, _ARRIVAL_CHANCES, 1 / mean)
        draws.shape[1], draws.lift[1] = _run(equation, log_prior, [], rng)
    return draws


def _run(
    equation: _Equation, log_prior: Floats, outside: list[Outside], rng: np.random.Generator
) -> tuple[Ints, Floats]:
    shape, shapes, lifts = np.zeros(equation.lift.shape, np.int64), [], []
    for sweep in range(_WARMING + _KEPT * _THINNING):
        # The data come in gradually, or of two channels that move together the first would take all.
        heat = min(1.35 ** (sweep - _WARMING * 0.6), 1)
        if sweep % 2 == 0:
            equation.draw_noise(rng)
        for channel in rng.permutation(shape.shape[1]).tolist():
            tests = [test for test in outside if test.channel == channel]
            shape[:, channel] = _pick(
                log_prior + equation.weigh(channel, shape[:, channel], heat, tests), rng
            )
            equation.put_back(channel, shape[:, channel], rng)
        if sweep >= _WARMING and (sweep - _WARMING) % _THINNING == _THINNING - 1:
            shapes.append(shape.copy())
            lifts.append(equation.lift.copy())
    return np.concatenate(shapes), np.concatenate(lifts)


def drift(figures: Floats) -> float:
    """How far the mean of (draws, channels) moved between the chains' halves, in standard deviations."""
    early, late = np.array_split(figures, 2)
    return float(np.max(np.abs(early.mean(axis=0) - late.mean(axis=0)) / (figures.std(axis=0) + 1e-300)))

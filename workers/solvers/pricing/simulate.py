"""Simulated prices and demand."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.demand import trailing_mean

PATTERNS = ("random_walk", "ar1", "ar2", "sine", "composite_sine", "sawtooth")
_AUTOREGRESSIONS = {"random_walk": [1, -1.0], "ar1": [1, -0.8], "ar2": [1, -0.8, 0.4]}


@dataclass(frozen=True)
class Trial:
    """One firm's history with the truth behind it."""

    past_prices: Floats
    prices: Floats
    gap: Floats
    change: Floats
    sensitivity: Floats


def pattern_trial(pattern: str, seed: int, periods: int = 150, window: int = 7) -> Trial:
    """One of the paper's six patterns of sensitivity, under prices drawn evenly from 80 to 120."""
    rng = np.random.default_rng([PATTERNS.index(pattern), seed])
    past, prices = np.split(rng.uniform(80, 120, window + periods), [window])
    shocks, noise = rng.normal(0, 0.2, periods), rng.normal(0, 2, periods)
    times, orders = np.arange(1, periods + 1), np.arange(1, 51)
    if pattern in _AUTOREGRESSIONS:
        sensitivity = np.asarray(lfilter([1.0], _AUTOREGRESSIONS[pattern], shocks), dtype=np.float64)
    elif pattern == "sine":
        sensitivity = 2 + np.sin(times) + shocks
    elif pattern == "composite_sine":
        sensitivity = np.sin(times) + np.sin(2 * times) + np.sin(4 * times) + shocks
    else:
        sensitivity = 0.5 - 2 / np.pi * np.sin(np.pi / 3 * np.outer(times, orders)) @ (1 / orders) + shocks
    gap = trailing_mean(past, prices) - prices
    return Trial(past, prices, gap, sensitivity * gap + noise, sensitivity)


def simulate_market(firms: int, periods: int, window: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """(firms, periods) prices near 50 and demand near 2,000 for one service, with a 13-period season."""
    past, prices = np.full(window, 50.0), rng.uniform(45, 55, (firms, periods)).round(2)
    season = np.sin(2 * np.pi * np.arange(periods) / 13 + rng.uniform(0, 2 * np.pi))
    sensitivity = rng.uniform(7, 9, (firms, 1)) + 1.5 * season + rng.normal(0, 0.3, prices.shape)
    change = sensitivity * (trailing_mean(past, prices.mean(axis=0)) - prices) + rng.normal(
        0, 4, prices.shape
    )
    return prices, (2_000 + change.cumsum(axis=1)).round()


def simulate_promotions(
    firms: int, periods: int, window: int, rng: np.random.Generator, carry_over: float = 0.3
) -> tuple[Floats, Floats]:
    """The same under the log equation, with an intercept of 5, a sensitivity of 0.4 and noise of 0.1."""
    prices = (rng.uniform(9, 11, (firms, periods)) - 2 * (rng.random((firms, periods)) < 0.2)).round(2)
    gap = trailing_mean(np.full(window, 10.0), prices.mean(axis=0)) - prices
    swings = lfilter([1.0], [1.0, -carry_over], 0.4 * gap + rng.normal(0, 0.1, prices.shape))
    return prices, np.exp(5 / (1 - carry_over) + np.asarray(swings, dtype=np.float64))

"""Simulate purchase histories from a known latent-class logit."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl

from workers.solvers.numerics.arrays import Floats


@dataclass(frozen=True)
class Truth:
    """By default: lovers of the first brand, lovers of the second, and bargain hunters."""

    brands: tuple[str, ...] = ("alba", "brio", "cora", "dune")
    prices: tuple[float, ...] = (2.4, 2.0, 1.8, 1.6)
    shares: tuple[float, ...] = (0.45, 0.33, 0.22)
    intercepts: Floats = field(
        default_factory=lambda: np.array([[3.6, 1.2, 0.8, 0.4], [2.8, 3.9, 2.8, 1.6], [5.4, 4.6, 5.0, 4.0]])
    )
    price: tuple[float, ...] = (-1.8, -2.4, -3.4)
    display: tuple[float, ...] = (0.4, 0.6, 0.9)
    outside: bool = True
    shock: float = 0.0
    """Unseen utility per unit of the price's residual. Anything but 0 makes price endogenous."""
    absent: float = 0.0
    """The chance that a brand other than the first is out of stock in a week."""


def simulate(truth: Truth, households: int, trips: int, weeks: int = 200, seed: int = 0) -> pl.DataFrame:
    """A `purchases` panel with `week`, `display`, and the instrument `input_cost`."""
    rng = np.random.default_rng(seed)
    by_week = (weeks, len(truth.brands))
    cost, residual = rng.normal(0, 0.2, by_week), rng.normal(0, 0.15, by_week)
    price = np.maximum(np.array(truth.prices) + cost + residual, 0.05).round(2)
    display = rng.random(by_week) < 0.15
    stocked = rng.random(by_week) >= truth.absent
    stocked[:, 0] = True

    segment = rng.choice(len(truth.shares), households, p=truth.shares).repeat(trips)
    week = np.sort(rng.integers(weeks, size=(households, trips)), axis=1).ravel()
    utility = truth.intercepts[segment] + truth.shock * residual[week]
    utility += np.array(truth.price)[segment, None] * price[week]
    utility += np.array(truth.display)[segment, None] * display[week]
    utility = np.where(stocked[week], utility + rng.gumbel(size=utility.shape), -np.inf)
    nothing = rng.gumbel(size=len(week)) if truth.outside else np.full(len(week), -np.inf)
    choice = np.where(utility.max(axis=1) > nothing, utility.argmax(axis=1), -1)

    trip, brand = np.nonzero(stocked[week])
    return pl.DataFrame(
        {
            "customer": trip // trips + 1,
            "trip": trip % trips + 1,
            "week": week[trip] + 1,
            "brand": pl.Series(truth.brands).gather(brand),
            "chosen": (choice[trip] == brand).astype(np.int8),
            "price": price[week[trip], brand],
            "display": display[week[trip], brand].astype(np.int8),
            "input_cost": (1 + cost).round(3)[week[trip], brand],
        }
    )

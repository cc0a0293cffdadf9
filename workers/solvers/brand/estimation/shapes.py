"""The shapes that the response to advertising may take, and the game's equation that is nearest to them.

The game has returns that diminish within a period, and an effect that peaks at once. Real returns may
diminish in the stock of past spend instead, and the effect may take some periods to peak. Fitted to such
sales, the game's equation alone overstates a lasting rise in spend many times over, above all after flights.
Every shape gives ln(1 + spend / unit) at a steady spend, and has the mean delay of its carryover.
"""

from typing import NamedTuple

import numpy as np

from workers.solvers.brand.estimation.filter_kernel import accumulate
from workers.solvers.numerics.arrays import Floats


class Shape(NamedTuple):
    unit: float = 1.0
    """A multiple of the default advertising unit: the larger, the straighter the response."""
    in_stock: bool = False
    """Returns diminish in the stock."""
    delayed: bool = False
    """Spend passes through two stocks, so its effect builds before it fades."""


_UNITS = {0.25: 0.3, 1.0: 0.35, 4.0: 0.25, 16.0: 0.1}
_KINDS = {(False, False): 0.4, (True, False): 0.35, (True, True): 0.25}
SHAPES = {Shape(unit, *kind): one * other for unit, one in _UNITS.items() for kind, other in _KINDS.items()}
"""With their prior chances."""
_STEADY_LEVELS = np.geomspace(0.25, 4, 9)
"""Multiples of mean spend, among which plans mostly choose."""


def halved(carryover: Floats | float) -> Floats | float:
    """The carryover with half the mean delay."""
    return carryover / (2 - carryover)


def exposure(spend: Floats, carryover: float, shape: Shape) -> Floats:
    """What the long-run effect multiplies, for spend (..., periods) in default units."""
    level = np.ascontiguousarray(spend / shape.unit).reshape(-1, spend.shape[-1])
    level = level if shape.in_stock else np.log1p(level)
    for kept in [float(halved(carryover))] * 2 if shape.delayed else [carryover]:
        level = (1 - kept) * accumulate(level, kept)
    return (np.log1p(level) if shape.in_stock else level).reshape(spend.shape)


def sustained(spend: Floats, carryover: float) -> Floats:
    """By brand, the steady spend that would build the highest stock in (stores, brands, periods)."""
    stock = exposure(spend, float(np.clip(carryover, 0, 0.99)), Shape(in_stock=True))
    return np.asarray(np.expm1(stock.max(axis=(0, 2))))


def nearest_equation(effects: Floats, units: Floats, spent: Floats) -> tuple[float, Floats]:
    """One unit for all draws, and what each draw's effects (draws, brands) are to be multiplied by.

    They match, by least squares, what a steady change from each brand's mean `spent` does.
    """
    spent = np.maximum(spent, 1e-6)[:, None]

    def curves(some: Floats) -> Floats:
        return np.log1p(spent * (_STEADY_LEVELS - 1) / (spent + some[:, None, None]))

    tried = np.geomspace(units.min(), units.max(), 15)
    drawn, offered = curves(units), curves(tried)
    wanted = (effects[..., None] * drawn).mean(axis=0)
    best = int(((offered * wanted).sum(axis=2) ** 2 / (offered**2).sum(axis=2)).sum(axis=1).argmax())
    return float(tried[best]), (drawn * offered[best]).sum(axis=2) / (offered[best] ** 2).sum(axis=1)

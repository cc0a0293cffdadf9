"""The ranges that engines report: 90% of a gain, and 95% of an estimate."""

import numpy as np

from workers.solvers.numerics.arrays import Floats

TAILS = (0.05, 0.95)
Z90, Z95 = 1.6448536269514722, 1.959964

Band = tuple[float, float]


def bands(draws: Floats, axis: int = 0) -> Floats:
    """The low ends, above the high ones."""
    return np.asarray(np.quantile(draws, TAILS, axis=axis))


def band(draws: Floats) -> Band:
    low, high = bands(draws).tolist()
    return low, high


def normal_band(centre: float, sd: float) -> Band:
    return float(centre - Z90 * sd), float(centre + Z90 * sd)

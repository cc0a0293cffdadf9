"""Find short peaks that come back every year, such as a holiday that nobody stated.

Harmonics blur their edges, and a firm that discounts in a peak then has the edges credited to its price.
"""

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.pricing.estimation.elasticity.regression import Posterior, Prior

FEWEST_PER_YEAR = 20
"""With fewer periods a year, the harmonics already give each its own level."""
WIDTHS = np.arange(1, 9) * 7 / 365.2425
STARTS = np.arange(156) / 156
CLEAR = 4.5
"""Standard errors that a peak must stand out by, as over a thousand windows are tried."""


def window(position: Floats, start: float | Floats, width: float | Floats) -> Floats:
    return np.asarray((position - start) % 1 < width, dtype=float)


def next_peak(
    outcome: Floats, columns: Floats, prior: Prior, fit: Posterior, position: Floats
) -> tuple[float, float] | None:
    """The start and width, in years, of the window that best explains what `fit` leaves, if one is clear."""
    starts, widths = (grid.ravel() for grid in np.meshgrid(STARTS, WIDTHS))
    latest = slice(-1_500, None)
    outcome, columns, position = outcome[latest], columns[latest], position[latest]
    windows = window(position[:, None], starts, widths)
    white = fit.whiten(np.hstack([windows, columns * prior.sd]), outcome - columns @ prior.mean)
    tried, known, left = white[:, : len(starts)], white[:, len(starts) : -1], white[:, -1]
    inverse = np.linalg.inv(known.T @ known + fit.variance * np.eye(known.shape[1]))
    left = left - known @ (inverse @ (known.T @ left))
    overlap = known.T @ tried
    sizes = np.einsum("ij,ij->j", tried, tried) - np.einsum("ij,ij->j", overlap, inverse @ overlap)
    scores = np.abs(left @ tried) / np.sqrt(fit.variance * np.maximum(sizes, 1e-3))
    ties = np.flatnonzero(scores >= scores.max() * (1 - 1e-9))
    best = ties[len(ties) // 2]
    if scores[best] < CLEAR or not _recurs(outcome - columns @ fit.mean, windows[:, best] > 0):
        return None
    return float(starts[best]), float(widths[best])


def _recurs(residuals: Floats, inside: Bools) -> bool:
    """One year's accident is no season."""
    visit, seen = np.cumsum(np.diff(inside, prepend=False) & inside), inside & ~np.isnan(residuals)
    counts = np.bincount(visit[seen])
    means = np.bincount(visit[seen], residuals[seen])[counts > 0] / counts[counts > 0]
    return len(means) > 1 and bool(np.mean(means * means.mean() > 0.3 * means.mean() ** 2) >= 0.7)

"""The bias from what the firm knew of its customers before the panel began.

A firm that aims by a lasting trait seems to cause sales at every lag alike, until the panel's own history has
shown that trait too. So the bias is largest in the first periods. Those are left out, and what they show of
it is taken, faded, from the later ones. How fast it fades is weighed from the data: quickly for a firm that
goes by recent sales, and slowly for one that knows its customers.
"""

import numpy as np
from scipy import linalg
from scipy.special import softmax

from workers.solvers.numerics.arrays import Floats

KEPT_A_LAG = 0.97
_CHANCES = np.log([0.55, 0.2, 0.15, 0.1])
_UNEXPLAINED_DOUBT = 0.35


def _fades(periods: int) -> Floats:
    since = np.maximum(np.arange(periods), 1)
    return np.array(
        [np.exp(-since / 5) / since, np.exp(-since / 15) / since, 1 / (since + 1), 1 / (since + 5)]
    )


def carried(founders: Floats, left: Floats, noise: Floats, variance: float) -> tuple[Floats, Floats]:
    """The bias at each lag of the periods studied, per unit of its sum in those left out; and its error.

    founders  (2, periods, lags)  rows of customers who predate the panel: studied, and left out
    left      (2, periods, lags)  an instrument times what is left of sales, and the rows behind that
    noise     (lags, lags)        the correlation of a row's terms, whose variance is `variance`
    """
    periods, lags = left.shape[1:]
    shapes = _fades(periods)[:, None, :, None] * founders * KEPT_A_LAG ** np.arange(lags)
    shares = shapes[:, 0].sum(axis=1) / np.maximum(shapes[:, 1].sum(axis=(1, 2)), 1e-9)[:, None]
    if not founders[1].any() or variance <= 0:
        return np.zeros(lags), np.zeros(lags)
    whiten = linalg.solve_triangular(np.linalg.cholesky(noise), np.eye(lags), lower=True)
    rows = left[1]
    weight = np.sqrt(rows / variance)[rows > 0]
    effects = np.broadcast_to(whiten, (periods, lags, lags))[rows > 0] * weight[:, None]
    series = ((np.array([left[0], *shapes.sum(axis=1)]) / np.maximum(rows, 1)) @ whiten.T)[
        :, rows > 0
    ] * weight
    seen, *biases = series - (effects @ np.linalg.lstsq(effects, series.T)[0]).T
    chances = softmax(_CHANCES + [(bias @ seen) ** 2 / (2 * bias @ bias + 1e-300) for bias in biases])
    mean = chances @ shares
    return mean, np.sqrt(chances @ (shares - mean) ** 2 + (_UNEXPLAINED_DOUBT * mean) ** 2)

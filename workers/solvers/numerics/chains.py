"""Whether MCMC chains agree: rank-normalised split R-hat and the bulk effective sample size.

Each function takes the draws of one quantity as (chains, draws).
"""

import numpy as np
from scipy.special import ndtri

from workers.solvers.numerics.arrays import Floats


def r_hat(draws: Floats) -> float:
    """Near 1 where the chains' halves agree, both in location and in spread."""
    return max(_ratio(_scores(values)) for values in (draws, np.abs(draws - np.median(draws))))


def effective_size(draws: Floats) -> float:
    """How many independent draws would locate the distribution as well."""
    scores = _scores(draws)
    within, pooled = _variances(scores)
    if pooled == 0:
        return float(scores.size)
    length = scores.shape[1]
    spectrum = np.abs(np.fft.rfft(scores - scores.mean(axis=1, keepdims=True), 2 * length)) ** 2
    covariance = np.fft.irfft(spectrum.mean(axis=0))[: length - length % 2] / (length - 1)
    pairs = (1 - (within - covariance) / pooled).reshape(-1, 2).sum(axis=1)
    # True sums of neighbouring autocorrelations are positive and fall; past that point they are noise.
    time = 2 * np.minimum.accumulate(pairs).clip(0).sum() - 1
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def _scores(draws: Floats) -> Floats:
    """Normal scores of the ranks, with each chain cut in two."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    _, inverse, counts = np.unique(halves, return_inverse=True, return_counts=True)
    ranks = counts.cumsum() - (counts - 1) / 2
    scores: Floats = ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))[inverse].reshape(halves.shape)
    return scores


def _variances(scores: Floats) -> tuple[float, float]:
    within = float(scores.var(axis=1, ddof=1).mean())
    return within, within * (1 - 1 / scores.shape[1]) + float(scores.mean(axis=1).var(ddof=1))


def _ratio(scores: Floats) -> float:
    within, pooled = _variances(scores)
    return float(np.sqrt(pooled / max(within, 1e-12))) if pooled > 1e-20 else 1.0

"""Bayesian regression whose noise may persist: white noise plus an AR(1), averaged over a grid of both.

Slow price changes look like drift in demand. Averaging over how much drift there is keeps that doubt in the
coefficients' covariance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.numerics.arrays import Floats, kernel

NOISES = np.array(
    [
        (0.0, 0.0),
        *((persistence, 1.0) for persistence in (-0.3, 0.3, 0.6, 0.85, 0.99)),
        *((0.8, 0.4), (0.9, 0.75), (0.97, 0.25), (0.98, 0.65), (0.99, 0.93)),
    ]
)
"""Rows of (the AR(1)'s coefficient, its share of the variance)."""
_LOG_PRIOR = np.log(np.r_[4.0, np.ones(len(NOISES) - 1)])
LEAST_VARIANCE = 1e-8
SLIGHT = 0.05
"""Next to nothing, as a share of a coefficient's prior standard deviation."""


@kernel
def whiten(columns: Floats, persistence: float, share: float) -> tuple[Floats, Floats, float, float]:
    """Run the noise's Kalman filter down (rows, columns), skipping rows whose last column is NaN.

    Gives the standardised innovations (0 in skipped rows), the AR(1) part as predicted for each row and the
    one after, the log determinant of the noise's correlation, and the last prediction's variance.
    """
    rows, width = columns.shape
    white, predicted = np.zeros((rows, width)), np.zeros((rows + 1, width))
    variance, log_determinant = share, 0.0
    for row in range(rows):
        seen = not math.isnan(columns[row, width - 1])
        total = variance + 1 - share
        gain, scale = seen * variance / total, 1 / math.sqrt(total)
        for column in range(width):
            surprise = columns[row, column] - predicted[row, column] if seen else 0.0
            white[row, column] = surprise * scale
            predicted[row + 1, column] = persistence * (predicted[row, column] + gain * surprise)
        log_determinant += seen * math.log(total)
        variance = persistence**2 * variance * (1 - gain) + share * (1 - persistence**2)
    return white, predicted, log_determinant, variance


@dataclass(frozen=True)
class Prior:
    """Independent normal coefficients, and what is believed of the noise's variance."""

    mean: Floats
    sd: Floats
    noise_variance: float = 0.05
    noise_weight: float = 0.0
    """How many rows that belief is worth."""

    def extended(self, sd: Floats) -> "Prior":
        return Prior(
            np.r_[self.mean, np.zeros(len(sd))], np.r_[self.sd, sd], self.noise_variance, self.noise_weight
        )


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    covariance: Floats
    variance: float
    """The noise's. This and the next two are those of the likeliest noise."""
    persistence: float
    share: float

    def whiten(self, columns: Floats, outcome: Floats) -> Floats:
        """(rows seen, columns + 1), the outcome last."""
        white = whiten(np.column_stack([columns, outcome]), self.persistence, self.share)[0]
        return white[~np.isnan(outcome)]


def posterior(outcome: Floats, columns: Floats, prior: Prior) -> Posterior:
    """`outcome` is NaN where unknown."""
    count = int(np.count_nonzero(~np.isnan(outcome)))
    joined = np.column_stack([columns * prior.sd, outcome - columns @ prior.mean])
    grams, log_determinants = np.empty((len(NOISES), joined.shape[1], joined.shape[1])), np.empty(len(NOISES))
    for row, noise in enumerate(NOISES):
        white, _, log_determinants[row], _ = whiten(joined, *noise)
        grams[row] = white.T @ white
    strengths, axes = np.linalg.eigh(grams[:, :-1, :-1])
    strengths, along = np.maximum(strengths, 0), (grams[:, -1:, :-1] @ axes)[:, 0]
    total, weight = grams[:, -1, -1], prior.noise_weight
    believed = weight * prior.noise_variance

    variance = np.maximum(total / count, LEAST_VARIANCE)
    for _ in range(10):  # MacKay's fixed point for the variance that makes the data likeliest.
        spread = strengths + variance[:, None]
        squares = total - (along**2 * (spread + variance[:, None]) / spread**2).sum(axis=1)
        freedom = np.maximum(count - (strengths / spread).sum(axis=1) + weight, 0.5)
        variance = np.maximum((squares + believed) / freedom, LEAST_VARIANCE)
    spread = strengths + variance[:, None]
    deviance = (
        (count + weight) * np.log(variance)
        + np.log(spread / variance[:, None]).sum(axis=1)
        + (total - (along**2 / spread).sum(axis=1) + believed) / variance
        + log_determinants
        - 2 * _LOG_PRIOR
    )
    chances = np.exp((deviance.min() - deviance) / 2)
    chances /= chances.sum()

    means = (axes @ (along / spread)[:, :, None])[:, :, 0]
    mean = chances @ means
    widened = variance * (freedom + 2) / freedom  # The variance is itself an estimate.
    doubts = chances[:, None] * widened[:, None] / (strengths + widened[:, None])
    covariance = ((axes * doubts[:, None, :]) @ axes.transpose(0, 2, 1)).sum(axis=0)
    covariance += ((means - mean).T * chances) @ (means - mean)
    best = int(chances.argmax())
    return Posterior(
        prior.mean + prior.sd * mean,
        covariance * np.outer(prior.sd, prior.sd),
        float(variance[best]),
        *NOISES[best].tolist(),
    )


def perhaps_absent(fit: Posterior, prior: Prior, chances: Mapping[int, float]) -> Posterior:
    """Give those coefficients, whose priors centre on 0, each a prior chance of being next to nothing.

    A normal prior wide enough for a large effect leaves too much doubt where the data show none.
    """
    mean, covariance = fit.mean, fit.covariance
    for term, chance in chances.items():
        slight = (SLIGHT * prior.sd[term]) ** 2
        total = covariance[term, term] + slight
        odds = chance / (1 - chance) * math.sqrt((prior.sd[term] ** 2 + slight) / total)
        odds *= math.exp(-(mean[term] ** 2) / total / 2)
        absent, gain = odds / (1 + odds), covariance[term] / total
        covariance = covariance + absent * ((1 - absent) * mean[term] ** 2 - total) * np.outer(gain, gain)
        mean = mean - absent * gain * mean[term]
    return replace(fit, mean=mean, covariance=covariance)

"""Families of normal priors, from "nothing here" to "large", weighed by marginal likelihood."""

from itertools import product

import numpy as np
from scipy.special import softmax

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.response import FATIGUE

DIFFERENCES = np.array([0, 0.15, 0.4, 1, 2.5, 8])
"""How much customers may differ, as a share of the effect, and the prior chance of each."""
IN_KIND = np.log([0.45, 0.17, 0.17, 0.13, 0.06, 0.02])
IN_TIMING = np.log([0.8, 0.08, 0.06, 0.04, 0.015, 0.005])

_TAIL_FOLLOWS = 0.6
"""The correlation of a tail with its head's sum: a habit or a saved customer has the sign of the first
effect."""


def _posterior(prior: Floats, information: Floats) -> Floats:
    return np.asarray(np.linalg.solve(np.eye(len(prior)) + prior @ information, prior))


def _average(
    information: Floats, score: Floats, priors: Floats, log_chances: Floats
) -> tuple[Floats, Floats]:
    """One prior that gives the same mean as averaging over `priors`, and the variance between their means."""
    widened = np.eye(len(score)) + priors @ information
    covariances = np.linalg.solve(widened, priors)
    means = covariances @ score
    weights = softmax(log_chances + (means @ score - np.linalg.slogdet(widened)[1]) / 2)
    covariance, apart = np.tensordot(weights, covariances, 1), means - weights @ means
    prior = np.linalg.solve(np.eye(len(score)) * (1 + 1e-9) - covariance @ information, covariance)
    return (prior + prior.T) / 2, (apart.T * weights) @ apart


def _wide_prior(information: Floats, score: Floats) -> Floats:
    """Over lags: as wide as the plainest effect in the data, and fading slowly."""
    strength = np.diag(information).clip(1e-12)
    variance = (1 + np.max(score**2 / strength)) / strength.max()
    return np.diag(variance * 0.7 ** np.arange(len(score)))


def _lag_priors(information: Floats, score: Floats) -> tuple[Floats, Floats]:
    """A head that fades, smoothly or not and perhaps after a delay, and perhaps a long faint tail."""
    lag = np.arange(len(score))
    error = 1 / np.sqrt(max(np.diag(information).max(), 1e-12))
    clear = np.abs(_posterior(_wide_prior(information, score), information) @ score).max()
    sizes = np.r_[0.4 * error, max(clear, error) * np.array([0.3, 0.7, 1.5])]
    shapes, chances = [], []
    for (fade, chance), (smooth, steady), delay in product(
        ((0.1, 0.2), (0.3, 0.25), (0.5, 0.25), (0.7, 0.17), (0.85, 0.09), (0.95, 0.04)),
        ((0.0, 0.3), (0.8, 0.3), (0.99, 0.4)),
        (0, 1),
    ):
        envelope = fade ** np.maximum(lag - delay, 0)
        alike = smooth ** np.abs(np.subtract.outer(lag, lag))
        if delay:
            alike[0, 1:] = alike[1:, 0] = 0
        head = np.outer(envelope, envelope) * alike
        for tail, likely in ((0 * lag, 0.45), (0.08 * 0.88**lag, 0.2), (0.06 * 0.97**lag, 0.35)):
            follows = _TAIL_FOLLOWS * np.outer(head.sum(axis=1) / np.sqrt(head.sum()), tail)
            shapes.append(head + np.outer(tail, tail) + follows + follows.T)
            chances.append(chance * steady * likely * (0.4 if delay else 0.6))
    priors = (sizes[:, None, None, None] ** 2 * np.array(shapes)).reshape(-1, len(lag), len(lag))
    return priors, np.log(np.outer([0.15, 0.15, 0.35, 0.35], chances).ravel())


def _difference_priors(kind: slice, log_chances: Floats) -> tuple[Floats, Floats]:
    count = kind.stop - kind.start
    # One stock of contact matters, if any does.
    shapes = [np.diag(one) for one in np.eye(count)] if kind == FATIGUE else [np.eye(count)]
    priors = np.array([size**2 * shape for shape in shapes for size in DIFFERENCES])
    return priors, np.tile(log_chances, len(shapes))


def shrunk_profile(information: Floats, score: Floats) -> Floats:
    prior = _average(information, score, *_lag_priors(information, score))[0]
    return _posterior(prior, information) @ score


def block_by_block(
    information: Floats, score: Floats, blocks: list[tuple[Ints, Floats | None, slice]], channels: int
) -> tuple[Floats, Floats]:
    """Each block's prior is weighed on what the data say of it, with its channel's other blocks integrated
    out and the other channels at their means. Every channel has the same `blocks`."""
    size = len(score) // channels
    prior = np.zeros((len(score), len(score)))
    lags = blocks[0][0]
    for first in range(0, len(score), size):
        own = first + lags
        prior[np.ix_(own, own)] = _wide_prior(information[np.ix_(own, own)], score[own])
    for _ in range(2):
        mean, between = _posterior(prior, information) @ score, np.zeros(prior.shape)
        for channel in (slice(first, first + size) for first in range(0, len(score), size)):
            known, believed = information[channel, channel], prior[channel, channel]
            said = score[channel] - information[channel] @ mean + known @ mean[channel]
            for own, chances, kind in blocks:
                square = np.ix_(own, own)
                believed[square] = 0
                reach = known[own] @ _posterior(believed, known)
                alone, pull = known[square] - reach @ known[:, own], said[own] - reach @ said
                priors = _lag_priors(alone, pull) if chances is None else _difference_priors(kind, chances)
                believed[square], apart = _average(alone, pull, *priors)
                # Where this block's mean moves, the others' make room for it.
                moves = np.eye(size)[own] - reach
                between[channel, channel] += moves.T @ apart @ moves
    covariance = _posterior(prior, information)
    return covariance @ score, (covariance + covariance.T) / 2 + between

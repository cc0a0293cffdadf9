"""What a customer would buy in an ordinary period with no effort, given their past.

A weighted regression on the running summaries, whose weights may change with tenure and recency. The link is
the identity, so a customer ten times the size is forecast at about ten times as much, and sales may be
negative.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.optimize import nnls

from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.portfolio.learned.books import AGE, IDLE, SLOW, Singles

SMALLEST_SIZE = 0.02
"""Of the mean size: the least that an effect is scaled by."""
_RIDGES = np.geomspace(3, 3e6, 25)[:, None]
"""In rows' worth of evidence that a slope is 0."""
_CHARGE = 1.5
_FADING_IDLE = 3
_NOISE_BINS = 16
_OWN_TERMS, _BLENDS = IDLE + 2, 4


@dataclass(frozen=True)
class Level:
    coefficients: Floats
    mean: float
    """The mean size of the sales that it predicts."""
    floor: float
    oldest: float
    """The longest history that it was fitted on; longer ones count as that."""
    noise: Floats
    """The variance of a period's sales is a quadratic in the customer's size."""

    @classmethod
    def first_guess(cls, traits: int, mean: float, floor: float) -> Self:
        coefficients = np.zeros(_OWN_TERMS * _BLENDS + 2 * traits)
        coefficients[0], coefficients[1 + SLOW] = 0.3 * mean, 0.7
        return cls(coefficients, mean, floor, np.inf, np.array([0.3, 1, 0]) * mean**2)

    def expected(self, past: Singles, newcomer: Bools, traits: Singles) -> Singles:
        """(SUMMARIES, ...), (...) and (traits, ...) give (...)."""
        own, blends = _terms(past, newcomer, self.oldest)
        weights = self.coefficients.astype(np.float32)
        by_blend = np.tensordot(weights[: _OWN_TERMS * _BLENDS].reshape(_BLENDS, -1), own, 1)
        shift, tilt = np.tensordot(weights[_OWN_TERMS * _BLENDS :].reshape(2, -1), traits, 1)
        expected: Singles = (by_blend * blends).sum(axis=0) + shift + tilt * past[SLOW]
        return np.maximum(expected, self.floor, out=expected)

    def size(self, expected: Singles) -> Singles:
        """Expected sales over their mean, and above 0."""
        return np.asarray(np.maximum(expected / self.mean, SMALLEST_SIZE))

    def variance(self, size: Singles) -> Singles:
        constant, linear, square = self.noise.tolist()
        return np.asarray(constant + size * (linear + size * square))


@dataclass(frozen=True)
class Examples:
    """Customer-periods to fit a level to."""

    past: Singles
    newcomer: Bools
    traits: Singles
    sales: Singles


def _terms(past: Singles, newcomer: Bools, oldest: float) -> tuple[Singles, Singles]:
    own = np.empty((_OWN_TERMS, *past.shape[1:]), np.float32)
    own[0], own[1:-1], own[-1] = 1, past[:IDLE], np.sqrt(np.abs(past[SLOW]))
    blends = np.empty((_BLENDS, *past.shape[1:]), np.float32)
    blends[0], blends[1] = 1, 1 / np.clip(past[AGE], 1, oldest)
    blends[2], blends[3] = np.exp(past[IDLE] / -_FADING_IDLE), newcomer * blends[1]
    return own, blends


def refit(level: Level, examples: Examples) -> Level:
    """One round of reweighted least squares, with the weights that `level` gives."""
    past, traits, sales = examples.past, examples.traits, examples.sales
    size = level.size(level.expected(past, examples.newcomer, traits))
    root = 1 / np.sqrt(level.variance(size))

    def weighted(rows: slice) -> Singles:
        own, blends = _terms(past[:, rows], examples.newcomer[rows], np.inf)
        table = np.empty((_OWN_TERMS * _BLENDS + 2 * len(traits) + 1, own.shape[1]), np.float32)
        products, rest = np.split(table, [_OWN_TERMS * _BLENDS])
        np.multiply(blends[:, None], own * root[rows], out=products.reshape(_BLENDS, _OWN_TERMS, -1))
        rest[: len(traits)] = traits[:, rows] * root[rows]
        rest[len(traits) : -1] = traits[:, rows] * (root[rows] * past[SLOW, rows])
        rest[-1] = sales[rows] * root[rows]
        return table

    gram = np.sum([gram_of(weighted(rows)) for rows in _stretches(len(sales))], axis=0)
    centred = gram[1:, 1:] - np.outer(gram[0, 1:], gram[0, 1:]) / gram[0, 0]
    spread = np.diag(centred)[:-1]
    varies = np.flatnonzero(spread > 1e-4 * np.diag(gram)[1:-1])
    slopes, kept = np.zeros(len(spread)), np.r_[varies, -1]
    slopes[varies] = _ridge(centred[np.ix_(kept, kept)], len(sales))
    intercept = (gram[0, -1] - gram[0, 1:-1] @ slopes) / gram[0, 0]
    fitted = Level(np.r_[intercept, slopes], level.mean, level.floor, float(past[AGE].max()), level.noise)
    expected = fitted.expected(past, examples.newcomer, traits)
    mean = max(float(np.abs(expected).mean()), 1e-6)
    noise = _noise(np.maximum(expected / mean, SMALLEST_SIZE), np.square(sales - expected))
    return Level(fitted.coefficients, mean, level.floor, fitted.oldest, noise)


def _ridge(centred: Floats, rows: int) -> Floats:
    """The last column's slopes on the others, under the penalty with the best cross-validation score."""
    scale = np.sqrt(np.diag(centred)[:-1])
    strengths, axes = np.linalg.eigh(centred[:-1, :-1] / np.outer(scale, scale))
    strengths, along = strengths.clip(0), axes.T @ (centred[:-1, -1] / scale)
    inverses = 1 / (strengths + _RIDGES / rows + 1e-5)
    left = centred[-1, -1] - (inverses * (2 - strengths * inverses)) @ along**2
    # A slope is charged more than its due, as heavy tails make a few rows count for much.
    scores = left / np.maximum(1 - _CHARGE * inverses @ strengths / rows, 0.05) ** 2
    return np.asarray(axes @ (inverses[np.argmin(scores)] * along) / scale)


def _stretches(rows: int) -> list[slice]:
    count = 1 + rows // 16_384
    size, longer = divmod(rows, count)
    return [slice(*ends) for ends in pairwise(at * size + min(at, longer) for at in range(count + 1))]


def gram_of(rows: Singles) -> Floats:
    """Summed a stretch at a time, as single precision would lose a long sum's last digits."""
    stretches = (rows[:, some] for some in _stretches(rows.shape[1]))
    total: Floats = np.sum([stretch @ stretch.T for stretch in stretches], axis=0, dtype=np.float64)
    return total


def _noise(size: Singles, squares: Singles) -> Floats:
    place = np.log(size / SMALLEST_SIZE).clip(0)
    bins = (place * (_NOISE_BINS / (place.max() + 1e-3))).astype(np.intp)
    count = np.bincount(bins)
    used, overall = count > 0, max(float(squares.mean()), 1e-9)
    sizes, variances = (np.bincount(bins, each)[used] / count[used] for each in (size, squares))
    powers, noise = sizes[:, None] ** np.arange(3), np.array([overall / 2, overall / 2, 0])
    for _ in range(4):
        weight = np.sqrt(count[used]) / (powers @ noise)
        noise = nnls(powers * weight[:, None], variances * weight)[0]
        # Without this floor, a few customers who seem sure to buy nothing would decide the fit.
        noise[0] = max(noise[0], 0.03 * overall)
    return noise

"""What the firm knew when it set a period's effort, and the part of effort that this does not explain.

Each period has its own regression, so a change of habit, or a plan that is followed, misleads no other
period. Small blocks pool neighbouring periods, each keeping its own mean.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from scipy.special import expit

from workers.solvers.numerics.arrays import Bools, Floats, zeroed
from workers.solvers.portfolio.learned.books import AGE, IDLE, LAST, MEAN, QUICK, RATE, RECENT_RATE, Singles
from workers.solvers.portfolio.learned.estimation.level import gram_of
from workers.solvers.portfolio.learned.estimation.walk import Walk

SIZE_BANDS, IDLE_BANDS = np.array([0.3, 0.8, 2], np.float32), np.array([1, 3, 7], np.float32)
BANDS = len(SIZE_BANDS) + len(IDLE_BANDS) + 2
_ROWS_A_TERM = 6
_RULE_LIKE = 0.35
"""Above this share of effort explained, a straight line is too blunt to follow the firm's rule."""


@dataclass(frozen=True)
class Knowledge:
    """Columns of history over some periods, and the means to take out what they explain."""

    valid: Bools
    """(periods, customers)"""
    columns: Singles
    """(columns, periods x customers): 0 where not valid, and centred within each period."""
    inverse: Singles

    @classmethod
    def of(cls, columns: Singles, valid: Bools) -> Self:
        flat = _centred(columns[: max(int(valid.sum()) // _ROWS_A_TERM, 1)], valid)
        gram = gram_of(flat)
        spread = np.diag(gram)
        scale = np.where(spread > 1e-7 * valid.sum(), 1 / np.sqrt(spread + 1e-30), 0)
        inverse = np.linalg.inv(gram * np.outer(scale, scale) + 1e-4 * np.eye(len(gram)))
        return cls(valid, flat, (inverse * np.outer(scale, scale)).astype(np.float32))

    @property
    def freedom(self) -> float:
        """The share of the valid rows' degrees of freedom that is left."""
        used = np.count_nonzero(np.diag(self.inverse)) + len(self.valid)
        return max(1 - used / int(self.valid.sum()), 0.2)

    def unexplained(self, series: Singles) -> Singles:
        """(series, periods, customers), which is overwritten, gives (series, periods x customers)."""
        flat = _centred(series, self.valid)
        flat -= (flat @ self.columns.T @ self.inverse) @ self.columns
        return flat

    def sharpened(self, pushes: Singles) -> Self:
        """With a logistic guess of who gets each channel (channels, periods, customers) that follows a
        rule."""
        extra = []
        for push in pushes:
            centred = _centred(push[None].copy(), self.valid)[0]
            guess = (self.columns @ centred @ self.inverse) @ self.columns
            if guess @ centred > _RULE_LIKE * (centred @ centred):
                chance = self._chance(push.ravel() > 0)
                extra += [chance, chance * guess]
        if not extra:
            return self
        columns = np.vstack([np.array(extra, np.float32), self.columns])
        return self.of(columns.reshape(-1, *self.valid.shape), self.valid)

    def _chance(self, contacted: Bools) -> Floats:
        valid = self.valid.ravel()
        means = np.repeat(np.eye(len(self.valid), dtype=np.float32), self.valid.shape[1], axis=1) * valid
        columns = np.vstack([means, self.columns])
        ridge = np.diag(np.square(columns).mean(axis=1) * 0.01 + 1e-6)
        coefficients, chance = np.zeros(len(columns)), np.full(len(valid), 0.5, np.float32)
        for _ in range(8):
            curvature = gram_of(columns * np.sqrt(chance * (1 - chance) + 1e-4)) + ridge
            coefficients += np.linalg.solve(curvature, columns @ (contacted - chance) - ridge @ coefficients)
            chance = expit(coefficients.astype(np.float32) @ columns)
        return chance.astype(np.float64)


def _centred(series: Singles, valid: Bools) -> Singles:
    weights = (valid / np.maximum(valid.sum(axis=1, keepdims=True), 1)).astype(np.float32)
    series -= np.swapaxes(np.swapaxes(series, 0, 1) @ weights[..., None], 0, 1)
    if not valid.all():
        series *= valid
    return series.reshape(len(series), -1)


def known_before(walked: Walk, raw: Singles, periods: slice, year: int) -> Singles:
    """(columns, periods, customers), the most needed first. `raw` summarises sales as the firm saw them."""
    books, past, size = walked.books, raw[:, periods], walked.size[periods]
    traits, log_size, numbers = books.traits_in(periods), np.log(size), np.arange(periods.start, periods.stop)
    means = np.sqrt(np.abs(past[: MEAN + 1])) * np.sign(past[: MEAN + 1])
    idle, age = past[IDLE], np.maximum(past[AGE], 1)
    stocks = walked.stocks[:, :, periods].reshape(-1, *size.shape)
    earlier = [zeroed(books.sales[np.maximum(numbers - back, 0)]) for back in (2, year)]
    columns = [
        log_size,
        np.sqrt(size),
        *means,
        idle > 0,
        *stocks,
        *traits,
        *zeroed(books.controls[:, periods]),
        *(np.maximum(log_size - np.log(edge), 0) for edge in SIZE_BANDS),
        *(idle >= edge for edge in (2, 3, 4, 6, 12)),
        past[RECENT_RATE],
        past[RATE],
        idle >= age,
        1 / age,
        *np.log(np.abs(past[QUICK : MEAN + 1]) + 0.02),
        *(np.maximum(means[speed] - edge, 0) for speed in (LAST, QUICK, MEAN - 1) for edge in (0.8, 1.4)),
        *(np.sqrt(np.abs(sales)) for sales in earlier),
        *(walked.knots[:, np.maximum(numbers - 1, 0)] > 0),
        *(walked.knots[:, np.maximum(numbers - 2, 0)] > 0),
        *(walked.knots[:, np.maximum(numbers - year, 0)] > 0),
        *(traits * log_size),
    ]
    return np.array(columns, np.float32)


def kinds_of(size: Singles, idle: Singles, traits: Singles) -> Bools:
    """(BANDS + 2 x traits, ...): the kinds of customer in each of which effort has to vary."""
    bands = [
        (low <= each) & (each < high)
        for edges, each in ((SIZE_BANDS, size), (IDLE_BANDS, idle))
        for low, high in pairwise([0, *edges.tolist(), np.inf])
    ]
    return np.array([*bands, *(traits > 0), *(traits <= 0)])

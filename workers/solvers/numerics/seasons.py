"""A yearly season at the data's own frequency, shrunk as far as the data ask.

The season is a sum of harmonics, as many as the periods of a year can tell apart, so for months or quarters
it can take any shape. Harmonic k has a normal prior of variance `size * k ** -smoothness`, in units of the
noise's variance. `regress` weighs each size and smoothness by its marginal likelihood, so a series with no
season gets none, a gentle one gets a wave and a December peak gets its spike. Other columns are not shrunk.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import orth

from workers.solvers.numerics.arrays import Floats

MOST_HARMONICS = 26
USUAL_YEARS = (4, 7, 12, 13, 52)
"""A week of days counts as a year of seven."""
CLEAR_EVIDENCE = 6.0
SMOOTHNESS = (0.0, 1.0, 2.0, 4.0, 6.0)
SIZES = np.r_[0.0, np.logspace(-3, 5, 33)]


@dataclass(frozen=True)
class Basis:
    columns: Floats
    """(periods, terms), each averaging 0 over a year. There are no terms where the year is unknown."""
    orders: Floats
    """(terms,) cycles a year."""

    def rows(self, periods: slice) -> "Basis":
        return Basis(self.columns[periods], self.orders)

    def up_to(self, order: int) -> "Basis":
        kept = self.orders <= order
        return Basis(self.columns[:, kept], self.orders[kept])


def no_season(periods: int) -> Basis:
    return Basis(np.zeros((periods, 0)), np.zeros(0))


def harmonics(position: Floats, periods_per_year: float) -> Basis:
    """`position` is how far through the year each period is, from 0 to 1; whole years may be added."""
    cosines = np.arange(1.0, min(int(periods_per_year / 2), MOST_HARMONICS) + 1)
    sines = cosines[2 * cosines != periods_per_year]  # At two periods a cycle, the sine repeats the cosine.
    angles = 2 * np.pi * position[:, None]
    return Basis(np.hstack([np.cos(angles * cosines), np.sin(angles * sines)]), np.r_[cosines, sines])


@dataclass(frozen=True)
class Regression:
    coefficients: Floats
    """Those of the unshrunk columns, then those of the season."""
    covariance: Floats
    """It includes the doubt about how much season there is."""
    noise_variance: float
    residuals: Floats
    prior_variances: Floats
    """(terms,) the likeliest prior, over the noise's variance. Its reciprocal is a ridge penalty."""
    log_evidence: float
    """Comparable between fits with the same outcome and unshrunk columns."""


def regress(outcome: Floats, unshrunk: Floats, season: Basis) -> Regression:
    """Regress (rows,) on (rows, columns) and the season. Rows may repeat periods, as a pooled fit's do.

    Of unshrunk columns that repeat each other, the shortest coefficients are returned.
    """
    span = orth(unshrunk)
    free = len(outcome) - span.shape[1]
    if free < 1:
        raise ValueError("a regression needs more rows than unshrunk columns")
    left = outcome - span @ (span.T @ outcome)
    waves = season.columns - span @ (span.T @ season.columns)
    gram, reach, total = waves.T @ waves, waves.T @ left, float(left @ left)
    least = 1e-14 * float(outcome @ outcome) + 1e-300

    shapes = []
    for smoothness in SMOOTHNESS:
        scale = season.orders ** (-smoothness / 2)
        strengths, axes = np.linalg.eigh(gram * np.outer(scale, scale))
        strengths, axes = np.maximum(strengths, 0), axes * scale[:, None]
        variances = SIZES[:, None] / (1 + SIZES[:, None] * strengths)
        along = axes.T @ reach
        squares = np.maximum(total - variances @ along**2, least)
        evidence = -0.5 * (np.log1p(SIZES[:, None] * strengths).sum(axis=1) + free * np.log(squares))
        shapes.append((axes, variances, along, squares / free, evidence))

    evidences = np.array([shape[-1] for shape in shapes])
    weights = np.exp(evidences - evidences.max())
    log_evidence = float(evidences.max() + np.log(weights.mean()))
    weights /= weights.sum()
    mean, second, noise = np.zeros(len(gram)), np.zeros_like(gram), 0.0
    for weight, (axes, variances, along, noises, _) in zip(weights, shapes, strict=True):
        means = (variances * along) @ axes.T
        mean += weight @ means
        second += (axes * ((weight * noises) @ variances)) @ axes.T + (means.T * weight) @ means
        noise += float(weight @ noises)
    doubt = second - np.outer(mean, mean)

    inverse = np.linalg.pinv(unshrunk)
    leak = inverse @ season.columns
    likeliest, size = np.unravel_index(weights.argmax(), weights.shape)
    return Regression(
        coefficients=np.r_[inverse @ outcome - leak @ mean, mean],
        covariance=np.block(
            [[noise * inverse @ inverse.T + leak @ doubt @ leak.T, -leak @ doubt], [-doubt @ leak.T, doubt]]
        ),
        noise_variance=noise,
        residuals=left - waves @ mean,
        prior_variances=SIZES[size] * season.orders ** -SMOOTHNESS[likeliest],
        log_evidence=log_evidence,
    )


def seasonal_share(series: Floats, season: Basis) -> float:
    """How much of a series' variance the time of year explains, from 0 to 1."""
    variance = float(series.var(ddof=1)) if len(series) > 2 else 0.0
    if variance <= 1e-20 * float(series @ series):
        return 0.0
    return max(0.0, 1 - regress(series, np.ones((len(series), 1)), season).noise_variance / variance)


def likeliest_year(tables: Iterable[Floats]) -> int | None:
    """The usual number of periods a year that clearly fits best, for periods that are only numbered.

    Each table is (periods, columns) with NaN where unknown: what may move a series, then the series.
    """
    evidence = dict.fromkeys(USUAL_YEARS, 0.0)
    for table in tables:
        times = np.arange(1, len(table))
        # The period before is among the columns, so that drift does not pass for a long season.
        rows = np.column_stack([np.ones(len(times)), times, table[:-1], table[1:]])
        seen = ~np.isnan(rows).any(axis=1)
        for length in (length for length in USUAL_YEARS if seen.sum() >= 2 * length + rows.shape[1]):
            seasonal, plain = (
                regress(rows[seen, -1], rows[seen, :-1], season).log_evidence
                for season in (harmonics(times[seen] / length, length), no_season(seen.sum()))
            )
            evidence[length] += seasonal - plain
    best = max(evidence, key=evidence.__getitem__)
    return best if evidence[best] > CLEAR_EVIDENCE else None

"""The chance of leaving after a period: a discrete-time hazard, logistic in the state and the response."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.portfolio.paper.estimation.beliefs import Interval, interval
from workers.solvers.portfolio.paper.estimation.gmm import total
from workers.solvers.portfolio.paper.estimation.rows import ROWS_AT_ONCE, Rows, Source

_MAX_ITERATIONS = 50
_PRIOR_SD = 10.0
"""On each slope per standard deviation: too wide to matter, unless leavers and stayers never overlap."""
_LONGEST_STEP = 2.0
_HEAVIEST_WEIGHT = 20


@dataclass(frozen=True)
class Hazard:
    estimates: Floats
    """The log-odds' intercept, and their slopes in the state and in the response to effort."""
    covariance: Floats
    rows: int
    departures: int
    converged: bool

    @property
    def intervals(self) -> list[Interval]:
        return list(map(interval, self.estimates, np.diag(self.covariance)))


def fit_hazard(
    state: Source, response: Source, at_risk: Bools, leaves: Bools, progress: Progress = silent
) -> Hazard | None:
    """By Newton's method. Gives None unless some rows at risk end in leaving and some do not."""

    def read(rows: slice) -> tuple[Floats, Floats]:
        columns = np.array([np.ones(rows.stop - rows.start), state(rows), response(rows), leaves[rows]])
        columns = columns.compress(at_risk[rows] & ~np.isnan(columns[1] + columns[2]), axis=1)
        return columns[:-1], columns[-1]

    def products(rows: slice) -> tuple[Floats, float]:
        columns, left = read(rows)
        return columns @ columns.T, left.sum()

    cuts = blocks(len(at_risk), ROWS_AT_ONCE)
    gram, departures = total(map_threads(products, cuts))
    count = gram[0, 0]
    if not 0 < departures < count:
        return None
    standardise = _standardising(gram / count)

    def derivatives(rows: slice) -> tuple[Floats, Floats]:
        columns, left = read(rows)
        columns = standardise @ columns
        chance = special.expit(estimates @ columns)
        return columns @ (left - chance), (columns * (chance * (1 - chance))) @ columns.T

    prior = np.diag([0, _PRIOR_SD**-2, _PRIOR_SD**-2])
    estimates = np.array([special.logit(departures / count), 0, 0])
    for iteration in range(_MAX_ITERATIONS):
        progress(1 - 0.7**iteration, "fitting churn")
        gradient, information = total(map_threads(derivatives, cuts))
        covariance = np.linalg.inv(information + prior)
        step = covariance @ (gradient - prior @ estimates)
        longest = np.abs(step).max()
        estimates = estimates + step * _LONGEST_STEP / max(longest, _LONGEST_STEP)
        if converged := bool(longest < 1e-5):
            break
    covariance = standardise.T @ covariance @ standardise
    return Hazard(estimates @ standardise, covariance, int(count), int(departures), converged)


def survival_weights(rows: Rows, state: Source, response: Source, hazard: Hazard) -> Source:
    """One over each row's chance of being reached, relative to a customer of average risk.

    Customers with bad luck leave more often, which biases the moments of those who stay; weighting the
    moments so undoes it. The source takes ranges of whole customers.
    """
    usual = np.log1p(-hazard.departures / hazard.rows)

    def weights(span: slice) -> Floats:
        log_odds = (
            hazard.estimates[0] + hazard.estimates[1] * state(span) + hazard.estimates[2] * response(span)
        )
        logs = np.nan_to_num(usual - special.log_expit(-log_odds))
        before = np.cumsum(logs) - logs
        first, last = np.searchsorted(rows.starts, [span.start, span.stop])
        starts = rows.starts[first : last + 1] - span.start
        before -= np.repeat(before[starts[:-1]], np.diff(starts))
        capped: Floats = np.exp(np.minimum(before, np.log(_HEAVIEST_WEIGHT)))
        return capped

    return weights


def _standardising(moments: Floats) -> Floats:
    """The matrix that centres and scales the state and the response, and zeroes one that never varies."""
    means = moments[0, 1:]
    variances = np.diag(moments)[1:] - means**2
    varies = variances > 1e-12 * means**2
    scales = varies / np.sqrt(np.where(varies, variances, 1))
    matrix = np.diag([1.0, *scales])
    matrix[1:, 0] = -means * scales
    return matrix

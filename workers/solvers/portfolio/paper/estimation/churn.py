"""The chance of leaving after a period: a discrete-time hazard, logistic in the state and the response."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.portfolio.paper.estimation.beliefs import Interval, interval
from workers.solvers.portfolio.paper.estimation.gmm import total
from workers.solvers.portfolio.paper.estimation.rows import ROWS_AT_ONCE, Rows, Source
from workers.solvers.portfolio.paper.estimation.rows_kernel import cross_products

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

    def read(rows: slice) -> Floats:
        """(3, rows at risk): the state, the response, and 1 for leaving."""
        states, responses = state(rows), response(rows)
        used = np.flatnonzero(at_risk[rows] & ~np.isnan(states + responses))
        return np.array([states.take(used), responses.take(used), leaves[rows].take(used)])

    def regressors(table: Floats) -> Floats:
        return np.vstack([np.ones(table.shape[1]), table[:-1]])

    tables = map_threads(read, blocks(len(at_risk), ROWS_AT_ONCE))
    gram, departures = total(
        map_threads(lambda table: (cross_products(regressors(table)), table[-1].sum()), tables)
    )
    count = gram[0, 0]
    if not 0 < departures < count:
        return None
    standardise = _standardising(gram / count)

    def derivatives(table: Floats) -> tuple[Floats, Floats]:
        columns = standardise @ regressors(table)
        chance = special.expit(estimates @ columns)
        return columns @ (table[-1] - chance), cross_products(columns * np.sqrt(chance * (1 - chance)))

    prior = np.diag([0, _PRIOR_SD**-2, _PRIOR_SD**-2])
    estimates = np.array([special.logit(departures / count), 0, 0])
    for iteration in range(_MAX_ITERATIONS):
        progress(1 - 0.7**iteration, "fitting churn")
        gradient, information = total(map_threads(derivatives, tables))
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
    moments so undoes it.
    """
    usual = np.log1p(-hazard.departures / hazard.rows)
    weights = np.empty(len(rows.period))

    def fill(customers: slice) -> None:
        span, starts = rows.of(customers), rows.edges(customers)
        log_odds = (
            hazard.estimates[0] + hazard.estimates[1] * state(span) + hazard.estimates[2] * response(span)
        )
        logs = np.nan_to_num(usual - special.log_expit(-log_odds))
        before = np.cumsum(logs) - logs
        before -= np.repeat(before[starts[:-1]], np.diff(starts))
        weights[span] = np.exp(np.minimum(before, np.log(_HEAVIEST_WEIGHT)))

    map_threads(fill, rows.cut(ROWS_AT_ONCE))
    return lambda span: weights[span]


def _standardising(moments: Floats) -> Floats:
    """The matrix that centres and scales the state and the response, and zeroes one that never varies."""
    means = moments[0, 1:]
    variances = np.diag(moments)[1:] - means**2
    varies = variances > 1e-12 * means**2
    scales = varies / np.sqrt(np.where(varies, variances, 1))
    matrix = np.diag([1.0, *scales])
    matrix[1:, 0] = -means * scales
    return matrix

"""Errors that allow for shocks which all customers share.

Clustering by customer takes customers to be independent. A holiday or a rival's campaign moves them all at
once, so the effect of anything that varies only by period rests on the periods, however many the customers.
The shock is taken as AR(1), and its size is found from the residuals' means by period.
"""

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.paper.estimation.beliefs import Beliefs
from workers.solvers.portfolio.paper.estimation.design import Design
from workers.solvers.portfolio.paper.estimation.gmm import Gmm

_MOSTLY_BY_PERIOD = 0.5
_HIGHEST_CORRELATION = 0.9


def allow_for_common_shocks(design: Design, gmm: Gmm) -> Beliefs:
    solution = gmm.solution
    extra = by_period = np.zeros_like(gmm.covariance)
    df = float(solution.customers - 1)
    if not design.period_dummies:
        extra, by_period, df = _shock_covariances(gmm)
    return Beliefs(
        estimates=solution.estimates,
        covariance=gmm.covariance + extra,
        by_period=by_period,
        period_df=df,
        customer_df=solution.customers - 1,
        null_space=solution.null_space,
        sizes=solution.sizes,
    )


def _shock_covariances(gmm: Gmm) -> tuple[Floats, Floats, float]:
    """What the shock adds, all that is known only from the periods, and its degrees of freedom."""
    solution = gmm.solution
    sums, squares = gmm.period_sums, gmm.squares_within
    seen = sums[-1] > 0
    counts, influence = sums[-1, seen], gmm.period_influence[:, seen]
    root = np.sqrt(counts)
    means = sums[:-1, seen] / root
    between = np.sum(means**2, axis=1)
    noise = max(squares[-1] - between[-1], 0) / max(solution.level_rows - solution.customers - len(counts), 1)

    varies = squares[:-1] > 1e-16 * solution.level_rows * solution.sizes**2
    shared = varies & (between[:-1] > _MOSTLY_BY_PERIOD * squares[:-1])
    basis = _orthonormal(np.vstack([root, means[:-1][shared]]))
    unexplained = means[-1] - (basis @ means[-1]) @ basis
    if len(basis) == len(counts):
        # No period is left to measure the shock by, so all that the fit explains may be one.
        basis = _orthonormal(root[None])
        unexplained, df = solution.estimates[shared] @ means[:-1][shared], 1.0
        correlation = 0.0
    else:
        correlation = _serial_correlation(unexplained, len(basis))
        df = max((len(counts) - len(basis)) * (1 - correlation**2) / (1 + correlation**2), 1)
    exposure = counts.sum() - np.sum(_correlate(basis * root, correlation) * basis * root)
    excess = unexplained @ unexplained - (len(counts) - len(basis)) * noise
    if excess <= 0:
        return np.zeros_like(gmm.covariance), np.zeros_like(gmm.covariance), df
    extra = excess / exposure * _correlate(influence, correlation) @ influence.T
    return extra, extra + noise * (influence / counts) @ influence.T, df


def _orthonormal(rows: Floats) -> Floats:
    _, sizes, directions = np.linalg.svd(rows / np.linalg.norm(rows, axis=1)[:, None], full_matrices=False)
    basis: Floats = directions[sizes > 1e-8]
    return basis


def _serial_correlation(residuals: Floats, fitted: int) -> float:
    """Less its small-sample bias, and never negative, which could only narrow the error."""
    if not (squares := residuals @ residuals):
        return 0.0
    raw = residuals[1:] @ residuals[:-1] / squares
    return float(np.clip(raw + (1 + (fitted + 2) * raw) / len(residuals), 0, _HIGHEST_CORRELATION))


def _correlate(series: Floats, correlation: float) -> Floats:
    """Multiply by the AR(1) correlation matrix without building it."""
    forward, backward = series.copy(), series.copy()
    for period in range(1, series.shape[1]):
        forward[:, period] += correlation * forward[:, period - 1]
        backward[:, -period - 1] += correlation * backward[:, -period]
    return forward + backward - series

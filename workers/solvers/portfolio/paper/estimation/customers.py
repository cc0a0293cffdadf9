"""Each customer's intercept and noise, shrunk toward the segment's by empirical Bayes.

Under a floor, a value at the floor says only that the latent one was no higher. It is replaced by its
expectation under Gaussian noise and the fit is repeated, as in the EM algorithm for a Tobit model.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.portfolio.paper.estimation.design import Design
from workers.solvers.portfolio.paper.estimation.gmm import Solution
from workers.solvers.portfolio.paper.estimation.rows import Block

MAX_ROUNDS = 60
QUANTILES = 41

_SETTLED = 1e-3
"""The largest change in a round, times its regressor's spread, as a share of the noise."""
_BORROWED_CUSTOMERS = 20
_QUIETEST = 1e-4
_QUANTILE_BLOCKS = 16


@dataclass(frozen=True)
class CustomerFit:
    estimates: Floats
    """The coefficients that the rest goes with."""
    intercept: Floats
    """(customers,) beyond what the regressors give; so are the others."""
    noise_sd: Floats
    level: Floats
    """The mean of the latent value in the fitted rows."""
    counts: Floats
    settled: bool = True


def fit_customers(
    design: Design, estimates: Floats, floor: float | None = None, progress: Progress = silent
) -> CustomerFit:
    """With the coefficients held as they are."""
    if floor is None:
        return _round(design, estimates, progress)[0]
    return _alternate(design, estimates, floor, None, progress)


def correct_for_floor(
    design: Design, solution: Solution, floor: float, progress: Progress = silent
) -> CustomerFit:
    """With the coefficients of the latent value, from the same moments and weights as the linear fit."""
    return _alternate(design, solution.estimates, floor, solution.influence, progress)


def residual_quantiles(design: Design, fit: CustomerFit, floor: float | None) -> Floats | None:
    """Equally likely values with mean 0 and variance 1: the means of bins of standardised residuals."""

    def standardised(block: Block) -> Floats:
        centre, sd = _latent_mean(block, fit.estimates @ block.regressors, fit), fit.noise_sd[block.customers]
        z = (block.outcome - centre) / block.spread(np.where(sd > 0, sd, np.inf))
        if floor is not None:
            low = np.flatnonzero(block.outcome <= floor)
            evenly = (np.arange(1, len(low) + 1) * (np.sqrt(5) - 1) / 2) % 1
            z[low] = special.ndtri_exp(np.log(evenly) + special.log_ndtr(z[low]))
        return z

    z = np.sort(np.concatenate(list(design.scan(standardised, instruments=False, at_most=_QUANTILE_BLOCKS))))
    if len(z) < QUANTILES or not z.std() > 0:
        return None
    means = np.array([part.mean() for part in np.array_split(z, QUANTILES)])
    quantiles: Floats = (means - means.mean()) / means.std()
    return quantiles


def expected_value(centre: Floats, sd: Floats, floor: float | None) -> Floats:
    if floor is None:
        return centre
    sd = np.maximum(sd, 1e-12 * np.abs(centre - floor) + 1e-300)
    z = (centre - floor) / sd
    expected: Floats = floor + sd * (z * special.ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
    return expected


def group_means(values: Floats, weights: Floats, group: Ints) -> Floats:
    """Each customer's group's weighted mean; the overall one for a group with no weight."""
    return _means_by_group(values, weights, group)[group]


def _means_by_group(values: Floats, weights: Floats, group: Ints) -> Floats:
    overall = np.full(group.max() + 1, values @ weights / max(weights.sum(), np.finfo(float).tiny))
    if len(overall) > 1:
        totals = np.bincount(group, weights)
        np.divide(np.bincount(group, values * weights), totals, out=overall, where=totals > 0)
    return overall


def _alternate(
    design: Design, estimates: Floats, floor: float, influence: Floats | None, progress: Progress
) -> CustomerFit:
    fit = _round(design, estimates, within(progress, 0, 0.05))[0]
    if not fit.noise_sd.min() > 0:
        return fit
    for turn in range(MAX_ROUNDS):
        reporting = within(progress, 1 - 0.95 * 0.85**turn, 1 - 0.95 * 0.85 ** (turn + 1))
        previous = fit
        fit, moments, spreads = _round(design, estimates, reporting, (fit, floor), influence is not None)
        noise = float(np.sqrt(np.mean(fit.noise_sd**2)))
        change = abs(float(np.mean(fit.noise_sd - previous.noise_sd)))
        if influence is not None:
            estimates = influence @ moments
            change = max(change, np.abs((estimates - fit.estimates) * spreads).max())
        if change < _SETTLED * noise:
            return fit
    return CustomerFit(fit.estimates, fit.intercept, fit.noise_sd, fit.level, fit.counts, settled=False)


def _latent_mean(block: Block, explained: Floats, fit: CustomerFit) -> Floats:
    return explained + block.spread(fit.level[block.customers] - block.sums(explained) / block.counts)


def _round(
    design: Design,
    estimates: Floats,
    progress: Progress,
    censoring: tuple[CustomerFit, float] | None = None,
    with_moments: bool = False,
) -> tuple[CustomerFit, Floats, Floats]:
    """One pass: the customers' fit, and if asked Q'y for the latent y and the spread of each regressor."""
    counts, explained_mean, residual_mean, squares = np.zeros((4, design.rows.customers))

    def work(block: Block) -> tuple[Floats, Floats] | None:
        explained, latent, doubt = estimates @ block.regressors, block.outcome, None
        if censoring:
            fit, floor = censoring
            sd = block.spread(fit.noise_sd[block.customers])
            latent, doubt = _below_floor(block.outcome, _latent_mean(block, explained, fit), sd, floor)
        residuals = latent - explained
        means = block.sums(residuals) / block.counts
        deviations = (residuals - block.spread(means)) ** 2
        counts[block.customers], residual_mean[block.customers] = block.counts, means
        explained_mean[block.customers] = block.sums(explained) / block.counts
        squares[block.customers] = block.sums(deviations if doubt is None else deviations + doubt)
        return (block.instruments @ latent, block.regressors.std(axis=1)) if with_moments else None

    moments, spreads = np.zeros(design.instrument_count), np.zeros(design.regressor_count)
    for part in design.scan(work, progress, "fitting each customer", instruments=with_moments):
        if part:
            moments, spreads = moments + part[0], np.maximum(spreads, part[1])
    group = np.zeros(len(counts), dtype=np.int64) if design.group is None else design.group
    variance = _shrink_variances(squares, np.maximum(counts - 1, 0), group)
    intercept = _shrink_means(residual_mean, variance, counts, group)
    return (
        CustomerFit(estimates, intercept, np.sqrt(variance), intercept + explained_mean, counts),
        moments,
        spreads,
    )


def _below_floor(outcome: Floats, centre: Floats, sd: Floats, floor: float) -> tuple[Floats, Floats]:
    """The mean and variance of the latent value, given what was seen."""
    low = np.flatnonzero(outcome <= floor)
    z = (floor - centre[low]) / sd[low]
    mills = np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2))
    latent, doubt = outcome.copy(), np.zeros(len(outcome))
    latent[low] = centre[low] - sd[low] * mills
    doubt[low] = sd[low] ** 2 * np.clip(1 - mills * (mills + z), 0, 1)
    return latent, doubt


def _shrink_means(means: Floats, variance: Floats, counts: Floats, group: Ints) -> Floats:
    return _shrink(means, variance / np.maximum(counts, 1), counts, group)


def _shrink_variances(squares: Floats, df: Floats, group: Ints) -> Floats:
    """On the log scale, since one customer's noise may be a hundred times another's."""
    if not (pooled := squares.sum() / max(df.sum(), 1)):
        return np.zeros(len(df))
    index = np.maximum(df, 1).astype(np.int64) - 1
    halves = np.arange(1, index.max() + 2) / 2
    bias, error = (special.digamma(halves) - np.log(halves))[index], special.polygamma(1, halves)[index]
    logs = np.log(np.maximum(squares / np.maximum(df, 1) / pooled, _QUIETEST)) - bias
    shape = np.exp(_shrink(logs, error, df, group))
    variance: Floats = shape * np.sum(squares / shape) / df.sum()
    return variance


def _shrink(values: Floats, errors: Floats, weights: Floats, group: Ints) -> Floats:
    """Pull noisy values toward their group's mean, the more so the less the group's true values differ."""
    centre = group_means(values, weights, group)
    away = values - centre
    excess = away**2 - errors
    members = np.bincount(group[weights > 0], minlength=group.max() + 1)
    own = members / (members + _BORROWED_CUSTOMERS)
    overall = excess @ weights / weights.sum()
    spread = np.maximum(own * _means_by_group(excess, weights, group) + (1 - own) * overall, 0)[group]
    total = spread + errors
    trust = np.divide(spread, total, out=np.ones(len(values)), where=total > 0)
    shrunk: Floats = centre + trust * (weights > 0) * away
    return shrunk

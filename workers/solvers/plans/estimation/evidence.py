"""What the data can support: how noisy cycles are, whether price matters, and whether customers differ.

Real days are correlated within a cycle, so noise is measured between cycles and not taken from the model.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.plans.cycles import POSITIVE, History
from workers.solvers.plans.day import B, E
from workers.solvers.plans.estimation import newton
from workers.solvers.plans.estimation.groups import (
    Groups,
    Solution,
    covariance,
    evenly,
    head_start,
    positive_days_problem,
    solve,
)
from workers.solvers.plans.estimation.newton import SIZE, Problem

DIFFER_BELOW = 0.01

# Overage falls in the cycles that happened to run high, so a fit of n cycles shows an effect of up to 0.3 / n
# standard deviations of daily usage where there is none.
_SHORT_HISTORY_BIAS = 0.4
_LEAST_EFFECT = 0.1
_MAX_CUSTOMERS = 2_000
_MAX_RANKED = 500
_MANY_CUSTOMERS = 20
_ENOUGH_REPEATS = 20
_CYCLES_AT_ONCE = 20_000


@dataclass(frozen=True)
class PriceResponse:
    effect: float
    std_error: float
    found: bool


@dataclass(frozen=True)
class Heterogeneity:
    ratio: float
    p: float


def _scores(groups: Groups, theta: Floats, progress: Progress = silent) -> Floats:
    days = groups.history.days
    parts = map_threads(
        lambda some: newton.cycle_scores(days, groups.cycles[some], groups.fit_of[some], theta),
        blocks(len(groups.cycles), _CYCLES_AT_ONCE),
        progress,
        "measuring noise",
    )
    return np.concatenate(parts)


def _runs(labels: Ints) -> Ints:
    """Where each run of equal labels starts."""
    return np.flatnonzero(np.diff(labels, prepend=-1))


def dispersion(groups: Groups, problem: Problem, solution: Solution, progress: Progress) -> Floats:
    """(SIZE,) Each estimate's sandwich variance over its variance were days independent, and at least 1.

    The sandwich is clustered by cycle, or by customer where a fit has many, and averaged over the fits.
    """
    used = groups.history.tallies[groups.cycles, POSITIVE] > 0
    scores, fit_of = _scores(groups, solution.theta, progress)[used], groups.fit_of[used]
    customers = _runs(groups.history.customer[groups.cycles[used]])
    if len(customers) >= _MANY_CUSTOMERS * groups.count:
        scores, fit_of = np.add.reduceat(scores, customers), fit_of[customers]
    inverse = covariance(problem, solution)
    variance = np.diagonal(inverse, axis1=1, axis2=2)[fit_of]
    influence = np.column_stack([(inverse[fit_of, row] * scores).sum(axis=1) for row in range(SIZE)])
    clusters = np.bincount(fit_of)[fit_of, None]
    counted = (variance > 0) & (clusters > 1)
    observed = np.where(counted, influence**2 / np.where(counted, variance, 1), 0).sum(axis=0)
    expected = np.where(counted, (1 - 1 / clusters) / clusters, 0).sum(axis=0)
    ratio = np.maximum(observed / np.where(expected > 0, expected, 1), 1)
    return np.where(expected > 0, ratio, ratio[expected > 0].mean() if expected.any() else 1.0)


def cycle_variation(history: History) -> float:
    """How many times more cycles differ than independent days would make them, by days' ranks within a
    customer.

    Ranks see what `dispersion` misses where a few huge days make the model expect any total.
    """
    between = within = between_df = within_df = 0.0
    bounds = np.searchsorted(history.customer, np.arange(history.customers + 1))
    for who in evenly(np.flatnonzero(np.diff(bounds) > 1), _MAX_RANKED):
        starts = history.days.starts[bounds[who] : bounds[who + 1] + 1]
        usage = history.days.usage[starts[0] : starts[-1]]
        ordered = np.sort(usage)
        ranks = (np.searchsorted(ordered, usage) + np.searchsorted(ordered, usage, "right")) / len(usage) - 1
        explained = float((np.add.reduceat(ranks, starts[:-1] - starts[0]) ** 2 / np.diff(starts)).sum())
        between, within = between + explained, within + float(ranks @ ranks) - explained
        between_df, within_df = between_df + len(starts) - 2, within_df + len(usage) - len(starts) + 1
    return between / between_df * within_df / max(within, 1e-9) if between > 1e-9 else 1.0


def price_response(groups: Groups, theta: Floats, errors: Floats) -> PriceResponse | None:
    """The mean fall in usage under the overage price, from fits in which E may be negative."""
    known = groups.identified & np.isfinite(errors[:, E])
    if not known.any():
        return None
    to_effect = groups.price[known] / np.sqrt(theta[known, B])
    effect, variance = theta[known, E] * to_effect, (errors[known, E] * to_effect) ** 2
    weight = 1 / (variance + 1)
    weight /= weight.sum()
    mean = weight @ effect
    between = weight**2 @ (effect - mean) ** 2 if len(effect) >= _MANY_CUSTOMERS else 0.0
    std_error = np.sqrt(max(weight**2 @ variance, between))
    bias = _SHORT_HISTORY_BIAS * weight @ (1 / np.bincount(groups.fit_of, minlength=groups.count)[known])
    return PriceResponse(float(mean), float(std_error), bool(mean - 2 * std_error > max(bias, _LEAST_EFFECT)))


def heterogeneity(history: History, fit_of_customer: Ints) -> Heterogeneity | None:
    """Whether customers who share a fit differ: an analysis of variance of their cycles' scores.

    If all are alike, scores have mean 0 and vary no more between customers than within them.
    """
    sampled = np.isin(history.customer, evenly(np.arange(history.customers), _MAX_CUSTOMERS))
    cycles = np.flatnonzero(sampled & (history.tallies[:, POSITIVE] > 0))
    customers = np.unique(history.customer[cycles])
    between_df = len(customers) - len(np.unique(fit_of_customer[customers]))
    if between_df < 1:
        return None
    groups = Groups.of(history, cycles, fit_of_customer)
    problem = positive_days_problem(groups)
    shared = solve(history.days, problem, head_start(groups, problem))
    free = E + 1 if groups.identified.any() else E
    scales = groups.scales(groups.mean)[:, :free]
    days = history.tallies[groups.cycles, POSITIVE][:, None]
    centre = shared.gradient[:, :free] / np.maximum(groups.positive, 1)[:, None]
    scores = (_scores(groups, shared.theta)[:, :free] - days * centre[groups.fit_of]) / scales[groups.fit_of]
    runs = _runs(history.customer[groups.cycles])
    by_cycle = scores / np.sqrt(days)
    by_customer = np.add.reduceat(scores, runs) / np.sqrt(np.add.reduceat(days, runs))
    between, within_df = by_customer.T @ by_customer, len(cycles) - len(customers)
    if within_df >= _ENOUGH_REPEATS:
        noise = (by_cycle.T @ by_cycle - between) / within_df
    else:
        information = shared.hessian[:, :free, :free] / (scales[:, :, None] * scales[:, None, :])
        noise = information.sum(axis=0) / days.sum()
    noise += 1e-12 * np.eye(free)
    ratio, df = (
        max(float(np.trace(np.linalg.solve(noise, between))), 0.0) / (free * between_df),
        free * between_df,
    )
    if within_df < _ENOUGH_REPEATS:
        return Heterogeneity(ratio, float(chdtrc(df, ratio * df)))
    ratio *= (within_df - free - 1) / within_df  # An inverse covariance is biased upward by this factor.
    uneven = _unevenness(by_cycle, runs)
    return Heterogeneity(ratio, float(fdtrc(df / uneven, free * (within_df - free - 1) / uneven, ratio)))


def _unevenness(scores: Floats, runs: Ints) -> float:
    """Satterthwaite's divisor of the degrees of freedom: 1 if all customers' scores vary alike.

    They do not where only some pay overage: those few then carry all the evidence about price.
    """
    free, cycles = scores.shape[1], np.diff(runs, append=len(scores))
    moments = scores.T @ scores / len(scores) + 1e-12 * np.eye(free)
    standard = np.linalg.solve(np.linalg.cholesky(moments), scores.T).T
    squares, repeats = (standard**2).sum(axis=1), cycles > 1
    products = np.add.reduceat(standard[:, :, None] * standard[:, None, :], runs)
    # Only pairs of different cycles estimate the square of a customer's covariance without bias.
    pairs = (products**2).sum(axis=(1, 2)) - np.add.reduceat(squares**2, runs)
    squared = pairs[repeats] / (cycles * (cycles - 1))[repeats]
    trace = (np.add.reduceat(squares, runs) / cycles)[repeats].mean()
    return max(float(free * squared.mean() / trace**2), 1.0) if trace else 1.0

"""Usage from cycle to cycle: each customer's level, trend and a persistent shock, around a path that all
share.

    log usage a day = common[month] + level + slope * month + shock + noise,    shock = persistence * shock +
    new

Slopes are normal over customers, and each customer's variances are the population's times an inverse-gamma
scale. Those few parameters are fitted by maximum likelihood, and a Kalman filter then gives each customer's
state.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, ndtri

from workers.solvers.numerics.arrays import Floats, Ints, kernel
from workers.solvers.numerics.seasons import Basis, harmonics, no_season, regress
from workers.solvers.plans.cycles import History
from workers.solvers.plans.estimation.groups import evenly
from workers.solvers.plans.planning import repricing

MAX_CUSTOMERS = 2_000
MAX_AHEAD = 24
PATHS = 128
FEWEST_TOGETHER = 8
"""Customers needed in two months running to measure what they share."""
FEWEST_SEASONAL_MONTHS = 15
IDLE_SHARE = 0.05
"""This share of a customer's mean is added before taking logs, so that an idle cycle is low but finite."""
STALEST = 6
"""A customer's trend is carried over at most this many months without data."""
MISFIT_SD = 0.03
"""Doubt about everybody's coming level that the fit cannot show."""
# Logs of the slope's, shock's and noise's sd, the logit of persistence, and the log of the scale's freedom
# less 2.
_PRIOR_MEAN, _PRIOR_SD = np.array([-4.5, -2.5, -2.5, 0.5, 2.0]), np.array([1.0, 1.5, 1.5, 1.5, 1.5])


@dataclass(frozen=True)
class Cycles:
    """Whole cycles, sorted by customer and date."""

    owner: Ints
    month: Ints
    """In which each opened, counted from January 1970."""
    daily: Floats
    """Usage per day."""
    customers: int

    @cached_property
    def offset(self) -> Floats:
        return IDLE_SHARE * np.nan_to_num(repricing.means(self.daily, self.owner, self.customers))

    @cached_property
    def logs(self) -> Floats:
        return np.log(np.maximum(self.daily + self.offset[self.owner], 1e-300))

    @cached_property
    def starts(self) -> Ints:
        return np.searchsorted(self.owner, np.arange(self.customers + 1))

    def sample(self, most: int) -> "Cycles":
        """Of the customers who have used anything."""
        chosen = evenly(np.flatnonzero(self.offset > 0), most)
        kept = np.isin(self.owner, chosen)
        return Cycles(
            np.searchsorted(chosen, self.owner[kept]), self.month[kept], self.daily[kept], len(chosen)
        )


def cycles_of(history: History, chosen: Ints, owner: Ints, customers: int) -> Cycles:
    months = history.opened[chosen].astype("M8[D]").astype("M8[M]").astype(np.int64)
    return Cycles(owner, months, history.total[chosen] / history.length[chosen], customers)


@dataclass(frozen=True)
class Dynamics:
    """Standard deviations are in logs, per month."""

    slope_sd: float
    shock_sd: float
    noise_sd: float
    persistence: float
    freedom: float
    """Of the customers' scales: the lower, the more they differ in how erratic they are."""
    growth: float
    first_month: int
    common: list[float]
    """From `first_month`, through `MAX_AHEAD` months to come."""
    common_sd: list[float]
    """0 for the past."""

    @property
    def next_month(self) -> int:
        return self.first_month + len(self.common) - MAX_AHEAD

    def told(self, later: "Dynamics") -> "Dynamics":
        """The same, with the shared path that a fit to more months found."""
        return replace(self, first_month=later.first_month, common=later.common, common_sd=later.common_sd)

    def shared(self, months: Ints) -> tuple[Floats, Floats]:
        at = np.clip(months - self.first_month, 0, len(self.common) - 1)
        return np.array(self.common)[at], np.array(self.common_sd)[at]


@kernel
def _filter(
    logs: Floats, month: Ints, starts: Ints, shape: Floats, means: Floats, covariances: Floats
) -> Floats:
    """Fill each customer's (level, slope, shock) at their last cycle; give squared errors and log
    variances."""
    slope_sd, shock_sd, noise_sd, persistence = shape[0], shape[1], shape[2], shape[3]
    lasting, totals = shock_sd**2 / (1 - persistence**2), np.zeros((len(starts) - 1, 2))
    for who in range(len(starts) - 1):
        if starts[who] == starts[who + 1]:
            continue
        # The first cycle fixes level + shock + noise, and says nothing else.
        level, slope, shock = logs[starts[who]], 0.0, 0.0
        ll, lb, ls, bb, bs, ss = lasting + noise_sd**2, 0.0, -lasting, slope_sd**2, 0.0, lasting
        for row in range(starts[who] + 1, starts[who + 1]):
            gap = month[row] - month[row - 1]
            kept = persistence**gap
            level, shock = level + gap * slope, kept * shock
            ll, lb, ls = ll + gap * (2 * lb + gap * bb), lb + gap * bb, kept * (ls + gap * bs)
            bs, ss = kept * bs, lasting + kept**2 * (ss - lasting)
            on_level, on_slope, on_shock = ll + ls, lb + bs, ls + ss
            variance, error = on_level + on_shock + noise_sd**2, logs[row] - level - shock
            totals[who, 0] += error**2 / variance
            totals[who, 1] += math.log(variance)
            pull = error / variance
            level, slope, shock = level + on_level * pull, slope + on_slope * pull, shock + on_shock * pull
            ll, lb = ll - on_level**2 / variance, lb - on_level * on_slope / variance
            ls, bb = ls - on_level * on_shock / variance, bb - on_slope**2 / variance
            bs, ss = bs - on_slope * on_shock / variance, ss - on_shock**2 / variance
        means[who, 0], means[who, 1], means[who, 2] = level, slope, shock
        for at, value in enumerate((ll, lb, ls, lb, bb, bs, ls, bs, ss)):
            covariances[who, at // 3, at % 3] = value
    return totals


def _states(cycles: Cycles, logs: Floats, shape: Floats) -> tuple[Floats, Floats, Floats]:
    means, covariances = np.zeros((cycles.customers, 3)), np.zeros((cycles.customers, 3, 3))
    return means, covariances, _filter(logs, cycles.month, cycles.starts, shape, means, covariances)


def _common_path(cycles: Cycles, first: int, last: int) -> tuple[Floats, Floats, float]:
    """A chain index of customers' changes, carried on as a random walk with drift and any season."""
    count, ahead = last - first + 1, np.arange(1, MAX_AHEAD + 1)
    pairs = np.flatnonzero((np.diff(cycles.owner) == 0) & (np.diff(cycles.month) == 1))
    changes, into = np.diff(cycles.logs)[pairs], cycles.month[pairs + 1] - first
    sizes = np.bincount(into, minlength=count)
    if not (known := np.flatnonzero(sizes >= FEWEST_TOGETHER)).size:
        return np.zeros(count + MAX_AHEAD), np.zeros(count + MAX_AHEAD), 0.0
    changes = np.clip(changes, *np.quantile(changes, [0.005, 0.995]))
    steps = np.where(sizes >= FEWEST_TOGETHER, np.bincount(into, changes, count) / np.maximum(sizes, 1), 0)
    sampling = float(np.mean((changes - steps[into]) ** 2) * np.mean(1 / sizes[known]))
    months = np.arange(first - 1, last + MAX_AHEAD + 1)
    year = harmonics(months / 12, 12) if count >= FEWEST_SEASONAL_MONTHS else no_season(len(months))
    design = np.column_stack([np.ones(len(months) - 1), np.diff(year.columns, axis=0)])
    slopes, covariance, variance = (
        np.zeros(design.shape[1]),
        np.diag(np.eye(design.shape[1])[0]),
        steps[known] ** 2,
    )
    if len(known) > 2:
        fit = regress(steps[known], design[known, :1], Basis(design[known, 1:], year.orders))
        slopes, covariance, variance = fit.coefficients, fit.covariance, np.array([fit.noise_variance])
        # Customers' own noise cancels from month to month, so it blurs the drift far less than shared shocks
        # do.
        real = max(1 - sampling / max(fit.noise_variance, 1e-300), 1 / len(known))
        covariance[0] *= np.sqrt(real)
        covariance[:, 0] *= np.sqrt(real)
    else:
        slopes[0], covariance = steps[known].mean(), covariance * (variance.mean() + sampling)
    slopes[0] *= max(
        1 - covariance[0, 0] / max(slopes[0] ** 2, 1e-300), 0
    )  # Only a clear drift is carried on.
    reach = design[count:].cumsum(axis=0)
    doubt = ((reach @ covariance) * reach).sum(axis=1) + ahead * max(float(variance.mean()) - sampling, 0)
    past = steps.cumsum()
    return (
        np.r_[past, past[-1] + reach @ slopes],
        np.r_[np.zeros(count), np.sqrt(doubt.clip(0))],
        float(slopes[0]),
    )


def fit_dynamics(every: Cycles) -> Dynamics:
    cycles, first, last = every.sample(MAX_CUSTOMERS), int(every.month.min()), int(every.month.max())
    common, common_sd, growth = _common_path(cycles, first, last)
    logs, counts = cycles.logs - common[cycles.month - first], np.diff(cycles.starts) - 1

    def unpacked(point: Floats) -> tuple[Floats, float]:
        return np.r_[np.exp(point[:3]), 0.98 * expit(point[3])], 2 + math.exp(point[4])

    def loss(point: Floats) -> float:
        shape, freedom = unpacked(point)
        squares, log_variances = _states(cycles, logs, shape)[2].T
        each = gammaln((freedom + counts) / 2) - gammaln(freedom / 2) - counts * np.log(freedom - 2) / 2
        each -= (log_variances + (freedom + counts) * np.log1p(squares / (freedom - 2))) / 2
        return float((((point - _PRIOR_MEAN) / _PRIOR_SD) ** 2).sum() / 2 - each.sum()) / (len(logs) + 1)

    limits = [(-9.0, -1.0), (-7.0, 1.0), (-7.0, 1.0), (-4.0, 5.0), (0.0, 5.0)]
    found = minimize(loss, _PRIOR_MEAN, method="L-BFGS-B", bounds=limits)
    (slope_sd, shock_sd, noise_sd, persistence), freedom = unpacked(found.x)[0].tolist(), unpacked(found.x)[1]
    return Dynamics(
        slope_sd, shock_sd, noise_sd, persistence, freedom, growth, first, common.tolist(), common_sd.tolist()
    )


@cache
def normals(horizon: int) -> Floats:
    """(PATHS, horizon + 1) evenly spread and mirrored. The first column drives what all customers share."""
    from scipy.stats import qmc  # Slow to import.

    half = ndtri(qmc.Sobol(horizon + 1, bits=52, rng=0).random(PATHS // 2))
    both = np.vstack([half, -half])
    # Exact second moments matter more than the points' order: overage is all in the tails.
    return np.asarray(np.linalg.solve(np.linalg.cholesky(both.T @ both / PATHS), both.T).T)[:, ::-1]


class Outlook:
    """Every customer's coming usage."""

    def __init__(self, cycles: Cycles, dynamics: Dynamics) -> None:
        self.dynamics, self.offset, counts = dynamics, cycles.offset, np.diff(cycles.starts)
        shape = np.array([dynamics.slope_sd, dynamics.shock_sd, dynamics.noise_sd, dynamics.persistence])
        self.means, self.covariances, totals = _states(
            cycles, cycles.logs - dynamics.shared(cycles.month)[0], shape
        )
        self.scale = (dynamics.freedom - 2 + totals[:, 0]) / (
            dynamics.freedom - 2 + np.maximum(counts - 1, 0)
        )
        self.known = counts > 0
        self.last_month = np.append(cycles.month, 0)[cycles.starts[1:] - 1]

    def paths(self, who: Ints, first_month: Ints | int, horizon: int) -> Floats:
        """(customers, PATHS, horizon) usage a day, from each customer's `first_month` on."""
        dynamics, draws, steps = self.dynamics, normals(horizon), np.arange(horizon)
        months = np.broadcast_to(first_month, len(who))[:, None] + steps
        gaps = np.clip(months[:, :1] - self.last_month[who, None], 1, STALEST) + steps
        kept, lasting = dynamics.persistence**gaps, dynamics.shock_sd**2 / (1 - dynamics.persistence**2)
        loadings = np.stack([np.ones_like(kept), gaps, kept], axis=2)
        covariance = loadings @ self.covariances[who] @ loadings.mT + dynamics.noise_sd**2 * np.eye(horizon)
        covariance += lasting * (
            dynamics.persistence ** np.abs(steps[:, None] - steps) - kept[..., None] * kept[:, None]
        )
        root = np.linalg.cholesky(covariance * self.scale[who, None, None] + 1e-12 * np.eye(horizon))
        common, common_sd = dynamics.shared(months)
        logs = (common + (loadings @ self.means[who, :, None])[..., 0])[:, None] + draws[:, 1:] @ root.mT
        logs += np.hypot(common_sd, MISFIT_SD)[:, None] * draws[:, :1]
        offset = self.offset[who, None, None]
        return np.asarray(np.maximum(np.exp(logs.clip(max=80)) - offset, 0) * (offset > 0))

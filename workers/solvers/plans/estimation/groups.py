"""Set up one fit for each group of cycles, run them all, and measure their curvature."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import Progress, map_threads, silent
from workers.solvers.plans.cycles import INSIDE, OVERAGE, POSITIVE, SQUARES, SUM, ZEROS, Days, History
from workers.solvers.plans.day import KAPPA, ZERO, B, E, G, M
from workers.solvers.plans.estimation import newton
from workers.solvers.plans.estimation.newton import SIZE, Problem

FEW_DAYS = 5
THIN_DAYS = 20
WIDEST_SPREAD, NARROWEST_SPREAD = 3.0, 0.02
"""The limits of 1 / sqrt(B), in units of mean positive usage."""

_USUAL_VARIATION = 0.7
_ABSENT_SHARE = 0.2
_MID_CYCLE = 15
_CYCLES_AT_ONCE = 2_000
_LARGE_FIT = 500  # cycles, and days of overage
_SMALLEST_MEAN = 1e-15


def evenly(members: Ints, most: int) -> Ints:
    """At most so many of the members, spread over them all."""
    return members[np.linspace(0, len(members) - 1, min(most, len(members))).astype(np.int64)]


@dataclass(frozen=True)
class Groups:
    """Cycles by the fit that they belong to. Other arrays have one entry per fit."""

    history: History
    cycles: Ints
    fit_of: Ints
    """For each of `cycles`, ascending."""
    count: int

    @classmethod
    def of(cls, history: History, cycles: Ints, fit_of_customer: Ints) -> "Groups":
        fit_of = fit_of_customer[history.customer[cycles]]
        order = np.argsort(fit_of, kind="stable")
        return cls(history, cycles[order], fit_of[order], int(fit_of_customer.max()) + 1)

    @classmethod
    def separate(cls, history: History) -> "Groups":
        """One fit per customer, on all their cycles."""
        return cls(history, np.arange(len(history.customer)), history.customer, history.customers)

    def total(self, per_cycle: Floats) -> Floats:
        return np.bincount(self.fit_of, per_cycle, self.count).astype(np.float64)

    def largest(self, per_cycle: Floats) -> Floats:
        """Of the finite values, or 0."""
        found = np.zeros(self.count)
        np.maximum.at(found, self.fit_of, np.where(np.isfinite(per_cycle), per_cycle, 0))
        return found

    def tally(self, column: int) -> Floats:
        return self.total(self.history.tallies[self.cycles, column])

    @cached_property
    def positive(self) -> Floats:
        return self.tally(POSITIVE)

    @cached_property
    def mean(self) -> Floats:
        """Of positive usage; the median fit's where there is none."""
        used = self.positive > 0
        mean = self.tally(SUM) / np.maximum(self.positive, 1)
        if not used.any():
            raise SolverError(
                "No day that can be fitted has any usage. Check the `usage` and `quota` columns."
            )
        return np.maximum(np.where(used, mean, np.median(mean[used])), _SMALLEST_MEAN)

    @cached_property
    def variation(self) -> Floats:
        """The standard deviation of positive usage over its mean."""
        squared = self.tally(SQUARES) / np.maximum(self.positive, 1) / self.mean**2 - 1
        measured = np.sqrt(np.clip(squared, NARROWEST_SPREAD**2, WIDEST_SPREAD**2))
        return np.where(self.positive < FEW_DAYS, _USUAL_VARIATION, measured)

    @cached_property
    def largest_quota(self) -> Floats:
        return self.largest(self.history.quota[self.cycles])

    @cached_property
    def price(self) -> Floats:
        """The highest overage price faced."""
        return self.largest(self.history.price[self.cycles])

    @cached_property
    def identified(self) -> Bools:
        """E has a maximum of its own: some days paid overage, and not all at one price."""
        prices = self.history.price[self.cycles]
        varies = self.total((prices < self.price[self.fit_of]).astype(np.float64)) > 0
        return (self.tally(OVERAGE) > 0) & ((self.tally(INSIDE) > 0) | varies) & (self.positive >= THIN_DAYS)

    @cached_property
    def few_zeros(self) -> Bools:
        """Too few days with use, or without, to tell how the quota bears on which it is."""
        return np.minimum(self.tally(ZEROS), self.positive) < FEW_DAYS

    @cached_property
    def absent(self) -> Bools:
        """Many days without use lie in wholly idle cycles: a sign of being away, not of saving quota."""
        tallies = self.history.tallies[self.cycles]
        idle = (tallies[:, POSITIVE] == 0) & (tallies[:, ZEROS] >= THIN_DAYS)
        return self.total(idle * tallies[:, ZEROS]) > _ABSENT_SHARE * self.tally(ZEROS)

    def scales(self, usage: Floats) -> Floats:
        """(fits, SIZE) Each feature's size on a day of this much usage; it frees a parameter of units."""
        price = np.median(self.price[self.price > 0]) if self.price.any() else 1 / np.median(usage)
        quota = np.where(self.largest_quota > 0, self.largest_quota / 2, usage)
        return np.column_stack(
            [usage, usage**2 / 2, _MID_CYCLE * usage, price * usage, quota, np.ones(self.count)]
        )


@dataclass(frozen=True)
class Solution:
    """One row per fit. The derivatives are the likelihood's, without any prior or penalty."""

    theta: Floats
    gradient: Floats
    hessian: Floats
    converged: Bools


def first_guess(groups: Groups) -> Floats:
    theta = np.zeros((groups.count, SIZE))
    theta[:, B] = (groups.variation * groups.mean) ** -2
    theta[:, M] = theta[:, B] * groups.mean
    zeros = groups.tally(ZEROS)
    theta[:, ZERO] = np.log((zeros + 0.5) / (groups.positive + 0.5))
    return theta


def positive_days_problem(groups: Groups, with_prior: Bools | None = None) -> Problem:
    """The sums, with E unbounded. What a fit's own days cannot show is held, unless a prior will."""
    start, scales = first_guess(groups), groups.scales(groups.mean)
    lower, upper = np.full_like(start, -np.inf), np.full_like(start, np.inf)
    lower[:, B], upper[:, B] = (WIDEST_SPREAD * groups.mean) ** -2, (NARROWEST_SPREAD * groups.mean) ** -2
    held = np.zeros(start.shape, bool)
    held[:, [KAPPA, ZERO]] = True
    held[:, [M, B, G]] = groups.positive[:, None] < [1, FEW_DAYS, THIN_DAYS]
    held[:, E] = ~groups.identified
    if with_prior is not None:
        held[with_prior, : E + 1] = False
    # A prior a hundred times wider than the parameters keeps a minimum in being whatever the data are.
    width = np.full_like(start, 100.0)
    width[:, : E + 1] /= np.minimum(groups.variation[:, None], 1) ** 2
    return Problem(
        cycles=groups.cycles,
        starts=np.searchsorted(groups.fit_of, np.arange(groups.count + 1)),
        with_zeros=np.zeros(groups.count, bool),
        reference=np.zeros((groups.count, 4)),
        largest_quota=groups.largest_quota,
        lower=np.where(held, start, lower),
        upper=np.where(held, start, upper),
        precision=np.eye(SIZE) * (scales / width)[:, None, :] ** 2,
        centre=start,
        l1=np.zeros_like(start),
        l2=np.zeros_like(start),
        target=np.zeros_like(start),
    )


def solve(
    days: Days, problem: Problem, start: Floats, progress: Progress = silent, fits: Ints | None = None
) -> Solution:
    """Minimise every fit, or only `fits`; the others keep their start."""
    count = len(start)
    theta = np.clip(start, problem.lower, problem.upper)
    found = Solution(theta, np.zeros((count, SIZE)), np.zeros((count, SIZE, SIZE)), np.ones(count, bool))
    fits = np.arange(count) if fits is None else fits
    batch = np.cumsum(np.diff(problem.starts)[fits]) // _CYCLES_AT_ONCE
    map_threads(
        lambda some: newton.minimise(
            days, problem, some, theta, found.gradient, found.hessian, found.converged
        ),
        np.split(fits, np.flatnonzero(np.diff(batch)) + 1),
        progress,
        "fitting",
    )
    return found


def head_start(groups: Groups, problem: Problem) -> Floats:
    """The first guess, which a large fit improves on a tenth of its cycles."""
    large = np.diff(problem.starts) >= _LARGE_FIT
    large &= (groups.tally(OVERAGE) >= _LARGE_FIT) | ~groups.identified
    thinned = problem._replace(cycles=problem.cycles[::10].copy(), starts=-(-problem.starts // 10))
    return solve(groups.history.days, thinned, first_guess(groups), fits=np.flatnonzero(large)).theta


def covariance(problem: Problem, solution: Solution) -> Floats:
    """(fits, SIZE, SIZE) The inverse curvature, with zeros for parameters that are held or on a bound."""
    theta, identity = solution.theta, np.eye(SIZE)
    free = (theta > problem.lower) & (theta < problem.upper) & ((problem.l1 == 0) | (theta != problem.target))
    both = free[:, :, None] & free[:, None, :]
    curvature = np.where(
        both, solution.hessian + problem.precision + 2 * identity * problem.l2[:, None, :], identity
    )
    root = np.sqrt(np.abs(np.diagonal(curvature, axis1=1, axis2=2)))
    sizes = root[:, :, None] * root[:, None, :]
    return np.where(both, np.linalg.inv(curvature / sizes + 1e-13 * identity) / sizes, 0)


def standard_errors(problem: Problem, solution: Solution, dispersion: Floats) -> Floats:
    """(fits, SIZE) NaN where a parameter was not free."""
    variance = np.diagonal(covariance(problem, solution), axis1=1, axis2=2) * dispersion
    return np.sqrt(np.where(variance > 0, variance, np.nan))

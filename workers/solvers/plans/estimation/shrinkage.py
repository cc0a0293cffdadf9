"""Empirical Bayes: a Gaussian prior on customers' parameters, with its mean and full covariance found by EM.

Each customer's likelihood is replaced by its quadratic at their posterior mode, EM runs on those quadratics,
and the modes are found again, for a few rounds. EM nears a covariance of zero only slowly, so it gets a fixed
number of steps; stopping there leaves the prior a little wide, which errs toward customers' own data. It
starts from the median and robust spread of the separate fits, as a pooled fit of unlike customers is biased.
"""

from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import Progress
from workers.solvers.plans.cycles import Days
from workers.solvers.plans.day import KAPPA, G
from workers.solvers.plans.estimation.groups import Groups, evenly, solve
from workers.solvers.plans.estimation.newton import Problem

MIN_CUSTOMERS = 10
MAX_CUSTOMERS = 2_000
"""The prior is learned from this many, and applied to all."""

_ROUNDS, _STEPS = 4, 25
_ALIKE_IN_SIZE = 1.5
_MAD_TO_SD = 1.4826
_LEAST_START_SD = 0.1


def robust_spread(values: Floats) -> Floats:
    return np.asarray(_MAD_TO_SD * np.median(np.abs(values - np.median(values, axis=0)), axis=0))


def prior_scales(groups: Groups) -> Floats:
    """Customers near the median size share one unit. Others are rescaled, so size is not shrunk away."""
    mean = groups.mean
    scales = groups.scales(
        np.clip(np.full_like(mean, np.median(mean)), mean / _ALIKE_IN_SIZE, mean * _ALIKE_IN_SIZE)
    )
    scales[:, KAPPA] = scales[:, G]  # Half a cycle's usage, as kappa does not depend on the plan's quota.
    return scales


@dataclass(frozen=True)
class Peers:
    """Fits that share a prior. Arrays but `columns` have one row for every fit, peer or not."""

    members: Bools
    teachers: Bools
    """The members with enough days to learn it from."""
    columns: Ints
    """The parameters that it is on."""
    scales: Floats

    @property
    def enough(self) -> bool:
        return bool(np.count_nonzero(self.teachers) >= MIN_CUSTOMERS)

    @property
    def sample(self) -> Ints:
        return evenly(np.flatnonzero(self.teachers), MAX_CUSTOMERS)

    def with_prior(self, problem: Problem, mean: Floats, covariance: Floats) -> Problem:
        members, inverse = np.flatnonzero(self.members), np.linalg.inv(covariance)
        scales = self.scales[np.ix_(members, self.columns)]
        precision, centre = problem.precision.copy(), problem.centre.copy()
        block = (inverse + inverse.T) / 2 * scales[:, :, None] * scales[:, None, :]
        precision[np.ix_(members, self.columns, self.columns)] = block
        centre[np.ix_(members, self.columns)] = mean / scales
        return problem._replace(precision=precision, centre=centre)


def with_learned_prior(
    days: Days, problem: Problem, peers: Peers, separate: Floats, dispersion: float, progress: Progress
) -> Problem:
    """`problem` with the peers' prior, learned by starting from their `separate` estimates.

    The likelihood is worth 1 / `dispersion` of what independent days would make it.
    """
    cells, theta = np.ix_(peers.sample, peers.columns), separate
    scales = peers.scales[cells]
    mean = np.median(theta[cells] * scales, axis=0)
    covariance = np.diag(robust_spread(theta[cells] * scales) ** 2 + _LEAST_START_SD**2)
    for done in range(_ROUNDS):
        progress(done / _ROUNDS, "learning how customers differ")
        modes = solve(
            days, peers.with_prior(problem, mean, covariance / dispersion), theta, fits=peers.sample
        )
        theta, hessian = modes.theta, modes.hessian[np.ix_(peers.sample, peers.columns, peers.columns)]
        curvature = hessian / (scales[:, :, None] * scales[:, None, :])
        pull = np.matvec(curvature, theta[cells] * scales) - modes.gradient[cells] / scales
        mean, covariance = _maximise(curvature / dispersion, pull / dispersion, mean, covariance)
    return peers.with_prior(problem, mean, covariance / dispersion)


def _maximise(curvature: Floats, pull: Floats, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """EM for log-likelihoods of the form pull'x - x'curvature x / 2."""
    for _ in range(_STEPS):
        precision = np.linalg.inv(covariance)
        uncertainty = np.linalg.inv(curvature + precision)
        posterior = np.matvec(uncertainty, pull + precision @ mean)
        mean = posterior.mean(axis=0)
        covariance = (posterior - mean).T @ (posterior - mean) / len(posterior) + uncertainty.mean(axis=0)
    return mean, covariance

"""From cycles to habits.

1. The sums are fitted on days of use, which needs no reference.
2. Unless a reference is supplied, it is a share of the sums and the reward is the rest.
3. Kappa and v come from a logistic regression of "no use" on the quota left, with offset -log(J / J0).
4. A supplied reference fixes v, and all five parameters are then fitted together (eq. 15).
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.plans.day import E0, HABIT_WIDTH, KAPPA, LARGEST_QUOTA, M0, ZERO, B, E, G, M
from workers.solvers.plans.estimation import evidence
from workers.solvers.plans.estimation.groups import (
    THIN_DAYS,
    Groups,
    Solution,
    head_start,
    positive_days_problem,
    solve,
    standard_errors,
)
from workers.solvers.plans.estimation.newton import Problem
from workers.solvers.plans.estimation.shrinkage import Peers, prior_scales, with_learned_prior

KAPPA_LIMIT = 3.0
"""On kappa times the largest quota. Idle days at the start of cycles would drive it without end."""

_LOG_ODDS_LIMIT = 15.0
_ABSURD_REWARD = 1e6  # on a typical day
_SUMS = slice(M, E + 1)


@dataclass(frozen=True)
class Method:
    shrink: bool = False
    reference: Floats | None = None
    """mu, beta, gamma, eta and v."""
    sensitivity: float | None = None
    """E for fits that cannot show it."""
    prior: Floats = field(default_factory=lambda: np.full(KAPPA + 1, np.nan))
    """The five reward parameters that the penalties pull toward; NaN for one that they leave alone."""
    l1: float = 0.0
    l2: float = 0.0

    @property
    def penalises_eta(self) -> bool:
        return bool(np.isfinite(self.prior[E])) and self.l1 + self.l2 > 0


@dataclass(frozen=True)
class Estimate:
    """One row per fit."""

    habits: Floats
    errors: Floats
    """Of the sums, kappa and v; NaN where a parameter was set or sits on a bound."""
    own_errors: Floats
    """Likewise, with the sums' from the fit's own days alone."""
    reward_share: Floats
    """The change in a reward parameter per unit of change in its sum."""
    converged: Bools
    negative: Bools
    """Left free, E would be below 0."""
    heavy_tailed: Bools
    steep_kappa: Bools
    shrunk: bool
    dispersion: float
    response: evidence.PriceResponse | None


def estimate(groups: Groups, method: Method, progress: Progress = silent) -> Estimate:
    _require_same_units(groups, method)
    days, plain = groups.history.days, positive_days_problem(groups)
    alone = solve(days, plain, head_start(groups, plain), within(progress, 0, 0.2))
    noise = evidence.dispersion(groups, plain, alone, within(progress, 0.2, 0.3))
    own_errors = standard_errors(plain, alone, noise)
    response = evidence.price_response(groups, alone.theta, own_errors)
    measured = groups.positive >= THIN_DAYS
    fit = _Fit(
        groups=groups,
        method=method,
        alone=alone.theta,
        heavy_tailed=measured & (alone.theta[:, B] <= plain.lower[:, B]),
        constant=measured & (alone.theta[:, B] >= plain.upper[:, B]),
        responds=response is not None and response.found,
        dispersion=float(noise[_SUMS].mean()),
    )

    on_sums = fit.sums_problem(within(progress, 0.3, 0.4))
    # The joint fit finds the sums again, so it needs them first only to learn a prior on kappa.
    needed = np.flatnonzero(groups.few_zeros) if method.reference is not None and not fit.peers else None
    sums = solve(days, on_sums, alone.theta, within(progress, 0.4, 0.6), needed)
    on_zeros = fit.zeros_problem(on_sums, sums, within(progress, 0.6, 0.8))
    if method.reference is not None:
        on_zeros.lower[:, _SUMS], on_zeros.upper[:, _SUMS] = on_sums.lower[:, _SUMS], on_sums.upper[:, _SUMS]
    final = solve(days, on_zeros, sums.theta, within(progress, 0.8, 1))

    errors = standard_errors(on_zeros, final, noise)
    if method.reference is None:
        errors[:, _SUMS] = standard_errors(on_sums, sums, noise)[:, _SUMS]
    habits = np.empty((groups.count, HABIT_WIDTH))
    habits[:, :ZERO], habits[:, ZERO] = final.theta[:, :ZERO], expit(final.theta[:, ZERO])
    habits[:, M0 : E0 + 1], habits[:, LARGEST_QUOTA] = on_zeros.reference, groups.largest_quota
    errors[:, ZERO] *= habits[:, ZERO] * (1 - habits[:, ZERO])
    own_errors[:, KAPPA:] = errors[:, KAPPA:]
    return Estimate(
        habits=habits,
        errors=errors,
        own_errors=own_errors,
        reward_share=fit.reward_share,
        converged=sums.converged & final.converged,
        negative=alone.theta[:, E] < 0,
        heavy_tailed=fit.heavy_tailed,
        steep_kappa=(final.theta[:, KAPPA] != 0)
        & (np.abs(final.theta[:, KAPPA]) >= on_zeros.upper[:, KAPPA]),
        shrunk=bool(fit.peers),
        dispersion=fit.dispersion,
        response=response,
    )


def _require_same_units(groups: Groups, method: Method) -> None:
    typical = np.median(groups.scales(groups.mean), axis=0)[:E]
    for name, given in (("reference", method.reference), ("penalty.prior", method.prior)):
        if given is not None and (np.abs(given[:E]) * typical > _ABSURD_REWARD).any():
            raise SolverError(
                f"`{name}` is far out of scale with a typical day's usage of {typical[M]:.3g}. Give it in "
                "the panel's unit of usage."
            )


@dataclass(frozen=True)
class _Fit:
    groups: Groups
    method: Method
    alone: Floats
    """Each fit's sums from its own days, with E unbounded."""
    heavy_tailed: Bools
    constant: Bools
    responds: bool
    dispersion: float

    @property
    def reward_share(self) -> Floats:
        """Half, as in the paper, but less for steady usage, where half would make J / J0 swamp v."""
        if self.method.reference is not None:
            return np.ones(self.groups.count)
        return np.minimum(0.5, 2 * self.groups.variation**2)

    @cached_property
    def peers(self) -> list[Peers]:
        """Who shares a prior on the sums. A Gaussian cannot describe fits that sit on a limit of B.

        So constant users get none, and the heavy-tailed get one apart, with B held and in their own units.
        """
        groups, usual = self.groups, ~self.heavy_tailed & ~self.constant
        price = [E] if self.responds else []
        kinds = (
            Peers(
                usual,
                usual & (groups.positive >= THIN_DAYS),
                np.array([M, B, G, *price]),
                prior_scales(groups),
            ),
            Peers(self.heavy_tailed, self.heavy_tailed, np.array([M, G, *price]), groups.scales(groups.mean)),
        )
        return [peers for peers in kinds if self.method.shrink and peers.enough]

    def sums_problem(self, progress: Progress) -> Problem:
        groups, method, unknown = self.groups, self.method, ~self.groups.identified
        has_prior = np.any([np.zeros(groups.count, bool), *(peers.members for peers in self.peers)], axis=0)
        problem, start = positive_days_problem(groups, has_prior), self.alone.copy()
        lower, upper = problem.lower, problem.upper
        upper[self.heavy_tailed & has_prior, B] = lower[self.heavy_tailed & has_prior, B]
        # Among many fits some come out positive by chance, so none counts unless they respond on the whole.
        lower[:, E], upper[:, E] = 0, np.inf if self.responds or groups.count == 1 else 0
        if self.responds:
            start[unknown, E] = self._group_sensitivity()[unknown]
        for peers in self.peers:
            problem = with_learned_prior(
                groups.history.days, problem, peers, start, self.dispersion, progress
            )
        if method.penalises_eta:
            upper[:, E] = np.inf
        else:
            lower[unknown & ~has_prior, E] = upper[unknown & ~has_prior, E] = start[unknown & ~has_prior, E]
        if method.sensitivity is not None:
            lower[unknown, E] = upper[unknown, E] = method.sensitivity
        return self._penalised(problem)

    def zeros_problem(self, on_sums: Problem, sums: Solution, progress: Progress) -> Problem:
        """Kappa and v, with the sums held. Where zeros are few, kappa is 0 and v is their smoothed share."""
        groups, supplied, fitted = self.groups, self.method.reference, ~self.groups.few_zeros
        lower, upper = sums.theta.copy(), sums.theta.copy()
        has_quota = fitted & ~groups.absent & (groups.largest_quota > 0)
        upper[has_quota, KAPPA] = KAPPA_LIMIT / groups.largest_quota[has_quota]
        lower[has_quota, KAPPA] = -upper[has_quota, KAPPA]
        if supplied is None:
            reference = sums.theta[:, _SUMS] * (1 - self.reward_share[:, None])
            lower[fitted, ZERO], upper[fitted, ZERO] = -_LOG_ODDS_LIMIT, _LOG_ODDS_LIMIT
        else:
            reference = np.tile(supplied[:4], (groups.count, 1))
            lower[fitted, ZERO] = upper[fitted, ZERO] = max(logit(supplied[4]), -_LOG_ODDS_LIMIT)
        problem = on_sums._replace(with_zeros=fitted, reference=reference, lower=lower, upper=upper)
        columns = np.array([KAPPA, ZERO] if supplied is None else [KAPPA])
        peers, days = Peers(has_quota, has_quota, columns, prior_scales(groups)), groups.history.days
        if not (self.peers and peers.enough):
            return problem
        unpenalised = problem._replace(l1=np.zeros_like(lower), l2=np.zeros_like(lower))
        separate = solve(days, unpenalised, sums.theta, fits=peers.sample).theta
        learned = with_learned_prior(days, unpenalised, peers, separate, self.dispersion, progress)
        return learned._replace(l1=problem.l1, l2=problem.l2)

    def _group_sensitivity(self) -> Floats:
        """The median of the identified fits' E, in each fit's own size."""
        scale = prior_scales(self.groups)[:, E]
        median = np.median((self.alone[:, E] * scale)[self.groups.identified])
        return np.asarray(max(float(median), 0.0) / scale)

    def _penalised(self, problem: Problem) -> Problem:
        """Eq. 16, with the squared L2 norm and with features scaled so that none divides by 0."""
        method, share = self.method, np.ones_like(problem.target)
        share[:, _SUMS] = self.reward_share[:, None]
        prior = np.append(method.prior, np.nan)
        problem.target[:] = np.nan_to_num(prior) / share
        if method.reference is not None:
            problem.target[:, _SUMS] += method.reference[:4]
        weight = self.groups.scales(self.groups.mean) * share * np.isfinite(prior)
        cycles = np.diff(problem.starts)[:, None]
        return problem._replace(l1=cycles * method.l1 * weight, l2=cycles * method.l2 * weight**2)

"""The latent-class logit's likelihood, score and Hessian.

Household i stays in one segment k, drawn with probability phi_k = softmax(gamma)_k, for all its trips:

    LL = sum_i log sum_k phi_k prod_t s_itk(chosen)

With pi the posterior membership, u_ik the gradient of a segment's term and A_ik minus its Hessian,

    score_i = sum_k pi_ik u_ik        Hessian = sum_i [ sum_k pi_ik (u_ik u_ik' - A_ik) - score_i score_i' ]
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from workers.solvers.coupons.estimation.likelihood_kernels import forecast_trips, household_terms
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import blocks, map_threads

_HOUSEHOLDS_AT_ONCE = 4096


@dataclass(frozen=True)
class Mixture:
    """`coefficients` is (segments, width); `log_odds` is gamma, (segments,)."""

    coefficients: Floats
    log_odds: Floats

    @property
    def log_shares(self) -> Floats:
        log_shares: Floats = self.log_odds - np.logaddexp.reduce(self.log_odds)
        return log_shares

    @property
    def shares(self) -> Floats:
        return np.exp(self.log_shares)

    def moved(self, step: Floats) -> "Mixture":
        """Steps, gradients and Hessians list the coefficients segment by segment, then gamma."""
        size = self.coefficients.size
        return Mixture(
            self.coefficients + step[:size].reshape(self.coefficients.shape), self.log_odds + step[size:]
        )


@dataclass(frozen=True)
class Evaluation:
    """Sums over households, from which both the EM step and the Newton step follow."""

    mixture: Mixture
    log_likelihood: float
    sizes: Floats
    """(segments,): sum of pi."""
    scores: Floats
    """(segments, width): sum of pi u."""
    information: Floats
    """(segments, width, width): sum of pi A."""
    spread: Floats
    """(segments, width, width): sum of pi u u'."""
    outer: Floats
    """(parameters, parameters): sum of score score'."""

    def gradient(self) -> Floats:
        return np.concatenate([self.scores.ravel(), self.sizes - self.sizes.sum() * self.mixture.shares])

    def curvature(self) -> Floats:
        """Minus the full Hessian."""
        (segments, width), shares = self.scores.shape, self.mixture.shares
        away, gamma = np.eye(segments) - shares, slice(segments * width, None)
        curvature = self.outer.copy()
        for k in range(segments):
            own = slice(k * width, (k + 1) * width)
            curvature[own, own] += self.information[k] - self.spread[k]
        cross = (self.scores[:, :, None] * away[:, None, :]).reshape(-1, segments)
        curvature[: gamma.start, gamma] -= cross
        curvature[gamma, : gamma.start] -= cross.T
        curvature[gamma, gamma] += self.sizes.sum() * shares[:, None] * away - (away.T * self.sizes) @ away
        return curvature


def evaluate(trips: Trips, mixture: Mixture, log_priors: Floats | None = None) -> Evaluation:
    """`log_priors`, (households, segments), stands in for the shares, as a start's partition does."""
    priors = _priors(trips, mixture) if log_priors is None else log_priors
    if trips.households <= _HOUSEHOLDS_AT_ONCE:
        return Evaluation(mixture, *_sums(trips, mixture, priors))
    parts = map_threads(
        lambda block: _sums(trips.of(block), mixture, priors[block]),
        blocks(trips.households, _HOUSEHOLDS_AT_ONCE),
    )
    totals: list[Any] = [sum(each) for each in zip(*parts, strict=True)]
    return Evaluation(mixture, *totals)


def membership(trips: Trips, mixture: Mixture) -> Floats:
    """(households, segments): posterior probabilities; the shares, for a household with no trips."""
    priors, none = _priors(trips, mixture), np.zeros((0, 0, 0))
    posterior = np.zeros_like(priors)
    map_threads(
        lambda block: household_terms(
            *trip_arrays(trips.of(block)), mixture.coefficients, priors[block], posterior[block], none, none
        ),
        blocks(trips.households, _HOUSEHOLDS_AT_ONCE),
    )
    return posterior


def forecast(known: Trips, later: Trips, mixture: Mixture) -> tuple[float, float]:
    """The hit rate and mean log-probability of the `later` trips, with membership from the `known` ones."""
    hits, total = forecast_trips(*trip_arrays(later), mixture.coefficients, membership(known, mixture))
    count = int(later.counts.sum())
    return hits / count, total / count


def _priors(trips: Trips, mixture: Mixture) -> Floats:
    return mixture.log_shares[None].repeat(trips.households, axis=0)


def trip_arrays(trips: Trips) -> tuple[Any, Any, Any, Any, Any, Any, Floats, bool]:
    return (
        trips.first,
        trips.last,
        trips.start,
        trips.end,
        trips.chosen,
        trips.brand,
        trips.attributes,
        trips.outside,
    )


def _sums(
    trips: Trips, mixture: Mixture, priors: Floats
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    households, (segments, width) = trips.households, mixture.coefficients.shape
    posterior, scores = np.zeros((households, segments)), np.zeros((households, segments, width))
    half = np.zeros((segments, width, width))
    log_likelihood = household_terms(
        *trip_arrays(trips), mixture.coefficients, priors, posterior, scores, half
    )
    weighted = scores * posterior[:, :, None]
    whole = np.concatenate([weighted.reshape(households, -1), posterior - mixture.shares], axis=1)
    return (
        log_likelihood,
        posterior.sum(axis=0),
        weighted.sum(axis=0),
        half + half.transpose(0, 2, 1) * (1 - np.eye(width)),
        weighted.transpose(1, 2, 0) @ scores.transpose(1, 0, 2),
        whole.T @ whole,
    )

"""Climb the likelihood from one start: a few rounds of EM, then Newton with the exact Hessian.

The attributes must be standardised, as the limits on a step assume coefficients of order 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from workers.solvers.coupons.estimation.likelihood import Evaluation, Mixture, evaluate
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.numerics.arrays import Bools, Floats

FLAT = 1e-3
"""A curvature below this, of either sign, is a direction that the data say nothing about."""

_EM_ROUNDS = 5
_LONGEST_STEP = 2.0
_LEAST_CURVATURE = 1e-10
_HALVINGS = 20
_EXCLUDED = -1e30


@dataclass(frozen=True)
class Summit:
    at: Evaluation
    converged: bool


@dataclass(frozen=True)
class Climber:
    """`free` is (width,), false for the base brand's intercept. `tick` is called at every evaluation."""

    free: Bools
    max_iterations: int
    tick: Callable[[], None]

    def free_parameters(self, segments: int) -> Bools:
        return np.concatenate([np.tile(self.free, segments), np.arange(segments) < segments - 1])

    def from_partition(
        self, trips: Trips, pooled: Mixture, segments: int, rng: np.random.Generator
    ) -> Summit:
        """Deal the households out at random, and let each hand pull a copy of the pooled logit its way."""
        hands = rng.permutation(trips.households) % segments
        priors = np.where(hands[:, None] == np.arange(segments), 0.0, _EXCLUDED)
        copies = Mixture(pooled.coefficients.repeat(segments, axis=0), np.zeros(segments))
        at = evaluate(trips, copies.moved(self._em_step(evaluate(trips, copies, priors))))
        for _ in range(_EM_ROUNDS - 1):
            at = self._advance(trips, at, self._em_step(at)) or at
        return self._newton(trips, at)

    def from_mixture(self, trips: Trips, mixture: Mixture) -> Summit:
        return self._newton(trips, evaluate(trips, mixture))

    def _em_step(self, at: Evaluation) -> Floats:
        """One weighted Newton step for each segment, and shares set to the mean membership."""
        step = np.zeros_like(at.scores)
        values, vectors = np.linalg.eigh(at.information[:, self.free][:, :, self.free])
        along = _lengths((at.scores[:, None, self.free] @ vectors)[:, 0], values)
        step[:, self.free] = (vectors @ along[:, :, None])[:, :, 0]
        return np.concatenate([step.ravel(), np.log(np.maximum(at.sizes, 1e-6)) - at.mixture.log_odds])

    def _newton(self, trips: Trips, at: Evaluation) -> Summit:
        """Stops on the gain that is left, since an intercept with no finite estimate never settles."""
        free = self.free_parameters(len(at.sizes))
        step = np.zeros(len(free))
        for _ in range(self.max_iterations):
            values, vectors = np.linalg.eigh(at.curvature()[free][:, free])
            slopes = at.gradient()[free] @ vectors
            along = _lengths(slopes, values)
            if slopes @ along < max(1e-8, 1e-12 * abs(at.log_likelihood)):
                if values[0] > -FLAT:
                    return Summit(at, converged=True)
                along[0] = _LONGEST_STEP  # A saddle: leave it by the way that curves upwards.
            step[free] = vectors @ along
            if (higher := self._advance(trips, at, step)) is None:
                break
            at = higher
        return Summit(at, converged=False)

    def _advance(self, trips: Trips, at: Evaluation, step: Floats) -> Evaluation | None:
        for halvings in range(_HALVINGS):
            self.tick()
            trial = evaluate(trips, at.mixture.moved(step / 2**halvings))
            if trial.log_likelihood >= at.log_likelihood:
                return trial
        return None


def _lengths(slopes: Floats, curvatures: Floats) -> Floats:
    """Newton's step along each eigenvector, uphill whatever the curvature's sign."""
    lengths: Floats = (slopes / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)).clip(
        -_LONGEST_STEP, _LONGEST_STEP
    )
    return lengths

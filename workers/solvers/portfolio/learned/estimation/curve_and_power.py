"""A channel's curve and power of size: each is the mean of its candidates, weighed by the moments."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.estimation.evidence import Evidence, lag_structure
from workers.solvers.portfolio.learned.estimation.moments import POWERS, Moments, columns_of
from workers.solvers.portfolio.learned.estimation.walk import Dynamics
from workers.solvers.portfolio.learned.response import SIZE
from workers.solvers.portfolio.learned.shapes import COMPONENTS

CURVE_DOUBTS = 3
_POWER_GRID = np.linspace(0, 1, 21)
_POWER_PRIOR = np.log(np.r_[0.2, np.full(19, 0.4 / 19), 0.4])


@dataclass(frozen=True)
class Form:
    """A channel's curve and power of size, as the moments now have them."""

    curve: Floats
    doubts: Floats
    """(CURVE_DOUBTS, KNOTS): the curve's independent errors, of one standard deviation each."""
    power: float
    rescale: float
    """Multiplies the effects, to keep their mean under the new power."""


def reform(sources: list[Moments], dynamics: Dynamics, channel: int, profile: Floats) -> Form:
    """`dynamics` gave the moments, and `profile` is the newest estimate of the timing."""
    response = dynamics.responses[channel]
    start = channel * columns_of(dynamics) + len(response.centre)

    def weigh(
        lefts: list[Floats], picked: Ints, now: Floats, candidates: Floats, log_prior: Floats
    ) -> tuple[Floats, Floats]:
        """The candidates' chances, and how large each is beside the present one."""
        current = np.outer(response.profile, now)
        parts = [Evidence.of(each, left, picked, current) for each, left in zip(sources, lefts, strict=True)]
        information = np.sum([each.columns * (profile @ each.lags @ profile) for each in parts], axis=0)
        score = np.sum([profile @ each.score for each in parts], axis=0)
        if now @ information @ now <= 0:
            return softmax(log_prior), np.ones(len(candidates))
        along = candidates @ information @ now / (now @ information @ now)
        strength = np.einsum("ci,ij,cj->c", candidates, information, candidates)
        fit = np.square(candidates @ score) / (2 * strength + 1e-300)
        return softmax(np.where(along > 0.2, log_prior + fit, -1e300)), np.maximum(along, 0.2)

    table, log_prior = response.amounts.family
    coordinates = response.amounts.components(response.curve)[1]
    lefts = [each.unexplained for each in sources]
    chances, along = weigh(
        lefts, start + np.arange(COMPONENTS), np.eye(COMPONENTS)[0], coordinates, log_prior
    )
    table = table / along[:, None]
    curve = chances @ table
    _, strengths, axes = np.linalg.svd((table - curve) * np.sqrt(chances)[:, None], full_matrices=False)

    blends = _power_blends(np.r_[response.power, _POWER_GRID])
    # The power gets the first claim on how the effect grows with size.
    sizes = channel * columns_of(dynamics) + np.arange(SIZE.start, SIZE.stop)
    lefts = [
        each.unexplained + lag_structure(each)[0] @ response.effects[:, SIZE] @ each.slopes[:, sizes].T
        for each in sources
    ]
    chances, along = weigh(
        lefts, start + COMPONENTS + np.arange(len(POWERS)), blends[0], blends[1:], _POWER_PRIOR
    )
    doubts = axes[:CURVE_DOUBTS] * strengths[:CURVE_DOUBTS, None]
    return Form(curve, doubts, float(chances @ _POWER_GRID), float(chances @ (1 / along)))


def _power_blends(powers: Floats) -> Floats:
    """Each power of size, as nearly as `POWERS` can make it."""
    sizes = np.geomspace(0.1, 8, 20)[:, None]
    weight = sizes**-0.5
    return np.asarray(np.linalg.lstsq(sizes**POWERS * weight, sizes**powers * weight)[0].T)

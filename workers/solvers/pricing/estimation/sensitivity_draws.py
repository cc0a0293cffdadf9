"""Draws of coming sensitivity that allow for doubt about the parameters and about the kind of dynamics.

A learner's own outlook takes both as known, so its bands are too narrow.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.estimation.autoregression import MODELS, doubtful_outlook
from workers.solvers.pricing.estimation.harmonic import harmonic_outlooks
from workers.solvers.pricing.estimation.learners import learn
from workers.solvers.pricing.estimation.sensitivity import Learned, Outlook, Sample, Sampling

TEMPER = 6.0
"""Dynamics are weighted by exp(-BIC / TEMPER). The textbook 2 assumes that one of them is the truth."""
LEAST_WEIGHT = 0.05


@dataclass(frozen=True)
class Alternative:
    weight: float
    method: str
    outlook: Outlook


def alternatives(gap: Floats, change: Floats, learned: Learned) -> list[Alternative]:
    sample = Sample.of(gap, change)
    scores = learned.bic if len(learned.bic) > 1 else learn(gap, change, "auto", Sampling()).bic
    best = min(scores.values())
    worst = best - TEMPER * np.log(LEAST_WEIGHT)
    found: list[tuple[str, float, Outlook]] = [
        (method, scores[method], doubtful_outlook(sample, method))
        for method in MODELS
        if scores[method] <= worst
    ]
    if scores["harmonic"] <= worst:
        found += [("harmonic", *pair) for pair in harmonic_outlooks(sample, worst)]
    return [
        Alternative(float(np.exp((best - bic) / TEMPER)), method, outlook) for method, bic, outlook in found
    ]


def paths(
    outlook: Outlook, others: Sequence[Alternative], horizon: int, count: int, rng: np.random.Generator
) -> Floats:
    """(count, horizon), centred on the outlook's mean: each is as far from it as an alternative's draw."""
    if not others:
        return outlook.paths(horizon, count, rng)
    shares = np.cumsum([0.0, *(one.weight for one in others)])
    counts = np.diff(np.round(shares / shares[-1] * count).astype(int))
    drawn = np.vstack(
        [one.outlook.paths(horizon, size, rng) for one, size in zip(others, counts, strict=True)]
    )
    mean = outlook.mean(horizon)
    return np.asarray(mean + rng.permutation(drawn - mean) * np.resize([1.0, -1.0], (count, 1)))

"""Learn one series' sensitivity by a named method, or by the one that its history favours."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.estimation.autoregression import (
    MODELS,
    AutoregressiveOutlook,
    fit_autoregression,
    sample_ar1,
)
from workers.solvers.pricing.estimation.far import FarOutlook, fit_far
from workers.solvers.pricing.estimation.harmonic import HarmonicOutlook, fit_harmonic
from workers.solvers.pricing.estimation.sensitivity import Learned, Outlook, Sample, Sampling

FEWEST_CHANGES = 8

OUTLOOKS: dict[str, Callable[..., Outlook]] = {
    **dict.fromkeys(MODELS, AutoregressiveOutlook),
    "harmonic": HarmonicOutlook,
    "far": FarOutlook,
}


def obstacle(gap: Floats, change: Floats) -> str | None:
    """Why nothing can be learned from this history, if so."""
    seen = gap[~np.isnan(gap + change)]
    if len(seen) < FEWEST_CHANGES:
        return f"it has {len(seen)} of the {FEWEST_CHANGES} changes in demand needed after the first window"
    return "its price never leaves the reference price" if not seen.any() else None


def learn(gap: Floats, change: Floats, method: str, sampling: Sampling) -> Learned:
    """`gap` is reference less price and `change` the change in demand; either may be NaN."""
    sample = Sample.of(gap, change)
    if method == "far":
        return fit_far(sample, sampling)
    if method == "ar1":
        return sample_ar1(sample, sampling)
    if method == "harmonic":
        return fit_harmonic(sample)
    if method != "auto":
        return fit_autoregression(sample, method)
    candidates = [*(fit_autoregression(sample, name) for name in MODELS), fit_harmonic(sample)]
    scores = {one.method: one.bic[one.method] for one in candidates}
    return replace(min(candidates, key=lambda one: scores[one.method]), bic=scores)

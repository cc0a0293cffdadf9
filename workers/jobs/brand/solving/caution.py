"""Keep a brand near today's spend while the range of its gain spans zero."""

from dataclasses import replace

import numpy as np

from app.engines.brand.scenario import BrandGain
from app.vocabulary.schema import Check
from workers.jobs.brand.solving.games import Question
from workers.jobs.gains import gain_check, spans_zero
from workers.solvers.brand.planning.paths import Paths
from workers.solvers.numerics.intervals import Band

STEPS = (0.85, 0.8, 0.75, 0.0)
"""Each step keeps this share of the mean move."""
NEAR = 0.25
"""A move of this share of today's spend is always allowed: a smaller one would teach the next fit nothing."""
LEAST_PROMOTION = 0.03
"""A brand that hardly promotes may move as if it took this share off its price."""


def _ranges(gains: list[BrandGain]) -> dict[str, Band]:
    return {one.brand: (one.low, one.high) for one in gains if one.low is not None and one.high is not None}


def unsure(gains: list[BrandGain]) -> list[str]:
    return [name for name, band in _ranges(gains).items() if spans_zero(band)]


def narrowed(question: Question, gains: list[BrandGain], planned: Paths, step: float) -> Question:
    moves = np.stack(question.spend(planned.actions[:, 0]), axis=-1)
    reins = dict(question.reins)
    for j in map(question.names.index, unsure(gains)):
        brand, limits = question.parameters.brands[j], question.limits[j]
        today = np.clip(
            np.array([brand.advertising, brand.promotion], dtype=float), limits[:, 0], limits[:, 1]
        )
        scale = np.maximum(today, [question.parameters.advertising_unit, LEAST_PROMOTION * brand.price])
        radius = np.maximum(np.abs(moves[:, j] - today).mean(axis=0) * step, NEAR * scale)
        reins[j] = np.column_stack([today - radius, today + radius]).clip(limits[:, :1], limits[:, 1:])
    return replace(question, reins=reins)


def doubts(question: Question, boldest: list[BrandGain], final: list[BrandGain]) -> Check | None:
    advice = (
        "Budgets were held near today's. Vary spend to learn more, or set `cautious` to false."
        if question.reins
        else "Stay near today's spend, or test the change first."
    )
    return gain_check(_ranges(boldest), _ranges(final), "The best budgets may earn less than today's", advice)

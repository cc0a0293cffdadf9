"""Keep a brand near today's spend while the range of its gain spans zero."""

from dataclasses import replace

import numpy as np

from app.engines.brand.scenario import BrandGain
from workers.jobs.brand.solving.question import Question
from workers.jobs.checks import Verdict
from workers.jobs.wording import listed, rough_amount
from workers.solvers.brand.futures import Paths

STEPS = (0.85, 0.8, 0.75, 0.0)
"""Each step keeps this share of the mean move."""
NEAR = 0.25
"""A move of this share of today's spend is always allowed: a smaller one would teach the next fit nothing."""
LEAST_PROMOTION = 0.03
"""A brand that hardly promotes may move as if it took this share off its price."""


def unsure(gains: list[BrandGain]) -> list[BrandGain]:
    return [one for one in gains if one.low is not None and one.high is not None and one.low < 0 < one.high]


def narrowed(
    question: Question, gains: list[BrandGain], planned: Paths, step: float
) -> Question:
    moves = np.stack(question.spend(planned.actions[:, 0]), axis=-1)
    reins = dict(question.reins)
    for j in (question.names.index(gain.brand) for gain in unsure(gains)):
        brand, limits = question.parameters.brands[j], question.limits[j]
        today = np.clip(
            np.array([brand.advertising, brand.promotion], dtype=float), limits[:, 0], limits[:, 1]
        )
        scale = np.maximum(today, [question.parameters.advertising_unit, LEAST_PROMOTION * brand.price])
        radius = np.maximum(np.abs(moves[:, j] - today).mean(axis=0) * step, NEAR * scale)
        reins[j] = np.column_stack([today - radius, today + radius]).clip(limits[:, :1], limits[:, 1:])
    return replace(question, reins=reins)


def verdict(question: Question, boldest: list[BrandGain], final: list[BrandGain]) -> Verdict | None:
    if not any(gain.low is not None for gain in final):
        return None
    doubts = {gain.brand: gain for gain in (*unsure(final), *unsure(boldest))}
    if not doubts:
        return "pass", "No gain's range spans zero."
    ranges = [
        f"{name} ({rough_amount(one.low or 0)} to {rough_amount(one.high or 0)})"
        for name, one in doubts.items()
    ]
    advice = (
        "Budgets were held near today's. Vary spend to learn more, or set `cautious` to false."
        if question.reins
        else "Stay near today's spend, or test the change first."
    )
    return "warn", f"The best budgets may earn less than today's for {listed(ranges)}. {advice}"

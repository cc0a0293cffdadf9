"""Keep a firm near its latest prices while the range of its gain spans zero."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from app.engines.pricing.scenario import PricingFirmPlan
from app.vocabulary.schema import Check
from workers.jobs.gains import gain_check, spans_zero
from workers.jobs.pricing.solving.markets import Brief
from workers.solvers.numerics.intervals import Band
from workers.solvers.pricing.planning.game import Plan

STEPS = (0.1, 0.03)
"""Each step halves the largest move, to at most this share of the latest price."""


def _ranges(firms: Sequence[PricingFirmPlan]) -> dict[str, Band]:
    dynamic = (one for one in firms if one.strategy == "dynamic")
    return {one.name: (one.gain_range.low, one.gain_range.high) for one in dynamic if one.gain_range}


def _unsure(firm: PricingFirmPlan) -> bool:
    return spans_zero(_ranges([firm]).get(firm.name))


def narrowed(asked: Brief, plan: Plan, firms: Sequence[PricingFirmPlan], step: float) -> Brief | None:
    """None where no firm needs it."""
    unsure, offers = {firm.name for firm in firms if _unsure(firm)}, list(asked.market.offers)
    if not unsure or plan.breaches:
        return None
    for row, offer in enumerate(offers):
        if offer.curve and offer.firm in unsure:
            nearest = float(np.clip(offer.last_price, offer.price_min, offer.price_max))
            radius = min(float(np.abs(plan.prices[row] - nearest).max()) / 2, step * nearest)
            low, high = max(offer.price_min, nearest - radius), min(offer.price_max, nearest + radius)
            offers[row] = replace(offer, price_min=low, price_max=high)
    return replace(asked, market=replace(asked.market, offers=offers), held_back=asked.held_back | unsure)


def remark(firm: PricingFirmPlan) -> str:
    if firm.held_back:
        return " The gain from a larger move could be a loss, so prices stay near today's."
    return " That gain could be a loss." * _unsure(firm)


def doubts(firms: Sequence[PricingFirmPlan], boldest: Sequence[PricingFirmPlan]) -> Check | None:
    advice = (
        "The plan was held near the latest prices. Test a larger move first, or set `cautious` to false."
        if any(firm.held_back for firm in firms)
        else "Unless your limits force the move, stay near the latest prices or test it first."
    )
    return gain_check(
        _ranges(boldest), _ranges(firms), "The best path may earn less than holding prices", advice
    )

"""Solve a campaign at today's prices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from app.engines.coupons.results import CouponsBlanket, CouponsHistoryValue, CouponsScenarioResult
from app.engines.coupons.settings import MIN_PRICE, PLACEHOLDER_COST, PLACEHOLDER_WHOLESALE
from app.vocabulary.schema import Check
from workers.jobs.contract import Outcome
from workers.jobs.coupons.solving.checks import doubts, optimality_check, placeholder_check, price_range_check
from workers.jobs.coupons.solving.market import Situation
from workers.jobs.coupons.solving.offers import (
    coupon_sizes,
    decision_rows,
    money,
    scenario_outcome,
)
from workers.jobs.coupons.solving.supply import recovered_margins, recovery_check
from workers.jobs.coupons.solving.valuation import ByHouseholds, BySegments, Valuation
from workers.jobs.gains import spans_zero
from workers.solvers.coupons.planning.campaign import Menu, best_blanket, plan
from workers.solvers.numerics.arrays import Bools, Floats
from workers.solvers.numerics.threads import Progress, within

_CAUTIOUS_SHARES = (0.6, 0.3, 0.1)
"""Of the redemption wanted: what is kept, in turn, while the range of the gain spans zero."""


@dataclass(frozen=True)
class _Firm:
    """Arrays are by brand; `own` marks the firm's."""

    name: str
    own: Bools
    wholesale: Floats
    costs: Floats
    checks: list[Check]

    @property
    def margins(self) -> Floats:
        return np.where(self.own, self.wholesale - self.costs, 0.0)


def run_campaign(situation: Situation, progress: Progress) -> Outcome:
    settings, audience, firm = situation.settings, situation.audience, _firm(situation)
    step = settings.step or _default_step(situation.prices[firm.own].mean(), settings.cap)
    menu = Menu.build(situation.prices, firm.margins, np.flatnonzero(firm.own), step, settings.cap)
    truth = audience.truth
    valuation: Valuation = (ByHouseholds if situation.by_households else BySegments)(
        situation, menu, progress
    )

    progress(0.1, "choosing coupons")
    known, ledger, baseline = valuation.knowing(settings.history_trips), valuation.truth, valuation.baseline
    budget = settings.budget
    assignment = plan(known, ledger, budget)
    boldest = appraisal = valuation.appraise(assignment.choice)
    wanted = float(ledger.spends(assignment.choice).sum())
    for share in _CAUTIOUS_SHARES if _is_cautious(situation) else ():
        if not spans_zero(appraisal.gain_range):
            break
        budget = share * wanted
        assignment = plan(known, ledger, budget)
        appraisal = valuation.appraise(assignment.choice)
    choice = assignment.choice
    gains, spends = ledger.gains(choice), ledger.spends(choice)
    coupons = np.zeros((len(choice), len(situation.brands)))
    coupons[np.arange(len(choice)), menu.brand[choice]] = menu.coupon[choice]

    result = CouponsScenarioResult(
        summary="",
        goal="campaign",
        brands=situation.brands_used(firm.wholesale, firm.costs, settings.assume_costs),
        category_share=settings.category_share,
        step=step,
        cap=menu.coupon.max() if settings.cap is None else settings.cap,
        households=truth.weight.sum(),
        households_with_coupon=truth.weight[choice > 0].sum(),
        coupon_sizes=coupon_sizes(situation, coupons),
        by_history=list(_by_history(situation, valuation, budget, gains.sum(), within(progress, 0.3, 0.9))),
        expected_redemption=spends.sum(),
        manufacturer=firm.name,
        profit=baseline + gains.sum(),
        profit_without_coupons=baseline,
        gain=gains.sum(),
        gain_range=appraisal.gain_range,
        held_back=appraisal is not boldest,
        horizon=valuation.horizon,
        redemption_by_existing_buyers=appraisal.existing_buyers,
        cannibalised_profit=appraisal.cannibalised,
        blanket=_blanket(situation, menu, valuation),
        exact=assignment.gap == 0,
        gap=assignment.gap,
        upper_bound=baseline + gains.sum() + assignment.gap,
        shadow_price=assignment.shadow_price,
    )
    result.summary = _summary(result, firm, gains.sum(), baseline)
    lowest_paid = np.where(coupons.any(axis=0), situation.prices - coupons.max(axis=0), np.inf)
    checks = [
        optimality_check(assignment.gap, gains.sum(), shortened=known is not ledger),
        *doubts(result, boldest.gain_range),
        *firm.checks,
        *price_range_check(situation, lowest_paid),
    ]
    decisions = decision_rows(
        situation, 1, menu.brand[choice], menu.coupon[choice], expected_redemption=spends, expected_gain=gains
    )
    return scenario_outcome(situation, result, checks, decisions, coupons)


def _firm(situation: Situation) -> _Firm:
    name, prices = str(situation.settings.manufacturer), situation.prices
    own = situation.owner == situation.owners.index(name)
    wholesale, costs, checks = situation.wholesale.copy(), situation.costs.copy(), []
    unknown = own & np.isnan(costs)
    if unknown.any() and situation.settings.assume_costs:
        wholesale = np.where(unknown & np.isnan(wholesale), PLACEHOLDER_WHOLESALE * prices, wholesale)
        costs = np.where(unknown, PLACEHOLDER_COST * prices, costs)
        checks.append(placeholder_check(situation, unknown))
    elif unknown.any():
        refusal = f"`unit_cost` is not given for {situation.named(unknown)}, and cannot be recovered"
        margins = recovered_margins(situation, refusal)
        wholesale = np.where(unknown & np.isnan(wholesale), prices - margins.retail, wholesale)
        costs = np.where(unknown, wholesale - margins.manufacturer, costs)
        checks.append(recovery_check(situation, unknown, costs, margins))
    warnings = []
    if (direct := own & np.isnan(wholesale)).any():
        wholesale = np.where(direct, prices, wholesale)
        warnings.append(
            f"The firm is taken to keep the whole shelf price of {situation.named(direct)}. If a retailer "
            "takes a margin, give `wholesale_price`, or the coupons will be too generous."
        )
    if losing := situation.named(own & (wholesale <= costs)):
        warnings.append(
            f"There is no margin on {losing}, and so no coupon. Check that all amounts share one unit."
        )
    if dear := situation.named(own & (wholesale > prices)):
        warnings.append(
            f"The wholesale price of {dear} is above the shelf price. Check that they share one unit."
        )
    if warnings:
        checks.append(Check(name="margins", status="warn", message=" ".join(warnings)))
    return _Firm(name, own, wholesale, costs, checks)


def _default_step(price: float, cap: float | None) -> float:
    """The least of 1, 2 and 5 times a power of ten that is a hundredth of the price, or a smaller cap."""
    power = math.floor(math.log10(price / 100))
    step = next(each for digit in (1, 2, 5, 10) if (each := float(f"{digit}e{power}")) >= price / 100)
    return min(step, max(cap, MIN_PRICE)) if cap else step


def _is_cautious(situation: Situation) -> bool:
    if situation.settings.cautious is not None:
        return situation.settings.cautious
    return situation.model.options is not None and situation.model.options.tastes != "segments"


def _blanket(situation: Situation, menu: Menu, valuation: Valuation) -> CouponsBlanket:
    option = best_blanket(valuation.truth, situation.settings.budget)
    gain, spend = valuation.truth.for_everyone()[:, option]
    return CouponsBlanket(
        brand=situation.brands[menu.brand[option]] if option else None,
        coupon=menu.coupon[option],
        profit=valuation.baseline + gain,
        expected_redemption=spend,
    )


def _by_history(
    situation: Situation, valuation: Valuation, budget: float | None, own_gain: float, progress: Progress
) -> Iterator[CouponsHistoryValue]:
    lengths, firm, baseline = (
        situation.audience.lengths(),
        str(situation.settings.manufacturer),
        valuation.baseline,
    )
    for done, trips in enumerate(lengths):
        progress(done / len(lengths), "valuing lengths of history")
        gain = own_gain
        if trips != situation.settings.history_trips:
            gain = valuation.truth.gains(plan(valuation.knowing(trips), valuation.truth, budget).choice).sum()
        yield CouponsHistoryValue(
            trips=trips, gain={firm: gain}, gain_share={firm: gain / baseline if baseline > 0 else None}
        )


def _summary(result: CouponsScenarioResult, firm: _Firm, gain: float, baseline: float) -> str:
    margins = ", ".join(
        f"{money(margin)} on {brand.name}{' (a placeholder)' if brand.cost_assumed else ''}"
        for brand, margin, own in zip(result.brands, firm.margins, firm.own, strict=True)
        if own
    )
    over = f", and on loyalty over {result.horizon} trips with the coupon on" if result.horizon else ""
    basis = f"This rests on margins of {margins}{over}."
    if not result.households_with_coupon:
        return f"{firm.name} should send no coupons: none within these limits adds to its profit. {basis}"
    blanket = "No blanket coupon pays within these limits."
    if result.blanket and result.blanket.brand:
        best = result.blanket
        blanket = (
            f"The best blanket coupon, {best.coupon:g} off {best.brand}, adds "
            f"{money(best.profit - baseline)}."
        )
    return (
        f"{firm.name} should send coupons to {result.households_with_coupon / result.households:.0%} of "
        f"households. They add {money(gain)} to a profit of {money(baseline)} per period, after an expected "
        f"redemption of {money(result.expected_redemption)}. {blanket} {basis}"
    )

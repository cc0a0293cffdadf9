"""Put a scenario's findings into words."""

import numpy as np

from app.engines.plans.scenario import PlansFirm, PlansSummary
from app.vocabulary.schema import Check
from app.vocabulary.wording import counted
from workers.jobs.checks import warn_unless
from workers.jobs.gains import gain_check
from workers.jobs.plans.solving.assessment import MONTH_DAYS, Assessment
from workers.jobs.plans.solving.firm import saving_range
from workers.solvers.plans.day import KAPPA, LARGEST_QUOTA, E
from workers.solvers.plans.planning.cycle_totals import PRICE, QUOTA

_CLOSE_BILL = 0.02
_ENOUGH_AGREEMENT = 0.9


def summary(plans: list[PlansSummary], firm: PlansFirm | None) -> str:
    top, everybody = max(plans, key=lambda plan: plan.customers), sum(plan.customers for plan in plans)
    text = f"The plan {top.name!r} ranks first for {top.customers:,} of {counted(everybody)}."
    if firm is None:
        return text
    text += (
        f" With {counted(firm.switching)} switching as recommended, customers' expected cost "
        f"{'falls' if firm.saving >= 0 else 'rises'} by {abs(firm.saving):,.2f} per cycle in all, and "
        f"revenue goes from {firm.today.revenue:,.2f} to {firm.proposed.revenue:,.2f}."
    )
    if band := firm.saving_range:
        text += f" The 90% range of the saving is {band.low:,.2f} to {band.high:,.2f}."
    if firm.held_back:
        text += f" A saving is too unsure to move {counted(firm.held_back)}."
    if firm.past_saving:
        text += f" On their own past cycles, they would have saved {firm.past_saving.mean:,.2f} per cycle."
    if firm.worse_off:
        text += f" The menu leaves {counted(firm.worse_off)} worse off than today."
    if firm.offers:
        gain = firm.with_offers.margin - firm.today.margin
        text += (
            f" Offers to {counted(firm.offers)} would add {gain:,.2f} of margin and leave nobody worse off."
        )
    return text


def scenario_checks(found: Assessment) -> list[Check]:
    makers = (_ranking, _gain, _past_cycles, _quota_range, _hard_cap, _current_plans, _cycle_length, _paths)
    return [check for make in makers if (check := make(found))]


def _ranking(found: Assessment) -> Check:
    if found.settings.rank_by == "expected_cost":
        return warn_unless(
            "ranking", True, "Plans are ranked by the bill plus the money value of usage given up."
        )
    if found.settings.rank_by == "expected_bill":
        message = (
            "Plans are ranked by the bill alone, which ignores usage given up and so flatters a hard cap."
        )
        return warn_unless("ranking", not np.isinf(found.terms[:, PRICE]).any(), message)
    message = (
        "Expected utility depends on an arbitrary split between reward and reference, and can prefer a plan "
        "that is worse in every term. Use `expected_cost` for decisions."
    )
    if indifferent := np.count_nonzero(found.eta <= 0):
        message += (
            " It ignores money where `eta` is not positive, so cost ranks the plans of "
            f"{counted(indifferent)}."
        )
    return warn_unless("ranking", False, message)


def _gain(found: Assessment) -> Check | None:
    if not (band := saving_range(found)):
        return None
    advice = (
        f"Only those with a {found.least_chance:.0%} chance of saving leave a plan that is still on the menu."
        if found.least_chance
        else "Set `min_saving_chance`, so that only those who are likely to save move."
    )
    total = {"all customers together": (band.low, band.high)}
    return gain_check(total, total, "The saving may be a loss", advice)


def _past_cycles(found: Assessment) -> Check | None:
    """Only for customers who ignore price: the others would not have used the same on another plan."""
    past = np.where(np.isfinite(found.scores.cost), found.options["past_bill"], np.inf)
    cheapest = past.min(axis=1)
    compared = (found.habits[:, E] == 0) & np.isfinite(cheapest)
    if found.method != "model" or not compared.any():
        return None
    agrees = (past[np.arange(len(past)), found.order[:, 0]] <= cheapest * (1 + _CLOSE_BILL))[compared]
    return warn_unless(
        "past_cycles",
        bool(agrees.mean() >= _ENOUGH_AGREEMENT),
        f"For {agrees.sum():,} of {counted(len(agrees))} with no price response, the recommended plan was "
        f"also within {_CLOSE_BILL:.0%} of the cheapest over their own past cycles."
        + ("" if agrees.all() else " For the others, compare `past_bill` across the options before acting."),
    )


def _quota_range(found: Assessment) -> Check:
    largest, offered = found.habits[:, LARGEST_QUOTA], found.terms[:, QUOTA].max()
    clamped = (found.habits[:, KAPPA] != 0) & (largest < offered)
    if not clamped.any():
        return warn_unless(
            "quota_range", True, "No figure rests on carrying `kappa` beyond the quotas that it came from."
        )
    beyond_all = bool(offered > largest.max())
    message = (
        f"For {counted(np.count_nonzero(clamped))}, the chance of a day without use treats any larger quota "
        "as the largest "
        f"{'in their data' if found.fitted else 'that `kappa` is trusted for (`largest_quota`)'}."
    )
    if beyond_all:
        message += (
            f" The menu goes beyond everybody's, {largest.max():,.6g}, so usage there is an extrapolation."
        )
    return warn_unless("quota_range", not beyond_all, message)


def _hard_cap(found: Assessment) -> Check | None:
    if not np.isinf(found.terms[:, PRICE]).any():
        return None
    unvalued = np.isinf(found.scores.cost)
    if not unvalued.any():
        return warn_unless(
            "hard_cap", True, "The usage that a hard cap takes away is counted in its expected cost."
        )
    message = (
        f"A hard cap has no expected cost for {counted(np.count_nonzero(unvalued.any(axis=1)))}, as nothing "
        "puts a money value on the usage that it takes away. By cost it comes last: read its `lost_usage`, "
        "or fit with `price_sensitivity`."
    )
    if stuck := np.count_nonzero(unvalued.all(axis=1)):
        message += (
            f" Every plan is such a cap for {counted(stuck)}, so by cost the one that loses least comes "
            "first."
        )
    return warn_unless("hard_cap", False, message)


def _current_plans(found: Assessment) -> Check | None:
    unknown = np.count_nonzero(~found.menus.known)
    if not found.fitted and found.menus.own_names.is_null().all():
        return None
    if not unknown:
        return warn_unless("current_plans", True, "Every customer's current plan and fee are known.")
    return warn_unless(
        "current_plans",
        False,
        f"The current plan or its fee is not known for {counted(unknown)}, who get no saving or offer and "
        "are left out of the firm's figures. Add `fee` to the panel, or name their plans in "
        "`current_plans`.",
    )


def _cycle_length(found: Assessment) -> Check | None:
    if not found.fitted or found.settings.cycle_days in MONTH_DAYS:
        return None
    return warn_unless(
        "cycle_length",
        False,
        f"The model was fitted on months, so a cycle of {counted(found.settings.cycle_days, 'day')} is an "
        "extrapolation. Past cycles are stretched to that length, and today's fees and quotas are not.",
    )


def _paths(found: Assessment) -> Check | None:
    asked = found.settings.simulation.customers
    if not asked or not (unknown := len(asked) - int(found.names.is_in(asked).sum())):
        return None
    return warn_unless(
        "paths", False, f"The model lacks {counted(unknown)} of `simulation.customers`. Check the ids."
    )

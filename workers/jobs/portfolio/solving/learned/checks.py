"""The checks on a learned plan."""

from math import inf

import numpy as np

from app.engines.portfolio.reasons import Why
from app.engines.portfolio.scenario import PortfolioScenarioResult
from app.vocabulary.schema import Check
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.portfolio.solving import channel_settings, checks
from workers.jobs.portfolio.solving.learned.outlook import Outlook
from workers.jobs.portfolio.solving.learned.setup import Setup
from workers.jobs.wording import amount, listed
from workers.solvers.portfolio.learned.planning.plan import Plan

_MANY_AT_THE_LIMIT = 0.1
"""Of the spend."""


def plan_checks(setup: Setup, plan: Plan, outlook: Outlook, result: PortfolioScenarioResult) -> list[Check]:
    return as_checks(
        {
            "convergence": _convergence(plan),
            "grid": checks.grid(result),
            "limits": checks.limits(_default_limits(setup, plan, outlook)),
            "gain": checks.gain(result),
            "caution": _caution(setup),
            "mass_held": _mass_held(result),
            "extrapolation": checks.extrapolation(_beyond_the_panel(setup, plan)),
            "budget": checks.budget(result),
            "total_budget": _total_budget(setup, plan, result),
            "do_not_contact": checks.strangers(len(setup.strangers)),
        }
    )


def _convergence(plan: Plan) -> Verdict:
    if plan.schedule.converged:
        return "pass", "The plan converged."
    return "fail", (
        f"Mass spend had not settled after {plan.schedule.steps:,} steps (last change: "
        f"{plan.schedule.change:.2g}). Narrow its limits, or use a `cost.power` of 1 or more."
    )


def _default_limits(setup: Setup, plan: Plan, outlook: Outlook) -> list[str]:
    """Those that bind and that the user did not choose."""
    binding = []
    for each, whys, amounts in zip(setup.direct, outlook.whys, plan.now.amounts, strict=True):
        capped, most = (whys == Why.MAX) & (amounts >= each.usual_limits[1]), each.usual_limits[1]
        if (
            each.terms.max is None
            and not len(each.channel.menu)
            and amounts @ capped > _MANY_AT_THE_LIMIT * amounts.sum()
        ):
            binding.append(
                f"{capped.sum():,} customers get the highest `{each.name}` seen, {amount(most)} (`max`)"
            )
    for place, (name, medium) in enumerate(zip(setup.stored.mass, plan.problem.media, strict=True)):
        own, spend = channel_settings.mass_terms(setup.settings, name), plan.schedule.mass[place, 0]
        for end, word, seen in (("min", "lowest", medium.past.min()), ("max", "highest", medium.past.max())):
            if getattr(own, end) is None and spend == seen > 0 and medium.least[0] < medium.most[0]:
                binding.append(f"`{name}` is at the {word} seen, {amount(spend)} (`{end}`)")
    return binding


def _beyond_the_panel(setup: Setup, plan: Plan) -> list[str]:
    ranges = setup.stored.model.support.ranges
    beyond = [
        f"`{each.name}` reaches {amount(amounts.max())}, against {amount(most)}"
        for each, amounts, most in zip(setup.direct, plan.now.amounts, ranges[:, 1], strict=True)
        if amounts.max() > most * (1 + 1e-6)
    ]
    for name, medium, spend in zip(
        setup.stored.mass, plan.problem.media, plan.schedule.mass[:, : setup.horizon], strict=True
    ):
        low, high = medium.past.min(), medium.past.max()
        if (farthest := spend[np.argmax(np.abs(spend - spend.clip(low, high)))]) < low or farthest > high:
            beyond.append(f"`{name}` is {amount(farthest)}, against {amount(low)} to {amount(high)}")
    return beyond


def _caution(setup: Setup) -> Verdict | None:
    if not setup.kept and setup.direct_cap == inf:
        return None
    return "warn", (
        f"The best estimate would spend much {'less' if setup.kept else 'more'} on direct effort, but the "
        "gain from that may be none, so the plan stays near current practice. Publish with `explore` to "
        "settle it."
    )


def _mass_held(result: PortfolioScenarioResult) -> Verdict | None:
    if not (held := [f"`{each.name}`" for each in result.channels if each.kind == "mass" and each.held]):
        return None
    return "warn", (
        f"Spend on {listed(held, 12)} stays at its usual level for the time of year, within any limits "
        "given, as the panel cannot show that a change would pay. Vary it more, or run a lift test."
    )


def _total_budget(setup: Setup, plan: Plan, result: PortfolioScenarioResult) -> Verdict | None:
    if (total := setup.settings.total_budget) is None or result.unspent is None:
        return None
    worth, periods = 1 + plan.schedule.total_price, f"{setup.horizon} periods"
    if result.unspent > max(0.005, 1e-4 * total):
        if setup.settings.leave_unspent:
            return (
                "pass",
                f"Of the total budget, {amount(result.unspent)} is left, as it would earn less than it "
                "costs.",
            )
        return "warn", (
            f"Of the total budget, {amount(result.unspent)} cannot be spent in {periods}: every channel is "
            "at a limit, is held as usual, or would cause no more sales. Limits that are not given come "
            "from the panel: raise a `max` or the `budget` to allow more."
        )
    if worth < 1:
        return "warn", (
            f"The total budget is spread over {periods}, but is more than pays: its last unit earns "
            f"{worth:.2f}. Set `leave_unspent` to keep what would lose money."
        )
    return (
        "pass",
        f"The total budget is spread over {periods}. One more unit would earn {worth - 1:.3g} beyond its "
        "cost.",
    )

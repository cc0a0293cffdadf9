"""The checks on a scenario under the paper's dynamics."""

from collections.abc import Iterator

import numpy as np

from app.engines.portfolio.scenario import PortfolioScenarioResult
from app.vocabulary.schema import Check
from workers.jobs.checks import Verdict, as_checks
from workers.jobs.portfolio.solving import checks
from workers.jobs.portfolio.solving.paper.setup import Setup
from workers.jobs.wording import amount
from workers.solvers.numerics.arrays import Floats


def scenario_checks(
    setup: Setup, result: PortfolioScenarioResult, efforts: Floats, curve_converged: bool
) -> list[Check]:
    warnings = {
        "mass_held": setup.holds_mass
        and f"Mass spend is held at {amount(result.mass or 0)}, its recent level within any limits given, "
        "because its effect is not distinguishable from zero. Vary it more, or run a lift test.",
        "budget_curve": not curve_converged
        and "Some points of the budget curve did not converge. Raise `max_iterations` before relying on it.",
        "price_timing": setup.problem.sets_price
        and not setup.problem.price.paid_on_next
        and "With `paid_on` set to `current`, a plan profits by charging a high price on sales that a low "
        "one attracted. Use `next` unless customers really commit before they see the price.",
        "total_budget": result.unspent is not None
        and "The paper's dynamics have no season, so the total budget is an equal cap on each period, and "
        f"{amount(result.unspent)} of it is left. The learned dynamics move money between periods.",
    }
    return as_checks(
        {
            "convergence": _convergence(setup, result),
            "grid": checks.grid(result),
            "limits": checks.limits(_default_limits(setup, result, efforts)),
            "gain": checks.gain(result),
            "extrapolation": checks.extrapolation(list(_beyond_the_panel(setup, result, efforts.max()))),
            "budget": checks.budget(result),
            "do_not_contact": checks.strangers(len(setup.strangers)),
            **{name: ("warn", message) for name, message in warnings.items() if isinstance(message, str)},
        }
    )


def _convergence(setup: Setup, result: PortfolioScenarioResult) -> Verdict:
    rounds = f"{result.iterations} round{'s' * (result.iterations > 1)}"
    if not result.converged:
        return "fail", (
            f"The solver had not converged after {rounds} (last change: {result.criterion_1:.2g}). "
            "Raise `max_iterations`, use `policy_iteration`, or narrow the limits."
        )
    if result.criterion_1 >= setup.settings.tolerance:
        return "pass", (
            f"The plan settled in {rounds}, apart from choices that are almost equally good and still change "
            f"(by {result.criterion_1:.2g} at most). Either serves."
        )
    return "pass", f"The policies converged in {rounds}."


def _default_limits(setup: Setup, result: PortfolioScenarioResult, efforts: Floats) -> list[str]:
    """Those that bind and that the user did not choose."""
    limits, settings, facts, binding = result.limits, setup.settings, setup.model.facts, []
    if facts.effort_range and settings.effort.max is None and settings.effort.menu is None:
        own = {limit.segment for limit in settings.effort.segments if limit.max is not None}
        by_default = np.array([name not in own for name in setup.segments])[setup.group]
        if held := int(np.sum(by_default & ~setup.not_contacted & (efforts >= limits.effort_max))):
            binding.append(
                f"{held:,} customers get the highest effort seen, {amount(limits.effort_max)} (`effort.max`)"
            )
    if (
        facts.mass_range
        and limits.mass in ("min", "max")
        and getattr(settings.mass, limits.mass) is None
        and result.mass
    ):
        end = "lowest" if limits.mass == "min" else "highest"
        binding.append(f"mass spend is at the {end} seen, {amount(result.mass)} (`mass.{limits.mass}`)")
    return binding


def _beyond_the_panel(setup: Setup, result: PortfolioScenarioResult, largest_effort: float) -> Iterator[str]:
    facts = setup.model.facts
    if facts.effort_range and largest_effort > facts.effort_range.max:
        yield f"effort reaches {amount(largest_effort)}, against {amount(facts.effort_range.max)}"
    for name, level, seen in (
        ("mass spend", result.mass, facts.mass_range),
        ("price", result.price, facts.price_range),
    ):
        if level is not None and seen and not seen.min <= level <= seen.max:
            yield f"{name} is {amount(level)}, against {amount(seen.min)} to {amount(seen.max)}"

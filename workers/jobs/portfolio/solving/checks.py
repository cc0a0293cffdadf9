"""The checks on a portfolio scenario, and its summary."""

from collections.abc import Iterator

import numpy as np

from app.engines.portfolio.scenario import PortfolioBaseline, PortfolioScenarioResult
from app.schema import Check
from app.wording import counted
from workers.jobs.checks import Status
from workers.jobs.portfolio.solving.setup import Setup
from workers.jobs.wording import amount
from workers.solvers.numerics.arrays import Floats

_VALUE_CHANGE, _CONTROL_CHANGE = 0.002, 0.02
_LARGE_GAP = 0.05
_BASELINES = {"current_practice": "current practice", "no_spend": "spending nothing"}


def _check(name: str, status: Status, message: str) -> Check:
    return Check(name=name, status=status, message=message)


def scenario_checks(
    setup: Setup, result: PortfolioScenarioResult, efforts: Floats, curve_converged: bool
) -> list[Check]:
    checks = [_convergence(setup, result), _grid(result), _limits(setup, result, efforts), _gain(result)]
    if setup.holds_mass:
        message = (
            f"Mass spend is held at {amount(result.mass or 0)}, its recent level within any limits given, "
            "because its effect is not distinguishable from zero. Vary it more, or run a lift test."
        )
        checks.append(_check("mass_held", "warn", message))
    if beyond := list(_beyond_the_panel(setup, result, efforts.max())):
        message = (
            f"The plan goes beyond what the panel has seen: {'; '.join(beyond)}. "
            "The response there is assumed, so test it first."
        )
        checks.append(_check("extrapolation", "warn", message))
    if result.budget:
        checks.append(_budget(result))
    if not curve_converged:
        message = (
            "Some points of the budget curve did not converge. Raise `max_iterations` before relying on it."
        )
        checks.append(_check("budget_curve", "warn", message))
    if unknown := len(setup.strangers):
        message = (
            f"The model does not know {unknown:,} of the ids in `do_not_contact`. They get no effort, but "
            "check that they are written as in the panel."
        )
        checks.append(_check("do_not_contact", "warn", message))
    if setup.problem.sets_price and not setup.problem.price.paid_on_next:
        message = (
            "With `paid_on` set to `current`, a plan profits by charging a high price on sales that a low "
            "one attracted. Use `next` unless customers really commit before they see the price."
        )
        checks.append(_check("price_timing", "warn", message))
    return checks


def _convergence(setup: Setup, result: PortfolioScenarioResult) -> Check:
    rounds = f"{result.iterations} round{'s' * (result.iterations > 1)}"
    if not result.converged:
        message = (
            f"The solver had not converged after {rounds} (last change: {result.criterion_1:.2g}). "
            "Raise `max_iterations`, use `policy_iteration`, or narrow the limits."
        )
        return _check("convergence", "fail", message)
    if result.criterion_1 >= setup.settings.tolerance:
        message = (
            f"The plan settled in {rounds}, apart from choices that are almost equally good and still change "
            f"(by {result.criterion_1:.2g} at most). Either serves."
        )
        return _check("convergence", "pass", message)
    return _check("convergence", "pass", f"The policies converged in {rounds}.")


def _grid(result: PortfolioScenarioResult) -> Check:
    change = result.refinement
    control = max(change.effort, change.mass, change.price)
    message = (
        f"A grid twice as fine changes the value by {change.value:.3%} and the decisions by {control:.2%}."
    )
    if change.value > _VALUE_CHANGE or control > _CONTROL_CHANGE:
        return _check(
            "grid", "warn", f"{message} Raise `grid.states` and `grid.knots`, or narrow the limits."
        )
    return _check("grid", "pass", message)


def _limits(setup: Setup, result: PortfolioScenarioResult, efforts: Floats) -> Check:
    """Warns only of limits that the user did not choose."""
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
    if not binding:
        return _check("limits", "pass", "No limit that was taken from the panel binds.")
    message = (
        f"The panel's range limits the plan: {'; '.join(binding)}. The model would go further, but the data "
        "cannot say what happens there. Set the limit yourself to allow it."
    )
    return _check("limits", "warn", message)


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


def _budget(result: PortfolioScenarioResult) -> Check:
    assert result.budget is not None
    if not result.shadow_price:
        return _check(
            "budget", "pass", f"The budget does not bind: {amount(result.budget.unspent)} is left unspent."
        )
    message = f"The budget binds: one more unit would earn {result.shadow_price:.3g} beyond its cost."
    if (gap := result.budget.optimality_gap) is not None and gap > _LARGE_GAP:
        message += f" A better plan might be worth up to {gap:.1%} more: see `budget.upper_bound`."
        return _check("budget", "warn", message)
    return _check("budget", "pass", message)


def _gain_in_words(baseline: PortfolioBaseline) -> str:
    gain = baseline.gain_with_uncertainty or baseline.gain
    low, high = amount(gain.low), amount(gain.high)
    interval = "" if low == high else f" (95% interval {low} to {high})"
    return (
        f"The model estimates a gain of {amount(gain.estimate)} over {_BASELINES[baseline.name]}{interval}."
    )


def _gain(result: PortfolioScenarioResult) -> Check:
    baseline = result.evidence.baselines[0]
    gain, message = baseline.gain_with_uncertainty or baseline.gain, _gain_in_words(baseline)
    rounding = 1e-9 * abs(result.total_value)
    if gain.high < -rounding:
        return _check(
            "gain", "warn", f"{message} That is a loss: the limits or the budget rule out doing as well."
        )
    if gain.low < -rounding:
        return _check(
            "gain", "warn", f"{message} It may be no gain at all: publish with a control group to measure it."
        )
    return _check("gain", "pass", message)


def summarise(setup: Setup, result: PortfolioScenarioResult) -> str:
    actions = [
        f"put {amount(result.total_effort)} of direct effort on {result.customers_contacted:,} of "
        f"{counted(result.customers)}"
    ]
    if result.mass is not None:
        actions.append(f"{'hold' if setup.holds_mass else 'set'} mass spend at {amount(result.mass)}")
    if result.price is not None:
        actions.append(f"set the price at {amount(result.price)}")
    plan = " and ".join(filter(None, [", ".join(actions[:-1]), actions[-1]]))
    return (
        f"In the coming period, {plan}. The portfolio is then worth {amount(result.total_value)}. "
        f"{_gain_in_words(result.evidence.baselines[0])}"
    )

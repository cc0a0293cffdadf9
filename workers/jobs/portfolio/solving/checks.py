"""The checks and the summary that a scenario has under either dynamics."""

from app.engines.portfolio.channels import PortfolioInterval
from app.engines.portfolio.scenario import PortfolioScenarioResult
from app.vocabulary.wording import counted
from workers.jobs.checks import Verdict
from workers.jobs.wording import amount

_VALUE_CHANGE, _CONTROL_CHANGE = 0.002, 0.02
_LARGE_GAP = 0.05


def grid(result: PortfolioScenarioResult) -> Verdict:
    change = result.refinement
    control = max(change.effort, change.mass, change.price)
    message = (
        f"A grid twice as fine changes the value by {change.value:.3%} and the decisions by {control:.2%}."
    )
    if change.value > _VALUE_CHANGE or control > _CONTROL_CHANGE:
        remedy = "Raise `grid.states` and `grid.knots`, or narrow" if result.dynamics == "paper" else "Narrow"
        return "warn", f"{message} {remedy} the limits."
    return "pass", message


def limits(binding: list[str]) -> Verdict:
    if not binding:
        return "pass", "No limit that was taken from the panel binds."
    return "warn", (
        f"The panel's range limits the plan: {'; '.join(binding)}. The model would go further, but the data "
        "cannot say what happens there. Set the limit yourself to allow it."
    )


def extrapolation(beyond: list[str]) -> Verdict | None:
    if not beyond:
        return None
    return "warn", (
        f"The plan goes beyond what the panel has seen: {'; '.join(beyond)}. "
        "The response there is assumed, so test it first."
    )


def strangers(unknown: int) -> Verdict | None:
    if not unknown:
        return None
    return "warn", (
        f"The model does not know {unknown:,} of the ids in `do_not_contact`. They get no effort, but "
        "check that they are written as in the panel."
    )


def budget(result: PortfolioScenarioResult) -> Verdict | None:
    if result.budget is None:
        return None
    if result.shadow_price <= 0:
        return "pass", f"The budget does not bind: {amount(result.budget.unspent)} is left unspent."
    message = f"The budget binds: one more unit would earn {result.shadow_price:.3g} beyond its cost."
    if (gap := result.budget.optimality_gap) is not None and gap > _LARGE_GAP:
        return (
            "warn",
            f"{message} A better plan might be worth up to {gap:.1%} more: see `budget.upper_bound`.",
        )
    return "pass", message


def _headline(result: PortfolioScenarioResult) -> tuple[PortfolioInterval, str]:
    baseline, coming = result.evidence.baselines[0], result.evidence.coming_period
    figure = coming or baseline.gain_with_uncertainty or baseline.gain
    low, high = amount(figure.low), amount(figure.high)
    interval = "" if low == high else f" (95% interval {low} to {high})"
    if coming:
        over = "over current practice from the coming period's decisions"
    else:
        over = "over current practice" if baseline.name == "current_practice" else "over spending nothing"
    return figure, f"The model estimates a gain of {amount(figure.estimate)} {over}{interval}."


def gain(result: PortfolioScenarioResult) -> Verdict | None:
    if result.is_forecast:
        return None
    figure, message = _headline(result)
    rounding = 1e-9 * abs(result.total_value)
    if figure.high < -rounding:
        return "warn", f"{message} That is a loss: the limits or the budget rule out doing as well."
    if figure.low < -rounding:
        return "warn", f"{message} It may be no gain at all: publish with a control group to measure it."
    return "pass", message


def summarise(result: PortfolioScenarioResult) -> str:
    if result.is_forecast:
        sales = result.paths.sales.mean
        return (
            f"With no spend in the panel there is nothing to plan yet. Its {counted(result.customers)} are "
            f"worth {amount(result.total_value)}, and sales should be {amount(sales[0])} in the coming "
            "period. The model's table `forecast` has each customer's. To learn what a contact returns, "
            "give one to a random half of them, record its cost, and fit again."
        )
    actions = [
        f"put {amount(result.total_effort)} of direct effort on {result.customers_contacted:,} of "
        f"{counted(result.customers)}"
    ]
    if result.mass is not None:
        actions.append(
            f"{'hold' if result.limits.mass == 'held' else 'set'} mass spend at {amount(result.mass)}"
        )
    if result.price is not None:
        actions.append(f"set the price at {amount(result.price)}")
    plan = " and ".join(filter(None, [", ".join(actions[:-1]), actions[-1]]))
    usual = [each.usual_spend for each in result.channels if each.usual_spend is not None]
    cost = (
        f" That costs {amount(result.spend)}, against {amount(sum(usual))} under current practice."
        if usual
        else ""
    )
    return (
        f"In the coming period, {plan}.{cost} {_headline(result)[1]} "
        f"The portfolio is then worth {amount(result.total_value)}."
    )

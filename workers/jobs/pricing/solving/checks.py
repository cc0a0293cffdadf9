"""Verdicts on a price plan."""

import numpy as np

from app.engines.pricing.bounds import FORECASTERS
from app.engines.pricing.scenario import (
    PricingBreach,
    PricingFirmPlan,
    PricingScenarioResult,
    PricingServicePlan,
)
from app.engines.pricing.settings import PricingSettings
from app.vocabulary.schema import Check
from workers.jobs.checks import check
from workers.jobs.contract import Model
from workers.jobs.pricing.fitting.checks import elasticity_backtest, stability_check
from workers.jobs.pricing.solving import blind_spots, caution
from workers.jobs.pricing.solving.markets import Brief
from workers.jobs.pricing.wording import listed, named, sign_check
from workers.jobs.wording import amount

AT_LIMIT = 1e-4
"""A price within this share of its range from a limit sits on it."""
MANY_AT_LIMIT = 0.25
END_SWING = 0.8
CLOSING_PERIODS = 3
LIKELY = 0.1

Paths = list[tuple[str, PricingServicePlan]]


def scenario_checks(
    model: Model,
    settings: PricingSettings,
    asked: Brief,
    result: PricingScenarioResult,
    chances: dict[str, float],
    boldest: list[PricingFirmPlan],
) -> list[Check]:
    """`chances` is, for each dynamic firm, the share of draws in which demand is well beyond a limit.

    `boldest` are the plans before any was held back.
    """
    fitted, equation = model.parameters is None, asked.equation
    paths = _paths(result.firms)
    found = [
        _backtest(model, asked, settings.horizon) if fitted else None,
        blind_spots.horizon_backtest(model, equation, settings.horizon) if fitted else None,
        blind_spots.price_level(model, asked, result) if paths and equation != "elasticity" else None,
        blind_spots.unit_cost(asked),
        blind_spots.covariates(model, asked) if equation == "elasticity" else None,
        caution.doubts(result.firms, boldest) if result.feasible else None,
        stability_check(asked.series) if fitted and equation == "log" else None,
        _feasibility(result),
        _convergence(settings, result) if result.feasible and paths else None,
        _bound(result) if result.feasible and paths else None,
        _limits(free) if (free := _paths([firm for firm in result.firms if not firm.held_back])) else None,
        _horizon(paths, max(CLOSING_PERIODS, model.result.reference_window), equation != "additive")
        if paths and not (equation == "elasticity" and settings.after_effects)
        else None,
        sign_check([one for one in asked.series if one.equations[equation].doubtful(settings.horizon)]),
        _extrapolation(asked, result) if fitted else None,
        _risk(chances) if result.feasible and any(firm.revenue_range for firm in result.firms) else None,
        _random(result) if paths else None,
    ]
    return [one for one in found if one]


def _paths(firms: list[PricingFirmPlan]) -> Paths:
    dynamic = [firm for firm in firms if firm.strategy == "dynamic"]
    return [(f"{service.name} of {firm.name}", service) for firm in dynamic for service in firm.services]


def _backtest(model: Model, asked: Brief, horizon: int) -> Check:
    if asked.equation == "elasticity":
        return elasticity_backtest(model.data["wapes"], horizon)
    name, verdict = FORECASTERS[asked.equation], model.result.backtest.verdicts[asked.equation]
    if verdict == "lost":
        other = "log" if asked.equation == "additive" else "additive"
        won = model.result.backtest.verdicts[other] == "won"
        remedy = (
            f"Plan with {FORECASTERS[other]}, which won, by fitting with `method` `auto`."
            if won
            else "See the model's checks."
        )
        return check(
            "backtest",
            "fail",
            f"The plan rests on {name}, which lost its backtest to a simple forecast. {remedy}",
        )
    if verdict == "untested":
        return check("backtest", "warn", f"{name} could not be backtested. Treat the plan as a trial.")
    if weak := [one for one in asked.series if one.verdicts[asked.equation] != "won"]:
        return check(
            "backtest",
            "warn",
            f"{name} won its backtest overall, but not for {named(weak)}. Trust those prices less.",
        )
    return check("backtest", "pass", f"{name} won its backtest for every planned series.")


def _broken(breach: PricingBreach) -> str:
    what = f"passes the capacity of {breach.resource}" if breach.resource else "falls below zero"
    return (
        f"demand for {listed(breach.services)} of {breach.firm} {what} from period {breach.period}, "
        f"by up to {amount(breach.amount)} units"
    )


def _feasibility(result: PricingScenarioResult) -> Check:
    if not result.diagnosis:
        return check("feasibility", "pass", "Expected demand stays above zero and within every capacity.")
    broken = _broken(result.diagnosis[0])
    if result.feasible:
        message = f"At its static or random prices, {broken}. Do not rely on that firm's revenue."
        return check("feasibility", "warn", message)
    return check(
        "feasibility",
        "fail",
        f"No prices were found that keep every limit: at best, {broken}. Widen that firm's price range or "
        "capacity, narrow its rivals' ranges, or shorten the `horizon`.",
    )


def _convergence(settings: PricingSettings, result: PricingScenarioResult) -> Check:
    if result.converged:
        return check("convergence", "pass", "No dynamic firm was found a better reply to the others' prices.")
    firm = max(
        (one for one in result.firms if one.strategy == "dynamic"), key=lambda one: one.best_response_gap or 0
    )
    gain = f"{firm.name} could gain {amount(firm.best_response_gap or 0)} by changing its prices"
    if settings.method == "annealing":
        return check("convergence", "warn", f"Annealing stopped short: {gain}, which `best_response` finds.")
    remedy = "Use `best_response`, or raise" if settings.method == "fixed_point" else "Raise"
    return check(
        "convergence",
        "fail",
        f"The search had not settled after round {result.iterations:,}: so far, {gain}. {remedy} "
        "`time_limit` and `max_iterations`. If that does not help there may be no equilibrium: plan "
        "against `static` rivals.",
    )


def _bound(result: PricingScenarioResult) -> Check:
    unproved = [
        f"{firm.name} (at most {amount(firm.upper_bound - firm.revenue)} more)"
        for firm in result.firms
        if firm.strategy == "dynamic" and not firm.certified and firm.upper_bound is not None
    ]
    if not unproved:
        return check(
            "upper_bound", "pass", "Each dynamic firm's best reply is proved to be the best possible."
        )
    remedy = (
        "The bound on demand in logs is loose over long horizons; narrower price limits tighten it."
        if result.equation != "additive"
        else "A longer `time_limit` narrows this."
    )
    return check("upper_bound", "warn", f"A better path is not ruled out for {listed(unproved)}. {remedy}")


def _limits(paths: Paths) -> Check:
    pinned = []
    for name, path in paths:
        prices, width = np.array(path.prices), path.price_max - path.price_min
        count = np.count_nonzero(
            np.minimum(prices - path.price_min, path.price_max - prices) < AT_LIMIT * width
        )
        if width and count >= MANY_AT_LIMIT * len(prices):
            pinned.append(f"{name} ({count} of {len(prices)} periods)")
    if not pinned:
        return check("price_limits", "pass", "Most prices lie inside their limits.")
    return check(
        "price_limits",
        "warn",
        f"Prices sit on their limits for {listed(pinned)}, so the limits decide them more than the data "
        "does. Check the limits and `unit_cost`, and set `max_price_change` if prices swing between them.",
    )


def _horizon(paths: Paths, closing: int, logarithmic: bool) -> Check:
    """Set the last period against the stretch that ends `closing` periods before it."""
    harvested, dumped = [], []
    for name, path in paths:
        prices, demand = np.array(path.prices), np.array(path.demand)
        end = max(1, len(prices) - closing)
        before = slice(max(0, end - 2 * closing), end)
        if (
            prices[-1] > prices[before].mean()
            and demand[-1] < END_SWING * demand[before].mean()
            and not logarithmic
        ):
            harvested.append(
                f"{name} (demand falls from {amount(demand[before].mean())} to {amount(demand[-1])})"
            )
        elif (
            logarithmic
            and prices[-1] < prices[before].min()
            and END_SWING * demand[-1] > demand[before].max()
        ):
            dumped.append(name)
    if harvested:
        message = (
            f"The plan cashes out at the end for {listed(harvested)}: it raises prices because later demand "
            "is worth too little to it. Set `terminal_value`, or plan further ahead and use only the early "
            "periods."
        )
        return check("horizon", "warn", message)
    if dumped:
        message = (
            f"The plan cashes out at the end for {listed(dumped)}: it cuts prices once the harm to the "
            "reference price falls beyond the horizon. Plan further ahead and use only the early periods."
        )
        return check("horizon", "warn", message)
    return check("horizon", "pass", "The plan does not cash out in its last periods.")


def _extrapolation(asked: Brief, result: PricingScenarioResult) -> Check:
    services = [service for firm in result.firms for service in firm.services]
    outside = [
        series
        for series, path in zip(asked.series, services, strict=True)
        if min(path.prices) < 0.99 * series.price_range[0] or max(path.prices) > 1.01 * series.price_range[1]
    ]
    if outside:
        message = f"Prices for {named(outside)} go beyond any in the history. Test them first."
        return check("extrapolation", "warn", message)
    return check("extrapolation", "pass", "Prices stay within the range that the history covers.")


def _risk(chances: dict[str, float]) -> Check:
    if risky := [f"{firm} ({chance:.0%} of draws)" for firm, chance in chances.items() if chance > LIKELY]:
        message = (
            f"Demand may well pass a capacity or reach zero for {listed(risky)}. The range of revenue "
            "counts those units all the same. Plan with a smaller capacity, and refit as sales come in."
        )
        return check("demand_risk", "warn", message)
    return check("demand_risk", "pass", "Demand is unlikely to go far beyond its limits.")


def _random(result: PricingScenarioResult) -> Check | None:
    if not (firms := [firm.name for firm in result.firms if firm.strategy == "random"]):
        return None
    return check(
        "random_rivals",
        "warn",
        f"The plan replies to one draw of the prices of {listed(firms)}, as if it were known; "
        "`revenue_range` shows what it earns against other draws. If those prices cannot be foreseen, plan "
        "against `static`, their mean.",
    )

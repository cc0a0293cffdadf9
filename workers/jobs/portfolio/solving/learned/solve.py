"""Solve a scenario under the learned dynamics."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.engines.portfolio.scenario import PortfolioBudgetPoint, PortfolioBudgetUse, PortfolioScenarioResult
from app.engines.portfolio.settings import PortfolioSettings
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.portfolio.fitting.learned import stored
from workers.jobs.portfolio.solving import checks
from workers.jobs.portfolio.solving.learned import evidence, records, results
from workers.jobs.portfolio.solving.learned.checks import plan_checks
from workers.jobs.portfolio.solving.learned.outlook import outlook
from workers.jobs.portfolio.solving.learned.setup import Setup, prepare
from workers.jobs.portfolio.solving.paths import paths_of
from workers.solvers.numerics.intervals import Z95
from workers.solvers.portfolio.learned.planning.plan import Plan, solve

_NEAR = 0.25
"""Of the usual direct spend: a change that is allowed even where its gain is in doubt."""


def solve_learned(model: Model, settings: PortfolioSettings, context: JobContext) -> Outcome:
    context.progress(0, "loading the model")
    setup = prepare(stored.load(model), settings)
    context.progress(0.1, "solving every customer (the first run compiles the solver)")
    plan = solve(setup.problem(settings.budget))
    if cautious := _nearer_practice(setup, plan):
        context.progress(0.3, "keeping near current practice")
        setup, plan = cautious, solve(cautious.problem(settings.budget))
    context.progress(0.5, "valuing every customer")
    seen, problem = outlook(setup, plan), plan.problem
    mass_costs = problem.mass_costs(plan.schedule.mass).sum(axis=0)
    total_value = float(seen.values.sum() - problem.folded(problem.discounts) @ mass_costs)
    context.progress(0.75, "writing the report")
    mass = float(plan.schedule.mass[:, 0].sum()) if problem.media else None
    functions, costs = records.segment_functions(setup, plan, seen), results.costs(plan)
    paths, paths_table = paths_of(results.path_bands(setup, plan), has_mass=mass is not None, has_price=False)
    result = PortfolioScenarioResult(
        summary="",
        dynamics="learned",
        channels=results.channels(setup, plan),
        calendar=results.calendar(setup, plan),
        unspent=None
        if settings.total_budget is None
        else max(settings.total_budget - costs[: setup.horizon].sum(), 0),
        shifts=results.shifts(setup, plan),
        total_value=total_value,
        mass=mass,
        price=None,
        total_effort=plan.now.amounts.sum(),
        spend=costs[0].sum(),
        shadow_price=_shadow_price(plan),
        customers=len(setup.states),
        customers_contacted=int(plan.now.amounts.any(axis=0).sum()),
        converged=plan.schedule.converged,
        iterations=plan.schedule.steps,
        criterion_1=plan.schedule.change,
        criterion_2=seen.mismatch,
        refinement=results.refinement(plan, total_value),
        limits=results.limit_use(setup, plan, seen),
        budget=_budget_use(settings, plan, total_value),
        budget_curve=_budget_curve(setup, plan, total_value, context),
        evidence=evidence.evidence(setup, plan, total_value),
        segments=results.segment_plans(setup, plan, seen, functions),
        mean_functions=results.mean_functions(setup, seen, total_value, mass),
        paths=paths,
    )
    result.summary = checks.summarise(result)
    ids, efforts = setup.stored.customers["customer"], seen.efforts.sum(axis=0)
    tables = {
        "decisions": records.decisions_table(setup, plan, seen, mass),
        "customer_functions": records.functions_table(
            ids, seen.states, efforts, seen.values + seen.more_value
        ),
        "segment_functions": functions.table(setup),
        "mean_functions": pl.DataFrame(result.mean_functions.model_dump(exclude_none=True)),
        "paths": paths_table,
    }
    return Outcome(
        result,
        plan_checks(setup, plan, seen, result),
        tables=tables,
        serving=records.serving(setup, plan, result, functions),
        policies=records.policies(setup, plan, seen),
    )


def _nearer_practice(setup: Setup, plan: Plan) -> Setup | None:
    """Where the gain may be none, direct spend goes only part of the way: further, the likelier the gain."""
    usual = setup.usual_direct
    change = float(plan.direct_costs[0].sum()) - usual
    if setup.settings.total_budget is not None or abs(change) <= _NEAR * usual:
        return None
    gains = evidence.direct_gain(setup, plan, evidence.sales_change(plan, plan.index))
    if not gains.std() or not 0 < (sureness := gains.mean() / gains.std() / Z95) < 1:
        return None
    allowed = max(_NEAR * usual, sureness**2 * abs(change))
    return (
        replace(setup, direct_cap=usual + allowed) if change > 0 else replace(setup, kept=1 - allowed / usual)
    )


def _shadow_price(plan: Plan) -> float:
    """Direct effort's own price is exact. Where it has no say, the aggregate's stands."""
    problem, aggregate = plan.problem, float(plan.schedule.prices[0])
    alone_in_budget = not problem.media and problem.purse.total == np.inf
    has_a_say = problem.direct_cap == np.inf and (aggregate == 1 or alone_in_budget)
    return (plan.now.price if has_a_say else aggregate) - 1


def _budget_use(settings: PortfolioSettings, plan: Plan, total_value: float) -> PortfolioBudgetUse | None:
    if settings.budget is None:
        return None
    unspent, price = max(settings.budget - results.costs(plan)[0].sum(), 0), max(_shadow_price(plan), 0)
    slack = price * unspent / (1 - settings.discount)
    bound = total_value + slack
    return PortfolioBudgetUse(
        unspent=unspent,
        clearing_price=price,
        upper_bound=bound,
        optimality_gap=slack / abs(bound) if bound else 0.0,
    )


def _budget_curve(
    setup: Setup, plan: Plan, total_value: float, context: JobContext
) -> list[PortfolioBudgetPoint]:
    own, points = evidence.long_run(plan, plan.course, plan.schedule.mass).mean(), []
    for budget in sorted(set(setup.settings.budget_curve)):
        context.progress(0.8, "tracing the budget curve")
        other = solve(setup.problem(budget), everyone=False)
        value = total_value + evidence.long_run(other, other.course, other.schedule.mass).mean() - own
        spend = results.costs(other)[0].sum()
        points.append(
            PortfolioBudgetPoint(
                budget=budget, total_value=value, shadow_price=_shadow_price(other), spend=spend
            )
        )
    return points

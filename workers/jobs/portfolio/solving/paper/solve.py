"""Solve a scenario under the paper's dynamics."""

from dataclasses import replace

import polars as pl

from app.engines.portfolio.scenario import (
    PortfolioBudgetPoint,
    PortfolioRefinement,
    PortfolioScenarioResult,
)
from app.engines.portfolio.settings import PortfolioSettings
from workers.jobs.contract import JobContext, Model, Outcome
from workers.jobs.portfolio.offloaded import CUSTOMERS_PART, map_beside
from workers.jobs.portfolio.solving import checks
from workers.jobs.portfolio.solving.paper import records, results
from workers.jobs.portfolio.solving.paper.appraisal import Appraisal, appraise
from workers.jobs.portfolio.solving.paper.checks import scenario_checks
from workers.jobs.portfolio.solving.paper.setup import Setup
from workers.jobs.portfolio.solving.paper.two_controls import setup_for
from workers.jobs.portfolio.solving.paths import paths_of
from workers.solvers.numerics.threads import together, within
from workers.solvers.portfolio.paper.planning.decisions import (
    Decisions,
    Opening,
    decide_all,
    decide_for_others,
    linear_parts,
    open_period,
    part_inputs,
)
from workers.solvers.portfolio.paper.planning.decomposition import decompose
from workers.solvers.portfolio.paper.planning.linear import is_linear
from workers.solvers.portfolio.paper.planning.sampling import sample
from workers.solvers.portfolio.paper.valuation import reports

_SEGMENT_POINTS = 33
_CUSTOMER_POINTS, _FEWER_POINTS, _MANY_CUSTOMERS = 17, 5, 50_000


def solve_paper(model: Model, settings: PortfolioSettings, context: JobContext) -> Outcome:
    context.progress(0, "loading the model")
    setup = setup_for(model, settings)
    problem = setup.problem
    total_state = problem.total(problem.people["state"])
    sampled, rows = sample(problem, setup.group, settings.simulation.customers)
    context.progress(0.01, "starting the solver (its first run compiles it)")
    plan = decompose(sampled, within(context.progress, 0.02, 0.25))
    opening = open_period(plan, total_state)

    def appraised() -> Appraisal:
        appraisal = appraise(setup, plan, rows, opening, within(context.progress, 0.25, 0.5))
        context.progress(0.5, "solving every customer")
        return appraisal

    points = _CUSTOMER_POINTS if len(problem.people) <= _MANY_CUSTOMERS else _FEWER_POINTS
    if is_linear(problem):
        # Sending these to another worker would take longer than solving them.
        appraisal, parts = together(appraised, lambda: linear_parts(problem, plan, opening, points))
    else:
        inputs = part_inputs(problem, plan, opening, points)
        parts, appraisal = map_beside(context, CUSTOMERS_PART, inputs, appraised)
    context.progress(0.95, "writing the report")
    decisions = decide_all(problem, appraisal.trial, opening, parts)
    limits = records.binding_limits(setup, decisions.efforts)
    outcome, tables = together(
        lambda: _report(setup, appraisal, opening, decisions, limits),
        lambda: records.customer_tables(setup, decisions, limits),
    )
    return replace(outcome, tables={**tables, **outcome.tables}, policies=records.policies(setup, decisions))


def _report(
    setup: Setup, appraisal: Appraisal, opening: Opening, decisions: Decisions, limits: pl.Series
) -> Outcome:
    """All of the outcome but what has a row for each customer."""
    trial, curve = appraisal.trial, appraisal.budget_curve
    evidence, channels = results.evidence(setup, appraisal, decisions)
    problem, plan, simulation = setup.problem, trial.plan, setup.settings.simulation
    common, averages = records.common_controls(setup, decisions), records.average_customers(setup)
    by_segment = decide_for_others(trial, opening, averages.people, _SEGMENT_POINTS)
    segment_functions = records.functions_table(
        pl.Series("segment", averages.names), setup, averages.people, by_segment
    )
    mean_functions = results.mean_functions(setup, plan, opening)
    horizon = setup.settings.horizon or simulation.periods
    bands = reports.path_bands(plan, problem, decisions, appraisal.series)
    calendar = results.calendar(setup, bands, channels, horizon)
    bands = {name: band[:, : simulation.periods] for name, band in bands.items()}
    paths, paths_table = paths_of(bands, has_mass=setup.has_mass, has_price=setup.settings.price is not None)
    total = setup.settings.total_budget
    result = PortfolioScenarioResult(
        summary="",
        channels=channels,
        calendar=calendar,
        unspent=None if total is None else max(total - sum(entry.spend for entry in calendar), 0),
        shifts=results.shifts(setup, decisions),
        total_value=decisions.total_value,
        mass=common["mass"],
        price=common["price"],
        total_effort=decisions.efforts.sum(),
        spend=reports.spend_of(problem, decisions),
        shadow_price=trial.shadow_price or decisions.clearing_price * (1 - problem.rules.discount),
        customers=len(problem.people),
        customers_contacted=int((decisions.efforts > 0).sum()),
        converged=plan.converged and decisions.converged and by_segment.converged,
        iterations=plan.iterations,
        criterion_1=plan.criterion_1,
        criterion_2=reports.criterion_2(trial),
        refinement=PortfolioRefinement(**appraisal.refinement._asdict()),
        limits=results.limit_use(setup, decisions, limits),
        budget=results.budget_use(setup, appraisal.slack, decisions),
        budget_curve=[
            PortfolioBudgetPoint(
                budget=point.budget,
                total_value=decisions.total_value + point.value_gained,
                shadow_price=point.shadow_price,
                spend=point.spend,
            )
            for point in curve
        ],
        evidence=evidence,
        segments=results.segment_plans(setup, decisions, averages, segment_functions),
        mean_functions=mean_functions,
        paths=paths,
    )
    result.summary = checks.summarise(result)
    tables = {
        "segment_functions": segment_functions,
        "mean_functions": pl.DataFrame(mean_functions.model_dump(exclude_none=True)),
        "paths": paths_table,
    }
    return Outcome(
        result,
        scenario_checks(setup, result, decisions.efforts, all(point.converged for point in curve)),
        tables=tables,
        serving=records.serving(setup, result, averages, by_segment),
    )

"""The parts of a portfolio scenario's result."""

from functools import partial
from math import exp, inf
from typing import Any, Literal

import numpy as np
import polars as pl

from app.engines.portfolio.scenario import (
    PortfolioBudgetUse,
    PortfolioCalendarEntry,
    PortfolioChannelPlan,
    PortfolioEvidence,
    PortfolioLimitUse,
    PortfolioMeanFunctions,
    PortfolioSegmentPlan,
    PortfolioShift,
)
from workers.jobs.portfolio.customer_bands import by_size, shifts_of
from workers.jobs.portfolio.intervals import spread_of
from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving.paper.appraisal import Appraisal
from workers.jobs.portfolio.solving.paper.records import Averages
from workers.jobs.portfolio.solving.paper.setup import Setup
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z95
from workers.solvers.portfolio.curves import Curve, cost_of, response_to
from workers.solvers.portfolio.learned.model import DRAWS
from workers.solvers.portfolio.paper.planning.decisions import Decisions, Opening
from workers.solvers.portfolio.paper.planning.decomposition import Plan
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation.coming_period import Choice, coming_period, margin_gained
from workers.solvers.portfolio.paper.valuation.evidence import (
    Practice,
    interval,
    sampling_variance,
)
from workers.solvers.portfolio.paper.valuation.reports import spend_of

_SEGMENTS_SHOWN = 12


def evidence(
    setup: Setup, appraisal: Appraisal, decisions: Decisions
) -> tuple[PortfolioEvidence, list[PortfolioChannelPlan]]:
    rows, practice, paths = appraisal.rows, appraisal.practice, appraisal.trial.paths
    problem, choice = (
        appraisal.trial.plan.problem,
        Choice(decisions.efforts[rows], decisions.mass, decisions.price),
    )
    channels = _channels(setup, problem, decisions, choice, practice)
    baselines = [
        {
            "name": name,
            "spend": sum(each.usual_spend or 0 for each in channels)
            if name == "current_practice"
            else found.spend,
            **{
                field: figure and figure._asdict()
                for field, figure in vars(found).items()
                if field != "spend"
            },
        }
        for name, found in appraisal.baselines.items()
    ]
    value = interval(problem, paths.values, paths.margins - paths.costs)._asdict()
    found = {"value": value, "baselines": baselines, "customers": len(rows), "paths": len(paths.values)}
    coming = _coming(problem, practice, choice, appraisal.alternatives) if practice else {}
    return PortfolioEvidence.model_validate(found | coming), channels


def _coming(
    problem: Problem, practice: Practice, choice: Choice, alternatives: list[tuple[Problem, Problem]]
) -> dict[str, Any]:
    gain = partial(margin_gained, practice=practice, choice=choice)
    central = coming_period(problem, practice, choice)
    errors = np.array([gain(up) - gain(down) for up, down in alternatives]) / (2 * Z95)
    normals = np.linalg.qr(np.random.default_rng(0).standard_normal((DRAWS // 2, len(errors))))[0]
    moves = normals @ errors[: normals.shape[1]] * np.sqrt(DRAWS // 2)
    draws = problem.total(central.gains) - central.mass_cost + np.r_[moves, -moves]
    luck = sampling_variance(problem, central.gains) + problem.total(central.practice_variance)
    return {"coming_period": spread_of(draws, luck), "gain_draws": draws.tolist() if alternatives else []}


def _channels(
    setup: Setup, problem: Problem, decisions: Decisions, choice: Choice, practice: Practice | None
) -> list[PortfolioChannelPlan]:
    effort, mass = problem.rules.effort, problem.mass.curve
    continued = Practice(choice.efforts[None], np.array([choice.mass]), choice.price)
    slopes = coming_period(problem, continued, choice).slopes / max(
        choice.price - problem.price.unit_cost, 1e-300
    )

    def per_unit(curve: Curve, amount: Floats | float, step: float) -> Any:
        more = amount + 1e-4 * (step or 1)
        return (response_to(curve, more) - response_to(curve, amount)) / (
            cost_of(curve, more) - cost_of(curve, amount)
        )

    room = choice.efforts < problem.people["most"]
    returns = (slopes[0] * per_unit(effort, choice.efforts, setup.effort_limits[1]))[room]
    found = [
        PortfolioChannelPlan(
            name=setup.direct,
            kind="direct",
            spend=cost_of(effort, decisions.efforts).sum(),
            usual_spend=None
            if setup.replay is None
            else usual_of(setup.replay, partial(cost_of, effort)).sum(),
            marginal_return=np.quantile(returns, 0.9) if room.any() else None,
            customers_contacted=np.count_nonzero(decisions.efforts),
        )
    ]
    if setup.has_mass:
        found.append(
            PortfolioChannelPlan(
                name=setup.medium,
                kind="mass",
                spend=cost_of(mass, choice.mass),
                usual_spend=cost_of(mass, practice.mass).mean() if practice else None,
                marginal_return=problem.total(slopes[1]) * per_unit(mass, choice.mass, problem.mass.most),
                held=setup.holds_mass,
            )
        )
    return found


def calendar(
    setup: Setup, bands: dict[str, Floats], channels: list[PortfolioChannelPlan], horizon: int
) -> list[PortfolioCalendarEntry]:
    mass = cost_of(setup.problem.mass.curve, bands["mass"][0])
    costs = {"direct": (bands["spend"][0] - mass).clip(0), "mass": mass}
    return [
        PortfolioCalendarEntry(
            period=setup.coming.label(number),
            channel=each.name,
            spend=costs[each.kind][number],
            usual_spend=each.usual_spend,
        )
        for number in range(horizon)
        for each in channels
    ]


def shifts(setup: Setup, decisions: Decisions) -> list[PortfolioShift]:
    if setup.usual is None:
        return []
    bands = list(by_size(setup.model.customers.mean_value, "mean value"))
    return shifts_of(setup.usual, decisions.efforts, setup.segments, setup.group, bands)


def budget_use(setup: Setup, slack: float | None, decisions: Decisions) -> PortfolioBudgetUse | None:
    if setup.problem.budget == inf:
        return None
    bound = gap = None
    if slack is not None:
        bound = decisions.total_value + slack
        gap = slack / abs(bound) if bound else 0.0
    return PortfolioBudgetUse(
        unspent=max(setup.problem.budget - spend_of(setup.problem, decisions), 0),
        clearing_price=decisions.clearing_price,
        upper_bound=bound,
        optimality_gap=gap,
    )


def _mass_limit(setup: Setup, mass: float) -> Literal["min", "max", "share", "held"] | None:
    problem = setup.problem
    if not setup.has_mass or setup.holds_mass:
        return "held" if setup.has_mass else None
    if mass <= problem.mass.least or mass >= problem.mass.most:
        return "min" if mass <= problem.mass.least else "max"
    return (
        "share"
        if mass >= problem.mass_ceiling(np.array([problem.total(problem.people["state"])]))[0]
        else None
    )


def limit_use(setup: Setup, decisions: Decisions, limits: pl.Series) -> PortfolioLimitUse:
    problem, counts = setup.problem, dict(limits.value_counts().rows())
    ends: dict[float, Literal["min", "max"]] = {problem.price.least: "min", problem.price.most: "max"}
    return PortfolioLimitUse(
        effort_min=setup.effort_limits[0],
        effort_max=setup.effort_limits[1],
        customers_at_min=counts.get("min", 0),
        customers_at_max=counts.get("max", 0),
        customers_at_share=counts.get("share", 0),
        customers_not_contacted=counts.get("do_not_contact", 0),
        mass_min=problem.mass.least if setup.has_mass else None,
        mass_max=problem.mass.most if setup.has_mass else None,
        mass=_mass_limit(setup, decisions.mass),
        price=ends.get(decisions.price) if problem.sets_price else None,
    )


def segment_plans(
    setup: Setup, decisions: Decisions, averages: Averages, functions: pl.DataFrame
) -> list[PortfolioSegmentPlan]:
    sizes = np.bincount(setup.group)
    efforts, values = (np.bincount(setup.group, each) for each in (decisions.efforts, decisions.values))
    return [
        PortfolioSegmentPlan(
            segment=name,
            customers=sizes[place],
            total_effort=efforts[place],
            total_value=values[place],
            **functions.filter(pl.col("segment") == name).drop("segment").to_dict(as_series=False),
        )
        for name, place in zip(averages.names[:_SEGMENTS_SHOWN], averages.places, strict=False)
    ]


def mean_functions(setup: Setup, plan: Plan, opening: Opening) -> PortfolioMeanFunctions:
    """The reduced functions, with mass spend and price as for the coming period."""
    coupling = plan.common.coupling
    nodes, now = coupling.nodes, coupling.moments.state[0]
    values = plan.common.portfolio_values(exp(plan.log_weight))
    weight = exp(opening.log_weight) / coupling.moments.mass_worth[0]
    choice = plan.common.decide(nodes, weight, plan.problem.size * nodes)
    shown = nodes >= min(plan.problem.rules.floor, now)
    return PortfolioMeanFunctions(
        state=nodes[shown].tolist(),
        value=values[shown].tolist(),
        mass=choice.mass[shown].tolist() if setup.has_mass else None,
        price=choice.price[shown].tolist() if setup.settings.price else None,
    )

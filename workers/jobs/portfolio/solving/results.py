"""The parts of a portfolio scenario's result."""

from math import exp, inf
from typing import Any, Literal

import numpy as np
import polars as pl

from app.engines.portfolio.scenario import (
    PortfolioBand,
    PortfolioBudgetUse,
    PortfolioEvidence,
    PortfolioLimitUse,
    PortfolioMeanFunctions,
    PortfolioPaths,
    PortfolioSegmentPlan,
)
from workers.jobs.portfolio.solving.records import Averages
from workers.jobs.portfolio.solving.setup import Setup, under
from workers.jobs.portfolio.stored import StoredModel, covariance_root
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress
from workers.solvers.portfolio.bound import lagrangian_bound
from workers.solvers.portfolio.curves import LOG
from workers.solvers.portfolio.decisions import Decisions, Opening
from workers.solvers.portfolio.decomposition import Plan
from workers.solvers.portfolio.evidence import Z_95, Practice, Trial, compare, interval
from workers.solvers.portfolio.problem import Problem
from workers.solvers.portfolio.reports import sample_value, spend_of

_SEGMENTS_SHOWN = 12
_BAND_ROWS = ("mean", "low", "high")


def _practice(setup: Setup, sample: StoredModel, problem: Problem) -> Practice | None:
    facts, efforts = sample.facts, sample.customers.recent_effort
    mass = facts.recent_mass if setup.has_mass else 0.0
    price = problem.price.least if setup.settings.price is None else facts.recent_price
    if price is None and not problem.sets_price:
        price = problem.price.least
    if efforts is None or mass is None or not price:
        return None
    if problem.rules.effort.shape == LOG and (efforts.min() <= 0 or (setup.has_mass and mass <= 0)):
        return None
    return Practice(efforts, mass, price)


def _alternatives(setup: Setup, sample: StoredModel, problem: Problem) -> list[tuple[Problem, Problem]]:
    if sample.facts.uncertainty is None:
        return []

    def moved(change: Floats) -> Problem:
        return under(sample.shifted(change), sample, setup.settings, problem)

    root = covariance_root(np.array(sample.facts.uncertainty.covariance))
    return [(moved(Z_95 * direction), moved(-Z_95 * direction)) for direction in root.T]


def evidence(setup: Setup, trial: Trial, rows: Ints, progress: Progress) -> PortfolioEvidence:
    sample, problem, paths = setup.model.take(rows), trial.plan.problem, trial.paths
    practice, alternatives = _practice(setup, sample, problem), _alternatives(setup, sample, problem)
    compared = compare(trial, sample.customers.mean_value, practice, alternatives, progress)
    baselines = [
        {"name": name, **{field: found and found._asdict() for field, found in vars(comparison).items()}}
        for name, comparison in compared.items()
    ]
    value = interval(problem, paths.values, paths.margins - paths.costs)._asdict()
    return PortfolioEvidence.model_validate(
        {"value": value, "baselines": baselines, "customers": len(rows), "paths": len(paths.values)}
    )


def budget_use(
    setup: Setup, trial: Trial, decisions: Decisions, progress: Progress
) -> PortfolioBudgetUse | None:
    if setup.problem.budget == inf:
        return None
    bound = gap = None
    if not setup.problem.sets_price:
        slack = max(lagrangian_bound(trial, progress) - sample_value(trial), 0)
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


def paths(setup: Setup, bands: dict[str, Floats]) -> tuple[PortfolioPaths, pl.DataFrame]:
    absent = {"mass": not setup.has_mass, "price": setup.settings.price is None}
    shown: dict[str, Any] = {
        name: None if absent.get(name) else PortfolioBand(**dict(zip(_BAND_ROWS, band.tolist(), strict=True)))
        for name, band in bands.items()
    }
    table = pl.concat(
        pl.DataFrame({"series": name, "period": range(len(band.mean)), **band.model_dump()})
        for name, band in shown.items()
        if band
    )
    return PortfolioPaths(**shown), table

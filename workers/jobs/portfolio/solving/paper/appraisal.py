"""All that is learned of a plan from its sample alone, without waiting for every customer's decision."""

from dataclasses import dataclass
from math import inf

import numpy as np

from workers.jobs.portfolio.practice import usual_of
from workers.jobs.portfolio.solving.paper.setup import Setup, under
from workers.jobs.portfolio.stored import StoredModel, covariance_root
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.intervals import Z95
from workers.solvers.numerics.threads import Progress, within
from workers.solvers.portfolio.curves import LOG
from workers.solvers.portfolio.paper.planning.decisions import Opening
from workers.solvers.portfolio.paper.planning.decomposition import Plan
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation import reports
from workers.solvers.portfolio.paper.valuation.bound import lagrangian_bound
from workers.solvers.portfolio.paper.valuation.evidence import (
    Comparison,
    Practice,
    Trial,
    carry_out,
    compare,
    fresh_futures,
)


@dataclass(frozen=True)
class Appraisal:
    trial: Trial
    rows: Ints
    """The sample's, among all customers."""
    practice: Practice | None
    alternatives: list[tuple[Problem, Problem]]
    """As `compare` takes them."""
    baselines: dict[str, Comparison]
    budget_curve: list[reports.BudgetPoint]
    slack: float | None
    """How much more the best policy within the budget could be worth; None where there is no bound."""
    series: Floats
    """Of `reports.drawn_paths`."""
    refinement: reports.Refinement


def appraise(setup: Setup, plan: Plan, rows: Ints, opening: Opening, progress: Progress) -> Appraisal:
    settings, whole, sample = setup.settings, setup.problem, setup.model.take(rows)
    total_state, simulation = whole.total(whole.people["state"]), settings.simulation
    progress(0, "simulating the plan")
    trial = carry_out(plan, fresh_futures(plan, simulation.paths))
    practice, alternatives = _practice(setup, rows, plan.problem), _alternatives(setup, sample, plan.problem)
    baselines = compare(
        trial, sample.customers.mean_value, practice, alternatives, within(progress, 0.1, 0.4)
    )
    budgets = sorted(set(settings.budget_curve))
    curve = list(reports.budget_curve(trial, budgets, total_state, within(progress, 0.4, 0.8)))
    slack = None
    if whole.budget < inf and not whole.sets_price:
        slack = max(lagrangian_bound(trial, within(progress, 0.8, 1)) - reports.sample_value(trial), 0)
    series = reports.drawn_paths(plan, max(simulation.periods, settings.horizon or 0), simulation.paths)
    refinement = reports.refine(plan, opening, total_state)
    return Appraisal(trial, rows, practice, alternatives, baselines, curve, slack, series, refinement)


def _practice(setup: Setup, rows: Ints, problem: Problem) -> Practice | None:
    facts = setup.model.facts
    mass = facts.mass_year or facts.recent_mass if setup.has_mass else 0.0
    if setup.holds_mass:
        mass = facts.recent_mass
    price = problem.price.least if setup.settings.price is None else facts.recent_price
    if price is None and not problem.sets_price:
        price = problem.price.least
    if setup.replay is None or mass is None or not price:
        return None
    replay = setup.replay[:, rows]
    practice = Practice(np.where(np.isnan(replay), usual_of(replay), replay), np.atleast_1d(mass), price)
    if problem.rules.effort.shape == LOG and (
        practice.efforts.min() <= 0 or (setup.has_mass and practice.mass.min() <= 0)
    ):
        return None
    return practice


def _alternatives(setup: Setup, sample: StoredModel, problem: Problem) -> list[tuple[Problem, Problem]]:
    if sample.facts.uncertainty is None:
        return []

    def moved(change: Floats) -> Problem:
        return under(sample.shifted(change), sample, setup.settings, problem)

    root = covariance_root(np.array(sample.facts.uncertainty.covariance))
    return [(moved(Z95 * direction), moved(-Z95 * direction)) for direction in root.T]

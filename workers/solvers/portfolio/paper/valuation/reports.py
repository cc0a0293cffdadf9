"""What is reported beside the decisions: paths, the budget curve and the change from a finer grid."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from math import exp
from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, within
from workers.solvers.portfolio.curves import cost_of
from workers.solvers.portfolio.paper.planning.aggregate import solve_common
from workers.solvers.portfolio.paper.planning.customers import solve_customers
from workers.solvers.portfolio.paper.planning.decisions import Decisions, Opening, open_period
from workers.solvers.portfolio.paper.planning.decomposition import Plan, decompose
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation import paths_kernel as column
from workers.solvers.portfolio.paper.valuation.evidence import Trial, carry_out
from workers.solvers.portfolio.paper.valuation.paths import MAX_STEPS, Futures, follow, noise_scale

_BANDS_STREAM = 2
_BANDS_STEPS = 1_000_000
_REFINED_CUSTOMERS = 128


class Refinement(NamedTuple):
    value: float
    effort: float
    mass: float
    price: float


class BudgetPoint(NamedTuple):
    budget: float
    value_gained: float
    """Over the plan's own budget."""
    shadow_price: float
    spend: float
    converged: bool


def drawn_paths(plan: Plan, periods: int, paths: int | None) -> Floats:
    """The series for `path_bands`. Churn is drawn."""
    problem, steps = plan.problem, periods * len(plan.problem.people)
    paths = min(paths or min(max(_BANDS_STEPS // steps, 40), 400), max(MAX_STEPS // steps, 8))
    return follow(
        problem, plan.policy, Futures.draw(problem, _BANDS_STREAM, paths, periods, exits=True)
    ).series


def path_bands(plan: Plan, whole: Problem, decisions: Decisions, drawn_series: Floats) -> dict[str, Floats]:
    """(3, periods) for each series: the mean, and the 5th and 95th percentiles."""
    problem, series = plan.problem, drawn_series.copy()
    spend = series[..., column.DIRECT] + cost_of(problem.mass.curve, series[..., column.MASS])
    # The coming period is known for all customers, not only for the sample.
    spend[:, 0] = spend_of(whole, decisions)
    series[:, 0, column.MASS], series[:, 0, column.PRICE] = decisions.mass, decisions.price
    series[:, 0, column.SALES] = whole.total(whole.people["state"])
    if not problem.price.paid_on_next:
        series[:, 0, column.REVENUE] = (decisions.price - problem.price.unit_cost) * series[
            :, 0, column.SALES
        ]
    named = {
        "spend": spend,
        "sales": series[..., column.SALES],
        "profit": series[..., column.REVENUE] - spend,
        "customers": series[..., column.ACTIVE],
        "mass": series[..., column.MASS],
        "price": series[..., column.PRICE],
    }
    scale, bands = noise_scale(problem), {}
    for name, drawn in named.items():
        mean = drawn.mean(0)
        bands[name] = np.vstack([mean, mean + scale * (np.quantile(drawn, [0.05, 0.95], axis=0) - mean)])
    return bands


def spend_of(problem: Problem, decisions: Decisions) -> float:
    direct = cost_of(problem.rules.effort, decisions.efforts).sum()
    return float(direct + cost_of(problem.mass.curve, decisions.mass))


def sample_value(trial: Trial) -> float:
    plan = trial.plan
    return plan.problem.total(plan.solved.stored_values(exp(plan.log_weight))) + trial.beyond_subproblems


def criterion_2(trial: Trial) -> float:
    """The paper's test that the customers' values add up to that of the mean state, at the stored states."""
    plan, total = trial.plan, sample_value(trial)
    coupling, values = plan.common.coupling, plan.common.portfolio_values(exp(plan.log_weight))
    return abs(total - float(np.interp(coupling.moments.state[0], coupling.nodes, values))) / (1 + abs(total))


def budget_curve(
    trial: Trial, budgets: Sequence[float], total_state: float, progress: Progress
) -> Iterator[BudgetPoint]:
    """Each budget is solved for the sample, and its value set against that of the plan on the same draws."""
    own_value, plan = sample_value(trial), trial.plan
    for done, budget in enumerate(budgets):
        step = within(
            lambda fraction, _: progress(fraction, "tracing the budget curve"),
            done / len(budgets),
            (done + 1) / len(budgets),
        )
        other = trial
        if budget != trial.plan.problem.budget:
            plan = decompose(
                replace(plan.problem, budget=budget, tolerance=max(plan.problem.tolerance, 1e-4)), step, plan
            )
            other = carry_out(plan, replace(trial.futures, decay=plan.decay))
        opening = open_period(other.plan, total_state)
        spend = budget if opening.log_weight > 0 else opening.spend
        yield BudgetPoint(
            budget, sample_value(other) - own_value, other.shadow_price, spend, other.plan.converged
        )


def refine(plan: Plan, opening: Opening, total_state: float) -> Refinement:
    """Solve some customers and the mean state again, in the same surroundings, on grids twice as fine."""
    problem, weight, rules = plan.problem, exp(plan.log_weight), plan.problem.rules
    finer = rules._replace(states=2 * rules.states - 1, knots=2 * rules.knots - 1, policy_iteration=True)
    some = replace(problem, people=problem.people[:: -(-len(problem.people) // _REFINED_CUSTOMERS)].copy())
    # Off the exact shadow price, at which a tie could fall either way.
    weights = np.array([exp(opening.log_weight + (1e-3 if opening.log_weight else 0))])
    values, efforts = [], []
    for grid in (rules, finer):
        solved = solve_customers(replace(some, rules=grid), plan.surroundings)
        values.append(solved.stored_values(weight))
        efforts.append(solved.look_ahead(solved.stored_states, weights / opening.tilt).efforts)
    coupling = plan.common.coupling
    nodes = np.linspace(coupling.nodes[0], coupling.nodes[-1], finer.states)
    drift, cost = (np.interp(nodes, coupling.nodes, table) for table in (coupling.drift, coupling.cost))
    common = solve_common(
        replace(problem, rules=finer),
        replace(coupling, nodes=nodes, drift=drift, cost=cost),
        weight,
        plan.common,
    )
    coarse, fine = (each.coming_choice(weights, total_state) for each in (plan, replace(plan, common=common)))
    return Refinement(
        value=_share(abs(some.total(values[1] - values[0])), some.total(np.abs(values[1]))),
        effort=_share(
            np.abs(efforts[1] - efforts[0]).mean(), max(np.max(efforts), 1e-4 * some.people["most"].max())
        ),
        mass=_share(
            abs(fine.mass[0] - coarse.mass[0]), max(fine.mass[0], coarse.mass[0], 1e-4 * problem.mass.most)
        ),
        price=_share(abs(fine.price[0] - coarse.price[0]), fine.price[0]),
    )


def _share(part: float, whole: float) -> float:
    return float(part / whole) if whole > 0 else 0.0

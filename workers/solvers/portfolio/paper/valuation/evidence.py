"""What a plan is worth when it is carried out, and how it compares with other ways to spend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, map_threads, silent
from workers.solvers.portfolio.curves import LOG, cost_of
from workers.solvers.portfolio.paper.planning.decomposition import Plan, make_policy
from workers.solvers.portfolio.paper.planning.problem import Mass, Problem
from workers.solvers.portfolio.paper.valuation.paths import (
    MAX_STEPS,
    Futures,
    Paths,
    discounts,
    follow,
    horizon,
    recite,
    steady_policy,
)
from workers.solvers.portfolio.paper.valuation.paths_kernel import (
    CLEARING,
    DIRECT,
    MASS,
    PRICE,
    REVENUE,
    Policy,
)

_EVIDENCE_STREAM = 1
_USUAL_STEPS = 1_000_000
_FEW_CUSTOMERS = 100
"""Below this, one customer's leaving changes the plan for the rest, so churn is drawn and not averaged."""


class Interval(NamedTuple):
    estimate: float
    low: float
    high: float


class Practice(NamedTuple):
    """What is done now: a year of periods, which repeats."""

    efforts: Floats
    """(periods, customers)"""
    mass: Floats
    price: float


@dataclass(frozen=True)
class Comparison:
    value: Interval
    gain: Interval
    gain_with_uncertainty: Interval | None
    spend: float
    """In an average one of the first periods."""


@dataclass(frozen=True)
class Trial:
    """A plan carried out on fresh draws."""

    plan: Plan
    futures: Futures
    paths: Paths
    corrections: Floats
    """Each customer's value less what its subproblem gave it. That counted cost at the shadow price too,
    and took mass spend and price as steady."""

    @property
    def beyond_subproblems(self) -> float:
        """The portfolio's value less the sum of the subproblems' values."""
        return self.plan.problem.total(self.corrections) - float(self.paths.mass_costs.mean())

    @property
    def shadow_price(self) -> float:
        """The net value of one more unit of budget in every period, per period."""
        problem, series = self.plan.problem, self.paths.series
        if self.plan.surroundings.shadow_price and not problem.rules.churns:
            return self.plan.surroundings.shadow_price
        weights = discounts(problem.rules.discount, series.shape[1])
        return float(np.average(np.expm1(series[..., CLEARING]).mean(0), weights=weights))


def fresh_futures(plan: Plan, paths: int | None = None) -> Futures:
    problem, periods = plan.problem, horizon(plan.problem)
    steps = periods * len(problem.people)
    paths = paths or min(max(_USUAL_STEPS // steps, 8), 400)
    interact = problem.budget < inf or problem.sets_mass or problem.sets_price
    exits = interact and problem.size < _FEW_CUSTOMERS
    futures = Futures.draw(
        problem, _EVIDENCE_STREAM, max(min(paths, MAX_STEPS // steps), 8), periods, exits=exits
    )
    return replace(futures, decay=plan.decay)


def carry_out(plan: Plan, futures: Futures) -> Trial:
    """Simulate the plan beside the world that its subproblems assumed. Their noise mostly cancels."""
    problem, solved, weight = plan.problem, plan.solved, 1 + plan.surroundings.shadow_price
    paths = follow(problem, plan.policy, futures)
    price = solved.margin + problem.price.unit_cost
    policy = steady_policy(solved.grids, solved.tables(np.array([weight])).efforts, 0, price)
    steady = follow(replace(solved.problem, budget=inf, mass=Mass()), policy, futures)
    known, simulated, trust = solved.stored_values(weight), steady.margins - weight * steady.costs, 1.0
    if futures.exits.size and problem.rules.churns:
        # Where customers leave at different times in the two, less of the noise is shared.
        weights = discounts(problem.rules.discount, futures.shocks.shape[1], futures.decay)
        spread = np.cov(
            paths.values, (steady.series[..., REVENUE] - weight * steady.series[..., DIRECT]) @ weights
        )
        trust = float(np.clip(spread[0, 1] / spread[1, 1], 0, 1.5)) if spread[1, 1] > 0 else 1.0
    return Trial(plan, futures, paths, paths.margins - paths.costs - known - trust * (simulated - known))


def _myopic_policy(plan: Plan) -> Policy:
    problem, rules, margin = plan.problem, plan.problem.rules, plan.solved.margin
    solved, common = replace(plan.solved, values=margin * plan.solved.nodes), plan.common.myopic()
    weight = max((1 + plan.surroundings.shadow_price) * (1 - rules.discount * rules.persistence), 1)
    usual = common.coupling.active * common.terms.mass_effect * rules.discount * margin
    policy = make_policy(problem, solved, common, weight, plan.policy.price_slopes, usual)
    return policy._replace(tilts=np.zeros_like(policy.tilts))


def _proportions(problem: Problem, history: Floats, spend: float) -> Floats:
    """Shares of `spend` by historical value, with what a customer's limit cuts off going to the others."""
    least, most = (cost_of(problem.rules.effort, problem.people[end]) for end in ("least", "most"))
    worth = np.maximum(history, 0) if history.max() > 0 else np.ones(len(history))
    low, high = -60.0, 60.0
    for _ in range(60):
        middle = (low + high) / 2
        shares: Floats = np.clip(np.exp(middle) * worth / worth.max() * most.max(), least, most)
        low, high = (middle, high) if problem.total(shares) < spend else (low, middle)
    return shares


Arm = Callable[[Problem, Futures, Paths], Paths]
"""(the customers as they may be, the draws, the plan's paths on them)"""


def _baselines(trial: Trial, history: Floats, practice: Practice | None) -> dict[str, Arm]:
    plan, problem = trial.plan, trial.plan.problem
    myopic = _myopic_policy(plan)
    spend = float(np.average(trial.paths.series[..., DIRECT].mean(0)[:12]))
    proportions = _proportions(problem, history, spend)
    # The log of no spend is undefined, and mass spend that is held is not the plan's to save.
    no_effort = problem.people["least"] * (problem.rules.effort.shape == LOG)
    no_mass = problem.mass.least * (problem.mass.curve.shape == LOG or not problem.sets_mass)
    arms: dict[str, Arm] = {}
    if practice is not None:
        arms["current_practice"] = lambda world, futures, _: recite(
            world,
            practice.efforts,
            futures,
            np.resize(practice.mass, futures.shocks.shape[1]),
            practice.price,
        )
    arms["no_spend"] = lambda world, futures, planned: recite(
        world, no_effort, futures, no_mass, planned.series[..., PRICE]
    )
    arms["myopic"] = lambda world, futures, _: follow(world, myopic, futures)
    arms["proportional"] = lambda world, futures, planned: recite(
        world, proportions, futures, *(planned.series[..., name] for name in (MASS, PRICE, DIRECT))
    )
    return arms


def sampling_variance(problem: Problem, per_customer: Floats) -> float:
    """Of the sample's total, by differences between neighbours in it."""
    weight = problem.people["weight"]
    sampled = (per_customer * np.sqrt(weight * np.maximum(weight - 1, 0)))[weight > 1]
    return float(np.sum(np.diff(sampled) ** 2) / 2)


def interval(problem: Problem, per_path: Floats, per_customer: Floats) -> Interval:
    """With the error of the draws, and that of the sample."""
    variance = per_path.var(ddof=1) / len(per_path) + sampling_variance(problem, per_customer)
    mean, half = float(per_path.mean()), float(stdtrit(len(per_path) - 1, 0.975) * np.sqrt(variance))
    return Interval(mean, mean - half, mean + half)


def compare(
    trial: Trial,
    history: Floats,
    practice: Practice | None = None,
    alternatives: Sequence[tuple[Problem, Problem]] = (),
    progress: Progress = silent,
) -> dict[str, Comparison]:
    """The plan against each baseline.

    history       each customer's historical value
    alternatives  the customers with their coefficients 1.96 standard errors up and down, along each of a
                  set of independent directions. The policies stay as they are.
    """
    problem, planned = trial.plan.problem, trial.paths
    arms = _baselines(trial, history, practice)
    falls, rises = _swings(trial, arms, alternatives, progress)
    comparisons = {}
    for (name, arm), fall, rise in zip(arms.items(), falls, rises, strict=True):
        progress(1, "simulating the baselines")
        paths = arm(problem, trial.futures, planned)
        profits = paths.margins - paths.costs
        gain = interval(problem, planned.values - paths.values, planned.margins - planned.costs - profits)
        error = gain.high - gain.estimate
        wider = Interval(
            gain.estimate, gain.estimate - np.hypot(error, fall), gain.estimate + np.hypot(error, rise)
        )
        spend = (
            paths.series[:, :12, DIRECT] + cost_of(problem.mass.curve, paths.series[:, :12, MASS])
        ).mean()
        comparisons[name] = Comparison(
            interval(problem, paths.values, profits), gain, wider if alternatives else None, float(spend)
        )
    return comparisons


def _swings(
    trial: Trial, arms: dict[str, Arm], alternatives: Sequence[tuple[Problem, Problem]], progress: Progress
) -> tuple[Floats, Floats]:
    """How far the coefficients' uncertainty can lower and raise each gain: the root of the summed squares."""
    paths = max(_USUAL_STEPS // 10 // trial.futures.shocks[0].size, 1)
    futures = replace(trial.futures, shocks=trial.futures.shocks[:paths], exits=trial.futures.exits[:paths])

    def gains(world: Problem) -> Floats:
        planned = follow(world, trial.plan.policy, futures)
        return np.array(
            [np.mean(planned.values - arm(world, futures, planned).values) for arm in arms.values()]
        )

    falls, rises = np.zeros(len(arms)), np.zeros(len(arms))
    central = gains(trial.plan.problem) if alternatives else falls
    stage = "carrying the coefficients' uncertainty"
    for pair in map_threads(lambda pair: [gains(world) for world in pair], alternatives, progress, stage):
        moves = np.array(pair) - central
        falls, rises = np.hypot(falls, moves.min(0).clip(max=0)), np.hypot(rises, moves.max(0).clip(min=0))
    return falls, rises

"""The paper's algorithm (section 3.1): solve the subproblems in turn until the policies settle.

Each round solves the subproblem of mass spend and price, then every customer's at the shadow price that
meets the budget on average, then simulates the policies together and estimates the coupling from the
paths. It stops on the paper's criterion 1, the change in the policies.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import count
from math import exp, inf, log
from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, silent, within
from workers.solvers.portfolio.curves import cost_of, response_to
from workers.solvers.portfolio.paper.planning.aggregate import Choice, Common, solve_common
from workers.solvers.portfolio.paper.planning.budget import (
    HIGHEST_LOG_WEIGHT,
    INNER,
    RUNGS,
    TIE,
    find_log_weight,
)
from workers.solvers.portfolio.paper.planning.coupling import (
    Coupling,
    estimate_coupling,
    first_coupling,
    price_slopes,
)
from workers.solvers.portfolio.paper.planning.customers import Solved, Surroundings, solve_customers
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation.paths import Futures, follow, horizon
from workers.solvers.portfolio.paper.valuation.paths_kernel import MASS, PRICE, Policy

_COUPLING_STREAM = 0
_COUPLING_STEPS = 300_000
_MAX_PAIRS = 128
_STEADY = 1e-3
"""The coupling has settled once a round moves it by less than this share."""
_SAME_VALUE = 0.01
_PATIENCE = 4
_TILT_POWERS = (1.0, 0.5, 1.5, 2.0, 3.0)


@dataclass(frozen=True)
class Plan:
    problem: Problem
    surroundings: Surroundings
    solved: Solved
    common: Common
    policy: Policy
    decay: float
    """The share of customers who stay each period, in the long run."""
    iterations: int
    criterion_1: float
    converged: bool
    """Criterion 1 is met, or only choices that are equally good still change."""

    @property
    def log_weight(self) -> float:
        return float(np.log1p(self.surroundings.shadow_price))

    def coming_choice(self, weights: Floats, total_state: float) -> Choice:
        """Mass spend and price in the coming period, for each weight on its cost."""
        moments = self.common.coupling.moments
        states, totals = np.full(len(weights), moments.state[0]), np.full(len(weights), total_state)
        return self.common.decide(states, weights / moments.mass_worth[0], totals)


class _Round(NamedTuple):
    plan: Plan
    distance: float
    """Between the coupling assumed and the one then measured."""
    value: float
    """On the coupling's own draws."""


def make_policy(
    problem: Problem, solved: Solved, common: Common, weight: float, slopes: Floats, usual_mass_worth: float
) -> Policy:
    """Tabulate each control on a ladder around `weight`."""
    rungs = RUNGS if problem.budget < inf or problem.sets_price else np.zeros(1)
    tables = solved.tables(weight * np.exp(np.append(rungs[:-1], 0)))
    if len(rungs) > 1:
        tables.efforts[-1] = problem.people["least"][:, None]
    nodes, mass_rungs = common.coupling.nodes, RUNGS if problem.sets_mass else np.zeros(1)
    states, weights = np.tile(nodes, len(mass_rungs)), np.repeat(weight * np.exp(mass_rungs), len(nodes))
    # The simulation caps mass spend by the total state that it finds.
    choice = common.decide(states, weights, np.full(len(states), inf))
    masses, prices = choice.mass.reshape(-1, len(nodes)), choice.price.reshape(-1, len(nodes))
    masses[-1] = problem.mass.least
    return Policy(
        grids=solved.grids,
        rungs=rungs,
        efforts=tables.efforts,
        worth=tables.worth if problem.sets_mass or problem.sets_price else np.empty((0, 0)),
        bend=tables.bend,
        price_slopes=slopes,
        mean_low=float(nodes[0]),
        mean_step=float(nodes[1] - nodes[0]),
        mass_rungs=mass_rungs,
        masses=masses,
        prices=prices,
        tilts=np.log(common.tilt(common.decide(nodes, weight))),
        usual_mass_worth=max(usual_mass_worth, 0.0),
        free_rung=-float(np.log(weight)),
    )


def _balance(
    problem: Problem, common: Common, start: float, stride: float, progress: Progress
) -> tuple[Surroundings, Solved]:
    """Solve the customers at the shadow price at which discounted spending meets the discounted budget.

    Under churn that average would count money in late periods, when few are left to spend it on. The price
    is then the one that customers meet in the simulated periods while they stay.
    """
    coupling, curve = common.coupling, problem.mass.curve
    state, active, mass_worth = (column[1:] for column in coupling.moments)

    @lru_cache(maxsize=4)
    def trial(log_weight: float) -> tuple[Surroundings, Solved, float]:
        mass = common.decide(state, exp(log_weight) / mass_worth, state * active).mass
        surroundings = Surroundings(
            coupling.margin,
            float(np.average(response_to(curve, mass), weights=active + 1e-200)),
            coupling.price_powers,
            coupling.log_price_moments,
            float(np.expm1(log_weight)),
        )
        solved = solve_customers(problem, surroundings, problem.tolerance / 1000, progress)
        direct = problem.total(solved.lifetime_costs()) * (1 - problem.rules.discount)
        return surroundings, solved, direct + float(cost_of(curve, mass).mean())

    def overspend(log_weight: float) -> float:
        return trial(log_weight)[2] - problem.budget * (1 + 1e-9)

    if problem.budget == inf or problem.rules.churns:
        return trial(min(coupling.clearing, HIGHEST_LOG_WEIGHT))[:2]
    return trial(find_log_weight(overspend, start, stride))[:2]


def _coupling_futures(problem: Problem) -> Futures:
    periods = horizon(problem) + 1
    pairs = min(max(_COUPLING_STEPS // (periods * len(problem.people)), 1), _MAX_PAIRS)
    if len(problem.noise.centres) > 1:
        return Futures.draw(problem, _COUPLING_STREAM, 2 * pairs, periods, exits=False)
    return Futures.draw(problem, _COUPLING_STREAM, pairs, periods, exits=False).mirrored()


class _Damper:
    """Aitken's relaxation: shortens the steps of a coupling that overshoots."""

    def __init__(self) -> None:
        self._share = 1.0
        self._steps: list[Floats] = []

    def next(self, assumed: Coupling, measured: Coupling) -> tuple[Coupling, float]:
        """The coupling to assume next, and how far the measured one is from the one assumed."""
        if not self._steps:
            assumed = replace(assumed, price_worth=measured.price_worth)
        bent = replace(assumed, mass_bend=measured.mass_bend)
        scale, step = measured.feedback_scale(), measured.feedback() - bent.feedback()
        if len(self._steps) > 1:
            last, change = self._steps[-1] / scale, (step - self._steps[-1]) / scale
            if change @ change > 1e-20:
                wanted = -self._share * (last @ change) / (change @ change)
                self._share = float(np.clip(wanted if wanted > 0 else 2 * self._share, 0.02, 1))
        self._steps.append(step)
        damped = measured.with_feedback(measured.feedback() - (1 - self._share) * step)
        return damped, float(np.abs(step / scale).max())


def _sharpened(plan: Plan, futures: Futures) -> Plan:
    """Choose by simulation how strongly effort follows a price that swings.

    The mean state gives this exactly when dynamics are linear, but not past a floor or a changing response.
    """
    policies = [plan.policy._replace(tilts=power * plan.policy.tilts) for power in _TILT_POWERS]
    values = np.array([follow(plan.problem, each, futures).values.mean() for each in policies])
    best = int(values.argmax()) if values.max() - values[0] > 1e-4 * abs(values[0]) else 0
    return replace(plan, common=replace(plan.common, tilt_power=_TILT_POWERS[best]), policy=policies[best])


def _criterion_1(before: list[Floats] | None, after: list[Floats]) -> float:
    before = before or [np.zeros_like(new) for new in after]
    pairs = zip(before, after, strict=True)
    return max(float(np.abs(new - old).max() / (1 + np.abs(old).max())) for old, new in pairs)


def _rounds(problem: Problem, futures: Futures, start: Plan | None, progress: Progress) -> Iterator[_Round]:
    """Go round for ever, unless nothing feeds back."""
    feeds_back = problem.sets_mass or problem.sets_price or (problem.rules.churns and problem.budget < inf)
    common, log_weight = (start.common, start.log_weight) if start else (None, 0.0)
    coupling = common.coupling if common else first_coupling(problem)
    damper, stride, controls = _Damper(), 0.5, None
    for iteration in count(1):
        common = solve_common(problem, coupling, exp(log_weight), common)
        done = 1 - 0.7 ** (iteration - 1)
        surroundings, solved = _balance(problem, common, log_weight, stride, within(progress, done, done))
        weight = 1 + surroundings.shadow_price
        stride, log_weight = max(abs(log(weight) - log_weight) / 4, TIE / 4), log(weight)
        usual = coupling.mass_worth - coupling.mass_bend * (surroundings.mass_response - coupling.mass_centre)
        policy = make_policy(
            problem, solved, common, weight, price_slopes(problem, surroundings), usual * coupling.active
        )
        paths = follow(problem, policy, futures)
        measured = estimate_coupling(problem, surroundings, paths, coupling.nodes if controls else None)
        efforts = policy.efforts[INNER if len(policy.rungs) > 1 else slice(1)].mean(0)
        former, controls = controls, [paths.series[..., MASS], paths.series[..., PRICE], efforts]
        coupling, distance = damper.next(coupling, measured)
        change = _criterion_1(former, controls)
        if not feeds_back:
            # Another round would repeat this one.
            common, change, distance = solve_common(problem, measured, weight, common), 0.0, 0.0
        elif former is None:
            distance = inf
        converged = solved.converged and common.converged
        plan = Plan(problem, surroundings, solved, common, policy, paths.decay, iteration, change, converged)
        yield _Round(plan, distance, float(paths.values.mean()))


def _has_stalled(recent: Sequence[_Round], changes: list[float]) -> bool:
    """The policies have stopped getting closer, and what still changes hardly matters.

    A policy that jumps, as on a menu or between two prices, may have no exact fixed point on a grid.
    """
    if len(changes) <= _PATIENCE or min(changes[-_PATIENCE:]) < 0.5 * min(changes[:-_PATIENCE]):
        return False
    values = [each.value for each in recent]
    cycling = len(changes) >= 3 * _PATIENCE and np.ptp(values) < _SAME_VALUE * np.abs(values).max()
    return bool(cycling) or all(each.distance < _STEADY for each in recent)


def decompose(problem: Problem, progress: Progress = silent, start: Plan | None = None) -> Plan:
    """Solve, from nothing or from the plan for a similar problem."""
    futures, changes = _coupling_futures(problem), []
    recent: deque[_Round] = deque(maxlen=_PATIENCE)
    for latest in _rounds(
        problem, futures, start, lambda done, _: progress(done, "iterating the decomposition")
    ):
        plan = latest.plan
        recent.append(latest)
        changes.append(plan.criterion_1)
        if latest.distance < _STEADY and plan.criterion_1 < problem.tolerance:
            break
        if _has_stalled(recent, changes):
            best = max(recent, key=lambda each: each.value).plan
            plan = replace(best, iterations=plan.iterations, criterion_1=plan.criterion_1)
            break
        if plan.iterations >= problem.max_iterations:
            plan = replace(plan, converged=False)
            break
    return _sharpened(plan, futures) if problem.sets_price and not problem.price.paid_on_next else plan

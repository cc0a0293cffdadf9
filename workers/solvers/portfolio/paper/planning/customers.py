"""The customers' subproblems (step 2.3 of the paper), given what mass spend and price contribute."""

from dataclasses import dataclass, replace
from math import inf

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.threads import Progress, blocks, map_threads, silent
from workers.solvers.portfolio.curves import amount_for, response_to
from workers.solvers.portfolio.paper.planning.bellman import decide_block, solve_block
from workers.solvers.portfolio.paper.planning.problem import PERSON, People, Problem, Rules

TOLERANCE = 1e-6
"""Of Bellman's equation, as a share of one period's margin."""
_DEVIATIONS = 4.5
_BLOCK_STATES = 2**14
_PER_CUSTOMER = ("grids", "values", "responses", "costs", "sweeps")
_WASTED = 3
"""A grid this many times wider than the policy needs is laid again."""


@dataclass(frozen=True)
class Surroundings:
    """All that a customer's subproblem knows of the rest: discounted means along the plan's paths."""

    margin: float
    mass_response: float
    price_powers: Floats
    log_price_moments: Floats
    """ln E[P ** power] for each of `price_powers`, which ascend."""
    shadow_price: float = 0.0

    def price_moment(self, people: People) -> Floats:
        moment: Floats = np.exp(np.interp(people["price_power"], self.price_powers, self.log_price_moments))
        return moment

    def absorbed(self, people: People) -> People:
        """The customers with the effects of mass spend and price moved into their intercepts."""
        # As plain numbers, since NumPy copies records field by field.
        moved = np.ascontiguousarray(people).view(np.float64).copy().view(PERSON)
        moved["intercept"] += people["mass"] * self.mass_response + people["price"] * self.price_moment(
            people
        )
        moved["mass"] = moved["price"] = 0
        return moved


@dataclass(frozen=True)
class Lookahead:
    efforts: Floats
    """(weights, customers, points)"""
    future: Floats
    """(customers, points): the value less this period's margin. Like the next two, at the last weight."""
    worth: Floats
    """What one more unit of next period's state is worth."""
    bend: Floats
    """The derivative of `worth`."""


@dataclass(frozen=True)
class Solved:
    """Each customer's value on its own grid, with cost counted at 1 plus the shadow price."""

    problem: Problem
    """Its people have absorbed the surroundings."""
    margin: float
    grids: Floats
    values: Floats
    responses: Floats
    costs: Floats
    """The expected discounted cost of effort; without a budget it has no rows."""
    sweeps: Ints

    @property
    def converged(self) -> bool:
        return bool(self.sweeps.all())

    @property
    def nodes(self) -> Floats:
        return self.grids[:, :1] + self.grids[:, 1:] * np.arange(self.values.shape[1])

    @property
    def stored_states(self) -> Floats:
        return self.problem.people["state"][:, None].copy()

    def interpolate(self, table: Floats, states: Floats) -> Floats:
        place = (states - self.grids[:, :1]) / self.grids[:, 1:]
        cell = place.astype(np.int64).clip(0, table.shape[1] - 2)
        left, right = np.take_along_axis(table, cell, 1), np.take_along_axis(table, cell + 1, 1)
        between: Floats = left + (place - cell) * (right - left)
        return between

    def lifetime_costs(self) -> Floats:
        if not len(self.costs):
            return np.zeros(len(self.values))
        return self.interpolate(self.costs, self.stored_states)[:, 0]

    def stored_values(self, weight: float) -> Floats:
        """Each subproblem's value at the stored state, with this period's cost counted `weight` times."""
        future = self.look_ahead(self.stored_states, np.array([weight])).future[:, 0]
        return future if self.problem.price.paid_on_next else future + self.margin * self.stored_states[:, 0]

    def look_ahead(self, states: Floats, weights: Floats) -> Lookahead:
        """The best effort at `states` for each weight on this period's cost."""
        problem = self.problem

        def decide(rows: slice) -> tuple[Floats, Floats]:
            shape = states[rows].shape
            responses, futures = np.empty((len(weights), *shape)), np.empty((3, *shape))
            decide_block(
                problem.people[rows], problem.rules, problem.menu, problem.noise.ramp, self.grids[rows],
                self.values[rows], states[rows], weights, responses, futures,
            )  # fmt: skip
            return _efforts(problem.with_people(problem.people[rows]), states[rows], responses), futures

        size = max(8 * _BLOCK_STATES // (states.shape[1] * len(weights) + problem.rules.states), 1)
        efforts, futures = zip(*map_threads(decide, blocks(len(states), size)), strict=True)
        return Lookahead(np.concatenate(efforts, axis=1), *np.concatenate(futures, axis=1))

    def tables(self, weights: Floats) -> Lookahead:
        """The policy on the grid, to be interpolated and then capped.

        Where the share of the state binds, a table holds the effort wanted without it. That keeps the
        corner between the two exact.
        """
        nodes = self.nodes
        capped = self.look_ahead(nodes, weights)
        if self.problem.rules.share == inf:
            return capped
        free = replace(self, problem=replace(self.problem, rules=self.problem.rules._replace(share=inf)))
        wanted = np.maximum(free.look_ahead(nodes, weights).efforts, capped.efforts)
        binds = capped.efforts >= self.problem.effort_ceiling(nodes)
        return replace(capped, efforts=np.where(binds, wanted, capped.efforts))


def _efforts(problem: Problem, states: Floats, responses: Floats) -> Floats:
    """Amounts that are exactly on a limit or on the menu wherever the response is."""
    least, ceiling = problem.people["least"][:, None], problem.effort_ceiling(states)
    amounts = amount_for(problem.rules.effort, responses)
    if len(menu := problem.menu):
        nearest: Floats = np.clip(menu[np.searchsorted((menu[1:] + menu[:-1]) / 2, amounts)], least, ceiling)
        return nearest
    amounts = np.where(amounts <= least * (1 + 1e-11), least, amounts)
    return np.where(amounts >= ceiling * (1 - 1e-11), ceiling, amounts)


def lay_grids(people: People, rules: Rules, lowest: Floats, highest: Floats) -> Floats:
    """(lowest state, step): the stored state, and wherever responses between these two can lead."""
    responses = np.stack([lowest, highest])
    persistence = rules.persistence + people["effort_by_state"] * responses
    means = (people["intercept"] + people["effort"] * responses) / (1 - persistence)
    strongest, weakest = np.abs(persistence).max(0), np.minimum(persistence.min(0), 0)
    low, high = np.maximum(means.min(0), rules.floor), np.maximum(means.max(0), rules.floor)
    spread = _DEVIATIONS * people["noise_sd"] / np.sqrt(1 - strongest**2)
    # With negative persistence the state overshoots, from the far side of the mean.
    distance = np.maximum(np.abs(people["state"] - low), np.abs(people["state"] - high))
    spread -= distance * weakest / (1 + weakest)
    room = np.maximum(people["reach"], people["noise_sd"])
    low = np.maximum(np.minimum(low - spread, people["state"] - room), rules.floor)
    high = np.maximum(high + spread, people["state"] + room)
    # A customer without noise or effort would otherwise have a grid of one point.
    least_width = 0.1 * np.maximum(np.abs(low), np.abs(high))
    width = np.maximum(high - low, np.where(least_width > 0, least_width, 1))
    low = np.maximum(low - (width - (high - low)) / 2, rules.floor)
    return np.stack([low, width / (rules.states - 1)], axis=1)


def _widest_grids(people: People, rules: Rules) -> Floats:
    return lay_grids(people, rules, *(response_to(rules.effort, people[end]) for end in ("least", "most")))


def grids_for_steady_responses(people: People, rules: Rules, responses: Floats) -> Floats:
    """Those on which `solve_customers` ends, for customers whose response is the same in every state."""
    widest, needed = _widest_grids(people, rules), lay_grids(people, rules, responses, responses)
    return np.where(needed[:, 1:] * _WASTED < widest[:, 1:], needed, widest)


def _solve_on(problem: Problem, surroundings: Surroundings, grids: Floats, tolerance: float) -> Solved:
    count, states = len(grids), problem.rules.states
    values, responses = np.empty((count, states)), np.empty((count, states))
    costs, sweeps = np.empty((count if problem.budget < inf else 0, states)), np.empty(count, np.int64)
    solve_block(
        problem.people, problem.rules, problem.menu, problem.noise.ramp, grids, float(surroundings.margin),
        1.0 + surroundings.shadow_price, tolerance, values, responses, costs, sweeps,
    )  # fmt: skip
    return Solved(problem, surroundings.margin, grids, values, responses, costs, sweeps)


def _solve_some(problem: Problem, surroundings: Surroundings, tolerance: float) -> Solved:
    """Solve on grids for all efforts allowed, then again where the policy uses little of one."""
    people, rules = problem.people, problem.rules
    solved = _solve_on(problem, surroundings, _widest_grids(people, rules), tolerance)
    for _ in range(3):
        needed = lay_grids(people, rules, solved.responses.min(1), solved.responses.max(1))
        again = np.flatnonzero(needed[:, 1] * _WASTED < solved.grids[:, 1])
        if not len(again):
            break
        finer = _solve_on(problem.with_people(people[again]), surroundings, needed[again], tolerance)
        for name in _PER_CUSTOMER:
            if len(array := getattr(solved, name)):
                array[again] = getattr(finer, name)
    return solved


def solve_customers(
    problem: Problem, surroundings: Surroundings, tolerance: float = TOLERANCE, progress: Progress = silent
) -> Solved:
    people = surroundings.absorbed(problem.people)
    size = max(_BLOCK_STATES * (2 if problem.rules.policy_iteration else 0.25) // problem.rules.states, 1)
    parts = map_threads(
        lambda rows: _solve_some(problem.with_people(people[rows]), surroundings, tolerance),
        blocks(len(people), int(size)),
        progress,
        "solving customers",
    )
    arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in _PER_CUSTOMER)
    return Solved(problem.with_people(people), surroundings.margin, *arrays)

"""Every customer's decision for the coming period, and its policy as compact tables.

The decomposition runs on a bounded sample. Given its surroundings the subproblems are independent, so all
customers are then solved in blocks, each of which is plain arrays in and out and may run on any worker.
"""

import json
from dataclasses import dataclass, replace
from math import exp, inf
from typing import Any

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Arrays, Floats
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.curves import Curve, cost_of
from workers.solvers.portfolio.paper.planning.budget import RUNGS, TIE, clear, find_log_weight
from workers.solvers.portfolio.paper.planning.customers import Surroundings, solve_customers
from workers.solvers.portfolio.paper.planning.decomposition import Plan
from workers.solvers.portfolio.paper.planning.linear import solve_linear
from workers.solvers.portfolio.paper.planning.noise import GAUSSIAN
from workers.solvers.portfolio.paper.planning.packing import pack
from workers.solvers.portfolio.paper.planning.problem import (
    PEOPLE_IN_CACHE,
    PERSON,
    People,
    Price,
    Problem,
    Rules,
    make_people,
)
from workers.solvers.portfolio.paper.valuation.evidence import Trial

_PART_STATES = 2**21
_COLUMNS = PERSON.names or ()


@dataclass(frozen=True)
class Opening:
    """The coming period, as the sample sees it."""

    log_weight: float
    """On this period's cost: where it alone meets the budget."""
    tilt: float
    """How much more than usual next period's sales are worth."""
    mass: float
    price: float
    spend: float

    @property
    def frugal_log_weight(self) -> float:
        """Just past any tie at the budget."""
        return self.log_weight + (TIE if self.log_weight > 0 else 0)

    @property
    def table_weight(self) -> float:
        return exp(self.frugal_log_weight) / self.tilt

    def margin(self, price: Price) -> float:
        """On the stored state's own sales."""
        return 0 if price.paid_on_next else self.price - price.unit_cost


@dataclass(frozen=True)
class Decisions:
    efforts: Floats
    values: Floats
    mass: float
    price: float
    clearing_price: float
    total_value: float
    grids: Floats
    counts: npt.NDArray[np.int16]
    """(customers, 2): how many of `entries` are each one's effort table, and then its value table."""
    entries: npt.NDArray[np.float32]
    functions: npt.NDArray[np.float32]
    """(2, customers, points): effort, and value less that at the stored state, evenly along each grid."""
    converged: bool


def open_period(plan: Plan, total_state: float) -> Opening:
    problem, solved = plan.problem, plan.solved
    usual = plan.coming_choice(np.array([exp(plan.log_weight)]), total_state)
    tilt = float(plan.common.tilt(usual)[0])

    def at(log_weight: float) -> Opening:
        weight = np.array([exp(log_weight)])
        choice = plan.coming_choice(weight, total_state)
        efforts = solved.look_ahead(solved.stored_states, weight / tilt).efforts[0, :, 0]
        spend = problem.total(cost_of(problem.rules.effort, efforts)) + cost_of(
            problem.mass.curve, choice.mass[0]
        )
        return Opening(log_weight, tilt, float(choice.mass[0]), float(choice.price[0]), float(spend))

    if problem.budget == inf:
        return at(0)
    return at(
        find_log_weight(lambda point: at(point).spend - problem.budget * (1 + 1e-9), plan.log_weight, TIE)
    )


def part_input(plan: Plan, opening: Opening, people: People, weights: Floats, points: int) -> Arrays:
    """`weights` are those on this period's cost at which to decide at the stored states."""
    problem, surroundings, absorbed = plan.problem, plan.surroundings, plan.surroundings.absorbed(people)
    numbers = {
        "rules": problem.rules,
        "price": problem.price,
        "budget": problem.budget,
        "margin": surroundings.margin,
        "shadow_price": surroundings.shadow_price,
        "table_weight": opening.table_weight,
        "opening_margin": opening.margin(problem.price),
        "points": points,
    }
    return {
        "numbers": np.array(json.dumps(numbers)),
        # Most columns are the same for everyone, and are sent as one number.
        **{name: np.array(absorbed[name][: None if np.ptp(absorbed[name]) else 1]) for name in _COLUMNS},
        "count": np.array(len(people)),
        "menu": problem.menu,
        "ramp": problem.noise.ramp,
        "weights": weights / opening.tilt,
    }


def solve_part(part: Arrays) -> Arrays:
    numbers = json.loads(str(part["numbers"]))
    rules = Rules(*numbers["rules"])
    problem = Problem(
        make_people(int(part["count"]), **{name: part[name] for name in _COLUMNS}),
        rules._replace(effort=Curve(*rules.effort)),
        Price(*numbers["price"]),
        menu=np.array(part["menu"]),
        budget=numbers["budget"],
        noise=replace(GAUSSIAN, ramp=np.array(part["ramp"])),
    )
    shadow_price = numbers["shadow_price"]
    solved = solve_customers(
        problem, Surroundings(numbers["margin"], 0, np.ones(1), np.zeros(1), shadow_price)
    )
    states, costs, values = (
        solved.stored_states,
        solved.lifetime_costs(),
        solved.stored_values(1 + shadow_price),
    )
    # Tables are in money, at the coming period's price, and start from the value at the stored state.
    table = solved.values - (values + solved.margin * states[:, 0] * problem.price.paid_on_next)[:, None]
    table += (numbers["opening_margin"] - solved.margin) * (solved.nodes - states)
    if shadow_price:
        table += shadow_price * (solved.costs - costs[:, None])
    return {
        "efforts": solved.look_ahead(states, np.array(part["weights"])).efforts[..., 0],
        "values": values,
        "costs": costs,
        "grids": solved.grids,
        "converged": np.array(solved.converged),
        **pack(
            solved, solved.tables(np.array([numbers["table_weight"]])).efforts[0], table, numbers["points"]
        ),
    }


def _features(plan: Plan, people: People, values: Floats, costs: Floats) -> Floats:
    price_effect = people["price"] * plan.surroundings.price_moment(people)
    return np.stack([values, costs, people["state"], people["mass"], price_effect], axis=1)


def in_money(trial: Trial, people: People, values: Floats, costs: Floats) -> Floats:
    """Turn subproblems' values into what each customer is worth when the plan is carried out.

    The shadow price is given back. What remains, from a price that swings or a budget that binds unevenly,
    is known only for the sample, and is carried to others by regression.
    """
    plan, shadow_price = trial.plan, trial.plan.surroundings.shadow_price
    sample, sample_costs = plan.problem.people, plan.solved.lifetime_costs()
    features = _features(plan, sample, plan.solved.stored_values(1 + shadow_price), sample_costs)
    remainder = trial.corrections - shadow_price * sample_costs
    centre, mean = (np.average(known, 0, sample["weight"]) for known in (features, remainder))
    scale, root = np.maximum(np.abs(features).max(0), 1e-300), np.sqrt(sample["weight"])
    slopes = np.linalg.lstsq(root[:, None] * (features - centre) / scale, root * (remainder - mean), 1e-6)[0]
    # Where the sample's customers are alike, what is left of a feature is rounding.
    slopes *= np.ptp(features, axis=0) > 1e-6 * scale

    def worth(rows: slice) -> Floats:
        own = _features(plan, people[rows], values[rows], costs[rows])
        predicted: Floats = mean + (own - centre) / scale @ slopes
        return values[rows] + shadow_price * costs[rows] + predicted

    return np.concatenate(map_threads(worth, blocks(len(people), PEOPLE_IN_CACHE)))


def _log_weights(problem: Problem, opening: Opening) -> Floats:
    return np.maximum(opening.log_weight + RUNGS, 0) if problem.budget < inf else np.zeros(1)


def part_inputs(problem: Problem, plan: Plan, opening: Opening, points: int) -> list[Arrays]:
    """For `solve_part`. `problem` has all customers, and `plan` is of their sample."""
    people, rules, weights = problem.people, problem.rules, np.exp(_log_weights(problem, opening))
    size = max(_PART_STATES * 65 // rules.states**2 // (1 if rules.policy_iteration else 16), 64)
    size = min(size, _PART_STATES // 32)
    cuts = [people[rows] for rows in blocks(len(people), size)]
    if len(cuts) > 2:
        # Small parts at the end let the workers finish together.
        cuts[-2:] = [some[rows] for some in cuts[-2:] for rows in blocks(len(some), size // 4)]
    return [part_input(plan, opening, some, weights, points) for some in cuts]


def linear_parts(problem: Problem, plan: Plan, opening: Opening, points: int) -> list[Arrays]:
    """What `solve_part` would give for `part_inputs`, where the problem `is_linear`."""
    weights = np.exp(_log_weights(problem, opening)) / opening.tilt
    terms = (plan.surroundings, weights, opening.table_weight, opening.margin(problem.price), points)
    return map_threads(
        lambda rows: solve_linear(problem.with_people(problem.people[rows]), *terms),
        blocks(len(problem.people), PEOPLE_IN_CACHE),
    )


def decide_all(problem: Problem, trial: Trial, opening: Opening, parts: list[Arrays]) -> Decisions:
    """Join all customers' solved `parts`, which are emptied, and clear the budget."""
    plan, people, log_weights = trial.plan, problem.people, _log_weights(problem, opening)

    def joined(name: str, axis: int = 0) -> npt.NDArray[Any]:
        return np.concatenate([part.pop(name) for part in parts], axis=axis)

    offers, values, costs = joined("efforts", 1), joined("values"), joined("costs")
    choice = plan.coming_choice(np.exp(log_weights), problem.total(people["state"]))
    efforts, mass, place = offers[0], float(choice.mass[0]), 0.0
    if problem.budget < inf:
        offers[-1], choice.mass[-1] = people["least"], problem.mass.least
        efforts, mass, place = clear(problem, offers, choice.mass)
    rungs = np.arange(len(log_weights))
    worth = in_money(trial, people, values, costs)
    # The total is the subproblems' exact sum plus what the sample measured, which the customers now share.
    shortfall = values.sum() + plan.problem.total(trial.corrections) - worth.sum()
    worth += shortfall * (costs / costs.sum() if costs.sum() > 0 else 1 / len(costs))
    return Decisions(
        efforts=efforts,
        values=worth,
        mass=mass,
        price=float(np.interp(place, rungs, choice.price)),
        clearing_price=float(np.expm1(np.interp(place, rungs, log_weights))),
        total_value=float(worth.sum() - trial.paths.mass_costs.mean()),
        converged=all(part["converged"] for part in parts),
        grids=joined("grids"),
        counts=joined("counts"),
        entries=joined("entries"),
        functions=joined("functions", 1),
    )


def decide_for_others(trial: Trial, opening: Opening, people: People, points: int) -> Decisions:
    """For customers outside the portfolio and its budget, such as each segment's average one."""
    part = solve_part(part_input(trial.plan, opening, people, np.exp([opening.frugal_log_weight]), points))
    values = in_money(trial, people, part["values"], part["costs"])
    return Decisions(
        part["efforts"][0], values, opening.mass, opening.price, float(np.expm1(opening.log_weight)),
        float(values.sum()), part["grids"], part["counts"], part["entries"], part["functions"],
        bool(part["converged"]),
    )  # fmt: skip

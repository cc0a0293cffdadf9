"""Every customer's decision for the coming period, and its policy as compact tables.

The decomposition runs on a bounded sample. Given its surroundings the subproblems are independent, so all
customers are then solved in blocks, each of which is plain arrays in and out and may run on any worker.
"""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import exp, inf
from typing import Any

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Arrays, Floats
from workers.solvers.numerics.threads import blocks
from workers.solvers.portfolio.curves import Curve, cost_of
from workers.solvers.portfolio.paper.planning.budget import RUNGS, TIE, clear, find_log_weight
from workers.solvers.portfolio.paper.planning.customers import Surroundings, solve_customers
from workers.solvers.portfolio.paper.planning.decomposition import Plan
from workers.solvers.portfolio.paper.planning.noise import GAUSSIAN
from workers.solvers.portfolio.paper.planning.packing import pack
from workers.solvers.portfolio.paper.planning.problem import PERSON, People, Price, Problem, Rules
from workers.solvers.portfolio.paper.valuation.evidence import Trial

MapParts = Callable[[Sequence[Arrays]], list[Arrays]]
"""Applies `solve_part` to each input, in order."""

_PART_STATES = 2**21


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
    problem, surroundings = plan.problem, plan.surroundings
    frugal = TIE if opening.log_weight > 0 else 0
    numbers = {
        "rules": problem.rules,
        "price": problem.price,
        "budget": problem.budget,
        "margin": surroundings.margin,
        "shadow_price": surroundings.shadow_price,
        "table_weight": exp(opening.log_weight + frugal) / opening.tilt,
        "opening_margin": 0 if problem.price.paid_on_next else opening.price - problem.price.unit_cost,
        "points": points,
    }
    return {
        "numbers": np.array(json.dumps(numbers)),
        "people": surroundings.absorbed(people).view(np.float64),
        "menu": problem.menu,
        "ramp": problem.noise.ramp,
        "weights": weights / opening.tilt,
    }


def solve_part(part: Arrays) -> Arrays:
    numbers = json.loads(str(part["numbers"]))
    rules = Rules(*numbers["rules"])
    problem = Problem(
        np.array(part["people"]).view(PERSON),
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
    predicted: Floats = mean + (_features(plan, people, values, costs) - centre) / scale @ slopes
    return values + shadow_price * costs + predicted


def decide_all(
    problem: Problem, trial: Trial, opening: Opening, map_parts: MapParts, points: int
) -> Decisions:
    """`problem` has all customers, and `trial` is of their sample."""
    plan, people, rules = trial.plan, problem.people, problem.rules
    log_weights = np.maximum(opening.log_weight + RUNGS, 0) if problem.budget < inf else np.zeros(1)
    size = max(_PART_STATES * 65 // rules.states**2 // (1 if rules.policy_iteration else 16), 64)
    size = min(size, _PART_STATES // 32)
    parts = map_parts(
        [
            part_input(plan, opening, people[rows], np.exp(log_weights), points)
            for rows in blocks(len(people), size)
        ]
    )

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
    frugal = TIE if opening.log_weight > 0 else 0
    part = solve_part(part_input(trial.plan, opening, people, np.exp([opening.log_weight + frugal]), points))
    values = in_money(trial, people, part["values"], part["costs"])
    return Decisions(
        part["efforts"][0], values, opening.mass, opening.price, float(np.expm1(opening.log_weight)),
        float(values.sum()), part["grids"], part["counts"], part["entries"], part["functions"],
        bool(part["converged"]),
    )  # fmt: skip

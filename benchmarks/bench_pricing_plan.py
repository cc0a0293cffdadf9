"""Pricing: one firm's best price path.

Two reference cases whose revenue is not concave: `monopoly` (30 prices) and `monopoly_local_optima` (78).
The peer is `scipy.optimize.dual_annealing` with its defaults, on revenue less 1,000 per unit beyond a limit;
it is credited with the best feasible path that it meets. Its best revenue and its shortest time over three
seeds are set against our search. Proving the path best is timed apart.
"""

import json
import time
from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import dual_annealing

from benchmarks.harness import SHARED, Figure, best_seconds
from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.demand import Curve
from workers.solvers.pricing.planning.annealing import anneal
from workers.solvers.pricing.planning.market import Market, Offer, Resource
from workers.solvers.pricing.planning.problem import Clock, Problem
from workers.solvers.pricing.planning.quadratic import Quadratic

CASES = ("monopoly", "monopoly_local_optima")
SEEDS = (0, 1, 2)
PENALTY = 1_000
NO_HURRY = 600


def problem_of(case: dict) -> Problem:
    [firm] = case["firms"]
    offers = [
        Offer(
            firm["name"],
            one["name"],
            np.array(one["past_prices"]),
            Curve(False, one["demand"], np.array(one["sensitivity"])),
            "dynamic",
            *(one[name] for name in ("price_min", "price_max", "unit_cost")),
        )
        for one in firm["services"]
    ]
    rows = {offer.service: row for row, offer in enumerate(offers)}
    resources = [
        Resource(one["name"], one["capacity"], tuple(rows[name] for name in one["services"]))
        for one in firm["resources"]
    ]
    market = Market(offers, resources, case["horizon"], case["discount"])
    [group] = market.groups
    return market.problem(group, market.opening_prices(0))


def peer(problem: Problem, seed: int) -> tuple[float, float]:
    """Its revenue and seconds. One matrix product gives demand and every limit."""
    response, base, size = block_diag(*problem.response), problem.base.ravel(), problem.base.size
    periods = len(problem.weights)
    usage = np.kron(problem.usage, np.eye(periods))
    rows = np.vstack([-response, usage @ response])
    offsets = np.concatenate([-base, usage @ base - problem.capacity.repeat(periods)])
    weights, cost, best = np.tile(problem.weights, len(problem.base)), problem.cost.ravel(), -np.inf

    def loss(prices: Floats) -> float:
        nonlocal best
        excess = rows @ prices + offsets
        revenue, violation = (weights * (cost - prices)) @ excess[:size], np.maximum(excess, 0).sum()
        if violation <= 1e-6:
            best = max(best, revenue)
        return PENALTY * violation - revenue

    started = time.perf_counter()
    dual_annealing(loss, np.column_stack([problem.lower.ravel(), problem.upper.ravel()]), rng=seed)
    return best, time.perf_counter() - started


def compare(name: str, case: dict) -> Iterator[Figure]:
    def search() -> Floats:
        problem = problem_of(case)
        return Quadratic(problem).search(problem.starts(), Clock.of(NO_HURRY))

    problem, prices, seconds = problem_of(case), search(), best_seconds(search)
    revenues, times = zip(*(peer(problem, seed) for seed in SEEDS), strict=True)
    ours, theirs, ratio = problem.revenue(prices), max(revenues), seconds / min(times)
    higher = problem.feasible(prices) and ours > theirs
    yield Figure(f"`{name}`: revenue", f"{ours:,.0f} against {theirs:,.0f}", "higher", higher)
    measured = f"{seconds:.3f} s against {min(times):.1f} s: {ratio:.4f} of its time"
    yield Figure(f"`{name}`: time to find it", measured, "at most 0.1", ratio <= 0.1)

    started = time.perf_counter()
    reply = Quadratic(problem).certify(prices, Clock.of(NO_HURRY))
    gap = reply.upper_bound / reply.revenue - 1
    measured = f"{time.perf_counter() - started:.2f} s, {reply.nodes} branches, bound within {gap:.0e}"
    yield Figure(f"`{name}`: time to prove it best", measured)
    annealed = anneal(problem, np.random.default_rng(0), Clock.of(NO_HURRY))
    measured = "no feasible path" if annealed is None else f"{problem.revenue(annealed):,.0f}"
    yield Figure(f"`{name}`: revenue with `method` `annealing`", measured)


def run() -> list[Figure]:
    reference = json.loads((SHARED / "reference/pricing/expected.json").read_text())
    return [figure for name in CASES for figure in compare(name, reference[name]["case"])]

"""The portfolio solver against QuantEcon, and the paper's Tables 1 and 2.

10,000 customers with distinct parameters, a floor and a response that falls with the state, on 51 states and
21 knots. QuantEcon's `DiscreteDP` gets the same grids and knots, with Tauchen's transition arrays built for
each customer in NumPy, and uses policy iteration. Errors are the largest over 8 customers and their states,
against `DiscreteDP` on 301 states and 201 knots. The tables time the whole decomposition for the paper's
parameters. It gives no discount, costs or limits: we use 0.95, quadratic costs, and prices from 50 to 100.
"""

import subprocess
import tempfile
import time
import timeit
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.harness import Figure, best_seconds, peer_python
from workers.solvers.numerics.threads import thread_count
from workers.solvers.portfolio.curves import LINEAR, Curve
from workers.solvers.portfolio.paper.planning.customers import Surroundings, solve_customers
from workers.solvers.portfolio.paper.planning.decomposition import decompose
from workers.solvers.portfolio.paper.planning.problem import Mass, Price, Problem, Rules, make_people
from workers.solvers.portfolio.paper.valuation.evidence import carry_out, fresh_futures
from workers.solvers.portfolio.paper.valuation.reports import criterion_2

CUSTOMERS, CHECKED = 10_000, 8
SIZES = (1, 5, 25, 50, 100)
ALONE = Surroundings(1.0, 0.0, np.ones(1), np.zeros(1))

PEER = """
import sys, time
import numpy as np
from quantecon.markov import DiscreteDP
from scipy.special import ndtr

given = np.load(sys.argv[1])
people, grids, checked = given["people"], given["grids"], int(sys.argv[2])

def solve(person, grid, states, knots):
    s = np.linspace(grid[0], grid[0] + 50 * grid[1], states)
    x = np.linspace(0, np.log1p(person["most"]), knots)
    gain = person["effort"] + person["effort_by_state"] * s
    mean = (0.6 * s + person["intercept"])[:, None] + np.outer(gain, x)
    below = ndtr(((s[1:] + s[:-1]) / 2 - mean[..., None]) / person["noise_sd"])
    moves = np.diff(below, prepend=0, append=1)
    found = DiscreteDP(s[:, None] - np.expm1(x), moves, 0.95).solve("policy_iteration")
    return found.v, np.expm1(x[found.sigma])

solve(people[0], grids[0], 51, 21)
started, busy = time.perf_counter(), time.process_time()
coarse = [solve(person, grid, 51, 21) for person, grid in zip(people, grids)]
seconds, busy = time.perf_counter() - started, time.process_time() - busy
fine = np.array([solve(people[row], grids[row], 301, 201) for row in range(checked)])[..., ::6]
np.savez(sys.argv[1], seconds=seconds, busy=busy, coarse=coarse[:checked], fine=fine)
"""


def distinct_customers(count: int) -> Problem:
    usual = {"state": 80, "intercept": 10, "effort": 14, "effort_by_state": -0.04, "noise_sd": 30}
    generator = np.random.default_rng(0)
    columns = {name: level * generator.uniform(0.6, 1.4, count) for name, level in usual.items()}
    rules = Rules(0.6, 0.95, Curve(), floor=0.0, states=51, knots=21)
    return Problem(make_people(count, most=60, **columns), rules, Price(1.0, 1.0))


def papers_problem(count: int, *, with_price: bool, policy_iteration: bool) -> Problem:
    curve = Curve(LINEAR, power=2.0)
    people = make_people(count, state=100, intercept=60, effort=1.2, mass=1.2, noise_sd=5, most=100)
    if with_price:
        people["price"], people["price_power"] = 0.5, -0.5
    return Problem(
        people,
        Rules(0.2, 0.95, curve, policy_iteration=policy_iteration),
        Price(50.0, 100.0, 50.0) if with_price else Price(50.0, 50.0),
        Mass(curve, 0.0, 80.0 * count),
        tolerance=1e-8,
    )


def against_quantecon(count: int = CUSTOMERS) -> list[Figure]:
    problem = distinct_customers(count)
    solved = solve_customers(problem, ALONE)
    python = peer_python("quantecon", "quantecon==0.11.4")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder) / "customers.npz", people=problem.people, grids=solved.grids)
        subprocess.run([python, "-c", PEER, path, str(CHECKED)], check=True)
        peer = dict(np.load(path))
    seconds = best_seconds(lambda: solve_customers(problem, ALONE), 5)
    busy = min(timeit.repeat(lambda: solve_customers(problem, ALONE), timer=time.process_time, number=1))
    ours = np.stack([solved.values, np.expm1(solved.responses)], axis=1)[:CHECKED]
    errors = [
        (np.abs(found[:, 0] / peer["fine"][:, 0] - 1).max(), np.abs(found[:, 1] - peer["fine"][:, 1]).max())
        for found in (ours, peer["coarse"])
    ]
    ratio = peer["seconds"] / seconds
    return [
        Figure("QuantEcon 0.11.4", f"{peer['seconds']:.2f} s"),
        Figure(f"Outlay, {thread_count()} threads", f"{seconds * 1000:.0f} ms"),
        Figure("Times faster", f"{ratio:.0f}", "at least 50, aiming for 100", ratio >= 50),
        Figure(
            "Times less processor time", f"{peer['busy'] / busy:.0f} ({busy / count * 1e6:.0f} µs a customer)"
        ),
        Figure(
            "Error in value, Outlay and QuantEcon",
            " and ".join(f"{value:.4%}" for value, _ in errors),
            "no larger",
            errors[0][0] <= errors[1][0],
        ),
        Figure(
            "Error in effort (0 to 60), Outlay and QuantEcon",
            " and ".join(f"{effort:.2f}" for _, effort in errors),
            "no larger",
            errors[0][1] <= errors[1][1],
        ),
    ]


def papers_table(*, with_price: bool, policy_iteration: bool) -> list[Figure]:
    name = f"Table {1 + with_price}, {'policy' if policy_iteration else 'value'} iteration"
    seconds, plans, criteria = [], [], []
    for count in SIZES:
        problem = papers_problem(count, with_price=with_price, policy_iteration=policy_iteration)
        seconds.append(best_seconds(lambda problem=problem: decompose(problem), 2))
        plans.append(plan := decompose(problem))
        criteria.append(criterion_2(carry_out(plan, fresh_futures(plan))))
    converged = all(plan.converged and plan.criterion_1 < 1e-8 for plan in plans)
    rounds = ", ".join(str(plan.iterations) for plan in plans)
    largest = f"{max(plan.criterion_1 for plan in plans):.0e} and {max(criteria):.0e}"
    return [
        Figure(
            f"{name}: seconds for {', '.join(map(str, SIZES))} customers",
            ", ".join(f"{each:.2f}" for each in seconds),
            "" if with_price else "the last below 1",
            None if with_price else seconds[-1] < 1,
        ),
        Figure(
            f"{name}: rounds; largest criteria 1 and 2",
            f"{rounds}; {largest}",
            "criterion 1 below 1e-8",
            converged,
        ),
    ]


def run() -> list[Figure]:
    first = replace(papers_problem(1, with_price=False, policy_iteration=True), max_iterations=1)
    compiling = best_seconds(lambda: decompose(first), 1) - best_seconds(lambda: decompose(first), 1)
    figures = against_quantecon()
    for with_price in (False, True):
        for policy_iteration in (True, False):
            figures += papers_table(with_price=with_price, policy_iteration=policy_iteration)
    return [*figures, Figure("Compiling, once for each installation", f"{compiling:.0f} s")]

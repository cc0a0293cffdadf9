"""Brand demand and games.

CPU seconds, best of three or more, after compiling. The Nevo fit is one-step GMM with a random price
coefficient on 9 nodes and robust standard errors, from one start, against PyBLP 1.3.0. The two-brand game is
the paper's at discount 0.95, with equity from -2 to 3. Its peer is the paper's policy iteration in vectorised
NumPy. Each solver runs at its quickest settings that bring advertising (plus its unit) and value within 0.05%
of a reference solution at nine states. A whole scenario adds the search for the range, three starts, the
deviation tests, two other horizons, best replies, paths and tables.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from app.engines.brand import BrandOptions, BrandParameters, BrandSettings
from app.panels.table import Layout, Panel
from benchmarks.brand_numpy import NumpyGame
from benchmarks.harness import ROOT, SHARED, Figure, peer_python
from benchmarks.jobs import Unwatched, cpu_seconds
from workers.jobs.brand import JOBS
from workers.jobs.brand.economics import market_of
from workers.jobs.contract import Model
from workers.solvers.brand.planning.equilibrium import solve_equilibrium
from workers.solvers.brand.planning.game import make_game
from workers.solvers.brand.planning.grid import Grid

ACCURACY = 5e-4
DISCOUNT = 0.95
SIZES, TOLERANCES = (10, 12, 14), (1e-2, 1e-3, 1e-4)
NEVO = BrandOptions(
    method="gmm",
    instruments=["fitted", "squared"],
    dynamics=False,
    store_effects="none",
    instruments_by_brand=False,
    rival_instruments=False,
    std_errors="robust",
    nodes=9,
    starts=1,
)
THIRD_BRAND = {
    "name": "Third",
    "intercept": -3.9,
    "advertising_effect": 0.055,
    "promotion_equity_effect": -6.0,
    "price": 0.033,
    "wholesale_price": 0.025,
    "unit_cost": 0.0075,
}

Answer = tuple[np.ndarray, np.ndarray, np.ndarray]


def nevo() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "nevo.npz"
        command = [peer_python("pyblp", "pyblp==1.3.0"), ROOT / "benchmarks" / "brand_pyblp.py", file]
        single = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        peer = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE, env=single).stdout)
        data = pl.DataFrame(dict(np.load(file)))
    frame = data.select(
        store=pl.col("city").cast(str),
        period=pl.col("quarter") - 1,
        brand="product_ids",
        units="shares",
        market_size=1.0,
        price="prices",
        promotion=0.0,
        advertising=0.0,
        fitted="demand_instruments0",
        squared="demand_instruments1",
    )
    seconds, outcome = cpu_seconds(
        partial(JOBS.fit, Panel(frame, Layout(columns=[]), []), NEVO, Unwatched()), 4
    )
    gap = max(
        abs(getattr(outcome.result.parameters, name) / peer[name] - 1) for name in peer.keys() - {"seconds"}
    )
    ratio = peer["seconds"] / seconds
    measured = f"{seconds:.3f} s against {peer['seconds']:.2f} s: {ratio:.1f}x; estimates within {gap:.0e}"
    return [Figure("Nevo fit against PyBLP", measured, "5x, same estimates", ratio >= 5 and gap < 1e-4)]


def two_brands(expected: dict[str, Any]) -> list[Figure]:
    states = next(case["states"] for case in expected["equilibria"] if case["discount"] == DISCOUNT)
    truth = {name: np.array([state[name] for state in states]) for name in states[0]}
    parameters, limits, quarters = expected["parameters"], expected["state_range"], truth["quarter"] - 1
    market = market_of(BrandParameters(**parameters))

    def ours(size: int, tolerance: float) -> Answer:
        grid = Grid(make_game(market, DISCOUNT), np.array([limits] * 2), size)
        play = solve_equilibrium(grid, tolerance=tolerance).decide(truth["equity"], quarters, globally=False)
        return market.advertising(play.actions), play.actions[..., 1], play.values

    def theirs(size: int, tolerance: float, nodes: int) -> Answer:
        game = NumpyGame(parameters, DISCOUNT, limits, size, nodes)
        game.solve(tolerance)
        return game.decide(truth["equity"], quarters)

    def error(answer: Answer) -> float:
        advertising = (answer[0] - truth["advertising"]) / (truth["advertising"] + market.advertising_unit)
        return float(max(np.abs(advertising).max(), np.abs(answer[2] / truth["value"] - 1).max()))

    def accurate(
        solver: Callable[..., Answer], *choices: tuple[float, ...]
    ) -> dict[Callable[[], Answer], float]:
        errors = {(run := partial(solver, *settings)): error(run()) for settings in product(*choices)}
        return {run: found for run, found in errors.items() if found <= ACCURACY}

    sides = accurate(ours, SIZES, TOLERANCES), accurate(theirs, SIZES, TOLERANCES, (9, 11))
    # In turn, so that both meet the same load on the machine.
    rounds = [
        [min((cpu_seconds(run, 1)[0], off) for run, off in side.items()) for side in sides] for _ in range(7)
    ]
    (seconds, own_error), (peer, peer_error) = map(min, zip(*rounds, strict=True))
    measured = f"{seconds:.4f} s (error {own_error:.3%}) against {peer:.3f} s ({peer_error:.3%})"
    measured += f": {peer / seconds:.1f}x"
    return [Figure("Two-brand game against NumPy", measured, "5x, within 0.05%", bool(peer / seconds >= 5))]


def scenario(parameters: dict[str, Any], repeats: int) -> tuple[float, bool]:
    """The seconds, and whether every check passed."""
    today = {"equity": 0.45, "advertising": 125_000, "promotion": 0.0035}
    known = BrandParameters(**parameters | {"brands": [brand | today for brand in parameters["brands"]]})
    adopted = JOBS.adopt(known, Unwatched())
    model = Model(None, known, adopted.result, [], {}, adopted.tables.__getitem__, None)
    seconds, outcome = cpu_seconds(
        partial(JOBS.solve, model, BrandSettings(discount=DISCOUNT), Unwatched()), repeats
    )
    return seconds, all(check.status == "pass" for check in outcome.checks)


def scenarios(parameters: dict[str, Any]) -> list[Figure]:
    tastes = np.diag([0.0, 0.0, 0.3])
    tastes[:2, :2] = parameters["taste_covariance"]
    wider = parameters | {"brands": [*parameters["brands"], THIRD_BRAND], "taste_covariance": tastes.tolist()}
    (two, _), (three, passed) = scenario(parameters, 3), scenario(wider, 1)
    return [
        Figure("Whole scenario, two brands", f"{two:.2f} s"),
        Figure(
            "Whole scenario, three brands, one run", f"{three:.1f} s", "under 60 s", passed and three < 60
        ),
    ]


def run() -> list[Figure]:
    expected = json.loads((SHARED / "reference" / "brand" / "expected.json").read_text())
    return [*nevo(), *two_brands(expected), *scenarios(expected["parameters"])]

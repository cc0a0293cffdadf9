"""The first job, with and without the workers' warm-up.

Each engine's demo is fitted and solved in a new embedded service, first with an empty cache of kernels and no
warm-up, then with the cache that `outlay warm-up` has filled. `paper` is the portfolio's other dynamics, on
1,000 customers.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from app.engines import engines
from benchmarks.harness import Figure, best_seconds
from tests.support.processes import deployment
from workers.jobs import engine_jobs
from workers.jobs.contract import Demo
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate


def demos() -> dict[str, tuple[str, Demo]]:
    panel = simulated_panel(Market(), simulate(Market()))
    paper = Demo(panel, {"dynamics": "paper"}, {"discount": 0.95, "margin": 0.3})
    return {name: (name, engine_jobs(name).demo()) for name in engines()} | {"paper": ("portfolio", paper)}


def first_jobs(folder: Path, cache: Path) -> dict[str, float]:
    seconds = {}
    with deployment("embedded", folder, NUMBA_CACHE_DIR=str(cache)) as running:
        client = running.client
        for name, (engine, demo) in demos().items():
            panel = client.upload(demo.panel, engines()[engine].panel.name)
            started = time.perf_counter()
            client.solve(client.fit(engine, panel, demo.options), demo.settings)
            seconds[name] = time.perf_counter() - started
    return seconds


def warm_up(cache: Path) -> float:
    command, environment = [sys.executable, "-m", "app.cli", "warm-up"], {"NUMBA_CACHE_DIR": str(cache)}
    return best_seconds(lambda: subprocess.run(command, env=os.environ | environment, check=True), repeats=1)


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, cache = Path(name), Path(name, "filled")
        cold = first_jobs(folder / "cold", folder / "empty")
        filling, again = warm_up(cache), warm_up(cache)
        compiled = set(cache.rglob("*.nbc"))
        warm = first_jobs(folder / "warm", cache)
        missed = set(cache.rglob("*.nbc")) - compiled
    return [
        *(Figure(f"`{name}`: cold, and warm", f"{cold[name]:.1f} s, {warm[name]:.1f} s") for name in cold),
        Figure("The warm-up: at first, and at a later start", f"{filling:.0f} s, {again:.1f} s"),
        Figure("Kernels that those jobs still had to compile", str(len(missed)), "0", not missed),
    ]

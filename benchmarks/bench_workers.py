"""From fit to published on one Celery worker, and on two.

200,000 simulated customers with churn, whose subproblems are all distinct, are fitted, solved on 129 states
and published. Each worker has one thread (`OUTLAY_THREADS=1`, `POLARS_MAX_THREADS=1`), so the second stands
for another machine; the API and Postgres share the same cores. A service with one worker and a service with
two take five turns each, once a small run has loaded the kernels, and the pair with the median ratio is
given. `OUTLAY_WORKERS_CUSTOMERS` sets the size.
"""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, replace

import psutil

from app.client import Client, Json
from benchmarks.harness import Figure
from tests.support.processes import Deployment, deployment, wait_until
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate

CUSTOMERS = int(os.environ.get("OUTLAY_WORKERS_CUSTOMERS", "200000"))
MARKET = Market(customers=CUSTOMERS, periods=10, churn=(-2.5, -0.012, -0.3))
RUNS, LEAST_TIMES_FASTER = 5, 1.7
SETTINGS = {"discount": 0.95, "margin": 0.3, "grid": {"states": 129}}
WARM_UP = {**SETTINGS, "grid": {"states": 513}, "simulation": {"customers": 100}}
"""So fine a grid that even a small model has a part for each worker to load its kernels on."""


@dataclass(frozen=True)
class Run:
    fit_seconds: float
    seconds: float
    busy: list[float]
    answer: tuple[Json, Json, bytes]

    def __str__(self) -> str:
        busy = " + ".join(f"{each:.1f}" for each in self.busy)
        return f"{self.seconds:.1f} s, of which the fit {self.fit_seconds:.1f} ({busy} s of processor)"


def uploaded(outlay: Client, market: Market) -> str:
    return outlay.upload(simulated_panel(market, simulate(market)))["id"]


def busy_seconds(running: Deployment) -> list[float]:
    """The processor time of each worker so far."""
    parents = [psutil.Process(worker.pid) for worker in running.workers]
    return [sum(sum(each.cpu_times()[:2]) for each in [parent, *parent.children(True)]) for parent in parents]


def fit_to_published(running: Deployment, panel: str, settings: Json) -> Run:
    outlay, before, started = running.client, busy_seconds(running), time.perf_counter()
    model = outlay.fit("portfolio", panel, {"churn": {}})
    fit_seconds = time.perf_counter() - started
    scenario = outlay.solve(model["id"], settings)
    outlay.publish(scenario["id"])
    seconds = time.perf_counter() - started
    busy = [now - then for now, then in zip(busy_seconds(running), before, strict=True)]
    return Run(
        fit_seconds, seconds, busy, (model["result"], scenario["result"], outlay.decisions(scenario["id"]))
    )


@contextmanager
def cluster(workers: int) -> Iterator[Callable[[], Run]]:
    """Gives what times one run on it."""
    with (
        tempfile.TemporaryDirectory() as folder,
        deployment("cluster", folder, workers, OUTLAY_THREADS="1", POLARS_MAX_THREADS="1") as running,
    ):
        outlay = running.client
        small, large = uploaded(outlay, replace(MARKET, customers=3_000)), uploaded(outlay, MARKET)
        wait_until(lambda: f"\noutlay_workers {workers}" in outlay.metrics(), what="the workers' start")
        # Small runs at once, so that each worker takes one and loads every kernel.
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda _: fit_to_published(running, small, WARM_UP), running.workers))
        yield lambda: fit_to_published(running, large, SETTINGS)


def run() -> list[Figure]:
    with cluster(1) as alone, cluster(2) as together:
        pairs = [(alone(), together()) for _ in range(RUNS)]
    same = all(each.answer == pairs[0][0].answer for pair in pairs for each in pair)
    ratios = [one.seconds / two.seconds for one, two in pairs]
    ratio = statistics.median_low(ratios)
    on_one, on_two = pairs[ratios.index(ratio)]
    measured = f"{ratio:.2f} (pairs from {min(ratios):.2f} to {max(ratios):.2f})"
    return [
        Figure("One worker", str(on_one)),
        Figure("Two workers", str(on_two)),
        Figure("Times faster", measured, f"at least {LEAST_TIMES_FASTER}", ratio >= LEAST_TIMES_FASTER),
        Figure("Both results and every decision", "identical" if same else "different", "identical", same),
    ]

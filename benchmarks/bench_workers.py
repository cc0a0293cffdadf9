"""One portfolio solve on one Celery worker, and on two.

200,000 simulated customers with churn, whose subproblems are all distinct, on 129 states. Each worker has one
thread (`OUTLAY_THREADS=1`), so the second stands for another machine. The time is the whole job's, of which
the decomposition, the evidence and storing stay on one worker. `OUTLAY_WORKERS_CUSTOMERS` sets the size.
"""

import os
import tempfile
import time
from dataclasses import replace

import psutil

from app.client import Client, Json
from benchmarks.harness import Figure
from tests.support.processes import Deployment, deployment, wait_until
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate

CUSTOMERS = int(os.environ.get("OUTLAY_WORKERS_CUSTOMERS", "200000"))
MARKET = Market(customers=CUSTOMERS, periods=10, churn=(-2.5, -0.012, -0.3))
SETTINGS = {"discount": 0.95, "margin": 0.3, "grid": {"states": 129}}
WARM_UP = {**SETTINGS, "grid": {"states": 513}, "simulation": {"customers": 100}}
"""So fine a grid that even a small model has a part for each worker to load its kernels on."""


def fitted(outlay: Client, market: Market) -> str:
    panel = outlay.upload(simulated_panel(market, simulate(market)))
    return outlay.fit("portfolio", panel["id"], {"churn": {}})["id"]


def busy_seconds(running: Deployment) -> list[float]:
    """The processor time of each worker so far."""
    parents = [psutil.Process(worker.pid) for worker in running.workers]
    return [sum(sum(each.cpu_times()[:2]) for each in [parent, *parent.children(True)]) for parent in parents]


def timed_solve(running: Deployment, small: str, large: str) -> tuple[float, str, tuple[Json, bytes]]:
    """The seconds taken, the same in words, and the answer."""
    outlay = running.client
    outlay.solve(small, WARM_UP)
    started, before = time.perf_counter(), busy_seconds(running)
    scenario = outlay.solve(large, SETTINGS)
    seconds = time.perf_counter() - started
    busy = " + ".join(f"{now - then:.1f}" for now, then in zip(busy_seconds(running), before, strict=True))
    return (
        seconds,
        f"{seconds:.1f} s ({busy} s of processor)",
        (scenario["result"], outlay.decisions(scenario["id"])),
    )


def run() -> list[Figure]:
    with (
        tempfile.TemporaryDirectory() as folder,
        deployment("cluster", folder, OUTLAY_THREADS="1") as running,
    ):
        outlay = running.client
        models = fitted(outlay, replace(MARKET, customers=3_000)), fitted(outlay, MARKET)
        alone, on_one, first = timed_solve(running, *models)
        running.start_worker()
        wait_until(lambda: "\noutlay_workers 2" in outlay.http.get("/metrics").text, what="the second worker")
        together, on_two, second = timed_solve(running, *models)
    same = first == second
    return [
        Figure("One worker", on_one),
        Figure("Two workers", on_two, "sooner", together < alone),
        Figure("Times faster", f"{alone / together:.2f}"),
        Figure("The result and every decision", "identical" if same else "different", "identical", same),
    ]

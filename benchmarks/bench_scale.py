"""A million customers, from upload to published.

Simulated CSV files of 24 periods go through real processes: the embedded service on SQLite, and the API with
one Celery worker on Postgres. A shop whose customers mostly buy nothing is fitted under `paper`, and again
under `auto`, which takes the learned dynamics there. In the third case the paper's equation holds, customers
leave, the fit estimates churn, and a budget binds. Each runs at a tenth of the size and then in full, once a
small run has compiled the kernels. The peer is `polars.read_csv` of the same file with its default settings:
the median of three reads just before a full run and three just after. `paper` runs three times in full, and
the run with the median ratio is given. Memory is the highest resident size that any process of the service
reached, the one that reads an upload included. `OUTLAY_SCALE_CUSTOMERS` sets the full size.
"""

import os
import re
import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import groupby, product
from pathlib import Path

import polars as pl
import psutil

from app.client import Client, Json
from benchmarks.harness import Figure, best_seconds
from tests.support.processes import Deployment, deployment
from workers.jobs.portfolio.demo import shop_panel, simulated_panel
from workers.solvers.portfolio.learned.simulate import Advertising, Shop, trade
from workers.solvers.portfolio.paper.simulate import Market, simulate

CUSTOMERS = int(os.environ.get("OUTLAY_SCALE_CUSTOMERS", "1000000"))
WARM_UP, TENTH = min(5_000, CUSTOMERS // 20), CUSTOMERS // 10
STORES = {"SQLite": "embedded", "Postgres": "cluster"}
SETTINGS = {"discount": 0.95, "margin": 0.3}
MOST_SECONDS, MOST_GB, MOST_GROWTH = 300, 4, 12
SHOP = Shop(media=(Advertising(),))


@dataclass(frozen=True)
class Case:
    name: str
    market: Market | Shop
    options: Json
    budget_each: float | None = None
    most_times_polars: float | None = None
    runs: int = 1


CASES = (
    Case("paper", SHOP, {"dynamics": "paper"}, most_times_polars=12, runs=3),
    Case("auto", SHOP, {}, most_times_polars=30),
    Case("churn and budget", Market(mass=4, churn=(-2.5, -0.012, -0.3)), {"churn": {}}, budget_each=2),
)


def write_panel(market: Market | Shop, customers: int, folder: Path) -> Path:
    market, path = replace(market, customers=customers), folder / f"{customers}.csv"
    if isinstance(market, Shop):
        shop_panel(market, trade(market)).drop("tier").write_csv(path)
    else:
        simulated_panel(market, simulate(market)).write_csv(path)
    return path


def stage_seconds(outlay: Client, case: Case, customers: int, file: Path) -> dict[str, float]:
    seconds = {}

    @contextmanager
    def timed(stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        seconds[stage] = time.perf_counter() - started

    with timed("upload"):
        panel = outlay.upload(file)
    with timed("fit"):
        model = outlay.fit("portfolio", panel["id"], case.options)
    budget = case.budget_each and case.budget_each * model["result"]["customers"]
    with timed("solve"):
        scenario = outlay.solve(model["id"], {**SETTINGS, "budget": budget})
    with timed("publish"):
        outlay.publish(scenario["id"])
    assert outlay.policy(str(customers))["portfolio"]["scenario"] == scenario["id"]
    assert bool(budget) == (scenario["result"]["shadow_price"] > 0), "the budget is meant to bind"
    return seconds


def highest_resident_bytes(process: psutil.Process) -> int:
    """Linux keeps the high-water mark; elsewhere the present size is all there is."""
    with suppress(OSError):
        if mark := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{process.pid}/status").read_text()):
            return int(mark[1]) * 1024
    return process.memory_info().rss


@contextmanager
def watching_memory(service: Deployment) -> Iterator[dict[str, int]]:
    """Fills in the peak bytes of the API's process, of a reading process, and of the largest other one."""
    peaks, done = {"API": 0, "reader": 0, "worker": 0}, threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            for process in service.processes():
                with suppress(psutil.NoSuchProcess):
                    role = "reader" if "app.web.read_process" in process.cmdline() else "worker"
                    role = "API" if process.pid == service.api.pid else role
                    peaks[role] = max(peaks[role], highest_resident_bytes(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def polars_seconds(file: Path) -> list[float]:
    return [best_seconds(lambda: pl.read_csv(file), 1) for _ in range(3)]


def beside_polars(outlay: Client, case: Case, file: Path) -> tuple[dict[str, float], float]:
    before = polars_seconds(file)
    return stage_seconds(outlay, case, CUSTOMERS, file), statistics.median(before + polars_seconds(file))


def measure(case: Case, store: str, files: dict[int, Path], folder: Path) -> list[Figure]:
    with deployment(STORES[store], folder) as service, watching_memory(service) as peaks:
        _, tenth = (stage_seconds(service.client, case, size, files[size]) for size in (WARM_UP, TENTH))
        runs = [beside_polars(service.client, case, files[CUSTOMERS]) for _ in range(case.runs)]
    ratios = [sum(stages.values()) / peer for stages, peer in runs]
    full, peer = runs[ratios.index(statistics.median_high(ratios))]
    spread = f" (runs from {min(ratios):.1f} to {max(ratios):.1f})" * (case.runs > 1)
    growth = {stage: full[stage] / tenth[stage] for stage in full}
    what, whole, most = f"{store}, {case.name}", sum(full.values()), case.most_times_polars
    return [
        Figure(
            f"{what}: {CUSTOMERS:,} customers",
            f"{whole:.1f} s: " + ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in full.items()),
            f"about {MOST_SECONDS} s",
            whole <= MOST_SECONDS,
        ),
        Figure(
            f"{what}: over Polars' read",
            f"{whole / peer:.1f} times its {peer:.2f} s{spread}",
            f"at most {most} times" if most else "",
            whole <= most * peer if most else None,
        ),
        Figure(
            f"{what}: time over that of {TENTH:,}",
            ", ".join(f"{stage} {ratio:.1f}" for stage, ratio in growth.items()),
            f"at most {MOST_GROWTH} each",
            max(growth.values()) <= MOST_GROWTH,
        ),
        Figure(
            f"{what}: peak memory",
            ", ".join(f"{role} {size / 1e9:.2f} GB" for role, size in peaks.items()),
            f"under {MOST_GB} GB each",
            max(peaks.values()) < MOST_GB * 1e9,
        ),
    ]


def run() -> list[Figure]:
    figures = []
    for market, cases in groupby(CASES, lambda case: case.market):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            files = {size: write_panel(market, size, folder) for size in (WARM_UP, TENTH, CUSTOMERS)}
            for case, store in product(cases, STORES):
                figures += measure(case, store, files, folder / case.name / store)
    return figures

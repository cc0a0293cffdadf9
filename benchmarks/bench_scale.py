"""A million customers, from upload to published.

Simulated CSV files of 24 periods go through real processes: the embedded service on SQLite, and the API with
one Celery worker on Postgres. A shop whose customers mostly buy nothing is fitted under `paper`, and
again under `auto`, which takes the learned dynamics there. In the third case the paper's equation holds,
customers leave, the fit estimates churn, and a budget binds. Each runs at a tenth of the size and then in
full, once a small run has compiled the kernels. Memory is the highest resident size that any process of the
service reached. `OUTLAY_SCALE_CUSTOMERS` sets the full size.
"""

import os
import re
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from app.client import Client, Json
from benchmarks.harness import Figure
from tests.support.processes import Deployment, deployment
from workers.jobs.portfolio.demo import shop_panel, simulated_panel
from workers.solvers.portfolio.learned.simulate import Advertising, Shop, trade
from workers.solvers.portfolio.paper.simulate import Market, simulate

CUSTOMERS = int(os.environ.get("OUTLAY_SCALE_CUSTOMERS", "1000000"))
WARM_UP, TENTH = min(5_000, CUSTOMERS // 20), CUSTOMERS // 10
STORES = {"SQLite": "embedded", "Postgres": "cluster"}
SETTINGS = {"discount": 0.95, "margin": 0.3}
MOST_SECONDS, MOST_GB, MOST_GROWTH, MOST_OVER_PAPER = 300, 4, 12, 2.5
SHOP = Shop(media=(Advertising(),))


@dataclass(frozen=True)
class Case:
    name: str
    market: Market | Shop
    options: Json
    budget_each: float | None = None


CASES = (
    Case("paper", SHOP, {"dynamics": "paper"}),
    Case("auto", SHOP, {}),
    Case("churn and budget", Market(mass=4, churn=(-2.5, -0.012, -0.3)), {"churn": {}}, budget_each=2),
)


def write_panel(case: Case, customers: int, folder: Path) -> Path:
    market, path = replace(case.market, customers=customers), folder / f"{customers}.csv"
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
    """Fills in the peak bytes of the API's process, and of the largest other one."""
    peaks, done = {"API": 0, "worker": 0}, threading.Event()

    def watch() -> None:
        while not done.wait(0.25):
            for process in service.processes():
                role = "API" if process.pid == service.api.pid else "worker"
                with suppress(psutil.NoSuchProcess):
                    peaks[role] = max(peaks[role], highest_resident_bytes(process))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peaks
    finally:
        done.set()
        watcher.join()


def measure(case: Case, store: str, files: dict[int, Path], folder: Path) -> tuple[float, list[Figure]]:
    with deployment(STORES[store], folder / store) as service, watching_memory(service) as peaks:
        _, tenth, full = (stage_seconds(service.client, case, size, file) for size, file in files.items())
    growth = {stage: full[stage] / tenth[stage] for stage in full}
    what, whole = f"{store}, {case.name}", sum(full.values())
    return whole, [
        Figure(
            f"{what}: {CUSTOMERS:,} customers",
            f"{whole:.0f} s: " + ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in full.items()),
            f"about {MOST_SECONDS} s",
            whole <= MOST_SECONDS,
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
    figures, seconds = [], {}
    for case in CASES:
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            files = {size: write_panel(case, size, folder) for size in (WARM_UP, TENTH, CUSTOMERS)}
            for store in STORES:
                seconds[case.name, store], found = measure(case, store, files, folder)
                figures += found
    for store in STORES:
        ratio = seconds["auto", store] / seconds["paper", store]
        figures.append(
            Figure(
                f"{store}: auto over paper",
                f"{ratio:.1f}",
                f"at most {MOST_OVER_PAPER}",
                ratio <= MOST_OVER_PAPER,
            )
        )
    return figures

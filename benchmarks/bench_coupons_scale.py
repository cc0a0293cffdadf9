"""Coupons: from a large file to a budgeted campaign.

Simulated households with 20 trips each, 4 brands and 3 true segments go through an embedded service over
HTTP: upload, a fit with 3 segments and 30 starts, and a campaign whose budget binds, valued for six lengths
of history. A small panel compiles the kernels first. Memory is the peak resident total of the service's
processes. Growth sets the time per household against that for a quarter as many; the starts cost the same
at both sizes, so it falls below 1. `OUTLAY_BENCH_HOUSEHOLDS` changes the size.
"""

import os
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import psutil

from app.client import Client, Json
from benchmarks.harness import Figure
from tests.support.processes import Deployment, deployment
from workers.jobs.coupons import demo
from workers.solvers.coupons.simulate import Truth, simulate

HOUSEHOLDS = int(os.environ.get("OUTLAY_BENCH_HOUSEHOLDS", 100_000))
TRIPS = 20
BUDGET_PER_HOUSEHOLD = 0.01
TARGET_SECONDS, TARGET_GB, TARGET_GROWTH = 300, 4, 1.25


def workflow(outlay: Client, folder: Path, households: int) -> tuple[list[float], Json, Json]:
    """Seconds for the upload, the fit and the campaign; then the results of the last two."""
    file, case = folder / f"{households}.csv", demo()
    simulate(Truth(), households, TRIPS).drop("week", "input_cost").write_csv(file)
    marks = [time.perf_counter()]
    panel = outlay.upload(file, kind="purchases")
    marks.append(time.perf_counter())
    model = outlay.fit("coupons", panel["id"], case.options)
    marks.append(time.perf_counter())
    campaign = outlay.solve(model["id"], case.settings | {"budget": BUDGET_PER_HOUSEHOLD * households})
    marks.append(time.perf_counter())
    return [marks[step + 1] - marks[step] for step in range(3)], model["result"], campaign["result"]


def peak_bytes(service: Deployment, done: threading.Event) -> int:
    peak = 0
    while not done.wait(0.1):
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(process.memory_info().rss for process in service.processes()))
    return peak


def run() -> Iterator[Figure]:
    done = threading.Event()
    with (
        tempfile.TemporaryDirectory() as name,
        deployment("embedded", name) as service,
        ThreadPoolExecutor(1) as pool,
    ):
        workflow(service.client, Path(name), 200)
        quarter, _, _ = workflow(service.client, Path(name), HOUSEHOLDS // 4)
        peak = pool.submit(peak_bytes, service, done)
        try:
            seconds, model, campaign = workflow(service.client, Path(name), HOUSEHOLDS)
        finally:
            done.set()
    total, gigabytes, growth = sum(seconds), peak.result() / 1e9, sum(seconds) / sum(quarter) / 4
    miss = max(
        abs(segment["price"] / true - 1) for segment, true in zip(model["segments"], Truth.price, strict=True)
    )
    yield Figure(
        f"{HOUSEHOLDS:,} households",
        "{:.0f} s: upload {:.0f}, fit {:.0f}, campaign {:.0f}".format(total, *seconds),
        f"about {TARGET_SECONDS} s",
        total <= TARGET_SECONDS,
    )
    yield Figure("Peak memory", f"{gigabytes:.2f} GB", f"under {TARGET_GB} GB", gigabytes < TARGET_GB)
    yield Figure(
        "Growth in time per household",
        f"{growth:.2f}",
        f"linear: at most {TARGET_GROWTH}",
        growth <= TARGET_GROWTH,
    )
    yield Figure("Largest error in a price coefficient", f"{miss:.1%}")
    yield Figure(
        "Gap to the upper bound, as a share of the gain", f"{campaign['gap'] / campaign['gain']:.1e}"
    )

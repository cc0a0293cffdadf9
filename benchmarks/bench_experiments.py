"""Reading out a test, and serving under exploration.

1,000,000 customers with skewed, mostly-zero sales go as a CSV to an embedded service on loopback. A read-out
is timed from its request to its result, and an upload from its first byte to its reply; each is the best of
three, with the processor time of all the service's processes in brackets. The market is a fitted
`portfolio` plan with a 10% control group. For `/policy`, `wrk` asks for random customers of that plan over
32 connections, in a market with `explore` 0.1 and in one without: the medians of nine alternating 1-second
runs. A batch is 10,000 customers, the best of seven alternating calls.
"""

import os
import re
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Figure, best_seconds
from tests.experiments.sales import Design, simulate
from tests.support.processes import Deployment, deployment
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper import simulate as portfolio

CUSTOMERS = int(os.environ.get("OUTLAY_BENCH_CUSTOMERS", 1_000_000))
FITTED, LIVE = 10, 3
SCRIPT = 'request = function() return wrk.format(nil, "/policy/" .. math.random(%d) .. "?market=%s") end'


def timed(running: Deployment, work: Callable[[], object]) -> tuple[float, float]:
    def processor() -> float:
        return sum(sum(process.cpu_times()[:2]) for process in running.processes())

    runs = []
    for _ in range(3):
        began, used = time.perf_counter(), processor()
        work()
        runs.append((time.perf_counter() - began, processor() - used))
    return min(runs)


def against_upload(running: Deployment, what: str, rows: pl.DataFrame, **body: object) -> Figure:
    client, file = running.client, running.folder / "outcomes.csv"
    rows.with_columns(pl.col("value").round(2)).sort("customer", "period").write_csv(file)
    upload = timed(running, lambda: client.upload(file, name="outcomes"))
    panel = next(client.items("panels"))["id"]
    readout = timed(running, lambda: client.readout(panel, **body))
    measured = f"{readout[0]:.2f} s ({readout[1]:.2f}) against {upload[0]:.2f} s ({upload[1]:.2f})"
    return Figure(f"Read-out against upload: {what}", measured, "less", readout[0] < upload[0])


def rate(running: Deployment, market: str) -> float:
    (script := running.folder / "ask.lua").write_text(SCRIPT % (CUSTOMERS, market))
    command = ["wrk", "-t1", "-c32", "-d1s", "-s", str(script), running.url]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert not re.search("Non-2xx|Socket errors", report), report
    return float(re.search(r"Requests/sec:\s+(\S+)", report)[1])


def own_tests(running: Deployment) -> Iterator[Figure]:
    for before, during in ((1, 1), (6, 6)):
        rows = simulate(Design(CUSTOMERS, before=before, during=during), 0).frame
        rows = rows.with_columns(effort=((pl.col("arm") == "mailed") & (pl.col("period") > before)) * 0.5)
        what = f"a test of {during} period{'s' * (during > 1)}, after {before}"
        yield against_upload(running, what, rows, arm="arm", control="control", start=before + 1)


def market(running: Deployment) -> Iterator[Figure]:
    client = running.client
    shape = portfolio.Market(customers=CUSTOMERS, periods=FITTED + LIVE, effort=(19,))
    rows = simulated_panel(shape, portfolio.simulate(shape))
    history = rows.filter(pl.col("period").rank("dense") <= FITTED)
    model = client.fit("portfolio", client.upload(history, name="history")["id"], {"method": "system"})
    scenario = client.solve(model["id"], {"discount": 0.95, "margin": 0.3})["id"]
    client.publish(scenario, market="plain", holdout=0.1, force=True)
    publishing = best_seconds(
        lambda: client.publish(scenario, market="drawn", holdout=0.1, explore=0.1, force=True)
    )
    yield against_upload(running, f"a market live for {LIVE} periods, after {FITTED}", rows, market="drawn")

    rounds = [[rate(running, name) for name in ("plain", "drawn")] for _ in range(9)]
    plain, drawn = map(statistics.median, zip(*rounds, strict=True))
    measured = f"{drawn:,.0f} against {plain:,.0f} requests/s: {drawn / plain:.0%}"
    yield Figure("`/policy` with exploration against without", measured, "90%", drawn >= 0.9 * plain)

    def batch(name: str, seed: int) -> float:
        names = np.random.default_rng(seed).integers(1, CUSTOMERS, 10_000)
        body = {"market": name, "customers": [{"customer": str(one)} for one in names]}
        return best_seconds(lambda: client.request("POST", "/policy", json=body), 1)

    plain, drawn = np.min([[batch(name, seed) for name in ("plain", "drawn")] for seed in range(7)], axis=0)
    measured = f"{drawn * 1000:.0f} against {plain * 1000:.0f} ms: {plain / drawn:.0%}"
    yield Figure("A batch, likewise", measured, "90%", plain >= 0.9 * drawn)
    yield Figure("Publishing with exploration", f"{publishing:.2f} s")
    saving = best_seconds(lambda: client.save_assignments("drawn", running.folder / "log.parquet"), 1)
    yield Figure("One period's assignments, as Parquet", f"{saving:.1f} s")


def run() -> list[Figure]:
    unlimited = {"OUTLAY_MAX_REQUESTS_PER_MINUTE": str(10**9)}
    with tempfile.TemporaryDirectory() as name, deployment("embedded", Path(name), **unlimited) as running:
        return [*own_tests(running), *market(running)]

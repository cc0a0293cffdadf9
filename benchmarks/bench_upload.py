"""Uploading a large panel.

A clean CSV of 1,000,000 customers x 24 months x 6 columns, in order of customer number, goes through
`POST /panels` on loopback to an embedded service: received, read, checked, sorted and stored in SQLite.
The peer is `polars.read_csv` of the same file with its default settings. Each time is the median of five
runs, taken in turns. Then one more month is appended. Memory is the peak resident size of the web and
reading processes together.
"""

import os
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.harness import Figure, best_seconds
from tests.support.processes import deployment

CUSTOMERS = int(os.environ.get("OUTLAY_BENCH_CUSTOMERS", 1_000_000))
MONTHS, RUNS = 24, 5
MOST_TIMES_POLARS, MOST_GIGABYTES = 5, 4
_CUSTOMERS_AT_ONCE = 100_000


def write_panel(path: Path, months: range) -> None:
    rng = np.random.default_rng(months.start)
    by_month = pl.DataFrame(
        {
            "period": [date(2022 + month // 12, month % 12 + 1, 1) for month in months],
            "mass": rng.gamma(20, 500, len(months)).round(2),
            "price": rng.gamma(100, 0.1, len(months)).round(2),
        }
    )
    with path.open("wb") as file:
        for first in range(0, CUSTOMERS, _CUSTOMERS_AT_ONCE):
            customers = pl.DataFrame(
                {"customer": np.arange(first, min(first + _CUSTOMERS_AT_ONCE, CUSTOMERS))}
            )
            grid = customers.join(by_month, how="cross", maintain_order="left_right")
            rows = grid.with_columns(
                value=rng.gamma(2, 50, grid.height).round(2), effort=rng.gamma(1, 2, grid.height).round(2)
            )
            rows.select("customer", "period", "value", "effort", "mass", "price").write_csv(
                file, include_header=not first
            )


@contextmanager
def peak_gigabytes(pid: int) -> Iterator[list[float]]:
    """The one item of the list is the highest resident size so far, with that of a reading process."""
    peak, done, process = [0.0], threading.Event(), psutil.Process(pid)

    def watch() -> None:
        while not done.wait(0.02):
            with suppress(psutil.NoSuchProcess):
                readers = [one for one in process.children() if "app.web.read_process" in one.cmdline()]
                peak[0] = max(peak[0], sum(one.memory_info().rss for one in [process, *readers]) / 1e9)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()


def timed(work: Callable[[], object], pid: int) -> tuple[float, float]:
    """Seconds, and the seconds of processor time of the process and of its children that ended."""
    before = sum(psutil.Process(pid).cpu_times()[:4])
    return best_seconds(work, 1), sum(psutil.Process(pid).cpu_times()[:4]) - before


def run() -> list[Figure]:
    with tempfile.TemporaryDirectory() as name:
        panel, month = Path(name, "panel.csv"), Path(name, "month.csv")
        write_panel(panel, range(MONTHS))
        write_panel(month, range(MONTHS, MONTHS + 1))
        with deployment("embedded", Path(name, "service")) as service:
            with peak_gigabytes(service.api.pid) as uploading:
                turns = [
                    timed(lambda: pl.read_csv(panel), os.getpid())
                    + timed(lambda: service.client.upload(panel), service.api.pid)
                    for _ in range(RUNS)
                ]
            with peak_gigabytes(service.api.pid) as appending:
                started = time.perf_counter()
                longer = service.client.upload(month, append=True)
                append_seconds = time.perf_counter() - started
        assert longer["rows"] == CUSTOMERS * (MONTHS + 1)
        size = panel.stat().st_size
    peer, peer_processor, seconds, processor = np.median(turns, axis=0).tolist()
    memory = f"under {MOST_GIGABYTES} GB"
    return [
        Figure(f"Polars reads {CUSTOMERS * MONTHS:,} rows ({size / 1e6:,.0f} MB)", f"{peer:.1f} s"),
        Figure(
            "Upload",
            f"{seconds:.1f} s, {seconds / peer:.1f} times Polars",
            f"at most {MOST_TIMES_POLARS} times",
            seconds <= MOST_TIMES_POLARS * peer,
        ),
        Figure("Its processor time", f"{processor:.1f} s, {processor / peer_processor:.1f} times Polars"),
        Figure("Memory of the upload", f"{uploading[0]:.2f} GB", memory, uploading[0] < MOST_GIGABYTES),
        Figure("Append a month", f"{append_seconds:.1f} s"),
        Figure("Memory of the append", f"{appending[0]:.2f} GB", memory, appending[0] < MOST_GIGABYTES),
    ]

"""Storage over 100 scheduled runs, and appending to a large panel.

A `portfolio` schedule with `dynamics: paper` starts from 20,000 customers x 24 periods, in SQLite. Before
each run one period is appended, and each run is published. Retention keeps 2 panel versions, 2 models and
2 past publications. The same service then runs 10 more times with retention off. The panel of
`bench_upload` gets one more month, in a web process that has done nothing else; memory is its peak
resident size, with its reading process's.
"""

import os
import tempfile
from pathlib import Path

from app.config.settings import Settings
from app.store import bundles, space
from benchmarks.bench_upload import CUSTOMERS, MONTHS, peak_gigabytes, timed, write_panel
from benchmarks.harness import Figure
from tests.experiments.shop import SETTINGS, Shop
from tests.support.processes import deployment, kill_tree
from tests.support.service import running_service
from workers.upkeep import pruning

RUNS, RUNS_UNPRUNED = int(os.environ.get("OUTLAY_BENCH_RUNS", 100)), 10
KEPT = Settings(keep_panel_versions=2, keep_models=2, keep_publications=2)


def scheduled_runs() -> list[Figure]:
    shop, sizes, sent = Shop(20_000, MONTHS), [], 0
    with tempfile.TemporaryDirectory() as name, running_service(Settings(data=Path(name))) as client:
        database = client.service.database
        model = client.fit("portfolio", client.upload(shop.frame)["id"], {"dynamics": "paper"})
        asked = {"scenario": client.solve(model["id"], SETTINGS)["id"], "cron": "0 3 1 7 *"}
        schedule = client.post("/schedules", json=asked | {"publish": "always"})["id"]
        for number in range(RUNS + RUNS_UNPRUNED):
            shop.live(shop.habit())
            client.upload(month := shop.months[-1].write_csv().encode(), append=True)
            client.wait(client.post(f"/schedules/{schedule}/run")["job"])
            if number < RUNS:
                pruning.prune(database, KEPT)
            bundles.sweep(database)
            space.give_back(database)
            with database.read() as connection:
                sizes.append(space.measure(connection))
            sent = len(month)
    half, last = sizes[RUNS // 2 - 1], sizes[RUNS - 1]
    runs, marks = RUNS - RUNS // 2, [1, RUNS // 10, RUNS // 2, RUNS]
    kept, unpruned = (last.total - half.total) / runs, (sizes[-1].total - last.total) / RUNS_UNPRUNED
    parts = {part: (size - half.parts[part]) / runs for part, size in last.parts.items() if part != "free"}
    return [
        Figure(
            f"The database after runs {', '.join(map(str, marks))}",
            ", ".join(f"{sizes[mark - 1].total / 1e6:.1f}" for mark in marks) + " MB",
        ),
        Figure("Growth a run without retention", f"{unpruned / 1e3:,.0f} kB"),
        Figure(
            f"With it, over the last {runs} runs",
            f"{kept / 1e3:,.0f} kB: "
            + ", ".join(f"{part} {size / 1e3:z,.0f}" for part, size in parts.items()),
            f"no more than a period's CSV, {sent / 1e3:,.0f} kB",
            kept <= sent,
        ),
    ]


def large_append() -> list[Figure]:
    figures, stored = [], 0.0
    with tempfile.TemporaryDirectory() as name, deployment("embedded", Path(name, "service")) as service:
        steps = {
            f"Upload {CUSTOMERS:,} x {MONTHS}": range(MONTHS),
            "Append a month": range(MONTHS, MONTHS + 1),
        }
        for what, months in steps.items():
            write_panel(file := Path(name, "rows.csv"), months)
            if months.start:
                kill_tree(service.api.pid)
                service.api.wait()
                service.start_api()
            with peak_gigabytes(service.api.pid) as peak:
                seconds, processor = timed(
                    lambda: service.client.upload(file, append=bool(months.start)),  # noqa: B023
                    service.api.pid,
                )
            metrics = dict(
                line.rsplit(" ", 1) for line in service.client.http.get("/metrics").text.splitlines()
            )
            before, stored = stored, float(metrics['outlay_storage_bytes{part="panels"}']) / 1e6
            measured = f"{seconds:.1f} s, {processor:.1f} s of processor, {peak[0]:.2f} GB"
            figures.append(Figure(what, f"{measured}, {stored - before:.1f} MB stored"))
    return figures


def run() -> list[Figure]:
    return [*scheduled_runs(), *large_append()]

"""Storage over 100 scheduled runs, and appending to a large panel.

A `portfolio` schedule with `dynamics: paper` starts from 1,000 customers x 24 periods, in SQLite. Before
each run one period is appended, and each run is published. Retention keeps 2 panel versions, 2 models and
2 past publications. The same service then runs 10 more times with retention off. The panel of
`bench_upload` gets one more month, in a web process that has done nothing else; memory is its peak
resident size.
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
    shop, sizes, sent = Shop(1000, MONTHS), [], 0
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
    last, tenth = sizes[RUNS - 1], RUNS // 10
    totals = [size.total / 1e6 for size in sizes]
    kept = (totals[RUNS - 1] - totals[tenth - 1]) / (RUNS - tenth) * 1e3
    unpruned = (totals[-1] - totals[RUNS - 1]) / RUNS_UNPRUNED * 1e3
    marks = [1, tenth, RUNS // 2, RUNS]
    return [
        Figure(
            f"The database after runs {', '.join(map(str, marks))}",
            ", ".join(f"{totals[mark - 1]:.1f}" for mark in marks) + " MB",
        ),
        Figure(
            "Its parts then", ", ".join(f"{part} {size / 1e6:.1f} MB" for part, size in last.parts.items())
        ),
        Figure("A period's CSV", f"{sent / 1e3:.0f} kB"),
        Figure("Growth a run, with retention", f"{kept:.0f} kB, {kept * 1e3 / sent:.1f} times the CSV"),
        Figure("Without", f"{unpruned:.0f} kB, {unpruned * 1e3 / sent:.1f} times the CSV"),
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

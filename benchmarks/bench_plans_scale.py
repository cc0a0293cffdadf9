"""Plans: 100,000 customers.

Simulated customers with 6 monthly cycles each are fitted with the default options, backtest included, and
scored on 5 plans, one of them a hard cap. The time is that of the two jobs on all cores, from the panel in
memory to every table encoded and every policy record built, with compilation excluded. Memory is the
process's peak, which includes the panel.
"""

import resource
import sys
import time
from typing import Any

import numpy as np
import polars as pl

from app.engines.plans.model import PlansOptions
from app.engines.plans.scenario import PlansSettings
from app.panels.table import Layout, Panel
from app.store.bundles import encode
from benchmarks.harness import Figure
from benchmarks.jobs import Unwatched
from workers.jobs.contract import Model
from workers.jobs.plans import JOBS
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.plans.simulate import MENU, simulate_panel, varied_habits

CUSTOMERS, MONTHS = 100_000, 6
PLANS = {**MENU, "pay_as_you_go": (0, 0, 0.15), "capped": (20, 600, None)}
SETTINGS = PlansSettings.model_validate(
    {
        "plans": [
            dict(zip(("name", "fee", "quota", "overage_price"), (name, *terms), strict=True))
            for name, terms in PLANS.items()
        ]
    }
)


def _panel(customers: int) -> Panel:
    def part(block: slice) -> pl.DataFrame:
        rng = np.random.default_rng(block.start)
        habits = varied_habits(block.stop - block.start, 0.25, rng)
        return simulate_panel(habits, MONTHS, rng, first_id=1_000_000 + block.start)

    return Panel(pl.concat(map_threads(part, blocks(customers, 2_000))), Layout(columns=[]), [])


def measure(customers: int) -> tuple[float, float]:
    """Seconds to fit, and to score."""
    panel, options = _panel(customers), PlansOptions()
    context: Any = Unwatched()
    started = time.perf_counter()
    fitted = JOBS.fit(panel, options, context)
    stored = {name: encode(table) for name, table in fitted.tables.items()}
    assert all(check.status != "fail" for check in fitted.checks)
    model = Model(options, None, fitted.result, [], {}, lambda name: pl.read_parquet(stored[name]), None)
    del panel, fitted
    between = time.perf_counter()
    solved = JOBS.solve(model, SETTINGS, context)
    for table in solved.tables.values():
        encode(table)
    assert sum(batch.height for batch in solved.policies) == customers
    return between - started, time.perf_counter() - between


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def run() -> list[Figure]:
    measure(20)
    tenth = sum(measure(CUSTOMERS // 10))
    fit, score = measure(CUSTOMERS)
    total, peak = fit + score, peak_gigabytes()
    return [
        Figure("Fit", f"{fit:.0f} s"),
        Figure("Score", f"{score:.0f} s"),
        Figure("Both", f"{total:.0f} s", "about 300 s", total <= 300),
        Figure("Peak memory", f"{peak:.1f} GB", "under 4 GB", peak < 4),
        Figure(
            "Time over that of a tenth of the customers",
            f"{total / tenth:.1f}",
            "linear: 12 at most",
            total / tenth <= 12,
        ),
    ]

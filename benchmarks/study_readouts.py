"""`python -m benchmarks.study_readouts`: how often is a read-out wrong?

Each design is simulated 1,000 times and looked at after each of 12 periods, by the read-out job's own code.
With no effect, a test is wrong if any look has a verdict, which is when `any_time` misses 0.
"""

from dataclasses import replace

import numpy as np
import polars as pl

from app.experiments.readouts import ReadoutOptions
from app.experiments.scope import Scope
from app.panels.calendar import Calendar
from app.panels.table import Layout, Panel, PeriodsReading
from tests.experiments.sales import Design, simulate
from workers.solvers.experiments.contrasts import Groups
from workers.solvers.numerics.threads import silent
from workers.workflow.readouts.ledger import Book
from workers.workflow.readouts.measuring import Measurer
from workers.workflow.readouts.trial import from_column

DESIGNS = {
    "Halves of 2,000; 10% buy in a period": Design(),
    "Halves of 2,000; 2% buy; very heavy tail": Design(buying=0.02, tail=2),
    "10% of 5,000 held out; 5% buy; heavy tail": Design(5000, control=0.1, buying=0.05, tail=1.5),
}
LIFT, SEEDS = 0.3, range(10_000, 11_000)


def misses(design: Design, seed: int) -> list[list[bool]]:
    """At each look, whether the interval for one look missed the truth, and whether that for any did."""
    sales, length = simulate(design, seed), design.before + design.during
    rows = sales.frame.with_columns(pl.col("period").cast(pl.Int32) - 1).sort("customer", "period")
    periods = PeriodsReading(first="1", last=str(length), count=length, missing=0, length=None)
    layout = Layout(columns=[], calendar=Calendar(unit="index", origin=1), periods=periods)
    options = ReadoutOptions(panel="simulated", arm="arm", control="control", start=design.before + 1)
    trial = from_column(Book(Panel(rows, layout, [])), Scope(range(design.before, length), []), options)
    groups = Groups(trial.sizes, trial.ledger.covariates([])[0])
    measurer = Measurer(trial, groups, margin=1, cost=np.zeros(rows.height), sound=True)
    [arm] = measurer.measure(None, None, silent).arms
    return [
        [not span.low <= count * sales.effect <= span.high for span in (look.profit, look.profit.any_time)]
        for count, look in enumerate(arm.history, 1)
    ]


def main() -> None:
    print("| Design | Lift | `any_time` ever misses | `low` to `high` does | It covers at looks 1, 6, 12 |")
    print("|---" * 5 + "|")
    for name, design in DESIGNS.items():
        for lift in (0, LIFT):
            missed = np.array([misses(replace(design, lift=lift), seed) for seed in SEEDS])
            once, always = missed.any(axis=1).mean(axis=0)
            covers = ", ".join(f"{1 - missed[:, look, 0].mean():.1%}" for look in (0, 5, 11))
            print(f"| {name} | {lift:.0%} | {always:.1%} | {once:.1%} | {covers} |", flush=True)


if __name__ == "__main__":
    main()

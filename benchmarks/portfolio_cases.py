"""Run the portfolio jobs on simulated customers without a service, for benchmarks, studies and tests."""

from collections.abc import Callable, Sequence

import polars as pl

from app.engines.portfolio.options import PortfolioOptions
from app.panels.calendar import Calendar
from app.panels.table import ColumnReading, Layout, Panel
from workers.jobs.contract import Model
from workers.jobs.portfolio import JOBS
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.numerics.arrays import Arrays
from workers.solvers.portfolio.paper.simulate import Market, Simulation


class LocalContext:
    """A job's context with nobody watching and no other worker."""

    def progress(self, fraction: float, stage: str) -> None:
        assert 0 <= fraction <= 1, stage

    def map(
        self, part: str, inputs: Sequence[Arrays], own_work: Callable[[], None] | None = None
    ) -> list[Arrays]:
        if own_work:
            own_work()
        return [JOBS.parts[part](arrays) for arrays in inputs]


def as_panel(frame: pl.DataFrame, *, monthly: bool = False) -> Panel:
    """A table as an upload would store it, but with customers left in their order."""
    first = frame["period"].min()
    frame = frame.with_columns((pl.col("period") - first).cast(pl.Int32))
    columns = [
        ColumnReading(name=name, header=name, type="number" if kind.is_numeric() else "text")
        for name, kind in frame.schema.items()
    ]
    calendar = (
        Calendar(unit="month", origin=12 * 2020 + first) if monthly else Calendar(unit="index", origin=first)
    )
    return Panel(frame, Layout(columns=columns, calendar=calendar), [])


def stored_panel(market: Market, simulation: Simulation) -> Panel:
    return as_panel(simulated_panel(market, simulation))


def fit_simulated(panel: Panel, options: PortfolioOptions) -> Model:
    outcome = JOBS.fit(panel, options, LocalContext())
    return Model(
        options, None, outcome.result, list(outcome.checks), outcome.data, outcome.tables.get, lambda: panel
    )

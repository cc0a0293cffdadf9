"""What a running job can reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import polars as pl

from app.broker.dispatch import Dispatcher
from app.config.settings import Settings
from app.panels.table import Panel
from app.store import panels
from app.store.database import Database
from app.store.records import Record
from workers.runtime import sharing
from workers.solvers.numerics.arrays import Arrays
from workers.solvers.numerics.threads import Progress, within
from workers.workflow import draws


@dataclass(frozen=True)
class Context:
    """The `JobContext` that engines get, and the runner's own handles."""

    database: Database
    dispatcher: Dispatcher
    settings: Settings
    job: Record
    report: Progress
    engine: str = ""

    def step(self, engine: str, start: float, end: float) -> "Context":
        return replace(self, engine=engine, report=within(self.report, start, end))

    def progress(self, fraction: float, stage: str) -> None:
        self.report(fraction, stage)

    def panel(self, panel_id: str) -> Panel:
        return panels.load(self.database, panel_id)

    def draws(self, market: str, panel: Panel) -> pl.DataFrame:
        return draws.logged(self.database, market, panel.layout, lambda: self.progress(0, ""))

    def map(
        self, part: str, inputs: Sequence[Arrays], own_work: Callable[[], None] | None = None
    ) -> list[Arrays]:
        return sharing.map_parts(
            self.database,
            self.dispatcher,
            inputs,
            lambda: self.progress(0, ""),
            own_work,
            engine=self.engine,
            function=part,
            lease=self.job["lease"],
        )

"""What an engine gives the job runner: stored rows in, solver calls, stored rows out."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import polars as pl

from app.engines.contract import Json, Result
from app.panels.table import Panel
from app.vocabulary.schema import Check
from workers.solvers.numerics.arrays import Arrays


@dataclass(frozen=True)
class Outcome:
    """All that a job stores. It becomes visible at once or not at all, and NaN in it fails the job.

    Whatever is about one customer belongs in `policies`, or in a table with a `customer` column, where
    erasure finds it. No other field, and no check, may name a customer.
    """

    result: Result
    checks: Sequence[Check]
    tables: Mapping[str, pl.DataFrame] = field(default_factory=dict)
    """Served at `/tables/{name}`, unless the name starts with `_`. A scenario must have `decisions`."""
    data: Json = field(default_factory=dict)
    """A model's small private state, which `solve` gets back."""
    serving: Json = field(default_factory=dict)
    """What all of a scenario's `/policy` answers share."""
    policies: Iterable[pl.DataFrame] = ()
    """Batches of `customer` (String) and `record` (Binary), for the engine's `Policy.decide`."""


@dataclass(frozen=True)
class Model:
    """A stored model: fitted, with `options` and `panel`, or supplied, with `parameters`."""

    options: Any | None
    parameters: Any | None
    result: Any
    checks: list[Check]
    data: Json
    table: Callable[[str], pl.DataFrame]
    panel: Callable[[], Panel] | None


class JobContext(Protocol):
    def progress(self, fraction: float, stage: str) -> None:
        """Report how far the work is. Raises when the job is to stop, so call it every second or so."""

    def panel(self, panel_id: str) -> Panel:
        """Load a panel that the settings name."""

    def draws(self, market: str, panel: Panel) -> pl.DataFrame:
        """What a market's exploration told each customer outside its control group, explored or not.

        One row for each `customer`, `period` (as the panel numbers it) and `channel`, in the panel's periods
        that an exploring publication served. `amount` was drawn from `amounts` with `chances`, which are
        Float32 arrays padded with chance 0, the plan's amount first. A period that repeated the draws of the
        one before has all its chance on `amount`. A customer may have no row in the panel.
        """

    def map(
        self, part: str, inputs: Sequence[Arrays], own_work: Callable[[], None] | None = None
    ) -> list[Arrays]:
        """Run `EngineJobs.parts[part]` on each input, in order, sharing them with any idle workers.

        This worker first does `own_work`, which only it can do, while the others start on the parts.
        Shared inputs and outputs pass through the database: make each worth a second or more.
        """


@dataclass(frozen=True)
class Demo:
    """A small simulated case that runs in seconds and passes its checks."""

    panel: pl.DataFrame
    options: Json
    settings: Json


@dataclass(frozen=True)
class Comparison:
    """How a scheduled refit is set against what is live."""

    coefficients: Callable[[Any], Mapping[str, tuple[float, float | None]]]
    """From a model result: the estimates that drive decisions, each with its standard error."""
    spend: Callable[[Any], float | None]
    """From a scenario result: the money that it commits, if any."""
    keys: tuple[str, ...]
    """The columns that identify a row of `decisions`."""
    decision: str
    """The column of `decisions` that holds what was decided: an amount, or a choice as text."""


@dataclass(frozen=True)
class EngineJobs:
    fit: Callable[[Panel, Any, JobContext], Outcome]
    """(panel, options)"""
    adopt: Callable[[Any, JobContext], Outcome]
    """(parameters): check and store a model that was supplied."""
    solve: Callable[[Model, Any, JobContext], Outcome]
    """(model, settings)"""
    demo: Callable[[], Demo]
    comparison: Comparison
    parts: Mapping[str, Callable[[Arrays], Arrays]] = field(default_factory=dict)

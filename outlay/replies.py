"""The types of what the service answers. At run time each is a dictionary."""

from collections.abc import Callable
from typing import Any, Literal, TypedDict

Json = dict[str, Any]
Format = Literal["csv", "parquet", "jsonl"]
Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
Collection = Literal[
    "panels", "models", "scenarios", "jobs", "publications", "readouts", "schedules", "erasures", "webhooks"
]


class Check(TypedDict):
    name: str
    status: Literal["pass", "warn", "fail"]
    message: str


class Panel(TypedDict):
    id: str
    name: str
    version: int
    kind: str
    rows: int
    warnings: list[str]
    layout: Json
    reconciliation: Json | None


class Job(TypedDict):
    id: str
    kind: str
    subject: str
    status: Status
    progress: float
    stage: str
    attempts: int
    error: str | None


class Work(TypedDict):
    """What a finished model and a finished scenario have in common."""

    id: str
    name: str | None
    engine: str
    job: str
    status: Status
    result: Json
    checks: list[Check]
    tables: dict[str, int]


class Model(Work):
    panel: str | None
    options: Json | None
    parameters: Json | None


class Scenario(Work):
    model: str
    settings: Json


class Publication(TypedDict):
    id: str
    market: str
    engine: str
    scenario: str
    live: bool
    forced: bool
    holdout: float
    holdout_gets: Literal["nothing", "current_practice"]
    explore: float
    exploration: Json | None
    period: str | None
    warnings: list[str]


class Readout(TypedDict):
    id: str
    name: str | None
    panel: str
    market: str | None
    job: str
    status: Status
    verdict: Literal["gain", "loss", "inconclusive"]
    result: Json
    checks: list[Check]


class Policies(TypedDict):
    policies: list[Json]
    unknown: list[str]


class Schedule(TypedDict):
    id: str
    scenario: str
    cron: str
    timezone: str
    publish: Literal["if_checks_pass", "always", "never"]
    market: str
    tolerance: Json
    paused: bool
    next_run_at: str | None


class Run(TypedDict):
    """One run of a schedule. If it was held, it has `reasons` and no `publication`."""

    id: str
    schedule: str
    job: str
    status: Status
    panel: str | None
    model: str | None
    scenario: str | None
    publication: str | None
    readout: str | None
    reasons: list[str] | None
    changes: Json | None


Watcher = Callable[[Job], None]

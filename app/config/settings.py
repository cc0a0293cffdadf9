"""Configuration, read from `OUTLAY_*` environment variables."""

import re
from pathlib import Path
from typing import Self

from pydantic import Field, field_validator, model_validator
from pydantic_settings import SettingsConfigDict

from app.broker import url as broker_url
from app.config.upkeep import UpkeepSettings
from app.vocabulary.errors import SetupError

MIB = 2**20
GIB = 2**30


class Settings(UpkeepSettings):
    model_config = SettingsConfigDict(env_prefix="OUTLAY_", env_ignore_empty=True, frozen=True)

    data: Path = Path("outlay-data")
    database_url: str | None = None
    broker_url: str | None = None
    broker_prefix: str = "outlay:"
    log_level: str = Field("info", pattern=r"(?i)^(debug|info|warning|error)$")
    root_path: str = ""
    keep_alive_seconds: int = Field(75, gt=0)
    warm_up: bool = True

    heartbeat_seconds: float = Field(2, gt=0)
    lease_seconds: float = Field(30, gt=0)
    stop_grace_seconds: float = Field(15, gt=0)
    drain_seconds: float = Field(25, ge=0)
    job_time_limit_seconds: float = Field(3600, gt=0)
    max_attempts: int = Field(3, ge=1)
    prune_after_days: float | None = Field(None, gt=0)

    max_upload_bytes: int = Field(2 * GIB, gt=0)
    max_expanded_bytes: int = Field(4 * GIB, gt=0)
    max_rows: int = Field(50_000_000, gt=0)
    max_columns: int = Field(200, gt=0)
    max_json_bytes: int = Field(32 * MIB, gt=0)
    max_json_values: int = Field(2_000_000, gt=0)
    max_json_depth: int = Field(32, gt=0)
    max_batch: int = Field(10_000, gt=0)
    max_queued_jobs: int = Field(1000, gt=0)
    max_requests_per_minute: int = Field(300_000, gt=0)

    @field_validator("root_path")
    @classmethod
    def _is_a_path(cls, path: str) -> str:
        if not re.fullmatch(r"(/\w[\w.~-]*)*/?", path, re.ASCII):
            raise SetupError("OUTLAY_ROOT_PATH must be a path such as /outlay, in letters, digits and -._~.")
        return path.rstrip("/")

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        if self.broker_url:
            broker_url.parse(self.broker_url)
        if self.lease_seconds < 3 * self.heartbeat_seconds:
            raise SetupError("OUTLAY_LEASE_SECONDS must be at least 3 times OUTLAY_HEARTBEAT_SECONDS.")
        return self

    @property
    def store_url(self) -> str:
        return self.database_url or f"sqlite:///{self.data.resolve() / 'outlay.db'}"

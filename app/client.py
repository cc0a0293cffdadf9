"""The client under its first name. New code imports it from `outlay`."""

from typing import Any

import outlay
from outlay.connection import DEFAULT_URL
from outlay.errors import ClientError, JobFailedError, ServiceError, UnreachableError
from outlay.paths import Ref, path_of, segment
from outlay.replies import (
    Check,
    Collection,
    Format,
    Job,
    Json,
    Model,
    Panel,
    Policies,
    Publication,
    Readout,
    Scenario,
    Status,
    Watcher,
    Work,
)

__all__ = [
    "DEFAULT_URL",
    "Check",
    "Client",
    "ClientError",
    "Collection",
    "Format",
    "Job",
    "JobFailedError",
    "Json",
    "Model",
    "Panel",
    "Policies",
    "Publication",
    "Readout",
    "Scenario",
    "ServiceError",
    "Status",
    "UnreachableError",
    "Watcher",
    "Work",
    "path_of",
    "segment",
]


class Client(outlay.Client):
    """Under this name, tables are CSV bytes by default, and results are plain dictionaries."""

    def decisions(self, scenario: Ref, format: Format | None = "csv", **query: Any) -> Any:
        return super().decisions(scenario, format, **query)

    def table(self, owner: Ref, name: str, format: Format | None = "csv", **query: Any) -> Any:
        return super().table(owner, name, format, **query)

    def assignments(self, market: str = "default", format: Format | None = "csv", **query: Any) -> Any:
        return super().assignments(market, format, **query)

    def _showable(self, reply: Json) -> Json:
        return reply

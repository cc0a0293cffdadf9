"""Outlay's Python client. It needs only httpx, and runs on Python 3.10.

Imports here are relative, because the client's own distribution ships this folder as `outlay_client`.
"""

from .async_client import AsyncClient
from .client import Client
from .errors import ClientError, JobFailedError, ServiceError, UnreachableError
from .replies import (
    Check,
    Job,
    Json,
    Model,
    Panel,
    Policies,
    Publication,
    Readout,
    Run,
    Scenario,
    Schedule,
    Watcher,
)
from .temporary import local
from .version import __version__

__all__ = [
    "AsyncClient",
    "Check",
    "Client",
    "ClientError",
    "Job",
    "JobFailedError",
    "Json",
    "Model",
    "Panel",
    "Policies",
    "Publication",
    "Readout",
    "Run",
    "Scenario",
    "Schedule",
    "ServiceError",
    "UnreachableError",
    "Watcher",
    "__version__",
    "local",
]

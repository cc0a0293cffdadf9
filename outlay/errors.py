"""What the client raises."""

from collections.abc import Iterable

import httpx

from .replies import Job, Json


class ClientError(Exception):
    """The base of the client's own errors."""


class ServiceError(ClientError):
    """The service refused a request. `errors` lists each fault, with its field or its row and column."""

    def __init__(self, status: int, detail: str, errors: Iterable[Json] = ()) -> None:
        super().__init__(detail)
        self.status = status
        self.detail = detail
        self.errors = list(errors)


class UnreachableError(ClientError, httpx.TransportError):
    """No answer came, even after retries."""


class JobFailedError(ClientError):
    """A job ended without a result."""

    def __init__(self, job: Job) -> None:
        super().__init__(job["error"] or f"The job was {job['status']}.")
        self.job = job

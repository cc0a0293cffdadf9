"""What can go wrong, in the user's terms. Only `app.api.problems` knows the HTTP status of each."""

from collections.abc import Sequence
from typing import Any


class OutlayError(Exception):
    """The message names the cause and the remedy; `faults` lists several causes one by one."""

    def __init__(self, message: str, faults: Sequence[dict[str, Any]] = ()) -> None:
        super().__init__(message)
        self.faults = list(faults)


class InvalidInputError(OutlayError):
    """The request or file cannot be used as it is."""


class NotFoundError(OutlayError):
    """Nothing has that id."""


class ConflictError(OutlayError):
    """The request is sound, but the state of the service forbids it."""


class TooLargeError(OutlayError):
    """A stated limit of size is passed."""


class UnauthenticatedError(OutlayError):
    """No valid key came with the request."""


class ForbiddenError(OutlayError):
    """The key, host or origin may not do this."""


class BusyError(OutlayError):
    """A stated limit of rate is passed; the same request will do later."""

    def __init__(self, message: str, retry_after: int = 1) -> None:
        super().__init__(message)
        self.retry_after = retry_after


class SetupError(OutlayError):
    """The service cannot start as configured."""

"""Send a request, retry it safely, and turn a refusal into an error."""

import random
import uuid
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any, TypeVar, cast

import httpx

from .connection import Connection
from .errors import ServiceError, UnreachableError
from .replies import Json

T = TypeVar("T")

_PASSING_STATUSES = frozenset({429, 502, 503, 504})
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 60


class Requests(Connection, ABC):
    """The abstract methods are all that the two clients do differently."""

    @abstractmethod
    async def _send(self, method: str, path: str, **arguments: Any) -> httpx.Response:
        """One attempt. A `content` that is a `Path` is streamed from its start."""

    @abstractmethod
    async def _receive(self, path: str, params: Json | None, file: Path) -> httpx.Response:
        """One attempt at a GET. A successful reply is streamed to the file, and any other is read."""

    @abstractmethod
    async def _pause(self, seconds: float) -> None: ...

    @abstractmethod
    async def _compute(self, work: Callable[[], T]) -> T:
        """Do work that would hold up an event loop."""

    async def get(self, /, path: str, **query: Any) -> Json:
        return _json(await self.request("GET", path, params=query))

    async def post(self, /, path: str, **arguments: Any) -> Json:
        return _json(await self.request("POST", path, **arguments))

    async def request(
        self, /, method: str, path: str, params: Json | None = None, **arguments: Any
    ) -> httpx.Response:
        """Every attempt at a POST carries the same `Idempotency-Key`, so it takes effect once."""
        headers = httpx.Headers(arguments.pop("headers", None))
        if method.upper() == "POST":
            headers.setdefault("Idempotency-Key", uuid.uuid4().hex)
        can_send_again = not isinstance(arguments.get("content"), Iterator | AsyncIterator)
        return await _retrying(
            self,
            lambda: self._send(method, path, params=_given(params), headers=headers, **arguments),
            self.retries if can_send_again else 0,
        )

    async def download(self, /, path: str, file: str | Path, **query: Any) -> Path:
        """Stream a reply to a file, which is replaced only once all of it has come."""
        target = Path(file)
        partial = target.with_name(f".{uuid.uuid4().hex}.part")
        try:
            await _retrying(self, lambda: self._receive(path, _given(query), partial), self.retries)
            return partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def _json(response: httpx.Response) -> Json:
    try:
        return cast(Json, response.json())
    except ValueError:
        raise ServiceError(
            response.status_code, f"The reply from {response.url} is not JSON. Is that Outlay's address?"
        ) from None


async def _retrying(
    client: Requests, send: Callable[[], Awaitable[httpx.Response]], retries: int
) -> httpx.Response:
    for attempt in count():
        pause = _FIRST_PAUSE_SECONDS * 2**attempt * random.uniform(0.5, 1)
        try:
            response = await send()
        except httpx.TransportError as error:
            if attempt >= retries or isinstance(error, httpx.UnsupportedProtocol):
                raise UnreachableError(f"No answer from {client.url}: {error}") from error
        else:
            if response.is_success:
                break
            asked = response.headers.get("Retry-After", "")
            wanted = int(asked) if asked.isdecimal() else 0
            passing = response.status_code in _PASSING_STATUSES and wanted <= _LONGEST_PAUSE_SECONDS
            if attempt >= retries or not passing:
                raise refusal(response)
            pause = max(pause, wanted)
        await client._pause(min(pause, _LONGEST_PAUSE_SECONDS))
    return response


def _given(query: Mapping[str, Any] | None) -> Json | None:
    return {name: value for name, value in (query or {}).items() if value is not None} or None


def refusal(response: httpx.Response) -> ServiceError:
    with suppress(ValueError, KeyError, TypeError):
        problem = response.json()
        return ServiceError(response.status_code, str(problem["detail"]), problem.get("errors", ()))
    said = response.headers.get("Location") or response.text[:300]
    return ServiceError(
        response.status_code, f"{response.status_code} {response.reason_phrase} {said}".strip()
    )

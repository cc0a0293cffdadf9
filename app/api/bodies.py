"""Limits on a request's body, held before anything parses it."""

import asyncio

import numpy as np
import numpy.typing as npt
from pydantic_core import from_json
from starlette.requests import Request
from starlette.types import Message, Receive, Scope

from app.config.settings import Settings
from app.vocabulary.errors import InvalidInputError, TooLargeError

MAX_FIELDS = 10_000

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{},:'))
_FORM_BYTES = 2**16
_CHECKED_INLINE_BYTES = 2**18


async def guarded(scope: Scope, headers: dict[bytes, bytes], receive: Receive, settings: Settings) -> Receive:
    """Give a `receive` whose body is within the limits."""
    declared = int(headers.get(b"content-length", 0))
    if scope["path"].rstrip("/") == "/panels":
        return _capped(
            receive, declared, settings.max_upload_bytes, "An upload", "Compress it, or append in parts."
        )
    if scope["path"].startswith("/ui/"):
        return _capped(receive, declared, _FORM_BYTES, "A form", "Send less.")
    receive = _capped(receive, declared, settings.max_json_bytes, "A JSON body", "Upload a panel instead.")
    body = await Request(scope, receive).body()
    if len(body) > _CHECKED_INLINE_BYTES:
        await asyncio.to_thread(check_json, body, settings)
    elif body:
        check_json(body, settings)
    # Every other body is JSON, whatever `curl -d` calls it.
    others = [header for header in scope["headers"] if header[0] != b"content-type"]
    scope["headers"] = [*others, (b"content-type", b"application/json")]
    pending: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return pending.pop() if pending else await receive()

    return replay


def check_json(body: bytes, settings: Settings) -> None:
    """Judge a body's shape from its punctuation alone, before a parser builds anything."""
    marks = _punctuation(body)
    opens = (marks == ord("[")) | (marks == ord("{"))
    if np.count_nonzero(opens | (marks == ord(","))) > settings.max_json_values:
        raise TooLargeError(
            f"A JSON body may hold {settings.max_json_values:,} values. Upload a panel instead."
        )
    closes = (marks == ord("]")) | (marks == ord("}"))
    depth = np.cumsum(opens.astype(np.int8) - closes, dtype=np.int32)
    if depth.max(initial=0) > settings.max_json_depth:
        raise InvalidInputError(
            f"A JSON body may be nested {settings.max_json_depth} deep, and this is deeper."
        )
    # In order of depth, each object's brace is followed by its own colons and no others.
    of_objects = (marks == ord("{")) | (marks == ord(":"))
    braces = marks[of_objects][np.argsort(depth[of_objects].astype(np.int16), kind="stable")] == ord("{")
    if np.diff(np.flatnonzero(np.r_[True, braces, True])).max() - 1 > MAX_FIELDS:
        raise TooLargeError(f"A JSON object may have {MAX_FIELDS:,} fields.")
    try:
        # Stricter than the parser that follows, which lets NaN and half a surrogate pair through.
        from_json(body.removeprefix(b"\xef\xbb\xbf"), allow_inf_nan=False)
    except ValueError as error:
        raise InvalidInputError(
            f"The body is not valid JSON in UTF-8 with finite numbers: {error}."
        ) from None


def _punctuation(body: bytes) -> npt.NDArray[np.uint8]:
    """The brackets, commas and colons that stand outside strings."""
    structure = body.replace(b"\\\\", b"").replace(b'\\"', b"").translate(None, _NOT_STRUCTURE)
    marks = np.frombuffer(structure, np.uint8)
    quotes = marks == ord('"')
    outside: npt.NDArray[np.bool_] = ~(np.logical_xor.accumulate(quotes) | quotes)
    return marks[outside]


def _capped(receive: Receive, declared: int, limit: int, what: str, remedy: str) -> Receive:
    refusal = TooLargeError(f"{what} may have {limit:,} bytes. {remedy}")
    if declared > limit:
        raise refusal
    received = 0

    async def counting() -> Message:
        nonlocal received
        message = await receive()
        received += len(message.get("body", b""))
        if received > limit:
            raise refusal
        return message

    return counting

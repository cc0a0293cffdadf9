"""Receive an upload: its query, and its file, raw or in a form, onto disk."""

import asyncio
from collections.abc import Callable
from inspect import Parameter, Signature
from pathlib import Path
from typing import IO, Annotated, Any

import xxhash
from fastapi import Depends, Query, Request
from fastapi.concurrency import run_in_threadpool
from python_multipart import MultipartParser
from python_multipart.exceptions import FormParserError
from python_multipart.multipart import parse_options_header

from app.config.settings import MIB
from app.panels.faults import quoted
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import SchemaT

_BINARY = {"type": "string", "format": "binary"}
REQUEST_BODY: dict[str, Any] = {
    "required": True,
    "description": "Delimited text, xlsx, xls, ods, Parquet, JSON or JSON Lines, plain or in gzip or zip.",
    "content": {
        "multipart/form-data": {
            "schema": {
                "type": "object",
                "properties": {"file": _BINARY},
                "required": ["file"],
                "additionalProperties": False,
            }
        },
        "text/csv": {"schema": _BINARY, "example": "customer,period,value,effort\n007,2024-01,120.5,2\n"},
        "application/octet-stream": {"schema": _BINARY},
    },
}

_WRITTEN_AT_ONCE = 4 * MIB
_HOW = "Send the file as the one form field `file`, and every parameter in the query: `/panels?kind=...`."


def from_query(schema: type[SchemaT]) -> Any:
    """A dependency that has each of the schema's fields as a query parameter of its own."""

    async def gather(**values: Any) -> SchemaT:
        return schema(**values)

    parameters = [
        Parameter(
            name,
            Parameter.KEYWORD_ONLY,
            default=field.default,
            annotation=Annotated[field.rebuild_annotation(), Query(description=field.description)],
        )
        for name, field in schema.model_fields.items()
    ]
    gather.__signature__ = Signature(parameters)  # type: ignore[attr-defined]
    return Depends(gather)


async def receive_file(request: Request, path: Path) -> str:
    """Gives a digest of the file alone, since a form's boundary differs from one try to the next."""
    media_type, details = parse_options_header(request.headers.get("content-type"))
    with path.open("wb") as file:
        spool = _Spool(file)
        form = (
            _Form(details.get(b"boundary"), spool) if media_type.lower() == b"multipart/form-data" else None
        )
        await _copy(request, (form or spool).write)
        if form:
            form.require_file()
    return spool.digest.hexdigest()


async def _copy(request: Request, write: Callable[[bytes], None]) -> None:
    """A thread writes each stretch of the body while the next arrives."""

    def write_joined(blocks: list[bytes]) -> None:
        # Joining takes milliseconds, for which the event loop would answer no look-up.
        write(b"".join(blocks))

    writing: asyncio.Future[None] = asyncio.ensure_future(asyncio.sleep(0))
    blocks, size = [], 0
    try:
        async for block in request.stream():
            blocks.append(block)
            if (size := size + len(block)) >= _WRITTEN_AT_ONCE:
                await writing
                writing = asyncio.ensure_future(run_in_threadpool(write_joined, blocks))
                blocks, size = [], 0
    finally:
        await writing
    await run_in_threadpool(write_joined, blocks)


class _Spool:
    def __init__(self, file: IO[bytes]) -> None:
        # It only tells a retry from another file of the same caller, so speed matters and secrecy does not.
        self._file, self.digest = file, xxhash.xxh3_128()

    def write(self, block: bytes | memoryview) -> None:
        self._file.write(block)
        self.digest.update(block)


class _Form:
    """Passes on the field `file`. Starlette's own parser would write it to disk a second time."""

    def __init__(self, boundary: bytes | None, spool: _Spool) -> None:
        self._spool, self._files, self._ended = spool, 0, False
        self._header, self._value, self._field = b"", b"", b""
        if not boundary or len(boundary) > 200:
            raise InvalidInputError(f"The form's Content-Type gives no usable boundary. {_HOW}")
        self._parser = MultipartParser(
            boundary,
            {
                "on_header_field": self._on_header,
                "on_header_value": self._on_value,
                "on_header_end": self._on_header_end,
                "on_headers_finished": self._on_content,
                "on_part_data": lambda data, start, end: spool.write(memoryview(data)[start:end]),
                "on_end": self._on_end,
            },
        )

    def write(self, block: bytes) -> None:
        try:
            self._parser.write(block)
        except FormParserError:
            raise InvalidInputError(f"The body is not a valid multipart form. {_HOW}") from None

    def require_file(self) -> None:
        if not self._files:
            raise InvalidInputError(f"The form has no field `file`. {_HOW}")
        if not self._ended:
            raise InvalidInputError("The form is cut short. Send it again.")

    def _on_header(self, data: bytes, start: int, end: int) -> None:
        self._header += data[start:end]

    def _on_value(self, data: bytes, start: int, end: int) -> None:
        self._value += data[start:end]

    def _on_header_end(self) -> None:
        if self._header.lower() == b"content-disposition":
            self._field = parse_options_header(self._value)[1].get(b"name", b"")
        self._header = self._value = b""

    def _on_content(self) -> None:
        field, self._field = self._field.decode(errors="replace"), b""
        if field != "file":
            raise InvalidInputError(f"The form has a field {quoted(field)}. {_HOW}")
        if self._files:
            raise InvalidInputError("The form has two files. Send one, then the other with `append=true`.")
        self._files += 1

    def _on_end(self) -> None:
        self._ended = True

"""Stored tables as HTTP downloads."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Annotated, Any

import polars as pl
from fastapi import Query
from fastapi.responses import StreamingResponse

from app.store import bundles, publications, records
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import NotFoundError
from app.vocabulary.schema import Name
from app.web import table_streams
from app.web.service import Service

FormatQuery = Annotated[table_streams.Format, Query(alias="format", description="The file's format.")]
CustomerQuery = Annotated[Name | None, Query(description="Only this customer's rows.")]
DOWNLOAD: dict[str, Any] = {
    "response_class": StreamingResponse,
    "responses": {200: {"content": {media_type: {} for media_type in table_streams.MEDIA_TYPES.values()}}},
}


def download(pieces: Iterable[pl.DataFrame], format_: table_streams.Format, stem: str) -> StreamingResponse:
    """`stem` goes into a header, so it must not be a user's text."""
    return StreamingResponse(
        table_streams.stream(pieces, format_),
        media_type=table_streams.MEDIA_TYPES[format_],
        headers={"Content-Disposition": f'attachment; filename="{stem}.{format_}"'},
    )


def public_tables(connection: Connection, owner: Record) -> dict[str, int]:
    if owner["pruned_at"]:
        return {}
    sizes = bundles.table_sizes(connection, owner["bundle"])
    return {name: rows for name, rows in sizes.items() if not name.startswith("_")}


def result_table(
    service: Service, table: Any, owner_id: str, name: str, customer: str | None
) -> Iterator[pl.DataFrame]:
    """Refuses before the first byte is sent, while an error can still be a problem document."""
    with service.database.read() as connection:
        owner = records.get(connection, table, owner_id, brief=True)
        publications.require_result(owner)
        records.require_whole(owner)
        if name not in (names := public_tables(connection, owner)):
            raise NotFoundError(f"{owner_id} has no table {name!r}. It has: {', '.join(names) or 'none'}.")
    pieces = bundles.read_chunks(service.database, owner["bundle"], name, customer)
    return chain([next(pieces)], pieces)

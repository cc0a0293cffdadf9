"""`/panels`: upload a file, and see how it was understood."""

import errno
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import computed_field

from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, WriterDep, read_record
from app.api.downloads import DOWNLOAD, FormatQuery, download
from app.api.uploads import REQUEST_BODY, from_query, receive_file
from app.config.settings import MIB
from app.engines import panel_kind
from app.panels.accounts import Account, JoinRequest, Role
from app.panels.formats import weight
from app.panels.formats.archives import unpack
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.reader import check_options
from app.panels.table import Layout
from app.store import joins, panels, records, tables
from app.store.replies import Attempt
from app.store.uploads import Upload
from app.vocabulary.errors import BusyError
from app.vocabulary.schema import Name
from app.web.read_process import ReadProcess
from app.web.service import Service

router = APIRouter(prefix="/panels", tags=["panels"])

_LARGE_BYTES, _LARGE_ROWS = 16 * MIB, 500_000


class UploadQuery(ReadOptions):
    kind: Name | None = None
    """An engine's table, or `orders`, `contacts`, `media` or `attributes`, to be joined. By default
    `customers`, or that of the panel appended to."""
    name: Name | None = None
    """The same name again makes the next version. By default, the kind."""
    append: bool = False
    """Add the file's rows to the newest version, as the next one. Rows that conflict are refused."""


UploadQueryDep = Annotated[UploadQuery, from_query(UploadQuery)]


class PanelReply(Resource):
    name: str
    """Uploading under the same name makes the next version."""
    version: int
    """Counts from 1 within a name."""
    kind: str
    """What kind of table it is."""
    rows: int
    """How many rows it holds."""
    warnings: list[str]
    """What was dropped, assumed or looked odd."""
    layout: Layout
    """How the file was understood."""
    pruned_at: datetime | None = None
    """When retention removed its rows; null while it is whole."""

    @computed_field  # type: ignore[prop-decorator]
    @property
    def reconciliation(self) -> dict[Role, Account] | None:
        """For a joined panel: each table's total read, used and left out, with the reason."""
        return self.layout.join.reconciliation if self.layout.join else None


@router.post("", status_code=201, response_model=PanelReply, openapi_extra={"requestBody": REQUEST_BODY})
async def upload_panel(request: Request, writer: WriterDep, query: UploadQueryDep) -> Any:
    """Read, check and store a file. A refused upload stores nothing."""
    service = writer.service
    async with _scratch_folder() as folder, _read_process(service) as process:
        declared = int(request.headers.get("content-length", 0))
        if declared > _LARGE_BYTES and service.read_slots.has_room_for_large:
            await run_in_threadpool(process.start)
        attempt = writer.attempt(await receive_file(request, folder / "upload"))
        if earlier := await run_in_threadpool(attempt.earlier_reply, service.database):
            return earlier
        upload, is_large = await service.read_slots.run(partial(_prepare, service, query, folder, attempt))
        # Filling with zeros can make any number of rows from a few.
        return await service.read_slots.run(
            partial(process.call, upload.store) if is_large else partial(upload.store, service.database),
            large=is_large or query.missing == "zero",
        )


@router.post("/join", status_code=201, response_model=PanelReply)
async def join_panels(body: JoinRequest, writer: WriterDep) -> Any:
    """Make a `customers` panel from uploaded orders, contacts, media spend and attributes."""
    service, attempt = writer.service, writer.attempt(body)

    def rows_to_join() -> int:
        with service.database.read() as connection:
            return sum(panel["rows"] for panel in joins.tables_of(connection, body).values())

    if earlier := await run_in_threadpool(attempt.earlier_reply, service.database):
        return earlier
    rows = await run_in_threadpool(rows_to_join)
    join = partial(joins.store, Limits.of(service.settings), body, attempt)
    async with _read_process(service) as process:
        # Filling with zeros makes many rows from one.
        return await service.read_slots.run(
            partial(process.call, join) if rows > _LARGE_ROWS else partial(join, service.database),
            large=rows > _LARGE_ROWS // 10,
        )


@asynccontextmanager
async def _read_process(service: Service) -> AsyncIterator[ReadProcess]:
    process = ReadProcess(service.settings, spare_a_core=service.policies.busy)
    try:
        yield process
    finally:
        await run_in_threadpool(process.stop)


@asynccontextmanager
async def _scratch_folder() -> AsyncIterator[Path]:
    folder = tempfile.TemporaryDirectory(prefix="outlay-")
    try:
        yield Path(folder.name)
    except OSError as error:
        if error.errno != errno.ENOSPC:
            raise
        raise BusyError("The service has no disk space left for the upload. Try again later.", 60) from None
    finally:
        await run_in_threadpool(folder.cleanup)


def _prepare(service: Service, query: UploadQuery, folder: Path, attempt: Attempt) -> tuple[Upload, bool]:
    """Also tells whether it is large."""
    name, limits = query.name or query.kind or "customers", Limits.of(service.settings)
    with service.database.read() as connection:
        extended = panels.newest(connection, name) if query.append else None
    kind = panel_kind(query.kind or (extended["kind"] if extended else "customers"))
    check_options(kind, query)
    file = unpack(folder / "upload", folder, query.member, limits)
    options = ReadOptions.model_validate(query.model_dump(include=set(ReadOptions.model_fields)))
    is_large = weight(file.path) > _LARGE_BYTES or bool(extended and extended["rows"] > _LARGE_ROWS)
    return Upload(file, name, kind.name, options, query.append, limits, attempt), is_large


@router.get("", response_model=Page[PanelReply])
def list_panels(paging: PagingDep, name: Name | None = None, kind: Name | None = None) -> Any:
    return paging.of(tables.panels, name=name, kind=kind)


@router.get("/{id}", response_model=PanelReply)
def read_panel_details(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.panels, id)


@router.get("/{id}/rows", **DOWNLOAD)
def read_rows(id: str, service: ServiceDep, format_: FormatQuery = "csv") -> StreamingResponse:
    """The table as it was understood, sorted. A period is shown as its number or its first day."""
    panel = read_record(service, tables.panels, id)
    layout, pieces = Layout.model_validate(panel["layout"]), panels.read_rows(service.database, panel)
    if calendar := layout.calendar:
        labels = [
            calendar.labels(pl.col(column.name)) for column in layout.columns if column.type == "period"
        ]
        pieces = (piece.with_columns(labels) for piece in pieces)
    return download(pieces, format_, panel["id"])


@router.delete("/{id}", status_code=204)
def delete_panel(id: str, service: ServiceDep) -> None:
    """Refused while a model was fitted on it, or a panel joined from it."""
    with service.database.write() as connection:
        joins.require_unjoined(connection, id)
        records.delete(connection, tables.panels, id)

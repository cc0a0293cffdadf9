"""`/panels`: upload a file, and see how it was understood."""

import errno
import tempfile
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from pydantic import computed_field

from app.api.dependencies import Page, PagingDep, Resource, ServiceDep, Writer, WriterDep, read_record
from app.api.downloads import DOWNLOAD, FormatQuery, download
from app.api.uploads import REQUEST_BODY, from_query, receive_file
from app.config.settings import MIB
from app.engines import panel_kind
from app.panels.accounts import Account, JoinRequest, Role
from app.panels.formats import weight
from app.panels.formats.archives import Unpacked, unpack
from app.panels.kinds import PanelKind
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.reader import check_options, read_panel
from app.panels.table import Layout
from app.store import bundles, joins, panels, records, tables
from app.store.database import Connection
from app.store.records import Record
from app.vocabulary.errors import BusyError, ConflictError
from app.vocabulary.schema import Name

router = APIRouter(prefix="/panels", tags=["panels"])

_LARGE_BYTES, _LARGE_ROWS = 16 * MIB, 500_000
_APPEND_TRIES = 10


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
    lanes, name = writer.service.lanes, query.name or query.kind or "customers"
    async with _scratch_folder() as folder:
        digest = await receive_file(request, folder / "upload")
        if earlier := await run_in_threadpool(writer.earlier_reply, digest):
            return earlier
        upload = await lanes.run(partial(_prepare, writer, query, name, folder, digest))
        return await lanes.run(upload.store, large=upload.is_large)


@router.post("/join", status_code=201, response_model=PanelReply)
async def join_panels(body: JoinRequest, writer: WriterDep) -> Any:
    """Make a `customers` panel from uploaded orders, contacts, media spend and attributes."""
    service, digest = writer.service, body.model_dump_json()

    def rows_to_join() -> int:
        with service.database.read() as connection:
            return sum(panel["rows"] for panel in joins.tables_of(connection, body).values())

    def write(commit: joins.Commit) -> Any:
        return writer.once(digest, lambda connection: PanelReply.model_validate(commit(connection)))

    if earlier := await run_in_threadpool(writer.earlier_reply, digest):
        return earlier
    # Filling with zeros makes many rows from one.
    is_large = await run_in_threadpool(rows_to_join) > _LARGE_ROWS // 10
    work = partial(joins.store, service.database, Limits.of(service.settings), body, write)
    return await service.lanes.run(work, large=is_large)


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


@dataclass(frozen=True)
class _Upload:
    writer: Writer
    query: UploadQuery
    name: str
    kind: PanelKind
    file: Unpacked
    digest: str
    is_large: bool

    def store(self) -> Any:
        """An append starts over if its panel got another version, or lost a customer, meanwhile."""
        for _ in range(_APPEND_TRIES):
            with suppress(panels.BaseChangedError):
                return self.writer.earlier_reply(self.digest) or self._try()
        raise ConflictError(f"The panel {self.name!r} kept changing while the file was read. Send it again.")

    def _try(self) -> Any:
        database, limits = self.writer.service.database, Limits.of(self.writer.service.settings)
        with database.read() as connection:
            previous = panels.previous(connection, self.name, self.kind.name, self.query.append)
        extended = previous if self.query.append else None
        base = panels.as_base(database, extended) if extended else None
        panel = read_panel(self.file, self.kind, self.query, limits, base)
        bundle = bundles.BundleWriter(database)

        def commit(connection: Connection) -> PanelReply:
            if extended:
                panels.require_unchanged(connection, extended)
                bundle.share(connection)
            kept = bundle.keep(connection)
            return PanelReply.model_validate(
                panels.add_version(connection, self.name, self.kind.name, panel, kept)
            )

        try:
            panels.fill(bundle, panel, extended)
            return self.writer.once(self.digest, commit)
        finally:
            bundle.discard_unless_kept()


def _prepare(writer: Writer, query: UploadQuery, name: str, folder: Path, digest: str) -> _Upload:
    with writer.service.database.read() as connection:
        extended: Record | None = panels.newest(connection, name) if query.append else None
    kind = panel_kind(query.kind or (extended["kind"] if extended else "customers"))
    check_options(kind, query)
    file = unpack(folder / "upload", folder, query.member, Limits.of(writer.service.settings))
    # Filling with zeros can make any number of rows from a few.
    is_large = weight(file.path) > _LARGE_BYTES or query.missing == "zero"
    return _Upload(
        writer, query, name, kind, file, digest, is_large or bool(extended and extended["rows"] > _LARGE_ROWS)
    )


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

"""`/panels`: upload a file, and see how it was understood."""

import hashlib
import tempfile
from pathlib import Path
from typing import Annotated, Any

import polars as pl
from fastapi import APIRouter, Query, Request
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from app.api.common import (
    Page,
    PagingDep,
    Resource,
    ServiceDep,
    Writer,
    WriterDep,
    delete_record,
    read_record,
)
from app.api.downloads import DOWNLOAD, FormatQuery, download
from app.engines import panel_kind
from app.panels.kinds import PanelKind
from app.panels.reader import read_panel
from app.panels.table import Layout
from app.schema import Name
from app.store import bundles, panels, tables

router = APIRouter(prefix="/panels", tags=["panels"])


class PanelReply(Resource):
    name: str
    """Uploading under the same name makes the next version."""
    version: int
    """Counts from 1 within a name."""
    kind: str
    """Which engine's table it is."""
    rows: int
    """How many rows it holds."""
    warnings: list[str]
    """What was dropped, assumed or looked odd."""
    layout: Layout
    """How the file was understood."""


@router.post("", status_code=201, response_model=PanelReply)
async def upload_panel(
    request: Request,
    writer: WriterDep,
    kind: Annotated[Name, Query(description="The kind of table.")] = "customers",
    name: Annotated[Name | None, Query(description="By default, the kind.")] = None,
) -> Any:
    """Read, check and store a file. A refused upload stores nothing."""
    spec, digest = panel_kind(kind), hashlib.sha256()
    with tempfile.NamedTemporaryFile() as file:
        async for block in request.stream():
            file.write(block)
            digest.update(block)
        file.flush()
        return await run_in_threadpool(
            _store, writer, Path(file.name), spec, name or kind, digest.hexdigest()
        )


def _store(writer: Writer, path: Path, kind: PanelKind, name: str, digest: str) -> Any:
    if earlier := writer.earlier_reply(digest):
        return earlier
    panel = read_panel(path, kind)
    bundle = bundles.BundleWriter(writer.service.database)
    try:
        bundle.add_table(panels.ROWS, panel.frame)
        return writer.once(
            digest,
            lambda connection: PanelReply.model_validate(
                panels.add_version(connection, name, kind.name, panel, bundle.keep(connection))
            ),
        )
    finally:
        bundle.discard_unless_kept()


@router.get("", response_model=Page[PanelReply])
def list_panels(paging: PagingDep, name: str | None = None, kind: str | None = None) -> Any:
    return paging.of(tables.panels, name=name, kind=kind)


@router.get("/{id}", response_model=PanelReply)
def read_panel_details(id: str, service: ServiceDep) -> Any:
    return read_record(service, tables.panels, id)


@router.get("/{id}/rows", **DOWNLOAD)
def read_rows(id: str, service: ServiceDep, format_: FormatQuery = "csv") -> StreamingResponse:
    """The table as it was understood, sorted."""
    panel = read_record(service, tables.panels, id)
    calendar = Layout.model_validate(panel["layout"]).calendar
    pieces = panels.read_rows(service.database, panel)
    if calendar:
        label = pl.col("period").map_elements(calendar.label, return_dtype=pl.String)
        pieces = (piece.with_columns(label) for piece in pieces)
    return download(pieces, format_, panel["id"])


@router.delete("/{id}", status_code=204)
def delete_panel(id: str, service: ServiceDep) -> None:
    """Refused while a model was fitted on it."""
    delete_record(service, tables.panels, id)

"""Stored panels and their versions."""

from collections.abc import Iterator

import polars as pl

from app.errors import ConflictError
from app.panels.table import Layout, Panel
from app.store import bundles, records, tables
from app.store.database import Connection, Database
from app.store.records import Record

ROWS = "rows"


def newest(connection: Connection, name: str) -> Record | None:
    return records.find(connection, tables.panels, name=name)


def add_version(connection: Connection, name: str, kind: str, panel: Panel, bundle: int) -> Record:
    previous = newest(connection, name)
    if previous and previous["kind"] != kind:
        raise ConflictError(f"The panel {name!r} is of kind {previous['kind']}. Choose another name.")
    return records.create(
        connection,
        tables.panels,
        name=name,
        version=previous["version"] + 1 if previous else 1,
        kind=kind,
        rows=panel.frame.height,
        layout=panel.layout.model_dump(mode="json"),
        warnings=panel.warnings,
        bundle=bundle,
    )


def read_rows(database: Database, panel: Record) -> Iterator[pl.DataFrame]:
    return bundles.read_chunks(database, panel["bundle"], ROWS)


def load(database: Database, panel_id: str) -> Panel:
    with database.read() as connection:
        panel = records.get(connection, tables.panels, panel_id)
    frame = pl.concat(read_rows(database, panel))
    return Panel(frame, Layout.model_validate(panel["layout"]), panel["warnings"])

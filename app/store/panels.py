"""Stored panels and their versions."""

from collections.abc import Iterator
from functools import partial
from itertools import chain

import polars as pl

from app.panels.append import Base
from app.panels.cells.growing import GrowingColumn
from app.panels.prefetch import read_ahead
from app.panels.reader import Reading
from app.panels.table import Layout, Panel
from app.store import bundles, publications, records, tables
from app.store.database import Connection, Database
from app.store.records import Record
from app.vocabulary.errors import ConflictError, NotFoundError

ROWS, DATED_ROWS = bundles.ROWS, "dated_rows"


class BaseChangedError(Exception):
    """The panel that a file was being appended to is no longer as it was read."""


def newest(connection: Connection, name: str) -> Record | None:
    return records.find(connection, tables.panels, name=name)


def previous(connection: Connection, name: str, kind: str, required: bool = False) -> Record | None:
    """The version that an upload would follow."""
    panel = newest(connection, name)
    if panel and panel["kind"] != kind:
        raise ConflictError(f"The panel {name!r} is of kind {panel['kind']}. Choose another name.")
    if required and not panel:
        raise NotFoundError(f"There is no panel {name!r} to append to. Check `name`, or leave out `append`.")
    return panel


def as_base(database: Database, panel: Record) -> Base:
    records.require_whole(panel)
    with database.read() as connection:
        takes_a_layer = bundles.has_room_for_a_layer(connection, panel["bundle"], ROWS)

    def pieces(name: str) -> Iterator[pl.DataFrame]:
        try:
            yield from bundles.read_chunks(database, panel["bundle"], name)
        except NotFoundError:
            raise BaseChangedError from None

    return Base(
        Layout.model_validate(panel["layout"]),
        panel["rows"],
        partial(pieces, ROWS),
        partial(pieces, DATED_ROWS),
        takes_a_layer,
        panel["warnings"],
    )


def require_unchanged(connection: Connection, panel: Record) -> None:
    """An erasure rewrites a version in place, and lowers its count of rows as it does."""
    now = newest(connection, panel["name"])
    if not now or any(now[field] != panel[field] for field in ("id", "bundle", "rows")):
        raise BaseChangedError


def fill(bundle: bundles.BundleWriter, panel: Reading, before: Record | None) -> None:
    """Share unchanged rows with `before`. `require_unchanged` and `bundle.share` must follow."""
    try:
        for name, pieces in ((ROWS, panel.pieces), (DATED_ROWS, panel.dated_rows)):
            if pieces is None:
                continue
            if not before:
                bundle.add_pieces(name, pieces)
            elif panel.is_layer:
                bundle.add_layer(name, before["bundle"], pieces)
            else:
                bundle.add_extension(name, before["bundle"], pieces)
    except NotFoundError:
        raise BaseChangedError from None


def add_version(connection: Connection, name: str, kind: str, panel: Reading, bundle: int) -> Record:
    before = previous(connection, name, kind)
    made = records.create(
        connection,
        tables.panels,
        name=name,
        version=before["version"] + 1 if before else 1,
        kind=kind,
        rows=panel.rows,
        layout=panel.layout.model_dump(mode="json"),
        warnings=panel.warnings,
        bundle=bundle,
    )
    publications.advance(connection, made)
    return made


def read_rows(database: Database, panel: Record) -> Iterator[pl.DataFrame]:
    records.require_whole(panel)
    return bundles.read_chunks(database, panel["bundle"], ROWS)


def load(database: Database, panel_id: str) -> Panel:
    with database.read() as connection:
        panel = records.get(connection, tables.panels, panel_id)
    frame = _joined(read_ahead(read_rows(database, panel)), panel["rows"])
    return Panel(frame, Layout.model_validate(panel["layout"]), panel["warnings"])


def _joined(pieces: Iterator[pl.DataFrame], rows: int) -> pl.DataFrame:
    """Each column of numbers ends up in one block of memory, and is never held twice."""
    first = next(pieces)
    numbers = {cells.name: GrowingColumn(cells.dtype, rows) for cells in first if cells.dtype.is_numeric()}
    others = []
    for piece in chain([first], pieces):
        for name, column in numbers.items():
            column.add(piece[name])
        others.append(piece.drop(numbers))
    columns = pl.concat(others).to_dict() | {name: column.finish() for name, column in numbers.items()}
    return pl.DataFrame({name: columns[name] for name in first.columns})

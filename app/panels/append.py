"""Add a file's rows to a stored panel."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.panels.cells.dictionary import Dictionary
from app.panels.cells.periods import renumbered
from app.panels.coded import CodedTable
from app.panels.faults import Fault, Faults, listed, quoted
from app.panels.formats.source import ROW
from app.panels.kinds import PanelKind
from app.panels.table import ColumnReading, Layout
from app.vocabulary.errors import ConflictError
from app.vocabulary.schema import FAULTS_SHOWN
from app.vocabulary.wording import counted

PANEL_HINT = "To change rows that the panel has, upload it whole, without `append`."
ROWS_WORTH_SPARING = 200_000


@dataclass(frozen=True)
class Base:
    """The stored panel that a file is appended to."""

    layout: Layout
    rows: int
    pieces: Callable[[], Iterator[pl.DataFrame]]
    dated_rows: Callable[[], Iterator[pl.DataFrame]]
    """The log that it was summed from, if `layout.log` says that it has one."""
    takes_a_layer: bool = False
    """Later periods can be stored on top of it."""
    warnings: Sequence[str] = ()


def only_adds_periods(base: Base, table: CodedTable, layout: Layout) -> bool:
    """Whether the file can be checked and stored without reading the panel, if that is large."""
    kind, old, period = table.kind, base.layout, table.kind.period
    if not (base.takes_a_layer and base.rows >= ROWS_WORTH_SPARING and period and old.periods):
        return False
    return (
        table.key == ["customer", period]
        and not (kind.inspect or kind.doubts or old.log or layout.log or old.periods.missing)
        and old.missing == layout.missing == "gap"
        and table.calendar == old.calendar
        and {one.name: one.type for one in old.columns} == {one.name: one.type for one in layout.columns}
        and all(period in one.shared_by for one in kind.columns if one.shared_by)
        and table.frame(period).select(pl.min(period)).item() >= old.periods.count
    )


def merged_columns(
    kind: PanelKind, base: Layout, new: list[ColumnReading]
) -> tuple[list[ColumnReading], list[str]]:
    """Only a column that may be blank can be in just one of the two."""
    old_names, new_names = ({column.name for column in columns} for columns in (base.columns, new))
    for column in kind.columns:
        if column.name in old_names - new_names:
            raise ConflictError(f"The panel has the column `{column.name}`, and this file does not. Add it.")
        if column.name in new_names - old_names and (not column.may_be_blank or column.name in kind.key):
            raise ConflictError(
                f"This file has the column `{column.name}`, and the panel does not. "
                f"Leave it out, or upload the whole panel again."
            )
        split = [name for name in old_names if kind.column(name) and name.startswith(f"{column.name}_")]
        if column.has_channels and column.name in new_names - old_names and split:
            raise ConflictError(
                f"The panel has `{column.name}` by channel ({listed(sorted(split))}). "
                f"Leave this file's `{column.name}` out, or give it a channel's name."
            )
    warnings = [
        f"Only the {holder} has these columns, which are blank in the other's rows: {listed(sorted(names))}."
        for holder, names in (("panel", old_names - new_names), ("file", new_names - old_names))
        if names
    ]
    order = {column.name: position for position, column in enumerate(kind.columns)}
    readings = {column.name: column for column in (*base.columns, *new)}
    return sorted(
        readings.values(), key=lambda column: (order.get(column.name, len(order)), column.name)
    ), warnings


def append_to(base: Base, table: CodedTable, names: list[str]) -> None:
    """Merge the panel's rows into the sorted `table`. A row that both have must be the same in both."""
    compared = [name for name in table.names if base.layout.column(name) and name not in table.key]
    stored = put_stored_first(base, table, names)
    keys = table.keys(table.key)
    old_keys, new_keys = keys[:stored], keys[stored:]
    places = np.searchsorted(old_keys, new_keys)
    known = old_keys[np.minimum(places, stored - 1)] == new_keys if stored else np.zeros(len(new_keys), bool)
    del keys, old_keys, new_keys
    if known.any():
        _refuse_conflicts(
            table, compared, pl.Series(places[known]), pl.Series(np.flatnonzero(known) + stored)
        )
        table.warnings.append(
            f"{counted(int(known.sum()), 'row')} of the file matched the panel's, and added nothing."
        )
    order = np.insert(np.arange(stored, dtype=np.uint32), places[~known], np.flatnonzero(~known) + stored)
    table.take(pl.Series(order))


def put_stored_first(base: Base, table: CodedTable, names: list[str], references: Sequence[str] = ()) -> int:
    """Gives the number of stored rows. `references` are columns of text that is not coded."""
    texts = {column.name for column in base.layout.columns if column.type in ("id", "text")} | set(
        table.labels
    )
    texts -= set(references)
    dictionaries = {name: Dictionary() for name in texts}
    parts: dict[str, list[pl.Series]] = {name: [] for name in names if name not in texts}
    dtypes = {name: cells.dtype for name, cells in table.columns.items()}

    def add(name: str, cells: pl.Series | None, height: int) -> None:
        if name in texts:
            dictionaries[name].add(pl.Series(dtype=pl.String).clear(height) if cells is None else cells)
        else:
            parts[name].append(
                pl.Series(dtype=dtypes.get(name, pl.Float64)).clear(height) if cells is None else cells
            )

    stored, period, height = 0, table.kind.period, table.height
    for piece in base.pieces():
        stored += piece.height
        for name in names:
            cells = piece.get_column(name, default=None)
            if name == period and cells is not None and base.layout.calendar and table.calendar:
                cells = renumbered(cells, base.layout.calendar, table.calendar)
            add(name, cells, piece.height)
    for name in names:
        cells = table.columns.pop(name, None)
        add(name, table.labels[name].gather(cells) if cells is not None and name in texts else cells, height)
        table.headers.setdefault(name, name)
        if name in texts:
            distinct = dictionaries[name].finish()
            table.columns[name], table.labels[name] = distinct.ranked(distinct.texts)
        else:
            table.columns[name] = pl.concat(parts.pop(name), rechunk=False)
    table.columns[ROW] = pl.concat([pl.zeros(stored, pl.UInt32, eager=True), table.columns.pop(ROW)])
    return stored


def _refuse_conflicts(table: CodedTable, names: list[str], old: pl.Series, new: pl.Series) -> None:
    faults = Faults()
    for name in names:
        column, cells = table.kind.column(name), table.columns[name]
        differs = cells.gather(old).ne_missing(cells.gather(new))
        if column and column.shared_by:
            differs &= cells.gather(new).is_not_null()
        pairs = pl.DataFrame({"old": old, "new": new, "row": table.columns[ROW].gather(new)}).filter(differs)
        found = [
            Fault(
                row,
                table.headers[name],
                table.text(name, given) or None,
                f"conflicts with the panel, which has {quoted(table.text(name, held))} "
                f"for {table.where(table.key, held)}",
            )
            for held, given, row in pairs.bottom_k(FAULTS_SHOWN, by="row").iter_rows()
        ]
        faults.add(found, pairs.height, PANEL_HINT)
    faults.raise_any(ConflictError)

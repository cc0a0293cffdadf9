"""Read a clean CSV file as a panel."""

from pathlib import Path

import polars as pl

from app.errors import InvalidInputError
from app.panels.calendar import Calendar
from app.panels.kinds import ColumnType, PanelKind
from app.panels.table import ColumnReading, Layout, Panel

ORDINAL_OF_EPOCH = 719_163


def read_panel(path: Path, kind: PanelKind) -> Panel:
    try:
        text = pl.read_csv(path, infer_schema=False)
    except pl.exceptions.PolarsError as error:
        raise InvalidInputError(f"The file is not a CSV table: {error}") from None
    declared = {column.name: column for column in kind.columns}
    for column in kind.columns:
        if column.required and column.name not in text.columns:
            raise InvalidInputError(f"The file has no column `{column.name}`.")
    calendar, columns, readings = None, [], []
    for cells in text:
        numeric = cells.cast(pl.Float64, strict=False).null_count() == cells.null_count()
        inferred: ColumnType = "number" if numeric else "text"
        type_ = declared[cells.name].type if cells.name in declared else inferred
        try:
            if type_ == "period":
                cells, calendar = _periods(cells)
            elif type_ == "date":
                cells = cells.str.to_date("%Y-%m-%d")
            elif type_ == "number":
                cells = cells.cast(pl.Float64)
            elif type_ == "flag":
                cells = cells.str.to_lowercase().is_in(["1", "true"])
        except pl.exceptions.PolarsError:
            raise InvalidInputError(f"Column `{cells.name}` holds a cell that is not a {type_}.") from None
        columns.append(cells)
        readings.append(ColumnReading(name=cells.name, header=cells.name, type=type_))
    key = [name for name in kind.key if name in text.columns]
    frame = pl.DataFrame(columns).sort(key)
    if frame.select(key).is_duplicated().any():
        raise InvalidInputError(f"Some rows are duplicates: they have the same {' and '.join(key)}.")
    warnings = kind.inspect(frame) if kind.inspect else []
    return Panel(frame, Layout(columns=readings, calendar=calendar), warnings)


def _periods(cells: pl.Series) -> tuple[pl.Series, Calendar]:
    numbers = cells.cast(pl.Int64, strict=False)
    if not numbers.null_count():
        calendar = Calendar(unit="index", origin=numbers.sort()[0])
    else:
        numbers = cells.str.to_date("%Y-%m-%d").cast(pl.Int64) + ORDINAL_OF_EPOCH
        days = numbers.unique().sort()
        calendar = Calendar(unit="day", origin=days[0], step=min(days.diff().drop_nulls(), default=1))
    return ((numbers - calendar.origin) // calendar.step).cast(pl.Int32), calendar

"""A small panel, and the means to save it in other forms and read it back."""

import csv
import io
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from app.config.settings import Settings
from app.engines import panel_kind
from app.panels.accounts import JoinRequest
from app.panels.append import Base
from app.panels.join.entries import Table
from app.panels.join.joining import join
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.reader import read_panel
from app.panels.table import Panel
from app.vocabulary.errors import InvalidInputError
from app.web import table_streams

HEADER = ["customer", "period", "value", "effort", "mass", "region"]
ROWS = [
    ["007", "2023-12-01", 1234.5, 0.0, 2500.0, "north"],
    ["007", "2024-01-01", -12.25, 1.5, 2600.75, "north"],
    ["7", "2023-12-01", 0.0, 2.0, 2500.0, None],
    ["7", "2024-02-01", 1_000_000.0, 0.125, 1500.0, None],
    ["José/A b", "2024-01-01", 0.1234567890123, 3.0, 2600.75, "süd"],
    ["NA", "2024-02-01", 98.125, 0.0, 1500.0, "north"],
]
EXPECTED = """customer,period,value,effort,mass,region
007,2023-12-01,1234.5,0.0,2500.0,north
007,2024-01-01,-12.25,1.5,2600.75,north
7,2023-12-01,0.0,2.0,2500.0,
7,2024-02-01,1000000.0,0.125,1500.0,
José/A b,2024-01-01,0.1234567890123,3.0,2600.75,süd
NA,2024-02-01,98.125,0.0,1500.0,north
"""
RECORDS = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
TOP = "customer,period,value,effort\n"


def as_csv(rows=(HEADER, *ROWS), **dialect):
    text = io.StringIO()
    csv.writer(text, **{"lineterminator": "\n", **dialect}).writerows(rows)
    return text.getvalue()


def as_xlsx(sheets, corner=(0, 0), hidden=()):
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yyyy", "in_memory": True}) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows, start=corner[0]):
                for column, cell in enumerate(row, start=corner[1]):
                    if isinstance(cell, tuple):
                        sheet.write_formula(number, column, cell[0], None, cell[1])
                    else:
                        sheet.write(number, column, cell)
            if name in hidden:
                sheet.hide()
    return buffer.getvalue()


def as_parquet(frame, **options):
    buffer = io.BytesIO()
    frame.write_parquet(buffer, **options)
    return buffer.getvalue()


@dataclass(frozen=True)
class Stored(Panel):
    dated_rows: pl.DataFrame | None = None


def as_base(panel):
    return Base(
        panel.layout,
        panel.frame.height,
        lambda: panel.frame.iter_slices(max(3, panel.frame.height // 7)),
        lambda: panel.dated_rows.iter_slices(500),
    )


def read(content, kind="customers", onto=None, limits=None, **options):
    base = onto and as_base(onto)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "upload")
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        reading = read_panel(
            path,
            panel_kind(kind) if isinstance(kind, str) else kind,
            ReadOptions(**options),
            replace(Limits.of(Settings()), **(limits or {})),
            base,
        )
    dated_rows = reading.dated_rows and pl.concat(reading.dated_rows)
    return Stored(pl.concat(reading.pieces), reading.layout, reading.warnings, dated_rows)


def joined(orders, contacts=None, media=None, attributes=None, limits=None, **request):
    """Each table is a file's content, or a panel that was read."""
    given = {"orders": orders, "contacts": contacts, "media": media, "attributes": attributes}
    panels = {role: read(one, role) if isinstance(one, str) else one for role, one in given.items() if one}
    tables = {
        role: Table(panel.layout, panel.frame.height, as_base(panel).pieces) for role, panel in panels.items()
    }
    asked = JoinRequest(**{"name": "shop", "period": "month", **{role: role for role in tables}, **request})
    reading = join(asked, tables, {}, replace(Limits.of(Settings()), **(limits or {})))
    panel = Panel(pl.concat(reading.pieces), reading.layout, reading.warnings)
    assert panel.frame.height == reading.rows
    assert [(column.name, column.blanks) for column in panel.layout.columns] == [
        (cells.name, cells.null_count()) for cells in panel.frame
    ]
    for role, account in panel.layout.join.reconciliation.items():
        parts = [account.used, *(part.amount for part in account.left_out)]
        assert sum(round(100 * part) for part in parts) == round(100 * account.read), role
    return panel


def left_out(panel, role=None):
    account = panel.layout.join.reconciliation[role] if role else panel.layout.log.account
    return {part.reason: part.amount for part in account.left_out}


def doubts(panel):
    return {doubt.name: doubt.message for doubt in panel.layout.doubts}


def exported(panel):
    frame, calendar = panel.frame, panel.layout.calendar
    labelled = frame.with_columns(calendar.labels(pl.col("period"))) if calendar else frame
    return b"".join(table_streams.stream([labelled], "csv")).decode()


def rows(content, **options):
    """The lines of the table as understood, without its header."""
    return exported(read(content, **options)).splitlines()[1:]


def refusal(content, error=InvalidInputError, **options):
    with pytest.raises(error) as caught:
        read(content, **options)
    return caught.value


def places(error):
    return [(fault["row"], fault["column"], fault["value"]) for fault in error.faults]


def warned(panel, words):
    return any(words in warning for warning in panel.warnings)

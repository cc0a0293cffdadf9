"""A small panel, and the means to save it in other forms and read it back."""

import csv
import io
import tempfile
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
import xlsxwriter

from app import exports
from app.engines import panel_kind
from app.errors import InvalidInputError
from app.panels.append import Base
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.reader import read_panel
from app.panels.table import Panel
from app.settings import Settings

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


def read(content, kind="customers", onto=None, limits=None, **options):
    base = onto and Base(onto.layout, onto.frame.height, lambda: onto.frame.iter_slices(3))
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
    return Panel(pl.concat(reading.pieces), reading.layout, reading.warnings)


def exported(panel):
    frame, calendar = panel.frame, panel.layout.calendar
    labelled = frame.with_columns(calendar.labels(pl.col("period"))) if calendar else frame
    return b"".join(exports.stream([labelled], "csv")).decode()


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

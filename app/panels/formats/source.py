"""What every format gives: a header, and the rows below it in batches."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import polars as pl

from app.panels.table import FileReading

# A batch has a column per position, "0", "1", ..., and these two. Only delimited text has LENGTH.
ROW, LENGTH = "#row", "#length"
CELLS_PER_BATCH = 4_000_000
# A spreadsheet may pad its rows with thousands of empty cells; this many beyond the last header are read.
SPARE_COLUMNS = 8

Hints = Mapping[str, pl.DataType]


@dataclass
class Source:
    """A batch's column is text, or numbers that the file stored as numbers, or a `mixed` of the two."""

    reading: FileReading
    header: list[str]
    batches: Callable[[Hints], Iterator[pl.DataFrame]]
    """Takes the types in which the reader would like its columns. They change as it learns, and a
    format is free to ignore them."""
    width: int | None = None
    """How many cells a row of delimited text should have."""
    warnings: list[str] = field(default_factory=list)
    expected_rows: int = 0
    """A generous guess, where the format allows one."""

    @property
    def decimal_point_is_usual(self) -> bool:
        return self.reading.separator == "comma" or self.reading.format in ("parquet", "json", "jsonl")

    @property
    def is_spreadsheet_text(self) -> bool:
        return self.reading.format in ("csv", "xlsx", "xls", "ods")


def numbered(cells: pl.DataFrame, first_row: int) -> pl.DataFrame:
    return cells.with_row_index(ROW, first_row)


def mixed(text: pl.Series, number: pl.Series) -> pl.Series:
    """A column with the text of every cell, and the value of each that was stored as a number."""
    return pl.DataFrame({"text": text, "number": number}).to_struct(text.name)


def as_text(cells: pl.Series) -> pl.Series:
    """Cells as a CSV file would hold them: the number 7 is `7`, however it was stored."""
    if cells.dtype == pl.Struct:
        return cells.struct.field("text").alias(cells.name)
    if cells.dtype.is_float():
        return cells.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    return cells.cast(pl.String)


def named_width(header: list[str]) -> int:
    """The number of columns up to the last that has a header."""
    return max((position + 1 for position, cell in enumerate(header) if cell.strip()), default=0)


def title_warnings(rows_above: list[list[str]], header_row: int) -> list[str]:
    if any(cell.strip() for cells in rows_above for cell in cells):
        return [f"The header is in row {header_row}; what stands above it was skipped."]
    return []

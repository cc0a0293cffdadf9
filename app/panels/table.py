"""A panel as the rest of the service sees it."""

from dataclasses import dataclass
from typing import Literal

import polars as pl
from pydantic import Field

from app.panels.accounts import JoinReading, LogReading
from app.panels.calendar import Calendar
from app.panels.kinds import ColumnType
from app.panels.options import Frequency, Separator
from app.vocabulary.schema import Check, Schema

Match = Literal["name", "synonym", "parameter", "extra"]


class FileReading(Schema):
    """How the file was opened."""

    format: Literal["csv", "xlsx", "xls", "ods", "parquet", "json", "jsonl"]
    """Told by its content. `csv` is any delimited text."""
    compression: Literal["gzip", "zip"] | None = None
    """What it was packed in."""
    member: str | None = None
    """The file that was read from a zip archive."""
    sheet: str | None = None
    """The sheet that was read from a workbook."""
    encoding: str | None = None
    """How its text was decoded."""
    separator: Separator | None = None
    """What stands between its cells."""
    header_row: int | None = None
    """The row that holds the headers, counting from 1."""


class PeriodsReading(Schema):
    """The periods that a panel covers."""

    first: str
    """The first period's number, or the day on which it begins."""
    last: str
    """The last period's."""
    count: int
    """How many periods have rows."""
    missing: int
    """How many between the first and the last have none."""
    length: str | None
    """Such as `month` or `4 weeks`; null where the file only numbers its periods."""


class ColumnReading(Schema):
    """How one column of the file was understood."""

    name: str
    """Its name in the panel, by which options refer to it."""
    header: str
    """Its header in the file."""
    type: ColumnType
    """What its cells were read as."""
    matched_by: Match = "name"
    """Why the header was taken for this column; `extra` is one that the kind does not declare."""
    format: str | None = None
    """How its cells were written, where that took a decision: `decimal comma`, `day first`."""
    blanks: int = 0
    """How many of the panel's rows have no value in it."""


class Layout(Schema):
    """What is known of a panel without loading its rows."""

    columns: list[ColumnReading]
    """How each column was understood."""
    calendar: Calendar | None = None
    """What its periods stand for; null for a kind that has none."""
    periods: PeriodsReading | None = None
    """The periods covered; likewise."""
    file: FileReading | None = None
    """How the file was opened; after an append, the appended one."""
    aggregate: Frequency | None = None
    """The period to which a transaction log was summed."""
    missing: Literal["gap", "zero"] = "gap"
    """Whether periods without a row were left as gaps or filled in."""
    doubts: list[Check] = Field(default=[])
    """The warnings that bear on any answer, which its models and their scenarios repeat."""
    has_no_purchase_rows: bool = False
    """The file listed buying nothing as a brand. Those rows were taken out, leaving trips with no choice."""
    log: LogReading | None = None
    """What was decided about a log of orders, contacts or spend."""
    join: JoinReading | None = None
    """How it was joined from other panels."""

    def column(self, name: str) -> ColumnReading | None:
        return next((column for column in self.columns if column.name == name), None)


@dataclass(frozen=True)
class Panel:
    """A checked table, typed as `Column` describes and sorted by its kind's key."""

    frame: pl.DataFrame
    layout: Layout
    warnings: list[str]

"""A panel as the rest of the service sees it."""

from dataclasses import dataclass

import polars as pl

from app.panels.calendar import Calendar
from app.panels.kinds import ColumnType
from app.schema import Schema


class ColumnReading(Schema):
    """How one column of the file was understood."""

    name: str
    """Its name in the panel, by which options refer to it."""
    header: str
    """Its header in the file."""
    type: ColumnType
    """What its cells were read as."""


class Layout(Schema):
    """What is known of a panel without loading its rows."""

    columns: list[ColumnReading]
    """How each column was understood."""
    calendar: Calendar | None = None
    """What its periods stand for; null for a kind that has none."""

    def column(self, name: str) -> ColumnReading | None:
        return next((column for column in self.columns if column.name == name), None)


@dataclass(frozen=True)
class Panel:
    """A checked table, typed as `Column` describes and sorted by its kind's key."""

    frame: pl.DataFrame
    layout: Layout
    warnings: list[str]

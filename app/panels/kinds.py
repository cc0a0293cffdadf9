"""How an engine declares the table that it learns from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import polars as pl

ColumnType = Literal["id", "text", "number", "flag", "period", "date"]


@dataclass(frozen=True)
class Column:
    """One known column.

    As stored: `id` and `text` are String, `number` Float64, `flag` Boolean, `date` Date, and `period`
    Int32, counting calendar periods from 0 at the panel's first, so that a gap stays a gap.
    """

    name: str
    type: ColumnType
    description: str
    required: bool = True
    synonyms: tuple[str, ...] = ()
    minimum: float | None = None
    may_be_blank: bool = False
    additive: bool = False
    """Summed when a transaction log is aggregated, and 0 in a period that is filled in."""
    shared_by: tuple[str, ...] = ()
    """Rows that agree on these columns hold one value, which any one of them may give."""
    may_hold_dates: bool = False
    """For `id` and `text`: cells that are dates are stored as `2024-03-31`, however they were written."""


@dataclass(frozen=True)
class PanelKind:
    """Columns not declared here are kept: as Float64 where every cell is a number, else as String."""

    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    """Identifies a row and sorts the table. Optional columns that the file lacks are left out of it."""
    inspect: Callable[[pl.DataFrame], list[str]] | None = None
    """The kind's own rules, run on the sorted table: returns warnings or raises `InvalidInputError`."""

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)

    @property
    def period(self) -> str | None:
        """The name of the column that counts periods. A kind has at most one."""
        return next((column.name for column in self.columns if column.type == "period"), None)

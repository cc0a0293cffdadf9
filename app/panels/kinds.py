"""How an engine declares the table that it learns from."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import polars as pl

from app.vocabulary.schema import Check

ColumnType = Literal["id", "text", "number", "flag", "period", "date"]
EmailFolding = Literal["never", "clashes", "always"]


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
    has_channels: bool = False
    """A file without this column may have one `<name>_<channel>` for each channel, read by the same rules."""
    resembles: tuple[str, ...] = ()
    """Words that make a header worth proposing for this column, though not enough to take it."""
    if_absent: str | None = None
    """The warning for a file that has neither this column nor a channel of it."""
    folds_emails: EmailFolding = "never"
    """For `id`: emails are put in lower case `always`, or only where two spellings of one are met."""
    may_span: bool = False
    """For `date`: a cell may name a week, month or quarter."""
    is_reference: bool = False
    """For `text` of which most cells differ, such as order numbers: it is kept as written, not coded."""


@dataclass(frozen=True)
class Skip:
    """Rows that are no data of the kind. They are dropped before their cells are checked."""

    finds: Callable[[Mapping[str, pl.Series]], pl.Series | None]
    """From a batch's cells by column name, in lower case, to its rows that are such."""
    warning: str
    """With `{rows}` for their count."""
    is_no_purchase: bool = False


@dataclass(frozen=True)
class PanelKind:
    """Columns not declared here are kept: as Float64 where every cell is a number, else as String."""

    name: str
    columns: tuple[Column, ...]
    key: tuple[str, ...]
    """Identifies a row and sorts the table. Optional columns that the file lacks are left out of it."""
    inspect: Callable[[pl.DataFrame], list[str]] | None = None
    """The kind's own rules, run on the sorted table: returns warnings or raises `InvalidInputError`."""
    doubts: Callable[[pl.DataFrame], list[Check]] | None = None
    """Like `inspect`, for the warnings that models and scenarios must repeat."""
    skips: tuple[Skip, ...] = ()
    is_export: bool = False
    """Such a file has many headers for one thing, so the first listed synonym that it has is taken."""

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)

    def channel(self, name: str) -> Column | None:
        """The column that `name` would be, were it a channel: `effort_email` follows `effort`."""
        stem, _, channel = name.partition("_")
        column = self.column(stem)
        if not channel or not column or not column.has_channels:
            return None
        return replace(column, name=name, synonyms=(), has_channels=False, if_absent=None)

    def with_channels(self, names: Iterable[str]) -> "PanelKind":
        """The kind, with those of `names` that are channels declared after the column that they follow."""
        found = [channel for name in sorted(set(names)) if (channel := self.channel(name))]
        columns = [
            each
            for column in self.columns
            for each in (column, *(one for one in found if one.name.startswith(f"{column.name}_")))
        ]
        return replace(self, columns=tuple({column.name: column for column in columns}.values()))

    @property
    def period(self) -> str | None:
        """The name of the column that counts periods. A kind has at most one."""
        return next((column.name for column in self.columns if column.type == "period"), None)

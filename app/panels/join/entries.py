"""A stored log's rows as arrays of small numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
import polars as pl

from app.panels.accounts import LogReading
from app.panels.logs.coverage import Activity
from app.panels.logs.ledger import Ledger
from app.panels.logs.periods import Flags, Floats, Ints
from app.panels.prefetch import read_ahead
from app.panels.table import Layout


@dataclass(frozen=True)
class Table:
    """A stored panel that is being joined."""

    layout: Layout
    rows: int
    read: Callable[[], Iterator[pl.DataFrame]]

    @property
    def log(self) -> LogReading:
        return self.layout.log or LogReading()

    def pieces(self) -> Iterator[pl.DataFrame]:
        return read_ahead(self.read())


class Entries:
    """Rows in their stored order, which is by customer. `counts` turns false as they are left out."""

    def __init__(self, room: int, ledger: Ledger) -> None:
        self.customer: Ints = np.empty(room, np.int32)
        self.day: Ints = np.empty(room, np.int32)
        self.amount: Floats = np.empty(room, np.float64)
        self.channel: npt.NDArray[np.uint8] = np.zeros(room, np.uint8)
        self.counts: Flags = np.ones(room, bool)
        self.ledger, self._filled = ledger, 0

    def add(self, customer: Ints, rows: pl.DataFrame, amount: str) -> None:
        place = slice(self._filled, self._filled + rows.height)
        self.customer[place], self.day[place] = customer, rows["date"].to_physical().to_numpy()
        self.amount[place] = rows[amount].to_numpy()
        if "channel" in rows.columns:
            self.channel[place] = rows["channel"].to_numpy()
        self._filled = place.stop

    def finish(self) -> None:
        self._select(slice(0, self._filled))

    def leave_out(self, rows: Flags, reason: str) -> None:
        rows = rows & self.counts
        if count := np.count_nonzero(rows):
            self.ledger.leave_out(reason, int(count), float(self.amount[rows].sum()))
            self.counts &= ~rows

    def compact(self) -> None:
        if not self.counts.all():
            self._select(self.counts)

    def _select(self, rows: slice | Flags) -> None:
        for name in ("customer", "day", "amount", "channel", "counts"):
            setattr(self, name, getattr(self, name)[rows])


@dataclass
class DayCounts:
    """Rows by channel and day, gathered piece by piece."""

    _parts: list[pl.DataFrame] = field(default_factory=list)

    def add(self, rows: pl.DataFrame) -> None:
        by = [name for name in ("channel", "date") if name in rows.columns]
        self._parts.append(rows.select(by).drop_nulls("date").group_by(by).len())

    def activity(self, channels: list[int] | None = None) -> Activity | None:
        counts = pl.concat(self._parts)
        counts = counts if channels is None else counts.filter(pl.col("channel").is_in(channels))
        if counts.is_empty():
            return None
        days = counts.group_by("date").agg(pl.col("len").cast(pl.Int64).sum()).sort("date")
        return Activity(days["date"].to_physical().to_numpy(), days["len"].to_numpy())


def positions(ids: pl.Series, known: pl.Series) -> Ints:
    """Each id's position among the sorted `known`, or -1."""
    if known.is_empty():
        return np.full(len(ids), -1, np.int32)
    runs = ids.rle().struct
    found = known.search_sorted(runs["value"]).clip(0, len(known) - 1)
    is_known = known.gather(found).eq_missing(runs["value"]).to_numpy()
    return np.where(is_known, found.to_numpy().astype(np.int32), np.int32(-1)).repeat(runs["len"].to_numpy())

"""A table in the making. Text is held as small numbers, so that sorting it is cheap in time and memory."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt
import polars as pl

from app.panels.calendar import Calendar
from app.panels.cells.dictionary import Distinct
from app.panels.faults import Fault, Faults, quoted
from app.panels.formats.source import ROW
from app.panels.headers import snake_case
from app.panels.kinds import PanelKind
from app.vocabulary.schema import FAULTS_SHOWN, Check

# Working columns, which are never stored: a row's date, the end of the week or month that its date
# names, and whether `where` rejects it.
DAY, LAST_DAY, FILTERED = "#day", "#last_day", "#filtered"

Keys = npt.NDArray[np.int32 | np.int64]

_ROOM, _NARROW_ROOM = 2**62, 2**30
_COLUMNS_AT_ONCE = 2
_CELLS_IN_A_PIECE = 2_000_000


@dataclass
class CodedTable:
    """Changed in place and a column at a time, so that no step holds two copies of the table."""

    kind: PanelKind
    columns: dict[str, pl.Series]
    """With `ROW`, each row's number in the file; 0 for one that is not from the file."""
    labels: dict[str, pl.Series]
    """For a column of text, its distinct values in order. The column holds positions in them."""
    headers: dict[str, str]
    calendar: Calendar | None = None
    warnings: list[str] = field(default_factory=list)
    doubts: list[Check] = field(default_factory=list)

    @property
    def height(self) -> int:
        return len(self.columns[ROW])

    @property
    def key(self) -> list[str]:
        return [name for name in self.kind.key if name in self.columns]

    @property
    def names(self) -> list[str]:
        return [name for name in self.columns if not name.startswith("#")]

    def doubt(self, name: str, message: str) -> None:
        """A warning that models and scenarios repeat. It must name no customer."""
        self.warnings.append(message)
        self.doubts.append(Check(name=name, status="warn", message=message))

    def frame(self, *names: str) -> pl.DataFrame:
        return pl.DataFrame({name: self.columns[name] for name in names})

    def take(self, positions: pl.Series) -> None:
        def gather(name: str) -> None:
            self.columns[name] = self.columns[name].rechunk(in_place=True).gather(positions)

        with ThreadPoolExecutor(_COLUMNS_AT_ONCE, "gather") as pool:
            list(pool.map(gather, list(self.columns)))

    def keep(self, rows: pl.Series) -> None:
        if not rows.all():
            self.take(rows.arg_true())

    def drop(self, *names: str) -> None:
        for name in names:
            for held in (self.columns, self.labels):
                held.pop(name, None)

    def relabel(self, name: str, labels: pl.Series) -> None:
        """Give each of a text column's labels another, or none. Equal ones are merged."""
        self.columns[name], self.labels[name] = Distinct(self.columns[name], labels).ranked(labels)

    def matches(self, name: str, pattern: str) -> pl.Series:
        """By row, whether a text column's label has the pattern, in any case."""
        found = self.labels[name].str.normalize("NFKC").str.contains(f"(?i){pattern}")
        return found.gather(self.columns[name]).fill_null(False)

    def text(self, name: str, position: int) -> str:
        """One cell, for a message."""
        value = self.columns[name][position]
        if value is None:
            return ""
        if name in self.labels:
            return str(self.labels[name][value])
        if name == self.kind.period and self.calendar:
            return self.calendar.label(value)
        return str(value).removesuffix(".0")

    def where(self, names: Sequence[str], position: int) -> str:
        """Such as `customer '7' and period '2024-03-01'`."""
        return " and ".join(f"{name} {quoted(self.text(name, position))}" for name in names)

    def keys(self, names: Sequence[str]) -> Keys:
        """One number per row, which orders the rows as these columns do. Blanks come first."""
        keys: Keys = np.zeros(self.height, np.int32)
        size = 1
        for name in names:
            cells = self.columns[name]
            cells = cells.rank("dense") if cells.dtype.is_float() else cells.to_physical()
            if cells.has_nulls() or cells.dtype == pl.Boolean:
                cells = cells.cast(pl.Int64).rank("dense").fill_null(0)
            values = cells.to_numpy()
            low, span = int(values.min()), int(values.max()) - int(values.min()) + 1
            if size * span > _ROOM:
                keys, size = pl.Series(keys).rank("dense").to_numpy().astype(np.int64), self.height + 1
            elif size * span + abs(low) > _NARROW_ROOM:
                keys = keys.astype(np.int64, copy=False)
            keys *= span
            np.add(keys, values, out=keys, dtype=keys.dtype, casting="unsafe")
            keys -= low
            size *= span
        return keys

    def sort(self) -> None:
        if (order := self.order()) is not None:
            self.take(order)

    def order(self) -> pl.Series | None:
        """The rows' positions by the kind's key, or None if they lie so. Refuses rows that share one."""
        keys = self.keys(self.key)
        if (keys[1:] > keys[:-1]).all():
            return None
        order = _order_if_dense(keys)
        if order is None:
            order = pl.Series(keys).arg_sort()
            ordered = keys[order.to_numpy()]
            if (ordered[1:] == ordered[:-1]).any():
                del ordered, order
                self._refuse_duplicates(keys)
        return order

    def pieces(self, order: pl.Series | None, names: Sequence[str] = ()) -> Iterator[pl.DataFrame]:
        """The table in this order and with its text, which spares the time and memory of a whole copy."""
        frame = self.frame(*(names or self.names))
        frame = frame if order is None else frame.rechunk()
        rows = max(_CELLS_IN_A_PIECE // frame.width, 1)
        for start in range(0, self.height, rows):
            piece = frame.slice(start, rows) if order is None else frame[order.slice(start, rows)]
            yield piece.with_columns(
                labels.gather(piece[name]).alias(name) for name, labels in self.labels.items()
            )

    def decoded(self) -> pl.DataFrame:
        for name, labels in self.labels.items():
            self.columns[name] = labels.gather(self.columns[name])
        self.labels = {}
        return self.frame(*self.names)

    def _refuse_duplicates(self, keys: Keys) -> None:
        repeats, rows, found = (~pl.Series(keys).is_first_distinct()).arg_true(), self.columns[ROW], []
        for position in repeats.head(FAULTS_SHOWN):
            earlier = rows[int(np.argmax(keys == keys[position]))]
            message = f"is a duplicate of row {earlier}, with the same {self.where(self.key, position)}"
            found.append(Fault(rows[position], None, None, message))
        remedy = f"Keep one row for each {' and '.join(self.key)}"
        if self.kind.period and any(column.additive for column in self.kind.columns):
            remedy += ", or add `aggregate=week`, `month` or `quarter` to sum a transaction log"
        if absent := [name for name in self.kind.key if name not in self.columns]:
            remedy += f", or tell the rows apart with `column={absent[0]}:HEADER`"
        for name in self.key:
            if snake_case(self.headers[name]) != name:
                remedy += f". `{name}` was read from the column {quoted(self.headers[name])}"
        faults = Faults()
        faults.add(found, len(repeats), f"{remedy}.")
        faults.raise_any()


def _order_if_dense(keys: Keys) -> pl.Series | None:
    """A nearly balanced panel is sorted by dropping each row into its slot. None if two share one."""
    if (size := int(keys.max()) + 1) > 3 * len(keys):
        return None
    slots = np.full(size, -1, np.int32)
    for start in range(0, len(keys), _CELLS_IN_A_PIECE):
        some = keys[start : start + _CELLS_IN_A_PIECE]
        slots[some] = np.arange(start, start + len(some), dtype=np.int32)
    order = slots if size == len(keys) and slots.min() >= 0 else slots[slots >= 0]
    return pl.Series(order.view(np.uint32)) if len(order) == len(keys) else None

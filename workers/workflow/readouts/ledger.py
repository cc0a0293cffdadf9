"""A panel's rows as arrays, summed for each customer of a test."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import polars as pl

from app.experiments.periods import length_of
from app.panels.table import Panel
from app.vocabulary.errors import InvalidInputError
from workers.solvers.numerics.arrays import Bools, Floats, Ints

_MOST_LEVELS = 20
_MOST_COVARIATES = 40
_RECENT = (1, 3, 12)


class Book:
    """The panel, with its customers numbered."""

    def __init__(self, panel: Panel) -> None:
        assert panel.layout.calendar
        self.frame, self.layout, self.calendar = panel.frame, panel.layout, panel.layout.calendar
        self.length = length_of(panel.layout)
        begins = self.frame["customer"].ne_missing(self.frame["customer"].shift())
        self.customers = self.frame["customer"].filter(begins)
        self.begins: Bools = begins.to_numpy()
        lengths = np.diff(np.flatnonzero(self.begins), append=len(begins))
        self.owner = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        self.period = self.frame["period"].to_numpy()

    def numbers(self, column: str) -> Floats:
        return self.frame[column].fill_null(0).to_numpy()

    def places_of(self, customers: pl.Series) -> Ints:
        """Each one's number here, or -1."""
        if customers.equals(self.customers):
            return np.arange(len(customers))
        numbered = self.customers.to_frame("customer").with_row_index("place")
        found = customers.to_frame("customer").join(numbered, "customer", "left", maintain_order="left")
        return found["place"].cast(pl.Int64).fill_null(-1).to_numpy()

    def channels(self, also: Sequence[str] = ()) -> list[str]:
        """The columns of direct effort. Beside `effort`, others count only where a plan names them."""
        named = [
            name
            for name, type_ in self.frame.schema.items()
            if name.startswith("effort_") and type_.is_numeric()
        ]
        if "effort" not in self.frame.columns:
            return named
        return list(also) if also and set(also) <= {"effort", *named} else ["effort"]


class Ledger:
    """The rows of a test's customers. A customer with no row in a period bought and was sent nothing."""

    def __init__(self, book: Book, places: Ints, window: range, entry: Ints | None = None) -> None:
        """`places` are the members' numbers in the book. A member's rows count from their `entry` on."""
        self.book, self.window, self.size = book, window, len(places)
        member_of = np.full(len(book.customers) + 1, -1)
        member_of[places] = np.arange(self.size)
        self.member: Ints = member_of[book.owner]
        inside = (self.member >= 0) & (book.period >= window.start) & (book.period < window.stop)
        if entry is not None:
            inside &= book.period >= entry[self.member]
        self.rows = np.flatnonzero(inside)
        self.earlier = np.flatnonzero((self.member >= 0) & (book.period < window.start))
        self.value = book.numbers("value")

    def total(self, values: Floats | Bools, rows: Ints | None = None) -> Floats:
        """For each member, over the periods read or over these rows."""
        rows = self.rows if rows is None else rows
        return np.bincount(self.member[rows], values[rows], self.size).astype(np.float64, copy=False)

    def has_rows(self, rows: Ints) -> Bools:
        return np.bincount(self.member[rows], minlength=self.size) > 0

    @cached_property
    def periods(self) -> list[int]:
        """Those of the window in which the panel has any row."""
        counts = np.bincount(self.book.period, minlength=self.window.stop)[
            self.window.start : self.window.stop
        ]
        return [self.window.start + int(place) for place in np.flatnonzero(counts)]

    def between(self, ends: Sequence[int]) -> Iterator[Ints]:
        """The rows up to and in the first of these periods, then those up to the next, and so on."""
        step = np.searchsorted(ends, np.arange(self.window.stop)).astype(np.uint8)[
            self.book.period[self.rows]
        ]
        ordered = self.rows[np.argsort(step, kind="stable")]
        yield from np.split(ordered, np.cumsum(np.bincount(step, minlength=len(ends)))[:-1])

    def cost(self, costs: Mapping[str, tuple[float, float]]) -> Floats:
        """Of each row's effort, given each channel's scale and power."""
        total = np.zeros(len(self.value))
        for name, (scale, power) in costs.items():
            amounts = self.book.numbers(name)
            total += scale * (amounts if power == 1 else np.maximum(amounts, 0) ** power)
        return total

    @cached_property
    def bought(self) -> Bools:
        return self.total(self.value != 0) > 0

    @cached_property
    def earlier_sales(self) -> Floats:
        return self.total(self.value, self.earlier)

    @cached_property
    def last_earlier_row(self) -> Ints:
        """Each member's, or -1."""
        last = np.full(self.size, -1)
        np.maximum.at(last, self.member[self.earlier], self.earlier)
        return last

    def covariates(self, columns: Sequence[str]) -> tuple[Floats, list[str]]:
        """What was known before the test, the most telling first, and its names in words."""
        if not len(self.earlier):
            if columns:
                raise InvalidInputError(
                    "covariates: the panel has no period before `start` to read them from."
                )
            return np.empty((0, self.size)), []
        age = self.window.start - self.book.period[self.earlier]
        spans = [span for span in _RECENT[::-1] if span < self.window.start]
        found = [self.earlier_sales, *(self.total(self.value, self.earlier[age <= span]) for span in spans)]
        if spans:
            found.insert(1, self.total(self.value > 0, self.earlier))
        for name in columns:
            found += self._attribute(name)
        if len(found) > _MOST_COVARIATES:
            raise InvalidInputError(f"covariates: these make over {_MOST_COVARIATES} terms. Name fewer.")
        return np.array(found), ["earlier sales", *columns]

    def last_known(self, column: str) -> pl.Series:
        """Each member's cell in their last row before the test."""
        return self.book.frame[column].gather(pl.Series(self.last_earlier_row).replace(-1, None))

    def _attribute(self, column: str) -> list[Floats]:
        cells = self.last_known(column)
        if cells.dtype.is_numeric():
            return [cells.cast(pl.Float64).fill_null(strategy="mean").fill_null(0).to_numpy()]
        counts = cells.rename("level").value_counts().sort("count", "level", descending=True)
        return [
            cells.eq_missing(level).cast(pl.Float64).to_numpy() for level in counts["level"][1:_MOST_LEVELS]
        ]

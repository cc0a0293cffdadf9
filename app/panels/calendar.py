"""What the numbers in a stored `period` column stand for."""

from datetime import date, timedelta
from typing import Literal

import polars as pl

from app.vocabulary.schema import Schema

DAYS_PER_YEAR = 365.25
EPOCH = date(1970, 1, 1)


class Calendar(Schema):
    """Stored period `n` is `origin + n * step`, counted in `unit`."""

    unit: Literal["index", "day", "month"]
    """`index` is the file's own numbering, whose length in time is unknown."""
    origin: int
    """The first period: its number, its day (1 is 0001-01-01), or 12 x year + month - 1."""
    step: int = 1
    """Units per period: weeks are 7 days and quarters 3 months."""

    def start(self, period: int) -> date | None:
        """The day on which a period begins, where the file gave dates."""
        position = self.origin + period * self.step
        if self.unit == "day":
            return date.min + timedelta(days=position - 1)
        return date(position // 12, position % 12 + 1, 1) if self.unit == "month" else None

    def label(self, period: int) -> str:
        start = self.start(period)
        return start.isoformat() if start else str(self.origin + period * self.step)

    def labels(self, periods: pl.Expr) -> pl.Expr:
        """`label` for a whole column, as whole numbers or dates."""
        position = periods.cast(pl.Int64) * self.step + self.origin
        if self.unit == "day":
            position = (position - EPOCH.toordinal()).cast(pl.Date)
        elif self.unit == "month":
            position = pl.date(position // 12, position % 12 + 1, 1)
        return position.alias(periods.meta.output_name())

    @property
    def length(self) -> str | None:
        """A period's length in words."""
        if self.unit == "index":
            return None
        names = {"day": {7: "week", 1: "day"}, "month": {12: "year", 3: "quarter", 1: "month"}}[self.unit]
        size = next(size for size in names if self.step % size == 0)
        return names[size] if size == self.step else f"{self.step // size} {names[size]}s"

    @property
    def periods_per_year(self) -> float | None:
        return {"index": None, "day": DAYS_PER_YEAR / self.step, "month": 12 / self.step}[self.unit]

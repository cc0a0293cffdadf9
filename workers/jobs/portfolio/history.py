"""A `customers` panel as the estimators read it: a block of rows at a time, never as whole copies."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from app.engines.portfolio.options import MAX_SEGMENT_LEVELS, MAX_SEGMENTS, PortfolioOptions
from app.panels.table import Panel
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.paper.estimation.rows import RECENT_PERIODS, ROWS_AT_ONCE, Rows, Source

BLANK_LEVEL = "unknown"


@dataclass(frozen=True)
class Segments:
    """A group is a combination of levels that some customer has."""

    levels: dict[str, list[str]]
    """By column."""
    codes: Ints
    """(columns, groups) each group's level of each column."""
    group: Ints
    """(customers,)"""

    @property
    def count(self) -> int:
        return int(self.codes.shape[1])

    @property
    def labels(self) -> list[str]:
        if not self.levels:
            return []
        columns = list(self.levels.values())
        return [
            "/".join(names[code] for names, code in zip(columns, row, strict=True)) for row in self.codes.T
        ]

    def members(self, label: str | None) -> Bools:
        """(customers,); everyone for None."""
        if label is None:
            return np.ones(len(self.group), np.bool_)
        if label not in self.labels:
            raise SolverError(f"A lift test names the segment {label!r}, which the model lacks.")
        members: Bools = self.group == self.labels.index(label)
        return members


@dataclass(frozen=True)
class Lifetimes:
    """Who left and when. A customer's inactive rows after the last active one are not values to fit."""

    living: Bools
    """(rows,); so are the next two."""
    at_risk: Bools
    """Active, and early enough that the panel shows whether leaving followed."""
    leaves: Bools
    departed: Bools
    """(customers,); so is `inactive`."""
    inactive: Bools
    """In the panel's last period."""
    returns: int
    """Inactive runs that were long enough to count, but after which the customer came back."""
    run: int
    """How many inactive periods count as gone."""


@dataclass(frozen=True)
class History:
    panel: Panel
    rows: Rows
    segments: Segments
    lifetimes: Lifetimes | None
    _ranges: dict[str, tuple[float, float]] = field(default_factory=dict, init=False)
    _period_means: dict[str, Floats] = field(default_factory=dict, init=False)

    def has(self, name: str) -> bool:
        return name in self.panel.frame.columns

    def column(self, name: str) -> Source:
        series = self.panel.frame[name]
        if series.dtype != pl.Float64 or series.has_nulls() or series.n_chunks() > 1:
            return lambda rows: series[rows].cast(pl.Float64).to_numpy()
        return series.to_numpy().__getitem__

    @property
    def value(self) -> Source:
        read, lifetimes = self.column("value"), self.lifetimes
        return (
            read if lifetimes is None else lambda rows: np.where(lifetimes.living[rows], read(rows), np.nan)
        )

    def range(self, name: str) -> tuple[float, float]:
        if name not in self._ranges:
            column = pl.col(name).cast(pl.Float64)
            low, high = self.panel.frame.select(low=column.min(), high=column.max()).row(0)
            if low is None:
                raise SolverError(f"Column `{name}` is blank in every row. Fill it in, or leave it out.")
            self._ranges[name] = low, high
        return self._ranges[name]

    def period_means(self, name: str) -> Floats:
        if name not in self._period_means:
            self._period_means[name] = self.rows.period_means(self.column(name))
        return self._period_means[name]

    def recent(self, name: str) -> float | None:
        """The mean of the last periods that give the column; None if the panel lacks it."""
        if not self.has(name):
            return None
        means = self.period_means(name)
        return float(np.clip(means[~np.isnan(means)][-RECENT_PERIODS:].mean(), *self.range(name)))

    def last_year(self, name: str, periods: int) -> list[float] | None:
        """The column in the last `periods` that give it; None if the panel lacks it."""
        if not self.has(name):
            return None
        means = self.period_means(name)
        return list(np.clip(means[~np.isnan(means)][-periods:], *self.range(name)))

    def label(self, period: int) -> str:
        calendar = self.panel.layout.calendar
        return calendar.label(int(period)) if calendar else str(period)

    @cached_property
    def ids(self) -> pl.Series:
        # Gathering would first copy the column into one piece.
        is_first = np.zeros(len(self.rows.period), np.bool_)
        is_first[self.rows.starts[:-1]] = True
        return self.panel.frame["customer"].filter(pl.Series(is_first))

    def sales_written_off(self) -> float:
        """Of the last third's sales, the share from customers whom the rule of churn had counted as gone."""
        assert self.lifetimes is not None
        rows, sales = self.rows, self.column("value")
        cut = int(rows.periods[-1]) - max(len(rows.periods) // 3, 1)
        active = rows.customer_means(
            lambda own: 1.0 * (np.nan_to_num(sales(own)) != 0), cut - self.lifetimes.run + 1, cut
        )
        gone = (active == 0) & (rows.period[rows.starts[:-1]] <= cut - self.lifetimes.run)
        later = rows.customer_means(sales, cut + 1).clip(0)
        return float(later[gone].sum() / max(later.sum(), 1e-300))

    def latest_values(self) -> tuple[Floats, Bools]:
        """Each customer's state, NaN if there never was a value, and whether it predates the last period."""
        values = self.panel.frame["value"]
        last = _last_rows(values.is_not_null().to_numpy(), self.rows)
        state = np.where(last >= 0, values.gather(last.clip(0)).to_numpy(), np.nan)
        if self.lifetimes:
            return np.where(self.lifetimes.inactive, 0, state), np.zeros(len(state), dtype=np.bool_)
        return state, (last < 0) | (self.rows.period[last] < self.rows.periods[-1])


def rows_of(panel: Panel) -> Rows:
    customer, period = panel.frame["customer"], panel.frame["period"].to_numpy()

    def survey(rows: slice) -> tuple[Ints, Ints]:
        """The rows at which another customer starts, and the periods that occur."""
        own = customer[max(rows.start - 1, 0) : rows.stop]
        changes = (own[1:] != own[:-1]).arg_true().to_numpy().astype(np.int64)
        return changes + max(rows.start, 1), pl.Series(period[rows]).unique().to_numpy()

    starts, periods = zip(*map_threads(survey, blocks(len(period), 8 * ROWS_AT_ONCE)), strict=True)
    return Rows(
        starts=np.concatenate([[0], *starts, [len(period)]]),
        period=period,
        periods=np.unique(np.concatenate(periods)).astype(np.int64),
    )


def read_history(panel: Panel, options: PortfolioOptions, rows: Rows | None = None) -> History:
    """`rows` are those of the panel, where they are known already."""
    frame, rows = panel.frame, rows or rows_of(panel)
    lifetimes = _lifetimes(frame["value"], rows, options.churn.inactive_periods) if options.churn else None
    return History(panel, rows, _segments(frame, rows, options.segments), lifetimes)


def _last_rows(marked: Bools, rows: Rows) -> Ints:
    """Each customer's last marked row, or -1."""
    if marked.all():
        return rows.starts[1:] - 1
    numbers = np.arange(1, len(marked) + 1, dtype=np.uint32)
    numbers *= marked
    return np.maximum.reduceat(numbers, rows.starts[:-1]).astype(np.int64) - 1


def _segments(frame: pl.DataFrame, rows: Rows, columns: list[str]) -> Segments:
    levels: dict[str, list[str]] = {}
    combined = np.zeros(rows.customers, dtype=np.int64)
    for name in columns:
        cells = _latest_levels(frame[name], rows)
        levels[name] = cells.unique().sort().to_list()
        if len(levels[name]) > MAX_SEGMENT_LEVELS:
            raise SolverError(
                f"Segment column `{name}` has {len(levels[name]):,} levels, and the limit is "
                f"{MAX_SEGMENT_LEVELS}. Merge some of them, or band its numbers."
            )
        combined = combined * len(levels[name]) + cells.cast(pl.Enum(levels[name])).to_physical().to_numpy()
    distinct, group = np.unique(combined, return_inverse=True) if columns else (combined[:1], combined)
    if len(distinct) > MAX_SEGMENTS:
        raise SolverError(
            f"The `segments` columns make {len(distinct):,} segments, and the limit is {MAX_SEGMENTS}. "
            "Name fewer columns, or merge some levels."
        )
    shape = [len(names) for names in levels.values()]
    codes = np.array(np.unravel_index(distinct, shape)) if shape else np.empty((0, 1), dtype=np.int64)
    return Segments(levels, codes, group)


def _latest_levels(cells: pl.Series, rows: Rows) -> pl.Series:
    """A customer belongs to the level last given for them."""
    last = _last_rows(cells.is_not_null().to_numpy(), rows)
    latest = cells.gather(np.where(last >= 0, last, rows.starts[:-1])).cast(pl.String)
    if cells.dtype.is_float():
        latest = latest.str.strip_suffix(".0")
    return latest.fill_null(BLANK_LEVEL)


def _lifetimes(values: pl.Series, rows: Rows, run: int) -> Lifetimes:
    active, end = (values != 0).fill_null(False).to_numpy(), rows.periods[-1]
    if end - run < rows.periods[0]:
        raise SolverError(
            f"Too few periods for churn: the panel must outlast `churn.inactive_periods`, which is {run}."
        )
    firsts, last = rows.starts[:-1], _last_rows(active, rows)
    last_period = np.where(last >= 0, rows.period[last], rows.period[firsts] - 1)
    departed = end - last_period >= run
    if departed.all():
        raise SolverError(
            f"Every customer has been inactive for the last {run} periods, so none is left to plan for. "
            "Drop the empty periods at the panel's end."
        )
    leaves = np.zeros(len(active), dtype=np.bool_)
    leaves[last[departed & (last >= 0)]] = True
    pauses = np.diff(rows.period[active], append=rows.period[:1]) > run
    pauses[np.cumsum(np.add.reduceat(active, firsts, dtype=np.int64))[last >= 0] - 1] = False
    return Lifetimes(
        living=rows.period <= np.repeat(last_period.astype(rows.period.dtype), np.diff(rows.starts)),
        at_risk=active & (rows.period <= end - run),
        leaves=leaves,
        departed=departed,
        inactive=last_period < end,
        returns=int(pauses.sum()),
        run=run,
    )

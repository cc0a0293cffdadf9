"""A `customers` panel as the learned dynamics read it: blocks of dense arrays, made when they are needed."""

from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
import polars as pl

from app.engines.portfolio.channels import channels_of
from app.engines.portfolio.options import PortfolioOptions
from workers.jobs.portfolio.fitting.learned.traits import Trait, traits_of
from workers.jobs.portfolio.history import History
from workers.jobs.portfolio.practice import USUAL_YEAR, replayed_periods
from workers.jobs.seasons import Year
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.seasons import Basis, no_season
from workers.solvers.portfolio.learned.books import Books, Singles

BLOCK_CELLS = 250_000
MOST_PERIODS, MOST_CELLS = 1_200, 200_000_000
_FEWEST_IN_A_BLOCK = 2_000


@dataclass(frozen=True)
class Ledger:
    history: History
    options: PortfolioOptions
    draws: pl.DataFrame | None
    """As `JobContext.draws` gives them."""

    def __post_init__(self) -> None:
        if self.periods < 2:
            raise SolverError("Too few periods: learning needs two, the first to show who the customers are.")
        if self.periods > MOST_PERIODS or self.periods * self.customers > MOST_CELLS:
            raise SolverError(
                f"The panel spans {self.periods:,} periods of {self.customers:,} customers. The learned "
                f"dynamics take {MOST_PERIODS:,} periods and {MOST_CELLS:,} customer-periods at most: use "
                "longer periods."
            )
        if not self.unit:
            raise SolverError("Column `value` is 0 or blank in every row. Check that the right one was read.")
        for name in [*self.direct, *self.mass]:
            if self.history.has(name) and (self.frame[name] < 0).any():
                raise SolverError(f"Channel `{name}` has an amount below 0, and spend cannot be.")

    @property
    def frame(self) -> pl.DataFrame:
        return self.history.panel.frame

    @property
    def periods(self) -> int:
        return int(self.history.rows.periods[-1]) + 1

    @property
    def customers(self) -> int:
        return self.history.rows.customers

    @cached_property
    def unit(self) -> float:
        value = pl.col("value")
        has_refunds = (self.frame.select(value.min()).item() or 0) < 0
        return float(self.frame.select((value.abs() if has_refunds else value).mean()).item() or 0)

    @cached_property
    def direct(self) -> list[str]:
        """A panel with no effort has one channel, on which nothing was ever spent."""
        return channels_of(self.history.panel.layout, self.options.channels, "direct") or ["effort"]

    @cached_property
    def mass(self) -> list[str]:
        names = channels_of(self.history.panel.layout, self.options.channels, "mass")
        return [name for name in names if self.frame[name].is_not_null().any()]

    def has_effort(self, name: str) -> bool:
        return name in channels_of(self.history.panel.layout, self.options.channels, "direct")

    def range(self, name: str) -> tuple[float, float]:
        known = self.has_effort(name) and self.frame[name].is_not_null().any()
        return self.history.range(name) if known else (0.0, 0.0)

    @cached_property
    def traits(self) -> list[Trait]:
        return traits_of(self.history, self.options)

    @cached_property
    def year(self) -> Year:
        calendar = self.history.panel.layout.calendar
        assert calendar is not None
        return Year(calendar, self.options.holidays, self.options.periods_per_year)

    @property
    def year_periods(self) -> int:
        return max(round(self.year.length or USUAL_YEAR), 1)

    @property
    def replayed(self) -> int:
        return replayed_periods(self.periods, self.year.length)

    def season(self, count: int) -> Basis:
        """For the first `count` periods. Until some of the year has come twice, a season is only a trend."""
        seen_twice = self.year.length and self.periods > 1.2 * self.year.length + 1
        return self.year.season(np.arange(count)) if seen_twice else no_season(count)

    def by_period(self, name: str) -> Floats:
        """(periods,) the column's mean; NaN where it has none."""
        means = np.full(self.periods, np.nan)
        means[self.history.rows.periods] = self.history.period_means(name)
        return means

    @property
    def blocks(self) -> int:
        return max(
            min(ceil(self.periods * self.customers / BLOCK_CELLS), self.customers // _FEWEST_IN_A_BLOCK), 1
        )

    def members(self, block: int) -> Ints:
        """Every so many customers, so that each block is a sample of all."""
        return np.arange(block, self.customers, self.blocks)

    def books(self, block: int) -> Books:
        members, starts = self.members(block), self.history.rows.starts
        counts = starts[members + 1] - starts[members]
        rows = np.repeat(starts[members] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
        shape, frame = (self.periods, len(members)), self.frame
        cells = self.history.rows.period[rows].astype(np.int64) * len(members) + np.repeat(
            np.arange(len(members)), counts
        )

        def dense(column: pl.Series) -> Singles:
            table = np.full(shape, np.nan, np.float32)
            table.ravel()[cells] = column.cast(pl.Float32).to_numpy()
            return table

        def stacked(tables: list[Singles]) -> Singles:
            return np.array(tables, np.float32).reshape(len(tables), *shape)

        effort = stacked(
            [
                dense(frame[name].gather(rows)) if self.has_effort(name) else np.zeros(shape, np.float32)
                for name in self.direct
            ]
        )
        if not self.options.same_period:
            effort = np.concatenate([np.full_like(effort[:, :1], np.nan), effort[:, :-1]], axis=1)
        traits = [trait.columns(dense(trait.codes(frame[trait.name].gather(rows)))) for trait in self.traits]
        depth = max((each.shape[1] for each in traits), default=1)
        traits = [np.broadcast_to(each, (len(each), depth, len(members))) for each in traits]
        return Books(
            dense(frame["value"].gather(rows) / self.unit),
            effort,
            np.concatenate([np.zeros((0, depth, len(members)), np.float32), *traits]),
            stacked(
                [
                    dense((frame[name].gather(rows).cast(pl.Float64) - mean) / spread)
                    for name, mean, spread in self._controls
                ]
            ),
            *self._draws_of(block, len(members)),
        )

    @cached_property
    def _controls(self) -> list[tuple[str, float, float]]:
        columns = [self.frame[control.name].cast(pl.Float64) for control in self.options.controls]
        moments = [
            (column.name, column.to_frame().select(m=pl.first().mean(), s=pl.first().std()).row(0))
            for column in columns
        ]
        return [(name, mean, spread) for name, (mean, spread) in moments if spread]

    @cached_property
    def drawn(self) -> pl.DataFrame | None:
        """The draws that can act on sales in the panel, with each customer's `place` and channel's
        `column`."""
        if self.draws is None or self.draws.is_empty():
            return None
        places = self.history.ids.to_frame().with_row_index("place")
        found = (
            self.draws.filter(pl.col("channel").is_in(self.direct))
            .with_columns(pl.col("period") + int(not self.options.same_period))
            .filter(pl.col("period").is_between(1, self.periods - 1))
            .join(places, on="customer")
            .with_columns(column=pl.col("channel").cast(pl.Enum(self.direct)).to_physical())
            .drop("customer", "channel")
        )
        return found if found.height else None

    def _draws_of(self, block: int, customers: int) -> tuple[Ints, Singles]:
        if self.drawn is None:
            return np.zeros(0, np.int64), np.zeros((len(self.direct), 0, customers, 1), np.float32)
        own = self.drawn.filter(pl.col("place") % self.blocks == block)
        periods, when = np.unique(own["period"].to_numpy(), return_inverse=True)
        rows = np.column_stack([own[name].to_numpy() for name in ("amount", "amounts", "chances")])
        draws = np.zeros((len(self.direct), len(periods), customers, rows.shape[1]), np.float32)
        draws[own["column"].to_numpy(), when, own["place"].to_numpy() // self.blocks] = rows
        return periods.astype(np.int64), draws

"""A `stores` panel laid out as arrays, with what the options left for the data to settle."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import polars as pl

from app.engines.brand.model import BrandOptions, Scope
from app.engines.brand.parameters import HUGE, MAX_BRANDS
from app.panels.calendar import Calendar
from app.panels.table import Panel
from workers.jobs.seasons import Year
from workers.solvers.brand.estimation.sales import Sales
from workers.solvers.brand.planning.game import QUARTERS
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.seasons import likeliest_year

MAX_PERIODS = 1000
MAX_DESIGN_CELLS = 15_000_000
MIN_PERIODS_FOR_DYNAMICS = 6


@dataclass(frozen=True)
class Stores:
    sales: Sales
    names: list[str]
    brands: list[str]
    periods: list[str]
    instruments: list[str]
    columns: dict[str, Floats]
    """The panel's numbers as (stores, brands, periods), NaN where it has no row."""
    sizes: Floats
    """Each store's mean market size."""
    quarters: Ints
    """From 0, for each period and those of the coming year."""
    first: int
    """The first period, as stored."""
    timetable: Year
    controls: Floats
    """(stores, brands, periods, controls)"""
    periods_per_year: float
    year_is_assumed: bool
    year_is_guessed: bool
    """Its length was read from a pattern in sales."""
    scope: Scope
    advertising_unit: float
    unsold_rows: int

    @property
    def year(self) -> int:
        return max(1, round(self.periods_per_year))

    @property
    def periods_with_sales(self) -> int:
        return int(self.sales.seen.any(axis=(0, 1)).sum())

    @property
    def market_size(self) -> float:
        """Of the stores that sold in the last year: their mean, or their sum if one budget reaches all."""
        sizes = self.sizes[self.sales.seen[..., -self.year :].any(axis=(1, 2))]
        return float(sizes.mean() if self.scope == "store" else sizes.sum())

    def mean(self, name: str, last: int = 0) -> Floats:
        """By brand, over the last periods in which it has rows, or all. Prices are weighted by store size."""
        cells = self.columns[name]
        known = ~np.isnan(cells)
        if last:
            present = known.sum(axis=0) > 0
            known = known & (np.cumsum(present[:, ::-1], axis=1)[:, ::-1] <= last)
        weights = known * (1.0 if name == "advertising" else self.sizes[:, None, None])
        means: Floats = (np.nan_to_num(cells) * weights).sum(axis=(0, 2)) / weights.sum(axis=(0, 2))
        return means


def lay_out(panel: Panel, options: BrandOptions) -> Stores:
    frame = panel.frame.filter(pl.col("units").sum().over("store") > 0)
    if frame.is_empty():
        raise SolverError("The panel has no sales: every `units` is 0.")
    frame = frame.filter(pl.col("units").sum().over("period") > 0)
    instruments = options.instruments
    if instruments is None:
        instruments = ["wholesale_price"] if _varies(frame, "wholesale_price") else []
        instruments = [name for name in instruments if name not in options.controls]
    names, brands = (frame[key].unique().sort().to_list() for key in ("store", "brand"))
    period = frame["period"].to_numpy()
    first, count = int(period.min()), int(np.ptp(period)) + 1
    _require_size((len(names), len(brands), count), len(instruments), options)
    where = (*(frame[key].rank("dense").to_numpy() - 1 for key in ("store", "brand")), period - first)
    numeric = ["units", "market_size", "price", "promotion", "advertising", "wholesale_price", "unit_cost"]
    columns = {}
    for name in dict.fromkeys(
        [*(name for name in numeric if name in frame.columns), *instruments, *options.controls]
    ):
        columns[name] = np.full((len(names), len(brands), count), np.nan)
        columns[name][where] = _numbers(frame[name])
    sold = columns["units"] > 0
    shares = np.divide(columns["units"], columns["market_size"], out=np.zeros(sold.shape), where=sold)
    _require_sales(shares, brands, options)
    calendar = panel.layout.calendar or Calendar(unit="index", origin=0)
    periods_per_year = _seasons(frame, calendar, first, count, options.periods_per_year)[1]
    guessing = periods_per_year is None and options.approach != "paper" and options.seasons
    if guessing:
        drivers = [_filled(columns[name]) for name in ("price", "promotion", "advertising")]
        sales_logs = np.log(_filled(np.where(sold, shares, np.nan)))
        periods_per_year = likeliest_year(np.stack([*drivers, sales_logs], axis=-1).mean(axis=0))
    ahead = max(1, round(periods_per_year or QUARTERS))
    quarters = _seasons(frame, calendar, first, count + ahead - 1, periods_per_year)[0]
    numbered = (np.arange(count + ahead) * QUARTERS // (periods_per_year or np.inf) % QUARTERS).astype(
        np.int64
    )
    unit = max(
        options.advertising_unit or float(f"{np.nanmean(columns['advertising']) / 10:.2g}") or 1, 1 / HUGE
    )
    advertising = _filled(columns["advertising"])
    alike = np.allclose(advertising, advertising[0], rtol=1e-6, atol=0)
    sales = Sales(
        shares=shares,
        price=_filled(columns["price"]),
        promotion=_filled(columns["promotion"]),
        advertising=np.log1p(advertising / unit),
        instruments=np.moveaxis(
            np.nan_to_num([columns[n] for n in instruments]).reshape(-1, *sold.shape), 0, -1
        ),
        quarters=quarters[:count] if options.seasons and quarters is not None else None,
    )
    return Stores(
        sales=sales,
        names=names,
        brands=brands,
        periods=[calendar.label(first + index) for index in range(count)],
        instruments=instruments,
        columns=columns,
        sizes=np.nanmean(np.where(sold, columns["market_size"], np.nan), axis=(1, 2)),
        quarters=numbered * (options.approach != "paper") if quarters is None else quarters,
        first=first,
        timetable=Year(calendar, options.holidays, periods_per_year),
        controls=np.moveaxis(
            np.reshape([_filled(columns[n]) for n in options.controls], (-1, *sold.shape)), 0, -1
        ),
        periods_per_year=periods_per_year or QUARTERS,
        year_is_assumed=periods_per_year is None,
        year_is_guessed=guessing and periods_per_year is not None,
        scope=options.advertising_scope or ("market" if alike else "store"),
        advertising_unit=unit,
        unsold_rows=len(panel.frame) - sales.rows,
    )


def _varies(frame: pl.DataFrame, name: str) -> bool:
    return name in frame.columns and bool(
        frame.select(pl.col(name).n_unique().over("brand", "store").max()).item() > 1
    )


def _numbers(cells: pl.Series) -> Floats:
    if cells.null_count():
        raise SolverError(f"Column `{cells.name}` is blank in {cells.null_count():,} rows. Fill them in.")
    numbers: Floats = cells.cast(pl.Float64).to_numpy()
    if not (np.abs(numbers) <= HUGE).all():
        raise SolverError(f"Column `{cells.name}` holds numbers beyond {HUGE:g}. Use larger units.")
    return numbers


def _require_size(shape: tuple[int, int, int], instruments: int, options: BrandOptions) -> None:
    stores, brands, periods = shape
    if brands > MAX_BRANDS:
        raise SolverError(
            f"The panel has {brands:,} brands, and the limit is {MAX_BRANDS}. Merge the smaller ones."
        )
    if periods > MAX_PERIODS:
        raise SolverError(
            f"The panel spans {periods:,} periods, and the limit is {MAX_PERIODS:,}. Use longer periods."
        )
    per_brand = 4 + (2 * options.instrument_lags + 2) * (options.method == "gmm")
    width = (
        8
        + len(options.holidays)
        + len(options.controls)
        + per_brand * brands
        + instruments * (brands if options.instruments_by_brand else 1)
    )
    if (cells := stores * brands * periods) * width > MAX_DESIGN_CELLS:
        raise SolverError(
            f"Stores x brands x periods is {cells:,}, and with these options the limit is "
            f"{MAX_DESIGN_CELLS // width:,}. Merge stores into regions, or use longer periods."
        )


def _require_sales(shares: Floats, brands: list[str], options: BrandOptions) -> None:
    if (shares.sum(axis=1) >= 1).any():
        raise SolverError(
            "The brands' shares leave no outside good in some store-periods. Raise `market_size`."
        )
    for name, sold in zip(brands, shares.sum(axis=(0, 2)), strict=True):
        if not sold:
            raise SolverError(f"Brand {name!r} has no sales in any store or period. Leave it out.")
    if options.dynamics and (periods := int(shares.any(axis=(0, 1)).sum())) < MIN_PERIODS_FOR_DYNAMICS:
        raise SolverError(
            f"Carryover needs at least {MIN_PERIODS_FOR_DYNAMICS} periods, and the panel has {periods}. "
            "Add periods, or set `dynamics` to false."
        )


def _filled(cells: Floats) -> Floats:
    """A missing row takes the brand's mean in that period, or failing that over all periods."""
    known = ~np.isnan(cells)
    sums, counts = np.nansum(cells, axis=0), known.sum(axis=0)
    overall = sums.sum(axis=1, keepdims=True) / counts.sum(axis=1, keepdims=True)
    return np.where(known, cells, np.where(counts > 0, sums / np.maximum(counts, 1), overall))


def _seasons(
    frame: pl.DataFrame, calendar: Calendar, first: int, count: int, per_year: float | None
) -> tuple[Ints | None, float | None]:
    """The quarter of each period and of the coming one, and the periods in a year; None where unknown."""
    per_year = per_year or calendar.periods_per_year
    if per_year is not None:
        per_year = min(max(per_year, 0.1), 366)
    if "quarter" in frame.columns:
        given = frame.group_by("period").agg(pl.col("quarter").first()).sort("period")
        periods, quarters = (
            given["period"].to_numpy() - first,
            given["quarter"].to_numpy().astype(np.int64) - 1,
        )
        return _continued(periods, quarters, count, per_year)
    if calendar.unit == "index" or per_year is None or per_year < QUARTERS:
        return None, per_year
    half = timedelta(days=int(182 / per_year))
    starts = [calendar.start(first + index) for index in range(count + 1)]
    return np.array([((start + half).month - 1) // 3 for start in starts if start]), per_year


def _continued(
    periods: Ints, quarters: Ints, count: int, per_year: float | None
) -> tuple[Ints, float | None]:
    """Fill in the quarters of missing periods and of the coming one, at the pace of those given."""
    turns = np.diff(quarters) % QUARTERS
    adjacent = np.diff(periods) == 1
    if per_year is None and turns[adjacent].any():
        changes = np.flatnonzero(adjacent & (turns > 0))
        # Whole quarters lie between the first change and the last; the two ends may be cut short.
        span = slice(changes[0] + 1, changes[-1] + 1) if len(changes) > 1 else slice(None)
        per_year = min(float(round(QUARTERS / turns[span][adjacent[span]].mean())), 366)
    every = np.full(count + 1, -1)
    every[periods] = quarters
    began = 0
    for index in range(1, count + 1):
        if every[index] < 0:
            passed = int((index - began + 0.25) * QUARTERS / (per_year or QUARTERS))
            every[index] = (every[began] + passed) % QUARTERS
        if every[index] != every[index - 1]:
            began = index
    return every, per_year

"""Lay a `prices` panel out as one history for each firm and service."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.pricing.bounds import MAX_HORIZON
from app.engines.pricing.options import PricingOptions
from app.vocabulary.errors import InvalidInputError
from workers.jobs.pricing.stored import Series
from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.estimation.history import MOST_RIVALS, History, filled, histories
from workers.solvers.pricing.estimation.learners import FEWEST_CHANGES, obstacle

DEFAULT_NAMES = {"firm": "firm1", "service": "service1"}
MOST_SERIES = 10_000
MOST_PERIODS = 10_000
MOST_CELLS = 5_000_000
TRENDING = 0.8
"""The correlation of price with time beyond which it is a trend."""
SHORTEST_SILENCE = 4
"""A series with no price for this many of the last periods, and for the reference window, is off sale."""


@dataclass(frozen=True)
class Track:
    series: Series
    on_sale: bool
    past: History
    """From the series' first price to the panel's last period."""
    coming: History
    """The periods to forecast, in which every firm holds its price."""
    rivals: Sequence[str]
    """Their names, in the order of `past.rivals`; cut short where those are averaged."""
    covariates: Floats
    """(periods, covariates) over the past and any coming periods that the panel gives. NaN is unknown."""
    instruments: Floats
    """(past periods, instruments)"""


def past_periods(frame: pl.DataFrame, options: PricingOptions) -> int:
    """Closing rows with no price and no demand give the covariates' coming values."""
    if options.covariates:
        frame = frame.filter(pl.col("price").is_not_null() | pl.col("demand").is_not_null())
    return int(frame["period"].to_numpy().max(initial=0)) + 1


def tracks(frame: pl.DataFrame, options: PricingOptions) -> list[Track]:
    frame = frame.with_columns(
        pl.lit(name).alias(column) for column, name in DEFAULT_NAMES.items() if column not in frame.columns
    )
    periods, ahead = past_periods(frame, options), options.forecast_periods
    frame = frame.filter(pl.col("period") < periods + MAX_HORIZON).filter(
        pl.col("price").is_not_null().any().over("firm", "service")
    )
    count = frame.select("firm", "service").n_unique()
    if not count:
        raise InvalidInputError("The panel has no prices. Fill in `price`.")
    if count > MOST_SERIES or periods > MOST_PERIODS or count * (periods + ahead) > MOST_CELLS:
        raise InvalidInputError(
            f"The panel has {count:,} series over {periods:,} periods. A fit takes at most {MOST_SERIES:,} "
            f"series, {MOST_PERIODS:,} periods, and {MOST_CELLS:,} of the two multiplied, forecasts "
            "included. Split it by service, or drop early periods."
        )
    services = frame.partition_by("service", maintain_order=True)
    found = [track for rows in services for track in _of_service(rows, periods, options)]
    return sorted(found, key=lambda track: (track.series.firm, track.series.service))


def _of_service(rows: pl.DataFrame, periods: int, options: PricingOptions) -> list[Track]:
    window, ahead, columns = options.reference_window, options.forecast_periods, options.covariates
    firms, firm = np.unique(rows["firm"].to_numpy(), return_inverse=True)
    period = rows["period"].to_numpy() - rows["period"].to_numpy().min()
    end = periods - int(rows["period"].to_numpy().min())
    names, known = ["price", "demand", *columns, *options.instruments], max(end, period.max() + 1)
    table = np.full((len(firms), max(known, end + ahead), len(names)), np.nan)
    table[firm, period] = rows.select(pl.col(name).cast(pl.Float64) for name in names).to_numpy()
    prices, demand = table[:, : end + ahead, :2].transpose(2, 0, 1).copy()
    covariates, instruments = np.split(table[:, :known, 2:], [len(columns)], axis=2)
    silence = max(window, SHORTEST_SILENCE)
    on_sale = ~np.isnan(prices[:, max(0, end - silence) : end]).all(axis=1)
    latest = filled(prices[:, :end])
    prices[on_sale, end:] = latest[on_sale, -1:]
    found = []
    for row, history in enumerate(histories(prices, demand, window)):
        first = int(np.argmax(~np.isnan(history.prices)))
        past = history[first:end]
        series = Series(
            str(firms[row]),
            rows["service"][0],
            latest[row, np.arange(end - window, end).clip(0)].tolist(),
            [float(latest[row].min()), float(latest[row].max())],
            obstacle=obstacle(past.gap, past.change)
            if on_sale[row]
            else f"it has no price in the last {silence} periods",
            trending=_trends(past.prices),
        )
        extras = covariates[row, first:], instruments[row, first:end]
        rivals = np.delete(firms, row).tolist()[: MOST_RIVALS + 1]
        found.append(Track(series, bool(on_sale[row]), past, history[end:], rivals, *extras))
    return found


def _trends(prices: Floats) -> bool:
    times = np.flatnonzero(~np.isnan(prices))
    if len(times) < FEWEST_CHANGES or np.ptp(prices[times]) <= 1e-9 * prices[times].max():
        return False
    return bool(abs(np.corrcoef(times, prices[times] / prices[times].max())[0, 1]) > TRENDING)

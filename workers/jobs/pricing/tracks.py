"""Lay a `prices` panel out as one history for each firm and service."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InvalidInputError
from workers.jobs.pricing.stored import Series
from workers.solvers.pricing.history import History, filled, histories
from workers.solvers.pricing.learners import obstacle

DEFAULT_NAMES = {"firm": "firm1", "service": "service1"}
MOST_SERIES = 10_000
MOST_PERIODS = 10_000
MOST_CELLS = 5_000_000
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


def tracks(frame: pl.DataFrame, window: int, ahead: int) -> list[Track]:
    frame = frame.with_columns(
        pl.lit(name).alias(column) for column, name in DEFAULT_NAMES.items() if column not in frame.columns
    )
    periods = int(frame["period"].to_numpy().max()) + 1
    frame = frame.filter(pl.col("price").is_not_null().any().over("firm", "service"))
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
    found = [track for rows in services for track in _of_service(rows, periods, window, ahead)]
    return sorted(found, key=lambda track: (track.series.firm, track.series.service))


def _of_service(rows: pl.DataFrame, periods: int, window: int, ahead: int) -> list[Track]:
    firms, firm = np.unique(rows["firm"].to_numpy(), return_inverse=True)
    period = rows["period"].to_numpy() - rows["period"].to_numpy().min()
    end = periods - int(rows["period"].to_numpy().min())
    prices, demand = np.full((2, len(firms), end + ahead), np.nan)
    prices[firm, period], demand[firm, period] = rows["price"].to_numpy(), rows["demand"].to_numpy()
    silence = max(window, SHORTEST_SILENCE)
    on_sale = ~np.isnan(prices[:, max(0, end - silence) : end]).all(axis=1)
    latest = filled(prices[:, :end])
    prices[on_sale, end:] = latest[on_sale, -1:]
    found = []
    for row, history in enumerate(histories(prices, demand, window)):
        past = history[int(np.argmax(~np.isnan(history.prices))) : end]
        series = Series(
            str(firms[row]),
            rows["service"][0],
            latest[row, np.arange(end - window, end).clip(0)].tolist(),
            [float(latest[row].min()), float(latest[row].max())],
            obstacle=obstacle(past.gap, past.change)
            if on_sale[row]
            else f"it has no price in the last {silence} periods",
        )
        found.append(Track(series, bool(on_sale[row]), past, history[end:]))
    return found

"""Current practice: what each customer was really given in each period of the last year."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from workers.jobs.portfolio.history import History
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.response import Response
from workers.solvers.portfolio.paper.estimation.rows import ROWS_AT_ONCE

PRACTICE = "_practice"
USUAL_YEAR = 12
"""Periods in a year, where the panel does not say."""
_UNKNOWN = -1
_CUSTOMERS_AT_ONCE = 2**14


def replayed_periods(periods: int, per_year: float | None) -> int:
    """The first period of a single campaign only describes the customers."""
    return 1 if periods <= 2 else min(periods, max(round(per_year or USUAL_YEAR), 1))


def practice_table(history: History, channels: Mapping[str, str], periods: int) -> pl.DataFrame:
    """`channels` gives each channel's column in the panel."""
    rows = history.rows
    start = int(rows.periods[-1]) + 1 - periods

    def fill(replay: Singles, column: str, customers: slice) -> None:
        own = rows.of(customers)
        recent = np.flatnonzero(rows.period[own] >= start)
        origins = np.arange(customers.start, customers.stop) * periods - start
        cells = (np.repeat(origins, np.diff(rows.edges(customers))) + rows.period[own]).take(recent)
        amounts = history.column(column)(own).take(recent)
        replay[customers] = _UNKNOWN
        replay.ravel()[cells] = np.where(np.isnan(amounts), _UNKNOWN, amounts)

    table = history.ids.to_frame()
    for name, column in channels.items():
        replay = np.empty((rows.customers, periods), np.float32)
        map_threads(partial(fill, replay, column), rows.cut(ROWS_AT_ONCE))
        table = table.with_columns(pl.Series(name, replay))
    return table


def replay_of(table: pl.DataFrame, channel: str) -> Singles:
    """(periods, customers), oldest first; NaN where the customer's effort is not known."""
    if channel not in table.columns:
        return np.zeros((1, table.height), np.float32)
    stored = table[channel].to_numpy()
    replay = np.empty(stored.shape[::-1], np.float32)

    def fill(some: slice) -> None:
        own = replay[:, some]
        own[:] = stored[some].T
        own[own == _UNKNOWN] = np.nan

    map_threads(fill, blocks(len(stored), _CUSTOMERS_AT_ONCE))
    return replay


def usual_of(replay: Singles | Floats, through: Callable[[Any], Any] = np.positive) -> Floats:
    """Each customer's mean, of the amounts or of a function of them. One with nothing known has that of the
    others."""
    means, known = np.empty(replay.shape[1]), np.empty(replay.shape[1], np.bool_)

    def fill(some: slice) -> None:
        with np.errstate(all="ignore"):
            amounts = through(replay[:, some])
        blank = np.isnan(amounts)
        counts = len(replay) - blank.sum(axis=0, dtype=np.int32)
        amounts = np.where(blank, 0, amounts) if blank.any() else amounts
        means[some], known[some] = amounts.sum(axis=0, dtype=np.float64) / np.maximum(counts, 1), counts > 0

    map_threads(fill, blocks(len(means), _CUSTOMERS_AT_ONCE))
    means[~known] = means.sum() / max(np.count_nonzero(known), 1)
    return means


def usual_push(response: Response, replay: Singles) -> Floats:
    """Each customer's mean of a learned curve."""
    curve = response.curve.astype(np.float32)
    return usual_of(
        replay, lambda some: np.where(np.isnan(some), some, curve[response.amounts.nearest_knot(some)])
    )

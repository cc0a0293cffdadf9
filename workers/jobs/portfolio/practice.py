"""Current practice: what each customer was really given in each period of the last year."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from workers.jobs.portfolio.fitting.paper.history import History
from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.response import Response

PRACTICE = "_practice"
USUAL_YEAR = 12
"""Periods in a year, where the panel does not say."""
_UNKNOWN = -1


def replayed_periods(periods: int, per_year: float | None) -> int:
    """The first period of a single campaign only describes the customers."""
    return 1 if periods <= 2 else min(periods, max(round(per_year or USUAL_YEAR), 1))


def practice_table(history: History, channels: Mapping[str, str], periods: int) -> pl.DataFrame:
    """`channels` gives each channel's column in the panel."""
    rows = history.rows
    start = int(rows.periods[-1]) + 1 - periods
    table = history.ids.to_frame()
    for name, column in channels.items():
        replay = np.full((rows.customers, periods), _UNKNOWN, np.float32)
        for customers in rows.cut(2_000_000):
            own = rows.of(customers)
            recent = np.flatnonzero(rows.period[own] >= start)
            owner = np.repeat(
                np.arange(customers.start, customers.stop),
                np.diff(rows.starts[customers.start : customers.stop + 1]),
            )
            replay[owner[recent], rows.period[own][recent] - start] = np.nan_to_num(
                history.column(column)(own)[recent], nan=_UNKNOWN
            )
        table = table.with_columns(pl.Series(name, replay))
    return table


def replay_of(table: pl.DataFrame, channel: str) -> Singles:
    """(periods, customers), oldest first; NaN where the customer's effort is not known."""
    if channel not in table.columns:
        return np.zeros((1, table.height), np.float32)
    replay = table[channel].to_numpy().T
    return np.where(replay == _UNKNOWN, np.float32(np.nan), replay)


def usual_of(replay: Singles | Floats) -> Floats:
    """Each customer's mean. One with nothing known has that of the others."""
    known = (~np.isnan(replay)).sum(axis=0)
    means = np.nansum(replay, axis=0, dtype=np.float64) / np.maximum(known, 1)
    return np.asarray(np.where(known, means, means.sum() / max(np.count_nonzero(known), 1)))


def usual_push(response: Response, replay: Singles) -> Floats:
    """Each customer's mean of a learned curve."""
    pushes = response.curve.astype(np.float32)[response.amounts.nearest_knot(replay)]
    return usual_of(np.where(np.isnan(replay), replay, pushes))

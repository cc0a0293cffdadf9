"""The orders decide the panel's customers and periods."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.panels.accounts import JoinRequest, Stretch
from app.panels.join.entries import DayCounts, Entries, Table
from app.panels.logs.coverage import Activity, Span, span_of
from app.panels.logs.ledger import Ledger
from app.panels.logs.periods import Flags, Ints, Periods, runs, to_date, to_day
from app.panels.options import Frequency
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.wording import counted

_NEVER = np.iinfo(np.int32).max
_ENOUGH_PERIODS, _DAYS_A_MONTH = 12, 30.4
_BUYS_MOST_WEEKS = 0.25
_SAMPLE_ROWS = 1_000_000


@dataclass
class Sales:
    ids: pl.Series
    """Every customer with an order that counts, sorted."""
    orders: Entries
    span: Span
    first_days: Ints
    """By customer, the day of the first order."""
    starts: Ints
    """By customer, the first period in the panel, from 0; `span.count` for one who is not in it."""
    coverage: list[Stretch]


def read_sales(table: Table, request: JoinRequest, most_rows: int) -> Sales:
    ids, orders, activity = _load(table)
    start, end = (to_day(when) if when else None for when in (request.start, request.end))
    is_whole, notes = request.coverage == "whole", []
    if not is_whole:
        activity.drop_strays(before=start is None, after=end is None)
    if len(activity.strays):
        orders.leave_out(np.isin(orders.day, activity.strays), "stray_date")
        orders.compact()
    frequency = request.period
    if frequency is None:
        frequency, reason = _suggested(orders, activity, len(ids), most_rows)
        notes.append(f"A period is taken to be a {frequency}, {reason}. `period` sets another.")
    span = span_of(activity, Periods(frequency), is_whole, start, end)
    is_first = np.diff(orders.customer, prepend=-1) > 0
    first_days = np.full(len(ids), _NEVER, np.int32)
    first_days[orders.customer[is_first]] = orders.day[is_first]
    opening, beyond = span.edges[[0, -1]]
    starts = span.periods.of(first_days.clip(opening, beyond)) - span.first
    if 0 < (empty := int(starts.min())) < span.count:
        # The first periods have only guests' orders, or failed ones.
        span.first, span.gaps, starts = span.first + empty, span.gaps[empty:], starts - empty
    if start is not None or end is not None:
        low, high = -_NEVER if start is None else start, _NEVER if end is None else end
        orders.leave_out((orders.day < low) | (orders.day > high), "outside_dates")
    orders.leave_out((orders.day < opening) | (orders.day >= beyond), "part_period")
    if span.gaps.any():
        orders.leave_out(span.gaps[period_of(orders.day, span)], "part_period")
    if not orders.counts.any():
        raise InvalidInputError(
            f"No order counts from {to_date(opening)} to {to_date(beyond - 1)}. Check `start` and `end`."
        )
    if late := np.count_nonzero((first_days >= beyond) & (first_days < _NEVER)):
        notes.append(f"{counted(late)} first ordered after the panel's last period, and are not in it.")
    span.notes += notes
    coverage = stretches("value", span, span.gaps, activity.first, activity.last)
    return Sales(ids, orders, span, first_days, starts, coverage)


def period_of(days: Ints, span: Span) -> Ints:
    """From 0. A day outside the panel gets its nearest period."""
    edges = span.edges
    found: Ints = (
        np.arange(span.count, dtype=np.int32).repeat(np.diff(edges)).take(days - edges[0], mode="clip")
    )
    return found


def stretches(column: str, span: Span, unknown: Flags, first: int, last: int) -> list[Stretch]:
    """`first` and `last` are the days of the table's own rows."""
    edges = span.edges
    found = [(first, min(last, edges[0] - 1), "left_out"), (max(first, edges[-1]), last, "left_out")]
    for flags, status in ((~unknown, "used"), (unknown, "unknown")):
        found += [(edges[low], edges[high + 1] - 1, status) for low, high in runs(flags)]
    return [
        Stretch.model_validate(
            {"channel": column, "first": to_date(low), "last": to_date(high), "status": status}
        )
        for low, high, status in sorted(found)
        if low <= high
    ]


def _load(table: Table) -> tuple[pl.Series, Entries, Activity]:
    orders, days = Entries(table.rows, Ledger()), DayCounts()
    ids, previous = pl.Series("customer", [], pl.String), None
    for piece in table.pieces():
        # A failed or anonymous order still shows that the export covers its day.
        days.add(piece.select("date").filter(piece["left_out"].ne_missing("filtered")))
        if (rows := orders.ledger.enter(piece, "value")).is_empty():
            continue
        customers = rows["customer"]
        is_new = customers.ne_missing(customers.shift(fill_value=previous) if previous else customers.shift())
        orders.add((is_new.cum_sum().to_numpy() + np.int64(len(ids) - 1)).astype(np.int32), rows, "value")
        ids.append(customers.filter(is_new))
        previous = customers[-1]
    orders.finish()
    if ids.is_empty() or not (activity := days.activity()):
        raise InvalidInputError("The orders have no row that counts. Upload them again.")
    return ids.rechunk(), orders, activity


def _suggested(orders: Entries, activity: Activity, customers: int, most_rows: int) -> tuple[Frequency, str]:
    days = activity.last - activity.first + 1
    if days < 7 * 2:
        return "day", "since the orders span under two weeks"
    if customers * days / 7 > most_rows:
        return "month", "since weeks would make too many rows"
    if np.median(activity.silences) >= 7:
        return "month", "since the orders' dates are further apart than weeks"
    if days < (_ENOUGH_PERIODS - 0.5) * _DAYS_A_MONTH:
        return "week", f"since the orders span under {_ENOUGH_PERIODS} months"
    step = len(orders.day) // _SAMPLE_ROWS + 1
    some = orders.customer % step == 0
    who, weeks = orders.customer[some], Periods("week").of(orders.day[some])
    is_new = np.diff(who, prepend=-1) > 0
    repeats = np.count_nonzero(~is_new & (np.diff(weeks, prepend=0) != 0))
    share = repeats / max(1, (Periods("week").holding(activity.last) - weeks[is_new]).sum())
    frequency: Frequency = "week" if share >= _BUYS_MOST_WEEKS else "month"
    return frequency, f"since customers order in {share:.0%} of their weeks"

"""Cut daily usage into billing cycles, and derive the quota and the days left on each day."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Bools, Floats, Ints, kernel

LONGEST_CYCLE = 31
MEAN_CYCLE = 365.25 / 12
_ROUNDING = 1e-9  # of the quota

# The columns of `History.tallies`. The first six count only the days in the likelihood.
(POSITIVE, ZEROS, SUM, SQUARES, OVERAGE, INSIDE, AFTER_GAP, AT_CAP, OVER_CAP, TOTAL) = range(10)


class Days(NamedTuple):
    """What the likelihood reads. Rows are days, sorted by customer and date."""

    usage: Floats
    remaining: Floats
    """The quota left at the start of the day."""
    price: Floats
    left: npt.NDArray[np.int8]
    """Days left, this one included; 0 for a day that is left out."""
    starts: Ints
    """(cycles + 1,) Each cycle's first row."""


@dataclass(frozen=True)
class History:
    """The days, and one entry per cycle in each other array."""

    days: Days
    customer: Ints
    opened: Ints
    """The cycle's first date, in days since 1970."""
    length: Ints
    quota: Floats
    """As on the cycle's last known day; so is `price`."""
    price: Floats
    tallies: Floats
    whole: Bools
    """Few enough days are missing for its total to be trusted."""

    @property
    def customers(self) -> int:
        return int(self.customer[-1]) + 1

    @property
    def known_days(self) -> Ints:
        return np.diff(self.days.starts)

    @property
    def missing_cycles(self) -> int:
        """Cycles with no known day, between a customer's first and last."""
        gaps = np.diff(self.opened) - self.length[:-1]
        return int(np.round(gaps[np.diff(self.customer) == 0] / MEAN_CYCLE).sum())

    @property
    def total(self) -> Floats:
        """Usage per cycle, with missing days at the mean of its known ones."""
        return np.asarray(self.tallies[:, TOTAL] * (self.length / self.known_days))


@dataclass(frozen=True)
class Readings:
    """Known days, sorted by customer and date."""

    first_rows: Ints
    """(customers + 1,)"""
    start_day: Ints
    """(customers,) The day of the month on which cycles begin."""
    date: npt.NDArray[np.int32]
    """Days since 1970."""
    usage: Floats
    quota: Floats
    price: Floats
    top_up: Floats
    """Empty where nobody bought any."""


def build_history(readings: Readings, max_missing: int) -> History:
    """Up to `max_missing` unknown days of a cycle are bridged at the customer's mean usage."""
    first, last = np.array([readings.date.min(), readings.date.max()], "M8[D]").astype("M8[M]")
    months = np.arange(first - 1, last + 3).astype("M8[D]").astype(np.int64)
    rows = len(readings.usage)
    left = np.empty(rows, np.int8)
    starts, customer, opened = _cut(readings.first_rows, readings.start_day, readings.date, months, left)
    first_rows, last_rows = starts[:-1], starts[1:] - 1
    missing_at_start = readings.date[first_rows] - opened
    length = missing_at_start + left[first_rows]

    # A customer with no usable day at all is better served by a guess at the quota than by nothing.
    has_usable = np.bincount(customer, missing_at_start <= max_missing) > 0
    bridged = np.where(has_usable, max_missing, LONGEST_CYCLE)[customer]
    mean = np.add.reduceat(readings.usage, readings.first_rows[:-1]) / np.diff(readings.first_rows)
    days = Days(readings.usage, np.empty(rows), readings.price, left, starts)
    tallies = np.zeros((len(customer), TOTAL + 1))
    _run_down(days, readings.quota, readings.top_up, length, bridged, mean[customer], tallies)
    whole = length - np.diff(starts) <= max_missing
    return History(
        days, customer, opened, length, readings.quota[last_rows], readings.price[last_rows], tallies, whole
    )


def single_plan_history(usage: Floats, quota: float, price: float) -> History:
    """Whole cycles of one length on one plan, from `usage` of shape (customers, cycles, days)."""
    customers, each, length = usage.shape
    cycles, rows = customers * each, usage.size
    left = np.tile(np.arange(length, 0, -1, dtype=np.int8), cycles)
    days = Days(usage.ravel(), np.empty(rows), np.full(rows, price), left, np.arange(cycles + 1) * length)
    lengths, none, tallies = (
        np.full(cycles, length),
        np.zeros(cycles, np.int64),
        np.zeros((cycles, TOTAL + 1)),
    )
    _run_down(days, np.full(rows, quota), np.empty(0), lengths, none, np.zeros(cycles), tallies)
    customer, place = np.divmod(np.arange(cycles), each)
    terms = np.full(cycles, quota), np.full(cycles, price)
    return History(days, customer, place * length, lengths, *terms, tallies, np.ones(cycles, bool))


@kernel
def _opening(months: Ints, month: int, start_day: int) -> int:
    opened: int = min(months[month] + start_day, months[month + 1]) - 1
    return opened


@kernel
def _cut(
    first_rows: Ints, start_day: Ints, date: npt.NDArray[np.int32], months: Ints, left: npt.NDArray[np.int8]
) -> tuple[Ints, Ints, Ints]:
    """Fill `left`, and give each cycle's first row, customer and opening date."""
    most = min(len(date), len(start_day) * len(months))
    starts, customer, opened = (
        np.empty(most + 1, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
    )
    count = 0
    for who in range(len(start_day)):
        month, closes = 0, months[0]
        for row in range(first_rows[who], first_rows[who + 1]):
            if date[row] >= closes:
                while _opening(months, month + 1, start_day[who]) <= date[row]:
                    month += 1
                closes = _opening(months, month + 1, start_day[who])
                starts[count], customer[count], opened[count] = (
                    row,
                    who,
                    _opening(months, month, start_day[who]),
                )
                count += 1
            left[row] = closes - date[row]
    starts[count] = len(date)
    return starts[: count + 1], customer[:count], opened[:count]


@kernel
def _run_down(
    days: Days, quota: Floats, top_up: Floats, length: Ints, bridged: Ints, mean: Floats, tallies: Floats
) -> None:
    """Fill `days.remaining` and `tallies`, and mark the days that are left out."""
    for cycle in range(len(length)):
        used, missing, expected_left = 0.0, 0, length[cycle]
        for row in range(days.starts[cycle], days.starts[cycle + 1]):
            usage, gap = days.usage[row], expected_left - days.left[row]
            used, missing, expected_left = used + gap * mean[cycle], missing + gap, days.left[row] - 1
            if len(top_up) and top_up[row] > 0:
                used = min(used, quota[row]) - top_up[row]
            slack = _ROUNDING * quota[row] if quota[row] < math.inf else 0.0
            remaining = quota[row] - used if quota[row] - used > slack else 0.0
            days.remaining[row], used = remaining, used + usage
            tallies[cycle, TOTAL] += usage
            capped, over = days.price[row] == math.inf, usage > remaining + slack
            # A day that a cap cuts short says only "at least this much"; the others are the model's own case.
            if missing > bridged[cycle] or (capped and usage >= remaining - slack):
                beyond_gap = missing > bridged[cycle] or (over and missing > 0)
                tallies[cycle, AFTER_GAP if beyond_gap else OVER_CAP if over else AT_CAP] += 1
                days.left[row] = 0
            elif usage == 0:
                tallies[cycle, ZEROS] += 1
            else:
                tallies[cycle, POSITIVE] += 1
                tallies[cycle, SUM] += usage
                tallies[cycle, SQUARES] += usage * usage
                tallies[cycle, OVERAGE if over and days.price[row] > 0 else INSIDE] += 1

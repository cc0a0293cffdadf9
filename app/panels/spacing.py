"""Tell from a set of dates how long a period is, and which period each date falls in."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from math import gcd
from typing import Literal

from app.panels.calendar import Calendar
from app.panels.cells.dates import is_month_end, start_of
from app.panels.options import Frequency

STEPS: dict[Frequency, tuple[Literal["day", "month"], int]] = {
    "day": ("day", 1),
    "week": ("day", 7),
    "month": ("month", 1),
    "quarter": ("month", 3),
    "year": ("month", 12),
}
# Two dates cannot tell a long period from a short one with a gap.
ENOUGH_TO_TELL = 3

_SHORTEST_MONTH = 28
_NEARLY_A_MONTH = 14
_MOSTLY = 0.6


@dataclass(frozen=True)
class _Days:
    """Distinct and in order."""

    days: Sequence[date]

    @property
    def gaps(self) -> list[int]:
        return [(later - earlier).days for earlier, later in pairwise(self.days)]

    @property
    def mark_months(self) -> bool:
        """All are month starts or ends, or fall on one day of the month as far as short months allow."""
        usual = max(day.day for day in self.days)
        return (self.days[-1] - self.days[0]).days >= _SHORTEST_MONTH - 1 and (
            all(day.day == 1 or is_month_end(day) for day in self.days)
            or all(day.day == usual or is_month_end(day) for day in self.days)
        )

    @property
    def one_a_month(self) -> bool:
        months = {month_index(day) for day in self.days}
        return len(months) == len(self.days) and min(self.gaps, default=_SHORTEST_MONTH) > _NEARLY_A_MONTH


def month_index(day: date) -> int:
    return 12 * day.year + day.month - 1


def fixed_calendar(first: date, frequency: Frequency) -> Calendar:
    (unit, step), start = STEPS[frequency], start_of(first, frequency)
    return Calendar(unit=unit, step=step, origin=start.toordinal() if unit == "day" else month_index(start))


def infer_calendar(days: Collection[date], span: Frequency = "day") -> Calendar | None:
    """None if the dates fall unevenly. `span` is what each was written as: `2024-Q1` is a quarter."""
    dates = _Days(sorted(set(days)))
    first, gaps = dates.days[0], dates.gaps
    if not gaps or (span != "day" and len(dates.days) < ENOUGH_TO_TELL):
        return fixed_calendar(first, span)
    if span != "week" and dates.mark_months:
        return _by_months(dates.days)
    step = gcd(*gaps)
    if len(dates.days) < ENOUGH_TO_TELL:
        step = 7 if step % 7 == 0 else 1
    daily = Calendar(unit="day", origin=first.toordinal(), step=step)
    if span == "week" or (step > 1 and (min(gaps) < 4 * step or len(gaps) == 1)):
        return daily
    if dates.one_a_month and min(gaps) >= _SHORTEST_MONTH - 3:
        return _by_months(dates.days)
    dense = 2 * len(dates.days) > sum(gaps) or gaps.count(1) >= _MOSTLY * len(gaps)
    return daily if step == 1 and (dense or len(gaps) == 1) else None


def period_of(day: date, calendar: Calendar) -> int | None:
    """None for a date that neither starts a period nor, in a calendar of months, ends one."""
    position = day.toordinal() if calendar.unit == "day" else month_index(day)
    period, beyond = divmod(position - calendar.origin, calendar.step)
    ends_it = calendar.unit == "month" and beyond == calendar.step - 1 and day.day >= _SHORTEST_MONTH - 3
    return period if not beyond or ends_it else None


def could_be_monthly(days: Collection[date]) -> bool:
    dates = _Days(sorted(set(days)))
    return dates.one_a_month or dates.mark_months


def _by_months(days: Sequence[date]) -> Calendar:
    months = sorted({month_index(day) for day in days})
    step = gcd(*(later - earlier for earlier, later in pairwise(months))) or 1
    if len(months) < ENOUGH_TO_TELL:
        step = next(natural for natural in (12, 3, 1) if step % natural == 0)
    # A date late in the month closes its period: 31 March stands for the first quarter.
    closing = all(day.day >= _SHORTEST_MONTH - 3 for day in days)
    return Calendar(unit="month", origin=months[0] - (step - 1) * closing, step=step)

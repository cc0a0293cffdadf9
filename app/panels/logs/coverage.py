"""Tell from a log's dates which periods it covers.

An export does not say where it was cut. A run of days without rows, a silence, is taken for a cut only if
the log's own rhythm makes it unlikely: it is longer than the silences that recur, such as weekends, and
improbable at the share of nearby days that have rows.
"""

from dataclasses import dataclass, field

import numpy as np
import numpy.typing as npt

from app.panels.logs.periods import Flags, Ints, Periods, to_date
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.wording import counted

ENOUGH_ROWS = 50

_ENOUGH_DAYS, _NEARBY_DAYS, _RECURS_WITHIN_DAYS, _RECURRENCES = 8, 60, 90, 4
_NEARBY_ACTIVE, _PRIOR_IDLE_DAYS = 30, 0.25
_UNLIKELY_EDGE, _UNLIKELY_HOLE, _UNLIKELY_STRAY = 0.01, 0.01, 0.001
_TOLERATED = 0.1
"""A period that lacks no more than this share of its days is kept, and named."""
_SHORTEST_HOLE, _HOLE_IN_A_LONG_PERIOD, _BUSY_PERIOD = 5, 14, 8
_STRAY_ROWS, _STRAY_DENSITY, _STRAY_SILENCE, _STRAY_IN_A_SMALL_LOG = 0.01, 0.05, 7, 270
_MOST_PAUSED, _THIN = 0.25, 0.2


class Activity:
    """The days on which a log has rows, without its strays."""

    def __init__(self, days: Ints, rows: npt.NDArray[np.int64], is_judged: bool | None = None) -> None:
        """`days` are distinct and in order, and `rows` are their counts."""
        self.days, self.rows = days, rows
        self.is_judged = bool(rows.sum() >= ENOUGH_ROWS) if is_judged is None else is_judged
        self.strays = days[:0]
        share = np.cumsum(rows) / rows.sum()
        bulk = days[np.searchsorted(share, [_STRAY_ROWS, 1 - _STRAY_ROWS])]
        silences = np.sort(self.silences)[::-1]
        rank = max(2, int(bulk[1] - bulk[0]) // _RECURS_WITHIN_DAYS)
        self.usual = int(silences[rank - 1]) if len(silences) >= rank else 0
        """The longest silence that recurs."""

    @classmethod
    def of(cls, days: Ints) -> "Activity":
        counts = np.bincount(days - days.min())
        found = np.flatnonzero(counts)
        return cls((found + days.min()).astype(np.int32), counts[found])

    @property
    def silences(self) -> Ints:
        return np.diff(self.days) - 1

    @property
    def first(self) -> int:
        return int(self.days[0])

    @property
    def last(self) -> int:
        return int(self.days[-1])

    def _nearby(self, at: int, direction: int) -> tuple[slice, int]:
        """The days with rows from position `at` on in that direction, and how many days they lie within."""
        day = int(self.days[at])
        further = self.days[np.clip(at % len(self.days) + direction * _NEARBY_ACTIVE, 0, len(self.days) - 1)]
        reach = max(_NEARBY_DAYS, abs(int(further) - day) + 1)
        reach = min(reach, self.last - day + 1 if direction > 0 else day - self.first + 1)
        low, high = sorted((day, day + direction * (reach - 1)))
        return slice(
            int(np.searchsorted(self.days, low)), int(np.searchsorted(self.days, high, "right"))
        ), reach

    def chance(self, silence: int, at: int, direction: int) -> float:
        """Beta-binomial, since the share of days with rows is itself only estimated."""
        near, reach = self._nearby(at, direction)
        active, idle = max(near.stop - near.start - 1, 1), reach - (near.stop - near.start) + _PRIOR_IDLE_DAYS
        return float(np.prod((idle + np.arange(silence)) / (idle + active + np.arange(silence))))

    def is_cut(self, silence: int, at: int) -> bool:
        """Whether a silence before the first day (`at` 0) or after the last (-1) is unlike the log."""
        if not self.is_judged or len(self.days) < _ENOUGH_DAYS or silence <= self.usual:
            return False
        direction = 1 if at == 0 else -1
        nearby = np.diff(self.days[self._nearby(at, direction)[0]]) - 1
        # In a regular log the usual silence is commoner than one a day shorter; in a random one, rarer.
        alike, shorter = ((self.silences == self.usual - less).sum() for less in (0, 1))
        is_regular = self.usual and alike >= max(_RECURRENCES, shorter + 1)
        if (
            is_regular
            and nearby.max(initial=0) <= self.usual
            and (self.silences > self.usual).mean() < _UNLIKELY_EDGE
        ):
            return True
        return self.chance(silence, at, direction) < _UNLIKELY_EDGE

    def drop_strays(self, before: bool = True, after: bool = True) -> None:
        """A few rows beyond a long silence: a mistyped year, or a placeholder such as 1970-01-01."""
        if not self.is_judged and len(self.days) < _ENOUGH_DAYS:
            return
        total, so_far, silences = self.rows.sum(), np.cumsum(self.rows), self.silences
        shortest = max(self.usual + 1, _STRAY_SILENCE if self.is_judged else _STRAY_IN_A_SMALL_LOG)
        low, high = 0, len(self.days) - 1
        for at in map(int, np.flatnonzero(silences >= shortest)):
            if before and self._are_strays(int(so_far[at]), int(silences[at]), at + 1, 1):
                low = at + 1
            elif after and at < high and self._are_strays(int(total - so_far[at]), int(silences[at]), at, -1):
                high = at
        if low <= high:
            self.strays = np.concatenate([self.days[:low], self.days[high + 1 :]])
            self.days, self.rows = self.days[low : high + 1], self.rows[low : high + 1]

    def _are_strays(self, rows: int, silence: int, at: int, inward: int) -> bool:
        near, reach = self._nearby(at, inward)
        beyond = self.days[at] - self.first if inward > 0 else self.last - self.days[at]
        return bool(
            rows <= max(1, _STRAY_ROWS * self.rows.sum())
            and rows < _STRAY_DENSITY * beyond * self.rows[near].sum() / reach
            and self.chance(silence, at, inward) < _UNLIKELY_STRAY
        )

    def holes(self, periods: Periods) -> list[tuple[int, int]]:
        """The first and last day of each silence within the log that is unlike it."""
        if not self.is_judged:
            return []
        numbers, silences = periods.of(self.days), self.silences
        by_period = np.bincount(numbers - numbers[0], self.rows)
        is_busy = np.median(by_period[by_period > 0]) >= _BUSY_PERIOD
        shortest = max(_SHORTEST_HOLE, min(_HOLE_IN_A_LONG_PERIOD, periods.length(int(numbers[0]))))
        found = []
        for at in map(int, np.flatnonzero(silences >= max(shortest, self.usual + 1))):
            chance = max(self.chance(int(silences[at]), at, -1), self.chance(int(silences[at]), at + 1, 1))
            if len(self.days) * chance < _UNLIKELY_HOLE or (is_busy and numbers[at + 1] - numbers[at] > 1):
                found.append((int(self.days[at]) + 1, int(self.days[at + 1]) - 1))
        return found

    def stray_note(self, noun: str) -> list[str]:
        if not len(self.strays):
            return []
        named = ", ".join(str(to_date(day)) for day in self.strays[:3]) + ", ..." * (len(self.strays) > 3)
        return [
            f"The {noun} run from {to_date(self.first)} to {to_date(self.last)}, but for stray rows dated "
            f"{named}. Those are left out, with the empty periods that they would add."
        ]


@dataclass
class Span:
    """The periods of a panel."""

    periods: Periods
    first: int
    last: int
    gaps: Flags
    """By period from the first: its sales are unknown."""
    doubts: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        return self.last - self.first + 1

    @property
    def edges(self) -> Ints:
        """Each period's first day, and the day after the last."""
        return self.periods.starts(np.arange(self.first, self.last + 2, dtype=np.int32))

    def in_holes(self, holes: list[tuple[int, int]], usual: int) -> Flags:
        edges, flags = self.edges, np.zeros(self.count, bool)
        for first, last in holes:
            lacking = np.minimum(edges[1:], last + 1) - np.maximum(edges[:-1], first)
            flags |= (lacking == np.diff(edges)) | (lacking > np.maximum(usual, _TOLERATED * np.diff(edges)))
        return flags


class NoWholePeriodError(InvalidInputError):
    """The orders cover no period from its start to its end."""


def span_of(
    sales: Activity, periods: Periods, is_whole: bool, start: int | None = None, end: int | None = None
) -> Span:
    """`start` and `end` are the days that the user says are covered."""
    span = Span(periods, 0, 0, np.zeros(0, bool), sales.stray_note("orders"))
    first = max(periods.holding(sales.first), _edge(sales, span, 0, start, is_whole))
    last = _edge(sales, span, -1, end, is_whole)
    if first > last:
        covered = (
            f"{to_date(sales.first if start is None else start)} to "
            f"{to_date(sales.last if end is None else end)}"
        )
        raise NoWholePeriodError(
            f"The orders, from {covered}, cover no whole {periods.frequency}. Choose a shorter period, check "
            "`start` and `end`, or set `coverage` to `whole`."
        )
    span.first, span.last = first, last
    span.gaps = span.in_holes([] if is_whole else sales.holes(periods), sales.usual)
    if span.gaps.any():
        span.doubts.append(
            f"Orders are missing for all or much of {periods.names(span.gaps, first)}. Sales there are "
            "kept as unknown, not as 0."
        )
    if not is_whole:
        span.doubts += _thin_periods(sales, span)
    return span


def _edge(sales: Activity, span: Span, at: int, given: int | None, is_whole: bool) -> int:
    """The first (`at` 0) or last (-1) whole period."""
    periods, day = span.periods, int(sales.days[at]) if given is None else given
    period, inward, verb = periods.holding(day), 1 if at == 0 else -1, "start" if at == 0 else "end"
    lacking = day - periods.start(period) if at == 0 else periods.end(period) - day
    short = f"The orders {verb} on {to_date(day)}, so {periods.name(period)} lacks {counted(lacking, 'day')}"
    is_slight = lacking <= _TOLERATED * periods.length(period)
    if given is not None:
        span.notes += [f"{short}, and is left out."] * bool(lacking)
        return period + inward * bool(lacking)
    if not is_whole and sales.is_cut(lacking, at):
        if not is_slight:
            span.doubts.append(f"{short}. That partial period is left out, as it would look like low sales.")
            return period + inward
        (span.doubts if lacking > 1 else span.notes).append(
            f"{short}. It is kept, and may look a little low."
        )
    elif (
        not is_whole
        and not sales.is_judged
        and lacking > max(periods.length(period) / 2, sales.silences.max(initial=0))
    ):
        span.notes.append(f"{short}, if the export was cut there. With so few rows, it is taken as whole.")
    return period


def _thin_periods(sales: Activity, span: Span) -> list[str]:
    so_far = np.append(0, np.cumsum(sales.rows))[np.searchsorted(sales.days, span.edges)]
    rows = np.diff(so_far)
    if span.count < 3 or span.periods.frequency == "day":
        return []
    beside = np.minimum(np.append(rows[1], rows[:-1]), np.append(rows[1:], rows[-2]))
    thin = (beside >= ENOUGH_ROWS) & (rows < _THIN * beside) & ~span.gaps
    thin[0] = False  # A business may start small.
    if not thin.any():
        return []
    return [
        f"There are under a fifth as many orders in {span.periods.names(thin, span.first)} as beside it. "
        "They are used as they are: check that the export is complete there."
    ]


def unknown_periods(spend: Activity, span: Span, noun: str) -> tuple[Flags, list[str]]:
    """By period, whether a log of contacts or media leaves it unknown; and the doubts. Drops its strays.

    Marketing pauses, so a silence is a true 0 where the log has others like it.
    """
    spend.drop_strays()
    periods, edges, holes = span.periods, span.edges, spend.holes(span.periods)
    days = spend.last - spend.first + 1
    if (
        len(holes) > max(2, days // 365)
        or sum(last - first + 1 for first, last in holes) > _MOST_PAUSED * days
    ):
        holes = []
    pauses = spend.silences[~np.isin(spend.days[:-1] + 1, [first for first, _ in holes])]
    longest, doubts = pauses.max(initial=0), spend.stray_note(noun)
    unknown, numbers = span.in_holes(holes, spend.usual), np.arange(span.first, span.last + 1)
    if unknown.any():
        doubts.append(
            f"The {noun} are missing for all or much of {periods.names(unknown, span.first)}. Spend there is "
            "kept as unknown, not as 0."
        )
    for at, day, silence in (
        (0, spend.first, spend.first - edges[0]),
        (-1, spend.last, edges[-1] - 1 - spend.last),
    ):
        if silence <= longest:
            continue
        period = periods.holding(day)
        lacking = day - periods.start(period) if at == 0 else periods.end(period) - day
        beyond = numbers < period if at == 0 else numbers > period
        is_part = lacking > max(longest, _TOLERATED * periods.length(period)) and spend.is_cut(lacking, at)
        if is_part and periods.holding(spend.last) - periods.holding(spend.first) > 1:
            beyond |= numbers == period
        if beyond.any():
            unknown |= beyond
            verb = "start on {}, later" if at == 0 else "end on {}, earlier"
            doubts.append(
                f"The {noun} {verb.format(to_date(day))} than the orders. Spend in "
                f"{periods.names(beyond, span.first)} is kept as unknown, not as 0."
            )
    return unknown, doubts

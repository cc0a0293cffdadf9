"""Which periods a publication serves.

Time is the data's, not the wall's: a publication serves the period after its panel's last, and moves on when
a version of that panel with later periods is uploaded. So a period is over exactly when its sales are in.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, Self

from pydantic import Field

from app.panels.calendar import Calendar
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Schema

Label = int | str
"""A period as a user names it: its number, `2024-03`, `2024-Q1`, `2024-W09` or a day in it."""

LONGEST_STEP = 520
"""The most periods that a market's time moves at once. A panel that is further off is another business."""

_MONTH = re.compile(r"(\d{4})-?(\d\d)")
_QUARTER = re.compile(r"(\d{4})-?Q([1-4])", re.IGNORECASE)
_NUMBER = re.compile(r"-?\d{1,12}")


class Clock(Schema):
    """A publication's periods, counted from 0 at its first."""

    calendar: Calendar
    panel: str | None = None
    """The name of the panel whose uploads move it on."""
    turns: list[int] = Field(default=[0])
    """The periods in which it drew afresh. An upload of several periods at once skips some."""
    until: int | None = None
    """The first period that is no longer its own; null while it is live."""

    @classmethod
    def starting(cls, calendar: Calendar, period: int, panel: str | None) -> Self:
        return cls(calendar=calendar.model_copy(update={"origin": position(calendar, period)}), panel=panel)


@dataclass(frozen=True)
class Spell:
    """One period under one publication."""

    publication: dict[str, Any]
    label: str
    draw: int
    """What its draws are hashed with."""
    is_fresh: bool = True
    """False where the period before had the same draws."""


def position(calendar: Calendar, period: int) -> int:
    return calendar.origin + period * calendar.step


def length_of(layout: Layout) -> int:
    """The number of the period after the panel's last."""
    return layout.periods.count + layout.periods.missing if layout.periods else 0


def offset(calendar: Calendar, within: Calendar) -> int | None:
    """The number that `within` gives to the first period of `calendar`; None unless they share periods."""
    periods, rest = divmod(calendar.origin - within.origin, within.step)
    return periods if (calendar.unit, calendar.step, rest) == (within.unit, within.step, 0) else None


def containing(day: date, calendar: Calendar) -> int:
    place = day.toordinal() if calendar.unit == "day" else 12 * day.year + day.month - 1
    return (place - calendar.origin) // calendar.step


def located(calendar: Calendar, period: int, within: Calendar) -> int | None:
    """The period of `within` in which this one begins; None if only one of them has dates."""
    day = calendar.start(period)
    if (day is None) != (within.unit == "index"):
        return None
    return containing(day, within) if day else -((within.origin - position(calendar, period)) // within.step)


def parse(label: Label, calendar: Calendar, field: str) -> int:
    text = str(label).strip()
    if calendar.unit != "index":
        if day := _day(text):
            return containing(day, calendar)
    elif _NUMBER.fullmatch(text):
        return -((calendar.origin - int(text)) // calendar.step)
    raise InvalidInputError(f"{field}: {text!r} is not a period. Write it like {calendar.label(0)}.")


def calendar_of(label: Label, field: str) -> Calendar:
    """For a publication with no panel to take its periods from."""
    text = str(label).strip()
    if _NUMBER.fullmatch(text):
        return Calendar(unit="index", origin=int(text))
    if not (day := _day(text)):
        raise InvalidInputError(f"{field}: {text!r} is not a period. Give a number, a month or a date.")
    if _MONTH.fullmatch(text):
        return Calendar(unit="month", origin=12 * day.year + day.month - 1)
    return Calendar(unit="day", origin=day.toordinal())


def _day(text: str) -> date | None:
    try:
        if found := _MONTH.fullmatch(text):
            return date(int(found[1]), int(found[2]), 1)
        if found := _QUARTER.fullmatch(text):
            return date(int(found[1]), 3 * int(found[2]) - 2, 1)
        return date.fromisoformat(text)
    except ValueError:
        return None


def clock_of(publication: dict[str, Any]) -> Clock | None:
    return Clock.model_validate(publication["clock"]) if publication["clock"] else None


def span(publication: dict[str, Any]) -> dict[str, str | None]:
    """Its `period` and `latest_period`."""
    if not (clock := clock_of(publication)):
        return {"period": None, "latest_period": None}
    latest = clock.turns[-1] if clock.until is None else max(clock.until - 1, 0)
    return {"period": clock.calendar.label(0), "latest_period": clock.calendar.label(latest)}


def spells(publication: dict[str, Any], within: range) -> Iterator[tuple[int, Spell]]:
    """Those of its own periods that it kept to their end. A live one keeps all that are to come."""
    if clock := clock_of(publication):
        end = within.stop if clock.until is None else min(clock.until, within.stop)
        for period in range(max(within.start, 0), end):
            yield period, spell(publication, clock, period)


def spell(publication: dict[str, Any], clock: Clock, period: int) -> Spell:
    turn = max(turn for turn in clock.turns if turn <= period)
    return Spell(publication, clock.calendar.label(period), position(clock.calendar, turn), turn == period)


def is_named(one: Spell, label: Label) -> bool:
    clock = clock_of(one.publication)
    if not clock:
        return one.label == str(label)
    return parse(label, clock.calendar, "period") == parse(one.label, clock.calendar, "period")


def in_force(publications: Sequence[dict[str, Any]], layout: Layout) -> dict[int, Spell]:
    """By period of a panel, the last of these publications, given oldest first, to serve it."""
    found: dict[int, Spell] = {}
    for publication in publications:
        clock = clock_of(publication)
        if clock and layout.calendar and (first := offset(clock.calendar, layout.calendar)) is not None:
            within = range(-first, length_of(layout) - first)
            found |= {first + period: one for period, one in spells(publication, within)}
    return dict(sorted(found.items()))

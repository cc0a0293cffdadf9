"""Holidays and other events that any engine's options can state."""

from datetime import date
from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from app.panels.calendar import Calendar
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema

WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_YEARLY = rf"^(easter|(0[1-9]|1[0-2])-([0-3][0-9]|({'|'.join(WEEKDAYS)})-([1-4]|last)))$"


class Holiday(Schema):
    """An event with an effect of its own. Give its past and coming occurrences, in any of three ways."""

    name: Name
    """What it is called in results."""
    yearly: str | None = Field(None, pattern=_YEARLY)
    """A rule for every year: `12-25`, `easter`, `11-thu-4` (November's fourth Thursday) or `05-mon-last`."""
    dates: list[date] = Field([], max_length=2_000)
    """Days on which it falls."""
    periods: list[int] = Field([], max_length=2_000)
    """For a panel whose periods are numbers: those in which it falls."""
    days_before: int = Field(0, ge=0, le=120)
    """Days before it that count as part of it."""
    days_after: int = Field(0, ge=0, le=120)
    """Days after it that count as part of it."""

    @model_validator(mode="after")
    def _falls_on_a_day(self) -> Self:
        if not (self.yearly or self.dates or self.periods):
            raise ValueError(f"say when '{self.name}' falls, with yearly, dates or periods")
        if self.periods and (self.yearly or self.dates or self.days_before or self.days_after):
            raise ValueError("periods cannot be mixed with yearly, dates, days_before or days_after")
        if self.yearly and self.yearly[3:].isdigit():
            try:
                date.fromisoformat(f"2001-{self.yearly}")
            except ValueError:
                raise ValueError(f"{self.yearly} is not a day of every year") from None
        return self


def _named_once(holidays: list[Holiday]) -> list[Holiday]:
    if len({holiday.name for holiday in holidays}) < len(holidays):
        raise ValueError("two holidays have the same name")
    return holidays


Holidays = Annotated[list[Holiday], Field(max_length=30), AfterValidator(_named_once)]
PeriodsPerYear = Annotated[float, Field(ge=2, le=366)]


def check_holidays(holidays: list[Holiday], calendar: Calendar | None) -> None:
    """Dates cannot be placed among numbered periods, nor numbers among dates."""
    dated = calendar is not None and calendar.unit != "index"
    for holiday in holidays:
        if dated == bool(holiday.periods):
            has, remedy = ("dates", "dates or yearly") if dated else ("numbers", "periods")
            raise InvalidInputError(
                f"options.holidays: the panel's periods are {has}, so state '{holiday.name}' with {remedy}."
            )

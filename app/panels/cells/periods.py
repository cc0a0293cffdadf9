"""Number a file's periods from 0, on a calendar of its own or on that of the panel it extends."""

from collections import Counter
from dataclasses import dataclass
from datetime import date

import polars as pl

from app.panels import spacing
from app.panels.calendar import Calendar
from app.panels.cells import dates
from app.panels.cells.date_column import DateCells, DateColumn, span_in_header
from app.panels.cells.dictionary import Dictionary, Distinct
from app.panels.faults import Faults, quoted
from app.panels.options import Frequency, ReadOptions
from app.panels.table import Layout, PeriodsReading
from app.vocabulary.errors import ConflictError, InvalidInputError
from app.vocabulary.wording import counted

_GAPS_NAMED = 5


@dataclass(frozen=True)
class Periods:
    calendar: Calendar
    numbers: pl.Series
    """Per distinct text of the column."""


def count_periods(column: DateColumn, cells: DateCells, options: ReadOptions, base: Layout | None) -> Periods:
    earlier = base.calendar if base else None
    if earlier and (earlier.unit == "index") != (cells.numbers is not None):
        kinds = ("numbered", "dates") if earlier.unit == "index" else ("dates", "numbered")
        raise ConflictError(
            f"The panel's periods are {kinds[0]}, and this file's {kinds[1]}. Write them alike."
        )
    if cells.numbers is not None:
        return _numbered(column, cells.numbers, options, earlier)
    frequency = options.aggregate or options.frequency
    span = _one_span(column, cells, frequency)
    days = [moment and dates.start_of(moment.day, frequency or "day") for moment in cells.moments]
    known = {day for day in days if day}
    if base and earlier:
        calendar = _extended(earlier, base.periods, known, frequency, span)
    else:
        found = (
            spacing.fixed_calendar(min(known), frequency)
            if frequency
            else spacing.infer_calendar(known, span)
        )
        if not found:
            raise _uneven(column, known)
        calendar = found
    numbers = pl.Series([day and spacing.period_of(day, calendar) for day in days], dtype=pl.Int32)
    faults = Faults()
    column.report(
        faults,
        numbers.is_null() & pl.Series([day is not None for day in days]),
        f"does not start one of the panel's periods, each {calendar.length} from {calendar.label(0)}",
        "Correct the dates, add `aggregate` for a transaction log, or upload the whole panel again.",
    )
    faults.raise_any(ConflictError)
    return Periods(calendar, numbers)


def renumbered(periods: pl.Series, old: Calendar, new: Calendar) -> pl.Series:
    if (old.unit, old.step) == (new.unit, new.step):
        return periods + (old.origin - new.origin) // old.step
    moves = {period: spacing.period_of(_start(old, period), new) for period in periods.unique()}
    return periods.replace_strict(moves, return_dtype=pl.Int32)


def describe(periods: pl.Series, calendar: Calendar) -> tuple[PeriodsReading, list[str]]:
    present = periods.to_frame().lazy().unique().collect().to_series().sort()
    missing = present[-1] - present[0] + 1 - len(present)
    first, last, warnings = calendar.label(present[0]), calendar.label(present[-1]), []
    if missing:
        gaps = present.filter(present.diff().shift(-1) > 1) + 1
        named = ", ".join(calendar.label(gap) for gap in gaps.head(_GAPS_NAMED))
        warnings.append(
            f"Between {first} and {last}, everyone is missing {counted(missing, 'period')}. "
            f"A gap is kept, starting at: {named}{', ...' * (len(gaps) > _GAPS_NAMED)}."
        )
    if calendar.step not in {"index": (1,), "day": (1, 7, 28), "month": (1, 3, 12)}[calendar.unit]:
        warnings.append(
            f"A period is taken to be {calendar.length}, the spacing of the dates. "
            "If shorter periods are missing in between, set `frequency`."
        )
    reading = PeriodsReading(
        first=first, last=last, count=len(present), missing=missing, length=calendar.length
    )
    return reading, warnings


def with_years(cells: Distinct, header: str, years: pl.Series, options: ReadOptions) -> Distinct | None:
    """Join a column of years to periods that start again each year; None if they do not."""
    texts = pl.Series([dates.plain(text) for text in cells.texts.head(200)], dtype=pl.String)
    if options.period_format == "index" or len(texts) < len(cells.texts) or years.has_nulls():
        return None
    if not (years.is_between(dates.FIRST_YEAR, dates.LAST_YEAR) & (years % 1 == 0)).all():
        return None
    if texts.str.contains(r"^[0-9]{1,2}$").all():
        numbers = pl.DataFrame({"year": years, "number": cells.spread(texts.cast(pl.Int32))})
        by_year = numbers.group_by("year").agg(low=pl.min("number"), high=pl.max("number")).sort("year")
        restarts = (by_year["low"] <= by_year["high"].shift() - 1).any()
        span = span_in_header(header, options)
        if restarts and not span:
            raise InvalidInputError(
                f"The numbers in column {quoted(header)} start again each year. Say what they count with "
                "`period_format=year_month`, `year_week` or `year_quarter`."
            )
        if not span:
            return None
        year = int(by_year["year"][0])
        fits_one_year = by_year.height == 1 and all(
            dates.nth_of_year(year, int(text), span) for text in texts
        )
        if not (restarts or fits_one_year):
            return None
        texts = span[0] + texts
    elif not all(dates.read_moment(f"2020 {text}") and not dates.read_moment(text) for text in texts):
        return None
    joined = Dictionary()
    joined.add(years.cast(pl.Int32).cast(pl.String) + " " + cells.spread(texts))
    return joined.finish()


def _numbered(
    column: DateColumn, numbers: pl.Series, options: ReadOptions, earlier: Calendar | None
) -> Periods:
    if options.aggregate or options.frequency:
        raise InvalidInputError(
            f"`{'aggregate' if options.aggregate else 'frequency'}` needs dates, but column "
            f"{quoted(column.field.header)} only numbers its periods. Give dates, or set `period_format`."
        )
    ordered = numbers.drop_nulls().sort()
    origin = min(ordered[0], earlier.origin) if earlier else ordered[0]
    return Periods(Calendar(unit="index", origin=origin), (numbers - origin).cast(pl.Int32))


def _one_span(column: DateColumn, cells: DateCells, frequency: Frequency | None) -> Frequency:
    """What the cells name: days, weeks, months or quarters."""
    spans = Counter(moment.span for moment in cells.moments if moment)
    usual, faults, order = spans.most_common(1)[0][0], Faults(), list(spacing.STEPS)
    days = [moment.day for moment in cells.moments if moment]
    if frequency:
        wrong = [
            bool(moment and order.index(moment.span) > order.index(frequency)) for moment in cells.moments
        ]
        column.report(faults, pl.Series(wrong), f"is longer than a {frequency}, and cannot be split")
    elif set(spans) == {"day", "month"} and spacing.could_be_monthly(days):
        return "month"
    else:
        wrong = [bool(moment and moment.span != usual) for moment in cells.moments]
        column.report(faults, pl.Series(wrong), f"is not a {usual}, as the other periods are")
    faults.raise_any()
    return usual


def _extended(
    calendar: Calendar,
    covered: PeriodsReading | None,
    days: set[date],
    frequency: Frequency | None,
    span: Frequency,
) -> Calendar:
    """The panel's calendar, started earlier if need be. One or two dates did not fix it for good."""
    unsettled = covered is not None and covered.count < spacing.ENOUGH_TO_TELL
    fits = all(spacing.period_of(day, calendar) is not None for day in days)
    if covered and unsettled and (calendar.unit == "day" or not fits):
        old = {date.fromisoformat(covered.first), date.fromisoformat(covered.last)}
        every = old | days
        found = spacing.fixed_calendar(min(every), frequency) if frequency else spacing.infer_calendar(every)
        if found and len({spacing.period_of(day, found) for day in old} - {None}) == len(old):
            calendar = found
    written = frequency or (None if span == "day" else span)
    unit, step = spacing.STEPS[written or "day"]
    differs = written and (
        unit != calendar.unit or (calendar.step != step if frequency else calendar.step % step)
    )
    if differs or (calendar.unit == "month" and not spacing.could_be_monthly(days)):
        raise ConflictError(
            f"Each of the panel's periods is one {calendar.length}, and this file's are of another length. "
            "Give it the panel's periods, with `aggregate` if it is a transaction log."
        )
    before = min(0, spacing.period_of(min(days), calendar) or 0)
    return calendar.model_copy(update={"origin": calendar.origin + before * calendar.step})


def _start(calendar: Calendar, period: int) -> date:
    return date.fromisoformat(calendar.label(period))


def _uneven(column: DateColumn, days: set[date]) -> InvalidInputError:
    ordered = pl.Series(sorted(days))
    gaps = ordered.diff().dt.total_days()
    usual = gaps.drop_nulls().mode().max()
    odd = (gaps != usual).arg_true()
    at = odd[0] if len(odd) else 1
    return InvalidInputError(
        f"The dates in column {quoted(column.field.header)} are not evenly spaced: {ordered[at - 1]} is "
        f"followed by {ordered[at]}. For a transaction log, add `aggregate=week`, `month` or `quarter`. With "
        "one row a period already, give its length with `frequency=day`, `week`, `month` or `quarter`."
    )

"""Media spend as one row for each channel and stretch of days, however the sheet was laid out."""

import math
import re
from datetime import date, timedelta

import polars as pl

from app.panels.cells.column import report
from app.panels.cells.dates import end_of, start_of
from app.panels.cells.numbers import read_numbers
from app.panels.coded import LAST_DAY, CodedTable
from app.panels.faults import Faults, listed, quoted
from app.panels.formats.source import ROW
from app.panels.headers import snake_case
from app.panels.limits import Limits
from app.panels.logs.sieve import Sieve
from app.panels.options import Frequency
from app.panels.spacing import ENOUGH_TO_TELL, infer_calendar
from app.vocabulary.errors import InvalidInputError

# A row's length in days. Calendar months, quarters and years have no fixed one.
MONTH, _QUARTER, _YEAR = 0, -3, -12
_LENGTHS: dict[Frequency, int] = {"day": 1, "week": 7, "month": MONTH, "quarter": _QUARTER, "year": _YEAR}
_MONEY_WORDS = re.compile(r"^(?:mass|spend|cost)_|_(?:spend|spent|costs?|usd|eur|gbp)(?=_|$)")


def stack_channels(table: CodedTable, limits: Limits) -> None:
    """Turn a column for each channel into rows."""
    extras = [name for name in table.names if not table.kind.column(name)]
    for name in extras:
        if name in table.labels:
            _refuse_slips(table, name)
    if texts := [name for name in extras if name in table.labels]:
        table.warnings.append(
            f"These columns hold no spend: {listed(table.headers[name] for name in texts)}."
        )
        table.drop(*texts)
    channels = [name for name in extras if name not in texts]
    if not channels:
        raise InvalidInputError(
            "The file has no column `spend`, and no column of numbers that could be a channel's. "
            "If it is there under another header, name that with `column=spend:HEADER`."
        )
    faults, height = Faults(), table.height
    for name in channels:
        cells = table.columns[name]
        report(
            faults,
            table.headers[name],
            table.columns[ROW],
            cells,
            cells < 0,
            "is negative, which spend cannot be",
        )
    faults.raise_any()
    limits.check_table(height * len(channels), len(table.kind.columns))
    spend = pl.concat([table.columns.pop(name).alias("spend") for name in channels])
    rows = pl.int_range(height * len(channels), dtype=pl.UInt32, eager=True)
    table.take(rows % height)
    table.columns |= {"spend": spend, "channel": rows // height}
    headers = [table.headers[name] for name in channels]
    table.headers |= {"spend": ", ".join(headers)[:200], "channel": "the headers"}
    table.relabel("channel", pl.Series([_MONEY_WORDS.sub("", name) for name in channels]))
    table.warnings.append(f"Each of these columns was read as a channel's spend: {listed(headers)}.")


def _refuse_slips(table: CodedTable, name: str) -> None:
    """A channel with one mistyped amount must not pass for a column of notes."""
    read = read_numbers(table.labels[name])
    is_wrong = (read["point"].is_null() & read["comma"].is_null() & ~read["missing"]).gather(
        table.columns[name]
    )
    if is_wrong.sum() <= is_wrong.count() / 2:
        faults, cells = Faults(), table.labels[name].gather(table.columns[name])
        wrong = is_wrong if is_wrong.any() else cells.is_not_null()
        report(
            faults, table.headers[name], table.columns[ROW], cells, wrong, "is not a number like the others"
        )
        faults.raise_any()


def drop_summary(sieve: Sieve) -> None:
    """Meta opens its export with a row that has no campaign and the sum of all the others."""
    spend = sieve["spend"]
    unnamed = sieve["date"].is_null()
    if "campaign" in sieve:
        unnamed |= sieve["campaign"].is_null()
    if unnamed.sum() == 1 and len(spend) > 1:
        stated, rest = float(spend.filter(unnamed).sum()), float(spend.filter(~unnamed).sum())
        if math.isclose(stated, rest, rel_tol=1e-4):
            row = sieve.table.columns[ROW].filter(unnamed)[0]
            sieve.table.warnings.append(f"A totals row was dropped: row {row}.")
            sieve.keep(~unnamed)


def set_spans(sieve: Sieve, frequency: Frequency | None, earlier: dict[str, int]) -> dict[str, int]:
    """Give every row its first and last day. Gives the lengths that had to be told from the dates."""
    table = sieve.table
    ends = table.columns.pop(LAST_DAY)
    if "end" in sieve:
        ends = sieve["end"].fill_null(ends)
        faults, wrong = Faults(), ends < sieve["date"]
        report(faults, sieve.header("end"), table.columns[ROW], ends, wrong, "is before the row's first day")
        faults.raise_any()
    channels = table.labels["channel"].gather(sieve["channel"]).fill_null("") if "channel" in sieve else ""
    rows = pl.DataFrame({"date": sieve["date"], "end": ends}).with_columns(channel=pl.lit(channels))
    open_rows = rows.filter(pl.col("end").is_null(), pl.col("date").is_not_null()).unique()
    header = snake_case(sieve.header("date"))
    said = _LENGTHS[frequency] if frequency else _length_in_header(header)
    common = _length(open_rows["date"].unique().to_list())
    lengths, spans = {}, []
    for (channel,), own in open_rows.sort("channel").group_by("channel", maintain_order=True):
        days = own["date"].to_list()
        length = said if said is not None else earlier.get(channel) if len(days) < ENOUGH_TO_TELL else None
        if length is None:
            length = _length(days) if common == 1 and len(days) >= ENOUGH_TO_TELL else common
        lengths[channel] = length
        spans += [(channel, day, *_span(day, length, is_last="end" in header)) for day in days]
    if spans:
        found = pl.DataFrame(spans, ["channel", "date", "first", "last"], orient="row")
        rows = rows.join(found, on=["channel", "date"], how="left", maintain_order="left")
        rows = rows.with_columns(
            date=pl.when(pl.col("end").is_null()).then("first").otherwise("date"),
            end=pl.coalesce("end", "last"),
        )
    sieve["date"], sieve["end"] = rows["date"], rows["end"]
    if said is None and (longer := sorted({_in_words(length) for length in lengths.values() if length != 1})):
        table.warnings.append(
            f"By the spacing of the dates in {quoted(sieve.header('date'))}, a row stands for "
            f"{' or '.join(longer)}. If that is wrong, set `frequency`."
        )
    return lengths


def _length_in_header(header: str) -> int | None:
    words = set(header.split("_"))
    return next((length for word, length in _LENGTHS.items() if word in words), None)


def _length(days: list[date]) -> int:
    calendar = infer_calendar(days) if len(days) > 1 else None
    if calendar and calendar.unit == "month":
        # Other uneven dates that fall one to a month are single days of spend.
        is_marked = all(day.day == 1 or day == end_of(day, "month") for day in days)
        return MONTH if is_marked else 1
    return 7 if calendar and calendar.step % 7 == 0 else 1


def _span(day: date, length: int, is_last: bool) -> tuple[date, date]:
    if length <= 0:
        frequency = next(word for word, other in _LENGTHS.items() if other == length)
        return start_of(day, frequency), end_of(day, frequency)
    rest = timedelta(days=length - 1)
    return (day - rest, day) if is_last else (day, day + rest)


def _in_words(length: int) -> str:
    return "a " + next(word for word, other in _LENGTHS.items() if other == length)

"""Read a whole column of periods or dates, so that one cell settles what another leaves open."""

import re
from collections import Counter
from dataclasses import dataclass, field
from datetime import date, timedelta

import polars as pl

from app.panels.calendar import EPOCH
from app.panels.cells import dates
from app.panels.cells.dates import FIRST_YEAR, LAST_YEAR, Moment
from app.panels.cells.dictionary import Distinct
from app.panels.cells.numbers import MISSING
from app.panels.faults import Faults, quoted
from app.panels.headers import Field, snake_case
from app.panels.options import DateOrder, Frequency, ReadOptions
from app.panels.spacing import infer_calendar, period_of
from app.vocabulary.errors import InvalidInputError

MOST_SPELLINGS = 200_000

_EXCEL_ZERO = date(1899, 12, 30)
_SPANS: dict[str | None, Frequency] = {"year_month": "month", "year_week": "week", "year_quarter": "quarter"}
_HEADER_WORDS: dict[Frequency, str] = {"week": "week|wk|^kw$", "quarter": "quarter|qtr", "month": "month"}
# The bare numbers that are taken for dates unasked. Excel's run from 1990 to 2050.
_RANGES = {
    "excel": (32_874, 54_789),
    "year_quarter": (FIRST_YEAR * 10, LAST_YEAR * 10 + 9),
    "year_and_number": (FIRST_YEAR * 100, LAST_YEAR * 100 + 99),
    "yyyymmdd": (FIRST_YEAR * 10_000, LAST_YEAR * 10_000 + 9999),
    "Unix seconds": (6 * 10**8, 2 * 10**9),
    "Unix milliseconds": (6 * 10**11, 4 * 10**12),
}
_SERIAL_WITH_TIME = r"^([3-5][0-9]{4})[.,][0-9]+$"
# 2024.03 and 03.2024 are months, and 1.000 may be a thousand.
_NOT_A_BARE_NUMBER = r"^(?:\d{4}\.(?:0?[1-9]|[1-5]\d)|\d{1,2}\.(?:19|20)\d\d|\d{1,3}\.\d{3})$"
_LABELLED = re.compile(r"([a-z]{1,10})[ ._-]*([0-9]{1,9})")
_ORDER_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_DATES_TO_JUDGE_BY = 6
_LARGEST_INDEX = 10**9


@dataclass
class DateCells:
    """Per distinct text: its `moments`, or its `numbers` if the periods are only counted."""

    moments: list[Moment | None] = field(default_factory=list)
    numbers: pl.Series | None = None
    format: str | None = None
    warnings: list[str] = field(default_factory=list)


def span_in_header(header: str, options: ReadOptions) -> Frequency | None:
    found = [span for span, word in _HEADER_WORDS.items() if re.search(word, snake_case(header))]
    return _SPANS.get(options.period_format) or (found[0] if found else None)


def without_times(text: pl.Series) -> pl.Series:
    """Timestamps are nearly all distinct and their days few, so the time goes before they are collected."""
    sample = text.gather_every(max(len(text) // 100, 1))
    for pattern, day in ((dates.TIME_OF_DAY, ""), (_SERIAL_WITH_TIME, "$1")):
        if sample.str.contains(pattern).any():
            text = text.str.replace(pattern, day)
    return text


class DateColumn:
    def __init__(self, field: Field, cells: Distinct, rows: pl.Series, options: ReadOptions) -> None:
        self.field, self.cells, self._rows, self._options = field, cells, rows, options
        self._is_period = bool(field.declared and field.declared.type == "period")
        if len(cells.texts) > MOST_SPELLINGS:
            raise InvalidInputError(
                f"Column {quoted(field.header)} has over {MOST_SPELLINGS:,} different values, so it cannot "
                f"hold periods or dates. Name the right header with `column={field.name}:HEADER`."
            )
        self._texts = [dates.plain(text) for text in cells.texts]
        self._orders = self._likeliest_orders()

    @property
    def proven_order(self) -> DateOrder | None:
        return self._orders[0] if len(self._orders) == 1 else None

    def read(self, faults: Faults, file_order: DateOrder | None) -> DateCells:
        """`file_order` is what the file's other columns prove."""
        numbers = self._bare_numbers()
        style = self._number_style(numbers.drop_nulls())
        read = DateCells()
        order, span = (
            self._order(file_order, read),
            self._span(numbers if style == "year_and_number" else None),
        )
        read.moments = [
            dates.read_moment(text, order, span) if number is None else _from_number(number, style, span)
            for text, number in zip(self._texts, numbers, strict=True)
        ]
        known = pl.Series([moment is not None for moment in read.moments], dtype=pl.Boolean)
        counts = (
            self._counts(numbers) if style == "index" and self._is_period else numbers.clear(len(numbers))
        )
        if counts.count() > known.sum():
            read.numbers, known = counts, counts.is_not_null()
        elif style != "index":
            self._describe(style, span, read)
        blank = pl.Series([text in MISSING for text in self._texts], dtype=pl.Boolean)
        self.report(faults, ~known & ~blank, *self._complaint(read, style, order))
        return read

    def with_iso_dates(self, file_order: DateOrder | None) -> Distinct:
        """The column as text, in which each cell that is a day is written the one way."""
        moments = self.read(Faults(), file_order).moments
        days = [moment.day.isoformat() if moment and moment.span == "day" else None for moment in moments]
        return Distinct(self.cells.codes, pl.Series(days, dtype=pl.String).fill_null(self.cells.texts))

    def blanks(self) -> pl.Series:
        spelled = pl.Series([text in MISSING for text in self._texts], dtype=pl.Boolean)
        return self.cells.spread(spelled).fill_null(True) if spelled.any() else self.cells.codes.is_null()

    def report(self, faults: Faults, wrong: pl.Series, message: str, remedy: str | None = None) -> None:
        self.cells.report(faults, self.field.header, self._rows, wrong, message, remedy)

    def _bare_numbers(self) -> pl.Series:
        text = pl.Series(self._texts, dtype=pl.String).str.replace(r"^([0-9]+),(0{1,2}|[0-9]{4,})$", "$1.$2")
        numbers = text.cast(pl.Float64, strict=False)
        other = text.str.contains(_NOT_A_BARE_NUMBER)
        return numbers.set(other | ~numbers.is_finite().fill_null(False), None)

    def _number_style(self, numbers: pl.Series) -> str:
        if asked := self._options.period_format:
            styles = {"year_month": "year_and_number", "year_week": "year_and_number"}
            return (
                styles.get(asked, asked)
                if self._is_period or asked == "excel"
                else self._guess_style(numbers)
            )
        return self._guess_style(numbers)

    def _guess_style(self, numbers: pl.Series) -> str:
        for style, (low, high) in _RANGES.items():
            plausible = (
                style != "year_quarter" or span_in_header(self.field.header, self._options) == "quarter"
            )
            if plausible and 2 * numbers.is_between(low, high).sum() > len(numbers):
                return style
        return "index"

    def _span(self, compact: pl.Series | None) -> Frequency:
        """What follows the year in `2024-03` or `202403`."""
        if span := span_in_header(self.field.header, self._options):
            return span
        endings = [int(found[1]) for text in self._texts if (found := re.fullmatch(r"\d{4}-(\d\d)", text))]
        endings += [] if compact is None else [int(number % 100) for number in compact.drop_nulls()]
        return "week" if len({ending for ending in endings if 13 < ending <= 53}) >= 2 else "month"

    def _counts(self, numbers: pl.Series) -> pl.Series:
        """Whole numbers, bare or all after the same word: `Week 3`."""
        whole = numbers.set(((numbers % 1 != 0) | (numbers.abs() > _LARGEST_INDEX)).fill_null(False), None)
        found = [_LABELLED.fullmatch(text) for text in self._texts]
        words = Counter(match[1] for match in found if match and not dates.month_number(match[1]))
        if not words or words.most_common(1)[0][1] <= whole.count():
            return whole.cast(pl.Int64)
        word = words.most_common(1)[0][0]
        return pl.Series(
            [int(match[2]) if match and match[1] == word else None for match in found], dtype=pl.Int64
        )

    def _likeliest_orders(self) -> list[DateOrder]:
        """The orders under which the most cells are dates."""
        valid: Counter[DateOrder] = Counter()
        for text in self._texts:
            valid.update(order for order in dates.possible_orders(text) if dates.read_moment(text, order))
        return [order for order, count in valid.items() if count == max(valid.values())]

    def _order(self, file_order: DateOrder | None, read: DateCells) -> DateOrder:
        order = self._options.date_order or self.proven_order
        if self._orders and not order:
            order = file_order if file_order in self._orders else self._judge(read)
        read.format = _ORDER_WORDS[order] if order and self._orders else None
        return order or "dmy"

    def _judge(self, read: DateCells) -> DateOrder:
        """Every cell fits several orders. Custom or an even spacing may still tell; otherwise, ask."""
        texts = [text for text in self._texts if dates.possible_orders(text)]
        readings = {order: [dates.read_moment(text, order) for text in texts] for order in self._orders}
        days = {order: [moment.day for moment in found if moment] for order, found in readings.items()}
        first = self._orders[0]
        if None in readings[first] or all(found == days[first] for found in days.values()):
            return first
        even = [order for order in self._orders if _is_even(days[order])]
        if all("." in text for text in texts) and "dmy" in self._orders and even != ["mdy"]:
            order: DateOrder = "dmy"
            reason = "as is the custom with dots"
        elif len(even) == 1 and len(set(days[first])) >= _DATES_TO_JUDGE_BY:
            order, reason = even[0], "because only then are they evenly spaced"
        else:
            raise self._ambiguous()
        read.warnings.append(
            f"The dates in column {quoted(self.field.header)} were read {_ORDER_WORDS[order]}, {reason}. "
            "If that is wrong, set `date_order`."
        )
        return order

    def _ambiguous(self) -> InvalidInputError:
        differs = [
            len({dates.read_moment(text, order) for order in self._orders}) > 1 for text in self._texts
        ]
        faults = Faults()
        self.report(faults, pl.Series(differs), "is ambiguous")
        first = faults.first[0]
        choices = " or ".join(f"`date_order={order}` ({_ORDER_WORDS[order]})" for order in self._orders)
        return InvalidInputError(
            f"{first} No date in the column tells the day from the month. Add {choices}.",
            [{"row": first.row, "column": first.column, "value": first.value, "message": str(first)}],
        )

    def _describe(self, style: str, span: Frequency, read: DateCells) -> None:
        words = {
            "excel": "Excel dates",
            "year_and_number": f"year and {span}",
            "year_quarter": "year and quarter",
        }
        read.format = words.get(style, style)
        if self._is_period and not self._options.period_format and style.startswith(("excel", "Unix")):
            read.warnings.append(
                f"The numbers in column {quoted(self.field.header)} were read as {read.format}. "
                "If they only count periods, add `period_format=index`."
            )

    def _complaint(self, read: DateCells, style: str, order: DateOrder) -> tuple[str, str]:
        if read.numbers is not None:
            return "is not a whole number of up to nine digits, as the other periods are", ""
        message = f"is not a {'period' if self._is_period else 'date'}"
        if self._orders:
            return (
                f"{message} with the {_ORDER_WORDS[order]}",
                "Write all dates one way; `date_order` sets which.",
            )
        if style != "index":
            return f"{message} read as {read.format}", "`period_format` says what bare numbers are."
        examples = (
            "2024-03-31, 2024-03, Mar 2024, 2024-Q1, 2024-W13 or 1, 2, 3" if self._is_period else "2024-03-31"
        )
        return message, f"Write such as {examples}; a date needs its year."


def _from_number(number: float, style: str, span: Frequency) -> Moment | None:
    whole = int(number)
    if style == "excel":
        # Excel counts a 29 February 1900, so its days before March of that year are off by one.
        return Moment(_EXCEL_ZERO + timedelta(days=whole)) if 60 < number < 110_000 else None
    if style == "year_quarter" and whole > _RANGES[style][1]:
        style, span = "year_and_number", "quarter"
    if style == "index" or not _RANGES[style][0] <= number <= _RANGES[style][1]:
        return None
    if style.startswith("Unix"):
        return Moment(EPOCH + timedelta(milliseconds=number * (1000 if style == "Unix seconds" else 1)))
    if whole != number:
        return None
    if style == "yyyymmdd":
        return dates.read_moment(f"{whole // 10_000}-{whole // 100 % 100}-{whole % 100}")
    if style == "year_quarter":
        return dates.nth_of_year(*divmod(whole, 10), "quarter")
    return dates.nth_of_year(*divmod(whole, 100), span)


def _is_even(days: list[date]) -> bool:
    """Nearly every period from the first to the last is there."""
    calendar = infer_calendar(days)
    return calendar is not None and len(set(days)) > 0.75 * ((period_of(max(days), calendar) or 0) + 1)

"""Pass once over a source's rows, and read every column."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import polars as pl

from app.panels.body import TOTAL_WORDS, Body, Cells
from app.panels.calendar import Calendar
from app.panels.cells import dates, periods
from app.panels.cells.column import BLANK, Values, report
from app.panels.cells.date_column import MOST_SPELLINGS, DateCells, DateColumn, without_times
from app.panels.cells.dictionary import Dictionary, Distinct
from app.panels.cells.labels import read_flags, read_labels
from app.panels.cells.number_column import NumberColumn, file_mark
from app.panels.cells.numbers import read_numbers
from app.panels.coded import DAY, FILTERED, LAST_DAY, CodedTable
from app.panels.faults import Faults, quoted
from app.panels.filters import RowFilter
from app.panels.formats.source import ROW, Source, as_text
from app.panels.headers import Field
from app.panels.kinds import PanelKind, Skip
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.panels.prefetch import read_ahead
from app.panels.table import ColumnReading, Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.wording import counted

_ROUNDING_OF_A_TOTAL = 1e-4
_HOPELESS, _ROWS_ALWAYS_READ = 1000, 100_000
_WRITTEN_DATE = r"^\s*(?:\d{4}[-/.]\w+[-/.]\d\d?|\w+[-/. ]\w+[-/., ]+\d{4})\s*$"


class Collector:
    """`base` is the layout of the panel that the file is appended to."""

    def __init__(
        self, source: Source, fields: list[Field], kind: PanelKind, options: ReadOptions, base: Layout | None
    ) -> None:
        self._source, self._kind, self._options, self._base = source, kind, options, base
        self._fields = {field.name: field for field in fields}
        self._faults, self._warnings = Faults(), list(source.warnings)
        self._numbers: dict[str, NumberColumn] = {}
        self._texts: dict[str, Dictionary] = {}
        self._rows = pl.Series(ROW, [], pl.UInt32)
        self._calendar: Calendar | None = None
        self._unnamed: dict[str, pl.Series] = {}
        self._references: dict[str, pl.Series] = {}
        self._filter, self._filtered = RowFilter(options.where, source.header), pl.Series(dtype=pl.Boolean)
        self.skipped: Counter[Skip] = Counter()
        for field in fields:
            known = field.declared or (base and base.column(field.name))
            if field.declared and field.declared.is_reference:
                self._references[field.name] = pl.Series(dtype=pl.String)
            elif known and known.type != "number":
                self._texts[field.name] = Dictionary(source.expected_rows)
            else:
                self._numbers[field.name] = NumberColumn(
                    field, options.decimal, is_strict=bool(known), expected_rows=source.expected_rows
                )

    def collect(self, limits: Limits) -> tuple[CodedTable, list[ColumnReading]]:
        self._pass(limits)
        if self._rows.is_empty():
            self._faults.raise_any()
            cause = "none that `where` keeps" if self._filter else "no rows of data"
            raise InvalidInputError(f"The file has a header but {cause}.")
        values = self._finish_numbers() | {
            name: Values("text", cells) for name, cells in self._references.items()
        }
        values |= self._finish_texts(values.get("year"))
        kept = {name: values[name] for name in self._fields if self._is_kept(name, values[name])}
        self._refuse_faults()
        columns = {name: value.series for name, value in kept.items()} | {ROW: self._rows}
        table = CodedTable(
            self._kind,
            columns | self._unnamed,
            {name: value.labels for name, value in kept.items() if value.labels is not None},
            {name: self._fields[name].header for name in kept},
            self._calendar,
            self._warnings + [warning for value in kept.values() for warning in value.warnings],
        )
        return table, [self._reading(name, value) for name, value in kept.items()]

    def _reading(self, name: str, values: Values) -> ColumnReading:
        field = self._fields[name]
        return ColumnReading(
            name=name,
            header=field.header,
            type=values.type,
            matched_by=field.matched_by,
            format=values.format,
        )

    def _pass(self, limits: Limits) -> None:
        body = Body(self._source, list(self._fields.values()), self._kind, limits)
        hints: dict[str, pl.DataType] = {}
        late: list[str] = []
        # One batch's text is looked up while the next one's numbers are checked.
        with ThreadPoolExecutor(1, "texts") as pool:
            texts = pool.submit(lambda: None)
            for batch in body.rows(read_ahead(self._source.batches(hints)), self._adds_up):
                if (batch := self._wanted(batch)).is_empty():
                    continue
                for name, cells in self._references.items():
                    text = as_text(batch[self._fields[name].slot]).str.strip_chars().str.strip_suffix(".0")
                    cells.append(text.replace("", None))
                self._add_numbers(batch, hints, late)
                texts.result()
                texts = pool.submit(self._add_texts, list(self._texts.keys() - late), batch)
                self._rows.append(batch[ROW])
                self._stop_if_hopeless(body, batch[ROW][-1])
            texts.result()
        self._faults.include(body.faults)
        self._warnings += body.warnings
        self._warnings += [
            skip.warning.format(rows=counted(count, "row")) for skip, count in self.skipped.items() if count
        ]
        if self._filter and self._is_accounted:
            self._unnamed[FILTERED] = self._filtered
        elif self._filter:
            self._warnings.append(f"`where` left out {counted(self._filtered.sum(), 'row')}.")
        if late:
            self._pass_again(late)

    def _add_numbers(self, batch: pl.DataFrame, hints: dict[str, pl.DataType], late: list[str]) -> None:
        for name, column in list(self._numbers.items()):
            column.add(batch[column.field.slot], batch[ROW])
            if not column.is_strict and column.is_not_numbers:
                self._turn_to_text(name, late)
            elif (hint := column.hint) and column.field.slot not in self._filter.slots:
                hints[column.field.slot] = hint
            else:
                hints.pop(column.field.slot, None)

    @property
    def _is_accounted(self) -> bool:
        """The rows that a filter rejects are only marked, so that their money can be reported."""
        return (self._kind.is_export and self._kind.column("date") is not None) or bool(
            self._options.aggregate
        )

    def _wanted(self, batch: pl.DataFrame) -> pl.DataFrame:
        for skip in self._kind.skips:
            if (found := skip.finds(_Lowered(batch, self._fields))) is not None and found.any():
                self.skipped[skip] += int(found.sum())
                batch = batch.filter(~found)
        if not self._filter:
            return batch
        self._filtered.append(rejected := self._filter.rejects(batch))
        return batch if self._is_accounted else batch.filter(~rejected)

    def _stop_if_hopeless(self, body: Body, row: int) -> None:
        found = [body.faults, *(column.faults for column in self._numbers.values())]
        if sum(faults.count for faults in found) > _HOPELESS and len(self._rows) > _ROWS_ALWAYS_READ:
            for faults in found:
                self._faults.include(faults)
            self._faults.remedies.append(f"The file was checked no further than row {row}.")
            self._refuse_faults()

    def _refuse_faults(self) -> None:
        """An optional column may have been matched by a header that means something else."""
        blamed = {fault.column for fault in self._faults.first}
        self._faults.remedies += [
            f"If {quoted(field.header)} does not hold `{field.name}`, say so with `column={field.name}:`."
            for field in self._fields.values()
            if field.header in blamed and field.declared and not field.declared.required
        ]
        self._faults.raise_any()

    def _turn_to_text(self, name: str, late: list[str]) -> None:
        """An extra column has a cell that is not a number. Its earlier batches must be read again."""
        column = self._numbers.pop(name)
        self._texts[name] = Dictionary()
        if len(self._rows):
            late.append(name)
        if slip := column.slip:
            self._warnings.append(
                f"Column {quoted(column.field.header)} is kept as text, because of row {slip}."
            )

    def _pass_again(self, names: list[str]) -> None:
        rows = self._rows.rechunk()
        for batch in self._source.batches({}):
            if batch.height:
                span = rows.search_sorted(batch[ROW][0]), rows.search_sorted(batch[ROW][-1], "right")
                kept = batch.filter(batch[ROW].is_in(rows[span[0] : span[1]].implode()))
                self._add_texts(names, kept)

    def _add_texts(self, names: list[str], batch: pl.DataFrame) -> None:
        for name in names:
            field = self._fields[name]
            text = as_text(batch[field.slot])
            if field.declared and field.declared.type in ("period", "date"):
                text = without_times(text)
            self._texts[name].add(text)

    def _adds_up(self, cells: Cells) -> bool:
        for column in self._numbers.values():
            total, count = column.totals()
            stated = read_numbers(pl.Series([cells[column.field.slot]])).select("point", "comma").row(0)
            close = (math.isclose(value or 0, total, rel_tol=_ROUNDING_OF_A_TOTAL) for value in stated)
            if column.field.declared and total and count > 1 and any(close):
                return True
        return False

    def _finish_numbers(self) -> dict[str, Values]:
        mark, assumed = file_mark(self._numbers.values(), self._source.decimal_point_is_usual)
        values = {name: column.finish(mark, assumed) for name, column in self._numbers.items()}
        for column in self._numbers.values():
            self._faults.include(column.faults)
        return values

    def _finish_texts(self, years: Values | None) -> dict[str, Values]:
        values, dated = {}, []
        numbered = self._base and self._base.calendar and self._base.calendar.unit == "index"
        for name, dictionary in self._texts.items():
            field, cells = self._fields[name], dictionary.finish()
            type_ = field.declared.type if field.declared else "text"
            if type_ == "period" and years and not numbered:
                cells = periods.with_years(cells, field.header, years.series, self._options) or cells
            if type_ in ("period", "date") or _holds_dates(field, cells):
                dated.append(DateColumn(field, cells, self._rows, self._options))
            elif type_ == "flag":
                values[name] = read_flags(field, cells, self._rows, self._faults)
            else:
                values[name] = self._labels(field, cells)
        for name, value in values.items():
            self._require(self._fields[name], value.series.is_null())
        return values | self._finish_dates(dated)

    def _labels(self, field: Field, cells: Distinct) -> Values:
        values = read_labels(field, cells, self._rows, self._faults, self._source.is_spreadsheet_text)
        if (other := self._fields.get(f"{field.name}_id")) and field.declared and field.matched_by == "name":
            values.warnings.append(
                f"`{field.name}` was read from {quoted(field.header)}. "
                f"To use the other column, add `column={field.name}:{other.name}`."
            )
        if field.name in self._kind.key and (totals := cells.texts.str.contains(TOTAL_WORDS)).any():
            row = self._rows[cells.spread(totals).arg_true()[0]]
            values.warnings.append(
                f"Row {row} is read as data, though its {field.name} sounds like a total. If so, remove it."
            )
        return values

    def _finish_dates(self, columns: list[DateColumn]) -> dict[str, Values]:
        orders = {column.proven_order for column in columns} - {None}
        order = orders.pop() if len(orders) == 1 else None
        values, read = {}, []
        for column in columns:
            if column.field.declared and column.field.declared.may_hold_dates:
                values[column.field.name] = self._labels(column.field, column.with_iso_dates(order))
                self._require(column.field, values[column.field.name].series.is_null())
            else:
                read.append((column, column.read(self._faults, order)))
                self._require(column.field, column.blanks())
        self._refuse_faults()
        return values | {column.field.name: self._dates(column, cells) for column, cells in read}

    def _dates(self, column: DateColumn, cells: DateCells) -> Values:
        days = pl.Series([moment and moment.day for moment in cells.moments], dtype=pl.Date)
        values = Values("date", days, format=cells.format, warnings=cells.warnings)
        if column.field.name != self._kind.period:
            longer = pl.Series(
                [bool(moment and moment.span != "day") for moment in cells.moments], dtype=pl.Boolean
            )
            if column.field.declared and column.field.declared.may_span:
                ends = [
                    m and (None if m.span == "day" else dates.end_of(m.day, m.span)) for m in cells.moments
                ]
                self._unnamed[LAST_DAY] = column.cells.spread(pl.Series(ends, dtype=pl.Date))
            else:
                column.report(self._faults, longer, "is not a single day")
            return replace(values, series=column.cells.spread(days))
        numbered = periods.count_periods(column, cells, self._options, self._base)
        self._calendar = numbered.calendar
        if self._options.aggregate:
            self._unnamed[DAY] = column.cells.spread(days)
        return replace(values, type="period", series=column.cells.spread(numbered.numbers))

    def _require(self, field: Field, blank: pl.Series) -> None:
        """An optional column that is blank throughout is dropped instead."""
        column = field.declared
        if not column:
            return
        is_empty = column.required and column.type in ("period", "date") and blank.all()
        if is_empty or (
            not (column.may_be_blank or column.shared_by) and (column.required or not blank.all())
        ):
            report(self._faults, field.header, self._rows, blank.clear(len(blank)), blank, BLANK)

    def _is_kept(self, name: str, values: Values) -> bool:
        field = self._fields[name]
        if values.type == "number" and field.declared and not field.declared.required:
            self._require(field, values.series.is_null())
        if values.series.count() or (field.declared and (field.declared.required or field.declared.additive)):
            return True
        if self._base and self._base.column(name) and (not field.declared or field.declared.may_be_blank):
            return True
        if not (self._kind.is_export and field.declared):
            self._warnings.append(f"Column {quoted(field.header)} is empty, and was left out.")
        return False


class _Lowered(Mapping[str, pl.Series]):
    """A batch's cells by column name, trimmed and in lower case. Only those asked for are made."""

    def __init__(self, batch: pl.DataFrame, fields: dict[str, Field]) -> None:
        self._batch, self._fields = batch, fields

    def __getitem__(self, name: str) -> pl.Series:
        return (
            as_text(self._batch[self._fields[name].slot]).str.strip_chars().str.to_lowercase().fill_null("")
        )

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


def _holds_dates(field: Field, cells: Distinct) -> bool:
    """An id is taken for a date only if all are written out as dates: a number would merge with others."""
    if not field.declared or not field.declared.may_hold_dates or len(cells.texts) > MOST_SPELLINGS:
        return False
    return field.declared.type == "text" or cells.texts.str.contains(_WRITTEN_DATE).all()

"""One sheet of an xlsx, xls or ods workbook."""

import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import fastexcel
import polars as pl

from app.panels.faults import listed, quoted
from app.panels.formats import workbook_trial
from app.panels.formats.archives import WORKBOOK_PART, check_entries, open_zip
from app.panels.formats.source import (
    SPARE_COLUMNS,
    Source,
    as_text,
    mixed,
    named_width,
    numbered,
    title_warnings,
)
from app.panels.formats.workbook_parts import NO_ERRORS, SheetPart, shared_text_lengths, sheet_parts, survey
from app.panels.headers import HEADER_WITHIN_ROWS, Headers
from app.panels.limits import Limits, size_in_words
from app.panels.table import FileReading
from app.vocabulary.errors import InvalidInputError, TooLargeError

XLS_MARK = b"\xd0\xcf\x11\xe0"

_MOST_SHEETS_SEARCHED = 50
_TRIAL_SECONDS = 60


@dataclass(frozen=True)
class _Sheet:
    name: str
    head: list[list[str]]
    header_at: int
    merit: tuple[int, int]
    errors: pl.DataFrame

    @property
    def header(self) -> list[str]:
        cells = self.head[self.header_at]
        return cells[: named_width(cells) + SPARE_COLUMNS]


def open_workbook(path: Path, headers: Headers, asked: str | None, limits: Limits) -> Source:
    with open_zip(path) as archive, _damage_refused():
        check_entries(archive.infolist(), path.stat().st_size, limits)
        if WORKBOOK_PART not in archive.namelist():
            return open_older_workbook(path, "ods", headers, asked, limits)
        parts, shared = sheet_parts(archive), shared_text_lengths(archive)
        book = _Workbook(path, limits, lambda part: survey(archive, part, shared, limits))
        return _opened(book, parts, "xlsx", headers, asked)


def open_older_workbook(
    path: Path, format_: Literal["xls", "ods"], headers: Headers, asked: str | None, limits: Limits
) -> Source:
    _try_in_another_process(path, format_)
    with _damage_refused():
        book = _Workbook(path, limits, lambda _: NO_ERRORS)
        return _opened(book, book.parts(), format_, headers, asked)


def _try_in_another_process(path: Path, format_: str) -> None:
    command = [sys.executable, "-P", workbook_trial.__file__, str(path)]
    try:
        code = subprocess.run(command, capture_output=True, timeout=_TRIAL_SECONDS, check=False).returncode
    except subprocess.TimeoutExpired:
        code = None
    if code == workbook_trial.DAMAGED:
        raise InvalidInputError(
            f"The file is a damaged {format_} workbook, one with a password, or another kind of document. "
            "Open it, save it without a password and send it again."
        )
    if code != 0:
        raise TooLargeError(
            f"The {format_} workbook passes the limit of {size_in_words(workbook_trial.MOST_BYTES)} of "
            f"memory or {_TRIAL_SECONDS} seconds to open. Save it as xlsx or CSV."
        )


def _opened(
    book: "_Workbook",
    parts: list[SheetPart],
    format_: Literal["xlsx", "xls", "ods"],
    headers: Headers,
    asked: str | None,
) -> Source:
    sheet = _choose([book.look_at(part, headers) for part in _candidates(parts, asked)], headers)
    cells = book.cells(sheet)
    warnings = title_warnings(sheet.head[: sheet.header_at], sheet.header_at + 1)
    if len(parts) > 1 and not asked:
        warnings.append(f"Of {len(parts)} sheets, {quoted(sheet.name)} was read; `sheet` chooses another.")
    reading = FileReading(format=format_, sheet=sheet.name, header_row=sheet.header_at + 1)
    return Source(reading, sheet.header, lambda _: iter([cells]), warnings=warnings)


class _Workbook:
    def __init__(self, path: Path, limits: Limits, errors_of: Callable[[SheetPart], pl.DataFrame]) -> None:
        self._limits, self._errors_of = limits, errors_of
        # Given a path, fastexcel would tell the format by the ending of its name.
        self._reader = fastexcel.read_excel(path.read_bytes())

    def parts(self) -> list[SheetPart]:
        sheets = (
            self._reader.load_sheet(name, header_row=None, n_rows=0) for name in self._reader.sheet_names
        )
        return [SheetPart(sheet.name, "", sheet.visible == "visible") for sheet in sheets]

    def look_at(self, part: SheetPart, headers: Headers) -> _Sheet:
        errors = self._errors_of(part)
        first_rows = self._load(part.name, "string", HEADER_WITHIN_ROWS)
        head = [[cell or "" for cell in row] for row in first_rows.iter_rows()]
        return _Sheet(part.name, head, *headers.best_row(head), errors)

    def cells(self, sheet: _Sheet) -> pl.DataFrame:
        """Three loads: as text a number keeps only nine decimals, and as a boolean text has no value."""
        self._limits.check_columns(named_width(sheet.header))
        texts, numbers, stored = (
            self._load(sheet.name, dtype)[:, : len(sheet.header)] for dtype in ("string", "float", "boolean")
        )
        columns = []
        for position, (text, number, is_stored) in enumerate(zip(texts, numbers, stored, strict=True)):
            number = number.set(is_stored.is_null() | text.is_in(["true", "false"]), None)
            text = as_text(number).fill_null(text.str.strip_suffix(" 00:00:00")).alias(str(position))
            errors = sheet.errors.filter(
                pl.col("column") == int(number.name), pl.col("row").is_between(1, len(text))
            )
            if errors.height:
                text = text.scatter(errors["row"] - 1, errors["text"])
            columns.append(mixed(text, number))
        return numbered(pl.DataFrame(columns), 1).slice(sheet.header_at + 1)

    def _load(
        self, name: str, dtype: Literal["string", "float", "boolean"], rows: int | None = None
    ) -> pl.DataFrame:
        """From row 1, with each column named by its place in the sheet."""
        sheet = self._reader.load_sheet(
            name, header_row=None, skip_rows=0, n_rows=rows, dtypes=dtype, schema_sample_rows=1
        )
        frame = sheet.to_polars()
        frame.columns = [str(column.absolute_index) for column in sheet.selected_columns]
        return frame


def _candidates(parts: list[SheetPart], asked: str | None) -> list[SheetPart]:
    if asked:
        chosen = [part for part in parts if part.name.strip().casefold() == asked.strip().casefold()]
        chosen = chosen or [part for number, part in enumerate(parts, start=1) if str(number) == asked]
    else:
        chosen = [part for part in parts if part.visible]
    if not chosen or len(chosen) > _MOST_SHEETS_SEARCHED:
        cause = f"has no sheet {quoted(asked)}" if asked else "has no one sheet to read"
        raise InvalidInputError(
            f"The workbook {cause}. Choose with `sheet` from: {listed(part.name for part in parts)}."
        )
    return chosen


def _choose(sheets: list[_Sheet], headers: Headers) -> _Sheet:
    complete = [sheet.name for sheet in sheets if sheet.merit[0] == headers.full_score]
    if len(complete) > 1:
        raise InvalidInputError(
            f"Several sheets hold such a table: {listed(complete)}. Choose one with `sheet`."
        )
    best = max(sheets, key=lambda sheet: (sheet.merit, bool(sheet.head)))
    if not best.head:
        raise InvalidInputError(f"The sheet {quoted(best.name)} is empty.")
    return best


@contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        # A panic in fastexcel's Rust has a class that cannot be imported.
        if isinstance(error, fastexcel.FastExcelError) or type(error).__name__ == "PanicException":
            raise InvalidInputError("The workbook is damaged. Open it, save it and send it again.") from None
        raise

"""CSV and its kin. Polars reads blocks whose quoting is regular; Python's `csv` reads what is left."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
import numpy.typing as npt
import polars as pl

from app.config.settings import MIB
from app.panels.formats.source import (
    CELLS_PER_BATCH,
    LENGTH,
    SPARE_COLUMNS,
    Hints,
    Source,
    named_width,
    numbered,
    title_warnings,
)
from app.panels.formats.text import TextFile
from app.panels.headers import HEADER_WITHIN_ROWS, Headers
from app.panels.limits import ROWS_OF_A_SHEET, Limits, size_in_words
from app.panels.options import Separator
from app.panels.prefetch import read_ahead
from app.panels.table import FileReading
from app.vocabulary.errors import InvalidInputError, TooLargeError

SEPARATORS: dict[Separator, str] = {"comma": ",", "semicolon": ";", "tab": "\t", "bar": "|", "space": " "}

_LONGEST_ROW = MIB
_CELLS_PER_SLOW_BATCH = 100_000
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t| ]*\n', re.IGNORECASE)
_PADDING = re.compile(rb'("[^"]*")|(?<![^ \n]) +| +(?=\n)')
_NEWLINE, _QUOTE = ord("\n"), ord('"')

Positions = npt.NDArray[np.intp]


@dataclass(frozen=True)
class _Head:
    """The file's first rows, as one separator splits them."""

    separator: Separator
    rows: list[list[str]]
    ends: list[int]
    """The offset, in characters, just past each row."""


def open_delimited(text: TextFile, headers: Headers, asked: Separator | None, limits: Limits) -> Source:
    start = text.start()
    if declared := _DECLARATION.match(start):
        asked = asked or next((name for name, sign in SEPARATORS.items() if sign == declared[1]), None)
    heads = [_read_head(start, name) for name in SEPARATORS if asked in (None, name)]
    found = [(head, *headers.best_row(head.rows[:HEADER_WITHIN_ROWS])) for head in heads if head.rows]
    if not found:
        raise _row_too_long(1)
    head, position, _ = max(found, key=lambda one: _merit(*one))
    header = head.rows[position]
    named = named_width(header)
    limits.check_columns(named)
    expected = _expected_lines(text, start, named, limits)
    lengths = [len(cells) for cells in head.rows[position + 1 :] if len(cells) >= named and any(cells)]
    width = _width(len(header), min(lengths, default=len(header)), head.rows[position + 1 :])
    parser = _Parser(SEPARATORS[head.separator], width, min(width, named + SPARE_COLUMNS))
    skipped = len(start[: head.ends[position]].encode())

    def lines() -> Iterator[bytes]:
        blocks = read_ahead(_whole_lines(text.blocks(), skipped, position + 2))
        return (_PADDING.sub(rb"\1", block) for block in blocks) if head.separator == "space" else blocks

    return Source(
        FileReading(format="csv", encoding=text.encoding, separator=head.separator, header_row=position + 1),
        header[: parser.columns],
        lambda hints: parser.batches(lines(), position + 2, hints),
        width,
        text.warnings + title_warnings(head.rows[bool(declared) : position], position + 1),
        expected + expected // 4,
    )


def _merit(head: _Head, position: int, merit: tuple[int, int]) -> tuple[int, int]:
    """Headers and titles have spaces too, so those separate cells only if they split the rows evenly."""
    if head.separator != "space":
        return merit
    is_split = any(sign in cell for cell in head.rows[position] for sign in ",;\t|")
    widths = [len(cells) for cells in head.rows[position:] if cells]
    fits = 2 * widths.count(len(head.rows[position])) > len(widths)
    return (merit[0], 0) if merit[0] and fits and not is_split else (-1, 0)


def _expected_lines(text: TextFile, start: str, columns: int, limits: Limits) -> int:
    """Where the first lines promise too many, counting all is far cheaper than reading up to the limit."""
    lines = start.count("\n") * text.size // len(start)
    try:
        limits.check_table(lines - ROWS_OF_A_SHEET, columns)
    except TooLargeError:
        lines = 0
        for block in text.blocks():
            lines += _count(block, _NEWLINE)
            limits.check_table(lines - ROWS_OF_A_SHEET, columns)
    # A row has a byte for each column, so empty lines cannot make a small file reserve much memory.
    return min(lines, text.size // max(columns, 1))


def _width(header: int, shortest: int, rows: list[list[str]]) -> int:
    """A separator may end the header, or every row, but a value beyond the header is a shifted row."""
    return header if any(cell.strip() for cells in rows for cell in cells[header:]) else shortest


def _read_head(start: str, separator: Separator) -> _Head:
    lines, head = io.StringIO(start), _Head(separator, [], [])
    reader = csv.reader(iter(lines.readline, ""), delimiter=SEPARATORS[separator], skipinitialspace=True)
    with suppress(csv.Error):
        for cells in islice(reader, 2 * HEADER_WITHIN_ROWS):
            head.rows.append(cells[:-1] if separator == "space" and cells and not cells[-1] else cells)
            head.ends.append(lines.tell())
    return head


def _whole_lines(blocks: Iterable[bytes], skipped: int, first_row: int) -> Iterator[bytes]:
    rest = b""
    for block in blocks:
        block, skipped = block[skipped:], max(skipped - len(block), 0)
        if end := block.rfind(b"\n") + 1:
            yield b"".join((rest, memoryview(block)[:end]))
            rest = b""
        rest += block[end:]
        if len(rest) > _LONGEST_ROW:
            raise _row_too_long(first_row)
    if rest:
        yield rest + b"\n"


def _count(block: bytes, sign: int) -> int:
    """Faster than `bytes.count`, and it lets other threads run."""
    signs = np.frombuffer(block, np.uint8)
    parts = (signs[start : start + MIB] for start in range(0, len(signs), MIB))
    return sum(int(np.count_nonzero(part == sign)) for part in parts)


def _row_too_long(row: int) -> TooLargeError:
    return TooLargeError(
        f"In row {row} or below, a row or cell passes the limit of {size_in_words(_LONGEST_ROW)} for a row "
        f"or {csv.field_size_limit():,} characters for a cell. Check that the file is a table."
    )


@dataclass(frozen=True)
class _Parser:
    separator: str
    width: int
    columns: int
    """How many of them are read."""

    def batches(self, blocks: Iterator[bytes], row: int, hints: Hints) -> Iterator[pl.DataFrame]:
        rest = b""
        for block in blocks:
            if not rest and (cells := self._plain(block, hints)) is not None:
                yield numbered(cells, row)
                row += cells.height
                continue
            data = rest + block
            if len(rest) > _LONGEST_ROW or (shape := self._shape(data)) is None:
                rest = data
                break
            ends, lengths = shape
            at_once, start = max(CELLS_PER_BATCH // max(self.columns, 1), 1), 0
            for first in range(0, len(ends), at_once):
                part = slice(first, first + at_once)
                stop = int(ends[part][-1]) + 1
                cells = numbered(self._parse(memoryview(data)[start:stop], hints), row)
                yield cells if lengths is None else cells.with_columns(pl.Series(LENGTH, lengths[part]))
                row, start = row + cells.height, stop
            rest = data[start:]
        yield from self._slow_batches(chain([rest], blocks), row)

    def _plain(self, block: bytes, hints: Hints) -> pl.DataFrame | None:
        """The block's cells, if mere counts show that each row has the right number."""
        if b'"' in block or self.width != self.columns:
            return None
        lines, separators = _count(block, _NEWLINE), _count(block, ord(self.separator))
        if separators != lines * (self.width - 1) or lines * self.width > CELLS_PER_BATCH:
            return None
        cells = self._parse(memoryview(block), hints)
        # With the right total, a long row goes with a short one, and that has no last cell.
        if cells.to_series(-1).has_nulls() and (shape := self._shape(block)) and shape[1] is not None:
            return None
        return cells

    def _shape(self, data: bytes) -> tuple[Positions, Positions | None] | None:
        """Where rows end, and their lengths unless all are right. None if a quote is out of place."""
        signs = np.frombuffer(data, np.uint8)
        marks = np.flatnonzero((signs == ord(self.separator)) | (signs == _NEWLINE))
        if b'"' in data:
            is_quote = signs == _QUOTE
            quotes = np.flatnonzero(is_quote)
            # The byte before the first is the last, which is a line end too.
            beside = np.concatenate([signs[quotes[::2] - 1], signs[quotes[1::2] + 1]])
            if not ((beside == ord(self.separator)) | (beside == _NEWLINE) | (beside == _QUOTE)).all():
                return None
            marks = marks[~np.logical_xor.accumulate(is_quote)[marks]]
        last_marks = np.flatnonzero(signs[marks] == _NEWLINE)
        lengths = np.diff(last_marks, prepend=-1)
        return marks[last_marks], None if (lengths == self.width).all() else lengths

    def _parse(self, rows: memoryview, hints: Hints) -> pl.DataFrame:
        text: dict[str, pl.DataType] = {str(position): pl.String() for position in range(self.columns)}
        # A header of our own keeps Polars from taking the first bytes for a mark of compression.
        data = b"".join((self.separator.join(text).encode(), b"\n", rows))
        if typed := {slot: dtype for slot, dtype in dict(hints).items() if slot in text}:
            with suppress(pl.exceptions.ComputeError):
                return self._read(data, text | typed)
        return self._read(data, text)

    def _read(self, data: bytes, schema: dict[str, pl.DataType]) -> pl.DataFrame:
        return pl.read_csv(
            data, separator=self.separator, schema=schema, truncate_ragged_lines=True, raise_if_empty=False
        )

    def _slow_batches(self, blocks: Iterable[bytes], row: int) -> Iterator[pl.DataFrame]:
        lines = (line for block in blocks for line in io.StringIO(block.decode()))
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        rows: list[list[str]] = []
        try:
            for cells in reader:
                rows.append(cells)
                if len(rows) * max(self.width, len(cells)) >= _CELLS_PER_SLOW_BATCH:
                    yield self._frame(rows, row)
                    row, rows = row + len(rows), []
        except csv.Error:
            row += len(rows)
            message = f"Row {row}: a cell opens with a quote that is not closed at the cell's end."
            remedy = 'Close it, and write a quote within a quoted cell twice: "12"" pizza".'
            raise InvalidInputError(f"{message} {remedy}", [{"row": row, "message": message}]) from None
        if rows:
            yield self._frame(rows, row)

    def _frame(self, rows: list[list[str]], first_row: int) -> pl.DataFrame:
        columns = [
            pl.Series(str(at), [cells[at] or None if at < len(cells) else None for cells in rows], pl.String)
            for at in range(self.columns)
        ]
        return numbered(pl.DataFrame([*columns, pl.Series(LENGTH, map(len, rows))]), first_row)

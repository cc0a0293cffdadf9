"""JSON and JSON Lines, a record at a time. Records may differ in their keys, so all are seen first."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import polars as pl

from app.config.settings import MIB
from app.panels.faults import quoted
from app.panels.formats.source import ROW, Hints, Source, as_text, mixed
from app.panels.formats.text import TextFile
from app.panels.limits import Limits, size_in_words
from app.panels.table import FileReading
from app.vocabulary.errors import InvalidInputError, TooLargeError

_COMMENT = r"(?://|#).*\n|/\*.*?\*/|```\w*"
LOOKS_LIKE_JSON = re.compile(rf"""(?:\s|{_COMMENT})*+(?:\{{\s*["}}']|\[\s*[\[{{\]])""")

_RECORDS_PER_BATCH, _BLOCKS_PER_BATCH = 20_000, 4
_LONGEST_RECORD = MIB
_BETWEEN = re.compile(rf"(?:[\s,\x1e]+|{_COMMENT})*+")
_SHAPES = "Send a list of records, such as [{...}, {...}], or JSON Lines with one record on each line."

Numbered = tuple[int, Any]


def open_records(text: TextFile, folder: Path, limits: Limits) -> Source:
    slots: dict[str, str] = {}
    parts: list[Path] = []
    stream, count = _Stream(text), 0
    is_lines, records = _records(stream, limits)
    for batch in _batched(records, stream):
        count += len(batch)
        frame = _frame(batch, slots, limits)
        limits.check_table(count, len(slots))
        parts.append(folder / f"records-{len(parts)}")
        frame.write_ipc(parts[-1], compression="lz4")
    if not slots:
        raise InvalidInputError(f"The JSON is empty: it has no rows. {_SHAPES}")

    def batches(_: Hints) -> Iterator[pl.DataFrame]:
        for part in parts:
            frame = pl.read_ipc(part.read_bytes())
            absent = (slot for slot in slots.values() if slot not in frame.columns)
            yield frame.with_columns(pl.lit(None, pl.String).alias(slot) for slot in absent)

    reading = FileReading(format="jsonl" if is_lines else "json", encoding=text.encoding)
    return Source(reading, list(slots), batches, warnings=text.warnings)


def _batched(records: Iterator[Numbered], stream: "_Stream") -> Iterator[list[Numbered]]:
    """Bounded in text as well as in records, since a record may be large."""
    batch, start = [], stream.blocks_read
    for record in records:
        batch.append(record)
        if len(batch) == _RECORDS_PER_BATCH or stream.blocks_read - start > _BLOCKS_PER_BATCH:
            yield batch
            batch, start = [], stream.blocks_read
    if batch:
        yield batch


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    record = dict(pairs)
    if len(record) < len(pairs):
        seen: set[str] = set()
        for key, _ in pairs:
            if key in seen:
                raise ValueError(f"the key {quoted(key)} is a duplicate")
            seen.add(key)
    return record


class _Stream:
    """Decodes one JSON value after another, holding only a window of the text."""

    def __init__(self, text: TextFile) -> None:
        self._blocks = text.blocks(MIB)
        self._decoder = json.JSONDecoder(object_pairs_hook=_unique_keys, strict=False)
        self._window, self._at, self._counted, self._line = "", 0, 0, 1
        self.blocks_read = 0

    @property
    def line(self) -> int:
        self._line += self._window.count("\n", self._counted, self._at)
        self._counted = self._at
        return self._line

    def peek(self) -> str:
        """The first character of the next value; empty at the end."""
        while True:
            if between := _BETWEEN.match(self._window, self._at):
                self._at = between.end()
            if self._at < len(self._window) or not self._extend(1):
                return self._window[self._at : self._at + 1]

    def skip(self) -> None:
        self._at += 1

    def value(self, longest: int = _LONGEST_RECORD) -> Any:
        while True:
            try:
                value, self._at = self._decoder.raw_decode(self._window, self._at)
            except json.JSONDecodeError as error:
                held = len(self._window) - self._at
                may_go_on = error.pos > len(self._window) - 16 or error.msg.startswith("Unterminated")
                if may_go_on and held > longest:
                    raise TooLargeError(
                        f"One JSON value passes the limit of {size_in_words(longest)}. {_SHAPES}"
                    ) from None
                if not (may_go_on and self._extend(min(held, longest - held + 1))):
                    self._at = min(error.pos, len(self._window))
                    raise self.invalid(error.msg.removesuffix(" at").lower()) from None
            except ValueError as error:
                raise self.invalid(str(error).partition(";")[0]) from None
            except RecursionError:
                raise self.invalid("it is nested too deeply") from None
            else:
                return value

    def invalid(self, cause: str) -> InvalidInputError:
        message = f"The JSON is not valid at line {self.line}: {cause}."
        return InvalidInputError(f"{message} {_SHAPES}", [{"row": self.line, "message": message}])

    def _extend(self, characters: int) -> bool:
        more = []
        for block in self._blocks:
            more.append(block.decode())
            self.blocks_read += 1
            if (characters := characters - len(more[-1])) <= 0:
                break
        if more:
            self._line = self.line
            self._window, self._at, self._counted = "".join([self._window[self._at :], *more]), 0, 0
        return bool(more)


def _records(stream: _Stream, limits: Limits) -> tuple[bool, Iterator[Numbered]]:
    """Whether it is JSON Lines, and each record with its line or its number in the list."""
    if stream.peek() == "[":
        return False, _with_keys(_elements(stream))
    first = (stream.line, stream.value(limits.json_bytes))
    if not stream.peek() and (table := _table_within(first[1])) is not None:
        return False, _with_keys(table)
    return True, chain([first], _lines(stream))


def _lines(stream: _Stream) -> Iterator[Numbered]:
    while stream.peek():
        yield stream.line, stream.value()


def _elements(stream: _Stream) -> Iterator[Any]:
    stream.skip()
    while (start := stream.peek()) != "]":
        if not start:
            raise stream.invalid("the list is cut short")
        yield stream.value()
    stream.skip()
    if stream.peek():
        raise stream.invalid("more follows the end of the list")


def _with_keys(rows: Iterator[Any]) -> Iterator[Numbered]:
    """In a list of lists, the first is the header."""
    header = None
    for number, row in enumerate(rows, start=1):
        if isinstance(row, list) and number == 1:
            header = list(map(str, row))
            if len(set(header)) < len(header):
                raise InvalidInputError("The first list holds a duplicate header. Rename or remove one.")
        elif isinstance(row, list) and header and len(row) == len(header):
            yield number, dict(zip(header, row, strict=True))
        else:
            yield number, row


def _table_within(document: dict[str, Any]) -> Iterator[Any] | None:
    """The rows of `{"data": [...]}`, or of a table by columns as pandas and R write it."""
    values = list(document.values())
    if isinstance(document.get("columns"), list) and isinstance(document.get("data"), list):
        return chain([document["columns"]], document["data"])
    tables = [rows for rows in values if isinstance(rows, list) and rows and isinstance(rows[0], dict | list)]
    if len(tables) > 1:
        raise InvalidInputError(f"The JSON holds several lists of records. {_SHAPES}")
    if tables:
        return iter(tables[0])
    if values and all(isinstance(column, list) and len(column) == len(values[0]) for column in values):
        return (dict(zip(document, row, strict=True)) for row in zip(*values, strict=True))
    if values and all(isinstance(column, dict) for column in values):
        if all(key.isdigit() for key in document):
            return iter(values)
        index = dict.fromkeys(key for column in values for key in column)
        return ({name: column.get(key) for name, column in document.items()} for key in index)
    return None


def _frame(batch: list[Numbered], slots: dict[str, str], limits: Limits) -> pl.DataFrame:
    for row, record in batch:
        if not isinstance(record, dict):
            message = f"Row {row} is not a record with a value for each column."
            raise InvalidInputError(f"{message} {_SHAPES}", [{"row": row, "message": message}])
        if not record.keys() <= slots.keys():
            for key in record:
                slots.setdefault(key, str(len(slots)))
            limits.check_columns(len(slots))
    try:
        "".join(slots).encode()
        columns = [_column(slot, [record.get(key) for _, record in batch]) for key, slot in slots.items()]
    except UnicodeEncodeError:
        raise InvalidInputError("The JSON holds a \\u escape that is only half of a character.") from None
    return pl.DataFrame([pl.Series(ROW, [row for row, _ in batch], pl.UInt32), *columns])


def _column(slot: str, values: list[Any]) -> pl.Series:
    types = set(map(type, values)) - {type(None)}
    if types == {float}:
        return pl.Series(slot, values, pl.Float64)
    written = [value if value is None or isinstance(value, str) else _written(value) for value in values]
    "".join(filter(None, written)).encode()
    text = pl.Series(slot, written, pl.String)
    if float not in types:
        return text
    number = pl.Series([value if isinstance(value, float) else None for value in values], dtype=pl.Float64)
    return mixed(as_text(number).fill_null(text).alias(slot), number)


def _written(value: Any) -> str:
    return str(value) if type(value) in (int, float) else json.dumps(value, ensure_ascii=False)

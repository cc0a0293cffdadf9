"""A look at a workbook's XML before fastexcel opens it.

fastexcel takes memory for the whole rectangle that a sheet's cells span, and copies a shared text into
every cell that uses it, so a small file can ask for any amount. It also gives an error cell as blank.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from xml.etree import ElementTree

import polars as pl

from app.config.settings import MIB
from app.panels.formats.archives import WORKBOOK_PART
from app.panels.headers import HEADER_WITHIN_ROWS
from app.panels.limits import Limits
from app.vocabulary.errors import InvalidInputError, TooLargeError

MOST_CELLS = 20_000_000
MOST_TEXT_BYTES = 512 * MIB
UNCALCULATED = "#FORMULA (no saved result)"
NO_ERRORS = pl.DataFrame(schema={"row": pl.Int64, "column": pl.Int64, "text": pl.String})

_LARGEST_INDEX = 4 * MIB
_LARGEST_STYLES = 64 * MIB
_XML_BYTES_PER_CELL = 64
_PREFIX = r"(?:[\w.-]+:)?"
_TOKEN = rf"(?s)<{_PREFIX}row\b[^>]*>|<{_PREFIX}c(?:\s[^>]*)?/>|<{_PREFIX}c(?:\s[^>]*)?>.*?</{_PREFIX}c>"


@dataclass(frozen=True)
class SheetPart:
    name: str
    path: str
    visible: bool


def sheet_parts(archive: zipfile.ZipFile) -> list[SheetPart]:
    """The worksheets in order, without the chart sheets."""
    links = {
        link.get("Id"): posixpath.normpath(posixpath.join("/xl", link.get("Target", ""))).lstrip("/")
        for link in _index(archive, "xl/_rels/workbook.xml.rels")
        if link.get("Type", "").endswith("/worksheet")
    }
    parts = []
    for sheet in _index(archive, WORKBOOK_PART).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if links.get(link) in archive.namelist():
            parts.append(
                SheetPart(sheet.get("name", ""), links[link], sheet.get("state", "visible") == "visible")
            )
    return parts


def shared_text_lengths(archive: zipfile.ZipFile) -> pl.Series:
    """Also reads the styles to their end, which shows that they are no larger than stated."""
    lengths, total = [pl.Series([], dtype=pl.UInt32)], 0
    for entry in archive.infolist():
        if entry.filename.lower() == "xl/styles.xml":
            _require(entry.file_size <= _LARGEST_STYLES)
            archive.read(entry)
        elif entry.filename.lower() == "xl/sharedstrings.xml":
            _require(entry.file_size <= MOST_TEXT_BYTES)
            for block in _blocks(archive, entry.filename, b"si>"):
                texts = block.str.extract_all(rf"(?s)<{_PREFIX}si\s*/>|<{_PREFIX}si\b.*?</{_PREFIX}si>")
                lengths.append(texts.explode().drop_nulls().str.len_bytes())
                _require((total := total + len(lengths[-1])) <= MOST_CELLS)
    return pl.concat(lengths, rechunk=True)


def survey(archive: zipfile.ZipFile, part: SheetPart, shared: pl.Series, limits: Limits) -> pl.DataFrame:
    """Refuse a sheet that is too large. Gives the `row`, `column` (from 0) and `text` of its error cells."""
    errors = [NO_ERRORS]
    last_row = height = width = count = filled_rows = text_bytes = 0
    _require(archive.getinfo(part.path).file_size <= MOST_CELLS * _XML_BYTES_PER_CELL)
    for block in _blocks(archive, part.path, b"row>"):
        cells, last_row = _cells(block, last_row)
        if cells.is_empty():
            continue
        rows, columns = cells.select(pl.col("row").max(), pl.col("column").max() + 1).row(0)
        height, width, count = max(height, rows), max(width, columns), count + cells.height
        indices = cells.filter(pl.col("type") == "s")["value"].str.strip_chars().cast(pl.UInt32, strict=False)
        text_bytes += int(shared.gather(indices.filter(indices < len(shared))).cast(pl.Int64).sum())
        text_bytes += int(cells.filter(pl.col("type").is_in(["str", "inlineStr"]))["size"].sum())
        filled_rows += cells["row"].n_unique()
        limits.check_table(filled_rows - 2 * HEADER_WITHIN_ROWS, 1)
        limits.check_expanded(text_bytes)
        _require(max(height * width, count) <= MOST_CELLS and text_bytes <= MOST_TEXT_BYTES)
        text = pl.when(pl.col("type") == "e").then("value").when("uncalculated").then(pl.lit(UNCALCULATED))
        errors.append(cells.select("row", "column", text=text).drop_nulls())
    return pl.concat(errors)


def _cells(block: pl.Series, last_row: int) -> tuple[pl.DataFrame, int]:
    """The cells that hold something. A row or cell that gives no reference follows the one before."""
    xml, is_row = pl.col("xml"), pl.col("is_row")
    tokens = pl.DataFrame({"xml": block.str.extract_all(_TOKEN).explode().drop_nulls()}).with_columns(
        is_row=xml.str.contains(rf"^<{_PREFIX}row"),
        reference=xml.str.extract(r"""^[^>]*?\sr\s*=\s*["']([^"']*)""").str.to_uppercase(),
    )
    letters = pl.col("reference").str.extract(r"^([A-Z]+)")
    number = pl.col("reference").str.extract(r"(\d+)$").cast(pl.Float64).clip(0, 2**40).cast(pl.Int64)
    names = {"A", *tokens.select(letters.drop_nulls().unique()).to_series()}
    column = letters.replace_strict({name: _column_number(name) for name in names}, return_dtype=pl.Int64)
    rows_seen, seen = is_row.cum_sum().cast(pl.Int64), pl.int_range(pl.len())
    row = (pl.when(is_row).then(number) - rows_seen).forward_fill().fill_null(last_row) + rows_seen
    placed = tokens.with_columns(
        row=pl.coalesce(number, row),
        column=(pl.when(is_row).then(-1).otherwise(column) - seen).forward_fill().fill_null(0) + seen,
    )
    value = xml.str.extract(rf"<{_PREFIX}v(?:\s[^>]*)?>([^<]+)<")
    cells = placed.filter(~is_row & ~xml.str.ends_with("/>")).select(
        "row",
        "column",
        type=xml.str.extract(r"""^[^>]*?\st\s*=\s*["'](\w+)""").fill_null("n"),
        value=value,
        size=xml.str.len_bytes().cast(pl.Int64),
        formula=xml.str.contains(rf"<{_PREFIX}f\b"),
    )
    uncalculated = pl.col("formula") & pl.col("value").is_null() & (pl.col("type") == "n")
    return cells.with_columns(uncalculated=uncalculated), placed["row"][-1] if placed.height else last_row


def _column_number(letters: str) -> int:
    number = 0
    for letter in letters[:8]:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _blocks(archive: zipfile.ZipFile, path: str, closing: bytes) -> Iterator[pl.Series]:
    """An XML part in pieces that end with a closing tag, each as a series of one text."""
    end_tag, rest = re.compile(rb"(?s).*</" + _PREFIX.encode() + closing), b""
    with archive.open(path) as part:
        while block := part.read(MIB):
            rest += block
            if whole := end_tag.match(rest):
                yield pl.Series([whole[0].decode(errors="replace")])
                rest = rest[whole.end() :]
            _require(len(rest) <= 16 * MIB)
    yield pl.Series([rest.decode(errors="replace")])


def _index(archive: zipfile.ZipFile, path: str) -> ElementTree.Element:
    try:
        _require(archive.getinfo(path).file_size <= _LARGEST_INDEX)
        if b"<!DOCTYPE" not in (xml := archive.read(path)):
            return ElementTree.fromstring(xml)
    except (LookupError, ElementTree.ParseError):
        pass
    raise InvalidInputError("The workbook is damaged. Open it, save it and send it again.")


def _require(within_limits: bool) -> None:
    if not within_limits:
        raise TooLargeError(
            f"The workbook passes the limit of {MOST_CELLS:,} cells in the rectangle that a sheet spans, "
            f"or of {MOST_TEXT_BYTES // MIB} MiB of text. Clear any stray cell far from the table, "
            "or save it as CSV."
        )

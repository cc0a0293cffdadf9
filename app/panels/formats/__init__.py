"""Tell a file's format by its content, and open it as a `Source`."""

from contextlib import suppress
from pathlib import Path

from app.panels.formats.archives import ZIP_MARKS, Unpacked, first_bytes, open_zip
from app.panels.formats.delimited import open_delimited
from app.panels.formats.parquet import PARQUET_MARK, open_parquet, parquet_weight
from app.panels.formats.records import LOOKS_LIKE_JSON, open_records
from app.panels.formats.source import Source
from app.panels.formats.text import TextFile
from app.panels.formats.workbook import XLS_MARK, open_older_workbook, open_workbook
from app.panels.headers import Headers
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.vocabulary.errors import InvalidInputError, OutlayError

_OTHER_FORMATS = {
    b"%PDF-": "a PDF document",
    b"\x89PNG": "an image",
    b"\xff\xd8\xff": "an image",
    b"SQLite format 3": "an SQLite database",
    b"ARROW1": "an Arrow file",
    b"BZh9": "a bzip2 archive",
    b"\xfd7zXZ": "an xz archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"7z\xbc\xaf": "a 7z archive",
    b"Rar!": "a RAR archive",
}
_MARKUP = ("<!doctype", "<html", "<?xml", "<table")


def open_source(
    file: Unpacked, folder: Path, headers: Headers, options: ReadOptions, limits: Limits
) -> Source:
    """`folder` is for scratch files, and must outlast the source."""
    source = _open(file.path, folder, headers, options, limits)
    source.reading.compression, source.reading.member = file.compression, file.member
    return source


def weight(path: Path) -> int:
    """About how many bytes of CSV the file stands for."""
    start, size = first_bytes(path), path.stat().st_size
    with suppress(OutlayError):
        if start.startswith(ZIP_MARKS):
            with open_zip(path) as archive:
                return sum(entry.file_size for entry in archive.infolist())
        if start.startswith(PARQUET_MARK):
            return parquet_weight(path)
    return size


def _open(path: Path, folder: Path, headers: Headers, options: ReadOptions, limits: Limits) -> Source:
    start = first_bytes(path)
    if start.startswith(ZIP_MARKS):
        return open_workbook(path, headers, options.sheet, limits)
    if start.startswith(XLS_MARK):
        return open_older_workbook(path, "xls", headers, options.sheet, limits)
    if start.startswith(PARQUET_MARK):
        return open_parquet(path, limits)
    for mark, what in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise _unreadable(what)
    if start[257:262] == b"ustar" and b"\0" in start:
        raise _unreadable("a tar archive")
    text = TextFile(path, options.encoding)
    opening = text.start().lstrip()
    if not opening:
        raise InvalidInputError(
            "The file is empty. Send it as the request's body, or as the form field `file`."
        )
    if opening[:16].lower().startswith(_MARKUP):
        raise _unreadable("an HTML or XML page")
    if LOOKS_LIKE_JSON.match(opening):
        return open_records(text, folder, limits)
    return open_delimited(text, headers, options.separator, limits)


def _unreadable(what: str) -> InvalidInputError:
    return InvalidInputError(
        f"The file is {what}. Send CSV, TSV, xlsx, xls, ods, Parquet, JSON or JSON Lines, plain or in "
        "gzip or zip."
    )

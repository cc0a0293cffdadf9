"""Take a file out of gzip or zip, within the limit on its size."""

import gzip
import struct
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from io import BufferedIOBase
from pathlib import Path, PurePosixPath
from typing import IO, Literal

from app.config.settings import MIB
from app.panels.faults import listed, quoted
from app.panels.limits import Limits
from app.vocabulary.errors import InvalidInputError, TooLargeError

GZIP_MARK, ZIP_MARKS = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
WORKBOOK_PART = "xl/workbook.xml"

_OPEN_DOCUMENT = {"mimetype", "content.xml"}
_MOST_LAYERS = 2
_LARGEST_DIRECTORY = 4 * MIB
# Rows with distinct keys never shrink this much, so there is no need to wait for the size limit.
_BOMB_RATIO, _BOMB_FROM = 200, 256 * MIB
_TABLE_ENDINGS = (
    ".csv",
    ".tsv",
    ".xlsx",
    ".xls",
    ".ods",
    ".xlsm",
    ".parquet",
    ".json",
    ".jsonl",
    ".ndjson",
    ".gz",
)
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, NotImplementedError, ValueError)


@dataclass(frozen=True)
class Unpacked:
    path: Path
    compression: Literal["gzip", "zip"] | None = None
    member: str | None = None


def first_bytes(path: Path, count: int = 512) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


def unpack(path: Path, folder: Path, member: str | None, limits: Limits) -> Unpacked:
    """The file itself, or what it holds, written into `folder`. A workbook stays as it is."""
    found, packed_size = Unpacked(path), path.stat().st_size
    limits.check_expanded(packed_size)
    for layer in range(_MOST_LAYERS + 1):
        start, target = first_bytes(found.path), folder / f"layer-{layer}"
        if start.startswith(GZIP_MARK):
            with _damage_refused("gzip file"), gzip.open(found.path) as content:
                _copy(content, target, packed_size, limits)
            found = replace(found, path=target, compression=found.compression or "gzip")
        elif start.startswith(ZIP_MARKS):
            with open_zip(found.path) as archive:
                if WORKBOOK_PART in archive.namelist() or set(archive.namelist()) >= _OPEN_DOCUMENT:
                    return found
                entry = _choose(archive, member)
                check_entries([entry], packed_size, limits)
                with archive.open(entry) as zipped:
                    _copy(zipped, target, packed_size, limits)
            found = Unpacked(target, found.compression or "zip", entry.filename)
        else:
            return found
    raise InvalidInputError("The file is an archive within archives. Unpack it, and send the table.")


@contextmanager
def open_zip(path: Path) -> Iterator[zipfile.ZipFile]:
    if _directory_size(path) > _LARGEST_DIRECTORY:
        raise TooLargeError("The zip archive lists too many files. Send the table alone.")
    with _damage_refused("zip archive or workbook"), zipfile.ZipFile(path) as archive:
        yield archive


def check_entries(entries: list[zipfile.ZipInfo], packed_size: int, limits: Limits) -> None:
    """`zipfile` yields no more than an entry's stated size, so that can be trusted."""
    _check_growth(sum(entry.file_size for entry in entries), packed_size, limits)
    for entry in entries:
        if entry.flag_bits & 1:
            raise InvalidInputError("The zip archive is protected by a password. Send it without one.")
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InvalidInputError(
                "The zip archive's compression is not Deflate. Pack it again, or use gzip."
            )
        if entry.header_offset < 0:
            raise zipfile.BadZipFile


@contextmanager
def _damage_refused(what: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE:
        raise InvalidInputError(f"The {what} is damaged or cut short. Save it and send it again.") from None


def _directory_size(path: Path) -> int:
    """From the archive's closing records, before `zipfile` loads the whole directory."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2**16 - 128, 0))
        tail = file.read()
    sizes = [0]
    for mark, layout in ((b"PK\x06\x06", "<40xQ"), (b"PK\x05\x06", "<12xI")):
        if 0 <= (start := tail.rfind(mark)) <= len(tail) - struct.calcsize(layout):
            sizes += [size for size in struct.unpack_from(layout, tail, start) if size != 0xFFFFFFFF]
    return max(sizes)


def _choose(archive: zipfile.ZipFile, member: str | None) -> zipfile.ZipInfo:
    if "xl/workbook.bin" in archive.namelist():
        raise InvalidInputError("The file is an xlsb workbook. Save it as xlsx or CSV.")
    files = [
        entry
        for entry in archive.infolist()
        if not entry.filename.endswith("/")
        and not any(part.startswith((".", "__MACOSX", "~$")) for part in PurePosixPath(entry.filename).parts)
    ]
    if not files:
        raise InvalidInputError("The zip archive holds no file.")
    if member:
        chosen = [entry for entry in files if member in (entry.filename, PurePosixPath(entry.filename).name)]
    else:
        chosen = [entry for entry in files if entry.filename.lower().endswith(_TABLE_ENDINGS)] or files
    if len(chosen) != 1:
        cause = f"has no one file called {quoted(member)}" if member else "holds several files"
        raise InvalidInputError(
            f"The zip archive {cause}: {listed(entry.filename for entry in files)}. Choose one with `member`."
        )
    return chosen[0]


def _copy(content: IO[bytes] | BufferedIOBase, target: Path, packed_size: int, limits: Limits) -> None:
    with target.open("wb") as file:
        while block := content.read(MIB):
            _check_growth(file.tell() + len(block), packed_size, limits)
            file.write(block)


def _check_growth(size: int, packed_size: int, limits: Limits) -> None:
    limits.check_expanded(size)
    if size > max(_BOMB_FROM, _BOMB_RATIO * packed_size):
        raise TooLargeError(
            f"Once decompressed, the file passes the limit of {_BOMB_RATIO} times its own size. "
            "If it is a real table, send it uncompressed."
        )

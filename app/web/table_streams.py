"""Stream a stored table as CSV, Parquet or JSON Lines."""

import io
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import polars as pl
import polars.selectors as cs

Format = Literal["csv", "parquet", "jsonl"]
MEDIA_TYPES: dict[Format, str] = {
    "csv": "text/csv",
    "parquet": "application/vnd.apache.parquet",
    "jsonl": "application/x-ndjson",
}

# Apostrophes already there get one more, so that an upload can take off exactly one.
_FORMULA_START = r"^('*[=+\-@\t\r])"
_BLOCK_BYTES = 2**20


def stream(pieces: Iterable[pl.DataFrame], format_: Format) -> Iterator[bytes]:
    if format_ == "parquet":
        yield from _parquet(pieces)
        return
    for position, piece in enumerate(pieces):
        buffer = io.BytesIO()
        if format_ == "csv":
            _inert(piece).write_csv(buffer, include_header=position == 0)
        else:
            piece.write_ndjson(buffer)
        yield buffer.getvalue()


def _inert(frame: pl.DataFrame) -> pl.DataFrame:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    headers = pl.Series(frame.columns).str.replace(_FORMULA_START, "'$1")
    flat = frame.with_columns(
        pl.struct(value=pl.nth(position)).struct.json_encode().str.slice(9).str.head(-1).alias(name)
        for position, (name, dtype) in enumerate(frame.schema.items())
        if dtype.is_nested()
    )
    text = cs.string() | cs.categorical() | cs.enum()
    safe = flat.with_columns(text.cast(pl.String).str.replace(_FORMULA_START, "'$1"))
    return safe.rename(dict(zip(frame.columns, headers, strict=True)))


def _parquet(pieces: Iterable[pl.DataFrame]) -> Iterator[bytes]:
    """A Parquet file ends with its index, so it is put together on disk first."""
    with tempfile.TemporaryDirectory() as folder:
        paths = []
        for position, piece in enumerate(pieces):
            paths.append(Path(folder, f"{position}.parquet"))
            piece.write_parquet(paths[-1], compression="lz4")
        whole = Path(folder, "whole.parquet")
        pl.scan_parquet(paths).sink_parquet(whole)
        with whole.open("rb") as file:
            while block := file.read(_BLOCK_BYTES):
                yield block

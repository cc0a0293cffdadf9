"""Parquet, a slice at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from app.panels.faults import listed
from app.panels.formats.parquet_footer import decompressed_size
from app.panels.formats.source import CELLS_PER_BATCH, Hints, Source, numbered
from app.panels.limits import BYTES_PER_CELL, Limits
from app.panels.table import FileReading
from app.vocabulary.errors import InvalidInputError

PARQUET_MARK = b"PAR1"
_PANDAS_INDEX = "__index_level_"


def open_parquet(path: Path, limits: Limits) -> Source:
    with _damage_refused():
        limits.check_expanded(decompressed_size(path))
        table = pl.scan_parquet(path, glob=False)
        schema, height = table.collect_schema(), table.select(pl.len()).collect().item()
    limits.check_table(height, len(schema))
    nested = [name for name, dtype in schema.items() if dtype.is_nested()]
    kept = [
        (position, name, dtype)
        for position, (name, dtype) in enumerate(schema.items())
        if name not in nested and not name.startswith(_PANDAS_INDEX)
    ]
    cells = [_plain(pl.nth(position), dtype).alias(str(at)) for at, (position, _, dtype) in enumerate(kept)]

    def batches(_: Hints) -> Iterator[pl.DataFrame]:
        at_once, text_bytes = max(CELLS_PER_BATCH // len(schema), 1), 0
        for start in range(0, height, at_once):
            with _damage_refused():
                batch = table.slice(start, at_once).select(cells).collect()
            # One long text in a dictionary takes no room in the file, however many rows repeat it.
            text_bytes += sum(
                int(column.str.len_bytes().cast(pl.Int64).sum())
                for column in batch
                if column.dtype == pl.String
            )
            limits.check_expanded(text_bytes)
            yield numbered(batch, start + 1)

    warnings = [f"Columns of lists or records were left out: {listed(nested)}."] if nested else []
    return Source(FileReading(format="parquet"), [name for _, name, _ in kept], batches, warnings=warnings)


def parquet_weight(path: Path) -> int:
    with _damage_refused():
        size, table = decompressed_size(path), pl.scan_parquet(path, glob=False)
        cells: int = table.select(pl.len()).collect().item() * table.collect_schema().len()
    return max(size, cells * BYTES_PER_CELL)


def _plain(cells: pl.Expr, dtype: pl.DataType) -> pl.Expr:
    if dtype.is_integer() or dtype == pl.Float64:
        return cells
    if dtype.is_numeric():
        # By way of text, a single-precision 0.1 stays 0.1.
        text = cells.cast(pl.String)
        return text if isinstance(dtype, pl.Decimal) and not dtype.scale else text.cast(pl.Float64)
    if dtype == pl.Datetime:
        return cells.dt.to_string("%Y-%m-%d %H:%M:%S").str.strip_suffix(" 00:00:00")
    return cells.dt.to_string("iso") if dtype == pl.Duration else cells.cast(pl.String)


@contextmanager
def _damage_refused() -> Iterator[None]:
    try:
        yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError, ValueError):
        raise InvalidInputError(
            "The Parquet file is damaged, cut short or holds a type that is not text, a number or a date. "
            "Write it and send it again."
        ) from None

"""Gather a column's batches into one block of memory, which joining them at the end would need twice."""

import numpy as np
import polars as pl


class GrowingColumn:
    """For a numeric type. A large buffer grows in place, without being copied."""

    def __init__(self, dtype: pl.DataType) -> None:
        self._dtype = pl.Series(dtype=dtype).to_numpy().dtype
        self._bytes = bytearray()
        self._blanks = pl.Series(dtype=pl.Boolean)

    def __len__(self) -> int:
        return len(self._blanks)

    def add(self, cells: pl.Series) -> None:
        self._blanks.append(cells.is_null())
        for chunk in (cells.fill_null(0) if cells.has_nulls() else cells).get_chunks():
            self._bytes += chunk.to_numpy().astype(self._dtype, copy=False).data

    def sum(self) -> float:
        return float(np.frombuffer(self._bytes, self._dtype).sum())

    def finish(self) -> pl.Series:
        """Hands the memory over, and starts empty again."""
        cells, blanks = pl.Series(np.frombuffer(self._bytes, self._dtype)), self._blanks
        self._bytes, self._blanks = bytearray(), blanks.clear()
        return cells.set(blanks.rechunk(), None) if blanks.any() else cells

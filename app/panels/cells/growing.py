"""Gather a column's batches into one block of memory, which joining them at the end would need twice."""

import numpy as np
import polars as pl


class GrowingColumn:
    """For a numeric type. A large buffer grows in place, without being copied."""

    def __init__(self, dtype: pl.DataType, expected: int = 0) -> None:
        """Room for the `expected` rows costs nothing until it is used, and is quicker to fill."""
        self._cells = np.empty(expected, pl.Series(dtype=dtype).to_numpy().dtype)
        self._blanks = pl.Series(dtype=pl.Boolean)

    def __len__(self) -> int:
        return len(self._blanks)

    def add(self, cells: pl.Series) -> None:
        at = len(self)
        if at + len(cells) > len(self._cells):
            self._cells.resize(at + len(cells) + at // 16, refcheck=False)
        self._blanks.append(cells.is_null())
        for chunk in (cells.fill_null(0) if cells.has_nulls() else cells).get_chunks():
            self._cells[at : at + len(chunk)] = chunk.to_numpy()
            at += len(chunk)

    def sum(self) -> float:
        return float(self._cells[: len(self)].sum())

    def finish(self) -> pl.Series:
        """Hands the memory over, and starts empty again."""
        cells, blanks = pl.Series(self._cells[: len(self)]), self._blanks
        self._cells, self._blanks = np.empty(0, self._cells.dtype), blanks.clear()
        return cells.set(blanks.rechunk(), None) if blanks.any() else cells

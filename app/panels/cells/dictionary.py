"""Hold a column of text as its distinct cells and a code per row, so that each is examined once."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np
import polars as pl

from app.panels.cells.growing import GrowingColumn
from app.panels.faults import Fault, Faults
from app.vocabulary.schema import FAULTS_SHOWN

_SAMPLE = 256


@dataclass(frozen=True)
class Distinct:
    """Row `i` holds `texts[codes[i]]`; an empty cell's code is null."""

    codes: pl.Series
    texts: pl.Series

    def spread(self, values: pl.Series) -> pl.Series:
        """From a value per distinct text to a value per row."""
        return values.gather(self.codes)

    def report(
        self,
        faults: Faults,
        header: str,
        rows: pl.Series,
        wrong: pl.Series,
        message: str,
        remedy: str | None = None,
    ) -> None:
        """Add a fault for each row whose text is `wrong`."""
        if wrong.any():
            places = self.spread(wrong).arg_true()
            first = places.head(FAULTS_SHOWN)
            found = zip(rows.gather(first), self.texts.gather(self.codes.gather(first)), strict=True)
            faults.add((Fault(row, header, text, message) for row, text in found), len(places), remedy)

    def ranked(self, labels: pl.Series) -> tuple[pl.Series, pl.Series]:
        """Given a label or null per text: each row's position in the sorted labels, and those."""
        order = labels.arg_sort(nulls_last=True).head(len(labels) - labels.null_count())
        ordered = labels.gather(order)
        is_new = ordered.ne_missing(ordered.shift())
        positions = pl.Series(dtype=pl.UInt32).clear(len(labels)).scatter(order, is_new.cum_sum() - 1)
        return self.spread(positions), ordered.filter(is_new)


class Dictionary:
    def __init__(self, expected_rows: int = 0) -> None:
        self._dtype, self._count = pl.Categorical(pl.Categories.random()), 0
        # Polars forgets the categories once no series uses them.
        self._keeper = pl.Series(dtype=self._dtype)
        self._codes = GrowingColumn(pl.UInt32(), expected_rows)

    def add(self, text: pl.Series) -> None:
        first = text.head(_SAMPLE).to_list()
        if len(list(groupby(first))) > _SAMPLE // 4:
            # A balanced panel's periods come round again for each customer.
            turn = first.index(first[0], 1) if first[0] in first[1:] else 0
            if turn and first[turn:] == first[:-turn] and text[turn:].eq_missing(text[:-turn]).all():
                places = np.tile(np.arange(turn, dtype=np.uint32), len(text) // turn + 1)[: len(text)]
                self._codes.add(self._looked_up(text[:turn]).gather(pl.Series(places)))
            else:
                self._codes.add(self._looked_up(text))
        else:
            # Comparing a cell with the one above is cheaper than looking it up.
            runs = text.rle().struct
            places = np.arange(len(runs["len"]), dtype=np.uint32).repeat(runs["len"].to_numpy())
            self._codes.add(self._looked_up(runs["value"]).gather(pl.Series(places)))

    def _looked_up(self, text: pl.Series) -> pl.Series:
        codes = text.cast(self._dtype).to_physical()
        if isinstance(highest := codes.max(), int):
            self._count = max(self._count, highest + 1)
        return codes

    def finish(self) -> Distinct:
        # `Categories.to_series` would go through a Python list.
        every = pl.int_range(self._count, dtype=pl.UInt32, eager=True)
        return Distinct(self._codes.finish(), every.cat.to(self._dtype).cast(pl.String))

"""What the collectors of a column share."""

from dataclasses import dataclass, field

import polars as pl

from app.panels.faults import Fault, Faults
from app.panels.formats.source import as_text
from app.panels.kinds import ColumnType
from app.vocabulary.schema import FAULTS_SHOWN

BLANK = "is missing, and this column needs a value"


@dataclass
class Values:
    """One column, read. Text is held as positions in `labels`, which is sorted."""

    type: ColumnType
    series: pl.Series
    labels: pl.Series | None = None
    format: str | None = None
    warnings: list[str] = field(default_factory=list)


def report(
    faults: Faults,
    header: str,
    rows: pl.Series,
    cells: pl.Series,
    wrong: pl.Series,
    message: str,
    remedy: str | None = None,
) -> None:
    """Add a fault for each cell where `wrong` is true."""
    if count := int(wrong.sum()):
        first = wrong.arg_true().head(FAULTS_SHOWN)
        found = zip(rows.gather(first), as_text(cells.gather(first)), strict=True)
        faults.add((Fault(row, header, text, message) for row, text in found), count, remedy)

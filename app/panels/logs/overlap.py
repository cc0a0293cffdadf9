"""Append a log to a stored one, so that what both hold counts once."""

from collections.abc import Sequence

import polars as pl

from app.panels.coded import CodedTable
from app.panels.faults import Fault, Faults
from app.panels.formats.source import ROW
from app.vocabulary.errors import ConflictError
from app.vocabulary.schema import FAULTS_SHOWN
from app.vocabulary.wording import counted

_OLD, _NEW = pl.col("old"), pl.col("new")


def drop_repeats(
    table: CodedTable,
    days: pl.Series,
    identity: Sequence[pl.Series],
    content: Sequence[pl.Series],
    is_named: pl.Series | None,
    remedy: str,
    may_continue: bool = True,
) -> None:
    """`table` has the stored rows, then the file's.

    Rows with the same day and `identity` are compared by `content`. If either side has all of the other's,
    the fuller stands. Else the file corrects rows that `is_named`, such as by an order's number, and adds
    to a last day that it continues. Anything else is a conflict.
    """
    is_new = table.columns[ROW] > 0
    first, last = days.filter(is_new).min(), days.filter(is_new).max()
    at = (is_new | (days >= first) & (days <= last) | days.is_null()).arg_true()
    if len(at) == is_new.sum():
        return

    def hashed(columns: Sequence[pl.Series]) -> pl.Series:
        return pl.DataFrame({str(n): cells.gather(at) for n, cells in enumerate(columns)}).hash_rows()

    rows = pl.DataFrame(
        {
            "at": at,
            "is_new": is_new.gather(at),
            "group": hashed([days, *identity]),
            "item": hashed([days, *identity, *content]),
        }
    ).with_columns(is_named=pl.lit(False if is_named is None else is_named.gather(at)))
    items = rows.group_by("group", "item").agg(old=(~pl.col("is_new")).sum(), new=pl.col("is_new").sum())
    differing = (
        items.group_by("group").agg(differs=(_OLD > _NEW).any() & (_NEW > _OLD).any()).filter("differs")
    )
    rows = rows.join(items.select("item", "old"), on="item", maintain_order="left").with_columns(
        differs=pl.col("group").is_in(differing["group"].implode()),
        is_repeat=pl.col("is_new") & (pl.col("is_new").cum_sum().over("item") <= _OLD),
    )
    unsettled = rows.filter("differs", "is_new", ~pl.col("is_named"), ~pl.col("is_repeat"))["at"]
    if len(unsettled) and may_continue and first == days.filter(~is_new).max():
        table.warnings.append(
            f"{counted(len(unsettled), 'row')} of the file fall on the panel's last day, beside other "
            "rows of the same customer, and were added to them."
        )
    elif len(unsettled):
        faults, message = Faults(), "conflicts with what the panel has for that day"
        numbers = table.columns[ROW].gather(unsettled).unique().sort()
        faults.add(
            (Fault(row, None, None, message) for row in numbers.head(FAULTS_SHOWN)), len(numbers), remedy
        )
        faults.raise_any(ConflictError)
    corrected = pl.col("differs") & pl.col("is_named")
    replaced = rows.filter(corrected, ~pl.col("is_new"))["at"]
    repeats = rows.filter("is_repeat", ~corrected)["at"]
    if len(repeats):
        table.warnings.append(
            f"{counted(len(repeats), 'row')} of the file matched the panel's, and added nothing."
        )
    if len(replaced):
        table.warnings.append(f"The file corrects {counted(len(replaced), 'row')} of the panel.")
    table.keep(
        pl.repeat(True, table.height, eager=True).scatter(pl.concat([replaced, repeats]).sort(), False)
    )

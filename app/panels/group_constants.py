"""Columns that hold one value for a group of rows, such as a period's mass spend."""

import polars as pl

from app.panels.cells.column import BLANK, report
from app.panels.coded import DAY, CodedTable
from app.panels.faults import Fault, Faults, quoted
from app.panels.formats.source import ROW
from app.panels.kinds import Column
from app.vocabulary.errors import InvalidInputError, OutlayError
from app.vocabulary.schema import FAULTS_SHOWN

_SAME = 1e-9
_GROUP, _VALUE = pl.col("group"), pl.col("value")


def shared_columns(table: CodedTable) -> list[Column]:
    return [column for column in table.kind.columns if column.shared_by and column.name in table.columns]


def spread(table: CodedTable, refusal: type[OutlayError] = InvalidInputError, by_date: bool = False) -> None:
    """Give each group's value to all its rows. With `by_date`, it is the sum of the group's dates' values."""
    faults = Faults()
    for column in shared_columns(table):
        by = [name for name in column.shared_by if name in table.columns]
        summed = by_date and column.type == "number" and table.kind.period in by
        _spread(table, column, [*by, DAY] if summed else by, faults)
        if summed:
            cells = _grouped(table, column.name, by).with_columns(day=table.columns[DAY])
            daily = cells.drop_nulls().unique(["group", "day"]).sort("day")
            totals = daily.group_by("group").agg(_VALUE.sum().round_sig_figs(14))
            table.columns[column.name] = _looked_up(cells, totals)
    faults.raise_any(refusal)


def require_values(table: CodedTable) -> None:
    faults = Faults()
    for column in shared_columns(table):
        cells = table.columns[column.name]
        if not column.may_be_blank and cells.has_nulls():
            message = f"{BLANK} in some row of the same {' and '.join(column.shared_by)}"
            report(faults, table.headers[column.name], table.columns[ROW], cells, cells.is_null(), message)
    faults.raise_any()


def _grouped(table: CodedTable, name: str, by: list[str]) -> pl.DataFrame:
    groups = table.columns[by[0]].fill_null(-1) if by == [table.kind.period] else pl.Series(table.keys(by))
    return pl.DataFrame({"group": groups, "value": table.columns[name]})


def _looked_up(cells: pl.DataFrame, values: pl.DataFrame) -> pl.Series:
    return cells.select("group").join(values, on="group", how="left", maintain_order="left")["value"]


def _spread(table: CodedTable, column: Column, by: list[str], faults: Faults) -> None:
    cells = _grouped(table, column.name, by)
    groups = cells.group_by("group").agg(_VALUE.max(), low=_VALUE.min())
    high, low = (groups[name].to_physical().cast(pl.Float64) for name in ("value", "low"))
    if len(clashing := groups.filter(high - low > _SAME * high.abs())):
        rows = cells.with_row_index().filter(_GROUP.is_in(clashing["group"].implode())).drop_nulls()
        if column.type != "number" or not _is_one_among_zeros(rows):
            _report_clashes(table, column, by, rows, faults)
            return
        table.warnings.append(
            f"Column {quoted(table.headers[column.name])} has one amount among zeros for a "
            f"{' and '.join(column.shared_by)}. That amount was taken for all its rows."
        )
    if cells["value"].has_nulls() or (high != low).any():
        table.columns[column.name] = _looked_up(cells, groups.drop("low"))


def _is_one_among_zeros(rows: pl.DataFrame) -> bool:
    amounts = rows.filter(_VALUE != 0)
    return bool((amounts["value"] > 0).all()) and amounts["group"].n_unique() == amounts.height


def _report_clashes(
    table: CodedTable, column: Column, by: list[str], rows: pl.DataFrame, faults: Faults
) -> None:
    """Blames the rows that differ from what the panel already holds, or else from the commonest value."""
    rows = rows.with_columns(row=table.columns[ROW].gather(rows["index"]))
    values = rows.group_by("group", "value").agg(pl.len(), pl.col("row").min(), other=pl.col("index").min())
    ranked = values.sort(pl.col("row") > 0, -pl.col("len").cast(pl.Int64), "row")
    usual = ranked.unique("group", keep="first").select("group", "other", usual="value")
    wrong = rows.join(usual, on="group").filter(pl.col("usual") != _VALUE)
    found = []
    for index, row, other in (
        wrong.bottom_k(FAULTS_SHOWN, by="row").select("index", "row", "other").iter_rows()
    ):
        place = f"row {number}" if (number := table.columns[ROW][other]) else "the panel"
        where = table.where([name for name in by if name != DAY], index)
        message = f"differs from {quoted(table.text(column.name, other))} in {place}, for the same {where}"
        found.append(Fault(row, table.headers[column.name], table.text(column.name, index), message))
    remedy = (
        f"`{column.name}` is one value for each {' and '.join(column.shared_by)}: "
        "repeat it, or give it in one row and leave the others blank."
    )
    if DAY in table.columns and DAY not in by:
        remedy += " If it is each date's total, add `shared=date` to sum the dates."
    if not column.required:
        remedy += f" If the column is something else, say so with `column={column.name}:`."
    faults.add(found, wrong.height, remedy)

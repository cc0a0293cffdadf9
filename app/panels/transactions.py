"""Turn a transaction log into a panel: sum its rows per period, and fill in the periods without any."""

import numpy as np
import polars as pl

from app.panels.coded import DAY, CodedTable
from app.panels.faults import listed
from app.panels.formats.source import ROW
from app.panels.kinds import PanelKind
from app.panels.limits import Limits
from app.panels.options import ReadOptions
from app.vocabulary.errors import InvalidInputError

_MONEY_DECIMALS = 6
_DIGITS_OF_A_SUM = 13
_CODES = 2**32
_SPARSE = 0.25


def check_options(kind: PanelKind, options: ReadOptions) -> None:
    can_sum = kind.period and any(column.additive for column in kind.columns)
    for name, is_used in (("aggregate", options.aggregate), ("missing=zero", options.missing == "zero")):
        if is_used and not can_sum:
            raise InvalidInputError(
                f"`{name}` is for transaction logs, and a `{kind.name}` panel is not summed by period. "
                f"Send one row for each {' and '.join(kind.key)}."
            )
    if options.frequency and not kind.period:
        raise InvalidInputError(f"A `{kind.name}` panel has no periods. Leave out `frequency`.")
    if options.frequency and options.aggregate not in (None, options.frequency):
        raise InvalidInputError("`aggregate` already sets the length of a period. Leave out `frequency`.")
    if options.shared == "date" and not options.aggregate:
        raise InvalidInputError("`shared=date` sums the dates of a period, so it needs `aggregate`.")


def aggregate(table: CodedTable) -> None:
    """Additive columns are summed, other numbers averaged, and text takes its latest value. The result does
    not depend on the order of the rows."""
    height, key = table.height, table.key
    groups = pl.Series("group", table.keys(key))
    days, averaged = table.columns.pop(DAY), []
    order = groups.arg_sort()
    groups = groups.gather(order).rle_id().set_sorted()
    days = days.gather(order).to_physical().cast(pl.Int64)
    for name in table.columns:
        cells = table.columns[name].rechunk(in_place=True).gather(order).alias("x")
        column = table.kind.column(name)
        if name in table.labels and name not in key:
            latest = _per_group(groups, (days * _CODES + cells).alias("x"), pl.max("x"))
            table.columns[name] = (latest % _CODES).cast(pl.UInt32)
        elif column and column.additive:
            table.columns[name] = _per_group(groups, cells, pl.when(pl.count("x") > 0).then(_sum(cells)))
        else:
            table.columns[name] = _per_group(groups, cells, pl.min("x") if name == ROW else pl.max("x"))
            if cells.dtype.is_float():
                same = _per_group(groups, cells, pl.min("x")).eq_missing(table.columns[name])
                if not same.all():
                    means = _per_group(groups, cells, pl.mean("x")).round_sig_figs(_DIGITS_OF_A_SUM)
                    table.columns[name] = table.columns[name].zip_with(same, means)
                    averaged.append(table.headers[name])
    if table.height < height:
        table.warnings.append(
            f"{height:,} rows were summed to {table.height:,}, one per {' and '.join(key)}."
        )
    if averaged:
        table.warnings.append(f"These columns vary within a period, and were averaged: {listed(averaged)}.")


def blanks_to_zero(table: CodedTable) -> None:
    for column in table.kind.columns:
        if column.additive and column.name in table.columns:
            table.columns[column.name] = table.columns[column.name].fill_null(0.0)


def fill_with_zeros(table: CodedTable, period: str, since: int, limits: Limits, count: int = 0) -> None:
    """Add the missing rows of each series, from its first period or `since` to the panel's last.

    The panel has at least `count` periods.
    """
    series = pl.Series("group", table.keys([name for name in table.key if name != period]))
    own, periods = _grid(series, table.columns[period], range(since, count), len(table.names), limits)
    if not (added := own.null_count()):
        return
    previous, old_periods = own.forward_fill(), table.columns[period]
    for name in table.columns:
        cells, column = table.columns[name].rechunk(in_place=True), table.kind.column(name)
        if name == period:
            filled = periods
        elif name == ROW or (column and column.additive):
            filled = cells.gather(own).zip_with(own.is_not_null(), pl.Series([0]).cast(cells.dtype))
        elif column and column.shared_by:
            filled = cells.gather(own)
        elif not cells.dtype.is_float() or (column and not column.may_be_blank):
            filled = cells.gather(previous)
        elif (by_period := _constants(old_periods, cells)) is not None:
            known = periods.replace_strict(by_period["group"], by_period["x"], default=None)
            filled = cells.gather(own).zip_with(own.is_not_null(), known)
        else:
            filled = cells.gather(own if _constants(series, cells) is None else previous)
        table.columns[name] = filled
    table.warnings.append(f"{added:,} rows of zeros were added for periods without a row.")
    table.sort()


def log_warnings(table: CodedTable, periods: int) -> list[str]:
    """For daily rows that are few and far between, when nothing was said of a log."""
    series = [len(table.labels[name]) for name in table.key if name in table.labels]
    daily = table.calendar and table.calendar.length == "day"
    can_sum = any(column.additive for column in table.kind.columns)
    if daily and can_sum and series and table.height < _SPARSE * max(series) * periods:
        return [
            "Each day is taken as a period, and most have no row for a given "
            f"{table.key[0]}. If this is a transaction log, add `aggregate=month` and `missing=zero`."
        ]
    return []


def _sum(cells: pl.Series) -> pl.Expr:
    """Rounded, so that 0.1 + 0.2 is 0.3 in whatever order the rows came."""
    if (cells.round(_MONEY_DECIMALS) == cells).all():
        rounded = pl.sum("x").round(_MONEY_DECIMALS)
        return pl.when(rounded == 0).then(0.0).otherwise(rounded)  # Never minus zero.
    return (
        pl.when(pl.count("x") > 1).then(pl.sum("x").round_sig_figs(_DIGITS_OF_A_SUM)).otherwise(pl.max("x"))
    )


def _per_group(groups: pl.Series, cells: pl.Series, summary: pl.Expr) -> pl.Series:
    return pl.DataFrame([groups, cells]).group_by("group", maintain_order=True).agg(summary.alias("x"))["x"]


def _constants(groups: pl.Series, cells: pl.Series) -> pl.DataFrame | None:
    """Each group's one value, if the rows show that it has only one."""
    frame = pl.DataFrame({"group": groups, "x": cells})
    found = frame.group_by("group").agg(pl.max("x"), low=pl.min("x"), count=pl.count("x"))
    return found if (found["x"] == found["low"]).all() and (found["count"] > 1).any() else None


def _grid(
    series: pl.Series, periods: pl.Series, reach: range, width: int, limits: Limits
) -> tuple[pl.Series, pl.Series]:
    """For each row of the filled table: its position in the present one or null, and its period."""
    order = (
        pl.DataFrame([series, periods.alias("period")]).select(pl.arg_sort_by("group", "period")).to_series()
    )
    ordered, period = series.gather(order).to_numpy(), periods.gather(order).to_numpy().astype(np.int64)
    following = np.append(period[1:], 0)
    following[np.append(ordered[1:] != ordered[:-1], True)] = max(period.max() + 1, reach.stop)
    first_added = np.maximum(period + 1, reach.start)
    sizes = np.maximum(following - first_added, 0) + 1
    limits.check_table(int(sizes.sum()), width)
    starts = np.cumsum(sizes) - sizes
    filled = np.repeat((first_added - starts - 1).astype(np.int32), sizes)
    filled += np.arange(len(filled), dtype=np.int32)
    filled[starts] = period
    own = pl.Series(dtype=pl.UInt32).clear(len(filled)).scatter(pl.Series(starts), order)
    return own, pl.Series(filled)

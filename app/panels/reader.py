"""Read a user's file as a panel: the same table from any form of it, or a refusal that names the cause."""

import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import polars as pl

from app.config.settings import Settings
from app.panels import group_constants, transactions
from app.panels.accounts import LogReading
from app.panels.append import Base, append_to, merged_columns, only_adds_periods
from app.panels.cells.periods import describe
from app.panels.coded import DAY, CodedTable
from app.panels.collect import Collector
from app.panels.extremes import extreme_values, is_about_extremes
from app.panels.faults import quoted
from app.panels.filters import parse_conditions
from app.panels.formats import open_source
from app.panels.formats.archives import Unpacked, unpack
from app.panels.formats.source import Source
from app.panels.headers import Field, Headers, snake_case
from app.panels.kinds import PanelKind
from app.panels.limits import Limits
from app.panels.logs import fields as log_fields
from app.panels.logs import summed
from app.panels.logs.kinds import LOGS
from app.panels.logs.reading import check_log_options, one_row_each, read_log
from app.panels.options import ReadOptions
from app.panels.prefetch import read_ahead
from app.panels.table import Layout
from app.vocabulary.errors import ConflictError, InvalidInputError, OutlayError
from app.vocabulary.wording import counted

_ROWS_TO_TELL_ORDERS_BY = 20
_EXTREMES_REPEATED = 5


@dataclass(frozen=True)
class Reading:
    """A checked panel, ready to be stored."""

    layout: Layout
    warnings: list[str]
    rows: int
    pieces: Iterator[pl.DataFrame]
    """Typed as `Column` describes, and sorted by the kind's key."""
    dated_rows: Iterator[pl.DataFrame] | None = None
    """The log that it was summed from."""
    is_layer: bool = False
    """`pieces` are only the rows to add to the base, all of later periods."""


@dataclass(frozen=True)
class _File:
    source: Source
    kind: PanelKind
    options: ReadOptions
    limits: Limits
    base: Base | None

    @property
    def earlier(self) -> Layout | None:
        return self.base.layout if self.base else None


def read_panel(
    file: Path | Unpacked,
    kind: PanelKind,
    options: ReadOptions | None = None,
    limits: Limits | None = None,
    base: Base | None = None,
) -> Reading:
    """With `base`, the result is that panel with the file's rows added."""
    options, limits = options or ReadOptions(), limits or Limits.of(Settings())
    check_options(kind, options)
    if base and base.layout.join:
        raise ConflictError("This panel was joined. Append to its orders, contacts or media, and join again.")
    with tempfile.TemporaryDirectory(prefix="outlay-") as name:
        folder = Path(name)
        unpacked = unpack(file, folder, options.member, limits) if isinstance(file, Path) else file
        headers = Headers(kind, summed.own_mappings(kind, options))
        opened = _File(open_source(unpacked, folder, headers, options, limits), kind, options, limits, base)
        if kind in LOGS:
            return _read_log(opened, headers)
        if summed.is_order_log(kind, options):
            table, layout = _read_order_log(opened)
        else:
            table, layout = _collect(opened, headers, headers.fields(opened.source.header, opened.earlier))
        del opened
    return _finish(table, layout, options, limits, base)


def check_options(kind: PanelKind, options: ReadOptions) -> None:
    """Refuse what is wrong whatever the file holds."""
    Headers(kind, summed.own_mappings(kind, options))
    parse_conditions(options.where)
    check_log_options(kind, options)
    if kind not in LOGS:
        transactions.check_options(kind, options)


def _collect(file: _File, headers: Headers, fields: list[Field]) -> tuple[CodedTable, Layout]:
    earlier, kind = file.earlier, file.kind
    if any(column.has_channels for column in kind.columns):
        names = [field.name for field in fields if field.declared]
        names += (
            [column.name for column in earlier.columns if column.matched_by != "extra"] if earlier else []
        )
        kind = kind.with_channels(names)
    collector = Collector(file.source, fields, kind, file.options, None if kind in LOGS else earlier)
    table, columns = collector.collect(file.limits)
    if not summed.continues(file.base, file.options):
        table.warnings += headers.absences(fields)
    layout = Layout(
        columns=columns,
        file=file.source.reading,
        aggregate=file.options.aggregate,
        missing=file.options.missing,
        has_no_purchase_rows=any(skip.is_no_purchase for skip in collector.skipped)
        or bool(earlier and earlier.has_no_purchase_rows),
    )
    return table, layout


def _read_log(file: _File, headers: Headers) -> Reading:
    every = headers.fields(file.source.header)
    table, layout = _collect(file, headers, log_fields.choose(file.kind, every, file.options.column))
    layout.log = LogReading(other_ids=log_fields.other_ids(every))
    order = read_log(table, layout, file.source.header, file.options, file.limits, file.base)
    kept = [doubt for doubt in file.base.layout.doubts if doubt not in table.doubts] if file.base else []
    layout.doubts = kept + table.doubts
    amounts = [name for name in table.names if name in ("value", "cost", "spend")]
    warnings = table.warnings + extreme_values(table.frame(*amounts), file.kind)
    return Reading(layout, warnings, table.height, read_ahead(table.pieces(order)))


def _read_order_log(file: _File) -> tuple[CodedTable, Layout]:
    options, header, earlier = file.options, file.source.header, file.earlier
    mappings = summed.own_mappings(file.kind, options)
    headers = Headers(summed.lenient(file.kind, file.base), mappings)
    fields = headers.fields(header, earlier)
    roles = summed.roles_of(fields, header, options)
    if not summed.has_value(roles) and not summed.continues(file.base, options):
        try:
            Headers(file.kind, mappings).fields(header, earlier)
        except InvalidInputError as error:
            advice = "A log of contacts alone goes in `kind=contacts`, or is appended to a log of orders."
            raise InvalidInputError(f"{error} {advice}", error.faults) from None
    table, layout = _collect(file, headers, fields)
    customer, rivals = fields[0], log_fields.other_ids(fields)
    was_read_from = earlier and (column := earlier.column("customer")) and column.header
    is_unsure = snake_case(customer.header) == "id" and customer.matched_by == "synonym"
    warning = one_row_each(table, DAY) if table.height > 1 and not earlier else None
    if is_unsure and rivals and (warning or was_read_from in rivals):
        chosen = was_read_from or rivals[0]
        asked = options.model_copy(update={"column": [*options.column, f"customer:{chosen}"]})
        del table
        table, layout = _read_order_log(replace(file, options=asked))
        table.warnings.append(
            f"{quoted(customer.header)} numbers the orders, so `customer` is {quoted(chosen)}."
        )
        return table, layout
    if warning and is_unsure and table.height >= _ROWS_TO_TELL_ORDERS_BY:
        raise InvalidInputError(f"{warning} If it is the customer, add `column=customer:{customer.header}`.")
    table.warnings += [warning] if warning else []
    summed.sift(table, layout, roles, header, options, file.base)
    return table, layout


def _finish(
    table: CodedTable, layout: Layout, options: ReadOptions, limits: Limits, base: Base | None
) -> Reading:
    kind, dated_rows, unknowns = table.kind, None, summed.Unknowns({}, 0)
    clash: type[OutlayError] = InvalidInputError
    if layout.log and base and summed.continues(base, options):
        summed.add_stored(table, layout, base, limits)
        base, clash = None, ConflictError
    if layout.log and not base:
        dated_rows = summed.dated_rows(table, layout.log)
        unknowns = summed.trim(table, options)
    layout.calendar = table.calendar
    group_constants.spread(table, clash, by_date=options.shared == "date")
    order = None
    if options.aggregate:
        transactions.aggregate(table)
    elif base or options.missing == "zero" or kind.inspect:
        table.sort()
    else:
        order = table.order()  # No later step needs sorted rows, so they are sorted as they are stored.
    if options.missing == "zero":
        transactions.blanks_to_zero(table)
    if base and only_adds_periods(base, table, layout):
        return _as_layer(table, layout, options, limits, base)
    first_new = _append(table, layout, base, limits) if base else 0
    if options.missing == "zero" and kind.period:
        transactions.fill_with_zeros(table, kind.period, first_new, limits, unknowns.periods)
        group_constants.spread(table)
    unknowns.blank(table)
    limits.check_table(table.height, len(table.names))
    group_constants.require_values(table)
    _summarise(table, layout, options)
    own = kind.inspect(table.decoded()) if kind.inspect else []
    for doubt in kind.doubts(table.decoded()) if kind.doubts else ():
        table.doubt(doubt.name, doubt.message)
    layout.doubts = table.doubts
    warnings = table.warnings + own + extreme_values(table.frame(*table.names), kind)
    return Reading(layout, warnings, table.height, read_ahead(table.pieces(order)), dated_rows)


def _as_layer(table: CodedTable, layout: Layout, options: ReadOptions, limits: Limits, base: Base) -> Reading:
    layout.columns, _ = merged_columns(table.kind, base.layout, layout.columns)
    limits.check_table(rows := base.rows + table.height, len(layout.columns))
    group_constants.require_values(table)
    _summarise(table, layout, options, base.layout)
    layout.doubts = table.doubts
    extremes = [
        f"In the rows appended, {one}" for one in extreme_values(table.frame(*table.names), table.kind)
    ]
    extremes = [*filter(is_about_extremes, base.warnings), *extremes][-_EXTREMES_REPEATED:]
    pieces = table.pieces(None, [column.name for column in layout.columns])
    return Reading(layout, table.warnings + extremes, rows, read_ahead(pieces), is_layer=True)


def _append(table: CodedTable, layout: Layout, base: Base, limits: Limits) -> int:
    """Gives the first period that is the file's to fill: its own first, or the one after the panel's last."""
    layout.columns, warnings = merged_columns(table.kind, base.layout, layout.columns)
    limits.check_table(base.rows, len(layout.columns))
    if base.layout.missing == "zero" and layout.missing != "zero":
        warnings.append(
            "The panel was filled with `missing=zero` and this file was not, so it may leave gaps."
        )
    if base.layout.log and base.layout.log.summed_rows is not None:
        warnings.append(
            "The panel was summed from a log with other parameters than this file's, so from now on an "
            "append cannot continue one of its periods."
        )
        table.doubts += base.layout.doubts
    table.warnings += warnings
    period = table.kind.period
    own_first = table.frame(period).select(pl.min(period)).item() if period else 0
    append_to(base, table, [column.name for column in layout.columns])
    group_constants.spread(table, ConflictError)
    if not period:
        return 0
    earlier = table.frame(period).select(pl.col(period).filter(pl.col(period) < own_first).max()).item()
    return int(own_first if earlier is None else earlier + 1)


def _summarise(table: CodedTable, layout: Layout, options: ReadOptions, below: Layout | None = None) -> None:
    """`below` describes earlier periods, without gaps, whose rows are not in `table`."""
    if table.kind.period and table.calendar:
        periods = table.columns[table.kind.period]
        if below and below.periods:
            periods = pl.concat([pl.int_range(below.periods.count, dtype=pl.Int32, eager=True), periods])
        layout.periods, warnings = describe(periods, table.calendar)
        table.warnings += warnings
        if not (options.aggregate or options.frequency or below):
            table.warnings += transactions.log_warnings(table, layout.periods.count)
    for reading in layout.columns:
        reading.blanks, column = table.columns[reading.name].null_count(), table.kind.column(reading.name)
        if below and (earlier := below.column(reading.name)):
            reading.blanks += earlier.blanks
        if reading.blanks and column and column.type == "number" and (column.additive or column.shared_by):
            table.warnings.append(
                f"`{column.name}` is blank in {counted(reading.blanks, 'row')}, where it is unknown, not 0."
            )

"""`aggregate`: a single log of orders and contacts, read by the same rules as separate ones.

The log's dated rows are stored behind the panel. An append adds to them and sums them all again, so it can
continue a period, and complete one that was left out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import cast

import numpy as np
import polars as pl

from app.panels.accounts import LogReading
from app.panels.append import PANEL_HINT, Base, merged_columns, put_stored_first
from app.panels.cells.labels import fold_emails
from app.panels.coded import DAY, CodedTable
from app.panels.formats.source import ROW
from app.panels.headers import Field, Headers, snake_case
from app.panels.kinds import PanelKind
from app.panels.limits import Limits
from app.panels.logs import fields as log_fields
from app.panels.logs import orders
from app.panels.logs.coverage import ENOUGH_ROWS, Activity, NoWholePeriodError, Span, span_of, unknown_periods
from app.panels.logs.kinds import ORDERS
from app.panels.logs.ledger import in_words
from app.panels.logs.overlap import drop_repeats
from app.panels.logs.periods import Flags, Ints, Periods
from app.panels.logs.sieve import Sieve, account_of
from app.panels.logs.timing import follows_orders
from app.panels.options import ReadOptions
from app.panels.table import ColumnReading, Layout
from app.vocabulary.errors import ConflictError, InvalidInputError

_HELPERS = ("quantity", "unit_price", "refund", "order", "status", "payment", "cancelled", "currency")
_NUMBERS = ("quantity", "unit_price", "refund", "charged")
_OVERRIDE = "If the log is complete as it is, add `coverage=whole`."


def is_order_log(kind: PanelKind, options: ReadOptions) -> bool:
    return bool(options.aggregate and kind.column("customer") and kind.column("value"))


def continues(base: Base | None, options: ReadOptions) -> bool:
    """Whether the panel keeps the rows that this file's can be added to."""
    if base is None or not base.layout.log or base.layout.log.summed_rows is None:
        return False
    return (base.layout.aggregate, base.layout.missing) == (options.aggregate, options.missing)


def own_mappings(kind: PanelKind, options: ReadOptions) -> list[str]:
    """`column` without the columns that only tell which rows count."""
    if not is_order_log(kind, options):
        return options.column
    return [mapping for mapping in options.column if snake_case(mapping.partition(":")[0]) not in _HELPERS]


def lenient(kind: PanelKind, base: Base | None) -> PanelKind:
    """A guest has no id, an order's further lines may have no date, and the value may be a product."""
    has_unfolded_ids = base and not base.layout.log
    changes: dict[str, dict[str, object]] = {
        "customer": {"may_be_blank": True, "folds_emails": "never" if has_unfolded_ids else "clashes"},
        "period": {"may_be_blank": True},
        "value": {"required": False},
    }
    return replace(kind, columns=tuple(replace(one, **changes.get(one.name, {})) for one in kind.columns))  # type: ignore[arg-type]


def roles_of(fields: Sequence[Field], header: list[str], options: ReadOptions) -> dict[str, str]:
    """Which of the panel's columns plays each part of an order log. Without `value` or a product, none."""
    named = {field.name: field.header for field in fields if field.declared}
    asked = [mapping for mapping in options.column if snake_case(mapping.partition(":")[0]) in _HELPERS]
    core = [f"customer:{named['customer']}", f"date:{named['period']}", f"value:{named.get('value', '')}"]
    try:
        found = log_fields.choose(
            ORDERS, Headers(ORDERS, [*core, "left_out:", *asked]).fields(header), core + asked
        )
    except InvalidInputError:
        if asked:
            raise
        return {"customer": "customer", "date": DAY} | ({"value": "value"} if "value" in named else {})
    by_position = {field.position: field for field in fields}
    return {field.name: by_position[field.position].name for field in found} | {"date": DAY}


def has_value(roles: dict[str, str]) -> bool:
    return "value" in roles or {"quantity", "unit_price"} <= roles.keys()


def sift(
    table: CodedTable,
    layout: Layout,
    roles: dict[str, str],
    header: list[str],
    options: ReadOptions,
    base: Base | None,
) -> None:
    """Take out what is no sale. A row that also has effort stays for that."""
    log, earlier = LogReading(), (base and base.layout.log) or LogReading()
    table.headers[DAY] = table.headers["period"]
    texts = [role for role in _NUMBERS if roles.get(role) in table.labels]
    if "value" not in roles and texts:
        raise InvalidInputError(
            f"Column {table.headers[roles[texts[0]]]!r} must hold only numbers, to give the value. "
            "Upload the file with `kind=orders` to see which rows do not."
        )
    sieve = Sieve(table, {role: name for role, name in roles.items() if role not in texts})
    if "refund" in sieve:
        table.headers["#refund"] = sieve.header("refund")
        sieve.roles["refund"], table.columns["#refund"] = "#refund", sieve["refund"]
    rejected = ~sieve.counts
    log.currency, totals = orders.sift(sieve, options, header, earlier.totals)
    log.totals = totals or earlier.totals
    if log.currency and earlier.currency and log.currency != earlier.currency:
        raise ConflictError(
            f"The panel is in {earlier.currency} and this file in {log.currency}. Add `rates`."
        )
    log.currency = log.currency or earlier.currency
    sieve.require_dates()
    amounts = {role: sieve[role] for role in ("value", "refund") if role in sieve}
    log.account = account_of(amounts | {"left_out": sieve.left_out()[0]}, "value", table.height)
    sieve.require_rows(log.account)
    if log.account.left_out:
        table.warnings.append(
            f"Left out of `value`: {in_words(log.account.left_out)}.{sieve.statuses_in_words}"
        )
    if "refund" in sieve:
        sieve["value"] = (sieve["value"] - table.columns.pop("#refund").fill_null(0)).round(6)
    counts = sieve.counts | (amounts["value"] == 0).fill_null(False)
    if sieve.reasons.any():
        sieve["value"] = sieve["value"].set(~counts, None)
        for name in _efforts(table):
            counts |= (table.columns[name] > 0).fill_null(False)
        table.keep(
            counts & ~rejected & table.columns["customer"].is_not_null() & table.columns[DAY].is_not_null()
        )
    if not layout.column("value"):
        layout.columns.insert(
            2, ColumnReading(name="value", header=table.headers["value"] or "value", type="number")
        )
    names = [column.name for column in layout.columns]
    table.columns = {name: table.columns[name] for name in (*names, *table.columns)}
    layout.log = log


def _efforts(table: CodedTable) -> list[str]:
    return [
        one.name
        for one in table.kind.columns
        if one.additive and one.name != "value" and one.name in table.columns
    ]


def add_stored(table: CodedTable, layout: Layout, base: Base, limits: Limits) -> None:
    """A file of contacts alone, or of orders alone, may be added to a log of the other."""
    sums = [one for one in base.layout.columns if (known := table.kind.column(one.name)) and known.additive]
    lacking = [one for one in sums if not layout.column(one.name)]
    layout.columns, warnings = merged_columns(table.kind, base.layout, layout.columns + lacking)
    table.warnings += warnings
    names = [column.name for column in layout.columns if column.name != "period"]
    limits.check_table(table.height + cast(int, base.layout.log and base.layout.log.summed_rows), len(names))
    table.drop("period")
    put_stored_first(replace(base, pieces=base.dated_rows), table, [*names, DAY])
    table.relabel("customer", fold_emails(table.labels["customer"], "clashes"))
    values, efforts = table.columns["value"], [table.columns[name].fill_null(0.0) for name in _efforts(table)]
    identity = [table.columns["customer"], values.fill_null(0.0).sign()]
    drop_repeats(table, table.columns[DAY], identity, [values.fill_null(0.0), *efforts], None, PANEL_HINT)
    table.columns["period"] = pl.zeros(table.height, pl.Int32, eager=True)
    order = [*(column.name for column in layout.columns), ROW, DAY]
    table.columns = {name: table.columns[name] for name in order}


def dated_rows(table: CodedTable, log: LogReading) -> Iterator[pl.DataFrame]:
    """The rows as they are now, to be stored. Later steps replace the table's columns, and change none."""
    days = table.columns[DAY]
    log.summed_rows, log.first, log.last = table.height, cast(date, days.min()), cast(date, days.max())
    names = [name for name in table.names if name != "period"]
    kept = CodedTable(
        table.kind, {name: table.columns[name] for name in (*names, DAY, ROW)}, dict(table.labels), {}
    )
    return kept.pieces(None, [*names, DAY])


@dataclass(frozen=True)
class Unknowns:
    by_column: dict[str, Flags]
    """By period of the panel."""
    periods: int

    def blank(self, table: CodedTable) -> None:
        for name, flags in self.by_column.items():
            if flags.any():
                table.columns[name] = table.columns[name].set(
                    pl.Series(flags).gather(table.columns["period"]), None
                )


def trim(table: CodedTable, options: ReadOptions) -> Unknowns:
    """Keep the periods that the orders cover, and number them. Gives what is unknown within them."""
    periods, days = Periods(options.aggregate or "day"), table.columns[DAY].to_physical().to_numpy()
    contacted = {name: (table.columns[name] > 0).fill_null(False).to_numpy() for name in _efforts(table)}
    values = table.columns["value"]
    is_contact = np.logical_or.reduce([*contacted.values(), np.zeros(len(days), bool)])
    is_sale = values.is_not_null().to_numpy() & ((values != 0).fill_null(False).to_numpy() | ~is_contact)
    numbers = periods.of(days)
    span = Span(periods, int(numbers.min()), int(numbers.max()), np.zeros(0, bool))
    unknown: dict[str, Flags] = {}
    if options.coverage == "infer" and is_sale.sum() >= ENOUGH_ROWS // 4:
        span, is_kept, unknown = _covered(table, days, is_sale, span)
        is_kept &= (numbers >= span.first) & (numbers <= span.last)
        if not is_kept.all():
            outside = values.filter(pl.Series(~is_kept))
            span.notes.append(
                f"{len(outside):,} of the log's rows, with a value of {outside.sum():,.2f}, lie outside the "
                "panel's periods."
            )
        if span.doubts:
            table.doubt("coverage", " ".join([*span.doubts, _OVERRIDE]))
        table.warnings += span.notes
    else:
        is_kept = np.ones(len(days), bool)
    _doubt_timing(table, days, (values > 0).fill_null(False).to_numpy(), contacted, periods)
    first = int(numbers[is_kept].min())
    table.columns["period"], table.calendar = pl.Series(numbers - first), periods.calendar(first)
    table.keep(pl.Series(is_kept))
    return Unknowns(
        {name: flags[first - span.first :] for name, flags in unknown.items()}, span.last - first + 1
    )


def _covered(
    table: CodedTable, days: Ints, is_sale: Flags, whole: Span
) -> tuple[Span, Flags, dict[str, Flags]]:
    sales = Activity.of(days[is_sale])
    sales.drop_strays()
    try:
        span = span_of(sales, whole.periods, is_whole=False)
    except NoWholePeriodError:
        whole.doubts.append(f"The log covers no whole {whole.periods.frequency}, so its periods look low.")
        return whole, np.ones(len(days), bool), {}
    is_kept, unknown = ~(is_sale & np.isin(days, sales.strays)), {"value": span.gaps}
    if not sales.is_judged and not len(sales.strays):
        return replace(whole, notes=span.notes), is_kept, {}
    for name in _efforts(table):
        is_known = table.columns[name].is_not_null().to_numpy()
        if is_known.any() and sales.is_judged:
            unknown[name], doubts = unknown_periods(
                Activity.of(days[is_known]), span, f"contacts in `{name}`"
            )
            span.doubts += doubts
    return span, is_kept, unknown


def _doubt_timing(
    table: CodedTable, days: Ints, is_order: Flags, contacted: dict[str, Flags], periods: Periods
) -> None:
    who = table.columns["customer"].to_numpy().astype(np.int32)
    for name, rows in contacted.items():
        # A row that has both is a panel's, or an order with its discount: its date orders nothing.
        apart = rows & ~is_order
        if found := follows_orders((who, days, is_order), (who, days, apart), periods):
            table.doubt(
                "contacts_follow_orders",
                f"The contacts in `{name}` seem to follow orders: {found.evidence}. They would be "
                "credited with those orders. Leave such mails out with `where`, or fit with "
                "`same_period=false`.",
            )
            return

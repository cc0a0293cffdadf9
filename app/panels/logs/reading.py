"""A file of orders, contacts or media spend as a stored log. Every row stays, marked if it does not count."""

from collections.abc import Sequence
from datetime import date
from typing import cast

import numpy as np
import polars as pl

from app.panels.accounts import MOST_CHANNELS, LogReading
from app.panels.append import PANEL_HINT, Base, put_stored_first
from app.panels.coded import CodedTable
from app.panels.faults import listed, quoted
from app.panels.filters import parse_conditions
from app.panels.headers import snake_case
from app.panels.kinds import ColumnType, PanelKind
from app.panels.limits import Limits
from app.panels.logs import contacts, currencies, media, orders
from app.panels.logs.kinds import CONTACTS, LOGS, MEDIA, ORDERS
from app.panels.logs.ledger import REASONS, in_words
from app.panels.logs.overlap import drop_repeats
from app.panels.logs.sieve import Sieve, account_of
from app.panels.options import ReadOptions
from app.panels.table import ColumnReading, Layout
from app.vocabulary.errors import ConflictError, InvalidInputError
from app.vocabulary.wording import counted

AMOUNTS = {ORDERS.name: "value", CONTACTS.name: "cost", MEDIA.name: "spend"}

_STORED: dict[str, ColumnType] = {
    "customer": "id",
    "date": "date",
    "end": "date",
    "channel": "text",
    "value": "number",
    "cost": "number",
    "spend": "number",
    "refund": "number",
    "order": "text",
    "left_out": "text",
}
_LONGEST_CHANNEL = 60
_KEY_BITS = 64


def channel_name(text: str) -> str:
    return snake_case(text)[:_LONGEST_CHANNEL].rstrip("_")


def check_log_options(kind: PanelKind, options: ReadOptions) -> None:
    currencies.parse_rates(options.rates)
    is_summed = bool(options.aggregate) and kind not in LOGS
    for name, is_used, is_known, where in (
        (
            "aggregate",
            options.aggregate,
            kind not in LOGS,
            "a single log: these are summed when they are joined",
        ),
        (
            "missing=zero",
            options.missing == "zero",
            kind not in (ORDERS, CONTACTS),
            "media: a join fills in zeros",
        ),
        ("frequency", options.frequency, kind not in (ORDERS, CONTACTS), "media, or rows that are periods"),
        ("shared", options.shared == "date", kind not in LOGS, "`aggregate`"),
        ("rates", options.rates, kind in LOGS or is_summed, "orders, contacts, media or `aggregate`"),
        ("totals", options.totals, kind is ORDERS or is_summed, "orders or `aggregate`"),
        ("channel", options.channel, kind in (CONTACTS, MEDIA), "contacts or media"),
        ("coverage", options.coverage == "whole", is_summed, "`aggregate`, or the join"),
    ):
        if is_used and not is_known:
            raise InvalidInputError(f"Leave out `{name}` for this `{kind.name}` file. It is for {where}.")


def read_log(
    table: CodedTable,
    layout: Layout,
    header: list[str],
    options: ReadOptions,
    limits: Limits,
    base: Base | None,
) -> pl.Series:
    """Completes `table` and `layout`, and gives the order of the rows: by customer, then by date."""
    log, earlier = layout.log or LogReading(), (base and base.layout.log) or LogReading()
    amount = AMOUNTS[table.kind.name]
    sieve = _sifted(table, log, earlier, header, options, limits)
    sieve.require_dates()
    table.drop(*(name for name in table.names if name not in _STORED or name == "left_out"))
    table.columns["left_out"], table.labels["left_out"] = sieve.left_out()
    log.account = account_of(table.columns, amount, table.height)
    if base is None:
        sieve.require_rows(log.account)
    if log.account.left_out:
        table.warnings.append(f"Left out: {in_words(log.account.left_out)}.{sieve.statuses_in_words}")
    log.sources = _merged([*earlier.sources, _channels(sieve)]) if table.kind is not ORDERS else []
    del sieve
    if base:
        _append(table, log, base, limits)
    log.first, log.last = (
        cast(date, day) for day in (table.columns["date"].min(), table.columns["date"].max())
    )
    table.columns = {
        name: table.columns[name] for name in (*_STORED, *table.columns) if name in table.columns
    }
    layout.columns = [_reading(table, layout, name) for name in table.names]
    layout.log = log
    return _by_customer_and_date(table)


def _sifted(
    table: CodedTable,
    log: LogReading,
    earlier: LogReading,
    header: list[str],
    options: ReadOptions,
    limits: Limits,
) -> Sieve:
    if table.kind is MEDIA and "spend" not in table.columns:
        media.stack_channels(table, limits)
    sieve = Sieve(table, {name: name for name in table.names})
    if table.kind is ORDERS:
        log.currency, log.totals = orders.sift(sieve, options, header, earlier.totals)
        log.totals = log.totals or earlier.totals
        blank = sieve["value"].is_null()
        if "order" in sieve and blank.any():
            # The further lines of an order whose first has the total.
            blank &= sieve["order"].is_in(sieve["order"].filter(~blank).implode()).fill_null(False)
            sieve.keep(~blank)
        sieve.leave_out(sieve["value"].is_null(), "no_amount")
        if sieve.counts.sum() > 1 and (warning := one_row_each(table, "date")):
            table.warnings.append(warning)
        return sieve
    if table.kind is CONTACTS:
        tested = {snake_case(condition.header) for condition in parse_conditions(options.where)}
        contacts.sift(sieve, {text.strip() for text in header if snake_case(text) in tested})
    _name_channels(sieve, options.channel)
    if table.kind is MEDIA:
        media.drop_summary(sieve)
        log.spans = earlier.spans | media.set_spans(sieve, options.frequency, earlier.spans)
        if options.missing == "zero":
            sieve["spend"] = sieve["spend"].fill_null(0.0)
        elif blanks := (sieve["spend"].is_null() & sieve.counts).sum():
            table.warnings.append(
                f"Spend is blank in {counted(blanks, 'place')}, where it is unknown. If nothing was spent "
                "there, add `missing=zero`."
            )
    log.currency = currencies.convert(sieve, [AMOUNTS[table.kind.name]], options.rates)
    return sieve


def one_row_each(table: CodedTable, day: str) -> str | None:
    """A warning if the customers look like orders."""
    days, customers = table.columns[day].to_physical(), table.columns["customer"]
    known = customers.is_not_null() & days.is_not_null()
    codes, seen = customers.filter(known).to_numpy(), days.filter(known).to_numpy()
    latest = np.zeros(len(table.labels["customer"]), seen.dtype)
    latest[codes] = seen
    if (latest[codes] != seen).any():
        return None
    return (
        f"No customer has rows on two days. If {quoted(table.headers['customer'])} numbers the orders, "
        "name the customer's header with `column=customer:HEADER`."
    )


def _name_channels(sieve: Sieve, default: str | None) -> None:
    table, fallback = sieve.table, channel_name(default or "") or None
    if default and not fallback:
        raise InvalidInputError("`channel` needs a letter or a digit.")
    labels = sieve.labels("channel")
    if labels is None and fallback:
        sieve["channel"], labels = pl.Series(dtype=pl.UInt32).clear(table.height), pl.Series(dtype=pl.String)
    if labels is None:
        return
    counting = set(sieve["channel"].filter(sieve.counts).unique().drop_nulls())
    names = {at: channel_name(labels[at]) or fallback for at in sorted(counting)[: 100 * MOST_CHANNELS]}
    if len(distinct := set(names.values())) > MOST_CHANNELS:
        raise InvalidInputError(
            f"Column {quoted(sieve.header('channel'))} has over {MOST_CHANNELS} channels, which is the "
            f"limit: {listed(sorted(filter(None, distinct)))}. Group them, or take all as one with "
            "`column=channel:`."
        )
    sieve["channel"] = sieve["channel"].fill_null(len(labels))
    named = pl.Series(dtype=pl.String).clear(len(labels)).append(pl.Series([fallback], dtype=pl.String))
    table.relabel("channel", named.scatter(list(names), list(names.values())) if names else named)


def _channels(sieve: Sieve) -> list[str]:
    """The empty name stands for rows without one."""
    if (labels := sieve.labels("channel")) is None:
        return [""]
    return sorted(labels.gather(sieve["channel"].filter(sieve.counts).unique()).fill_null(""))


def _merged(groups: Sequence[Sequence[str]]) -> list[list[str]]:
    merged: list[set[str]] = []
    for group in map(set, filter(None, groups)):
        touching = [other for other in merged if other & group]
        merged = [other for other in merged if other not in touching] + [group.union(*touching)]
    if sum(map(len, merged)) > MOST_CHANNELS:
        raise ConflictError(f"With this file the panel would have over {MOST_CHANNELS} channels, the limit.")
    return sorted(map(sorted, merged))


def _append(table: CodedTable, log: LogReading, base: Base, limits: Limits) -> None:
    earlier = base.layout.log or LogReading()
    if log.currency and earlier.currency and log.currency != earlier.currency:
        raise ConflictError(
            f"The panel is in {earlier.currency} and this file in {log.currency}. "
            f"Give the worth of one {log.currency} with `rates={log.currency}:RATE`."
        )
    log.currency = log.currency or earlier.currency
    names = [name for name in _STORED if name in table.columns or base.layout.column(name)]
    limits.check_table(base.rows, len(names))
    if "order" in names and "order" not in table.columns:
        table.columns["order"] = pl.Series(dtype=pl.String).clear(table.height)
    put_stored_first(base, table, names, references=("order",))
    columns, amount = table.columns, AMOUNTS[table.kind.name]
    identity = [columns[name] for name in ("customer", "channel") if name in columns]
    content = [columns[name] for name in (amount, "end", "left_out") if name in columns]
    content += [columns["refund"].fill_null(0.0)] if "refund" in columns else []
    is_named, remedy = None, PANEL_HINT
    if table.kind is MEDIA:
        is_named = columns["channel"].is_not_null() if "channel" in columns else None
        remedy = f"If the file is another channel's, name that with `channel`. {PANEL_HINT}"
    elif table.kind is ORDERS:
        identity.append(columns["value"] < 0)
        # Numbers that only one side has cannot tell whether its orders are the other's.
        if "order" in columns and base.layout.column("order") and columns["order"].slice(base.rows).count():
            identity.append(columns["order"])
            is_named = columns["order"].is_not_null()
    drop_repeats(table, columns["date"], identity, content, is_named, remedy, table.kind is not MEDIA)
    limits.check_table(table.height, len(names))
    positions = pl.Series(
        [list(REASONS).index(reason) for reason in table.labels["left_out"]], dtype=pl.UInt32
    )
    table.columns["left_out"] = positions.gather(table.columns["left_out"])
    table.labels["left_out"] = pl.Series(list(REASONS))
    log.account = account_of(table.columns, amount, table.height)


def _reading(table: CodedTable, layout: Layout, name: str) -> ColumnReading:
    found = layout.column(name) or ColumnReading(
        name=name, header=table.headers.get(name, name), type=_STORED[name]
    )
    return found.model_copy(update={"blanks": table.columns[name].null_count()})


def _by_customer_and_date(table: CodedTable) -> pl.Series:
    """Sorting numbers that end in the row's position is several times faster than sorting positions."""
    days = table.columns["date"].to_physical()
    days = days - cast(int, days.min() or 0)
    keys = days.fill_null(0).to_numpy().astype(np.uint64)
    if "customer" in table.columns:
        customers = table.columns["customer"].fill_null(len(table.labels["customer"]))
        keys += customers.to_numpy() * (keys.max() + np.uint64(1))
    bits = table.height.bit_length()
    if int(keys.max()).bit_length() + bits > _KEY_BITS:
        return pl.Series(np.argsort(keys, kind="stable").astype(np.uint32))
    keys <<= np.uint64(bits)
    keys += np.arange(table.height, dtype=np.uint32)
    keys.sort()
    keys &= np.uint64(2**bits - 1)
    return pl.Series(keys.astype(np.uint32))

"""Contacts as each customer's effort, by channel."""

import numpy as np
import polars as pl

from app.panels.accounts import JoinRequest
from app.panels.faults import listed, quoted
from app.panels.join.entries import DayCounts, Entries, Table, positions
from app.panels.join.sales import Sales, period_of, stretches
from app.panels.join.spend import Channels
from app.panels.logs.ledger import Ledger
from app.panels.logs.periods import Flags
from app.panels.logs.reading import channel_name
from app.panels.logs.timing import follows_orders
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError

_MOST_UNMATCHED = 0.5


def read_contacts(
    table: Table, orders: Table, sales: Sales, request: JoinRequest
) -> tuple[Entries, Channels]:
    """In the entries that still count, `day` is within the period that they belong to."""
    span = sales.span
    channels = Channels.of("effort", table, span)
    contacts, days = _load(table, sales.ids, channels, _costs(channels, request.costs))
    _require_matches(contacts, channels, orders.layout, table.layout)
    ranges: dict[int, tuple[int, int]] = {}
    for group in channels.groups:
        if activity := days.activity(group):
            if request.coverage == "infer":
                channels.judge(group, activity, span, "contacts")
            if len(activity.strays):
                contacts.leave_out(
                    np.isin(contacts.day, activity.strays) & np.isin(contacts.channel, group), "stray_date"
                )
            ranges |= dict.fromkeys(group, (activity.first, activity.last))
        else:
            channels.unknown[group] = True
    edges = span.edges
    contacts.leave_out((contacts.day < edges[0]) | (contacts.day >= edges[-1]), "outside_periods")
    contacts.leave_out(contacts.customer < 0, "never_ordered")
    contacts.leave_out(contacts.day < sales.first_days[contacts.customer], "before_first_order")
    periods = period_of(contacts.day, span)
    if channels.unknown.any():
        contacts.leave_out(channels.unknown[contacts.channel, periods], "part_period")
    for channel in range(len(channels.names)):
        rows = contacts.counts & (contacts.channel == channel)
        channels.note_pause(channel, np.bincount(periods[rows], minlength=span.count) > 0, span)
        if _follows_orders(contacts, rows, channel, channels, sales, request):
            contacts.leave_out(rows & (periods == span.count - 1), "moved_past_end")
            contacts.day[rows] = edges[periods[rows] + 1]
            channels.unknown[channel] = np.append(True, channels.unknown[channel, :-1])
        first, last = ranges.get(channel, (edges[0], edges[0]))
        channels.coverage += stretches(channels.column(channel), span, channels.unknown[channel], first, last)
    return contacts, channels


def _costs(channels: Channels, given: dict[str, float]) -> list[float | None]:
    labels = [channels.label(channel) for channel in range(len(channels.names))]
    if channels.names == [""] and len(given) == 1:
        return list(given.values())
    costs = {channel_name(name): cost for name, cost in given.items()}
    costs = {name if name in labels else name.removeprefix("effort_"): cost for name, cost in costs.items()}
    if len(costs) < len(given):
        raise InvalidInputError("`costs` names a channel twice. Give each one cost.")
    if unknown := [name for name in costs if name not in labels]:
        message = f"The contacts have no channel {quoted(unknown[0])}. They have {listed(labels)}."
        raise InvalidInputError(f"`costs`: {message}", [{"field": "costs", "message": message}])
    return [costs.get(label) for label in labels]


def _load(
    table: Table, ids: pl.Series, channels: Channels, costs: list[float | None]
) -> tuple[Entries, DayCounts]:
    contacts, days = Entries(table.rows, Ledger()), DayCounts()
    prices, lacking, priced = pl.Series(costs, dtype=pl.Float64), set[int](), set[int]()
    for piece in table.pieces():
        blank = pl.lit(None)
        piece = piece.with_columns(
            blank.cast(dtype).alias(name)
            for name, dtype in (("channel", pl.String), ("cost", pl.Float64))
            if name not in piece.columns
        )
        piece = piece.with_columns(
            channel=pl.col("channel").fill_null("").cast(pl.Enum(channels.names), strict=False).to_physical(),
            is_contact=pl.col("left_out").is_null() | (pl.col("left_out") == "no_customer"),
        )
        days.add(piece.select("channel", "date").filter(piece["is_contact"]))
        if (needs := piece["cost"].is_null() & piece["is_contact"]).any():
            priced |= set(piece["channel"].filter(needs).unique())
            piece = piece.with_columns(cost=prices.gather(piece["channel"]).zip_with(needs, piece["cost"]))
        rows = contacts.ledger.enter(piece, "cost")
        lacking |= set(rows["channel"].filter(rows["cost"].is_null()).unique())
        contacts.add(positions(rows["customer"], ids), rows, "cost")
    contacts.finish()
    if lacking:
        labels = [channels.label(channel) for channel in sorted(lacking)]
        message = (
            f"Contacts of {listed(labels)} have no cost. Give the cost of one contact in `costs`, as in "
            f'{{"{labels[0]}": 0.05}}. For email, count the tool\'s fee and any discount that it carries.'
        )
        raise InvalidInputError(message, [{"field": "costs", "message": message, "channels": labels}])
    for channel, cost in enumerate(costs):
        if cost is not None and channel not in priced:
            channels.notes.append(
                f"Every contact of `{channels.label(channel)}` has its own cost, so `costs` is not used."
            )
        elif cost == 0:
            channels.notes.append(
                f"At a cost of 0, contacts of `{channels.label(channel)}` leave no trace in the panel."
            )
    return contacts, days


def _require_matches(contacts: Entries, channels: Channels, orders: Layout, own: Layout) -> None:
    unmatched = np.count_nonzero(contacts.customer < 0) / max(len(contacts.customer), 1)
    if unmatched <= _MOST_UNMATCHED:
        return
    ours, theirs = (
        next(one.header for one in layout.columns if one.name == "customer") for layout in (own, orders)
    )
    cause = f"The orders name customers by {quoted(theirs)}, and the contacts by {quoted(ours)}."
    faults = []
    for role, layout, wanted, taken in (("orders", orders, ours, theirs), ("contacts", own, theirs, ours)):
        others = layout.log.other_ids if layout.log else []
        alike = [other for other in others if _is_email(other) == _is_email(wanted) != _is_email(taken)]
        for header in alike[:1]:
            cause += f" Upload the {role} again with `column=customer:{header}`."
            faults.append({"table": role, "column": f"customer:{header}", "message": cause})
        if faults:
            break
    if unmatched == 1:
        remedy = "" if faults else " Both need the same ids, written alike: 007 is not 7."
        raise InvalidInputError(f"No contact is of a customer in the orders. {cause}{remedy}", faults)
    channels.doubt(
        "unmatched_contacts",
        f"{unmatched:.0%} of the contacts are of people with no order, and are left out. That is right for "
        f"prospects, and wrong if the two tables' ids differ. {cause}",
    )


def _is_email(header: str) -> bool:
    return "mail" in header.lower()


def _follows_orders(
    contacts: Entries, rows: Flags, channel: int, channels: Channels, sales: Sales, request: JoinRequest
) -> bool:
    """Whether the channel is to be counted in the next period. All of it is, since moving only the contacts
    that came after an order would make the rest look as if they had put customers off."""
    orders, periods = sales.orders, sales.span.periods
    found = follows_orders(
        (orders.customer, orders.day, orders.amount > 0), (contacts.customer, contacts.day, rows), periods
    )
    if not found:
        return False
    is_moved = found.is_clear and request.after_orders == "next_period" and sales.span.count > 1
    outcome = (
        f"So that they are not credited with those orders, they are counted in the next {periods.frequency}, "
        "which misses any quicker effect."
        if is_moved
        else "They may be credited with those orders: fitting with `same_period=false` prevents that."
    )
    channels.doubt(
        "contacts_follow_orders",
        f"The contacts in `{channels.column(channel)}` seem to follow orders: {found.evidence}. {outcome} "
        "It is best to leave thank-you mails and receipts out, with `where`.",
    )
    return is_moved

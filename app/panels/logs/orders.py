"""Which rows of an order log are sales, and how much each is worth."""

import numpy as np
import polars as pl

from app.panels.cells.labels import NO
from app.panels.faults import listed, quoted
from app.panels.headers import snake_case
from app.panels.logs import currencies
from app.panels.logs.sieve import Sieve
from app.panels.options import ReadOptions, Totals
from app.vocabulary.wording import counted

_CANCELLED = r"^(?:wc-)?(?:cancell?ed|cancell?ation|void(?:ed)?|trash|(?:checkout-|auto-)?draft|abandoned)\b"
_FAILED = (
    r"^(?:wc-pending$|(?:wc-|payment[ _])?(?:failed|failure|declined|denied|rejected|expired|blocked|"
    r"unpaid)\b|incomplete|uncaptured|requires[ _]|pending[ _]payment|awaiting[ _]payment|not[ _]paid)"
)
_REFUNDED = r"^(?:wc-|fully[ _])?(?:refunded|returned|charged[ _]?back|reversed)$"
_REFUND_ROW = r"^(?:refund|return|credit[ _]note|chargeback)$"
_UNSETTLED = r"^(?:wc-)?(?:pending|on[ _-]hold|disputed|partially[ _]refunded)$"
_STATUSES = ("status", "payment")
_NEARLY_ALL, _MANY = 0.95, 0.5
_ENOUGH_CUSTOMERS = 5


def sift(
    sieve: Sieve, options: ReadOptions, header: list[str], earlier: Totals | None
) -> tuple[str | None, Totals | None]:
    """Gives the currency, and what the amounts are totals of, where the log tells."""
    names = {snake_case(text) for text in header}
    is_product = "value" not in sieve
    _amounts(sieve)
    has_lines = _complete_lines(sieve)
    _statuses(sieve)
    remedy = " Or use `column=value:Converted Amount`." if "converted_amount" in names else ""
    currency = currencies.convert(sieve, ("value", "refund"), options.rates, remedy)
    totals = None
    if has_lines:
        # A file with `left_out` is a stored log's own rows, in which repeats are marked already.
        is_lines = is_product or "left_out" in names or "line" in snake_case(sieve.header("value"))
        totals = _repeats(sieve, "line" if is_lines else options.totals or earlier)
    # WooCommerce gives every guest the id 0.
    sieve.leave_out_guests(
        zero_is_guest=not names.isdisjoint({"billing_email", "customer_user", "email_billing"})
    )
    return currency, totals


def _amounts(sieve: Sieve) -> None:
    if "value" not in sieve:
        prices = (
            sieve["unit_price"]
            if "unit_price" in sieve
            else pl.Series(dtype=pl.Float64).clear(len(sieve.reasons))
        )
        sieve["value"] = (prices * sieve["quantity"]).round(6) if "quantity" in sieve else prices
        headers = [sieve.header(role) for role in ("quantity", "unit_price") if role in sieve]
        sieve.table.headers["value"] = " x ".join(headers)
    if "refund" in sieve:
        refunds = sieve["refund"].abs()
        if "charged" in sieve:
            refunds = (refunds / sieve["charged"].replace(0, None) * sieve["value"]).round(2)
        # A negative row is the refund itself.
        sieve["refund"] = refunds.set((sieve["value"] < 0).fill_null(True), None)


def _first_rows(keys: pl.Series) -> pl.Series | None:
    """For each row, the first with its key; None if no two share one. Lines mostly lie together."""
    values = keys.to_numpy()
    is_start = np.append(True, values[1:] != values[:-1])
    ordered = np.sort(values[is_start])
    is_together = bool((ordered[1:] != ordered[:-1]).all())
    if is_together and is_start.all():
        return None
    del ordered
    starts = np.flatnonzero(is_start).astype(np.uint32)
    if not is_together:
        _, first, inverse = np.unique(values[starts], return_index=True, return_inverse=True)
        starts = starts[first][inverse]
    return pl.Series(starts[np.cumsum(is_start, dtype=np.uint32) - 1])


def _order_keys(sieve: Sieve, *more: pl.Series) -> pl.Series:
    keys = sieve["order"].hash()
    for seed, cells in enumerate(more, start=1):
        keys = keys.hash(seed) ^ cells.hash(seed)
    if sieve["order"].has_nulls():
        keys = keys.zip_with(
            sieve["order"].is_not_null(), pl.int_range(len(keys), dtype=pl.UInt64, eager=True)
        )
    return keys


def _complete_lines(sieve: Sieve) -> bool:
    """Only an order's first line may say whose it is and what became of it. True if any has several."""
    if "order" not in sieve or (first := _first_rows(_order_keys(sieve))) is None:
        return False
    is_same_day = sieve["date"].is_null() | sieve["date"].eq_missing(sieve["date"].gather(first))
    for role in ("date", "customer", *_STATUSES, "cancelled", "currency"):
        if role in sieve and sieve[role].has_nulls():
            cells = sieve[role]
            sieve[role] = cells.zip_with(cells.is_not_null() | ~is_same_day, cells.gather(first))
    return True


def _statuses(sieve: Sieve) -> None:
    if "cancelled" in sieve:
        cells, labels = sieve["cancelled"], sieve.labels("cancelled")
        is_no = sieve.matches("cancelled", f"^(?:{'|'.join(NO)}|-|na|none|0000-00-00.*)$")
        cancelled = cells != 0 if labels is None else cells.is_not_null() & ~is_no
        if not _describes_customers(sieve, "cancelled", cancelled):
            sieve.leave_out(cancelled, "cancelled")
    for role in _STATUSES:
        if sieve.labels(role) is None:
            continue
        cancelled = sieve.matches(role, _CANCELLED)
        failed = sieve.matches(role, _FAILED)
        if _describes_customers(sieve, role, cancelled | failed):
            continue
        sieve.leave_out(cancelled, "cancelled")
        sieve.leave_out(failed, "failed")
        if (returns := sieve.matches(role, _REFUND_ROW) & (sieve["value"] > 0).fill_null(False)).any():
            sieve["value"] = (-sieve["value"]).zip_with(returns, sieve["value"])
            sieve.table.warnings.append(
                f"{counted(returns.sum(), 'row')} that {quoted(sieve.header(role))} calls a refund or return "
                "had a positive amount, which is subtracted."
            )
        sieve.leave_out(_refunded_in_full(sieve, role), "refunded")
        unsettled = sieve.matches(role, _UNSETTLED) & sieve.counts
        if "refund" in sieve:
            unsettled &= ~sieve.matches(role, "refunded")
        if unsettled.any():
            words = sieve.table.labels[sieve.roles[role]].gather(
                sieve[role].filter(unsettled).unique().sort()
            )
            sieve.table.warnings.append(
                f"{counted(unsettled.sum(), 'row')} with the status {listed(words)} count in full. "
                f"To leave them out, add `where={sieve.header(role)}!={'|'.join(words)}`."
            )


def _describes_customers(sieve: Sieve, role: str, cancelled: pl.Series) -> bool:
    """A subscriber who has cancelled since did pay: such a status is the same on all their rows."""
    if not cancelled.any():
        return False
    rows = pl.DataFrame(
        {"who": sieve["customer"], "day": sieve["date"], "cancelled": cancelled.fill_null(False)}
    )
    theirs = rows.filter(pl.col("who").is_in(rows.filter("cancelled")["who"].unique().implode()))
    regulars = (
        theirs.group_by("who").agg(pl.all("cancelled"), days=pl.n_unique("day")).filter(pl.col("days") > 1)
    )
    if regulars.height < _ENOUGH_CUSTOMERS or not regulars["cancelled"].all():
        return False
    sieve.table.warnings.append(
        f"Column {quoted(sieve.header(role))} marks all of a customer's rows as cancelled or none, so it is "
        "taken to describe customers, and their orders count. `where` can leave them out."
    )
    return True


def _refunded_in_full(sieve: Sieve, role: str) -> pl.Series:
    """But for those whose refund has a row of its own, which would be taken off twice."""
    values = sieve["value"]
    refunded = sieve.matches(role, _REFUNDED) & (values > 0)
    if "refund" in sieve:
        refunded &= ~((sieve["refund"] > 0) & (sieve["refund"] < values)).fill_null(False)
    if refunded.any() and (negative := (values < 0) & sieve.counts).any():
        keys = [sieve["customer"].hash() ^ values.abs().hash(1)]
        keys += [_order_keys(sieve)] if "order" in sieve else []
        for key in keys:
            refunded &= ~key.is_in(key.filter(negative).implode())
    return refunded


def _repeats(sieve: Sieve, totals: Totals | None) -> Totals | None:
    """An amount that the lines of nearly every order repeat is the order's, and counts once."""
    values = sieve["value"]
    sorts = pl.Series(sieve.reasons), values.sign()
    if (first := _first_rows(_order_keys(sieve, sieve["customer"], sieve["date"], *sorts))) is None:
        return totals
    is_later = first != pl.int_range(len(first), dtype=pl.UInt32, eager=True)
    if "refund" in sieve:
        refunds = sieve["refund"]
        has_refund = is_later & (refunds.gather(first) > 0).fill_null(False)
        if (refunds.eq_missing(refunds.gather(first)) | ~has_refund).all():
            sieve["refund"] = refunds.set(has_refund, None)
    is_later &= (values != 0).fill_null(False) & sieve.counts
    if not is_later.any():
        return totals
    repeated = is_later & (values == values.gather(first))
    share, header = int(repeated.sum()) / int(is_later.sum()), quoted(sieve.header("value"))
    if totals is None and share >= _NEARLY_ALL:
        sieve.table.warnings.append(
            f"The lines of an order repeat one amount in {header}, so it is taken as the order's total and "
            "counted once. If it is each line's, add `totals=line`."
        )
    elif totals is None and share >= _MANY:
        sieve.table.doubt(
            "repeated_totals",
            f"{share:.0%} of orders' further lines repeat the first line's {header}, and all are counted. "
            "If it is the whole order's total, add `totals=order`.",
        )
    totals = totals or ("order" if share >= _NEARLY_ALL else "line")
    if totals == "order":
        sieve.leave_out(repeated, "repeated_total")
    return totals

"""Account for a table's money: what is used, and what is left out for which reason."""

from collections import defaultdict

import polars as pl

from app.panels.accounts import Account, LeftOut
from app.vocabulary.wording import counted

REASONS = {
    "filtered": "rejected by the filter",
    "cancelled": "cancelled",
    "failed": "failed or unpaid",
    "refunded": "refunded",
    "repeated_total": "an order's total repeated on another of its lines",
    "no_amount": "without an amount",
    "no_customer": "without a customer",
    "not_a_send": "an event other than a send",
    "not_delivered": "not delivered",
    "stray_date": "dated far from all the rest",
    "outside_dates": "outside the dates that were asked for",
    "part_period": "in a period that the table covers only in part",
    "outside_periods": "outside the periods that the orders cover",
    "never_ordered": "of someone with no order in the panel",
    "before_first_order": "before the customer's first order",
    "moved_past_end": "counted in the period after the panel's last",
}


class Ledger:
    """`read` and `used` are summed apart from the reasons, so that a lost row would show."""

    def __init__(self) -> None:
        self.rows, self.read, self.used = 0, 0.0, 0.0
        self._rows: dict[str, int] = defaultdict(int)
        self._amounts: dict[str, float] = defaultdict(float)

    def leave_out(self, reason: str, rows: int, amount: float) -> None:
        if rows:
            self._rows[reason] += rows
            self._amounts[reason] += amount

    def rows_of(self, reason: str) -> int:
        return self._rows.get(reason, 0)

    def enter(self, rows: pl.DataFrame, amount: str) -> pl.DataFrame:
        """Read some of a stored log's rows. Gives those that count, with `amount` net of refunds."""
        self.rows += rows.height
        self.read += float(rows[amount].sum())
        if "left_out" in rows.columns and rows["left_out"].count():
            parts = rows.select("left_out", amount).drop_nulls("left_out").group_by("left_out")
            for reason, count, total in parts.agg(pl.len(), pl.sum(amount)).iter_rows():
                self.leave_out(reason, count, total)
            rows = rows.filter(pl.col("left_out").is_null())
        if "refund" not in rows.columns:
            return rows
        refunds = rows["refund"].fill_null(0)
        self.leave_out("refunded", int((refunds != 0).sum()), float(refunds.sum()))
        return rows.with_columns(pl.col(amount) - refunds)

    def account(self) -> Account:
        reasons = [reason for reason in REASONS if reason in self._rows]
        exact = [100 * amount for amount in (self.used, *(self._amounts[reason] for reason in reasons))]
        cents, read = [round(amount) for amount in exact], round(100 * self.read)
        # Parts that were split by days can round to a cent more or less than their total.
        short = read - sum(cents)
        if abs(short) <= len(cents):
            step = 1 if short > 0 else -1
            for part in sorted(range(len(cents)), key=lambda at: step * (cents[at] - exact[at]))[
                : abs(short)
            ]:
                cents[part] += step
        left_out = [
            LeftOut(reason=reason, description=REASONS[reason], rows=self._rows[reason], amount=amount / 100)
            for reason, amount in zip(reasons, cents[1:], strict=True)
        ]
        return Account(rows=self.rows, read=read / 100, used=cents[0] / 100, left_out=left_out)


def in_words(parts: list[LeftOut]) -> str:
    return "; ".join(
        f"{counted(part.rows, 'row')} {f'({part.amount:,.2f}) ' * bool(part.amount)}{part.description}"
        for part in parts
    )

"""Mark the rows of a log that do not count, each with the first reason that applies."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from app.panels.accounts import Account
from app.panels.cells.column import BLANK, report
from app.panels.coded import FILTERED, CodedTable
from app.panels.faults import Faults, listed, quoted
from app.panels.formats.source import ROW
from app.panels.logs.ledger import REASONS, Ledger, in_words
from app.vocabulary.errors import InvalidInputError

_REASONS = pl.Series(list(REASONS))
_GUESTS = r"^(?:guest|anonymous|null|n/a|nan|none|unknown|\\n|\(blank\)|-)$"
_DOMINANT, _MANY_ROWS = 10, 20


class Sieve:
    """`roles` gives the table's column for each part that a rule looks for, such as `status`."""

    def __init__(self, table: CodedTable, roles: Mapping[str, str]) -> None:
        self.table = table
        self.roles = {role: name for role, name in roles.items() if name in table.columns}
        self.reasons = np.zeros(table.height, np.uint8)
        """0 for a row that counts, else its reason's position from 1."""
        if (filtered := table.columns.pop(FILTERED, None)) is not None:
            self.leave_out(filtered, "filtered")
        if "left_out" in self.roles:
            for reason in REASONS:
                self.leave_out(self.matches("left_out", f"^{reason}$"), reason)
            self.leave_out(self["left_out"].is_not_null(), "filtered")

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def __getitem__(self, role: str) -> pl.Series:
        return self.table.columns[self.roles[role]]

    def __setitem__(self, role: str, cells: pl.Series) -> None:
        self.table.columns[self.roles.setdefault(role, role)] = cells

    @property
    def counts(self) -> pl.Series:
        return pl.Series(self.reasons == 0)

    @property
    def statuses_in_words(self) -> str:
        headers = [self.header(role) for role in ("status", "payment", "cancelled", "refund") if role in self]
        return f" Statuses and refunds were read from {listed(headers)}." if headers else ""

    def header(self, role: str) -> str:
        return self.table.headers.get(self.roles[role], role)

    def labels(self, role: str) -> pl.Series | None:
        return self.table.labels.get(self.roles.get(role, ""))

    def matches(self, role: str, pattern: str) -> pl.Series:
        if self.labels(role) is None:
            return pl.repeat(False, self.table.height, eager=True)
        return self.table.matches(self.roles[role], pattern)

    def leave_out(self, rows: pl.Series, reason: str) -> None:
        if rows.any():
            self.reasons[rows.fill_null(False).to_numpy() & (self.reasons == 0)] = 1 + list(REASONS).index(
                reason
            )

    def keep(self, rows: pl.Series) -> None:
        self.table.keep(rows)
        self.reasons = self.reasons[rows.to_numpy()]

    def leave_out_guests(self, zero_is_guest: bool = False) -> None:
        labels, name = self.table.labels["customer"], "customer"
        guests = labels.str.contains(f"(?i){_GUESTS}") | ((labels == "0") & zero_is_guest)
        if guests.any():
            self.table.relabel(name, labels.set(guests, None))
        self.leave_out(self[name].is_null(), "no_customer")
        if len(self.table.labels[name]) > 1 and "0" in self.table.labels[name].head(100):
            most = self[name].drop_nulls().alias("id").value_counts().top_k(2, by="count").sort("count")
            is_zero = self.table.labels[name][most["id"][-1]] == "0"
            if is_zero and most["count"][-1] >= max(_DOMINANT * most["count"][0], _MANY_ROWS):
                self.table.doubt(
                    "guests",
                    f"The id 0 has {most['count'][-1]:,} rows, far more than any other. If it stands for "
                    f"guests, leave them out with `where={self.header(name)}!=0`.",
                )

    def require_dates(self) -> None:
        faults, blank = Faults(), self["date"].is_null() & self.counts
        report(faults, self.header("date"), self.table.columns[ROW], blank.clear(len(blank)), blank, BLANK)
        faults.raise_any()

    def left_out(self) -> tuple[pl.Series, pl.Series]:
        """Each row's reason as a position in the labels, or null; and those labels."""
        codes = pl.Series(self.reasons).cast(pl.UInt32)
        return codes.set(codes == 0, None) - 1, _REASONS

    def require_rows(self, account: Account) -> None:
        if self.reasons.all():
            raise InvalidInputError(
                f"No row of the file counts: {in_words(account.left_out)}. Check `where`, and which "
                "headers were taken: "
                f"{', '.join(f'{quoted(self.header(role))} as `{role}`' for role in self.roles)}."
            )


def account_of(columns: Mapping[str, pl.Series], amount: str, height: int) -> Account:
    """`left_out` holds positions in `REASONS`."""
    ledger = Ledger()
    cells = {name: columns[name] for name in (amount, "refund", "left_out") if name in columns}
    frame = pl.DataFrame({amount: pl.Series(dtype=pl.Float64).clear(height)} | cells)
    for piece in frame.iter_slices(1_000_000):
        if "left_out" in cells:
            piece = piece.with_columns(left_out=_REASONS.gather(piece["left_out"]))
        ledger.used += float(ledger.enter(piece, amount)[amount].sum())
    return ledger.account()

"""Columns that describe customers."""

import re

import numpy as np
import polars as pl

from app.panels.faults import listed
from app.panels.join.entries import Table, positions
from app.panels.join.sales import Sales
from app.panels.logs.ledger import Ledger
from app.vocabulary.wording import counted

_MOST_LABELS, _FEW_CUSTOMERS = 200, 20
_RESERVED = re.compile(r"(?:period|value|price)$|(?:effort|mass)(?:_|$)")
# A shop's customer export sums the very orders that a model is to predict.
_OUTCOMES = re.compile(
    r"(?:^|_)(?:total_(?:spent|spend|orders|revenue|sales)|(?:amount|money)_spent|orders?_count|(?:number|count)_of_"
    r"orders|lifetime_(?:value|spend|revenue)|c?ltv|clv|aov|average_order_value|last_(?:order|purchase))(?:_|$)|^orders$"
)


def read_attributes(
    table: Table, sales: Sales, ledger: Ledger
) -> tuple[pl.DataFrame, dict[str, str], list[str]]:
    """A row for each of `sales.ids`; each column's header; and warnings."""
    rows, warnings = pl.concat(table.pieces(), rechunk=True), []
    headers = {column.name: column.header for column in table.layout.columns}
    places = positions(sales.ids, rows["customer"])
    is_in_panel = sales.starts < sales.span.count
    ledger.rows, ledger.read, ledger.used = (
        rows.height,
        rows.height,
        int(np.count_nonzero(is_in_panel & (places >= 0))),
    )
    theirs = positions(rows["customer"], sales.ids)
    unused = int(np.count_nonzero((theirs < 0) | ~is_in_panel[theirs]))
    ledger.leave_out("never_ordered", unused, unused)
    if lacking := np.count_nonzero(is_in_panel & (places < 0)):
        warnings.append(f"The attributes have no row for {counted(lacking)}, whose attributes are blank.")
    rows = rows.drop("customer")
    most = min(_MOST_LABELS, max(_FEW_CUSTOMERS, rows.height // 2))
    outcomes = [name for name in rows.columns if _OUTCOMES.search(name)]
    unique = [cells.name for cells in rows if cells.dtype == pl.String and cells.n_unique() > most]
    for names, reason in (
        (outcomes, "sum up the customer's orders, later ones too, and would let a model see the future"),
        (unique, f"have over {most} different texts, as names and addresses do"),
    ):
        if names := [name for name in names if name in rows.columns]:
            warnings.append(
                f"These attributes are left out, as they {reason}: {listed(map(headers.__getitem__, names))}."
            )
            rows = rows.drop(names)
    renamed = {name: f"attribute_{name}" if _RESERVED.match(name) else name for name in rows.columns}
    renamed = {name: new + "_2" * (new != name and new in renamed) for name, new in renamed.items()}
    at = pl.Series(places).set(pl.Series(places < 0), None)
    aligned = pl.DataFrame(
        {new: rows[name].gather(at) for name, new in sorted(renamed.items(), key=lambda pair: pair[1])}
    )
    return aligned, {new: headers[name] for name, new in renamed.items()}, warnings

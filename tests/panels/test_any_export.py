"""Whatever an export holds, it is refused with a cause or joined with every cent accounted for."""

from contextlib import suppress

from hypothesis import given, settings
from hypothesis import strategies as st

from app.vocabulary.errors import OutlayError
from tests.panels.support import as_csv, joined, read

DATES = ["2024-01-05", "2024-01-12", "2024-01-31", "2024-02-01", "2024-04-01", "1970-01-01", ""]
AMOUNTS = ["5", "5", "0", "0.335", "-5", ""]
CELLS = {
    "customer": ["a", "A@x.com", "a@x.com", "0", "guest", ""],
    "date": DATES,
    "end": DATES[2:],
    "order": ["1", "2", ""],
    "status": ["paid", "refunded", "refund", "failed", "cancelled", "sent", ""],
    "event": ["Received SMS", "sent", "open", "call", ""],
    "cancelled": ["", "no", "1", "2024-01-06"],
    "currency": ["usd", "USD", "eur", ""],
    "channel": ["post", "other", "!", ""],
    "campaign": ["x", ""],
    **dict.fromkeys(("value", "refund", "quantity", "unit_price"), AMOUNTS),
    **dict.fromkeys(("cost", "spend", "tv", "effort"), ("2", "0", "0.01", "")),
}
ORDER_COLUMNS = ["order", "status", "cancelled", "currency", "refund", "quantity", "unit_price"]


@st.composite
def files(draw, always, sometimes):
    header = [*always, *draw(st.lists(st.sampled_from(sometimes), unique=True, max_size=4))]
    rows = draw(
        st.lists(st.tuples(*(st.sampled_from(CELLS[name]) for name in header)), min_size=1, max_size=6)
    )
    return as_csv([header, *rows])


def stored(contents, kind, **options):
    """What is left after each file is appended in turn, and then once more."""
    panel = None
    for content in contents:
        with suppress(OutlayError):
            panel = read(content, kind, onto=panel, **options)
            again = read(content, kind, onto=panel, **options)
            assert again.frame.equals(panel.frame)
    return panel


def some(always, sometimes):
    return st.lists(files(always, sometimes), min_size=1, max_size=2)


@settings(max_examples=15)
@given(
    some(["customer", "date", "value"], ORDER_COLUMNS),
    some(["customer", "date", "cost"], ["channel", "event", "status", "currency"]),
    some(["date"], ["spend", "tv", "end", "channel", "campaign", "currency"]),
    st.sampled_from(["month", "quarter", None]),
)
def test_separate_tables(orders, contacts, media, period):
    tables = {"contacts": stored(contacts, "contacts"), "media": stored(media, "media")}
    orders = stored(orders, "orders") or "customer,date,value\na,2024-01-05,1\na,2024-03-05,1\n"
    for given_tables in ({}, *({role: table} for role, table in tables.items())):
        with suppress(OutlayError):
            panel = joined(orders, period=period, **given_tables)
            used = panel.layout.join.reconciliation["orders"].used
            assert abs(panel.frame["value"].sum() - used) < 0.011


@settings(max_examples=15)
@given(some(["customer", "date"], ["value", "effort", *ORDER_COLUMNS]), st.sampled_from(["gap", "zero"]))
def test_a_single_log(logs, missing):
    if panel := stored(logs, "customers", aggregate="month", missing=missing):
        assert panel.frame["period"].min() == 0
        assert not panel.frame["customer"].has_nulls()

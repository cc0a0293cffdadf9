"""The join, against plain loops over the tables' rows."""

from collections import defaultdict
from datetime import date, timedelta
from fractions import Fraction

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.vocabulary.errors import InvalidInputError, TooLargeError
from tests.panels.support import as_csv, doubts, exported, joined, left_out, read, warned

ORDERS = "customer,date,value\nann,2024-01-05,20\nbo,2024-02-10,5\nann,2024-03-30,7.5\n"
DAYS = st.dates(date(2023, 11, 20), date(2024, 4, 10))
CENTS = st.integers(0, 99_999).map(lambda cents: Fraction(cents, 100))
STARTS = {
    "week": lambda day: day - timedelta(days=day.weekday()),
    "month": lambda day: day.replace(day=1),
    "quarter": lambda day: date(day.year, (day.month - 1) // 3 * 3 + 1, 1),
}


def table(header, rows):
    return as_csv(
        [header.split(), *([float(x) if isinstance(x, Fraction) else x for x in row] for row in rows)]
    )


def by_loops(orders, contacts, media, start_of):
    firsts = {who: min(day for other, day, _ in orders if other == who) for who, _, _ in orders if who}
    days = [day for _, day, _ in orders]
    periods = sorted({start_of(min(days) + timedelta(n)) for n in range((max(days) - min(days)).days + 1)})
    cells, mass = defaultdict(Fraction), defaultdict(Fraction)
    for who, day, amount in orders:
        cells[who, start_of(day), "value"] += amount
    for who, day, channel, cost in contacts:
        if who in firsts and day >= firsts[who]:
            cells[who, start_of(day), f"effort_{channel}"] += cost
    for day, last, spend in media:
        for n in range((last - day).days + 1):
            mass[start_of(day + timedelta(n))] += spend / ((last - day).days + 1)
    names = ["value", *sorted({f"effort_{channel}" for _, _, channel, _ in contacts})]
    return [
        (who, period, *(cells[who, period, name] for name in names), mass[period])
        for who in sorted(firsts)
        for period in periods
        if period >= start_of(firsts[who])
    ]


@settings(max_examples=40)
@given(
    st.lists(
        st.tuples(st.sampled_from(["a", "b", "10", "9", ""]), DAYS, CENTS.map(lambda x: x - 50)), max_size=20
    ),
    st.lists(st.tuples(st.sampled_from("abz"), DAYS, st.sampled_from(["post", "sms"]), CENTS), max_size=20),
    st.lists(st.tuples(DAYS, st.integers(0, 40), CENTS), min_size=1, max_size=6),
    st.sampled_from(list(STARTS)),
)
def test_a_join_is_what_loops_over_the_rows_give(orders, contacts, media, period):
    orders = [("a", date(2024, 1, 9), Fraction(1)), *orders]
    contacts = [("a", date(2024, 1, 9), "post", Fraction(1)), *contacts]
    media = [(day, day + timedelta(length), spend) for day, length, spend in media]
    panel = joined(
        table("customer date value", orders),
        table("customer date channel cost", contacts),
        table("date end spend", media),
        period=period,
        coverage="whole",
    )
    expected = by_loops(orders, contacts, media, STARTS[period])
    found = panel.frame.with_columns(panel.layout.calendar.labels(pl.col("period"))).rows()
    assert [row[:2] for row in found] == [row[:2] for row in expected]
    assert [x for row in found for x in row[2:]] == pytest.approx(
        [x for row in expected for x in row[2:]], abs=1e-6
    )
    assert panel.frame["period"].min() == 0
    accounts = panel.layout.join.reconciliation
    for role, rows in (("orders", orders), ("contacts", contacts), ("media", media)):
        assert accounts[role].read == float(sum(row[-1] for row in rows))
    assert accounts["orders"].used == float(sum(row[2] for row in expected))
    assert accounts["contacts"].used == float(sum(sum(row[3:-1]) for row in expected))


def test_contacts_before_a_first_order_or_of_strangers_are_reported():
    contacts = "email,date\nbo,2024-01-20\nbo,2024-02-09\nbo,2024-02-10\nann,2024-03-02\nzed,2024-03-31\n"
    panel = joined(ORDERS, contacts + "ann,2024-04-02\n", costs={"post": 0.5})
    assert exported(panel).splitlines() == [
        "customer,period,value,effort",
        "ann,2024-01-01,20.0,0.0",
        "ann,2024-02-01,0.0,0.0",
        "ann,2024-03-01,7.5,0.5",
        "bo,2024-02-01,5.0,0.5",
        "bo,2024-03-01,0.0,0.0",
    ]
    assert left_out(panel, "contacts") == {
        "outside_periods": 0.5,
        "never_ordered": 0.5,
        "before_first_order": 1,
    }


def test_a_contacts_own_cost_stands_and_costs_fill_the_rest():
    contacts = "customer,date,channel,cost\nann,2024-01-09,Direct Mail,2\nann,2024-03-19,Direct Mail,\n"
    contacts += "ann,2024-03-19,SMS,\n"
    panel = joined(ORDERS, contacts, costs={"direct mail": 0.7, "sms": 0.1})
    assert (panel.frame["effort_direct_mail"].sum(), panel.frame["effort_sms"].sum()) == (2.7, 0.1)
    with pytest.raises(InvalidInputError, match="'sms' have no cost"):
        joined(ORDERS, contacts, costs={"direct_mail": 0.7})
    with pytest.raises(InvalidInputError, match="no channel 'fax'"):
        joined(ORDERS, contacts, costs={"fax": 1})


def test_tables_that_name_customers_differently_are_told_which_header_to_use():
    orders = "Customer ID,Customer Email,Created,Amount\ncus_1,Ann@x.com,2024-01-05,3\n"
    contacts = "Email,Date,Cost\nANN@x.com,2024-01-09,1\n"
    with pytest.raises(InvalidInputError, match="orders again with `column=customer:Customer Email`"):
        joined(orders, contacts)
    again = joined(read(orders, "orders", column=["customer:Customer Email"]), contacts)
    assert again.frame.rows() == [("ann@x.com", 0, 3.0, 1.0)]


def test_tables_in_different_currencies_are_refused():
    orders, media = (
        "customer,date,value,currency\na,2024-01-05,3,usd\n",
        "Day,Amount spent (EUR)\n2024-01-07,10\n",
    )
    with pytest.raises(InvalidInputError, match="rates=EUR"):
        joined(orders, media=media)
    assert joined(orders, media=read(media, "media", rates=["eur:1.1"])).frame["mass"].to_list() == [11]


def test_a_week_of_media_is_split_by_its_days_and_its_cents_add_up():
    weeks = [date(2023, 12, 25) + timedelta(weeks=n) for n in range(15)]
    panel = joined(ORDERS, media="Week,TV,Search spend\n" + "".join(f"{day},100,0.01\n" for day in weeks))
    assert panel.frame["mass_tv"].head(3).to_list() == pytest.approx([3100 / 7, 2900 / 7, 3100 / 7])
    assert left_out(panel, "media") == {"outside_periods": 200.02}
    assert not doubts(panel)


def test_a_blank_in_a_media_sheet_is_unknown_unless_said_to_be_zero():
    sheet = "Month,TV,Radio\n2024-01,5,1\n2024-02,,1\n2024-03,6,1\n"
    panel = joined(ORDERS, media=sheet)
    assert panel.frame["mass_tv"].head(3).to_list() == [5, None, 6]
    assert "missing=zero" in doubts(panel)["coverage"]
    assert joined(ORDERS, media=read(sheet, "media", missing="zero")).frame["mass_tv"][1] == 0


def test_one_row_for_a_whole_campaign_is_doubted():
    media = "Reporting starts,Reporting ends,Amount spent\n2024-01-01,2024-03-31,910\n"
    panel = joined(ORDERS, media=media)
    assert (panel.frame["mass"].head(3).to_list(), list(doubts(panel))) == ([310, 290, 310], ["media_spread"])


def test_attributes_are_added_but_not_those_that_see_the_future_or_clash():
    attributes = "Email,Tier,Age,Total Spent,Value\nann,gold,40,27.5,high\nzed,tin,50,1,low\n,tin,1,1,low\n"
    panel = joined(ORDERS, attributes=attributes)
    assert panel.layout.join.attributes == ["age", "attribute_value", "tier"]
    assert panel.frame.drop("period", "value").unique(maintain_order=True).rows() == [
        ("ann", 40.0, "high", "gold"),
        ("bo", None, None, None),
    ]
    assert warned(panel, "see the future: 'Total Spent'")
    assert left_out(panel, "attributes") == {"never_ordered": 1}


def test_start_and_end_keep_only_whole_periods_between_them():
    panel = joined(ORDERS, start="2024-01-02", end="2024-03-15")
    assert exported(panel).splitlines()[1:] == ["ann,2024-02-01,0.0", "bo,2024-02-01,5.0"]
    assert left_out(panel, "orders") == {"outside_dates": 7.5, "part_period": 20}
    with pytest.raises(InvalidInputError, match="no whole month"):
        joined(ORDERS, start="2024-01-02", end="2024-02-15")


def test_too_many_rows_are_refused():
    with pytest.raises(TooLargeError, match="longer periods"):
        joined(ORDERS, period="day", limits={"rows": 100})


@pytest.mark.parametrize(
    ("days", "every", "period"), [(120, 30, "week"), (500, 60, "month"), (500, 9, "week")]
)
def test_a_period_is_suggested(days, every, period):
    first = date(2023, 1, 2)
    rows = [(f"c{who}", first + timedelta(day), 5) for who in range(every) for day in range(who, days, every)]
    panel = joined(table("customer date value", rows), period=None)
    assert panel.layout.join.request.period == period
    assert warned(panel, f"A period is taken to be a {period}")

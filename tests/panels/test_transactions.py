from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.vocabulary.errors import ConflictError
from tests.panels.support import HEADER, TOP, as_csv, exported, places, read, refusal, rows, warned

MASS = "customer,period,value,effort,mass\n"
PURCHASES = st.lists(
    st.tuples(
        st.sampled_from(["a", "b", "10", "9"]),
        st.dates(date(2023, 10, 1), date(2024, 4, 30)),
        st.integers(-5000, 50_000).map(lambda cents: Decimal(cents) / 100),
    ),
    min_size=1,
    max_size=25,
)
STARTS = {
    "week": lambda day: day - timedelta(days=day.weekday()),
    "month": lambda day: day.replace(day=1),
    "quarter": lambda day: date(day.year, (day.month - 1) // 3 * 3 + 1, 1),
}


def log_of(purchases):
    return as_csv([HEADER[:4], *([who, f"{day} 10:30", amount, 0.1] for who, day, amount in purchases)])


@settings(max_examples=50)
@given(PURCHASES, st.sampled_from(list(STARTS)), st.sampled_from(["gap", "zero"]))
def test_a_log_is_summed_as_a_loop_over_its_rows_would(purchases, length, missing):
    sums, last = defaultdict(lambda: [Decimal(0), Decimal(0)]), max(day for _, day, _ in purchases)
    for who, day, amount in purchases:
        cell = sums[who, STARTS[length](day)]
        cell[:] = cell[0] + amount, cell[1] + Decimal("0.1")
        for later in range((last - day).days + 1 if missing == "zero" else 0):
            sums[who, STARTS[length](day + timedelta(days=later))][0] += 0
    expected = [f"{who},{day},{float(v)},{float(e)}" for (who, day), (v, e) in sorted(sums.items())]
    assert rows(log_of(purchases), aggregate=length, missing=missing) == expected


@settings(max_examples=40)
@given(PURCHASES, st.sampled_from(list(STARTS)), st.sampled_from(["gap", "zero"]), st.integers(0, 24))
def test_appending_a_log_in_two_parts_is_uploading_it_whole(purchases, length, missing, pick):
    purchases = [("a", date(2023, 9, 3), 1), *purchases]
    cut, options = (
        STARTS[length](purchases[1 + pick % (len(purchases) - 1)][1]),
        {"aggregate": length, "missing": missing},
    )
    early = read(log_of([row for row in purchases if row[1] < cut]), **options)
    both = read(log_of([row for row in purchases if row[1] >= cut]), onto=early, **options)
    whole = read(log_of(purchases), **options)
    assert both.frame.equals(whole.frame)
    assert both.layout.calendar == whole.layout.calendar


def test_a_purchase_and_its_refund_sum_to_plain_zero():
    log = TOP + "".join(f"a,2024-01-05,{amount},0\n" for amount in (0.3, -0.1, -0.2))
    assert rows(log, aggregate="month") == ["a,2024-01-01,0.0,0.0"]


def test_other_columns_of_a_log():
    content = (
        "customer,date,value,effort,mass,price,tier,age\n"
        "a,2024-01-20,5,,,3,gold,40\na,2024-01-05,1,,100,2,silver,40\n"
        "b,2024-01-09,,2,,2,,30\nb,2024-02-09,7,,80,4,,30\n"
    )
    assert rows(content, aggregate="month") == [
        "a,2024-01-01,6.0,,100.0,2.5,40.0,gold",
        "b,2024-01-01,,2.0,100.0,2.0,30.0,",
        "b,2024-02-01,7.0,,80.0,4.0,30.0,",
    ]
    filled = read(
        content.replace(",3,gold", ",2,gold") + "b,2024-01-10,0,0,,2,,30\na,2024-03-01,1,0,,5,gold,40\n",
        aggregate="month",
        missing="zero",
    )
    assert exported(filled).splitlines()[1:3] == [
        "a,2024-01-01,6.0,0.0,100.0,2.0,40.0,gold",
        "a,2024-02-01,0.0,0.0,80.0,4.0,40.0,gold",
    ]
    assert warned(read(content, aggregate="month"), "averaged: 'price'")


def test_mass_is_never_summed_over_rows_and_over_dates_only_when_asked():
    weekly = f"{MASS}a,2024-01-01,1,0,100\nb,2024-01-01,1,0,100\na,2024-01-08,1,0,150\n"
    assert "`shared=date`" in str(refusal(weekly, aggregate="month"))
    assert read(weekly, aggregate="month", shared="date").frame["mass"].to_list() == [250, 250]
    assert read(weekly.replace("150", "100"), aggregate="month").frame["mass"].to_list() == [100, 100]


def test_numbered_periods_can_be_filled_but_not_aggregated():
    content = f"{TOP}a,1,5,1\nb,2,6,0\nb,4,7,0\n"
    assert read(content, missing="zero").frame["value"].to_list() == [5, 0, 0, 0, 6, 0, 7]
    assert "needs dates" in str(refusal(content, aggregate="month"))
    assert "longer than a week" in str(refusal(f"{TOP}a,2024-01,5,1\n", aggregate="week"))
    assert "not summed by period" in str(refusal(content, kind="purchases", aggregate="month"))


def test_a_log_sent_as_a_panel_draws_a_warning():
    lines = [f"c{number},2024-01-{number + 1:02},5,0\n" for number in range(20)]
    assert warned(read(TOP + "".join(lines)), "If this is a transaction log")


@pytest.fixture(scope="module")
def panel():
    return read(f"{MASS}b,2023-11-30,1,0,10\nb,2023-12-31,2,0,20\nb,2024-01-31,3,0,30\n")


def test_an_append_adds_later_earlier_and_new_customers_rows_and_skips_known_ones(panel):
    longer = read(
        f"{MASS}b,Mar 2024,5,0,50\na,Jan 2024,9,0,\nb,Jan 2024,3,0,30\nb,Oct 2023,0,0,5\n", onto=panel
    )
    assert exported(longer).splitlines()[1:] == [
        "a,2024-01-01,9.0,0.0,30.0",
        "b,2023-10-01,0.0,0.0,5.0",
        "b,2023-11-01,1.0,0.0,10.0",
        "b,2023-12-01,2.0,0.0,20.0",
        "b,2024-01-01,3.0,0.0,30.0",
        "b,2024-03-01,5.0,0.0,50.0",
    ]
    assert longer.frame["period"].to_list() == [3, 0, 1, 2, 3, 5]
    assert warned(longer, "1 row of the file matched")


def test_an_append_refuses_rows_that_conflict(panel):
    error = refusal(f"{MASS}b,2024-02,4,0,40\nb,2024-01,3.5,0,30\n", ConflictError, onto=panel)
    assert places(error) == [(3, "value", "3.5")]
    assert "which has '3' for customer 'b' and period '2024-01-01'" in str(error)
    assert places(refusal(f"{MASS}a,2024-01,1,0,31\n", ConflictError, onto=panel)) == [(2, "mass", "31")]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (f"{MASS}b,4,4,0,40\n", "periods are dates"),
        (f"{MASS}b,2024-W09,4,0,40\n", "another length"),
        (f"{MASS}a,2024-02-05,4,0,40\nb,2024-02-12,4,0,40\n", "another length"),
        (f"{MASS}b,2024-Q2,4,0,40\n", "another length"),
        (f"{TOP}b,2024-02,4,0\n", "has the column `mass`"),
    ],
)
def test_an_append_must_have_the_panels_periods_and_columns(panel, content, cause):
    assert cause in str(refusal(content, ConflictError, onto=panel))


def test_an_append_keeps_to_the_panels_weeks():
    weeks = read(f"{TOP}a,2024-01-07,1,0\na,2024-01-14,1,0\na,2024-01-21,1,0\n")
    assert places(refusal(f"{TOP}a,2024-01-29,1,0\n", ConflictError, onto=weeks)) == [
        (2, "period", "2024-01-29")
    ]


@pytest.mark.parametrize(
    "days",
    [
        ["2024-01-31", "2024-02-29", "2024-03-31", "2024-04-30"],
        ["2024-01-15", "2024-02-15", "2024-03-15", "2024-04-15"],
        ["2024-03-31", "2024-06-30", "2024-09-30", "2024-12-31"],
        ["2017-01-02", "2017-01-30", "2017-02-27", "2017-03-27"],
        ["2024-Q1", "2024-Q2", "2024-Q4"],
        ["2024-W01", "2024-W02", "2024-W04"],
        ["5", "6", "3"],
    ],
)
def test_a_panel_grown_a_period_at_a_time_finds_its_calendar(days):
    grown = None
    for day in days:
        grown = read(f"{TOP}a,{day},1,0\n", onto=grown)
    whole = read(TOP + "".join(f"a,{day},1,0\n" for day in days))
    assert (grown.layout.calendar, grown.frame.rows()) == (whole.layout.calendar, whole.frame.rows())


def test_extra_columns_keep_their_type_and_may_come_or_go():
    first = read("customer,period,value,effort,zone,age\na,1,1,0,x,30\n")
    second = read("customer,period,value,effort,zone,kids\na,2,1,0,7,2\n", onto=first)
    assert (
        exported(second)
        == "customer,period,value,effort,age,kids,zone\na,1,1.0,0.0,30.0,,x\na,2,1.0,0.0,,2.0,7\n"
    )
    assert places(refusal("customer,period,value,effort,age\na,2,1,0,old\n", onto=first)) == [
        (2, "age", "old")
    ]

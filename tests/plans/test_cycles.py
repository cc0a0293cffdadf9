import calendar
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.engines.plans.model import PlansOptions
from app.engines.plans.panel import USAGE
from app.vocabulary.errors import InvalidInputError
from workers.jobs.plans.fitting.panel import read_history
from workers.solvers.plans.cycles import AFTER_GAP, AT_CAP, OVER_CAP


def frame(days, usage=1.0, quota=100.0, price=0.5, first=date(2024, 1, 1), **extra):
    dates = [first + timedelta(day) for day in days]
    columns = {
        "customer": "a",
        "date": dates,
        "usage": usage,
        "quota": quota,
        "overage_price": price,
        **extra,
    }
    return pl.DataFrame(columns).cast(dict.fromkeys(("usage", "quota", "overage_price"), pl.Float64))


def history(rows, **options):
    return read_history(rows, PlansOptions(**options))[0]


@settings(max_examples=40)
@given(st.integers(1, 31), st.dates(date(1965, 1, 1), date(2030, 1, 1)))
def test_days_left_and_quota_left_match_a_walk_through_the_calendar(start_day, first):
    def opens(day):
        return day.day == min(start_day, calendar.monthrange(day.year, day.month)[1])

    rows = frame(range(100), quota=20.0, first=first, cycle_start=str(start_day))
    found = history(rows, max_missing_days=15).days
    for day, left, remaining in zip(rows["date"], found.left, found.remaining, strict=True):
        gone = next(back for back in range(32) if opens(day - timedelta(back)))
        to_go = next(ahead for ahead in range(1, 33) if opens(day + timedelta(ahead)))
        before_first = gone - (day - first).days
        assert (left, remaining) == (0 if before_first > 15 else to_go, max(20 - gone, 0))


def test_short_gaps_are_bridged_and_days_after_long_ones_are_left_out():
    found = history(frame([*range(10), *range(12, 41), *range(45, 60)], usage=2.0))
    assert found.days.remaining[10] == 100 - 12 * 2
    assert found.tallies[:, AFTER_GAP].tolist() == [0, 15]
    assert (found.whole.tolist(), found.total[0]) == ([True, False], pytest.approx(62))


def test_cycles_with_no_row_are_counted():
    assert history(frame([0, 40, 130, 400])).missing_cycles == 2 + 8


def test_missing_days_can_mean_no_usage():
    found = history(frame([0, 5, 30], usage=[2.0, None, 4.0], top_up=[1.0, None, None]), missing_days="zero")
    assert found.days.usage.tolist() == [2, *[0] * 29, 4]
    assert (found.days.remaining[-1], found.whole.tolist()) == (99, [True])


def test_top_ups_and_changes_of_plan_move_the_quota_left():
    rows = frame(range(5), usage=8.0, quota=[10.0, 10, 10, 30, 30], top_up=[None, None, 9.0, None, None])
    assert history(rows).days.remaining.tolist() == [10, 2, 9, 21, 13]


def test_days_at_or_past_a_hard_cap_are_left_out():
    found = history(frame(range(5), usage=[0.1, 0.2, 0, 0, 5], quota=0.3, price=None))
    assert found.days.left.tolist() == [31, 0, 0, 0, 0]
    assert found.tallies[0, [AT_CAP, OVER_CAP]].tolist() == [3, 1]


def test_a_start_day_may_be_given_as_each_cycles_date():
    found = history(frame([35, 65], cycle_start=["2024-01-31", "2024-02-29"]))
    assert found.opened.astype("M8[D]").tolist() == [date(2024, 1, 31), date(2024, 2, 29)]
    assert np.array_equal(found.length, [29, 31])


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"cycle_start": "32"}, "from 1 to 31"),
        ({"cycle_start": "mid-month"}, "'mid-month'"),
        ({"cycle_start": ["3", "17"]}, "more than one day"),
        ({"usage": 1e200}, "`usage` holds 1e"),
    ],
)
def test_a_bad_panel_is_refused_with_its_cause(columns, cause):
    with pytest.raises(InvalidInputError, match=cause):
        USAGE.inspect(frame(range(2), **columns))


def test_a_quota_that_runs_down_is_queried():
    [warning] = USAGE.inspect(frame(range(10), quota=np.arange(100.0, 90, -1)))
    assert "not what is left" in warning

import calendar
from datetime import UTC, date, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.panels.cells.dates import Moment, plain, read_moment
from app.vocabulary.errors import InvalidInputError
from tests.panels.support import as_csv, places, read, refusal, rows, warned

DAYS = st.dates(date(1991, 1, 1), date(2045, 12, 31))
DAY_FORMS = {
    "%Y-%m-%d": None,
    "%Y/%m/%d": None,
    "%Y-%m-%dT23:59:59.999-08:00": None,
    "%Y-%m-%d 00:00:00 UTC": None,
    "%d %b %Y": None,
    "%d-%b-%y": None,
    "%A, %B %d, %Y": None,
    "%G-W%V-%u": None,
    "%d/%m/%Y": "dmy",
    "%d.%m.%y": "dmy",
    "%m/%d/%Y 1:05 PM": "mdy",
    "%m-%d-%y": "mdy",
}
MONTH_FORMS = ["%Y-%m", "%Y%m", "%m/%Y", "%B %Y", "%b-%y", "%YM%m", "%Y-%m-%d", "%Y%m%d", "%d %b %Y"]
# At least two periods in a row, so that the length of a period shows.
OFFSETS = st.sets(st.integers(2, 30), min_size=1, max_size=8).map(lambda later: [0, 1, *sorted(later)])


def file_of(cells, header="period"):
    return as_csv(
        [["customer", header, "value", "effort"], *(["a", cell, n, 0] for n, cell in enumerate(cells))]
    )


def periods(cells, header="period", **options):
    """In the order of the cells."""
    panel = read(file_of(cells, header), **options)
    return (
        panel.frame.sort("value")["period"].to_list(),
        panel.layout.periods.first,
        panel.layout.periods.length,
    )


def months_on(day, months, at_end=False):
    year, month = divmod(12 * day.year + day.month - 1 + months, 12)
    return date(year, month + 1, calendar.monthrange(year, month + 1)[1] if at_end else 1)


@settings(max_examples=300)
@given(DAYS, st.sampled_from(list(DAY_FORMS)))
def test_a_day_in_any_form_is_that_day(day, form):
    assert read_moment(plain(day.strftime(form)), DAY_FORMS[form] or "dmy") == Moment(day)


@settings(max_examples=200)
@given(st.text("0123456789-/. :TWQJanmr", max_size=14), st.sampled_from(["dmy", "mdy", "ymd"]))
def test_any_text_is_a_plausible_moment_or_none(text, order):
    moment = read_moment(plain(text), order)
    assert moment is None or 1899 <= moment.day.year <= 2200


@settings(max_examples=50)
@given(DAYS, OFFSETS, st.sampled_from(MONTH_FORMS), st.booleans())
def test_months_are_counted_across_years_and_gaps_stay(start, offsets, form, at_end):
    cells = [months_on(start, offset, at_end).strftime(form) for offset in offsets]
    assert periods(cells) == (offsets, str(start.replace(day=1)), "month")


@settings(max_examples=50)
@given(DAYS, OFFSETS, st.sampled_from(["{y}-Q{q}", "Q{q} {y}", "{y}q{q}", "{q}Q{yy}", "{start}", "{end}"]))
def test_quarters_likewise(day, offsets, form):
    first = months_on(day, -((day.month - 1) % 3))
    cells = [
        form.format(y=s.year, yy=f"{s:%y}", q=s.month // 3 + 1, start=s, end=months_on(s, 2, at_end=True))
        for s in (months_on(first, 3 * offset) for offset in offsets)
    ]
    assert periods(cells) == (offsets, str(first), "quarter")


@settings(max_examples=50)
@given(DAYS, OFFSETS, st.sampled_from(["%G-W%V", "%GW%V", "%G%V", "%G-%V", "%Y-%m-%d"]))
def test_weeks_likewise_through_years_of_53(day, offsets, form):
    monday = day - timedelta(days=day.weekday())
    cells = [(monday + timedelta(weeks=offset)).strftime(form) for offset in offsets]
    assert periods(cells, header="week") == (offsets, str(monday), "week")


@settings(max_examples=50)
@given(DAYS, OFFSETS, st.sampled_from([1, 7, 28]), st.sampled_from(["%d/%m/%Y", "%m/%d/%Y"]))
def test_day_and_month_are_told_apart_or_asked_for_only_if_no_day_passes_12(start, offsets, step, form):
    days = [
        start + timedelta(days=step * offset) for offset in (range(len(offsets)) if step == 1 else offsets)
    ]
    cells, asked = [day.strftime(form) for day in days], ""
    try:
        found = rows(file_of(cells))
    except InvalidInputError as error:
        asked = str(error)
        found = rows(file_of(cells), date_order="dmy" if form.startswith("%d") else "mdy")
    assert [line.split(",")[1] for line in found] == list(map(str, days))
    assert not asked or ("`date_order=dmy`" in asked and max(day.day for day in days) <= 12)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["3", "1", "2.0", "6"], ([2, 0, 1, 5], "1", None)),
        (["-1", "0", "10"], ([0, 1, 11], "-1", None)),
        (["20240101T093000Z", "20240108T000000"], ([0, 1], "2024-01-01", "week")),
        (["202052", "202053", "202101"], ([0, 1, 2], "2020-12-21", "week")),
        (["2019", "2021"], ([0, 2], "2019", None)),
        (["Week 9", "week 10"], ([0, 1], "9", None)),
        (["45261", "45292", "45323.5"], ([0, 1, 2], "2023-12-01", "month")),
        (["1704067200000", "1706745600000"], ([0, 1], "2024-01-01", "month")),
        (["März 2024", "avril 2024", "Mayo 2024", "2024年6月"], ([0, 1, 2, 3], "2024-03-01", "month")),
        (["2024-01-30", "2024-02-29", "2024-03-30"], ([0, 1, 2], "2024-01-01", "month")),
        (["2024-02-29", "2024-03-29", "2024-04-30", "2024-05-31"], ([0, 1, 2, 3], "2024-02-01", "month")),
        (["2024-01-01", "2024-02-05", "2024-03-04", "2024-04-01"], ([0, 1, 2, 3], "2024-01-01", "month")),
        (["2024-01", "2024-02-29", "2024-03-01"], ([0, 1, 2], "2024-01-01", "month")),
        (["2024-01", "2024-03"], ([0, 2], "2024-01-01", "month")),
        (["2023-02-01", "2023-03-01", "2023-03-29"], ([0, 1, 2], "2023-02-01", "4 weeks")),
        (["2024-01-31", "2024-02-01"], ([0, 1], "2024-01-31", "day")),
        (["2021-12-31", "2022-12-31", "2024-12-31"], ([0, 1, 3], "2021-01-01", "year")),
        (["01.02.2024", "01.03.2024"], ([0, 1], "2024-02-01", "month")),
        (["202414", "202415", "202417"], ([0, 1, 3], "2024-04-01", "week")),
    ],
)
def test_other_columns(cells, expected):
    assert periods(cells) == expected


def test_a_period_missing_for_everyone_is_told():
    panel = read(file_of(["2023-11", "2023-12", "2024-02"]))
    assert (panel.layout.periods.count, panel.layout.periods.missing) == (3, 1)
    assert warned(panel, "2024-01-01")


def test_month_starts_over_two_years_settle_the_order_and_within_one_do_not():
    starts = [months_on(date(2023, 1, 1), offset).strftime("%m/%d/%Y") for offset in range(18)]
    assert periods(starts) == (list(range(18)), "2023-01-01", "month")
    assert places(refusal(file_of(starts[:12]))) == [(3, "period", "02/01/2023")]


@pytest.mark.parametrize(
    ("cells", "wrong"),
    [
        (["13/01/2024", "14/01/2024", "01/15/2024"], "01/15/2024"),
        (["2024-01-31", "2024-02-30"], "2024-02-30"),
        (["202411", "202412", "202413"], "202413"),
        (["2024-W52", "2024-W53"], "2024-W53"),
        (["1", "2", "2.5"], "2.5"),
        (["1", "2", "2024-01"], "2024-01"),
        (["2024-01", "2024-02", "3"], "3"),
        (["2024-01", "2024-02", "2024-Q2"], "2024-Q2"),
        (["2024.08", "2024.09", "2024.1"], "2024.1"),
        (["998", "999", "1.000"], "1.000"),
        (["March"], "March"),
        (["1", "99999999999999999999"], "99999999999999999999"),
    ],
)
def test_a_cell_that_does_not_fit_its_column_is_refused(cells, wrong):
    assert places(refusal(file_of(cells))) == [(len(cells) + 1, "period", wrong)]


def test_uneven_dates_need_a_frequency():
    cells = ["2024-01-01", "2024-01-08", "2024-01-16", "2024-01-22", "2024-01-29"]
    assert "2024-01-08 is followed by 2024-01-16" in str(refusal(file_of(cells)))
    assert periods(cells, frequency="week") == ([0, 1, 2, 3, 4], "2024-01-01", "week")


def test_period_format_says_what_bare_numbers_are():
    assert periods(["202401", "202402"], period_format="year_week")[1:] == ("2024-01-01", "week")
    assert periods(["20234", "20241"], period_format="year_quarter") == ([0, 1], "2023-10-01", "quarter")
    assert periods(["45261", "45263"], period_format="index") == ([0, 2], "45261", None)
    assert periods(["29221", "29252"], period_format="excel") == ([0, 1], "1980-01-01", "month")
    seconds = [int(datetime(2024, 1, day, 12, tzinfo=UTC).timestamp()) for day in (1, 8, 15)]
    assert warned(read(file_of(seconds)), "`period_format=index`")


@pytest.mark.parametrize("months", [("12", "1", "2"), ("Dec", "January", "feb")])
def test_months_that_start_again_each_year_are_joined_to_the_year(months):
    lines = [f"a,{year},{month},0,0\n" for year, month in zip((2023, 2024, 2024), months, strict=True)]
    found = rows("customer,Year,Month,value,effort\n" + "".join(lines))
    assert [line.split(",")[1] for line in found] == ["2023-12-01", "2024-01-01", "2024-02-01"]


def test_a_running_count_beside_a_year_stays_a_count_and_an_unnamed_one_is_asked_about():
    assert (
        rows("customer,year,month,value,effort\na,2023,12,0,0\na,2024,13,0,0\n")[1] == "a,13,0.0,0.0,2024.0"
    )
    assert "period_format" in str(refusal("customer,year,period,value,effort\na,2023,4,0,0\na,2024,1,0,0\n"))

from datetime import date

import numpy as np
import pytest
from dateutil.easter import easter
from pydantic import ValidationError

from app.engines.holidays import Holiday, check_holidays
from app.panels.calendar import Calendar
from app.vocabulary.errors import InvalidInputError
from workers.jobs.seasons import Year
from workers.solvers.numerics.seasons import no_season, regress, seasonal_share

MONTHS = Calendar(unit="month", origin=12 * 2021)
QUARTERS = Calendar(unit="month", origin=12 * 2021 + 1, step=3)
WEEKS = Calendar(unit="day", origin=date(2022, 1, 3).toordinal(), step=7)
DAYS = Calendar(unit="day", origin=date(1950, 1, 1).toordinal())
NUMBERS = Calendar(unit="index", origin=101)


@pytest.mark.parametrize(
    ("year", "length"), [(Year(MONTHS), 12), (Year(QUARTERS), 4), (Year(NUMBERS, stated_length=13), 13)]
)
def test_the_season_can_take_any_shape_that_averages_zero(year, length):
    columns = year.season(np.arange(2 * length)).columns
    assert np.linalg.matrix_rank(columns) == length - 1
    np.testing.assert_allclose(columns[:length], columns[length:], atol=1e-9)
    np.testing.assert_allclose(columns.mean(axis=0), 0, atol=1e-9)


def days_of(holiday, count):
    return [
        DAYS.start(int(day)) for day in np.flatnonzero(Year(DAYS, [holiday]).events(np.arange(count))[:, 0])
    ]


def test_yearly_rules_fall_on_the_right_days():
    assert days_of(Holiday(name="e", yearly="easter"), 73_000) == [easter(y) for y in range(1950, 2150)]
    assert date(2024, 11, 28) in days_of(Holiday(name="t", yearly="11-thu-4"), 30_000)
    assert date(2021, 5, 31) in days_of(Holiday(name="m", yearly="05-mon-last"), 30_000)


def test_a_holiday_is_shared_between_the_periods_that_it_touches():
    christmas = Holiday(name="c", yearly="12-25", days_before=9, days_after=10)
    np.testing.assert_allclose(Year(MONTHS, [christmas]).events(np.arange(10, 14))[:, 0], [0, 0.8, 0.2, 0])
    weekly = Year(WEEKS, [christmas]).events(np.arange(48, 54))[:, 0]
    np.testing.assert_allclose(weekly, [0, 3 / 7, 1, 1, 3 / 7, 0])
    fair = Holiday(name="f", periods=[103])
    assert Year(NUMBERS, [fair]).events(np.arange(4))[:, 0].tolist() == [0, 0, 1, 0]


def test_holidays_that_cannot_be_placed_are_refused():
    with pytest.raises(ValidationError, match="not a day of every year"):
        Holiday(name="x", yearly="02-30")
    with pytest.raises(InvalidInputError, match="with periods"):
        check_holidays([Holiday(name="x", yearly="12-25")], NUMBERS)


def test_without_a_season_it_is_least_squares():
    rng = np.random.default_rng(0)
    columns, outcome = rng.normal(size=(30, 3)), rng.normal(size=30)
    expected, squares, *_ = np.linalg.lstsq(columns, outcome)
    fit = regress(outcome, columns, no_season(30))
    np.testing.assert_allclose(fit.coefficients, expected)
    np.testing.assert_allclose(fit.covariance, squares[0] / 27 * np.linalg.inv(columns.T @ columns))


def test_spend_that_follows_the_season_gets_no_credit_for_it():
    month = np.arange(48)
    season = Year(MONTHS).season(month)
    swing = 0.2 * np.cos(2 * np.pi * month / 12) + 0.4 * (month % 12 == 11)
    scores = []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        spend = swing + rng.normal(0, 0.2, 48)
        fit = regress(swing + rng.normal(0, 0.05, 48), np.c_[np.ones(48), spend], season)
        scores.append(fit.coefficients[1] / np.sqrt(fit.covariance[1, 1]))
    assert np.mean(np.abs(scores) < 1.96) > 0.88
    assert seasonal_share(spend, season) > 0.3 > 0.1 > seasonal_share(spend - swing, season)

"""Usage that moves from cycle to cycle, and savings with a range."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

from app.engines.plans import ENGINE
from tests.plans.helpers import fit, part
from tests.support.engines import statuses, table
from workers.solvers.plans.estimation import trend

MENU = [
    {"name": "small", "fee": 10, "quota": 10, "overage_price": 2},
    {"name": "large", "fee": 25, "quota": None, "overage_price": None},
]


def logs(rng, customers, months):
    shocks = lfilter([0.15], [1, -0.7], rng.normal(size=(customers, months + 20)))[:, 20:]
    return (
        rng.normal(0, 0.6, (customers, 1))
        + rng.normal(0.04, 0.03, (customers, 1)) * np.arange(months)
        + shocks
    )


def cycles(daily):
    owner, month = np.indices(daily.shape).reshape(2, -1)
    return trend.Cycles(owner, month + 600, daily.ravel(), len(daily))


def test_the_dynamics_are_recovered_and_the_paths_cover_what_comes(monkeypatch):
    monkeypatch.setattr(trend, "IDLE_SHARE", 1e-9)
    rng = np.random.default_rng(0)
    daily = np.exp(logs(rng, 1_500, 20) + rng.normal(0, 0.1, (1_500, 20)))
    past = cycles(daily[:, :14])
    found = trend.fit_dynamics(past)
    figures = found.growth, found.slope_sd, found.persistence, found.shock_sd, found.noise_sd
    assert figures == pytest.approx((0.04, 0.03, 0.7, 0.15, 0.1), rel=0.15)
    paths = trend.Outlook(past, found).paths(np.arange(1_500), found.next_month, 6)
    low, high = np.quantile(paths.mean(axis=2), [0.05, 0.95], axis=1)
    assert np.mean((low < daily[:, 14:].mean(axis=1)) & (daily[:, 14:].mean(axis=1) < high)) == pytest.approx(
        0.9, abs=0.03
    )


def test_the_filter_agrees_with_conditioning_the_whole_covariance_across_a_gap():
    months, values = np.array([0, 1, 2, 5, 6, 7]), np.array([1.0, 1.4, 1.1, 2.0, 1.7])
    flat = [0.0] * (7 + trend.MAX_AHEAD)
    dynamics = trend.Dynamics(0.05, 0.2, 0.1, 0.6, 1e12, 0, 0, flat, flat)
    past = trend.Cycles(np.zeros(5, np.int64), months[:5], values, 1)
    drawn = np.log(trend.Outlook(past, dynamics).paths(np.array([0]), 7, 1) + past.offset)
    covariance = 1e6 + 0.05**2 * np.outer(months, months) + 0.1**2 * np.eye(6)
    covariance += 0.2**2 / (1 - 0.6**2) * 0.6 ** np.abs(months[:, None] - months)
    weights = np.linalg.solve(covariance[:5, :5], covariance[5, :5])
    assert drawn.mean() == pytest.approx(weights @ past.logs, rel=1e-5)
    assert drawn.var() == pytest.approx(
        covariance[5, 5] - weights @ covariance[5, :5] + trend.MISFIT_SD**2, rel=1e-4
    )


def test_a_season_that_all_share_is_carried_into_the_coming_months():
    rng, swing = np.random.default_rng(0), 0.4 * np.cos(np.pi * np.arange(42) / 6)
    found = trend.fit_dynamics(cycles(np.exp(swing[:30] + rng.normal(0, 0.1, (100, 30)))))
    np.testing.assert_allclose(
        np.array(found.common[30:42]) - found.common[29], swing[30:] - swing[29], atol=0.07
    )


@pytest.fixture(scope="module")
def growing():
    """Heavy-tailed days, and everybody on the small plan."""
    rng, days = np.random.default_rng(0), pl.date_range(date(2025, 1, 1), date(2025, 12, 31), eager=True)
    usage = (
        np.exp(logs(rng, 120, 12))[:, days.dt.month().to_numpy() - 1]
        / 3
        * rng.lognormal(-0.6, 1.1, (120, 365))
    )
    return pl.DataFrame(
        {
            "customer": np.arange(120).repeat(365),
            "date": np.tile(days.to_numpy(), 120),
            "usage": usage.ravel(),
        }
        | {"plan": "small", "fee": 10, "quota": 10, "overage_price": 2}
    )


def test_the_winner_ranks_plans_and_only_likely_savers_move(outlay, growing):
    model = fit(outlay, growing)
    assert model["result"]["forecast"] == model["result"]["backtest"]["winner"] == "trend"
    assert (statuses(model)["backtest"], statuses(model)["independent_days"]) == ("pass", "warn")
    moved = {}
    for chance in (0, None, 0.9):
        scenario = outlay.solve(model["id"], {"plans": MENU, "min_saving_chance": chance})
        moved[chance] = table(outlay, scenario).filter(pl.col("plan") == "large")
    assert len(moved[0]) > len(moved[None]) > len(moved[0.9]) > 0
    assert moved[None]["saving_chance"].min() >= 0.5 > moved[0]["saving_chance"].min()
    assert scenario["result"]["horizon"] == 12 // 2
    firm, first = scenario["result"]["firm"], moved[0.9].row(0, named=True)
    assert firm["held_back"] == len(moved[0]) - len(moved[0.9])
    assert 0 < firm["saving_range"]["low"] < firm["saving"] < firm["saving_range"]["high"]
    served = part(outlay, scenario, first["customer"])
    assert served["saving_low"] == first["saving_low"] < served["saving"] < served["saving_high"]


def test_a_season_too_young_for_the_backtest_still_guides_the_plans(outlay):
    rng, days = np.random.default_rng(0), pl.date_range(date(2024, 1, 1), date(2025, 8, 31), eager=True)
    swing = 1 + 0.3 * np.cos(np.pi * np.arange(12) / 6)
    level = rng.lognormal(-1, 0.5, (60, 1))
    usage = level * swing[days.dt.month().to_numpy() - 1] * rng.gamma(4, 0.25, (60, len(days)))
    keys = {"customer": np.arange(60).repeat(len(days)), "date": np.tile(days.to_numpy(), 60)}
    terms = {"plan": "small", "fee": 10, "quota": 10, "overage_price": 2}
    model = fit(outlay, pl.DataFrame(keys | terms | {"usage": usage.ravel()}))
    tested = model["result"]["backtest"]
    assert tested["past_cycles"]["usage_rmse"] < tested["trend"]["usage_rmse"]
    assert outlay.solve(model["id"], {"plans": MENU})["result"]["horizon"] == 20 // 2
    result = outlay.solve(model["id"], {"plans": MENU, "horizon": 5})["result"]
    coming = 30 * level.mean() * swing[[8, 9, 10, 11, 0]].mean()
    assert result["plans"][1]["expected_usage"] == pytest.approx(coming, rel=0.05)


def test_a_bill_is_the_mean_over_lognormal_usage(outlay, growing):
    scenario = outlay.solve(fit(outlay, growing, forecast="trend")["id"], {"plans": MENU, "horizon": 1})
    small = table(outlay, scenario, "options").filter(
        pl.col("plan") == "small", pl.col("overage_probability").is_between(0.6, 0.9)
    )
    # The mean and the chance of passing the quota fix a lognormal, and so its mean excess.
    z, mean = norm.ppf(small["overage_probability"]), small["expected_usage"].to_numpy()
    sd = np.sqrt(z**2 + 2 * np.log(mean / 10)) - z
    np.testing.assert_allclose(
        small["expected_bill"], 10 + 2 * (mean * norm.cdf(z + sd) - 10 * norm.cdf(z)), rtol=0.03
    )
    assert len(small) > 5


def test_recent_cycles_are_the_last_three_repriced(outlay, growing):
    scenario = outlay.solve(fit(outlay, growing, forecast="recent_cycles")["id"], {"plans": MENU})
    latest = growing.filter(pl.col("customer") == 7, pl.col("date").dt.month() > 9)
    totals = 30 * latest.group_by(pl.col("date").dt.month()).agg(pl.col("usage").mean())["usage"].to_numpy()
    small = next(one for one in part(outlay, scenario, "7")["options"] if one["name"] == "small")
    assert small["expected_bill"] == pytest.approx(np.mean(10 + 2 * np.maximum(totals - 10, 0)))


@pytest.mark.parametrize(
    ("options", "forecast"), [({"missing_days": "zero"}, "auto"), ({"level": "customer"}, "paper")]
)
def test_options_that_name_the_papers_keep_its_method(options, forecast):
    assert ENGINE.options.model_validate(options).forecast == forecast

"""The elasticity equation: its estimates, its plans and the checks around it."""

import itertools
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from scipy.linalg import toeplitz

from app.client import JobFailedError, ServiceError
from app.dashboard.views.pricing import VIEWS
from app.engines.pricing import ENGINE
from tests.support.engines import message, statuses, table
from workers.solvers.pricing.elasticity_curve import ElasticCurve
from workers.solvers.pricing.estimation.elasticity.regression import whiten
from workers.solvers.pricing.planning.game import plan_prices
from workers.solvers.pricing.planning.market import Market, Offer, Resource
from workers.solvers.pricing.planning.problem import Clock

WEEKS = [date(2021, 1, 4) + timedelta(weeks=week) for week in range(220)]


def fit(outlay, frame, **options):
    return outlay.fit("pricing", outlay.upload(frame, kind="prices", name="prices")["id"], options)


def plan(outlay, model, service, **settings):
    firms = [{"name": "us", "services": [{"name": "it", **service}]}]
    return outlay.solve(model["id"], {"firms": firms, **settings})


def near(found, truth, most_error):
    return abs(found["estimate"] - truth) < 3 * found["std_error"] < 3 * most_error


def shop(seed=0, periods=150, noise=0.05, last=10.0):
    """Constant elasticity of 3, at prices that hold for five weeks."""
    rng = np.random.default_rng(seed)
    prices = np.r_[rng.uniform(7, 13, periods // 5 - 1), last].repeat(5)
    demand = 1_000 * (prices / 10) ** -3 * rng.lognormal(0, noise, periods)
    return pl.DataFrame({"period": WEEKS[:periods], "price": prices, "demand": demand})


def test_the_filter_agrees_with_the_noise_covariance_written_out():
    columns = np.random.default_rng(0).normal(size=(12, 3))
    columns[[3, 4, 9], -1] = np.nan
    seen = ~np.isnan(columns[:, -1])
    covariance = (0.7 * toeplitz(0.9 ** np.arange(12)) + 0.3 * np.eye(12))[seen][:, seen]
    white, _, log_determinant, _ = whiten(columns, 0.9, 0.7)
    np.testing.assert_allclose(white.T @ white, columns[seen].T @ np.linalg.solve(covariance, columns[seen]))
    assert log_determinant == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_it_recovers_every_term_and_plans_on_known_covariates(outlay):
    rng, week = np.random.default_rng(1), np.arange(220)
    fair = np.isin(week, [20, 75, 120, 181, 210])
    peak = np.array([day.month == 12 and day.day < 22 for day in WEEKS])
    x = rng.normal(0, 0.08, 44).repeat(5) - 0.25 * peak - 0.2 * (rng.random(220) < 0.15)
    display = 1 * (rng.random(220) < 0.3)
    level = 7 - 2.5 * x + 0.5 * np.r_[0, x[:-1]] + 0.002 * week + 0.3 * display + 0.4 * fair + 0.7 * peak
    demand = np.exp(level + 0.15 * np.sin(2 * np.pi * week / 52.18) + rng.normal(0, 0.04, 220))
    frame = pl.DataFrame({"period": WEEKS, "price": 10 * np.exp(x), "demand": demand, "display": display})
    frame = frame.with_columns(pl.when(pl.int_range(220) < 208).then(pl.col("price", "demand")))
    holidays = [{"name": "fair", "dates": [str(WEEKS[row]) for row in np.flatnonzero(fair)]}]
    model = fit(outlay, frame, covariates=["display"], holidays=holidays)
    found = model["result"]["series"][0]["elasticity"]
    assert near(found["short_run"], -2.5, 0.08)
    assert near(found["long_run"], -2, 0.15)
    assert near(found["trend"], 0.002, 0.0003)
    assert near(found["effects"]["display"], 0.3, 0.01)
    assert near(found["effects"]["fair"], 0.4, 0.04)
    assert found["peaks"] >= 1
    assert set(statuses(model).values()) == {"pass"}
    assert VIEWS.model(ENGINE.model_result.model_validate(model["result"])).blocks[1].series[1].values

    def sold(**settings):
        scenario = plan(outlay, model, {"price_min": 10, "price_max": 10}, **settings)
        assert scenario["result"]["periods"][0] == str(WEEKS[208])
        return np.array(scenario["result"]["firms"][0]["services"][0]["demand"]), statuses(scenario)

    expected = np.exp(level + 2.5 * x - 0.5 * np.r_[0, x[:-1]] + 0.15 * np.sin(2 * np.pi * week / 52.18))
    given, checks = sold()
    np.testing.assert_allclose(given[1:], expected[209:], rtol=0.06)
    assert (checks["covariates"], sold(horizon=13)[1]["covariates"]) == ("pass", "warn")
    always = sold(covariates=[{"name": "display", "values": [1]}])[0]
    np.testing.assert_allclose(always / given, np.exp(0.3 * (1 - display[208:])), rtol=0.03)
    with pytest.raises(JobFailedError, match="no covariate 'rain'"):
        sold(covariates=[{"name": "rain", "values": [1]}])


def test_a_numbered_year_is_found(outlay):
    frame = shop().with_columns(
        period=pl.int_range(150), demand=pl.col("demand") * (1 + 0.5 * (pl.int_range(150) % 12 == 3))
    )
    assert fit(outlay, frame)["result"]["periods_per_year"] == 12
    assert fit(outlay, shop().with_columns(period=pl.int_range(150)))["result"]["periods_per_year"] is None


def test_instruments_undo_prices_that_were_set_knowing_demand(outlay):
    rng = np.random.default_rng(0)
    seen, freight, dice = rng.normal(0, [[0.15], [1], [1]], (3, 200))
    x = 0.5 * seen + 0.08 * freight
    demand = np.exp(6 - 3 * x + seen + rng.normal(0, 0.05, 200))
    frame = pl.DataFrame(
        {"period": WEEKS[:200], "price": np.exp(x), "demand": demand, "freight": freight, "dice": dice}
    )
    naive, right, weak = (fit(outlay, frame, instruments=names) for names in ([], ["freight"], ["dice"]))
    assert naive["result"]["series"][0]["elasticity"]["short_run"]["estimate"] > -2.3
    found = right["result"]["series"][0]["elasticity"]["short_run"]
    assert near(found, -3, 0.25)
    two_stage_error = np.hypot(0.15, 0.05) / 0.08 / np.sqrt(200)
    assert found["std_error"] == pytest.approx(two_stage_error, rel=0.3)
    assert (statuses(right)["instruments"], statuses(weak)["instruments"]) == ("pass", "warn")


def test_services_with_few_periods_learn_from_each_other(outlay):
    rng = np.random.default_rng(0)
    truth, x = rng.normal(-2.5, 0.3, (30, 1)), rng.normal(0, 0.1, (30, 8))
    x[0] = 0
    demand = np.exp(rng.normal(5, 1, (30, 1)) + truth * x + rng.normal(0, 0.15, x.shape))
    service, period = np.divmod(np.arange(x.size), 8)
    columns = {
        "service": service + 10,
        "period": period,
        "price": np.exp(x).ravel(),
        "demand": demand.ravel(),
    }
    model = fit(outlay, pl.DataFrame(columns))
    errors = table(outlay, model, "series")["short_run_elasticity"].to_numpy() - truth[:, 0]
    alone = [np.polyfit(x[row], np.log(demand[row]), 1)[0] - truth[row, 0] for row in range(1, 30)]
    assert np.sqrt(np.mean(errors**2)) < 0.6 * np.sqrt(np.mean(np.square(alone)))
    assert abs(errors[0]) < 0.8
    assert model["result"]["methods"] == {"pooled": 30}


def curve(own, horizon, bend=0.0, lags=(0.0,), cross=None):
    held = np.log(100) + 0.3 * np.sin(np.arange(horizon + len(lags)))
    rivals = {name: np.array([value]) for name, value in (cross or {}).items()}
    return ElasticCurve(held, np.array([own]), np.array([bend]), np.array(lags), rivals, (-0.3, 0.2))


@pytest.mark.parametrize("seed", range(6))
def test_the_best_path_and_its_bound_agree_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    own, bend, lags, capacity = -rng.uniform(2, 5), rng.uniform(-3, 3), rng.uniform(-0.5, 1.5, 2), 170
    demand = curve(own, 3, bend, lags)
    offer = Offer("a", "s", np.array([10.0]), demand, "dynamic", 6, 14, unit_cost=5)
    market = Market([offer], [Resource("r", capacity, (0,))], 3, 0.9)
    [reply] = plan_prices(market, "best_response", Clock.of(300), 100, None, 0).replies.values()

    paths = np.array(list(itertools.product(np.linspace(6, 14, 61), repeat=3)))
    x = np.log(np.vstack([reply.prices, paths]) / 10)
    inside, padded = x.clip(-0.3, 0.2), np.pad(x, ((0, 0), (2, 2)))
    echoes = lags[0] * padded[:, 1:6] + lags[1] * padded[:, :5]
    sold = np.exp(demand.held[:3] + own * x + bend * inside * (x - inside / 2) + echoes[:, :3])
    later = 5 * np.exp(demand.held[3:]) * echoes[:, 3:]
    earned = np.hstack([(10 * np.exp(x) - 5) * sold, later]) @ 0.9 ** np.arange(5)
    assert reply.revenue == pytest.approx(earned[0])
    assert sold[0].max() <= capacity * (1 + 1e-6)
    assert reply.upper_bound >= reply.revenue >= earned[1:][sold[1:].max(axis=1) <= capacity].max() - 1e-6
    assert reply.upper_bound < 1.001 * reply.revenue


def test_rivals_settle_on_the_markup_rule_and_move_each_others_demand():
    offers = [
        Offer(name, "s", np.array([10.0]), curve(own, 2, cross={other: 0.8}), "dynamic", 5, 20, unit_cost=6)
        for name, own, other in (("a", -3, "b"), ("b", -2, "a"))
    ]
    market = Market(offers, [], 2, 1.0)
    prices = plan_prices(market, "best_response", Clock.of(300), 100, None, 0).prices
    np.testing.assert_allclose(prices, [[9, 9], [12, 12]], rtol=1e-4)
    assert market.demand(0, prices)[0] == pytest.approx(100 * 0.9**-3 * 1.2**0.8, rel=1e-3)


def test_a_clear_gain_is_taken_and_a_doubtful_one_is_held_back(outlay):
    clear = plan(outlay, fit(outlay, shop(last=12.5)), {"unit_cost": 6})
    assert clear["result"]["firms"][0]["services"][0]["prices"] == pytest.approx([9] * 12, rel=0.03)
    assert set(statuses(clear).values()) == {"pass"}

    noisy = fit(outlay, shop(periods=40, noise=0.4))
    careful, bold = (plan(outlay, noisy, {"unit_cost": 6}, cautious=asked) for asked in (None, False))
    moves = [
        np.abs(np.array(one["result"]["firms"][0]["services"][0]["prices"]) - 10).max()
        for one in (careful, bold)
    ]
    assert moves[0] <= 0.3 + 1e-9 < moves[1]
    assert statuses(careful)["gain"] == statuses(bold)["gain"] == "warn"
    assert careful["result"]["firms"][0]["held_back"]


def test_a_new_level_fails_under_an_equation_that_cannot_see_one(outlay):
    model = fit(outlay, shop())
    for equation in ("log", "additive"):
        raised = plan(outlay, model, {"price_min": 12, "price_max": 13}, equation=equation)
        assert statuses(raised)["price_level"] == "fail"
        assert statuses(raised)["unit_cost"] == "warn"
        assert "over 12 periods" in message(raised, "horizon_backtest")
    steady = plan(outlay, model, {"price_min": 9.9, "price_max": 10.1}, equation="log")
    assert statuses(steady)["price_level"] == "pass"
    assert plan(outlay, model, {"unit_cost": 6}, method="annealing")["result"]["equation"] != "elasticity"


def test_a_trending_price_is_named(outlay):
    inflated = shop().with_columns(price=pl.col("price") * 1.01 ** pl.int_range(150))
    assert statuses(fit(outlay, inflated))["price_trend"] == "warn"


@pytest.mark.parametrize(
    ("options", "equation"),
    [
        ({}, "auto"),
        ({"method": "auto", "seed": 1}, "auto"),
        ({"method": "kalman"}, "paper"),
        ({"method": "auto", "reference_window": 4, "chains": 4, "draws": 1000, "seed": 0}, "paper"),
        ({"equation": "auto", "reference_window": 4}, "auto"),
        ({"reference_window": 4, "covariates": ["x"]}, "elasticity"),
    ],
)
def test_options_that_name_the_papers_keep_its_method(options, equation):
    parsed = ENGINE.options.model_validate(options)
    assert parsed.equation == ENGINE.options.model_validate(parsed.model_dump()).equation == equation


def test_columns_that_are_not_there_are_refused_at_once(outlay):
    with pytest.raises(ServiceError, match="no column of numbers named 'rain'"):
        fit(outlay, shop(), covariates=["rain"])


def test_limits_far_from_any_price_are_refused(outlay):
    with pytest.raises(JobFailedError, match="more than 20 times from the latest"):
        plan(outlay, fit(outlay, shop(periods=40)), {"price_min": 0, "price_max": 0})

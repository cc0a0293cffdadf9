"""The season at the data's own frequency, and plans on the real calendar."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

from app.dashboard.views.brand import VIEWS
from app.engines.brand import ENGINE
from tests.support.engines import message, statuses, table
from workers.solvers.brand.planning.certify import Numerics, solve_game
from workers.solvers.brand.planning.game import make_game
from workers.solvers.brand.planning.paths import follow
from workers.solvers.brand.simulate import example_market

MONTHS = [date(2020 + month // 12, month % 12 + 1, 1) for month in range(60)]
SWING = 0.2 * np.cos(np.pi * np.arange(12) / 6) + 0.4 * (np.arange(12) == 10)
QUICK = {"pass_through": 0.8, "compare": False, "starts": 2, "paths": 5}
FAIR = {"name": "fair", "dates": ["2020-04-02", "2021-07-02", "2023-02-02", "2024-09-02", "2025-03-02"]}


def chain(effect, noise=0.01, seed=0):
    """One brand in four stores. Its spend follows the season, and a fair and distribution move its sales."""
    rng, swing = np.random.default_rng(seed), np.tile(SWING, 5)
    spend, reach = 2_000 * np.exp(2 * swing + rng.normal(0, 0.5, 60)), rng.normal(0, 1, 60)
    flows = np.log1p(spend / 200)
    stock = lfilter([effect], [1, -0.6], np.r_[[flows.mean()] * 30, flows])[30:]
    common = (
        swing + stock + 0.1 * reach + 0.3 * np.isin(np.arange(60), [3, 18, 37, 56]) + rng.normal(0, noise, 60)
    )
    price, cut = rng.normal(3, 0.15, (4, 60)), rng.uniform(0, 0.4, (4, 60))
    odds = np.exp(common - price + cut + rng.normal(0, 0.02, (4, 60)))
    columns = {"units": 100_000 * odds / (1 + odds), "price": price, "promotion": cut}
    return pl.DataFrame(
        {"store": np.arange(4).repeat(60), "period": MONTHS * 4, "brand": "a", "market_size": 100_000}
        | {
            "advertising": np.tile(spend, 4),
            "reach": np.tile(reach, 4),
            "wholesale_price": 2.0,
            "unit_cost": 0.5,
        }
        | {name: cells.ravel() for name, cells in columns.items()}
    )


def fit(outlay, frame, **options):
    return outlay.fit("brand", outlay.upload(frame, kind="stores", name="chain")["id"], options)


def test_it_recovers_the_effects_and_plans_each_month(outlay):
    model = fit(outlay, chain(0.04), controls=["reach"], holidays=[FAIR], advertising_unit=200, random=[])
    truths = {
        "advertising_effect[a]": 0.04,
        "carryover": 0.6,
        "price_coefficient": -1,
        "promotion_total[a]": 1,
    }
    for name, truth in (truths | {"holiday[fair]": 0.3, "control[reach]": 0.1}).items():
        found = model["result"]["coefficients"][name]
        assert abs(found["estimate"] - truth) < 3 * found["std_error"] < 0.5 * abs(truth), name
    calendar = model["result"]["parameters"]["calendar"]
    expected = SWING + 0.3 * (np.arange(12) == 2)
    np.testing.assert_allclose([one["effects"][0] for one in calendar], expected - expected.mean(), atol=0.06)
    assert "the advertising of a" in message(model, "seasonal_spend")

    scenario = outlay.solve(model["id"], QUICK)
    planned = scenario["result"]["calendar"]
    assert [one["period"] for one in planned] == [f"2025-{month:02}-01" for month in range(1, 13)]
    assert np.argmax(table(outlay, scenario, "calendar")["advertising"]) == 10
    assert planned[0]["advertising"] == pytest.approx(
        scenario["result"]["states"][0]["advertising"], rel=1e-3
    )
    assert "fail" not in statuses(scenario).values()
    again = outlay.solve(outlay.supply("brand", model["result"]["parameters"])["id"], QUICK)
    assert (
        again["result"]["calendar"][10]["advertising"][0] > again["result"]["calendar"][5]["advertising"][0]
    )
    view = VIEWS.scenario(ENGINE.scenario_result.model_validate(scenario["result"]))
    assert len(view.blocks[1].lines[0].y) == 12


def test_useless_advertising_gets_no_credit_for_the_season(outlay):
    def effect(**options):
        found = fit(outlay, chain(0), **options)["result"]["coefficients"]
        return found["advertising_effect[a]"]["estimate"] / (1 - found["carryover"]["estimate"])

    assert effect(controls=["reach"], holidays=[FAIR]) < 0.02 < 0.05 < effect(approach="paper")


def test_a_doubtful_gain_keeps_spend_near_todays(outlay):
    model = fit(outlay, chain(0.02, noise=0.2))
    today = model["result"]["parameters"]["brands"][0]
    held = {
        "brands": [{"name": "a", "min_promotion": today["promotion"], "max_promotion": today["promotion"]}]
    }
    careful, bold = (outlay.solve(model["id"], QUICK | held | {"cautious": asked}) for asked in (None, False))
    moves = [
        np.abs(table(outlay, one, "calendar")["advertising"] / today["advertising"] - 1)
        for one in (careful, bold)
    ]
    assert moves[0].max() <= 0.25 + 1e-9 < moves[1].max()
    assert statuses(careful)["gain"] == statuses(bold)["gain"] == "warn"
    assert (careful["result"]["held_back"], bold["result"]["held_back"]) == (["a"], [])


def test_a_lone_brands_calendar_agrees_with_optimising_its_path_directly():
    swing = np.array([0.3, -0.2, 0.0, 0.5, -0.4, -0.2])
    market = replace(
        example_market(1), equity_sd=0, demand_shock_sd=0, calendar=swing[:, None], carryover=0.5
    )
    start = np.zeros((1, 1)), np.zeros(1, np.int64)
    solution = solve_game(make_game(market, 0.8), *start, Numerics(48))
    ours = follow(solution.equilibrium, *start, np.zeros((8, 1, 1))).actions[:, 0, 0]

    def loss(actions):
        x, cut = actions.reshape(2, -1)
        equity = lfilter([1], [1, -0.5], 0.05 * x - 0.07 * cut)
        odds = np.exp(-4 + equity + 1.5 * cut + np.resize(swing, 30))
        profit = (1.4 - cut / 0.82) * 3_200_000 * odds / (1 + odds) - 1_000 * np.expm1(x)
        return -profit @ 0.8 ** np.arange(30) / 1_000

    best = minimize(
        loss, np.r_[[2.0] * 30, [0.3] * 30], method="SLSQP", options={"ftol": 1e-12, "maxiter": 500}
    )
    np.testing.assert_allclose(ours, best.x.reshape(2, -1).T[:8], rtol=5e-3)


@pytest.mark.parametrize(
    ("options", "approach"),
    [
        ({}, "calendar"),
        ({"seed": 1}, "calendar"),
        ({"random": []}, "paper"),
        ({"random": [], "controls": ["x"]}, "calendar"),
    ],
)
def test_options_that_name_the_papers_keep_its_method(options, approach):
    assert ENGINE.options.model_validate(options).approach == approach


def test_a_numbered_year_is_found_and_said_to_be_a_guess(outlay):
    model = fit(
        outlay, chain(0).with_columns(period=pl.col("period").rank("dense")), controls=["reach"], random=[]
    )
    assert len(model["result"]["parameters"]["calendar"]) == 12
    assert "repeat every 12 periods" in message(model, "periods")

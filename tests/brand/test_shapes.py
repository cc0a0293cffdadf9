"""Advertising and promotion that work otherwise than the game's equation."""

import numpy as np
import polars as pl
import pytest
from scipy.signal import lfilter

from tests.support.engines import message, table
from workers.solvers.brand.estimation.shapes import SHAPES, exposure, nearest_equation
from workers.solvers.brand.planning.paths import Draws

WEEKS, UNITS, MARGIN = 156, 400_000, 1.5
QUICK = {"pass_through": 0.8, "compare": False, "starts": 1, "paths": 1}


def lift(spend):
    """The effect peaks after a while, and is a square root of the stock."""
    return 0.2 * np.sqrt(lfilter([0.16], [1, -1.2, 0.36], np.r_[[1_000] * 60, spend])[60:] / 1_000)


def chain(spend, rng):
    """Promotions sell like a price cut, and take a fifth of that back in the next week."""
    cut, price = rng.uniform(0, 0.4, WEEKS), rng.normal(3, 0.15, (4, WEEKS))
    common = lift(spend) + cut - 0.2 * np.r_[0.2, cut[:-1]] + rng.normal(0, 0.015, WEEKS)
    odds = np.exp(common - 1 - price + rng.normal(0, 0.02, price.shape))
    return pl.DataFrame(
        {"store": np.arange(4).repeat(WEEKS), "period": np.tile(np.arange(WEEKS), 4), "brand": "a"}
        | {"units": (UNITS / 4 * odds / (1 + odds)).ravel(), "market_size": UNITS / 4, "price": price.ravel()}
        | {"promotion": np.tile(cut, 4), "advertising": np.tile(spend, 4)}
        | {"wholesale_price": 2.0, "unit_cost": 2 - MARGIN}
    )


def fit(outlay, frame):
    options = {"approach": "calendar", "random": [], "seasons": False, "periods_per_year": 52}
    return outlay.fit("brand", outlay.upload(frame, kind="stores", name="chain")["id"], options)


def test_flights_show_what_steady_spend_does_and_a_dip_is_no_lasting_harm(outlay):
    rng = np.random.default_rng(0)
    model = fit(outlay, chain(2_500.0 * (rng.random(WEEKS // 3) < 0.4).repeat(3), rng))
    found = model["result"]["parameters"]
    (brand,), lasting = found["brands"], 1 / (1 - found["carryover"])
    steady = (
        brand["advertising_effect"] * lasting * np.log1p(np.array([1e3, 2e3]) / found["advertising_unit"])
    )
    assert steady[1] - steady[0] == pytest.approx(0.2 * (np.sqrt(2) - 1), rel=0.25)
    total = found["promotion_coefficient"] + brand["promotion_equity_effect"] * lasting
    assert total == pytest.approx(0.8, abs=0.08)

    kept_up = {"brands": [{"name": "a", "min_advertising": 2_480, "max_advertising": 2_490}]}
    assert "than the panel ever did" in message(outlay.solve(model["id"], QUICK | kept_up), "extrapolation")


def test_a_cautious_plan_stays_above_the_least_spend_that_was_tried(outlay):
    rng = np.random.default_rng(0)
    spend = rng.uniform(5_000, 30_000, WEEKS)
    model = fit(outlay, chain(spend, rng))
    careful, bold = (
        table(outlay, outlay.solve(model["id"], QUICK | {"cautious": asked}))["advertising"][0]
        for asked in (None, False)
    )
    assert bold < careful == pytest.approx(spend.min())


@pytest.mark.parametrize("shape", [shape for shape in SHAPES if shape.unit == 4])
def test_the_fit_and_the_range_of_a_gain_mean_the_same_by_a_shape(shape):
    spend, pole = np.array([0.0, 20, 20, 0, 5, 15]), 0.6 / 1.4
    above, below = ([(1 - pole) ** 2], [1, -2 * pole, pole**2]) if shape.delayed else ([0.4], [1, -0.6])
    level = np.r_[[10] * 99, spend] / 4
    if shape.in_stock:
        expected = np.log1p(lfilter(above, below, level))[99:]
    else:
        expected = lfilter(above, below, np.log1p(level))[99:]
    one = np.ones((1, 1))
    draws = Draws(0.6 * one, 0.4 * one, 0 * one, 0 * one, np.array([shape], dtype=float))
    planned = np.ravel(list(draws.advertised(spend[:, None], np.array([10.0]))))
    np.testing.assert_allclose(planned, expected - np.log1p(2.5), atol=1e-12)
    np.testing.assert_allclose(exposure(4 * level, 0.6, shape)[99:], expected, atol=1e-12)


def test_draws_of_one_unit_keep_it_and_mixed_ones_meet_between():
    effects, spent = np.full((2, 1), 0.1), np.array([10.0])
    unit, scales = nearest_equation(effects, np.array([4.0, 4.0]), spent)
    assert (unit, *scales.ravel()) == pytest.approx((4, 1, 1))
    unit, scales = nearest_equation(effects, np.array([1.0, 16.0]), spent)
    doubled = np.log((np.array([1, 16, unit]) + 20) / (np.array([1, 16, unit]) + 10))
    assert scales.mean() * doubled[2] == pytest.approx(doubled[:2].mean(), rel=0.03)

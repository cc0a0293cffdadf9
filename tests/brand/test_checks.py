"""Panels that cannot support an answer get a check or a refusal that says why."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest

from app.panels.calendar import Calendar
from tests.brand.cases import fit, solve
from tests.support.engines import checks, statuses
from workers.solvers.brand.simulate import example_market, simulate
from workers.solvers.errors import SolverError

PLAIN = {"random": [], "starts": 2}
QUICK = {"compare": False, "paths": 1, "starts": 1}
PANEL = simulate(example_market(), stores=12).panel
AS_NOISY_AS_THE_PAPER = replace(example_market(), equity_sd=0.00234, demand_shock_sd=1.653)
NOISE = pl.Series(np.random.default_rng(0).random(len(PANEL)))


def test_a_sound_panel_passes_every_check():
    assert set(statuses(fit(PANEL, **PLAIN)).values()) == {"pass"}


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (PANEL.head(1), {}, "at least 6 periods"),
        (PANEL.head(1), {"dynamics": False}, "Price never varies"),
        (PANEL.head(14), {}, "too few for"),
        (PANEL.with_columns(units=0.0), {}, "no sales"),
        (PANEL.with_columns(pl.col("units") * (pl.col("brand") == "Aurora")), {}, "'Breeze' has no sales"),
        (PANEL.with_columns(price=3.0), {}, "Price never varies"),
        (PANEL.with_columns(pl.col("price") * 1e200), {}, "`price` holds numbers beyond"),
        (PANEL.with_columns(market_size=1.0), {}, "no outside good"),
        (
            PANEL.with_columns(wholesale_price=2.0),
            {"instruments": ["wholesale_price"]},
            "Too few instruments",
        ),
        (
            PANEL.with_columns(z=NOISE.clone().scatter(3, None)),
            {"instruments": ["z"]},
            "`z` is blank in 1 rows",
        ),
        (PANEL, {"method": "gmm", "instrument_lags": 0}, "Too few instruments"),
        (PANEL, {"fixed": {"price_sd": 500}}, "share inversion failed"),
        (PANEL.with_columns(pl.col("period") * 100), {}, "the limit is 1,000"),
        (simulate(example_market(5), 3, 8).panel, {"random": ["taste"]}, "at most 4 brands"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(SolverError, match=message):
        fit(frame, **PLAIN | options)


@pytest.mark.parametrize(
    ("frame", "options", "name", "status", "message"),
    [
        (PANEL.with_columns(pl.col("units") * (NOISE > 0.05)), {}, "zero_sales", "warn", "zero sales"),
        (PANEL.with_columns(pl.col("units") * (NOISE > 0.4)), {}, "zero_sales", "fail", "zero sales"),
        (PANEL.with_columns(wholesale_price=NOISE), {}, "instruments", "warn", "weak"),
        (PANEL.with_columns(wholesale_price=0.7 * pl.col("price")), {}, "instruments", "warn", "exact"),
        (PANEL.with_columns(wholesale_price=2.0), {}, "instruments", "warn", "price has none"),
        (PANEL.with_columns(price=10 - pl.col("price")), {}, "price", "fail", "would not lower sales"),
        (PANEL.with_columns(advertising=500.0), {}, "advertising", "warn", "varies too little"),
        (PANEL.with_columns(promotion=0.0), {}, "promotion_effects", "warn", "varies too little"),
        (PANEL.filter(pl.col("period") <= 9), {}, "periods", "warn", "With 9 periods"),
        (PANEL.drop("quarter"), {}, "periods", "warn", "taken to be quarters"),
        (
            simulate(AS_NOISY_AS_THE_PAPER, stores=12).panel,
            {},
            "carryover",
            "warn",
            "Do not rely on long-term",
        ),
        (PANEL, {"fixed": {"carryover": 0.6}}, "carryover", "warn", "fixed at 0.60"),
        (
            PANEL.with_columns(market_size=1.01 * pl.col("units").sum().over("store", "period").max()),
            {},
            "outside_good",
            "warn",
            "hang on `market_size`",
        ),
    ],
)
def test_checks(frame, options, name, status, message):
    check = checks(fit(frame, **PLAIN | options))[name]

    assert check["status"] == status
    assert message in check["message"]


def test_carryover_near_zero_warns_of_it_and_of_collinear_promotion_effects():
    model = fit(
        simulate(replace(example_market(), carryover=0.02, advertising_effect=np.full(2, 0.3))).panel, **PLAIN
    )

    for found in (checks(model), checks(solve(model, **QUICK))):
        assert "no lasting equity" in found["carryover"]["message"]
        assert "collinear" in found["promotion_effects"]["message"]
    assert model.result.coefficients["promotion_total[Aurora]"].estimate == pytest.approx(1.43, abs=0.1)


def test_spend_whose_effect_is_unknown_stays_at_todays_level():
    outcome = solve(fit(PANEL.with_columns(advertising=500.0), **PLAIN), **QUICK)

    assert outcome.result.states[0].advertising == pytest.approx([500, 500])
    assert statuses(outcome)["held_spend"] == "warn"


@pytest.mark.parametrize("method", ["likelihood", "gmm"])
@pytest.mark.parametrize(
    "frame",
    [
        PANEL.with_columns(units=1000.0),
        PANEL.with_columns(pl.col("units") * 1e-200),
        PANEL.with_columns(promotion=0.0, advertising=0.0).filter(brand="Aurora"),
        PANEL.with_columns(pl.col("price", "promotion", "advertising") * 1e9),
        PANEL.filter((pl.col("brand") == "Aurora") == (pl.col("period") < 15)),
        PANEL.filter((pl.col("brand") == "Aurora") == (pl.col("store") < "S005")),
    ],
    ids=["constant sales", "tiny shares", "no marketing", "huge money", "brands in turn", "brands apart"],
)
def test_odd_panels_give_finite_numbers_or_a_reason(frame, method):
    try:
        model = fit(frame.filter(pl.col("store") < "S008"), method=method, starts=1)
    except SolverError as error:
        reason = str(error)
    else:
        reason = json.dumps([model.result.model_dump(), model.data], allow_nan=False)
    assert len(reason) > 40


def test_advertising_of_each_store_gives_budgets_for_the_average_store():
    shared, own = (
        fit(frame, **PLAIN).result for frame in (PANEL, PANEL.with_columns(pl.col("advertising") + NOISE))
    )

    assert (shared.budget_scope, own.budget_scope) == ("market", "store")
    assert shared.parameters.market_size == pytest.approx(3_200_000)
    assert own.parameters.market_size == pytest.approx(3_200_000 / 12)


def test_dates_give_the_seasons_and_the_length_of_a_year():
    monthly = Calendar(unit="month", origin=12 * 2020)
    weekly = Calendar(unit="day", origin=date(2020, 1, 6).toordinal(), step=7)

    found = [fit(PANEL.drop("quarter"), calendar, **PLAIN).result for calendar in (monthly, weekly)]

    assert [(round(r.parameters.periods_per_year), r.parameters.quarter) for r in found] == [(12, 3), (52, 3)]
    assert found[0].periods[:2] == ["2020-01-01", "2020-02-01"]

"""Mass channels: what the fit recovers, what it holds, and the calendar against brute force."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from tests.portfolio.learned_support import fit, fitted, holds, solve, warned
from workers.jobs.portfolio.fitting.learned import stored
from workers.solvers.errors import SolverError
from workers.solvers.portfolio.learned.estimation import media
from workers.solvers.portfolio.learned.planning.aggregate import LADDER, TAIL, Medium, Purse, spread
from workers.solvers.portfolio.learned.planning.direct import Cost
from workers.solvers.portfolio.learned.simulate import Advertising, Shop

TV, PRINT = Advertising("mass_tv", 10, 0.6, 0.5, brings=1.5), Advertising("mass_print", 60, 0)
SHOP = Shop(customers=1_200, periods=60, rate=4, shocks=0.01, media=(TV, PRINT), season=0.3, leaving=0.015)
TOTAL = 700_000


def test_carry_over_returns_and_arrivals_are_recovered_net_of_the_season():
    shop = fitted(SHOP)
    tv, idle = shop.channel("mass_tv"), shop.channel("mass_print")
    holds(tv.carry_over, 0.5, narrower_than=0.6)
    holds(idle.return_, 0, narrower_than=3)
    holds(tv.new_customers, 0.015 * 1_200 * 1.5 * 0.65, narrower_than=30)
    existing = fit(shop.frame, forecast_periods=1).result.channels[1].return_
    holds(existing, shop.trading.caused[1], narrower_than=1.5 * shop.trading.caused[1])
    assert tv.return_.estimate > existing.estimate


def test_past_sales_are_split_into_parts_that_sum_to_the_books():
    split = fitted(SHOP).model.result.sales_split
    np.testing.assert_allclose(np.sum([split.base, *split.channels.values()], axis=0), split.sales)
    np.testing.assert_allclose(split.sales, np.nansum(fitted(SHOP).trading.sales, axis=1), rtol=1e-5)
    caused = fitted(SHOP).channel().return_.estimate * fitted(SHOP).trading.effort.sum()
    assert sum(split.channels["effort"]) == pytest.approx(caused, rel=0.05)
    assert sum(split.channels["mass_tv"]) > 5 * sum(split.channels["mass_print"])


def test_the_plan_moves_money_from_the_useless_channel_within_the_range_seen():
    shop = fitted(SHOP)
    _, tv, idle = shop.solve(discount=0.99).result.channels
    assert tv.usual_spend < tv.spend <= shop.trading.mass[0].max() + 0.01
    assert idle.spend == pytest.approx(shop.trading.mass[1].min(), abs=0.01)
    assert idle.marginal_return * 0.3 < 1


@pytest.mark.parametrize(
    ("shop", "doubt"),
    [
        (
            Shop(
                customers=600, periods=36, season=0.4, media=(replace(PRINT, follows_season=0.8, varies=0.1),)
            ),
            "season",
        ),
        (Shop(customers=600, media=(replace(PRINT, varies=0.01),)), "variation"),
        (Shop(customers=600, periods=10, media=(PRINT,)), "periods"),
    ],
)
def test_a_channel_that_cannot_be_measured_stays_at_its_usual_level_for_the_time_of_year(shop, doubt):
    found = fitted(shop)
    outcome = found.solve(horizon=12)
    assert "`mass_print`" in warned(found.model)[f"mass_{doubt}"]
    assert "mass_held" in warned(outcome)
    planned = outcome.tables["calendar"].filter(channel="mass_print")["spend"].to_numpy()
    usual = (
        found.trading.mass[0].reshape(-1, 12).mean(axis=0) if shop.season else found.trading.mass[0].mean()
    )
    np.testing.assert_allclose(planned, usual, rtol=0.15)


def test_channels_that_move_together_are_named_until_a_lift_test_parts_them():
    frame = fitted(SHOP).frame.with_columns(mass_print=pl.col("mass_tv") * 2)
    assert "`mass_tv`, `mass_print`" in warned(fit(frame))["mass_together"]
    test = {"channel": "mass_print", "treated": 25_000, "estimate": 0, "std_error": 0.5}
    _, tv, idle = fit(frame, lift_tests=[test]).result.channels
    assert (tv.held, idle.held, tv.return_.low > 0) == (False, False, True)
    assert idle.return_.estimate < 0.25 * tv.return_.estimate


def test_a_stated_holiday_takes_its_sales_from_the_advertising_that_went_with_it():
    frame, days = (
        fitted(
            Shop(customers=600, rate=8, shocks=0.01, periods=36, media=(replace(PRINT, varies=0.3),))
        ).frame,
        (4, 11, 19, 27, 33),
    )
    peak = pl.col("period").is_in(days)
    frame = frame.with_columns(pl.col("value") * (1 + 0.5 * peak), pl.col("mass_print") * (1 + peak))
    holiday = {"name": "fair", "dates": [f"{2020 + day // 12}-{day % 12 + 1:02d}-15" for day in days]}
    assert fit(frame).result.channels[1].return_.low > 0
    holds(fit(frame, holidays=[holiday]).result.channels[1].return_, 0, narrower_than=4)


def test_a_weekly_panel_gets_its_season_and_a_calendar_of_weeks():
    shop = fitted(
        Shop(customers=300, periods=130, year=52, rate=2, season=0.4, media=(replace(TV, brings=0),))
    )
    model = fit(shop.frame, monthly=False, periods_per_year=52)
    holds(
        model.result.channels[1].return_, shop.trading.caused[1], narrower_than=1.5 * shop.trading.caused[1]
    )
    index = stored.load(model).model.market.index[:52]
    assert np.corrcoef(np.log(index), np.cos(2 * np.pi * np.arange(131, 183) / 52))[0, 1] > 0.95
    assert solve(model).tables["calendar"]["period"].n_unique() == 52


@pytest.mark.parametrize("terms", [{}, {"budget": TOTAL / 11}, {"effort": {"menu": [0, 2, 4]}}])
def test_a_total_budget_adds_up_to_the_cent_and_follows_the_season(terms):
    outcome = fitted(SHOP).solve(discount=0.99, horizon=12, total_budget=TOTAL, **terms)
    spend = (
        outcome.tables["calendar"].group_by("period", maintain_order=True).agg(pl.col("spend").sum())["spend"]
    )
    assert spend.sum() + outcome.result.unspent == pytest.approx(TOTAL, abs=0.005)
    assert outcome.result.unspent < (20 if "effort" in terms else 0.005)
    assert spend.max() <= terms.get("budget", np.inf) + 0.005
    assert spend[0] == pytest.approx(outcome.result.spend)
    direct = outcome.tables["calendar"].filter(channel="effort")["spend"]
    assert (spend[10] > spend[5], direct[10] > direct[5]) == (True, True)


def test_a_total_budget_that_is_too_large_or_too_small_is_explained():
    shop = fitted(SHOP)
    assert "cannot be spent" in warned(shop.solve(discount=0.99, total_budget=1e8))["total_budget"]
    free, kept = shop.solve(discount=0.99), shop.solve(discount=0.99, total_budget=1e8, leave_unspent=True)
    assert kept.result.spend == pytest.approx(free.result.spend)
    more = 1.3 * free.tables["calendar"]["spend"].sum()
    assert "more than pays" in warned(shop.solve(discount=0.99, total_budget=more))["total_budget"]
    with pytest.raises(SolverError, match=r"`total_budget` of 100\.00 cannot cover the least spend"):
        shop.solve(total_budget=100)


def test_the_difference_of_two_scenarios_is_surer_than_either():
    first, second = (
        fitted(SHOP).solve(discount=0.99, budget=budget).result.evidence for budget in (50_000, 52_000)
    )
    changes = np.subtract(second.gain_draws, first.gain_draws)
    assert changes.mean() == pytest.approx(second.coming_period.estimate - first.coming_period.estimate)
    assert 0 < changes.std() < 0.5 * np.std(first.gain_draws)


@pytest.mark.parametrize(
    "purse", [Purse(), Purse(budget=260), Purse(total=600, horizon=3), Purse(230, 650, 3, True)]
)
def test_the_joint_plan_is_within_one_percent_of_brute_force(purse):
    carry, half, discount, season = 0.6, media.HALVES[2], 0.95, np.array([0.6, 1, 1.8])
    shape = np.flatnonzero(np.equal(media.SHAPES, [0, carry, half]).all(axis=1))
    stakes = np.r_[season, np.ones(TAIL)] * 3_000 * discount ** np.arange(3 + TAIL)
    medium = Medium(
        np.full(12, 100.0),
        np.full(3 + TAIL, 100.0),
        np.array([shape, shape]),
        np.array([[0.3], [0]]),
        Cost(),
        np.zeros(3),
        np.full(3, 300.0),
    )
    # Direct effort earns worth * ln(1 + spend / 50).
    worth = 180 * season
    ladder = (worth[:, None] / LADDER - 50).clip(0, 400)

    def profit(mass, direct):
        stock, total = (
            1.0,
            discount ** np.arange(3) @ (worth[:, None] * np.log1p(direct / 50) - direct - mass),
        )
        for number, stake in enumerate(stakes):
            stock = carry * stock + (1 - carry) * (mass[number] / 100 if number < 3 else 1)
            total = total + 0.3 * stake * (stock / (stock + half) - 1 / (1 + half))
        return total

    every = np.array(list(itertools.product(np.arange(0, 301, 37.5), repeat=6)), np.float32).T
    spend = every[:3] + every[3:]
    every = every[:, (spend.max(axis=0) <= purse.budget) & (spend.sum(axis=0) <= purse.total)]
    found = spread([medium], np.array([stakes, 0 * stakes]), ladder, purse, discount)
    spend = found.mass[0] + found.direct
    assert found.converged
    assert (spend.max() <= purse.budget + 1e-6, spend.sum() <= purse.total + 1e-6) == (True, True)
    assert profit(found.mass.T, found.direct[:, None])[0] >= 0.99 * profit(every[:3], every[3:]).max()


def test_a_medium_that_was_never_used_is_credited_with_nothing():
    model = fit(fitted(Shop(customers=300)).frame.with_columns(pl.col("value") * 1e9, mass=0.0))
    forced = solve(model, mass={"min": 500}).result.channels[1]
    assert (model.result.channels[1].return_, forced.spend, forced.added_sales.high) == (None, 500, 0)

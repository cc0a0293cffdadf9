"""The learned dynamics recover what a simulated shop's effort truly does."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from benchmarks.portfolio_cases import LocalContext
from tests.portfolio.fit_support import frame_of
from tests.portfolio.learned_support import contact, fit, fitted, holds, solve, warned
from workers.jobs.portfolio import JOBS
from workers.jobs.portfolio.fitting.learned import stored
from workers.runtime.sharing import _decode, _encode
from workers.solvers.portfolio.learned.simulate import Contact, Shop

BUSY = {"rate": 1.5, "customers": 3_000}


def busy(**changes):
    return fitted(replace(contact(**changes), **BUSY))


def test_the_return_and_its_timing_are_recovered_although_the_shop_mails_its_best_customers():
    shop = fitted()
    found, truth = shop.channel(), shop.trading.caused[0]
    holds(found.return_, truth, narrower_than=0.7 * truth)
    assert found.lags[:2] == pytest.approx([truth * 2 / 3, truth / 3], abs=0.12 * truth)
    assert sum(found.lags) == pytest.approx(found.return_.estimate)
    assert found.size_power > 0.7


def test_effort_that_does_nothing_is_found_out_and_cut():
    shop = fitted(replace(contact(lifts=(0,)), leaving=0.02, season=0.3))
    holds(shop.channel().return_, 0, narrower_than=2)
    assert "effort" in warned(shop.model)
    assert shop.solve().result.total_effort < 0.1 * shop.trading.effort[0, -1].sum()


def test_sales_that_are_only_brought_forward_count_for_nothing():
    shop = busy(lifts=(0.3, -0.2, -0.1))
    found = shop.channel()
    assert found.lags[0] > 0 > found.lags[1]
    assert abs(found.return_.estimate) < 0.25 * found.lags[0]


def test_a_long_faint_effect_is_followed():
    shop = busy(lifts=tuple(0.08 * 0.8 ** np.arange(14)))
    holds(shop.channel().return_, shop.trading.caused[0], narrower_than=0.8 * shop.trading.caused[0])
    assert sum(shop.channel().lags[3:]) > 0.3 * shop.channel().return_.estimate


def test_an_additive_s_shaped_response_is_told_from_a_proportional_concave_one():
    shop = busy(power=0, curve=lambda amounts: 2 * amounts**3 / (amounts**3 + 27))
    found, efforts = shop.channel(), shop.solve().tables["decisions"]["effort"]
    assert found.size_power < 0.2
    at_1, at_4 = np.interp([1, 4], found.curve.spend, found.curve.sales)
    assert at_1 / at_4 == pytest.approx(0.05, abs=0.07)
    assert not efforts.is_between(0.01, 2).any()


def test_segments_of_either_sign_are_found_where_the_mean_effect_is_none():
    shop = busy(by_tier=(-1, 0, 1))
    returns = {each.group: each.return_ for each in shop.channel().groups if each.by == "tier"}
    assert returns["basic"].high < 0 < returns["premium"].low
    efforts = dict(shop.solve().tables["decisions"].group_by("segment").agg(pl.col("effort").sum()).rows())
    assert efforts["basic"] == 0
    assert efforts["plus"] < 0.1 * efforts["premium"]


def test_an_attribute_serves_as_a_segment_does():
    shop = busy(by_tier=(-1, 0, 1))
    scored = shop.frame.with_columns(
        score=pl.Series(shop.trading.tier + 0.5).gather(shop.frame["customer"].cast(int) - 1)
    )
    lower, upper = (each.return_ for each in fit(scored, attributes=["score"]).result.channels[0].groups[:2])
    assert lower.high < 0 < upper.low


def test_fatigue_is_measured_and_is_not_seen_where_there_is_none():
    assert busy(fatigue=0.6).channel().fatigue.low > 0
    holds(fitted().channel().fatigue, 0, narrower_than=0.6)


def test_two_channels_each_get_their_own_return():
    email = Contact("effort_email", (0.25,), (0.05, 0.1, 0.2), lambda amounts: np.sqrt(amounts / 0.1))
    shop = fitted(Shop(contacts=(email, Contact("effort_mail", (0, 0.3, 0.1))), **BUSY))
    for name, truth in zip(("effort_email", "effort_mail"), shop.trading.caused, strict=True):
        holds(shop.channel(name).return_, truth, narrower_than=1.2 * truth)
    assert abs(shop.channel("effort_mail").lags[0]) < 0.1 * shop.channel("effort_mail").lags[1]


def test_the_plan_earns_most_of_what_a_planner_who_sees_each_customer_would():
    shop, amounts = fitted(), np.linspace(0, 6, 61)[:, None]
    nets = 0.3 * shop.trading.prospects[0] * shop.shop.contacts[0].curve(amounts) - amounts
    outcome, usual = shop.solve(), np.mean([shop.true_profit(row) for row in shop.trading.effort[0, -3:]])
    earned = shop.true_profit(outcome.tables["decisions"]["effort"].to_numpy())
    assert earned - usual > 0.85 * (nets.max(axis=0).sum() - usual)
    evidence = outcome.result.evidence
    assert 0 < evidence.coming_period.low <= earned - usual <= evidence.coming_period.high
    # The interval adds an allowance for the model's form to this, the fit's own doubt.
    assert 2 * 1.96 * np.std(evidence.gain_draws) < earned - usual


def test_gaps_refunds_and_unknown_effort_do_not_bias_it():
    shop, rng = fitted(), np.random.default_rng(0)
    chance = pl.Series(rng.random(shop.frame.height))
    flawed = shop.frame.with_columns(
        value=pl.when(chance < 0.03).then(None).otherwise(pl.col("value") - 40 * (chance > 0.98).cast(int)),
        effort=pl.when(pl.col("period") > 4).then("effort"),
    ).filter(~chance.is_between(0.5, 0.55), pl.col("period") != 15)
    holds(
        fit(flawed).result.channels[0].return_, shop.trading.caused[0], narrower_than=shop.trading.caused[0]
    )


def test_another_currency_changes_no_decision():
    shop = fitted()
    cents = fit(shop.frame.with_columns(pl.col("value", "effort") * 100), segments=["tier"])
    ours, theirs = (solve(model).tables["decisions"]["effort"].to_numpy() for model in (shop.model, cents))
    assert np.mean(np.abs(theirs / 100 - ours) > 0.01) < 0.002
    assert theirs.sum() / 100 == pytest.approx(ours.sum(), rel=1e-3)


def test_periods_that_followed_a_rule_do_not_erode_the_earlier_ones():
    shop = fitted()
    ruled = (
        pl.when(pl.col("period") > 18)
        .then(2.0 * (pl.col("value").shift().over("customer") > 0))
        .otherwise("effort")
    )
    early, whole = fit(shop.frame.filter(pl.col("period") <= 18)), fit(shop.frame.with_columns(effort=ruled))
    assert whole.result.channels[0].lags[0] == pytest.approx(early.result.channels[0].lags[0], rel=0.12)


def test_with_same_period_off_a_thank_you_mail_gets_no_credit():
    frame = fitted(replace(contact(lifts=(0,)), leaving=0.02, season=0.3)).frame
    thanked = frame.with_columns(effort=pl.col("effort") * (0.3 + (pl.col("value") > 0)))
    assert fit(thanked).result.channels[0].return_.low > 3
    found = fit(thanked, same_period=False).result.channels[0]
    assert found.lags[0] == 0
    holds(found.return_, 0, narrower_than=6)


def test_the_forecast_of_a_shop_that_loses_customers_is_near_what_follows():
    frame = fitted(Shop(leaving=0.03, periods=30)).frame
    forecast = fit(frame.filter(pl.col("period") <= 24), forecast_periods=6).table("forecast")
    later = (
        frame.filter(pl.col("period") > 24)
        .group_by("customer")
        .agg(pl.col("value").sum())
        .join(forecast, on="customer")
    )
    assert later["total"].sum() == pytest.approx(later["value"].sum(), rel=0.08)
    assert np.polyfit(later["total"], later["value"], 1)[0] == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("panel", "dynamics"),
    [(lambda: frame_of(customers=3_000), "paper"), (lambda: busy(fatigue=0.6).frame, "learned")],
)
def test_auto_takes_the_dynamics_that_made_the_data(panel, dynamics):
    result = fit(panel(), dynamics="auto").result
    assert (result.dynamics, bool(result.dynamics_reason)) == (dynamics, True)
    assert {"persistence", "effort"} <= result.coefficients.keys()


def return_in_the_paper(frame):
    return 12 / (1 - 0.4) * np.log1p(frame["effort"]).mean() / frame["effort"].mean()


def test_a_firm_that_knows_its_customers_from_before_the_panel_gets_a_wider_interval_that_holds():
    frame = frame_of(customers=3_000)
    holds(
        fit(frame).result.channels[0].return_, truth := return_in_the_paper(frame), narrower_than=0.5 * truth
    )


def test_the_learned_dynamics_recover_the_papers_equation_and_do_not_contradict_it():
    frame = frame_of(customers=3_000, targeting=0)
    found, truth = fit(frame).result.channels[0], return_in_the_paper(frame)
    assert found.return_.estimate == pytest.approx(truth, rel=0.06)
    assert np.array(found.lags[:3]) / truth == pytest.approx([0, 0.6, 0.24], abs=0.03)
    assert "dynamics" not in warned(fit(frame, dynamics="paper"))
    assert "contradicts" in warned(fit(busy(fatigue=0.6).frame, dynamics="paper"))["dynamics"]


def test_blocks_of_customers_keep_their_order_through_other_workers(monkeypatch):
    def through_the_database(self, part, inputs):
        return [_decode(_encode(JOBS.parts[part](_decode(_encode(arrays))))) for arrays in inputs]

    shop = fitted()
    monkeypatch.setattr(LocalContext, "map", through_the_database)
    monkeypatch.setattr("workers.jobs.portfolio.fitting.learned.ledger.BLOCK_CELLS", 10_000)
    monkeypatch.setattr("workers.jobs.portfolio.fitting.learned.findings._BLOCKS_A_PART", 1)
    whole, split = (stored.load(model) for model in (shop.model, fit(shop.frame, segments=["tier"])))
    np.testing.assert_array_equal(split.standing.idle, whole.standing.idle)
    assert np.corrcoef(split.standing.expected, whole.standing.expected)[0, 1] > 0.99

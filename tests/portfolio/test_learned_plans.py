"""Plans under the learned dynamics, against closed forms and brute force."""

import itertools
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.portfolio.learned_support import fit, fitted, solve, warned
from workers.solvers.errors import SolverError
from workers.solvers.portfolio.learned.planning.choice_kernel import Memory
from workers.solvers.portfolio.learned.planning.direct import Channel, Cost, Offer, Period
from workers.solvers.portfolio.learned.response import Response
from workers.solvers.portfolio.learned.shapes import Amounts
from workers.solvers.portfolio.learned.simulate import Contact, Shop

AMOUNTS = Amounts(np.geomspace(0.05, 20, 41))
LOG1P = replace(Response.unknown(AMOUNTS, 1, np.zeros(9)), curve=np.log1p(AMOUNTS.knots))
TWO = Shop(customers=1_500, rate=1, contacts=(Contact("effort_email"), Contact("effort_mail", (0.2, 0.2))))


def offer(worth, menu=(), cost=Cost(), fatigue=0.0, carry=0.5):  # noqa: B008
    worth, channel = np.array(worth, float), Channel(LOG1P, cost, np.array(menu, float), 20)
    memory, nothing = Memory(carry, float(AMOUNTS.pressure(np.array(20))), 0.9), np.zeros(len(worth))
    return Offer(
        channel, worth, nothing + fatigue, nothing, memory, nothing, nothing + 20, np.empty((len(worth), 0))
    )


def period(*offers):
    return Period(list(offers), np.ones(len(offers[0].worth)), np.zeros((len(offers),) * 2, bool))


def test_each_customer_spends_until_the_next_unit_earns_its_cost():
    worth = np.array([-3, 0.5, 1.3, 4, 11, 50])
    np.testing.assert_allclose(offer(worth).best(1)[0], np.clip(worth - 1, 0, 20), rtol=2e-3)
    root = (np.sqrt(1 + 2 * worth.clip(0)) - 1) / 2
    np.testing.assert_allclose(offer(worth, cost=Cost(1, 2)).best(1)[0], root, rtol=2e-3)


def test_with_no_fatigue_the_dynamic_program_gives_the_closed_form():
    worth = np.array([0.5, 2, 9])
    general = offer(worth, fatigue=-1e-12).looking_ahead(1)
    assert general.values.shape[1] > 0
    np.testing.assert_allclose(general.best(1)[0], np.clip(worth - 1, 0, 20), rtol=2e-3)


@pytest.mark.parametrize(
    ("worth", "fatigue", "carry"), [(6, -9, 0), (6, -6, 0.5), (9, -10, 0.8), (4, 3, 0.5)]
)
def test_under_fatigue_the_policy_earns_what_the_best_of_all_sequences_does(worth, fatigue, carry):
    menu, length = np.array([0.0, 2, 8]), 10
    solved = offer([worth], menu, fatigue=fatigue, carry=carry).looking_ahead(1)

    def choice(stock):
        return replace(
            solved,
            worth=worth + fatigue * stock,
            stock=stock,
            least=0 * stock,
            most=0 * stock + 20,
            values=np.repeat(solved.values, len(stock), 0),
        ).best(1)[0]

    def earnings(openings):
        """Of some first amounts, with the policy after them."""
        stock, total = np.zeros(openings.shape[1]), 0
        for number in range(60):
            amounts = openings[number] if number < len(openings) else choice(stock)
            total += 0.9**number * ((worth + fatigue * stock) * np.log1p(amounts) - amounts)
            stock = carry * stock + (1 - carry) * AMOUNTS.pressure(amounts)
        return total

    best = earnings(np.array(list(itertools.product(menu, repeat=length))).T).max()
    assert earnings(np.empty((0, 1)))[0] == pytest.approx(best, rel=0.01)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.floats(-2, 30), min_size=2, max_size=12), st.floats(0, 60), st.sampled_from([1, 1.5]))
def test_a_binding_budget_is_met_exactly_and_equalises_marginal_returns(worth, budget, power):
    both = period(offer(worth, cost=Cost(1, power)), offer(worth[::-1], cost=Cost(2)))
    cleared, free = both.clear(budget), both.costs(both.decide(np.ones(2))[0]).sum()
    assert both.costs(cleared.amounts).sum() == pytest.approx(min(budget, free), abs=1e-7)
    inside = (cleared.amounts[1] > 0.3) & (cleared.amounts[1] < 19)
    np.testing.assert_allclose(
        both.offers[1].worth[inside] / (1 + cleared.amounts[1, inside]) / 2, cleared.price, rtol=0.01
    )


def test_a_menu_under_a_budget_is_within_one_item_of_brute_force():
    worth, menu = np.array([2, 3.5, 5, 7, 8, 12, 15]), np.array([0.0, 1, 2, 4])
    every = np.array(list(itertools.product(menu, repeat=len(worth))))
    best = (np.log1p(every) @ worth - every.sum(axis=1))[every.sum(axis=1) <= 12].max()
    amounts = period(offer(worth, menu)).clear(12).amounts[0]
    assert amounts.sum() <= 12
    assert np.log1p(amounts) @ worth - amounts.sum() == pytest.approx(best, rel=0.01)


def test_each_channel_keeps_its_own_terms_under_one_budget():
    channels = [
        {"name": "effort_email", "menu": [0, 1, 3], "do_not_contact": ["1", "2"], "budget": 900},
        {"name": "effort_mail", "min": 0.1, "max": 2, "cost": {"scale": 1.5}},
    ]
    outcome = fitted(TWO).solve(
        channels=channels, budget=2_500, do_not_contact=["3"], budget_curve=[1_500, 2_500, 9e9]
    )
    decisions, result = outcome.tables["decisions"], outcome.result
    email, mail = decisions["effort_email"], decisions["effort_mail"]
    assert set(email) == {0, 1, 3}
    assert 897 <= email.sum() <= 900
    assert (email[:3].sum(), mail[2], mail[3:].min(), mail.max() <= 2) == (0, 0, 0.1, True)
    assert email.sum() + 1.5 * mail.sum() == pytest.approx(2_500, abs=0.005) == result.spend
    assert decisions["effort"].to_numpy() == pytest.approx(email + mail)
    assert result.channels[1].marginal_return * 0.3 == pytest.approx(1 + result.shadow_price, rel=0.1)
    tight, same, loose = (point.total_value for point in result.budget_curve)
    assert tight < same == pytest.approx(result.total_value, rel=1e-4)
    assert same < loose


def test_the_shadow_price_is_what_more_budget_earns():
    low, high = (fitted(TWO).solve(budget=budget).result for budget in (2_000, 2_100))
    gained = (high.evidence.coming_period.estimate - low.evidence.coming_period.estimate) / 100
    assert high.shadow_price < gained < low.shadow_price


def test_channels_that_history_never_combined_are_not_combined():
    apart = fitted(TWO).frame.with_columns(pl.col("effort_mail") * (pl.col("effort_email") == 0).cast(int))
    decisions = solve(fit(apart)).tables["decisions"]
    assert (decisions["effort_email"] * decisions["effort_mail"]).max() == 0
    assert decisions["effort"].mean() > 0.5


def test_limits_by_segment_and_by_state_hold():
    effort = {"max_share_of_state": 0.02, "segments": [{"segment": "plus", "max": 0.5}]}
    decisions = fitted().solve(effort=effort).tables["decisions"]
    assert (decisions["effort"] <= 0.02 * decisions["state"] + 1e-9).all()
    assert decisions.filter(segment="plus")["effort"].max() == 0.5
    assert {"share", "max"} <= set(decisions["limit"])
    assert "extrapolation" in warned(fitted().solve(effort={"max": 50}, margin=0.9))


def test_the_plan_beats_every_baseline_and_current_practice_states_its_cost():
    shop = fitted()
    baselines = {each.name: each for each in shop.solve(discount=0.95).result.evidence.baselines}
    assert all(each.gain.estimate >= 0 for each in baselines.values())
    assert baselines["current_practice"].spend == pytest.approx(shop.trading.effort[0, -12:].sum() / 12)
    assert baselines["no_spend"].spend == 0


@pytest.mark.parametrize(
    ("asked", "cause"),
    [
        ({"channels": [{"name": "effort_fax"}]}, "names 'effort_fax', which the model lacks"),
        ({"effort": {"min": 1}, "budget": 10}, "cannot cover the least spend allowed"),
        ({"channels": [{"name": "effort_mail", "min": 1, "budget": 10}]}, "budget of `effort_mail`"),
        ({"margin": None, "price": {"min": 1, "max": 2}}, "Only the paper's dynamics set a `price`"),
    ],
)
def test_settings_that_cannot_be_met_are_explained(asked, cause):
    with pytest.raises(SolverError, match=cause):
        fitted(TWO).solve(**asked)


def test_an_address_that_must_not_be_contacted_matches_in_any_case():
    frame = fitted(TWO).frame.with_columns(customer="a" + pl.col("customer") + "@example.com")
    outcome = solve(fit(frame), do_not_contact=["A7@Example.com"])
    assert outcome.tables["decisions"].filter(limit="do_not_contact")["customer"].to_list() == [
        "a7@example.com"
    ]

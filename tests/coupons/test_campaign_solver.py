import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse

from workers.solvers.coupons.planning.campaign import Menu, best_blanket, plan
from workers.solvers.coupons.planning.knapsack import Knapsack
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.coupons.simulate import Truth

TASTES = Tastes(Truth().intercepts, -np.array(Truth.price))
MENU = Menu.build(np.array(Truth.prices), np.array([1.0, 0.8, 0, 0]), np.array([0, 1]), step=0.1, cap=0.3)


def campaign(households, seed=0):
    rng, effects = np.random.default_rng(seed), MENU.effects(TASTES)
    mass = rng.dirichlet([0.4] * 3, households) * rng.uniform(1, 5, (households, 1))
    return Knapsack(mass, effects.gain, effects.spend)


def programme(knapsack, budget, whole):
    gain, spend = knapsack.mass @ knapsack.gain, knapsack.mass @ knapsack.spend
    one_each = sparse.kron(sparse.eye(len(gain)), np.ones((1, gain.shape[1])))
    limits = [
        optimize.LinearConstraint(one_each, 1, 1),
        optimize.LinearConstraint(1e3 * spend.ravel(), 0, 1e3 * budget),
    ]
    found = optimize.milp(
        -1e3 * gain.ravel(), constraints=limits, integrality=whole, options={"mip_rel_gap": 0}
    )
    return -found.fun / 1e3


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), households=st.integers(1, 5), share=st.floats(0, 1.1), alike=st.booleans())
def test_small_cases_match_enumeration(seed, households, share, alike):
    rng = np.random.default_rng(seed)
    gain, spend = rng.normal(0.5, 1, (2, 4)), rng.uniform(0.1, 1, (2, 4))
    gain[:, 0] = spend[:, 0] = 0
    mass = np.tile(rng.random(2), (households, 1)) if alike else rng.random((households, 2))
    knapsack, budget = Knapsack(mass, gain, spend), share * mass.sum() / 2
    every = np.array(list(itertools.product(range(4), repeat=households)))
    gains, spends = ((mass @ each)[np.arange(households), every].sum(axis=1) for each in (gain, spend))

    found = knapsack.solve(budget)
    assert found.gap == 0
    assert knapsack.spends(found.choice).sum() <= budget
    assert knapsack.gains(found.choice).sum() == pytest.approx(gains[spends <= budget].max(), abs=1e-8)


@pytest.mark.parametrize("budget", [0.3, 1.5])
def test_a_middling_case_matches_integer_programming(budget):
    knapsack = campaign(60)
    found = knapsack.solve(budget)
    assert found.gap == 0
    assert knapsack.gains(found.choice).sum() == pytest.approx(programme(knapsack, budget, whole=1), abs=1e-7)


def test_a_large_case_is_bounded_by_the_linear_programme(monkeypatch):
    monkeypatch.setattr("workers.solvers.coupons.planning.knapsack._CORE_STATES", 0)
    knapsack = campaign(1500)
    found = knapsack.solve(30)
    gain = knapsack.gains(found.choice).sum()
    assert knapsack.spends(found.choice).sum() <= 30
    assert 0 < found.gap < 1e-4 * gain
    assert gain + found.gap == pytest.approx(programme(knapsack, 30, whole=0), rel=1e-8)


def test_identical_households_share_out_the_budget():
    effects = MENU.effects(TASTES)
    knapsack = Knapsack(np.tile(Truth.shares, (20_000, 1)), effects.gain, effects.spend)
    found = knapsack.solve(50)
    assert 49.95 < knapsack.spends(found.choice).sum() <= 50
    assert found.gap < 1e-3 * knapsack.gains(found.choice).sum()


def test_the_budget_holds_when_a_short_history_understates_redemption():
    effects, weight = MENU.effects(TASTES), np.ones(500)
    known, truth = (Households(np.tile(row, (500, 1)), weight) for row in ([0.1, 0.8, 0.1], [0.8, 0.1, 0.1]))
    judge = Knapsack(truth.mass, effects.gain, effects.spend)
    believed = Knapsack(known.mass, effects.gain, effects.spend)
    assert judge.spends(plan(believed, believed, 2).choice).sum() > 4
    found = plan(believed, judge, 2)
    assert 1.8 < judge.spends(found.choice).sum() <= 2
    assert found.gap > 0


def test_an_option_by_hand():
    tastes, prices = Tastes(np.array([[2.0, 2.0]]), np.array([1.0])), np.array([2.0, 2.0])
    effects = Menu.build(prices, np.array([1.5, 0.6]), np.array([0, 1]), step=1, cap=None).effects(tastes)
    sold, other = np.e / (2 + np.e), 1 / (2 + np.e)
    assert effects.gain[0] == pytest.approx([0, 0.5 * sold + 0.6 * other - 2.1 / 3])
    assert effects.spend[0] == pytest.approx([0, sold])
    assert effects.spend_on_existing_buyers[0] == pytest.approx([0, 1 / 3])
    assert effects.cannibalised[0] == pytest.approx([0, 0.6 * (1 / 3 - other)])


def test_the_blanket_coupon_keeps_to_the_budget():
    effects = MENU.effects(TASTES)
    everyone = Knapsack(np.array([[0.0, 0.0, 100.0]]), effects.gain, effects.spend)
    free = best_blanket(everyone, None)
    assert effects.gain[2, free] == effects.gain[2].max() > 0
    budget = 99 * effects.spend[2, free]
    assert 0 < 100 * effects.spend[2, best_blanket(everyone, budget)] <= budget
    assert best_blanket(everyone, 0) == 0


def test_a_table_by_household_gives_what_its_factors_do():
    effects, mass = MENU.effects(TASTES), np.random.default_rng(0).dirichlet([1, 1, 1], 60)
    factored, whole = (
        Knapsack(mass, effects.gain, effects.spend),
        Knapsack(None, mass @ effects.gain, mass @ effects.spend),
    )
    budget = factored.spends(factored.solve(None).choice).sum() / 2
    np.testing.assert_array_equal(factored.solve(budget).choice, whole.solve(budget).choice)
    np.testing.assert_allclose(factored.for_everyone(), whole.for_everyone())

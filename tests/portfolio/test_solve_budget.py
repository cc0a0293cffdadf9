"""Budgets: exact clearing, the shadow price, the curve and the bound."""

import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from tests.portfolio.solve_support import customer, gains, outcome_of, policy, solve
from tests.support.engines import table
from workers.solvers.portfolio.curves import Curve
from workers.solvers.portfolio.paper.planning.budget import clear
from workers.solvers.portfolio.paper.planning.problem import Price, Problem, Rules, make_people

WORTH = 0.9 / (1 - 0.9 * 0.5)
"""Of a unit of next period's state, at a discount of 0.9 and a persistence of 0.5."""


def varied(count, **columns):
    draws = np.random.default_rng(1).uniform(0.4, 1.6, (count, 3))
    return [
        customer(row, state=80 * a, intercept=20 * b, effort=8 * c, **columns)
        for row, (a, b, c) in enumerate(draws)
    ]


@pytest.mark.parametrize("menu", [None, [0, 2.5, 7, 20]])
def test_served_decisions_use_the_budget_and_equal_the_export(outlay, menu):
    churn = {"intercept": -2, "state": -0.01, "effort": -0.2}
    customers = varied(150, effort_by_state=-0.02, mass=0.5, churn=churn)
    effort = {"max": 40, "max_share_of_state": 0.1, "menu": menu}
    scenario = solve(
        outlay,
        {"persistence": 0.5, "floor": 0, "customers": customers},
        {
            "discount": 0.9,
            "budget": 500,
            "effort": effort,
            "mass": {"max": 300},
            "simulation": {"customers": 100, "paths": 8},
            "grid": {"states": 33},
        },
    )
    decisions, result = table(outlay, scenario), scenario["result"]

    spent = math.fsum(decisions["effort"]) + result["mass"]
    assert result["converged"]
    assert (497.5 if menu else 499.999) < spent <= 500
    assert result["budget"]["unspent"] == pytest.approx(500 - spent, abs=1e-9)
    assert (decisions["effort"] <= 0.1 * decisions["state"]).all()
    assert menu is None or set(decisions["effort"]) <= set(menu)
    for asked in (decisions.select("customer"), decisions.select("customer", "state")):
        served = outlay.post("/policy", json={"scenario": scenario["id"], "customers": asked.to_dicts()})
        parts = [answer["portfolio"] for answer in served["policies"]]
        assert [(part["effort"], part["value"]) for part in parts] == decisions["effort", "value"].rows()


def test_identical_customers_on_a_menu_share_a_budget_that_cannot_reach_all(outlay):
    customers = [customer(row) for row in range(10)]
    settings = {"discount": 0.9, "budget": 20, "effort": {"menu": [0, 5]}}

    scenario = solve(outlay, {"persistence": 0.5, "customers": customers}, settings)

    decisions, net = table(outlay, scenario), WORTH * 8 * np.log(6) - 5
    untouched = 10 * (80 * WORTH / 0.9 + 20 * WORTH / 0.1)
    assert sorted(decisions["effort"]) == [0] * 6 + [5] * 4
    assert scenario["result"]["total_value"] == pytest.approx(untouched + 4 * net / 0.1, rel=1e-4)
    assert scenario["result"]["shadow_price"] == pytest.approx(net / 5, rel=1e-3)
    assert sum(policy(outlay, scenario, str(row), state=81)["effort"] for row in range(10)) == 20


def test_a_linear_response_fills_the_best_uses_first():
    customers = [customer(effect, effort=effect, mass=0.5) for effect in (0.5, 1, 2, 3)]
    settings = {"discount": 0.9, "budget": 27, "effort": {"max": 10}, "mass": {"max": 4}}

    outcome = outcome_of({"persistence": 0.5, "response": "linear", "customers": customers}, settings)

    assert outcome.tables["decisions"]["effort"].to_list() == pytest.approx([0, 3, 10, 10])
    assert outcome.result.mass == 4
    assert outcome.result.shadow_price == pytest.approx(WORTH - 1, rel=1e-3)
    assert outcome.result.budget.optimality_gap < 1e-5


def test_the_budget_curve_follows_the_closed_form():
    effects, budgets = np.array([8.0, 12, 20]), [0, 10, 30, 100]
    parameters = {"persistence": 0.5, "customers": [customer(effect, effort=effect) for effect in effects]}

    curve = outcome_of(
        parameters, {"discount": 0.9, "budget": 30, "budget_curve": budgets}
    ).result.budget_curve

    assert [point.budget for point in curve] == budgets
    for point in curve[1:]:
        weight = max(WORTH * effects.sum() / (point.budget + 3), 1)
        efforts = WORTH * effects / weight - 1
        gain = np.sum(WORTH * effects * np.log1p(efforts) - efforts) / 0.1
        assert point.total_value - curve[0].total_value == pytest.approx(gain, rel=1e-4)
        assert (point.shadow_price, point.spend) == pytest.approx((weight - 1, efforts.sum()), rel=1e-4)


def test_under_churn_the_shadow_price_is_the_slope_of_the_curve_and_the_bound_is_close(outlay):
    customers = varied(100, churn={"intercept": -1.5, "state": -0.01, "effort": -0.2})
    settings = {
        "discount": 0.9,
        "budget": 300,
        "effort": {"max": 60},
        "budget_curve": [280, 320],
        "grid": {"states": 33},
    }

    scenario = solve(outlay, {"persistence": 0.5, "customers": customers}, settings)

    result = scenario["result"]
    less, more = (point["total_value"] for point in result["budget_curve"])
    assert result["shadow_price"] == pytest.approx(0.1 * (more - less) / 40, rel=0.05)
    assert result["budget"]["clearing_price"] > result["shadow_price"]
    assert result["budget"]["optimality_gap"] < 0.005
    assert all(gain["low"] > 0 for gain in gains(scenario).values())


def test_a_budget_that_does_not_bind_changes_nothing():
    parameters, settings = (
        {"persistence": 0.5, "customers": varied(5)},
        {"discount": 0.9, "effort": {"max": 50}},
    )

    free, slack = (outcome_of(parameters, settings | extra).result for extra in ({}, {"budget": 1000}))

    assert slack.shadow_price == 0
    assert slack.total_value == pytest.approx(free.total_value)
    assert slack.budget.unspent == pytest.approx(1000 - free.total_effort)


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.floats(0, 1.2), st.sampled_from([1.0, 2.0]), st.booleans())
@example(1, 5e-324, 2.0, False)
def test_clearing_never_overspends(seed, share, power, on_menu):
    generator, menu = np.random.default_rng(seed), np.array([0, 0.1, 0.7, 3.3]) if on_menu else np.empty(0)
    draws = generator.choice(menu, (5, 30)) if on_menu else generator.exponential(1, (5, 30))
    offers, masses = np.sort(draws, 0)[::-1], np.array([9.0, 4, 4, 1, 0])
    offers[-1] = 0
    most = np.sum(offers[0] ** power) + 9
    rules = Rules(0.5, 0.9, Curve(power=power))

    efforts, mass, _ = clear(
        Problem(make_people(30), rules, Price(1, 1), menu=menu, budget=share * most), offers, masses
    )

    spent = math.fsum(efforts**power) + mass
    assert min(share, 1) * most - (3.3**power if on_menu else 1e-6) <= spent <= share * most * (1 + 1e-15)

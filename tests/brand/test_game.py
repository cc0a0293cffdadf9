"""The game, against closed forms, brute force and simulation."""

import copy
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

from tests.brand.cases import PAPER, solve, supply
from tests.support.engines import checks, statuses
from workers.solvers.brand.market import response
from workers.solvers.brand.planning.certify import deviation_gains
from workers.solvers.brand.planning.equilibrium import solve_equilibrium
from workers.solvers.brand.planning.game import make_game
from workers.solvers.brand.planning.grid import Grid
from workers.solvers.brand.planning.paths import Draws, gain_deviations
from workers.solvers.brand.planning.stage import Stage
from workers.solvers.brand.simulate import example_market
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import silent
from workers.workflow.cautions import for_scenario

QUICK = {"compare": False, "paths": 1, "periods": 1, "starts": 1}
TODAY = {"advertising": 20_000, "promotion": 0.003}
HOMOGENEOUS = {"taste_covariance": None, "price_sd": 0, "promotion_sd": 0}


def paper(each=None, count=2, **changes):
    """The paper's market; brands beyond its two are copies of them."""
    brands = [copy.copy(PAPER["brands"][j % 2]) | (each or {}) | {"name": "ABCDEF"[j]} for j in range(count)]
    tastes = {} if count == 2 else {"taste_covariance": None}
    return PAPER | {"brands": brands} | tastes | changes


def first_state(parameters, **settings):
    return solve(supply(parameters), **QUICK | settings).result.states[0]


def brute_force(parameters, discount, rival_utility=-np.inf):
    """The first brand's problem with no seasons or heterogeneity, by iteration over grids of actions."""
    brand, through = parameters["brands"][0], parameters["pass_through"]
    margin, grid = brand["wholesale_price"] - brand["unit_cost"], np.linspace(-3, 3, 49)
    equity, x = np.append(grid, 0)[:, None, None], np.linspace(0, 6, 61)[:, None]
    promotion = np.linspace(0, through * margin, 61)
    augmented = equity + brand["advertising_effect"] * x + brand["promotion_equity_effect"] * promotion
    utility = brand["intercept"] + parameters["price_coefficient"] * brand["price"] + augmented
    odds = np.exp(utility + parameters["promotion_coefficient"] * promotion)
    sold = parameters["market_size"] * odds / (1 + odds + np.exp(rival_utility))
    profit = ((margin - promotion / through) * sold - 1000 * np.expm1(x)).reshape(50, -1)
    following = np.clip(parameters["carryover"] * augmented, -3, 3).reshape(50, -1)
    shocks, weights = np.polynomial.hermite_e.hermegauss(7)
    value, rows = np.zeros(50), np.arange(50)

    def future(value, means):
        landed = CubicSpline(grid, value[:-1])(grid[:, None] + parameters["equity_sd"] * shocks)
        return discount * CubicSpline(grid, landed @ weights / weights.sum())(means)

    for _ in range(6):
        best = (profit + future(value, following)).argmax(axis=1)
        for _ in range(40):
            value = profit[rows, best] + future(value, following[rows, best])
    return x[best[-1] // 61, 0], promotion[best[-1] % 61], value[-1]


def assert_near(state, optimum):
    x, promotion, value = optimum
    assert np.log1p(state.advertising[0] / 1000) == pytest.approx(x, abs=0.06)
    assert state.promotion[0] == pytest.approx(promotion, abs=2e-4)
    assert value * (1 - 1e-4) <= state.value[0] <= value * (1 + 1e-3)


@pytest.mark.parametrize(
    ("own", "promotion_coefficient"),
    [({"intercept": -1.5}, 120), ({"intercept": -1.5, "promotion_equity_effect": -40}, 260)],
    ids=["concave", "two local optima"],
)
def test_one_brand_matches_brute_force(own, promotion_coefficient):
    changes = {"season_effects": [0] * 4, "equity_sd": 0.15, "promotion_coefficient": promotion_coefficient}
    parameters = paper(own, count=1, **HOMOGENEOUS | changes)

    assert_near(first_state(parameters, discount=0.8, grid=48), brute_force(parameters, 0.8))


def test_the_best_reply_to_a_held_rival_matches_brute_force():
    parameters = paper(
        {"intercept": 1.0, "advertising_effect": 0.01, **TODAY},
        **HOMOGENEOUS,
        season_effects=[0] * 4,
        equity_sd=0,
    )
    rival = parameters["brands"][1]
    push = rival["advertising_effect"] * np.log(21) + rival["promotion_equity_effect"] * 0.003
    rival["equity"] = 0.773 * push / (1 - 0.773)
    utility = rival["intercept"] - 100.78 * rival["price"] + 96.5 * 0.003 + rival["equity"] + push

    result = solve(supply(parameters), **QUICK | {"discount": 0.8, "compare": True}).result
    alone = first_state(parameters, discount=0.8, players=["A"])

    assert_near(alone, brute_force(parameters, 0.8, utility))
    assert (alone.advertising[1], alone.promotion[1]) == (20_000, 0.003)
    reply = result.best_replies[0]
    assert_allclose([reply.advertising, reply.value], [alone.advertising[0], alone.value[0]], rtol=1e-5)
    assert reply.gain > 0


def test_myopic_logit_meets_its_closed_form():
    state = first_state(paper({"intercept": 1.0}, **HOMOGENEOUS), discount=0)

    for j, brand in enumerate(PAPER["brands"]):
        share, margin = state.share[j], brand["wholesale_price"] - brand["unit_cost"]
        lift = 96.5 + brand["promotion_equity_effect"]
        assert state.promotion[j] == pytest.approx(0.82 * margin - 1 / (lift * (1 - share)))
        worth = (margin - state.promotion[j] / 0.82) * PAPER["market_size"] * share * (1 - share)
        assert state.advertising[j] == pytest.approx(brand["advertising_effect"] * worth - 1000)


def test_values_are_the_mean_of_simulated_profits():
    parameters = paper(equity_sd=0.15, demand_shock_sd=0.5)

    outcome = solve(supply(parameters), **QUICK | {"discount": 0.7, "paths": 1000, "periods": 24})

    earned = (pl.col("profit") * 0.7 ** (pl.col("period") - 1)).sum()
    totals = outcome.tables["paths"].group_by("brand", "path").agg(earned)
    for name, value in zip("AB", outcome.result.states[0].value, strict=True):
        paths = totals.filter(brand=name)["profit"]
        assert paths.mean() == pytest.approx(value, abs=3 * paths.std() / np.sqrt(1000))
    band = outcome.result.paths[0].equity
    assert band.low[-1] < band.mean[-1] - 0.3 < band.mean[-1] + 0.3 < band.high[-1]


@pytest.mark.parametrize("absent", range(3))
def test_three_brands_with_one_absent_play_the_two_brand_game(absent):
    two = paper({"intercept": 0.0}, taste_covariance=None, price_sd=20)
    brands = copy.deepcopy(two["brands"])
    brands.insert(absent, brands[0] | {"name": "C", "intercept": -25})

    expected, found = (first_state(case, discount=0.9, grid=8) for case in (two, two | {"brands": brands}))

    for field in ("advertising", "value"):
        assert_allclose(np.delete(getattr(found, field), absent), getattr(expected, field), rtol=3e-4)


def test_three_alike_brands_spend_alike_and_less_than_one_alone():
    alike = PAPER["brands"][0] | {"intercept": 2.0}
    states = [{"equity": np.roll([1.0, 0, 0], shift).tolist()} for shift in range(3)]

    outcome = solve(supply(paper(alike, count=3, **HOMOGENEOUS)), **QUICK | {"states": states, "starts": 2})

    spends = np.array(
        [np.roll(state.advertising, -shift) for shift, state in enumerate(outcome.result.states)]
    )
    assert_allclose(spends, spends[[0, 0, 0]][:, [0, 1, 1]], rtol=1e-6)
    assert spends[0, 1] < first_state(paper(alike, count=1, **HOMOGENEOUS)).advertising[0]
    assert set(statuses(outcome).values()) == {"pass"}
    assert outcome.tables["policy"].shape == (4 * 7**3 * 3, 8)


def test_pooling_held_rivals_is_exact_when_they_share_a_price():
    many = paper({"intercept": 0.0, "price": 0.036, **TODAY}, count=5, price_sd=20, equity_sd=0)
    for brand in many["brands"][1:]:
        brand |= {"advertising_effect": 0, "promotion_equity_effect": 0}
    merged = many | {"brands": [many["brands"][0], many["brands"][1] | {"intercept": np.log(4)}]}

    found, expected = (first_state(case, players=["A"]) for case in (many, merged))

    assert_allclose(
        [found.advertising[0], found.value[0]], [expected.advertising[0], expected.value[0]], rtol=1e-4
    )
    assert_allclose(found.share[1:], expected.share[1] / 4, rtol=1e-4)
    assert found.advertising[1:] == [20_000] * 4
    assert found.value[1:] == [None] * 4


def test_limits_bind_everywhere_and_cost_value():
    limits = [
        {"name": "A", "max_advertising": 10_000, "min_promotion": 0.004},
        {"name": "B", "min_advertising": 150_000},
    ]

    outcome = solve(supply(paper()), **QUICK, brands=limits)

    state, policy = outcome.result.states[0], outcome.tables["policy"]
    assert_allclose([*state.advertising, state.promotion[0]], [10_000, 150_000, 0.004])
    assert policy.filter(brand="A")["advertising"].max() <= 10_000
    assert policy.filter(brand="B")["advertising"].min() >= 150_000
    assert (np.array(state.value) < first_state(paper()).value).all()


def test_periods_shorter_than_a_quarter_keep_their_season_for_longer():
    parameters = paper(count=1, carryover=0, equity_sd=0, periods_per_year=12)
    states = [{"equity": [0], "quarter": quarter} for quarter in (1, 2, 3, 4)]

    outcome = solve(supply(parameters), **QUICK | {"states": states, "periods": 7})

    profit, value = (
        np.array([getattr(s, name)[0] for s in outcome.result.states]) for name in ("profit", "value")
    )
    assert_allclose(value, profit + 0.95 ** (1 / 3) * (2 * value + np.roll(value, -1)) / 3, rtol=1e-5)
    assert outcome.tables["paths"]["quarter"].to_list() == [1, 1, 1, 2, 2, 2, 3]


def test_weekly_periods_with_high_carryover_converge():
    weekly = {"advertising_effect": 0.01, "promotion_equity_effect": -1}

    outcome = solve(
        supply(paper(weekly, carryover=0.97, periods_per_year=52)), **QUICK | {"discount": 0.998, "starts": 2}
    )

    assert set(statuses(outcome).values()) == {"pass"}


def test_a_range_that_the_dynamics_leave_fails():
    outcome = solve(supply(paper()), **QUICK, state_range=[-0.5, 0.5])

    assert statuses(outcome)["state_range"] == "fail"
    assert for_scenario(outcome, []).result.summary.startswith(
        "Do not use this result: it fails on state_range"
    )


def test_a_second_equilibrium_is_reported():
    tipping = PAPER["brands"][0] | {"advertising_effect": 3, "intercept": -22, "promotion_equity_effect": 0}
    parameters = paper(tipping, **HOMOGENEOUS, carryover=0, promotion_coefficient=0, season_effects=[0] * 4)

    outcome = solve(supply(parameters), **QUICK | {"discount": 0, "starts": 6})

    assert outcome.result.equilibrium.other_equilibria > 0
    assert "reached another" in checks(outcome)["uniqueness"]["message"]


def test_a_game_that_diverges_gives_no_budgets():
    with pytest.raises(SolverError, match="no equilibrium was found"):
        first_state(paper({"advertising_effect": 0.4, "intercept": -6}), grid=12)


def test_an_unfinished_solution_says_so_and_a_wrong_plan_shows_a_gain():
    grid = Grid(make_game(example_market(), 0.9), np.array([[-1.0, 2.0]] * 2), 8)
    assert not solve_equilibrium(grid, max_sweeps=2).converged
    stage, equity = solve_equilibrium(grid).stages[0], np.zeros((1, 2))
    best = stage.settle(equity, np.zeros((1, 2, 2)))
    idle = best.actions * [[0], [1]]

    loss = best.values - stage.evaluate(equity, idle).values

    assert deviation_gains(stage, equity, idle, scan=True)[0, 0] == pytest.approx(loss[0, 0])
    assert loss[0, 0] > 1000


def direct_profits(market, equity, advertising, promotion):
    """The model as written, with one quadrature dimension for each source of randomness."""
    axis, weights = np.polynomial.hermite_e.hermegauss(15)
    nodes = np.array(np.meshgrid(*[axis] * 4)).reshape(4, -1, 1)
    weight = np.prod(np.meshgrid(*[weights / weights.sum()] * 4), axis=0).ravel()
    utility = (
        market.intercept
        + equity
        + market.advertising_effect * np.log1p(advertising / market.advertising_unit)
    )
    utility = utility + (market.price_coefficient + market.price_sd * nodes[0]) * market.price
    utility += (
        market.promotion_coefficient + market.promotion_equity_effect + market.promotion_sd * nodes[1]
    ) * promotion
    own = np.linalg.cholesky(market.taste_covariance + market.demand_shock_sd**2 * np.eye(2))
    odds = np.exp(utility + nodes[2:, :, 0].T @ own.T)
    share = weight @ (odds / (1 + odds.sum(axis=1, keepdims=True)))
    return (market.margin - promotion / market.pass_through) * market.market_size * share - advertising


@settings(max_examples=10)
@given(st.floats(0, 0.4), st.floats(0, 1), st.floats(0.05, 0.6), st.floats(-2, 3), st.floats(-0.9, 0.9))
def test_no_nearby_plan_beats_the_static_equilibrium(price_sd, promotion_sd, shock, equity, correlation):
    tastes = 0.3 * np.array([[1, correlation], [correlation, 1]])
    spread = {"promotion_sd": promotion_sd, "demand_shock_sd": shock, "taste_covariance": tastes}
    market, state = (
        replace(example_market(price_sd=price_sd), **spread, season_effects=np.zeros(4)),
        np.array([equity, 0.5]),
    )

    play = Stage.last(make_game(market, 0), 0).settle_globally(state[None], np.zeros((1, 2, 2)))

    advertising, promotion = market.advertising(play.actions[0]), play.actions[0, :, 1]
    profits = direct_profits(market, state, advertising, promotion)
    assert_allclose(play.values[0], profits, rtol=3e-4)
    for more, deeper in [(1.1, 0), (0.9, 0), (1, 0.01), (1, -0.01)]:
        changed = direct_profits(
            market, state, advertising * [more, 1], np.add(promotion, [deeper, 0]).clip(min=0)
        )
        assert changed[0] <= profits[0] * (1 + 1e-9)


def test_profit_elasticities_match_a_one_percent_experiment():
    market = replace(example_market(price_sd=0.3), promotion_sd=0.8, season_effects=np.zeros(4))
    equity, spend, step = np.array([0.3, 0.5]), np.array([[20_000, 30_000], [0.3, 0.2]]), 1e-5
    base = direct_profits(market, equity, *spend)[0]

    found = response(market, equity, market.actions(*spend))

    for row, driver in enumerate(("advertising", "promotion")):
        raised = spend.copy()
        raised[row, 0] *= 1 + step
        pushed = (market.actions(*raised) - market.actions(*spend))[0] @ [0.05, -0.07]
        carried = direct_profits(market, np.add(equity, [pushed * 0.773 / (1 - 0.773), 0]), *spend)[0]
        changes = [direct_profits(market, equity, *raised)[0] - base, carried - base]
        assert_allclose([part[0] for part in found.of_money[driver]], np.divide(changes, step), rtol=1e-3)


def test_a_gain_moves_only_when_the_estimates_do_and_in_their_direction():
    market = example_market()
    equilibrium = solve_equilibrium(Grid(make_game(market, 0.8), np.array([[-1.0, 2.0]] * 2), 8))
    scale = np.array([[1.0], [1.2], [0.8]])
    now, later = 1.5 + market.promotion_equity_effect, 0.773 * market.promotion_equity_effect
    draws = Draws(
        np.full((3, 1), 0.773),
        scale * market.advertising_effect,
        np.tile(now, (3, 1)),
        np.tile(later, (3, 1)),
    )

    same, stronger, weaker = gain_deviations(equilibrium, np.zeros(2), 0, np.zeros((2, 2)), draws, silent)

    assert_allclose(same, 0, atol=1e-6)
    assert (stronger > 1000).all()
    assert (weaker < -1000).all()

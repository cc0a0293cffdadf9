"""The game, against an oracle that knows only the profit functions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from workers.solvers.coupons.planning.costs import recover_margins
from workers.solvers.coupons.planning.equilibrium import Rules, solve, takings
from workers.solvers.coupons.planning.game import Freedom, Game
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.coupons.planning.regret import best_reply
from workers.solvers.coupons.planning.targeting import groups, seller_revenues


def random_game(seed, unit=1.0):
    rng = np.random.default_rng(seed)
    sensitivity = rng.uniform(1.5, 3, 2)
    tastes = Tastes(rng.normal(0, 0.7, (2, 3)) + 1.3 * sensitivity[:, None], sensitivity / unit)
    households = Households(rng.dirichlet([0.6, 0.6], 3), rng.uniform(1, 3, 3))
    return Game(tastes, households, unit * rng.uniform(0.3, 0.8, 3), np.array([0, 0, 1]))


def units(game, paid):
    odds = np.exp(game.tastes.intercepts - game.tastes.sensitivity[:, None] * paid[:, None, :])
    return np.einsum("ik,ikj->ij", game.households.mass, odds / (1 + odds.sum(axis=2, keepdims=True)))


def profit(game, net, owner):
    def slope(margins):
        nudged = margins + 1e-20j * np.eye(len(margins))
        return [(units(game, net + each) @ each).sum().imag * 1e20 for each in nudged]

    margins = optimize.root(slope, np.full(net.shape[1], 0.6), tol=1e-13).x
    return (units(game, net + margins) * (net - game.costs))[:, game.owner == owner].sum()


@settings(max_examples=5)
@given(seed=st.integers(0, 1000))
def test_the_gradient_includes_the_retailers_response(seed):
    game = random_game(seed)
    net = game.costs + np.random.default_rng(seed).uniform(0.3, 0.9, (3, 3))
    gradient = game.play(net, np.ones(3)).gradient
    for index, nudge in zip(np.ndindex(3, 3), 1e-5 * np.eye(9).reshape(9, 3, 3), strict=True):
        owner = game.owner[index[1]]
        change = profit(game, net + nudge, owner) - profit(game, net - nudge, owner)
        assert gradient[index] == pytest.approx(change / 2e-5, abs=1e-7)


@pytest.mark.parametrize("cap", [None, 0.05])
def test_no_deviation_within_the_cap_pays(cap):
    game = random_game(1)
    found = solve(game, np.ones(3, dtype=bool), Rules(cap=cap))
    net = found.wholesale - found.coupons

    def loss(choice):
        return -profit(game, np.column_stack([net[:, :2], choice[0] - choice[1:]]), 1)

    best = optimize.minimize(loss, [1.5, 0, 0, 0], bounds=[(0.5, 3), *[(0, cap or 1)] * 3], tol=1e-12)
    assert -best.fun == pytest.approx(takings(game, found).profits[1], abs=1e-7)
    assert found.coupons[:, 2].max() == pytest.approx(0.05) if cap else found.coupons[:, 2].max() > 0.05


@settings(max_examples=10)
@given(seed=st.integers(0, 1000), unit=st.sampled_from([1e-3, 1.0, 1e5]))
def test_costs_come_back_from_prices_in_any_currency(seed, unit):
    game = random_game(seed, unit)
    found = solve(game, np.zeros(3, dtype=bool), Rules())
    prices = found.wholesale + found.margins
    margins = recover_margins(game.tastes, game.households, prices, game.owner)
    assert prices - margins.retail - margins.manufacturer == pytest.approx(game.costs, rel=1e-6)


def test_regret_finds_a_households_other_peak():
    """The last household may be a keen buyer, worth a high price, and is best served at it."""
    tastes = Tastes(np.array([[8.0], [3.0]]), np.array([1.0, 4.0]))
    households = Households(np.array([[1.0, 0.0], [0.0, 1.0], [0.05, 0.95]]), np.array([1.0, 2000.0, 1.0]))
    game = Game(tastes, households, np.zeros(1), np.zeros(1, dtype=np.int64))
    found = solve(game, np.ones(1, dtype=bool), Rules())
    net = found.wholesale - found.coupons
    grid = np.linspace(0.2, 9, 89)
    profits = [profit(game, np.array([net[0], net[1], [price]]), 0) for price in grid]
    assert len([n for n in range(1, 88) if profits[n - 1] < profits[n] > profits[n + 1]]) == 2
    assert net[2, 0] == pytest.approx(grid[np.argmax(profits)], abs=0.1)

    lesser = game.play(np.array([net[0], net[1], net[1]]), found.margins)
    assert best_reply(game, lesser, Freedom(np.full(1, np.inf)), 0).net == pytest.approx(net, abs=0.01)


def test_a_seller_with_three_buyers():
    """Targeting is worth 10 to anyone, and costs each rival 2."""
    profits = {
        group: np.array([10.0 * (owner in group) - 2 * len(set(group) - {owner}) for owner in range(3)])
        for group in groups([0, 1, 2])
    }
    revenues = dict(seller_revenues(profits))
    assert (len(revenues), revenues[(0, 1, 2)], revenues[(0, 2)], revenues[(1,)]) == (7, 30, 20, 14)


@pytest.mark.parametrize("cap", [0, 0.2])
def test_a_shared_price_counts_in_full_a_household_that_wants_a_far_lower_one(cap):
    tastes = Tastes(np.array([[9.0], [20.0]]), np.array([1.0, 3.0]))
    households = Households(np.eye(2), np.array([50.0, 1.0]))
    game = Game(tastes, households, np.zeros(1), np.zeros(1, dtype=np.int64))
    found = solve(game, np.ones(1, dtype=bool), Rules(cap=cap))
    net = found.wholesale - found.coupons
    position = game.play(net, found.margins)
    assert np.abs(position.gradient / position.scale).max() > 2
    assert profit(game, net + 1e-4, 0) == pytest.approx(profit(game, net - 1e-4, 0), abs=1e-7)

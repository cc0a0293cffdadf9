"""Best replies and their bounds, against every path on a grid."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from workers.solvers.pricing.demand import Curve
from workers.solvers.pricing.planning.game import best_reply
from workers.solvers.pricing.planning.log_bound import Optimum, log_bound
from workers.solvers.pricing.planning.market import Market, Offer, Resource
from workers.solvers.pricing.planning.problem import Clock


def random_market(rng, logarithmic, services, horizon):
    offers = []
    for service in range(services):
        if logarithmic:
            curve = Curve(True, 4.0, rng.uniform(-0.02, 0.25, horizon), 2.5, rng.uniform(-0.3, 0.6))
        else:
            curve = Curve(False, rng.uniform(20, 80), rng.uniform(-1, 5, horizon))
        economics = rng.uniform(0, 45), rng.choice([np.inf, 6.0]), rng.choice([0, 30])
        offers.append(
            Offer("firm", str(service), rng.uniform(35, 45, 2), curve, "dynamic", 30, 50, *economics)
        )
    return Market(
        offers, [Resource("all", rng.uniform(40, 200) * services, tuple(range(services)))], horizon, 0.9
    )


def best_on_grid(market):
    shape = len(market.offers), market.horizon
    paths = np.array(list(product(np.linspace(30, 50, 11), repeat=shape[0] * shape[1]))).reshape(-1, *shape)
    revenue, used, allowed = 0, 0, True
    for row, offer in enumerate(market.offers):
        prices = np.hstack([np.tile(offer.past_prices, (len(paths), 1)), paths[:, row]])
        curve, level, demands = offer.curve, offer.curve.start, []
        for period in range(market.horizon):
            before, last, price = prices[:, period : period + 3].T
            push = curve.sensitivity[period] * ((before + last) / 2 - price)
            level = curve.intercept + curve.carry_over * level + push
            demands.append(np.exp(level) if curve.logarithmic else level)
            revenue += 0.9**period * (price - offer.unit_cost) * demands[-1]
            allowed &= (demands[-1] >= 0) & (np.abs(price - last) <= offer.max_change)
        revenue += 0.9**market.horizon * offer.terminal_value * demands[-1]
        used += np.array(demands)
    allowed &= (used <= market.resources[0].capacity).all(axis=0)
    return revenue[allowed].max(initial=-np.inf)


@pytest.mark.parametrize("logarithmic", [False, True])
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), shape=st.sampled_from([(1, 4), (2, 2)]))
def test_no_path_on_a_grid_beats_the_reply_or_its_bound(logarithmic, seed, shape):
    market = random_market(np.random.default_rng(seed), logarithmic, *shape)
    prices, brute = np.full(shape, 40.0), best_on_grid(market)
    problem = market.problem(market.groups[0], prices)
    # Closing the log bound can take hundreds of branches, so stop once the grid is matched.
    enough = brute - 1e-7 * abs(brute) if logarithmic else np.inf
    reply, hurried = (best_reply(problem, prices, Clock.of(seconds), enough) for seconds in (500, 1e-9))
    if reply is None:
        assert brute == -np.inf
        return
    assert problem.feasible(reply.prices, 1e-8)
    assert reply.revenue >= brute - 1e-6 * reply.stake
    assert hurried.upper_bound >= reply.revenue - 1e-7 * reply.stake
    assert logarithmic or reply.upper_bound - reply.revenue <= 1e-5 * reply.stake


@given(seed=st.integers(0, 10**6))
@settings(max_examples=50)
def test_the_log_bound_holds_around_any_path_and_at_any_charge_for_capacity(seed):
    rng = np.random.default_rng(seed)
    market, prices = random_market(rng, True, 1, 3), rng.uniform(30, 50, (1, 3))
    problem = market.problem(market.groups[0], prices)
    around = Optimum(problem.clip(prices), rng.exponential(2, (1, 3)), np.zeros((1, 3)), np.zeros(1))
    assert log_bound(problem, around).value >= best_on_grid(market) - 1e-6


def test_branching_closes_the_log_bound():
    market, prices = random_market(np.random.default_rng(9), True, 2, 2), np.full((2, 2), 40.0)
    reply = best_reply(market.problem(market.groups[0], prices), prices, Clock.of(500))
    assert reply.nodes > 1
    assert best_on_grid(market) <= reply.revenue <= reply.upper_bound <= reply.revenue * (1 + 1e-6)


def test_only_services_that_share_a_capacity_are_planned_together():
    offers = random_market(np.random.default_rng(0), False, 5, 2).offers
    resources = [Resource("a", 1, (0, 3)), Resource("b", 1, (1, 4)), Resource("c", 1, (3, 4))]
    groups = Market(offers, resources, 2, 1.0).groups
    assert [(group.offers, len(group.resources)) for group in groups] == [((0, 1, 3, 4), 3), ((2,), 0)]

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import log_ndtr

from workers.solvers.plans.day import E0, M0, ZERO, B, E
from workers.solvers.plans.planning import repricing
from workers.solvers.plans.planning.cycle_totals import FEE, PACK, PACK_PRICE, PRICE
from workers.solvers.plans.planning.scoring import best_offers, plan_terms, score
from workers.solvers.plans.simulate import PAPER_HABIT, simulate, varied_habits

STEADY = np.array([20, 1, 0.05, 2, 0, 0.01, 19.8, 0.99, 0.0495, 1.98, 0])
HEAVY = np.array([-0.05, 3e-4, 5e-4, 0.1, 1e-3, 0.3, -0.025, 1.5e-4, 2.5e-4, 0.05, 400])


def with_top_up(terms, quota, price, below, chance=1.0, days=1):
    terms[PACK:] = quota, price, below, chance, days
    return terms


def simulated(habit, terms, cycles, rng):
    """Each cycle's figures, straight from eq. 1 and the plan's terms."""
    paths = simulate(np.tile(habit, (cycles, 1)), terms, rng)
    a, q, left = paths.usage, paths.remaining, np.arange(paths.usage.shape[1], 0, -1)
    mu, beta, gamma, eta = habit[:4] - habit[M0 : E0 + 1]
    paid = (terms[PRICE] if np.isfinite(terms[PRICE]) else 0) * np.maximum(a - q, 0)
    bill = terms[FEE] + paid.sum(axis=1) + terms[PACK_PRICE] * (paths.top_up > 0).sum(axis=1)
    reward = mu * a - beta * a**2 / 2 + gamma * a * left + habit[4] * np.minimum(q, habit[-1]) * (a == 0)
    return {
        "usage": a.sum(axis=1),
        "bill": bill,
        "utility": reward.sum(axis=1) - eta * bill,
        "overage": (a > q).any(axis=1),
        "packs": (paths.top_up > 0).sum(axis=1),
    }


def reference_menu(expected):
    return np.array(
        [plan_terms(plan["fee"], plan["quota"], plan["overage_price"], 30) for plan in expected["plans"]]
    )


def test_simulated_cycles_match_the_reference(expected, rng):
    cycles = 5_000
    names = {
        "utility": "expected_utility",
        "usage": "expected_usage",
        "bill": "expected_bill",
        "overage": "overage_probability",
    }
    for plan, terms in zip(expected["plans"], reference_menu(expected), strict=True):
        drawn = simulated(PAPER_HABIT, terms, cycles, rng)
        for ours, name in names.items():
            tolerance = (
                4 * plan["monte_carlo"][name]["sd"] / np.sqrt(cycles)
                + expected["tolerance"]["plans_absolute"]
            )
            assert drawn[ours].mean() == pytest.approx(plan[name], abs=tolerance)


@pytest.mark.parametrize(
    ("habit", "terms"),
    [
        (STEADY, plan_terms(10, 610, 0.5, 30)),
        (STEADY, plan_terms(10, 400, None, 30)),
        (HEAVY, plan_terms(10, 400, 0.5, 31)),
        (HEAVY, plan_terms(10, 3, None, 7)),
        (PAPER_HABIT, plan_terms(10, 600, 5000, 30)),
        (PAPER_HABIT, plan_terms(10, 100, 1e6, 30)),
        (PAPER_HABIT, with_top_up(plan_terms(10, 300, 0.5, 30), 100, 8, 0)),
        (PAPER_HABIT, with_top_up(plan_terms(10, 500, 0.1, 30), 90, 8, 25, 0.4, 4)),
        (PAPER_HABIT, with_top_up(plan_terms(10, 300, None, 30), 150, 8, 7.5)),
        (HEAVY, with_top_up(plan_terms(0, 0, None, 30), 1e7, 8, 5, 0.2)),
        (STEADY, with_top_up(plan_terms(0, 0, 0.3, 30), 50, 8, 10, 0.5)),
    ],
)
def test_expectations_match_simulation(habit, terms, rng):
    cycles, scores = 6_000, score(habit[None], terms[None])
    for name, drawn in simulated(habit, terms, cycles, rng).items():
        tolerance = 4 * drawn.std() / np.sqrt(cycles) + 1e-3
        assert getattr(scores, name)[0, 0] == pytest.approx(drawn.mean(), abs=tolerance), name


def test_a_hard_cap_is_not_a_steep_price():
    scores = score(PAPER_HABIT[None], np.array([plan_terms(0, 600, 5000, 30), plan_terms(0, 600, None, 30)]))
    assert scores.bill[0, 0] > 1
    assert scores.bill[0, 1] == scores.overage[0, 1] == 0


def test_cost_ranks_alike_under_every_split_and_utility_does_not(expected):
    habits = np.tile(PAPER_HABIT, (27, 1))
    habits[:, [M0, M0 + B, E0]] = (
        np.array(list(product([0.25, 0.5, 0.75], repeat=3))) * PAPER_HABIT[[0, B, E]]
    )
    scores = score(habits, reference_menu(expected))
    assert {expected["plans"][best]["name"] for best in scores.cost.argmin(axis=1)} == {"large"}
    assert np.bincount(scores.utility.argmax(axis=1)).tolist() == [2, 0, 0, 4, 21]


@settings(max_examples=30)
@given(st.integers(0, 1000), st.floats(0, 900), st.floats(0.01, 2), st.floats(1.1, 3))
def test_a_worse_plan_never_costs_less(seed, quota, price, factor):
    plans = [(quota * factor + 10, price), (quota, price), (quota, price * factor), (quota, None)]
    habit = varied_habits(1, 0.3, np.random.default_rng(seed))
    scores = score(habit, np.array([plan_terms(5, *plan, 30) for plan in plans]))
    assert (np.diff(scores.cost[0]) > -1e-3).all()
    assert (scores.cost >= scores.bill).all()


def test_cost_on_pay_as_you_go_is_a_sum_over_days():
    m, b, g, e = PAPER_HABIT[:4]
    free, priced = ((m + g * np.arange(1, 31) - e * price) / np.sqrt(b) for price in (0, 0.4))
    ratio = np.exp(priced**2 / 2 + log_ndtr(priced) - free**2 / 2 - log_ndtr(free))
    wanted = -np.log(PAPER_HABIT[ZERO] + (1 - PAPER_HABIT[ZERO]) * ratio).sum() / e
    assert score(PAPER_HABIT[None], plan_terms(0, 0, 0.4, 30)[None]).cost[0, 0] == pytest.approx(
        wanted, rel=1e-8
    )


def test_offers_match_a_search_over_plans_and_discounts(expected, rng):
    menu, unit_cost = reference_menu(expected), 0.02
    scores = score(varied_habits(40, 0.4, rng), menu)
    now = scores.pick(rng.integers(len(menu), size=40))
    offers = best_offers(scores, now, unit_cost, 0.5 * menu[:, FEE])
    discounts = np.linspace(0, 0.5, 2001)[:, None, None] * menu[:, FEE]
    gains = scores.bill - discounts - unit_cost * scores.usage - (now.bill - unit_cost * now.usage)[:, None]
    best = np.where(scores.cost - discounts <= now.cost[:, None], gains, 0).max(axis=(0, 2))
    assert offers.gain == pytest.approx(best, abs=0.01)
    assert ((offers.plan >= 0) == (best > 0)).all()
    assert 0 < np.count_nonzero(offers.discount) < np.count_nonzero(offers.plan >= 0)


def test_past_usage_is_billed_on_each_kind_of_plan():
    plans = [plan_terms(10, 100, 0.5, 30), plan_terms(10, 100, None, 30), plan_terms(40, None, None, 30)]
    plans.append(with_top_up(plan_terms(10, 100, 0.5, 30), 50, 7, 0))
    bills = repricing.bills(np.array([[0.0], [100], [180]]), np.array(plans))
    assert bills.tolist() == [[10, 10, 40, 10], [10, 10, 40, 10], [50, 10, 40, 24]]


@given(st.lists(st.lists(st.floats(0, 1e6), max_size=8), min_size=1, max_size=5))
def test_ranges_are_each_customers_percentiles(histories):
    owner = np.repeat(np.arange(len(histories)), [len(history) for history in histories])
    found = repricing.ranges(
        np.array([bill for history in histories for bill in history]), owner, len(histories)
    )
    wanted = [np.quantile(history or [np.nan], [0.05, 0.95]) for history in histories]
    np.testing.assert_allclose(np.transpose(found), wanted, atol=1e-6)

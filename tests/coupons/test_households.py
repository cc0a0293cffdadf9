"""Households' own tastes, loyalty over several trips, and errors that allow for the first stage."""

import itertools

import numpy as np
import polars as pl
import pytest

from app.dashboard.views.coupons import VIEWS
from app.engines.coupons import ENGINE
from tests.support.engines import statuses, table
from workers.jobs.coupons.fitting.panel import fit_first_stage, numbers, read_histories, with_control
from workers.solvers.coupons.estimation.control import control_errors
from workers.solvers.coupons.estimation.estimate import Estimator, Search
from workers.solvers.coupons.estimation.household_kernels import log_likelihoods, sales_ahead
from workers.solvers.coupons.simulate import Truth, simulate

BRAND = {"name": "a", "owner": "us", "price": 2, "wholesale_price": 1.6, "unit_cost": 0.3}
CAMPAIGN = {"manufacturer": "us", "brands": [BRAND], "step": 0.1, "history_lengths": [0, 2]}


def chances(utility, loyalty, held):
    odds = np.exp(np.r_[utility + loyalty * (np.arange(len(utility)) == held), 0])
    return odds / odds.sum()


def test_the_likelihood_averages_over_the_unknown_first_brand():
    prices, choices = np.random.default_rng(0).normal(size=(5, 3)), [-1, 2, -1, 2, 0]
    total = 0
    for held in range(3):
        product = 1 / 3
        for price, choice in zip(prices, choices, strict=True):
            product *= chances(np.array([0.2, -0.1, 0.4]) - price, 0.8, held)[choice]
            held = held if choice < 0 else choice
        total += product
    start = 3 * np.arange(5)
    trips = (
        np.array([0]),
        np.array([5]),
        start,
        start + 3,
        np.where(np.array(choices) < 0, -1, start + choices),
    )
    found = log_likelihoods(
        *trips,
        np.tile(np.arange(3), 5),
        prices.reshape(-1, 1),
        True,
        np.array([[0.2, -0.1, 0.4, -1, 0.8]]),
        0.0,
    )
    assert found[0][0] == pytest.approx(np.log(total))


def test_a_habit_is_the_earlier_purchases_fading():
    choices, start = np.array([1, 0, -1, 0, 1]), 2 * np.arange(5)
    trips = np.array([0]), np.array([5]), start, start + 2, np.where(choices < 0, -1, start + choices)
    alike = np.tile(np.arange(2), 5), np.zeros((10, 1)), True, np.array([[0, 0, -1, 0.8]]), 0.6
    (before, later), (whole, _) = (
        log_likelihoods(trips[0], np.array([last]), *trips[2:], *alike) for last in (4, 5)
    )
    opening = np.exp([0, 0.8]) / np.exp([0, 0.8]).sum()
    habit = 0.6**3 / 2 + 0.4 * (0.6**2 * opening + 0.6 * np.array([0, 1]) + np.array([1, 0]))
    np.testing.assert_allclose(later[0], habit)
    assert whole - before == pytest.approx(np.log(chances(0.8 * 0.6 / 0.4 * habit, 0.8, 0)[1]))


@pytest.mark.parametrize(("loyalty", "memory", "tolerance"), [(1.2, 0.0, 1e-9), (0.7, 0.6, 0.03)])
def test_sales_ahead_agree_with_every_sequence_of_choices(loyalty, memory, tolerance):
    utility, today, sold = np.array([-0.5, 0.3]), np.array([0.3, 0.7]), np.zeros(3)
    for sequence in itertools.product(range(3), repeat=4):
        chance, held, habit = 1, 1, today
        for choice in sequence:
            pulled = utility + np.array([2 * 0.3, 0]) + loyalty * memory / (1 - memory) * habit
            chance *= chances(pulled, loyalty, held)[choice]
            if choice < 2:
                held, habit = choice, memory * habit + (1 - memory) * np.eye(2)[held]
        sold += chance * np.bincount(sequence, minlength=3) / 4
    household = (
        utility[None, None],
        np.array([[2.0]]),
        np.array([[loyalty]]),
        np.array([1]),
        today[None, None],
    )
    offer = np.array([1.0, 0.4]), np.array([[0]]), np.array([[0.3]])
    found = sales_ahead(*household, np.array([memory]), True, *offer, 4).ravel()
    assert found[:2] == pytest.approx([sold[0] + 0.4 * sold[1], sold[0]], rel=tolerance)


def loyal(households, trips, loyalty, memory=0.0):
    rng = np.random.default_rng(0)
    tastes, slope = rng.normal(-0.5, 0.8, (households, 2)), rng.lognormal(0.6, 0.4, (households, 1))
    pull, frames = np.eye(2)[rng.integers(2, size=households)] / (1 - memory), []
    for trip in range(trips):
        price = 2 - 0.6 * (rng.random((households, 2)) < 0.3)
        utility = np.c_[tastes - slope * (price - 2) + loyalty * pull, np.zeros(households)]
        choice = (utility + rng.gumbel(size=utility.shape)).argmax(axis=1)
        pull = np.where(choice[:, None] < 2, memory * pull + np.eye(3)[choice, :2], pull)
        frames += [
            pl.DataFrame(
                {
                    "customer": range(households),
                    "trip": trip,
                    "brand": name,
                    "price": price[:, j],
                    "chosen": 1 * (choice == j),
                }
            )
            for j, name in enumerate("ab")
        ]
    return pl.concat(frames)


def fit(outlay, frame, **options):
    options = {"tastes": "auto", "no_purchase_trips": True, "max_segments": 3, "starts": 3} | options
    return outlay.fit("coupons", outlay.upload(frame, kind="purchases", name="trips")["id"], options)


def test_loyalty_is_recovered_and_a_longer_horizon_earns_more(outlay):
    model = fit(outlay, loyal(250, 20, 1.2))
    own = model["result"]["households"]
    assert (model["result"]["tastes"], statuses(model)["tastes"]) == ("households", "pass")
    for name, truth in {"loyalty": 1.2, "price": -np.exp(0.6)}.items():
        assert abs(own[name]["estimate"] - truth) < 3 * own[name]["std_error"] < 0.3 * abs(truth)
    assert own["memory"]["estimate"] < 0.15
    assert VIEWS.model(ENGINE.model_result.model_validate(model["result"])).figures[2].label == "Loyalty"

    short, long = (outlay.solve(model["id"], CAMPAIGN | {"horizon": trips})["result"] for trips in (1, 8))
    assert 0 < long["gain_range"][0] < long["gain"] < long["gain_range"][1]
    assert long["gain"] > short["gain"]
    assert outlay.solve(model["id"], CAMPAIGN | {"history_lengths": []})["result"]["horizon"] == 20 // 4
    by_history = [one["gain"]["us"] for one in long["by_history"]]
    assert by_history == sorted(by_history)
    assert by_history[0] == pytest.approx(long["blanket"]["profit"] - long["profit_without_coupons"])
    budget = long["expected_redemption"] / 2
    limited = outlay.solve(model["id"], CAMPAIGN | {"budget": budget})
    assert 0.99 * budget < table(outlay, limited)["expected_redemption"].sum() <= budget


def test_a_habit_that_outlasts_the_next_purchase_is_recovered(outlay):
    own = fit(outlay, loyal(250, 25, 0.7, memory=0.6), segments=1)["result"]["households"]
    for name, truth in {"loyalty": 0.7, "memory": 0.6}.items():
        assert abs(own[name]["estimate"] - truth) < 3 * own[name]["std_error"] < 0.4 * truth


def test_true_segments_keep_the_campaign_and_differing_tastes_are_not_taken_for_loyalty(outlay):
    model = fit(outlay, simulate(Truth(), 150, 15), segments=3, covariates=["display"])
    loyalty = model["result"]["households"]["loyalty"]
    assert model["result"]["tastes"] == "segments"
    assert abs(loyalty["estimate"]) < 3 * loyalty["std_error"]


def test_a_doubtful_campaign_is_cut_back(outlay):
    model = fit(outlay, loyal(10, 6, 0), segments=1)
    careful, bold = (outlay.solve(model["id"], CAMPAIGN | {"cautious": asked}) for asked in (None, False))
    assert statuses(careful)["gain"] == statuses(bold)["gain"] == "warn"
    assert careful["result"]["held_back"]
    assert careful["result"]["expected_redemption"] <= 0.1 * bold["result"]["expected_redemption"]


def test_errors_that_allow_for_the_first_stage_match_the_spread_of_estimates():
    truth = Truth(
        shares=(1.0,), intercepts=np.array([[3.6, 3, 2.8, 2.4]]), price=(-1.8,), display=(0.0,), shock=3
    )
    found = []
    for seed in range(60):
        frame = simulate(truth, 400, 10, weeks=25, seed=seed).with_columns(pl.col("customer").cast(pl.String))
        trips, costs = read_histories(frame, truth.brands, [], None).trips, numbers(frame, ["input_cost"])
        stage = fit_first_stage(frame, trips, [], ["input_cost"])
        errors = list(control_errors(stage, trips.brand, costs))
        trips = with_control(trips, stage.intercepts, stage.slopes, costs)
        one = Estimator(trips, None, list("abcdef"), Search(), control_errors=errors.copy).fit(1)
        found.append(
            (one.mixture.coefficients[0, 4], one.std_errors[0, 4], np.linalg.norm(one.first_stage_noise[4]))
        )
    estimates, errors, added = np.array(found).T
    assert errors.mean() == pytest.approx(estimates.std(), rel=0.25)
    assert np.sqrt(errors**2 - added**2).mean() < 0.6 * estimates.std()


@pytest.mark.parametrize(
    ("options", "tastes"), [({"no_purchase_trips": True}, "auto"), ({"segments": 3}, "segments")]
)
def test_options_that_name_the_papers_keep_its_method(options, tastes):
    assert ENGINE.options.model_validate(options).tastes == tastes

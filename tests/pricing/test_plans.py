"""Planning prices on supplied models, through HTTP."""

import io

import numpy as np
import polars as pl
import pytest

from app.client import JobFailedError, ServiceError
from tests.pricing.cases import bodies, evaluate, prices_of, reference, small_case, solve
from tests.support.engines import statuses

CASES = [
    "monopoly",
    "monopoly_concave",
    "monopoly_options",
    "monopoly_local_optima",
    "duopoly",
    "duopoly_sine",
]
LOG = {"sensitivity": 0.04, "intercept": 3, "carry_over": 0.3, "unit_cost": 20}


@pytest.mark.parametrize("name", CASES)
def test_reference_cases_are_matched_feasible_and_proved(outlay, shared, name):
    case, expected = reference(shared)[name]["case"], reference(shared)[name]["expected"]["revenue"]
    scenario = solve(outlay, case)
    result = scenario["result"]
    for asked, firm in zip(case["firms"], result["firms"], strict=True):
        revenue, breach, demands = evaluate(case, prices_of(result), asked)
        assert revenue == pytest.approx(expected[firm["name"]] if "duopoly" in name else expected, rel=1e-6)
        assert breach <= 1e-6
        assert firm["revenue"] == pytest.approx(revenue, rel=1e-10)
        assert firm["revenue"] <= firm["upper_bound"] <= revenue * (1 + 1e-5)
        assert firm["best_response_gap"] < 1e-5 * revenue
        assert firm["certified"]
        for service in firm["services"]:
            np.testing.assert_allclose(service["demand"], demands[service["name"]], atol=1e-8)
    assert result["converged"]
    assert "fail" not in statuses(scenario).values()


def test_limits_and_cashing_out_are_flagged_and_a_terminal_value_cures_the_latter(outlay, shared):
    concave = reference(shared)["monopoly_concave"]
    scenario = solve(outlay, concave["case"])
    holding = scenario["result"]["firms"][0]["revenue_holding_prices"]
    assert holding == pytest.approx(concave["expected"]["revenue_holding_last_price"])
    assert statuses(scenario)["horizon"] == "warn"
    concave["case"]["firms"][0]["services"][0]["terminal_value"] = 100
    assert statuses(solve(outlay, concave["case"]))["horizon"] == "pass"
    assert statuses(solve(outlay, reference(shared)["monopoly"]["case"]))["price_limits"] == "warn"


def test_with_no_time_the_bound_still_holds_and_is_not_called_closed(outlay, shared):
    hard = reference(shared)["monopoly_local_optima"]
    scenario = solve(outlay, hard["case"], time_limit=1e-6)
    firm = scenario["result"]["firms"][0]
    assert firm["revenue"] <= hard["expected"]["revenue"] + 0.01 <= firm["upper_bound"]
    assert not firm["certified"]
    assert statuses(scenario)["upper_bound"] == "warn"
    assert statuses(scenario)["convergence"] == "fail"


def test_an_infeasible_game_is_diagnosed_and_cannot_be_published(outlay, shared):
    case = reference(shared)["duopoly"]["case"]
    for firm in case["firms"]:
        for service in firm["services"]:
            service["sensitivity"] = 0.1
    scenario = solve(outlay, case)
    result = scenario["result"]
    [breach] = result["diagnosis"]
    assert (breach["firm"], breach["services"], breach["period"]) == ("firm2", ["service1"], 25)
    assert not result["converged"]
    assert result["firms"][1]["best_response_gap"] is None
    assert "service1 of firm2 falls below zero from period 25" in result["summary"]
    with pytest.raises(ServiceError) as refusal:
        outlay.publish(scenario["id"])
    assert refusal.value.status == 409


@pytest.mark.parametrize(("equation", "service"), [("additive", {}), ("log", LOG)])
def test_a_capacity_that_cannot_be_kept_is_named(outlay, equation, service):
    case = small_case(**service) | {"equation": equation}
    case["firms"][0]["resources"] = [{"name": "cabin", "capacity": 5, "services": ["seat"]}]
    scenario = solve(outlay, case)
    breach = scenario["result"]["diagnosis"][0]
    assert (breach["limit"], breach["resource"], breach["period"]) == ("capacity", "cabin", 1)
    assert statuses(scenario)["feasibility"] == "fail"


def test_a_range_beyond_the_reach_of_the_first_change_is_named(outlay):
    with pytest.raises(JobFailedError, match="firm1 cannot price seat in period 1"):
        solve(outlay, small_case(price_min=60, max_price_change=5))


def test_a_vast_price_limit_does_not_blur_the_plan(outlay):
    modest, vast = (solve(outlay, small_case(30, price_max=limit))["result"] for limit in (1_000, 1e12))
    assert vast["firms"][0]["revenue"] == pytest.approx(modest["firms"][0]["revenue"], rel=1e-6)
    assert vast["firms"][0]["certified"]


@pytest.mark.parametrize("change", [{"price_max": 1e6}, {"intercept": 100}, {"sensitivity": 1e12}], ids=str)
def test_log_demand_beyond_any_plausible_size_is_refused(outlay, change):
    with pytest.raises(JobFailedError, match="seat of firm1 beyond any plausible size"):
        solve(outlay, small_case(**LOG | change) | {"equation": "log"})


def test_the_fixed_point_reaches_the_equilibrium_and_fails_when_cut_short(outlay, shared):
    duopoly = reference(shared)["duopoly"]
    result = solve(outlay, duopoly["case"], method="fixed_point")["result"]
    assert {one["name"]: one["revenue"] for one in result["firms"]} == pytest.approx(
        duopoly["expected"]["revenue"]
    )
    assert result["converged"]
    short = solve(outlay, duopoly["case"], method="fixed_point", max_iterations=2)
    assert statuses(short)["convergence"] == "fail"
    assert min(firm["best_response_gap"] for firm in short["result"]["firms"]) > 100


@pytest.mark.parametrize("name", ["monopoly", "monopoly_options"])
def test_annealing_is_feasible_and_reports_what_it_leaves(outlay, shared, name):
    case, best = reference(shared)[name]["case"], reference(shared)[name]["expected"]["revenue"]
    result = solve(outlay, case, method="annealing")["result"]
    revenue, breach, _ = evaluate(case, prices_of(result), case["firms"][0])
    assert breach <= 1e-6
    assert 0.97 * best < revenue <= best + 0.01
    assert revenue + result["firms"][0]["best_response_gap"] == pytest.approx(best)


def test_methods_refuse_what_they_cannot_do(outlay):
    with pytest.raises(JobFailedError, match="one firm against fixed rivals"):
        solve(outlay, small_case(firms=2), method="annealing")
    with pytest.raises(JobFailedError, match="needs the additive equation"):
        solve(outlay, small_case(**LOG) | {"equation": "log"}, method="fixed_point")


def test_planning_beats_static_and_random_pricing_against_every_kind_of_rival(outlay):
    case, results = small_case(firms=2, sensitivity=0.5), {}
    for own in ("dynamic", "static", "random"):
        for rival in ("dynamic", "static", "random"):
            case["firms"][0]["strategy"], case["firms"][1]["strategy"] = own, rival
            result = results[own, rival] = solve(outlay, case)["result"]
            revenue = evaluate(case, prices_of(result), case["firms"][0])[0]
            assert result["firms"][0]["revenue"] == pytest.approx(revenue)
    for rival in ("static", "random"):
        best = results["dynamic", rival]["firms"][0]["revenue"]
        for own in ("static", "random"):
            firm = results[own, rival]["firms"][0]
            assert firm["best_response_gap"] > 100
            assert firm["revenue"] + firm["best_response_gap"] == pytest.approx(best)
    assert prices_of(results["dynamic", "static"])["firm2", "seat"] == [55] * 8
    assert len(set(prices_of(results["dynamic", "random"])["firm2", "seat"])) == 8
    assert results["dynamic", "static"]["firms"][0]["revenue_range"] is None

    # Revenue is linear in a rival's prices, so its mean over their draws is that at their mean.
    firm = results["dynamic", "random"]["firms"][0]
    at_mean = {("firm1", "seat"): firm["services"][0]["prices"], ("firm2", "seat"): [55] * 8}
    expected = evaluate(case, at_mean, case["firms"][0])[0]
    assert firm["revenue_range"]["mean"] == pytest.approx(expected, rel=0.01)
    assert firm["revenue_range"]["low"] < 0.98 * expected < 1.02 * expected < firm["revenue_range"]["high"]


def test_a_firm_left_out_of_the_settings_holds_its_price(outlay):
    case = small_case(firms=2)
    case["firms"][1]["services"][0]["past_prices"] = [70, 60]
    parameters, settings = bodies(case)
    scenario = outlay.solve(
        outlay.supply("pricing", parameters)["id"], settings | {"firms": settings["firms"][:1]}
    )
    prices = prices_of(scenario["result"]) | {("firm2", "seat"): [60] * 8}
    [firm] = scenario["result"]["firms"]
    assert firm["revenue"] == pytest.approx(evaluate(case, prices, case["firms"][0])[0])
    decisions = pl.read_csv(io.BytesIO(outlay.decisions(scenario["id"])))
    assert decisions["price"].to_list() == pytest.approx(prices["firm1", "seat"])
    assert decisions["period"].to_list() == list(range(1, 9))


def test_the_log_equation_has_the_textbook_markup_over_one_period(outlay):
    result = solve(outlay, small_case(horizon=1, **LOG) | {"equation": "log"})["result"]
    assert prices_of(result)["firm1", "seat"] == pytest.approx([20 + 1 / 0.04], rel=1e-5)
    assert result["firms"][0]["certified"]


@pytest.mark.parametrize("equation", ["additive", "log"])
@pytest.mark.parametrize(
    "service",
    [
        {"sensitivity": 0},
        {"sensitivity": -0.01},
        {"price_min": 50, "price_max": 50},
        {"price_min": 0, "price_max": 0, "past_prices": [0, 0]},
        {"max_price_change": 0},
        {"demand": 1e12},
        {"demand": 1e-9, "sensitivity": 1e-12},
        {"unit_cost": 1e6},
        {"price_min": 3e-5, "price_max": 8e-5, "past_prices": [5e-5, 5e-5], "unit_cost": 0},
    ],
    ids=str,
)
def test_degenerate_markets_get_a_consistent_plan(outlay, equation, service):
    case = small_case(3, 2, **(LOG if equation == "log" else {}) | service) | {"equation": equation}
    result = solve(outlay, case)["result"]
    revenue, breach, _ = evaluate(case, prices_of(result), case["firms"][0])
    assert result["converged"]
    assert breach <= 1e-6
    assert result["firms"][0]["revenue"] == pytest.approx(revenue)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"firms": None}, "no history to take price limits from"),
        ({"firms": [{"name": "other"}]}, "no firm 'other'. Choose from: firm1"),
        ({"firms": [{"name": "firm1", "services": [{"name": "seat"}]}]}, "`price_min` and `price_max`"),
        ({"firms": [{"name": "firm1"}, {"name": "firm1"}]}, "listed twice"),
        ({"horizon": 9}, "covers 8 of the 9 periods"),
        ({"equation": "log"}, "only the additive equation"),
    ],
)
def test_bad_settings_are_refused_at_once(outlay, change, complaint):
    parameters, settings = bodies(small_case(sensitivity=[2] * 8))
    with pytest.raises(ServiceError, match=complaint):
        outlay.solve(outlay.supply("pricing", parameters)["id"], settings | change)


def test_too_few_past_prices_are_refused(outlay):
    with pytest.raises(ServiceError, match="needs at least 2 values"):
        outlay.supply("pricing", bodies(small_case(past_prices=[50]))[0])

"""The small case of the reference answers, through HTTP."""

import numpy as np
import pytest

from app.client import JobFailedError, ServiceError
from tests.coupons.helpers import table
from tests.support.engines import message, statuses

BRANDS = ["b1", "b2", "b3"]
PRICES, PROFITS = 1e-4, 1e-3


def parameters(inputs, prices=None):
    tastes = zip(inputs["intercepts"], prices or inputs["price_coefficients"], strict=True)
    households = zip(inputs["membership"], inputs["household_weights"], strict=True)
    return {
        "brands": BRANDS,
        "segments": [{"intercepts": intercepts, "price": price} for intercepts, price in tastes],
        "customers": [
            {"customer": f"h{number}", "membership": membership, "weight": weight}
            for number, (membership, weight) in enumerate(households)
        ],
    }


def brands(**columns):
    return [
        {"name": name, "owner": owner, **{field: values[j] for field, values in columns.items()}}
        for j, (name, owner) in enumerate(zip(BRANDS, "AAB", strict=True))
    ]


def served(outlay, scenario):
    offers = [
        outlay.policy(f"h{number}", scenario=scenario["id"])["coupons"]["offers"] for number in range(6)
    ]
    return np.array(
        [[sum(o["coupon"] for o in each if o["brand"] == name) for name in BRANDS] for each in offers]
    )


def listed(by_name):
    return list(by_name.values())


@pytest.fixture(scope="module")
def model(outlay, reference):
    return outlay.supply("coupons", parameters(reference["inputs"]))["id"]


@pytest.fixture(scope="module")
def game(outlay, model, reference):
    known = {"goal": "equilibrium", "brands": brands(unit_cost=reference["inputs"]["marginal_costs"])}
    return lambda **settings: outlay.solve(model, known | settings)


@pytest.mark.parametrize("name", ["none", "A_only", "B_only", "both"])
def test_equilibria(outlay, game, reference, name):
    expected = reference["scenarios"][name]
    scenario = game(targeting=expected["targeting"])
    [outcome] = [
        each for each in scenario["result"]["outcomes"] if each["targeting"] == expected["targeting"]
    ]

    for field in ("shelf_prices", "wholesale_prices"):
        assert listed(outcome[field]) == pytest.approx(expected[field], abs=PRICES)
    for field in ("manufacturer_profits", "units"):
        assert listed(outcome[field]) == pytest.approx(expected[field], abs=PROFITS)
    assert listed(outcome["coupon_spend"]) == pytest.approx(expected["coupon_spend_by_brand"], abs=PROFITS)
    assert outcome["retailer_profit"] == pytest.approx(expected["retailer_profit"], abs=PROFITS)
    assert outcome["regret"] == pytest.approx({"A": 0, "B": 0}, abs=1e-7)
    assert served(outlay, scenario) == pytest.approx(np.array(expected["coupons"]), abs=PRICES)
    assert set(statuses(scenario).values()) == {"pass"}
    decisions = table(outlay.decisions(scenario["id"]))
    assert decisions["coupon"].sum() == pytest.approx(np.sum(expected["coupons"]), abs=1e-3)
    assert decisions["expected_redemption"].sum() == pytest.approx(scenario["result"]["expected_redemption"])


def test_value_of_targeting(game, reference):
    result = game()["result"]
    for owner, expected in reference["value_of_targeting"].items():
        assert result["value_of_targeting"][owner] == pytest.approx(expected, abs=PROFITS)
    assert [offer["buyers"] for offer in result["seller_revenue"]] == [["A"], ["A", "B"], ["B"]]
    expected = [reference["seller_revenue"][name] for name in ("exclusive_A", "both", "exclusive_B")]
    assert [offer["revenue"] for offer in result["seller_revenue"]] == pytest.approx(expected, abs=PROFITS)
    assert result["by_history"][0]["gain"] == pytest.approx({"A": 0, "B": 0}, abs=1e-5)


def test_costs_are_recovered_and_give_the_prices_back(game, reference):
    expected = reference["cost_recovery"]
    result = game(brands=brands(price=expected["observed_shelf_prices"]), candidates=["A"])["result"]
    assert [brand["unit_cost"] for brand in result["brands"]] == pytest.approx(
        expected["marginal_costs"], abs=PRICES
    )
    margins = [brand["price"] - brand["wholesale_price"] for brand in result["brands"]]
    assert margins == pytest.approx(expected["retail_margins"], abs=PRICES)
    nobody, _ = result["outcomes"]
    assert listed(nobody["shelf_prices"]) == pytest.approx(expected["observed_shelf_prices"], abs=1e-6)
    found = np.array([listed(row) for row in nobody["pass_through"].values()])
    assert found == pytest.approx(
        np.array(expected["pass_through_shelf_row_by_wholesale_column"]), abs=PRICES
    )


def test_negative_recovered_costs_are_flagged(game):
    scenario = game(brands=brands(price=[1.9, 1.5, 1.4]), candidates=["B"])
    assert statuses(scenario)["recovered_costs"] == "warn"
    assert "negative cost for b1" in message(scenario, "recovered_costs")


def test_the_household_rule_shows_its_regret(outlay, game, reference):
    expected, scenario = reference["household_by_household_rule_both_target"], game(rule="household")
    both = scenario["result"]["outcomes"][-1]
    assert listed(both["shelf_prices"]) == pytest.approx(expected["shelf_prices"], abs=PRICES)
    assert served(outlay, scenario) == pytest.approx(np.array(expected["coupons"]), abs=PRICES)
    assert listed(both["regret"]) == pytest.approx(expected["gain_from_deviating"], abs=PROFITS)
    assert not both["is_equilibrium"]
    assert statuses(scenario)["regret"] == "warn"


def test_a_cap_is_optimised_under_and_not_clipped_to(game):
    both = game(cap=0.4)["result"]["outcomes"][-1]
    assert listed(both["manufacturer_profits"]) == pytest.approx([195.29, 123.74], abs=0.005)
    assert listed(both["wholesale_prices"]) == pytest.approx([1.620, 1.417, 1.259], abs=0.0005)
    assert max(both["largest_coupons"].values()) <= 0.4
    assert both["is_equilibrium"]


def test_coupons_in_steps_leave_little_regret(outlay, game):
    scenario = game(step=0.05)
    both, coupons = scenario["result"]["outcomes"][-1], served(outlay, scenario)
    assert coupons * 20 == pytest.approx((coupons * 20).round())
    assert all(0 < both["regret"][owner] < 0.0004 * both["manufacturer_profits"][owner] for owner in "AB")


def test_a_game_that_has_not_settled_cannot_be_published(outlay, game):
    scenario = game(max_rounds=3)
    assert statuses(scenario)["convergence"] == "fail"
    with pytest.raises(ServiceError) as refusal:
        outlay.publish(scenario["id"])
    assert refusal.value.status == 409


@pytest.mark.parametrize("number", range(6))
def test_campaigns(outlay, model, reference, number):
    cases = reference["fixed_price_campaigns"]
    case, costs = cases["cases"][number], reference["inputs"]["marginal_costs"]
    settings = {field: case[field] for field in ("manufacturer", "step", "cap", "budget")}
    market = brands(unit_cost=costs, price=cases["shelf_prices"], wholesale_price=cases["wholesale_prices"])
    scenario = outlay.solve(model, {"goal": "campaign", "brands": market, **settings})
    result = scenario["result"]

    for field in ("profit", "profit_without_coupons", "expected_redemption"):
        assert result[field] == pytest.approx(case[field], abs=1e-6)
    assert served(outlay, scenario).tolist() == case["coupons"]
    assert (result["exact"], result["gap"]) == (True, 0)
    assert result["profit_without_coupons"] <= result["blanket"]["profit"] < result["profit"]


@pytest.mark.parametrize(
    ("price", "cause"), [(-0.05, "saddle point.*segment 1 "), (0.2, "not clearly negative in segment 1 ")]
)
def test_a_segment_that_ignores_price_stops_the_game_but_not_a_campaign(outlay, reference, price, cause):
    body = parameters(reference["inputs"], [price, -2.3, -3.6])
    body["segments"][0]["intercepts"] = [-1.5, -2.0, -3.0]
    model = outlay.supply("coupons", body)
    assert statuses(model)["price_coefficients"] == "warn"
    market = {"brands": brands(price=[2.47, 1.92, 1.79])}
    with pytest.raises(JobFailedError, match=cause):
        outlay.solve(model["id"], {"goal": "equilibrium", **market})

    bounded = outlay.solve(model["id"], {"goal": "equilibrium", **market, "min_price_sensitivity": 2})
    assert (statuses(bounded)["convergence"], statuses(bounded)["price_bound"]) == ("pass", "warn")
    costed = brands(price=[2.47, 1.92, 1.79], unit_cost=[0.6, 0.5, 0.45])
    assert outlay.solve(model["id"], {"manufacturer": "A", "brands": costed})["result"]["gain"] > 0

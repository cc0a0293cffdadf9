"""Simulated panels through HTTP: the demo, new customers, control groups, and bad input."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from app.client import JobFailedError, ServiceError
from app.dashboard.views.contract import CustomerFacts
from app.dashboard.views.coupons import VIEWS
from app.engines.coupons import ENGINE
from tests.coupons.helpers import table
from tests.support.engines import message, statuses
from workers.jobs.coupons import JOBS
from workers.solvers.coupons.simulate import Truth, simulate

DEMO = JOBS.demo()
SMALL = simulate(Truth(outside=False), households=60, trips=8)
GAME = {
    "goal": "equilibrium",
    "brands": [{"name": b["name"], "owner": b["owner"]} for b in DEMO.settings["brands"]],
}


def fit(outlay, frame, **options):
    return outlay.fit(
        "coupons", outlay.upload(frame, kind="purchases")["id"], {"segments": 1, "starts": 3} | options
    )


def on_trip(customer, trip, chosen):
    here = (pl.col("customer") == customer) & (pl.col("trip") == trip)
    return SMALL.with_columns(chosen=pl.when(here).then(chosen).otherwise("chosen"))


@pytest.fixture(scope="module")
def model(outlay):
    return outlay.fit("coupons", outlay.upload(DEMO.panel, kind="purchases")["id"], DEMO.options)


@pytest.fixture(scope="module")
def campaign(outlay, model):
    return outlay.solve(model["id"], DEMO.settings)


@pytest.fixture(scope="module")
def game(outlay, model):
    return outlay.solve(model["id"], GAME | {"history_lengths": [1]})


def test_the_demo_passes_its_checks(outlay, model, campaign, game):
    assert {status for each in (model, campaign, game) for status in statuses(each).values()} == {"pass"}
    result, decisions = campaign["result"], table(outlay.decisions(campaign["id"]))
    assert decisions.height == 600
    assert decisions["expected_gain"].sum() == pytest.approx(
        result["profit"] - result["profit_without_coupons"]
    )
    assert decisions["expected_redemption"].sum() == pytest.approx(result["expected_redemption"])
    assert 7.99 < result["expected_redemption"] <= 8
    assert result["gain_range"][0] < result["gain"] < result["gain_range"][1]
    gains = [row["gain"]["Acme"] for row in result["by_history"]]
    assert gains == sorted(gains)
    assert sum(size["households"] for size in result["coupon_sizes"]) == result["households_with_coupon"]


def test_a_held_out_household_gets_no_coupon(outlay, campaign):
    outlay.publish(campaign["id"], market="trial", holdout=0.5)
    asked = [{"customer": str(number)} for number in range(1, 601)]
    parts = [
        each["coupons"]
        for each in outlay.post("/policy", json={"market": "trial", "customers": asked})["policies"]
    ]
    assert {part["holdout"] for part in parts if part["offers"]} == {False}
    held_out = table(outlay.decisions(campaign["id"])).filter("holdout")
    assert held_out.height == sum(part["holdout"] for part in parts) > 200
    assert held_out["coupon"].max() == held_out["expected_redemption"].max() == 0
    assert held_out["brand"].is_null().all()


@pytest.mark.parametrize("instruments", [[], ["input_cost"]])
def test_new_customers_need_no_refit(outlay, instruments):
    frame = simulate(Truth(absent=0.2), households=150, trips=15)
    model = fit(
        outlay, frame, segments=2, covariates=["display"], instruments=instruments, no_purchase_trips=True
    )
    assert (model["result"]["first_stage"] is not None) == bool(instruments)
    twins = frame.filter(pl.col("customer") <= 3).with_columns(customer=pl.format("new {}", "customer"))
    settings = DEMO.settings | {"budget": None, "history": 4}
    old = outlay.solve(model["id"], settings)
    new = outlay.solve(
        model["id"], settings | {"panel": outlay.upload(twins.reverse(), kind="purchases")["id"]}
    )
    assert new["result"]["households"] == 3
    for number in "123":
        known = outlay.policy(number, scenario=old["id"])["coupons"]
        twin = outlay.policy(f"new {number}", scenario=new["id"])["coupons"]
        assert (twin["offers"], twin["membership"]) == (known["offers"], pytest.approx(known["membership"]))


def test_a_panel_that_does_not_suit_the_model_is_refused(outlay, model):
    for frame, cause in [
        (SMALL.with_columns(pl.col("brand").replace("dune", "erin")), "no brand 'erin'"),
        (SMALL.drop("display"), "no numeric column `display`"),
    ]:
        with pytest.raises(JobFailedError, match=cause):
            outlay.solve(model["id"], DEMO.settings | {"panel": outlay.upload(frame, kind="purchases")["id"]})


def test_a_display_today_raises_profit(outlay, model, campaign):
    first, *rest = DEMO.settings["brands"]
    shown = outlay.solve(
        model["id"], DEMO.settings | {"brands": [first | {"covariates": {"display": 1}}, *rest]}
    )
    assert shown["result"]["profit_without_coupons"] > 1.1 * campaign["result"]["profit_without_coupons"]


@pytest.mark.parametrize("limit", [{"budget": 0}, {"cap": 0}, {"step": 5, "cap": None}])
def test_limits_that_allow_no_coupon(outlay, model, limit):
    scenario = outlay.solve(model["id"], DEMO.settings | limit)
    assert scenario["result"]["gain"] == scenario["result"]["expected_redemption"] == 0
    assert outlay.policy("1", scenario=scenario["id"])["coupons"]["offers"] == []


def test_two_chosen_brands_are_named(outlay):
    with pytest.raises(ServiceError, match="More than one brand is chosen on trip 5 of customer '17'"):
        outlay.upload(on_trip(17, 5, 1), kind="purchases")


def test_a_trip_without_a_purchase_must_be_declared(outlay):
    with pytest.raises(
        JobFailedError, match=r"No brand is chosen on trip 5 of customer '17'.*no_purchase_trips"
    ):
        fit(outlay, on_trip(17, 5, 0))
    assert fit(outlay, on_trip(17, 5, 0), no_purchase_trips=True)["result"]["outside_option"]
    assert not fit(outlay, SMALL, no_purchase_trips=True)["result"]["outside_option"]


def test_a_price_of_zero_gets_a_warning(outlay):
    frame = SMALL.with_columns(price=pl.when(pl.int_range(pl.len()) == 9).then(0).otherwise("price"))
    assert "Odd prices on 1 of" in outlay.upload(frame, kind="purchases")["warnings"][0]
    assert statuses(fit(outlay, frame))["prices"] == "warn"


def test_a_panel_in_which_nobody_switches_fails(outlay):
    rows = [
        f"{customer},{trip},{brand},{int(brand == 'a')},{2 + (customer * trip + len(brand)) % 5 / 10}"
        for customer in range(20)
        for trip in range(6)
        for brand in ("a", "bb")
    ]
    panel = outlay.upload("\n".join(["customer,trip,brand,chosen,price", *rows]).encode(), "purchases")

    assert statuses(outlay.fit("coupons", panel["id"], {"segments": 1}))["finite_estimates"] == "fail"


def test_an_intercept_with_no_finite_estimate(outlay):
    intercepts = Truth().intercepts
    intercepts[0, 2] = -50
    truth = replace(Truth(), intercepts=intercepts[:2], shares=(0.6, 0.4), price=(-1.8, -2.4), display=(0, 0))
    model = fit(outlay, simulate(truth, 100, 40, seed=1), segments=2, no_purchase_trips=True)
    assert statuses(model)["convergence"] == "pass"
    assert "segment 1 never buys cora" in message(model, "finite_estimates")
    errors = model["result"]["segments"][0]["std_errors"]
    assert [error is None for error in errors["intercepts"]] == [False, False, True, False]
    assert statuses(outlay.solve(model["id"], GAME | {"history_lengths": []}))["convergence"] == "pass"


def test_an_unfinished_fit_fails_its_check(outlay):
    assert statuses(fit(outlay, SMALL, segments=2, max_iterations=1))["convergence"] == "fail"


def test_weak_instruments_are_flagged(outlay):
    noise = pl.Series(np.random.default_rng(0).normal(size=SMALL.height))
    frame = SMALL.with_columns(noise=noise).with_columns(pl.col("noise").first().over("week", "brand"))
    assert statuses(fit(outlay, frame, instruments=["noise"]))["instruments"] == "warn"
    assert statuses(fit(outlay, frame, instruments=["input_cost"]))["instruments"] == "pass"


@pytest.mark.parametrize(
    ("frame", "options", "cause"),
    [
        (SMALL.filter(chosen=1), {}, "no choice was made"),
        (SMALL.head(4), {}, "`price` never changes"),
        (SMALL.head(16), {}, "Too little data"),
        (SMALL.with_columns(price=0.1), {}, "`price` never changes"),
        (SMALL.with_columns(chosen=0), {"no_purchase_trips": True}, "Nothing was bought"),
        (SMALL.with_columns(income="customer"), {"covariates": ["income"]}, "effect of `income`"),
        (SMALL.with_columns(twin=2 * pl.col("price")), {"covariates": ["twin"]}, "`price` and `twin`"),
        (SMALL.with_columns(twin=2 * pl.col("price")), {"instruments": ["twin"]}, "explain price exactly"),
        (SMALL.with_columns(flat=0.1), {"instruments": ["flat"]}, "instruments say nothing"),
        (SMALL.with_columns(pl.col("display").shift()), {"covariates": ["display"]}, "blank.*trip 1 of"),
        (SMALL.with_columns(pl.col("input_cost") * 1e14), {"covariates": ["input_cost"]}, "rescale"),
        (SMALL, {"covariates": ["brand"]}, "`brand` cannot be a covariate"),
        (SMALL, {"base_brand": "erin"}, "must be one of"),
    ],
)
def test_a_fit_that_cannot_be_made_says_why(outlay, frame, options, cause):
    with pytest.raises((JobFailedError, ServiceError), match=cause):
        fit(outlay, frame, **options)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"manufacturer": None}, "needs `manufacturer`"),
        ({"manufacturer": "Nobody"}, "'Nobody' owns no brand"),
        ({"brands": [{"name": "erin", "owner": "Acme"}]}, "no brand 'erin'"),
        ({"brands": [{"name": "alba", "owner": "Acme"}] * 2}, "more than once"),
        ({"brands": [{"name": "alba", "owner": "Acme", "covariates": {"x": 1}}]}, "no covariate `x`"),
        ({"step": 1e-6}, "Raise `step`"),
        ({"step": 1}, "larger than `cap`"),
        ({"goal": "equilibrium"}, "only to a campaign"),
        ({"goal": "equilibrium", "budget": None, "candidates": ["Rival"]}, "add it to `candidates`"),
    ],
)
def test_settings_that_cannot_be_met_say_why(outlay, model, settings, cause):
    with pytest.raises((JobFailedError, ServiceError), match=cause):
        outlay.solve(model["id"], DEMO.settings | settings)


def test_the_published_examples_and_suggestions_solve(outlay, model):
    def example(schema):
        return schema.model_json_schema()["examples"][0]

    supplied = outlay.supply("coupons", example(ENGINE.parameters))
    assert outlay.solve(supplied["id"], example(ENGINE.settings))["result"]["gain"] > 0
    for each in (supplied, model, fit(outlay, SMALL)):
        result = ENGINE.model_result.model_validate(each["result"])
        assert VIEWS.model(result).blocks[0].series[0].values == [
            segment.share for segment in result.segments
        ]
        assert outlay.solve(each["id"], VIEWS.suggest_settings(result))["result"]["profit"] > 0


def test_placeholder_costs_draw_a_warning_until_real_ones_are_given(outlay):
    model = fit(outlay, SMALL)["id"]
    settings = outlay.suggested_settings(model)

    assumed = outlay.solve(model, settings)
    assert statuses(assumed)["assumed_costs"] == "warn"
    assert "The margin on alba is a placeholder" in message(assumed, "assumed_costs")
    assert "on alba (a placeholder)" in assumed["result"]["summary"]
    alba = assumed["result"]["brands"][0]
    assert (alba["wholesale_price"], alba["unit_cost"]) == (0.75 * alba["price"], 0.5 * alba["price"])
    assert (alba["cost_assumed"], alba["cost_recovered"]) == (True, False)

    settings["brands"][0] |= {"wholesale_price": 1.8, "unit_cost": 0.8}
    given = outlay.solve(model, settings)
    assert "assumed_costs" not in statuses(given)
    assert "margins of 1.00 on alba." in given["result"]["summary"]

    with pytest.raises(JobFailedError, match="cannot be recovered"):
        outlay.solve(model, {"manufacturer": "alba"})


def test_the_views_show_the_results(outlay, model, campaign, game):
    fitted = ENGINE.model_result.model_validate(model["result"])
    for scenario in (campaign, game):
        result = ENGINE.scenario_result.model_validate(scenario["result"])
        view = VIEWS.scenario(result)
        assert view.figures[0].label == "Expected gain"
        assert [block.title for block in view.blocks[:2]] == ["The value of targeting", "Coupon sizes"]
        assert sum(sum(bars.values) for bars in view.blocks[1].series) >= result.households_with_coupon

        row = table(outlay.decisions(scenario["id"])).sort("coupon").row(-1, named=True)
        part = outlay.policy(row["customer"], scenario=scenario["id"])["coupons"]
        shown = VIEWS.customer(CustomerFacts(part, result, fitted, lambda _, row=row: [row], lambda _: []))
        assert row["coupon"] in [figure.value for figure in shown.figures]


def test_ordinary_headers_and_dated_trips(outlay):
    day = pl.date(2026, 1, 1) + pl.duration(days=13 * pl.col("trip"))
    headers = {"customer": "Household ID", "trip": "Visit", "brand": "Product", "chosen": "Bought"}
    dated = SMALL.with_columns(trip=day.dt.strftime("%d/%m/%Y")).rename(headers)
    settings = DEMO.settings | {"history": 2, "history_lengths": []}
    plain, renamed = (
        table(outlay.table(outlay.solve(fit(outlay, frame, segments=2)["id"], settings)["id"], "membership"))
        for frame in (SMALL, dated)
    )
    assert renamed["segment_1"].to_list() == pytest.approx(plain["segment_1"].to_list(), abs=1e-4)


def test_a_model_still_solves_after_an_erasure(outlay):
    model = fit(outlay, SMALL.with_columns(customer=pl.format("gone {}", "customer")), segments=2)
    settings = DEMO.settings | {"history": 2}
    before = outlay.policy("gone 9", scenario=outlay.solve(model["id"], settings)["id"])["coupons"]
    outlay.wait(outlay.post("/erasures", json={"customer": "gone 1"})["job"])
    after = outlay.solve(model["id"], settings)
    assert after["result"]["households"] == 59
    assert outlay.policy("gone 9", scenario=after["id"])["coupons"]["membership"] == before["membership"]


def test_a_cap_below_the_default_step_becomes_the_step(outlay, model):
    result = outlay.solve(model["id"], DEMO.settings | {"step": None, "cap": 0.01})["result"]
    assert {size["coupon"] for size in result["coupon_sizes"]} == {0.01}
    assert outlay.solve(model["id"], DEMO.settings | {"step": None, "cap": 1e-300})["result"]["gain"] == 0


@pytest.mark.parametrize(("most", "chosen", "status"), [(2, 2, "warn"), (6, 3, "pass")])
def test_auto_says_when_it_ran_out_of_segments(outlay, most, chosen, status):
    frame = simulate(Truth(outside=False), households=150, trips=15)
    model = fit(outlay, frame, segments="auto", max_segments=most)
    assert (len(model["result"]["segments"]), statuses(model)["segments"]) == (chosen, status)

"""Data and plans on which the paper's formulas, as printed, give nonsense."""

import numpy as np
import polars as pl
import pytest

from app.client import JobFailedError
from tests.plans.helpers import CAPPED, PLANS, SHAPE, customer, fit, options, part
from tests.support.engines import statuses, table
from workers.solvers.plans.simulate import simulate_panel, varied_habits

UNLIMITED = {"name": "unlimited", "fee": 50, "quota": None, "overage_price": None}


def panel(rng, plan=(25, 600, 0.55), customers=12, months=6):
    return simulate_panel(varied_habits(customers, 0, rng), months, rng, {"only": plan})


def sums(model):
    return {name: value["estimate"] for name, value in model["result"]["sums"].items()}


def test_a_quota_that_is_soon_used_up_still_fits(outlay, rng):
    model = fit(outlay, panel(rng, (5, 100, 0.55), customers=60), level="pooled")
    assert sums(model)["eta"] == pytest.approx(2 * SHAPE["eta"], rel=0.1)


def test_paying_for_every_unit_cannot_tell_price_from_taste(outlay, rng):
    model = fit(outlay, panel(rng, (0, 0, 0.15)))
    assert (model["result"]["price_response"]["not_identified"], sums(model)["eta"]) == (12, 0)


def test_a_hard_cap_is_fitted_and_then_not_ranked_without_a_price_sensitivity(outlay, rng):
    rows = panel(rng, (20, 500, np.inf), customers=60)
    model = fit(outlay, rows, level="pooled")
    assert sums(model)["beta"] == pytest.approx(2 * SHAPE["beta"], rel=0.1)
    roomy = CAPPED | {"name": "roomy", "fee": 36, "quota": 5000}
    scenario = outlay.solve(model["id"], {"plans": [CAPPED, *PLANS, roomy]})
    found = options(outlay, scenario, "1")
    assert list(found)[-1] == "capped"
    assert (found["capped"]["expected_cost"], found["roomy"]["expected_cost"]) == (None, 36)
    assert found["capped"]["lost_usage"] > 100
    assert found["medium"]["expected_cost"] == found["medium"]["expected_bill"]
    assert statuses(scenario)["hard_cap"] == "warn"

    told = fit(outlay, rows, level="pooled", price_sensitivity=2 * SHAPE["eta"])
    valued = options(outlay, outlay.solve(told["id"], {"plans": [CAPPED]}), "1")
    assert valued["capped"]["expected_cost"] == pytest.approx(69.6, rel=0.1)


def test_a_price_left_blank_by_mistake_fails_the_model(outlay, rng):
    model = fit(outlay, panel(rng, (15, 300, 0.55)).with_columns(overage_price=None))
    assert statuses(model)["hard_cap"] == "fail"


@pytest.mark.parametrize("known", [{"largest_quota": 600}, {}])
def test_kappa_does_not_take_over_on_large_or_unlimited_plans(outlay, known):
    model = outlay.supply("plans", {"customers": [customer(**known)]})
    huge = {"name": "huge", "fee": 50, "quota": 10_000, "overage_price": 0.3}
    scenario = outlay.solve(model["id"], {"plans": [PLANS[1], huge, UNLIMITED]})
    found = options(outlay, scenario)
    assert [found[name]["expected_usage"] for name in ("huge", "unlimited")] == pytest.approx(
        [730, 730], abs=1
    )
    assert (found["unlimited"]["expected_cost"], statuses(scenario)["quota_range"]) == (50, "warn")


def test_customers_on_an_unlimited_plan_are_fitted(outlay, rng):
    habits = varied_habits(20, 0, rng)
    habits[:, -1] = 0
    model = fit(outlay, simulate_panel(habits, 6, rng, {"unlimited": (50, np.inf, np.inf)}), level="pooled")
    found = options(outlay, outlay.solve(model["id"], {}), "1")
    assert found["unlimited"]["expected_usage"] == pytest.approx(749, rel=0.03)


@pytest.mark.parametrize("shrinkage", [True, False])
def test_without_overage_eta_comes_from_the_group_the_user_or_is_zero(outlay, rng, shrinkage):
    roomy = panel(rng, (50, 1500, 0.55), customers=3).with_columns(pl.col("customer") + " roomy")

    def etas(rows, **given):
        customers = table(outlay, fit(outlay, rows, shrinkage=shrinkage, **given), "customers")
        return customers.filter(~pl.col("eta_identified"))["eta"].to_list()

    both = pl.concat([panel(rng, customers=20), roomy])
    assert etas(both) == pytest.approx([SHAPE["eta"]] * 3, rel=0.25)
    assert etas(both, price_sensitivity=0.1) == pytest.approx([0.05] * 3)
    assert etas(roomy) == [0, 0, 0]


@pytest.mark.parametrize("level", ["customer", "pooled"])
def test_persistent_usage_does_not_make_price_attractive(outlay, rng, level):
    rows = panel(rng)
    monthly = rng.normal(20, 5, (13, 13))[rows["customer"].cast(int), rows["date"].dt.month()]
    model = fit(outlay, rows.with_columns(usage=np.abs(monthly + rng.normal(0, 4, rows.height))), level=level)
    assert model["result"]["price_response"]["effect"] < 0
    assert table(outlay, model, "customers")["eta"].to_list() == [0] * 12
    assert statuses(model)["price_sign"] == statuses(model)["price_response"] == "warn"


@pytest.mark.parametrize("given", [{}, {"reference": SHAPE | {"zero_probability": 0.05}}])
def test_with_no_zero_days_kappa_is_zero(outlay, rng, given):
    model = fit(outlay, panel(rng).with_columns(pl.col("usage") + 0.01), **given)
    customers = table(outlay, model, "customers")
    assert customers["kappa"].to_list() == [0] * 12
    assert customers["zero_probability"].to_list() == pytest.approx([0.5 / 182] * 12)


def test_heavy_tails_stop_at_the_floor_and_keep_the_mean(outlay, rng):
    rows = panel(rng, (25, 1e5, 0.55))
    rows = rows.with_columns(usage=rng.lognormal(1, 1.5, rows.height))
    model = fit(outlay, rows, level="pooled")
    assert sums(model)["beta"] == pytest.approx((3 * rows["usage"].mean()) ** -2)
    assert (statuses(model)["heavy_tails"], statuses(model)["convergence"]) == ("warn", "pass")
    found = options(outlay, outlay.solve(model["id"], {}), "1")["only"]
    assert found["expected_usage"] == pytest.approx(30 * rows["usage"].mean(), rel=0.02)


@pytest.mark.parametrize("idle_share", [0, 0.3])
def test_constant_usage_is_forecast_as_constant(outlay, rng, idle_share):
    rows = panel(rng, (25, 1000, 0.55))
    rows = rows.with_columns(usage=7.0 * (rng.random(rows.height) >= idle_share))
    found = options(outlay, outlay.solve(fit(outlay, rows, level="pooled")["id"], {}), "1")["only"]
    assert found["expected_usage"] == pytest.approx(30 * rows["usage"].mean(), rel=0.01)


def test_bytes_and_gigabytes_give_the_same_answers(outlay, rng):
    rows, found = simulate_panel(varied_habits(15, 0.2, rng), 4, rng), []
    for unit in (1e-3, 1e6):
        scaled = rows.with_columns(pl.col("usage", "quota") * unit, pl.col("overage_price") / unit)
        scenario = outlay.solve(fit(outlay, scaled)["id"], {})
        found.append(
            table(outlay, scenario, "options").select(
                "expected_cost", "expected_utility", pl.col("expected_usage") / unit
            )
        )
    np.testing.assert_allclose(*found, rtol=1e-7)


def test_missing_days_and_part_cycles_are_reported(outlay, rng):
    rows = panel(rng).filter(pl.col("date").is_between(pl.date(2025, 1, 11), pl.date(2025, 6, 20)))
    model = fit(outlay, rows.filter(pl.col("date") != pl.date(2025, 3, 5)))
    coverage = model["result"]["coverage"]
    assert [coverage[name] / 12 for name in ("missing_days", "part_cycles", "days_after_gaps")] == [21, 2, 21]
    assert statuses(model)["missing_days"] == "warn"
    assert table(outlay, outlay.solve(model["id"], {}), "repriced").height == 12 * 4


@pytest.mark.parametrize(
    "given", [{}, {"shrinkage": False}, {"reference": SHAPE | {"zero_probability": 0.05}}]
)
def test_odd_customers_get_answers_and_do_not_spoil_the_rest(outlay, rng, given):
    rows, who = panel(rng, customers=20), pl.col("customer")
    usage = pl.when(who == "1").then(0).when(who == "2").then(5).when(who == "3").then(pl.col("usage") * 1e6)
    usage = usage.when(who == "5").then(pl.col("date").dt.day()).when(who == "6").then(pl.col("usage") * 1e-6)
    rows = rows.with_columns(usage=usage.otherwise("usage")).filter(
        (who != "4") | (pl.col("date") == pl.date(2025, 2, 20))
    )
    model = fit(outlay, rows, **given)
    assert (statuses(model)["convergence"], statuses(model)["history"]) == ("pass", "warn")
    scenario = outlay.solve(model["id"], {"plans": [*PLANS, CAPPED, UNLIMITED]})
    assert [part(outlay, scenario, name)["plan"] for name in "1236"] == [
        "small",
        "small",
        "unlimited",
        "small",
    ]
    assert options(outlay, scenario, "4")["small"]["past_bill"] is None
    assert options(outlay, scenario, "10")["medium"]["expected_usage"] == pytest.approx(628, rel=0.1)


@pytest.mark.parametrize("usage", [0.0, None])
def test_a_panel_with_no_usage_is_refused(outlay, rng, usage):
    with pytest.raises(JobFailedError, match="usage"):
        fit(outlay, panel(rng, customers=2, months=1).with_columns(usage=usage))


def test_a_reference_in_other_units_is_refused(outlay, rng):
    with pytest.raises(JobFailedError, match="`reference` is far out of scale"):
        fit(
            outlay,
            panel(rng).with_columns(pl.col("usage", "quota") * 1e6),
            reference=SHAPE | {"zero_probability": 0.05},
        )


def test_days_that_a_cap_cuts_short_do_not_bias_the_fit(outlay, rng):
    rows = panel(rng, (20, np.inf, 0), customers=40)
    rows = rows.with_columns(usage=np.abs(rng.normal(20, 5, rows.height)), quota=50.0, overage_price=None)
    used = pl.col("usage").cum_sum().clip(upper_bound=50)
    rows = rows.with_columns(
        usage=(used - used.shift(fill_value=0)).over("customer", pl.col("date").dt.month())
    )
    model = fit(outlay, rows, level="pooled")
    found = sums(model)
    assert [(found["mu"] + 30 * found["gamma"]) / found["beta"], found["beta"] ** -0.5] == pytest.approx(
        [20, 5], rel=0.1
    )
    assert model["result"]["coverage"]["days_at_cap"] > 0.9 * rows.height


def test_cycles_may_start_on_a_date_written_any_way(outlay, rng):
    model = fit(outlay, panel(rng, customers=1).with_columns(billing_day=pl.lit("15/01/2025")))
    assert set(table(outlay, model, "cycles")["cycle_start"].dt.day()) == {15}


def test_a_penalty_can_supply_what_the_data_cannot_show(outlay, rng):
    model = fit(outlay, panel(rng, (50, 1500, 0.55)), penalty={"prior": {"eta": 0.2}, "l1": 1})
    assert table(outlay, model, "customers")["eta"].to_list() == pytest.approx([0.2] * 12)

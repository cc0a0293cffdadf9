import io

import numpy as np
import polars as pl
import pytest

from app.client import JobFailedError, ServiceError
from app.dashboard.views.contract import CustomerFacts
from app.dashboard.views.plans import VIEWS
from app.engines.plans import ENGINE
from tests.plans.helpers import CAPPED, PLANS, customer, fit, options, part
from tests.support.engines import run_example, statuses, table
from workers.jobs.plans import JOBS
from workers.solvers.plans.simulate import simulate_panel, varied_habits

FIGURES = ("expected_utility", "expected_usage", "expected_bill", "overage_probability", "expected_cost")


@pytest.fixture(scope="module")
def demo(outlay):
    case = JOBS.demo()
    model = outlay.fit("plans", outlay.upload(case.panel, "usage", name="demo")["id"], case.options)
    return case, model, outlay.solve(model["id"], case.settings)


@pytest.fixture(scope="module")
def supplied(outlay):
    return outlay.supply("plans", {"customers": [customer(plan="medium", past_usage=[500, 700])]})


def reference_settings(expected, **extra):
    plans = [
        {name: plan[name] for name in ("name", "fee", "quota", "overage_price")} for plan in expected["plans"]
    ]
    return {"cycle_days": expected["cycle_days"], "plans": plans, **extra}


@pytest.mark.parametrize("rank_by", ["expected_cost", "expected_utility"])
def test_the_reference_menu(outlay, expected, rank_by):
    model = outlay.supply("plans", {"customers": [{"customer": "a", **expected["parameters"]}]})
    scenario = outlay.solve(model["id"], reference_settings(expected, rank_by=rank_by))
    found = options(outlay, scenario)
    assert list(found) == expected[f"ranking_by_{rank_by}"]
    assert statuses(scenario)["ranking"] == ("pass" if rank_by == "expected_cost" else "warn")
    for plan in expected["plans"]:
        wanted = pytest.approx(
            [plan[name] for name in FIGURES], rel=0, abs=expected["tolerance"]["plans_absolute"]
        )
        assert [found[plan["name"]][name] for name in FIGURES] == wanted


def test_dearer_plans_bound_eta_from_below_and_cheaper_ones_from_above(outlay, expected, supplied):
    scenario = outlay.solve(supplied["id"], reference_settings(expected))
    found, [decision] = options(outlay, scenario), table(outlay, scenario, "decisions").to_dicts()
    for bounds in (found["medium"], decision):
        assert [bounds["eta_lower"], bounds["eta_upper"]] == pytest.approx([0.278, -0.505], abs=1e-3)
    assert (found["large"]["eta_lower"], found["pay_as_you_go"]["eta_upper"]) == (None, None)
    assert scenario["result"]["firm"]["choices_explained"] == 0


def test_the_firms_figures_follow_from_the_reference(outlay, expected):
    on = {"a": "small", "b": "medium", "c": "pay_as_you_go", "d": "capped"}
    model = outlay.supply(
        "plans", {"customers": [*(customer(name, plan=plan) for name, plan in on.items()), customer("e")]}
    )
    menu = reference_settings(expected)["plans"]
    settings = {
        "current_plans": menu,
        "plans": [menu[2] | {"fee": 40}, menu[0]],
        "unit_cost": 0.01,
        "max_discount": 0.2,
    }
    scenario = outlay.solve(model["id"], settings)
    firm, by_name = scenario["result"]["firm"], {plan["name"]: plan for plan in expected["plans"]}
    bill, usage = (
        sum(by_name[plan][name] for plan in on.values()) for name in ("expected_bill", "expected_usage")
    )
    assert firm["today"] == pytest.approx(
        {"revenue": bill, "margin": bill - 0.01 * usage, "usage": usage}, abs=0.02
    )
    assert firm["today_best"]["revenue"] == pytest.approx(4 * 35.00728, abs=0.01)
    assert firm["proposed"]["revenue"] == pytest.approx(4 * 57.04525, abs=0.01)
    assert {(move["from_plan"], move["to_plan"]) for move in firm["migration"]} == {
        (plan, "medium") for plan in on.values()
    }
    assert (firm["customers"], firm["switching"], firm["worse_off"], firm["offers"]) == (4, 3, 2, 1)
    # From the cap, the dearer medium plan costs 3.90 more, which comes off its fee.
    offered = part(outlay, scenario, "d")
    assert (offered["offer"], offered["offer_fee"]) == (
        "medium",
        pytest.approx(40 - (73.50908 - 69.60498), abs=0.01),
    )
    assert (part(outlay, scenario, "e")["saving"], statuses(scenario)["current_plans"]) == (None, "warn")


def test_past_cycles_are_repriced_under_each_plan(outlay, supplied):
    scenario = outlay.solve(supplied["id"], {"plans": PLANS})
    medium = options(outlay, scenario)["medium"]
    past = [medium[f"past_{name}"] for name in ("bill", "bill_low", "bill_high", "overage_share")]
    assert past == pytest.approx([52.5, 27.75, 77.25, 0.5])
    assert table(outlay, scenario, "repriced")["bill"].to_list() == pytest.approx([125, 25, 35, 235, 80, 35])
    assert scenario["result"]["firm"]["past_saving"] == pytest.approx({"mean": 17.5, "low": -10, "high": 45})


def test_simulated_paths_repeat_and_agree_with_the_expectations(outlay, supplied):
    plan = CAPPED | {"quota": 400, "top_up": {"quota": 100, "price": 5}}
    settings = {"plans": [plan], "simulation": {"customers": ["a", "nobody"], "paths": 1000}}
    scenarios = [outlay.solve(supplied["id"], settings | {"seed": seed}) for seed in (1, 1, 2)]
    first, again, other = (table(outlay, scenario, "paths") for scenario in scenarios)
    assert first.equals(again)
    assert not first.equals(other)
    found = options(outlay, scenarios[0])["capped"]
    assert first["usage"].sum() / 1000 == pytest.approx(found["expected_usage"], rel=0.015)
    assert 20 + 5 * first["top_up"].sum() / 100 / 1000 == pytest.approx(found["expected_bill"], rel=0.015)
    assert statuses(scenarios[0])["paths"] == "warn"


def test_the_demo_passes_its_checks_and_its_tables_agree_with_policy(outlay, demo):
    _, model, scenario = demo
    assert {*statuses(model).values(), *statuses(scenario).values()} == {"pass"}
    decision = table(outlay, scenario, "decisions").drop_nulls("offer").row(0, named=True)
    answer = part(outlay, scenario, decision["customer"])
    ENGINE.policy.part.model_validate(answer)
    shared_fields = ("plan", "current_plan", "saving", "offer", "offer_fee", "offer_gain")
    assert [answer[name] for name in shared_fields] == [decision[name] for name in shared_fields]
    rows = table(outlay, scenario, "options").filter(customer=decision["customer"]).drop("customer", "rank")
    assert answer["options"] == rows.rename({"plan": "name"}).to_dicts()


def test_a_held_out_customer_gets_nothing_to_act_on(outlay, demo):
    outlay.publish(demo[2]["id"], market="trial", holdout=0.5)
    decisions = pl.read_parquet(io.BytesIO(outlay.decisions(demo[2]["id"], "parquet")))
    held = decisions.filter("holdout")
    assert 0 < held.height < decisions.height == decisions["plan"].count() + held.height
    assert held.select("plan", "offer", "offer_fee", "saving").null_count().row(0) == (held.height,) * 4
    answer = outlay.policy(held["customer"][0], market="trial")["plans"]
    assert (answer["plan"], answer["offer"], answer["options"]) == (None, None, [])


def test_a_schedule_publishes_a_like_refit_and_holds_one_that_moves_customers(outlay, demo):
    case, _, scenario = demo
    outlay.publish(scenario["id"], market="weekly")
    schedule = outlay.post(
        "/schedules", json={"scenario": scenario["id"], "cron": "0 3 1 1 *", "market": "weekly"}
    )

    def run(panel):
        outlay.upload(panel, "usage", name="demo")
        outlay.wait(outlay.post(f"/schedules/{schedule['id']}/run")["job"])
        return outlay.get(f"/schedules/{schedule['id']}/runs")["items"][0]

    assert run(case.panel.filter(pl.col("date").dt.month() > 1))["publication"]
    held = run(case.panel.with_columns(pl.col("usage") / 3))
    assert held["publication"] is None
    assert held["changes"]["share_moved"] > 0.9


def test_a_fit_per_segment_recovers_each(outlay, rng):
    habits = varied_habits(60, 0, rng)
    habits[30:, [1, 7]] *= 2
    segment = pl.when(pl.col("customer").cast(int) > 30).then(pl.lit("light"))
    rows = simulate_panel(habits, 6, rng).with_columns(segment=segment)
    model = fit(outlay, rows, level="segment")
    segments = table(outlay, model, "segments")
    assert segments["segment"].to_list() == [None, "light"]
    assert (
        np.abs(segments["beta"].to_numpy() - [0.00125, 0.0025]) < 3 * segments["beta_std_error"].to_numpy()
    ).all()
    assert statuses(model)["heterogeneity"] == "pass"
    assert statuses(fit(outlay, rows, level="pooled"))["heterogeneity"] == "warn"
    with pytest.raises(ServiceError, match="`segment` column"):
        fit(outlay, rows.drop("segment"), level="segment")


def test_alike_customers_are_not_said_to_differ(outlay, rng):
    model = fit(outlay, simulate_panel(varied_habits(60, 0, rng), 6, rng))
    assert (model["result"]["heterogeneity"]["customers_differ"], statuses(model)["heterogeneity"]) == (
        False,
        "warn",
    )


def test_current_plans_are_worked_out_from_what_the_panel_has(outlay, rng):
    rows = simulate_panel(varied_habits(12, 0, rng), 2, rng)
    held = sorted(rows.unique("customer")["plan"])

    def current(frame, settings):
        decisions = table(outlay, outlay.solve(fit(outlay, frame)["id"], settings), "decisions")
        return sorted(decisions.drop_nulls("current_bill")["current_plan"])

    assert current(rows.drop("plan", "fee"), {"plans": PLANS}) == held
    assert current(rows.drop("fee"), {"plans": [CAPPED]}) == []
    assert set(current(rows.with_columns(plan=pl.lit("x")), {"plans": [CAPPED]})) == {"x", "x (2)", "x (3)"}
    with pytest.raises(JobFailedError, match="Give `plans`"):
        current(rows.drop("fee"), {})


def test_the_households_show_no_price_response_and_a_tie(outlay, shared):
    file = shared / "data" / "household-usage" / "usage.csv"
    printed = run_example("plans_household", file, outlay.url)
    assert "gains most, by moving from" in printed
    newest = outlay.get("/models")["items"][0]
    result = outlay.get(f"/models/{newest['id']}")["result"]
    assert (result["backtest"]["better"], result["price_response"]["found"]) == ("tie", False)
    assert [result["price_response"][name] for name in ("at_zero", "not_identified")] == [47, 10]
    assert outlay.policy("10006414")["plans"]["plan"] == "M"


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "Give `plans`"),
        ({"plans": []}, "at least 1"),
        ({"plans": [CAPPED, CAPPED]}, "listed 2 times"),
        ({"plans": [CAPPED | {"quota": -1}]}, "quota"),
        ({"plans": [CAPPED | {"top_up": {"quota": 10, "price": 1, "below": 0}}]}, "above 0"),
        ({"plans": PLANS, "simulation": {"paths": 100_000}}, "fewer paths"),
    ],
)
def test_bad_settings_are_refused_at_once(outlay, supplied, settings, cause):
    with pytest.raises(ServiceError, match=cause):
        outlay.solve(supplied["id"], settings)


def test_parameters_that_make_no_distribution_are_refused(outlay):
    flat = customer()
    flat["reward"]["beta"] = -0.00125
    with pytest.raises(ServiceError, match="must be above 0"):
        outlay.supply("plans", {"customers": [flat]})
    flat["reward"] |= {"beta": 0.00125, "mu": 1e9}
    with pytest.raises(JobFailedError, match="cannot be scored"):
        outlay.solve(
            outlay.supply("plans", {"customers": [flat]})["id"], {"plans": [CAPPED | {"quota": 1e9}]}
        )


def test_the_views_show_the_results(outlay, demo):
    _, model, scenario = demo
    fitted = ENGINE.model_result.model_validate(model["result"])
    solved = ENGINE.scenario_result.model_validate(scenario["result"])
    blocks = {block.title: block for block in VIEWS.scenario(solved).blocks}
    assert sum(sum(row[1:]) for row in blocks["Migration"].rows) == solved.customers
    assert blocks["Cost by plan"].series[0].values == [plan.expected_cost for plan in solved.plans]
    assert VIEWS.model(fitted).figures[0].value == fitted.customers
    answer = part(outlay, scenario, "1")
    assert answer["plan"] in VIEWS.customer(CustomerFacts(answer, solved, fitted, list, list)).text
    assert VIEWS.suggest_settings(fitted) == {"plans": PLANS}

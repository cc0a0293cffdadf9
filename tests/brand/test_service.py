"""From a file to budgets over HTTP, as a user would."""

import io

import polars as pl
import pytest

from app.client import JobFailedError, ServiceError
from tests.brand.cases import PAPER
from tests.support.engines import checks, run_example, statuses
from workers.jobs.brand import JOBS
from workers.solvers.brand.simulate import example_market, simulate

DEMO = JOBS.demo()
FIVE = PAPER | {
    "brands": [PAPER["brands"][0] | {"name": name} for name in "ABCDE"],
    "taste_covariance": None,
}


@pytest.fixture(scope="module")
def model(outlay):
    return outlay.fit("brand", outlay.upload(DEMO.panel, kind="stores")["id"], DEMO.options)


@pytest.fixture(scope="module")
def scenario(outlay, model):
    return outlay.solve(model["id"], DEMO.settings)


def test_the_demo_passes_its_checks_and_publishes(outlay, model, scenario):
    assert {*statuses(model).values(), *statuses(scenario).values()} == {"pass"}
    assert outlay.publish(scenario["id"])["scenario"] == scenario["id"]
    result = scenario["result"]
    actual, myopic, two_year, forward = result["budgets"]
    assert actual["advertising"][0] == pytest.approx(DEMO.panel.filter(brand="Aurora")["advertising"].mean())
    assert myopic["advertising"][0] < two_year["advertising"][0] < forward["advertising"][0]
    assert myopic["promotion"][0] > two_year["promotion"][0] > forward["promotion"][0]
    assert all(reply["low"] < reply["gain"] < reply["high"] for reply in result["best_replies"])


def test_tables_agree_with_the_result(outlay, scenario):
    state = scenario["result"]["states"][0]
    decisions, paths = (
        pl.read_csv(io.BytesIO(outlay.table(scenario["id"], name))) for name in ("decisions", "paths")
    )

    assert decisions["brand"].to_list() == ["Aurora", "Breeze"]
    assert decisions["advertising"].to_list() == pytest.approx(state["advertising"])
    assert paths.filter(path=7, period=1)["profit"].to_list() == pytest.approx(state["profit"], rel=1e-3)


def test_a_row_of_the_policy_table_is_the_answer_at_that_state(outlay, model, scenario):
    rows = pl.read_csv(io.BytesIO(outlay.table(scenario["id"], "policy"))).filter(quarter=2)[120:122]
    state = {"equity": [rows["equity_1"][0], rows["equity_2"][0]], "quarter": 2}

    found = outlay.solve(model["id"], DEMO.settings | {"states": [state], "compare": False})["result"][
        "states"
    ][0]

    assert found["advertising"] == pytest.approx(rows["advertising"].to_list(), rel=2e-3)
    assert found["value"] == pytest.approx(rows["value"].to_list(), rel=2e-3)


def test_fitted_parameters_can_be_supplied_again(outlay, model, scenario):
    supplied = outlay.supply("brand", model["result"]["parameters"])

    again = outlay.solve(supplied["id"], DEMO.settings | {"compare": False})["result"]["states"][0]

    assert again["advertising"] == pytest.approx(scenario["result"]["states"][0]["advertising"], rel=2e-3)


def test_pages_draw_the_results(outlay, model, scenario, tmp_path):
    for work, title in ((model, "Brand equity"), (scenario, "Advertising against actual spend")):
        assert title in outlay.save_report(work["id"], tmp_path / "report.html").read_text()


def test_suggested_settings_solve_a_panel_of_many_brands_with_no_costs(outlay):
    panel = simulate(example_market(5), stores=8).panel.drop("unit_cost")
    names = {"store": "Outlet", "brand": "Product", "units": "Units Sold", "advertising": "Ad Spend"}
    model = outlay.fit("brand", outlay.upload(panel.rename(names), kind="stores")["id"], {"random": []})
    with pytest.raises(JobFailedError, match=r"5 brands.*at most 3"):
        outlay.solve(model["id"], {"discount": 0.9})

    suggested = outlay.suggested_settings(model["id"])
    scenario = outlay.solve(model["id"], suggested | {"compare": False, "starts": 1, "grid": 6})

    assert len(scenario["result"]["players"]) == 3
    assert sum(value is None for value in scenario["result"]["states"][0]["value"]) == 2
    assert "`unit_cost` is 30%" in checks(scenario)["costs"]["message"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"units": pl.col("market_size") / 2}, "no outside good"),
        ({"market_size": pl.col("market_size") + 1000 * (pl.col("brand") == "Aurora")}, "market_size"),
        ({"quarter": pl.col("period")}, "quarter of the year"),
    ],
)
def test_bad_panels_are_refused(outlay, change, message):
    with pytest.raises(ServiceError, match=message):
        outlay.upload(DEMO.panel.with_columns(**change), kind="stores")


def test_an_upload_warns_of_zero_sales_and_of_promotions_given_as_percentages(outlay):
    panel = DEMO.panel.with_columns(pl.col("units") * (pl.col("period") > 1), promotion=15.0)

    warnings = " ".join(outlay.upload(panel, kind="stores")["warnings"])

    assert "64 rows have no sales" in warnings
    assert "price cut per unit" in warnings


def test_an_unknown_instrument_is_refused_at_once(outlay, model):
    with pytest.raises(ServiceError, match=r"'cost'.*wholesale_price"):
        outlay.fit("brand", model["panel"], {"instruments": ["cost"]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"taste_covariance": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"taste_covariance": [[1]]}, "2 rows of 2"),
        ({"carryover": 1}, "carryover"),
        ({"brands": [PAPER["brands"][0]] * 2}, "more than once"),
    ],
)
def test_bad_parameters_are_refused(outlay, change, message):
    with pytest.raises(ServiceError, match=message):
        outlay.supply("brand", PAPER | change)


@pytest.mark.parametrize(
    ("parameters", "settings", "error", "message"),
    [
        (FIVE, {"discount": 0.9}, ServiceError, r"5 brands.*at most 3"),
        (FIVE, {"players": list("ABCD")}, ServiceError, "at most 3"),
        (FIVE, {"players": ["A"]}, JobFailedError, "keeps today's spend, which the model lacks"),
        (PAPER, {"discount": 1}, ServiceError, "discount"),
        (PAPER, {"players": ["Nobody"]}, ServiceError, "no brand 'Nobody'"),
        (PAPER, {"states": [{"equity": [0]}]}, ServiceError, "needs 2 numbers"),
        (PAPER, {"grid": 40}, ServiceError, "at most 32"),
        (PAPER | {"market_size": None}, {"discount": 0}, ServiceError, "market_size"),
        (PAPER, {"brands": [{"name": "Tropicana", "unit_cost": 1}]}, JobFailedError, "no margin"),
        (
            PAPER,
            {"brands": [{"name": "Tropicana", "min_promotion": 1}]},
            JobFailedError,
            "more than its margin",
        ),
        (PAPER, {"brands": [{"name": "Tropicana", "price": 3.935}]}, JobFailedError, "share at 0 or 1"),
        (PAPER | {"promotion_coefficient": 9650}, {"discount": 0}, JobFailedError, "from promotion"),
        (PAPER | {"price_sd": 4422}, {"discount": 0}, JobFailedError, "same units"),
    ],
)
def test_bad_settings_are_refused(outlay, parameters, settings, error, message):
    model = outlay.supply("brand", parameters)

    with pytest.raises(error, match=message):
        outlay.solve(model["id"], settings)


@pytest.fixture(scope="module")
def orange_juice(shared):
    return shared / "data" / "orange-juice" / "orange_juice.csv"


def test_orange_juice_matches_an_independent_fit(outlay, orange_juice):
    panel = outlay.upload(pl.read_csv(orange_juice).filter(pl.col("brand") != "Dominicks"), kind="stores")

    result = outlay.fit("brand", panel["id"], {"advertising_unit": 25, "random": []})["result"]

    for name, figure, slack in [
        ("carryover", 0.05, 0.005),
        ("equity_sd", 0.34, 0.005),
        ("price_coefficient", -38.0, 0.1),
        ("advertising_effect[Minute Maid]", 0.32, 0.005),
        ("advertising_effect[Tropicana]", 0.26, 0.005),
        ("promotion_total[Minute Maid]", 103, 0.5),
        ("promotion_total[Tropicana]", 84, 0.5),
    ]:
        assert result["coefficients"][name]["estimate"] == pytest.approx(figure, abs=slack), name
    # That fit's clustered error of 13.1 held carryover and the first stage fixed, so ours is larger.
    assert 13.1 < result["std_errors"]["price_coefficient"] < 17
    assert (result["parameters"]["periods_per_year"], result["budget_scope"]) == (13, "store")


def test_the_example_reaches_budgets_and_warns_of_no_lasting_equity(outlay, orange_juice):
    printed = run_example("brand_orange_juice", orange_juice, outlay.url)

    assert "warn: This panel shows no lasting equity" in printed
    assert "fail:" not in printed
    assert "carryover that is in doubt: compare the myopic budgets" in printed
    assert printed.count("forward_looking") == 2

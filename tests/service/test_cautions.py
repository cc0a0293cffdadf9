"""What the results of every engine say about the panel and the model that they rest on."""

import polars as pl
import pytest

from app.client import ServiceError
from app.engines import engines
from tests.portfolio.fit_support import fit_over_http, frame_of
from tests.support.calls import toy_model
from tests.support.engines import message, statuses
from workers.jobs import engine_jobs


@pytest.mark.parametrize(
    ("engine", "column"),
    [
        ("portfolio", "value"),
        ("plans", "usage"),
        ("brand", "advertising"),
        ("pricing", "demand"),
        ("coupons", "price"),
    ],
)
def test_a_slipped_decimal_is_named_at_upload_and_in_the_model(outlay, engine, column):
    demo = engine_jobs(engine).demo()
    slipped = demo.panel.with_columns(demo.panel[column].clone().scatter(50, 100 * demo.panel[column].max()))

    panel = outlay.upload(slipped, engines()[engine].panel.name)
    model = outlay.fit(engine, panel["id"], demo.options)

    assert statuses(model)["extreme_values"] == "warn"
    assert message(model, "extreme_values").startswith(f"`{column}` has 1 extreme value")
    assert message(model, "extreme_values") in panel["warnings"]


def test_a_scenario_repeats_the_warning_and_its_page_shows_it_once(outlay):
    panel = pl.DataFrame({"customer": "a", "period": range(20), "value": [5.0] * 19 + [5_000.0]})
    scenario = outlay.solve(toy_model(outlay, panel), {})

    assert statuses(scenario) == {"toy": "pass", "extreme_values": "warn"}
    assert outlay.http.get(f"/ui/scenarios/{scenario['id']}").text.count("1 extreme value") == 1


def test_a_scenario_fails_when_its_model_does(outlay):
    model = fit_over_http(outlay, frame_of(customers=100).with_columns(effort=2.0))
    scenario = outlay.solve(model["id"], {"discount": 0.9})

    assert model["result"]["summary"].startswith("Do not use this model: it fails on effort. ")
    assert scenario["result"]["summary"].startswith("Do not use this result: its model fails on effort. ")
    assert statuses(scenario)["model"] == "fail"
    with pytest.raises(ServiceError, match="not identified"):
        outlay.publish(scenario["id"])


@pytest.mark.parametrize(
    ("verdict", "summary"),
    [("warn", "A share."), ("fail", "Do not use this result: it fails on toy. A share.")],
)
def test_a_summary_opens_with_a_failed_check(outlay, verdict, summary):
    assert outlay.solve(toy_model(outlay), {"verdict": verdict})["result"]["summary"] == summary

"""The public ketchup panel, through HTTP."""

import json
from functools import cache

import pytest

from app.client import JobFailedError
from tests.support.engines import message, run_example, statuses

OWNERS = [{"name": name, "owner": name[:5]} for name in ("heinz41", "heinz32", "heinz28", "hunts32")]
GAME = {"goal": "equilibrium", "brands": OWNERS, "candidates": ["heinz"]}


@pytest.fixture(scope="module")
def expected(ketchup_file):
    return json.loads(ketchup_file.with_name("expected.json").read_text())


@pytest.fixture(scope="module")
def panel(outlay, ketchup_file):
    return outlay.upload(ketchup_file, kind="purchases")


@pytest.fixture(scope="module")
def fitted(outlay, panel):
    options = {"covariates": ["display", "feature"], "starts": 12}
    return cache(lambda segments: outlay.fit("coupons", panel["id"], options | {"segments": segments}))


def by_name(brands, values):
    named = (
        dict(zip(brands, values["intercepts"], strict=True))
        | {"price": values["price"]}
        | values["covariates"]
    )
    return {name: value for name, value in named.items() if name != "hunts32"}


@pytest.mark.parametrize("segments", [1, 2, 3, 4])
def test_fits(fitted, expected, segments):
    result, known = fitted(segments)["result"], expected["models"][str(segments)]
    assert result["log_likelihood"] == pytest.approx(known["log_likelihood"], abs=1e-4)
    assert result["bic"] == pytest.approx(known["bic_trips"], abs=1e-3)
    assert result["parameter_count"] == known["parameters"]
    for found, segment in zip(result["segments"], known["segments"], strict=True):
        assert found["share"] == pytest.approx(segment["share"], abs=1e-4)
        assert by_name(result["brands"], found) == pytest.approx(segment["coefficients"], abs=1e-3)
        assert by_name(result["brands"], found["std_errors"]) == pytest.approx(
            segment["standard_errors"], rel=1e-3
        )


def test_what_the_checks_say(fitted, panel):
    assert "Odd prices on 7 of" in panel["warnings"][0]
    model = fitted(3)
    assert {name for name, status in statuses(model).items() if status != "pass"} == {
        "outside_option",
        "prices",
    }
    assert "category_share" in message(model, "outside_option")
    assert 1 < model["result"]["starts_reaching_best"] < 12
    held_out = model["result"]["held_out"]
    assert held_out["hit_rate"] > held_out["one_segment_hit_rate"] + 0.05


@pytest.mark.parametrize(
    ("name", "history"), [("full", None), ("last_3", 3), ("last_1", 1), ("none", "none")]
)
def test_membership_by_history(outlay, fitted, expected, name, history):
    campaign = {"manufacturer": "heinz", "brands": OWNERS, "category_share": 0.3, "budget": 2}
    scenario = outlay.solve(fitted(3)["id"], campaign | {"history": history, "history_lengths": []})
    for customer, membership in expected["membership_3_segments"][name].items():
        assert outlay.policy(customer, scenario=scenario["id"])["coupons"]["membership"] == pytest.approx(
            membership, abs=1e-4
        )
    assert scenario["result"]["shadow_price"] > 0
    assert scenario["result"]["expected_redemption"] <= 2


def test_targeting_is_worth_more_with_more_history(outlay, fitted):
    result = outlay.solve(fitted(3)["id"], GAME | {"category_share": 0.3, "history_lengths": [0, 1, 3]})[
        "result"
    ]
    gains = {row["trips"]: 100 * row["gain_share"]["heinz"] for row in result["by_history"]}
    assert gains == pytest.approx({0: 0, 1: 0.83, 3: 1.60, None: 2.59}, abs=0.005)
    assert result["brands"][2]["unit_cost"] == pytest.approx(2.65, abs=0.005)


def test_the_category_share_drives_the_answer(outlay, fitted):
    with pytest.raises(JobFailedError, match=r"no outside option.*category_share"):
        outlay.solve(fitted(3)["id"], GAME)
    result = outlay.solve(fitted(3)["id"], GAME | {"category_share": 0.1, "history_lengths": []})["result"]
    assert result["category_share"] == 0.1
    assert result["brands"][2]["unit_cost"] == pytest.approx(3.23, abs=0.005)
    assert result["by_history"][-1]["gain_share"]["heinz"] == pytest.approx(0.038, abs=0.0005)


def test_four_segments_refuse_the_game(outlay, fitted):
    assert "segment 4 (13% of households" in message(fitted(4), "price_coefficients")
    settings = GAME | {"category_share": 0.3}
    with pytest.raises(JobFailedError, match=r"refused.*segment 4 .*-0\.055"):
        outlay.solve(fitted(4)["id"], settings)
    with pytest.raises(JobFailedError, match=r"saddle point.* in place of 76\.3.*segment 4 "):
        outlay.solve(fitted(4)["id"], settings | {"min_price_sensitivity": 0.01})


def test_the_example(outlay, ketchup_file):
    output = run_example("coupons_ketchup", ketchup_file, outlay.url)
    assert "off heinz" in output
    assert "Knowing all of the trips, Heinz alone gains 2.59%" in output
    assert "refused: the price coefficient is not clearly negative in segment 4" in output
    assert outlay.policy("1", market="ketchup")["coupons"]["membership"][1] > 0.999

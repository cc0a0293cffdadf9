import pytest

PANEL = b"customer,period,value\na/b,1,10\na/b,2,30\n007,1,50\n007,2,70\n"


def test_a_file_becomes_a_served_policy(outlay):
    panel = outlay.upload(PANEL, "toys")
    model = outlay.fit("toy", panel["id"])
    scenario = outlay.solve(model["id"], {"share": 0.5})
    outlay.publish(scenario["id"])

    assert outlay.policy("a/b")["toy"] == {"scenario": scenario["id"], "holdout": False, "effort": 10}
    assert outlay.policy("007", state=8)["toy"]["effort"] == pytest.approx(4)
    assert outlay.decisions(scenario["id"]) == b"customer,effort,holdout\n007,30.0,false\na/b,10.0,false\n"
    assert outlay.get("/openapi.json")["info"]["title"] == "Outlay"
    assert outlay.get("/models")["items"][0]["status"] == "succeeded"

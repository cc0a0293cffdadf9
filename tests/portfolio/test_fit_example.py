"""The main job on public data, with real processes, in both ways to run."""

import re

import polars as pl
import pytest

from tests.support.engines import run_example
from tests.support.processes import deployment


def test_complete_journey_is_published_with_exactly_its_known_warnings(mode, shared, tmp_path):
    file = shared / "data/complete-journey/panel.csv"
    with deployment(mode, tmp_path) as service:
        printed = run_example("portfolio_complete_journey", file, service.url)
        policy = service.client.policy("1")["portfolio"]
    about_the_model, about_the_plan = printed.split("\nScenario ")
    flagged = re.compile(r"^  (warn|fail) \[(\w+)\]", re.MULTILINE)
    assert flagged.findall(about_the_model) == [("warn", "hansen"), ("warn", "ar2"), ("warn", "mass")]
    assert sorted(flagged.findall(about_the_plan)) == [
        ("warn", name) for name in ("gain", "limits", "mass_held")
    ]
    own = pl.read_csv(file).filter(customer=1)
    assert (policy["state"], policy["mass"]) == pytest.approx((own["value"][-1], own["mass"][-3:].mean()))
    assert f"/policy/1: effort {policy['effort']:.2f}" in about_the_plan
    assert 0 < policy["effort"] <= 3

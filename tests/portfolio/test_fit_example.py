"""The main job on public data, with real processes, in both ways to run."""

import re
import subprocess
import sys

import polars as pl
import pytest

from tests.support.processes import ROOT, deployment


def test_complete_journey_is_published_with_exactly_its_known_warnings(mode, shared, tmp_path):
    file = shared / "data/complete-journey/panel.csv"
    with deployment(mode, tmp_path) as service:
        command = [
            sys.executable,
            ROOT / "examples/portfolio_complete_journey.py",
            file,
            "--url",
            service.url,
        ]
        done = subprocess.run(command, capture_output=True, text=True, timeout=500)
        assert done.returncode == 0, done.stdout + done.stderr
        policy = service.client.policy("1")["portfolio"]
    about_the_model, about_the_plan = done.stdout.split("\nScenario ")
    flagged = re.compile(r"^  (warn|fail) \[(\w+)\]", re.MULTILINE)
    assert flagged.findall(about_the_model) == [("warn", "hansen"), ("warn", "ar2"), ("warn", "mass")]
    assert sorted(flagged.findall(about_the_plan)) == [
        ("warn", name) for name in ("gain", "limits", "mass_held")
    ]
    own = pl.read_csv(file).filter(customer=1)
    assert (policy["state"], policy["mass"]) == pytest.approx((own["value"][-1], own["mass"][-3:].mean()))
    assert f"/policy/1: effort {policy['effort']:.2f}" in about_the_plan
    assert 0 < policy["effort"] <= 3

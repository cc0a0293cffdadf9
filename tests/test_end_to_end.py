"""The main job with real processes, in both ways to run, and from an installed wheel."""

import subprocess
import sys
import zipfile

import polars as pl
import pytest

from tests.panels.support import HEADER, RECORDS, ROWS, as_parquet, as_xlsx
from tests.support.processes import ROOT, Deployment, deployment
from workers.jobs.portfolio.demo import simulated_panel
from workers.solvers.portfolio.paper.simulate import Market, simulate

MARKET = Market(customers=800, effort=(12,))
DISCOUNT, MARGIN = 0.95, 0.3


def test_a_panel_becomes_each_customers_optimal_effort(mode, tmp_path):
    with deployment(mode, tmp_path) as running:
        client = running.client
        panel = client.upload(simulated_panel(MARKET, simulate(MARKET)), name="shop")
        model = client.post("/models", json={"engine": "portfolio", "panel": panel["id"]})["id"]
        settings = {"discount": DISCOUNT, "margin": MARGIN}
        first = client.solve(model, settings)
        fitted = {
            name: found["estimate"]
            for name, found in client.get(f"/models/{model}")["result"]["coefficients"].items()
        }
        client.publish(first["id"])
        served = client.policy("1")["portfolio"]

        # Value is linear in the state, so at best 1 = discount * slope * effect / (1 + effort).
        slope = MARGIN / (1 - DISCOUNT * fitted["persistence"])
        assert served["effort"] == pytest.approx(DISCOUNT * slope * fitted["effort"] - 1, rel=0.01)
        assert (fitted["persistence"], fitted["effort"]) == pytest.approx((0.4, 12), rel=0.15)
        exported = pl.read_parquet(client.decisions(first["id"], "parquet"))
        assert exported.filter(customer="1")["effort"].item() == served["effort"]

        client.publish(client.solve(model, {**settings, "budget": 800})["id"])
        assert client.policy("1")["portfolio"]["effort"] == pytest.approx(1, rel=0.01)
        client.publish(first["id"])
        assert client.policy("1")["portfolio"] == served

        schedule = client.post("/schedules", json={"scenario": first["id"], "cron": "0 3 1 7 *"})["id"]
        client.wait(client.post(f"/schedules/{schedule}/run")["job"])
        [run] = client.get(f"/schedules/{schedule}/runs")["items"]
        assert client.policy("1")["portfolio"] == {**served, "scenario": run["scenario"]}
        assert client.get("/readyz") == {"status": "ok"}


def test_the_wheel_serves_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    # The checkout is on the path too, but behind the wheel, whose packages therefore hide it whole.
    running = Deployment(tmp_path / "elsewhere", {"PYTHONPATH": str(tmp_path / "site")})
    try:
        running.start_api()
        customer = {"customer": "a", "state": 1, "intercept": 1, "effort": 1, "noise_sd": 1}
        model = running.client.supply(
            "portfolio", {"persistence": 0.5, "response": "log1p", "customers": [customer]}
        )
        assert model["status"] == "succeeded"
        for file in (as_xlsx({"Sheet1": [HEADER, *ROWS]}), as_parquet(pl.DataFrame(RECORDS))):
            assert running.client.upload(file)["rows"] == len(ROWS)
        for page in ("/ui", "/docs"):
            assert running.client.http.get(page, follow_redirects=True).status_code == 200
    finally:
        running.stop()

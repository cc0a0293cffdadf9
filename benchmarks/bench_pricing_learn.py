"""Pricing: learning sensitivity.

The Kalman fit is maximum likelihood and smoothing on 50 simulated random walks of 120 periods, once
compiled, against a state-space model in statsmodels that starts from the true variances. The job is a fit
with the default options, through HTTP, of markets of two firms over 156 periods: it tries four kinds of
dynamics and the log model on each series, backtests them, and stores the tables.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from app.config.settings import Settings
from benchmarks.harness import ROOT, Figure, best_seconds, peer_python
from tests.support.service import running_service
from workers.solvers.pricing.estimation.learners import learn
from workers.solvers.pricing.estimation.sensitivity import Learned, Sampling
from workers.solvers.pricing.simulate import pattern_trial, simulate_market

WALKS = 50
SERIES = (250, 1_000)
PERIODS = 156


def kalman() -> list[Figure]:
    trials = [pattern_trial("random_walk", seed, 120) for seed in range(WALKS)]

    def fit_all() -> list[Learned]:
        return [learn(trial.gap, trial.change, "kalman", Sampling()) for trial in trials]

    forecasts, seconds = [one.outlook.mean(1)[0] for one in fit_all()], best_seconds(fit_all)
    command = [peer_python("statsmodels", "statsmodels"), ROOT / "benchmarks/pricing_statsmodels.py"]
    series = json.dumps([(trial.gap.tolist(), trial.change.tolist()) for trial in trials])
    peer = json.loads(
        subprocess.run(command, input=series, text=True, stdout=subprocess.PIPE, check=True).stdout
    )
    ratio, difference = peer["seconds"] / seconds, np.abs(np.subtract(forecasts, peer["forecasts"])).max()
    each = 1e3 * seconds / WALKS
    measured = f"{each:.2f} ms against {each * ratio:.1f} ms: {ratio:.0f} times faster"
    return [
        Figure("Kalman fit of one series", measured, "10 times", ratio >= 10),
        Figure("Largest difference between the two forecasts", f"{difference:.0e}"),
    ]


def panel(series: int) -> pl.DataFrame:
    rng, frames = np.random.default_rng(0), []
    for service in range(series // 2):
        prices, demand = simulate_market(2, PERIODS, 4, rng)
        firm, period = np.divmod(np.arange(prices.size), PERIODS)
        columns = {"firm": firm, "period": period, "price": prices.ravel(), "demand": demand.ravel()}
        frames.append(pl.DataFrame({**columns, "service": service}))
    return pl.concat(frames)


def job() -> list[Figure]:
    seconds = {}
    with tempfile.TemporaryDirectory() as folder, running_service(Settings(data=Path(folder))) as outlay:
        for series in (2, *SERIES):
            uploaded = outlay.upload(panel(series), kind="prices", name="prices")
            started = time.perf_counter()
            learned = outlay.fit("pricing", uploaded["id"])["result"]["series_count"]
            seconds[learned] = time.perf_counter() - started
    few, many = SERIES
    growth = (seconds[many] / many) / (seconds[few] / few)
    return [
        Figure(f"{many:,} series in one job", f"{seconds[many]:.1f} s"),
        Figure(
            f"Time per series, against that with {few:,}",
            f"{growth:.2f} times",
            "linear: at most 1.25",
            growth <= 1.25,
        ),
    ]


def run() -> list[Figure]:
    return [*kalman(), *job()]

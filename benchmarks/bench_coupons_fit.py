"""Coupons: one start of the latent-class logit, against flexmix.

The ketchup panel (300 households, 2,798 trips, 4 brands) with 3 segments, each with its own intercepts and
coefficients for price, display and feature. Both run on one thread from random starts, and are timed in CPU
seconds without loading or compiling. R's flexmix (`FLXMRcondlogit`; Debian's `r-cran-flexmix` with
`r-cran-survival`) stops at its default tolerance, which leaves it up to 0.01 short of the maximum.
"""

import os
import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benchmarks.harness import SHARED, Figure
from workers.jobs.coupons.fitting.panel import read_histories
from workers.solvers.coupons.estimation.estimate import Estimator, Search

KETCHUP = SHARED / "data" / "ketchup" / "purchases.csv"
SEGMENTS, STARTS, PEER_STARTS = 3, 100, 5
TARGET_RATIO, SAME_LIKELIHOOD = 60, 0.02


def ours() -> tuple[float, float, int]:
    """The best log-likelihood, seconds per start, and the starts that reached the best."""
    os.environ["OUTLAY_THREADS"] = "1"
    types = {"customer": pl.String, "trip": pl.String}
    frame = pl.read_csv(KETCHUP, schema_overrides=types).with_columns(pl.col("chosen") == 1)
    brands, covariates = sorted(frame["brand"].unique()), ["display", "feature"]
    trips = read_histories(frame, brands, covariates, refusal=None).trips
    estimator = Estimator(trips, len(brands) - 1, [*brands, "price", *covariates], Search(starts=STARTS))
    started = time.process_time()
    fit = estimator.fit(SEGMENTS)
    return fit.log_likelihood, (time.process_time() - started) / STARTS, fit.starts_reaching_best


def flexmix() -> tuple[float, float]:
    script = Path(__file__).with_name("coupons_flexmix.R")
    command = ["Rscript", str(script), str(KETCHUP), str(SEGMENTS), str(PEER_STARTS)]
    lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
    likelihoods, seconds = zip(*(map(float, line.split()) for line in lines), strict=True)
    return max(likelihoods), sum(seconds) / len(seconds)


def run() -> Iterator[Figure]:
    if not (KETCHUP.exists() and shutil.which("Rscript")):
        raise SystemExit("This benchmark needs R with flexmix and survival, and OUTLAY_SHARED.")
    likelihood, seconds, reaching = ours()
    peer_likelihood, peer_seconds = flexmix()
    ratio = peer_seconds / seconds
    yield Figure("Outlay, per start", f"{1000 * seconds:.1f} ms; {reaching} of {STARTS} reach the best")
    yield Figure("flexmix, per start", f"{1000 * peer_seconds:,.0f} ms, over {PEER_STARTS} starts")
    yield Figure("Times faster", f"{ratio:.0f}", f"at least {TARGET_RATIO}", ratio >= TARGET_RATIO)
    yield Figure(
        "Best log-likelihood",
        f"{likelihood:.3f}; flexmix {peer_likelihood:.3f}",
        f"within {SAME_LIKELIHOOD}",
        abs(likelihood - peer_likelihood) <= SAME_LIKELIHOOD,
    )

"""`python -m benchmarks.study_brand`: how well the brand estimators recover known parameters.

Each design is 40 simulated panels of 32 stores, 2 brands and 30 quarters, with endogenous prices. A cell
gives the mean estimate, its standard deviation over panels, and how often the 95% interval held the truth.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from typing import Any

import numpy as np
import polars as pl

from app.engines.brand import BrandOptions
from app.engines.brand.model import BrandEstimate
from app.panels.table import Layout, Panel
from benchmarks.jobs import Unwatched
from workers.jobs.brand import JOBS
from workers.solvers.brand.simulate import example_market, simulate

PANELS = 40
DESIGNS: dict[str, tuple[float, float, dict[str, Any]]] = {
    "Likelihood": (0, 0, {}),
    "Likelihood, no instrument": (0, 0, {"instruments": []}),
    "GMM": (0, 0, {"method": "gmm"}),
    "Likelihood, `price_sd` 0.44": (0.44, 0, {"random": ["price"]}),
    "Likelihood, period shocks of sd 0.15": (0, 0.15, {}),
    "The same, `robust` errors": (0, 0.15, {"std_errors": "robust"}),
}
"""The spread of the price coefficient, the sd of shocks common to a period, and the options."""
TRUTH = {
    "carryover": 0.773,
    "equity_sd": 0.1,
    "demand_shock_sd": 0.2,
    "price_coefficient": -1,
    "advertising_effect[Aurora]": 0.05,
}


def cell(estimates: list[BrandEstimate], truth: float) -> str:
    values = [found.estimate for found in estimates]
    held = [found.low <= truth <= found.high for found in estimates if found.low is not None]
    coverage = f" {np.mean(held):.0%}" if held else ""
    return f"{np.mean(values):.3f} ({np.std(values, ddof=1):.3f}){coverage}"


def main() -> None:
    print("| Design |", " | ".join(f"{name} {truth}" for name, truth in TRUTH.items()), "| price_sd |")
    for label, (price_sd, common_sd, changes) in DESIGNS.items():
        options, fits = BrandOptions(**{"advertising_unit": 1000, "random": [], "starts": 2} | changes), []
        for seed in range(PANELS):
            frame = simulate(example_market(price_sd=price_sd), seed=seed, common_sd=common_sd).panel
            panel = Panel(frame.with_columns(pl.col("period") - 1), Layout(columns=[]), [])
            fits.append(JOBS.fit(panel, options, Unwatched()).result.coefficients)
        truths = TRUTH | {"price_sd": price_sd}
        cells = [cell([found[name] for found in fits], truth) for name, truth in truths.items()]
        print(f"| {label} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

"""A model's `customers` table, which is the same for a fitted and a supplied one."""

import numpy as np
import polars as pl

from app.engines.plans.model import PlansCoefficient
from workers.solvers.numerics.arrays import Floats
from workers.solvers.plans.day import E0, M0, E

SUMS = ("mu", "beta", "gamma", "eta")
COEFFICIENTS = (*SUMS, "kappa", "zero_probability")
REFERENCES = tuple(f"reference_{name}" for name in SUMS)
PARAMETERS = (*COEFFICIENTS, *REFERENCES, "largest_quota")
"""In the order of a habit's columns, which hold sums where these hold the reward."""

LABELS = {
    "customer": pl.String,
    "segment": pl.String,
    "plan": pl.String,
    "fee": pl.Float64,
    "quota": pl.Float64,
    "overage_price": pl.Float64,
}


def frame_of(columns: dict[str, Floats]) -> pl.DataFrame:
    """With null for whatever is not finite."""
    return pl.DataFrame(
        pl.Series(name, np.where(np.isfinite(values), values, np.nan).ravel(), nan_to_null=True)
        for name, values in columns.items()
    )


def parameters_of(habits: Floats) -> Floats:
    parameters = habits.copy()
    parameters[:, : E + 1] -= habits[:, M0 : E0 + 1]
    return parameters


def habits_of(customers: pl.DataFrame) -> Floats:
    habits = np.array(customers.select(PARAMETERS).to_numpy(), order="C")
    habits[:, : E + 1] += habits[:, M0 : E0 + 1]
    return habits


def described(values: Floats, std_errors: list[float | None]) -> dict[str, PlansCoefficient]:
    """The leading columns of `values` across fits, one for each of `std_errors`."""
    low, median, high = np.quantile(values[:, : len(std_errors)], [0.1, 0.5, 0.9], axis=0)
    return {
        name: PlansCoefficient(estimate=median[at], std_error=error, low=low[at], high=high[at])
        for at, (name, error) in enumerate(zip(COEFFICIENTS, std_errors, strict=False))
    }

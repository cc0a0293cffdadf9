"""What a `coupons` model keeps for its scenarios, beside its result."""

import numpy as np
import polars as pl

from app.engines.coupons.model import CouponsModelResult
from app.vocabulary.schema import Schema
from workers.jobs.contract import Model
from workers.solvers.coupons.estimation.households import Frame, Population
from workers.solvers.coupons.estimation.likelihood import Mixture
from workers.solvers.coupons.planning.market import Households, Tastes
from workers.solvers.numerics.arrays import Floats

POPULATION = "_population"
"""The table of the households' distribution."""


class Facts(Schema):
    """A fitted model's private state. Lists are by brand."""

    typical_covariates: list[list[float]]
    lowest_prices: list[float]
    median_prices: list[float] | None = None
    first_stage_intercepts: list[float] | None = None
    first_stage_slopes: list[list[float]] | None = None
    households: dict[str, object] | None = None


def membership_table(customers: pl.Series, households: Households) -> pl.DataFrame:
    columns = {f"segment_{number}": column for number, column in enumerate(households.membership.T, 1)}
    return pl.DataFrame({"customer": customers, "weight": households.weight, **columns})


def households_in(table: pl.DataFrame) -> Households:
    membership = table.select(pl.col(r"^segment_\d+$")).to_numpy()
    return Households(np.array(membership, order="C"), np.array(table["weight"]))


def mixture_of(result: CouponsModelResult, covariates: list[str]) -> Mixture:
    coefficients = [
        [
            *segment.intercepts,
            segment.price,
            *(segment.covariates[name] for name in covariates),
            *([] if segment.control is None else [segment.control]),
        ]
        for segment in result.segments
    ]
    shares = np.array([segment.share for segment in result.segments])
    return Mixture(np.array(coefficients), np.log(np.maximum(shares, 1e-300)))


def tastes_at(coefficients: Floats, covariates: Floats, outside: bool) -> Tastes:
    """Fold (brands, covariates) into the intercepts. The control is left at 0, a typical week."""
    brands, count = covariates.shape
    intercepts = coefficients[:, :brands] + coefficients[:, brands + 1 : brands + 1 + count] @ covariates.T
    return Tastes(intercepts, -coefficients[:, brands], outside)


def population_of(model: Model) -> tuple[Population, float]:
    """And the first stage's standard deviation in the log of price sensitivity."""
    fields = dict(model.data["households"])
    price_doubt, memories = fields.pop("price_doubt"), fields.pop("memories", None)
    frame = Frame(**{name: np.array(values) for name, values in fields.items()})
    size = len(frame.information)
    draws = model.table(POPULATION)["value"].to_numpy().reshape(-1, size + 1, size)
    return Population(frame, draws[:, 0], draws[:, 1:], np.array(memories or [0.0] * len(draws))), price_doubt

"""A portfolio model as it is stored, whether fitted or supplied: what `fit` writes and `solve` reads.

    next s = persistence * s + intercept + (effort + effort_by_state * s) * f(e) + mass * f(A)
             + price * P ** price_power + noise_sd * z,        f(x) = response(x / response_unit)

Controls and period effects are already inside `intercept`, at their recent levels. Mass and price are
not: where either is held fixed, its term at the level held is still to be added.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cache
from typing import Self

import numpy as np
import polars as pl
from pydantic import ConfigDict, Field

from app.engines.portfolio.parameters import Response
from app.vocabulary.schema import Schema
from workers.jobs.contract import Model
from workers.solvers.numerics.arrays import Floats, Ints

CUSTOMERS, DEPARTED, ANCHORS = "customers", "departed", "_anchors"
NEVER_CHURNS = -60.0
"""The `churn_intercept` of a customer who never leaves: stored tables hold finite numbers only."""


class Range(Schema):
    """The lowest and highest level in the panel."""

    min: float
    max: float


class Uncertainty(Schema):
    covariance: list[list[float]]
    """Of the estimated coefficients, allowing for common shocks and any lift test."""
    loadings: dict[str, list[list[float]]]
    """For `persistence` and each uncertain column: (groups, coefficients), how it moves with them."""


class Facts(Schema):
    """What all customers share."""

    model_config = ConfigDict(extra="ignore")  # The learned dynamics keep theirs beside these.

    persistence: float
    response: Response
    response_unit: float = 1
    floor: float | None = None
    value_lags: tuple[int, ...] = (1,)
    """Anything but (1,) needs a larger state than one number."""
    has_churn: bool = False
    effort_range: Range | None = None
    """Of one customer in one period. Ranges are null for a supplied model or a column that is absent."""
    mass_range: Range | None = None
    price_range: Range | None = None
    recent_mass: float | None = None
    recent_price: float | None = None
    mass_usable: bool = True
    """False: the panel has mass spend but its effect cannot be relied on, so hold it at `recent_mass`."""
    price_usable: bool = True
    """False: the panel has no price, or no effect of it that can be relied on to set one."""
    residual_quantiles: list[float] | None = None
    """Equally likely values of z from the fit's residuals, ascending, with mean 0 and variance 1."""
    uncertainty: Uncertainty | None = None
    names: dict[str, str] = Field(default={})
    """The panel's columns for `effort` and `mass`, where they may differ."""
    mass_year: list[float] | None = None
    """Mass spend in each period of current practice."""


@dataclass(frozen=True)
class Customers:
    """The columns of the `customers` table: one entry for each customer who is still there."""

    customer: pl.Series
    segment: pl.Series
    """String; null for a customer who is in none."""
    state: Floats
    intercept: Floats
    effort: Floats
    effort_by_state: Floats
    mass: Floats
    price: Floats
    price_power: Floats
    noise_sd: Floats
    churn_intercept: Floats
    churn_state: Floats
    churn_effort: Floats
    mean_value: Floats
    """The mean of the customer's history; in a supplied model, the state."""
    recent_effort: Floats | None
    """Current practice; None for a supplied model that gives it for nobody."""

    def __len__(self) -> int:
        return len(self.customer)

    @classmethod
    def from_frame(cls, frame: pl.DataFrame) -> Self:
        # Writable, because Numba would compile a kernel a second time for read-only arrays.
        numbers = {name: frame[name].to_numpy(writable=True) for name in _NUMBERS}
        recent = frame["recent_effort"]
        known = recent.null_count() < len(recent)
        return cls(
            customer=frame["customer"],
            segment=frame["segment"],
            recent_effort=recent.fill_null(0).to_numpy(writable=True) if known else None,
            **numbers,
        )

    def take(self, rows: Ints) -> Self:
        return replace(
            self,
            customer=self.customer.gather(rows),
            segment=self.segment.gather(rows),
            recent_effort=None if self.recent_effort is None else self.recent_effort[rows],
            **{name: getattr(self, name)[rows] for name in _NUMBERS},
        )


_NUMBERS = tuple(
    field.name for field in fields(Customers) if field.name not in ("customer", "segment", "recent_effort")
)
CUSTOMER_SCHEMA = {
    "customer": pl.String,
    "segment": pl.String,
    **dict.fromkeys((*_NUMBERS, "recent_effort"), pl.Float64),
}


@dataclass(frozen=True)
class StoredModel:
    facts: Facts
    customers: Customers
    departed: pl.Series
    """Customers who had churned by the panel's end: they are worth nothing and get no effort."""
    anchors: Callable[[], pl.DataFrame]
    """Beside `customers`: its `group`, and the mean of what each uncertain coefficient multiplied."""

    def take(self, rows: Ints) -> Self:
        """The same model for some of its customers."""
        return replace(self, customers=self.customers.take(rows), anchors=cache(lambda: self.anchors()[rows]))

    def draws(self, count: int, seed: int) -> Iterator[Self]:
        """The model under random draws of its coefficients, in antithetic pairs; none if it was supplied."""
        if self.facts.uncertainty is None:
            return
        root = covariance_root(np.array(self.facts.uncertainty.covariance))
        normals = np.random.default_rng(seed).standard_normal(((count + 1) // 2, len(root)))
        for index in range(count):
            yield self.shifted((-1) ** index * root @ normals[index // 2])

    def shifted(self, change: Floats) -> Self:
        """The model with its coefficients changed, and each intercept still fitting the customer's mean."""
        assert self.facts.uncertainty is not None
        anchors = self.anchors()
        group = anchors["group"].to_numpy()
        persistence, intercept, columns = self.facts.persistence, self.customers.intercept, {}
        for name, loadings in self.facts.uncertainty.loadings.items():
            moves = np.array(loadings) @ change
            if name in anchors.columns:
                intercept = intercept - moves[group] * anchors[name].to_numpy()
            if name == "persistence":
                persistence += float(moves[0])
            else:
                columns[name] = getattr(self.customers, name) + moves[group]
        return replace(
            self,
            facts=self.facts.model_copy(update={"persistence": persistence}),
            customers=replace(self.customers, intercept=intercept, **columns),
        )


def covariance_root(covariance: Floats) -> Floats:
    """The symmetric root of the correlations, rescaled, so that draws do not depend on the units."""
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    root: Floats = scale[:, None] * ((vectors * np.sqrt(values.clip(0))) @ vectors.T)
    return root


def load(model: Model) -> StoredModel:
    facts = Facts.model_validate(model.data)
    has_departed = facts.has_churn and model.parameters is None
    return StoredModel(
        facts=facts,
        customers=Customers.from_frame(model.table(CUSTOMERS)),
        departed=model.table(DEPARTED)["customer"] if has_departed else pl.Series("customer", [], pl.String),
        anchors=cache(lambda: model.table(ANCHORS)),
    )

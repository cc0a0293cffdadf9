"""What a pricing scenario asks."""

from typing import Literal, Self

from pydantic import Field, model_validator

from app.engines.pricing.bounds import (
    MAX_COLUMNS,
    MAX_FIRMS,
    MAX_HORIZON,
    MAX_SERVICES,
    Amount,
    Equation,
    SignedAmount,
    require_distinct,
)
from app.engines.pricing.model import PricingParameters
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

NAMES_LISTED = 10

Strategy = Literal["dynamic", "static", "random"]


class PricingCovariate(Schema):
    """A covariate's coming values."""

    name: Name
    """One of the model's `covariates`."""
    values: list[SignedAmount] = Field(min_length=1, max_length=MAX_HORIZON)
    """From the first planned period on. The last one holds for any after it."""


class PricingServiceSettings(Schema):
    """The limits and economics of one service."""

    name: Name
    """As in the model."""
    price_min: Amount | None = None
    """The lowest price allowed. For a fitted model, by default the lowest seen."""
    price_max: Amount | None = None
    """The highest price allowed. For a fitted model, by default the highest seen."""
    unit_cost: Amount = 0
    """Money per unit sold."""
    max_price_change: Amount | None = None
    """The most that a dynamic price may move from one period to the next, starting from the latest price."""
    terminal_value: SignedAmount = 0
    """Money per unit of demand left in the last period: what it is worth after the horizon."""
    covariates: list[PricingCovariate] = Field([], max_length=MAX_COLUMNS)
    """For this service, in place of the scenario's."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.price_min is not None and self.price_max is not None and self.price_min > self.price_max:
            raise ValueError("`price_min` is above `price_max`.")
        return self


class PricingResource(Schema):
    """A capacity that some of a firm's services share."""

    name: Name
    """The resource's name."""
    capacity: Amount
    """The most units that the listed services may sell together in each period."""
    services: list[Name] = Field(min_length=1, max_length=MAX_SERVICES)
    """The services that use it."""


class PricingFirmSettings(Schema):
    """How one firm prices."""

    name: Name
    """As in the model."""
    strategy: Strategy = "dynamic"
    """`dynamic` plans its best path; `static` holds the middle of each price range; `random` draws each
    period's price evenly from the range."""
    services: list[PricingServiceSettings] | None = Field(None, min_length=1, max_length=MAX_SERVICES)
    """By default all of the firm's. Any left out hold their latest price."""
    resources: list[PricingResource] = Field(default_factory=list, max_length=200)
    """Its capacities."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        require_distinct((service.name for service in self.services or ()), "service")
        require_distinct((resource.name for resource in self.resources), "resource")
        for resource in self.resources:
            require_distinct(resource.services, "service")
            if self.services and (unknown := set(resource.services) - {one.name for one in self.services}):
                raise ValueError(
                    f"Resource {resource.name!r} lists {min(unknown)!r}, which is not in `services`."
                )
        return self


class PricingSettings(Schema):
    """The price paths to plan."""

    model_config = example(
        {
            "horizon": 12,
            "discount": 0.999,
            "firms": [
                {
                    "name": "firm1",
                    "services": [{"name": "service1", "price_min": 30, "price_max": 85, "unit_cost": 20}],
                    "resources": [{"name": "seats", "capacity": 400, "services": ["service1"]}],
                }
            ],
        }
    )

    horizon: int = Field(12, ge=1, le=MAX_HORIZON)
    """Periods to plan."""
    discount: float = Field(1.0, gt=0, le=1, title="Discount factor")
    """What money one period later is worth, as a factor."""
    firms: list[PricingFirmSettings] | None = Field(None, min_length=1, max_length=MAX_FIRMS)
    """By default every firm of a fitted model plans within the prices seen. Any left out hold their latest
    prices."""
    method: Literal["best_response", "fixed_point", "annealing"] = "best_response"
    """`best_response` finds each firm's best path in turn. For comparison: `fixed_point` takes projected
    gradient steps, and `annealing` is simulated annealing for one dynamic firm."""
    equation: Equation | None = None
    """The demand equation to plan with; by default the model's choice, which for `fixed_point` and
    `annealing` is among the paper's."""
    covariates: list[PricingCovariate] = Field([], max_length=MAX_COLUMNS)
    """Coming values for every service, in place of any in the panel."""
    after_effects: bool = True
    """Under the elasticity equation, count what the last prices do to demand after the horizon."""
    cautious: bool | None = None
    """Keep a firm near its latest prices if the range of its gain spans zero. By default yes, except for a
    model fitted with `equation` `paper`."""
    time_limit: float = Field(30, gt=0, le=3_600)
    """Seconds for searching and for closing the upper bound. The best plan so far is then returned."""
    max_iterations: int = Field(1_000, ge=1, le=100_000)
    """The most rounds in which every firm revises its prices."""
    step: float | None = Field(None, gt=0, le=1e12)
    """For `fixed_point`: the price move per unit of marginal revenue. By default set from the curvature."""
    draws: int = Field(1_000, ge=100, le=5_000)
    """Draws from the posterior, for the range of revenue."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        require_distinct((firm.name for firm in self.firms or ()), "firm")
        return self


def unknown_name(what: str, name: str, known: list[str]) -> InvalidInputError:
    listed = ", ".join(sorted(known)[:NAMES_LISTED]) + (", ..." if len(known) > NAMES_LISTED else "")
    return InvalidInputError(f"The model has no {what} {name!r}. Choose from: {listed}.")


def check_settings(settings: PricingSettings, parameters: PricingParameters | None) -> None:
    """Hold the settings against a supplied model. A fitted one is known only to the job."""
    if parameters is None:
        return
    if settings.equation not in (None, parameters.equation):
        raise InvalidInputError(
            f"The model has only the {parameters.equation} equation. Leave out `equation`."
        )
    listed = [one for firm in settings.firms or () for one in firm.services or ()]
    if settings.covariates or any(one.covariates for one in listed):
        raise InvalidInputError("A supplied model has no covariates. Leave out `covariates`.")
    no_limits = "A supplied model has no history to take price limits from: give"
    if settings.firms is None:
        raise InvalidInputError(f"{no_limits} `firms`, each with its `services`.")
    known = {firm.name: {service.name: service for service in firm.services} for firm in parameters.firms}
    for firm in settings.firms:
        if firm.name not in known:
            raise unknown_name("firm", firm.name, list(known))
        if firm.services is None:
            raise InvalidInputError(f"{no_limits} the `services` of {firm.name}.")
        for service in firm.services:
            if service.name not in known[firm.name]:
                raise unknown_name(f"service of {firm.name} named", service.name, list(known[firm.name]))
            where = f"{firm.name}, {service.name}"
            if service.price_min is None or service.price_max is None:
                raise InvalidInputError(f"{no_limits} `price_min` and `price_max` for {where}.")
            path = known[firm.name][service.name].sensitivity
            if isinstance(path, list) and len(path) < settings.horizon:
                raise InvalidInputError(
                    f"The `sensitivity` of {where} covers {len(path)} of the {settings.horizon} periods. "
                    "Shorten the `horizon`, or supply a longer path or a single number."
                )

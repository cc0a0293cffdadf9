"""What a pricing scenario answers."""

from typing import Literal

from app.engines.contract import Result
from app.engines.pricing.bounds import Equation, PricingRange
from app.engines.pricing.settings import Strategy
from app.vocabulary.schema import Schema


class PricingServicePlan(Schema):
    """One service's path, with a value for each period."""

    name: str
    """The service."""
    prices: list[float]
    """Money per unit."""
    demand: list[float]
    """Expected units sold."""
    last_price: float
    """The price before the plan begins."""
    price_min: float
    """The lower limit that was used."""
    price_max: float
    """The upper limit that was used."""


class PricingFirmPlan(Schema):
    """One firm's plan. Money is summed over the horizon and discounted."""

    name: str
    """The firm."""
    strategy: Strategy
    """How its prices were set."""
    revenue: float
    """Net of unit costs, with the terminal value and `after_effects`."""
    after_effects: float = 0
    """What its prices add to earnings after the horizon, through past prices in the elasticity equation."""
    held_back: bool = False
    """Its price limits were narrowed around its latest prices, as the range of its gain spanned zero."""
    upper_bound: float | None
    """No path within its limits earns more against the rivals' prices. Null if no path keeps the limits."""
    best_response_gap: float | None
    """What the best path found against the rivals' prices would add. Null if no path keeps the limits."""
    certified: bool
    """The upper bound proves that no better path than the best found exists, to 1e-5 of revenue."""
    revenue_holding_prices: float
    """What it earns by holding its latest prices against the same rivals' paths, capacities aside."""
    revenue_range: PricingRange | None
    """Revenue over the posterior and over fresh draws of random prices. Null where nothing is uncertain."""
    gain_range: PricingRange | None
    """The same for the gain over holding its latest prices."""
    services: list[PricingServicePlan]
    """Its paths."""


class PricingBreach(Schema):
    """A limit on demand that the prices do not keep."""

    firm: str
    """The firm."""
    services: list[str]
    """The service whose demand is negative, or those that share the resource."""
    limit: Literal["demand", "capacity"]
    """`demand` falls below zero, or a `capacity` is passed."""
    resource: str | None
    """The resource, for a capacity."""
    period: int
    """The first period of the plan in which it is broken, counted from 1."""
    amount: float
    """The most by which it is broken in any period, in units."""


class PricingScenarioResult(Result):
    """Price paths, and how far they can be trusted."""

    equation: Equation
    """The demand equation that was planned with."""
    periods: list[str]
    """Each planned period's label."""
    feasible: bool
    """Every dynamic firm keeps its limits."""
    converged: bool
    """The plan is feasible and no dynamic firm was found a better reply."""
    iterations: int
    """Rounds in which firms revised their prices."""
    nodes: int
    """Branches examined to close the upper bounds."""
    diagnosis: list[PricingBreach]
    """At most 100 broken limits, dynamic firms' and the earliest first; empty for a sound plan."""
    firms: list[PricingFirmPlan]
    """In the order of the settings."""

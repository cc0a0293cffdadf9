"""A portfolio model that is supplied instead of fitted."""

from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.vocabulary.schema import Name, Schema, example

MAX_SUPPLIED_CUSTOMERS = 200_000
LARGEST_AMOUNT = 1e15

Response = Literal["log1p", "log", "linear", "sqrt"]
Amount = Annotated[float, Field(ge=-LARGEST_AMOUNT, le=LARGEST_AMOUNT)]
Spend = Annotated[float, Field(ge=0, le=LARGEST_AMOUNT)]
ResponseUnit = Annotated[float, Field(ge=1e-9, le=1e12)]
PricePower = Annotated[float, Field(ge=-10, le=10)]


class PortfolioChurn(Schema):
    """The log-odds that a customer leaves for good after a period."""

    intercept: Amount
    """The log-odds at a state of 0 and a response of 0."""
    state: Amount = 0
    """Their change per unit of state."""
    effort: Amount = 0
    """Their change per unit of the response to effort."""


class PortfolioCustomer(Schema):
    """One customer's state, and what moves it."""

    customer: Name
    """The customer's id."""
    state: Amount
    """This period's sales or profit."""
    intercept: Amount
    """The part of next period's state that depends on nothing else, in money."""
    effort: Amount
    """Next period's state gained per unit of the response to direct effort."""
    noise_sd: Spend
    """The standard deviation of next period's state, in money."""
    mass: Amount = 0
    """Next period's state gained per unit of the response to mass spend."""
    effort_by_state: Amount = 0
    """The change in `effort` per unit of state."""
    price: Amount = 0
    """Next period's state gained per unit of price raised to `price_power`."""
    price_power: PricePower = 1
    """The power to which price is raised."""
    segment: Name | None = None
    """The group for limits, reports and customers who are not listed."""
    churn: PortfolioChurn | None = None
    """The chance of leaving; null for a customer who never does."""
    recent_effort: Spend | None = None
    """What is spent on the customer now, per period: the current practice that a plan is compared with."""


class PortfolioParameters(Schema):
    """A known model."""

    model_config = example(
        {
            "persistence": 0.4,
            "response": "log1p",
            "customers": [
                {"customer": "a", "state": 120, "intercept": 50, "effort": 9, "mass": 2, "noise_sd": 20},
                {"customer": "b", "state": 40, "intercept": 15, "effort": 4, "mass": 1, "noise_sd": 10},
            ],
        }
    )

    persistence: float = Field(ge=-10, le=10)
    """The share of this period's state that carries into the next. It must lie between -1 and 1 to pass."""
    response: Response = "log1p"
    """The shape of the response to effort and to mass spend."""
    response_unit: ResponseUnit = 1
    """The amount of money that counts as 1 inside the response: `log1p` is ln(1 + spend / this)."""
    floor: Amount | None = None
    """The lowest state, in money: a lower one becomes this."""
    recent_mass: Spend | None = None
    """The mass spend of current practice, per period."""
    recent_price: Spend | None = None
    """The price of current practice."""
    customers: list[PortfolioCustomer] = Field(min_length=1, max_length=MAX_SUPPLIED_CUSTOMERS)
    """Each customer's state and response."""

    @model_validator(mode="after")
    def _list_each_customer_once(self) -> Self:
        customer, count = Counter(row.customer for row in self.customers).most_common(1)[0]
        if count > 1:
            raise ValueError(f"customer {customer!r} is listed {count} times; list each customer once")
        return self

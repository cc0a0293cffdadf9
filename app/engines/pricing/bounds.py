"""Types and limits that the pricing bodies share."""

from typing import Annotated, Literal

from pydantic import Field

from app.engines.distinct import refusing_repeats
from app.engines.pricing.panel import LARGEST_AMOUNT
from app.vocabulary.schema import Schema

MAX_HORIZON = 365
MAX_WINDOW = 104
MAX_FIRMS = 1_000
MAX_SERVICES = 1_000
MAX_COLUMNS = 20

Amount = Annotated[float, Field(ge=0, le=LARGEST_AMOUNT)]
SignedAmount = Annotated[float, Field(ge=-LARGEST_AMOUNT, le=LARGEST_AMOUNT)]
Equation = Literal["additive", "log", "elasticity"]

FORECASTERS = {
    "additive": "the additive equation",
    "log": "the log model",
    "elasticity": "the elasticity equation",
    "last_value": "repeating the last value",
    "median": "the median",
    "log_log": "a log-log regression",
    "log_log_rivals": "a log-log regression on all firms' prices",
}


class PricingRange(Schema):
    """An uncertain amount."""

    mean: float
    """Its expected value."""
    low: float
    """The 5th percentile."""
    high: float
    """The 95th percentile."""


require_distinct = refusing_repeats("The {what} {name!r} is listed twice. List each once.")

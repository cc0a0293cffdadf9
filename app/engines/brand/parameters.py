"""A brand model's parameters, which a fit gives and a user may supply."""

from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from app.engines.distinct import refusing_repeats
from app.vocabulary.schema import Name, Schema, example

MAX_BRANDS = 50
MAX_CARRYOVER = 0.99
HUGE = 1e15
MAX_EQUITY = 200
MAX_CALENDAR = 53

Amount = Annotated[float, Field(ge=0, le=HUGE)]
Positive = Annotated[float, Field(ge=1 / HUGE, le=HUGE)]
Slope = Annotated[float, Field(ge=-HUGE, le=HUGE)]
Utility = Annotated[float, Field(ge=-1e6, le=1e6)]
Equity = Annotated[float, Field(ge=-MAX_EQUITY, le=MAX_EQUITY)]
ShockSd = Annotated[float, Field(ge=0, le=100)]
Quarter = Annotated[int, Field(ge=1, le=4)]
PassThrough = Annotated[float, Field(ge=0.01, le=5)]
PeriodsPerYear = Annotated[float, Field(ge=0.1, le=366)]
Carryover = Annotated[float, Field(ge=0, le=MAX_CARRYOVER)]


require_distinct = refusing_repeats("`{what}` names {name!r} more than once")


class BrandProfile(Schema):
    """One brand. Utility is measured against buying none of the brands."""

    name: Name
    """The brand's name."""
    intercept: Utility
    """The part of its equity that never changes, in utility."""
    advertising_effect: Utility
    """Equity added per unit of ln(1 + advertising / advertising_unit)."""
    promotion_equity_effect: Slope
    """Equity added per unit of money off the price; negative if promotions erode the brand."""
    price: Amount
    """The regular retail price, money per unit."""
    wholesale_price: Positive | None = None
    """What the retailer pays, money per unit."""
    unit_cost: Amount | None = None
    """The manufacturer's cost, money per unit."""
    equity: Equity = 0
    """The changing part of its equity at the start of the coming period, in utility."""
    advertising: Amount | None = None
    """Today's advertising, money per period."""
    promotion: Amount | None = None
    """Today's promotion, money off per unit."""


class BrandPeriod(Schema):
    """One period of the coming year."""

    period: Name
    """Its label: the day on which it begins, or its number."""
    quarter: Quarter
    """The quarter that it falls in."""
    effects: list[Utility] = Field(min_length=1, max_length=MAX_BRANDS)
    """Utility added to each brand by the season, holidays and controls."""


class BrandParameters(Schema):
    """Demand and brand equity in one market."""

    model_config = example(
        {
            "brands": [
                {
                    "name": "Minute Maid",
                    "intercept": -3.817,
                    "advertising_effect": 0.047,
                    "promotion_equity_effect": -7.2,
                    "price": 0.03568,
                    "wholesale_price": 0.02642,
                    "unit_cost": 0.007926,
                },
                {
                    "name": "Tropicana",
                    "intercept": -3.446,
                    "advertising_effect": 0.063,
                    "promotion_equity_effect": -10.9,
                    "price": 0.03935,
                    "wholesale_price": 0.02901,
                    "unit_cost": 0.008703,
                },
            ],
            "price_coefficient": -100.78,
            "promotion_coefficient": 96.5,
            "season_effects": [0.102, -0.277, -0.266, 0.0],
            "carryover": 0.773,
            "equity_sd": 0.00234,
            "taste_covariance": [[0.188356, -0.289044], [-0.289044, 0.494632]],
            "price_sd": 44.22,
            "promotion_sd": 46.3,
            "market_size": 2629120000,
            "pass_through": 0.82,
            "advertising_unit": 1000,
        }
    )

    brands: list[BrandProfile] = Field(min_length=1, max_length=MAX_BRANDS)
    """The brands, in the order that every other list follows."""
    price_coefficient: Slope
    """Mean utility per unit of money on the regular price."""
    promotion_coefficient: Slope
    """Mean utility per unit of money off the price, apart from its effect on equity."""
    season_effects: list[Utility] = Field([0.0] * 4, min_length=4, max_length=4)
    """Utility added to every brand in quarters 1 to 4."""
    carryover: Carryover
    """The share of equity that lasts from one period to the next."""
    equity_sd: ShockSd = 0
    """The standard deviation of each period's shock to equity, in utility."""
    demand_shock_sd: ShockSd = 0
    """The standard deviation of the shock to demand that lasts one period, in utility."""
    taste_covariance: list[Annotated[list[Utility], Field(max_length=MAX_BRANDS)]] | None = Field(
        None, max_length=MAX_BRANDS
    )
    """The covariance over shoppers of their tastes for the brands, in utility squared; null for none."""
    price_sd: Amount = 0
    """The standard deviation of the price coefficient over shoppers."""
    promotion_sd: Amount = 0
    """The standard deviation of the promotion coefficient over shoppers."""
    market_size: Positive | None = None
    """Units that all shoppers could buy in a period."""
    pass_through: PassThrough | None = None
    """The share of a manufacturer's promotion money that reaches the shelf price."""
    advertising_unit: Positive = 1
    """The money that scales advertising in ln(1 + advertising / advertising_unit)."""
    periods_per_year: PeriodsPerYear = 4
    """How many periods make a year."""
    quarter: Quarter = 1
    """The quarter of the coming period."""
    calendar: list[BrandPeriod] | None = Field(None, min_length=2, max_length=MAX_CALENDAR)
    """The coming year, period by period; later years repeat it. Plans follow it in place of
    `season_effects`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct((brand.name for brand in self.brands), "brands")
        if any(len(period.effects) != len(self.brands) for period in self.calendar or ()):
            raise ValueError("each period of `calendar` needs one of its `effects` for each brand")
        if self.taste_covariance is not None:
            _require_covariance(self.taste_covariance, len(self.brands))
        return self


def _require_covariance(rows: list[list[float]], size: int) -> None:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ValueError(f"`taste_covariance` must have {size} rows of {size}, one per brand")
    matrix = np.array(rows)
    slack = 1e-6 * np.abs(matrix).max()
    if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
        raise ValueError("`taste_covariance` must be symmetric and positive semidefinite")

"""What a `coupons` scenario is asked."""

from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.engines.coupons.model import MAX_BRANDS, MAX_COLUMNS, CouponsParameters, require_distinct
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_CANDIDATES = 6
MIN_PRICE, MAX_PRICE = 1e-9, 1e9
PLACEHOLDER_WHOLESALE, PLACEHOLDER_COST = 0.75, 0.5

TripCount = Annotated[int, Field(ge=0, le=100_000)]
Level = Annotated[float, Field(ge=-1e12, le=1e12)]


class CouponsBrand(Schema):
    """One brand today. Prices, costs, step and cap are all in the unit of the panel's prices."""

    name: Name
    """As in the model."""
    owner: Name
    """Its manufacturer."""
    unit_cost: float | None = Field(None, ge=0, le=MAX_PRICE)
    """The manufacturer's marginal cost; by default, recovered from the shelf prices."""
    price: float | None = Field(None, ge=MIN_PRICE, le=MAX_PRICE)
    """Today's shelf price; by default, its mean in the fitted panel, or its median for a campaign on
    households' own tastes."""
    wholesale_price: float | None = Field(None, ge=MIN_PRICE, le=MAX_PRICE)
    """Campaigns: what the retailer pays. By default the shelf price, or recovered along with the cost."""
    covariates: dict[Name, Level] = Field({}, max_length=MAX_COLUMNS)
    """Today's covariates. By default 0 for a 0/1 column such as display, else the brand's mean."""


class CouponsSettings(Schema):
    """A campaign at today's prices, or the equilibrium in which prices respond."""

    model_config = example(
        {
            "goal": "campaign",
            "manufacturer": "Acme",
            "brands": [
                {"name": "alba", "owner": "Acme", "price": 2.4, "wholesale_price": 1.7, "unit_cost": 0.6},
                {"name": "brio", "owner": "Acme", "price": 2.0, "wholesale_price": 1.4, "unit_cost": 0.5},
                {"name": "cora", "owner": "Rival", "price": 1.8},
            ],
            "step": 0.05,
            "cap": 0.5,
            "budget": 20,
        }
    )

    goal: Literal["campaign", "equilibrium"] = "campaign"
    """`campaign` holds prices fixed; in `equilibrium` the retailer and all manufacturers reprice."""
    brands: list[CouponsBrand] = Field([], max_length=MAX_BRANDS)
    """Owners, prices and costs. A brand that is left out is its own manufacturer, at its mean price."""
    manufacturer: Name | None = None
    """The owner who sends coupons. A campaign needs it."""
    assume_costs: bool = False
    """Campaigns: where a brand has no `unit_cost`, do not recover it but use placeholders, with a warning:
    a cost of 50% of the shelf price and, unless given, a wholesale price of 75%."""
    step: float | None = Field(None, ge=MIN_PRICE, le=MAX_PRICE)
    """Coupons are multiples of this. By default a round 1-2.5% of the price; in equilibrium, any amount."""
    cap: float | None = Field(None, ge=0, le=MAX_PRICE)
    """The largest coupon. A campaign's never exceeds the brand's margin or price."""
    budget: float | None = Field(None, ge=0, le=1e15)
    """Campaigns: the ceiling on expected redemption, in currency per period."""
    horizon: int | None = Field(None, ge=1, le=104)
    """Campaigns with loyalty: the trips for which a household has its coupon. Amounts are means over them.
    By default a quarter of the median household's, which is the held-out test's proportion, at most 26."""
    cautious: bool | None = None
    """Campaigns: cut back one whose gain's range spans zero. By default yes, except for a model fitted with
    `tastes` `segments`."""
    category_share: float | None = Field(None, ge=1e-6, le=0.999)
    """The share of trips with a purchase in the category at today's prices, for a purchases-only panel."""
    history: TripCount | Literal["full", "none"] | None = None
    """Choose coupons from each household's last so many trips; by default, from all of them."""
    history_lengths: list[TripCount] = Field([0, 1, 3, 5, 10], max_length=10)
    """Numbers of trips for which targeting is also valued, beside the full history."""
    panel: Name | None = Field(None, json_schema_extra={"picks": "panel"})
    """The id of a `purchases` panel whose households get the coupons, in place of the model's. No refit."""
    min_price_sensitivity: float | None = Field(None, ge=1e-9, le=1e6)
    """Price coefficients above minus this are set to it, keeping shares at today's prices as they are."""
    rule: Literal["exact", "household"] = "exact"
    """Equilibrium: `household` prices each household as if it were alone, which leaves some regret."""
    candidates: list[Name] | None = Field(None, min_length=1, max_length=MAX_CANDIDATES)
    """Equilibrium: the owners who might target; every combination of them is solved. By default, all."""
    targeting: list[Name] | None = Field(None, max_length=MAX_CANDIDATES)
    """Equilibrium: who targets in the outcome that is published. By default `manufacturer`, else all."""
    max_rounds: int = Field(1000, ge=1, le=10_000)
    """Equilibrium: the most rounds of price changes for one outcome."""
    seed: Seed = 0

    @property
    def history_trips(self) -> int | None:
        """`history` as a number of trips; None for all."""
        return self.history if isinstance(self.history, int) else 0 if self.history == "none" else None

    @model_validator(mode="after")
    def _suits_its_goal(self) -> Self:
        require_distinct((brand.name for brand in self.brands), "`brands`")
        require_distinct(self.candidates or (), "`candidates`")
        require_distinct(self.targeting or (), "`targeting`")
        if self.step and self.cap and self.step > self.cap:
            raise ValueError("`step` is larger than `cap`, so no coupon is possible. Lower `step`.")
        if self.goal == "equilibrium":
            if self.budget is not None:
                raise ValueError("A `budget` applies only to a campaign. Use `cap` in an equilibrium.")
        elif self.manufacturer is None:
            raise ValueError(
                "A campaign needs `manufacturer`: the owner, in `brands`, who sends the coupons."
            )
        elif self.rule != "exact" or self.candidates or self.targeting:
            raise ValueError("`rule`, `candidates` and `targeting` apply only to the goal `equilibrium`.")
        return self


def owners_of(settings: CouponsSettings, brands: Sequence[str]) -> list[str]:
    """The owner of each of a model's brands. Raises where the settings name what the model lacks."""
    listed = {brand.name: brand.owner for brand in settings.brands}
    if unknown := [name for name in listed if name not in brands]:
        raise InvalidInputError(f"The model has no brand {unknown[0]!r}. It has: {', '.join(brands)}.")
    owners = [listed.get(name, name) for name in brands]
    for name in (settings.manufacturer, *(settings.candidates or ()), *(settings.targeting or ())):
        if name is not None and name not in owners:
            raise InvalidInputError(
                f"{name!r} owns no brand. The owners are: {', '.join(dict.fromkeys(owners))}."
            )
    return owners


def check_settings(settings: CouponsSettings, parameters: CouponsParameters | None) -> None:
    if parameters is None:
        return
    owners_of(settings, parameters.brands)
    if settings.history_trips and settings.panel is None:
        raise InvalidInputError(
            "Supplied parameters hold no trips to shorten. Leave out `history`, or name a `panel`."
        )

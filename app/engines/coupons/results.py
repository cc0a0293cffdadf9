"""What a `coupons` scenario answers. Money is per period, in which each household makes one trip."""

from typing import Literal

from pydantic import Field

from app.engines.contract import Result
from app.vocabulary.schema import Schema


class CouponsBrandUsed(Schema):
    """A brand as the scenario took it. Amounts are currency per unit, and null where none was needed."""

    name: str
    """The brand."""
    owner: str
    """Its manufacturer."""
    price: float | None
    """Today's shelf price."""
    wholesale_price: float | None
    """Today's wholesale price."""
    unit_cost: float | None
    """The manufacturer's marginal cost."""
    cost_recovered: bool
    """Whether the cost was inferred from prices."""
    cost_assumed: bool = False
    """Whether the cost is a placeholder."""


class CouponsSize(Schema):
    """One bar of the distribution of coupons."""

    brand: str
    """The brand."""
    coupon: float
    """The face value; the middle of a band where there are many values."""
    households: float
    """The households that get it, by weight."""


class CouponsBlanket(Schema):
    """The best single coupon for everyone, within the same cap and budget."""

    brand: str | None
    """Null where no blanket coupon pays."""
    coupon: float
    """Its face value."""
    profit: float
    """The manufacturer's profit with it."""
    expected_redemption: float
    """What it is expected to pay out."""


class CouponsOutcome(Schema):
    """The market when some manufacturers target. Prices are by brand, profits by owner and before fees."""

    targeting: list[str]
    """The owners who target."""
    shelf_prices: dict[str, float]
    """What a household without a coupon pays."""
    wholesale_prices: dict[str, float]
    """What the retailer pays."""
    manufacturer_profits: dict[str, float]
    """Net of coupons."""
    retailer_profit: float
    """Over all brands."""
    regret: dict[str, float]
    """The most that each owner was found to gain by repricing alone, with the retailer responding."""
    is_equilibrium: bool
    """Whether the conditions hold and no regret exceeds a millionth of the owner's profit."""
    converged: bool
    """Whether the prices settled."""
    residual: float
    """The largest price change that the conditions still ask for, in currency."""
    rounds: int
    """Rounds of price changes."""
    units: dict[str, float]
    """Expected units sold."""
    coupon_spend: dict[str, float]
    """Expected redemption, by brand."""
    largest_coupons: dict[str, float]
    """The largest face value, by brand."""
    pass_through: dict[str, dict[str, float]]
    """`[j][l]` is the change in brand j's shelf price per unit rise in brand l's wholesale price."""


class CouponsTargetingValue(Schema):
    """What targeting adds to one manufacturer's profit, under three comparisons. It may be negative."""

    rival_does_not_target: float
    """It alone targets, against nobody targeting."""
    rival_targets: float
    """All target, against all but it."""
    exclusive_or_rival_gets_it: float
    """It alone targets, against all but it."""


class CouponsSellerOffer(Schema):
    """What a seller of purchase histories can charge with take-it-or-leave-it offers."""

    buyers: list[str]
    """Who is sold the data."""
    revenue: float
    """The sum of the buyers' fees."""


class CouponsHistoryValue(Schema):
    """Coupons chosen from a length of history, and judged on the full history."""

    trips: int | None
    """Each household's last so many trips; null for all."""
    gain: dict[str, float]
    """By owner: the profit added by being the only one with coupons."""
    gain_share: dict[str, float | None]
    """That as a share of its profit without them; null where that profit is not positive."""
    seller_revenue: float | None = None
    """Equilibrium: the most that a data seller can charge."""


class CouponsScenarioResult(Result):
    """The fields of the other goal are null or empty."""

    goal: Literal["campaign", "equilibrium"]
    """As asked."""
    brands: list[CouponsBrandUsed]
    """The owners, prices and costs that were used."""
    category_share: float | None
    """The assumed share of trips with a purchase, if one was given."""
    step: float | None
    """The step used; null for any amount."""
    cap: float | None
    """The cap used."""
    households: float
    """All households, by weight."""
    households_with_coupon: float
    """Those that get a coupon."""
    coupon_sizes: list[CouponsSize]
    """The distribution of the coupons that are published."""
    by_history: list[CouponsHistoryValue]
    """The gain by length of history, shortest first."""
    expected_redemption: float
    """What the published coupons are expected to pay out."""

    manufacturer: str | None = None
    """Campaign: who sends the coupons."""
    profit: float | None = None
    """Campaign: its expected profit over all its brands, net of coupons."""
    profit_without_coupons: float | None = None
    """Campaign: its profit with none."""
    gain: float | None = None
    """Campaign: the difference."""
    gain_range: tuple[float, float] | None = None
    """Campaign: a 90% range of the gain, from the coefficients' sampling error. Null if supplied."""
    held_back: bool = False
    """Campaign: it was cut back, as the range of its gain spanned zero."""
    horizon: int | None = None
    """Campaign: the trips over which loyalty was counted; null for a model without it."""
    redemption_by_existing_buyers: float | None = None
    """Campaign: the part of the redemption paid to people who would have bought the brand anyway."""
    cannibalised_profit: float | None = None
    """Campaign: the profit that the coupons take from the firm's other brands."""
    blanket: CouponsBlanket | None = None
    """Campaign: the best coupon without targeting."""
    exact: bool | None = None
    """Campaign: whether no better assignment exists."""
    gap: float | None = None
    """Campaign: the most profit that a better assignment could add, judged on the history that was used."""
    upper_bound: float | None = None
    """Campaign: `profit` plus `gap`."""
    shadow_price: float | None = None
    """Campaign: the profit that one more unit of budget would add."""

    outcomes: list[CouponsOutcome] = Field([])
    """Equilibrium: one for every combination of who targets, starting with nobody."""
    targeting: list[str] | None = None
    """Equilibrium: who targets in the outcome that is published."""
    value_of_targeting: dict[str, CouponsTargetingValue] = Field({})
    """Equilibrium: by owner."""
    seller_revenue: list[CouponsSellerOffer] = Field([])
    """Equilibrium: for every set of buyers, best first."""

"""A menu of plans to try, and what it does for customers and for the firm."""

from typing import Literal, Self

from pydantic import Field, model_validator

from app.engines.contract import Result
from app.engines.plans.menu import MAX_CYCLE_DAYS, MAX_PLANS, Amount, Menu, require_distinct
from app.engines.plans.model import Forecaster, PlansParameters
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_PATH_ROWS = 5_000_000
DEFAULT_PATH_CUSTOMERS = 3

RankBy = Literal["expected_cost", "expected_utility", "expected_bill"]


class PlansSimulation(Schema):
    """What goes into the `paths` table."""

    customers: list[Name] = Field([], max_length=100)
    """Whose cycles to simulate; by default the first three customers'."""
    paths: int = Field(20, ge=1, le=100_000)
    """Cycles per customer and plan."""


class PlansSettings(Schema):
    model_config = example(
        {
            "cycle_days": 30,
            "plans": [
                {"name": "small", "fee": 15, "quota": 300, "overage_price": 0.55},
                {"name": "medium", "fee": 25, "quota": 600, "overage_price": 0.55},
                {"name": "large", "fee": 35, "quota": 1000, "overage_price": 0.3},
            ],
        }
    )

    cycle_days: int = Field(30, ge=1, le=MAX_CYCLE_DAYS)
    """Days in a billing cycle."""
    plans: Menu | None = None
    """The menu to recommend from; by default today's."""
    rank_by: RankBy = "expected_cost"
    """What orders a customer's options."""
    horizon: int | None = Field(None, ge=1, le=24)
    """Coming cycles over which a fitted model's usage and savings are averaged. By default half the median
    customer's whole cycles, which is the backtest's proportion, and at most 12."""
    min_saving_chance: float | None = Field(None, ge=0, le=1)
    """A customer whose plan is on the menu moves only if a saving is this likely. By default 0.5, or 0 for a
    model fitted with `forecast` `paper` and when ranking by utility."""
    current_plans: Menu | None = None
    """Today's menu; by default the plans that the panel's customers are on."""
    unit_cost: Amount = 0
    """What one unit of usage costs the firm, in money."""
    max_discount: float = Field(0, ge=0, le=1)
    """The share of a plan's fee that a personal offer may take off."""
    simulation: PlansSimulation = Field(default_factory=PlansSimulation)
    """Which paths to simulate. No other figure depends on them."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for menu in (self.plans, self.current_plans):
            require_distinct((plan.name for plan in menu or ()), "plan")
        require_distinct(self.simulation.customers, "customer")
        customers = len(self.simulation.customers) or DEFAULT_PATH_CUSTOMERS
        plans = len(self.plans or self.current_plans or ()) or MAX_PLANS
        if customers * plans * self.simulation.paths * self.cycle_days > MAX_PATH_ROWS:
            raise ValueError(f"The simulation may have {MAX_PATH_ROWS:,} days in all. Ask for fewer paths.")
        return self


def check_settings(settings: PlansSettings, parameters: PlansParameters | None) -> None:
    if parameters is not None and not (settings.plans or settings.current_plans):
        raise InvalidInputError("A supplied model has no menu of its own. Give `plans`.")


class PlansSummary(Schema):
    """One plan of the menu. Means are per cycle, over all customers as if each were on it."""

    name: str
    """The plan's name."""
    fee: float
    """Money per cycle."""
    quota: float | None
    """The usage included. Null: unlimited."""
    overage_price: float | None
    """Money per unit beyond the quota. Null: a hard cap."""
    customers: int
    """Customers for whom it ranks first."""
    revenue: float
    """Those customers' expected bills, in money per cycle."""
    margin: float
    """That revenue less the cost of their usage."""
    expected_cost: float | None
    """Mean expected cost, in money, over the customers who have one."""
    expected_utility: float
    """Mean expected utility."""
    expected_usage: float
    """Mean usage."""
    expected_bill: float
    """Mean bill, in money."""
    overage_probability: float
    """Mean chance of passing the quota."""
    past_bill: float | None
    """Mean bill of past cycles re-priced, in money; null with no whole cycle."""
    usage_path: list[list[float]]
    """The median customer's usage so far, by day: the 10th, 50th and 90th percentiles of simulated cycles."""


class PlansTotals(Schema):
    """Sums per cycle over the customers whose current plan is known."""

    revenue: float
    """Expected bills, in money."""
    margin: float
    """Revenue less `unit_cost` times usage."""
    usage: float
    """Expected usage."""


class PlansMove(Schema):
    from_plan: str
    """The plan today. Beyond the 30 most common, `(other)`."""
    to_plan: str
    """The recommended plan."""
    customers: int
    """How many move, or stay."""
    revenue_change: float
    """The change in their expected bills, in money per cycle."""


class PlansPastSaving(Schema):
    """What the recommended plans would have taken off past bills, in money per cycle for all customers."""

    mean: float
    """Over all whole cycles."""
    low: float
    """In the worst of the last 12 cycles."""
    high: float
    """In the best of the last 12 cycles."""


class PlansRange(Schema):
    """An uncertain amount of money per cycle, averaged over the horizon."""

    estimate: float
    """Its expected value."""
    low: float
    """The 5th percentile."""
    high: float
    """The 95th percentile."""


class PlansFirm(Schema):
    """The proposed menu against today's."""

    customers: int
    """Customers whose current plan is known; the figures here are about them."""
    today: PlansTotals
    """Everybody stays on their current plan."""
    today_best: PlansTotals | None
    """Everybody takes their best plan of today's menu; null where that menu is not known."""
    proposed: PlansTotals
    """Everybody takes their recommended plan."""
    with_offers: PlansTotals
    """Those with an offer take it and the rest stay."""
    switching: int
    """Customers whose recommended plan is not their current one."""
    worse_off: int
    """Customers to whom their recommended plan costs more than their current one."""
    offers: int
    """Customers with an offer that raises the margin and leaves them no worse off."""
    saving: float
    """The fall in customers' expected cost, in money per cycle."""
    saving_range: PlansRange | None = None
    """The same with its range; null for a supplied model."""
    held_back: int = 0
    """Customers who stay although another plan is expected to cost less, as a saving is not likely enough."""
    past_saving: PlansPastSaving | None
    """Null with no whole past cycle."""
    choices_explained: float
    """The share of customers whose `eta` lies within the bounds that their current plan implies."""
    migration: list[PlansMove]
    """From each current plan to each recommended one, largest first."""


class PlansScenarioResult(Result):
    customers: int
    """Customers scored."""
    rank_by: RankBy
    """What ordered their options."""
    forecast: Forecaster = "model"
    """What their usage was forecast by."""
    horizon: int | None = None
    """The coming cycles over which it was averaged; null for a model that knows no cycles."""
    saving_range: PlansRange | None = None
    """The mean saving of a customer whose current plan is known; null for a supplied model."""
    plans: list[PlansSummary]
    """In the menu's order."""
    firm: PlansFirm | None
    """Null where no customer's current plan and its fee are known."""

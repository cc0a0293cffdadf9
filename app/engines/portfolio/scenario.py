"""What a portfolio scenario reports."""

from typing import Literal

from pydantic import Field

from app.engines.contract import Result
from app.engines.portfolio.channels import Dynamics, Kind, PortfolioCurve, PortfolioInterval
from app.engines.portfolio.settings import PortfolioSettings, check_settings
from app.vocabulary.schema import Schema

__all__ = ["PortfolioScenarioResult", "PortfolioSettings", "check_settings"]

BaselineName = Literal["current_practice", "no_spend", "myopic", "proportional"]


class PortfolioBaseline(Schema):
    """Another way to spend, simulated on the same draws as the plan."""

    name: BaselineName
    """`current_practice`: the last year's spend, replayed. `no_spend`: none, at the plan's prices.
    `myopic`: the best for next period's profit alone. `proportional`: the plan's direct spend, split in
    proportion to historical customer value."""
    value: PortfolioInterval
    """Its value. The interval is the simulation's error."""
    gain: PortfolioInterval
    """The plan's value less this one's. The interval is the simulation's error."""
    gain_with_uncertainty: PortfolioInterval | None
    """The same gain, with the uncertainty of the coefficients too. Null for a supplied model."""
    spend: float | None = None
    """What it costs in an average period."""


class PortfolioEvidence(Schema):
    """The plan simulated on fresh draws. All of it is the model's estimate, not a measured effect."""

    coming_period: PortfolioInterval | None = None
    """The profit that the coming period's decisions gain over current practice, with their later effects and
    all the uncertainty of the fit. Null where current practice is not known."""
    gain_draws: list[float] = Field(default=[])
    """That gain under draws of the fit, which all scenarios of one model and dynamics share. The spread of
    their differences is the uncertainty of a difference between two scenarios."""
    value: PortfolioInterval
    """The plan's simulated value."""
    baselines: list[PortfolioBaseline]
    """`current_practice` comes first, and is left out where it is not known."""
    customers: int
    """Customers simulated."""
    paths: int
    """Futures simulated."""


class PortfolioBudgetUse(Schema):
    """How the budget is used."""

    unspent: float
    """Left over in the coming period, in currency."""
    clearing_price: float
    """The shadow price at which the coming period alone meets the budget."""
    upper_bound: float | None
    """The Lagrangian bound: with mass spend as planned, no policy for direct effort that keeps the budget
    is worth more. Null where the price is a control."""
    optimality_gap: float | None
    """The most that a better policy could add, as a share of `upper_bound`."""


class PortfolioBudgetPoint(Schema):
    budget: float
    """Currency per period."""
    total_value: float
    """The value of the best plan under it."""
    shadow_price: float
    """The net value of one more unit of budget."""
    spend: float
    """What the coming period would cost."""


class PortfolioLimitUse(Schema):
    """Which limits bind in the coming period."""

    effort_min: float
    """The least effort allowed, outside segments with limits of their own."""
    effort_max: float
    """The most effort allowed, likewise."""
    customers_at_min: int
    """Customers who get their least."""
    customers_at_max: int
    """Customers who get their most."""
    customers_at_share: int
    """Customers held by `max_share_of_state`."""
    customers_not_contacted: int
    """Customers of the model who are in `do_not_contact`."""
    mass_min: float | None
    """The least mass spend allowed."""
    mass_max: float | None
    """The most mass spend allowed."""
    mass: Literal["min", "max", "share", "held"] | None
    """What stops mass spend, if anything. `held`: its effect is too uncertain, so it stays as it was."""
    price: Literal["min", "max"] | None
    """The limit that the price is at, if any."""


class PortfolioRefinement(Schema):
    """What changes when the grids of states and knots are made twice as fine."""

    value: float
    """The change in customers' value, as a share of it."""
    effort: float
    """The mean absolute change in effort, as a share of the largest effort."""
    mass: float
    """The change in mass spend, as a share of it."""
    price: float
    """The change in price, as a share of it."""


class PortfolioSegmentPlan(Schema):
    """One segment's totals, and the reduced functions of its average customer."""

    segment: str
    """Its name; `all` for customers who are in none."""
    customers: int
    """How many it has."""
    total_effort: float
    """Their effort in the coming period."""
    total_value: float
    """The sum of their values."""
    state: list[float]
    """States of one customer."""
    effort: list[float]
    """The effort at each."""
    value: list[float]
    """The value at each."""


class PortfolioMeanFunctions(Schema):
    """The reduced functions of the mean state."""

    state: list[float]
    """Mean states of the active customers."""
    value: list[float]
    """The portfolio's value at each."""
    mass: list[float] | None
    """Mass spend at each; null where the model has none."""
    price: list[float] | None
    """The price at each; null where it is not a control."""


class PortfolioBand(Schema):
    """One number a period, starting with the coming one. 90% of simulated futures lie in the band."""

    mean: list[float]
    """The mean over futures."""
    low: list[float]
    """The 5th percentile."""
    high: list[float]
    """The 95th percentile."""


class PortfolioPaths(Schema):
    """Monte Carlo paths of the whole portfolio under the plan."""

    spend: PortfolioBand
    """The cost of mass and direct effort, in currency."""
    sales: PortfolioBand
    """The sum of the states."""
    profit: PortfolioBand
    """Margin less spend, in currency."""
    customers: PortfolioBand
    """Customers who have not churned."""
    mass: PortfolioBand | None
    """Mass spend; null where the model has none."""
    price: PortfolioBand | None
    """The price; null where it is not a control."""


class PortfolioChannelPlan(Schema):
    """One channel in the coming period."""

    name: str
    """Its column."""
    kind: Kind
    """`direct` or `mass`."""
    spend: float
    """What it costs under the plan."""
    usual_spend: float | None = None
    """What it costs under current practice, if that is known."""
    marginal_return: float | None = None
    """The discounted sales that one more unit of spend would cause; null where none may be added."""
    marginal_return_interval: PortfolioInterval | None = None
    """The same, with the uncertainty of the fit."""
    added_sales: PortfolioInterval | None = None
    """The discounted sales that the plan's spend causes, over all lags, against none."""
    customers_contacted: int | None = None
    """Direct: those who get any."""
    held: bool = False
    """It stays as usual, because the panel cannot show that a change would pay."""
    curve: PortfolioCurve | None = None
    """The discounted sales that other total spends in the coming period would cause, each aimed at its
    best."""


class PortfolioCalendarEntry(Schema):
    """What one channel is to cost in one period."""

    period: str
    """Its label."""
    channel: str
    """Its column."""
    spend: float
    """Under the plan."""
    usual_spend: float | None = None
    """Under current practice."""


class PortfolioShift(Schema):
    """Who gets more direct effort than usual, and who less."""

    by: str
    """`change`, `segment`, `expected sales` or `last purchase`."""
    group: str
    """Its level or band."""
    customers: int
    """How many it has."""
    usual_effort: float
    """Their effort in an average period of the last year."""
    effort: float
    """Their effort in the coming period."""


class PortfolioScenarioResult(Result):
    """The plan for the coming period, and the evidence for it."""

    dynamics: Dynamics = "paper"
    """The dynamics that it was solved under."""
    channels: list[PortfolioChannelPlan] = Field(default=[])
    """The coming period, by channel."""
    calendar: list[PortfolioCalendarEntry] = Field(default=[])
    """Spend by period and channel, over `horizon`, or else over the next year."""
    unspent: float | None = None
    """What the calendar leaves of `total_budget`."""
    shifts: list[PortfolioShift] = Field(default=[])
    """Empty where current practice is not known."""
    total_value: float
    """The sum of customers' values less the discounted mass cost, in currency."""
    mass: float | None
    """Mass spend in the coming period; null where the model has none."""
    price: float | None
    """The price in the coming period; null where it is not a control."""
    total_effort: float
    """The sum of direct effort in the coming period."""
    spend: float
    """What mass and direct effort cost in the coming period, in currency."""
    shadow_price: float
    """The net value of one more unit of budget in a period; 0 when it does not bind."""
    customers: int
    """Customers planned for."""
    customers_contacted: int
    """Those who get any effort."""
    converged: bool
    """Every subproblem was solved and the policies settled."""
    iterations: int
    """Rounds of the decomposition."""
    criterion_1: float
    """The largest relative change of a policy in the last round: the stopping rule."""
    criterion_2: float
    """The relative difference between the sum of the customers' values and the mean state's value."""
    refinement: PortfolioRefinement
    """The change from refining the grid."""
    limits: PortfolioLimitUse
    """Which limits bind."""
    budget: PortfolioBudgetUse | None
    """Null without a budget."""
    budget_curve: list[PortfolioBudgetPoint]
    """Value against budget, in rising order; empty unless asked for."""
    evidence: PortfolioEvidence
    """The gain over other ways to spend."""
    segments: list[PortfolioSegmentPlan]
    """The 12 largest. The table `segment_functions` has more."""
    mean_functions: PortfolioMeanFunctions
    """Value, mass spend and price against the mean state."""
    paths: PortfolioPaths
    """What to expect over the next periods."""

    @property
    def is_forecast(self) -> bool:
        """Nothing was ever spent, so there are values and no plan."""
        return self.dynamics == "learned" and all(
            each.held and not each.spend and not each.usual_spend for each in self.channels
        )

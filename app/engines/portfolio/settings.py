"""What a portfolio scenario is asked for."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.engines.distinct import refusing_repeats
from app.engines.portfolio.channels import MAX_DIRECT, MAX_MASS, kind_of
from app.engines.portfolio.parameters import PortfolioParameters
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_AMOUNT = 1e15
_SHOWN: dict[str, Any] = {"advanced": False}

Amount = Annotated[float, Field(ge=0, le=MAX_AMOUNT)]


def _require_order(low: float | None, high: float | None) -> None:
    if low is not None and high is not None and low > high:
        raise ValueError(f"`min` ({low:g}) is above `max` ({high:g}).")


class PortfolioCost(Schema):
    """What an amount x of a control costs: `scale * x ** power`."""

    scale: float = Field(1, ge=1e-15, le=MAX_AMOUNT)
    """Currency per unit of the control."""
    power: float = Field(1, ge=0.1, le=5)
    """Above 1, each further unit costs more."""


class PortfolioLimits(Schema):
    min: Amount | None = None
    """The least in a period. By default the panel's lowest, or 0 for a supplied model."""
    max: Amount | None = Field(None, json_schema_extra=_SHOWN)
    """The most in a period. By default the panel's highest; a supplied model needs this or a budget."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _require_order(self.min, self.max)
        return self


class PortfolioControl(PortfolioLimits):
    """The limits and cost of a control, in the unit of its panel column."""

    max_share_of_state: float | None = Field(None, gt=0, le=MAX_AMOUNT)
    """A cap, as a share of the customer's latest value (for mass, of everyone's). `min` overrides it."""
    cost: PortfolioCost = PortfolioCost()
    """By default the amount itself."""


class PortfolioSegmentLimits(PortfolioLimits):
    """Limits that replace `effort.min` and `effort.max` for one segment."""

    segment: Name
    """As in the model's `customers` table."""


class PortfolioEffort(PortfolioControl):
    """The limits and cost of direct effort on one customer, in the unit of the panel's `effort`."""

    menu: list[Amount] | None = Field(None, min_length=1, max_length=100)
    """The only amounts that may be chosen. Include 0 to allow no contact."""
    segments: list[PortfolioSegmentLimits] = Field([], max_length=1000)
    """Limits per segment."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({limits.segment for limits in self.segments}) < len(self.segments):
            raise ValueError("`segments` names a segment twice.")
        return self


class PortfolioChannel(PortfolioLimits):
    """One channel's own terms. What it leaves out comes from `effort` or `mass`."""

    name: Name
    """Its column."""
    menu: list[Amount] | None = Field(None, min_length=1, max_length=100)
    """Direct: the only amounts that may be chosen. Include 0 to allow no contact."""
    cost: PortfolioCost | None = None
    """What an amount costs."""
    budget: Amount | None = Field(None, json_schema_extra=_SHOWN)
    """The most that it may cost in a period."""
    do_not_contact: list[Name] = Field([], max_length=1_000_000)
    """Direct: customers who get none of it."""

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        if kind_of(self.name) == "mass" and (self.menu or self.do_not_contact):
            raise ValueError("a mass channel has no `menu` or `do_not_contact`")
        return self


class PortfolioPrice(Schema):
    """Makes the price a control. The state is then sales in units."""

    min: float = Field(ge=1e-9, le=MAX_AMOUNT)
    """The lowest price allowed, in currency per unit."""
    max: float = Field(ge=1e-9, le=MAX_AMOUNT)
    """The highest price allowed."""
    unit_cost: Amount = 0
    """Currency per unit sold."""
    paid_on: Literal["next", "current"] = "next"
    """`next`: the price is paid on the sales that it causes. `current`: on sales already made, as in the
    paper, which makes the best price swing between its limits."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        _require_order(self.min, self.max)
        return self


class PortfolioGrid(Schema):
    """How finely each subproblem is solved."""

    states: int = Field(65, ge=11, le=513)
    """States in each customer's grid."""
    knots: int = Field(21, ge=5, le=101)
    """Levels of each control that are compared before the best is refined."""


class PortfolioSimulation(Schema):
    """The Monte Carlo paths and the evidence."""

    periods: int = Field(24, ge=1, le=240)
    """Periods in the reported paths."""
    paths: int | None = Field(None, ge=8, le=2000)
    """Simulated futures. By default 400 for a few customers, falling to 8 for thousands."""
    customers: int = Field(2000, ge=100, le=10_000)
    """Above this many customers, a stratified sample of this size stands for all of them in the
    simulations. Every customer's own subproblem is still solved."""


class PortfolioSettings(Schema):
    """What to solve for."""

    model_config = example({"discount": 0.95, "margin": 0.3, "effort": {"max": 50}, "budget": 4000})

    discount: float = Field(ge=0.01, le=0.9999, title="Discount factor")
    """What money a period from now is worth today, such as 0.99 for a month."""
    margin: float | None = Field(None, ge=1e-15, le=MAX_AMOUNT)
    """Profit per unit of value: 1 by default, for a panel of profits. Not with `price`."""
    price: PortfolioPrice | None = None
    """Choose the price too."""
    effort: PortfolioEffort = Field(PortfolioEffort(), title="Direct effort", json_schema_extra=_SHOWN)
    """Direct effort per customer and period, in each direct channel."""
    mass: PortfolioControl = Field(PortfolioControl(), title="Mass spend")
    """Mass marketing per period, in each mass channel."""
    channels: list[PortfolioChannel] = Field([], max_length=MAX_DIRECT + MAX_MASS)
    """Limits, menus, costs and budgets for single channels."""
    budget: Amount | None = Field(None, json_schema_extra=_SHOWN)
    """The most that mass and direct effort may cost together, in currency per period."""
    horizon: int | None = Field(None, ge=1, le=156, json_schema_extra=_SHOWN)
    """How many periods the calendar covers, starting with the coming one; by default a year."""
    total_budget: Amount | None = Field(None, json_schema_extra=_SHOWN)
    """An amount to spread over the `horizon` and all channels."""
    leave_unspent: bool = False
    """Keep the part of `total_budget` that would earn less than it costs."""
    budget_curve: list[Amount] = Field([], max_length=20, json_schema_extra=_SHOWN)
    """Further budgets at which to report the value."""
    do_not_contact: list[Name] = Field([], max_length=1_000_000)
    """Customers who get no direct effort."""
    method: Literal["policy_iteration", "value_iteration"] = "policy_iteration"
    """How each subproblem is solved. Both give the same answer; the first is faster."""
    coupling: Literal["regression", "nadaraya_watson"] = "regression"
    """How the mass subproblem learns from simulation what direct effort adds and costs at each state."""
    noise: Literal["gaussian", "residuals"] = "gaussian"
    """The shape of each customer's noise. `residuals` needs a fitted model."""
    grid: PortfolioGrid = PortfolioGrid()
    """The states and control knots of each subproblem."""
    tolerance: float = Field(1e-6, ge=1e-9, le=1e-2)
    """Stop when no policy changes by more than this share: the paper's criterion 1."""
    max_iterations: int = Field(50, ge=1, le=200)
    """Of the decomposition."""
    simulation: PortfolioSimulation = PortfolioSimulation()
    """How much is simulated for the paths and the evidence."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _margin_or_price(self) -> Self:
        if self.price is not None and self.margin is not None:
            raise ValueError("Give `margin` or `price`, not both: with a price, the margin follows from it.")
        if self.price is not None and self.total_budget is not None:
            raise ValueError(
                "Only the paper's dynamics set a `price`, and they cannot spread a `total_budget`."
            )
        refusing_repeats("`{what}` names {name!r} twice")((own.name for own in self.channels), "channels")
        if self.price is None and self.margin is None:
            self.margin = 1
        return self


def check_settings(settings: PortfolioSettings, parameters: PortfolioParameters | None) -> None:
    """Refuse at once what a supplied model cannot do. The job checks whatever needs the stored model."""
    if parameters is None:
        return
    if settings.noise == "residuals":
        raise InvalidInputError("settings.noise: a supplied model has no residuals. Use `gaussian`.")
    own = any(each.name == "effort" and (each.max, each.menu) != (None, None) for each in settings.channels)
    if settings.effort.max is None and settings.effort.menu is None and settings.budget is None and not own:
        raise InvalidInputError(
            "settings.effort.max: a supplied model has no panel to take limits from. "
            "Give `effort.max`, `effort.menu` or a `budget`."
        )

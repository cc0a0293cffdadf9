"""What a brand scenario reports. Money is per period, except values and gains, which are present values."""

from typing import Literal

from pydantic import Field

from app.engines.brand.model import BrandElasticity, Scope
from app.engines.brand.parameters import BrandParameters
from app.engines.contract import Result
from app.vocabulary.schema import Schema

Horizon = Literal["myopic", "two_year", "forward_looking"]


class BrandDecision(Schema):
    """The equilibrium at one state. Lists are in brand order."""

    equity: list[float]
    """Equity at the start of the period, in utility."""
    quarter: int
    """The quarter of the year."""
    advertising: list[float]
    """Money per period."""
    promotion: list[float]
    """Money off per unit."""
    value: list[float | None]
    """The present value of expected profit; null for a brand pooled with others outside the game."""
    share: list[float]
    """The expected share of the potential market."""
    profit: list[float]
    """This period's expected profit, net of advertising and promotion."""
    promotion_spend: list[float]
    """What the promotion costs the manufacturer, money per period."""


class BrandCertificate(Schema):
    """The evidence that a solution is an equilibrium."""

    converged: bool
    """Whether the value functions settled."""
    iterations: int
    """Sweeps through the seasons."""
    deviation_gain: float
    """The most money that a brand gains by deviating alone, at the states reported."""
    deviation_gain_share: float
    """The largest such gain as a share of the brand's value, there and at the grid's nodes."""
    starts: int
    """Starting points tried."""
    starts_agreeing: int
    """How many of them reached this equilibrium."""
    other_equilibria: int
    """How many of them settled somewhere else."""
    grid: int
    """Chebyshev nodes per brand."""
    grid_error: float
    """The largest relative change in a budget or value at the states reported, on a coarser grid."""
    state_range: list[tuple[float, float]]
    """The equity covered, for each brand that is tracked."""
    stays_in_range: bool
    """Whether the states reported, and the paths from them, stay within it."""


class BrandBudget(Schema):
    """Average spend under one way of planning. Lists are in brand order."""

    horizon: Horizon | Literal["actual"]
    """`actual` is what was spent: over the panel, or today for a supplied model."""
    discount: float | None
    """The discount factor per period."""
    advertising: list[float]
    """Money per period."""
    promotion: list[float]
    """Money off per unit."""
    equilibrium: BrandCertificate | None
    """The evidence for it; null for `actual`."""


class BrandGain(Schema):
    """A present value gained over all brands keeping today's spend, from the first state."""

    brand: str
    """The brand."""
    gain: float
    """Money."""
    low: float | None
    """Its 5th percentile over the estimates' uncertainty; null for a supplied model."""
    high: float | None
    """Its 95th percentile."""


class BrandBestReply(Schema):
    """A brand's best plan at the first state when every rival keeps today's spend."""

    brand: str
    """The brand."""
    advertising: float
    """Money per period."""
    promotion: float
    """Money off per unit."""
    value: float
    """The present value of its expected profit."""
    gain: float | None
    """Over keeping its own spend too; null where that is unknown."""
    low: float | None
    """The gain's 5th percentile over the estimates' uncertainty; null for a supplied model."""
    high: float | None
    """Its 95th percentile."""
    equilibrium: BrandCertificate
    """The evidence that the plan is optimal."""


class BrandBand(Schema):
    """A quantity over the simulated periods."""

    mean: list[float]
    """The mean over paths."""
    low: list[float]
    """The 5th percentile."""
    high: list[float]
    """The 95th percentile."""


class BrandPath(Schema):
    """A brand's future from the first state, as shocks to equity arrive."""

    brand: str
    """The brand."""
    equity: BrandBand
    """At the start of each period, in utility."""
    advertising: BrandBand
    """Money per period."""
    promotion: BrandBand
    """Money off per unit."""
    share: BrandBand
    """Of the potential market."""
    profit: BrandBand
    """Money per period."""


class BrandPlannedPeriod(Schema):
    """One period's budgets if no shock to equity comes. Lists are in brand order."""

    period: str
    """The day on which it begins, or its number."""
    advertising: list[float]
    """Money per period."""
    promotion: list[float]
    """Money off per unit."""


class BrandCurve(Schema):
    """A player's policy over its own equity, with the rest as in the first state."""

    brand: str
    """The brand."""
    equity: list[float]
    """In utility."""
    advertising: list[float]
    """Money per period."""
    promotion: list[float]
    """Money off per unit."""
    value: list[float]
    """The present value of expected profit."""


class BrandScenarioResult(Result):
    """Advertising and promotion budgets in Markov perfect equilibrium."""

    brands: list[str]
    """The brand order."""
    players: list[str]
    """The brands that chose their spend."""
    budget_scope: Scope
    """Whether money is for the average `store` or the whole `market`."""
    discount: float
    """The discount factor per period."""
    states: list[BrandDecision]
    """The budgets, solved at each state asked for."""
    equilibrium: BrandCertificate
    """The evidence for them."""
    total_spend: float
    """The players' advertising and promotion money at the first state."""
    gains: list[BrandGain]
    """What the equilibrium gains each player. Empty where today's spend is unknown."""
    held_back: list[str] = Field(default_factory=list)
    """Players whose limits were narrowed around today's spend, as the range of their gain spanned zero."""
    calendar: list[BrandPlannedPeriod] = Field(default_factory=list)
    """The year from the first state. Empty for a model without a calendar."""
    budgets: list[BrandBudget]
    """Actual spend beside each horizon's, averaged over the panel's periods, or over `states` for a
    supplied model."""
    best_replies: list[BrandBestReply]
    """By player. Empty where today's spend is unknown."""
    elasticities: list[BrandElasticity]
    """At today's equity and spend, with this scenario's costs."""
    paths: list[BrandPath]
    """By tracked brand. The table `paths` has every simulated path."""
    curves: list[BrandCurve]
    """By player. The table `policy` covers every brand's equity and every quarter."""
    parameters: BrandParameters
    """The model as solved, with the scenario's costs and prices filled in."""

"""A usage model: how to fit one, how to supply one, and what a fit reports."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.engines.contract import Result
from app.engines.plans.menu import Amount, PlansPlan, require_distinct
from app.engines.plans.panel import MAX_AMOUNT
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, example

MAX_SUPPLIED_CUSTOMERS = 200_000
MAX_PAST_CYCLES = 120

Weight = Annotated[float, Field(ge=-MAX_AMOUNT, le=MAX_AMOUNT)]

Forecaster = Literal["model", "trend", "recent_cycles", "past_cycles"]
FORECASTERS: dict[str, str] = {
    "model": "the daily model",
    "trend": "each customer's level and trend",
    "recent_cycles": "the last three cycles re-priced",
    "past_cycles": "all past cycles re-priced",
}

_PAPER_OPTIONS = {"level", "shrinkage", "reference", "penalty", "price_sensitivity"}
_SHAPE = {"mu": 0.018, "beta": 0.00125, "gamma": 0.0005, "eta": 0.1666}


class PlansReward(Schema):
    """A day's reward: mu a - beta a^2/2 + gamma a d - eta p max(a - q, 0), or kappa q if a is 0.

    Here a is the usage, d the days left, q the quota left and p the overage price.
    """

    mu: Weight
    """The worth of the first unit, per unit of usage."""
    beta: Weight
    """How fast that worth falls, per squared unit."""
    gamma: Weight
    """The extra worth of a unit per day left in the cycle."""
    eta: Weight
    """Price sensitivity, per unit of money."""
    kappa: Weight = 0
    """The reward of a day without use, per unit of quota left."""


class PlansReference(Schema):
    """The distribution of a day's usage that the reward tilts. Its units are the reward's."""

    mu: Weight
    """Over `beta`, the most likely usage at the cycle's end."""
    beta: float = Field(ge=1e-40, le=MAX_AMOUNT)
    """One over the variance of usage before it is cut at 0."""
    gamma: Weight
    """Added to `mu` per day left."""
    eta: Amount
    """Times the overage price, taken from `mu` beyond the quota."""
    zero_probability: float = Field(ge=0, lt=1)
    """The chance of a day without use."""


class PlansPrior(Schema):
    """Reward parameters to pull toward, in the reward's units. Those left out are not penalised."""

    mu: Weight | None = None
    """The worth of the first unit."""
    beta: Weight | None = None
    """How fast that worth falls."""
    gamma: Weight | None = None
    """The extra worth per day left."""
    eta: Weight | None = None
    """Price sensitivity."""
    kappa: Weight | None = None
    """The reward of a day without use."""


class PlansPenalty(Schema):
    """Added to the negative log-likelihood per cycle. Distances are in a typical day's reward."""

    prior: PlansPrior
    """Where the penalties pull."""
    l1: float = Field(0, ge=0, le=1e6)
    """The weight on absolute distances; it can hold a parameter exactly at its prior."""
    l2: float = Field(0, ge=0, le=1e6)
    """The weight on squared distances."""

    @model_validator(mode="after")
    def _pulls_on_something(self) -> Self:
        if not self.prior.model_dump(exclude_none=True):
            raise ValueError("Give at least one parameter in `prior`, or leave out the penalty.")
        return self


class PlansOptions(Schema):
    model_config = example({"forecast": "auto", "level": "customer", "shrinkage": True})

    forecast: Literal["auto", "paper", "trend", "recent_cycles"] = "auto"
    """What plans are ranked on: the `paper`'s daily model, each customer's level and `trend`, or their last
    three cycles re-priced. `auto` takes the backtest's winner. Left out, it is `paper` if any of the next
    five options is given."""
    level: Literal["customer", "segment", "pooled"] = "customer"
    """Who shares one set of parameters: nobody, each segment, or everybody."""
    shrinkage: bool = True
    """Pull each customer's noisy fit toward the others', by as much as the data call for."""
    reference: PlansReference | None = None
    """A known reference distribution. By default it is fitted."""
    penalty: PlansPenalty | None = None
    """L1 and L2 penalties toward a prior."""
    price_sensitivity: Amount | None = None
    """The reward's `eta` plus the reference's, per unit of money, for customers whose data cannot show
    it. By default they take the other customers', or 0."""
    missing_days: Literal["unknown", "zero"] = "unknown"
    """What a day without a row means, between a customer's first and last rows."""
    max_missing_days: int = Field(3, ge=0, le=15)
    """Unknown days per cycle that are bridged at the customer's mean. Days after more are left out."""

    @model_validator(mode="before")
    @classmethod
    def _keep_to_the_paper(cls, given: Any) -> Any:
        """Options stored before `forecast` existed name all of the paper's, and so keep their method."""
        if isinstance(given, dict) and _PAPER_OPTIONS & set(given):
            return {"forecast": "paper"} | given
        return given


def check_options(options: PlansOptions, layout: Layout) -> None:
    if options.level == "segment" and layout.column("segment") is None:
        raise InvalidInputError(
            "A fit per segment needs a `segment` column. Upload one, or choose another `level`."
        )


class PlansCustomer(Schema):
    customer: Name
    """The customer's id."""
    reward: PlansReward
    """What they like."""
    reference: PlansReference
    """What they would do with no reward."""
    largest_quota: Amount | None = None
    """The largest quota on which `kappa` was learned, in units of usage. More counts as this much."""
    plan: Name | None = None
    """Their plan today, by its name in a scenario's `current_plans` or `plans`."""
    past_usage: list[Amount] = Field([], max_length=MAX_PAST_CYCLES)
    """Their total usage in past monthly cycles, oldest first, to be re-priced."""

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if self.reward.beta + self.reference.beta <= 0:
            raise ValueError("`reward.beta` + `reference.beta` must be above 0, or usage has no limit.")
        if self.reward.eta + self.reference.eta < 0:
            raise ValueError(
                "`reward.eta` + `reference.eta` must not be negative: a price cannot raise usage."
            )
        return self


class PlansParameters(Schema):
    model_config = example(
        {
            "customers": [
                {
                    "customer": "1",
                    "reward": {**_SHAPE, "kappa": 0.0007},
                    "reference": {**_SHAPE, "zero_probability": 0.05},
                    "largest_quota": 1000,
                    "plan": "medium",
                }
            ]
        }
    )

    customers: list[PlansCustomer] = Field(min_length=1, max_length=MAX_SUPPLIED_CUSTOMERS)
    """Each customer's known parameters."""

    @model_validator(mode="after")
    def _each_customer_once(self) -> Self:
        require_distinct((customer.customer for customer in self.customers), "customer")
        return self


class PlansCoefficient(Schema):
    """One parameter across the fits, in the units of `PlansReward`."""

    estimate: float
    """The median fit, or the only one."""
    std_error: float | None
    """Its standard error, allowing for days that are alike; null where it was set and not estimated."""
    low: float
    """The 10th percentile of the fits."""
    high: float
    """The 90th percentile of the fits."""


class PlansCoverage(Schema):
    """What the panel held, and how much of it could be used."""

    days: int
    """Days with known usage."""
    days_fitted: int
    """Days in the likelihood."""
    cycles: int
    """Billing cycles with any day."""
    part_cycles: int
    """Cycles that lack too many days to be re-priced."""
    missing_cycles: int
    """Cycles with no known day, between a customer's first and last."""
    missing_days: int
    """Days of the other cycles with no known usage."""
    days_after_gaps: int
    """Days left out because the quota left was unknown."""
    days_at_cap: int
    """Days left out because a hard cap was used up on or before them."""
    days_over_cap: int
    """Days left out because usage passed a hard cap."""


class PlansHeterogeneity(Schema):
    """Whether customers differ by more than sampling noise."""

    ratio: float
    """Variation between customers over that from noise alone; about 1 if they are all alike."""
    p: float
    """The chance of so large a ratio if they are all alike."""
    customers_differ: bool
    """`p` is below 0.01."""


class PlansPriceResponse(Schema):
    """Whether usage falls once the overage price applies."""

    found: bool
    """The effect passes, by two standard errors, what short histories show by themselves (0.1 or more)."""
    effect: float | None
    """The mean fall, in standard deviations of daily usage, before any bound; null with no overage."""
    std_error: float | None
    """The standard error of `effect`."""
    not_identified: int
    """Customers whose own fit cannot show a response."""
    at_zero: int
    """Customers whose price sensitivity is 0."""


class PlansForecastErrors(Schema):
    """How one method did on the held-out cycles, per cycle."""

    usage_mae: float
    """Mean absolute error, in units of usage."""
    usage_rmse: float
    """Root mean squared error, in units of usage."""
    bill_mae: float
    """Mean absolute error of the bill on the customer's own plan, in money."""
    bill_rmse: float
    """Root mean squared error of that bill, in money."""
    chosen_bill: float | None
    """The mean bill of the held-out usage on the plan that the method found cheapest; null with no menu."""


class PlansBacktest(Schema):
    """A refit without each customer's last cycles, against re-pricing their earlier ones."""

    customers: int
    """Customers tested, 1,000 at most."""
    cycles: int
    """Cycles held out."""
    better: Literal["model", "past_cycles", "tie"]
    """Which of the daily model and all past cycles forecast better, by more than chance."""
    winner: Forecaster | None = None
    """The best of all four."""
    model: PlansForecastErrors
    """The model's errors."""
    past_cycles: PlansForecastErrors
    """The errors of re-pricing past cycles."""
    trend: PlansForecastErrors | None = None
    """The errors of each customer's level and trend."""
    recent_cycles: PlansForecastErrors | None = None
    """The errors of re-pricing the last three cycles."""
    range_coverage: float
    """The share of held-out cycles whose usage lay within the range of the earlier ones (5% to 95%)."""


class PlansDynamics(Schema):
    """How usage moves from cycle to cycle, in logs: 0.1 is about a tenth."""

    growth: float
    """Per cycle, shared by all customers; 0 unless it is clear."""
    slope_sd: float
    """How much customers' own growth differs."""
    persistence: float
    """The share of a shock that is left a cycle later."""
    shock_sd: float
    """Of each cycle's new shock."""
    noise_sd: float
    """Of what lasts one cycle only."""


class PlansModelResult(Result):
    customers: int
    """Customers in the model."""
    fits: int
    """Distinct sets of parameters."""
    coefficients: dict[str, PlansCoefficient]
    """The reward's `mu`, `beta`, `gamma`, `eta` and `kappa`, and the reference's `zero_probability`."""
    sums: dict[str, PlansCoefficient]
    """Reward plus reference for `mu`, `beta`, `gamma` and `eta`: what days of use identify."""
    menu: list[PlansPlan] = Field(default_factory=list)
    """The plans that customers are on, cheapest first; empty without fees, or if there are over 30."""
    shrunk: bool = False
    """Customers' fits were pulled toward each other."""
    dispersion: float | None = None
    """How many times noisier cycles are than independent days would make them; 1 at least."""
    cycle_variation: float | None = None
    """The same by the ranks of a customer's days, which heavy tails cannot hide; about 1 if days are
    independent."""
    forecast: Forecaster = "model"
    """What scenarios rank plans on."""
    dynamics: PlansDynamics | None = None
    """Null for a supplied model, or without a whole cycle."""
    coverage: PlansCoverage | None = None
    """Null for a supplied model."""
    heterogeneity: PlansHeterogeneity | None = None
    """Null for a supplied model or a single customer."""
    price_response: PlansPriceResponse | None = None
    """Null for a supplied model."""
    backtest: PlansBacktest | None = None
    """Null for a supplied model, or where no customer has two whole cycles."""

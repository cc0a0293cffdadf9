"""What goes into a pricing model, and what comes out."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.engines.contract import Result
from app.engines.pricing.bounds import (
    MAX_FIRMS,
    MAX_SERVICES,
    MAX_WINDOW,
    Amount,
    Equation,
    SignedAmount,
    require_distinct,
)
from app.vocabulary.schema import Name, Schema, example

SERIES_SHOWN = 24
PERIODS_SHOWN = 260

Learner = Literal["kalman", "ar1", "ar2", "harmonic", "far"]
Forecaster = Literal["additive", "log", "elasticity", "last_value", "median", "log_log", "log_log_rivals"]
Verdict = Literal["won", "lost", "untested"]


class PricingServiceParameters(Schema):
    """What is known of one firm's demand for one service."""

    name: Name
    """Services of the same name in different firms compete."""
    demand: Amount
    """Units sold in the latest period."""
    sensitivity: SignedAmount | Annotated[list[SignedAmount], Field(min_length=1, max_length=10_000)]
    """Units of demand (of log demand, in the log equation) gained per unit of money by which the price is
    below the reference price: one number, or one for each coming period."""
    past_prices: list[Amount] = Field(min_length=1, max_length=10_000)
    """Oldest first, ending with the latest period; at least `reference_window` of them."""
    carry_over: float | None = Field(None, gt=-1, le=1)
    """Log equation only: the share of last period's log demand that stays."""
    intercept: float | None = Field(None, ge=-100, le=100)
    """Log equation only: the constant, in log units."""


class PricingFirmParameters(Schema):
    """One firm's demand."""

    name: Name
    """The firm's name."""
    services: list[PricingServiceParameters] = Field(min_length=1, max_length=MAX_SERVICES)
    """What it sells."""


class PricingParameters(Schema):
    """A demand model that is already known."""

    model_config = example(
        {
            "reference_window": 4,
            "firms": [
                {
                    "name": "firm1",
                    "services": [
                        {"name": "service1", "demand": 100, "sensitivity": 2, "past_prices": [57, 58, 57, 58]}
                    ],
                }
            ],
        }
    )

    reference_window: int = Field(ge=1, le=MAX_WINDOW)
    """Past periods whose prices, over all firms, average to the price that customers expect."""
    equation: Literal["additive", "log"] = "additive"
    """`additive`: D[t] = D[t-1] + sensitivity (r[t] - p[t]).
    `log`: log D[t] = intercept + carry_over log D[t-1] + sensitivity (r[t] - p[t])."""
    firms: list[PricingFirmParameters] = Field(min_length=1, max_length=MAX_FIRMS)
    """Every firm in the market."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct((firm.name for firm in self.firms), "firm")
        for firm in self.firms:
            require_distinct((service.name for service in firm.services), "service")
            for service in firm.services:
                if fault := self._fault(service):
                    raise ValueError(f"{firm.name}, {service.name}: {fault}.")
        return self

    def _fault(self, service: PricingServiceParameters) -> str | None:
        given = [value is not None for value in (service.carry_over, service.intercept)]
        if len(service.past_prices) < self.reference_window:
            return f"`past_prices` needs at least {self.reference_window} values, the `reference_window`"
        if self.equation == "log" and not (all(given) and service.demand > 0):
            return "the log equation needs `carry_over`, `intercept` and a `demand` above 0"
        if self.equation == "additive" and any(given):
            return "`carry_over` and `intercept` need `equation` to be `log`"
        return None


class PricingBand(Schema):
    """A path with its 90% band."""

    periods: list[str]
    """Each period's label: as in the file, or counted from 1 for a supplied model."""
    mean: list[float]
    """The expected value in each period; the median, for demand that is forecast in logs."""
    low: list[float]
    """The 5th percentile."""
    high: list[float]
    """The 95th percentile."""


class PricingEstimate(Schema):
    """A coefficient."""

    estimate: float
    """Its value."""
    std_error: float
    """Its standard error."""


class PricingLogModel(Schema):
    """log D[t] = intercept + carry_over log D[t-1] + sensitivity (r[t] - p[t]) + noise."""

    intercept: PricingEstimate
    """In log units."""
    carry_over: PricingEstimate
    """The share of last period's log demand that stays. The additive equation assumes that all does."""
    sensitivity: PricingEstimate
    """Log demand gained per unit of money below the reference price."""
    elasticity: float
    """Percent change in this period's demand for a 1% rise in price, at the mean price."""
    noise_sd: float
    """The standard deviation of the noise, in log units."""


class PricingElasticity(Schema):
    """The elasticity equation. An elasticity is the percent change in demand for a 1% rise in price."""

    short_run: PricingEstimate
    """In the period of the rise, from the latest price."""
    long_run: PricingEstimate
    """Once the rise has lasted for the whole `price_memory`."""
    bend: PricingEstimate
    """The change in both per unit of log price; below 0, buyers are more sensitive at higher prices."""
    rivals: PricingEstimate | None
    """For a 1% rise in every rival's price. Null without rivals."""
    trend: PricingEstimate
    """Growth in log demand per period."""
    effects: dict[str, PricingEstimate]
    """On log demand: of each holiday, and of one unit of each covariate."""
    season_range: float
    """Log demand at the top of the season less that at the bottom, peaks included; 0 where none is found."""
    peaks: int
    """Short yearly peaks or troughs that were found without being stated."""
    noise_sd: float
    """In log units."""
    instrument_strength: float | None
    """The first stage's F statistic; below 10 is weak. Null without instruments."""


class PricingSampler(Schema):
    """How well the MCMC chains agree."""

    r_hat: float
    """The largest rank-normalised split R-hat; near 1 where chains agree."""
    effective_draws: float
    """The smallest effective sample size."""


class PricingSeries(Schema):
    """What was learned of one firm's demand for one service."""

    firm: str
    """The firm."""
    service: str
    """The service."""
    method: Learner | Literal["supplied", "pooled"]
    """The dynamics of the sensitivity. A `pooled` series has only the elasticity equation, which implies
    it."""
    last_price: float
    """The latest price."""
    price_min: float
    """The lowest price seen."""
    price_max: float
    """The highest price seen."""
    forecast: PricingBand
    """Sensitivity in the coming periods, in units of demand per unit of money (additive equation)."""
    sensitivity: PricingBand | None = None
    """The same over the history, at most its latest 260 periods."""
    demand_forecast: PricingBand | None = None
    """Units per period if every firm holds its price, by the elasticity equation if it plans, or else by
    the backtest's winner."""
    observations: int = 0
    """Changes in demand that were learned from."""
    coefficients: dict[str, float] = Field(default_factory=dict)
    """The dynamics' own parameters, such as `noise_sd`, `ar_1`, `cycle_1` (in periods) or `bandwidth`."""
    bic: dict[str, float] = Field(default_factory=dict)
    """Each candidate's BIC, where the dynamics were picked automatically; the lowest wins."""
    sampler: PricingSampler | None = None
    """Null unless learned by MCMC."""
    log_model: PricingLogModel | None = None
    """Null where demand is negative or often zero."""
    elasticity: PricingElasticity | None = None
    """Likewise."""


class PricingScore(Schema):
    """One forecaster's errors on the held-out periods, pooled over series."""

    name: Forecaster
    """An equation, or a simple baseline."""
    wape: float
    """Absolute errors as a share of demand, one period ahead. It decides for the paper's equations."""
    rmse: float
    """Root mean squared error one period ahead, in units."""
    wape_whole: float
    """As `wape`, forecasting all held-out periods at once from their prices."""
    wape_horizon: float | None = None
    """As `wape`, over the `horizon` periods after each of many starts. It decides for the elasticity
    equation."""


class PricingBacktest(Schema):
    """Forecasts of the latest periods, from a fit to the earlier ones."""

    verdict: Verdict
    """Whether the equation that plans prices did at least as well as every simple baseline."""
    verdicts: dict[Equation, Verdict]
    """The same for each equation."""
    winner: Forecaster | None
    """The forecaster with the lowest `wape`."""
    observations: int
    """Held-out demands that were scored."""
    scores: list[PricingScore]
    """Best first."""
    horizon: int | None = None
    """The `backtest_horizon`, or as much of it as was held out."""


class PricingModelResult(Result):
    """Learned or supplied demand."""

    equation: Equation
    """The equation that scenarios plan with, unless they ask for the other."""
    reference_window: int
    """Periods in the reference price."""
    series_count: int
    """Pairs of firm and service that have a demand model."""
    methods: dict[str, int]
    """How many series follow each kind of dynamics."""
    backtest: PricingBacktest | None
    """Null for a supplied model."""
    periods_per_year: float | None = None
    """The length of the elasticity equation's season; null where it is unknown."""
    series: list[PricingSeries]
    """The 24 series with the most revenue. A fit's tables `series`, `sensitivity`, `forecast` and `backtest`
    hold them all."""

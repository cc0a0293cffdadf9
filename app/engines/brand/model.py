"""How a brand model is fitted, and what the fit reports."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.engines.brand.panel import STORES
from app.engines.brand.parameters import (
    Amount,
    BrandParameters,
    Carryover,
    PeriodsPerYear,
    Positive,
    require_distinct,
)
from app.engines.contract import Result
from app.engines.holidays import Holidays, check_holidays
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_INSTRUMENTS = 50
MAX_CONTROLS = 20
_ABOUT_THE_DATA = {"advertising_scope", "periods_per_year", "holidays", "controls", "seed"}
Random = Literal["taste", "price", "promotion"]
Scope = Literal["store", "market"]


class BrandFixed(Schema):
    """Parameters to take as known instead of estimating them."""

    carryover: Annotated[Carryover, Field(ge=0.01)] | None = None
    """The share of equity that lasts from one period to the next."""
    price_sd: Amount | None = None
    """The standard deviation of the price coefficient over shoppers."""
    promotion_sd: Amount | None = None
    """The standard deviation of the promotion coefficient over shoppers."""


class BrandOptions(Schema):
    """How to estimate demand and brand equity from a `stores` panel."""

    model_config = example({"approach": "calendar", "instruments": ["wholesale_price"], "random": ["price"]})

    approach: Literal["calendar", "paper"] = "calendar"
    """`calendar` fits the season at the data's own frequency, a trend, holidays and controls, and averages
    the effects of spend over their uncertainty. `paper` fits quarters. Left out, it is `paper` if any option
    of the estimator is given without `holidays` or `controls`."""
    holidays: Holidays = Field([])
    """Events with an effect of their own."""
    controls: list[Name] = Field([], max_length=MAX_CONTROLS, json_schema_extra={"picks": "column"})
    """Columns that move demand, such as distribution or temperature."""
    instruments: list[Name] | None = Field(
        None, max_length=MAX_INSTRUMENTS, json_schema_extra={"picks": "column"}
    )
    """Columns that move price but not demand. Null takes `wholesale_price` if it varies;
    an empty list treats price as set without regard to demand."""
    method: Literal["likelihood", "gmm"] = "likelihood"
    """`likelihood`: the Kalman likelihood with a control function for price. `gmm`: one-step GMM."""
    random: list[Random] = Field(["price"], max_length=3)
    """The coefficients that vary over shoppers: correlated brand `taste`s, `price`, `promotion`."""
    advertising_unit: Positive | None = None
    """The money that scales advertising in ln(1 + advertising / advertising_unit).
    Null takes a tenth of the panel's mean advertising, or under `calendar` learns it with the response's
    shape."""
    advertising_scope: Scope | None = None
    """`store`: each row holds that store's own advertising, and budgets are for the average store.
    `market`: one budget reaches all stores. Null takes `market` if all stores have the same figures."""
    dynamics: bool = True
    """Whether equity carries over. Without it, advertising and promotion act only in their own period."""
    store_effects: Literal["store", "store_brand", "none"] = "store"
    """An intercept for each store, for each brand in each store, or neither."""
    seasons: bool = True
    """Whether to fit a season, where the panel has a `quarter` column or dates."""
    periods_per_year: PeriodsPerYear | None = None
    """How many periods make a year. Null reads it from the dates or quarters, and failing that takes 4."""
    instruments_by_brand: bool = True
    """Whether each instrument may move each brand's price differently."""
    instrument_lags: int = Field(3, ge=0, le=12)
    """For `gmm`: the periods of past advertising and promotion that serve to identify carryover."""
    rival_instruments: bool = True
    """For `gmm`: add squares and rivals' values of fitted price and promotion, to identify `random`."""
    std_errors: Literal["clustered", "robust"] = "clustered"
    """`clustered` allows for shocks common to a period or to a store; `robust` takes rows as independent."""
    fixed: BrandFixed = BrandFixed()
    """Parameters to take as known."""
    nodes: int | None = Field(None, ge=3, le=41)
    """Gauss-Hermite nodes per dimension of the share integral. Null takes 15, 9, 7 or 5 in 1 to 4."""
    starts: int = Field(4, ge=1, le=20)
    """How many starting points the search tries."""
    seed: Seed = 0

    @model_validator(mode="before")
    @classmethod
    def _keep_to_the_paper(cls, given: Any) -> Any:
        """Options stored before `approach` existed name all of the paper's, and so keep their method."""
        if (
            not isinstance(given, dict)
            or "approach" in given
            or given.get("holidays")
            or given.get("controls")
        ):
            return given
        return given | {"approach": "paper"} if set(given) - _ABOUT_THE_DATA else given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.approach == "paper" and (self.holidays or self.controls):
            raise ValueError("`holidays` and `controls` need `approach` to be `calendar`")
        require_distinct(
            [*self.controls, *dict.fromkeys(self.instruments or ())], "controls` with `instruments"
        )
        require_distinct(self.instruments or (), "instruments")
        require_distinct(self.random, "random")
        if self.fixed.carryover is not None and not self.dynamics:
            raise ValueError("`fixed.carryover` needs `dynamics`")
        return self


def check_options(options: BrandOptions, layout: Layout) -> None:
    modelled = {column.name for column in STORES.columns if column.required} | {"quarter"}
    usable = [c.name for c in layout.columns if c.type == "number" and c.name not in modelled]
    check_holidays(options.holidays, layout.calendar)
    for name in (*(options.instruments or ()), *options.controls):
        if name not in usable:
            field = "controls" if name in options.controls else "instruments"
            raise InvalidInputError(
                f"options.{field}: {name!r} is not a numeric column that the model leaves free. "
                f"The panel offers: {', '.join(usable) or 'none'}."
            )


class BrandEstimate(Schema):
    """One estimated number, in the units of `parameters`."""

    estimate: float
    """The best estimate."""
    std_error: float | None
    """Its standard error; null where it was fixed, lies on a bound or is not identified."""
    low: float | None
    """The lower end of its 95% interval."""
    high: float | None
    """The upper end of its 95% interval."""


class BrandProfileErrors(Schema):
    """The standard errors of one brand's parameters."""

    name: str
    """The brand."""
    intercept: float | None
    """Of `intercept`."""
    advertising_effect: float | None
    """Of `advertising_effect`."""
    promotion_equity_effect: float | None
    """Of `promotion_equity_effect`."""


class BrandErrors(Schema):
    """Standard errors in the shape of `parameters`; null where fixed, on a bound or not identified."""

    brands: list[BrandProfileErrors]
    """Of each brand's parameters."""
    price_coefficient: float | None
    """Of `price_coefficient`."""
    promotion_coefficient: float | None
    """Of `promotion_coefficient`."""
    season_effects: list[float | None]
    """Of `season_effects`."""
    carryover: float | None
    """Of `carryover`."""
    equity_sd: float | None
    """Of `equity_sd`."""
    demand_shock_sd: float | None
    """Of `demand_shock_sd`."""
    taste_covariance: list[list[float | None]] | None
    """Of `taste_covariance`."""
    price_sd: float | None
    """Of `price_sd`."""
    promotion_sd: float | None
    """Of `promotion_sd`."""


class BrandHorizons(Schema):
    """The percentage response to 1% more of a driver for one period."""

    short_term: float
    """In that period."""
    long_term: float
    """Summed over all later periods, undiscounted, as a percentage of one period's level."""
    total: float
    """The two together."""


class BrandElasticity(Schema):
    """How a brand responds to one of its own drivers, at today's equity and spend."""

    brand: str
    """The brand."""
    driver: Literal["price", "promotion", "advertising"]
    """What is raised."""
    share: BrandHorizons
    """The response of its market share."""
    profit: BrandHorizons | None
    """The response of its profit; null for price, and where today's profit is unknown or not positive."""


class BrandEquityPath(Schema):
    """A brand's changing equity after each period's spend, in utility, averaged over stores."""

    brand: str
    """The brand."""
    filtered: list[float]
    """As estimated from the periods up to each one."""
    smoothed: list[float]
    """As estimated from all periods."""


class BrandFitReport(Schema):
    """What was fitted, and how well."""

    stores: int
    """Stores with sales."""
    periods: int
    """Periods with sales."""
    rows: int
    """Rows with sales."""
    instruments: list[str]
    """The columns that instrumented price."""
    log_likelihood: float | None
    """The log likelihood of the shares, restricted for store effects; null for `gmm`."""
    objective: float | None
    """For `gmm`: e'Z (Z'Z)^-1 Z'e, not divided by the rows."""
    first_stage_f: float | None
    """The strength of the instruments, with the chosen kind of standard errors."""
    mean_price_elasticity: float
    """The own-price elasticity of share, averaged over the rows."""
    converged: bool
    """Whether the search ended at an optimum."""
    starts: int
    """Starting points tried."""
    starts_agreeing: int
    """How many of them reached the best optimum."""


class BrandModelResult(Result):
    """Demand and brand equity."""

    parameters: BrandParameters
    """The model, with prices and spend averaged over the panel's last year. It can be supplied again."""
    budget_scope: Scope = "market"
    """Whether market size and money are for the average `store` or the whole `market`."""
    std_errors: BrandErrors | None = None
    """The parameters' standard errors; null for a supplied model."""
    coefficients: dict[str, BrandEstimate] = Field(default_factory=dict)
    """Every estimate with its interval. A brand's own are keyed `<parameter>[<brand>]`, and
    `promotion_total[<brand>]` is the sum of its two promotion effects. Others are `holiday[<name>]` and
    `control[<name>]`."""
    elasticities: list[BrandElasticity]
    """By brand and driver. Empty for a supplied model that lacks today's spend."""
    assumptions: list[str]
    """The costs that profit elasticities had to assume."""
    periods: list[str] = Field(default_factory=list)
    """The periods of `equity_paths`."""
    equity_paths: list[BrandEquityPath] = Field(default_factory=list)
    """By brand. The table `equity` has every store's."""
    fit: BrandFitReport | None = None
    """Null for a supplied model."""

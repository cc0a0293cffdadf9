"""What a `coupons` model is asked, and what it answers."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from app.engines.contract import Result
from app.engines.distinct import refusing_repeats
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_BRANDS = 50
MAX_SEGMENTS = 12
MAX_COLUMNS = 20
MAX_SUPPLIED_CUSTOMERS = 200_000

_MEMBERSHIP_ROUNDING = 1e-3

SegmentCount = Annotated[int, Field(ge=1, le=MAX_SEGMENTS)]
Utility = Annotated[float, Field(ge=-1e6, le=1e6)]
Probability = Annotated[float, Field(ge=0, le=1)]


require_distinct = refusing_repeats("{name!r} appears more than once in {what}. List it once.")


class CouponsOptions(Schema):
    """How to fit the latent-class logit."""

    model_config = example(
        {"tastes": "auto", "segments": 3, "covariates": ["display"], "no_purchase_trips": True}
    )

    tastes: Literal["auto", "segments", "households"] = "auto"
    """What campaigns use: the paper's `segments`, or `households` with their own tastes and loyalty to the
    brand last bought. `auto` takes whichever forecasts later trips better. Left out, it is `segments` if any
    option other than `no_purchase_trips` and `seed` is given."""
    segments: SegmentCount | Literal["auto"] = "auto"
    """The number of segments. `auto` adds segments for as long as BIC falls."""
    max_segments: SegmentCount = 6
    """The most segments that `auto` tries."""
    covariates: list[Name] = Field([], max_length=MAX_COLUMNS, json_schema_extra={"picks": "column"})
    """Numeric columns that also sway the choice, such as display and feature."""
    instruments: list[Name] = Field([], max_length=MAX_COLUMNS, json_schema_extra={"picks": "column"})
    """Numeric columns that move price but not demand, such as input costs. They add a control function."""
    no_purchase_trips: bool = False
    """Declares that nothing was bought on a trip with no chosen brand. Otherwise such a trip is an error."""
    base_brand: Name | None = None
    """Without no-purchase trips, the brand whose intercept is 0; by default, the last by name."""
    starts: int = Field(30, ge=1, le=500)
    """Random starts for each number of segments."""
    search_customers: int = Field(4000, ge=100, le=10_000_000)
    """In a larger panel the starts run on this many customers, and the best are finished on all."""
    max_iterations: int = Field(200, ge=1, le=2000)
    """The most Newton steps from one start."""
    seed: Seed = 0

    @model_validator(mode="before")
    @classmethod
    def _keep_to_the_paper(cls, given: Any) -> Any:
        """Options stored before `tastes` existed name all of the paper's, and so keep their method."""
        if isinstance(given, dict) and set(given) - {"no_purchase_trips", "seed"}:
            return {"tastes": "segments"} | given
        return given

    @model_validator(mode="after")
    def _columns_are_distinct(self) -> Self:
        require_distinct([*self.covariates, *self.instruments], "`covariates` and `instruments`")
        return self


def check_options(options: CouponsOptions, layout: Layout) -> None:
    usable = [
        column.name
        for column in layout.columns
        if column.type in ("number", "flag") and column.name not in ("price", "chosen")
    ]
    for name in (*options.covariates, *options.instruments):
        if name not in usable:
            raise InvalidInputError(
                f"`{name}` cannot be a covariate or an instrument: it must be a numeric column of the panel "
                f"other than `price` and `chosen`. The panel has: {', '.join(usable) or 'none'}."
            )


class CouponsSegmentParameters(Schema):
    """Utility is the brand's intercept plus `price` times the price paid; buying nothing is worth 0."""

    intercepts: list[Utility] = Field(min_length=1, max_length=MAX_BRANDS)
    """Utility of each brand at a price of zero, in brand order."""
    price: Utility
    """Utility per unit of currency paid; negative where a higher price puts buyers off."""


class CouponsCustomer(Schema):
    """A household, or a group of households that are treated alike."""

    customer: Name
    """Its id."""
    membership: list[Probability] = Field(min_length=1, max_length=MAX_SEGMENTS)
    """The probability of each segment; they sum to 1."""
    weight: float = Field(1, ge=1e-6, le=1e9)
    """The shopping trips that it stands for in a period."""


class CouponsParameters(Schema):
    """A known demand model."""

    model_config = example(
        {
            "brands": ["alba", "brio", "cora"],
            "segments": [
                {"intercepts": [3.6, 2.4, 1.6], "price": -1.8},
                {"intercepts": [3.8, 4.2, 4.6], "price": -3.0},
            ],
            "customers": [
                {"customer": "1", "membership": [0.9, 0.1], "weight": 400},
                {"customer": "2", "membership": [0.2, 0.8], "weight": 600},
            ],
        }
    )

    brands: list[Name] = Field(min_length=1, max_length=MAX_BRANDS)
    """The brands' names."""
    segments: list[CouponsSegmentParameters] = Field(min_length=1, max_length=MAX_SEGMENTS)
    """Each segment's tastes. Their order is kept."""
    customers: list[CouponsCustomer] = Field(min_length=1, max_length=MAX_SUPPLIED_CUSTOMERS)
    """The households."""

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        require_distinct(self.brands, "`brands`")
        require_distinct((customer.customer for customer in self.customers), "`customers`")
        for number, segment in enumerate(self.segments, 1):
            if len(segment.intercepts) != len(self.brands):
                raise ValueError(f"Segment {number} needs {len(self.brands)} intercepts, one per brand.")
        for customer in self.customers:
            shares = customer.membership
            if len(shares) != len(self.segments) or abs(sum(shares) - 1) > _MEMBERSHIP_ROUNDING:
                raise ValueError(
                    f"The membership of customer {customer.customer!r} needs {len(self.segments)} "
                    "probabilities, one per segment, that sum to 1."
                )
        return self


class CouponsStandardErrors(Schema):
    """From the full Hessian and any first stage. Null for the base brand, and where the data give no finite
    estimate."""

    share: float | None
    """Of the segment's share."""
    intercepts: list[float | None]
    """Of the intercepts, in brand order."""
    price: float | None
    """Of the price coefficient."""
    covariates: dict[str, float | None]
    """Of the covariates' coefficients."""
    control: float | None
    """Of the control function's coefficient."""


class CouponsSegment(Schema):
    """Households with the same tastes."""

    share: float
    """Its share of households."""
    intercepts: list[float]
    """Utility of each brand at a price of zero, in brand order."""
    price: float
    """Utility per unit of currency paid."""
    covariates: dict[str, float] = Field({})
    """Utility per unit of each covariate."""
    control: float | None = None
    """Utility per unit of the first stage's price residual; null without instruments."""
    std_errors: CouponsStandardErrors | None = None
    """Null for supplied parameters."""
    brand_shares: list[float] | None = None
    """The probability of buying each brand on a trip at mean prices with no promotion."""


class CouponsCandidate(Schema):
    """The best fit with one number of segments."""

    segments: int
    """The number of segments."""
    log_likelihood: float
    """Its log-likelihood."""
    bic: float
    """Its BIC; lower is better."""
    converged: bool
    """Whether it reached a maximum."""
    starts_reaching_best: int
    """How many starts ended at it."""
    prices_clearly_negative: bool
    """Whether every segment's price coefficient is clearly negative, as the equilibrium needs."""


class CouponsHeldOut(Schema):
    """Forecasts of each household's last fifth of trips, after a refit on the trips before."""

    trips: int
    """Trips forecast."""
    hit_rate: float
    """The share of them on which the likeliest choice was made."""
    one_segment_hit_rate: float
    """The same for a logit with one segment."""
    log_likelihood: float
    """Mean log-probability of the choice made, per trip; nearer 0 is better."""
    one_segment_log_likelihood: float
    """The same for a logit with one segment."""


class CouponsFirstStage(Schema):
    """The regression of price on brands, covariates and instruments."""

    f_statistic: float
    """The F statistic of the instruments; under 10 is weak."""
    df: tuple[int, int]
    """Its degrees of freedom."""
    rows: int
    """Rows used: one per brand and store-week."""


class CouponsEstimate(Schema):
    """A mean over the posterior."""

    estimate: float
    """Its value."""
    std_error: float
    """Its standard deviation."""


class CouponsHouseholdModel(Schema):
    """Households with tastes of their own, and loyalty to the brands that they last bought."""

    price: CouponsEstimate
    """The median household's utility per unit of currency paid."""
    price_spread: float
    """The standard deviation over households of the log of that coefficient's size."""
    loyalty: CouponsEstimate
    """The utility that the brand last bought gains, for the average household."""
    memory: CouponsEstimate | None = None
    """The share of that gain which is left after each later purchase."""
    brand_spread: float
    """The standard deviation over households of a brand's intercept, averaged over brands."""
    r_hat: float
    """How well the sampler's chains agree; at most 1.1 to be used."""
    held_out_log_likelihood: float
    """Per trip, of each household's last fifth of trips, given its earlier ones."""
    segments_log_likelihood: float
    """The same for the segments."""


class CouponsModelResult(Result):
    """The segments. What describes a fit is null for supplied parameters."""

    brands: list[str]
    """The order of every list by brand."""
    segments: list[CouponsSegment]
    """Largest first when fitted. Messages and tables number them from 1."""
    tastes: Literal["segments", "households"] = "segments"
    """What campaigns use. An equilibrium always uses the segments."""
    households: CouponsHouseholdModel | None = None
    """Null where it was not fitted."""
    outside_option: bool
    """Whether the model knows when households buy nothing."""
    customers: int
    """Households."""
    trips: int | None = None
    """Shopping trips."""
    base_brand: str | None = None
    """The brand whose intercept is 0; null where buying nothing is worth 0."""
    mean_prices: dict[str, float] | None = None
    """Each brand's mean price in the panel, a scenario's default."""
    log_likelihood: float | None = None
    """At the best start."""
    parameter_count: int | None = None
    """Free parameters."""
    bic: float | None = None
    """-2 x log-likelihood + parameters x log(trips)."""
    converged: bool | None = None
    """Whether the best start reached a maximum."""
    starts: int | None = None
    """Starts run. One segment needs only one."""
    starts_reaching_best: int | None = None
    """How many ended within 0.01 of the best log-likelihood."""
    candidates: list[CouponsCandidate] = Field([])
    """Every number of segments that was tried."""
    held_out: CouponsHeldOut | None = None
    """Null where no household made two trips."""
    first_stage: CouponsFirstStage | None = None
    """Null without instruments."""

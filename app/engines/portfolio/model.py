"""What a portfolio model reports."""

from pydantic import Field

from app.engines.contract import Result
from app.engines.portfolio.channels import Dynamics, PortfolioChannelFit
from app.engines.portfolio.options import PortfolioOptions, check_options
from app.engines.portfolio.parameters import PortfolioParameters, Response
from app.vocabulary.schema import Schema

__all__ = ["PortfolioModelResult", "PortfolioOptions", "PortfolioParameters", "check_options"]


class PortfolioEffect(Schema):
    """A number with its uncertainty, which is null in a supplied model."""

    estimate: float
    """Next period's value per unit of what it multiplies; in churn, log-odds per unit."""
    std_error: float | None = None
    """Its standard error, allowing for shocks that all customers share."""
    low: float | None = None
    """The lower end of its 95% interval."""
    high: float | None = None
    """The upper end."""
    p: float | None = None
    """The chance of an estimate this far from 0, were the truth 0."""


class PortfolioCoefficient(PortfolioEffect):
    """A GMM estimate. Its interval and p rest on `common_shock_std_error`."""

    std_error: float
    """Clustered by customer, as other packages report it: too small for what varies only by period."""
    common_shock_std_error: float
    """The same, allowing for shocks that all customers share in a period."""


class PortfolioChiSquared(Schema):
    """A test that the instruments agree with each other."""

    statistic: float
    """The GMM criterion."""
    df: int
    """Instruments less coefficients."""
    p: float
    """Below 0.05, they disagree."""


class PortfolioSerialTest(Schema):
    """Arellano and Bond's test for serial correlation in the differenced residuals."""

    z: float
    """Standard normal if there is none."""
    p: float
    """Below 0.05, there is some."""


class PortfolioTests(Schema):
    """Each is null where it is undefined."""

    hansen: PortfolioChiSquared | None = None
    """From the two-step criterion, also after a one-step fit."""
    sargan: PortfolioChiSquared | None = None
    """For difference GMM only; it takes all customers to be equally noisy."""
    ar1: PortfolioSerialTest | None = None
    """Expected to reject: differencing causes it."""
    ar2: PortfolioSerialTest | None = None
    """Must not reject, or lag 2 is no valid instrument."""


class PortfolioSample(Schema):
    """What the fit used."""

    customers: int
    """Those with at least one usable row."""
    periods: int
    """Distinct periods in the panel."""
    observations: int
    """Rows in levels for system GMM, differenced rows otherwise."""
    differenced_observations: int
    """Usable rows that follow another."""
    instruments: int
    """The rank of the instrument matrix."""


class PortfolioSegmentFit(Schema):
    """One segment of the customers who are still there."""

    segment: str
    """Its levels, joined by `/`; a blank cell is the level `unknown`."""
    customers: int
    """How many it has."""
    mean_value: float
    """Per customer and period."""
    effort: PortfolioEffect | None
    """At its mean state; null if the panel cannot tell."""
    mass: PortfolioEffect | None
    """Likewise."""


class PortfolioFloorFit(Schema):
    """The lowest value."""

    level: float
    """In money."""
    share: float | None = None
    """Of the panel's rows, those that lie on it."""


class PortfolioChurnFit(Schema):
    """The log-odds of leaving for good after a period."""

    intercept: PortfolioEffect
    """At a state of 0 and a response of 0."""
    state: PortfolioEffect
    """Per unit of state."""
    effort: PortfolioEffect
    """Per unit of the response to effort."""
    rate: float
    """The share of active customers who left, per period."""
    departed: int
    """Customers who had left by the panel's end. They get no effort."""
    censored: int
    """Customers who are inactive at the end, but not yet for long enough to count as gone."""


class PortfolioForecastError(Schema):
    """In money, per customer and period."""

    rmse: float
    """The root of the mean squared error."""
    mae: float
    """The mean absolute error."""


class PortfolioBacktest(Schema):
    """A refit without the last periods, predicting each of them from the one before."""

    periods: list[str]
    """Those held out."""
    observations: int
    """The customer-periods predicted."""
    model: PortfolioForecastError
    """The errors of the refitted model."""
    last_value: PortfolioForecastError
    """Of repeating the customer's last value."""
    customer_mean: PortfolioForecastError
    """Of the customer's mean before the held-out periods."""
    actual: list[float]
    """The mean value of the customers predicted, in each period."""
    predicted: list[float]
    """The model's mean for them."""


class PortfolioLiftResult(Schema):
    """How a lift test changed an effect, all in the test's own unit."""

    lever: str
    """What was tested."""
    segment: str | None
    """Where."""
    fitted: PortfolioEffect | None
    """Before this test; null if the panel cannot tell."""
    test: PortfolioEffect
    """As supplied."""
    combined: PortfolioEffect
    """The two, weighted by their precision."""


class PortfolioResponseCurve(Schema):
    """Next period's value gained by effort, over the least effort, for the average customer."""

    effort: list[float]
    """Spend per customer, across the panel's range."""
    lift: list[float]
    """In money, before any floor or churn."""
    low: list[float]
    """The lower end of its 95% interval."""
    high: list[float]
    """The upper end."""


class PortfolioHistory(Schema):
    """The panel's last periods, at most 120."""

    periods: list[str]
    """Their labels."""
    value: list[float | None]
    """The mean per customer."""
    effort: list[float | None]
    """The mean per customer."""


class PortfolioSalesSplit(Schema):
    """The panel's last periods, at most 120. In each, `base` and the channels sum to `sales`."""

    periods: list[str]
    """Their labels."""
    sales: list[float]
    """As in the books, over all customers."""
    base: list[float]
    """What no channel caused."""
    channels: dict[str, list[float]]
    """What each caused."""


class PortfolioModelResult(Result):
    """What the fit found. A supplied model has no estimates, tests or charts: its `effects` are as given.

    From `response` to `response_curve`, the fields are those of the paper's estimator, wherever it can run.
    """

    dynamics: Dynamics = "paper"
    """The dynamics that plans will use."""
    dynamics_reason: str = ""
    """Why."""
    channels: list[PortfolioChannelFit] = Field(default=[])
    """What each channel returns, under those dynamics."""
    sales_split: PortfolioSalesSplit | None = None
    """Past sales by cause, under the learned dynamics."""
    learned_backtest: PortfolioBacktest | None = None
    """That of the learned dynamics."""
    customers: int
    """How many a plan will cover."""
    mean_state: float
    """Their mean state, in money."""
    response: Response
    """The shape of the response to spend."""
    coefficients: dict[str, PortfolioCoefficient] = Field(default={})
    """The GMM estimates: `persistence`, `effort`, `effort_by_state`, `mass`, `price`, `constant`,
    `<column>@<lag>`, `period=<label>`, `<segment column>=<level>` and `<lever>:<segment column>=<level>`."""
    not_identified: list[str] = Field(default=[])
    """Coefficients left out because the panel cannot tell them from others."""
    effects: dict[str, PortfolioEffect]
    """What a plan uses, after any floor and lift tests, averaged over customers: `persistence`, `effort`
    (at each customer's mean state), `effort_by_state`, `mass` and `price`."""
    tests: PortfolioTests = PortfolioTests()
    """Tests of the instruments."""
    sample: PortfolioSample | None = None
    """What the fit used."""
    segments: list[PortfolioSegmentFit] = Field(default=[])
    """The effects in each segment."""
    floor: PortfolioFloorFit | None = None
    """Null if the model has none."""
    churn: PortfolioChurnFit | None = None
    """Null unless it was estimated."""
    backtest: PortfolioBacktest | None = None
    """Null if the panel is too short to spare a period."""
    lift_tests: list[PortfolioLiftResult] = Field(default=[])
    """In the order given."""
    response_curve: PortfolioResponseCurve | None = None
    """Null if the effect of effort is not identified."""
    history: PortfolioHistory | None = None
    """The panel's means by period."""
    periods_per_year: float | None = None
    """Known if the panel's periods are dates."""

"""How a portfolio model is fitted."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, ConfigDict, Field, field_validator, model_validator

from app.engines.distinct import refusing_repeats
from app.engines.holidays import Holidays, PeriodsPerYear, check_holidays
from app.engines.portfolio.channels import MAX_DIRECT, MAX_MASS, channels_of, kind_of
from app.engines.portfolio.parameters import (
    LARGEST_AMOUNT,
    Amount,
    PricePower,
    Response,
    ResponseUnit,
    Spend,
)
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, example

MAX_LAG = 104
MAX_SEGMENT_LEVELS = 20
MAX_SEGMENTS = 200
OWN_COLUMNS = ("customer", "period", "value")
LEVERS = ("effort", "mass", "price")
PAPER_OPTIONS = frozenset(
    {
        *("method", "steps", "response", "response_unit", "instrument_lags", "collapse", "period_dummies"),
        *("roles", "controls", "value_lags", "effort_by_state", "price_power", "floor", "churn"),
        *("backtest_periods", "lift_tests"),
    }
)
"""A request that gives one of these and no `dynamics` was written for the paper's."""


_distinct = refusing_repeats("{what} {name!r} is listed twice")


def _ascending(lags: list[int]) -> list[int]:
    _distinct(lags, "lag")
    return sorted(lags)


def _lag_range(lags: list[int | None]) -> list[int | None]:
    first, last = lags
    if first is None or (last is not None and last < first):
        raise ValueError("give the first lag, then a last one that is no smaller, or null for all")
    return lags


Role = Literal["endogenous", "predetermined", "exogenous"]
LeverRole = Literal["endogenous", "predetermined", "exogenous", "excluded"]
Lags = Annotated[
    list[Annotated[int, Field(ge=0, le=MAX_LAG)]],
    Field(min_length=1, max_length=12),
    AfterValidator(_ascending),
]
LagRange = Annotated[
    list[Annotated[int, Field(ge=1, le=MAX_LAG)] | None],
    Field(min_length=2, max_length=2),
    AfterValidator(_lag_range),
]


class PortfolioRoles(Schema):
    """How each lever was chosen, which decides its instruments.

    `endogenous`: knowing how the same period went. `predetermined`: knowing earlier periods only.
    `exogenous`: with no regard to the customer. `excluded` leaves the lever out of the model.
    """

    effort: LeverRole = "endogenous"
    """Direct effort, which is usually aimed at good customers."""
    mass: LeverRole = "exogenous"
    """Mass spend, if the panel has it."""
    price: LeverRole = "exogenous"
    """Price, if the panel has it."""


class PortfolioControl(Schema):
    """Another column that moves value. A plan holds it at each customer's recent level."""

    name: Name = Field(json_schema_extra={"picks": "column"})
    """A column of numbers."""
    lags: Lags = Field(default=[0])
    """The periods back at which it acts; 0 is the same period."""
    role: Role = "exogenous"
    """As in `roles`."""
    instrument_lags: LagRange | None = None
    """Its own first and last instrument lag, used as given, in place of the model's."""

    @model_validator(mode="after")
    def _instrument_only_what_needs_it(self) -> Self:
        if self.instrument_lags and self.role == "exogenous":
            raise ValueError(
                "an exogenous control is its own instrument; drop `instrument_lags` or change `role`"
            )
        return self


class PortfolioChurnOptions(Schema):
    """When a customer counts as gone."""

    inactive_periods: int = Field(default=3, ge=1, le=MAX_LAG)
    """At least this many periods with a value of 0, a blank or no row, and none active after them."""


class PortfolioLiftTest(Schema):
    """An effect that an experiment measured, apart from this panel."""

    lever: Literal["effort", "mass", "price"] = "effort"
    """What the experiment changed."""
    channel: Name | None = None
    """The column of the channel that it changed, in place of `lever`."""
    estimate: Amount
    """Next period's value gained per customer: by going from `control` to `treated` if that is given, and
    otherwise per unit of response, as the coefficient is. The learned dynamics take it as the gain over all
    lags, and need `treated`."""
    std_error: float = Field(ge=1e-12, le=LARGEST_AMOUNT)
    """Its standard error, in the same unit."""
    treated: Spend | None = None
    """The spend or price in the treated group: per customer for effort, the period's total for mass."""
    control: Spend = 0
    """The spend or price in the control group."""
    segment: Name | None = None
    """The segment that was tested; null for a random sample of all customers."""

    @model_validator(mode="after")
    def _compare_two_levels(self) -> Self:
        if self.treated == self.control or (self.treated is None and self.control):
            raise ValueError("give a `treated` level that differs from `control`")
        if self.channel is not None:
            if (kind := kind_of(self.channel)) is None:
                raise ValueError("`channel` is a column named `effort`, `mass`, `effort_...` or `mass_...`")
            self.lever = "mass" if kind == "mass" else "effort"
        return self


class PortfolioPrior(Schema):
    """What is believed of a channel's return, apart from this panel."""

    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    channel: Name
    """Its column."""
    return_: float = Field(alias="return", ge=-1e6, le=1e6)
    """Sales to existing customers per unit spent, over all lags, at the panel's spend."""
    std_error: float = Field(ge=1e-6, le=1e6)
    """How far off that may well be."""


class PortfolioOptions(Schema):
    """How to fit."""

    model_config = example({"dynamics": "auto", "segments": [], "attributes": None})

    dynamics: Literal["auto", "paper", "learned"] = "auto"
    """How sales respond: by the paper's equation, as `learned` from the data, or by whichever predicts
    held-out data better. Left out, it is `paper` if an option of the paper's estimator is given."""
    segments: list[Name] = Field(default=[], max_length=4, json_schema_extra={"picks": "column"})
    """Columns that group customers, with up to 20 levels each. Effects may differ by level."""
    attributes: list[Name] | None = Field(None, max_length=20, json_schema_extra={"picks": "column"})
    """Columns that describe customers, by which effects may differ: numbers, or text of up to 20 levels.
    Null takes those of a joined `attributes` table."""
    channels: list[Name] | None = Field(
        None, max_length=MAX_DIRECT + MAX_MASS, json_schema_extra={"picks": "column"}
    )
    """The columns of spend to model; null for all that were read as channels."""
    same_period: bool = Field(True, title="Spend acts in its own period")
    """A period's spend was set before its sales, and may act on them. False where contacts follow orders."""
    forecast_periods: int = Field(12, ge=1, le=520)
    """How many periods the `total` of the table `forecast` covers."""
    experiment: Name | None = None
    """A market that explores. Its logged draws are used, and win where history disagrees with them."""
    holidays: Holidays = Field(default=[])
    """Events that move all customers, so that mass channels get no credit for them."""
    periods_per_year: PeriodsPerYear | None = None
    """Gives a season to a panel whose periods are numbers."""
    priors: list[PortfolioPrior] = Field(default=[], max_length=MAX_DIRECT + MAX_MASS)
    """Returns known from elsewhere, for the learned dynamics."""
    method: Literal["system", "difference", "anderson_hsiao"] = Field(default="system", title="Estimator")
    """Blundell-Bond, Arellano-Bond, or Anderson-Hsiao, which takes just one instrument per coefficient."""
    steps: Literal[1, 2] = 2
    """Two-step GMM is more precise, and its errors carry Windmeijer's correction."""
    response: Response = "log1p"
    """The shape of the response to effort and to mass spend. `log` needs spend above 0 in every row."""
    response_unit: ResponseUnit = 1
    """The amount of money that counts as 1 inside the response: `log1p` is ln(1 + spend / this).
    Set 100 for a panel in cents to get the same fit as in whole units."""
    instrument_lags: LagRange = Field(default=[2, 4])
    """The first and last lag that instrument value and endogenous columns; a null last lag takes them all.
    Predetermined columns use lags that are one shorter."""
    collapse: bool = Field(default=True, title="Collapse instruments")
    """Keep one instrument per lag, instead of one per lag and period."""
    period_dummies: bool = False
    """Give each period its own level. That absorbs common shocks, and with them the effect of mass spend."""
    roles: PortfolioRoles = PortfolioRoles()
    """How effort, mass spend and price were chosen."""
    controls: list[PortfolioControl] = Field(default=[], max_length=20)
    """Other columns that move value."""
    value_lags: Lags = Field(default=[1])
    """The lags of value that carry into the next period. Only [1] can be solved for a plan."""
    effort_by_state: bool = Field(default=False, title="Effect of effort depends on value")
    """Let the effect of effort depend on the customer's latest value."""
    price_power: PricePower = 1
    """Value is linear in price raised to this power."""
    floor: Amount | Literal["auto"] | None = "auto"
    """The lowest possible value, in money. `auto` takes the panel's lowest if 1% to 50% of rows lie on it."""
    churn: PortfolioChurnOptions | None = None
    """Estimate the chance that a customer leaves for good."""
    backtest_periods: int | None = Field(default=None, ge=1, le=MAX_LAG)
    """How many of the last periods the backtest holds out; by default a fifth, and at most 3."""
    lift_tests: list[PortfolioLiftTest] = Field(default=[], max_length=20)
    """Experiments to combine with the fitted effects."""

    @field_validator("floor", mode="before")
    @classmethod
    def _no_flag_as_floor(cls, floor: object) -> object:
        if isinstance(floor, bool):
            raise ValueError('give an amount, "auto" or null')
        return floor

    @model_validator(mode="after")
    def _agree(self) -> Self:
        given = PAPER_OPTIONS & self.model_fields_set
        if self.lift_tests and all(test.channel for test in self.lift_tests):
            given -= {"lift_tests"}
        if given and "dynamics" not in self.model_fields_set:
            self.dynamics = "paper"
        _distinct([*self.segments, *(self.attributes or ())], "segment or attribute column")
        _distinct(self.channels or (), "channel")
        _distinct((prior.channel for prior in self.priors), "prior's channel")
        _distinct((control.name for control in self.controls), "control")
        if self.value_lags[0] != 1:
            raise ValueError("`value_lags` must start at 1")
        if self.instrument_lags[0] == 1:
            raise ValueError("`instrument_lags` must start at 2 or later: lag 1 of value shares the noise")
        if not self.price_power:
            raise ValueError('`price_power` cannot be 0; to leave price out, set `roles.price` to "excluded"')
        if self.effort_by_state and self.roles.effort == "excluded":
            raise ValueError("`effort_by_state` needs effort in the model")
        return self


def check_options(options: PortfolioOptions, layout: Layout) -> None:
    """Refuse options that name columns which the panel lacks, or that cannot serve."""
    for control in options.controls:
        _require_column(layout, control.name, "controls", OWN_COLUMNS)
        if (column := layout.column(control.name)) and column.type not in ("number", "flag"):
            raise InvalidInputError(
                f"Column `{control.name}` holds text, and `controls` needs numbers. Name it in `segments`."
            )
    channels = _checked_channels(options, layout)
    for option in ("segments", "attributes"):
        for name in getattr(options, option) or ():
            _require_column(layout, name, option, (*OWN_COLUMNS, *LEVERS, *channels))
    for test in options.lift_tests:
        name = test.channel or test.lever
        if layout.column(name) is None or getattr(options.roles, test.lever) == "excluded":
            raise InvalidInputError(
                f"A lift test of {name} needs a column `{name}` that `roles` does not exclude. "
                "Name one of several channels with `channel`."
            )
        if options.dynamics != "paper" and test.lever != "price" and test.treated is None:
            raise InvalidInputError("A lift test needs its `treated` spend, unless `dynamics` is `paper`.")
    named = [prior.channel for prior in options.priors] + [t.channel for t in options.lift_tests if t.channel]
    if unknown := [name for name in named if name not in channels]:
        raise InvalidInputError(
            f"`{unknown[0]}` is not a channel of this model: {', '.join(channels) or 'none'}."
        )
    check_holidays(options.holidays, layout.calendar)


def _checked_channels(options: PortfolioOptions, layout: Layout) -> list[str]:
    for name in options.channels or ():
        _require_column(layout, name, "channels", OWN_COLUMNS)
        if kind_of(name) is None or ((column := layout.column(name)) and column.type != "number"):
            raise InvalidInputError(
                f"`channels` names `{name}`, but a channel is a column of money named `effort_<name>` or "
                "`mass_<name>`."
            )
    direct, mass = (channels_of(layout, options.channels, kind) for kind in ("direct", "mass"))
    if len(direct) > MAX_DIRECT or len(mass) > MAX_MASS:
        raise InvalidInputError(
            f"A model has at most {MAX_DIRECT} direct and {MAX_MASS} mass channels. Choose with `channels`."
        )
    if options.dynamics == "paper" and len(direct) != 1:
        raise InvalidInputError(
            f"The paper's dynamics need one column of `effort`, and this panel has {len(direct)}. "
            'Set `dynamics` to "learned"; an option of the paper\'s estimator makes it "paper" otherwise.'
        )
    return direct + mass


def _require_column(layout: Layout, name: str, option: str, reserved: tuple[str, ...]) -> None:
    if name in reserved:
        raise InvalidInputError(f"`{option}` cannot name `{name}`, which has its own part in the model.")
    if layout.column(name) is None:
        offered = ", ".join(column.name for column in layout.columns if column.name not in reserved) or "none"
        raise InvalidInputError(
            f"The panel has no column `{name}`, which `{option}` names. It has: {offered}."
        )

"""A panel's channels, and what a model reports of each."""

from collections.abc import Sequence
from typing import Literal

from pydantic import ConfigDict, Field

from app.panels.table import Layout
from app.vocabulary.schema import Schema

MAX_DIRECT, MAX_MASS = 8, 12
Dynamics = Literal["paper", "learned"]
Kind = Literal["direct", "mass"]


def kind_of(column: str) -> Kind | None:
    kinds: dict[str, Kind] = {"effort": "direct", "mass": "mass"}
    return kinds.get(column.partition("_")[0])


def channels_of(layout: Layout, listed: Sequence[str] | None, kind: Kind) -> list[str]:
    """Those `listed`, or else the columns that were read as channels."""
    read = [column.name for column in layout.columns if column.matched_by != "extra"]
    return [name for name in (read if listed is None else listed) if kind_of(name) == kind]


class PortfolioInterval(Schema):
    """An estimate with its 95% interval."""

    estimate: float
    """The best estimate."""
    low: float
    """The interval's lower end."""
    high: float
    """The interval's upper end."""


class PortfolioCurve(Schema):
    """The sales that one period's spend causes, over all lags: on the average customer for a direct channel,
    and on all of them for a mass channel that is kept at that level."""

    spend: list[float]
    """In money, from 0 to the most seen."""
    sales: list[float]
    """In money."""
    low: list[float]
    """The lower end of its 95% interval."""
    high: list[float]
    """The upper end."""


class PortfolioGroupReturn(Schema):
    """What a direct channel returns on one kind of customer."""

    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    by: str
    """A segment column, an attribute, `expected sales` or `last purchase`."""
    group: str
    """Its level or band."""
    share: float
    """Of all customers."""
    return_: PortfolioInterval = Field(alias="return")
    """Sales caused per unit spent, over all lags, by a typical contact in an ordinary period."""


class PortfolioChannelFit(Schema):
    """What one channel does."""

    model_config = ConfigDict(serialize_by_alias=True, validate_by_name=True)

    name: str
    """Its column."""
    kind: Kind
    """`direct` is spent on one customer, `mass` on all at once."""
    spend: float
    """Per period over the last year, on all customers."""
    return_: PortfolioInterval | None = Field(alias="return")
    """Sales caused per unit spent, over all lags, at the panel's spend; null where the panel cannot tell.
    Customers whom a mass channel brings count with their sales over `forecast_periods`."""
    lags: list[float] = Field(default=[])
    """The parts of `return` that come in the period of the spend, and in each later one."""
    curve: PortfolioCurve | None = None
    """Null where `return` is."""
    marginal_return: PortfolioInterval | None = None
    """The sales that one more unit would have caused, spread as the spend was."""
    typical: float | None = None
    """Direct: the median amount of a contact."""
    size_power: float | None = None
    """Direct: the effect grows with a customer's expected sales to this power, from 0 to 1."""
    fatigue: PortfolioInterval | None = None
    """Direct: the share of the effect that is lost when each recent period had one more typical contact."""
    groups: list[PortfolioGroupReturn] = Field(default=[])
    """Direct: for whom it works."""
    hidden_cause: float | None = None
    """Direct: something outside the panel would cancel the effect if it explained this share of what history
    leaves unexplained in both effort and sales."""
    carry_over: PortfolioInterval | None = None
    """Mass: the share of its stock that lasts a period."""
    new_customers: PortfolioInterval | None = None
    """Mass: customers brought per period, at the panel's spend."""
    held: bool = False
    """The panel cannot say what a change would do, so a plan keeps it as usual."""

"""What a log or a join says of itself: where each table's money went, and which days it covers."""

from datetime import date
from typing import Annotated, Literal

from pydantic import Field

from app.panels.options import CoverageRule, Frequency, Totals
from app.vocabulary.schema import Name, Schema, example

Role = Literal["orders", "contacts", "media", "attributes"]
ROLES: tuple[Role, ...] = ("orders", "contacts", "media", "attributes")
MOST_CHANNELS = 20
Day = Annotated[date, Field(ge=date(1900, 1, 1), lt=date(2200, 1, 1))]


class LeftOut(Schema):
    reason: str
    """A stable key, such as `no_customer`."""
    description: str
    """The reason in words."""
    rows: int
    """How many rows it concerns, wholly or in part."""
    amount: float
    """Their sum, to the cent."""


class Stretch(Schema):
    """A run of periods that a table covers alike."""

    channel: str | None = None
    """The panel's column."""
    first: date
    """Its first day."""
    last: date
    """Its last day."""
    status: Literal["used", "unknown", "left_out"]
    """`unknown` is blank in the panel; `left_out` lies outside the panel's periods."""


class Account(Schema):
    """`read` is `used` plus every amount in `left_out`. For attributes, the amounts count rows."""

    rows: int
    """How many rows the table has."""
    read: float
    """The table's total."""
    used: float
    """The part of it that is in the panel."""
    left_out: list[LeftOut]
    """The rest, by reason."""
    coverage: list[Stretch] = Field(default=[])
    """What the table covers, in a join."""


class LogReading(Schema):
    """What was decided about a log, which appends and joins go by."""

    account: Account | None = None
    """Its total, and the rows that do not count. After an append to a `customers` panel, the file's."""
    first: date | None = None
    """Its first date."""
    last: date | None = None
    """Its last date."""
    currency: str | None = None
    """The currency, where the file names it."""
    totals: Totals | None = None
    """Whether its amounts were found to be those of whole orders or of their lines."""
    sources: list[list[str]] = Field(default=[])
    """The channels, grouped by the files that they came in: those of a group cover the same days."""
    spans: dict[str, int] = Field(default={})
    """By channel, how many days a row of media spend stands for; 0 is a calendar month."""
    other_ids: list[str] = Field(default=[])
    """Other headers that could name the customer."""
    summed_rows: int | None = None
    """How many dated rows are kept behind a `customers` panel, so that an append can continue a period."""


class JoinRequest(Schema):
    model_config = example(
        {
            "name": "shop",
            "period": "month",
            "orders": "panel_1",
            "contacts": "panel_2",
            "costs": {"email": 0.02},
        }
    )

    name: Name
    """The joined panel's name. The same name again makes the next version."""
    period: Frequency | None = None
    """The length of a period; weeks start on Monday. Left out, it is chosen from the orders."""
    orders: Name
    """The id of a panel of kind `orders`."""
    contacts: Name | None = None
    """The id of a panel of kind `contacts`."""
    media: Name | None = None
    """The id of a panel of kind `media`."""
    attributes: Name | None = None
    """The id of a panel of kind `attributes`."""
    costs: dict[Name, Annotated[float, Field(ge=0, le=1e12)]] = Field(default={}, max_length=MOST_CHANNELS)
    """By channel, the cost of one contact, for the contacts that give none."""
    start: Day | None = None
    """The first day that the orders cover, or that is wanted. By default it is told from their dates."""
    end: Day | None = None
    """The last such day. A schedule drops it once there are newer orders."""
    coverage: CoverageRule = "infer"
    """`whole` says that every table covers every period, so that a period without rows is a true 0."""
    after_orders: Literal["next_period", "same_period"] = "next_period"
    """Where to count a channel whose contacts are found to follow orders, as a thank-you mail does."""


class JoinedTable(Schema):
    id: str
    """The version that was joined."""
    name: str
    """Its name, by which a schedule finds the newest version."""
    version: int
    """Its version."""
    rows: int
    """Its rows at the time."""


class JoinReading(Schema):
    """How a panel was joined."""

    request: JoinRequest
    """What was asked, with the period filled in."""
    tables: dict[Role, JoinedTable]
    """What it was joined from."""
    reconciliation: dict[Role, Account]
    """Each table's total read, used and left out."""
    attributes: list[str] = Field(default=[])
    """The columns that describe customers."""

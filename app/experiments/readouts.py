"""What a read-out is asked for, and what it finds."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from app.engines.contract import Result
from app.vocabulary.schema import Name, Schema

MAX_ARMS = 50

Verdict = Literal["gain", "loss", "inconclusive"]
Period = Annotated[int, Field(gt=-(10**12), lt=10**12)] | Name


class ReadoutOptions(Schema):
    """Either `market`, or `arm` with `control` and `start`."""

    panel: Name
    """The id of a `customers` panel with the outcomes. Earlier periods in it narrow the intervals."""
    market: Name | None = None
    """Measure what this market published against its control group."""
    engine: Name | None = None
    """With `market`: whose publications, where several engines have a control group there."""
    publication: Name | None = None
    """With `market`: read the control group that this publication had. By default, the latest one."""
    arm: Name | None = None
    """For a test of your own: the column that names each customer's group."""
    control: Name | bool | int | float | None = None
    """That column's label for the control group."""
    shares: dict[Name, Annotated[float, Field(gt=0, le=1e12)]] | None = Field(None, max_length=MAX_ARMS + 1)
    """With `arm`: the size that each group was meant to have, by label and in any unit, to be checked."""
    start: Period | None = None
    """The first period treated, as the panel writes it. With `market`, by default the publication's."""
    end: Period | None = None
    """The last period to read; by default the panel's last."""
    scenario: Name | None = None
    """Measure what this `portfolio` plan would have earned on the test."""
    margin: float | None = Field(None, gt=0, le=1e15)
    """Profit per unit of value. By default the scenario's, or the published scenario's, or 1."""
    covariates: list[Name] = Field([], max_length=20)
    """Further columns to adjust for, each read from a customer's last row before `start`."""

    @model_validator(mode="after")
    def _names_one_test(self) -> Self:
        if (self.market is None) == (self.arm is None):
            raise ValueError("Give `market`, to measure a publication, or `arm`, for a test of your own.")
        if self.arm is not None and (self.control is None or self.start is None):
            raise ValueError("With `arm`, give `control`, its label, and `start`, the first period treated.")
        others = ("control", "shares") if self.market else ("engine", "publication")
        if stray := [name for name in others if getattr(self, name) is not None]:
            raise ValueError(f"`{stray[0]}` does not go with `{'market' if self.market else 'arm'}`.")
        return self


class ReadoutInterval(Schema):
    """Per customer over the periods read, against the control group."""

    estimate: float
    """The best estimate."""
    low: float
    """The lower end of its 95% interval."""
    high: float
    """The upper end."""


class ReadoutRange(Schema):
    low: float
    """The lower end."""
    high: float
    """The upper end."""


class ReadoutFigure(ReadoutInterval):
    """A measured difference. `low` and `high` hold for one look, chosen in advance."""

    std_error: float
    """The estimate's standard error."""
    any_time: ReadoutRange
    """The interval that holds at 95% over all arms and all looks, one a period, however many are taken."""


class ReadoutLook(Schema):
    """The test from its start to the end of one period."""

    period: str
    """That period."""
    sales: ReadoutFigure
    """The gain in sales until then."""
    profit: ReadoutFigure
    """The gain in profit until then."""
    predicted: ReadoutInterval | None
    """The gain in profit that the model expected until then."""


class ReadoutNeed(Schema):
    """What would find a gain of the given size four times in five."""

    gain: float
    """That size, in profit per customer over the periods read: the predicted gain, or else the measured."""
    customers: int
    """Customers in this arm and the control group together, in the same shares and over the same periods."""
    periods: int | None
    """Or periods in all, with these customers, if gain and noise go on as they have; null beyond 520."""


class ReadoutRival(Schema):
    name: str
    """An arm of the test."""
    profit: ReadoutFigure
    """The plan's profit less that of giving everyone this arm."""
    share: float
    """The share of customers to whom the plan gives it."""


class ReadoutArm(Schema):
    """One group, as it was assigned, whatever it was then sent."""

    name: str
    """Its label; `plan` for a publication or a scenario."""
    customers: int
    """How many it has."""
    sales: ReadoutFigure
    """The gain in the panel's `value`."""
    profit: ReadoutFigure
    """The margin on those sales, less the extra direct effort."""
    predicted: ReadoutInterval | None = None
    """The gain in profit that the model expected in these periods; null where it states none."""
    to_come: float | None = None
    """The further profit that the model expects after them, from the effort already made."""
    verdict: Verdict
    """`gain` or `loss` once `profit.any_time` leaves out 0."""
    detectable: float
    """The least gain in profit that this much data would find four times in five."""
    needed: ReadoutNeed | None = None
    """Null once there is a verdict, or where there is no gain to look for."""
    history: list[ReadoutLook] = Field(default=[])
    """Up to 24 looks, ending with this one."""
    rivals: list[ReadoutRival] = Field(default=[])
    """For a scenario: how it does against each arm given to everyone."""

    def is_investing(self, profit: ReadoutFigure, predicted: float | None) -> bool:
        """Whether a loss is no worse than the model foresaw, on the way to a gain."""
        if predicted is None or self.predicted is None or self.to_come is None:
            return False
        return predicted <= profit.any_time.high and self.predicted.estimate + self.to_come > 0


class ReadoutControl(Schema):
    name: str
    """Its label."""
    customers: int
    """How many it has."""
    sales: float
    """Their mean sales over the periods read."""
    gets: Literal["nothing", "current_practice"] | None
    """What a publication gave them; null for a test of your own."""


class ReadoutLatest(Schema):
    """The periods of the last publication alone, which a long record would otherwise hide."""

    publication: str
    """That publication."""
    start: str
    """Its first period read."""
    profit: ReadoutFigure
    """The gain in profit from then on."""
    predicted: float | None
    """What the model expected of it."""
    verdict: Verdict
    """As for an arm."""


class ReadoutResult(Result):
    verdict: Verdict
    """`gain` if any arm gains, and `loss` if all lose."""
    arms: list[ReadoutArm]
    """Each group but the control group. With `scenario`, that plan alone."""
    tested: list[ReadoutArm] = Field(default=[])
    """With `scenario`: the test's own arms."""
    control: ReadoutControl
    """The group that they are measured against."""
    start: str
    """The first period read."""
    end: str
    """The last."""
    periods: int
    """How many were read."""
    margin: float
    """Profit per unit of value."""
    adjusted_for: list[str]
    """What sales were regressed on."""
    publications: list[str] = Field(default=[])
    """The publications measured, oldest first; of very many, the last 100."""
    latest: ReadoutLatest | None = None
    """Null unless several were."""

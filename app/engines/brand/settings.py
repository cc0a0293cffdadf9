"""What a brand scenario asks."""

from typing import Self

from pydantic import Field, model_validator

from app.engines.brand.parameters import (
    MAX_BRANDS,
    Amount,
    BrandParameters,
    Equity,
    PassThrough,
    Positive,
    Quarter,
    ShockSd,
    require_distinct,
)
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

MAX_PLAYERS = 3
MAX_GRID = {1: 48, 2: 32, 3: 16}
"""Chebyshev nodes a side, by the number of brands whose equity is tracked."""
FORWARD_LOOKING, TWO_YEAR = 0.95, 0.5
"""The paper's discount factors, per quarter."""


def per_period(quarterly_discount: float, parameters: BrandParameters) -> float:
    return float(quarterly_discount ** (4 / parameters.periods_per_year))


class BrandState(Schema):
    """A position from which to plan."""

    equity: list[Equity] = Field(min_length=1, max_length=MAX_BRANDS)
    """Each brand's changing equity at the start of the period, before its spend; utility, in brand order."""
    quarter: Quarter = 1
    """The quarter of the year. With a calendar, its first period to come."""


class BrandTerms(Schema):
    """One brand's economics and limits. What is left out comes from the model."""

    name: Name
    """The brand."""
    price: Amount | None = None
    """The regular retail price, money per unit."""
    wholesale_price: Positive | None = None
    """What the retailer pays, money per unit."""
    unit_cost: Amount | None = None
    """The manufacturer's cost, money per unit."""
    advertising: Amount | None = None
    """Today's advertising, money per period."""
    promotion: Amount | None = None
    """Today's promotion, money off per unit."""
    min_advertising: Amount = 0
    """The least that it may advertise, money per period."""
    max_advertising: Amount | None = None
    """The most that it may advertise, money per period."""
    min_promotion: Amount = 0
    """Its smallest promotion, money off per unit."""
    max_promotion: Amount | None = None
    """Its largest promotion, money off per unit. A promotion never costs more than the whole margin."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for lever in ("advertising", "promotion"):
            most = getattr(self, f"max_{lever}")
            if most is not None and most < getattr(self, f"min_{lever}"):
                raise ValueError(f"`max_{lever}` is below `min_{lever}`")
        return self


class BrandSettings(Schema):
    """The game to solve."""

    model_config = example({"discount": 0.95, "pass_through": 0.82})

    discount: float | None = Field(None, ge=0, le=0.9999, title="Discount factor")
    """What money one period ahead is worth now; 0 is myopic. Null takes 0.95 a quarter."""
    states: list[BrandState] | None = Field(None, min_length=1, max_length=200)
    """Where to report budgets. Null takes the model's latest equity and the coming quarter."""
    brands: list[BrandTerms] = Field([], max_length=MAX_BRANDS)
    """Costs, prices, today's spend and limits, for any of the brands."""
    players: list[Name] | None = Field(None, min_length=1, max_length=MAX_BRANDS)
    """The brands, at most three, that choose their spend; the others keep today's. Null means all."""
    market_size: Positive | None = None
    """Units that all shoppers could buy in a period. Null takes the model's."""
    pass_through: PassThrough | None = None
    """The share of promotion money that reaches the shelf price. Null takes the model's."""
    demand_shock_sd: ShockSd | None = None
    """The demand shock that expected shares allow for, in utility. Null takes the model's."""
    cautious: bool | None = None
    """Keep a brand near today's spend if the range of its gain spans zero, and advertising within the
    panel's lowest and highest where you give no limit. By default yes, except for a model fitted with
    `approach` `paper`."""
    compare: bool = True
    """Whether to solve the other planning horizons and the best replies to today's spend."""
    state_range: tuple[Equity, Equity] | None = None
    """The lowest and highest equity that the solution covers. Null finds where the dynamics go."""
    grid: int | None = Field(None, ge=6, le=max(MAX_GRID.values()))
    """Chebyshev nodes per brand: at most 48, 32 or 16 for 1 to 3 brands. Null refines as needed."""
    starts: int = Field(3, ge=1, le=10)
    """How many starting points to try, in search of other equilibria."""
    paths: int = Field(200, ge=1, le=1000)
    """How many futures to simulate from the first state."""
    periods: int = Field(12, ge=1, le=260)
    """How many periods each of them runs."""
    seed: Seed = 0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_distinct((brand.name for brand in self.brands), "brands")
        require_distinct(self.players or (), "players")
        if len(self.players or ()) > MAX_PLAYERS:
            raise ValueError(
                f"at most {MAX_PLAYERS} `players` can be solved; brands left out keep today's spend"
            )
        if self.state_range and self.state_range[1] - self.state_range[0] < 0.01:
            raise ValueError("`state_range` must be [lowest, highest], at least 0.01 apart")
        return self


def tracked_brands(settings: BrandSettings, parameters: BrandParameters) -> list[int]:
    """The brands whose equity is part of the state: all if they are few enough, else the players."""
    few = len(parameters.brands) <= MAX_PLAYERS
    return [j for j, brand in enumerate(parameters.brands) if few or brand.name in (settings.players or ())]


def check_settings(settings: BrandSettings, parameters: BrandParameters | None) -> None:
    if parameters is None:
        return
    names = [brand.name for brand in parameters.brands]
    for field, named in (("brands", [b.name for b in settings.brands]), ("players", settings.players or [])):
        if unknown := [name for name in named if name not in names]:
            raise InvalidInputError(
                f"settings.{field}: the model has no brand {unknown[0]!r}. It has: {', '.join(names)}."
            )
    if settings.players is None and len(names) > MAX_PLAYERS:
        raise InvalidInputError(
            f"The model has {len(names)} brands, and the game can be solved for at most {MAX_PLAYERS}. "
            "Name those in `settings.players`; the others are then held at today's spend."
        )
    if settings.market_size is None and parameters.market_size is None:
        raise InvalidInputError("settings.market_size: the model has none, so the scenario must give it.")
    tracked = tracked_brands(settings, parameters)
    if (settings.grid or 0) > MAX_GRID[len(tracked)]:
        raise InvalidInputError(f"settings.grid: at most {MAX_GRID[len(tracked)]} for {len(tracked)} brands.")
    _check_states(settings.states or [], names, tracked)


def _check_states(states: list[BrandState], names: list[str], tracked: list[int]) -> None:
    if any(len(state.equity) != len(names) for state in states):
        raise InvalidInputError(
            f"settings.states: each `equity` needs {len(names)} numbers, for {', '.join(names)}."
        )
    for j, name in enumerate(names):
        if j not in tracked and len({state.equity[j] for state in states}) > 1:
            raise InvalidInputError(
                f"settings.states: with more than {MAX_PLAYERS} brands, one that is not a player keeps one "
                f"level of equity. Give {name!r} the same in every state."
            )

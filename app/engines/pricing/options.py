"""How a pricing model is fitted."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from app.engines.holidays import Holidays, PeriodsPerYear, check_holidays
from app.engines.pricing.bounds import MAX_COLUMNS, MAX_HORIZON, MAX_WINDOW
from app.panels.table import Layout
from app.vocabulary.errors import InvalidInputError
from app.vocabulary.schema import Name, Schema, Seed, example

_PAPER_OPTIONS = {"reference_window", "chains", "draws"}
_ELASTICITY_OPTIONS = ("covariates", "instruments", "holidays", "periods_per_year", "price_memory")
_OWN_COLUMNS = {"firm", "service", "period", "price", "demand"}


class PricingOptions(Schema):
    """How to learn demand from a history of prices."""

    model_config = example({"equation": "auto", "backtest_horizon": 12})

    equation: Literal["auto", "elasticity", "paper"] = "auto"
    """`elasticity` sees the price level, past and rival prices, the season, a trend and your columns. `paper`
    chooses between the additive equation and the log model. `auto` is `elasticity` unless one of those two
    forecasts far better. Left out, it is `paper` if a `method`, `reference_window`, `chains` or `draws` is
    given."""
    covariates: list[Name] = Field([], max_length=MAX_COLUMNS)
    """Columns that move demand and are known ahead, such as displays. Give coming values in rows with a
    blank price and demand, or in a scenario."""
    instruments: list[Name] = Field([], max_length=MAX_COLUMNS)
    """Columns that move price but not demand, such as costs: for prices that were set knowing demand."""
    holidays: Holidays = Field([])
    """Events with an effect of their own. A peak in the same weeks of every year is found without them."""
    periods_per_year: PeriodsPerYear | None = None
    """For a panel whose periods are numbers. By default 4, 7, 12, 13 and 52 are tried."""
    price_memory: int | None = Field(None, ge=1, le=MAX_WINDOW)
    """Past periods whose prices may move demand in the elasticity equation. By default 13 for 60 or more
    weeks or days, and otherwise 4."""
    backtest_horizon: int = Field(12, ge=1, le=MAX_HORIZON)
    """Periods ahead over which equations are compared. Each scenario checks its own horizon too."""
    method: Literal["auto", "kalman", "ar1", "ar2", "harmonic", "far", "log"] = "auto"
    """How sensitivity moves in the additive equation: `kalman` (a random walk), `ar1` and `far` (both by
    MCMC), `ar2` (around a mean) or `harmonic` (cycles). `log` plans with the log model instead. `auto` picks
    each series' dynamics by BIC, and between those two equations by the backtest."""
    reference_window: int = Field(4, ge=1, le=MAX_WINDOW)
    """Past periods whose prices, over all firms, average to the price that customers expect."""
    forecast_periods: int = Field(30, ge=1, le=MAX_HORIZON)
    """Periods of forecast to report. A scenario may plan further."""
    backtest_share: float = Field(0.25, ge=0.05, le=0.5)
    """The latest share of each series' periods, held out to test forecasts."""
    chains: int = Field(4, ge=2, le=16)
    """MCMC chains, for `ar1` and `far`."""
    draws: int = Field(1_000, ge=100, le=10_000)
    """MCMC draws kept from each chain, after a warm-up of half as many. Up to four times as many are
    drawn while the chains disagree."""
    seed: Seed = 0

    @model_validator(mode="before")
    @classmethod
    def _keep_to_the_paper(cls, given: Any) -> Any:
        """Options stored before `equation` existed name all of the paper's, and so keep their method."""
        if not isinstance(given, dict) or given.get("equation", "auto") != "auto":
            return given
        if any(given.get(name) for name in _ELASTICITY_OPTIONS):
            return given | {"equation": "elasticity"}
        if given.get("method", "auto") != "auto" or ("equation" not in given and _PAPER_OPTIONS & set(given)):
            return given | {"equation": "paper"}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.equation == "paper" and (
            stray := [name for name in _ELASTICITY_OPTIONS if getattr(self, name)]
        ):
            raise ValueError(f"The paper's equations take no `{stray[0]}`. Set `equation` to `elasticity`.")
        if self.equation == "elasticity" and self.method == "log":
            raise ValueError(
                "`method` `log` plans with the log model, not the elasticity equation. Leave it out."
            )
        columns = [*self.covariates, *self.instruments]
        if len(set(columns)) < len(columns) or _OWN_COLUMNS & set(columns):
            raise ValueError(
                "`covariates` and `instruments` must name extra columns of the panel, each once."
            )
        return self


def check_options(options: PricingOptions, layout: Layout) -> None:
    check_holidays(options.holidays, layout.calendar)
    numeric = [one.name for one in layout.columns if one.type == "number" and one.name not in _OWN_COLUMNS]
    for name in (*options.covariates, *options.instruments):
        if name not in numeric:
            known = f"Choose from: {', '.join(numeric)}." if numeric else "It has no extra ones."
            raise InvalidInputError(f"The panel has no column of numbers named {name!r}. {known}")

"""What a pricing model keeps of each series, and the demand curves that a scenario makes from that."""

import json
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from app.engines.pricing.model import PricingParameters
from workers.jobs.contract import Model
from workers.solvers.pricing.demand import Curve
from workers.solvers.pricing.learners import OUTLOOKS
from workers.solvers.pricing.learning import Z90, Outlook

TABLE = "_series"


@dataclass(frozen=True)
class Additive:
    demand: float
    method: str
    outlook: dict[str, list[float]]
    """The fields of the method's `Outlook`."""

    def _outlook(self) -> Outlook:
        return OUTLOOKS[self.method](**{name: np.array(values) for name, values in self.outlook.items()})

    def curve(self, horizon: int) -> Curve:
        return Curve(False, self.demand, self._outlook().mean(horizon))

    def draws(self, horizon: int, count: int, rng: np.random.Generator) -> Curve:
        return Curve(False, self.demand, self._outlook().paths(horizon, count, rng))

    def doubtful(self, horizon: int) -> bool:
        """Sensitivity is expected not to be positive in some period, or is not clearly so on average."""
        outlook = self._outlook()
        averages = outlook.paths(horizon, 200, np.random.default_rng(0)).mean(axis=1)
        return bool(outlook.mean(horizon).min() <= 0 or averages.mean() <= Z90 * averages.std())


@dataclass(frozen=True)
class Logarithmic:
    level: float
    coefficients: list[float]
    """Intercept, carry-over, sensitivity."""
    covariance: list[list[float]]
    noise_sd: float

    def curve(self, horizon: int) -> Curve:
        intercept, carry_over, sensitivity = self.coefficients
        return Curve(True, self.level, np.full(horizon, sensitivity), intercept, carry_over, self.noise_sd)

    def draws(self, horizon: int, count: int, rng: np.random.Generator) -> Curve:
        drawn = rng.multivariate_normal(self.coefficients, self.covariance, count, check_valid="ignore")
        return Curve(
            True, self.level, drawn[:, 2:].repeat(horizon, axis=1), drawn[:, 0], drawn[:, 1], self.noise_sd
        )

    def doubtful(self, horizon: int) -> bool:
        return bool(self.coefficients[2] <= Z90 * np.sqrt(self.covariance[2][2]))


@dataclass(frozen=True)
class Supplied:
    logarithmic: bool
    demand: float
    sensitivity: float | list[float]
    intercept: float
    carry_over: float

    def curve(self, horizon: int) -> Curve:
        path = np.resize(np.array(self.sensitivity, dtype=np.float64), horizon)
        start = float(np.log(self.demand)) if self.logarithmic else self.demand
        return Curve(self.logarithmic, start, path, self.intercept, self.carry_over)

    def draws(self, horizon: int, count: int, rng: np.random.Generator) -> Curve:
        return self.curve(horizon)

    def doubtful(self, horizon: int) -> bool:
        return bool(self.curve(horizon).sensitivity.min() <= 0)


@dataclass(frozen=True)
class Series:
    """A firm's service that is on sale at the end of the history."""

    firm: str
    service: str
    past_prices: list[float]
    price_range: list[float]
    """The lowest and highest seen."""
    equations: dict[str, Additive | Logarithmic | Supplied] = field(default_factory=dict)
    verdicts: dict[str, str] = field(default_factory=dict)
    """Its own backtest, by equation."""
    obstacle: str | None = None
    """Why nothing was learned of its demand."""


def to_table(series: list[Series]) -> pl.DataFrame:
    return pl.DataFrame({"series": [json.dumps(vars(one), default=vars, allow_nan=False) for one in series]})


def outlook_fields(outlook: Outlook) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in vars(outlook).items()}


def load(model: Model) -> list[Series]:
    if model.parameters is not None:
        return from_parameters(model.parameters)
    kinds, series = {"additive": Additive, "log": Logarithmic}, []
    for record in map(json.loads, model.table(TABLE)["series"]):
        equations = {name: kinds[name](**fields) for name, fields in record.pop("equations").items()}
        series.append(Series(**record, equations=equations))
    return series


def from_parameters(parameters: PricingParameters) -> list[Series]:
    logarithmic = parameters.equation == "log"
    return [
        Series(
            firm.name,
            one.name,
            one.past_prices[-parameters.reference_window :],
            [min(one.past_prices), max(one.past_prices)],
            {
                parameters.equation: Supplied(
                    logarithmic,
                    one.demand,
                    one.sensitivity,
                    one.intercept or 0.0,
                    1.0 if one.carry_over is None else one.carry_over,
                )
            },
        )
        for firm in parameters.firms
        for one in firm.services
    ]

"""What a pricing model keeps of each series, and the demand curves that a scenario makes from that."""

import json
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from app.engines.pricing.model import PricingParameters
from workers.jobs.contract import Model
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z90
from workers.solvers.pricing.demand import Curve
from workers.solvers.pricing.elasticity_curve import ElasticCurve
from workers.solvers.pricing.estimation import sensitivity_draws
from workers.solvers.pricing.estimation.elasticity.design import extended
from workers.solvers.pricing.estimation.learners import OUTLOOKS
from workers.solvers.pricing.estimation.sensitivity import Outlook

TABLE = "_series"
ELASTICITY_DRIFT, DYNAMICS_DOUBT = 0.05, 0.5


def _outlook(method: str, fields: dict[str, list[float]]) -> Outlook:
    return OUTLOOKS[method](**{name: np.array(values) for name, values in fields.items()})


@dataclass(frozen=True)
class Additive:
    demand: float
    method: str
    outlook: dict[str, list[float]]
    """The fields of the method's `Outlook`."""
    alternatives: list[tuple[float, str, dict[str, list[float]]]] = field(default_factory=list)
    """The weight, method and fields of each outlook that draws come from."""

    def _outlook(self) -> Outlook:
        return _outlook(self.method, self.outlook)

    def curve(self, horizon: int) -> Curve:
        return Curve(False, self.demand, self._outlook().mean(horizon))

    def draws(self, horizon: int, count: int, rng: np.random.Generator) -> Curve:
        others = [
            sensitivity_draws.Alternative(weight, name, _outlook(name, one))
            for weight, name, one in self.alternatives
        ]
        return Curve(
            False, self.demand, sensitivity_draws.paths(self._outlook(), others, horizon, count, rng)
        )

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
class Elastic:
    held: list[float]
    """The log of expected demand in each period that can be planned or affected, with every price held."""
    held_sd: list[float]
    coefficients: list[float]
    """The elasticity at the latest price, its bend, each block of past prices, and each rival."""
    covariance: list[list[float]]
    shared: list[list[float]]
    """A square root of their further covariance, from doubt that all series share."""
    blocks: list[int]
    """Periods in each block of past prices."""
    rivals: list[str | None]
    span: list[float]
    effects: list[float]
    """Per unit of each covariate."""
    assumed: list[list[float]]
    """Each covariate's coming values behind `held`; the last holds from then on."""
    known: list[int]
    """How many of those were given."""
    strength: float | None

    def given(self, covariate: int, values: list[float]) -> "Elastic":
        new, old = (extended(np.array(one), len(self.held)) for one in (values, self.assumed[covariate]))
        assumed, known = list(self.assumed), list(self.known)
        assumed[covariate], known[covariate] = values, len(self.held)
        held = self.held + self.effects[covariate] * (new - old)
        return replace(self, held=held.tolist(), assumed=assumed, known=known)

    def _curve(self, held: Floats, coefficients: Floats) -> ElasticCurve:
        own, bend, blocks, cross = np.split(coefficients, [1, 2, 2 + len(self.blocks)], axis=-1)
        lags = (blocks / self.blocks).repeat(self.blocks, axis=-1)
        rivals = {name: cross[..., column : column + 1] for column, name in enumerate(self.rivals)}
        return ElasticCurve(held, own, bend, lags, rivals, (self.span[0], self.span[1]))

    def curve(self, horizon: int) -> ElasticCurve:
        return self._curve(np.array(self.held[: horizon + sum(self.blocks)]), np.array(self.coefficients))

    def draws(self, horizon: int, count: int, rng: np.random.Generator) -> ElasticCurve:
        drawn = rng.multivariate_normal(self.coefficients, self.covariance, count, check_valid="ignore")
        shared = np.array(self.shared)
        common = np.random.default_rng(0).standard_normal(
            (1 + shared.shape[1], count)
        )  # Alike in all series.
        drawn += (shared @ common[1:]).T
        drawn[:, 0] += self._misfit() * common[0]
        held = self.curve(horizon).held
        sd = np.array(self.held_sd[: len(held)])
        return self._curve(held + sd * rng.standard_normal((count, 1)) - sd**2 / 2, drawn)

    def _misfit(self) -> float:
        """The standard deviation of what no standard error holds: that the equation's form is not the truth.

        Elasticities drift. And where past prices matter, buyers may take a planned move for a passing deal or
        for a new level, whichever they did in the history.
        """
        lags = (self.total([term]) for term in range(2, 2 + len(self.blocks)))
        dynamics = sum(np.sqrt(max(estimate**2 - error**2, 0)) for estimate, error in lags)
        return float(np.hypot(ELASTICITY_DRIFT * self.coefficients[0], DYNAMICS_DOUBT * dynamics))

    def total(self, terms: Iterable[int]) -> tuple[float, float]:
        """The sum of those coefficients, and its standard error."""
        picked = np.isin(np.arange(len(self.coefficients)), list(terms))
        variance = (
            picked @ np.array(self.covariance) @ picked + np.square(picked @ np.array(self.shared)).sum()
        )
        return float(picked @ np.array(self.coefficients)), float(np.sqrt(max(variance, 0)))

    @property
    def long_run(self) -> tuple[float, float]:
        return self.total([0, *range(2, 2 + len(self.blocks))])

    def doubtful(self, horizon: int) -> bool:
        return any(estimate >= -Z90 * error for estimate, error in (self.total([0]), self.long_run))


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


Equations = dict[str, Additive | Logarithmic | Elastic | Supplied]


@dataclass(frozen=True)
class Series:
    """A firm's service that is on sale at the end of the history."""

    firm: str
    service: str
    past_prices: list[float]
    price_range: list[float]
    """The lowest and highest seen."""
    equations: Equations = field(default_factory=dict)
    verdicts: dict[str, str] = field(default_factory=dict)
    """Its own backtest, by equation."""
    obstacle: str | None = None
    """Why the paper's equations could not be learned."""
    trending: bool = False
    """Its price rose or fell steadily through the history."""


def to_table(series: list[Series]) -> pl.DataFrame:
    return pl.DataFrame({"series": [json.dumps(vars(one), default=vars, allow_nan=False) for one in series]})


def outlook_fields(outlook: Outlook) -> dict[str, list[float]]:
    return {name: values.tolist() for name, values in vars(outlook).items()}


def load(model: Model) -> list[Series]:
    if model.parameters is not None:
        return from_parameters(model.parameters)
    kinds, series = {"additive": Additive, "log": Logarithmic, "elasticity": Elastic}, []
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

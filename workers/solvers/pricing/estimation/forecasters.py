"""Every way of forecasting demand that the backtest compares, as one recursion.

level[t] = push[t] + carry_over * level[t-1] + noise, where the level is demand or its logarithm
"""

import math
from collections.abc import Callable, Container
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.numerics.intervals import Z90
from workers.solvers.pricing.demand import exp_demand
from workers.solvers.pricing.estimation.history import History
from workers.solvers.pricing.estimation.learners import FEWEST_CHANGES
from workers.solvers.pricing.estimation.sensitivity import Learned

MOST_ZEROS = 0.25
"""Logarithms are not taken of demand that is zero more often than this."""


@dataclass(frozen=True)
class Forecaster:
    start: float
    """The level in the last period of the history."""
    carry_over: float
    noise_sd: float
    push: Callable[[History], Floats]
    """For the periods after the history, from their prices alone."""
    floor: float | None = None
    """Set where the level is a logarithm: what a demand of zero is taken as."""
    informed_push: Callable[[History], Floats] | None = None
    """Where it differs: the push once earlier periods' demand is known."""
    fade: float = 0.0
    """The share of a surprise in sensitivity that is left a period later."""

    def _demand(self, levels: Floats) -> Floats:
        return np.maximum(levels, 0) if self.floor is None else exp_demand(levels)

    def one_step(self, later: History) -> Floats:
        push, known = (self.informed_push or self.push)(later), _levels(later.demand, self.floor)
        return self._demand(_recur(self.start, self.carry_over, push, known))

    def rolling(self, later: History, targets: Ints) -> Floats:
        """Each row of (starts, leads) consecutive periods, forecast from the demand before its first."""
        push, known = self.push(later), _levels(later.demand, self.floor)
        informed, starts = self.informed_push(later) if self.informed_push else push, targets[:, 0]
        gap = np.nan_to_num(later.gap)
        surprise = np.divide(informed - push, gap, out=np.zeros(len(gap)), where=gap != 0)[starts]
        pushes = push[targets] + surprise[:, None] * self.fade ** np.arange(targets.shape[1]) * gap[targets]
        pushes[:, 0] = _recur(self.start, self.carry_over, informed, known)[starts]
        levels = lfilter([1.0], [1.0, -np.clip(self.carry_over, -1.5, 1.5)], pushes)
        return self._demand(np.asarray(levels, dtype=np.float64))

    def band(self, later: History, variance: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The forecast from prices alone, and its 90% band from the noise and any other `variance`."""
        unknown = np.full(len(later), np.nan)
        levels = _recur(self.start, self.carry_over, self.push(later), unknown)
        noise = _recur(0.0, self.carry_over**2, np.full(len(later), self.noise_sd**2), unknown)
        spread = Z90 * np.sqrt(noise + variance)
        return self._demand(levels), self._demand(levels - spread), self._demand(levels + spread)


@dataclass(frozen=True)
class LogModel:
    """log D[t] = intercept + carry_over log D[t-1] + sensitivity gap[t], by least squares."""

    coefficients: Floats
    """In that order."""
    covariance: Floats
    """Robust to noise whose size varies."""
    noise_sd: float
    forecaster: Forecaster


def _recur(level: float, carry_over: float, push: Floats, known: Floats) -> Floats:
    """Each period's level, from the one before where that is `known` and else from its forecast."""
    levels = []
    for pushed, actual in zip(push.tolist(), known.tolist(), strict=True):
        level = min(max(pushed + carry_over * level, -1e100), 1e100)
        levels.append(level)
        level = level if math.isnan(actual) else actual
    return np.array(levels, dtype=np.float64)


def _latest(carry_over: float, push: Floats, known: Floats) -> float:
    """The last period's level, carried forward from the last one that is known."""
    last = np.flatnonzero(~np.isnan(known))[-1]
    carried = _recur(float(known[last]), carry_over, push[last + 1 :], known[last + 1 :])
    return float(carried[-1] if len(carried) else known[last])


def _levels(demand: Floats, floor: float | None) -> Floats:
    return demand if floor is None else np.log(np.maximum(demand, floor))


def log_floor(demand: Floats) -> float | None:
    seen = demand[~np.isnan(demand)]
    return None if seen.min() < 0 or np.mean(seen == 0) > MOST_ZEROS else float(seen[seen > 0].min() / 2)


def _regress(columns: Floats, target: Floats) -> tuple[Floats, Floats, float] | None:
    """Coefficients with the intercept first, their covariance, and the residuals' standard deviation."""
    rows = ~np.isnan(columns.sum(axis=1) + target)
    count, width = int(rows.sum()), columns.shape[1] + 1
    if count < max(FEWEST_CHANGES, 2 * width):
        return None
    columns, target = columns[rows], target[rows]
    means, spreads = columns.mean(axis=0), columns.std(axis=0)
    spreads[spreads <= 1e-9 * np.abs(means)] = np.inf  # A constant column gets no coefficient.
    slopes = np.linalg.pinv((columns - means) / spreads, rcond=1e-8) / spreads[:, None]
    projection = np.vstack([1 / count - means @ slopes, slopes])
    coefficients = projection @ (target - target.mean())
    coefficients[0] += target.mean()
    residuals = (target - coefficients[0] - columns @ coefficients[1:]) * np.sqrt(count / (count - width))
    return coefficients, (projection * residuals**2) @ projection.T, float(np.sqrt(np.mean(residuals**2)))


def additive(past: History, learned: Learned) -> Forecaster:
    return Forecaster(
        start=_latest(1.0, np.nan_to_num(learned.mean * past.gap), past.demand),
        carry_over=1.0,
        noise_sd=learned.coefficients["noise_sd"],
        push=lambda later: np.nan_to_num(learned.outlook.mean(len(later)) * later.gap),
        informed_push=lambda later: np.nan_to_num(learned.one_step(later.gap, later.change) * later.gap),
        fade=1.0
        if learned.method == "kalman"
        else (learned.method == "ar1") * learned.coefficients.get("ar_1", 0),
    )


def log_model(past: History) -> LogModel | None:
    if (floor := log_floor(past.demand)) is None:
        return None
    levels = _levels(past.demand, floor)
    if (fit := _regress(np.column_stack([levels[:-1], past.gap[1:]]), levels[1:])) is None:
        return None
    intercept, carry_over, sensitivity = fit[0].tolist()

    def push(periods: History) -> Floats:
        pushed: Floats = intercept + sensitivity * np.nan_to_num(periods.gap)
        return pushed

    return LogModel(
        *fit, Forecaster(_latest(carry_over, push(past), levels), carry_over, fit[2], push, floor)
    )


def _log_log(past: History, floor: float, with_rivals: bool) -> Forecaster | None:
    def columns(periods: History) -> Floats:
        prices = np.column_stack([periods.prices, periods.rivals]) if with_rivals else periods.prices[:, None]
        logs: Floats = np.log(np.maximum(prices, 1e-3 * np.nanmean(past.prices) + 1e-300))
        return logs

    if (fit := _regress(columns(past), _levels(past.demand, floor))) is None:
        return None
    coefficients, _, noise_sd = fit
    usual = np.nanmean(columns(past), axis=0)

    def push(later: History) -> Floats:
        logs = columns(later)
        pushed: Floats = coefficients[0] + np.where(np.isnan(logs), usual, logs) @ coefficients[1:]
        return pushed

    return Forecaster(0.0, 0.0, noise_sd, push, floor)


def baselines(past: History) -> dict[str, Forecaster]:
    """The simple forecasts that an equation must beat. A regression that cannot be fitted is left out."""
    seen, floor = past.demand[~np.isnan(past.demand)], log_floor(past.demand)
    median, levels = _levels(np.array([np.median(seen)]), floor), _levels(seen, floor)
    found: dict[str, Forecaster | None] = {
        "last_value": Forecaster(
            seen[-1], 1.0, float(np.diff(seen).std()), lambda later: np.zeros(len(later))
        ),
        "median": Forecaster(0.0, 0.0, float(levels.std()), lambda later: median.repeat(len(later)), floor),
    }
    if floor is not None:
        found["log_log"] = _log_log(past, floor, with_rivals=False)
        found["log_log_rivals"] = _log_log(past, floor, with_rivals=True) if past.rivals.size else None
    return {name: forecaster for name, forecaster in found.items() if forecaster}


def forecasters(past: History, learned: Learned, log: LogModel | None) -> dict[str, Forecaster]:
    return {
        "additive": additive(past, learned),
        **({"log": log.forecaster} if log else {}),
        **baselines(past),
    }


def stand_in(name: str, available: Container[str]) -> str:
    """What forecasts a series for which `name` cannot be fitted."""
    simpler = "log_log" if name == "log_log_rivals" and "log_log" in available else "median"
    return name if name in available else simpler

"""The response to a control and its cost. Each function serves both NumPy arrays and kernels.

Numba's cache does not see an edit to this file from the kernels that call it, so each of their files holds
this one's checksum, which a test keeps current.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numba.extending import register_jitable

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

RESPONSES = ("log1p", "log", "linear", "sqrt")
LOG1P, LOG, LINEAR, SQRT = range(len(RESPONSES))


class Curve(NamedTuple):
    """An amount x has the response `RESPONSES[shape](x / unit)` and costs `scale * x ** power`."""

    shape: int = LOG1P
    unit: float = 1.0
    scale: float = 1.0
    power: float = 1.0


def _shared(function: FunctionT) -> FunctionT:
    return register_jitable(error_model="numpy", forceinline=True)(function)


@_shared
def response_to(curve: Curve, amount: Any) -> Any:
    units = amount / curve.unit
    if curve.shape == LOG1P:
        return np.log(1.0 + units)
    if curve.shape == LOG:
        return np.log(units)
    return units if curve.shape == LINEAR else np.sqrt(units)


@_shared
def amount_for(curve: Curve, response: Any) -> Any:
    if curve.shape == LOG1P:
        return curve.unit * (np.exp(response) - 1.0)
    if curve.shape == LOG:
        return curve.unit * np.exp(response)
    return curve.unit * (response if curve.shape == LINEAR else response * response)


@_shared
def cost_of(curve: Curve, amount: Any) -> Any:
    if curve.power == 1.0:
        return curve.scale * amount
    return curve.scale * (amount * amount if curve.power == 2.0 else amount**curve.power)


@_shared
def amount_costing(curve: Curve, cost: Any) -> Any:
    return cost / curve.scale if curve.power == 1.0 else (cost / curve.scale) ** (1.0 / curve.power)


@_shared
def cost_derivatives(curve: Curve, response: float) -> tuple[float, float, float]:
    """The cost of a response, and its first two derivatives with respect to the response."""
    amount = amount_for(curve, response)
    if curve.shape == LINEAR:
        rise, bend = curve.unit, 0.0
    elif curve.shape == SQRT:
        rise, bend = 2.0 * curve.unit * response, 2.0 * curve.unit
    else:
        rise = bend = amount + curve.unit if curve.shape == LOG1P else amount
    cost = cost_of(curve, amount)
    if curve.power == 1.0:
        return cost, curve.scale * rise, curve.scale * bend
    safe = max(amount, 1e-100)
    marginal = curve.power * cost / safe
    return cost, marginal * rise, marginal * (bend + (curve.power - 1.0) * rise * rise / safe)


@_shared
def stay_chance(person: Any, state: float, response: float) -> float:
    log_odds = person["churn_intercept"] + person["churn_state"] * state + person["churn_effort"] * response
    return 1.0 / (1.0 + np.exp(min(log_odds, 300.0)))  # type: ignore[no-any-return]

"""Simulated customers whose true model is known, with effort aimed at the good ones as it is in practice."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from workers.solvers.numerics.arrays import Bools, Floats, Ints

_SETTLING_PERIODS = 20


@dataclass(frozen=True)
class Market:
    """The true model, with a response of ln(1 + spend). Money is per period."""

    customers: int = 1_000
    periods: int = 24
    persistence: float = 0.4
    intercept: float = 60
    """The mean, including the mass and price terms at their usual levels."""
    intercept_sd: float = 15
    noise_sd: float = 15
    effort: tuple[float, ...] = (12,)
    """One for each segment."""
    effort_by_state: float = 0
    mass: float = 0
    price: float = 0
    common_shock_sd: float = 0
    floor: float | None = None
    churn: tuple[float, float, float] | None = None
    """The log-odds' intercept, and their slopes in the state and in the response to effort."""
    targeting: float = 0.6
    """How strongly effort follows the customer's intercept and latest value; 0 is at random."""
    usual_effort: float = 5
    usual_mass: float = 2_000
    usual_price: float = 20


@dataclass(frozen=True)
class Simulation:
    value: Floats
    """(periods, customers), and 0 once a customer has left; so is `effort`."""
    effort: Floats
    mass: Floats
    """(periods,); so is `price`."""
    price: Floats
    segment: Ints
    """(customers,); so are the rest."""
    intercept: Floats
    """Without the mass and price terms."""
    present: Bools
    """Still a customer in the last period."""


def simulate(market: Market, seed: int = 0) -> Simulation:
    rng, count = np.random.default_rng(seed), market.customers
    quality = rng.standard_normal(count)
    segment = rng.integers(len(market.effort), size=count)
    usual = market.mass * np.log1p(market.usual_mass) + market.price * market.usual_price
    intercept = market.intercept - usual + market.intercept_sd * quality
    effect = np.array(market.effort)[segment]
    length = _SETTLING_PERIODS + market.periods
    mass = market.usual_mass * np.exp(0.5 * rng.standard_normal(length))
    price = market.usual_price * rng.uniform(0.8, 1.2, length)
    shared = (
        market.mass * np.log1p(mass) + market.price * price + rng.normal(0, market.common_shock_sd, length)
    )
    values, efforts = np.zeros((2, market.periods, count))
    state, present = np.full(count, market.intercept), np.ones(count, dtype=np.bool_)
    for step in range(length):
        effort = _aim(market, quality, state, rng)
        response, period = np.log1p(effort), step - _SETTLING_PERIODS
        if period >= 0:
            values[period], efforts[period] = state * present, effort * present
        if market.churn and 0 <= period < market.periods - 1:
            log_odds = market.churn[0] + market.churn[1] * state + market.churn[2] * response
            present &= rng.random(count) >= special.expit(log_odds)
        lift = (effect + market.effort_by_state * state) * response
        state = market.persistence * state + intercept + lift + shared[step]
        state += rng.normal(0, market.noise_sd, count)
        if market.floor is not None:
            state = np.maximum(state, market.floor)
    seen = slice(_SETTLING_PERIODS, None)
    return Simulation(values, efforts, mass[seen], price[seen], segment, intercept, present)


def _aim(market: Market, quality: Floats, state: Floats, rng: np.random.Generator) -> Floats:
    usual_state = market.intercept / (1 - market.persistence)
    appeal = market.targeting * (quality + np.tanh((state - usual_state) / (3 * market.noise_sd))) / 2
    contacted = rng.random(len(state)) < special.expit(2 * appeal)
    effort: Floats = contacted * market.usual_effort * np.exp(0.3 * appeal + rng.uniform(-1, 1, len(state)))
    return effort

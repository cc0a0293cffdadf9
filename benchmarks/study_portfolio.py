"""How well a fit and its plan do where the truth is known: `python -m benchmarks.study_portfolio`.

Each simulated panel has 500 customers and 24 periods, with effort aimed at the good customers. It is
fitted and solved as a user's would be. The plan is then run under the true model, by a simulation that
shares no code with the solver, beside no spend and the plan solved from the true parameters.
"""

import argparse
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import workers  # noqa: F401  (limits BLAS threads before NumPy loads)

# isort: split
import numpy as np
from scipy import special

from app.engines.contract import Json
from app.engines.portfolio.model import PortfolioEffect, PortfolioModelResult, PortfolioOptions
from app.engines.portfolio.parameters import PortfolioParameters
from app.engines.portfolio.settings import PortfolioSettings
from benchmarks.portfolio_cases import LocalContext, fit_simulated, stored_panel
from workers.jobs.contract import Model, Outcome
from workers.jobs.portfolio import JOBS
from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.paper.simulate import Market, Simulation, simulate

DISCOUNT, MARGIN = 0.9, 0.5
CUSTOMERS, HORIZON, PATHS = 500, 80, 16
OPTIMA = 5
"""The panels of each case for which the true optimum is solved as well."""


class Case(NamedTuple):
    market: Market
    options: Json


CASES = {
    "Effort alone": Case(Market(), {}),
    "Mass spend, with common shocks": Case(Market(mass=4, common_shock_sd=1.5), {}),
    "Segments and `effort_by_state`": Case(
        Market(effort=(14, 19, 24), effort_by_state=-0.08), {"segments": ["tier"], "effort_by_state": True}
    ),
    "A fifth of rows on the floor": Case(Market(intercept=3, intercept_sd=10, floor=0), {}),
    "Churn": Case(Market(churn=(-2, -0.012, -0.3)), {"churn": {"inactive_periods": 1}}),
}


class Trial:
    """One simulated panel and its fit. Plans are solved only when asked for."""

    def __init__(self, case: Case, seed: int, customers: int = CUSTOMERS) -> None:
        self.market = replace(case.market, customers=customers)
        self.truth = simulate(self.market, seed)
        self.model = fit_simulated(
            stored_panel(self.market, self.truth), PortfolioOptions(dynamics="paper", **case.options)
        )

    @cached_property
    def plan(self) -> Outcome:
        return solve(self.model, self.market)

    def true_gain(self, plan: Outcome) -> float:
        return true_value(self.market, self.truth, plan) - true_value(self.market, self.truth, None)

    def coefficients_covered(self) -> list[bool]:
        return [found.low <= true <= found.high for found, true in paired(self.model.result, self.market)]

    def gain_covered(self) -> bool:
        claimed = next(found for found in self.plan.result.evidence.baselines if found.name == "no_spend")
        return (
            claimed.gain_with_uncertainty.low
            <= self.true_gain(self.plan)
            <= claimed.gain_with_uncertainty.high
        )

    def earned(self) -> float:
        """The fitted plan's true gain, as a share of the true optimum's."""
        return self.true_gain(self.plan) / self.true_gain(
            solve(true_model(self.market, self.truth), self.market)
        )


def paired(result: PortfolioModelResult, market: Market) -> list[tuple[PortfolioEffect, float]]:
    """Each estimate that drives the plan, with the truth."""
    shared = [name for name in result.effects if name != "effort"]
    pairs = [(result.effects[name], getattr(market, name)) for name in shared]
    if result.segments:
        for segment, effort in zip(result.segments, market.effort, strict=True):
            pairs.append((segment.effort, effort + market.effort_by_state * segment.mean_value))
    else:
        pairs.append((result.effects["effort"], market.effort[0]))
    if churn := result.churn:
        pairs += zip((churn.intercept, churn.state, churn.effort), market.churn, strict=True)
    return pairs


def solve(model: Model, market: Market) -> Outcome:
    mass = {"min": 0, "max": 20_000} if market.mass else {}
    settings = PortfolioSettings(discount=DISCOUNT, margin=MARGIN, effort={"min": 0, "max": 40}, mass=mass)
    return JOBS.solve(model, settings, LocalContext())


def true_model(market: Market, truth: Simulation) -> Model:
    shared = {
        "effort_by_state": market.effort_by_state,
        "mass": market.mass,
        "noise_sd": market.noise_sd,
        "churn": market.churn and dict(zip(("intercept", "state", "effort"), market.churn, strict=True)),
    }
    customers = [
        {
            "customer": str(index + 1),
            "state": truth.value[-1, index],
            "intercept": truth.intercept[index],
            "effort": market.effort[truth.segment[index]],
            **shared,
        }
        for index in np.flatnonzero(truth.present)
    ]
    parameters = PortfolioParameters(persistence=market.persistence, floor=market.floor, customers=customers)
    outcome = JOBS.adopt(parameters, LocalContext())
    return Model(None, parameters, outcome.result, [], outcome.data, outcome.tables.get, None)


def true_value(market: Market, truth: Simulation, plan: Outcome | None) -> float:
    """Discounted profit under the true model, on the same draws for every plan; None spends nothing."""
    rng, present = np.random.default_rng(0), truth.present
    state = np.tile(truth.value[-1, present], (PATHS, 1))
    effect, mass = np.array(market.effort)[truth.segment[present]], (plan and plan.result.mass) or 0
    intercept = truth.intercept[present] + market.mass * np.log1p(mass)
    states, efforts = policy_tables(plan, present.sum())
    staying, value = np.ones_like(state), 0.0
    for period in range(HORIZON):
        effort = interpolate(states, efforts, state)
        response = np.log1p(effort)
        value += DISCOUNT**period * (np.sum(staying * (MARGIN * state - effort)) / PATHS - mass)
        if market.churn:
            staying *= special.expit(-market.churn[0] - market.churn[1] * state - market.churn[2] * response)
        state = market.persistence * state + intercept + (effect + market.effort_by_state * state) * response
        state += rng.normal(0, market.noise_sd, state.shape)
        if market.floor is not None:
            state = np.maximum(state, market.floor)
    return value


def policy_tables(plan: Outcome | None, customers: int) -> tuple[Floats, Floats]:
    """(customers, points) evenly spaced states, and the effort at each."""
    if plan is None:
        return np.tile([0.0, 1.0], (customers, 1)), np.zeros((customers, 2))
    table = plan.tables["customer_functions"]
    assert table["customer"].n_unique() == customers
    return table["state"].to_numpy().reshape(customers, -1), table["effort"].to_numpy().reshape(customers, -1)


def interpolate(states: Floats, efforts: Floats, state: Floats) -> Floats:
    last, rows = states.shape[1] - 1, np.arange(len(states))
    place = np.clip((state - states[:, 0]) / (states[:, -1] - states[:, 0]), 0, 1) * last
    below = np.minimum(place.astype(int), last - 1)
    return efforts[rows, below] + (place - below) * (efforts[rows, below + 1] - efforts[rows, below])


def study(case: Case, seeds: range, plans: int) -> list[str]:
    coefficients, gains, earned = [], [], []
    for number, seed in enumerate(seeds):
        trial = Trial(case, seed)
        coefficients.append(trial.coefficients_covered())
        if number < plans:
            gains.append(trial.gain_covered())
        if number < OPTIMA:
            earned.append(trial.earned())
    covered = [f"{np.mean(coefficients):.1%}", f"{sum(gains)} of {len(gains)}"]
    return [*covered, f"{np.mean(earned):.1%}", f"{min(earned):.1%}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--panels", type=int, default=200, help="fitted, for each case")
    parser.add_argument("--plans", type=int, default=20, help="how many of those are solved too")
    asked = parser.parse_args()
    print("| Case | Coefficients covered | Gain covered | Share of the optimum's gain | Its lowest |")
    print("|---|---|---|---|---|")
    for number, (name, case) in enumerate(CASES.items()):
        seeds = range(number * asked.panels, (number + 1) * asked.panels)
        print("|", " | ".join([name, *study(case, seeds, asked.plans)]), "|", flush=True)


if __name__ == "__main__":
    main()

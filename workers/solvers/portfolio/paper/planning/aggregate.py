"""The subproblem of mass spend and price (step 2.4 of the paper), on the mean state of active customers.

It keeps the known response to its own controls. What direct effort, the floor and churn add to the mean
state comes from the simulation, as a `Coupling`. A mean hides who churns and who sits on the floor, so the
average worth of each control is set to what the customers' own value functions give it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.curves import amount_for, cost_of, response_to
from workers.solvers.portfolio.paper.planning.aggregate_kernel import Cubic, Terms, choose
from workers.solvers.portfolio.paper.planning.coupling import Coupling, price_effects
from workers.solvers.portfolio.paper.planning.noise import normal_ramp
from workers.solvers.portfolio.paper.planning.problem import Problem

_PRICE_CELLS = 256
_MAX_POLICY_SWEEPS, _MAX_VALUE_SWEEPS = 100, 3000
_TOLERANCE = 1e-10
_STEP = 0.8
"""Value iteration takes this share of each step, or a price that swings would slow it to the discount."""


@dataclass(frozen=True)
class Choice:
    mass: Floats
    price: Floats
    objective: Floats
    following: Floats
    """The next mean state."""


def _hermite(low: float, step: float, levels: Floats, slopes: Floats) -> Cubic:
    rise, left, right = np.diff(levels), step * slopes[:-1], step * slopes[1:]
    pieces = np.stack([levels[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise], axis=1)
    return Cubic(float(low), float(step), pieces)


def _demand(problem: Problem) -> Cubic:
    low, high = np.log(problem.price.least), np.log(problem.price.most)
    step = (high - low) / _PRICE_CELLS or 1.0
    logs = low + step * np.arange(_PRICE_CELLS + 1 if problem.sets_price else 2)
    return _hermite(low, step, *price_effects(problem, logs))


class Smoother:
    """Takes expectations of a function that is linear between nodes and beyond them, under normal noise."""

    def __init__(self, nodes: Floats, deviation: float) -> None:
        self.nodes, self.step = nodes, nodes[1] - nodes[0]
        # Half a step is the least that leaves a smooth curve between nodes.
        self.deviation = max(deviation, self.step / 2)
        margin = int(6 * self.deviation / self.step) + 2
        self._wider = nodes[0] + self.step * np.arange(-margin, len(nodes) + margin)
        self._corners = np.diff(np.eye(len(nodes)), 2, axis=0) / self.step
        self._first_slope = np.diff(np.eye(2, len(nodes)), axis=0)[0] / self.step
        self._levels = self.weights(self._wider)
        self._slopes = self._first_slope + ndtr(self._distances(self._wider)) @ self._corners

    def weights(self, means: Floats) -> Floats:
        """(means, nodes): the expectation at each mean is its row times the values."""
        weights: Floats = self.deviation * normal_ramp(self._distances(means)) @ self._corners
        weights += np.outer(means - self.nodes[0], self._first_slope)
        weights[:, 0] += 1
        return weights

    def cubic(self, values: Floats) -> Cubic:
        cubic = _hermite(self._wider[0], self.step, self._levels @ values, self._slopes @ values)
        cubic.pieces[[0, -1], 2:] = 0
        return cubic

    def slope(self, values: Floats, means: Floats) -> Floats:
        slopes: Floats = np.interp(means, self._wider, self._slopes @ values)
        return slopes

    def _distances(self, means: Floats) -> Floats:
        return (means[:, None] - self.nodes[1:-1]) / self.deviation


@dataclass(frozen=True)
class Common:
    problem: Problem
    coupling: Coupling
    terms: Terms
    demand: Cubic
    smoother: Smoother
    values: Floats
    """On the coupling's nodes, up to a constant."""
    converged: bool = False
    tilt_power: float = 1.0

    @cached_property
    def _future(self) -> Cubic:
        return self.smoother.cubic(self.values)

    def decide(self, states: Floats, weights: Floats | float, total_states: Floats | None = None) -> Choice:
        """The best controls at mean `states`, with the cost of mass spend counted `weights` times."""
        problem, coupling, mass = self.problem, self.coupling, self.problem.mass
        ceiling = problem.mass_ceiling(coupling.active * states if total_states is None else total_states)
        base = problem.rules.persistence * states + np.interp(states, coupling.nodes, coupling.drift)
        points = np.stack([states, base, np.broadcast_to(weights / coupling.active, states.shape)], axis=1)
        highest, chosen = response_to(mass.curve, ceiling), np.empty((4, len(states)))
        choose(self.terms, self._future, self.demand, points, highest, chosen)
        x, p, objective, following = chosen
        spend = np.select(
            [x <= self.terms.lowest_x, x >= highest], [mass.least, ceiling], amount_for(mass.curve, x)
        )
        at_limits = [p <= self.terms.lowest_p, p >= self.terms.highest_p - 1e-12]
        price = np.select(at_limits, [problem.price.least, problem.price.most], np.exp(p))
        return Choice(spend, price, objective, following)

    def worth(self, following: Floats, price: Floats) -> Floats:
        """What one more unit of the next mean state is worth."""
        earned = price - self.terms.unit_cost if self.terms.paid_on_next else 0
        return self.terms.discount * (self.smoother.slope(self.values, following) + earned)

    @cached_property
    def mean_worth(self) -> float:
        visits = self.coupling.visits
        return float(visits.weight @ self.worth(visits.following, visits.price))

    def tilt(self, choice: Choice) -> Floats:
        """How much more than on average next period's sales are worth, as the price swings."""
        if not self.problem.sets_price or self.mean_worth <= 0 or self.coupling.margin <= 0:
            return np.ones_like(choice.price)
        return (
            np.maximum(self.worth(choice.following, choice.price) / self.mean_worth, 1e-6) ** self.tilt_power
        )

    def portfolio_values(self, weight: float) -> Floats:
        """The paper's reduced value function, in money, on the nodes."""
        coupling, terms = self.coupling, self.terms
        choice = self.decide(coupling.nodes, weight)
        sold = terms.discount * choice.following if terms.paid_on_next else coupling.nodes
        profit = (choice.price - terms.unit_cost) * sold - coupling.cost
        profit -= cost_of(terms.mass, choice.mass) / coupling.active
        return self.problem.size * self._present_value(choice, profit)

    def myopic(self) -> "Common":
        """Looks no further than the next period's profit."""
        margin = 0.0 if self.terms.paid_on_next else self.coupling.margin
        plain = self.terms._replace(
            discount=self.problem.rules.discount, mass_premium=0.0, mass_bend=0.0, price_premium=0.0
        )
        return replace(self, terms=plain, values=margin * self.coupling.nodes)

    def _present_value(self, choice: Choice, flow: Floats) -> Floats:
        system = np.eye(len(flow)) - self.terms.discount * self.smoother.weights(choice.following)
        return np.linalg.solve(system, flow).astype(np.float64)

    def _calibrated(self) -> "Common":
        coupling = self.coupling
        price_premium = 0.0 if coupling.price_worth is None else coupling.price_worth - self.mean_worth
        mass_premium = coupling.mass_worth - self.terms.mass_effect * self.mean_worth
        return replace(
            self, terms=self.terms._replace(mass_premium=mass_premium, price_premium=price_premium)
        )

    def _iterated(self, weight: float) -> "Common":
        by_policy, nodes, common = self.problem.rules.policy_iteration, self.coupling.nodes, self
        price = self.problem.price
        flow = max(abs(end - price.unit_cost) for end in (price.least, price.most)) * np.abs(nodes).max()
        for _ in range(_MAX_POLICY_SWEEPS if by_policy else _MAX_VALUE_SWEEPS):
            choice = common.decide(nodes, weight)
            residual = choice.objective - weight * self.coupling.cost - common.values
            if np.ptp(residual) <= _TOLERANCE * flow + 1e-13 * np.abs(residual).max():
                return replace(common, converged=True)
            residual -= residual.mean()
            values = common.values + (
                self._present_value(choice, residual) if by_policy else _STEP * residual
            )
            common = replace(common, values=values - values.mean())
        return replace(common, converged=False)


def solve_common(problem: Problem, coupling: Coupling, weight: float, start: Common | None = None) -> Common:
    """Solve with every cost counted `weight` times: 1 plus the shadow price."""
    mass, price, rules = problem.mass, problem.price, problem.rules
    terms = Terms(
        discount=coupling.discount,
        knots=rules.knots,
        mass=mass.curve,
        lowest_x=float(response_to(mass.curve, mass.least)),
        mass_effect=problem.total(problem.people["mass"]) / problem.size,
        lowest_p=float(np.log(price.least)),
        highest_p=float(np.log(price.most)),
        unit_cost=price.unit_cost,
        paid_on_next=price.paid_on_next,
        mass_premium=0.0,
        mass_bend=coupling.mass_bend,
        mass_centre=coupling.mass_centre,
        price_premium=0.0,
    )
    if start is None:
        slope = 1 / (1 - rules.discount * rules.persistence) - price.paid_on_next
        values, demand = coupling.margin * slope * coupling.nodes, _demand(problem)
    else:
        values, demand = start.smoother.weights(coupling.nodes) @ start.values, start.demand
    common = Common(problem, coupling, terms, demand, Smoother(coupling.nodes, coupling.noise_sd), values)
    for _ in range(2):
        common = common._calibrated()._iterated(weight)
    return common._calibrated()

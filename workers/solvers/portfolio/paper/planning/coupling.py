"""What each subproblem needs to know of the others, estimated from simulated paths (step 2.2 of the paper).

The paper regresses next states on all the controls, which is singular under a constant policy. Here only
what the other subproblem contributes is estimated. Means are discounted, and over active customers.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.portfolio.curves import response_to
from workers.solvers.portfolio.paper.planning.customers import Surroundings
from workers.solvers.portfolio.paper.planning.problem import Problem
from workers.solvers.portfolio.paper.valuation import paths_kernel as column
from workers.solvers.portfolio.paper.valuation.paths import Paths, discounts, noise_scale

_POWERS = 33
_MOMENTS = 128
_GOLDEN = (5**0.5 - 1) / 2


class Visits(NamedTuple):
    """Every simulated period, with weights that sum to 1."""

    weight: Floats
    state: Floats
    following: Floats
    price: Floats


class Moments(NamedTuple):
    """A few simulated periods, picked in proportion to their discount. The first is the coming period."""

    state: Floats
    active: Floats
    mass_worth: Floats
    """As a multiple of its mean. Under churn, later periods allow for how tight their budget is."""


@dataclass(frozen=True)
class Coupling:
    margin: float
    price_powers: Floats
    log_price_moments: Floats
    discount: float
    """Lowered by churn."""
    active: float
    nodes: Floats
    drift: Floats
    """On the nodes: the next mean state, less its persistence and the effects of mass spend and price."""
    cost: Floats
    """On the nodes: the cost of effort per active customer."""
    noise_sd: float
    mass_worth: float
    """What a unit of the response to mass spend is worth per active customer, at `mass_centre`."""
    mass_bend: float
    mass_centre: float
    price_worth: float | None
    """What a unit of sales that the price moves is worth."""
    clearing: float
    """The log of 1 plus the price at which periods meet the budget, as the customers still there find it."""
    visits: Visits
    moments: Moments

    def feedback(self) -> Floats:
        """The numbers through which the policies act on themselves."""
        worth_at_zero = self.mass_worth + self.mass_bend * self.mass_centre
        return np.array(
            [self.margin, worth_at_zero, self.price_worth or 0, self.clearing, *self.log_price_moments]
        )

    def feedback_scale(self) -> Floats:
        sizes = np.abs(
            [self.margin, self.mass_worth, self.price_worth or 0, 1, *np.ones_like(self.price_powers)]
        )
        return np.where(sizes > 0, sizes, 1)

    def with_feedback(self, feedback: Floats) -> "Coupling":
        margin, worth_at_zero, price_worth, clearing = feedback[:4].tolist()
        return replace(
            self,
            margin=margin,
            mass_worth=worth_at_zero - self.mass_bend * self.mass_centre,
            price_worth=None if self.price_worth is None else price_worth,
            clearing=max(clearing, 0),
            log_price_moments=feedback[4:],
        )


def price_powers(problem: Problem) -> Floats:
    """The customers' distinct powers of price, or even steps between them where there are many."""
    powers = np.unique(problem.people["price_power"])
    return powers if len(powers) <= _POWERS else np.linspace(powers[0], powers[-1], _POWERS)


def price_effects(problem: Problem, log_prices: Floats) -> tuple[Floats, Floats]:
    """The mean effect of each log price on the next state, and its slope."""
    people = problem.people
    powers, group = np.unique(people["price_power"], return_inverse=True)
    effects = np.bincount(group, people["weight"] * people["price"]) / problem.size
    powered = np.exp(np.outer(log_prices, powers[effects != 0]))
    return powered @ effects[effects != 0], powered @ (effects * powers)[effects != 0]


def price_slopes(problem: Problem, surroundings: Surroundings) -> Floats:
    people = problem.people
    slopes: Floats = people["price"] * people["price_power"] * surroundings.price_moment(people)
    return slopes


def _linear_worth(problem: Problem, margin: float) -> float:
    """Of a unit of next period's state, with no floor, churn or effort by state."""
    return problem.rules.discount * margin / (1 - problem.rules.discount * problem.rules.persistence)


def _nodes(problem: Problem, states: Floats, noise_sd: float, former: Floats | None = None) -> Floats:
    """A grid through the first of the mean `states`, with room around them all.

    The `former` grid is kept while it serves: on a moving one, a policy that jumps would never settle.
    """
    ends, _ = price_effects(problem, np.log([problem.price.least, problem.price.most]))
    size = np.abs(states).mean()
    room = 0.5 * size + 4 * noise_sd + min(float(np.ptp(ends)), size) or 1.0
    least, most = states.min(), states.max()
    low = max(least - room, min(least, max(problem.rules.floor, 0 if least > 0 else -np.inf)))
    step = (most + room - low) / (problem.rules.states - 2)
    if (
        former is not None
        and former[0] <= least
        and most <= former[-1]
        and former[1] - former[0] < 1.5 * step
    ):
        return former
    nodes: Floats = states[0] + step * (np.arange(problem.rules.states) - np.ceil((states[0] - low) / step))
    return nodes


def first_coupling(problem: Problem) -> Coupling:
    """Before any simulation: the middle price, and the linear model's closed form."""
    people, price, size = problem.people, (problem.price.least + problem.price.most) / 2, problem.size
    margin, powers = price - problem.price.unit_cost, price_powers(problem)
    state, one = np.array([problem.total(people["state"]) / size]), np.ones(1)
    noise_sd = float(np.sqrt(problem.total(people["noise_sd"] ** 2))) / size
    drift = problem.total(people["intercept"]) / size
    nodes = _nodes(problem, np.append(state, max(drift, problem.rules.floor)), noise_sd)
    return Coupling(
        margin=margin,
        price_powers=powers,
        log_price_moments=powers * np.log(price),
        discount=problem.rules.discount,
        active=size,
        nodes=nodes,
        drift=np.full(len(nodes), drift),
        cost=np.zeros(len(nodes)),
        noise_sd=noise_sd,
        mass_worth=problem.total(people["mass"]) / size * _linear_worth(problem, margin),
        mass_bend=0.0,
        mass_centre=0.0,
        price_worth=None,
        clearing=0.0,
        visits=Visits(one, state, state, price * one),
        moments=Moments(np.repeat(state, 2), np.full(2, size), np.ones(2)),
    )


def _regression(nodes: Floats, visits: Visits, observed: Floats) -> Floats:
    """A line. Variation finer than the grid says nothing of the slope, and is shrunk to none."""
    centre, mean = visits.weight @ visits.state, visits.weight @ observed
    away = visits.state - centre
    slope = (
        visits.weight @ (away * (observed - mean)) / (visits.weight @ away**2 + (nodes[1] - nodes[0]) ** 2)
    )
    line: Floats = mean + slope * (nodes - centre)
    return line


def _nadaraya_watson(nodes: Floats, visits: Visits, observed: Floats) -> Floats:
    """With a normal kernel and Silverman's bandwidth. Far from any visit it gives the mean."""
    step, mean = nodes[1] - nodes[0], visits.weight @ observed
    spread = np.sqrt(visits.weight @ (visits.state - visits.weight @ visits.state) ** 2)
    bandwidth = max(1.06 * spread * (visits.weight @ visits.weight) ** 0.2, 2 * step)
    place = (visits.state - nodes[0]) / step
    cell = place.astype(np.int64).clip(0, len(nodes) - 2)
    kernel = np.exp(-0.5 * ((nodes[:, None] - nodes) / bandwidth) ** 2)

    def smoothed(amounts: Floats) -> Floats:
        upper = amounts * (place - cell)
        binned = np.bincount(cell, amounts - upper, len(nodes)) + np.bincount(cell + 1, upper, len(nodes))
        smooth: Floats = kernel @ binned
        return smooth

    curve: Floats = mean + smoothed(visits.weight * (observed - mean)) / (smoothed(visits.weight) + 1e-3)
    return curve


def _lasting_margin(problem: Problem, prices: Floats, weight: Floats) -> float:
    """The fixed margin that would make a unit of next period's sales worth as much as these prices do."""
    if not problem.sets_price:
        return problem.price.least - problem.price.unit_cost
    fading = problem.rules.discount * problem.rules.persistence
    margins = prices - problem.price.unit_cost
    ahead = np.empty_like(margins)
    later = margins[:, -12:].mean(1)
    for period in reversed(range(margins.shape[1])):
        later = ahead[:, period] = (1 - fading) * margins[:, period] + fading * later
    return float(np.sum(weight * (ahead[:, :-1] if problem.price.paid_on_next else ahead[:, 1:])))


def _moments(problem: Problem, series: Floats, mean_mass_worth: float, clearing: float) -> Moments:
    paths, periods = series.shape[:2]
    reached = np.cumsum(discounts(problem.rules.discount, periods))
    period = np.searchsorted(reached, reached[-1] * (np.arange(_MOMENTS) + 0.5) / _MOMENTS)
    path = (np.arange(_MOMENTS) * _GOLDEN % 1 * paths).astype(np.int64)
    picked = series[np.append(0, path), np.append(0, period)]
    active = picked[:, column.ACTIVE]
    worth = picked[:, column.MASS_WORTH] / mean_mass_worth if mean_mass_worth > 0 else np.ones(len(picked))
    if problem.rules.churns:
        worth[1:] *= np.exp(clearing - picked[1:, column.CLEARING])
    return Moments(picked[:, column.SALES] / np.maximum(active, 1e-200), active, np.maximum(worth, 1e-30))


def estimate_coupling(
    problem: Problem, assumed: Surroundings, paths: Paths, former_nodes: Floats | None
) -> Coupling:
    """From paths that followed the policies which were best in the `assumed` surroundings."""
    rules, series, now = problem.rules, paths.series, paths.series[:, :-1]
    discount = discounts(rules.discount, now.shape[1], paths.decay) / len(series)
    lifetime = float(np.sum(now[..., column.ACTIVE] @ discount))
    weight = now[..., column.ACTIVE] * discount / lifetime

    def per_active(name: int) -> float:
        return float(np.sum(now[..., name] @ discount)) / lifetime

    means = series[..., column.SALES] / np.maximum(series[..., column.ACTIVE], 1e-200)
    visits = Visits(
        weight.ravel(), means[:, :-1].ravel(), means[:, 1:].ravel(), now[..., column.PRICE].ravel()
    )
    mass_effect = problem.total(problem.people["mass"]) / problem.size
    logs = np.linspace(np.log(problem.price.least), np.log(problem.price.most), 513)
    drift = visits.following - rules.persistence * visits.state
    drift -= mass_effect * response_to(problem.mass.curve, now[..., column.MASS].ravel())
    drift -= np.interp(np.log(visits.price), logs, price_effects(problem, logs)[0])
    cost = (now[..., column.DIRECT] / np.maximum(now[..., column.ACTIVE], 1e-200)).ravel()

    scale = noise_scale(problem)
    spread = scale * float(np.sqrt(visits.weight @ (drift - visits.weight @ drift) ** 2))
    nodes = _nodes(problem, visits.state[visits.weight > 0], spread, former_nodes)
    fit = _nadaraya_watson if problem.nadaraya_watson else _regression
    fitted = fit(nodes, visits, drift)
    unexplained = drift - np.interp(visits.state, nodes, fitted)

    margin, powers = _lasting_margin(problem, series[..., column.PRICE], weight), assumed.price_powers
    gained = _linear_worth(problem, margin - assumed.margin)
    slopes = price_slopes(problem, assumed)
    mean_slope, price_worth = problem.total(slopes) / problem.size, None
    if problem.sets_price and abs(mean_slope) > 0.1 * problem.total(np.abs(slopes)) / problem.size:
        price_worth = per_active(column.PRICE_WORTH) / mean_slope + gained
    active = lifetime * (1 - rules.discount)
    clearing = float(np.sum(weight * now[..., column.CLEARING])) if rules.churns else 0.0
    return Coupling(
        margin=margin,
        price_powers=powers,
        log_price_moments=np.log([visits.weight @ visits.price**power for power in powers]),
        discount=max(1 - problem.size / lifetime, 1e-9),
        active=active,
        nodes=nodes,
        drift=fitted,
        cost=fit(nodes, visits, cost),
        noise_sd=scale * float(np.sqrt(visits.weight @ unexplained**2)),
        mass_worth=per_active(column.MASS_WORTH) + mass_effect * gained,
        mass_bend=max(-per_active(column.MASS_BEND), 0.0),
        mass_centre=assumed.mass_response,
        price_worth=price_worth,
        clearing=clearing,
        visits=visits,
        moments=_moments(problem, series, per_active(column.MASS_WORTH) * active, clearing),
    )

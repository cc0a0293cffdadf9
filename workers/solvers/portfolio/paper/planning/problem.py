"""The portfolio problem, as the solver takes it.

    next s = persistence * s + intercept + (effort + effort_by_state * s) * f(e) + mass * f(A)
             + price * P ** price_power + noise_sd * z

Esteban-Bravo, Vidal-Sanz and Yildirim (2012), sections 4 and 5, with a floor, churn and a budget added.
"""

from dataclasses import dataclass, field, replace
from math import inf
from typing import Any, NamedTuple

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.curves import Curve
from workers.solvers.portfolio.paper.planning.noise import GAUSSIAN, Noise

PERSON = np.dtype(
    [
        (name, np.float64)
        for name in (
            *("state", "intercept", "effort", "effort_by_state", "mass", "price", "price_power", "noise_sd"),
            *("churn_intercept", "churn_state", "churn_effort"),
            *("least", "most"),  # the limits of effort; both 0 for a customer who is not to be contacted
            "reach",  # the grid covers at least this far on either side of the state
            "weight",  # how many customers this one stands for
        )
    ]
)
People = npt.NDArray[Any]
PEOPLE_IN_CACHE = 2**14
"""Reading one column of `People` costs as much as reading all, so long passes go a block at a time."""


def make_people(count: int, **columns: npt.ArrayLike) -> People:
    people = np.zeros(count, PERSON)
    given = {"price_power": 1, "weight": 1, **columns}
    whole = {name: np.broadcast_to(values, count) for name, values in given.items()}

    def fill(rows: slice) -> None:
        for name, values in whole.items():
            people[name][rows] = values[rows]

    map_threads(fill, blocks(count, PEOPLE_IN_CACHE))
    return people


class Rules(NamedTuple):
    """What the kernels need to know of all customers. Give floats as floats: each mix compiles anew."""

    persistence: float
    discount: float
    effort: Curve
    floor: float = -inf
    share: float = inf
    """Effort is at most this share of the state."""
    churns: bool = False
    states: int = 65
    knots: int = 21
    policy_iteration: bool = True


class Mass(NamedTuple):
    """Equal limits hold it fixed. The default has neither a cost nor an effect."""

    curve: Curve = Curve()
    least: float = 0.0
    most: float = 0.0
    share: float = inf


class Price(NamedTuple):
    """A fixed margin is a fixed price with the `unit_cost` that leaves that margin."""

    least: float
    most: float
    unit_cost: float = 0.0
    paid_on_next: bool = False


@dataclass(frozen=True)
class Problem:
    people: People
    rules: Rules
    price: Price
    mass: Mass = field(default_factory=Mass)
    menu: Floats = field(default_factory=lambda: np.empty(0))
    """The efforts allowed, ascending; empty for any. A customer's limits are on it, or both 0."""
    budget: float = inf
    noise: Noise = GAUSSIAN
    nadaraya_watson: bool = False
    tolerance: float = 1e-6
    max_iterations: int = 50
    seed: int = 0

    @property
    def sets_mass(self) -> bool:
        return self.mass.most > self.mass.least

    @property
    def sets_price(self) -> bool:
        return self.price.most > self.price.least

    @property
    def size(self) -> float:
        """The number of customers stood for."""
        return float(self.people["weight"].sum())

    def with_people(self, people: People) -> "Problem":
        return replace(self, people=people)

    def total(self, per_customer: Floats) -> float:
        return float(self.people["weight"] @ per_customer)

    def effort_ceiling(self, states: Floats) -> Floats:
        """The most effort allowed at `states`, which has a row for each customer."""
        least, most = self.people["least"][:, None], self.people["most"][:, None]
        if self.rules.share == inf:
            return np.broadcast_to(most, states.shape)
        ceiling: Floats = np.clip(self.rules.share * states, least, most)
        if len(self.menu):
            ceiling = np.minimum(ceiling, self.menu[np.searchsorted(self.menu, ceiling, "right") - 1])
        return ceiling

    def mass_ceiling(self, total_state: Floats) -> Floats:
        if self.mass.share == inf:
            return np.full_like(total_state, self.mass.most)
        return np.clip(self.mass.share * total_state, self.mass.least, self.mass.most)

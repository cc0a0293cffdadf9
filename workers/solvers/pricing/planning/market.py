"""Every series that matters to a plan, with its firm's limits."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.demand import LARGEST_LOG, Curve, exp_demand, trailing_mean
from workers.solvers.pricing.elasticity_curve import ElasticCurve, log_ratio
from workers.solvers.pricing.planning.problem import LogPrices, Problem

MOST_LINKED_PRICES = {False: 800, True: 400}
"""Services that share capacities, times periods, by whether the equation is in logs."""
WIDEST_LOG_SWING = 30
ORDINARY_MULTIPLE = 3
"""A price limit within this many times the latest prices is left as it is."""
ELASTIC_MULTIPLE = 20
"""Under the elasticity equation, prices stay within this factor of the latest."""

AnyCurve = Curve | ElasticCurve
Paths = Callable[[int], Floats]
"""An offer's prices, perhaps with a leading axis of draws."""


@dataclass(frozen=True)
class Offer:
    """One firm's one service. Without a `curve` it holds its latest price, and only sways the reference."""

    firm: str
    service: str
    past_prices: Floats
    """The reference window, oldest first."""
    curve: AnyCurve | None = None
    strategy: Literal["dynamic", "static", "random"] = "static"
    price_min: float = 0.0
    price_max: float = 0.0
    unit_cost: float = 0.0
    max_change: float = np.inf
    terminal_value: float = 0.0
    after_effects: bool = True
    """Whether what its prices do to demand after the horizon counts, under the elasticity equation."""

    @property
    def last_price(self) -> float:
        return float(self.past_prices[-1])


@dataclass(frozen=True)
class Resource:
    name: str
    capacity: float
    offers: tuple[int, ...]


@dataclass(frozen=True)
class Group:
    """Offers of one firm that capacities tie together. Each group can be planned on its own."""

    offers: tuple[int, ...]
    resources: tuple[Resource, ...]

    @property
    def rows(self) -> list[int]:
        return list(self.offers)


@dataclass(frozen=True)
class Market:
    """Prices are (offers, horizon) throughout."""

    offers: Sequence[Offer]
    resources: Sequence[Resource]
    horizon: int
    discount: float

    @cached_property
    def sellers(self) -> dict[str, list[int]]:
        """The offers of each service."""
        sellers = defaultdict(list)
        for row, offer in enumerate(self.offers):
            sellers[offer.service].append(row)
        return sellers

    @cached_property
    def past_means(self) -> dict[str, Floats]:
        return {
            service: np.mean([self.offers[row].past_prices for row in rows], axis=0)
            for service, rows in self.sellers.items()
        }

    @cached_property
    def curves(self) -> dict[int, AnyCurve]:
        return {row: offer.curve for row, offer in enumerate(self.offers) if offer.curve}

    @cached_property
    def weights(self) -> Floats:
        return self.discount ** np.arange(self.horizon, dtype=np.float64)

    @cached_property
    def groups(self) -> list[Group]:
        groups = {row: Group((row,), ()) for row in self.curves}
        for resource in self.resources:
            joined = list(dict.fromkeys(groups[row] for row in resource.offers))
            merged = Group(
                tuple(sorted(row for group in joined for row in group.offers)),
                (*(used for group in joined for used in group.resources), resource),
            )
            groups.update(dict.fromkeys(merged.offers, merged))
        return [group for row, group in groups.items() if row == group.offers[0]]

    def is_dynamic(self, group: Group) -> bool:
        return self.offers[group.offers[0]].strategy == "dynamic"

    def rivals(self, group: Group) -> list[int]:
        """The other firms' offers whose prices move the group's demand."""
        services = (self.offers[row].service for row in group.offers)
        return [row for service in services for row in self.sellers[service] if row not in group.offers]

    def cost(self, row: int) -> Floats:
        """Money per unit in each period. A unit left at the end earns its terminal value, as a lower cost."""
        cost = np.full(self.horizon, self.offers[row].unit_cost, dtype=np.float64)
        cost[-1] -= self.discount * self.offers[row].terminal_value
        return cost

    def gap(self, row: int, own: Floats, mean: Floats) -> Floats:
        """Reference price less own price, given the service's mean price in each period."""
        return trailing_mean(self.past_means[self.offers[row].service], mean) - own

    def mean_price(self, row: int, prices: Floats) -> Floats:
        mean: Floats = prices[self.sellers[self.offers[row].service]].mean(axis=0)
        return mean

    def levels(self, row: int, curve: AnyCurve, own: Floats, paths: Paths) -> Floats:
        """Demand or its log, at `own` prices while the service's other sellers follow `paths`."""
        offer = self.offers[row]
        others = [seller for seller in self.sellers[offer.service] if seller != row]
        if isinstance(curve, ElasticCurve):
            rivals = {
                self.offers[one].firm: log_ratio(paths(one), self.offers[one].last_price)
                for one in others
                if self.offers[one].last_price > 0
            }
            return curve.levels(log_ratio(own, offer.last_price), rivals)
        total = sum(map(paths, others), np.zeros(self.horizon)) + own
        return curve.levels(self.gap(row, own, total / (len(others) + 1)))

    def sales(self, row: int, curve: AnyCurve, own: Floats, paths: Paths) -> Floats:
        levels = self.levels(row, curve, own, paths)
        return exp_demand(levels) if curve.logarithmic else levels

    def demand(self, row: int, prices: Floats) -> Floats:
        return self.sales(row, self.curves[row], prices[row], prices.__getitem__)

    def aftermath(self, row: int, curve: ElasticCurve) -> Floats:
        """Money per unit of each log price, from demand after the horizon at the latest price."""
        offer = self.offers[row]
        return curve.aftermath(
            offer.after_effects * max(offer.last_price - offer.unit_cost, 0), self.discount
        )

    def after_effects(self, row: int, curve: AnyCurve, own: Floats) -> Floats:
        if not isinstance(curve, ElasticCurve):
            return np.zeros(())
        return np.asarray((self.aftermath(row, curve) * log_ratio(own, self.offers[row].last_price)).sum(-1))

    def reach(self, row: int) -> tuple[Floats, Floats]:
        """The lowest and highest price of each period, starting from the latest price."""
        offer = self.offers[row]
        steps = offer.max_change * np.arange(1, self.horizon + 1)
        lower = np.maximum(offer.price_min, offer.last_price - steps)
        upper = np.minimum(offer.price_max, offer.last_price + steps)
        if lower[0] > upper[0] * (1 + 1e-12):
            raise SolverError(
                f"{offer.firm} cannot price {offer.service} in period 1: from the latest price, "
                f"{offer.last_price:g}, a change of at most {offer.max_change:g} does not reach the range "
                f"{offer.price_min:g} to {offer.price_max:g}. Widen the range or `max_price_change`."
            )
        return np.minimum(lower, upper), upper

    def _sensible_range(self, row: int, base: Floats, response: Floats) -> tuple[Floats, Floats]:
        """Solvers work to a share of the range, so one far wider than demand allows would blur the answer."""
        offer, (lower, upper) = self.offers[row], self.reach(row)
        if isinstance(self.curves[row], ElasticCurve):
            lower = np.maximum(lower, offer.last_price / ELASTIC_MULTIPLE)
            upper = np.minimum(upper, offer.last_price * ELASTIC_MULTIPLE)
            if np.any(lower > upper):
                raise SolverError(
                    f"Prices of {offer.price_min:g} to {offer.price_max:g} for {offer.service} of "
                    f"{offer.firm} are "
                    f"more than {ELASTIC_MULTIPLE} times from the latest, {offer.last_price:g}. Check "
                    "their units."
                )
        elif self.curves[row].logarithmic:
            extreme = np.abs(base + response @ (lower + upper) / 2) + np.abs(response) @ (upper - lower) / 2
            if (
                extreme.max() > LARGEST_LOG
                or np.abs(response.diagonal() * (upper - lower)).max() > WIDEST_LOG_SWING
            ):
                raise SolverError(
                    f"Between prices of {offer.price_min:g} and {offer.price_max:g}, the log equation takes "
                    f"demand for {offer.service} of {offer.firm} beyond any plausible size. Narrow the "
                    "range, shorten the `horizon`, or check the model."
                )
        elif offer.max_change == np.inf:
            ordinary = ORDINARY_MULTIPLE * max(offer.price_min, offer.past_prices.max())
            for period in np.flatnonzero((upper > ordinary) & (response.diagonal() < 0)):
                effects = response[period, :period]
                most = base[period] + np.maximum(effects * lower[:period], effects * upper[:period]).sum()
                # Any higher price would take demand below zero.
                upper[period] = np.clip(-most / response[period, period], ordinary, upper[period])
        return lower, upper

    def problem(self, group: Group, prices: Floats) -> Problem:
        """The group's choice while all other offers keep `prices`."""
        rows, first = group.rows, self.offers[group.offers[0]]
        logarithmic = self.curves[rows[0]].logarithmic
        if len(rows) * self.horizon > MOST_LINKED_PRICES[logarithmic]:
            raise SolverError(
                f"Capacities tie {len(rows)} services of {first.firm} together, which over {self.horizon} "
                f"periods is more than the {MOST_LINKED_PRICES[logarithmic]} prices that can be planned at "
                "once. Shorten the `horizon`, or leave out resources that never fill."
            )
        base, response = [], []
        for row in rows:
            curve, sellers = self.curves[row], len(self.sellers[self.offers[row].service])
            if isinstance(curve, ElasticCurve):
                held = np.full(self.horizon, self.offers[row].last_price)
                response.append(curve.response())
                base.append(self.levels(row, curve, held, prices.__getitem__))
            else:
                response.append(curve.response(len(first.past_prices), sellers))
                levels = curve.levels(self.gap(row, prices[row], self.mean_price(row, prices)))
                base.append(levels - response[-1] @ prices[row])
        lower, upper = zip(*map(self._sensible_range, rows, base, response), strict=True)
        usage = [[row in resource.offers for row in rows] for resource in group.resources]
        return Problem(
            logarithmic=logarithmic,
            base=np.array(base),
            response=np.array(response),
            weights=self.weights,
            cost=np.array([self.cost(row) for row in rows]),
            lower=np.array(lower),
            upper=np.array(upper),
            max_change=np.array([self.offers[row].max_change for row in rows], dtype=np.float64),
            usage=np.array(usage, dtype=np.float64).reshape(-1, len(rows)),
            capacity=np.array([resource.capacity for resource in group.resources], dtype=np.float64),
            logs=self._log_prices(rows),
        )

    def _log_prices(self, rows: list[int]) -> LogPrices | None:
        curves = {row: curve for row in rows if isinstance(curve := self.curves[row], ElasticCurve)}
        if not curves:
            return None
        latest, bend, low, high = np.array(
            [(self.offers[row].last_price, curve.bend[0], *curve.span) for row, curve in curves.items()]
        ).T[:, :, None]
        return LogPrices(
            latest, bend, low, high, np.array([self.aftermath(*pair) for pair in curves.items()])
        )

    def opening_prices(self, seed: int) -> Floats:
        """What offers that do not plan will charge, and where those that do begin."""
        prices = np.empty((len(self.offers), self.horizon))
        for row, offer in enumerate(self.offers):
            if offer.curve is None:
                prices[row] = offer.last_price
            elif offer.strategy == "random":
                rng = np.random.default_rng([seed, row, 2])
                prices[row] = rng.uniform(offer.price_min, offer.price_max, self.horizon)
            elif offer.strategy == "static":
                prices[row] = (offer.price_min + offer.price_max) / 2
            else:
                prices[row] = np.mean(self.reach(row), axis=0)
        return prices

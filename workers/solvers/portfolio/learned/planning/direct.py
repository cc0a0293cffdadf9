"""Every customer's subproblem at a shadow price, and the price at which a period meets its budget."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.numerics.threads import blocks, map_threads
from workers.solvers.portfolio.learned.books import Singles
from workers.solvers.portfolio.learned.planning.choice_kernel import Memory, Menu, choose, solve_values
from workers.solvers.portfolio.learned.response import CARRIES, FATIGUE, Response

LOWEST_PRICE, HIGHEST_PRICE = 1e-3, 1e6
"""A price multiplies cost: it is 1 plus the shadow price."""
_STOCKS, _SWEEPS, _AT_ONCE = 17, 60, 20_000


@dataclass(frozen=True)
class Cost:
    scale: float = 1
    power: float = 1

    def of(self, amounts: Floats) -> Floats:
        return self.scale * (amounts if self.power == 1 else amounts**self.power)

    def amount(self, costs: Floats) -> Floats:
        return (costs / self.scale) ** (1 / self.power)

    def marginal(self, amounts: Floats) -> Floats:
        return self.scale * self.power * np.maximum(amounts, 1e-12) ** (self.power - 1)


@dataclass(frozen=True)
class Channel:
    response: Response
    cost: Cost
    menu: Floats
    """Empty for any amount."""
    most: float
    """For any customer."""
    budget: float = inf
    tires: bool = False
    """Recent contact clearly changes its effect, so periods interact."""
    stride: int = 2
    """Every so many of the curve's knots are compared."""

    def options(self, stride: int) -> Menu:
        known = self.response.amounts
        if len(self.menu):
            amounts = np.union1d(0, self.menu)
        else:
            last = known.knots[-1]
            # Amounts that differ only by rounding would give the best one a neighbour with no true slope.
            steps = 64 // stride if self.most > last * (1 + 1e-6) else 1
            beyond = np.geomspace(last, max(self.most, last), steps)
            amounts = np.unique(np.r_[0, known.knots[:0:-stride], beyond])
        pushes = known.read(self.response.curve, amounts)
        return Menu(amounts, pushes, self.cost.of(amounts), known.pressure(amounts), bool(len(self.menu)))

    @cached_property
    def compared(self) -> Menu:
        return self.options(self.stride)


@dataclass(frozen=True)
class Offer:
    """One channel's prospects with some customers in one period; (customers,) each."""

    channel: Channel
    worth: Floats
    """Discounted margin per unit of push."""
    fatigue: Floats
    """What a unit of stock adds to that."""
    stock: Floats
    memory: Memory
    least: Floats
    most: Floats
    values: Floats
    """(customers, stocks), or no columns where periods do not interact."""

    @classmethod
    def of(
        cls, channel: Channel, total: Floats, terms: Singles, scale: Floats, limits: Floats, discount: float
    ) -> Self:
        """`total` (terms,) is the discounted margin over all lags, for each term."""
        response, slopes = channel.response, total[FATIGUE]
        # The stocks agree in the long run, so one stands for them all.
        shares = np.abs(slopes) / np.abs(slopes).sum() if slopes.any() else np.ones(len(slopes)) / len(slopes)
        stock = shares @ terms[FATIGUE] + shares @ response.centre[FATIGUE]
        most = max(float(response.amounts.pressure(np.array(channel.most))), 1e-9)
        memory = Memory(float(shares @ CARRIES), most, discount)
        worth = scale * (total.astype(np.float32) @ terms)
        fatigue = scale * slopes.sum() * channel.tires
        return cls(
            channel, worth, fatigue, stock.clip(0), memory, limits[0], limits[1], np.empty((len(worth), 0))
        )

    def looking_ahead(self, price: float) -> Self:
        """With the value of the stock that a contact leaves, were this period and price to go on."""
        if not self.fatigue.any():
            return self
        values, menu = np.empty((len(self.worth), _STOCKS)), self.channel.options(4 * self.channel.stride)

        def solve(rows: slice) -> None:
            own = (self.worth[rows], self.fatigue[rows], self.stock[rows], self.least[rows], self.most[rows])
            solve_values(menu, self.memory, float(price), *own, _SWEEPS, values[rows])

        map_threads(solve, blocks(len(values), _AT_ONCE))
        return replace(self, values=values)

    def best(self, price: float) -> tuple[Floats, Floats]:
        """The amounts, and what each gains over the least."""
        amounts, gains = np.empty((2, len(self.worth)))

        def solve(rows: slice) -> None:
            own = (self.worth[rows], self.stock[rows], self.least[rows], self.most[rows], self.values[rows])
            choose(self.channel.compared, self.memory, float(price), *own, amounts[rows], gains[rows])

        if len(amounts) > _AT_ONCE:
            map_threads(solve, blocks(len(amounts), 5 * _AT_ONCE))
        else:
            solve(slice(None))
        return amounts, gains


@dataclass(frozen=True)
class Period:
    offers: list[Offer]
    weights: Floats
    """(customers,) how many each stands for."""
    apart: Bools
    """(channels, channels): history never gave one customer both at once, so nor does a plan."""

    def decide(self, prices: Floats) -> tuple[Floats, Bools]:
        """(channels, customers): the amounts at each channel's price, and which gave way to another
        channel."""
        found = [offer.best(price) for offer, price in zip(self.offers, prices, strict=True)]
        amounts, gains = (np.array(each) for each in zip(*found, strict=True))
        yielded = np.zeros(amounts.shape, np.bool_)
        if self.apart.any():
            least, customers = np.array([offer.least for offer in self.offers]), np.arange(amounts.shape[1])
            taken = least > 0
            for channel in np.argsort(-gains, axis=0, kind="stable"):
                wanted = amounts[channel, customers] > least[channel, customers]
                blocked = (self.apart[channel].T & taken).any(axis=0)
                yielded[channel, customers] = wanted & blocked
                taken[channel, customers] |= wanted & ~blocked
            amounts = np.where(yielded, least, amounts)
        return amounts, yielded

    def costs(self, amounts: Floats) -> Floats:
        """(channels, customers), weighted."""
        return (
            np.array([offer.channel.cost.of(row) for offer, row in zip(self.offers, amounts, strict=True)])
            * self.weights
        )

    def margins(self, amounts: Floats) -> Floats:
        """(channels, customers): the discounted margin that the amounts cause."""
        responses = [offer.channel.response for offer in self.offers]
        pushes = [each.amounts.read(each.curve, row) for each, row in zip(responses, amounts, strict=True)]
        return np.asarray(np.array([offer.worth for offer in self.offers]) * np.array(pushes))

    def nets(self, amounts: Floats) -> Floats:
        """(customers,), not weighted."""
        nets: Floats = (self.margins(amounts) - self.costs(amounts) / self.weights).sum(axis=0)
        return nets

    def looking_ahead(self, price: float) -> Self:
        return replace(self, offers=[offer.looking_ahead(price) for offer in self.offers])

    def clear(self, budget: float, price: float = 1.0) -> "Cleared":
        """The best amounts at `price`, or at as much more as keeps every budget."""
        prices, period = np.full(len(self.offers), float(price)), self
        for place, offer in enumerate(self.offers):
            if offer.channel.budget < inf:
                alone = Period([offer], self.weights, np.zeros((1, 1), np.bool_))
                own = _cleared(alone, lambda each: np.array([each]), offer.channel.budget, price)
                if own.price > price:
                    # Its own budget binds, so the shared one can only lower these amounts.
                    prices[place], offers = own.price, list(period.offers)
                    offers[place] = replace(offer, most=own.amounts[0])
                    period = replace(period, offers=offers)
        return replace(
            _cleared(period, lambda each: np.full(len(prices), each), budget, price), own_prices=prices
        )


@dataclass(frozen=True)
class Cleared:
    amounts: Floats
    yielded: Bools
    price: float
    own_prices: Floats
    """(channels,) at which each meets a budget of its own."""

    @property
    def prices(self) -> Floats:
        return np.maximum(self.own_prices, self.price)


def _cleared(period: Period, prices_at: Callable[[float], Floats], budget: float, price: float) -> Cleared:
    generous, yielded = period.decide(prices_at(price))
    if period.costs(generous).sum() <= budget * (1 + 1e-12):
        return Cleared(generous, yielded, price, prices_at(price))
    low, high = price, HIGHEST_PRICE * price
    frugal = np.array([offer.least for offer in period.offers])
    while high > low * (1 + 1e-4):
        middle = min(np.sqrt(low * high), 4 * low)
        amounts, gave_way = period.decide(prices_at(middle))
        if period.costs(amounts).sum() > budget:
            low, generous = middle, amounts
        else:
            high, frugal, yielded = middle, amounts, gave_way
    return Cleared(_topped_up(period, frugal, generous, budget), yielded, float(high), prices_at(high))


def _topped_up(period: Period, frugal: Floats, generous: Floats, budget: float) -> Floats:
    """Customers at the margin move up in turn while the money lasts; the last takes a part if it can."""
    extra = period.costs(generous) - period.costs(frugal)
    needs, money = extra.sum(axis=0), budget - period.costs(frugal).sum()
    waiting: Ints = np.flatnonzero(needs > 0)
    served = int(np.searchsorted(np.cumsum(needs[waiting]), money + 1e-12 * budget, "right"))
    amounts = frugal.copy()
    amounts[:, waiting[:served]] = generous[:, waiting[:served]]
    if served < len(waiting):
        last, money = waiting[served], money - needs[waiting[:served]].sum()
        for place, offer in enumerate(period.offers):
            if (
                money > 0
                and extra[place, last] > 0
                and not len(offer.channel.menu)
                and extra[:, last].min() >= 0
            ):
                cost, more = offer.channel.cost, min(money, extra[place, last])
                amounts[place, last] = cost.amount(cost.of(frugal[place, last]) + more / period.weights[last])
                money -= more
    return amounts

"""The paper's decomposition under the learned dynamics.

A sample of the customers says what direct effort would spend at each price in each period. The aggregate
subproblem sets mass spend and the prices against that, and mass spend in turn moves what effort is worth. The
coming period is then cleared exactly, on every customer.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.portfolio.learned.estimation.survey import Standing
from workers.solvers.portfolio.learned.model import DRAWS, Learned
from workers.solvers.portfolio.learned.planning.aggregate import LADDER, TAIL, Medium, Purse, Schedule, spread
from workers.solvers.portfolio.learned.planning.direct import LOWEST_PRICE, Channel, Cleared, Offer, Period
from workers.solvers.portfolio.learned.response import CARRIES

_LIKELY = 0.85
"""A mass channel leaves its usual level only if a change in one direction is this likely to pay."""
_LONG_RUN = 20_000


@dataclass(frozen=True)
class Crowd:
    standing: Standing
    limits: Floats
    """(channels, 2, customers)"""
    weights: Floats

    def sample(self, size: int) -> tuple[Self, Ints]:
        """Spread evenly over expected sales, with more of the large customers, who get most of the money."""
        expected = self.standing.expected
        if len(expected) <= size:
            return self, np.arange(len(expected))
        order = np.argsort(expected, kind="stable")
        measure = 1 + np.abs(expected[order].astype(np.float64)) / max(float(np.abs(expected).mean()), 1e-30)
        marks = np.searchsorted(np.cumsum(measure), (np.arange(size) + 0.5) * measure.sum() / size)
        places, counts = np.unique(marks, return_counts=True)
        rows, weights = order[places], counts / measure[places]
        return type(self)(
            self.standing.take(rows), self.limits[..., rows], weights * len(order) / weights.sum()
        ), rows


@dataclass(frozen=True)
class Problem:
    model: Learned
    crowd: Crowd
    channels: list[Channel]
    media: list[Medium]
    purse: Purse
    margin: float
    discount: float
    periods: int
    sampled: int
    direct_cap: float = inf

    @cached_property
    def sample(self) -> tuple[Crowd, Ints]:
        return self.crowd.sample(self.sampled)

    @cached_property
    def mean_expected(self) -> float:
        return float(self.crowd.standing.expected.mean(dtype=np.float64))

    def lag_weights(self, channel: int, period: int, index: Floats) -> Floats:
        lags = self.model.lags
        return self.discount**lags * index[period + lags] ** self.model.responses[channel].power

    def period(self, crowd: Crowd, number: int, index: Floats, lags: int | None = None) -> Period:
        """With `lags`, only so many of the first count."""
        offers = []
        for place, channel in enumerate(self.channels):
            weights = self.lag_weights(place, number, index)[:lags] * self.model.support.known[place]
            total = self.margin * weights @ channel.response.effects[:lags]
            prospects = self.model.prospects(place, crowd.standing)
            offers.append(Offer.of(channel, total, *prospects, crowd.limits[place], self.discount))
        return Period(offers, crowd.weights, self.model.support.apart)

    def caused(self, crowd: Crowd, amounts: Floats, number: int, index: Floats) -> Floats:
        """(channels, DRAWS): the discounted sales that the amounts cause."""
        found = []
        for place, row in enumerate(amounts):
            terms, scale = self.model.prospects(place, crowd.standing)
            pushes = self.model.pushes(place, row, terms, scale * crowd.weights)
            found.append(self.model.caused(place, pushes, self.lag_weights(place, number, index)))
        return np.array(found)

    def usually_caused(self, number: int, index: Floats) -> Floats:
        return np.array(
            [
                self.model.caused(place, pushes, self.lag_weights(place, number, index))
                for place, pushes in enumerate(self._usual_pushes)
            ]
        )

    @cached_property
    def _usual_pushes(self) -> list[Floats]:
        size = self.model.size(self.crowd.standing).astype(np.float64)
        return [
            self.model.usual_pushes(place, self.model.unit * float((size**each.power).sum()))
            for place, each in enumerate(self.model.responses)
        ]

    @cached_property
    def discounts(self) -> Floats:
        return self.discount ** np.arange(_LONG_RUN, dtype=np.float64)

    def folded(self, weights: Floats) -> Floats:
        """Weights on the planned periods, whose last ones also stand for all later periods."""
        own, last = weights[: self.periods].copy(), min(self.periods, self.model.year)
        own[-last:] += weights[self.periods :].sum() / last
        return own

    @cached_property
    def staying(self) -> Floats:
        """Each period's discount, times what is left of today's customers."""
        return self.discounts * self.model.fading.total(np.arange(_LONG_RUN, dtype=np.float64))

    def base_values(self, standing: Standing, index: Floats) -> Floats:
        """Each customer's discounted margin with no more effort."""
        weights = (
            self.discounts * np.r_[index, np.full(_LONG_RUN - len(index), index[-self.model.year :].mean())]
        )
        sales = self.model.base_sales(standing.expected, self.mean_expected, weights)
        return np.asarray(self.margin * (sales + self.model.unit * standing.pending[1]))

    @cached_property
    def newcomers(self) -> Floats:
        """Weights on the sample that average over customers who joined lately, or else over all."""
        crowd = self.sample[0]
        recent = crowd.standing.fresh > 0.5
        weights = crowd.weights * recent if recent.sum() >= 20 else crowd.weights
        return np.asarray(weights / weights.sum())

    @cached_property
    def population(self) -> Floats:
        """(periods + TAIL,): today's customers and those to come, by their sales, over today's."""
        crowd, count = self.sample[0], self.periods + TAIL
        kept = self.model.fading.total(np.arange(count, dtype=np.float64))
        share = (
            self.newcomers
            @ crowd.standing.expected
            / max(float(crowd.weights @ crowd.standing.expected), 1e-300)
        )
        arrived = np.convolve(self.model.market.arrivals[:count], kept)[: count - 1]
        population: Floats = kept + np.clip(share, 0, 1) * np.r_[0, arrived]
        return population

    def base_sales(self, index: Floats) -> Floats:
        """(periods + TAIL,) with no effort."""
        now = self.model.unit * self.model.fading.anchor * self.mean_expected * len(self.crowd.standing)
        return now * self.population * index[: len(self.population)]

    def mass_costs(self, mass: Floats) -> Floats:
        return np.array([each.cost.of(row) for each, row in zip(self.media, mass, strict=True)]).reshape(
            mass.shape
        )

    @property
    def usual_mass(self) -> Floats:
        return self.model.market.usual[:, : self.periods]

    def index_under(self, mass: Floats) -> Floats:
        index = self.model.market.index.copy()
        for medium, spend in zip(self.media, mass, strict=True):
            lifted = medium.lifted(spend)[0].mean(axis=0)
            index[: len(lifted)] *= np.exp(lifted)
        return index


@dataclass(frozen=True)
class Course:
    """Direct effort carried out on the sample, for a portfolio of today's size."""

    costs: Floats
    """(periods, channels)"""
    caused: Floats
    """(periods, DRAWS)"""

    def profits(self, margin: float) -> Floats:
        return np.asarray(margin * self.caused - self.costs.sum(axis=1, keepdims=True))


def follow(problem: Problem, index: Floats, decide: Callable[[int, Crowd], Floats]) -> Course:
    """`decide` gives the amounts for a period's number and the sample as it then stands."""
    crowd, costs, caused = problem.sample[0], [], []
    for number in range(problem.periods):
        amounts = decide(number, crowd)
        pairs = list(zip(problem.channels, amounts, strict=True))
        costs.append([channel.cost.of(row) @ crowd.weights for channel, row in pairs])
        caused.append(problem.caused(crowd, amounts, number, index).sum(axis=0))
        pressure = np.array([channel.response.amounts.pressure(row) for channel, row in pairs], np.float32)[
            :, None
        ]
        stocks = pressure + CARRIES[:, None] * (crowd.standing.stocks - pressure)
        crowd = replace(crowd, standing=replace(crowd.standing, stocks=stocks))
    return Course(np.array(costs), np.array(caused))


@dataclass(frozen=True)
class Plan:
    problem: Problem
    schedule: Schedule
    index: Floats
    stakes: Floats
    unsure: list[int]
    """The media that stay as usual because no change is likely enough to pay."""
    opening: Period
    now: Cleared
    course: Course

    @property
    def direct_costs(self) -> Floats:
        """(periods, channels), with the customers to come."""
        costs: Floats = self.course.costs * self.problem.population[: self.problem.periods, None]
        costs[0] = self.opening.costs(self.now.amounts).sum(axis=1)
        return costs

    def mass_profits(self, mass: Floats, periods: int | None = None) -> Floats:
        """(DRAWS,): what spending `mass` in the first `periods` gains over the usual spend."""
        problem, gains = self.problem, np.zeros(DRAWS)
        for medium, spend in zip(problem.media, mass[:, :periods], strict=True):
            extra = medium.cost.of(spend) - medium.cost.of(medium.usual[: len(spend)])
            gains += medium.gain(spend, self.stakes) - extra @ problem.discounts[: len(spend)]
        return gains


def solve(problem: Problem, *, everyone: bool = True) -> Plan:
    """Without `everyone`, the sample stands for them in the coming period too."""
    crowd, index, price = problem.sample[0], problem.model.market.index, 1.0
    rationed = min(problem.purse.budget, problem.purse.total) < inf
    for _ in range(2):
        first = problem.period(crowd, 0, index).looking_ahead(price)
        stakes = _stakes(problem, first, price, index)
        schedule, unsure = _schedule(problem, stakes, _ladder(problem, first, index, rationed))
        index, price = problem.index_under(schedule.mass), float(schedule.prices[0])
        if not problem.media and not (rationed and any(offer.fatigue.any() for offer in first.offers)):
            break
    opening = problem.period(problem.crowd if everyone else crowd, 0, index).looking_ahead(price)
    wallet = _Wallet(problem, schedule)
    now = wallet.clear(0, opening)

    def decide(number: int, then: Crowd) -> Floats:
        if number == 0:
            return now.amounts[:, problem.sample[1]] if everyone else now.amounts
        period = like(first, problem.period(then, number, index))
        return wallet.clear(
            number, replace(period, weights=then.weights * problem.population[number])
        ).amounts

    # Mass spend's own gain holds what it adds to effort, so effort is counted at the usual index.
    course = follow(problem, problem.model.market.index, decide)
    return Plan(problem, schedule, index, stakes, unsure, opening, now, course)


def like(first: Period, period: Period) -> Period:
    """A later period, valuing the stock that it leaves as the first does."""
    offers = [
        replace(own, values=model.values) for own, model in zip(period.offers, first.offers, strict=True)
    ]
    return replace(period, offers=offers)


def _stakes(problem: Problem, first: Period, price: float, index: Floats) -> Floats:
    """(2, periods + TAIL): the discounted worth of all sales, and of all arrivals, at the usual mass
    spend."""
    model, count = problem.model, problem.periods + TAIL
    amounts = first.decide(np.full(len(first.offers), price))[0]
    margins, nets = first.margins(amounts), first.nets(amounts)
    powers = np.array([response.power for response in model.responses])
    by_effort = powers @ margins @ first.weights / index[0] * problem.population * model.market.index[:count]
    values = problem.base_values(problem.sample[0].standing, index) + nets * problem.staying.sum()
    each = problem.margin * model.market.first_sales + problem.discount * problem.newcomers @ values
    sales = problem.margin * problem.base_sales(model.market.index) + by_effort
    return np.asarray(
        np.array([sales, model.market.arrivals[:count] * each]).clip(0) * problem.discounts[:count]
    )


def _ladder(problem: Problem, first: Period, index: Floats, rationed: bool) -> Floats:
    ladder, caps = np.zeros((problem.periods, len(LADDER))), [channel.budget for channel in problem.channels]
    for number in range(problem.periods if rationed else 0):
        period = like(first, problem.period(problem.sample[0], number, index))
        costs = [period.costs(period.decide(np.full(len(caps), price))[0]).sum(axis=1) for price in LADDER]
        ladder[number] = np.minimum(np.array(costs) * problem.population[number], caps).sum(axis=1)
    return ladder.clip(max=problem.direct_cap)


def _schedule(problem: Problem, stakes: Floats, ladder: Floats) -> tuple[Schedule, list[int]]:
    """A budget that binds has to be met somehow, so then no channel waits to be sure."""
    media, unsure, periods = list(problem.media), [], min(problem.periods, problem.model.year)
    for place, medium in enumerate(media):
        usual = medium.usual[: problem.periods].clip(medium.least, medium.most)
        cost = medium.cost.marginal(usual[:periods]) @ problem.discounts[:periods] / periods
        pays = np.mean(medium.marginal(usual, stakes, periods) > cost)
        if 1 - _LIKELY < pays < _LIKELY and (medium.least < medium.most).any():
            media[place] = replace(medium, least=usual, most=usual)
            unsure.append(place)
    if unsure:
        cautious = spread(media, stakes, ladder, problem.purse, problem.discount)
        if (cautious.prices == 1).all():
            return cautious, unsure
    return spread(problem.media, stakes, ladder, problem.purse, problem.discount), []


class _Wallet:
    """Hands each period its money for direct effort. What one leaves of the total goes on to the next."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        self.problem, self.schedule = problem, schedule
        self.mass = problem.mass_costs(schedule.mass).sum(axis=0)
        self.left = problem.purse.total - self.mass[: problem.purse.horizon].sum()

    def clear(self, number: int, period: Period) -> Cleared:
        purse = self.problem.purse
        money, price = min(purse.budget - self.mass[number], self.problem.direct_cap), 1.0
        if number < purse.horizon and purse.total < inf:
            money = min(money, self.left - self.schedule.direct[number + 1 : purse.horizon].sum())
            price = LOWEST_PRICE if purse.spend_all else 1.0
        cleared = period.clear(max(money, 0), price)
        self.left -= period.costs(cleared.amounts).sum()
        return cleared

"""The last pass, over every customer: the moments, the totals, and where each customer stands."""

from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Arrays, Floats, Ints
from workers.solvers.numerics.flat import flatten, restore
from workers.solvers.numerics.threads import map_threads
from workers.solvers.portfolio.learned.books import AGE, IDLE, Books, Singles, remember
from workers.solvers.portfolio.learned.estimation.moments import Design, Moments, gather
from workers.solvers.portfolio.learned.estimation.totals import Totals
from workers.solvers.portfolio.learned.estimation.walk import Dynamics, Walk, freshness, walk
from workers.solvers.portfolio.learned.shapes import KNOTS

STATES = 5
"""How many other values of the latest period's sales each customer is forecast at."""


@dataclass(frozen=True)
class Standing:
    """Customers before the coming period. Every array ends in (customers,); sales are in the books' unit."""

    expected: Singles
    idle: Singles
    fresh: Singles
    stocks: Singles
    """(channels, CARRIES, ...)"""
    traits: Singles
    pending: Singles
    """(2, ...): what past effort still causes in the coming period, and in all."""
    span: Singles
    """(2, ...): the lowest and highest of the other values."""
    otherwise: Singles
    """(STATES, ...): `expected` at each."""
    idle_otherwise: Singles
    """`idle`, had the latest period had no purchase."""

    def __len__(self) -> int:
        return len(self.expected)

    def take(self, customers: Ints | slice) -> Self:
        return type(self)(*(getattr(self, each.name)[..., customers] for each in fields(self)))

    @classmethod
    def joined(cls, blocks: list[Self]) -> Self:
        return cls(
            *(np.concatenate([getattr(b, each.name) for b in blocks], axis=-1) for each in fields(cls))
        )


@dataclass(frozen=True)
class Usage:
    """What the firm spent on whom. Any curve and effects can be priced on it."""

    pushes: Floats
    """(channels, KNOTS, terms): over the rows nearest each knot, the sum of the terms times the scale."""
    scale: Floats
    """(channels,) the sum of the scale over all those rows."""
    spent: Floats
    """(channels,) in money."""

    def __add__(self, other: Self) -> Self:
        return type(self)(self.pushes + other.pushes, self.scale + other.scale, self.spent + other.spent)


@dataclass(frozen=True)
class Survey:
    history: Moments
    experiment: Moments
    totals: Totals
    whole: Usage
    """Every period, each at its index."""
    recent: Usage
    """The periods of current practice, at an index of 1."""
    standing: Standing

    @classmethod
    def joined(cls, blocks: list[Self]) -> Self:
        sums = (reduce(add, (getattr(b, each.name) for b in blocks)) for each in fields(cls)[:-1])
        return cls(*sums, standing=Standing.joined([block.standing for block in blocks]))  # type: ignore[misc]


@dataclass(frozen=True)
class Request:
    blocks: list[Books]
    dynamics: Dynamics
    design: Design
    replayed: int
    """How many of the last periods make current practice."""


def survey_part(arrays: Arrays) -> Arrays:
    """A `Request` in and a `Survey` out, both flattened, so that any worker can take it."""
    request = restore(Request, arrays)
    return flatten(Survey.joined(map_threads(lambda books: _survey(books, request), request.blocks)))


def _survey(books: Books, request: Request) -> Survey:
    dynamics = request.dynamics
    walked = walk(books, dynamics)
    return Survey(
        *gather(walked, dynamics, request.design, placebo=True),
        Totals.of(walked.net, books.sales),
        _usage(walked, dynamics, slice(0, books.periods), dynamics.index),
        _usage(
            walked, dynamics, slice(books.periods - request.replayed, books.periods), np.ones(books.periods)
        ),
        _standing(walked, dynamics),
    )


def _usage(walked: Walk, dynamics: Dynamics, periods: slice, index: Floats) -> Usage:
    responses = dynamics.responses
    terms = len(responses[0].centre)
    usage = Usage(
        np.zeros((len(responses), KNOTS, terms)),
        np.zeros(len(responses)),
        np.nansum(walked.books.effort[:, periods], axis=(1, 2), dtype=np.float64),
    )
    # In the first period nobody has a past, and the mean customer stands in.
    counted = ~np.isnan(walked.books.sales[periods]) | (walked.past[AGE, periods] > 0)
    size = np.where(walked.past[AGE, periods] > 0, walked.size[periods], 1) * index[periods, None].astype(
        np.float32
    )
    for channel, response in enumerate(responses):
        scale = size**response.power * (counted & ~np.isnan(walked.books.effort[channel, periods]))
        knots = walked.knots[channel, periods].ravel()
        given = np.flatnonzero(knots)
        weights = walked.terms_at(response, channel, periods, given) * scale.take(given)
        cells = knots[given].astype(np.intp)
        usage.pushes[channel] = np.array([np.bincount(cells, row, KNOTS) for row in weights]).T
        usage.scale[channel] = scale.sum(dtype=np.float64)
    return usage


def _standing(walked: Walk, dynamics: Dynamics) -> Standing:
    books, level = walked.books, dynamics.level
    # A single campaign shows what follows from its first period, and nothing of what follows from two.
    now = books.periods if books.periods > 2 else books.periods - 1
    traits, before = books.traits_in(slice(now, now + 1))[:, 0], walked.past[:, books.periods - 1]
    latest, expected = np.nan_to_num(books.sales[-1]), walked.expected[now]
    span = np.array([np.minimum(2 * latest, 0), np.maximum(2 * latest, 4 * np.maximum(expected, level.mean))])
    otherwise = np.tile(expected, (STATES, 1))
    if now == books.periods:
        index = float(dynamics.index[-1])
        lifted = np.maximum(index + walked.caused[now - 1] / (walked.size[now - 1] * level.mean), index / 3)
        for row, sales in zip(
            otherwise, np.linspace(span[0], span[1], STATES, dtype=np.float32), strict=True
        ):
            row[:] = level.expected(remember(before, sales / lifted), walked.newcomer, traits)
    return Standing(
        expected=np.where(walked.past[AGE, now] > 0, expected, np.float32(level.mean)),
        idle=walked.past[IDLE, now].copy(),
        fresh=freshness(walked.past[AGE, now], walked.newcomer),
        stocks=walked.stocks[:, :, now].copy(),
        traits=traits.copy(),
        pending=np.array([walked.caused[books.periods], walked.caused[books.periods :].sum(axis=0)]),
        span=span,
        otherwise=otherwise,
        idle_otherwise=before[IDLE] + 1,
    )

"""Go through a block's periods in order, taking the estimated effects out of sales as they fall due."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from workers.solvers.numerics.arrays import Bools, Floats, Ints
from workers.solvers.portfolio.learned.books import AGE, IDLE, SUMMARIES, Books, Singles, remember
from workers.solvers.portfolio.learned.estimation.level import Examples, Level
from workers.solvers.portfolio.learned.response import CARRIES, Response

_SETTLING = 6


@dataclass(frozen=True)
class Dynamics:
    level: Level
    responses: list[Response]
    index: Floats
    """(periods,) what all customers' sales were multiplied by: season, mass spend and shocks."""

    @property
    def lags(self) -> int:
        return len(self.responses[0].effects)


@dataclass(frozen=True)
class Walk:
    """Arrays end in (periods + 1, customers), the last being the coming period, unless they say otherwise."""

    books: Books
    past: Singles
    """(SUMMARIES, ...) of sales with the effects and the index taken out."""
    newcomer: Bools
    """(customers,) first seen after the first period."""
    expected: Singles
    size: Singles
    knots: npt.NDArray[np.uint8]
    """(channels, periods, customers)"""
    stocks: Singles
    """(channels, CARRIES, ...)"""
    caused: Singles
    """(periods + lags + 1, customers) by all the effort in the books."""

    def fresh(self, periods: slice) -> Singles:
        return freshness(self.past[AGE, periods], self.newcomer)

    def terms(self, response: Response, channel: int, periods: slice) -> Singles:
        return response.terms(
            self.size[periods],
            self.past[IDLE, periods],
            self.fresh(periods),
            self.stocks[channel][:, periods],
            self.books.traits_in(periods),
        )

    def terms_at(self, response: Response, channel: int, periods: slice, cells: Ints) -> Singles:
        """(terms, cells), which count through those periods' rows."""
        period, customer = np.divmod(cells, self.books.customers)
        period += periods.start
        return response.terms(
            self.size[period, customer],
            self.past[IDLE][period, customer],
            freshness(self.past[AGE][period, customer], self.newcomer[customer]),
            self.stocks[channel][:, period, customer],
            self.books.traits_in(slice(None))[:, period, customer],
        )

    @property
    def net(self) -> Singles:
        """(periods, customers): sales less what effort caused."""
        return self.books.sales - self.caused[: self.books.periods]

    @property
    def predictable(self) -> Bools:
        """(periods, customers): sales are known, and so is some earlier period."""
        known: Bools = ~np.isnan(self.books.sales) & (self.past[AGE, :-1] > 0)
        return known

    def examples(self, index: Floats, most: int, end: int) -> Examples:
        """At most about `most`, spread evenly over the periods before `end`."""
        cells = np.flatnonzero(self.predictable[:end])
        period, customer = np.divmod(cells[:: 1 + len(cells) // most], self.books.customers)
        return Examples(
            self.past[:, period, customer],
            self.newcomer[customer],
            self.books.traits_in(slice(None))[:, period, customer],
            self.net[period, customer] / index.astype(np.float32)[period],
        )


def freshness(age: Singles, newcomer: Bools) -> Singles:
    fresh: Singles = np.exp(age / -_SETTLING) * newcomer
    return fresh


def walk(books: Books, dynamics: Dynamics) -> Walk:
    periods, customers, level, lags = books.periods, books.customers, dynamics.level, dynamics.lags
    responses, traits = dynamics.responses, books.traits_in(slice(None))
    index = np.r_[dynamics.index[:periods], np.ones(lags + 1)].astype(np.float32)
    walked = Walk(
        books,
        past=np.zeros((SUMMARIES, periods + 1, customers), np.float32),
        newcomer=np.isnan(books.sales[0]),
        expected=np.empty((periods + 1, customers), np.float32),
        size=np.empty((periods + 1, customers), np.float32),
        knots=np.zeros(books.effort.shape, np.uint8),
        stocks=np.zeros((len(responses), len(CARRIES), periods + 1, customers), np.float32),
        caused=np.zeros((periods + lags + 1, customers), np.float32),
    )
    for channel, response in enumerate(responses):
        walked.knots[channel] = response.amounts.nearest_knot(books.effort[channel])
        _fill_stocks(walked.stocks[channel], walked.knots[channel], response)
    for period in range(periods + 1):
        past, due = walked.past[:, period], slice(period, period + lags)
        walked.expected[period] = level.expected(past, walked.newcomer, traits[:, period])
        size = walked.size[period] = level.size(walked.expected[period])
        if period == periods:
            break
        for channel, response in enumerate(responses):
            if response.effects.any():
                push = response.curve.astype(np.float32)[walked.knots[channel, period]] * size**response.power
                effects = (response.effects * index[due, None] ** response.power).astype(np.float32)
                caused = effects @ (walked.terms(response, channel, slice(period, period + 1))[:, 0] * push)
                walked.caused[due] += caused
        # Divided out and not subtracted, so that a period with no purchase stays one.
        lifted = np.clip(index[period] + walked.caused[period] / (size * level.mean), index[period] / 3, None)
        walked.past[:, period + 1] = remember(past, books.sales[period] / lifted)
    return walked


def _fill_stocks(stocks: Singles, knots: npt.NDArray[np.uint8], response: Response) -> None:
    pressure = response.amounts.pressure(response.amounts.knots).astype(np.float32)[knots]
    stocks[:, 0] = pressure[0].mean()
    for period, row in enumerate(pressure):
        stocks[:, period + 1] = row + CARRIES[:, None] * (stocks[:, period] - row)

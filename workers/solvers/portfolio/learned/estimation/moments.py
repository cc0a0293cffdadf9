"""The moments of dynamic double machine learning (Lewis and Syrgkanis 2021), for one block of customers.

The part of effort that history does not explain is the instrument. It must be unrelated to this and each
later period's sales, once the effects of all effort are taken out of them. Where effort was drawn at random,
the draw's own surprise is the instrument instead. What is left at the current estimate gives the next one.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from workers.solvers.numerics.arrays import Bools, Floats, zeroed
from workers.solvers.portfolio.learned.books import AGE, IDLE, Singles, summarise
from workers.solvers.portfolio.learned.estimation.baskets import Baskets
from workers.solvers.portfolio.learned.estimation.prehistory_bias import carried
from workers.solvers.portfolio.learned.estimation.targeting import BANDS, Knowledge, kinds_of, known_before
from workers.solvers.portfolio.learned.estimation.walk import Dynamics, Walk
from workers.solvers.portfolio.learned.response import SIZE
from workers.solvers.portfolio.learned.shapes import COMPONENTS

POWERS = np.array([0, 0.5, 1], np.float32)
PLACEBO_LAGS = np.arange(3, 9)
FOLLOWED_A_RULE = 0.85
"""A period in which history explains this share of a channel's effort is left out: the rest is misfit."""
_POOLED_ROWS = 1500


@dataclass(frozen=True)
class Moments:
    """Sums over customer-periods. Each channel has `columns_of` columns: its terms, then the components of
    its curve, then the powers of size."""

    left: Floats
    """(2, lags, columns) instruments times the sales left unexplained; by half of the customers, given a
    rival."""
    rival_left: Floats
    """The same, were the effects those of another model."""
    slopes: Floats
    """(columns, columns) instruments times regressors."""
    spread: Floats
    """(columns, columns) instruments times instruments, times each row's noise."""
    lag_noise: Floats
    """(lags, lags) products of what is left."""
    lag_rows: Floats
    """(lags,) rows that have each lag."""
    reach: Floats
    """(2, lags): instrument times effort where the lag is known, and times the effort that many periods
    on."""
    placebo: Floats
    """(channels, PLACEBO_LAGS) instruments times earlier sales."""
    placebo_spread: Floats
    variation: Floats
    """(channels, 3): rows, squares of effort about its period's mean, and of its unexplained part."""
    by_kind: Floats
    """(channels, 2, kinds): rows, and squares of effort about the kind's mean in the period."""
    founders: Floats
    """(2, periods, lags): rows of customers who predate the panel, in the periods studied and those left
    out."""
    by_period: Floats
    """(channels, 2, periods, lags): the first column of `left`, and its rows, in both."""
    early: Floats
    """(columns,) `left` in the periods left out, over all lags."""

    @classmethod
    def none(cls, dynamics: Dynamics, traits: int) -> Self:
        channels, lags, placebos = len(dynamics.responses), dynamics.lags, len(PLACEBO_LAGS)
        columns, cells = channels * columns_of(dynamics), (len(dynamics.index), lags)
        shapes = [(2, lags, columns)] * 2 + [(columns, columns)] * 2 + [(lags, lags), (lags,), (2, lags)]
        shapes += [(channels, placebos), (channels, placebos, placebos), (channels, 3)]
        return cls(
            *map(
                np.zeros,
                [*shapes, (channels, 2, BANDS + 2 * traits), (2, *cells), (channels, 2, *cells), (columns,)],
            )
        )

    @cached_property
    def lag_correlation(self) -> Floats:
        """Of a row's noise. With few rows it leans on the mean over lags that are equally far apart."""
        rows = self.lag_rows
        both, apart = np.minimum.outer(rows, rows), linalg.toeplitz(np.arange(len(rows)))
        sums, counts = (np.bincount(apart.ravel(), each.ravel()) for each in (self.lag_noise, both))
        steady, trust = (sums / np.maximum(counts, 1))[apart], rows.max() / (rows.max() + 1000 * len(rows))
        blend = (trust * self.lag_noise / np.maximum(both, 1) + (1 - trust) * steady) / max(
            steady[0, 0], 1e-300
        )
        strengths, axes = np.linalg.eigh(blend)
        return np.asarray((axes * np.maximum(strengths, 0.02)) @ axes.T)

    @property
    def mains(self) -> range:
        """Each channel's first column."""
        return range(0, len(self.early), len(self.early) // len(self.by_period))

    @cached_property
    def bias_shares(self) -> Floats:
        """(2, lags, channels): the bias from the firm's longer memory per unit of `early`, and its error."""
        variances = np.diag(self.spread)[self.mains] / max(self.lag_rows.max(), 1)
        pairs = zip(self.by_period, variances.tolist(), strict=True)
        return np.moveaxis(
            np.array([carried(self.founders, left, self.lag_correlation, each) for left, each in pairs]),
            0,
            -1,
        )

    @property
    def bias(self) -> Floats:
        """(lags, columns)"""
        return np.asarray(np.repeat(self.bias_shares[0], self.mains.step, axis=1) * self.early)

    @property
    def unexplained(self) -> Floats:
        unexplained: Floats = self.left.sum(axis=0) - self.bias
        return unexplained

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))


@dataclass(frozen=True)
class Design:
    first: int
    """The first period whose effort is studied: earlier ones only show who the customer is."""
    year: int
    baskets: Baskets


def columns_of(dynamics: Dynamics) -> int:
    return len(dynamics.responses[0].centre) + COMPONENTS + len(POWERS)


def gather(
    walked: Walk, dynamics: Dynamics, design: Design, rival: Singles | None = None, *, placebo: bool = False
) -> tuple[Moments, Moments]:
    """Those of history, and those of the experiment. `rival` is what another model says that effort
    caused."""
    books = walked.books
    history, experiment = (Moments.none(dynamics, len(books.traits)) for _ in range(2))
    if not walked.knots.any():
        return history, experiment
    gatherer = _Gatherer(walked, dynamics, design, rival, placebo)
    valid = (walked.past[AGE, :-1] > 0) & ~np.isnan(books.effort).all(axis=0)
    drawn = np.isin(np.arange(books.periods), books.drawn_periods)
    rows = valid.sum(axis=1) * ~drawn
    for periods in _pooled(rows, design.first):
        history += gatherer.over(periods, valid[periods], None)
    for periods in _pooled(rows[: design.first], max(design.first // 3, 1)):
        early = gatherer.over(periods, valid[periods], None)
        history.founders[1] += early.founders[0]
        history.by_period[:] += early.by_period
        history.early[:] += early.left.sum(axis=(0, 1))
    for place, period in enumerate(books.drawn_periods.tolist()):
        draws = books.draws[:, place]
        among = valid[period] & draws.any(axis=(0, 2))
        if among.sum() > 2:
            experiment += gatherer.over(slice(period, period + 1), among[None], draws)
    return history, experiment


def _pooled(rows: Floats, first: int) -> list[slice]:
    groups: list[slice] = []
    for period in range(first, len(rows)):
        if rows[period] < 3:
            continue
        if groups and groups[-1].stop == period and rows[groups[-1]].sum() < _POOLED_ROWS:
            groups[-1] = slice(groups[-1].start, period + 1)
        else:
            groups.append(slice(period, period + 1))
    return groups


class _Gatherer:
    def __init__(
        self, walked: Walk, dynamics: Dynamics, design: Design, rival: Singles | None, placebo: bool
    ) -> None:
        books = walked.books
        self.walked, self.dynamics, self.design, self.placebo = walked, dynamics, design, placebo
        index, known = dynamics.index[: books.periods, None].astype(np.float32), ~np.isnan(books.sales)
        self.raw = summarise(books.sales / index)
        self.known = self._ahead(known)
        net = walked.net / index
        if design.baskets.trust < 1:
            net += design.baskets.steadied(books.sales / index, self.raw)
        self.net = self._ahead(np.where(known, net, 0))
        self.rival = (
            None if rival is None else self._ahead(known * (walked.caused[: len(index)] - rival) / index)
        )
        self.bases = [
            each.amounts.components(each.curve)[0].astype(np.float32) for each in dynamics.responses
        ]
        self.pushes = [
            self._ahead(basis[0][knots]) for basis, knots in zip(self.bases, walked.knots, strict=True)
        ]

    def _ahead(self, series: Singles | Bools) -> Singles:
        """(lags, periods, customers): what each period has that many periods on, and 0 past the end."""
        lags = self.dynamics.lags
        padded = np.pad(series.astype(np.float32), ((0, lags - 1), (0, 0)))
        return np.moveaxis(sliding_window_view(padded, lags, axis=0), -1, 0)

    def over(self, periods: slice, valid: Bools, draws: Singles | None) -> Moments:
        walked, dynamics = self.walked, self.dynamics
        found = Moments.none(dynamics, len(walked.books.traits))
        knowledge = Knowledge.of(known_before(walked, self.raw, periods, self.design.year), valid)
        if draws is None:
            knowledge = knowledge.sharpened(np.array([push[0, periods] for push in self.pushes]))
        weight = (valid / np.sqrt(dynamics.level.variance(walked.size[periods]))).astype(np.float32)
        instruments, regressors = self._columns(periods, knowledge, weight, draws, found)
        if not instruments.any():
            return found
        instruments = knowledge.unexplained(instruments)
        found.slopes[:] = instruments @ regressors.reshape(len(regressors), -1).T

        lags = slice(min(dynamics.lags, walked.books.periods - periods.start))
        by_period = self.known[lags, periods] * valid
        known, left = by_period.reshape(lags.stop, -1), self.net[lags, periods] - walked.expected[periods]
        left *= weight
        left *= by_period
        left = knowledge.unexplained(left)
        left *= known
        if self.rival is None:
            found.left[0, lags] = left @ instruments.T
        else:
            second_fold = np.tile(np.arange(valid.shape[1]) % 2, len(valid)).astype(np.float32)
            found.left[:, lags] = _by_fold(left, instruments, second_fold)
            gap = (self.rival[lags, periods] * weight).reshape(lags.stop, -1)
            found.rival_left[:, lags] = found.left[:, lags] + _by_fold(gap, instruments, second_fold)
        noise = np.einsum("lr,lr->r", left, left) / np.maximum(known.sum(axis=0), 1) / knowledge.freedom
        scaled = instruments * np.sqrt(noise * self.design.baskets.widening)
        found.spread[:] = scaled @ scaled.T
        found.lag_noise[lags, lags], found.lag_rows[lags] = left @ left.T, known.sum(axis=1)
        if draws is None:
            found.founders[0, periods, lags] = (by_period @ (~walked.newcomer).astype(np.float32)).T

        for channel, response in enumerate(dynamics.responses):
            main = instruments[channel * columns_of(dynamics)]
            lever = main * (walked.size[periods] ** response.power * weight).ravel()
            pushes = self.pushes[channel][lags, periods].reshape(left.shape)
            found.reach[:, lags] += known @ (lever * pushes[0]), pushes @ lever
            sums = np.einsum("lpc,pc->pl", left.reshape(by_period.shape), main.reshape(valid.shape))
            found.by_period[channel, :, periods, lags] = sums, by_period.sum(axis=2).T * main.any()
        if self.placebo and draws is None and periods.start >= self.design.first:
            products = self._earlier(periods, knowledge, weight) * instruments[found.mains][:, None]
            found.placebo[:], found.placebo_spread[:] = (
                products.sum(axis=2),
                products @ products.swapaxes(1, 2),
            )
        return found

    def _earlier(self, periods: slice, knowledge: Knowledge, weight: Singles) -> Singles:
        back = np.arange(periods.start, periods.stop) - PLACEBO_LAGS[:, None]
        sales = self.walked.books.sales[np.maximum(back, 0)] / self.dynamics.index[back.clip(0), None]
        surprise = zeroed(sales.astype(np.float32) - self.walked.expected[periods])
        return knowledge.unexplained(surprise * weight * (back >= 0)[..., None])

    def _columns(
        self, periods: slice, knowledge: Knowledge, weight: Singles, draws: Singles | None, found: Moments
    ) -> tuple[Singles, Singles]:
        """Instruments and regressors, each (columns, periods, customers)."""
        walked, dynamics = self.walked, self.dynamics
        size, each = walked.size[periods], columns_of(dynamics)
        kinds = kinds_of(size, walked.past[IDLE, periods], walked.books.traits_in(periods))
        both = np.empty((2, len(dynamics.responses), each, *size.shape), np.float32)
        for channel, response in enumerate(dynamics.responses):
            given = knowledge.valid & ~np.isnan(walked.books.effort[channel, periods])
            pushes = self.bases[channel][:, walked.knots[channel, periods]]
            if draws is None:
                surprise = _unaimed(pushes, given, knowledge)
            else:
                surprise = self._drawn(channel, draws[channel])[:, None] * given
            surprise *= _tally(pushes[0], surprise[0], given, kinds, draws is None, found, channel)
            terms, scale = walked.terms(response, channel, periods), size**response.power * weight
            loading = response.loading.astype(np.float32)
            strength = np.tensordot(loading, terms, 1)
            apart_from_size = (strength - np.tensordot(loading[SIZE], terms[SIZE], 1)) * weight
            by_power = size ** POWERS[:, None, None] * apart_from_size
            terms *= scale
            for columns, curve in zip(both[:, channel], (surprise, pushes), strict=True):
                np.multiply(terms, curve[0], out=columns[: len(terms)])
                np.multiply(curve, strength * scale, out=columns[len(terms) : -len(POWERS)])
                np.multiply(by_power, curve[0], out=columns[-len(POWERS) :])
        return both[0].reshape(-1, *size.shape), both[1].reshape(-1, *size.shape)

    def _drawn(self, channel: int, draws: Singles) -> Singles:
        amounts, chances = np.split(draws[:, 1:], 2, axis=1)
        knot, basis = self.dynamics.responses[channel].amounts.nearest_knot, self.bases[channel]
        surprise: Singles = basis[:, knot(draws[:, 0])] - (basis[:, knot(amounts)] * chances).sum(axis=2)
        return surprise


def _unaimed(pushes: Singles, given: Bools, knowledge: Knowledge) -> Singles:
    if (given == knowledge.valid).all():
        return knowledge.unexplained(pushes.copy()).reshape(pushes.shape)
    usual = (pushes * given).sum(axis=2, keepdims=True) / np.maximum(given.sum(axis=1, keepdims=True), 1)
    filled = np.where(given, pushes, usual.astype(np.float32))
    return knowledge.unexplained(filled).reshape(pushes.shape) * given


def _tally(
    push: Singles, surprise: Singles, given: Bools, kinds: Bools, aimed: bool, found: Moments, channel: int
) -> Bools:
    """Record how much effort varies, and give the rows in which it varies enough to learn from."""
    powers = np.stack([given, push * given, push * push * given], axis=-1).astype(np.float32)
    members = np.concatenate([np.ones_like(kinds[:1]), kinds]).astype(np.float32)
    rows, sums, squares = np.moveaxis(np.swapaxes(members, 0, 1) @ powers, -1, 0).astype(np.float64)
    spread = squares - sums**2 / np.maximum(rows, 1)
    spread *= spread > 1e-4 * squares
    unexplained = np.square(surprise).sum(axis=1)
    informative = (spread[:, 0] > 0) & (unexplained > aimed * (1 - FOLLOWED_A_RULE) * spread[:, 0])
    found.variation[channel] = rows[:, 0] @ informative, spread[:, 0].sum(), unexplained @ informative
    found.by_kind[channel] = informative @ rows[:, 1:], informative @ spread[:, 1:]
    useful = np.repeat(informative[:, None], push.shape[1], axis=1)
    for period, kind in zip(*np.nonzero((spread[:, 1:] == 0) & (rows[:, 1:] >= 30) & aimed), strict=True):
        useful[period] &= ~kinds[kind, period]
    return useful


def _by_fold(series: Singles, instruments: Singles, second_fold: Singles) -> Floats:
    whole, second = series @ instruments.T, (series * second_fold) @ instruments.T
    return np.array([whole - second, second], np.float64)

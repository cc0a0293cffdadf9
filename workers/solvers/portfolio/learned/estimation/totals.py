"""What moves all customers at once: the index of each period, and how sales fade as customers leave."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis, regress
from workers.solvers.portfolio.learned.books import AGE, Singles
from workers.solvers.portfolio.learned.estimation.walk import Walk

_LAGS_FOLLOWED, _RECENT = 26, 3
_USUAL_RATE, _CLEARLY_BETTER = 0.025, 0.7


@dataclass(frozen=True)
class Totals:
    """Sums over customers; (periods,) each."""

    net: Floats
    """Sales less what effort caused, from customers past their first period."""
    exposure: Floats
    """What those customers buy in an average period."""
    arrivals: Floats
    first_sales: Floats
    sales: Floats
    customers: Floats

    @classmethod
    def of(cls, net: Singles, sales: Singles) -> Self:
        known = ~np.isnan(sales)
        # A first row is often a purchase by construction.
        first = known & (np.cumsum(known, axis=0, dtype=np.int16) == 1)
        counted = (known & ~first).astype(np.float32)
        amounts = np.where(counted, net, 0)
        by_period, by_customer = amounts.sum(axis=1, dtype=np.float64), amounts.sum(axis=0)
        index = np.ones(len(net), np.float32)
        for _ in range(20):
            exposure = counted @ (by_customer / np.maximum(index @ counted, 1e-9))
            index = np.divide(by_period, exposure, out=np.ones(len(net)), where=exposure > 0)
            index = (index / max(index.mean(), 1e-9)).clip(0.01, 100).astype(np.float32)
        sums = (first, np.where(first, sales, 0), np.where(known, sales, 0), known)
        return cls(by_period, exposure.astype(np.float64), *(each.sum(1, dtype=np.float64) for each in sums))

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    @property
    def log_level(self) -> Floats:
        """Of the same customers' sales; NaN where they are unknown or not above 0."""
        known = (self.net > 0) & (self.exposure > 0)
        return np.asarray(
            np.log(np.divide(self.net, self.exposure, out=np.full(len(known), np.nan), where=known))
        )


def index_of(totals: Totals, season: Basis) -> Floats:
    """Each period's level against the trend, which is the customers' own to show. 1 with no season."""
    level = totals.log_level
    known, time = ~np.isnan(level), np.linspace(-1, 1, len(level))
    if not len(season.orders) or known.sum() < 6:
        return np.ones(len(level))
    trend = np.column_stack([np.ones(len(level)), time])
    fitted = regress(level[known], trend[known], Basis(season.columns[known], season.orders)).coefficients
    apart = np.where(known, level - trend @ fitted[:2], season.columns @ fitted[2:])
    index: Floats = np.exp(apart.clip(-3, 3))
    return np.asarray(index / index.mean())


@dataclass(frozen=True)
class Fading:
    """Expected sales `ahead` periods after the coming one are `total(ahead)` times the mean customer's now,
    plus `gap(ahead)` times this customer's distance from that mean."""

    total_rate: float
    gap_rate: float
    span: float
    anchor: float
    """Multiplies every forecast."""

    def total(self, ahead: Floats) -> Floats:
        return self._kept(self.total_rate, ahead)

    def gap(self, ahead: Floats) -> Floats:
        return self._kept(self.gap_rate, ahead)

    def _kept(self, rate: float, ahead: Floats) -> Floats:
        """Those who leave soonest have left, so a loss slows with time. Growth is trusted for one span."""
        time = np.log1p(ahead / self.span) if rate < 0 else -np.expm1(-ahead / self.span)
        return np.exp(rate * self.span * time)


def fading_of(walks: list[Walk], index: Floats, first: int) -> Fading:
    """From how the forecasts made in each period from `first` on fared in later ones."""
    periods = len(index)
    sums = np.zeros((5, periods, periods))
    for walked in walks:
        known = ~np.isnan(walked.books.sales)
        net = np.where(known, walked.net / index.astype(np.float32)[:, None], 0)
        present = walked.past[AGE, :-1] > 0
        expected = walked.expected[:-1] * present
        apart = (expected - expected.sum(1, keepdims=True) / present.sum(1, keepdims=True).clip(1)) * present
        lever = (apart / np.sqrt(walked.size[:-1])).astype(np.float32)
        later = np.stack([net, known.astype(np.float32)]).swapaxes(1, 2)
        sums += [
            present @ later[0],
            expected @ later[1],
            lever @ later[0],
            (lever * expected) @ later[1],
            present @ later[1],
        ]
    made, ahead = np.indices((periods, periods))
    rows = sums[4] * (made >= first) * (ahead >= made) * (ahead < made + _LAGS_FOLLOWED)

    def fit(actual: Floats, forecast: Floats, head_start: float) -> tuple[float, float]:
        """The misfit and the rate now, were the rate to fall as tenure, plus `head_start`, grows."""
        weight = rows * (actual > 0) * (forecast > 0) / max(rows.sum(), 1)
        kept = np.log(np.divide(actual, forecast, out=np.ones(weight.shape), where=weight > 0))
        series = np.array([kept, np.log(ahead + head_start) * (periods + head_start)])
        # Each period's forecasts keep a level of their own.
        kept, time = series - (series * weight).sum(2, keepdims=True) / weight.sum(1, keepdims=True).clip(
            1e-12
        )
        spread = max(np.sum(weight * time**2), 1e-9)
        rate = np.sum(weight * kept * time) / spread
        misfit = float(np.sum(weight * (kept - rate * time) ** 2))
        # All customers share a period's luck, so the evidence is as many periods as there are.
        error = misfit / spread / max(periods - first - 2, 1)
        return misfit, float(np.clip(rate / (1 + error / _USUAL_RATE**2), -0.5, 0.5 / periods))

    head_start = 0.5
    if fit(sums[0], sums[1], 2 * periods)[0] < _CLEARLY_BETTER * fit(sums[0], sums[1], head_start)[0]:
        head_start = 2 * periods
    total, gap = fit(sums[0], sums[1], head_start)[1], fit(sums[2], sums[3], head_start)[1]
    return Fading(total, min(gap, total), periods + head_start, _anchor(walks, index, total))


def _anchor(walks: list[Walk], index: Floats, rate: float) -> float:
    """The customers' forecasts carry on the panel's average drift, which may have ended. So their total is
    moved halfway to what the same customers bought lately."""
    back = np.arange(1, min(_RECENT, len(index) - 2) + 1)
    lately = forecast = 0.0
    for walked in walks:
        counted = walked.predictable[-back]
        lately += np.where(counted, walked.net[-back], 0).sum(axis=1) @ (np.exp(rate * back) / index[-back])
        forecast += float((counted * walked.expected[-1]).sum())
    return float(np.sqrt(np.clip(lately / forecast, 0.5, 2))) if forecast > 0 else 1.0

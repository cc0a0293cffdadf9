"""The equation's columns for one series, over its past and the periods to come.

With x the log of price less its mean:

    log demand = elasticity x + bend x^2 / 2 + past prices + rivals' prices + trend + events + covariates
                 + first-stage residuals + season + intercept + noise
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis
from workers.solvers.pricing.elasticity_curve import bent
from workers.solvers.pricing.estimation.elasticity.regression import Prior
from workers.solvers.pricing.estimation.forecasters import log_floor
from workers.solvers.pricing.estimation.history import History, filled

CHEAPEST = 0.02
"""A price below this share of the median is a giveaway, from which no elasticity is learned."""
FEWEST_ROWS = 4
LAG_ENDS = (1, 4, 13)
"""Past prices enter as the means of blocks: the last period, the three before it, and the rest."""

# For each kind of term: the mean and sd of its average over series, and the sd of a series around that.
_PRIORS = {
    "own": (-1.5, 3.0, 0.6),
    "bend": (0.0, 2.5, 1.0),
    "lag": (0.0, 0.7, 0.15),
    "rivals": (0.3, 1.5, 0.3),
    "trend": (0.0, 0.4, 0.15),
    "events": (0.0, 1.0, 0.15),
    "covariates": (0.0, 0.5, 0.05),
    "controls": (0.0, 5.0, 0.5),
    "common_season": (1.0, 0.3, 0.3),
}
ABSENT_LAGS, ABSENT_BEND = (0.4, 0.6, 0.8), 0.5
RIVAL_SD = 0.5
"""Of one rival's cross elasticity around an equal share of the rivals' total."""


@dataclass(frozen=True)
class Timeline:
    """What all series share. Arrays run from the panel's first period to the last that can be planned."""

    periods: int
    """How many are past."""
    season: Basis
    position: Floats
    per_year: float | None
    events: Floats
    memory: int
    """Past periods whose prices may move demand."""

    @cached_property
    def lag_blocks(self) -> list[tuple[int, int]]:
        """The nearest and furthest lag of each block."""
        ends = [*(end for end in LAG_ENDS if end < self.memory), self.memory]
        return list(zip([1, *(end + 1 for end in ends[:-1])], ends, strict=True))

    @cached_property
    def lag_weights(self) -> Floats:
        """(blocks, memory): each block's weight on lags 1, 2 and so on."""
        lags = np.arange(1, self.memory + 1)
        return np.array(
            [((lags >= near) & (lags <= far)) / (far - near + 1) for near, far in self.lag_blocks]
        )


@dataclass(frozen=True)
class Record:
    """One series, from its first price."""

    past: History
    covariates: Floats
    """(periods, covariates) standardised and filled in. It may run on into periods to come."""
    instruments: Floats
    """(periods, instruments) likewise."""
    fitted: int
    """The periods to learn from; any others are held out."""

    @cached_property
    def floor(self) -> float | None:
        """What a demand of zero is taken as; None where logarithms do not suit."""
        demand = self.past.demand[: self.fitted]
        return log_floor(demand) if np.any(demand > 0) else None

    @cached_property
    def cheapest(self) -> float:
        return CHEAPEST * float(np.nanmedian(self.past.prices))

    @cached_property
    def levels(self) -> Floats:
        """Log demand, in the periods that have a price."""
        levels = np.log(np.maximum(self.past.demand, self.floor or np.nan))
        return np.where(self.past.prices > self.cheapest, levels, np.nan)

    @property
    def seen(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.levels[: self.fitted])))

    @property
    def usable(self) -> bool:
        priced = filled(self.past.prices[None])[0, -1] > self.cheapest > 0
        return bool(priced) and self.seen >= FEWEST_ROWS

    @cached_property
    def log_prices(self) -> Floats:
        prices = np.where(self.past.prices > self.cheapest, self.past.prices, np.nan)
        return np.log(filled(prices[None]))[0, :]

    @property
    def centre(self) -> float:
        return float(self.log_prices[: self.fitted].mean())

    @property
    def span(self) -> tuple[float, float]:
        """The lowest and highest x learned from."""
        seen = self.log_prices[: self.fitted] - self.centre
        return float(seen.min()), float(seen.max())

    @property
    def moves(self) -> bool:
        return bool(np.ptp(self.span) > 1e-9)


def extended(values: Floats, rows: int) -> Floats:
    """Along the first axis, cut short or with the last row repeated."""
    return values[np.minimum(np.arange(rows), len(values) - 1)]


def _lagged(values: Floats, before: float, timeline: Timeline) -> Floats:
    padded = np.r_[np.full(timeline.memory, before), values[:-1]]
    windows = np.lib.stride_tricks.sliding_window_view(padded, timeline.memory)
    return np.asarray(windows[:, ::-1] @ timeline.lag_weights.T)


def rival_columns(record: Record, rows: int) -> Floats:
    """(rows, rivals) their log prices, less the means."""
    rivals = record.past.rivals
    logs = np.log(np.maximum(rivals, CHEAPEST * rivals.mean(axis=0) + 1e-300))
    return extended(logs - logs[: record.fitted].mean(axis=0), rows)


@dataclass(frozen=True)
class Terms:
    """The columns that every series has, and whose coefficients are pooled, in order by kind."""

    timeline: Timeline
    covariates: int
    instrumented: bool
    common_season: Floats | None = None

    @cached_property
    def where(self) -> dict[str, slice]:
        lags = len(self.timeline.lag_blocks)
        widths = {
            "lag": lags,
            "events": self.timeline.events.shape[1],
            "covariates": self.covariates,
            "controls": (1 + lags) * self.instrumented,
            "common_season": int(self.common_season is not None),
        }
        ends = np.cumsum([widths.get(kind, 1) for kind in _PRIORS]).tolist()
        return dict(zip(_PRIORS, map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def beliefs(self) -> Floats:
        """(3, terms): the rows of `_PRIORS`."""
        widths = [part.stop - part.start for part in self.where.values()]
        return np.repeat(np.array(list(_PRIORS.values())), widths, axis=0).T

    @property
    def lone_prior(self) -> Prior:
        mean, average_sd, spread = self.beliefs
        return Prior(mean, np.hypot(average_sd, spread))

    @property
    def optional(self) -> dict[int, float]:
        """Terms that many businesses lack, with the chance of that."""
        lags, controls = (
            range(part.start, part.stop) for part in (self.where["lag"], self.where["controls"])
        )
        chances = dict(zip(controls[:0:-1], itertools.repeat(ABSENT_LAGS[-1]), strict=False))
        chances |= dict(reversed(list(zip(lags, [*ABSENT_LAGS, ABSENT_LAGS[-1]], strict=False))))
        return chances | {self.where["bend"].start: ABSENT_BEND}

    def periods(self, record: Record, rows: int) -> slice:
        first = self.timeline.periods - len(record.past)
        return slice(first, first + rows)

    def columns(self, record: Record, rows: int, controls: Floats | None = None) -> Floats:
        """(rows, terms), with every price held after the history. `controls` are first-stage residuals."""
        timeline, periods = self.timeline, self.periods(record, rows)
        x, rivals = extended(record.log_prices - record.centre, rows), rival_columns(record, rows)
        parts = [
            x,
            bent(x, *record.span),
            _lagged(x, float(np.median(x[: timeline.memory])), timeline),
            rivals.sum(axis=1) / max(rivals.shape[1], 1),
            (np.arange(rows) - record.fitted / 2) / timeline.periods,
            timeline.events[periods],
            extended(record.covariates, rows),
        ]
        if self.instrumented:
            known = np.zeros(rows)
            if controls is not None:
                known[: len(controls)] = controls[:rows]
            parts += [known, _lagged(known, 0.0, timeline)]
        if self.common_season is not None:
            parts.append(self.common_season[periods])
        return np.column_stack(parts)

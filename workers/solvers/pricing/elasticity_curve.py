"""One series' coming demand under the elasticity equation, as departures from holding every price."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from workers.solvers.numerics.arrays import Floats


def bent(x: Floats, low: float | Floats, high: float | Floats) -> Floats:
    """x^2 / 2, continued as a straight line beyond the prices seen, where nothing is known of the bend."""
    inside = np.clip(x, low, high)
    return inside * (x - inside / 2)


def log_ratio(prices: Floats, reference: float | Floats) -> Floats:
    return np.log(np.maximum(prices / reference, 1e-9))


@dataclass(frozen=True)
class ElasticCurve:
    """With x the log of price over the latest price. Arrays may have a leading axis of posterior draws."""

    held: Floats
    """(horizon + memory,) the log of expected demand while x is 0."""
    own: Floats
    """(1,) the elasticity at the latest price."""
    bend: Floats
    """(1,) its change per unit of x."""
    lags: Floats
    """(memory,) elasticities to the prices of 1, 2 and more periods before."""
    cross: Mapping[str | None, Floats]
    """(1,) each: elasticities to rival firms' prices, or under None to their average."""
    span: tuple[float, float]
    """The lowest and highest x seen."""

    logarithmic = True

    @property
    def horizon(self) -> int:
        return int(self.held.shape[-1] - self.lags.shape[-1])

    def _echoes(self, x: Floats) -> Floats:
        """(horizon + memory,) what past x add to each level."""
        echoes = np.zeros((*np.broadcast_shapes(x.shape[:-1], self.held.shape[:-1]), self.held.shape[-1]))
        for lag in range(1, self.lags.shape[-1] + 1):
            echoes[..., lag : lag + self.horizon] += self.lags[..., lag - 1 : lag] * x
        return echoes

    def levels(self, x: Floats, rivals: Mapping[str, Floats]) -> Floats:
        """(horizon,) given the rivals' own x."""
        levels = (self.held + self._echoes(x))[..., : self.horizon]
        levels = levels + self.own * x + self.bend * bent(x, *self.span)
        for firm, move in rivals.items():
            levels = levels + self.cross.get(firm, self.cross.get(None, 0.0) / len(rivals)) * move
        return levels

    def response(self) -> Floats:
        """(horizon, horizon): how each level moves with each x, the bend aside."""
        lag = np.subtract.outer(np.arange(self.horizon), np.arange(self.horizon))
        effects = np.r_[self.own, self.lags, np.zeros(self.horizon)]
        return np.where(lag >= 0, effects[lag.clip(0)], 0.0)

    def aftermath(self, margin: float, discount: float) -> Floats:
        """(horizon,) money per unit of each x, to first order, from demand after the horizon at `margin`."""
        periods = np.arange(self.held.shape[-1])
        worth = margin * discount**periods * np.exp(self.held.clip(max=100)) * (periods >= self.horizon)
        lags = range(1, self.lags.shape[-1] + 1)
        parts = [self.lags[..., lag - 1 : lag] * worth[..., lag : lag + self.horizon] for lag in lags]
        return np.asarray(np.sum(parts, axis=0))

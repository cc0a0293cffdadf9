"""What is known of the coefficients: intervals for any mix of them, and updates from experiments."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from workers.solvers.numerics.arrays import Floats

CONFIDENCE = 0.95

_NEGLIGIBLE_COSINE = 1e-5


@dataclass(frozen=True)
class Interval:
    estimate: float
    std_error: float
    low: float
    high: float
    p: float
    """Of the true value being 0."""

    @property
    def excludes_zero(self) -> bool:
        return self.low > 0 or self.high < 0


def interval(estimate: float, variance: float, df: float = np.inf) -> Interval:
    error = float(np.sqrt(max(variance, 0)))
    reach = error * float(special.stdtrit(df, (1 + CONFIDENCE) / 2))
    p = 2 * special.stdtr(df, -abs(estimate) / error) if error else estimate == 0
    return Interval(float(estimate), error, float(estimate - reach), float(estimate + reach), float(p))


@dataclass(frozen=True)
class Beliefs:
    """A loading is a vector of weights on the coefficients."""

    estimates: Floats
    covariance: Floats
    by_period: Floats
    """The part of the covariance whose size is known only from the periods, which are few."""
    period_df: float
    customer_df: float
    null_space: Floats
    """(directions, coefficients) along which the data say nothing."""
    sizes: Floats
    """Of the regressors, so that coefficients can be compared whatever their units."""

    def identifies(self, loading: Floats) -> bool:
        lengths = np.linalg.norm(self.null_space * self.sizes, axis=1) * np.linalg.norm(loading / self.sizes)
        return bool(np.all(np.abs(self.null_space @ loading) <= _NEGLIGIBLE_COSINE * lengths))

    def interval(self, loading: Floats) -> Interval:
        """A t interval with Satterthwaite's degrees of freedom."""
        variance = float(loading @ self.covariance @ loading)
        share = min(float(loading @ self.by_period @ loading) / variance, 1) if variance > 0 else 0
        df = 1 / (share**2 / self.period_df + (1 - share) ** 2 / self.customer_df)
        return interval(float(loading @ self.estimates), variance, df)

    def observing(self, loading: Floats, estimate: float, std_error: float) -> Self:
        """Combine with an independent estimate by precision; it alone decides what the data could not."""
        null_space = self.null_space
        if self.identifies(loading):
            gain = self.covariance @ loading / (loading @ self.covariance @ loading + std_error**2)
        else:
            lengths = np.linalg.norm(null_space * self.sizes, axis=1)
            seen = null_space @ loading
            gain = (seen / lengths**2) @ null_space / np.sum((seen / lengths) ** 2)
            null_space = null_space - np.outer(seen, gain)
            null_space = null_space[
                np.linalg.norm(null_space * self.sizes, axis=1) > _NEGLIGIBLE_COSINE * lengths
            ]
        rest = np.eye(len(gain)) - np.outer(gain, loading)
        return replace(
            self,
            estimates=self.estimates + gain * (estimate - loading @ self.estimates),
            covariance=rest @ self.covariance @ rest.T + std_error**2 * np.outer(gain, gain),
            by_period=rest @ self.by_period @ rest.T,
            null_space=null_space,
        )

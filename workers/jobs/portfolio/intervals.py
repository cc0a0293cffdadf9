"""The 95% intervals that both dynamics report."""

import numpy as np

from app.engines.portfolio.channels import PortfolioCurve, PortfolioInterval
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z95


def spread_of(draws: Floats, extra_variance: float = 0) -> PortfolioInterval:
    """For a figure that is close to normal."""
    mean, half = float(draws.mean()), Z95 * float(np.sqrt(draws.var() + extra_variance))
    return PortfolioInterval(estimate=mean, low=mean - half, high=mean + half)


def quantiles_of(draws: Floats) -> PortfolioInterval:
    """For one that may be skewed, or exactly 0. The ends move out a little, as the draws are few."""
    (low, high), mean = np.quantile(draws, [0.02, 0.98]), draws.mean()
    return PortfolioInterval(estimate=mean, low=min(low, mean), high=max(high, mean))


def curve_of(spend: Floats, points: list[PortfolioInterval]) -> PortfolioCurve:
    sales, low, high = ([getattr(point, end) for point in points] for end in ("estimate", "low", "high"))
    return PortfolioCurve(spend=spend.tolist(), sales=sales, low=low, high=high)

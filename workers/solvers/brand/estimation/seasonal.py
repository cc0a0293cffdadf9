"""The time of year in a store panel: columns for the fit, and how far spend follows them."""

from dataclasses import dataclass

import numpy as np

from workers.solvers.brand.estimation.filter_kernel import accumulate
from workers.solvers.brand.estimation.sales import Sales
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis, Regression, regress, seasonal_share

MOST_OWN_SEASONS = 8
"""With more brands than this, they share one season."""
FOLLOWS = 0.2
"""Spend follows the season if the time of year explains this share of its variance."""
USUAL_CARRYOVER = 0.6
EVENT_SD = 1.0


@dataclass(frozen=True)
class Timing:
    """Over the panel's periods and the coming year's."""

    season: Basis
    events: Floats


def store_means(cells: Floats, sales: Sales) -> Floats:
    """From (stores, brands, periods, columns) to (brands, periods, columns), NaN where no store sold.

    Each store's own level is taken out first, so that one that opens or closes moves no mean.
    """
    seen = sales.seen[..., None]
    stores, periods = np.maximum(seen.sum(axis=0), 1), np.maximum(seen.sum(axis=2, keepdims=True), 1)
    means = (cells * seen).sum(axis=0) / stores
    for _ in range(0 if sales.seen.all() else 4):
        levels = ((cells - means) * seen).sum(axis=2, keepdims=True) / periods
        means = ((cells - levels) * seen).sum(axis=0) / stores
    return np.where(seen.any(axis=0), means, np.nan)


def fitted_season(series: Floats, season: Basis) -> Floats:
    """The seasonal part of a series that may have gaps, over all the basis' periods."""
    rows = np.flatnonzero(~np.isnan(series))
    if len(rows) < 4:
        return np.zeros(len(season.columns))
    plain: Floats = np.column_stack([np.ones(len(rows)), rows]).astype(np.float64)
    return (
        season.columns
        @ regress(series[rows], plain, Basis(season.columns[rows], season.orders)).coefficients[2:]
    )


def _season_fits(utility: Floats, sales: Sales, timing: Timing) -> tuple[Floats, list[Regression | None]]:
    """Each brand's mean utility on its own spend, price, trend, events and season."""
    periods = utility.shape[2]
    stock = accumulate(sales.advertising.reshape(-1, periods), USUAL_CARRYOVER).reshape(utility.shape)
    means = store_means(np.stack([sales.price, sales.promotion, stock, utility], axis=-1), sales)
    fits: list[Regression | None] = []
    for table in means:
        rows = np.flatnonzero(~np.isnan(table[:, -1]))
        plain = np.column_stack([np.ones(len(rows)), rows, table[rows, :-1], timing.events[rows]])
        season = Basis(timing.season.columns[rows], timing.season.orders)
        fits.append(regress(table[rows, -1], plain, season) if len(rows) > plain.shape[1] + 2 else None)
    return stock.mean(axis=0), fits


def season_index(sales: Sales, timing: Timing) -> Floats:
    """(brands, periods): a first estimate of each brand's season, from plain logit utilities."""
    shares, count = sales.shares, len(timing.season.orders)
    logit = np.log(np.where(sales.seen, shares, 1)) - np.log1p(-shares.sum(axis=1, keepdims=True))
    slopes = [
        fit.coefficients[::-1][:count][::-1] if fit else np.zeros(count)
        for fit in _season_fits(logit, sales, timing)[1]
    ]
    return np.array(slopes) @ timing.season.columns[: shares.shape[2]].T


def calendar_columns(utility: Floats, sales: Sales, timing: Timing) -> Floats:
    """(brands, all periods, columns), scaled so that each coefficient has a standard normal prior."""
    stocks, fits = _season_fits(utility, sales, timing)
    season, brands = timing.season, sales.n_brands
    found = [fit for fit in fits if fit]
    variances = np.mean(
        [fit.prior_variances * fit.noise_variance for fit in found] or [0.01 / season.orders**2], axis=0
    )
    waves = (season.columns * np.sqrt(variances))[:, variances > 1e-8]
    common = np.hstack([timing.events * EVENT_SD, waves])
    own = [np.zeros((len(waves), 0))] * brands
    if len(found) > 1 and brands <= MOST_OWN_SEASONS:
        own = [waves * _own_share(found, len(variances))] * brands
    for brand, stock in enumerate(stocks):
        # A season that is shrunk a little too far would leave the rest to spend that follows it.
        if seasonal_share(stock, season.rows(slice(len(stock)))) > FOLLOWS:
            followed = fitted_season(stock, season)
            own[brand] = np.column_stack([own[brand], 0.2 * followed / (followed.std() or 1)])
    parts = [np.broadcast_to(common, (brands, *common.shape))]
    parts += [np.eye(brands)[brand][:, None, None] * columns for brand, columns in enumerate(own)]
    return np.concatenate(parts, axis=2)


def _own_share(fits: list[Regression], count: int) -> float:
    """The size of a brand's departure from the common season, against that season's."""
    if not count:
        return 0.0
    slopes = np.array([fit.coefficients[-count:] for fit in fits])
    noise = np.mean([fit.covariance.diagonal()[-count:].sum() for fit in fits])
    spread = max(slopes.var(axis=0, ddof=1).sum() - noise, 0.1 * noise)
    return float(np.sqrt(min(spread / ((slopes**2).sum(axis=1).mean() + noise + 1e-300), 1)))

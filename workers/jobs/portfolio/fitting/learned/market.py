"""What all customers share: the fit of the mass channels, and the periods to come under current practice."""

from dataclasses import dataclass

import numpy as np

from workers.jobs.portfolio.fitting.learned.ledger import Ledger
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.seasons import Basis, regress, seasonal_share
from workers.solvers.portfolio.learned.estimation import media
from workers.solvers.portfolio.learned.estimation.totals import Totals
from workers.solvers.portfolio.learned.model import DRAWS, FUTURE, Market

FEWEST_PERIODS = 15
_BARELY_VARIES, _MOSTLY_EXPLAINED, _CLEAR = 0.05, 0.7, 4


@dataclass(frozen=True)
class MassFindings:
    series: media.Series
    market: Market
    shares: Floats
    """(2, draws, media, periods): the logs by which each raised existing customers' sales, and arrivals."""
    doubts: dict[str, list[str]]
    """By kind of doubt, the channels that are held for it."""
    drift: float


def examine_market(ledger: Ledger, totals: Totals, index: Floats) -> MassFindings:
    """`index` is what the customers' levels were measured against."""
    periods, count = ledger.periods, ledger.periods + FUTURE
    season, controls = ledger.season(count), _controls(ledger, count)
    past = np.array([_filled(ledger.by_period(name)) for name in ledger.mass]).reshape(-1, periods)
    blind = np.any([np.isnan(ledger.by_period(name)) for name in ledger.mass] or [np.zeros(periods)], axis=0)
    # Those first seen soon after the panel begins, or after a gap, may be old customers.
    counted = (totals.customers > 0) & (np.r_[0, totals.customers[:-1]] > 0)
    arrivals = np.where(counted, totals.arrivals, np.nan)
    series = media.Series(
        np.where(blind, np.nan, totals.log_level),
        np.where(blind, np.nan, arrivals),
        totals.net * ledger.unit,
        past,
        controls[:periods],
        season.rows(slice(periods)),
        ledger.options.same_period,
    )
    outside = _outside(ledger, series, totals)
    draws = _sampled(series, outside)
    usual = np.array([_usual(row, ledger, season) for row in past]).reshape(-1, FUTURE)
    scaled = np.hstack([past, usual]) / np.maximum(past.mean(axis=1, keepdims=True), 1e-300)
    reach = np.array(
        [media.saturated(media.stocks_of(row, row[: min(12, periods)].mean())) for row in scaled]
    )
    drawn = reach.reshape(-1, len(media.SHAPES), count)[np.arange(len(past)), draws.shape]
    shares = draws.lift[..., None] * drawn
    on_sales, on_arrivals = shares.sum(axis=2).mean(axis=1)

    forecast, shock = _forecast(totals.log_level, on_sales, controls, season)
    recent = slice(max(periods - ledger.year_periods, 1), periods)
    apart = np.log(index) - forecast[:periods]
    lasting = _persistence(apart[1:])
    anchor = lasting * apart[-3:].mean() + (1 - lasting) * apart[recent].mean()
    coming_arrivals = np.exp(_forecast(np.log(arrivals + 0.5), on_arrivals, controls, season)[0])
    pace = np.nansum(arrivals[recent]) / max(coming_arrivals[recent] @ counted[recent], 1e-300)
    doubts = _doubts(ledger, series, shares[..., :periods], {test.channel for test in outside})
    market = Market(
        index=np.exp(forecast[periods:] + anchor),
        arrivals=coming_arrivals[periods:] * pace * bool(np.nansum(arrivals[-3:])),
        first_sales=ledger.unit * totals.first_sales[1:].sum() / max(totals.arrivals[1:].sum(), 1),
        shock=shock,
        past=past,
        usual=usual,
        held=np.array([any(name in names for names in doubts.values()) for name in ledger.mass], np.bool_),
        draws=draws,
    )
    drift = media.drift(shares[0, :, :, :periods].mean(axis=2)) if len(past) else 0.0
    return MassFindings(series, market, shares[..., :periods], doubts, drift)


def index_after(ledger: Ledger, index: Floats, end: int) -> Floats:
    """The index from period `end` on, as the periods before would have forecast it."""
    known = np.where(np.arange(len(index)) < end, np.log(index), np.nan)
    forecast = _forecast(known, 0 * index, _controls(ledger, len(index)), ledger.season(len(index)))[0]
    recent = slice(max(end - ledger.year_periods, 0), end)
    return np.exp(forecast[end:] + np.mean(known[recent] - forecast[recent]))


def _filled(series: Floats) -> Floats:
    return np.where(np.isnan(series), np.nanmean(series), series)


def _controls(ledger: Ledger, count: int) -> Floats:
    """(count, columns): a constant, the trend, holidays, and the means of price and of the stated
    controls."""
    periods, names = ledger.periods, [control.name for control in ledger.options.controls]
    columns = list(ledger.year.events(np.arange(count)).T)
    for name in dict.fromkeys([*names, *(["price"] * ledger.history.has("price"))]):
        if name not in ledger.direct + ledger.mass and not np.isnan(means := ledger.by_period(name)).all():
            year = _filled(means)[-ledger.year_periods :]
            repeats = ledger.year.length and len(year) == ledger.year_periods and name != "price"
            columns.append(
                np.r_[_filled(means), np.resize(year if repeats else year[-3:].mean(), count - periods)]
            )
    varying = [
        (each - each[:periods].mean()) / each[:periods].std()
        for each in columns
        if np.ptp(each[:periods]) > 1e-9 * np.abs(each).max()
    ]
    return np.column_stack([np.ones(count), np.arange(count) / periods - 0.5, *varying])


def _forecast(outcome: Floats, by_media: Floats, controls: Floats, season: Basis) -> tuple[Floats, float]:
    """The log of what season, controls and media make of each period, with no trend; and the noise about
    it."""
    rows = np.flatnonzero(~np.isnan(outcome))
    if len(rows) < controls.shape[1] + 3:
        return by_media, 0.1
    found = regress(
        outcome[rows] - by_media[rows], controls[rows], Basis(season.columns[rows], season.orders)
    )
    shared = np.hstack([controls, season.columns])[:, 2:] @ found.coefficients[2:]
    return by_media + shared.clip(-3, 3), float(np.sqrt(found.noise_variance))


def _persistence(series: Floats) -> float:
    centred = series - series.mean()
    return float(np.clip(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-12), 0, 1))


def _usual(spend: Floats, ledger: Ledger, season: Basis) -> Floats:
    """The last year's level, in the pattern that the whole panel shows through the year."""
    periods, recent = len(spend), slice(-ledger.year_periods, None)
    pattern = np.ones(periods + FUTURE)
    if len(season.orders) and spend.any():
        found = regress(spend / spend.mean(), np.ones((periods, 1)), season.rows(slice(periods)))
        pattern = np.maximum(found.coefficients[0] + season.columns @ found.coefficients[1:], 0)
    elif ledger.year.length and periods >= ledger.year_periods:
        return np.resize(spend[recent], FUTURE)
    level = spend[recent].mean() / max(pattern[:periods][recent].mean(), 1e-9)
    usual: Floats = np.clip(level * pattern[periods:], spend.min(), spend.max())
    return usual


def _outside(ledger: Ledger, series: media.Series, totals: Totals) -> list[media.Outside]:
    found, options = [], ledger.options
    each_buys = series.sales.sum() / max((totals.customers - totals.arrivals).sum(), 1)
    for place, name in enumerate(ledger.mass):
        if not (mean := series.spend[place].mean()):
            continue
        for test in options.lift_tests:
            if (test.channel or test.lever) == name and test.treated is not None:
                levels = np.tile([test.control, test.treated], (len(media.SHAPES), 1)) / mean
                loading = each_buys * np.diff(media.saturated(levels))[:, 0]
                found.append(media.Outside(place, loading, test.estimate, test.std_error))
        for prior in options.priors:
            if prior.channel == name:
                loading = (
                    media.reach_of(series.spend[[place]])[0] @ series.sales / series.spend[place, 1:].sum()
                )
                found.append(media.Outside(place, loading, prior.return_, prior.std_error))
    return found


def _sampled(series: media.Series, outside: list[media.Outside]) -> media.Draws:
    if not len(series.spend):
        return media.Draws(np.zeros((2, DRAWS, 0), np.int64), np.zeros((2, DRAWS, 0)))
    draws = media.sample(series, outside)
    kept = np.linspace(0, draws.lift.shape[1] - 1, DRAWS).astype(np.intp)
    return media.Draws(draws.shape[:, kept], draws.lift[:, kept] * series.spend.any(axis=1))


def _doubts(ledger: Ledger, series: media.Series, shares: Floats, tested: set[int]) -> dict[str, list[str]]:
    doubts: dict[str, list[str]] = {"periods": [], "variation": [], "season": [], "together": []}
    known = ~np.isnan(series.level)
    spend, controls = series.spend[:, known], series.controls[known]
    season = Basis(series.season.columns[known], series.season.orders)
    few = known.sum() < max(FEWEST_PERIODS, controls.shape[1] + 3 * len(spend) + 3)
    for place, name in enumerate(ledger.mass):
        own, share = spend[place], shares[0, :, place].mean(axis=1)
        if place in tested and media.has_room(series.level, series):
            continue
        if few:
            doubts["periods"].append(name)
        elif own.std() <= _BARELY_VARIES * own.mean():
            doubts["variation"].append(name)
        elif share.mean() < _CLEAR * share.std() or not share.any():
            alone = regress(own, controls, season).noise_variance
            others = np.delete(spend.T / (spend.mean(axis=1) + 1e-300), [place, *tested], axis=1)
            if max(seasonal_share(own, season), 1 - alone / own.var(ddof=1)) > _MOSTLY_EXPLAINED:
                doubts["season"].append(name)
            elif (
                regress(own, np.hstack([controls, others]), season).noise_variance
                < (1 - _MOSTLY_EXPLAINED) * alone
            ):
                doubts["together"].append(name)
    return doubts

"""The elasticity equation's part of a fit: from a panel's tracks to what is stored of each series."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from app.engines.pricing.bounds import MAX_HORIZON
from app.engines.pricing.model import PricingElasticity, PricingEstimate
from app.engines.pricing.options import PricingOptions
from app.panels.calendar import Calendar
from workers.jobs.pricing.fitting.panel import Track
from workers.jobs.pricing.fitting.series import ElasticStudy
from workers.jobs.pricing.stored import Elastic
from workers.jobs.seasons import Year
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z90
from workers.solvers.numerics.seasons import likeliest_year
from workers.solvers.numerics.threads import Progress
from workers.solvers.pricing.demand import exp_demand
from workers.solvers.pricing.estimation.backtest import fitted_periods
from workers.solvers.pricing.estimation.elasticity.design import LAG_ENDS, Record, Timeline, extended
from workers.solvers.pricing.estimation.elasticity.estimate import Fit, fit_all
from workers.solvers.pricing.estimation.history import MOST_RIVALS, filled

SERIES_TRIED = 10
LONG_MEMORY_PERIODS = 60
STEADY = 0.8
"""A covariate with more autocorrelation than this is expected to stay where it is, and any other to be
average."""


def year_of(calendar: Calendar, options: PricingOptions, tracks: Sequence[Track]) -> Year:
    year = Year(calendar, options.holidays, options.periods_per_year)
    if year.length:
        return year
    longest = sorted((track.past for track in tracks), key=len, reverse=True)[:SERIES_TRIED]
    records = (Record(past, past.rivals[:, :0], past.rivals[:, :0], len(past)) for past in longest)
    tables = (np.column_stack([record.log_prices, record.levels]) for record in records if record.usable)
    return replace(year, stated_length=likeliest_year(tables))


class Learner:
    def __init__(self, tracks: Sequence[Track], year: Year, periods: int, options: PricingOptions) -> None:
        frequent = (year.length or np.inf) >= 4 * LAG_ENDS[-1] and periods >= LONG_MEMORY_PERIODS
        memory = options.price_memory or LAG_ENDS[-1 if frequent else -2]
        self.ahead, self.options, self.events = MAX_HORIZON + memory, options, year.event_names
        times = np.arange(periods + self.ahead)
        self.timeline = Timeline(
            periods, year.season(times), year.position(times), year.length, year.events(times), memory
        )
        self.units = _units([track.covariates[: len(track.past)] for track in tracks])
        self.instrument_units = _units([track.instruments for track in tracks])
        self.records = [self._record(track) for track in tracks]

    def _record(self, track: Track) -> Record:
        periods = len(track.past)
        covariates, instruments = _assumed(track), _filled(track.instruments)
        return Record(
            track.past,
            (covariates - covariates[:periods].mean(axis=0)) / self.units,
            (instruments - instruments.mean(axis=0)) / self.instrument_units,
            periods,
        )

    def fits(self, progress: Progress) -> Iterator[Fit | None]:
        return fit_all(self.records, self.timeline, progress)

    def early_fits(self, share: float, progress: Progress) -> Iterator[Fit | None]:
        """Without the latest share of each series."""
        early = [replace(record, fitted=fitted_periods(record.past, share)) for record in self.records]
        return fit_all(early, self.timeline, progress)

    def study(self, track: Track, fit: Fit) -> ElasticStudy:
        level, doubt, noise = fit.outlook(self.ahead)
        equation = self._stored(track, fit, level + (doubt + noise) / 2, np.sqrt(doubt))
        centre, low, high = (
            exp_demand(level + side * Z90 * np.sqrt(doubt + noise))[: self.options.forecast_periods]
            for side in (0, -1, 1)
        )
        return ElasticStudy(equation, self._report(fit, equation), (centre, low, high))

    def _report(self, fit: Fit, equation: Elastic) -> PricingElasticity:
        table = np.column_stack([fit.posterior.mean, np.sqrt(fit.covariance.diagonal().clip(0))])
        where, rivals = fit.terms.where, range(2 + len(equation.blocks), len(equation.coefficients))
        effects = np.vstack([table[where["events"]], table[where["covariates"]] / self.units[:, None]])
        return PricingElasticity(
            short_run=_estimate(equation.total([0])),
            long_run=_estimate(equation.long_run),
            bend=_estimate(equation.total([1])),
            rivals=_estimate(equation.total(rivals)) if rivals else None,
            trend=_estimate(table[where["trend"].start] / self.timeline.periods),
            effects=dict(zip([*self.events, *self.options.covariates], map(_estimate, effects), strict=True)),
            season_range=float(np.ptp(fit.season())),
            peaks=len(fit.shape.peaks),
            noise_sd=float(np.sqrt(fit.posterior.variance + fit.unexplained)),
            instrument_strength=fit.strength,
        )

    def _stored(self, track: Track, fit: Fit, held: Floats, held_sd: Floats) -> Elastic:
        where, record, weights = fit.terms.where, fit.record, self.timeline.lag_weights
        pooled, rivals = fit.terms.beliefs.shape[1], record.past.rivals.shape[1]
        latest = float(record.log_prices[-1] - record.centre)
        unit = np.eye(len(fit.posterior.mean))
        cross = unit[where["rivals"]].repeat(rivals, axis=0) / max(rivals, 1)
        if rivals > 1:
            cross += (np.eye(rivals) - 1 / rivals) @ unit[pooled : pooled + rivals]
        own = unit[where["own"]] + np.clip(latest, *record.span) * unit[where["bend"]]
        picks = np.vstack([own, unit[where["bend"]], unit[where["lag"]], cross])
        assumed = _assumed(track)[len(track.past) :]
        return Elastic(
            held=held.round(5).tolist(),
            held_sd=held_sd.round(4).tolist(),
            coefficients=(picks @ fit.posterior.mean).tolist(),
            covariance=(picks @ fit.posterior.covariance @ picks.T).tolist(),
            shared=(picks @ fit.shared).tolist(),
            blocks=np.count_nonzero(weights, axis=1).tolist(),
            rivals=list(track.rivals) if len(track.rivals) <= MOST_RIVALS else [None],
            span=[end - latest for end in record.span],
            effects=(fit.posterior.mean[where["covariates"]] / self.units).tolist(),
            assumed=assumed.T.tolist(),
            known=(~np.isnan(track.covariates[len(track.past) :])).cumprod(axis=0).sum(axis=0).tolist(),
            strength=fit.strength,
        )


def _estimate(pair: Iterable[float]) -> PricingEstimate:
    estimate, std_error = pair
    return PricingEstimate(estimate=estimate, std_error=std_error)


def _filled(columns: Floats) -> Floats:
    return np.nan_to_num(filled(columns.T).T)


def _assumed(track: Track) -> Floats:
    """Covariates over the past, any coming periods that the panel gives, and one more for all after."""
    periods, values = len(track.past), _filled(track.covariates)
    centred = values[:periods] - values[:periods].mean(axis=0)
    steady = (centred[1:] * centred[:-1]).sum(axis=0) >= STEADY * (centred[1:-1] ** 2).sum(axis=0)
    values = extended(values, len(values) + 1)
    unknown = np.vstack([np.isnan(track.covariates), np.ones(len(steady), dtype=bool)])
    return np.where(unknown & ~steady, values[:periods].mean(axis=0), values)


def _units(series: Sequence[Floats]) -> Floats:
    """Each column's standard deviation within series, or infinity to silence one that never moves."""
    tables = [_filled(values) for values in series]
    spread = np.sqrt(np.mean([table.var(axis=0) for table in tables], axis=0))
    return np.where(
        spread > 1e-12 * np.max([np.abs(table).max(axis=0) for table in tables], 0), spread, np.inf
    )

"""The `calendar` approach: a first fit that knows the time of year, then the posterior of the effects."""

from dataclasses import dataclass, replace

import numpy as np

from app.engines.brand.model import BrandOptions
from app.engines.brand.parameters import MAX_CALENDAR
from workers.jobs.brand.fitting.panel import Stores
from workers.solvers.brand.estimation.effects import weigh_effects
from workers.solvers.brand.estimation.estimate import Estimate, estimate
from workers.solvers.brand.estimation.sales import Specification
from workers.solvers.brand.estimation.seasonal import EVENT_SD, Timing, fitted_season, season_index
from workers.solvers.brand.planning.game import QUARTERS
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, within


@dataclass(frozen=True)
class Fitted:
    stores: Stores
    estimate: Estimate
    coming: Floats | None = None
    """(periods of the coming year, brands) utility; None where plans go by quarters."""
    effects: tuple[tuple[str, float, float], ...] = ()
    """The name, estimate and standard error of each holiday and control."""


def timing(stores: Stores, options: BrandOptions) -> Timing:
    periods = len(stores.periods)
    times = stores.first + np.arange(periods + stores.year)
    season = stores.timetable.season(times)
    # Within a single year, a sharp season could stand in for anything.
    most = 0 if not options.seasons else 2 if periods <= stores.year else len(season.orders)
    return Timing(season.up_to(most), stores.timetable.events(times))


def fit_on_calendar(
    stores: Stores, options: BrandOptions, specification: Specification, progress: Progress
) -> Fitted:
    sales, when, shape = stores.sales, timing(stores, options), stores.sales.shares.shape
    periods, controls = shape[2], stores.controls
    known = [season_index(sales, when), np.arange(periods) / periods, *when.events[:periods].T]
    timed = np.stack([np.broadcast_to(column, shape) for column in known], axis=-1)
    sales = replace(sales, quarters=None, covariates=np.concatenate([timed, controls], axis=-1))
    first = estimate(sales, specification, within(progress, 0, 0.6), within_stores=False)
    free_shape = options.advertising_unit is None
    found = weigh_effects(sales, first, specification, controls, when, free_shape, within(progress, 0.6, 1))

    coming = found.calendar[:, periods:].T + _expected(controls, when, stores.year) @ found.controls[:, 0]
    level, quarters = coming.mean(axis=0), stores.quarters[periods:]
    coming = coming - level
    by_quarter = [
        coming[quarters == quarter].mean() if quarter in quarters else 0.0 for quarter in range(QUARTERS)
    ]
    values = {"intercept": found.estimate.values["intercept"] + level, "season_effects": np.array(by_quarter)}
    unit = found.unit_multiple
    sales = replace(sales, advertising=np.log1p(np.expm1(sales.advertising) / unit))
    names = [
        *(f"holiday[{name}]" for name in stores.timetable.event_names),
        *(f"control[{name}]" for name in options.controls),
    ]
    table = np.vstack([found.events * EVENT_SD, found.controls]).tolist()
    return Fitted(
        replace(stores, sales=sales, advertising_unit=stores.advertising_unit * unit),
        replace(found.estimate, values=found.estimate.values | values),
        coming if 1 < len(coming) <= MAX_CALENDAR and not stores.year_is_assumed and coming.any() else None,
        tuple((name, value, error) for name, (value, error) in zip(names, table, strict=True)),
    )


def _expected(controls: Floats, when: Timing, year: int) -> Floats:
    """(coming periods, brands, controls): each one's usual season, around its level in the last quarter."""
    _, brands, periods, count = controls.shape
    expected, recent = np.empty((year, brands, count)), max(1, year // QUARTERS)
    for brand, control in np.ndindex(brands, count):
        series = controls[:, brand, :, control].mean(axis=0)
        usual = fitted_season(series, when.season)
        expected[:, brand, control] = usual[periods:] + (series - usual[:periods])[-recent:].mean()
    return expected

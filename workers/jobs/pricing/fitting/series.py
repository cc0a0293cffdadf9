"""All that is learned of one series."""

from dataclasses import dataclass, field, replace

import numpy as np

from app.engines.pricing.model import PricingElasticity
from app.engines.pricing.options import PricingOptions
from workers.jobs.pricing.fitting.panel import Track
from workers.jobs.pricing.stored import Additive, Elastic, Equations, Logarithmic, Series, outlook_fields
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.intervals import Z90, bands
from workers.solvers.numerics.threads import Progress
from workers.solvers.pricing.estimation import sensitivity_draws
from workers.solvers.pricing.estimation.backtest import EQUATIONS, Scores, backtest, verdict
from workers.solvers.pricing.estimation.elasticity.estimate import Fit
from workers.solvers.pricing.estimation.forecasters import forecasters, log_model
from workers.solvers.pricing.estimation.learners import learn
from workers.solvers.pricing.estimation.sensitivity import Mixing, Sampling

BAND_PATHS = 500

Band = tuple[Floats, Floats, Floats]
"""Centre, 5th percentile, 95th."""


@dataclass(frozen=True)
class Study:
    series: Series
    method: str
    observations: int
    mean_price: float
    revenue: float
    forecast: Band
    demand: dict[str, Band]
    """By forecaster, with every price held."""
    sensitivity: Band | None = None
    coefficients: dict[str, float] = field(default_factory=dict)
    bic: dict[str, float] = field(default_factory=dict)
    mixing: Mixing | None = None
    scores: Scores = field(default_factory=dict)
    elasticity: PricingElasticity | None = None


@dataclass(frozen=True)
class ElasticStudy:
    equation: Elastic
    report: PricingElasticity
    demand: Band


def study(
    track: Track, elastic: ElasticStudy | None, early: Fit | None, options: PricingOptions, progress: Progress
) -> Study:
    """`early` is the elasticity equation without the held-out periods."""
    progress(0, "learning")
    method = "auto" if options.method == "log" else options.method
    sampling = Sampling(options.chains, options.draws, options.seed, progress)
    scores = backtest(track.past, options.backtest_share, method, sampling, early)
    found = (
        _pooled(track, elastic) if track.series.obstacle and elastic else _learned(track, method, sampling)
    )
    verdicts: dict[str, str] = {name: verdict(scores, name, options.backtest_horizon) for name in EQUATIONS}
    equations = found.series.equations | ({"elasticity": elastic.equation} if elastic else {})
    return replace(
        found,
        series=replace(found.series, equations=equations, verdicts=verdicts),
        demand=found.demand | ({"elasticity": elastic.demand} if elastic else {}),
        scores=scores,
        elasticity=elastic.report if elastic else None,
    )


def _pooled(track: Track, elastic: ElasticStudy) -> Study:
    """A series that the paper's equations cannot learn shows the sensitivity that its elasticity implies."""
    past, own = track.past, elastic.report.short_run
    slope = elastic.demand[0] / track.series.past_prices[-1]
    centre, low, high = (slope * (side * Z90 * own.std_error - own.estimate) for side in (0, -1, 1))
    return Study(
        series=track.series,
        method="pooled",
        observations=int(np.count_nonzero(~np.isnan(past.prices + past.demand))),
        mean_price=float(np.nanmean(past.prices)),
        revenue=float(np.nansum(past.prices * past.demand)),
        forecast=(centre, low, high),
        demand={"median": elastic.demand},
    )


def _learned(track: Track, method: str, sampling: Sampling) -> Study:
    past, coming = track.past, track.coming
    learned, log = learn(past.gap, past.change, method, sampling), log_model(past)
    candidates, others = (
        forecasters(past, learned, log),
        sensitivity_draws.alternatives(past.gap, past.change, learned),
    )
    paths = sensitivity_draws.paths(
        learned.outlook, others, len(coming), BAND_PATHS, np.random.default_rng(sampling.seed)
    )
    low, high = bands(paths)
    doubt = {"additive": (paths * np.nan_to_num(coming.gap)).cumsum(axis=1).var(axis=0)}
    equations: Equations = {
        "additive": Additive(
            candidates["additive"].start,
            learned.method,
            outlook_fields(learned.outlook),
            [(one.weight, one.method, outlook_fields(one.outlook)) for one in others],
        )
    }
    if log:
        equations["log"] = Logarithmic(
            log.forecaster.start, log.coefficients.tolist(), log.covariance.tolist(), log.noise_sd
        )
    return Study(
        series=replace(track.series, equations=equations),
        method=learned.method,
        coefficients=learned.coefficients,
        bic=learned.bic if method == "auto" else {},
        mixing=learned.mixing,
        observations=int(np.count_nonzero(~np.isnan(past.gap + past.change))),
        mean_price=float(np.nanmean(past.prices)),
        revenue=float(np.nansum(past.prices * past.demand)),
        sensitivity=(learned.mean, learned.mean - Z90 * learned.sd, learned.mean + Z90 * learned.sd),
        forecast=(learned.outlook.mean(len(coming)), low, high),
        demand={name: one.band(coming, doubt.get(name, 0.0)) for name, one in candidates.items()},
    )

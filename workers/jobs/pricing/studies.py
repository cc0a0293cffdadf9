"""All that is learned of one series."""

from dataclasses import dataclass, replace

import numpy as np

from app.engines.pricing.model import PricingOptions
from workers.jobs.pricing.stored import Additive, Logarithmic, Series, Supplied, outlook_fields
from workers.jobs.pricing.tracks import Track
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress
from workers.solvers.pricing.backtest import EQUATIONS, Scores, backtest, verdict
from workers.solvers.pricing.forecasters import forecasters, log_model
from workers.solvers.pricing.learners import learn
from workers.solvers.pricing.learning import Z90, Mixing, Sampling

BAND_PATHS = 500

Band = tuple[Floats, Floats, Floats]
"""Centre, 5th percentile, 95th."""


@dataclass(frozen=True)
class Study:
    series: Series
    method: str
    coefficients: dict[str, float]
    bic: dict[str, float]
    mixing: Mixing | None
    observations: int
    mean_price: float
    revenue: float
    sensitivity: Band
    forecast: Band
    demand: dict[str, Band]
    """By forecaster, with every price held."""
    scores: Scores


def study(track: Track, options: PricingOptions, progress: Progress) -> Study:
    progress(0, "learning")
    past, coming = track.past, track.coming
    method = "auto" if options.method == "log" else options.method
    sampling = Sampling(options.chains, options.draws, options.seed, progress)
    learned, log = learn(past.gap, past.change, method, sampling), log_model(past)
    scores = backtest(past, options.backtest_share, method, sampling)

    candidates = forecasters(past, learned, log)
    paths = learned.outlook.paths(len(coming), BAND_PATHS, np.random.default_rng(options.seed))
    low, high = np.quantile(paths, [0.05, 0.95], axis=0)
    doubt = {"additive": (paths * np.nan_to_num(coming.gap)).cumsum(axis=1).var(axis=0)}
    equations: dict[str, Additive | Logarithmic | Supplied] = {
        "additive": Additive(candidates["additive"].start, learned.method, outlook_fields(learned.outlook))
    }
    if log:
        equations["log"] = Logarithmic(
            log.forecaster.start, log.coefficients.tolist(), log.covariance.tolist(), log.noise_sd
        )
    return Study(
        series=replace(
            track.series, equations=equations, verdicts={name: verdict(scores, name) for name in EQUATIONS}
        ),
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
        scores=scores,
    )

"""Fit households' own tastes and loyalty, test them against the segments, and store them."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.engines.coupons.model import CouponsEstimate, CouponsHouseholdModel, CouponsOptions
from app.vocabulary.schema import Check
from workers.solvers.coupons.estimation import households
from workers.solvers.coupons.estimation.estimate import HELD_OUT_SHARE, Fit
from workers.solvers.coupons.estimation.likelihood import evaluate
from workers.solvers.coupons.estimation.trips import Trips
from workers.solvers.errors import SolverError
from workers.solvers.numerics.arrays import Floats
from workers.solvers.numerics.threads import Progress, within

FEWEST_HOUSEHOLDS, FEWEST_TRIPS = 30, 3
MOST_ROWS = 200_000
"""The population is learned from a sample of households with about this many rows."""


@dataclass(frozen=True)
class Learned:
    report: CouponsHouseholdModel
    used: bool
    check: Check
    table: pl.DataFrame
    data: dict[str, object]


def learn_tastes(
    trips: Trips, base: int | None, pooled: Fit, best: Fit, options: CouponsOptions, progress: Progress
) -> Learned | None:
    """None where the segments were asked for, or the panel cannot support more."""
    if options.tastes == "segments":
        return None
    coefficients = pooled.mixture.coefficients[0]
    price, error = coefficients[trips.brands], pooled.std_errors[0, trips.brands]
    if (
        trips.households < FEWEST_HOUSEHOLDS
        or trips.counts.mean() < FEWEST_TRIPS
        or not price + 2 * error < 0
    ):
        if options.tastes == "auto":
            return None
        raise SolverError(
            f"Households' own tastes need {FEWEST_HOUSEHOLDS} households with {FEWEST_TRIPS} trips each "
            "on average, and sales that clearly fall with price. Set `tastes` to `auto`."
        )
    frame, start = households.frame_for(trips, base, coefficients)
    rng = np.random.default_rng(options.seed)
    count = max(FEWEST_HOUSEHOLDS, MOST_ROWS * trips.households // len(trips.brand))
    sample = trips.of(np.sort(rng.permutation(trips.households)[:count]))
    population, r_hat = households.fit_population(
        sample, frame, start, options.seed, within(progress, 0, 0.8)
    )
    known, later = sample.split(HELD_OUT_SHARE)
    own = households.later_log_likelihood(known, sample, population, options.seed, within(progress, 0.8, 1))
    segments = evaluate(sample, best.mixture).log_likelihood - evaluate(known, best.mixture).log_likelihood

    # The sampler takes the control as known, so what the first stage adds to the doubt comes on top.
    added = float(np.linalg.norm(pooled.first_stage_noise[trips.brands]) / -price)
    spread = np.linalg.norm(population.roots, axis=2)
    log_sensitivity = population.means[:, frame.price_at] + added * rng.standard_normal(len(spread))
    report = CouponsHouseholdModel(
        price=_estimate(-np.exp(log_sensitivity) / frame.scales[0]),
        price_spread=float(spread[:, frame.price_at].mean()),
        loyalty=_estimate(population.means[:, -1]),
        memory=_estimate(population.memories),
        brand_spread=float(spread[:, : frame.price_at].mean()) if frame.price_at else 0.0,
        r_hat=r_hat,
        held_out_log_likelihood=own / later.counts.sum(),
        segments_log_likelihood=segments / later.counts.sum(),
    )
    used = options.tastes == "households" or (r_hat <= households.SETTLED and own > segments)
    draws = np.concatenate([population.means[:, None], population.roots], axis=1)
    data = {name: values.tolist() for name, values in vars(frame).items()}
    data |= {"price_doubt": added, "memories": population.memories.tolist()}
    return Learned(report, used, _check(report, used), pl.DataFrame({"value": draws.ravel()}), data)


def _estimate(draws: Floats) -> CouponsEstimate:
    return CouponsEstimate(estimate=float(draws.mean()), std_error=float(draws.std()))


def _check(report: CouponsHouseholdModel, used: bool) -> Check:
    own, segments = report.held_out_log_likelihood, report.segments_log_likelihood
    if report.r_hat > households.SETTLED:
        message = f"The sampler of households' own tastes did not settle: R-hat is {report.r_hat:.2f}."
        remedy = (
            "Set `tastes` to `auto`."
            if used
            else "Campaigns use the segments, which know no loyalty and may understate the gain by half."
        )
        return Check(name="tastes", status="fail" if used else "warn", message=f"{message} {remedy}")
    message = (
        f"Campaigns use {'own tastes and loyalty' if used else 'the segments'}. On later trips, own "
        f"tastes scored a log-likelihood of {own:.3f} a trip, and the segments {segments:.3f}."
    )
    return Check(name="tastes", status="warn" if used and own < segments else "pass", message=message)

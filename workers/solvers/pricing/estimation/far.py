"""Sensitivity as a functional-coefficient autoregression, FAR(2), learned by MCMC."""

from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.numerics.arrays import Floats, Ints
from workers.solvers.pricing.estimation.autoregression import fit_autoregression
from workers.solvers.pricing.estimation.far_kernels import WATCHED, fit_curves, sample_far
from workers.solvers.pricing.estimation.sensitivity import Learned, Sample, Sampling, thinned

FEWEST_KNOTS = 21
BANDWIDTHS = (0.02, 0.04, 0.07, 0.12, 0.2, 1.0)
"""Candidates, as shares of the range of the sensitivity. The widest makes the curves nearly straight."""
FEWEST_NEIGHBOURS = 8
"""A candidate must span about this many periods' values."""
NARROWING_GAIN = 12
"""A narrower one must save this many periods' worth of held-out error, as it may save a little by chance."""
FOLDS = 5
PILOT_PATHS = 4
PILOT_SWEEPS = 40
DRAWS_KEPT = 100
PARTICLES = 2_000


@dataclass(frozen=True)
class FarOutlook:
    knots: Floats
    curves: Floats
    """(draws, 2, knots) the two coefficients."""
    starts: Floats
    """(draws, 3) the last period's sensitivity, the one before, and the shock's standard deviation."""

    def expected(self, draws: Ints, last: Floats, before: Floats) -> Floats:
        """The next sensitivity. The curves say nothing far beyond the range seen, so it is held near that."""
        position = np.interp(last, self.knots, np.arange(len(self.knots)))
        knot = np.minimum(position.astype(np.int64), len(self.knots) - 2)
        left, right = self.curves[draws, :, knot].T, self.curves[draws, :, knot + 1].T
        first, second = left + (position - knot) * (right - left)
        margin = (self.knots[-1] - self.knots[0]) / 10
        expected: Floats = np.clip(
            first * last + second * before, self.knots[0] - margin, self.knots[-1] + margin
        )
        return expected

    def _walk(self, normals: Floats) -> Floats:
        draws = np.arange(normals.shape[1]) % len(self.starts)
        last, before, sd = self.starts[draws].T
        paths = np.empty_like(normals)
        for period, normal in enumerate(normals):
            last, before = self.expected(draws, last, before) + sd * normal, last
            paths[period] = last
        return paths.T

    def mean(self, horizon: int) -> Floats:
        # Fixed, mirrored shocks: the mean belongs to the model, whatever a scenario's seed or horizon.
        normals = np.random.default_rng(0).standard_normal((horizon, PARTICLES // 2))
        mean: Floats = self._walk(np.hstack([normals, -normals])).mean(axis=0)
        return mean

    def paths(self, horizon: int, count: int, rng: np.random.Generator) -> Floats:
        return self._walk(rng.standard_normal((horizon, count)))


class _Chain:
    def __init__(self, sample: Sample, pilot: Learned, rng: np.random.Generator) -> None:
        self.sample, self.rng = sample, rng
        mean, sd = pilot.mean / sample.unit, pilot.sd / sample.unit
        shock = (pilot.coefficients["shock_sd"] / sample.unit) ** 2
        scale = shock + (pilot.coefficients["noise_sd"] / sample.change_unit) ** 2
        margin = np.maximum(sd, 0.3 * np.sqrt(scale)) + 1e-6
        self.low, self.high = float((mean - margin).min()), float((mean + margin).max())
        self.variability = scale + 1e-12
        # Chains start far apart, or their agreement would show nothing.
        self.path = mean + 2 * margin * rng.standard_normal(len(mean))
        self.variances = self.variability * rng.uniform(0.05, 2, 2)
        self.path_sums = np.zeros((2, len(mean)))

    def knots(self, bandwidth: float) -> Floats:
        """No further apart than the bandwidth."""
        return np.linspace(self.low, self.high, max(FEWEST_KNOTS, round(1 / bandwidth) + 1))

    def width(self, bandwidth: float) -> int:
        return WATCHED + 2 * len(self.knots(bandwidth))

    def advance(self, bandwidth: float, rows: Floats, keeping: bool) -> None:
        data = self.sample.gap, self.sample.change, self.sample.count
        setting = self.low, self.high, bandwidth, self.variability
        sums = self.path_sums if keeping else np.zeros_like(self.path_sums)
        sample_far(*data, *setting, self.path, self.variances, self.rng, rows, sums)

    def held_out_error(self, bandwidth: float) -> float:
        """Squared errors in each fold of the current path, from curves fitted to the other folds."""
        path, knots = self.path, self.knots(bandwidth)
        curves = np.empty((2, len(knots)))
        folds, error = np.arange(len(path)) * FOLDS // len(path), 0.0
        for fold in range(FOLDS):
            fit_curves(path, 1.0 * (folds != fold), self.low, self.high, bandwidth, self.variances[0], curves)
            first, second = (np.interp(path[1:-1], knots, curve) for curve in curves)
            error += np.square(path[2:] - first * path[1:-1] - second * path[:-2]) @ (folds[2:] == fold)
        return float(error)


def _cross_validated_bandwidth(pilot: _Chain) -> float:
    """One for all chains.

    Paths are first drawn at the widest, as a narrow one would vouch for itself. That blurs their bends, so if
    a narrower one wins all the same, the choice is made again on paths drawn at that.
    """

    def errors(candidates: list[float]) -> Floats:
        totals = np.zeros(len(candidates))
        for _ in range(PILOT_PATHS):
            pilot.advance(candidates[-1], np.empty((PILOT_SWEEPS, pilot.width(candidates[-1]))), False)
            totals += [pilot.held_out_error(bandwidth) for bandwidth in candidates]
        return totals

    candidates = [share for share in BANDWIDTHS if share * len(pilot.path) >= FEWEST_NEIGHBOURS]
    first = errors(candidates)
    first[-1] *= 1 - NARROWING_GAIN / len(pilot.path)
    best = int(np.argmin(first))
    if 0 < best < len(candidates) - 1:
        best = int(np.argmin(errors(candidates[: best + 1])))
    return candidates[best]


def fit_far(sample: Sample, sampling: Sampling) -> Learned:
    pilot, unit = fit_autoregression(sample, "ar2"), sample.unit
    bandwidth = _cross_validated_bandwidth(_Chain(sample, pilot, np.random.default_rng(sampling.seed)))
    chains = [_Chain(sample, pilot, rng) for rng in sampling.generators()]

    def advance(chain: int, rows: Floats, keeping: bool) -> None:
        chains[chain].advance(bandwidth, rows, keeping)

    draws, mixing = sampling.run(advance, len(sample.gap), chains[0].width(bandwidth), WATCHED)
    mean, square = np.mean([chain.path_sums for chain in chains], axis=0) / draws.shape[1]
    kept = thinned(draws, DRAWS_KEPT)
    shock, noise, last, before = kept[:, :WATCHED].T
    knots = unit * chains[0].knots(bandwidth)
    starts = unit * np.column_stack([last, before, np.sqrt(shock)])
    outlook = FarOutlook(knots, kept[:, WATCHED:].reshape(-1, 2, len(knots)), starts)
    noise_sd = sample.change_unit * float(np.sqrt(noise).mean())
    coefficients = {
        "noise_sd": noise_sd,
        "shock_sd": float(outlook.starts[:, 2].mean()),
        "bandwidth": bandwidth * float(knots[-1] - knots[0]),
    }
    return Learned(
        "far",
        unit * mean,
        unit * np.sqrt(np.maximum(square - mean**2, 0)),
        outlook,
        lambda gap, change: _particle_filter(outlook, noise_sd, gap, change, sampling.seed),
        coefficients,
        mixing=mixing,
    )


def _particle_filter(outlook: FarOutlook, noise_sd: float, gap: Floats, change: Floats, seed: int) -> Floats:
    """Given its past, a particle's next value and the observation are jointly normal: use both exactly."""
    rng = np.random.default_rng(seed)
    last, before, _ = outlook.starts[np.arange(PARTICLES) % len(outlook.starts)].T
    frozen, only = replace(outlook, curves=outlook.curves.mean(axis=0)[None]), np.zeros(PARTICLES, np.int64)
    shock, forecasts = np.mean(outlook.starts[:, 2] ** 2), np.empty(len(gap))
    for period, (x, y) in enumerate(zip(gap, change, strict=True)):
        expected, variance = frozen.expected(only, last, before), shock
        forecasts[period] = expected.mean()
        if not np.isnan(x + y):
            total, errors = shock * x**2 + noise_sd**2, y - x * expected
            weights = np.exp((np.min(errors**2) - errors**2) / (2 * total)).cumsum()
            kept = np.searchsorted(weights, weights[-1] * (np.arange(PARTICLES) + rng.random()) / PARTICLES)
            expected, last = (expected + shock * x / total * errors)[kept], last[kept]
            variance = shock * noise_sd**2 / total
        last, before = expected + np.sqrt(variance) * rng.standard_normal(PARTICLES), last
    return forecasts

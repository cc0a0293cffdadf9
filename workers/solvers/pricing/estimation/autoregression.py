"""Sensitivity as a random walk or an autoregression: by maximum likelihood, or for AR(1) by MCMC."""

import math
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.estimation import kalman_kernels as kalman
from workers.solvers.pricing.estimation.sensitivity import Learned, Sample, Sampling, thinned

MODELS = {"kalman": kalman.RANDOM_WALK, "ar1": kalman.AR1, "ar2": kalman.AR2}
PARAMETERS = {"kalman": 3, "ar1": 3, "ar2": 5}
DRAWS_KEPT = 100
PROPOSALS, DOUBTS_KEPT = 150, 20
_STEPS = np.array([0.005, 0.03, 0.1, 0.3])
_STARTS = {
    "kalman": np.array([(angle, 1.0, 0.0) for angle in np.geomspace(0.002, 1.5, 16)]),
    "ar1": np.array(list(product((0.03, 0.2, 0.6, 1.2), (-0.7, 0.0, 0.6, 0.9, 0.99), (0.0,)))),
    "ar2": np.array(list(product((0.1, 0.5, 1.2), (-0.8, -0.4, 0.0, 0.4, 0.7, 0.95), (-0.95, -0.5, 0.1)))),
}


@dataclass(frozen=True)
class AutoregressiveOutlook:
    """An equal mixture with one row for each draw of the parameters; one row after maximum likelihood."""

    ar: Floats
    """(rows, 2)"""
    shock_sd: Floats
    centre: Floats
    """(rows, 3) the mean of (level, z in the first coming period, z in the last past one)."""
    root: Floats
    """(rows, 3, 3) a square root of their covariance."""

    def mean(self, horizon: int) -> Floats:
        mean: Floats = _extend(self.ar, self.centre, np.zeros((len(self.ar), horizon))).mean(axis=0)
        return mean

    def paths(self, horizon: int, count: int, rng: np.random.Generator) -> Floats:
        rows = np.arange(count) % len(self.ar)
        start = self.centre[rows] + np.einsum("nij,nj->ni", self.root[rows], rng.standard_normal((count, 3)))
        shocks = self.shock_sd[rows, None] * rng.standard_normal((count, horizon))
        return _extend(self.ar[rows], start, shocks)


def _extend(ar: Floats, start: Floats, shocks: Floats) -> Floats:
    level, current, previous = start.T
    paths = np.empty_like(shocks)
    for period in range(shocks.shape[1]):
        paths[:, period] = level + current
        current, previous = ar[:, 0] * current + ar[:, 1] * previous + shocks[:, period], current
    return paths


@dataclass(frozen=True)
class _Filtered:
    """The filter's pass over a sample at one value of the parameters, in the sample's units."""

    sample: Sample
    shape: Floats
    states: Floats
    scale: float
    level: float
    level_variance: float

    def smoothed(self) -> tuple[Floats, Floats]:
        by_change, by_gap, variance = kalman.smooth(
            self.sample.gap, self.sample.change, self.shape, self.states
        )
        mean = by_change + self.level * (1 - by_gap)
        return mean, self.scale * variance + self.level_variance * (1 - by_gap) ** 2

    def one_step(self, later: Sample) -> Floats:
        gap, change = np.append(self.sample.gap, later.gap), np.append(self.sample.change, later.change)
        states = np.empty((len(gap) + 1, kalman.STATE_COLUMNS))
        kalman.run_filter(gap, change, self.shape, False, states)
        ahead = states[len(self.sample.gap) : -1]
        return ahead[:, 0] + self.level * (1 - ahead[:, 2])

    def coming(self) -> tuple[list[float], list[list[float]]]:
        """The centre and root of `AutoregressiveOutlook`."""
        y0, y1, x0, x1, p00, p01, p11 = self.states[-1].tolist()
        level, spread, sd = self.level, math.sqrt(self.level_variance), math.sqrt(self.scale * p00)
        rest = math.sqrt(self.scale * max(0.0, p11 - p01**2 / p00))
        root = [[spread, 0.0, 0.0], [-x0 * spread, sd, 0.0], [-x1 * spread, sd * p01 / p00, rest]]
        return [level, y0 - level * x0, y1 - level * x1], root


def fit_autoregression(sample: Sample, method: str) -> Learned:
    """Maximum likelihood. `kalman` is a random walk; `ar2` has a mean and `ar1`, as in the paper, none."""
    shape = kalman.maximise_likelihood(
        sample.gap, sample.change, sample.count, MODELS[method], _STARTS[method]
    )
    has_level, states = method != "ar1", np.empty((len(sample.gap) + 1, kalman.STATE_COLUMNS))
    squares, log_determinant, level, precision = kalman.run_filter(
        sample.gap, sample.change, shape, has_level, states
    )
    scale = squares / (sample.count - has_level)
    learned = _mix(method, [_Filtered(sample, shape, states, scale, level, has_level * scale / precision)])
    return replace(learned, bic={method: sample.bic(squares, log_determinant, PARAMETERS[method])})


def doubtful_outlook(sample: Sample, method: str) -> AutoregressiveOutlook:
    """`fit_autoregression`'s outlook with its parameters uncertain, by importance sampling around them.

    Priors are flat on the angle and the partial autocorrelations, and on the log of the scale.
    """
    model, has_level, rng = MODELS[method], method != "ar1", np.random.default_rng(0)
    best = kalman.maximise_likelihood(sample.gap, sample.change, sample.count, model, _STARTS[method])
    steps = rng.choice(_STEPS, (PROPOSALS * model, model)) * rng.standard_normal((PROPOSALS * model, model))
    shapes = best + np.pad(steps, ((0, 0), (0, 3 - model)))
    shapes[0] = best
    density = (np.exp(-0.5 * (steps[:, :, None] / _STEPS) ** 2) / _STEPS).sum(axis=2).prod(axis=1)
    deviances = kalman.deviances(sample.gap, sample.change, sample.count, model, shapes)
    mass = (np.exp((deviances.min() - deviances) / 2) / density).cumsum()
    passes = []
    for shape in shapes[np.searchsorted(mass, mass[-1] * (np.arange(DOUBTS_KEPT) + 0.5) / DOUBTS_KEPT)]:
        states = np.empty((len(sample.gap) + 1, kalman.STATE_COLUMNS))
        squares, _, level, precision = kalman.run_filter(sample.gap, sample.change, shape, has_level, states)
        scale = squares / rng.chisquare(sample.count - has_level)
        passes.append(_Filtered(sample, shape, states, scale, level, has_level * scale / precision))
    return _outlook(passes)


def sample_ar1(sample: Sample, sampling: Sampling) -> Learned:
    rngs, count = sampling.generators(), sample.count
    shapes = [np.array([rng.uniform(0, np.pi / 2), rng.uniform(-0.99, 0.99), 0.0]) for rng in rngs]

    def advance(chain: int, rows: Floats, _: bool) -> None:
        kalman.sample_ar1(sample.gap, sample.change, count, shapes[chain], rngs[chain], rows)
        rows[:, 2] /= rngs[chain].chisquare(count, len(rows))

    draws, mixing = sampling.run(advance, len(sample.gap), width=3, watched=3)
    passes = []
    for angle, ar_1, scale in thinned(draws, DRAWS_KEPT):
        shape, states = np.array([angle, ar_1, 0.0]), np.empty((len(sample.gap) + 1, kalman.STATE_COLUMNS))
        kalman.run_filter(sample.gap, sample.change, shape, False, states)
        passes.append(_Filtered(sample, shape, states, scale, 0.0, 0.0))
    return replace(_mix("ar1", passes), mixing=mixing)


def _outlook(passes: list[_Filtered]) -> AutoregressiveOutlook:
    unit = passes[0].sample.unit
    centre, root = map(np.array, zip(*(one.coming() for one in passes), strict=True))
    angle, first, second = np.array([one.shape for one in passes]).T
    shock_sd = unit * np.sqrt([one.scale for one in passes]) * np.abs(np.sin(angle))
    ar = np.column_stack([first * (1 - second), second])
    return AutoregressiveOutlook(ar, shock_sd, unit * centre, unit * root)


def _mix(method: str, passes: list[_Filtered]) -> Learned:
    sample, unit = passes[0].sample, passes[0].sample.unit
    means, variances = map(np.array, zip(*(one.smoothed() for one in passes), strict=True))
    outlook, angle = _outlook(passes), np.array([one.shape[0] for one in passes])
    sd, ar = np.sqrt([one.scale for one in passes]), outlook.ar
    coefficients = {"noise_sd": sample.change_unit * sd * np.abs(np.cos(angle)), "shock_sd": outlook.shock_sd}
    if method != "kalman":
        coefficients["ar_1"] = ar[:, 0]
    if method == "ar2":
        coefficients |= {"ar_2": ar[:, 1], "mean": outlook.centre[:, 0]}

    def one_step(gap: Floats, change: Floats) -> Floats:
        later = sample.like(gap, change)
        forecast: Floats = unit * np.array([one.one_step(later) for one in passes]).mean(axis=0)
        return forecast

    return Learned(
        method,
        unit * means.mean(axis=0),
        unit * np.sqrt(variances.mean(axis=0) + means.var(axis=0)),
        outlook,
        one_step,
        {name: float(values.mean()) for name, values in coefficients.items()},
    )

"""Sensitivity as a mean, up to five cycles of unknown length, and independent shocks.

Cycles are added one at a time at the peak of the residuals' periodogram, and then all are refined together.
A shock is multiplied by the gap, so each period is weighted by 1 / (shock variance * gap^2 + noise variance).
"""

from dataclasses import dataclass, replace

import numpy as np

from workers.solvers.numerics.arrays import Floats
from workers.solvers.pricing.estimation.kalman_kernels import VARIANCE_FLOOR
from workers.solvers.pricing.estimation.sensitivity import Learned, Outlook, Sample

MOST_CYCLES = 5
SLOW_CYCLES = 6
"""A cycle is slow if the history holds fewer repeats of it than this."""
OBSERVATIONS_PER_PARAMETER = 3
_SHOCK_SHARES = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2


def _waves(times: Floats, frequencies: Floats) -> Floats:
    """Columns: the constant, the cosines, the sines."""
    phases = times[:, None] * frequencies
    return np.hstack([np.ones((len(times), 1)), np.cos(phases), np.sin(phases)])


def _slopes(times: Floats, waves: Floats, weights: Floats) -> Floats:
    """How the curve moves with each weight, then with each frequency."""
    cycles = len(weights) // 2
    turned = (
        waves[:, 1 : cycles + 1] * weights[cycles + 1 :] - waves[:, cycles + 1 :] * weights[1 : cycles + 1]
    )
    return np.hstack([waves, times[:, None] * turned])


def _normal_inverse(design: Floats) -> Floats:
    """With a faint ridge, as the sine of the two-period cycle is zero throughout."""
    normal = design.T @ design
    return np.linalg.inv(normal + np.diag(1e-11 * np.diag(normal) + 1e-11 * normal[0, 0]))


@dataclass(frozen=True)
class HarmonicOutlook:
    """Time is counted from the middle of the history."""

    first_time: Floats
    frequencies: Floats
    """Radians per period."""
    weights: Floats
    root: Floats
    """A square root of the covariance of the weights and frequencies."""
    shock_sd: Floats
    """Equally likely values."""

    def mean(self, horizon: int) -> Floats:
        return _waves(self.first_time + np.arange(horizon), self.frequencies) @ self.weights

    def paths(self, horizon: int, count: int, rng: np.random.Generator) -> Floats:
        times = self.first_time + np.arange(horizon)
        waves = _waves(times, self.frequencies)
        errors = (
            rng.standard_normal((count, len(self.root))) @ (_slopes(times, waves, self.weights) @ self.root).T
        )
        shocks = rng.choice(self.shock_sd, (count, 1)) * rng.standard_normal((count, horizon))
        paths: Floats = waves @ self.weights + errors + shocks
        return paths


@dataclass(frozen=True)
class _Fit:
    frequencies: Floats
    weights: Floats
    residuals: Floats
    share: float
    """The shock's part of the two variances."""
    scale: float
    bic: float


class _Search:
    def __init__(self, sample: Sample) -> None:
        self.sample, self.span = sample, len(sample.gap)
        self.seen = np.flatnonzero(~np.isnan(sample.change))
        self.gap, self.change = sample.gap[self.seen], sample.change[self.seen]
        self.times = (self.seen - self.span // 2).astype(np.float64)
        self.variances = _SHOCK_SHARES[:, None] * (self.gap**2 - 1) + 1 + VARIANCE_FLOOR
        self.log_determinants = np.log(self.variances).sum(axis=1)
        self.resolution = 2 * np.pi / self.span

    def precision(self, share: float) -> Floats:
        return 1 / (share * (self.gap**2 - 1) + 1 + VARIANCE_FLOOR)

    def fit(self, frequencies: Floats, share: float) -> _Fit:
        root = np.sqrt(self.precision(share))
        design = _waves(self.times, frequencies) * (self.gap * root)[:, None]
        weights = _normal_inverse(design) @ (design.T @ (self.change * root))
        residuals = self.change - design @ weights / root
        squares = np.maximum(
            (residuals**2 / self.variances).sum(axis=1),
            1e-12 * (self.change**2 / self.variances).sum(axis=1) + 1e-24,
        )
        best = int(np.argmin(len(residuals) * np.log(squares) + self.log_determinants))
        # Drift imitates slow cycles, so each of those must earn two more parameters.
        slow = np.count_nonzero(frequencies < SLOW_CYCLES * self.resolution)
        parameters = int(3 + 3 * len(frequencies) + 2 * slow)
        bic = self.sample.bic(squares[best], self.log_determinants[best], parameters)
        scale = squares[best] / (len(residuals) - 1 - 3 * len(frequencies))
        return _Fit(frequencies, weights, residuals, float(_SHOCK_SHARES[best]), scale, bic)

    def design(self, fit: _Fit) -> Floats:
        slopes = _slopes(self.times, _waves(self.times, fit.frequencies), fit.weights)
        slopes[:, len(fit.weights) :] *= fit.frequencies < np.pi
        return slopes * (self.gap * np.sqrt(self.precision(fit.share)))[:, None]

    def shock_variances(self, fit: _Fit) -> Floats:
        """Quantiles of their posterior. Residuals are first restored for the part that the fit absorbed."""
        design = self.design(fit)
        leverage = ((design @ _normal_inverse(design)) * design).sum(axis=1)
        scales = (fit.residuals**2 / np.maximum(1 - leverage, 0.1) / self.variances).mean(axis=1) + 1e-300
        deviance = len(leverage) * np.log(scales) + self.log_determinants
        mass = np.exp((deviance.min() - deviance) / 2).cumsum()
        rows = np.searchsorted(mass, mass[-1] * np.linspace(0.025, 0.975, 20))
        variances: Floats = (scales * _SHOCK_SHARES)[rows]
        return variances

    def distinct(self, frequencies: Floats) -> bool:
        """Each cycle fits in the history, and can be told from the others and from its mirror image."""
        edges = np.sort(np.concatenate([[self.resolution / 2, np.pi], frequencies[frequencies != np.pi]]))
        return bool(np.all((frequencies >= self.resolution) & (frequencies <= np.pi))) and bool(
            np.diff(edges).min() >= self.resolution / 2
        )

    def extended(self, fit: _Fit) -> _Fit | None:
        """The fit with one more cycle."""
        signal = np.zeros(self.span)
        signal[self.seen] = fit.residuals * self.gap * self.precision(fit.share)
        power = np.abs(np.fft.rfft(signal, 8 * self.span))
        grid = np.linspace(0, np.pi, len(power))
        taken = np.abs(grid[:, None] - np.append(fit.frequencies, 0.0)).min(axis=1) < self.resolution
        if taken.all():
            return None
        peak = grid[np.argmax(np.where(taken, -1, power))]
        fit = self.fit(
            np.append(fit.frequencies, np.pi if np.pi - peak < self.resolution / 2 else peak), fit.share
        )
        for _ in range(8):
            design = self.design(fit)
            step = _normal_inverse(design) @ (design.T @ (fit.residuals * np.sqrt(self.precision(fit.share))))
            moved = fit.frequencies + step[len(fit.weights) :]
            if not self.distinct(moved):
                break
            trial = self.fit(moved, fit.share)
            gain, fit = fit.bic - trial.bic, min(fit, trial, key=lambda one: one.bic)
            if gain < 0.05:
                break
        return fit


def _fits(search: _Search) -> list[_Fit]:
    """With no cycle, one, two and so on."""
    fits = [search.fit(np.empty(0), search.fit(np.empty(0), 0.5).share)]
    most = min(MOST_CYCLES, (search.sample.count // OBSERVATIONS_PER_PARAMETER - 3) // 3)
    # One cycle may hide behind another, so look one beyond the first that does not pay.
    while len(fits) <= min(most, int(np.argmin([fit.bic for fit in fits])) + 2):
        if not (longer := search.extended(fits[-1])):
            break
        fits.append(longer)
    return fits


def fit_harmonic(sample: Sample) -> Learned:
    search = _Search(sample)
    return _learned(search, min(_fits(search), key=lambda fit: fit.bic))


def harmonic_outlooks(sample: Sample, worst_bic: float) -> list[tuple[float, Outlook]]:
    """The BIC and outlook for each plausible number of cycles, since the last one found may be chance."""
    search = _Search(sample)
    fits = _fits(search)
    best = int(np.argmin([fit.bic for fit in fits]))
    found: list[tuple[float, Outlook]] = []
    for fit in (fit for fit in fits[: best + 1] if fit.bic <= worst_bic):
        outlook = _learned(search, fit).outlook
        assert isinstance(outlook, HarmonicOutlook)
        # The search for a frequency takes up to 2 log n noise variances out of the residuals.
        widen = np.sqrt(1 + 2 * np.log(sample.count) * len(fit.frequencies) / sample.count)
        found.append(
            (fit.bic, replace(outlook, root=widen * outlook.root, shock_sd=widen * outlook.shock_sd))
        )
    return found


def _learned(search: _Search, fit: _Fit) -> Learned:
    sample, unit, design = search.sample, search.sample.unit, search.design(fit)
    free = np.abs(design).max(axis=0) > 1e-9 * np.abs(design[:, 0]).max()
    values, vectors = np.linalg.eigh(fit.scale * _normal_inverse(design) * free * free[:, None])
    root = vectors * np.sqrt(values.clip(0))
    times = np.arange(search.span, dtype=np.float64) - search.span // 2
    waves = _waves(times, fit.frequencies)
    mean = waves @ fit.weights
    curve_variance = np.square(_slopes(times, waves, fit.weights) @ root).sum(axis=1)
    # An observed period also reveals part of its own shock.
    pull, hidden = fit.share * search.gap * search.precision(fit.share), np.ones(search.span)
    mean[search.seen] += pull * fit.residuals
    hidden[search.seen] -= pull * search.gap
    sd = np.sqrt(fit.scale * fit.share * hidden.clip(0) + curve_variance * hidden**2)

    root[: len(fit.weights)] *= unit
    shock_sd = unit * np.sqrt(fit.scale * fit.share)
    shock_sds = unit * np.sqrt(search.shock_variances(fit))
    outlook = HarmonicOutlook(times[-1:] + 1, fit.frequencies, unit * fit.weights, root, shock_sds)
    coefficients = {
        "noise_sd": float(sample.change_unit * np.sqrt(fit.scale * (1 - fit.share))),
        "shock_sd": float(shock_sd),
        "mean": float(outlook.weights[0]),
    }
    amplitudes = np.hypot(*outlook.weights[1:].reshape(2, -1))
    for rank, cycle in enumerate(np.argsort(-amplitudes), 1):
        coefficients[f"cycle_{rank}"] = float(2 * np.pi / fit.frequencies[cycle])
        coefficients[f"amplitude_{rank}"] = float(amplitudes[cycle])
    return Learned(
        "harmonic",
        unit * mean,
        unit * sd,
        outlook,
        lambda gap, _: outlook.mean(len(gap)),
        coefficients,
        {"harmonic": fit.bic},
    )

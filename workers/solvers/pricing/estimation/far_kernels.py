"""The sampler for functional coefficients.

    path[t] = f1(path[t-1]) path[t-1] + f2(path[t-1]) path[t-2] + shock

`curves` (2, knots) holds f1 and f2 at evenly spaced knots from `low` to `high`; they are flat beyond. As in
the paper they are refitted to each draw of the path by local linear regression, not drawn. `change` is NaN
where it was not observed.
"""

import math

import numpy as np

from workers.solvers.numerics.arrays import Floats, fast_kernel

PRIOR_SHAPE = 0.5
SHOCK_PRIOR, NOISE_PRIOR = 0.1, 0.02
"""Each variance has an inverse gamma prior, whose scale is this share of `variability`: the sum of the two in
a first, linear fit. Keeping the shock's from zero lets the path move one period at a time."""
WATCHED = 4
"""Columns of a draw before its curves."""
_CURVE_PRECISION = 4.0


@fast_kernel
def _at(curves: Floats, low: float, high: float, value: float) -> tuple[float, float]:
    last = curves.shape[1] - 1
    position = min(max((value - low) / (high - low), 0.0), 1.0) * last
    knot = min(int(position), last - 1)
    part = position - knot
    return (
        curves[0, knot] + part * (curves[0, knot + 1] - curves[0, knot]),
        curves[1, knot] + part * (curves[1, knot + 1] - curves[1, knot]),
    )


@fast_kernel
def fit_curves(
    path: Floats, used: Floats, low: float, high: float, bandwidth: float, shock: float, curves: Floats
) -> float:
    """Local linear regression with a Gaussian kernel, on moments gathered at the knots.

    `used` weights each period, and `bandwidth` is a share of the range. Where data is thin, a ridge draws the
    curves towards the constants of a plain AR(2). Gives the degrees of freedom that the fit uses up.
    """
    knots = curves.shape[1]
    moments, total, weights = np.zeros((knots, 5)), np.zeros(5), np.empty(knots)
    for period in range(2, len(path)):
        one, two, now = path[period - 1], path[period - 2], path[period]
        position = min(max((one - low) / (high - low), 0.0), 1.0) * (knots - 1)
        knot = min(int(position), knots - 2)
        for column, moment in enumerate((one * one, one * two, two * two, one * now, two * now)):
            moments[knot, column] += used[period] * moment * (knot + 1 - position)
            moments[knot + 1, column] += used[period] * moment * (position - knot)
            total[column] += used[period] * moment
    ridge = _CURVE_PRECISION * shock + 1e-13 * total[0]
    a, b, c = total[0] + ridge / 10, total[1], total[2] + ridge / 10
    first, second = (
        (c * total[3] - b * total[4]) / (a * c - b * b),
        (a * total[4] - b * total[3]) / (a * c - b * b),
    )
    for knot in range(knots):
        weights[knot] = math.exp(-0.5 * (knot / (knots - 1) / bandwidth) ** 2)
        moments[knot, 3] -= moments[knot, 0] * first + moments[knot, 1] * second
        moments[knot, 4] -= moments[knot, 1] * first + moments[knot, 2] * second
    freedom = 0.0
    for knot in range(knots):
        # Normal equations in 2 x 2 blocks: [[A, B], [B, C]] (values, slopes) = (u, v).
        a0 = a2 = ridge
        c0 = c2 = ridge / 16
        a1 = b0 = b1 = b2 = c1 = u0 = u1 = v0 = v1 = 0.0
        for other in range(knots):
            weight, offset = weights[abs(other - knot)], (other - knot) / (knots - 1)
            m0, m1, m2 = weight * moments[other, 0], weight * moments[other, 1], weight * moments[other, 2]
            r0, r1 = weight * moments[other, 3], weight * moments[other, 4]
            a0, a1, a2, u0, u1 = a0 + m0, a1 + m1, a2 + m2, u0 + r0, u1 + r1
            b0, b1, b2 = b0 + offset * m0, b1 + offset * m1, b2 + offset * m2
            c0, c1, c2 = c0 + offset**2 * m0, c1 + offset**2 * m1, c2 + offset**2 * m2
            v0, v1 = v0 + offset * r0, v1 + offset * r1
        scale = 1 / (c0 * c2 - c1 * c1)
        k00, k01 = (b0 * c2 - b1 * c1) * scale, (b1 * c0 - b0 * c1) * scale
        k10, k11 = (b1 * c2 - b2 * c1) * scale, (b2 * c0 - b1 * c1) * scale
        a0, a1, a2 = a0 - k00 * b0 - k01 * b1, a1 - k00 * b1 - k01 * b2, a2 - k10 * b1 - k11 * b2
        u0, u1 = u0 - k00 * v0 - k01 * v1, u1 - k10 * v0 - k11 * v1
        curves[0, knot] = first + (a2 * u0 - a1 * u1) / (a0 * a2 - a1 * a1)
        curves[1, knot] = second + (a0 * u1 - a1 * u0) / (a0 * a2 - a1 * a1)
        freedom += (a2 * moments[knot, 0] - 2 * a1 * moments[knot, 1] + a0 * moments[knot, 2]) / (
            a0 * a2 - a1 * a1
        )
    return freedom


@fast_kernel
def _squares(
    gap: Floats, change: Floats, path: Floats, curves: Floats, low: float, high: float
) -> tuple[float, float, float]:
    """Summed squares of the shocks, of the noise, and of the first two periods under their wide prior."""
    shocks = noises = opening = 0.0
    for period in range(len(path)):
        if period >= 2:
            f1, f2 = _at(curves, low, high, path[period - 1])
            shocks += (path[period] - f1 * path[period - 1] - f2 * path[period - 2]) ** 2
        else:
            opening += ((path[period] - (low + high) / 2) / (high - low)) ** 2
        if not math.isnan(change[period]):
            noises += (change[period] - gap[period] * path[period]) ** 2
    return shocks, noises, opening


@fast_kernel
def _sweep(
    gap: Floats,
    change: Floats,
    path: Floats,
    curves: Floats,
    low: float,
    high: float,
    shock: float,
    noise: float,
    rng: np.random.Generator,
) -> None:
    """Metropolis on each period. The proposal has every normal term, so only the next period's decides."""
    for period in range(len(path)):
        precision = 1 / (high - low) ** 2
        pull = precision * (low + high) / 2
        if period >= 2:
            f1, f2 = _at(curves, low, high, path[period - 1])
            precision, pull = 1 / shock, (f1 * path[period - 1] + f2 * path[period - 2]) / shock
        if not math.isnan(change[period]):
            precision, pull = (
                precision + gap[period] ** 2 / noise,
                pull + gap[period] * change[period] / noise,
            )
        if period + 2 < len(path):
            f1, f2 = _at(curves, low, high, path[period + 1])
            precision += f2 * f2 / shock
            pull += f2 * (path[period + 2] - f1 * path[period + 1]) / shock
        proposal = pull / precision + rng.standard_normal() / math.sqrt(precision)
        worsening = 0.0
        if 1 <= period < len(path) - 1:
            for value, sign in ((proposal, 0.5), (path[period], -0.5)):
                f1, f2 = _at(curves, low, high, value)
                worsening += sign * (path[period + 1] - f1 * value - f2 * path[period - 1]) ** 2 / shock
        if worsening <= 0 or rng.random() < math.exp(-worsening):
            path[period] = proposal


@fast_kernel
def _stretch_noise(
    gap: Floats, change: Floats, path: Floats, wide: float, stretch: float, trial: Floats
) -> int:
    """Scale the noise in the periods whose gap is wider than `wide`, and count them."""
    moved = 0
    for period in range(len(path)):
        trial[period] = path[period]
        if abs(gap[period]) > wide and not math.isnan(change[period]):
            trial[period] += (stretch - 1) * (path[period] - change[period] / gap[period])
            moved += 1
    return moved


@fast_kernel
def _replay(
    path: Floats, curves: Floats, low: float, high: float, stretch: float, at: int, kick: float, trial: Floats
) -> None:
    """Run the dynamics again with every shock scaled, and with a kick added in one period."""
    for period in range(len(path)):
        value = path[period]
        if period >= 2:
            f1, f2 = _at(curves, low, high, path[period - 1])
            value = stretch * (value - f1 * path[period - 1] - f2 * path[period - 2])
            f1, f2 = _at(curves, low, high, trial[period - 1])
            value += f1 * trial[period - 1] + f2 * trial[period - 2]
        trial[period] = min(max(value + kick * (period == at), -1e30), 1e30)


@fast_kernel
def sample_far(
    gap: Floats,
    change: Floats,
    count: int,
    low: float,
    high: float,
    bandwidth: float,
    variability: float,
    path: Floats,
    variances: Floats,
    rng: np.random.Generator,
    draws: Floats,
    path_sums: Floats,
) -> None:
    """Advance one chain, whose state is `path` and `variances` (shock, noise), in place.

    Each row of `draws` gets the two variances, the last two periods with the last first, and the curves. The
    path and its square are added to `path_sums` (2, periods).
    """
    periods, knots = len(path), (draws.shape[1] - WATCHED) // 2
    curves, used, trial = np.empty((2, knots)), np.ones(periods), np.empty(periods)
    shock, noise = variances[0], variances[1]
    shock_prior, noise_prior = SHOCK_PRIOR * variability, NOISE_PRIOR * variability
    noise_shape = PRIOR_SHAPE + count / 2
    for draw in range(len(draws)):
        freedom = fit_curves(path, used, low, high, bandwidth, shock, curves)
        # Curves fitted to the path understate its shocks; uncorrected, the variance spirals down to nothing.
        shock_shape = PRIOR_SHAPE + max(1.0, periods - 2 - freedom) / 2
        for _ in range(2):
            _sweep(gap, change, path, curves, low, high, shock, noise, rng)
        shocks, noises, opening = _squares(gap, change, path, curves, low, high)
        shock = (shock_prior + shocks / 2) / rng.standard_gamma(shock_shape)
        noise = (noise_prior + noises / 2) / rng.standard_gamma(noise_shape)
        # One period at a time barely moves when a variance is small, so also move the whole path.
        for kind in range(3):
            size, on_shock, on_noise = rng.standard_normal(), 1.0, 1.0
            if kind == 0:
                on_noise = math.exp(0.6 * size)
                moved = _stretch_noise(gap, change, path, rng.random() ** 2, math.sqrt(on_noise), trial)
                gain = moved * 0.3 * size
            elif kind == 1:
                on_shock, gain = math.exp(0.4 * size), (periods - 2) * 0.2 * size
                _replay(path, curves, low, high, math.sqrt(on_shock), periods, 0.0 * size, trial)
            else:
                at, gain = int(periods * rng.random()), 0.0
                _replay(path, curves, low, high, on_shock, at, size * math.sqrt(shock), trial)
            new_shocks, new_noises, new_opening = _squares(gap, change, trial, curves, low, high)
            gain += (opening - new_opening) / 2
            gain += (shock_prior + shocks / 2 - (shock_prior + new_shocks / 2) / on_shock) / shock
            gain += (noise_prior + noises / 2 - (noise_prior + new_noises / 2) / on_noise) / noise
            gain -= (PRIOR_SHAPE + (periods - 2) / 2) * math.log(on_shock) + noise_shape * math.log(on_noise)
            if math.log(1 - rng.random()) < gain:
                shock, noise = shock * on_shock, noise * on_noise
                shocks, noises, opening = new_shocks, new_noises, new_opening
                for period in range(periods):
                    path[period] = trial[period]
        for column, value in enumerate((shock, noise, path[-1], path[-2])):
            draws[draw, column] = value
        for period in range(periods):
            path_sums[0, period] += path[period]
            path_sums[1, period] += path[period] ** 2
        for knot in range(knots):
            draws[draw, WATCHED + knot], draws[draw, WATCHED + knots + knot] = (
                curves[0, knot],
                curves[1, knot],
            )
    variances[0], variances[1] = shock, noise

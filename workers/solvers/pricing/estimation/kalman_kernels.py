"""The Kalman filter for a sensitivity that is a level plus an autoregression, and what is built on it.

    change[t] = gap[t] * (level + z[t]) + noise,    z[t] = ar_1 z[t-1] + ar_2 z[t-2] + shock

`change` is NaN where it was not observed. Shock and noise have variances sin^2 and cos^2 of an angle, times a
scale. The scale and the level have closed forms, the level because `gap` is filtered beside `change`.
A `shape` is (angle, first partial autocorrelation, second); a first of exactly 1 is a random walk from 0.
"""

import math

import numpy as np

from workers.solvers.numerics.arrays import Floats, kernel

RANDOM_WALK, AR1, AR2 = 1, 2, 3
"""Each model, numbered by the entries of `shape` that it leaves free."""
VARIANCE_FLOOR = 1e-9
STATE_COLUMNS = 7
_LARGEST_CORRELATION = 0.9999


@kernel
def run_filter(
    gap: Floats, change: Floats, shape: Floats, has_level: bool, states: Floats
) -> tuple[float, float, float, float]:
    """Give the residual sum of squares, the log determinant, the level and its precision.

    Unless empty, `states` (periods + 1, 7) gets each period's prediction of (z[t], z[t-1]): the mean from
    `change`, the mean from `gap`, and the three covariances.
    """
    shock = math.sin(shape[0]) ** 2 + VARIANCE_FLOOR
    noise = math.cos(shape[0]) ** 2 + VARIANCE_FLOOR
    ar_1, ar_2 = shape[1] * (1 - shape[2]), shape[2]
    p00, p01, p11 = shock, 0.0, 0.0
    if shape[1] < 1:
        p00 = p11 = shock / ((1 - shape[1] ** 2) * (1 - shape[2] ** 2))
        p01 = shape[1] * p00
    y0 = y1 = x0 = x1 = yy = xy = xx = log_determinant = 0.0
    product = 1.0
    for period in range(len(gap) + 1):
        if len(states):
            for column, value in enumerate((y0, y1, x0, x1, p00, p01, p11)):
                states[period, column] = value
        if period < len(gap) and not math.isnan(change[period]):
            x = gap[period]
            variance = x * x * p00 + noise
            precision = 1 / variance
            y_error, x_error = change[period] - x * y0, x - x * x0
            yy += y_error * y_error * precision
            xy += x_error * y_error * precision
            xx += x_error * x_error * precision
            gain0, gain1 = p00 * x * precision, p01 * x * precision
            y0, y1 = y0 + gain0 * y_error, y1 + gain1 * y_error
            x0, x1 = x0 + gain0 * x_error, x1 + gain1 * x_error
            p00, p01, p11 = p00 * noise * precision, p01 * noise * precision, p11 - gain1 * x * p01
            product *= variance
            if not 1e-100 < product < 1e100:
                log_determinant, product = log_determinant + math.log(product), 1.0
        y0, y1, x0, x1 = ar_1 * y0 + ar_2 * y1, y0, ar_1 * x0 + ar_2 * x1, x0
        cross = ar_1 * p00 + ar_2 * p01
        p00, p01, p11 = ar_1 * cross + ar_2 * (ar_1 * p01 + ar_2 * p11) + shock, cross, p00
    level = xy / xx if has_level else 0.0
    return max(yy - level * xy, 1e-12 * yy, 1e-24), log_determinant + math.log(product), level, xx


@kernel
def smooth(gap: Floats, change: Floats, shape: Floats, states: Floats) -> Floats:
    """(3, periods): z given the whole history. Its mean from `change`, its mean from `gap`, its variance."""
    noise = math.cos(shape[0]) ** 2 + VARIANCE_FLOOR
    ar_1, ar_2 = shape[1] * (1 - shape[2]), shape[2]
    smoothed = np.empty((3, len(gap)))
    y0 = y1 = x0 = x1 = n00 = n01 = n11 = 0.0
    for period in range(len(gap) - 1, -1, -1):
        seen = not math.isnan(change[period])
        x, y = (gap[period], change[period]) if seen else (0.0, 0.0)
        p00, p01 = states[period, 4], states[period, 5]
        weight = x / (x * x * p00 + noise)
        l00, l10 = ar_1 - (ar_1 * p00 + ar_2 * p01) * x * weight, 1 - p00 * x * weight
        y0, y1 = weight * (y - x * states[period, 0]) + l00 * y0 + l10 * y1, ar_2 * y0
        x0, x1 = weight * (x - x * states[period, 2]) + l00 * x0 + l10 * x1, ar_2 * x0
        top, bottom = l00 * n00 + l10 * n01, l00 * n01 + l10 * n11
        n00, n01, n11 = x * weight + l00 * top + l10 * bottom, ar_2 * top, ar_2 * ar_2 * n00
        smoothed[0, period] = states[period, 0] + p00 * y0 + p01 * y1
        smoothed[1, period] = states[period, 2] + p00 * x0 + p01 * x1
        smoothed[2, period] = max(0.0, p00 - p00 * p00 * n00 - 2 * p00 * p01 * n01 - p01 * p01 * n11)
    return smoothed


@kernel
def _deviance(gap: Floats, change: Floats, count: int, model: int, shape: Floats, empty: Floats) -> float:
    """Minus twice the log likelihood, with the level integrated out and the scale at its best."""
    if model != RANDOM_WALK and max(abs(shape[1]), abs(shape[2])) > _LARGEST_CORRELATION:
        return math.inf
    squares, log_determinant, _, precision = run_filter(gap, change, shape, model != AR1, empty)
    if model == AR1:
        return count * math.log(squares) + log_determinant
    return (count - 1) * math.log(squares) + log_determinant + math.log(precision)


@kernel
def deviances(gap: Floats, change: Floats, count: int, model: int, shapes: Floats) -> Floats:
    empty, values = np.empty((0, STATE_COLUMNS)), np.empty(len(shapes))
    for row in range(len(shapes)):
        values[row] = _deviance(gap, change, count, model, shapes[row], empty)
    return values


@kernel
def maximise_likelihood(gap: Floats, change: Floats, count: int, model: int, starts: Floats) -> Floats:
    """The best shape, by the Nelder-Mead simplex from the best row of `starts`."""
    empty = np.empty((0, STATE_COLUMNS))
    first, lowest = 0, math.inf
    for row in range(len(starts)):
        value = _deviance(gap, change, count, model, starts[row], empty)
        if value < lowest:
            first, lowest = row, value
    points, values, trial = np.empty((model + 1, 3)), np.empty(model + 1), np.empty(3)
    for row in range(model + 1):
        for axis in range(3):
            start = starts[first, axis]
            points[row, axis] = start - (row == axis + 1) * (math.copysign(0.1, start) if axis else start / 3)
        values[row] = _deviance(gap, change, count, model, points[row], empty)
    best = 0
    for _ in range(2_000):
        best = worst = 0
        for row in range(model + 1):
            best, worst = (
                row if values[row] < values[best] else best,
                row if values[row] > values[worst] else worst,
            )
        spread = 0.0
        for axis in range(model):
            spread = max(spread, abs(points[worst, axis] - points[best, axis]))
        if values[worst] - values[best] < 1e-6 and spread < 1e-3:
            break
        runner_up = values[best]
        for row in range(model + 1):
            runner_up = max(runner_up, values[row]) if row != worst else runner_up
        # Move the worst point along the line through the others' centre: reflect, then expand or contract.
        stretch, kept = -1.0, False
        for attempt in range(2):
            for axis in range(3):
                centre = -points[worst, axis] / model
                for row in range(model + 1):
                    centre += points[row, axis] / model
                trial[axis] = (
                    centre + stretch * (points[worst, axis] - centre) if axis < model else points[0, axis]
                )
            value = _deviance(gap, change, count, model, trial, empty)
            stretch, kept = 2.0 if value < values[best] else 0.5, value < values[worst] or stretch == 2.0
            if value < values[worst]:
                values[worst] = value
                for axis in range(3):
                    points[worst, axis] = trial[axis]
            if attempt == 0 and stretch == 0.5 and value < runner_up:
                break
        for row in range(0 if kept else model + 1):
            for axis in range(model):
                points[row, axis] = (points[row, axis] + points[best, axis]) / 2
            values[row] = _deviance(gap, change, count, model, points[row], empty)
    found: Floats = points[best]
    return found


@kernel
def sample_ar1(
    gap: Floats, change: Floats, count: int, shape: Floats, rng: np.random.Generator, draws: Floats
) -> None:
    """Fill `draws` (draws, 3) with (angle, ar_1, residual squares) by slice sampling from `shape`, in place.

    The path and the scale are integrated out, so the chain does not stick when either variance is small.
    Priors are flat on the angle, on ar_1 within (-1, 1) and on the log of the scale.
    """
    empty = np.empty((0, STATE_COLUMNS))
    model = AR1 + 0 * count  # Not a literal, which would compile the filter a second time.
    deviance = _deviance(gap, change, count, model, shape, empty)
    for draw in range(len(draws)):
        for axis in range(2):
            low, high = (-1.0, 1.0) if axis else (0.0, math.pi / 2)
            ceiling, current = deviance - 2 * math.log(1 - rng.random()), shape[axis]
            while True:
                shape[axis] = low + (high - low) * rng.random() if high - low > 1e-14 else current
                deviance = _deviance(gap, change, count, model, shape, empty)
                if deviance <= ceiling or shape[axis] == current:
                    break
                low, high = (shape[axis], high) if shape[axis] < current else (low, shape[axis])
            draws[draw, axis] = shape[axis]
        draws[draw, 2] = run_filter(gap, change, shape, model != AR1, empty)[0]

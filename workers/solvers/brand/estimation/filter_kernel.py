"""Recursions over time for many series at once: stocks, and the Kalman filter and smoother.

    state[t]    = carryover * state[t - 1] + shock, stationary with variance `lasting`
    observed[t] = state[t] + noise, with variance 1 - `lasting`

The scale is left out, as it changes no gain. Durbin and Koopman (2012), chapter 4.
"""

import numpy as np

from workers.solvers.numerics.arrays import Bools, Floats, kernel


@kernel
def accumulate(flows: Floats, carryover: float) -> Floats:
    """Stocks of flows (series, periods), each starting where its own mean flow would have left it."""
    n_series, n_periods = flows.shape
    stocks = np.empty((n_series, n_periods))
    for series in range(n_series):
        stock = 0.0
        for period in range(n_periods):
            stock += flows[series, period] / (n_periods * (1.0 - carryover))
        for period in range(n_periods):
            stock = carryover * stock + flows[series, period]
            stocks[series, period] = stock
    return stocks


@kernel
def whiten(columns: Floats, seen: Bools, carryover: float, lasting: float) -> tuple[Floats, Floats]:
    """Filter columns (series, periods, columns) alike, which turns generalised least squares into ordinary.

    Gives the standardised innovations, 0 where not seen, and their variances (series, periods), 1 there.
    """
    n_series, n_periods, n_columns = columns.shape
    innovations, variances = np.zeros((n_series, n_periods, n_columns)), np.ones((n_series, n_periods))
    mean = np.zeros(n_columns)
    for series in range(n_series):
        for column in range(n_columns):
            mean[column] = 0.0
        variance = lasting
        for period in range(n_periods):
            if seen[series, period]:
                total = variance + 1.0 - lasting
                gain, scale = variance / total, 1.0 / np.sqrt(total)
                for column in range(n_columns):
                    error = columns[series, period, column] - mean[column]
                    innovations[series, period, column] = error * scale
                    mean[column] += gain * error
                variances[series, period] = total
                variance *= 1.0 - gain
            for column in range(n_columns):
                mean[column] *= carryover
            variance = lasting + carryover**2 * (variance - lasting)
    return innovations, variances


def smooth(observed: Floats, seen: Bools, carryover: float, lasting: float) -> tuple[Floats, Floats]:
    """The state's filtered and smoothed means, (series, periods)."""
    filtered, variance = np.zeros(observed.shape), np.zeros(observed.shape)
    mean, prior = np.zeros(len(observed)), np.full(len(observed), lasting)
    for period in range(observed.shape[1]):
        gain = seen[:, period] * prior / (prior + 1 - lasting)
        filtered[:, period] = mean + gain * (observed[:, period] - mean)
        variance[:, period] = prior * (1 - gain)
        mean, prior = (
            carryover * filtered[:, period],
            lasting + carryover**2 * (variance[:, period] - lasting),
        )
    smoothed = filtered.copy()
    for period in range(observed.shape[1] - 2, -1, -1):
        prior = lasting + carryover**2 * (variance[:, period] - lasting)
        pull = carryover * variance[:, period] / np.maximum(prior, 1e-300)
        smoothed[:, period] += pull * (smoothed[:, period + 1] - carryover * filtered[:, period])
    return filtered, smoothed

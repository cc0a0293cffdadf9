"""The learners, against dense algebra, quadrature and simulated truth."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

from benchmarks.study_pricing_forecasts import score
from tests.pricing.cases import reference
from workers.solvers.numerics.chains import effective_size, r_hat
from workers.solvers.pricing.estimation.history import histories
from workers.solvers.pricing.estimation.learners import learn
from workers.solvers.pricing.estimation.sensitivity import Sampling
from workers.solvers.pricing.simulate import PATTERNS, pattern_trial

QUICK = Sampling(chains=2, draws=200)


def gapped(pattern, periods):
    trial = pattern_trial(pattern, 1, periods)
    change = trial.change.copy()
    change[[0, 10, 11, 30, periods - 1]] = np.nan
    return trial.gap, change


def prior_covariance(periods, ar, shock_sd, run_in):
    """Of an autoregression that began `run_in` periods early."""
    impulses = lfilter([1.0], [1.0, *-np.array(ar)], np.eye(periods + run_in), axis=0)[run_in:]
    return shock_sd**2 * impulses @ impulses.T


def test_the_simulator_gives_the_reference_draws():
    trial = pattern_trial("sine", 0)
    found = trial.gap[0], trial.sensitivity[0], trial.change[0], trial.change[-1]
    assert found == pytest.approx((9.108747, 2.788273, 26.130041, -20.040487), abs=1e-6)


@pytest.mark.parametrize(("method", "pattern"), [("kalman", "random_walk"), ("ar2", "ar2")])
def test_the_filter_agrees_with_conditioning_one_large_normal(method, pattern):
    gap, change = gapped(pattern, 60)
    learned, seen = learn(gap, change, method, QUICK), ~np.isnan(change)
    design = np.eye(60, 65)[seen] * gap[seen, None]

    def moments(shock_sd, noise_sd, *ar):
        prior = prior_covariance(65, ar or [1.0], shock_sd, 150 if ar else 0) + 1e4
        return prior, design @ prior @ design.T + noise_sd**2 * np.eye(seen.sum())

    def deviance(parameters):
        covariance = moments(*parameters)[1]
        return np.linalg.slogdet(covariance)[1] + change[seen] @ np.linalg.solve(covariance, change[seen])

    names = [name for name in ("shock_sd", "noise_sd", "ar_1", "ar_2") if name in learned.coefficients]
    fitted = [learned.coefficients[name] for name in names]
    prior, covariance = moments(*fitted)
    gain = np.linalg.solve(covariance, design @ prior).T
    mean, sd = gain @ change[seen], np.sqrt(np.diag(prior - gain @ design @ prior))
    np.testing.assert_allclose(np.append(learned.mean, learned.outlook.mean(5)), mean, atol=1e-5)
    np.testing.assert_allclose(learned.sd, sd[:60], rtol=1e-3)
    paths = learned.outlook.paths(5, 20_000, np.random.default_rng(0))
    np.testing.assert_allclose(paths.std(axis=0), sd[60:], rtol=0.03)
    assert (
        deviance(fitted) < minimize(deviance, fitted, method="Nelder-Mead", options={"maxfev": 80}).fun + 1e-3
    )


def test_the_ar1_sampler_agrees_with_quadrature():
    gap, change = gapped("ar1", 40)
    learned, seen = learn(gap, change, "ar1", Sampling(draws=500)), ~np.isnan(change)
    x, y, lags = gap[seen], change[seen], np.abs(np.subtract.outer(*[np.flatnonzero(seen)] * 2))
    x = x / np.sqrt(np.mean(x**2))
    grid, densities = [], []
    for ar in np.linspace(-0.98, 0.98, 50):
        for angle in (np.arange(25) + 0.5) * np.pi / 50:
            covariance = np.sin(angle) ** 2 * np.outer(x, x) * ar**lags / (1 - ar**2)
            covariance += np.cos(angle) ** 2 * np.eye(len(x))
            squares = y @ np.linalg.solve(covariance, y)
            densities.append(np.exp(-(np.linalg.slogdet(covariance)[1] + len(x) * np.log(squares)) / 2))
            grid.append((ar, np.cos(angle) * np.sqrt(squares / (len(x) - 1.5))))
    mean = np.average(grid, axis=0, weights=densities)
    sd = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=densities))
    found = learned.coefficients["ar_1"], learned.coefficients["noise_sd"]
    assert np.all(np.abs(found - mean) < 0.35 * sd)
    assert learned.mixing.sound


@pytest.mark.parametrize(
    ("pattern", "method", "truth"),
    [
        ("random_walk", "kalman", {}),
        ("ar1", "ar1", {"ar_1": 0.8}),
        ("ar2", "ar2", {"ar_1": 0.8, "ar_2": -0.4}),
        ("sine", "harmonic", {"mean": 2, "cycle_1": 2 * np.pi, "amplitude_1": 1}),
    ],
)
def test_auto_finds_the_dynamics_and_their_parameters(pattern, method, truth):
    trial = pattern_trial(pattern, 0, 4_000)
    learned = learn(trial.gap, trial.change, "auto", QUICK)
    assert learned.method == method
    for name, value in {"shock_sd": 0.2, "noise_sd": 2, **truth}.items():
        assert learned.coefficients[name] == pytest.approx(value, rel=0.1)
    assert np.mean(np.abs(learned.mean - trial.sensitivity) < 1.645 * learned.sd) == pytest.approx(
        0.9, abs=0.03
    )


def test_far_recovers_curved_dynamics_through_missing_observations():
    rng, path = np.random.default_rng(0), np.zeros(4_000)

    def step(last, before):
        return (2.5 * np.exp(-(last**2)) - 0.2) * last - 0.5 * before

    for period in range(2, len(path)):
        path[period] = step(path[period - 1], path[period - 2]) + rng.normal(0, 0.6)
    gap = rng.normal(0, 10, len(path))
    change = np.where(rng.random(len(path)) < 0.1, np.nan, gap * path + rng.normal(0, 1.5, len(path)))
    learned = learn(gap, change, "far", Sampling(chains=2, draws=100))
    points, draws = np.array([-1.5, -0.5, 0.5, 1.5]), np.arange(100).repeat(4)
    found = (
        learned.outlook.expected(draws, np.tile(points, 100), np.full(400, 0.3)).reshape(100, 4).mean(axis=0)
    )
    np.testing.assert_allclose(found, step(points, 0.3), atol=0.2)
    assert learned.coefficients["shock_sd"] == pytest.approx(0.6, rel=0.1)
    assert np.mean(np.abs(learned.mean - path) < 1.645 * learned.sd) == pytest.approx(0.9, abs=0.05)


@pytest.mark.parametrize("pattern", PATTERNS)
def test_auto_meets_its_target_on_the_forecast_protocol(shared, pattern):
    expected, scores = reference(shared)["forecast_benchmark"][pattern], score(pattern, "auto")
    for name in ("one_step", "thirty_step"):
        assert 0.95 * expected["oracle"][name] < scores[name] <= 1.15 * expected["pick_by_bic"][name]


@pytest.mark.parametrize("method", ["kalman", "ar1", "ar2", "harmonic", "far"])
def test_forecasts_ignore_units_and_the_future(method):
    trial = pattern_trial("ar2", 3, 80)
    past, later = slice(60), slice(60, None)
    learned = learn(trial.gap[past], trial.change[past], method, QUICK)
    scaled = learn(trial.gap[past] * 2.0**-20, trial.change[past] * 2.0**20, method, QUICK)
    np.testing.assert_allclose(scaled.outlook.mean(5) * 2.0**-40, learned.outlook.mean(5), rtol=1e-6)
    altered = trial.change[later] + 50 * (np.arange(20) >= 9)
    honest, tempted = (
        learned.one_step(trial.gap[later], change) for change in (trial.change[later], altered)
    )
    np.testing.assert_array_equal(honest[:10], tempted[:10])
    assert method == "harmonic" or honest[10] != tempted[10]


def test_a_missing_demand_removes_two_changes_and_a_missing_price_one_gap():
    prices = np.array([[10, 12, 14, np.nan, 10, 12], [20, 20, 20, 20, 20, 20]])
    demand = np.array([[5, 6, np.nan, 9, 13, 18]] * 2)
    history = histories(prices, demand, 2)[0]
    np.testing.assert_allclose(history.change, [np.nan, 1, np.nan, np.nan, 4, 5])
    np.testing.assert_allclose(history.gap, [np.nan, np.nan, 1.5, np.nan, 8, 50 / 3 - 12])


def test_chain_diagnostics_match_theory():
    noise = np.random.default_rng(0).normal(size=(4, 5_000))
    assert r_hat(noise) == pytest.approx(1, abs=0.005)
    assert r_hat(noise + np.array([[0], [0], [0], [2]])) > 1.2
    assert r_hat(noise * [[1], [1], [1], [5]]) > 1.1
    assert effective_size(noise) == pytest.approx(20_000, rel=0.1)
    assert effective_size(lfilter([1.0], [1.0, -0.8], noise)) == pytest.approx(20_000 / 9, rel=0.15)

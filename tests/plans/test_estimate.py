import numpy as np
import polars as pl
import pytest
from scipy.optimize import minimize

from app.engines.plans.model import PlansOptions
from benchmarks.plans_likelihood import Likelihood
from benchmarks.study_plans_samples import TRUE_REWARD, study
from workers.jobs.plans.fitting.panel import read_history
from workers.solvers.plans.cycles import single_plan_history
from workers.solvers.plans.day import E0, M0, E
from workers.solvers.plans.estimation.backtest import backtest
from workers.solvers.plans.estimation.estimate import Method, estimate
from workers.solvers.plans.estimation.evidence import heterogeneity
from workers.solvers.plans.estimation.groups import Groups
from workers.solvers.plans.planning.scoring import plan_terms, score
from workers.solvers.plans.simulate import (
    PAPER_HABIT,
    PAPER_REFERENCE,
    simulate_history,
    simulate_panel,
    varied_habits,
)


def fit(history, **method):
    found = estimate(Groups.separate(history), Method(**method))
    assert found.converged.all()
    return found


def reward(found):
    return found.habits[0, :5] - np.append(found.habits[0, M0 : E0 + 1], 0)


def persistent_history(customers, cycles, rng):
    """Alike customers who ignore price, and whose level of usage changes from cycle to cycle."""
    level = rng.normal(20, 4, (customers, cycles, 1))
    return single_plan_history(np.abs(level + rng.normal(0, 5, (customers, cycles, 30))), 600.0, 0.5)


def test_two_steps_recover_the_papers_customer(rng):
    found = fit(simulate_history(PAPER_HABIT[None], 3000, rng))
    assert (np.abs(found.habits[0, :6] - PAPER_HABIT[:6]) < 3 * found.errors[0]).all()
    assert (found.errors[0] < 0.12 * PAPER_HABIT[:6]).all()
    assert found.habits[0, M0 : E0 + 1] == pytest.approx(found.habits[0, :4] / 2)


@pytest.mark.parametrize(("l1", "l2"), [(0, 0), (0, 2), (0.05, 0), (1.5, 1)])
def test_the_joint_fit_minimises_equation_16(l1, l2, rng):
    history, prior = simulate_history(PAPER_HABIT[None], 40, rng), TRUE_REWARD * [1.5, 0.7, 1, 1.4, -1]
    likelihood, mean = (
        Likelihood(history.days, PAPER_REFERENCE),
        history.days.usage[history.days.usage > 0].mean(),
    )
    scale = np.array([mean, mean**2 / 2, 15 * mean, 0.55 * mean, 300])

    def objective(parts):
        """Each distance from the prior is a positive part less a negative one, which makes L1 smooth."""
        distance = parts[:5] - parts[5:]
        return 30 * likelihood(prior + distance / scale) + l1 * parts.sum() + l2 * distance @ distance

    best = minimize(objective, np.zeros(10), method="SLSQP", jac="3-point", bounds=[(0, 5)] * 10, tol=1e-13).x
    found = reward(fit(history, reference=PAPER_REFERENCE, prior=prior, l1=l1, l2=l2))
    assert (found - prior) * scale == pytest.approx(best[:5] - best[5:], abs=1e-4)
    assert (
        np.isclose(found, prior, rtol=1e-12, atol=0).tolist() == (np.abs(best[:5] - best[5:]) < 1e-7).tolist()
    )


def test_a_strong_penalty_holds_only_what_the_prior_names(rng):
    history = simulate_history(PAPER_HABIT[None], 20, rng)
    found = fit(history, prior=np.array([np.nan, np.nan, np.nan, 0.05, 0.001]), l1=1e3)
    assert reward(found)[3:] == pytest.approx([0.05, 0.001], rel=1e-12)
    assert np.isnan(found.errors[0]).tolist() == [False, False, False, True, True, False]


def test_ten_months_are_as_noisy_as_the_reference_table_says():
    spread, error, covered = study(10, 1000)
    assert spread == pytest.approx([0.85, 0.33, 1.21, 0.29, 1.42], rel=0.1)
    assert error == pytest.approx([0.83, 0.32, 1.17, 0.28, 1.30], rel=0.05)
    assert covered == pytest.approx([0.955] * 5, abs=0.025)


@pytest.mark.parametrize(
    ("spread", "reference"), [(0, [0.12, 0.04, 0.19, 0.04]), (0.25, [0.24, 0.11, 0.36, 0.19])]
)
def test_shrinkage_cuts_the_error_of_separate_fits(spread, reference, rng):
    habits = varied_habits(200, spread, rng)
    history = simulate_history(habits, 6, rng)
    separate, shrunk = (
        np.sqrt(np.mean((fit(history, shrink=shrink).habits - habits)[:, :4] ** 2, axis=0)) / PAPER_HABIT[:4]
        for shrink in (False, True)
    )
    assert (shrunk < 0.7 * separate).all()
    assert (shrunk < np.array(reference) + 0.05).all()


@pytest.mark.parametrize("tail", [0.4, 0.9, 2])
def test_shrinkage_keeps_each_customers_size(tail, rng):
    size = np.exp(rng.normal(0, 2, 100))
    usage = rng.lognormal(0, tail, (100, 6, 30)) * size[:, None, None]
    found = fit(single_plan_history(usage, np.inf, 0.0), shrink=True)
    forecast = score(found.habits, plan_terms(0, None, None, 30)[None]).usage[:, 0]
    ratio = forecast / usage.sum(axis=2).mean(axis=1)
    assert ratio.mean() == pytest.approx(1, abs=0.02)
    own_noise = usage.std(axis=(1, 2)) / usage.mean(axis=(1, 2)) / np.sqrt(6 * 30)
    assert (np.abs(ratio - 1) < 3 * own_noise).all()


def test_noise_is_not_taken_for_differences(rng):
    alike = [simulate_history(varied_habits(25, 0, rng), 4, rng) for _ in range(20)]
    alike += [persistent_history(25, 4, rng) for _ in range(20)]
    chances = np.array([heterogeneity(history, np.zeros(25, int)).p for history in alike])
    assert np.count_nonzero(chances < 0.01) <= 2
    assert 0.3 < chances.mean() < 0.7


def test_alike_customers_are_not_told_apart_when_only_a_few_pay_overage(rng):
    panel = simulate_panel(varied_habits(50, 0, rng), 8, rng).with_columns(
        quota=pl.when(pl.col("customer").cast(pl.Int64) <= 5).then(150.0).otherwise(900.0)
    )
    chances = []
    for _ in range(300):
        alike = panel.with_columns(usage=rng.gamma(3, 10 / 3, panel.height))
        chances.append(heterogeneity(read_history(alike, PlansOptions())[0], np.zeros(50, int)).p)
    assert np.mean(np.array(chances) < 0.05) == pytest.approx(0.05, abs=0.03)


@pytest.mark.parametrize("cycles", [1, 6])
def test_real_differences_are_found(cycles, rng):
    history = simulate_history(varied_habits(100, 0.25, rng), cycles, rng)
    assert heterogeneity(history, np.zeros(100, int)).p < 1e-4


@pytest.mark.parametrize("cycles", [1, 3])
def test_no_price_response_is_found_where_there_is_none(cycles, rng):
    habits = varied_habits(1000, 0, rng)
    habits[:, [E, E0]] = 0
    found = fit(simulate_history(habits, cycles, rng, quota=700.0), shrink=True)
    assert not found.response.found
    assert not found.habits[:, E].any()


def test_standard_errors_allow_for_days_that_are_alike(rng):
    level = rng.normal(20, 2, (200, 12, 1))
    history = single_plan_history(np.abs(level + rng.normal(0, 5, (200, 12, 30))), np.inf, 0.0)
    found = fit(history)
    assert np.median(found.errors[:, :3], axis=0) == pytest.approx(found.habits[:, :3].std(axis=0), rel=0.15)


def test_the_backtest_says_which_did_better(rng):
    true_model = simulate_history(varied_habits(200, 0, rng), 4, rng)
    assert backtest(true_model, np.arange(200), Method(shrink=True), None).better == "model"
    unlike = simulate_history(varied_habits(100, 0.5, rng), 6, rng)
    assert backtest(unlike, np.zeros(100, int), Method(), None).better == "past_cycles"


def test_the_backtest_never_sees_the_cycles_that_it_holds_out(rng):
    usage = rng.uniform(5, 15, (12, 6, 30))
    usage[:, 4:] += 10
    tested = backtest(single_plan_history(usage, np.inf, 0.0), np.arange(12), Method(shrink=True), None)
    totals = usage.sum(axis=2)
    assert tested.past_cycles.usage_mae == pytest.approx(totals[:, 4:].mean() - totals[:, :4].mean())
    assert tested.model.usage_mae == pytest.approx(300, rel=0.05)
    assert (tested.cycles, tested.range_coverage) == (24, 0)

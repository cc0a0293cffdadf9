"""The estimators, against known parameters and against dense linear algebra."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.brand.cases import fit
from tests.support.engines import statuses
from workers.solvers.brand.estimation.design import Design
from workers.solvers.brand.estimation.filter_kernel import smooth, whiten
from workers.solvers.brand.estimation.gmm import Moments
from workers.solvers.brand.estimation.heterogeneity import Heterogeneity
from workers.solvers.brand.estimation.instruments import gmm_basis
from workers.solvers.brand.estimation.likelihood import Likelihood
from workers.solvers.brand.estimation.sales import Sales, Specification
from workers.solvers.brand.estimation.search import make_space
from workers.solvers.brand.simulate import example_market, simulate

PLAIN = {"advertising_unit": 1000, "random": [], "starts": 1}


def study(market, panels, common_sd=0.0, **options):
    """Each coefficient's estimates and standard errors over simulated panels."""
    fits = [
        fit(simulate(market, seed=seed, common_sd=common_sd).panel, **PLAIN | options).result.coefficients
        for seed in range(panels)
    ]
    return (
        {name: np.array([getattr(found[name], field) for found in fits]) for name in fits[0]}
        for field in ("estimate", "std_error")
    )


def test_likelihood_recovers_carryover_both_variances_and_price():
    estimates, errors = study(example_market(), 20)

    # The truth, and the spread that an independent implementation found on a design like this one.
    for name, truth, spread in [
        ("carryover", 0.773, 0.025),
        ("equity_sd", 0.1, 0.006),
        ("demand_shock_sd", 0.2, 0.004),
        ("price_coefficient", -1, 0.02),
    ]:
        assert abs(estimates[name].mean() - truth) < 3 * spread / np.sqrt(20), name
        assert estimates[name].std() < 1.5 * spread, name
        assert 0.6 < errors[name].mean() / estimates[name].std() < 1.7, name
    assert estimates["advertising_effect[Breeze]"].mean() == pytest.approx(0.065, abs=0.005)
    assert estimates["promotion_equity_effect[Breeze]"].mean() == pytest.approx(-0.1, abs=0.02)
    assert estimates["season_effects[2]"].mean() == pytest.approx(-0.25, abs=0.015)


def test_without_an_instrument_price_is_biased_and_the_check_says_so():
    model = fit(simulate(example_market()).panel, **PLAIN, instruments=[])

    assert model.result.parameters.price_coefficient > -0.9
    assert statuses(model)["instruments"] == "warn"


def test_the_jacobian_recovers_the_spread_of_the_price_coefficient():
    estimates, _ = study(example_market(price_sd=0.44), 6, random=["price"])

    assert estimates["price_sd"].mean() == pytest.approx(0.44, abs=0.03)
    assert estimates["price_coefficient"].mean() == pytest.approx(-1, abs=0.05)


TASTES = np.array([[1.0, -0.5], [-0.5, 0.8]])


def fit_all_random(seed):
    spread = {"taste_covariance": TASTES, "promotion_sd": 1.0, "demand_shock_sd": 0.05, "equity_sd": 0.03}
    market = replace(example_market(price_sd=0.3), intercept=np.array([1.0, 1.2]), **spread)
    return fit(simulate(market, seed=seed).panel, **PLAIN | {"random": ["taste", "price", "promotion"]})


def test_tastes_price_and_promotion_are_recovered_together():
    result = fit_all_random(seed=2).result

    assert result.fit.converged
    for name, truth in [("taste_covariance", TASTES), ("price_sd", 0.3), ("promotion_sd", 1.0)]:
        found, error = (np.array(getattr(part, name)) for part in (result.parameters, result.std_errors))
        assert (np.abs(found - truth) < 3 * error).all(), name
        assert (error < np.abs(truth)).all(), name


def test_tastes_that_end_perfectly_correlated_get_a_warning_and_no_standard_errors():
    # What both brands' tastes share is weakly identified, and a third of such panels end on this bound.
    model = fit_all_random(seed=0)

    assert np.linalg.det(model.result.parameters.taste_covariance) == pytest.approx(0)
    assert model.result.std_errors.taste_covariance == [[None, None]] * 2
    assert statuses(model)["heterogeneity"] == "warn"


def test_gmm_with_lagged_instruments_recovers_carryover_and_price():
    estimates, errors = study(example_market(), 12, method="gmm")

    assert estimates["carryover"].mean() == pytest.approx(0.773, abs=0.06)
    assert estimates["price_coefficient"].mean() == pytest.approx(-1, abs=0.02)
    assert estimates["equity_sd"].mean() == pytest.approx(0.1, abs=0.015)
    assert 0.6 < errors["price_coefficient"].mean() / estimates["price_coefficient"].std() < 1.7


@pytest.mark.parametrize("method", ["likelihood", "gmm"])
def test_a_fit_with_no_dynamics_recovers_a_static_market(method):
    market = replace(example_market(), carryover=0.0, equity_sd=0.0, promotion_equity_effect=np.zeros(2))

    found = fit(simulate(market).panel, **PLAIN, dynamics=False, method=method).result.parameters

    assert (found.carryover, found.equity_sd, found.brands[0].equity) == (0, 0, 0)
    assert_allclose([found.price_coefficient, found.promotion_coefficient], [-1, 1.5], atol=0.06)
    assert found.demand_shock_sd == pytest.approx(0.2, abs=0.01)
    assert found.brands[1].advertising_effect == pytest.approx(0.065, abs=0.025)


@pytest.mark.parametrize("method", ["likelihood", "gmm"])
def test_store_by_brand_intercepts_absorb_local_favourites(method):
    panel = simulate(replace(example_market(), intercept=np.full(2, -4.0))).panel
    favourite = (pl.col("store") < "S017") == (pl.col("brand") == "Aurora")
    panel = panel.with_columns(pl.col("units") * (1 + 2 * favourite))

    model = fit(panel, **PLAIN, method=method, store_effects="store_brand")

    found = model.result.parameters
    assert_allclose([found.carryover, found.price_coefficient], [0.773, -1], atol=0.07)
    effects = model.tables["equity"].group_by(favourite).agg(pl.col("store_effect").mean())["store_effect"]
    assert effects.max() - effects.min() == pytest.approx(np.log(3), abs=0.05)


def test_standard_errors_allow_for_shocks_common_to_a_period():
    name = "advertising_effect[Aurora]"
    estimates, clustered = study(example_market(), 16, common_sd=0.15)
    _, robust = study(example_market(), 2, common_sd=0.15, std_errors="robust")

    assert 0.65 < clustered[name].mean() / estimates[name].std() < 1.6
    assert robust[name].mean() < 0.45 * estimates[name].std()


def test_smoothed_equity_follows_the_truth_and_the_next_state_is_carried_over():
    simulated = simulate(example_market())

    model = fit(simulated.panel, **PLAIN)

    table = model.tables["equity"].cast({"period": int}).sort("store", "period", "brand")
    truth = simulated.equity - simulated.equity.mean(axis=(0, 1))
    errors = {}
    for name in ("filtered", "smoothed"):
        found = table[name].to_numpy().reshape(truth.shape)
        errors[name] = (found - found.mean(axis=(0, 1)) - truth).std()
    assert errors["smoothed"] < errors["filtered"] < 0.6 * truth.std()
    parameters, path = model.result.parameters, model.result.equity_paths[0]
    assert parameters.brands[0].equity == pytest.approx(parameters.carryover * path.filtered[-1])
    assert parameters.quarter == 3


def test_missing_rows_and_periods_do_not_disturb_the_fit():
    panel = simulate(example_market(), stores=48).panel.filter(pl.col("period") != 12)

    found = fit(panel.sample(fraction=0.8, seed=1), **PLAIN).result.parameters

    assert_allclose([found.carryover, found.price_coefficient], [0.773, -1], atol=0.06)
    assert found.periods_per_year == 4


def test_changing_the_currency_changes_only_the_units():
    panel = simulate(example_market(price_sd=0.3), stores=8).panel
    cents = panel.with_columns(
        pl.col("price", "promotion", "advertising", "wholesale_price", "unit_cost") * 100
    )

    first, second = (fit(frame, starts=1).result for frame in (panel, cents))

    assert second.parameters.carryover == pytest.approx(first.parameters.carryover, abs=1e-5)
    assert 100 * second.parameters.price_sd == pytest.approx(first.parameters.price_sd, rel=1e-4)
    for one, other in zip(first.elasticities, second.elasticities, strict=True):
        assert other.share.total == pytest.approx(one.share.total, rel=1e-3)


@settings(max_examples=25)
@given(st.floats(0, 0.99), st.floats(0, 0.99), st.lists(st.booleans(), min_size=1, max_size=8).filter(any))
def test_the_kalman_filter_and_smoother_match_the_joint_normal(carryover, lasting, seen):
    seen, times = np.array(seen), np.arange(len(seen))
    observed = np.random.default_rng(0).normal(size=len(seen))
    states = lasting * carryover ** np.abs(times[:, None] - times)
    joint = states[np.ix_(seen, seen)] + (1 - lasting) * np.eye(seen.sum())

    innovations, variances = whiten(observed.reshape(1, -1, 1), seen[None], carryover, lasting)
    _, smoothed = smooth(observed[None], seen[None], carryover, lasting)

    weights = np.linalg.solve(joint, observed[seen])
    assert (innovations**2).sum() == pytest.approx(observed[seen] @ weights)
    assert np.log(variances).sum() == pytest.approx(np.linalg.slogdet(joint)[1], abs=1e-9)
    assert_allclose(smoothed[0], states[:, seen] @ weights, atol=1e-9)


def random_sales(rng, shape, concentration=1.0):
    shares = rng.dirichlet(np.full(shape[1] + 1, concentration), (shape[0], shape[2])).clip(min=1e-7)
    shares = (shares / shares.sum(axis=2, keepdims=True))[..., 1:].swapaxes(1, 2) * (rng.random(shape) > 0.15)
    levels = (rng.uniform(1, 3, shape), rng.uniform(0, 1, shape), rng.uniform(0, 3, shape))
    return Sales(shares, *levels, np.zeros((*shape, 0)), None)


@settings(max_examples=30)
@given(
    st.integers(0, 10**6), st.integers(1, 6), st.floats(0, 3), st.floats(0, 2), st.sampled_from([0.3, 1, 5])
)
def test_inverted_utilities_reproduce_the_shares(seed, brands, price_theta, promotion_theta, concentration):
    sales = random_sales(np.random.default_rng(seed), (3, brands + 1, 4), concentration)
    heterogeneity, theta = (
        Heterogeneity(sales, Specification(random=("price", "promotion"))),
        np.array([price_theta, promotion_theta]),
    )

    inverted = heterogeneity.invert(theta)

    assert not inverted.failed
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    shares = 0
    for first, second in np.ndindex(9, 9):
        utility = inverted.means + heterogeneity.sd(theta, "price") * nodes[first] * sales.price
        odds = sales.seen * np.exp(
            utility + heterogeneity.sd(theta, "promotion") * nodes[second] * sales.promotion
        )
        shares += (
            weights[first] * weights[second] / (2 * np.pi) * odds / (1 + odds.sum(axis=1, keepdims=True))
        )
    assert_allclose(shares, sales.shares, rtol=1e-9)


@pytest.mark.parametrize("method", ["likelihood", "gmm"])
@pytest.mark.parametrize("random", [("price",), ("taste",), ("taste", "price", "promotion")])
def test_gradients_match_differences(method, random):
    rng = np.random.default_rng(3)
    sales, specification = random_sales(rng, (5, 3, 10), 4), Specification(random=random, nodes=5)
    design, heterogeneity = Design(sales, specification), Heterogeneity(sales, specification)
    space = make_space(heterogeneity, specification)
    problem = Likelihood(design, heterogeneity, space, "store")
    if method == "gmm":
        problem = Moments(design, heterogeneity, gmm_basis(design, None, random=True))
    point = rng.uniform(0.3, 0.8, len(space.low))

    steps = 1e-5 * np.eye(len(point))
    differences = [(problem.loss(point + step)[0] - problem.loss(point - step)[0]) / 2e-5 for step in steps]

    assert_allclose(problem.loss(point)[1], differences, rtol=1e-4, atol=1e-7)

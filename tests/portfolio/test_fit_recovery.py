"""The fit finds the parameters of simulated customers, whose effort is aimed at the good ones."""

import numpy as np
import polars as pl
import pytest

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.portfolio_cases import as_panel, stored_panel
from tests.portfolio.fit_support import assert_recovers, fit_frame, flagged, frame_of, number
from tests.support.engines import message
from workers.jobs.portfolio import stored
from workers.jobs.portfolio.fitting.paper.fit import fit_paper
from workers.solvers.errors import SolverError
from workers.solvers.numerics.threads import silent
from workers.solvers.portfolio.paper.simulate import Market, simulate


def fit_market(market, seed=0, **options):
    simulation = simulate(market, seed)
    return fit_frame(stored_panel(market, simulation).frame, **options), simulation


@pytest.mark.parametrize("method", ["system", "difference", "anderson_hsiao"])
def test_each_method_recovers_the_effects_that_least_squares_overstates(method):
    model, truth = fit_market(Market(customers=4_000, mass=4, price=-1.5, targeting=1.5), method=method)
    for name, value, error in [
        ("persistence", 0.4, 0.02),
        ("effort", 12, 0.2),
        ("mass", 4, 0.3),
        ("price", -1.5, 0.1),
    ]:
        assert_recovers(model.result.effects[name], value, error)
    columns = [np.log1p(truth.effort[:-1]).ravel(), truth.value[:-1].ravel(), np.ones(truth.value[1:].size)]
    assert np.linalg.lstsq(np.transpose(columns), truth.value[1:].ravel())[0][0] > 13
    assert model.data["mass_usable"]
    assert model.data["price_usable"]


def test_segment_effects_sum_to_zero_and_blanks_are_a_level():
    frame = frame_of(customers=3_000, effort=(14, 19, 24), effort_by_state=-0.08, mass=4)
    frame = frame.with_columns(pl.col("tier").replace("plus", None), region=(number() % 2).cast(pl.Float64))
    model = fit_frame(frame, segments=["tier", "region"], effort_by_state=True)
    found = model.result.coefficients
    for name, value in [
        ("effort", 19),
        ("effort:tier=basic", -5),
        ("effort:tier=unknown", 0),
        ("effort:region=1", 0),
    ]:
        assert_recovers(found[name], value, 0.5)
    assert_recovers(found["effort_by_state"], -0.08, 0.005)
    for prefix in ("effort:tier=", "mass:tier=", "tier=", "effort:region="):
        assert sum(found[name].estimate for name in found if name.startswith(prefix)) == pytest.approx(
            0, abs=1e-9
        )
    premium = model.table("customers").filter(segment="premium/1")["effort"]
    expected = sum(found[name].estimate for name in ("effort", "effort:tier=premium", "effort:region=1"))
    np.testing.assert_allclose(premium, expected)


@pytest.mark.parametrize("options", [{}, {"method": "difference"}, {"period_dummies": True}])
def test_stored_customers_predict_the_true_next_value(options):
    market = Market(customers=2_000, mass=4)
    model, truth = fit_market(market, **options)
    own, facts = stored.load(model).customers, model.data
    # Period dummies hold the last three periods' effects, which came from the mass spend before each.
    mass = np.log1p(truth.mass[-4:-1]).mean()
    predicted = facts["persistence"] * own.state + own.intercept + own.mass * mass
    errors = predicted - (0.4 * truth.value[-1] + truth.intercept + 4 * mass)
    assert abs(errors.mean()) < 0.6
    assert errors.std() < 1.15 * market.noise_sd / np.sqrt(23)
    assert facts["recent_mass"] == pytest.approx(truth.mass[-3:].mean(), abs=0.01)
    np.testing.assert_allclose(own.recent_effort, truth.effort[-3:].mean(axis=0), atol=0.01)


def test_a_control_is_folded_into_the_intercept_at_its_recent_level():
    frame = frame_of(customers=1_000)
    stores = np.random.default_rng(0).integers(0, 3, frame.height) + 4 * (frame["period"] > 21).to_numpy()
    # A lasting rise of 5 a store, passed through the same persistence as all else.
    lifted = (
        pl.col("value")
        + 5
        * (pl.col("stores") * pl.when(pl.col("period") > 1).then(1).otherwise(0.6))
        .ewm_mean(alpha=0.6, adjust=False)
        .over("customer")
        / 0.6
    )
    plain, model = (
        fit_frame(frame),
        fit_frame(frame.with_columns(stores=stores).with_columns(lifted), controls=[{"name": "stores"}]),
    )
    assert_recovers(model.result.coefficients["stores@0"], 5, 0.2)
    gained = model.table("customers")["intercept"] - plain.table("customers")["intercept"]
    np.testing.assert_allclose(gained, 5 * stores.reshape(-1, 24)[:, -3:].mean(axis=1), atol=2.5)


def test_short_histories_are_shrunk_and_a_newcomer_gets_the_mean():
    market = Market(customers=3_000, intercept_sd=8)
    truth = simulate(market)
    first_period = pl.when(number() == 1).then(23).when(number() <= 1_000).then(21).otherwise(0)
    model = fit_frame(stored_panel(market, truth).frame.filter(pl.col("period") >= first_period))
    own = stored.load(model).customers
    errors = (own.intercept - truth.intercept)[1:1_000]
    assert errors.std() < 0.7 * market.noise_sd / np.sqrt(2)  # Each has two usable rows.
    assert own.intercept[0] == pytest.approx(own.intercept.mean(), abs=0.5)
    np.testing.assert_allclose(own.noise_sd, market.noise_sd, rtol=0.15)


def test_customers_keep_their_own_noise_where_it_truly_differs():
    quiet, loud = frame_of(customers=300, noise_sd=3), frame_of(1, customers=300, noise_sd=60)
    model = fit_frame(pl.concat([quiet, loud.with_columns(customer="loud " + pl.col("customer"))]))
    noise = model.table("customers")["noise_sd"]
    assert (noise[:300].median(), noise[300:].median()) == pytest.approx((3, 60), rel=0.1)


def test_residual_quantiles_are_standardised_and_keep_their_skew():
    frame = frame_of(customers=500)
    spikes = 120 * (np.random.default_rng(0).random(frame.height) < 0.03)
    z = np.array(fit_frame(frame.with_columns(pl.col("value") + spikes)).data["residual_quantiles"])
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=1e-9)
    assert np.mean(z**3) > 1


def test_refunds_are_ordinary_values():
    frame = frame_of(customers=2_000, intercept=-5)
    model = fit_frame(frame)
    assert (frame["value"] < 0).mean() > 0.3
    assert model.result.floor is None
    assert_recovers(model.result.effects["effort"], 12, 0.2)


def test_a_floor_is_found_and_its_bias_removed():
    model, truth = fit_market(Market(customers=3_000, intercept=0, intercept_sd=10, floor=0, mass=4))
    assert (model.data["floor"], model.result.floor.share) == pytest.approx(
        (0, np.mean(truth.value == 0)), abs=1e-3
    )
    assert model.result.coefficients["effort"].high < 11
    for name, value, error in [("persistence", 0.4, 0.01), ("effort", 12, 0.25), ("mass", 4, 0.3)]:
        assert_recovers(model.result.effects[name], value, error)
    assert model.table("customers")["noise_sd"].median() == pytest.approx(15, rel=0.03)
    assert np.mean(np.array(model.data["residual_quantiles"]) ** 3) == pytest.approx(0, abs=0.1)


def test_churn_is_recovered_with_the_panels_end_as_censoring():
    model, truth = fit_market(
        Market(customers=12_000, periods=12, noise_sd=25, churn=(0, -0.025, -0.3)), churn={}
    )
    churn = model.result.churn
    for effect, value, error in [
        (churn.intercept, 0, 0.06),
        (churn.state, -0.025, 0.001),
        (churn.effort, -0.3, 0.03),
    ]:
        assert_recovers(effect, value, error)
    # Those who leave had bad luck: unless the moments allow for that, persistence is 0.44 and Hansen rejects.
    assert_recovers(model.result.effects["persistence"], 0.4, 0.008)
    assert flagged(model) == {}
    gone = ~truth.value[-3:].any(axis=0)
    loaded = stored.load(model)
    assert loaded.departed.cast(pl.Int64).to_list() == (np.flatnonzero(gone) + 1).tolist()
    assert (len(loaded.customers), churn.censored) == ((~gone).sum(), (~truth.present & ~gone).sum())


def test_absent_rows_and_zeros_mean_the_same_for_churn():
    frame = frame_of(customers=500, periods=12, churn=(-2.5, 0, -0.3))
    zeros, absent = fit_frame(frame, churn={}), fit_frame(frame.filter(pl.col("value") != 0), churn={})
    assert absent.result.churn.effort.estimate == pytest.approx(zeros.result.churn.effort.estimate)
    for name in ("state", "intercept", "mean_value"):
        np.testing.assert_allclose(
            absent.table("customers")[name], zeros.table("customers")[name], err_msg=name
        )


@pytest.mark.parametrize(("shock", "clustered_covers"), [(0, (0.88, 1)), (4.5, (0, 0.55))])
def test_the_mass_interval_holds_under_common_shocks_where_the_clustered_one_fails(shock, clustered_covers):
    market = Market(customers=260, periods=26, mass=4, common_shock_sd=shock)
    options = PortfolioOptions(dynamics="paper", backtest_periods=26)
    panels = (as_panel(stored_panel(market, simulate(market, seed)).frame) for seed in range(80))
    # The estimator alone: a whole fit would spend most of its time on the learned dynamics' second opinion.
    fits = [fit_paper(panel, options, silent).result.coefficients["mass"] for panel in panels]
    assert np.mean([found.low < 4 < found.high for found in fits]) >= 0.88
    low, high = clustered_covers
    assert low <= np.mean([abs(found.estimate - 4) < 1.96 * found.std_error for found in fits]) <= high
    spread = np.std([found.estimate for found in fits])
    assert np.mean([found.common_shock_std_error for found in fits]) == pytest.approx(spread, rel=0.3)


def test_the_backtest_scores_the_held_out_periods_and_never_learns_from_them():
    market = Market(customers=1_000, periods=15)
    model, truth = fit_market(market)
    tested, held_out = model.result.backtest, truth.value[-3:]
    assert (tested.periods, tested.observations) == (["12", "13", "14"], 3_000)
    assert tested.last_value.mae == pytest.approx(np.abs(held_out - truth.value[-4:-1]).mean(), rel=1e-4)
    assert tested.customer_mean.rmse**2 == pytest.approx(
        np.mean((held_out - truth.value[:-3].mean(0)) ** 2), rel=1e-4
    )
    assert tested.model.rmse == pytest.approx(market.noise_sd * np.sqrt(1 + 1 / 11), rel=0.04)
    frame = stored_panel(market, truth).frame
    jolted = fit_frame(frame.with_columns(pl.col("value") + 500 * (pl.col("period") == 14)))
    assert jolted.result.backtest.predicted == pytest.approx(tested.predicted, rel=1e-9)


def test_a_lift_test_is_combined_by_precision():
    frame = frame_of(customers=200, periods=8)
    plain = fit_frame(frame)
    fitted = plain.result.effects["effort"]
    lift = {"estimate": 11 * np.log(10 / 2), "std_error": 0.5 * np.log(10 / 2), "treated": 9, "control": 1}
    precision = fitted.std_error**-2 + 0.5**-2
    expected = (fitted.estimate / fitted.std_error**2 + 11 / 0.5**2) / precision
    for test in (lift, {"estimate": 11, "std_error": 0.5}):
        model = fit_frame(frame, lift_tests=[test])
        combined = model.result.effects["effort"]
        assert (combined.estimate, combined.std_error) == pytest.approx((expected, precision**-0.5))
        np.testing.assert_allclose(model.table("customers")["effort"], expected)
        assert model.result.coefficients == plain.result.coefficients
        assert "lift_tests" not in flagged(model)
    assert "disagrees" in message(
        fit_frame(frame, lift_tests=[{"estimate": 2, "std_error": 0.5}]), "lift_tests"
    )


def test_a_lift_test_of_one_segment_moves_that_segment():
    frame, test = (
        frame_of(customers=400, effort=(8, 14)),
        {"estimate": 20, "std_error": 1e-3, "segment": "plus"},
    )
    basic, plus = fit_frame(frame, segments=["tier"], lift_tests=[test]).result.segments
    assert (basic.effort.estimate, plus.effort.estimate) == pytest.approx((8, 20), abs=1.5)
    with pytest.raises(SolverError, match=r"segment 'gold', which .* has: basic, plus"):
        fit_frame(frame, segments=["tier"], lift_tests=[test | {"segment": "gold"}])


def test_a_lift_test_alone_gives_the_mass_effect_that_period_dummies_absorb():
    test = {"lever": "mass", "estimate": 4, "std_error": 0.3}
    model, truth = fit_market(Market(mass=4), period_dummies=True, lift_tests=[test])
    effect = model.result.effects["mass"]
    assert (effect.estimate, effect.std_error) == pytest.approx((4, 0.3))
    assert model.data["mass_usable"]
    assert model.table("customers")["intercept"].mean() == pytest.approx(truth.intercept.mean(), abs=2)


def test_draws_have_the_fits_spread_and_keep_each_customers_mean():
    market = Market(customers=600, effort=(8, 14), mass=4, churn=(-3, 0, -0.2))
    model, truth = fit_market(market, segments=["tier"], churn={})
    base = stored.load(model).take(np.arange(50))
    draws = list(base.draws(600, seed=0))
    segment = next(found for found in model.result.segments if found.segment == base.customers.segment[0])
    assert np.std([draw.customers.effort[0] for draw in draws]) == pytest.approx(
        segment.effort.std_error, rel=0.15
    )
    churn_error = model.result.churn.effort.std_error
    assert np.std([draw.customers.churn_effort[0] for draw in draws]) == pytest.approx(churn_error, rel=0.15)
    row = next(row for row, name in enumerate(base.customers.customer) if truth.present[int(name) - 1])
    column = int(base.customers.customer[row]) - 1

    def mean_fit(draw):
        own, past = draw.customers, slice(None, -1)
        carried = draw.facts.persistence * truth.value[past, column].mean() + own.intercept[row]
        lifted = own.effort[row] * np.log1p(truth.effort[past, column]).mean()
        return carried + lifted + own.mass[row] * np.log1p(truth.mass[past]).mean()

    assert [mean_fit(draw) for draw in draws[:10]] == pytest.approx([mean_fit(base)] * 10, abs=0.01)

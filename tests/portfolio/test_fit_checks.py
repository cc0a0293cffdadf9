"""Each check fires on the fault that it is for, and each unusable input is refused by its cause."""

import json
import re

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from app.client import JobFailedError, ServiceError
from tests.portfolio.fit_support import fit_frame, fit_over_http, flagged, frame_of, number
from tests.support.engines import message, statuses
from workers.jobs.portfolio import JOBS, stored
from workers.solvers.errors import SolverError

VALUE, EFFORT, PERIOD = pl.col("value"), pl.col("effort"), pl.col("period")


def test_a_panel_from_the_papers_equation_passes_every_check():
    market = {
        "effort": (14, 19, 24),
        "effort_by_state": -0.08,
        "mass": 4,
        "common_shock_sd": 0.3,
        "noise_sd": 18,
    }
    model = fit_frame(frame_of(seed=1, **market), segments=["tier"], effort_by_state=True)
    assert flagged(model) == {}
    assert set(JOBS.comparison.coefficients(model.result)) == {
        "persistence",
        "effort",
        "effort_by_state",
        "mass",
    }


def test_noise_that_lingers_fails_hansen_and_ar2():
    frame = frame_of(customers=2_000)
    noisy = frame.with_columns(VALUE + np.random.default_rng(1).normal(0, 25, frame.height))
    assert flagged(fit_frame(noisy)) == {"hansen": "warn", "ar2": "warn"}


@pytest.mark.parametrize(
    "market", [{}, {"intercept": -6, "intercept_sd": 10, "floor": 0}], ids=["plain", "floor"]
)
def test_a_panel_in_cents_is_flagged_until_its_unit_is_given(market):
    cents = frame_of(customers=2_000, **market).with_columns(VALUE * 100, EFFORT * 100)
    assert flagged(fit_frame(cents))["response"] == "warn"
    assert statuses(fit_frame(cents, response_unit=100))["response"] == "pass"


def test_a_straight_line_through_a_curve_is_flagged_with_its_true_slope():
    frame = frame_of(customers=25_000)
    model = fit_frame(frame, response="linear")
    quartile = frame.filter(EFFORT > 0)["effort"].quantile(0.75)
    true_ratio = 12 / (1 + quartile) / model.result.coefficients["effort"].estimate
    stated = re.search(r"does about (\S+) times", message(model, "response"))
    assert float(stated[1]) == pytest.approx(true_ratio, abs=0.1)


def test_the_form_of_the_response_is_not_judged_from_two_levels_of_effort():
    assert "response" not in statuses(fit_frame(frame_of().with_columns(effort=5.0 * (EFFORT > 0))))


def test_tests_that_cannot_run_do_not_pass():
    model = fit_frame(frame_of(periods=3), method="difference")
    assert (model.result.tests.hansen, model.result.tests.ar2, model.result.backtest) == (None, None, None)
    assert flagged(model).keys() >= {"hansen", "ar2", "backtest"}


def test_too_many_instruments():
    model = fit_frame(frame_of(customers=60, periods=12), collapse=False, instrument_lags=[2, None])
    assert "too many instruments" in message(model, "instruments")


@pytest.mark.parametrize("persistence", [1.1, -1.1])
def test_unstable_persistence_fails(persistence):
    assert flagged(fit_frame(frame_of(persistence=persistence, periods=8)))["persistence"] == "fail"


def test_a_second_lag_is_judged_with_the_first():
    model = fit_frame(frame_of(), value_lags=[1, 2])
    assert "a plan needs" in message(model, "persistence")
    assert stored.load(model).facts.value_lags == (1, 2)


@pytest.mark.parametrize(
    ("market", "check", "words"),
    [
        ({"effort": (-6,)}, "effort", "is negative"),
        ({"effort": (0,)}, "effort", "cannot be distinguished from zero"),
        ({"mass": -4}, "mass", "is negative"),
        ({"mass": 1, "common_shock_sd": 6, "customers": 4_000}, "mass", "cannot be distinguished from zero"),
        ({"price": 1.5}, "price", "rising with price"),
    ],
)
def test_a_doubtful_effect_is_flagged(market, check, words):
    model = fit_frame(frame_of(**market))
    assert flagged(model)[check] == "warn"
    assert words in message(model, check)
    assert not model.data.get(f"{check}_usable")


def test_mass_is_judged_by_the_common_shock_error_even_with_no_period_to_spare():
    for periods in (3, 12):
        model = fit_frame(frame_of(3, customers=8_000, periods=periods, mass=1e-9, common_shock_sd=6))
        mass = model.result.coefficients["mass"]
        assert abs(mass.estimate) > 2 * mass.std_error
        assert not model.data["mass_usable"]


def test_a_control_that_varies_only_by_period_gets_the_wider_error_too():
    frame = frame_of(common_shock_sd=5).with_columns(rain=PERIOD.sin())
    rain = fit_frame(frame, controls=[{"name": "rain"}]).result.coefficients["rain@0"]
    assert rain.common_shock_std_error > 4 * rain.std_error


@pytest.mark.parametrize("method", ["system", "difference"])
def test_levers_that_never_vary_are_not_identified(method):
    frame = frame_of(customers=200)
    steady = fit_frame(frame.with_columns(mass=500.0, price=9.0), method=method)
    assert steady.result.not_identified == ["mass", "price"]
    assert (steady.data["mass_usable"], steady.data["recent_mass"]) == (False, 500)
    plain = fit_frame(frame, method=method).table("customers")
    np.testing.assert_allclose(steady.table("customers")["intercept"], plain["intercept"], rtol=1e-6)
    for effort in (pl.lit(3.0), EFFORT.mean().over("customer")):
        assert flagged(fit_frame(frame.with_columns(effort=effort), method=method))["effort"] == "fail"


def test_neither_of_two_columns_that_move_as_one_is_credited():
    frame = frame_of(customers=200, mass=4).with_columns(reach=2 * pl.col("mass").log1p())
    model = fit_frame(frame, controls=[{"name": "reach", "lags": [1]}])
    assert model.result.not_identified == ["mass", "reach@1"]
    assert flagged(model).keys() >= {"mass", "controls"}


def test_a_segment_that_was_never_contacted_gets_no_effect():
    frame = frame_of(effort=(0, 14)).with_columns(EFFORT * (pl.col("tier") == "plus"))
    model = fit_frame(frame, segments=["tier"])
    assert "not identified, and counts as 0, in: basic" in message(model, "segments")
    effects = dict(model.table("customers").select("segment", "effort").unique().iter_rows())
    assert effects == pytest.approx({"basic": 0, "plus": 14}, abs=0.7)


def test_a_needless_state_dependence_is_flagged():
    assert flagged(fit_frame(frame_of(), effort_by_state=True))["effort_by_state"] == "warn"


def test_a_panel_that_is_mostly_zero_gets_no_floor_unless_it_is_stated(monkeypatch):
    frame = frame_of(customers=300, intercept=-22, floor=0)
    found = fit_frame(frame)
    assert (found.data["floor"], flagged(found)["floor"]) == (None, "warn")
    monkeypatch.setattr("workers.solvers.portfolio.paper.estimation.customers.MAX_ROUNDS", 2)
    assert flagged(fit_frame(frame, floor=0))["convergence"] == "fail"
    assert "did not settle" in message(fit_frame(frame_of(intercept=0, floor=0)), "floor")


def test_churn_that_the_panel_does_not_bear_out_is_flagged():
    nobody = fit_frame(frame_of(customers=200), churn={})
    assert "nobody was seen to leave" in message(nobody, "churn")
    assert stored.load(nobody).customers.churn_intercept.max() == stored.NEVER_CHURNS
    pausing = fit_frame(frame_of(customers=300, intercept=0, floor=0), churn={"inactive_periods": 1})
    assert "came back" in message(pausing, "churn")


def test_a_break_in_the_last_periods_fails_the_backtest():
    frame = frame_of(noise_sd=5, effort=(1,)).with_columns(VALUE + 150 * (PERIOD > 20))
    assert flagged(fit_frame(frame))["backtest"] == "warn"


def test_a_customer_last_seen_early_keeps_that_value_and_is_flagged():
    frame = frame_of(customers=200).filter((number() != 1) | (PERIOD <= 10))
    model = fit_frame(frame)
    assert message(model, "stale_customers").startswith("1 of 200")
    assert model.table("customers").row(0, named=True)["state"] == frame["value"][9]


@pytest.mark.parametrize(
    ("spoil", "options", "words"),
    [
        (lambda frame: frame.filter(PERIOD <= 2), {}, "Too few periods"),
        (lambda frame: frame.head(1), {}, "Too few periods"),
        (lambda frame: frame.filter(PERIOD % 3 > 0), {}, "Too few periods in a row"),
        (lambda frame: frame, {"churn": {"inactive_periods": 8}}, "Too few periods for churn"),
        (lambda frame: frame.filter(number() <= 2), {}, "Too few customers"),
        (lambda frame: frame.with_columns(effort=0), {}, "`effort` is zero in every row"),
        (lambda frame: frame.with_columns(mass=0), {}, "`mass` is zero in every row"),
        (lambda frame: frame.with_columns(value=0), {}, "`value` is zero in every row"),
        (lambda frame: frame.with_columns(tv=0), {"controls": [{"name": "tv"}]}, "`tv` is zero in every row"),
        (
            lambda frame: frame.with_columns(value=number()),
            {"method": "difference"},
            "Persistence is not identified",
        ),
        (lambda frame: frame, {"response": "log"}, "`effort` holds a 0"),
        (lambda frame: frame, {"floor": 1e6}, "No value lies above the `floor`"),
        (
            lambda frame: frame.with_columns(zip=number()),
            {"segments": ["zip"]},
            "40 levels, and the limit is 20",
        ),
        (lambda frame: frame.drop("effort"), {}, "`?effort`?"),
        (
            lambda frame: pl.concat([frame, frame.head(1).with_columns(value=1.0)]),
            {},
            "(?i)duplicate|same|twice",
        ),
        (lambda frame: frame, {"controls": [{"name": "rain"}]}, "no column `rain`"),
        (lambda frame: frame, {"segments": ["region"]}, "no column `region`"),
        (lambda frame: frame.with_columns(tier=pl.lit("a")), {"controls": [{"name": "tier"}]}, "holds text"),
        (
            lambda frame: frame,
            {"lift_tests": [{"lever": "mass", "estimate": 1, "std_error": 1}]},
            "column `mass`",
        ),
        (lambda frame: frame, {"instrument_lags": [1, 3]}, "start at 2"),
        (lambda frame: frame, {"instrument_lags": [4, 2]}, "no smaller"),
        (lambda frame: frame, {"floor": True}, "give an amount"),
        (lambda frame: frame, {"instrument_lags": [9, 12]}, "Persistence is not identified"),
        (lambda frame: frame, {"value_lags": [2]}, "start at 1"),
    ],
)
def test_an_unusable_panel_or_option_is_refused_by_its_cause(outlay, spoil, options, words):
    with pytest.raises((ServiceError, JobFailedError), match=words):
        fit_over_http(outlay, spoil(frame_of(customers=40, periods=8)), **options)


def test_a_supplied_model_is_checked_too(outlay):
    customer = {"customer": "a", "state": 10, "intercept": 5, "effort": -1, "noise_sd": 1}
    model = outlay.supply("portfolio", {"persistence": 1, "customers": [customer]})
    assert {check["name"]: check["status"] for check in model["checks"]} == {
        "persistence": "fail",
        "effort": "warn",
    }
    with pytest.raises(ServiceError, match="'a' is listed 2 times"):
        outlay.supply("portfolio", {"persistence": 0.5, "customers": [customer, customer]})


OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "method": st.sampled_from(["difference", "anderson_hsiao"]),
        "steps": st.just(1),
        "collapse": st.just(False),
        "period_dummies": st.just(True),
        "instrument_lags": st.sampled_from([[2, None], [3, 3], [9, 12]]),
        "segments": st.just(["tier"]),
        "effort_by_state": st.just(True),
        "churn": st.just({"inactive_periods": 1}),
        "floor": st.sampled_from([None, 0, 80]),
        "value_lags": st.just([1, 3]),
        "lift_tests": st.just([{"estimate": 5, "std_error": 1, "treated": 3}]),
    },
)
SPOILERS = [
    VALUE,
    VALUE * 1e12,
    VALUE * 1e-9,
    VALUE * (number() == 1),
    (VALUE > 110).cast(pl.Float64),
    pl.when(number() > 3).then(VALUE),
    (PERIOD * 2.0).alias("value"),
    (number() * 1.0).alias("value"),
    EFFORT * (PERIOD.max() == PERIOD),
    pl.when(PERIOD % 4 > 0).then("mass"),
]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@settings(max_examples=250)
@given(
    options=OPTIONS,
    spoiler=st.sampled_from(SPOILERS),
    customers=st.sampled_from([5, 14, 40]),
    periods=st.sampled_from([3, 4, 9]),
    noise=st.sampled_from([1e-9, 15]),
    kept=st.sampled_from([0.7, 1]),
)
def test_any_small_panel_gets_finite_numbers_or_a_stated_cause(
    options, spoiler, customers, periods, noise, kept
):
    frame = frame_of(
        customers=customers, periods=periods, noise_sd=noise, mass=4, effort=(8, 14)
    ).with_columns(spoiler)
    try:
        model = fit_frame(frame.filter(np.random.default_rng(0).random(frame.height) < kept), **options)
    except SolverError:
        return
    json.dumps([model.result.model_dump(), model.data], allow_nan=False)
    for name in (stored.CUSTOMERS, stored.ANCHORS):
        assert np.isfinite(model.table(name).select(pl.col(pl.Float64)).to_numpy()).all()
    assert "nan" not in " ".join(check.message for check in model.checks).split()

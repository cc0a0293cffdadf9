from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.coupons.helpers import as_panel, as_trips
from workers.jobs.coupons.fitting.panel import fit_first_stage, numbers, read_histories, with_control
from workers.solvers.coupons.estimation.estimate import Estimator, Search
from workers.solvers.coupons.estimation.likelihood import Mixture, evaluate, forecast, membership
from workers.solvers.coupons.simulate import Truth, simulate

TWO = Truth(
    shares=(0.6, 0.4),
    intercepts=np.array([[3.5, 2.0, 1.5, 1.0], [5.0, 5.5, 5.0, 4.0]]),
    price=(-1.5, -3.0),
    display=(0.5, 0.5),
)


def estimator(trips, **search):
    names = [str(number) for number in range(trips.width)]
    return Estimator(trips, None if trips.outside else 3, names, Search(**search))


def choice_probabilities(trip, coefficients, outside):
    """(segments, brands on offer and then nothing), by the textbook formula."""
    brand = [Truth.brands.index(name) for name in trip["brand"]]
    odds = np.exp(coefficients[:, brand] + coefficients[:, 4:] @ trip.select("price", "display").to_numpy().T)
    odds = np.column_stack([odds, np.full(len(odds), float(outside))])
    return odds / odds.sum(axis=1, keepdims=True), [*trip["chosen"], 1].index(1)


@settings(max_examples=8)
@given(seed=st.integers(0, 1000), outside=st.booleans(), segments=st.integers(1, 3))
def test_likelihood_score_and_hessian(seed, outside, segments):
    frame = simulate(Truth(outside=outside, absent=0.3), households=8, trips=5, seed=seed)
    trips, rng = as_trips(frame), np.random.default_rng(seed)
    mixture = Mixture(rng.normal(size=(segments, 6)), rng.normal(size=segments))
    joint = np.tile(mixture.shares, (8, 1))
    for (customer, _), trip in frame.group_by("customer", "trip"):
        probabilities, made = choice_probabilities(trip, mixture.coefficients, outside)
        joint[customer - 1] *= probabilities[:, made]

    at = evaluate(trips, mixture)
    assert at.log_likelihood == pytest.approx(np.log(joint.sum(axis=1)).sum())
    assert membership(trips, mixture) == pytest.approx(joint / joint.sum(axis=1, keepdims=True))
    for index, nudge in enumerate(1e-5 * np.eye(7 * segments)):
        up, down = evaluate(trips, mixture.moved(nudge)), evaluate(trips, mixture.moved(-nudge))
        assert at.gradient()[index] == pytest.approx(
            (up.log_likelihood - down.log_likelihood) / 2e-5, abs=1e-6
        )
        assert at.curvature()[index] == pytest.approx((down.gradient() - up.gradient()) / 2e-5, abs=1e-5)


def test_forecasts_use_only_earlier_trips():
    frame = simulate(Truth(absent=0.2), households=40, trips=5)
    mixture = Mixture(np.column_stack([Truth().intercepts, Truth.price, Truth.display]), np.log(Truth.shares))
    earlier = membership(as_trips(frame.filter(pl.col("trip") < 5)), mixture)
    hits, logs = [], []
    for (customer,), trip in frame.filter(trip=5).group_by("customer"):
        probabilities, made = choice_probabilities(trip, mixture.coefficients, True)
        mixed = earlier[customer - 1] @ probabilities
        hits.append(mixed.argmax() == made)
        logs.append(np.log(mixed[made]))
    assert forecast(*as_trips(frame).split(0.2), mixture) == pytest.approx((np.mean(hits), np.mean(logs)))


def test_known_parameters_are_recovered_from_a_search_on_a_sample():
    truth = Truth(absent=0.2)
    trips = as_trips(simulate(truth, households=4200, trips=12))
    fit = estimator(trips, starts=4, sample=600).fit(3)
    errors = (
        fit.mixture.coefficients - np.column_stack([truth.intercepts, truth.price, truth.display])
    ) / fit.std_errors
    assert fit.summit.converged
    assert np.abs(errors).max() < 3.5
    assert 0.5 < errors.std() < 1.6
    assert np.abs((fit.mixture.shares - truth.shares) / fit.share_errors).max() < 3.5
    assert membership(trips, fit.mixture).mean(axis=0) == pytest.approx(fit.mixture.shares, abs=1e-5)


def test_bic_finds_the_number_of_segments():
    fits = estimator(as_trips(simulate(TWO, 400, 12)), starts=4).fit_while_bic_falls(6)
    assert [fit.segments for fit in fits] == [1, 2, 3]
    assert min(fits, key=lambda fit: fit.bic).segments == 2


@pytest.mark.parametrize("unit", [1e-4, 1e6])
def test_the_currency_does_not_matter(unit):
    frame = simulate(replace(TWO, outside=False), 100, 10)
    plain, scaled = (
        estimator(as_trips(frame.with_columns(pl.col("price") * each)), starts=2).fit(2) for each in (1, unit)
    )
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood)
    assert scaled.mixture.coefficients[:, 4] * unit == pytest.approx(
        plain.mixture.coefficients[:, 4], rel=1e-4
    )


def test_the_control_function_corrects_endogenous_prices():
    """Ten panels of 600 households, 15 trips and 200 weeks, with a shock of 1.5 times the price residual."""
    found = []
    for seed in range(10):
        frame = simulate(replace(TWO, shock=1.5), households=600, trips=15, seed=seed)
        plain = as_trips(frame)
        stage = fit_first_stage(frame, plain, ["display"], ["input_cost"])
        controlled = with_control(plain, stage.intercepts, stage.slopes, numbers(frame, ["input_cost"]))
        fits = [estimator(trips, starts=1).fit(2) for trips in (plain, controlled)]
        found.append([np.sort(-fit.mixture.coefficients[:, 4]) for fit in fits])
    biased, corrected = np.mean(found, axis=0)
    assert biased == pytest.approx([0.90, 2.44], abs=0.15)
    assert corrected == pytest.approx([1.5, 3.0], abs=0.1)


def test_the_first_stage_counts_each_store_week_once():
    frame = simulate(TWO, households=300, trips=10, weeks=30)
    stage = fit_first_stage(frame, as_trips(frame), ["display"], ["input_cost"])
    weeks = frame.unique(["week", "brand"])
    design = np.column_stack([weeks["brand"].to_dummies(), weeks["display"], weeks["input_cost"]])
    coefficients, [squares], _, _ = np.linalg.lstsq(design, weeks["price"].to_numpy())
    variance = squares / (120 - 6) * np.linalg.inv(design.T @ design)[-1, -1]
    assert (stage.rows, stage.df) == (120, (1, 114))
    assert stage.f_statistic == pytest.approx(coefficients[-1] ** 2 / variance)
    assert stage.intercepts == pytest.approx(coefficients[:4])


def test_an_instrument_common_to_all_brands_gets_a_slope_for_each():
    frame = simulate(TWO, 300, 10).with_columns(pl.col("input_cost").first().over("week"))
    stage = fit_first_stage(frame, as_trips(frame), ["display"], ["input_cost"])
    assert stage.df[0] == 4
    assert stage.slopes[:, 1] == pytest.approx([1, 0, 0, 0], abs=0.25)


@pytest.mark.parametrize(
    ("labels", "dates"),
    [
        (["10", "100", "9"], None),
        (["T10", "T11", "T9"], None),
        (["2024-02-01", "2024-10-01", "2024-01-15"], None),
        (["a", "b", "c"], ["2024-02-01", "2024-10-01", "2024-01-15"]),
    ],
)
def test_trips_are_put_in_time_order(labels, dates):
    frame = pl.DataFrame(
        {"customer": "x", "trip": labels, "brand": "a", "chosen": 1, "price": [2.0, 3.0, 1.0]}
    )
    if dates:
        frame = frame.with_columns(date=pl.Series(dates).str.to_date())
    trips = read_histories(as_panel(frame), ["a"], [], refusal=None).trips
    assert trips.attributes[trips.chosen, 0].tolist() == [1, 2, 3]

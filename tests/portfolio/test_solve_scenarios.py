"""Limits, serving, evidence and refusals, as a user meets them."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from app.client import JobFailedError, ServiceError
from benchmarks.portfolio_cases import LocalContext
from tests.portfolio.solve_support import customer, gains, outcome_of, policy, solve
from tests.support.engines import statuses, table
from workers.jobs.portfolio.demo import simulated_panel
from workers.jobs.portfolio.solving.paper import solve as solving
from workers.solvers.portfolio.paper.planning import decisions as deciding
from workers.solvers.portfolio.paper.simulate import Market, simulate

QUICK = {"grid": {"states": 33}, "tolerance": 1e-4}
BASIC = {"discount": 0.9, "effort": {"max": 50}}
WORTH = 0.9 / (1 - 0.9 * 0.5)
"""Of a unit of next period's state, at a discount of 0.9 and a persistence of 0.5."""


def model_of(*customers, **shared):
    return {"persistence": 0.5, "customers": list(customers), **shared}


@pytest.fixture(scope="module")
def segmented(outlay):
    customers = [customer(name, segment=name[0], effort_by_state=-0.03) for name in ("a1", "a2", "b1", "c1")]
    effort = {"max": 50, "segments": [{"segment": "b", "max": 3}, {"segment": "c", "min": 30}]}
    return solve(outlay, model_of(*customers), BASIC | {"effort": effort, "do_not_contact": ["a2 ", "new"]})


@pytest.fixture(scope="module")
def fitted(outlay):
    """Effort is worth more than the panel ever spent, and mass spend does nothing."""
    market = Market(customers=300, periods=10, effort=(60,), mass=1e-9, common_shock_sd=3)
    frame = simulated_panel(market, simulate(market, seed=1))
    return frame, outlay.fit("portfolio", outlay.upload(frame)["id"])


def test_limits_per_segment_and_customers_not_to_be_contacted(outlay, segmented):
    rows = {name: rest for name, *rest in table(outlay, segmented)["customer", "effort", "limit"].rows()}

    assert rows == {
        "a1": [pytest.approx(7, abs=2), None],
        "a2": [0, "do_not_contact"],
        "b1": [3, "max"],
        "c1": [30, "min"],
    }
    assert policy(outlay, segmented, "a2", state=20)["effort"] == 0
    assert policy(outlay, segmented, "new", state=20, segment="a")["effort"] == 0
    assert statuses(segmented)["do_not_contact"] == "warn"


def test_an_unknown_customer_gets_the_policy_of_its_segment(outlay, segmented):
    known, unknown = (policy(outlay, segmented, name, state=40, segment="a") for name in ("a1", "stranger"))

    assert (known["basis"], unknown["basis"]) == ("customer", "segment")
    assert (unknown["effort"], unknown["value"]) == pytest.approx((known["effort"], known["value"]), rel=1e-3)
    for query in ({"state": 40}, {"segment": "a"}, {"state": 40, "segment": "z"}):
        with pytest.raises(ServiceError) as refusal:
            policy(outlay, segmented, "stranger", **query)
        assert refusal.value.status == 404


def test_a_state_beyond_the_grid_is_marked(outlay, segmented):
    inside, outside = (policy(outlay, segmented, "a1", state=state) for state in (100, 1e12))

    assert (inside["extrapolated"], outside["extrapolated"]) == (False, True)
    assert 0 <= outside["effort"] < inside["effort"]


def test_the_reduced_functions_are_what_is_served(outlay, segmented):
    own = table(outlay, segmented, "customer_functions").filter(customer="a1")[1:-1:3]
    average = table(outlay, segmented, "segment_functions").filter(segment="a")[1:-1:6]

    for name, functions in (("a1", own), ("stranger", average)):
        for _, state, effort, value in functions.rows():
            served = policy(outlay, segmented, name, state=state, segment="a")
            assert (served["effort"], served["value"]) == pytest.approx((effort, value), rel=1e-3, abs=0.02)


def test_a_control_group_gets_no_effort(outlay, segmented):
    outlay.publish(segmented["id"], market="trial", holdout=0.5)

    asked = [{"customer": f"x{row}", "state": 80, "segment": "b"} for row in range(40)]
    parts = [
        each["portfolio"]
        for each in outlay.post("/policy", json={"market": "trial", "customers": asked})["policies"]
    ]

    assert {(part["holdout"], part["effort"]) for part in parts} == {(True, 0), (False, 3)}


def test_each_baseline_matches_its_closed_form(outlay):
    effects, states, recent = np.array([8.0, 20]), np.array([150.0, 50]), np.array([4.0, 1])
    customers = [
        customer(b, effort=b, state=s, recent_effort=e)
        for b, s, e in zip(effects, states, recent, strict=True)
    ]

    scenario = solve(outlay, model_of(*customers), BASIC)

    def worth(efforts):
        return np.sum(WORTH * effects * np.log1p(efforts) - efforts) / 0.1

    best = WORTH * effects - 1
    others = {
        "current_practice": recent,
        "no_spend": 0,
        "myopic": 0.9 * effects - 1,
        "proportional": best.sum() * states / 200,
    }
    found = {name: gain["estimate"] for name, gain in gains(scenario).items()}
    assert found == pytest.approx(
        {name: worth(best) - worth(efforts) for name, efforts in others.items()}, rel=1e-3
    )
    value = scenario["result"]["evidence"]["value"]
    assert value["low"] < scenario["result"]["total_value"] < value["high"]


def test_paths_have_the_mean_and_spread_of_the_model():
    customers = [customer(row, churn={"intercept": -3}) for row in range(50)]
    settings = {"discount": 0.9, "effort": {"max": 0}, "simulation": {"paths": 2000}}

    steady = outcome_of(model_of(*(each | {"churn": None} for each in customers)), settings).result.paths
    leaving = outcome_of(model_of(*customers), settings | {"simulation": {}}).result.paths

    spread = 1.645 * 20 * np.sqrt(50 / (1 - 0.25))
    assert steady.sales.mean == pytest.approx(50 * (40 + 40 * 0.5 ** np.arange(24)), rel=0.01)
    assert steady.sales.high[-1] - steady.sales.low[-1] == pytest.approx(2 * spread, rel=0.06)
    assert leaving.customers.mean == pytest.approx(50 / (1 + np.exp(-3)) ** np.arange(24), rel=0.04)


def test_the_panel_sets_the_limits_and_a_useless_mass_spend_is_held(outlay, fitted):
    frame, model = fitted

    scenario = outlay.solve(model["id"], {"discount": 0.95, "noise": "residuals"})
    wider = outlay.solve(model["id"], {"discount": 0.95, "effort": {"max": 500}})

    result, last_masses = scenario["result"], frame.filter(customer="1").sort("period")["mass"].tail(3)
    assert set(table(outlay, scenario)["effort"]) == {frame["effort"].max()}
    assert result["mass"] == pytest.approx(last_masses.mean())
    assert (result["limits"]["mass"], result["limits"]["customers_at_max"]) == ("held", 300)
    assert statuses(scenario).items() >= {"limits": "warn", "mass_held": "warn", "gain": "pass"}.items()
    assert statuses(wider).items() >= {"limits": "pass", "extrapolation": "warn"}.items()
    baseline = result["evidence"]["baselines"][0]
    assert (
        baseline["gain_with_uncertainty"]["low"]
        < baseline["gain"]["low"] - 0.005 * baseline["gain"]["estimate"]
    )


def test_a_plan_that_has_not_converged_cannot_be_published(outlay):
    scenario = solve(
        outlay,
        model_of(customer("a", mass=9, effort_by_state=-0.03)),
        BASIC | {"mass": {"max": 50}, "max_iterations": 1},
    )

    assert not scenario["result"]["converged"]
    with pytest.raises(ServiceError) as refusal:
        outlay.publish(scenario["id"])
    assert refusal.value.status == 409


def test_the_currency_unit_and_the_order_do_not_matter():
    def solved(unit, order):
        churn = {"intercept": -2, "state": -0.01 / unit, "effort": -0.2}
        customers = [
            customer(
                size,
                state=80 * size * unit,
                intercept=10 * unit,
                effort=9 * size * unit,
                noise_sd=0,
                mass=3 * unit,
                churn=churn,
            )
            for size in np.linspace(0.5, 2, 100)[::order]
        ]
        limit = {"max": 400 * unit}
        settings = {"discount": 0.9, "effort": limit, "mass": limit, "budget": 900 * unit} | QUICK
        outcome = outcome_of(model_of(*customers, floor=0, response_unit=unit), settings)
        amounts = outcome.tables["decisions"]["effort", "value"][::order].to_numpy().ravel()
        return np.append(amounts, outcome.result.mass) / unit

    assert solved(1e-4, -1) == pytest.approx(solved(1e6, 1), rel=1e-4)


def test_a_sample_and_shuffled_parts_give_what_all_customers_would(monkeypatch):
    class Backwards(LocalContext):
        def map(self, part, inputs, own_work=None):
            assert len(inputs) > 3
            return super().map(part, inputs[::-1], own_work)[::-1]

    draws = np.random.default_rng(0).lognormal(0, 0.5, (600, 3))
    customers = [
        customer(row, state=60 * a, intercept=20 * a, effort=8 * b, mass=0.4 * c, effort_by_state=-0.02)
        for row, (a, b, c) in enumerate(draws)
    ]
    parameters, settings = (
        model_of(*customers, floor=0),
        BASIC | {"mass": {"max": 900}, "budget": 2000} | QUICK | {"discount": 0.8},
    )
    sampled = settings | {"simulation": {"customers": 150}}

    whole, in_one = outcome_of(parameters, settings), outcome_of(parameters, sampled)
    monkeypatch.setattr(deciding, "_PART_STATES", 2048)
    in_parts = outcome_of(parameters, sampled, Backwards())

    assert in_parts.tables["decisions"].equals(in_one.tables["decisions"])
    assert pl.concat(in_parts.policies).equals(pl.concat(in_one.policies))
    assert in_one.result.total_value == pytest.approx(whole.result.total_value, rel=0.001)
    assert in_one.result.mass == pytest.approx(whole.result.mass, rel=0.01)
    for name in ("effort", "value"):
        assert in_one.tables["decisions"][name].to_numpy() == pytest.approx(
            whole.tables["decisions"][name].to_numpy(), rel=0.01, abs=0.01
        )


@pytest.mark.parametrize(
    ("columns", "shared", "settings", "effort"),
    [
        ({"state": 0, "intercept": 0, "effort": 0, "noise_sd": 0}, {"floor": 0}, {}, 0),
        ({"noise_sd": 0}, {}, {"effort": {"max": 1e12}}, 8 * WORTH - 1),
        ({"state": -500, "intercept": -900}, {"floor": 0}, {}, 0),
        ({"state": 1e12, "intercept": 1e12, "effort": 1e11}, {}, {"effort": {"max": 1e13}}, 1e11 * WORTH),
        ({"churn": {"intercept": 900}}, {}, {"budget": 5}, 0),
        ({"effort": -4}, {}, {"budget": 0}, 0),
        ({}, {"response": "sqrt"}, {"budget": 0}, 0),
        ({}, {"response": "log"}, {"effort": {"min": 1, "max": 50}}, 8 * WORTH),
        (
            {},
            {"persistence": 0.999},
            {"discount": 0.9999, "effort": {"max": 1e5}},
            7.9992 / (1 - 0.9999 * 0.999) - 1,
        ),
        ({"effort": 900}, {"persistence": -0.99}, {"discount": 0.01}, 9 / 1.0099 - 1),
        (
            {},
            {"response": "linear"},
            {"effort": {"max": 1e6, "cost": {"power": 1.5}}},
            (8 * WORTH / 1.5) ** 2,
        ),
        ({"price": -1}, {}, {"price": {"min": 3, "max": 3, "unit_cost": 2}}, 8 * WORTH - 1),
    ],
    ids=str,
)
def test_extreme_customers_get_the_closed_form(columns, shared, settings, effort):
    outcome = outcome_of(
        model_of(customer("a", **columns), **shared), BASIC | settings | {"simulation": {"paths": 8}}
    )

    assert outcome.result.converged
    assert outcome.result.total_effort == pytest.approx(effort, rel=1e-4)


@pytest.mark.parametrize(
    ("columns", "shared", "settings", "cause"),
    [
        ({}, {"persistence": 1.02}, {}, "Persistence is unstable"),
        ({"effort_by_state": 0.2}, {}, {}, "Lower `effort.max`"),
        ({"mass": 2}, {}, {}, "`mass.max`"),
        ({"price": -1}, {}, {}, "depend on a price"),
        ({}, {"response": "log"}, {}, "`effort.min` above 0"),
        ({}, {}, {"effort": {"min": 5, "max": 9}, "budget": 4}, "cannot cover the least spend"),
        ({}, {}, {"effort": {"menu": [5], "max": 3}}, "No amount of `effort.menu`"),
        ({}, {}, {"effort": {"max": 9, "segments": [{"segment": "z"}]}}, "names 'z'"),
        ({}, {}, {"effort": {}}, "effort.max"),
        ({}, {}, {"effort": {"min": 9, "max": 1}}, "above `max`"),
        ({}, {}, {"noise": "residuals"}, "no residuals"),
        ({}, {}, {"margin": 1, "price": {"min": 1, "max": 2}}, "not both"),
        ({}, {"response": "linear"}, {"effort": {"cost": {"power": 0.5}}, "budget": 9}, "Raise the power"),
        ({"effort": 1e15}, {"response": "linear"}, {"effort": {"max": 1e15}}, "too large"),
    ],
    ids=str,
)
def test_refusals_name_the_cause(outlay, columns, shared, settings, cause):
    with pytest.raises((JobFailedError, ServiceError), match=cause):
        solve(outlay, model_of(customer("a", **columns), **shared), BASIC | settings)


def test_a_second_lag_and_a_price_that_was_never_seen_are_refused(outlay, fitted):
    model = fitted[1]

    with pytest.raises(JobFailedError, match="value_lags"):
        outlay.solve(outlay.fit("portfolio", model["panel"], {"value_lags": [1, 2]})["id"], BASIC)
    with pytest.raises(JobFailedError, match="no effect of price"):
        outlay.solve(model["id"], {"discount": 0.9, "price": {"min": 1, "max": 2}})


def test_a_fitted_price_is_chosen_and_those_who_left_get_nothing(outlay):
    market = Market(customers=300, periods=20, price=-6, churn=(-4, 0, 0))
    frame = simulated_panel(market, simulate(market))
    model = outlay.fit("portfolio", outlay.upload(frame)["id"], {"churn": {}})
    settings = {"discount": 0.8, "price": {"min": 10, "max": 40, "unit_cost": 5}, "effort": {"max": 0}}

    scenario = outlay.solve(model["id"], settings | QUICK)

    decisions = table(outlay, scenario)
    gone = policy(outlay, scenario, decisions.filter(limit="departed")["customer"][0], state=50)
    # Sales of 180 - 6 P at a cost of 5 make the most profit at 17.5.
    assert scenario["result"]["price"] == pytest.approx(17.5, rel=0.05)
    assert decisions.height == 300
    assert (gone["effort"], gone["value"], gone["basis"]) == (0, 0, "departed")


@pytest.mark.parametrize(
    "settings",
    [
        BASIC,
        BASIC | {"budget": 30, "mass": {"max": 50}},
        BASIC | {"budget": 12, "effort": {"menu": [0, 1, 4]}, "do_not_contact": ["3"]},
        BASIC | {"margin": None, "price": {"min": 1, "max": 2, "unit_cost": 0.5, "paid_on": "next"}},
        BASIC | {"margin": None, "price": {"min": 1, "max": 2, "unit_cost": 0.5}},
    ],
)
def test_the_closed_form_gives_what_the_grids_do(monkeypatch, settings):
    customers = [
        customer(row, state=10 * row, intercept=20 + row, effort=2 + row % 3, noise_sd=row % 7)
        | {"mass": 0.4 * ("mass" in settings), "price": -5 * ("price" in settings)}
        for row in range(12)
    ]
    parameters, settings = model_of(*customers), settings | QUICK

    closed = outcome_of(parameters, settings)
    monkeypatch.setattr(solving, "is_linear", lambda problem: False)
    gridded = outcome_of(parameters, settings)

    assert closed.result.total_effort > 0
    for name in ("decisions", "customer_functions"):
        assert_frame_equal(closed.tables[name], gridded.tables[name], rel_tol=1e-5, abs_tol=1e-4)
    sizes = [pl.concat(each.policies)["record"].bin.size() for each in (closed, gridded)]
    assert sizes[0].equals(sizes[1])

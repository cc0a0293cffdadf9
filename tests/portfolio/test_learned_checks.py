"""What the learned dynamics say when the data cannot support an answer, and what a plan then does."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from app.engines.portfolio.options import PortfolioOptions
from benchmarks.portfolio_cases import LocalContext, as_panel
from tests.portfolio.learned_support import contact, fit, fitted, holds, solve, warned
from workers.jobs.portfolio import JOBS
from workers.solvers.errors import SolverError
from workers.solvers.portfolio.learned.simulate import Shop
from workers.solvers.portfolio.paper.estimation.customers import expected_value

BOUGHT_BEFORE = (pl.col("value").shift().over("customer") > 0).fill_null(False)


def test_a_sound_panel_is_only_reminded_that_no_experiment_stands_behind_it():
    shop = fitted()
    assert warned(shop.model).keys() == {"same_period"}
    assert f"{shop.channel().hidden_cause:.1%}" in warned(shop.model)["same_period"]
    assert not warned(shop.solve(effort={"max": 6}))


@pytest.mark.parametrize("effort", [pl.lit(2.0), 2.0 * BOUGHT_BEFORE], ids=["constant", "a fixed rule"])
def test_without_variation_the_plan_keeps_to_current_practice(effort):
    model = fit(fitted().frame.with_columns(effort=effort))
    assert "too little variation" in warned(model)["variation"]
    assert model.result.channels[0].return_ is None
    result = solve(model).result
    assert result.spend == pytest.approx(result.channels[0].usual_spend, rel=0.05)
    assert result.evidence.coming_period.model_dump() == {"estimate": 0, "low": 0, "high": 0}
    assert solve(model, effort={"min": 0}, budget=result.spend / 2).result.spend == pytest.approx(
        result.spend / 2, rel=0.01
    )


def test_a_segment_that_was_never_contacted_is_left_as_it_is():
    frame = fitted(contact(by_tier=(0, 1, 1))).frame
    model = fit(frame.with_columns(pl.col("effort") * (pl.col("tier") != "basic")), segments=["tier"])
    decisions = solve(model).tables["decisions"]
    assert "never varied" in warned(model)["variation"]
    assert decisions.filter(segment="basic").select("effort", "limit").unique().rows() == [(0, "held")]
    assert decisions.filter(segment="plus")["effort"].mean() > 0.5


def test_effort_that_is_aimed_by_something_the_model_misses_fails_the_placebo():
    anniversary = (pl.col("value").shift(5).over("customer") > 0).fill_null(False)
    assert "placebo" in warned(fit(fitted().frame.with_columns(pl.col("effort") * (0.4 + anniversary))))


def test_a_forecast_that_a_simple_rule_beats_is_named():
    contract = pl.when(pl.col("period") > 20).then(pl.col("customer").cast(float)).otherwise("value")
    frame = fitted(Shop(customers=300)).frame.with_columns(value=contract)
    assert "worse than a simple rule" in warned(fit(frame))["backtest"]


def test_a_gain_in_doubt_moves_spend_only_part_of_the_way():
    outcome = fitted(replace(contact(lifts=(0.12,)), customers=60, periods=8), seed=3).solve()
    assert {"gain", "caution"} <= warned(outcome).keys()
    assert 0.2 < outcome.result.spend / outcome.result.channels[0].usual_spend < 1.5


def test_a_panel_with_no_effort_gets_forecasts_values_and_the_advice_to_test():
    model = fit(fitted().frame.drop("effort"), dynamics="auto")
    outcome = solve(model)
    assert "Run a test" in warned(model)["variation"]
    assert model.table("forecast")["next"].sum() == pytest.approx(
        np.nansum(fitted().trading.sales[-6:]) / 6, rel=0.05
    )
    assert (outcome.result.spend, outcome.tables["decisions"]["value"].min() > 0) == (0, True)
    assert "nothing to plan yet" in outcome.result.summary


def test_a_lift_test_or_a_prior_settles_what_history_cannot():
    frame = fitted().frame.with_columns(effort=pl.lit(2.0))
    test = {"channel": "effort", "treated": 2, "estimate": 9, "std_error": 0.5}
    holds(fit(frame, lift_tests=[test]).result.channels[0].return_, 4.5, narrower_than=2)
    holds(
        fit(frame, priors=[{"channel": "effort", "return": 7, "std_error": 0.5}]).result.channels[0].return_,
        7,
        2.5,
    )


class Exploring(LocalContext):
    def __init__(self, drawn):
        self.drawn = drawn

    def draws(self, market, panel):
        return self.drawn


@pytest.mark.parametrize(("tipped", "verdict"), [(3, "disagree"), (0, "do not conflict")])
def test_an_experiment_wins_where_history_misleads(tipped, verdict):
    shop = replace(contact(lifts=(0,)), tipped=tipped, rate=1.5, customers=2_000)
    frame, rng = fitted(shop).frame, np.random.default_rng(0)
    late, told = pl.col("period") > 20, pl.Series(2.0 * rng.integers(2, size=frame.height))
    frame = frame.with_columns(effort=pl.when(late).then(told).otherwise("effort"))
    pair = pl.Array(pl.Float32, 2)
    drawn = frame.filter(late).select(
        "customer",
        pl.col("period") - 1,
        channel=pl.lit("effort"),
        amount="effort",
        amounts=pl.lit([0, 2]).cast(pair),
        chances=pl.lit([0.5, 0.5]).cast(pair),
    )
    outcome = JOBS.fit(as_panel(frame), PortfolioOptions(experiment="live"), Exploring(drawn))
    assert verdict in next(check.message for check in outcome.checks if check.name == "experiment")
    holds(outcome.result.channels[0].return_, 0, narrower_than=8)
    assert (fitted(shop).channel().return_.low > 4) == bool(tipped)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda frame: frame.filter(period=1), "Too few periods"),
        (lambda frame: frame.with_columns(value=0.0), "0 or blank in every row"),
        (lambda frame: frame.with_columns(pl.col("period") * 100), "use longer periods"),
    ],
)
def test_a_panel_that_cannot_be_learned_from_is_refused_by_its_cause(change, cause):
    with pytest.raises(SolverError, match=cause):
        fit(change(fitted().frame))


@pytest.mark.parametrize("seed", range(12))
def test_tiny_and_odd_panels_give_finite_plans_or_a_cause(seed):
    rng = np.random.default_rng(seed)
    customers, periods = rng.choice([1, 4, 30]), rng.choice([2, 3, 6, 30])
    rows = customers * periods

    def column(scale):
        return np.where(rng.random(rows) < 0.1, np.nan, scale * rng.choice([0, 0, 1, 2, 50], rows))

    frame = pl.DataFrame(
        {
            "customer": np.repeat(np.arange(customers), periods).astype(str),
            "period": np.tile(np.arange(periods), customers),
            "value": column(10.0 ** rng.integers(-3, 9)) * rng.choice([1, 1, -1], rows if seed % 2 else 1),
            "effort_a": column(1),
            "effort_b": column(seed % 3),
            "mass_c": np.tile(rng.choice([0.0, 100], periods), customers),
        }
    ).fill_nan(None)
    try:
        outcome = solve(model := fit(frame), discount=0.9, budget=None if seed % 2 else 1e4)
    except SolverError as error:
        assert "Too few" in str(error)  # noqa: PT017
        return
    for table in (*outcome.tables.values(), model.table("forecast")):
        assert np.isfinite(table.select(pl.col(pl.Float64, pl.Float32)).fill_null(0).to_numpy()).all()
    assert len(next(iter(outcome.policies))) == customers


def test_a_customer_with_no_noise_is_expected_at_the_greater_of_their_mean_and_the_floor():
    assert expected_value(np.array([-2.0, 1, 5]), np.zeros(3), 1) == pytest.approx([1, 1, 5])


def test_the_demo_passes_every_check_of_the_dynamics_that_it_uses():
    demo = JOBS.demo()
    model = fit(
        demo.panel.with_columns(pl.col("period").rank("dense").cast(int)), dynamics="auto", **demo.options
    )
    assert (model.result.dynamics, warned(model), warned(solve(model, **demo.settings))) == (
        "learned",
        {},
        {},
    )
    assert JOBS.comparison.coefficients(model.result).keys() == {"effort.return"}

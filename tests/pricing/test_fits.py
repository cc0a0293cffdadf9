"""From a file to prices, through HTTP."""

import io
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from app.client import JobFailedError
from app.dashboard.views.pricing import VIEWS
from app.engines.pricing import ENGINE
from tests.pricing.cases import bodies, small_case, trial_panel
from tests.support.engines import run_example, statuses
from workers.jobs.pricing import JOBS
from workers.jobs.pricing.fitting import checks
from workers.solvers.pricing.simulate import simulate_promotions

QUICK = {"chains": 2, "draws": 100}


def fit(outlay, frame, **options):
    return outlay.fit("pricing", outlay.upload(frame, kind="prices", name="prices")["id"], options)


def table(outlay, model, name):
    return pl.read_csv(io.BytesIO(outlay.table(model["id"], name)))


def plain(prices, demand):
    return pl.DataFrame({"period": range(len(prices)), "price": prices, "demand": demand})


@pytest.fixture(scope="module")
def tuna(shared):
    return shared / "data/tuna/tuna.csv"


@pytest.fixture(scope="module")
def demo_model(outlay):
    return fit(outlay, JOBS.demo().panel, **JOBS.demo().options)


def test_the_demo_passes_every_check_and_publishes(outlay, demo_model):
    scenario = outlay.solve(demo_model["id"], JOBS.demo().settings)
    assert {*statuses(demo_model).values(), *statuses(scenario).values()} == {"pass"}
    for series in demo_model["result"]["series"]:
        assert series["coefficients"]["cycle_1"] == pytest.approx(13, rel=0.02)
    for firm in scenario["result"]["firms"]:
        assert firm["revenue_range"]["low"] < firm["revenue"] < firm["revenue_range"]["high"]
        assert firm["gain_range"]["mean"] == pytest.approx(
            firm["revenue"] - firm["revenue_holding_prices"], rel=0.02
        )
    assert scenario["result"]["periods"][0] == "157"
    outlay.publish(scenario["id"])


def test_views_draw_both_kinds_of_model_and_suggest_settings_that_solve(outlay, demo_model):
    for model in (demo_model, outlay.supply("pricing", bodies(small_case(sensitivity=[2] * 5))[0])):
        result = ENGINE.model_result.model_validate(model["result"])
        charts = [
            block for block in VIEWS.model(result).blocks if block.title.startswith("Price sensitivity")
        ]
        assert [chart.lines[-1].high for chart in charts] == [one.forecast.high for one in result.series]
        assert JOBS.comparison.coefficients(result)
        plan = outlay.solve(model["id"], VIEWS.suggest_settings(result))["result"]
        view = VIEWS.scenario(ENGINE.scenario_result.model_validate(plan))
        assert plan["converged"]
        assert view.figures[1].value == plan["firms"][0]["services"][0]["prices"][0]


def test_the_documented_examples_work_together(outlay):
    parameters, settings = (
        body.model_json_schema()["examples"][0] for body in (ENGINE.parameters, ENGINE.settings)
    )
    assert outlay.solve(outlay.supply("pricing", parameters)["id"], settings)["result"]["converged"]


def test_tuna_gives_the_reference_backtest_and_switches_to_the_log_model(outlay, tuna):
    model = fit(outlay, tuna, equation="paper")
    result = model["result"]
    scores = {
        one["name"]: (one["wape"], one["wape_whole"], one["rmse"] / 1e3)
        for one in result["backtest"]["scores"]
    }
    expected = {
        "last_value": (0.911, 2.230, 46.037),
        "median": (0.635, 0.635, 32.895),
        "log_log": (0.542, 0.542, 18.695),
        "log_log_rivals": (0.476, 0.476, 20.346),
        "log": (0.428, 0.424, 21.099),
    }
    for name, figures in expected.items():
        assert scores[name] == pytest.approx(figures, abs=6e-4)
    assert result["backtest"]["verdicts"] == {"additive": "lost", "log": "won"}
    assert (result["equation"], result["backtest"]["winner"]) == ("log", "log")
    assert VIEWS.model(ENGINE.model_result.model_validate(result)).blocks[1].rows
    forced = outlay.solve(model["id"], {"horizon": 3, "equation": "additive", "firms": [{"name": "hh"}]})
    assert statuses(forced)["backtest"] == "fail"


def test_a_plan_from_a_model_that_lost_fails_a_check(outlay, tuna):
    model = fit(outlay, tuna, method="kalman")
    assert model["result"]["backtest"]["verdict"] == "lost"
    assert statuses(model)["backtest"] == "fail"
    scenario = outlay.solve(model["id"], {"horizon": 3, "firms": [{"name": "hh"}]})
    assert statuses(scenario)["backtest"] == "fail"
    assert scenario["result"]["summary"].startswith("Do not use this result: it fails on backtest.")


def test_the_tuna_example_runs(outlay, tuna):
    output = run_example("pricing_tuna", tuna, outlay.url)
    assert "The elasticity equation won its backtest" in output
    assert "Next period, bumble_bee prices canned_tuna at 0." in output
    assert "[fail]" not in output


def test_the_log_model_recovers_its_parameters_and_expects_mean_demand(outlay):
    [prices], [demand] = simulate_promotions(1, 2_000, 4, np.random.default_rng(0))
    model = fit(outlay, plain(prices, demand), equation="paper")
    log = model["result"]["series"][0]["log_model"]
    assert model["result"]["equation"] == "log"
    for name, truth in {"intercept": 5, "carry_over": 0.3, "sensitivity": 0.4}.items():
        assert abs(log[name]["estimate"] - truth) < 3 * log[name]["std_error"] < 0.1 * truth
    held = [{"name": "firm1", "services": [{"name": "service1", "price_min": 10, "price_max": 10}]}]
    [firm] = outlay.solve(model["id"], {"horizon": 20, "firms": held})["result"]["firms"]
    kept = log["carry_over"]["estimate"]
    steady = np.exp(log["intercept"]["estimate"] / (1 - kept) + log["noise_sd"] ** 2 / (1 - kept**2) / 2)
    assert firm["services"][0]["demand"][-1] == pytest.approx(steady)
    assert firm["revenue_range"]["low"] < firm["revenue"] < firm["revenue_range"]["high"]


@pytest.mark.parametrize("method", ["auto", "kalman", "ar1", "ar2", "harmonic", "far"])
def test_every_learner_tracks_sensitivity_through_holes_and_plans_on_its_forecast(outlay, method):
    frame, trial = trial_panel()
    blank = pl.when(pl.col("period").is_in([30, 31, 127])).then(None).otherwise("demand").alias("demand")
    frame = frame.with_columns(blank).filter(pl.col("period") != 60)
    model = fit(outlay, frame, method=method, reference_window=7, **QUICK)
    [series] = model["result"]["series"]
    assert series["observations"] == 114
    assert np.corrcoef(series["sensitivity"]["mean"][7:], trial.sensitivity[:120])[0, 1] > 0.85
    assert method != "auto" or "far" not in series["bic"]
    assert (series["sampler"] is not None) == ("convergence" in statuses(model)) == (method in ("ar1", "far"))
    forecast = table(outlay, model, "forecast")
    assert forecast["period"].to_list() == list(range(128, 158))
    assert (forecast["sensitivity_low"] < forecast["sensitivity_high"]).all()

    anything = [{"name": "us", "services": [{"name": "ticket"}]}]
    [firm] = outlay.solve(model["id"], {"horizon": 4, "firms": anything})["result"]["firms"]
    [plan] = firm["services"]
    prices = [*frame["price"][-7:], *plan["prices"]]
    gaps = [np.mean(prices[period : period + 7]) - prices[period + 7] for period in range(4)]
    np.testing.assert_allclose(
        np.diff(plan["demand"]), (forecast["sensitivity"][:4].to_numpy() * gaps)[1:], atol=1e-6
    )
    assert (firm["name"], plan["name"]) == ("us", "ticket")


def test_chains_that_disagree_fail_a_check(outlay, monkeypatch):
    monkeypatch.setattr("workers.solvers.pricing.estimation.sensitivity.MOST_EXTENSION", 1)
    model = fit(outlay, trial_panel()[0], method="far", reference_window=7, **QUICK)
    assert model["result"]["series"][0]["sampler"]["r_hat"] > checks.UNUSABLE_R_HAT
    assert statuses(model)["convergence"] == "fail"


def test_negative_sensitivity_is_learned_and_flagged(outlay):
    model = fit(outlay, trial_panel("composite_sine")[0], reference_window=7)
    assert min(model["result"]["series"][0]["forecast"]["mean"]) < -1
    assert statuses(model)["sensitivity"] == "warn"


def test_dated_periods_carry_on_into_the_plan(outlay):
    weeks = [date(2024, 1, 1) + timedelta(weeks=week) for week in range(47)]
    model = fit(outlay, trial_panel(periods=40)[0].with_columns(period=pl.Series(weeks)), reference_window=7)
    assert outlay.solve(model["id"], {"horizon": 2})["result"]["periods"] == ["2024-11-25", "2024-12-02"]


def test_series_that_cannot_be_learned_are_named_and_left_out(outlay):
    frame = trial_panel()[0]
    parts = {
        "good": frame,
        "new": frame.tail(9),
        "gone": frame.head(60),
        "flat": frame.with_columns(price=0.1),
    }
    panel = pl.concat(part.with_columns(service=pl.lit(name)) for name, part in parts.items())
    model = fit(outlay, panel, reference_window=7)
    assert table(outlay, model, "series")["service"].to_list() == ["good"]
    assert statuses(model)["coverage"] == "warn"
    assert [
        one["name"] for one in outlay.solve(model["id"], {"horizon": 2})["result"]["firms"][0]["services"]
    ] == ["good"]
    for name, complaint in (
        ("flat", "never leaves the reference price"),
        ("other", "Choose from: flat, good, new"),
    ):
        with pytest.raises(JobFailedError, match=complaint):
            outlay.solve(model["id"], {"firms": [{"name": "firm1", "services": [{"name": name}]}]})


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (plain([5.0], [1.0]), "0 of the 8 changes"),
        (plain([0.1] * 40, np.arange(40.0)), "never leaves the reference price"),
        (plain(np.arange(20.0), [1.0, None] * 10), "0 of the 8 changes"),
    ],
)
def test_a_history_that_teaches_nothing_is_refused(outlay, frame, complaint):
    with pytest.raises(JobFailedError, match=complaint):
        fit(outlay, frame)


PRICES = np.random.default_rng(0).uniform(5, 15, 40)
EXACT = 500 + 3 * np.cumsum([PRICES[max(0, now - 4) : max(1, now)].mean() - PRICES[now] for now in range(40)])
AWKWARD = {
    "no noise": plain(PRICES, EXACT),
    "constant demand": plain(PRICES, [7.0] * 40),
    "no demand": plain(PRICES, [0.0] * 40),
    "negative demand": plain(PRICES, EXACT - 500),
    "huge and tiny": plain(PRICES * 1e-9, EXACT * 1e9),
    "one spike": plain(PRICES, [1.0] * 35 + [1e12] + [1.0] * 4),
    "one price change": plain([5.0] * 35 + [0.0] * 5, EXACT),
    "barely long enough": plain(PRICES[:12], EXACT[:12]),
}


@pytest.mark.parametrize("method", ["auto", "ar1", "far"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_histories_get_an_answer_with_honest_checks(outlay, name, method):
    model = fit(outlay, AWKWARD[name], method=method, **QUICK)
    scenario = outlay.solve(model["id"], {"horizon": 3})
    if name == "no noise":
        assert model["result"]["series"][0]["forecast"]["mean"][0] == pytest.approx(3, rel=0.01)
    elif name not in ("huge and tiny", "negative demand"):
        assert {statuses(scenario)[check] for check in ("backtest", "sensitivity")} != {"pass"}

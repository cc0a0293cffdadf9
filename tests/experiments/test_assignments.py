"""Exploration and control groups, as `/policy`, the exports and a fit see them."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

from app.engines.portfolio.exploration import ExploredChannel, Lotteries
from app.engines.portfolio.policy import Direct, Leeway
from app.experiments.holdout import held_out_among, is_held_out
from app.store import panels
from tests.experiments.shop import Shop, supplied, table, told
from tests.support.calls import refusal, toy_model
from workers.workflow import draws

NAMES = [f"c{n}" for n in range(3000)]
TOLD = ["customer", "effort", "holdout", "explored", "probability"]


@pytest.fixture(scope="module")
def plan(outlay):
    return supplied(outlay)["id"]


def same(ours, theirs):
    assert_frame_equal(ours.select(TOLD), theirs.select(TOLD), check_row_order=False, check_exact=True)


def test_every_route_gives_the_same_answer(outlay, plan):
    outlay.publish(plan, market="a/b", holdout=0.1, explore=0.2)

    parts = told(outlay, NAMES, "a/b")

    same(parts, table(outlay, "/markets/a/b/assignments"))
    same(parts, table(outlay, f"/scenarios/{plan}/decisions", market="a/b"))
    for row in parts.filter("explored").head(5).to_dicts():
        for state in (None, 500):
            part = outlay.policy(row["customer"], market="a/b", state=state)["portfolio"]
            assert (part["effort"], part["probability"]) == (row["effort"], row["probability"])
            assert part["channels"] == {"effort": row["effort"]}
    planned = told(outlay, NAMES, "a/b", scenario=plan)
    assert ((parts["effort"] != planned["effort"]) == parts["explored"]).filter(~parts["holdout"]).all()
    assert parts["explored"].mean() == pytest.approx(0.18, abs=0.025)


def test_stated_probabilities_and_spend_are_the_frequencies_over_seeds(outlay):
    scenario = supplied(outlay, 150, budget=110)["id"]
    runs = []
    for seed in range(60):
        stated = outlay.publish(scenario, market="odds", explore=0.5, explore_seed=seed)["exploration"]
        runs.append(told(outlay, NAMES[:150], "odds"))
    seen = pl.concat(runs).group_by("customer", "effort").agg(pl.len(), pl.col("probability").unique())

    assert 0 < stated["channels"][0]["dearer"] < 1
    assert seen["probability"].list.len().max() == 1
    chance, count = seen["probability"].list.first().to_numpy(), seen["len"].to_numpy()
    common = (chance > 0.05) & (chance < 1)
    scores = (count - 60 * chance)[common] / np.sqrt(60 * chance * (1 - chance))[common]
    assert abs(scores.mean()) < 0.15
    assert scores.std() == pytest.approx(1, abs=0.15)
    spends = np.array([run["effort"].sum() for run in runs])
    assert spends.max() <= 110
    planned = outlay.read(scenario)["result"]["spend"]
    assert spends.mean() - planned == pytest.approx(stated["spend_change"], abs=4 * spends.std() / 60**0.5)
    assert spends.var() == pytest.approx(stated["spend_variance"], rel=0.4)


def test_draws_keep_menus_caps_the_budget_and_the_list(outlay):
    limits = {"menu": [0, 1, 3, 7], "max_share_of_state": 0.1}
    scenario = supplied(outlay, 1000, effort=limits, budget=900, do_not_contact=NAMES[900:1000])
    outlay.publish(scenario["id"], market="limits", explore=0.5)

    parts = told(outlay, NAMES[:1000], "limits")

    assert set(parts["effort"]) <= {0, 1, 3}
    assert (parts["effort"].to_numpy() <= 0.1 * (20 + np.arange(1000) % 50)).all()
    assert parts["effort"].sum() <= 900
    assert parts[900:].select("effort", "explored", "probability").unique().rows() == [(0, False, 1)]
    drawn = parts.filter("explored", pl.col("effort") == 3)["customer"][0]
    assert outlay.policy(drawn, market="limits", state=15)["portfolio"]["effort"] == 1


def test_a_control_group_left_to_current_practice_is_told_nothing(outlay, plan):
    outlay.publish(plan, market="usual", holdout=0.3, holdout_gets="current_practice")
    assert outlay.publish(plan, market="usual")["holdout_gets"] == "current_practice"

    parts, log = told(outlay, NAMES, "usual"), table(outlay, "/markets/usual/assignments")

    assert (parts["effort"].is_null() == parts["holdout"]).all()
    assert (log["effort"].is_null() == log["holdout"]).all()
    assert set(log.select("holdout", "probability").rows()) == {(True, 0.3), (False, 0.7)}
    held = outlay.policy(parts.filter("holdout")["customer"][0], market="usual")["portfolio"]
    assert held["channels"] == {"effort": None}


def test_periods_move_with_the_data_and_the_past_can_be_rebuilt(outlay):
    shop = Shop()
    first = shop.plan(outlay, "moving")["id"]
    opened = outlay.publish(first, market="moving", explore=0.3, holdout=0.1)
    said = {"2020-11-01": shop.obey(outlay, "moving")}
    outlay.upload(shop.frame, name="moving")
    said["2020-12-01"] = shop.obey(outlay, "moving")
    outlay.publish(shop.plan(outlay, "moving")["id"], market="moving")
    said["2021-01-01"] = shop.obey(outlay, "moving")
    said["2021-02-01"] = shop.obey(outlay, "moving")
    panel = outlay.upload(shop.frame, name="moving")["id"]
    rolled_back = outlay.publish(first, market="moving")
    said["2021-03-01"] = told(outlay, shop.names, "moving")

    assert (opened["period"], rolled_back["period"]) == ("2020-11-01", "2021-03-01")
    assert outlay.read(opened["id"])["latest_period"] == "2020-12-01"
    log = table(outlay, "/markets/moving/assignments")
    assert log.height == 5 * 600
    for period, parts in said.items():
        same(parts, log.filter(period=period))
    same(said["2020-12-01"], table(outlay, "/markets/moving/assignments", period="2020-12"))
    both = said["2020-11-01"]["explored"] & said["2020-12-01"]["explored"]
    assert both.mean() == pytest.approx(0.9 * 0.3**2, abs=0.035)
    assert table(outlay, "/markets/moving/assignments", stopgaps=True, customer="c7")["replaced"].sum() == 2

    database = outlay.runner.database
    logged = draws.logged(database, "moving", panels.load(database, panel).layout, lambda: None)
    for period, parts in enumerate(list(said.values())[:4], 10):
        rows = parts.filter(~pl.col("holdout")).join(logged.filter(period=period), "customer", "full")
        assert (rows["effort"] == rows["amount"]).sum() == rows.height
        amounts, chances = rows["amounts"].to_numpy(), rows["chances"].to_numpy()
        own = (chances * np.isclose(amounts, rows["amount"].to_numpy()[:, None])).sum(axis=1)
        np.testing.assert_allclose(chances.sum(axis=1), 1, rtol=1e-6)
        np.testing.assert_allclose(own, 1 if period == 13 else rows["probability"] / 0.9, rtol=1e-6)
    assert logged["period"].unique().sort().to_list() == [10, 11, 12, 13]

    stale = outlay.publish(first, market="elsewhere")
    assert "publish with `period` set to 2021-03-01" in stale["warnings"][0]
    assert outlay.publish(first, market="elsewhere", period="2021-03")["warnings"] == []
    early = outlay.http.post(f"/scenarios/{first}/publish", json={"period": "2020-05"})
    assert "no sooner than 2020-11-01" in refusal(early, 422)
    assert "520 periods" in refusal(
        outlay.http.post(f"/scenarios/{first}/publish", json={"period": "9999-12"}), 422
    )


def test_what_cannot_be_explored_or_listed_is_refused(outlay):
    scenario = outlay.solve(toy_model(outlay), {})["id"]

    assert "only `portfolio`" in refusal(
        outlay.http.post(f"/scenarios/{scenario}/publish", json={"explore": 0.1}), 422
    )
    assert "nowhere" in refusal(outlay.http.get("/markets/nowhere/assignments"), 404)


@given(st.lists(st.text(min_size=1), max_size=30), st.floats(0, 0.999), st.integers(0, 2**32 - 1))
def test_the_control_group_of_many_is_that_of_each(names, share, seed):
    found = held_out_among(pl.Series(names, dtype=pl.String), share, seed)

    assert found.tolist() == [is_held_out(name, share, seed) for name in names]


@given(
    st.lists(st.floats(0, 1e6), min_size=3, max_size=3).map(sorted),
    st.lists(st.floats(1e-3, 1e4), min_size=1, max_size=6).map(sorted),
    st.sampled_from([0, 0.2, 1]),
)
def test_a_lottery_is_a_distribution_within_the_limits(limits, amounts, dearer):
    least, planned, most = limits
    design = ExploredChannel(name="effort", amounts=amounts, unit=amounts[0], dearer=dearer)

    lottery = Lotteries(Direct(), design).of(Leeway(Direct(), planned, least, most))

    assert sum(lottery.chances) == pytest.approx(1)
    assert min(lottery.chances) >= 0
    assert all(least <= amount <= most and amount != planned for amount in lottery.others)
    assert len(set(lottery.others)) + 1 == len(lottery.chances) <= design.width
    drawn = [amount for amount, chance in zip(lottery.others, lottery.chances[1:], strict=True) if chance]
    assert dearer or all(amount < planned for amount in drawn)
    assert dearer < 1 or most - least < 1e-6 or lottery.chances[0] == 0

import itertools
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from app.schedules.cron import next_time
from app.schedules.refits import Tolerance
from app.store import records, tables
from tests.support import toy
from tests.support.calls import PANEL, ended, reaches, refusal, toy_model
from tests.support.processes import wait_until
from workers.upkeep.rounds import Upkeep
from workers.workflow.comparison import Solved, compare, objections

YEARLY = "0 3 1 7 *"
SLIGHTLY_UP = PANEL.replace(b",70", b",72")
TRIPLED = b"customer,period,value\na/b,1,60\n007,1,180\n"

markets = (f"market {number}" for number in itertools.count())


def scheduled(service, settings=None, **body):
    """A schedule whose scenario is live in a market of its own, on a panel of the same name."""
    market = next(markets)
    scenario = service.solve(toy_model(service, name=market), settings or {})["id"]
    service.publish(scenario, market=market, force=True, holdout=1e-9)
    return service.post("/schedules", json={"scenario": scenario, "cron": YEARLY, "market": market, **body})


def runs(service, schedule):
    return service.get(f"/schedules/{schedule['id']}/runs")["items"]


def run_on(service, schedule, panel):
    service.upload(panel, "toys", schedule["market"])
    service.wait(service.post(f"/schedules/{schedule['id']}/run")["job"])
    return runs(service, schedule)[0]


def effort(service, schedule):
    return service.policy("007", market=schedule["market"])["toy"]["effort"]


def test_a_run_refits_on_the_newest_version_and_publishes(service):
    schedule = scheduled(service)

    run = run_on(service, schedule, SLIGHTLY_UP)

    assert effort(service, schedule) == pytest.approx(6.1)
    assert run["reasons"] == []
    assert run["changes"]["spend"] == {
        "name": "total spend",
        "live": 8,
        "refit": pytest.approx(8.1),
        "at_odds": False,
    }
    assert service.get(f"/panels/{run['panel']}")["version"] == 2
    assert service.get(f"/scenarios/{run['scenario']}")["model"] == run["model"]
    publication = service.get(f"/publications/{run['publication']}")
    assert (publication["published_by"], publication["forced"], publication["holdout"]) == (
        schedule["id"],
        False,
        1e-9,
    )


def test_a_refit_at_odds_with_the_live_one_is_held_with_its_reasons(service):
    schedule = scheduled(service)

    run = run_on(service, schedule, TRIPLED)

    assert (run["status"], run["publication"], effort(service, schedule)) == ("succeeded", None, 6)
    assert [reason[:20] for reason in run["reasons"]] == [
        "`mean` moved from 40",
        "`total spend` moved ",
        "100% of decisions mo",
    ]
    service.publish(run["scenario"], market=schedule["market"])
    assert effort(service, schedule) == 18


@pytest.mark.parametrize(
    ("rule", "verdict", "panel", "expected"),
    [
        ("always", "fail", TRIPLED, 18),
        ("never", "pass", SLIGHTLY_UP, 6),
        ("if_checks_pass", "fail", SLIGHTLY_UP, 6),
        ("if_checks_pass", "warn", SLIGHTLY_UP, 6.1),
    ],
)
def test_the_publish_rule_decides(service, rule, verdict, panel, expected):
    schedule = scheduled(service, {"verdict": verdict}, publish=rule)

    run_on(service, schedule, panel)

    assert effort(service, schedule) == pytest.approx(expected)


def test_after_downtime_many_processes_start_one_run(service):
    schedule = scheduled(service)
    missed = datetime.now(UTC) - timedelta(days=3 * 366)
    with service.runner.database.write() as connection:
        records.update(connection, tables.schedules, schedule["id"], next_run_at=missed)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: Upkeep(service.runner).watch(), range(8)))

    [run] = runs(service, schedule)
    assert ended(service, run["job"])["status"] == "succeeded"
    assert datetime.fromisoformat(run["due_at"]) == missed
    assert service.get(f"/schedules/{schedule['id']}")["next_run_at"] == schedule["next_run_at"]


def test_runs_never_overlap(service, tmp_path):
    gate = tmp_path / "gate"
    schedule = scheduled(service, {"gate": str(gate)})
    gate.touch()
    path = f"/schedules/{schedule['id']}"
    first = service.post(f"{path}/run")["job"]
    reaches(service, first, "solving")

    second, third = (service.post(f"{path}/run")["job"] for _ in range(2))
    service.runner.run(second)

    assert second == third
    refusal(service.http.delete(path), 409)
    gate.unlink()
    assert ended(service, second)["started_at"] >= ended(service, first)["finished_at"]
    assert service.http.delete(path).status_code == 204
    assert effort(service, schedule) == 6


def test_a_paused_schedule_has_no_next_time(service):
    schedule = scheduled(service)

    assert service.post(f"/schedules/{schedule['id']}/pause")["next_run_at"] is None
    assert [item["id"] for item in service.get("/schedules", paused=True)["items"]] == [schedule["id"]]
    assert service.post(f"/schedules/{schedule['id']}/resume") == schedule


@pytest.mark.parametrize(
    "fault",
    [
        {"cron": "@daily"},
        {"cron": "* * * * * *"},
        {"cron": "0 0 30 2 *"},
        {"cron": "61 * * * *"},
        {"cron": "*/0 * * * *"},
        {"timezone": "Mars/Olympus"},
        {"timezone": "../zone"},
    ],
)
def test_a_bad_time_is_refused(service, fault):
    reply = service.http.post("/schedules", json={"scenario": "any", "cron": YEARLY, **fault})

    assert refusal(reply, 422).startswith(*fault)


def test_a_supplied_model_cannot_be_scheduled(service):
    scenario = service.solve(service.supply("toy", {"customers": [{"customer": "a", "mean": 1}]})["id"], {})

    reply = service.http.post("/schedules", json={"scenario": scenario["id"], "cron": YEARLY})

    assert "no panel" in refusal(reply, 422)


def test_pruning_keeps_what_is_published_scheduled_or_recent(service):
    schedule = scheduled(service, publish="never")
    held = run_on(service, schedule, PANEL)
    assert service.post("/prune", json={"older_than_days": 1}) == {"scenarios": 0, "models": 0}

    service.post("/prune", json={"older_than_days": 0})

    refusal(service.http.get(f"/scenarios/{held['scenario']}"), 404)
    refusal(service.http.get(f"/models/{held['model']}"), 404)
    assert (effort(service, schedule), runs(service, schedule)) == (6, [held])

    def swept():
        with service.runner.database.read() as connection:
            return not connection.execute(tables.bundles.select().where(tables.bundles.c.discarded)).first()

    wait_until(swept)


@pytest.mark.parametrize(
    ("after", "expected"),
    [
        ("2026-10-24T12:00Z", "2026-10-25T00:30Z"),
        ("2026-10-25T00:30Z", "2026-10-26T01:30Z"),
        ("2026-10-25T01:10Z", "2026-10-26T01:30Z"),
        ("2026-03-28T12:00Z", "2026-03-29T01:00Z"),
    ],
)
def test_a_clock_change_neither_repeats_nor_skips_a_run(after, expected):
    assert next_time("30 2 * * *", "Europe/Madrid", datetime.fromisoformat(after)) == datetime.fromisoformat(
        expected
    )


@given(st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=20))
def test_a_scenario_is_never_at_odds_with_itself(efforts):
    decisions = pl.DataFrame({"customer": map(str, range(len(efforts))), "effort": efforts})
    solved = Solved({"mean": (efforts[0], None)}, sum(efforts), decisions)

    assert objections(compare("live", solved, solved, toy.JOBS.comparison, Tolerance()), Tolerance()) == []

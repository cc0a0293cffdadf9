import sqlite3
from contextlib import closing
from datetime import timedelta

import pytest
import sqlalchemy as sa
from polars.testing import assert_frame_equal
from typer.testing import CliRunner

from app.cli import cli
from app.config.settings import Settings
from app.store import bundles, space, tables
from app.store.database import now
from tests.dashboard.test_pages import read
from tests.experiments.shop import Shop, table
from tests.support.calls import PANEL, ended, reaches, refusal, submit, toy_model
from tests.support.processes import wait_until
from tests.support.service import running_service
from workers.upkeep import pruning

LEAST = {"keep_panel_versions": 1, "keep_models": 1, "keep_publications": 1}


@pytest.fixture
def client(settings):
    with running_service(settings) as running:
        yield running


def prune(client, **kept):
    pruning.prune(client.service.database, Settings(**kept))
    bundles.sweep(client.service.database)


def whole(client, kind):
    """Oldest first."""
    return [not item["pruned_at"] for item in client.get(f"/{kind}")["items"]][::-1]


def count(client, stored):
    with client.service.database.read() as connection:
        return connection.scalar(sa.select(sa.func.count()).select_from(stored))


def publish_some(client, number):
    return [client.publish(client.solve(toy_model(client), {})["id"])["scenario"] for _ in range(number)]


def test_nothing_goes_until_it_is_turned_on_and_then_the_record_and_a_rollback_stay(client):
    scenarios = publish_some(client, 4)
    oldest, log = client.read(scenarios[0]), table(client, "/markets/default/assignments")
    model = client.read(oldest["model"])
    for kept in (
        {},
        {"keep_days": 1},
        {"keep_days": 1, **LEAST},
        {"keep_models": 1, "keep_panel_versions": 1},
    ):
        prune(client, **kept)
        assert all(whole(client, "scenarios") + whole(client, "models") + whole(client, "panels"))

    prune(client, **LEAST)

    for kind in ("scenarios", "models", "panels"):
        assert whole(client, kind) == [False, False, True, True]
    assert count(client, tables.policy_rows) == 4
    assert client.read(oldest["id"])["result"] == oldest["result"]
    assert_frame_equal(table(client, "/markets/default/assignments"), log)
    for reply in (
        client.http.post(f"/scenarios/{oldest['id']}/publish"),
        client.http.get(f"/scenarios/{oldest['id']}/decisions"),
        client.http.get("/policy/007", params={"scenario": oldest["id"]}),
        client.http.post("/scenarios", json={"model": model["id"], "settings": {}}),
        client.http.post("/models", json={"engine": "toy", "panel": model["panel"]}),
        client.http.get(f"/panels/{model['panel']}/rows"),
    ):
        assert "was pruned" in refusal(reply, 409)
    for path in (
        f"scenarios/{oldest['id']}",
        f"models/{model['id']}",
        f"panels/{model['panel']}",
        "publications",
    ):
        assert "Pruned" in read(client, f"/ui/{path}")
    client.publish(scenarios[2])
    assert client.policy("007")["toy"]["scenario"] == scenarios[2]
    assert client.solve(client.read(scenarios[2])["model"], {})["status"] == "succeeded"


def test_age_counts_from_when_a_thing_was_replaced_and_a_schedule_outlives_its_template(client):
    scenarios = publish_some(client, 4)
    schedule = client.post("/schedules", json={"scenario": scenarios[0], "cron": "0 3 1 7 *"})["id"]
    with client.service.database.write() as connection:
        long_ago = now(connection) - timedelta(days=9)
        for stored in (tables.panels, tables.models, tables.scenarios, tables.publications):
            connection.execute(stored.update().values(created_at=long_ago))
    publish_some(client, 2)

    prune(client, keep_days=7)

    for kind in ("scenarios", "models", "panels"):
        assert whole(client, kind) == [False] * 3 + [True] * 3
    client.wait(client.post(f"/schedules/{schedule}/run")["job"])
    assert client.get(f"/schedules/{schedule}/runs")["items"][0]["publication"]


def test_a_worker_prunes_by_its_settings(settings):
    with running_service(settings.model_copy(update=LEAST)) as client:
        publish_some(client, 3)
        wait_until(lambda: count(client, tables.policy_rows) == 4, what="the pruning")
        assert whole(client, "scenarios") == [False, True, True]


def test_no_bulk_goes_while_a_job_may_be_reading_it(client):
    first, busy, _ = (toy_model(client) for _ in range(3))
    job = submit(client, busy, seconds=600)["job"]
    reaches(client, job, "solving")
    chunks = count(client, tables.chunks)

    prune(client, **LEAST)
    assert (whole(client, "models"), count(client, tables.chunks)) == ([False, True, True], chunks)

    client.post(f"/jobs/{job}/cancel")
    ended(client, job)
    prune(client)
    assert count(client, tables.chunks) < chunks
    client.request("DELETE", f"/models/{first}")


def test_read_outs_assignments_and_draws_are_the_same_after_pruning(outlay):
    shop = Shop(600, effect=10)
    for explore in (0, 0.2, 0, 0):
        scenario = shop.plan(outlay, "kept")["id"]
        outlay.publish(scenario, holdout=0.3, explore=explore, force=True)
        shop.obey(outlay, "default")
    panel = outlay.upload(shop.frame, name="kept")["id"]

    def answers():
        readout = outlay.post("/readouts", json={"panel": panel, "market": "default"})
        outlay.wait(readout["job"])
        found = outlay.read(readout["id"])
        fit = outlay.fit("portfolio", panel, {"method": "system", "experiment": "default"})
        log = table(outlay, "/markets/default/assignments")
        return found["result"], found["checks"], fit["result"], log.to_dicts()

    before, policies = answers(), count(outlay, tables.policy_rows)
    prune(outlay, **LEAST)

    assert whole(outlay, "scenarios") == [False, False, True, True]
    assert count(outlay, tables.policy_rows) == policies * 3 / 4
    assert before[0]["arms"][0]["predicted"]
    assert any("Effort followed the plan in 100%" in check["message"] for check in before[1])
    assert answers() == before


def test_sizes_are_shown_and_freed_space_goes_back(client, store):
    database = client.service.database
    rows = "".join(f"c{n},1,{n * n % 99991}\n" for n in range(60_000))
    panel = client.upload(PANEL + rows.encode(), "toys")["id"]
    with database.write() as connection:
        before = space.measure(connection)
        connection.execute(tables.sizes.insert().values(day=before.days[-1][0] - timedelta(days=2), bytes=0))
    metrics = dict(line.rsplit(" ", 1) for line in client.http.get("/metrics").text.splitlines())
    assert float(metrics['outlay_storage_bytes{part="panels"}']) == before.parts["panels"] > 150_000
    assert float(metrics["outlay_storage_growth_bytes_per_day"]) == pytest.approx(before.total / 2, rel=0.2)
    assert "it has grown by" in read(client, "/ui/storage")

    client.request("DELETE", f"/panels/{panel}")
    bundles.sweep(database)

    def has_shrunk():
        (space.give_back if store == "sqlite" else space.compact)(database)
        with database.read() as connection:
            return space.measure(connection).total < before.total - 100_000

    # Postgres keeps deleted rows while any older transaction is open.
    wait_until(has_shrunk, what="the space")


def test_compact_lets_an_older_file_give_space_back(tmp_path):
    with closing(sqlite3.connect(tmp_path / "outlay.db")) as connection:
        connection.executescript("CREATE TABLE t AS SELECT zeroblob(3000000); DROP TABLE t")

    done = CliRunner().invoke(cli, ["compact", "--data", str(tmp_path)])

    assert done.exit_code == 0, done.output
    assert (tmp_path / "outlay.db").stat().st_size < 1_000_000
    with closing(sqlite3.connect(tmp_path / "outlay.db")) as connection:
        assert connection.execute("PRAGMA auto_vacuum").fetchone() == (2,)

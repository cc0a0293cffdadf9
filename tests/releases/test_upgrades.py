"""Release 0.1.0's database, with work waiting in it, is migrated in place."""

import json
import lzma
from contextlib import ExitStack, closing
from datetime import datetime

import pytest
import sqlalchemy as sa
from alembic import command

from app.config.settings import Settings
from app.store import migrate
from app.store.database import Database
from tests.releases.make import FOLDER, summary
from tests.releases.test_releases import as_far_as
from tests.support.calls import ended
from tests.support.needs import require_servers
from tests.support.processes import scratch_database, wait_until
from tests.support.service import running_service

LONG_AGO = datetime(2026, 1, 5)


def reflected(connection):
    schema = sa.MetaData()
    schema.reflect(connection)
    return schema


def copy_to_postgres(stored, database):
    """Into the schema as 0.1.0 made it, with Alembic's own name for the version table."""
    with closing(Database(f"sqlite:///{stored}")) as old, old.read() as source, database.write() as target:
        command.upgrade(migrate.alembic_config(target), "0001")
        target.exec_driver_sql("ALTER TABLE outlay_version RENAME TO alembic_version")
        theirs = reflected(source).tables
        for table in reflected(target).sorted_tables:
            for column in table.c:
                if isinstance(column.type, sa.JSON):
                    column.type.none_as_null = True
            rows = [dict(row) for row in source.execute(theirs[table.name].select()).mappings()]
            if rows and table.name != "alembic_version":
                target.execute(table.insert(), rows)
                if (counter := table.autoincrement_column) is not None:
                    sequence = sa.func.pg_get_serial_sequence(table.name, counter.name)
                    target.execute(sa.select(sa.func.setval(sequence, sa.func.max(counter))))


@pytest.fixture(params=["sqlite", "postgres"])
def old(request, tmp_path):
    """The settings and the database, not yet migrated."""
    (stored := tmp_path / "outlay.db").write_bytes(lzma.decompress((FOLDER / "0.1.0.db.xz").read_bytes()))
    with ExitStack() as stack:
        url = None
        if request.param == "postgres":
            require_servers()
            url = stack.enter_context(scratch_database())
        settings = Settings(data=tmp_path, database_url=url, heartbeat_seconds=0.2)
        database = stack.enter_context(closing(Database(settings.store_url)))
        if url:
            copy_to_postgres(stored, database)
        yield settings, database


def contents(database):
    with database.read() as connection:
        return {
            name: [list(table.c.keys()), *connection.execute(table.select().order_by(*table.primary_key))]
            for name, table in reflected(connection).tables.items()
        }


def leave_work_waiting(database):
    """A queued solve, one whose worker is gone, and a schedule that is due, as 0.1.0 wrote them."""
    with database.write() as connection:
        stored = reflected(connection).tables
        jobs, scenarios, schedules = (stored[name] for name in ("jobs", "scenarios", "schedules"))
        template = scenarios.c.id == sa.select(schedules.c.scenario).scalar_subquery()
        asked = connection.execute(
            sa.select(scenarios.c["engine", "model", "settings"]).where(template)
        ).one()
        lost = {"attempts": 1, "lease": "lost", "started_at": LONG_AGO, "heartbeat_at": LONG_AGO}
        for status, more in (("queued", {"attempts": 0}), ("running", lost)):
            job, scenario = f"job_{status}", f"scenario_{status}"
            state = {"status": status, "stage": status, "progress": 0, "cancel_requested": False, **more}
            connection.execute(
                jobs.insert().values(id=job, created_at=LONG_AGO, kind="solve", subject=scenario, **state)
            )
            connection.execute(
                scenarios.insert().values(id=scenario, created_at=LONG_AGO, job=job, **asked._mapping)
            )
        connection.execute(schedules.update().values(paused=False, next_run_at=LONG_AGO))
        return connection.execute(sa.select(schedules.c["id", "scenario"])).one()


def test_the_answers_are_the_same_and_what_was_waiting_runs_once(old):
    settings, database = old
    schedule, template = leave_work_waiting(database)
    recorded = json.loads(lzma.decompress((FOLDER / "0.1.0.json.xz").read_bytes()))
    key = {"Authorization": f"Bearer {recorded['key']}"}

    with running_service(settings, worker=False) as client:
        for path, then in recorded["replies"].items():
            if path not in ("/jobs", "/scenarios", "/schedules", f"/schedules/{schedule}"):
                now = summary(client.http.get(path, headers=key).raise_for_status())
                assert as_far_as(now, then) == then, path

    with running_service(settings) as client:
        client.http.headers.update(key)
        jobs = [ended(client, f"job_{status}") for status in ("queued", "running")]
        assert [(job["status"], job["attempts"]) for job in jobs] == [("succeeded", 1), ("succeeded", 2)]
        assert client.decisions("scenario_queued") == client.decisions("scenario_running")
        assert (
            client.read("scenario_queued")["tables"]["decisions"]
            == client.read(template)["tables"]["decisions"]
        )
        [run, _] = wait_until(
            lambda: (runs := client.get(f"/schedules/{schedule}/runs")["items"])[1:] and runs
        )
        assert ended(client, run["job"])["status"] == "succeeded"


@pytest.mark.parametrize("statement", ["UPDATE publications", "CREATE TABLE webhooks"])
def test_a_migration_that_loses_its_connection_changes_nothing_and_can_be_run_again(old, statement):
    _, database = old
    before = contents(database)

    def cut(connection, _cursor, sql, *_):
        if statement in sql:
            connection.connection.driver_connection.close()
            raise KeyboardInterrupt

    sa.event.listen(database.engine, "after_cursor_execute", cut)
    with pytest.raises(KeyboardInterrupt):
        migrate.upgrade(database)
    sa.event.remove(database.engine, "after_cursor_execute", cut)

    assert contents(database) == before
    migrate.upgrade(database)
    migrate.require_current(database)
    after = contents(database)
    for name, (columns, *rows) in before.items():
        if name != "alembic_version":
            assert [row[: len(columns)] for row in after[name][1:]] == [tuple(row) for row in rows], name

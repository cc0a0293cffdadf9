"""Postgres as companies set it up: schemas, roles, poolers, odd defaults and stalls."""

import secrets
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from urllib.parse import urlsplit

import psycopg
import pytest
from alembic import command
from typer.testing import CliRunner

from app.cli import cli
from app.config.settings import Settings
from app.store import migrate
from app.store.database import Database
from tests.deployment.programs import pgbouncer
from tests.support.calls import PANEL, refusal, toy_model
from tests.support.processes import free_port, scratch_database, wait_until
from tests.support.servers import frozen, own_servers, require_programs
from tests.support.service import running_service

LIMITS = "SELECT current_setting('lock_timeout'), current_setting('idle_in_transaction_session_timeout')"


@pytest.fixture(scope="module")
def server():
    require_programs("initdb", "redis-server")
    with own_servers() as (postgres, _):
        yield postgres.url


@pytest.fixture
def url(server):
    with scratch_database(server) as made:
        yield made


def sql(url, statement):
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchall() if cursor.description else None


def name_in(url):
    return url.rpartition("/")[2]


def tables_in(url, schema):
    return {name for (name,) in sql(url, f"SELECT tablename FROM pg_tables WHERE schemaname = '{schema}'")}


@contextmanager
def serving(url):
    """A service that has fitted, solved and published, and answers `/policy`."""
    with running_service(Settings(database_url=url, heartbeat_seconds=0.2)) as client:
        client.model = toy_model(client, PANEL + "Zoë 李,1,30\n".encode())
        client.scenario = client.solve(client.model, {})["id"]
        client.publish(client.scenario)
        assert client.policy("Zoë 李")["toy"]["effort"] == 3
        assert client.get("/readyz", need="reads") == {"status": "ok"}
        yield client


def limits_of(database):
    with database.write() as connection:
        return tuple(connection.exec_driver_sql(LIMITS).one())


def one_line(url, *arguments):
    done = CliRunner().invoke(cli, arguments, env={"OUTLAY_DATABASE_URL": url})
    assert isinstance(done.exception, SystemExit)
    assert done.exit_code == 1
    [line] = done.output.splitlines()
    return line


@pytest.mark.parametrize(
    "form",
    [
        "postgres://outlay:correct%20horse@127.0.0.1:{port}/{name}?options=-c%20statement_timeout%3D60s",
        "postgresql://outlay@/{name}?host=127.0.0.1:{port}&host=127.0.0.1:{unused}&prepare_threshold=None",
        "postgresql://outlay@127.0.0.1:{unused},127.0.0.1:{port}/{name}?target_session_attrs=read-write",
    ],
)
def test_every_connection_reads_the_url_alike(url, form):
    with serving(form.format(port=urlsplit(url).port, unused=free_port(), name=name_in(url))) as client:
        assert limits_of(client.service.database) == ("30s", "20s")


@pytest.mark.parametrize("place", ["url", "environment", "database"])
def test_a_schema_is_kept_beside_another_applications_tables(url, place, monkeypatch):
    sql(url, "CREATE SCHEMA ours; CREATE TABLE alembic_version AS SELECT 'ae1027a6acf' AS version_num")
    given = url
    if place == "url":
        given += "?options=-csearch_path%3Dours"
    elif place == "environment":
        monkeypatch.setenv("PGOPTIONS", "-csearch_path=ours")
    else:
        sql(url, f"ALTER DATABASE {name_in(url)} SET search_path = ours, public")

    with serving(given):
        assert tables_in(url, "public") == {"alembic_version"}
        assert {"jobs", "outlay_version"} <= tables_in(url, "ours")


def test_a_database_of_the_first_release_migrates_and_is_never_passed_over(url):
    with closing(Database(url)) as database, database.write() as connection:
        command.upgrade(migrate.alembic_config(connection), "0001")
        connection.exec_driver_sql("ALTER TABLE outlay_version RENAME TO alembic_version; CREATE SCHEMA ours")

    assert "`public`" in one_line(f"{url}?options=-csearch_path%3Dours", "migrate")
    with serving(url):
        assert "outlay_version" not in tables_in(url, "public")
        assert sql(url, "SELECT version_num > '0001' FROM alembic_version") == [(True,)]


def test_the_operators_values_win(url, monkeypatch):
    sql(url, f"ALTER DATABASE {name_in(url)} SET idle_in_transaction_session_timeout = 0")
    with closing(Database(f"{url}?connect_timeout=30&options=-clock_timeout%3D7s")) as database:
        assert limits_of(database) == ("7s", "0")
        with database.read() as connection:
            assert "connect_timeout=30" in connection.connection.driver_connection.info.dsn
    monkeypatch.setenv("PGCONNECT_TIMEOUT", "40")
    with closing(Database(url)) as database, database.read() as connection:
        assert "connect_timeout=40" in connection.connection.driver_connection.info.dsn


def test_pgbouncer_in_transaction_mode(server, url):
    with pgbouncer(server) as pooler, serving(pooled := f"{pooler}/{name_in(url)}") as client:
        with ThreadPoolExecutor(4) as pool:
            solved = pool.map(lambda _: client.solve(client.model, {})["status"], range(6))
            assert {client.http.get("/policy/007").status_code for _ in range(100)} == {200}
            assert set(solved) == {"succeeded"}
        assert limits_of(client.service.database) == ("30s", "20s")

        left = f"{LIMITS}, current_setting('plan_cache_mode'), (SELECT count(*) FROM pg_prepared_statements)"
        assert {sql(pooled, left)[0] for _ in range(20)} == {("0", "0", "auto", 0)}
        assert "options" in one_line(f"{pooled}?options=-csearch_path%3Dours", "migrate")


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ("outlay", "not a URL"),
        ("postgresql://127.0.0.1:x/outlay", "not a URL"),
        ("postgresql://127.0.0.1:1,127.0.0.1:2/outlay?x", "not a URL"),
        ("postgresql://127.0.0.1/outlay?schema=ours", 'option "schema"'),
        ("postgresql://127.0.0.1/outlay?prepare_threshold=x", "whole number"),
        ("sqlite:///outlay.db?timeout=x", "not a URL"),
        ("mysql://127.0.0.1/outlay", "PostgreSQL"),
    ],
)
def test_a_bad_url_gives_one_line(given, said):
    assert said in one_line(given, "migrate")


def test_a_missing_grant_gives_one_line_and_the_documented_ones_suffice(url):
    role = f"service_{secrets.token_hex(4)}"
    limited = url.replace("outlay@", f"{role}@")
    sql(url, f"CREATE ROLE {role} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC")
    assert "permission denied for schema public" in one_line(limited, "migrate")
    with closing(Database(url)) as database:
        migrate.upgrade(database)
    assert "permission denied" in one_line(limited, "keys", "list")
    sql(url, f"GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA public TO {role}")
    assert "lacks USAGE on" in one_line(limited, "worker", "--check")
    sql(url, f"GRANT USAGE ON ALL SEQUENCES IN SCHEMA public TO {role}")

    with serving(limited) as client:
        sql(url, f"REVOKE SELECT ON policy_rows FROM {role}")

        assert "policy_rows" in refusal(client.http.get("/readyz?need=reads"), 503)
    assert "lacks SELECT on policy_rows." in one_line(limited, "worker", "--check")


def test_a_stalled_server_process_fails_policy_and_readiness_and_is_replaced(url):
    with serving(url) as client:
        asking = "SELECT pid FROM pg_stat_activity WHERE query LIKE '%LATERAL%' AND pid <> pg_backend_pid()"
        [(pid,)] = sql(url, f"{asking} AND datname = current_database()")

        with frozen(pid), ThreadPoolExecutor(2) as pool:
            for reply in pool.map(client.http.get, ("/policy/007", "/readyz?need=reads")):
                refusal(reply, 503)
            wait_until(lambda: client.http.get("/policy/007").is_success)


def test_a_read_only_database_refuses_writes_until_it_is_writable(url):
    def switch(value):
        other = url.rpartition("/")[0] + "/postgres"
        sql(other, f"ALTER DATABASE {name_in(url)} SET default_transaction_read_only = {value}")

    with serving(url) as client:
        switch("on")
        client.service.database.engine.dispose()
        refusal(client.http.post(f"/scenarios/{client.scenario}/publish", json={"market": "north"}), 503)
        assert client.policy("007")["toy"]["effort"] == 6

        switch("off")

        publish = f"/scenarios/{client.scenario}/publish"
        wait_until(lambda: client.http.post(publish, json={"market": "north"}).is_success)


def test_an_ascii_database_with_a_stricter_isolation_by_default(server):
    sql(f"{server}/postgres", "CREATE DATABASE odd ENCODING 'SQL_ASCII' LOCALE 'C' TEMPLATE template0")
    sql(f"{server}/postgres", "ALTER DATABASE odd SET default_transaction_isolation = 'repeatable read'")

    with serving(f"{server}/odd") as client, ThreadPoolExecutor(8) as pool:
        replies = pool.map(client.http.post, [f"/scenarios/{client.scenario}/publish"] * 24)

        assert all(reply.is_success for reply in replies)
